//! Text on its way in from files, and out to people.

use std::borrow::Cow;
use std::fmt::Display;
use std::io::{BufWriter, Read, Write};
use std::path::Path;
use std::time::Duration;

use unicode_width::UnicodeWidthStr;

/// Reads a file as editors save them: UTF-8 or UTF-16, with or without a mark, or Latin-1.
pub(crate) fn read(path: &Path, max_bytes: u64) -> Result<String, String> {
    let mut bytes = Vec::new();
    std::fs::File::open(path)
        .and_then(|file| file.take(max_bytes + 1).read_to_end(&mut bytes))
        .map_err(|cause| format!("can't read it: {cause}"))?;
    if bytes.len() as u64 > max_bytes {
        return Err(format!("it is larger than the limit of {} MiB", max_bytes >> 20));
    }
    let unmarked = match bytes[..] {
        [1..=0x7F, 0, ..] => encoding_rs::UTF_16LE,
        [0, 1..=0x7F, ..] => encoding_rs::UTF_16BE,
        _ if str::from_utf8(&bytes).is_ok() => encoding_rs::UTF_8,
        _ => encoding_rs::WINDOWS_1252,
    };
    Ok(unmarked.decode(&bytes).0.replace("\r\n", "\n").replace('\r', "\n"))
}

/// Spells out control characters, so that a name can't steer the terminal.
pub(crate) fn printable(text: &str) -> Cow<'_, str> {
    let is_unsafe =
        |c: char| c.is_control() || matches!(c, '\u{202A}'..='\u{202E}' | '\u{2066}'..='\u{2069}');
    if !text.contains(is_unsafe) {
        return text.into();
    }
    text.chars()
        .map(|c| if is_unsafe(c) { c.escape_default().to_string() } else { c.to_string() })
        .collect()
}

/// To standard output. A reader that has gone away is no error.
pub(crate) fn say(text: impl Display) {
    let _ = writeln!(std::io::stdout(), "{text}");
}

/// The same, for a JSON document.
pub(crate) fn say_json(document: &impl serde::Serialize) {
    let mut output = BufWriter::new(std::io::stdout().lock());
    let _ = serde_json::to_writer_pretty(&mut output, document);
    let _ = writeln!(output);
}

/// To standard error.
pub(crate) fn note(text: impl Display) {
    let _ = writeln!(std::io::stderr(), "{text}");
}

/// Columns that are aligned to the left, two spaces apart.
pub(crate) fn table(header: &[&str], rows: impl IntoIterator<Item = Vec<String>>) -> String {
    // There can be tens of thousands of rows, so each is kept as one string, with tabs between its
    // cells. No cell has a tab of its own, once it is printable.
    let mut widths = vec![1; header.len()];
    let mut lines = Vec::new();
    let header = header.iter().map(|heading| (*heading).to_owned()).collect();
    for row in std::iter::once(header).chain(rows) {
        let cells: Vec<Cow<'_, str>> = row.iter().map(|cell| printable(cell)).collect();
        widths.resize(widths.len().max(cells.len()), 1);
        for (width, cell) in widths.iter_mut().zip(&cells) {
            *width = cell.width().max(*width);
        }
        lines.push(cells.join("\t"));
    }
    let mut text = String::new();
    for line in lines {
        for (cell, width) in line.split('\t').zip(&widths) {
            text += cell;
            text.extend(std::iter::repeat_n(' ', width + 2 - cell.width()));
        }
        text.truncate(text.trim_end_matches(' ').len());
        text.push('\n');
    }
    text.pop();
    text
}

/// To three or four figures.
pub(crate) fn duration(duration: Duration) -> String {
    let (value, unit) = match duration.as_secs_f64() {
        seconds if seconds >= 1.0 => (seconds, "s"),
        seconds if seconds >= 1e-3 => (seconds * 1e3, "ms"),
        seconds => (seconds * 1e6, "µs"),
    };
    format!("{} {unit}", (value * 1000.0).round() / 1000.0)
}

pub(crate) fn progress_bar(len: u64) -> indicatif::ProgressBar {
    let style = indicatif::ProgressStyle::with_template("{bar:30} {percent:>3}% {msg}")
        .expect("the template is valid");
    indicatif::ProgressBar::new(len).with_style(style)
}

/// To the megabyte, or to three figures.
pub(crate) fn bytes(count: u64) -> String {
    match count as f64 / 1e6 {
        megabytes if megabytes >= 1000.0 => format!("{:.2} GB", megabytes / 1000.0),
        megabytes => format!("{megabytes:.0} MB"),
    }
}
