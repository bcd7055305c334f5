//! Engine time as a function of the oscillator, which any thread can read without waiting.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU64, fence};
use std::sync::{Mutex, OnceLock, PoisonError};

use plesio_dataplane::Time;

use super::kernel;

/// A new rate begins this many nanoseconds after it is set. Until then the old curve and the new
/// agree, so it does not matter which of them a thread sees. Only a writer that is stopped for
/// longer, within its few instructions, can cause a step: the change of rate times its lateness.
const NOTICE: u64 = 400_000_000;

static SCALE: Scale = Scale::new();

/// The time on which live engines run. It never steps.
///
/// It is `CLOCK_MONOTONIC_RAW`, the same for every process on the host, unless a
/// [`TimeBase`](super::TimeBase) follows the system clock. So a timestamp from the kernel can't be
/// compared with it, and must be converted by its age.
#[inline]
pub fn now() -> Time {
    Time::from_nanos(SCALE.read(kernel::raw))
}

/// Engine time when the oscillator read `raw`, a moment ago.
pub(super) fn at(raw: u64) -> u64 {
    SCALE.read(|| raw)
}

/// Has engine time be `time` when the oscillator reads `raw`, and run on at this rate. It does
/// nothing if the time has been read already, for that would be a step.
pub(super) fn start(raw: u64, time: u64, rate: f64) {
    SCALE.start(raw, time, rate);
}

/// Has engine time run faster than the oscillator by this fraction, from a moment ahead.
pub(super) fn set_rate(rate: f64) {
    SCALE.set_rate(rate, kernel::raw);
}

/// What the corrections have added to the oscillator's time: two straight lines that meet at `knee`.
#[derive(Clone, Copy)]
struct Curve {
    knee: u64,
    gain_at_knee: i64,
    rate_before: f64,
    rate_after: f64,
}

impl Curve {
    #[inline]
    fn gain(&self, raw: u64) -> i64 {
        let elapsed = raw.wrapping_sub(self.knee) as i64;
        let rate = if elapsed < 0 { self.rate_before } else { self.rate_after };
        self.gain_at_knee + (elapsed as f64 * rate) as i64
    }

    fn bent(&self, knee: u64, rate: f64) -> Curve {
        Curve {
            knee,
            gain_at_knee: self.gain(knee),
            rate_before: self.rate_after,
            rate_after: rate,
        }
    }
}

/// A [`Curve`] that threads share.
struct Slot {
    knee: AtomicU64,
    gain_at_knee: AtomicU64,
    rate_before: AtomicU64,
    rate_after: AtomicU64,
}

impl Slot {
    /// With no correction.
    const fn new() -> Slot {
        Slot {
            knee: AtomicU64::new(0),
            gain_at_knee: AtomicU64::new(0),
            rate_before: AtomicU64::new(0),
            rate_after: AtomicU64::new(0),
        }
    }

    #[inline]
    fn load(&self) -> Curve {
        Curve {
            knee: self.knee.load(Relaxed),
            gain_at_knee: self.gain_at_knee.load(Relaxed) as i64,
            rate_before: f64::from_bits(self.rate_before.load(Relaxed)),
            rate_after: f64::from_bits(self.rate_after.load(Relaxed)),
        }
    }

    fn store(&self, curve: Curve) {
        self.knee.store(curve.knee, Relaxed);
        self.gain_at_knee.store(curve.gain_at_knee as u64, Relaxed);
        self.rate_before.store(curve.rate_before.to_bits(), Relaxed);
        self.rate_after.store(curve.rate_after.to_bits(), Relaxed);
    }
}

/// A writer fills the slot that is not in use, so one that is preempted holds up no reader.
struct Scale {
    /// How far ahead of the oscillator engine time began. The first reading fixes it.
    origin: OnceLock<i64>,
    /// Counts the changes of rate. Its lowest bit picks the slot.
    version: AtomicU64,
    slots: [Slot; 2],
    writing: Mutex<()>,
}

