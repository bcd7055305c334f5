//! Times and frequencies, as people write them.

use std::time::Duration;

/// No setting is longer than a year.
const MAX_SECONDS: f64 = 366.0 * 86_400.0;

/// A number and one of these units, multiplied by the factor of that unit.
fn scaled(text: &str, units: &[(&str, f64)]) -> Option<f64> {
    let text = text.trim().to_lowercase();
    let (number, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit() && c != '.')?);
    let (_, factor) = units.iter().find(|(name, _)| *name == unit.trim())?;
    Some(number.parse::<f64>().ok()? * factor)
}

pub(crate) fn duration(text: &str) -> Result<Duration, String> {
    // The micro sign and the Greek letter look the same.
    let units = [
        ("ns", 1e-9),
        ("us", 1e-6),
        ("µs", 1e-6),
        ("μs", 1e-6),
        ("ms", 1e-3),
        ("s", 1.0),
        ("m", 60.0),
        ("min", 60.0),
        ("h", 3600.0),
        ("d", 86_400.0),
    ];
    match scaled(text, &units) {
        Some(seconds) if seconds <= MAX_SECONDS => {
            Ok(Duration::from_nanos((seconds * 1e9).round() as u64))
        }
        Some(_) => Err(format!("{text:?} is longer than a year")),
        None => Err(format!("{text:?} is not a time such as \"500us\", \"8ms\" or \"2.5s\"")),
    }
}

pub(super) fn frequency(text: &str) -> Result<u32, String> {
    let hertz = scaled(text, &[("hz", 1.0), ("khz", 1e3), ("mhz", 1e6)])
        .or_else(|| text.parse::<u32>().ok().map(f64::from));
    hertz
        .map(|hertz| hertz.round() as u32)
        .ok_or_else(|| format!("{text:?} is not a frequency such as \"8kHz\" or \"19.44MHz\""))
}

pub(super) fn bit_rate(text: &str) -> Result<f64, String> {
    let plain = text.to_lowercase().replace("bit/s", "bps").replace("b/s", "bps");
    scaled(&plain, &[("bps", 1.0), ("kbps", 1e3), ("mbps", 1e6), ("gbps", 1e9)])
        .filter(|rate| *rate <= 1e15)
        .ok_or_else(|| format!("{text:?} is not a rate such as \"2.3Mbit/s\" or \"10Gbps\""))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn every_spelling_of_a_time_is_exact(micros in 0..10_000_000u64, space in " ?", unit in "us|µs|μs|US") {
            let expected = Ok(Duration::from_micros(micros));
            prop_assert_eq!(&duration(&format!("{micros}{space}{unit}")), &expected);
            prop_assert_eq!(&duration(&format!("{}.{:03}{space}ms", micros / 1000, micros % 1000)), &expected);
        }

        #[test]
        fn any_text_is_a_time_within_a_year_or_is_quoted_back(text in "[0-9.e+-]{0,25} ?(s|d|\\PC{0,3})") {
            match duration(&text) {
                Ok(time) => prop_assert!(time.as_secs_f64() <= MAX_SECONDS),
                Err(message) => prop_assert!(message.starts_with(&format!("{text:?}")), "{}", message),
            }
        }
    }
}
