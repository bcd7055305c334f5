//! Cuts a trace's text into rows of cells, whatever their separator.

use super::number::is_loss;
use super::units;

/// The rows that are looked at to find the separator.
const SAMPLE_ROWS: usize = 1000;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Separator {
    Byte(u8),
    /// Runs of spaces. A single column is read so too.
    Spaces,
}

pub(super) struct Row {
    pub line: u64,
    pub cells: Vec<String>,
}

pub(super) struct Table {
    /// The text without its comments. Each line keeps its line number.
    text: String,
    pub separator: Separator,
    /// The last comment above the rows that mentions delay, with its line number. NumPy writes
    /// its header as such a comment.
    header_comment: Option<(u64, String)>,
}

/// The characters that are outside of quotes, with their places.
fn unquoted(line: &str) -> impl Iterator<Item = (usize, char)> {
    let mut is_quoted = false;
    line.char_indices().filter(move |(_, character)| {
        is_quoted ^= *character == '"';
        !is_quoted
    })
}

/// `#` can also head a column of numbers, or begin a spreadsheet's `#N/A`.
fn without_comment(line: &str) -> &str {
    let starts_comment = |&(at, character): &(usize, char)| {
        let rest = &line[at + character.len_utf8()..];
        character == '#' && !rest.starts_with([',', ';', '\t']) && !rest.starts_with("N/A")
    };
    unquoted(line).find(starts_comment).map_or(line, |(at, _)| &line[..at])
}

/// Whether `1,25` in these rows is one number, and not a count and a delay.
fn has_only_decimal_commas(rows: &[&str]) -> Result<bool, String> {
    let first_of_pair = |row: &&str| {
        let (before, after) = row.trim().split_once(',')?;
        let fraction = after.trim_end_matches(|it: char| it.is_alphabetic() || it == ' ');
        let is_digits = |text: &str| !text.is_empty() && text.bytes().all(|it| it.is_ascii_digit());
        before.parse::<u64>().ok().filter(|_| is_digits(fraction))
    };
    let with_commas = || rows.iter().filter(|row| row.contains(','));
    let Some(firsts) = with_commas().map(first_of_pair).collect::<Option<Vec<u64>>>() else {
        return Ok(false);
    };
    // Some row, such as the header, has one column.
    if firsts.len() < rows.len() {
        return Ok(true);
    }
    // Numbers that always rise count the packets.
    if firsts.is_sorted_by(|earlier, later| earlier < later) {
        return Ok(false);
    }
    if firsts.iter().all(|first| *first == 0) {
        return Ok(true);
    }
    Err(format!(
        "1: {:?} could be one number or two columns; add a header, such as delay_ms or seq,delay_ms",
        rows[0]
    ))
}

fn find_separator(text: &str) -> Result<Separator, String> {
    let rows: Vec<&str> =
        text.lines().filter(|row| !is_loss(row.trim())).take(SAMPLE_ROWS).collect();
    let is_used = |separator: &u8| {
        let has_it = |row: &&&str| {
            unquoted(row.trim_matches(' ')).any(|(_, it)| it == char::from(*separator))
        };
        2 * rows.iter().filter(has_it).count() > rows.len()
    };
    // Beside any of the others, a comma is a decimal mark.
    Ok(match b"\t;|,".iter().copied().find(is_used) {
        Some(b',') if has_only_decimal_commas(&rows)? => Separator::Spaces,
        Some(byte) => Separator::Byte(byte),
        None => Separator::Spaces,
    })
}

/// A unit, or a word in brackets, belongs to the cell before it.
fn split_at_spaces(line: &str) -> Vec<String> {
    let mut cells: Vec<String> = Vec::new();
    for word in line.split_ascii_whitespace().map(|word| word.trim_matches('"')) {
        let is_unit = word.starts_with(['(', '[']) || units::seconds_in(word).is_some();
        match cells.last_mut().filter(|_| is_unit) {
            Some(cell) => cell.extend([" ", word]),
            None => cells.push(word.to_owned()),
        }
    }
    cells
}

impl Table {
    pub(super) fn new(text: &str) -> Result<Table, String> {
        let mut declared = None;
        let mut plain = String::with_capacity(text.len() + 1);
        let mut header_comment = None;
        let mut is_above_rows = true;
        for (line, number) in text.lines().zip(1..) {
            is_above_rows &= without_comment(line).trim().is_empty();
            // A comment with a number in it describes the measurement, and is not a header.
            if is_above_rows && units::mentions_delay(line) && !line.contains(char::is_numeric) {
                header_comment = Some((number, line.trim_start_matches(['#', ' ']).to_owned()));
            }
            // Excel takes the separator from such a line.
            match line.trim_matches('"').strip_prefix("sep=").map(str::as_bytes) {
                Some(&[byte, ..]) if byte.is_ascii() => declared = Some(Separator::Byte(byte)),
                _ => plain += without_comment(line),
            }
            plain.push('\n');
        }
        let separator = declared.map_or_else(|| find_separator(&plain), Ok)?;
        Ok(Table { text: plain, separator, header_comment })
    }

    /// A comment that may stand for a header.
    pub(super) fn header_comment(&self) -> Option<Row> {
        let (line, text) = self.header_comment.clone()?;
        let table = Table { text, separator: self.separator, header_comment: None };
        let cells = table.rows().next()?.cells;
        Some(Row { line, cells })
    }

    /// The rows that are not blank.
    pub(super) fn rows(&self) -> impl Iterator<Item = Row> {
        let rows: Box<dyn Iterator<Item = Row>> = match self.separator {
            Separator::Spaces => Box::new(
                self.text
                    .lines()
                    .zip(1..)
                    .map(|(text, line)| Row { line, cells: split_at_spaces(text) }),
            ),
            Separator::Byte(byte) => Box::new(self.records(byte)),
        };
        rows.filter(|row| row.cells.iter().any(|cell| !cell.is_empty()))
    }

    fn records(&self, separator: u8) -> impl Iterator<Item = Row> {
        let mut builder = csv::ReaderBuilder::new();
        builder.delimiter(separator).has_headers(false).flexible(true);
        let mut reader = builder.from_reader(self.text.as_bytes());
        let mut record = csv::ByteRecord::new();
        std::iter::from_fn(move || {
            // Bytes in memory, in rows of any length, can't fail to be read.
            let has_read = reader.read_byte_record(&mut record).ok()?;
            if !has_read {
                return None;
            }
            let cell = |bytes| String::from_utf8_lossy(bytes).trim().trim_matches('"').to_owned();
            // The reader has passed the row's end, and so any blank lines before it.
            Some(Row {
                line: reader.position().line().saturating_sub(1).max(1),
                cells: record.iter().map(cell).collect(),
            })
        })
    }
}
