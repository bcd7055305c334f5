//! A user's delay trace: a row for each packet, with its delay in one column.
//!
//! A misread trace gives a wrong verdict with no sign of it, so anything ambiguous is refused.

mod number;
mod rows;
mod units;

use number::{DecimalMark, Quantity, is_loss};
use rows::{Row, Separator, Table};

pub(crate) const MAX_BYTES: u64 = 256 << 20;
const MAX_DELAY: f64 = 10.0;
const MAX_HEAD_ROWS: usize = 20;
const COUNT_HEADINGS: [&str; 7] = ["seq", "sequence", "index", "packet", "size", "bytes", "lost"];

/// Where the delays are.
struct Column {
    index: usize,
    /// The cells that a row may have.
    width: usize,
    /// The unit of a number that has none of its own, in seconds.
    unit: f64,
    /// The rows before the data: the header, and any title above it.
    head_rows: usize,
    /// The column that gives each row's unit.
    units: Option<usize>,
    /// The column that says whether a packet was lost.
    losses: Option<usize>,
}

/// The cells up to the last that is not empty.
fn width_of(row: &Row) -> usize {
    row.cells.iter().rposition(|cell| !cell.is_empty()).map_or(0, |last| last + 1)
}

fn is_data(row: &Row, separator: Separator) -> bool {
    let is_number = |cell: &String| Quantity::parse(cell).is_some();
    let cells = &row.cells[..width_of(row)];
    // A header can end with a column of losses.
    let has_headings = cells.iter().any(|cell| units::mentions_delay(cell));
    cells.last().is_some_and(|last| (is_loss(last) && !has_headings) || is_number(last))
        || (separator != Separator::Spaces && cells.iter().any(is_number))
}

/// Whether a cell has several words before any bracket.
fn is_prose(row: &Row) -> bool {
    row.cells
        .iter()
        .filter_map(|cell| cell.split(['(', '[']).next())
        .any(|it| it.trim().contains(' '))
}

/// The index of the column whose heading mentions delay, or else of the last column.
fn choose_heading(headings: &[String]) -> Result<usize, String> {
    let last = headings.len() - 1;
    let mut named: Vec<usize> =
        (0..=last).filter(|at| units::mentions_delay(&headings[*at])).collect();
    let is_plain = |at: &usize| !units::mentions_variation(&headings[*at]);
    if named.iter().any(is_plain) {
        named.retain(is_plain);
    }
    match named[..] {
        [] if COUNT_HEADINGS.contains(&headings[last].to_lowercase().as_str()) => {
            Err(format!("{:?} is no column of delays; head that one `delay`", headings[last]))
        }
        [] => Ok(last),
        [only] => Ok(only),
        [.., latest] if latest == last => Ok(last),
        _ => Err("several columns hold delays; put the one to use last".to_owned()),
    }
}

impl Column {
    fn find(table: &Table) -> Result<Column, String> {
        let head = table.rows().take_while(|row| !is_data(row, table.separator));
        let head: Vec<Row> = head.take(MAX_HEAD_ROWS).collect();
        let head_rows = head.len();
        let width = table.rows().skip(head_rows).map(|row| width_of(&row)).max().unwrap_or(1);
        let last_column =
            Column { index: width - 1, width, unit: 1.0, head_rows, units: None, losses: None };
        let comment = table.header_comment();
        // Of several rows, one may be a title, and one may hold the units.
        let is_named = |row: &&Row| {
            width_of(row) >= width && row.cells.iter().any(|it| units::mentions_delay(it))
        };
        let comment_as_header =
            comment.as_ref().filter(|row| width > 1 && width_of(row) == width && !is_prose(row));
        let unit_of = |text: &str| units::of_heading(text).ok()?;
        let unit_in_comment = comment.as_ref().and_then(|row| unit_of(&row.cells.join(" ")));
        let Some(header) = head.iter().rfind(is_named).or(head.last()).or(comment_as_header) else {
            return Ok(Column { unit: unit_in_comment.unwrap_or(1.0), ..last_column });
        };
        let fail = |problem: String| format!("{}: {problem}", header.line);
        let headings = &header.cells[..width_of(header)];
        // Where spaces separate the columns, a heading of several words looks like several columns.
        let (column, heading) = if table.separator == Separator::Spaces && headings.len() != width {
            let start =
                headings.iter().rposition(|it| units::mentions_delay(it)).filter(|_| width > 1);
            (last_column, headings[start.unwrap_or(0)..].join(" "))
        } else {
            let index = choose_heading(headings).map_err(fail)?;
            let headed = |names: &[&str]| {
                headings.iter().position(|it| names.contains(&it.to_lowercase().as_str()))
            };
            let units = headed(&["unit", "units"]);
            let losses = headed(&["lost", "loss", "dropped"]);
            (
                Column { index, width: headings.len(), units, losses, ..last_column },
                headings[index].clone(),
            )
        };
        let unit_elsewhere = head.iter().filter(|row| row.line != header.line).find_map(|row| {
            let text = if width_of(row) == column.width {
                row.cells[column.index].clone()
            } else {
                row.cells.join(" ")
            };
            unit_of(&text)
        });
        let unit_elsewhere = unit_elsewhere.or(unit_in_comment.filter(|_| !head.is_empty()));
        let unit = units::of_heading(&heading).map_err(fail)?.or(unit_elsewhere).unwrap_or(1.0);
        Ok(Column { unit, ..column })
    }

