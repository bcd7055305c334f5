//! Keeps a line's clock in step with its device, from how long the device's bits wait to be read.
//!
//! A late thread only ever makes a wait shorter. So the longest wait of each second tells the
//! device's phase, and feeds a phase-locked loop that narrows with time. What the loop would take
//! too long to pull in is made up in one step.

use std::time::Duration;

use plesio_dataplane::Time;

const MILLISECOND: i64 = 1_000_000;
const WINDOW: Duration = Duration::from_millis(100);
const WINDOWS_PER_SECOND: u32 = 10;
/// The loop's time constant, in seconds: at first, and in the end.
const SETTLING: (f64, f64) = (4.0, 100.0);
const MAX_OFFSET: f64 = 1e-3;
/// Phase errors beyond these are stepped: just after a start, which may have been late, and later.
const FIRST_TOLERANCE: i64 = MILLISECOND / 4;
const TOLERANCE: i64 = MILLISECOND;

/// The least and the most nanoseconds.
#[derive(Clone, Copy)]
struct Waits {
    least: i64,
    most: i64,
}

const NO_WAITS: Waits = Waits { least: i64::MAX, most: i64::MIN };

#[derive(Default)]
struct Phase {
    opened: Option<Time>,
    /// Windows that have closed since the start.
    windows: u32,
    /// Those in a row in which all bits came late.
    late_windows: u32,
    longest_this_second: Option<i64>,
    /// The longest wait of the first whole second.
    reference: Option<i64>,
}

pub(super) struct Pacer {
    /// The nanoseconds that the last bits of a burst should wait.
    hold: i64,
    /// A writer that is held back has no rate or phase of its own to follow.
    device_sends: bool,
    phase: Phase,
    waits: Waits,
    longest_wait: Option<Duration>,
    seconds: f64,
    frequency: f64,
    correction: f64,
}

impl Pacer {
    pub(super) fn new(hold: Duration, device_sends: bool) -> Pacer {
        Pacer {
            hold: hold.as_nanos() as i64,
            device_sends,
            phase: Phase::default(),
            waits: NO_WAITS,
            longest_wait: None,
            seconds: 0.0,
            frequency: 0.0,
            correction: 0.0,
        }
    }

    /// The device has stopped. Its rate is kept for when it returns.
    pub(super) fn hold_over(&mut self) {
        self.phase = Phase::default();
        self.waits = NO_WAITS;
        self.longest_wait = None;
        self.correction = 0.0;
    }

    /// Notes that the bits `due` then had come `wait` nanoseconds before. Returns any step by
    /// which the clock should move later.
    pub(super) fn observe(&mut self, wait: i64, due: Time) -> Option<i64> {
        self.waits.least = self.waits.least.min(wait);
        self.waits.most = self.waits.most.max(wait);
        if due.since(*self.phase.opened.get_or_insert(due)) < WINDOW {
            return None;
        }
        let waits = std::mem::replace(&mut self.waits, NO_WAITS);
        self.phase.opened = Some(due);
        self.phase.windows = self.phase.windows.saturating_add(1);
        self.longest_wait = Some(Duration::from_nanos(waits.most.max(0) as u64));
        if !self.device_sends {
            return None;
        }
        if let Some(step) = self.step_for(waits) {
            self.phase.longest_this_second = None;
            self.phase.reference = None;
            return Some(step);
        }
        let longest = self.phase.longest_this_second.max(Some(waits.most));
        if self.phase.windows.is_multiple_of(WINDOWS_PER_SECOND) {
            self.phase.longest_this_second = None;
            self.steer(longest?);
        } else {
            self.phase.longest_this_second = longest;
        }
        None
    }

    fn step_for(&mut self, waits: Waits) -> Option<i64> {
        let is_new = self.phase.windows < WINDOWS_PER_SECOND / 2;
        let tolerance = if is_new { FIRST_TOLERANCE } else { TOLERANCE };
        if waits.least - self.hold > tolerance {
            return Some(self.hold - waits.least);
        }
        // One late window is a pause of the host. Late bits leave at once, so there is no hurry.
        let is_late = self.hold - waits.most > TOLERANCE;
        self.phase.late_windows = if is_late { self.phase.late_windows + 1 } else { 0 };
        (self.phase.late_windows >= WINDOWS_PER_SECOND).then_some(self.hold - waits.most)
    }

    fn steer(&mut self, longest_wait: i64) {
        let error = longest_wait - *self.phase.reference.get_or_insert(longest_wait);
        if error.abs() > TOLERANCE {
            // No clock moves so fast: the device has changed the size of its bursts.
            self.phase.reference = None;
            return;
        }
        let error = error as f64 * 1e-9;
        let time_constant = (self.seconds / 6.0).clamp(SETTLING.0, SETTLING.1);
        let frequency = self.frequency + error / (4.0 * time_constant * time_constant);
        self.frequency = frequency.clamp(-MAX_OFFSET, MAX_OFFSET);
        self.correction = error / time_constant;
        self.seconds += 1.0;
    }

    pub(super) fn ppm(&self) -> f64 {
        (self.frequency + self.correction) * 1e6
    }

    /// In the last window.
    pub(super) fn longest_wait(&self) -> Option<Duration> {
        self.longest_wait
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(32))]

        #[test]
        fn it_finds_any_offset_through_a_late_thread_without_a_step(ppm in -130.0..130.0f64, seed: u64) {
            let mut pacer = Pacer::new(Duration::ZERO, true);
            let mut rng = fastrand::Rng::with_seed(seed);
            let mut lead = 0.0;
            for millisecond in 0..300_000 {
                lead += ppm - pacer.ppm();
                let due = Time::from_nanos(millisecond * 1_000_000);
                prop_assert_eq!(pacer.observe(lead as i64 - rng.i64(0..2_000_000), due), None);
                prop_assert!(lead.abs() < 600_000.0f64);
            }
            prop_assert!((pacer.ppm() - ppm).abs() < 1.5);
        }
    }
}
