//! How long packets wait in the buffer, and how that drifts.

use std::num::NonZeroI64;

use super::drift::Drift;
use super::variation::Variation;
use crate::Time;
use crate::status::BufferFill;
use crate::time::MILLISECOND;

const WINDOW: i64 = 500 * MILLISECOND;
/// One packet in so many goes into the histogram. A prime keeps clear of periodic delays.
const SAMPLING: u32 = 7;

#[derive(Clone, Copy)]
struct Waits {
    least: i64,
    most: i64,
    sum: i64,
    samples: u32,
    to_next_sample: u32,
}

impl Waits {
    const NONE: Waits =
        Waits { least: i64::MAX, most: i64::MIN, sum: 0, samples: 0, to_next_sample: SAMPLING };

    fn count(&self) -> u32 {
        (self.samples + 1) * SAMPLING - self.to_next_sample
    }
}

/// What is kept of the windows that have closed.
struct Past {
    last: Waits,
    jitter: i64,
    drift: Drift,
    /// The window that is open was begun afresh, and did not follow on from the last.
    is_cut: bool,
}

/// What every packet touches comes first, up to `variation`.
#[repr(C)]
pub(super) struct FillMeter {
    current: Waits,
    closes: Time,
    /// The longest wait of the last window, if that was of this stream.
    reference: Option<NonZeroI64>,
    pub variation: Variation,
    past: Box<Past>,
}

impl FillMeter {
    pub(super) fn new(now: Time) -> FillMeter {
        FillMeter {
            current: Waits::NONE,
            closes: now.shifted(WINDOW),
            reference: None,
            variation: Variation::new(),
            past: Box::new(Past {
                last: Waits::NONE,
                jitter: 0,
                drift: Drift::default(),
                is_cut: false,
            }),
        }
    }

    /// Returns the longest wait of a window that has just closed: that of its least-delayed packet.
    #[inline(always)]
    pub(super) fn add(&mut self, wait: i64, at: Time) -> Option<i64> {
        let Waits { least, most, sum, samples, to_next_sample } = &mut self.current;
        if wait < *least || wait > *most {
            *least = wait.min(*least);
            *most = wait.max(*most);
        }
        *sum += wait;
        *to_next_sample -= 1;
        if *to_next_sample == 0 {
            *samples += 1;
            *to_next_sample = SAMPLING;
            self.reference.into_iter().for_each(|longest| self.variation.add(longest.get() - wait));
        }
        (at >= self.closes).then(|| self.close(at))
    }

    #[cold]
    fn close(&mut self, at: Time) -> i64 {
        self.past.last = self.current;
        self.reference = NonZeroI64::new(self.current.most);
        self.past.jitter =
            3 * (self.current.most - self.current.sum / i64::from(self.current.count()));
        self.variation.reach(self.past.last.most - self.past.last.least);
        self.current = Waits::NONE;
        self.closes = at.shifted(WINDOW);
        self.past.is_cut = false;
        self.past.drift.add_window(self.past.last.most, at);
        self.past.last.most
    }

    pub(super) fn begin_window(&mut self, at: Time) {
        if self.is_stale(at) {
            self.past.last = Waits::NONE;
            self.forget_drift();
        } else if self.past.is_cut {
            // No window may close for a long time, so the fill goes by the part that there is.
            self.past.last = self.current;
        }
        self.past.is_cut = true;
        self.current = Waits::NONE;
        self.closes = at.shifted(WINDOW);
    }

    /// Whether the open window was begun by a break, and is not yet due to close.
    pub(super) fn follows_break(&self, now: Time) -> bool {
        self.past.is_cut && now < self.closes
    }

    /// The far line's clock may be another from now on.
    pub(super) fn forget_drift(&mut self) {
        self.past.drift = Drift::default();
    }

    /// Whether nothing has been played for a window or more. A packet would have closed it.
    fn is_stale(&self, now: Time) -> bool {
        now >= self.closes.shifted(WINDOW)
    }

    /// The stream has been shifted by an unknown amount.
    pub(super) fn restart(&mut self, at: Time) {
        self.begin_window(at);
        self.past.last = Waits::NONE;
        self.past.drift.interrupt();
        self.reference = None;
    }

    /// From now on packets wait `nanos` longer, by our doing.
    pub(super) fn shift(&mut self, nanos: i64) {
        self.past.drift.shift(nanos);
    }

    pub(super) fn fill(&self, now: Time) -> Option<BufferFill> {
        let waits = if self.past.last.count() > 0 { self.past.last } else { self.current };
        let Waits { least, most, sum, .. } = waits;
        let count = waits.count();
        let micros = |nanos: i64| nanos.max(0) as f64 / 1e3;
        (count > 0 && !self.is_stale(now)).then(|| BufferFill {
            min_us: micros(least),
            mean_us: micros(sum / i64::from(count)),
            max_us: micros(most),
        })
    }

    /// How much later than the least-delayed packet most of the last window's came. It goes by the
    /// mean, which a rare pause hardly moves.
    pub(super) fn jitter(&self) -> i64 {
        self.past.jitter
    }

    /// In the last window, if that was of this stream.
    pub(super) fn longest_wait(&self) -> Option<i64> {
        self.reference.map(NonZeroI64::get)
    }

    pub(super) fn drift_ppm(&self, now: Time) -> Option<f64> {
        self.past.drift.ppm(now).filter(|_| !self.is_stale(now))
    }
}