    /// Each row's line number, and its delay unless the packet was lost.
    fn cells(
        &self,
        table: &Table,
    ) -> impl Iterator<Item = Result<(u64, Option<Quantity>), String>> {
        table.rows().skip(self.head_rows).map(|row| {
            let line = row.line;
            let cell = match row.cells.get(self.index) {
                Some(cell) if width_of(&row) <= self.width => cell,
                None if row.cells.last().is_some_and(|last| is_loss(last)) => "lost",
                _ => {
                    return Err(format!(
                        "{line}: this row has {} columns, and others have {}; a decimal comma needs quotes, or semicolons between the columns",
                        width_of(&row),
                        self.width
                    ));
                }
            };
            if is_loss(cell) {
                return Ok((line, None));
            }
            let mut quantity = Quantity::parse(cell).ok_or_else(|| {
                format!("{line}: column {} must be a delay, such as 0.00012 or 120us, or `lost`", self.index + 1)
            })?;
            let beside = |index: Option<usize>| row.cells.get(index?).map(|cell| cell.to_lowercase());
            // In a row that is flagged as lost, a delay of zero or less is only a placeholder.
            let is_flagged = matches!(beside(self.losses).as_deref(), Some("1" | "true" | "yes"));
            if is_flagged && quantity.value(DecimalMark::Point).or(quantity.value(DecimalMark::Comma)) <= Some(0.0) {
                return Ok((line, None));
            }
            if let Some(word) = beside(self.units).filter(|_| quantity.unit.is_none()) {
                let unknown = || format!("{line}: {word:?} is not a unit of delay; give s, ms, us or ns");
                quantity.unit = Some(units::seconds_in(&word).ok_or_else(unknown)?);
            }
            Ok((line, Some(quantity)))
        })
    }
}

/// The file's decimal mark. One number such as `1,25` shows what it is, but `1,250` does not.
fn find_mark(table: &Table, column: &Column) -> Result<DecimalMark, String> {
    // Spreadsheets use semicolons where the comma is the decimal mark and the point groups thousands.
    let has_semicolons = table.separator == Separator::Byte(b';');
    let mut has_comma = false;
    let mut ambiguous = None;
    for cell in column.cells(table) {
        let (line, Some(quantity)) = cell? else { continue };
        if let Some(mark) = quantity.only_possible_mark() {
            return Ok(mark);
        }
        has_comma |= quantity.has(DecimalMark::Comma);
        // Only in a small unit does a delay run to thousands.
        let may_be_thousands = quantity.unit.unwrap_or(column.unit) < 1e-3;
        if has_semicolons && may_be_thousands && quantity.has(DecimalMark::Point) {
            ambiguous = ambiguous.or(Some((line, "point")));
        } else if !has_semicolons && has_comma {
            ambiguous = ambiguous.or(Some((line, "comma")));
        }
    }
    match ambiguous {
        None if has_comma => Ok(DecimalMark::Comma),
        None => Ok(DecimalMark::Point),
        Some((line, mark)) => Err(format!(
            "{line}: the {mark} could be a decimal mark, or part thousands; use commas between the columns, a decimal point, and no grouping"
        )),
    }
}

