//! The source files of a crate do not import each other in a circle.
//!
//! Each path in a file is followed through re-exports to the file that defines the item. Test code
//! is left out. A module may use its own ancestors, so a parent and its descendants alone never
//! form a circle. But a circle may pass through a parent, to a descendant that its code uses.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

/// The source folder of each crate.
const CRATES: [&str; 4] = ["src", "control/src", "dataplane/src", "nic/src"];
/// The keywords that come before the name of an item.
const ITEM_KEYWORDS: [&str; 8] =
    ["const", "enum", "fn", "static", "struct", "trait", "type", "union"];

#[derive(PartialEq)]
enum Token {
    Word(String),
    /// `::`
    Separator,
    Punctuation(char),
    /// An opening bracket, and all that comes before its closing one.
    Group(char, Vec<Token>),
}

use Token::{Group, Punctuation, Separator, Word};

/// The length of the comment or literal that `text` starts with.
fn comment_or_literal_len(text: &str) -> Option<usize> {
    if text.starts_with("//") {
        return Some(text.find('\n').unwrap_or(text.len()));
    }
    if text.starts_with("/*") {
        return Some(text.find("*/")? + 2);
    }
    if let Some(raw) = text.strip_prefix('r').or(text.strip_prefix("br")) {
        let hashes = raw.len() - raw.trim_start_matches('#').len();
        let body = raw[hashes..].strip_prefix('"')?;
        let closing = format!("\"{}", &raw[..hashes]);
        return Some(text.len() - body.len() + body.find(&closing)? + closing.len());
    }
    let is_character = text.starts_with("'\\") || text.chars().nth(2) == Some('\'');
    let mut characters = text.char_indices();
    let quote = match characters.next()? {
        (_, '"') => '"',
        (_, '\'') if is_character => '\'',
        _ => return None,
    };
    while let Some((at, character)) = characters.next() {
        if character == '\\' {
            characters.next();
        } else if character == quote {
            return Some(at + 1);
        }
    }
    None
}

/// Takes tokens from `text`, up to its end or a closing bracket.
fn tokenize(text: &mut &str) -> Vec<Token> {
    let is_in_word = |character: char| character.is_alphanumeric() || character == '_';
    let mut tokens = Vec::new();
    while let Some(first) = text.chars().next() {
        if let Some(len) = comment_or_literal_len(text) {
            *text = &text[len..];
        } else if is_in_word(first) {
            let len = text.find(|character| !is_in_word(character)).unwrap_or(text.len());
            tokens.push(Word(text[..len].to_owned()));
            *text = &text[len..];
        } else if let Some(rest) = text.strip_prefix("::") {
            tokens.push(Separator);
            *text = rest;
        } else {
            *text = &text[first.len_utf8()..];
            match first {
                '(' | '[' | '{' => tokens.push(Group(first, tokenize(text))),
                ')' | ']' | '}' => break,
                _ if first.is_whitespace() => {}
                _ => tokens.push(Punctuation(first)),
            }
        }
    }
    tokens
}

fn is_word(token: &Token, text: &str) -> bool {
    matches!(token, Word(word) if word == text)
}

/// Whether an attribute is `cfg(test)` or `cfg(all(test, ..))`.
fn is_for_tests(attribute: &[Token]) -> bool {
    match attribute {
        [word] => is_word(word, "test"),
        [word, Group('(', inner)] if is_word(word, "cfg") || is_word(word, "all") => {
            inner.split(|token| *token == Punctuation(',')).any(is_for_tests)
        }
        _ => false,
    }
}

/// The number of tokens in the item, statement or field that `tokens` start with.
fn item_len(tokens: &[Token]) -> usize {
    let mut is_item = false;
    for (at, token) in tokens.iter().enumerate() {
        match token {
            Word(word) => is_item |= word == "impl" || ITEM_KEYWORDS.contains(&word.as_str()),
            Punctuation(';') | Group('{', _) => return at + 1,
            Punctuation(',') if !is_item => return at + 1,
            _ => {}
        }
    }
    tokens.len()
}

/// The segments of a path. A module is known by its path from the crate's root.
type Segments = Vec<String>;

#[derive(Default)]
struct Module {
    file: PathBuf,
    /// The names of the items that it defines.
    items: BTreeSet<String>,
    /// What each `use` brings in, with the name that it has here. A glob's name is `*`.
    imports: Vec<(String, Segments)>,
    /// The paths in its code.
    paths: BTreeSet<Segments>,
}

impl Module {
    fn add_imports(&mut self, mut path: Segments, tree: &[Token]) {
        for (at, token) in tree.iter().enumerate() {
            match token {
                Word(word) if word == "as" => {
                    let Word(name) = &tree[at + 1] else { panic!("`as` needs a name") };
                    self.imports.push((name.clone(), path));
                    return;
                }
                Word(word) if word == "self" && !path.is_empty() => {}
                Word(word) => path.push(word.clone()),
                Punctuation('*') => {
                    self.imports.push(("*".to_owned(), path));
                    return;
                }
                Group(_, list) => {
                    for branch in list.split(|token| *token == Punctuation(',')) {
                        self.add_imports(path.clone(), branch);
                    }
                    return;
                }
                _ => {}
            }
        }
        if !tree.is_empty() {
            self.imports.push((path.last().unwrap().clone(), path));
        }
    }

