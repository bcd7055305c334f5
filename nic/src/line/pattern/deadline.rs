//! Makes a pattern line as strict as a device: bits that are played late are lost.

use std::time::Duration;

use plesio_dataplane::Time;

/// The line's clock may be this much slower than the host's.
const SLOWEST_CLOCK: f64 = 1e-3;

pub(super) struct Deadline {
    allowed: Duration,
    nanos_per_byte: f64,
    /// When the next bits are due, going by the earliest that any have come.
    due: Option<Time>,
    pub late_bits: u64,
}

impl Deadline {
    pub(super) fn new(allowed: Duration, bit_rate: u32) -> Deadline {
        let nanos_per_byte = 8e9 / f64::from(bit_rate) * (1.0 + SLOWEST_CLOCK);
        Deadline { allowed, nanos_per_byte, due: None, late_bits: 0 }
    }

    /// Notes that `len` bytes are played now. If they are late, they are counted only if
    /// `is_judged`.
    pub(super) fn note(&mut self, len: usize, now: Time, is_judged: bool) {
        let due = self.due.map_or(now, |due| due.min(now));
        if is_judged && now.since(due) > self.allowed {
            self.late_bits += 8 * len as u64;
        }
        self.due =
            Some(due + Duration::from_nanos((len as f64 * self.nanos_per_byte).ceil() as u64));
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
            for packet in 0..20_000 {
                let played = if (9000..9000 + pause).contains(&packet) { 9000 + pause } else { packet };
                deadline.note(256, time(played), true);
            }
            prop_assert_eq!(deadline.late_bits, 2048 * pause.saturating_sub(3));
        }
    }
}
