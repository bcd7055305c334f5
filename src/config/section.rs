//! Reads one TOML table, and words its errors: file, line, key and what is allowed.

use std::cell::RefCell;
use std::fmt::Display;
use std::net::Ipv4Addr;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::time::Duration;

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::{ConfigError, template, units};

pub(super) type Result<T> = std::result::Result<T, ConfigError>;

const MAX_NAME_LEN: usize = 128;
/// The limit on all tables of one kind, once the ranges in their names are expanded.
const MAX_EXPANDED_BYTES: usize = 128 << 20;
/// A longer error message, which quotes a huge value, has its middle cut out.
const MAX_MESSAGE_LEN: usize = 2000;

pub(super) struct Source<'a> {
    pub path: &'a Path,
    pub text: &'a str,
}

impl Source<'_> {
    pub(super) fn error(&self, offset: usize, message: impl Display) -> ConfigError {
        let line = self.text.bytes().take(offset).filter(|&byte| byte == b'\n').count() + 1;
        let mut message = message.to_string();
        if message.len() > MAX_MESSAGE_LEN {
            let start = message.floor_char_boundary(MAX_MESSAGE_LEN / 8);
            let end = message.floor_char_boundary(message.len() - MAX_MESSAGE_LEN / 8);
            message.replace_range(start..end, "…");
        }
        ConfigError(format!("{}:{line}: {message}", self.path.display()))
    }

    /// Adds a hint for the faults of text that was pasted from a web page, which are hard to see.
    pub(super) fn syntax_error(&self, offset: usize, message: &str) -> ConfigError {
        let start =
            self.text.bytes().take(offset).rposition(|byte| byte == b'\n').map_or(0, |end| end + 1);
        let line = self.text[start..].split(['\n', '#']).next().unwrap_or_default();
        let hint = if line.trim_start().starts_with("```") {
            "; remove the lines of ``` around the config"
        } else if line.contains(['“', '”', '‘', '’']) {
            "; use straight quotes in place of curly ones"
        } else if line.contains(|c: char| !c.is_ascii() && c.is_whitespace() || c == '\u{200B}') {
            "; this line has a no-break or invisible space, so type it again"
        } else {
            ""
        };
        self.error(offset, format_args!("{message}{hint}"))
    }
}

pub(super) struct Section<'a> {
    pub name: String,
    source: &'a Source<'a>,
    /// The keys that lead here, each followed by a dot.
    prefix: String,
    offset: usize,
    table: &'a DeTable<'a>,
    /// What `{n}` stands for.
    number: Option<u32>,
    /// The keys that have been read. `finish` refuses the others.
    used: RefCell<Vec<&'static str>>,
}

/// "Did you mean", or else all the choices.
pub(crate) fn suggest<'a>(word: &str, choices: impl Iterator<Item = &'a str> + Clone) -> String {
    let word: String = word.to_lowercase().chars().take(MAX_NAME_LEN).collect();
    let closest =
        choices.clone().map(|choice| (strsim::damerau_levenshtein(&word, choice), choice)).min();
    let listed: Vec<&str> = choices.take(41).collect();
    let all = if listed.len() > 40 {
        format!("{}, ...", listed[..5].join(", "))
    } else {
        listed.join(", ")
    };
    match closest {
        Some((distance, choice)) if distance <= 1 + word.len() / 5 => {
            format!("did you mean {choice}? The choices are: {all}")
        }
        Some(_) => format!("the choices are: {all}"),
        None => "there are none".to_owned(),
    }
}

