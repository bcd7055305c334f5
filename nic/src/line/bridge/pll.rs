//! The phase-locked loop that keeps a line's PSN-bound clock in step with its device.
//!
//! Its phase detector is how long the device's bits wait before they are due. A late thread can only
//! shorten that wait, so the longest wait of each second is the device's true phase. The loop's
//! bandwidth narrows with time. An error that it would take too long to pull in is stepped out.

use std::time::Duration;

use plesio_dataplane::Time;

/// In nanoseconds, like every wait and step here.
const MILLISECOND: i64 = 1_000_000;
/// Waits are gathered for this long before they are judged.
const WINDOW: Duration = Duration::from_millis(100);
const WINDOWS_PER_SECOND: u32 = 10;
/// The loop's time constant at first, and in the end, in seconds.
const FIRST_TIME_CONSTANT: f64 = 4.0;
const LAST_TIME_CONSTANT: f64 = 100.0;
/// The largest frequency offset that is followed: 1,000 ppm.
const MAX_OFFSET: f64 = 1e-3;
/// A larger phase error is stepped out. It is tight at first, for the start may have been late.
const FIRST_TOLERANCE: i64 = MILLISECOND / 4;
/// The same, after the first half second.
const TOLERANCE: i64 = MILLISECOND;

/// The extremes of a window's waits, in nanoseconds.
#[derive(Clone, Copy)]
struct Waits {
    shortest: i64,
    longest: i64,
}

const NO_WAITS: Waits = Waits { shortest: i64::MAX, longest: i64::MIN };

/// What is known of the device's phase. It is forgotten when the device stops.
#[derive(Default)]
struct Phase {
    window_start: Option<Time>,
    /// Windows that have closed since the start.
    windows: u32,
    /// Consecutive windows in which all bits came late.
    late_windows: u32,
    longest_this_second: Option<i64>,
    /// The longest wait of the first whole second, which the loop then holds.
    reference: Option<i64>,
}

pub(super) struct Pll {
    /// The nanoseconds that the last bits of a burst should wait.
    hold: i64,
    /// False for a writer that we pace, which has no rate or phase to follow.
    is_device_paced: bool,
    phase: Phase,
    waits: Waits,
    longest_wait: Option<Duration>,
    /// How long the loop has run, which sets its time constant.
    seconds_locked: f64,
    /// The loop's integral term: the device's fractional frequency offset.
    frequency: f64,
    /// The loop's proportional term.
    phase_correction: f64,
}

impl Pll {
    pub(super) fn new(hold: Duration, is_device_paced: bool) -> Pll {
        Pll {
            hold: hold.as_nanos() as i64,
            is_device_paced,
            phase: Phase::default(),
            waits: NO_WAITS,
            longest_wait: None,
            seconds_locked: 0.0,
            frequency: 0.0,
            phase_correction: 0.0,
        }
    }

    /// Enters holdover: the device has stopped, and its frequency is kept for when it returns.
    pub(super) fn hold_over(&mut self) {
        self.phase = Phase::default();
        self.waits = NO_WAITS;
        self.longest_wait = None;
        self.phase_correction = 0.0;
    }

    /// Notes that the bits which are due at `due` came `wait` nanoseconds earlier. Returns any step
    /// that the clock should make, in nanoseconds; a positive one makes it later.
    pub(super) fn observe(&mut self, wait: i64, due: Time) -> Option<i64> {
        self.waits.shortest = self.waits.shortest.min(wait);
        self.waits.longest = self.waits.longest.max(wait);
        let window_start = *self.phase.window_start.get_or_insert(due);
        if due.since(window_start) < WINDOW {
            return None;
        }
        let waits = std::mem::replace(&mut self.waits, NO_WAITS);
        self.phase.window_start = Some(due);
        self.phase.windows = self.phase.windows.saturating_add(1);
        self.longest_wait = Some(Duration::from_nanos(waits.longest.max(0) as u64));
        if !self.is_device_paced {
            return None;
        }
        if let Some(step) = self.step_for(waits) {
            self.phase.longest_this_second = None;
            self.phase.reference = None;
            return Some(step);
        }
        let longest = self.phase.longest_this_second.max(Some(waits.longest));
        if self.phase.windows.is_multiple_of(WINDOWS_PER_SECOND) {
            self.phase.longest_this_second = None;
            self.steer(longest?);
        } else {
            self.phase.longest_this_second = longest;
        }
        None
    }

    /// The step that a window's waits call for, if the phase is beyond the loop's reach.
    fn step_for(&mut self, waits: Waits) -> Option<i64> {
        let is_new = self.phase.windows < WINDOWS_PER_SECOND / 2;
        let tolerance = if is_new { FIRST_TOLERANCE } else { TOLERANCE };
        if waits.shortest - self.hold > tolerance {
            return Some(self.hold - waits.shortest);
        }
        // One late window is a pause of the host. Late bits leave at once, so there is no hurry.
        let is_late = self.hold - waits.longest > TOLERANCE;
        self.phase.late_windows = if is_late { self.phase.late_windows + 1 } else { 0 };
        (self.phase.late_windows >= WINDOWS_PER_SECOND).then_some(self.hold - waits.longest)
    }

    /// Updates the loop, once a second.
    fn steer(&mut self, longest_wait: i64) {
        let reference = *self.phase.reference.get_or_insert(longest_wait);
        let error = longest_wait - reference;
        if error.abs() > TOLERANCE {
            // No clock moves so fast: the device has changed the size of its bursts.
            self.phase.reference = None;
            return;
        }
        let error = error as f64 * 1e-9;
        let time_constant =
            (self.seconds_locked / 6.0).clamp(FIRST_TIME_CONSTANT, LAST_TIME_CONSTANT);
        let frequency = self.frequency + error / (4.0 * time_constant * time_constant);
        self.frequency = frequency.clamp(-MAX_OFFSET, MAX_OFFSET);
        self.phase_correction = error / time_constant;
        self.seconds_locked += 1.0;
    }

    /// The offset from the nominal rate at which the line should be read.
    pub(super) fn ppm(&self) -> f64 {
        (self.frequency + self.phase_correction) * 1e6
    }

    /// The longest that bits waited in the last window, or None in holdover.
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
            let mut pll = Pll::new(Duration::ZERO, true);
            let mut rng = fastrand::Rng::with_seed(seed);
            let mut lead = 0.0;
            for millisecond in 0..300_000 {
                lead += ppm - pll.ppm();
                let due = Time::from_nanos(millisecond * 1_000_000);
                prop_assert_eq!(pll.observe(lead as i64 - rng.i64(0..2_000_000), due), None);
                prop_assert!(lead.abs() < 600_000.0f64);
            }
            prop_assert!((pll.ppm() - ppm).abs() < 1.5);
        }
    }
}