/// Each packet's delay in seconds, or `None` if it was lost. An error starts with a line number.
pub(crate) fn parse(text: &str) -> Result<Vec<Option<f32>>, String> {
    let table = Table::new(text)?;
    let column = Column::find(&table)?;
    let mark = find_mark(&table, &column)?;
    let seconds = |line: u64, quantity: Quantity| {
        let value = quantity.value(mark).ok_or_else(|| {
            format!("{line}: this row has another decimal mark than those before it")
        })?;
        match value * quantity.unit.unwrap_or(column.unit) {
            delay @ 0.0..=MAX_DELAY => Ok(delay as f32),
            _ => Err(format!(
                "{line}: a delay is from 0 to 10 s; bare numbers are seconds, unless a header such as delay_us says otherwise"
            )),
        }
    };
    let mut delays = Vec::new();
    for cell in column.cells(&table) {
        let (line, quantity) = cell?;
        delays.push(quantity.map(|quantity| seconds(line, quantity)).transpose()?);
    }
    if delays.iter().any(Option::is_some) {
        Ok(delays)
    } else {
        Err("1: it holds no delay".to_owned())
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn ordinary_files_are_read_as_their_writers_meant() {
        let headings = [
            "delayMs",
            "DelayMS",
            "delay_mS",
            "delayms",
            "Delay [msec]",
            "delay (milliseconds)",
            "\"One-way delay, in ms\"",
            "latencyMillis",
            "DelayMilliSeconds",
            "owd/ms",
            "min_delay_ms",
        ];
        let headed = headings.map(|heading| format!("seq,{heading}\n1,1.2\n2,\n3,1250\n"));
        let others = [
            "seq,delay_ms\n1,\"1,2\"\n2,lost\n3,1250\n",
            "seq,delay_ms,\n1,1.2,\n2,,\n,,\n3,\"1,250\",\n",
            "#,delay_ms,size\n1,1.2,64\n2,#N/A,64\n3,1250,64\n",
            "sep=;\nNr;Laufzeit (ms)\n1;1,2\n2;-\n3;1.250\n",
            "delay_ms\n1,2\nlost\n1250,0\n",
            "seq\tdelay (microseconds)\n1\t1 200\n2\t\n3\t1'250'000\n",
            "time_s delay (ms)\n0.1 1.2\n0.2 lost\n0.3 1250\n",
            "One way delay in ms\n1.2\nNaN\n1.25 s\n",
            "Lab run\n\nseq,delay\n,ms\n1,1.2\n2,\n3,1250\n",
            "1,0.0012,\n2,,\n3,1.25,\n",
            "seq,delay_ms,lost\n1,1.2,0\n2,0,1\n3,1250,0\n",
            "# seq,delay_ms,size\n1,1.2,64\n2,,64\n3,1250,64\n",
            "# Delays in ms\n1,1.2\n2,\n3,1250\n",
            "# Delays under a 5 ms burst\n0.0012\nlost\n1.25\n",
            "seq,delay,unit\n1,1200,us\n2,,\n3,1250,ms\n",
            "delay_ms,delay_variation_ms\n1.2,0\n,0\n1250,7\n",
            "1,1200us\nlost\n3,1250ms\n",
            "seq,delay (one way)\n1,0.0012\n2,\n3,1.25\n",
            "note,delay_ms\n\"a, #1\",1.2\nb,lost\n\"c; d\",1.25e3\n",
        ];
        for text in headed.iter().map(String::as_str).chain(others) {
            assert_eq!(parse(text), Ok(vec![Some(0.0012), None, Some(1.25)]), "{text}");
        }
    }

    #[test]
    fn what_has_two_readings_is_refused_with_its_line() {
        for (text, start) in [
            ("seq,delay_ms\n1,1.5\n\n2,1,2\n", "4: this row has 3 columns"),
            ("seq,delay_us\n1,\"1,250\"\n", "2: the comma could be"),
            ("1,2\n1,3\n1,25\n", "1: \"1,2\" could be one number"),
            ("seq;delay_ms\n1;1,5\n2;1.5\n", "3: this row has another decimal mark"),
            ("# lab\nseq,delay (ticks)\n1,2\n", "2: \"ticks\" is not a unit"),
            ("seq,delay_ms (us)\n1,2\n", "1: \"delay_ms (us)\" names more"),
            ("seq,delay_frames\n1,2\n", "1: \"frames\" is not a unit"),
            ("seq;delay_us\n1;950\n2;1.200\n", "3: the point could be"),
            ("seq\n1\n2\n", "1: \"seq\" is no column"),
            ("delay_a,delay_b,size\n1,2,3\n", "1: several columns"),
            ("seq,delay_ms\n1,2\n3\n4,5\n", "3: this row has 1 columns"),
        ] {
            let error = parse(text).unwrap_err();
            assert!(error.starts_with(start), "{text}: {error}");
        }
    }

    proptest! {
        #[test]
        fn every_way_of_writing_a_trace_reads_the_same(micros in prop::collection::vec(prop::option::weighted(0.9, 0..999_999u32), 0..20)) {
            let micros = [vec![Some(5)], micros].concat();
            type Style = fn(u32) -> String;
            let styles: [(&str, Style); 5] = [
                ("", |us| format!("0.{us:06}")),
                ("time_s,delay_us\n", |us| format!("1.5,{us}")),
                ("# lab\n\"Zeit\";\"Delay (ms)\"\n", |us| format!("1,5;{},{:03}", us / 1000, us % 1000)),
                ("", |us| format!("{us} µs # note")),
                ("", |us| format!("7 {us}e-6")),
            ];
            for (header, style) in styles {
                let rows: Vec<String> = micros.iter().map(|us| us.map_or("Lost".to_owned(), style)).collect();
                let read = parse(&format!("{header}{}\n\n", rows.join("\n"))).unwrap();
                prop_assert_eq!(&read.iter().map(|delay| delay.map(|delay| (f64::from(delay) * 1e6).round() as u32)).collect::<Vec<_>>(), &micros);
            }
        }

        #[test]
        fn any_text_gives_usable_delays_or_names_a_line(text in "([0-9.,;e -]{0,8}|inf|\\PC{0,4}|\n){0,9}") {
            match parse(&text) {
                Ok(delays) => prop_assert!(delays.iter().flatten().all(|delay| (0.0..=10.0).contains(delay))),
                Err(message) => prop_assert!(message.starts_with(|c: char| c.is_ascii_digit())),
            }
        }
    }
}
