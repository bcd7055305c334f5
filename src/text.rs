//! Text on its way in from files, and out to people.

use std::borrow::Cow;
use std::fmt::Display;
use std::io::{Read, Write};
use std::path::Path;
use std::time::Duration;

use comfy_table::Table;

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

/// To standard error.
pub(crate) fn note(text: impl Display) {
    let _ = writeln!(std::io::stderr(), "{text}");
}

pub(crate) fn table(header: &[&str], rows: impl IntoIterator<Item = Vec<String>>) -> String {
    let mut table = Table::new();
    table.load_style(comfy_table::presets::NOTHING).set_header(header);
    for row in rows {
        table.add_row(row.iter().map(|cell| printable(cell)));
    }
    table.column_iter_mut().for_each(|column| _ = column.set_padding((0, 2)));
    table.trim_fmt()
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