    /// Notes the path that `tokens` start with, and returns its number of tokens.
    fn add_path(&mut self, tokens: &[Token]) -> usize {
        let mut path = Segments::new();
        for pair in tokens.chunks(2) {
            let Word(word) = &pair[0] else { break };
            path.push(word.clone());
            if pair.get(1) != Some(&Separator) {
                break;
            }
        }
        let len = 2 * path.len() - 1;
        let is_call = matches!(tokens.get(len), Some(Group('(', _)));
        // Any other lone word is a variable or a keyword.
        if path.len() > 1 || is_call || path[0].starts_with(char::is_uppercase) {
            self.paths.insert(path);
        }
        len
    }
}

struct Crate {
    folder: PathBuf,
    modules: BTreeMap<Segments, Module>,
}

impl Crate {
    fn read(folder: &Path) -> Crate {
        let mut this = Crate { folder: folder.to_owned(), modules: BTreeMap::new() };
        this.read_file(&[], "lib.rs".into());
        this
    }

    fn read_file(&mut self, name: &[String], file: PathBuf) {
        let text = std::fs::read_to_string(self.folder.join(&file))
            .unwrap_or_else(|error| panic!("can't read {}: {error}", file.display()));
        self.read_module(name, file, &tokenize(&mut text.as_str()));
    }

    fn read_module(&mut self, name: &[String], file: PathBuf, tokens: &[Token]) {
        let mut module = Module { file, ..Module::default() };
        for pair in tokens.windows(2) {
            if let [Word(keyword), Word(item)] = pair
                && ITEM_KEYWORDS.contains(&keyword.as_str())
            {
                module.items.insert(item.clone());
            }
        }
        self.scan(name, &mut module, tokens);
        self.modules.insert(name.to_vec(), module);
    }

    /// Finds a module's imports and paths, and reads the modules that it declares.
    fn scan(&mut self, name: &[String], module: &mut Module, mut tokens: &[Token]) {
        while !tokens.is_empty() {
            let len = match tokens {
                [Punctuation('#'), Group('[', attribute), item @ ..] if is_for_tests(attribute) => {
                    2 + item_len(item)
                }
                [keyword, Word(child), body, ..] if is_word(keyword, "mod") => {
                    let child = [name, std::slice::from_ref(child)].concat();
                    match body {
                        Group(_, inline) => self.read_module(&child, module.file.clone(), inline),
                        _ => self.read_file(&child, self.file_of(&child)),
                    }
                    3
                }
                [keyword, tree @ ..] if is_word(keyword, "use") && tree[0] != Punctuation('<') => {
                    let end = tree.iter().position(|token| *token == Punctuation(';')).unwrap();
                    module.add_imports(Segments::new(), &tree[..end]);
                    1 + end
                }
                [keyword, Word(_), ..] if is_word(keyword, "fn") => 2,
                // The end of a range may be a path, but the name of a field or a method is not.
                [Punctuation('.'), Punctuation('.'), ..] | [Punctuation('.'), Word(_), ..] => 2,
                [Word(_), ..] => module.add_path(tokens),
                [Group(_, inner), ..] => {
                    self.scan(name, module, inner);
                    1
                }
                _ => 1,
            };
            tokens = &tokens[len..];
        }
    }

    fn file_of(&self, module: &[String]) -> PathBuf {
        let stem = PathBuf::from_iter(module);
        let file = stem.with_extension("rs");
        if self.folder.join(&file).exists() { file } else { stem.join("mod.rs") }
    }

    /// Follows a path that is written in the module `from`. `None` if it leaves the crate.
    /// `following` has the names whose imports are being followed, since globs may form a loop.
    fn resolve(
        &self,
        from: &[String],
        path: &[String],
        following: &mut Vec<Segments>,
    ) -> Option<Target> {
        let mut module = from.to_vec();
        for (at, segment) in path.iter().enumerate() {
            match segment.as_str() {
                "crate" => module.clear(),
                "self" => {}
                "super" => module.truncate(module.len() - 1),
                _ => match self.look_up(&module, segment, following) {
                    Some(Target::Module(inner)) => module = inner,
                    Some(item) => return Some(item),
                    None if at == 0 => return None,
                    // A macro defines it.
                    None => return Some(Target::ItemOf(module)),
                },
            }
        }
        Some(Target::Module(module))
    }

