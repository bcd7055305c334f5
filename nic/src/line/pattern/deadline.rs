//! Makes a pattern line as strict as a device: bits that are played late are lost.

use std::num::NonZeroU32;
use std::time::Duration;

use plesio_dataplane::Time;

/// The line's clock may be this much slower than the host's.
const SLOWEST_CLOCK: f64 = 1e-3;
/// The length of a byte is kept in these parts of a nanosecond.
const PARTS: u64 = 256;

/// It is small, to fit into the tester's first cache line.
pub(super) struct Deadline {
    /// When the next bits are due, going by the earliest that any have come.
    due: Time,
    allowed_micros: u32,
    byte_time: NonZeroU32,
}

impl Deadline {
    pub(super) fn new(allowed: Duration, bit_rate: u32) -> Deadline {
        let byte_time = 8e9 / f64::from(bit_rate) * (1.0 + SLOWEST_CLOCK) * PARTS as f64;
        Deadline {
            due: Time::from_nanos(u64::MAX),
            allowed_micros: allowed.as_micros().try_into().unwrap_or(u32::MAX),
            byte_time: NonZeroU32::new(byte_time as u32).unwrap_or(NonZeroU32::MIN),
        }
    }

    /// Notes that `len` bytes are played now. Returns whether they are late.
    #[inline]
    pub(super) fn note(&mut self, len: usize, now: Time) -> bool {
        let due = self.due.min(now).as_nanos();
        let length = (len as u64 * u64::from(self.byte_time.get())).div_ceil(PARTS);
        self.due = Time::from_nanos(due + length);
        now.as_nanos() - due > 1000 * u64::from(self.allowed_micros)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn the_bits_that_a_pause_makes_late_are_counted(pause in 0..50u64, ppm in -130..130i64) {
            let mut deadline = Deadline::new(Duration::from_micros(3500), 2_048_000);
            let time = |packet: u64| Time::from_nanos(packet * (1_000_000 + ppm) as u64);
            let mut late = 0;
            for packet in 0..20_000 {
                let played = if (9000..9000 + pause).contains(&packet) { 9000 + pause } else { packet };
                late += u64::from(deadline.note(256, time(played)));
            }
            prop_assert_eq!(late, pause.saturating_sub(3));
        }
    }
}
