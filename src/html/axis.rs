//! A plot's axis: its span, and a few labels that are short and far enough apart.

use std::ops::Range;

/// A logarithmic axis spans no more decades than this, for rounding can leave a value near zero.
const MOST_DECADES: f64 = 9.0;
const MOST_STEPS: f64 = 5.0;

#[derive(Clone, Copy)]
pub(crate) struct Axis<'a> {
    pub(super) label: &'a str,
    is_logarithmic: bool,
}

/// What is drawn of an axis, in the plot's coordinates.
pub(super) struct Scale {
    pub span: Range<f64>,
    pub ticks: Vec<f64>,
    step: f64,
    is_logarithmic: bool,
}

/// The least of 1, 2 or 5 times a power of ten that is no less than `least`.
fn round_step(least: f64) -> f64 {
    let power = 10f64.powf(least.log10().floor());
    let steps = [1.0, 2.0, 5.0].map(|factor| factor * power);
    steps.into_iter().find(|step| *step >= least).unwrap_or(10.0 * power)
}

impl<'a> Axis<'a> {
    pub(crate) fn linear(label: &'a str) -> Axis<'a> {
        Axis { label, is_logarithmic: false }
    }

    pub(crate) fn logarithmic(label: &'a str) -> Axis<'a> {
        Axis { label, is_logarithmic: true }
    }

    pub(super) fn coordinate(&self, value: f64) -> f64 {
        if self.is_logarithmic { value.log10() } else { value }
    }

    /// The coordinates must be finite.
    pub(super) fn scale(&self, coordinates: impl Iterator<Item = f64> + Clone) -> Scale {
        let least = coordinates.clone().reduce(f64::min).unwrap_or(0.0);
        let most = coordinates.reduce(f64::max).unwrap_or(0.0);
        let span = if self.is_logarithmic {
            let top = most.floor() + 1.0;
            least.floor().max(top - MOST_DECADES)..top
        } else if most - least <= 1e-6 * most.abs().max(1e-3) {
            let margin = (most.abs() / 100.0).max(1.0);
            least - margin..most + margin
        } else {
            let margin = (most - least) / 50.0;
            least - margin..most + margin
        };
        let least_step = (span.end - span.start) / MOST_STEPS;
        let step = if self.is_logarithmic { least_step.ceil() } else { round_step(least_step) };
        let multiples = (span.start / step).ceil() as i64..=(span.end / step).floor() as i64;
        let ticks = multiples.map(|multiple| multiple as f64 * step).collect();
        Scale { span, ticks, step, is_logarithmic: self.is_logarithmic }
    }
}

impl Scale {
    pub(super) fn label(&self, tick: f64) -> String {
        match tick as i32 {
            power @ -3..=4 if self.is_logarithmic => 10f64.powi(power).to_string(),
            power if self.is_logarithmic => format!("1e{power}"),
            _ => {
                let decimals = (-self.step.log10().floor()).max(0.0) as usize;
                format!("{tick:.decimals$}")
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn labels_are_few_and_each_gives_its_value(
            digits in prop::collection::vec(-9.0..7.0f64, 0..5),
            sign in prop::sample::select(vec![-1.0, 1.0]),
            is_logarithmic: bool,
        ) {
            let axis = Axis { label: "", is_logarithmic };
            let values = digits.iter().map(|digits| 10f64.powf(*digits) * if is_logarithmic { 1.0 } else { sign });
            let scale = axis.scale(values.map(|value| axis.coordinate(value)));
            prop_assert!((2..=6).contains(&scale.ticks.len()), "{:?}", scale.ticks);
            for &tick in &scale.ticks {
                let said = axis.coordinate(scale.label(tick).parse().unwrap());
                prop_assert!((said - tick).abs() < scale.step / 100.0, "{} at {}", scale.label(tick), tick);
            }
        }
    }
}
