//! Ranges in table names, as in `[line."e1-{1..63}"]`, and `{n}` or `{n+100}` in their values.

use toml::de::DeValue;

/// Table names, each with its number if it comes from a range.
type Names<'a> = Box<dyn Iterator<Item = (String, Option<u32>)> + 'a>;

/// The names that a table's name stands for. Without a range, that is only itself.
pub(super) fn expand(pattern: &str) -> Result<Names<'_>, String> {
    let range = pattern.split_once('{').and_then(|(before, rest)| {
        let (range, after) = rest.split_once('}')?;
        Some((before, range.split_once("..")?, after))
    });
    let Some((before, (first, last), after)) = range else {
        return Ok(Box::new(std::iter::once((pattern.to_owned(), None))));
    };
    match (first.parse::<u32>(), last.parse()) {
        (Ok(first), Ok(last)) if first <= last => Ok(Box::new(
            (first..=last).map(move |number| (format!("{before}{number}{after}"), Some(number))),
        )),
        _ => Err("a range is two rising numbers, as in {1..63}".to_owned()),
    }
}

/// Replaces `{n}`, `{n+100}` and `{n-1}` by numbers, and leaves other braces as they are.
pub(super) fn fill(text: &str, number: u32) -> String {
    let offset = |inside: &str| match inside {
        "" => Some(0),
        _ => inside.parse::<i32>().ok().filter(|_| inside.starts_with(['+', '-'])),
    };
    let mut pieces = text.split("{n");
    let mut filled = pieces.next().unwrap_or_default().to_owned();
    for piece in pieces {
        match piece.split_once('}').and_then(|(inside, rest)| Some((offset(inside)?, rest))) {
            Some((offset, rest)) => {
                filled += &(i64::from(number) + i64::from(offset)).to_string();
                filled += rest;
            }
            None => filled.extend(["{n", piece]),
        }
    }
    filled
}

/// About the bytes that a value takes each time that a range repeats it.
pub(super) fn expanded_size(value: &DeValue<'_>) -> usize {
    const VALUE_BYTES: usize = 8;
    // `{n}` can become ten digits.
    const NUMBER_GROWTH: usize = 7;
    VALUE_BYTES
        + match value {
            DeValue::String(text) => text.len() + NUMBER_GROWTH * text.matches("{n").count(),
            DeValue::Integer(number) => number.as_str().len(),
            DeValue::Float(number) => number.as_str().len(),
            DeValue::Array(items) => items.iter().map(|item| expanded_size(item.get_ref())).sum(),
            DeValue::Table(table) => table.values().map(|item| expanded_size(item.get_ref())).sum(),
            _ => 0,
        }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn a_name_and_a_value_with_the_same_shape_agree(before in "[a-m}.-]{0,4}", after in "[a-m{}.-]{0,4}", first in 0..99u32, count in 1..9u32) {
            let pattern = format!("{before}{{{first}..{}}}{after}", first + count - 1);
            let names: Vec<_> = expand(&pattern).unwrap().collect();
            prop_assert_eq!(names.len() as u32, count);
            for (name, number) in names {
                prop_assert_eq!(&fill(&format!("{before}{{n}}{after}"), number.unwrap()), &name);
                prop_assert_eq!(&fill(&format!("{before}{{n-5}}{after}"), number.unwrap() + 5), &name);
            }
        }
    }
}
