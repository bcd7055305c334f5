//! Decides when a buffer is off centre by a mistake that is worth a shift of the stream.
//!
//! Playout starts by the first few packets, which may all have stood in a queue. So for a while
//! after each start the least-delayed packet of each window is held against the centre. Changes that
//! two clocks could make between windows are drift, and no mistake, unless they come to an end. Nor
//! is an error that the network's ordinary jitter explains, for no start could do better.

use crate::Time;
use crate::time::SECOND;

/// How long after a start a queue may still drain.
const SETTLING: i64 = 30 * SECOND;
/// What 300 ppm make of a window.
const MOST_DRIFT: i64 = 150_000;
/// How long a buffer that has filled slowly must stay level, to show that a queue has drained.
const LEVEL_SPAN: i64 = 4 * SECOND;
/// Of a smaller rise, the end can't be told from noise.
const LEAST_CREEP: i64 = 300_000;

/// One window of played packets, in nanoseconds.
#[derive(Clone, Copy)]
pub(super) struct Reading {
    /// How much longer than half the buffer its least-delayed packet waited.
    pub off_centre: i64,
    /// How much later than that packet most others can be expected.
    pub jitter: i64,
    /// The line's clock follows the buffer, so that drift comes to an end too.
    pub is_steered: bool,
}

/// The sum of the changes that were small enough to be drift.
#[derive(Clone, Copy)]
struct Creep {
    began: Time,
    total: i64,
    span_began: Time,
    in_span: i64,
}

impl Creep {
    fn new(at: Time) -> Creep {
        Creep { began: at, total: 0, span_began: at, in_span: 0 }
    }

    /// Returns the whole rise, once it has ended. Drift would have gone on.
    fn add(&mut self, change: i64, jitter: i64, at: Time) -> Option<i64> {
        self.total += change;
        self.in_span += change;
        let span = at.nanos_after(self.span_began);
        if span < LEVEL_SPAN {
            return None;
        }
        let share = span as f64 / at.nanos_after(self.began) as f64;
        let if_drift = (self.total as f64 * share) as i64;
        let has_ended = 4 * self.in_span.abs() < if_drift && jitter < 2 * if_drift;
        self.span_began = at;
        self.in_span = 0;
        (has_ended && self.total > LEAST_CREEP).then(|| std::mem::take(&mut self.total))
    }
}

#[derive(Clone, Copy)]
struct Watch {
    until: Time,
    tolerance: i64,
    /// Whether the first window is judged, or only what changes after it.
    judges_start: bool,
    last: Option<i64>,
    /// How far off centre the buffer is, apart from drift.
    error: i64,
    creep: Creep,
    /// A buffer that grows emptier later on has met a queue, which will pass.
    began_too_empty: bool,
}

#[derive(Default)]
pub(super) struct Centring {
    watch: Option<Watch>,
    /// The start that comes next is that of a correction.
    is_correcting: bool,
}

impl Centring {
    /// Playout has begun, or resumed after an outage.
    pub(super) fn watch(&mut self, tolerance: i64, at: Time) {
        let judges_start = !std::mem::take(&mut self.is_correcting);
        self.begin(tolerance, at, SETTLING, judges_start);
    }

    /// Judges the next window only, unless a closer watch is being kept.
    pub(super) fn glance(&mut self, tolerance: i64, at: Time) {
        if self.watch.is_none_or(|watch| watch.until <= at) {
            self.begin(tolerance, at, 0, true);
        }
    }

    fn begin(&mut self, tolerance: i64, at: Time, nanos: i64, judges_start: bool) {
        self.watch = Some(Watch {
            until: at.shifted(nanos),
            creep: Creep::new(at),
            tolerance,
            judges_start,
            last: None,
            error: 0,
            began_too_empty: false,
        });
    }

    /// From now on packets wait `nanos` longer, by our doing.
    pub(super) fn shift(&mut self, nanos: i64) {
        if let Some(Watch { last: Some(last), .. }) = &mut self.watch {
            *last += nanos;
        }
    }

    /// Says whether the buffer should now be centred.
    pub(super) fn judge(&mut self, reading: Reading, at: Time) -> bool {
        let Some(watch) = &mut self.watch else { return false };
        let Reading { off_centre, jitter, is_steered } = reading;
        let change = watch.last.replace(off_centre).map(|last| off_centre - last);
        let is_level = change.is_none_or(|change| change.abs() <= MOST_DRIFT);
        match change {
            None if watch.judges_start => {
                watch.error = off_centre;
                watch.began_too_empty = off_centre < -watch.tolerance;
            }
            Some(change) if !is_level => watch.error += change,
            Some(change) if !is_steered => {
                watch.error += watch.creep.add(change, jitter, at).unwrap_or(0);
            }
            _ => {}
        }
        let is_off = watch.error.abs() > watch.tolerance.max(jitter)
            && (watch.error > 0 || watch.began_too_empty);
        self.is_correcting = is_off && is_level;
        if self.is_correcting || at >= watch.until {
            self.watch = None;
        }
        self.is_correcting
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    /// The windows in which it would centre the buffer.
    fn corrections(readings: impl IntoIterator<Item = (i64, i64)>) -> Vec<i64> {
        let mut centring = Centring::default();
        centring.watch(125_000, Time::ZERO);
        let mut shifted = 0;
        let mut windows = Vec::new();
        for (window, (off_centre, jitter)) in (1..).zip(readings) {
            let at = Time::ZERO.shifted(window * SECOND / 2);
            if centring
                .judge(Reading { off_centre: off_centre - shifted, jitter, is_steered: false }, at)
            {
                shifted = off_centre;
                windows.push(window);
                centring.watch(125_000, at);
            }
        }
        windows
    }

    proptest! {
        #[test]
        fn drift_of_any_size_is_left_alone(step in -600_000..600_000i64) {
            prop_assert!(corrections((1..100).map(|window| (window * step, 3 * step.abs() / 2))).is_empty());
        }

        #[test]
        fn a_queue_at_the_start_is_corrected_once_when_it_has_drained(queue in 700_000..50_000_000i64, stays in 0..40i64, drains in 1..4i64) {
            let off_centre = |window: i64| queue * (window - stays).clamp(0, drains) / drains;
            let jitter = |window: i64| 3 * (off_centre(window) - off_centre(window - 1)) / 2;
            let windows = corrections((1..100).map(|window| (off_centre(window), jitter(window))));
            prop_assert_eq!(windows, vec![stays + drains + 1]);
        }

        #[test]
        fn a_queue_that_drains_as_slowly_as_drift_is_corrected_when_it_has(queue in 400_000..2_000_000i64, drains in 14..40i64) {
            let windows = corrections((0..100).map(|window| (queue * window.min(drains) / drains, 0)));
            prop_assert!(matches!(windows[..], [window] if window > drains), "{windows:?}");
        }

        #[test]
        fn a_queue_that_comes_and_goes_is_left_alone(queue in 0..9_000_000i64, from in 2..30i64, len in 1..90i64) {
            let off_centre = |window| if (from..from + len).contains(&window) { -queue } else { 0 };
            prop_assert!(corrections((1..200).map(|window| (off_centre(window), 0))).is_empty());
        }
    }
}