impl<'a> Section<'a> {
    pub(super) fn root(
        source: &'a Source<'a>,
        table: &'a DeTable<'a>,
        keys: &[&str],
    ) -> Result<Section<'a>> {
        Section {
            name: String::new(),
            source,
            prefix: String::new(),
            offset: 0,
            table,
            number: None,
            used: RefCell::default(),
        }
        .allowing(keys)
    }

    /// Refuses the first key in the file that is not one of `keys`.
    fn allowing(self, keys: &[&str]) -> Result<Section<'a>> {
        let unknown = self.table.keys().filter(|key| !keys.contains(&key.get_ref().as_ref()));
        let Some(first) = unknown.min_by_key(|key| key.span().start) else { return Ok(self) };
        let suggestion = suggest(first.get_ref(), keys.iter().copied());
        Err(self.error(first.get_ref(), format!("unknown key; {suggestion}")))
    }

    /// Refuses keys that exist, but that nothing has read.
    pub(super) fn finish(&self, context: impl Display) -> Result<()> {
        match self.table.keys().find(|key| !self.used.borrow().contains(&key.get_ref().as_ref())) {
            Some(key) => Err(self.error(key.get_ref(), format!("does not apply to {context}"))),
            None => Ok(()),
        }
    }

    pub(super) fn error(&self, key: &str, message: impl Display) -> ConfigError {
        let first = key.split('.').next().unwrap_or(key);
        let offset =
            self.table.get_key_value(first).map_or(self.offset, |(key, _)| key.span().start);
        self.source.error(offset, format_args!("{}{key}: {message}", self.prefix))
    }

    pub(super) fn has(&self, key: &str) -> bool {
        self.table.contains_key(key)
    }

    fn value(&self, key: &'static str) -> Option<&'a Spanned<DeValue<'a>>> {
        let value = self.table.get(key)?;
        self.used.borrow_mut().push(key);
        Some(value)
    }

    pub(super) fn required<T>(
        &self,
        key: &'static str,
        value: Option<T>,
        what: impl Display,
    ) -> Result<T> {
        value.ok_or_else(|| self.error(key, format!("is missing; give {what}")))
    }

    /// Any single value as text, so that `100` and `"{n+100}"` read alike.
    fn scalar(&self, value: &DeValue<'_>) -> std::result::Result<String, String> {
        match value {
            DeValue::String(text) => Ok(self
                .number
                .map_or_else(|| text.to_string(), |number| template::fill(text, number))),
            DeValue::Integer(integer) => i128::from_str_radix(integer.as_str(), integer.radix())
                .map(|n| n.to_string())
                .map_err(|e| e.to_string()),
            DeValue::Float(float) => Ok(float.as_str().to_owned()),
            DeValue::Boolean(flag) => Ok(flag.to_string()),
            other => Err(format!("must be a single value, not a TOML {}", other.type_str())),
        }
    }

    pub(super) fn read<T>(
        &self,
        key: &'static str,
        parse: impl Fn(&str) -> std::result::Result<T, String>,
    ) -> Result<Option<T>> {
        let read = |value: &Spanned<DeValue<'_>>| parse(&self.scalar(value.get_ref())?);
        self.value(key).map(read).transpose().map_err(|message| self.error(key, message))
    }

    /// An array, or one value.
    pub(super) fn list<T>(
        &self,
        key: &'static str,
        parse: impl Fn(&str) -> std::result::Result<T, String>,
    ) -> Result<Vec<T>> {
        let items = self.items(key).iter().map(|item| parse(&self.scalar(item.get_ref())?));
        items.collect::<std::result::Result<_, _>>().map_err(|message| self.error(key, message))
    }

    fn items(&self, key: &'static str) -> &'a [Spanned<DeValue<'a>>] {
        self.value(key).map_or(&[], |value| {
            value.get_ref().as_array().map_or(std::slice::from_ref(value), |items| &items[..])
        })
    }

    pub(super) fn text(&self, key: &'static str) -> Result<Option<String>> {
        self.read(key, |text| {
            if text.is_empty() { Err("is empty".to_owned()) } else { Ok(text.to_owned()) }
        })
    }

    pub(super) fn path(&self, key: &'static str) -> Result<Option<PathBuf>> {
        Ok(self.text(key)?.map(|path| self.source.path.with_file_name("").join(path)))
    }

    pub(super) fn flag(&self, key: &'static str) -> Result<bool> {
        self.flag_or(key, false)
    }

    pub(super) fn flag_or(&self, key: &'static str, default: bool) -> Result<bool> {
        Ok(self.choice(key, &[("true", true), ("false", false)])?.unwrap_or(default))
    }

    pub(super) fn number<T: TryFrom<i64>>(
        &self,
        key: &'static str,
        range: RangeInclusive<i64>,
    ) -> Result<Option<T>> {
        self.read(key, |text| whole_number(text, range.clone()))
    }

    pub(super) fn duration(
        &self,
        key: &'static str,
        range: RangeInclusive<Duration>,
    ) -> Result<Option<Duration>> {
        let [least, most] = [range.start(), range.end()].map(|limit| crate::text::duration(*limit));
        self.read(key, |text| {
            let time = units::duration(text)?;
            if range.contains(&time) {
                Ok(time)
            } else {
                Err(format!("must be from {least} to {most}"))
            }
        })
    }

    pub(super) fn address(&self, key: &'static str) -> Result<Option<Ipv4Addr>> {
        self.read(key, host_address)
    }

    /// One of the named choices, in upper or lower case.
    pub(super) fn choice<T: Copy>(
        &self,
        key: &'static str,
        choices: &[(&str, T)],
    ) -> Result<Option<T>> {
        self.read(key, |text| {
            let found = choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(text.trim()));
            found.map(|(_, value)| *value).ok_or_else(|| {
                format!(
                    "{text:?} is not allowed; {}",
                    suggest(text, choices.iter().map(|(name, _)| *name))
                )
            })
        })
    }

    pub(super) fn required_choice<T: Copy>(
        &self,
        key: &'static str,
        choices: &[(&str, T)],
    ) -> Result<T> {
        let names = || choices.iter().map(|(name, _)| *name).collect::<Vec<_>>().join(", ");
        self.choice(key, choices)?
            .ok_or_else(|| self.error(key, format!("is missing; give one of: {}", names())))
    }

    fn descend(&self, key: &str, value: &'a Spanned<DeValue<'a>>) -> Result<Section<'a>> {
        let table = value.get_ref().as_table().ok_or_else(|| self.error(key, "must be a table"))?;
        let name = key.to_owned();
        let prefix = format!("{}{key}.", self.prefix);
        Ok(Section {
            name,
            source: self.source,
            prefix,
            offset: value.span().start,
            table,
            number: self.number,
            used: RefCell::default(),
        })
    }

    pub(super) fn is_table(&self, key: &str) -> bool {
        self.table.get(key).is_some_and(|value| value.get_ref().is_table())
    }

    pub(super) fn child(&self, key: &'static str, keys: &[&str]) -> Result<Option<Section<'a>>> {
        self.value(key).map(|value| self.descend(key, value)?.allowing(keys)).transpose()
    }

    /// An array of tables.
    pub(super) fn rows(&self, key: &'static str, keys: &[&str]) -> Result<Vec<Section<'a>>> {
        self.items(key).iter().map(|item| self.descend(key, item)?.allowing(keys)).collect()
    }

    /// The tables `[key.NAME]`, in the file's order, with ranges in their names spelt out.
    pub(super) fn named(
        &self,
        key: &'static str,
        keys: &[&str],
        limit: usize,
    ) -> Result<Vec<Section<'a>>> {
        let Some(parent) = self.value(key).map(|value| self.descend(key, value)).transpose()?
        else {
            return Ok(Vec::new());
        };
        let mut entries: Vec<_> = parent.table.iter().collect();
        entries.sort_by_key(|(name, _)| name.span().start);
        let mut sections = Vec::new();
        let mut names = std::collections::HashSet::new();
        let mut expanded_bytes = 0;
        for (pattern, value) in entries {
            let fail = |message: String| {
                parent
                    .source
                    .error(pattern.span().start, format_args!("{key}.{pattern}: {message}"))
            };
            if !value.get_ref().is_table() {
                return Err(fail(format!("must be a table; write [{key}.NAME] above its keys")));
            }
            if !(1..=MAX_NAME_LEN).contains(&pattern.get_ref().len()) {
                return Err(fail(format!("a name has 1 to {MAX_NAME_LEN} bytes")));
            }
            let bytes_each = template::expanded_size(value.get_ref());
            for (name, number) in template::expand(pattern.get_ref()).map_err(fail)? {
                expanded_bytes += bytes_each;
                if expanded_bytes > MAX_EXPANDED_BYTES {
                    return Err(fail(format!(
                        "with its range spelt out, this is over {} MiB; shorten its values or the range",
                        MAX_EXPANDED_BYTES >> 20
                    )));
                }
                if sections.len() == limit {
                    return Err(fail(format!("there can be at most {limit} of these")));
                }
                if !names.insert(name.clone()) {
                    return Err(fail(format!("{name} is defined twice")));
                }
                let section = Section { number, ..parent.descend(&name, value)? };
                sections.push(section.allowing(keys)?);
            }
        }
        Ok(sections)
    }
}

pub(super) fn whole_number<T: TryFrom<i64>>(
    text: &str,
    range: RangeInclusive<i64>,
) -> std::result::Result<T, String> {
    let digits = text.trim();
    let number = digits
        .strip_prefix("0x")
        .map_or_else(|| digits.parse(), |hex| i64::from_str_radix(hex, 16))
        .ok()
        .filter(|number| range.contains(number))
        .and_then(|number: i64| number.try_into().ok());
    number.ok_or_else(|| {
        format!(
            "{text} is not allowed; give a whole number from {} to {}",
            range.start(),
            range.end()
        )
    })
}

pub(super) fn host_address(text: &str) -> std::result::Result<Ipv4Addr, String> {
    let address = text.trim().parse().ok().filter(|address: &Ipv4Addr| {
        !address.is_unspecified() && !address.is_multicast() && !address.is_broadcast()
    });
    address.ok_or_else(|| format!("{text:?} is not a host's IPv4 address, such as \"192.0.2.1\""))
}
