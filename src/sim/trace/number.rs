//! Reads a cell as a delay, with either decimal mark.

use super::units;

const WORDS_FOR_LOSS: [&str; 11] =
    ["", "-", "lost", "loss", "nan", "na", "n/a", "#n/a", "null", "none", "timeout"];

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum DecimalMark {
    Point,
    Comma,
}

/// A number as it was written, and any unit after it.
pub(super) struct Quantity {
    /// Without the spaces and apostrophes that group digits.
    digits: String,
    pub unit: Option<f64>,
}

pub(super) fn is_loss(cell: &str) -> bool {
    WORDS_FOR_LOSS.iter().any(|word| word.eq_ignore_ascii_case(cell))
}

/// Whether `mark` could separate the thousands of a whole number, as in `1,234,567`.
fn could_group(whole: &str, mark: char) -> bool {
    let mut groups = whole.trim_start_matches(['+', '-']).split(mark);
    let first = groups.next().unwrap_or_default();
    let is_group = |group: &str| group.len() == 3 && group.bytes().all(|it| it.is_ascii_digit());
    (1..=3).contains(&first.len()) && !first.starts_with('0') && groups.all(is_group)
}

impl Quantity {
    pub(super) fn parse(cell: &str) -> Option<Quantity> {
        let number = cell.trim_end_matches(|it: char| !it.is_ascii_digit());
        let unit = match cell[number.len()..].trim_start_matches('.').trim() {
            "" => None,
            word => Some(units::seconds_in(word)?),
        };
        let is_grouping = |it: char| it.is_whitespace() || matches!(it, '\'' | '’');
        // A space groups digits only in threes. Otherwise these are two numbers.
        if number.contains(is_grouping) {
            let whole = number.split(['.', ',']).next()?.replace(is_grouping, "_");
            if !could_group(whole.trim_start_matches('_'), '_') {
                return None;
            }
        }
        let quantity =
            Quantity { digits: number.replace(is_grouping, "").replace('−', "-"), unit };
        quantity.value(DecimalMark::Point).or(quantity.value(DecimalMark::Comma)).map(|_| quantity)
    }

    /// `None` if it is not a number when read with this decimal mark.
    pub(super) fn value(&self, mark: DecimalMark) -> Option<f64> {
        let (decimal, thousands) = if mark == DecimalMark::Point { ('.', ',') } else { (',', '.') };
        let (whole, fraction) = self.digits.split_once(decimal).unwrap_or((&self.digits, ""));
        if !self.digits.contains(thousands) {
            return self.digits.replace(decimal, ".").parse().ok();
        }
        if !could_group(whole, thousands) {
            return None;
        }
        format!("{}.{fraction}", whole.replace(thousands, "")).parse().ok()
    }

    /// The only decimal mark with which it is a number, if there is just one.
    pub(super) fn only_possible_mark(&self) -> Option<DecimalMark> {
        match (self.value(DecimalMark::Point), self.value(DecimalMark::Comma)) {
            (Some(_), None) => Some(DecimalMark::Point),
            (None, Some(_)) => Some(DecimalMark::Comma),
            _ => None,
        }
    }

    pub(super) fn has(&self, mark: DecimalMark) -> bool {
        self.digits.contains(if mark == DecimalMark::Point { '.' } else { ',' })
    }
}
