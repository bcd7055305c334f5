//! Units of time, as people write them in headers and after numbers.

/// Words in the heading of a column of delays.
const DELAY_WORDS: [&str; 6] = ["delay", "latency", "owd", "rtt", "pdv", "transit"];
/// Words in the heading of a column that is only derived from the delays.
const VARIATION_WORDS: [&str; 5] = ["var", "jitter", "pdv", "dev", "std"];
/// Measures that a trace can't be read in.
const OTHER_UNITS: [&str; 9] =
    ["frames", "ticks", "samples", "cycles", "packets", "bits", "ui", "minutes", "hours"];

/// The seconds in the unit that this word names.
pub(super) fn seconds_in(word: &str) -> Option<f64> {
    let word = word.to_lowercase();
    let prefix = ["seconds", "second", "secs", "sec", "s"]
        .into_iter()
        .find_map(|ending| word.trim_end_matches('.').strip_suffix(ending))?;
    match prefix.trim_end_matches(['-', ' ']) {
        "" => Some(1.0),
        "m" | "milli" => Some(1e-3),
        // The micro sign and the Greek letter look the same.
        "u" | "µ" | "μ" | "micro" => Some(1e-6),
        "n" | "nano" => Some(1e-9),
        "p" | "pico" => Some(1e-12),
        _ => None,
    }
}

/// A heading's words, in lower case. A capital after a small letter begins a word, as in `delayMs`; `mS` is one word.
fn words(heading: &str) -> Vec<String> {
    let mut words: Vec<String> = Vec::new();
    for part in heading.split(|it: char| !it.is_alphabetic()).filter(|part| !part.is_empty()) {
        let mut word = String::new();
        let mut follows_small = false;
        for letter in part.chars() {
            let is_prefix = seconds_in(&format!("{word}s")).is_some() && letter == 'S';
            if follows_small && letter.is_uppercase() && !is_prefix {
                words.push(std::mem::take(&mut word));
            }
            follows_small = letter.is_lowercase();
            word.extend(letter.to_lowercase());
        }
        // `milli seconds` is one word.
        let is_unit_prefix =
            |last: &str| last.len() > 2 && seconds_in(&format!("{last}{word}")).is_some();
        match words.last_mut().filter(|last| is_unit_prefix(last)) {
            Some(prefix) => *prefix += &word,
            None => words.push(word),
        }
    }
    words
}

pub(super) fn mentions_delay(heading: &str) -> bool {
    let heading = heading.to_lowercase();
    DELAY_WORDS.iter().any(|word| heading.contains(word))
}

pub(super) fn mentions_variation(heading: &str) -> bool {
    let heading = heading.to_lowercase();
    VARIATION_WORDS.iter().any(|word| heading.contains(word))
}

/// The unit that a heading names, if any.
pub(super) fn of_heading(heading: &str) -> Result<Option<f64>, String> {
    let unit_in = |word: &String| {
        // The unit may be joined to the word, as in `delayms`.
        let suffix = DELAY_WORDS.iter().find_map(|delay| Some(word.split_once(delay)?.1));
        // The `s` of `delays` is a plural, and not seconds.
        seconds_in(suffix.map_or(word, |rest| if rest == "s" { "" } else { rest }))
    };
    let words = words(heading);
    let mut units: Vec<f64> = words.iter().filter_map(unit_in).collect();
    units.dedup();
    let bracketed = heading.split(['(', '[']).nth(1).map(|rest| rest.trim_end_matches([')', ']']));
    // A phrase in brackets, such as `(one way)`, is not meant as a unit.
    let bracketed = bracketed.filter(|text| !text.contains([' ', '-']) && !mentions_delay(text));
    let other = words.iter().map(String::as_str).find(|word| OTHER_UNITS.contains(word));
    match (&units[..], bracketed.or(other)) {
        ([unit], _) => Ok(Some(*unit)),
        ([], None) => Ok(None),
        ([], Some(other)) => Err(format!("{other:?} is not a unit of delay; give s, ms, us or ns")),
        _ => Err(format!("{heading:?} names more than one unit")),
    }
}
