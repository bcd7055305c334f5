//! Time as a parameter: nothing in this crate reads a clock.

use std::ops::Add;
use std::time::Duration;

/// An instant, in nanoseconds from an origin that the caller chooses.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Time(u64);

impl Time {
    /// The origin.
    pub const ZERO: Time = Time(0);

    /// The instant so many nanoseconds after the origin.
    pub const fn from_nanos(nanos: u64) -> Time {
        Time(nanos)
    }

    /// The nanoseconds since the origin.
    pub const fn as_nanos(self) -> u64 {
        self.0
    }

    /// The time since `earlier`, or zero if that is still to come.
    pub fn since(self, earlier: Time) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
    }

    /// Negative if `other` is later.
    pub(crate) fn nanos_after(self, other: Time) -> i64 {
        self.0.wrapping_sub(other.0) as i64
    }

    pub(crate) fn seconds_after(self, other: Time) -> f64 {
        self.nanos_after(other) as f64 * 1e-9
    }

    /// So many nanoseconds later, or earlier if negative.
    pub(crate) fn shifted(self, nanos: i64) -> Time {
        Time(self.0.saturating_add_signed(nanos))
    }
}

impl Add<Duration> for Time {
    type Output = Time;

    fn add(self, duration: Duration) -> Time {
        Time(self.0.saturating_add(u64::try_from(duration.as_nanos()).unwrap_or(u64::MAX)))
    }
}

/// In nanoseconds, as are the other spans here.
pub(crate) const MILLISECOND: i64 = 1_000_000;
pub(crate) const SECOND: i64 = 1_000_000_000;
/// One E1 or T1 frame.
pub(crate) const FRAME: i64 = 125_000;