impl Scale {
    const fn new() -> Scale {
        Scale {
            origin: OnceLock::new(),
            version: AtomicU64::new(0),
            slots: [Slot::new(), Slot::new()],
            writing: Mutex::new(()),
        }
    }

    #[inline]
    fn slot(&self, version: u64) -> &Slot {
        &self.slots[(version % 2) as usize]
    }

    #[inline]
    fn read(&self, oscillator: impl Fn() -> u64) -> u64 {
        let origin = *self.origin.get_or_init(|| 0);
        loop {
            let version = self.version.load(Acquire);
            let raw = oscillator();
            if version == 0 {
                return raw.wrapping_add_signed(origin);
            }
            let curve = self.slot(version).load();
            fence(Acquire);
            if self.version.load(Relaxed) == version {
                return raw.wrapping_add_signed(origin + curve.gain(raw));
            }
        }
    }

    fn start(&self, raw: u64, time: u64, rate: f64) {
        self.origin.get_or_init(|| {
            self.set_rate(rate, || raw.saturating_sub(NOTICE));
            time.wrapping_sub(raw) as i64
        });
    }

    /// Does nothing while the last rate has yet to begin.
    fn set_rate(&self, rate: f64, oscillator: impl Fn() -> u64) {
        let _writing = self.writing.lock().unwrap_or_else(PoisonError::into_inner);
        let version = self.version.load(Relaxed);
        let curve = self.slot(version).load();
        let raw = oscillator();
        if rate == curve.rate_after || raw < curve.knee {
            return;
        }
        // A slow reader that sees any of the new curve must see that its version is out of date.
        fence(Release);
        self.slot(version + 1).store(curve.bent(raw + NOTICE, rate));
        self.version.store(version + 1, Release);
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const SECOND: u64 = 1_000_000_000;

    proptest! {
        #[test]
        fn a_change_of_rate_bends_time_and_never_steps_it(
            start in 0..1u64 << 56,
            changes in prop::collection::vec((-150e-6..150e-6, 1..3 * SECOND), 1..30),
        ) {
            let scale = Scale::new();
            let mut raw = start;
            for (rate, wait) in changes {
                let moments = [raw, raw + NOTICE / 2, raw + NOTICE];
                let before = moments.map(|moment| scale.read(|| moment));
                let version = scale.version.load(Relaxed);
                scale.set_rate(rate, || raw);
                for (moment, before) in moments.into_iter().zip(before) {
                    prop_assert!(scale.read(|| moment).abs_diff(before) <= 1);
                }
                if scale.version.load(Relaxed) != version {
                    let second = scale.read(|| raw + NOTICE + SECOND) - before[2];
                    prop_assert!((second as f64 - 1e9 * (1.0 + rate)).abs() <= 1.0);
                }
                raw += wait;
            }
        }
    }

    #[test]
    fn time_can_start_elsewhere_only_before_it_is_read() {
        let unread = Scale::new();
        unread.start(7 * SECOND, 5 * SECOND, 1e-4);
        assert_eq!(unread.read(|| 8 * SECOND), 6 * SECOND + 100_000);

        let read = Scale::new();
        assert_eq!(read.read(|| 7 * SECOND), 7 * SECOND);
        read.start(7 * SECOND, 5 * SECOND, 1e-4);
        assert_eq!(read.read(|| 8 * SECOND), 8 * SECOND);
    }

    #[test]
    fn a_reader_that_two_changes_overtake_reads_again() {
        let scale = Scale::new();
        scale.set_rate(1e-4, || 0);
        let expected = 10 * SECOND + (10 * SECOND - NOTICE) / 10_000;
        let readings = std::cell::Cell::new(0);
        let stalled = || {
            readings.set(readings.get() + 1);
            if readings.get() > 1 {
                return 10 * SECOND;
            }
            scale.set_rate(0.0, || 10 * SECOND - NOTICE);
            scale.set_rate(-1e-4, || 10 * SECOND);
            SECOND
        };
        assert!(scale.read(stalled).abs_diff(expected) <= 1);
    }
}
