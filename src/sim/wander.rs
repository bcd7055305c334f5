//! MTIE and TDEV (G.810), and the wander masks of G.8261 deployment case 1.

use std::collections::VecDeque;

use plesio_dataplane::LineType;

/// The observation intervals, in seconds. They include each corner of both masks.
pub(crate) const INTERVALS: [f64; 18] = [
    0.05, 0.1, 0.2, 0.475, 1.0, 2.0, 4.0, 8.0, 16.0, 32.0, 64.0, 128.0, 256.0, 512.0, 900.0,
    1000.0, 1930.0, 10_000.0,
];

/// The greatest MTIE allowed, in seconds, where the mask is defined.
pub(crate) fn mask(line_type: LineType, interval: f64) -> Option<f64> {
    let micros = match (line_type, interval) {
        (LineType::E1, 0.05..=32.0) => (10.75 * interval).min(2.15),
        (LineType::E1, 32.0..=1000.0) => (0.067 * interval).min(4.3),
        (LineType::T1 | LineType::J1, 0.1..=900.0) => (4.5 * interval).min(2.1),
        (LineType::T1 | LineType::J1, 900.0..) => (0.00233 * interval).min(4.5),
        _ => return None,
    };
    Some(micros * 1e-6)
}

/// The greatest peak-to-peak time error in any window of `steps` sample intervals.
pub(crate) fn mtie(errors: &[f64], steps: usize) -> Option<f64> {
    // The indices of the values that can still be a window's highest, and its lowest.
    let mut candidates = [VecDeque::new(), VecDeque::new()];
    let mut greatest = 0.0f64;
    for (index, error) in errors.iter().enumerate() {
        for (queue, sign) in candidates.iter_mut().zip([1.0, -1.0]) {
            while queue.back().is_some_and(|last| sign * errors[*last] <= sign * error) {
                queue.pop_back();
            }
            queue.push_back(index);
            queue.pop_front_if(|first| *first + steps < index);
        }
        greatest = greatest.max(errors[candidates[0][0]] - errors[candidates[1][0]]);
    }
    (errors.len() > steps).then_some(greatest)
}

/// The time deviation, for an observation interval of `steps` sample intervals.
pub(crate) fn tdev(errors: &[f64], steps: usize) -> Option<f64> {
    let count = (errors.len() + 1).checked_sub(3 * steps).filter(|count| *count > 1)?;
    let second_difference =
        |at: usize| errors[at + 2 * steps] - 2.0 * errors[at + steps] + errors[at];
    let mut sum: f64 = (0..steps).map(second_difference).sum();
    let mut squares = sum * sum;
    for at in 0..count - 1 {
        sum += second_difference(at + steps) - second_difference(at);
        squares += sum * sum;
    }
    Some((squares / (6 * count) as f64).sqrt() / steps as f64)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn both_agree_with_their_definitions(errors in prop::collection::vec(-1.0..1.0f64, 31..90), steps in 1..10usize) {
            let range = |window: &[f64]| window.iter().flat_map(|one| window.iter().map(move |other| one - other)).fold(0.0, f64::max);
            prop_assert_eq!(mtie(&errors, steps), Some(errors.windows(steps + 1).map(range).fold(0.0, f64::max)));
            let mean = |at: usize| errors[at..at + steps].iter().sum::<f64>() / steps as f64;
            let squares: Vec<f64> = (0..=errors.len() - 3 * steps).map(|at| (mean(at + 2 * steps) - 2.0 * mean(at + steps) + mean(at)).powi(2)).collect();
            prop_assert!((tdev(&errors, steps).unwrap() - (squares.iter().sum::<f64>() / 6.0 / squares.len() as f64).sqrt()).abs() < 1e-9);
        }
    }
}