    /// What a name means in a module.
    fn look_up(&self, at: &[String], name: &str, following: &mut Vec<Segments>) -> Option<Target> {
        let module = &self.modules[at];
        let full_name = [at, &[name.to_owned()]].concat();
        if self.modules.contains_key(&full_name) {
            return Some(Target::Module(full_name));
        }
        if module.items.contains(name) {
            return Some(Target::ItemOf(at.to_vec()));
        }
        if following.contains(&full_name) {
            return None;
        }
        following.push(full_name);
        let target = match module.imports.iter().find(|(imported, _)| imported == name) {
            Some((_, path)) => self.resolve(at, path, following),
            None => {
                let mut globs = module.imports.iter().filter(|(imported, _)| imported == "*");
                globs.find_map(|(_, path)| match self.resolve(at, path, following)? {
                    Target::Module(source) => self.look_up(&source, name, following),
                    Target::ItemOf(_) => None,
                })
            }
        };
        following.pop();
        target
    }

    /// For each file, the files that it uses, each with one of the paths that lead there.
    fn uses(&self) -> Uses<'_> {
        let mut uses = Uses::new();
        for (name, module) in &self.modules {
            let imported = module.imports.iter().map(|(_, path)| path);
            for path in imported.chain(&module.paths) {
                let used = match self.resolve(name, path, &mut Vec::new()) {
                    Some(Target::ItemOf(used)) => used,
                    // A lone word that is called is no module, though one may have its name.
                    Some(Target::Module(used)) if path.len() > 1 => used,
                    _ => continue,
                };
                let used_file = &self.modules[&used].file;
                let is_ancestor = name.starts_with(&used);
                let is_only_re_exported = used.starts_with(name) && !module.paths.contains(path);
                if !is_ancestor && !is_only_re_exported && *used_file != module.file {
                    let used_files = uses.entry(&module.file).or_default();
                    used_files.entry(used_file).or_insert_with(|| path.join("::"));
                }
            }
        }
        uses
    }
}

enum Target {
    Module(Segments),
    /// An item that this module defines.
    ItemOf(Segments),
}

type Uses<'a> = BTreeMap<&'a Path, BTreeMap<&'a Path, String>>;

fn reachable<'a>(uses: &Uses<'a>, start: &'a Path) -> BTreeSet<&'a Path> {
    let mut reached = BTreeSet::new();
    let mut to_visit = vec![start];
    while let Some(file) = to_visit.pop() {
        for &used in uses.get(file).into_iter().flat_map(BTreeMap::keys) {
            if reached.insert(used) {
                to_visit.push(used);
            }
        }
    }
    reached
}

/// A line for each use that is part of a circle.
fn circular_uses(folder: &Path) -> Vec<String> {
    let sources = Crate::read(folder);
    let uses = sources.uses();
    let mut lines = Vec::new();
    for (file, used_files) in &uses {
        for (used, path) in used_files {
            if reachable(&uses, used).contains(file) {
                lines.push(format!("{} uses {} for {path}", file.display(), used.display()));
            }
        }
    }
    lines
}

#[test]
fn no_files_import_each_other_in_a_circle() {
    let mut report = String::new();
    for folder in CRATES {
        for line in circular_uses(&Path::new(env!("CARGO_MANIFEST_DIR")).join(folder)) {
            report += &format!("{folder}: {line}\n");
        }
    }
    assert!(report.is_empty(), "these uses form circles:\n{report}");
}

/// Whether there is a circle when `b.rs` has this text, and `a.rs` uses `b.rs`.
fn closes_a_circle(text: &str) -> bool {
    let folder = tempfile::tempdir().unwrap();
    let files = [
        (
            "lib.rs",
            "mod a; mod b; mod c; mod d; pub use a::{A, make}; pub use c::*; pub struct Root;",
        ),
        ("a.rs", "use crate::b::B; pub struct A; pub fn make() {}"),
        ("b.rs", text),
        ("c.rs", "pub struct C(super::A);"),
        ("d.rs", "mod e; pub struct D(e::E);"),
        ("d/e.rs", "pub struct E(crate::A, super::D);"),
    ];
    std::fs::create_dir(folder.path().join("d")).unwrap();
    for (name, text) in files {
        std::fs::write(folder.path().join(name), text).unwrap();
    }
    !circular_uses(folder.path()).is_empty()
}

#[test]
fn a_circle_is_found_however_it_is_written() {
    for text in [
        "use crate::a::A;",
        "use super::{Root, a::{self as first}};",
        "use crate::A as Renamed;",
        "use crate::C;",
        "use crate::d::D;",
        "use super::*; fn f() { make() }",
        "fn f<'a>(_: &'a u8) { g('\"', crate::make()) }",
        "#[cfg(test)] mod tests; #[cfg(not(test))] use crate::A;",
    ] {
        assert!(closes_a_circle(text), "{text}");
    }
}

#[test]
fn tests_comments_strings_and_parents_are_not_counted() {
    for text in [
        "use crate::Root;",
        "use super::*; fn f() { x.make() }",
        "#[cfg(test)] mod tests { use crate::A; }",
        "#[cfg(test)] fn f<X, Y>() -> crate::A {}",
        "/// [`crate::A`]\nconst TEXT: [&str; 2] = [\"\\\" crate::A\", r#\"\" crate::A\"#];",
    ] {
        assert!(!closes_a_circle(text), "{text}");
    }
}
