//! Line time as whole bits and a fixed-point edge, so that rounding never accumulates.

use crate::Time;

/// Bits of a nanosecond's fraction.
const FRACTION: u32 = 64;
const PERIOD_FRACTION: u32 = 48;

/// Counts the bits of one direction of a line against time.
#[derive(Clone, Copy)]
pub(crate) struct BitClock {
    /// When the next bit starts, in nanoseconds with [`FRACTION`] bits of fraction.
    edge: u128,
    /// The length of a bit, in nanoseconds with [`PERIOD_FRACTION`] bits of fraction.
    period: u64,
    /// The bits that have passed since `origin`.
    bits: u64,
    origin: Time,
    nominal_period: u64,
    /// How much faster than nominal it runs.
    ppm: f64,
}

impl BitClock {
    pub(crate) fn new(bit_rate: u32, now: Time) -> BitClock {
        let period = ((1_000_000_000 << PERIOD_FRACTION) / u128::from(bit_rate)) as u64;
        BitClock {
            edge: fixed_point(now),
            period,
            bits: 0,
            origin: now,
            nominal_period: period,
            ppm: 0.0,
        }
    }

    pub(crate) fn set_ppm(&mut self, ppm: f64) {
        if ppm != self.ppm && ppm.abs() < 1e5 {
            let nominal = self.nominal_period;
            let shortening = nominal as f64 * (ppm / (1e6 + ppm));
            self.period = nominal.wrapping_add_signed(-shortening as i64);
            self.ppm = ppm;
        }
    }

    pub(crate) fn ppm(&self) -> f64 {
        self.ppm
    }

    pub(crate) fn bits(&self) -> u64 {
        self.bits
    }

    #[inline]
    pub(crate) fn edge(&self) -> Time {
        Time::from_nanos((self.edge >> FRACTION) as u64)
    }

    #[inline]
    fn span(&self, bits: usize) -> u128 {
        u128::from((bits as u64) << (FRACTION - PERIOD_FRACTION)) * u128::from(self.period)
    }

    /// When `bits` more will have passed.
    #[inline]
    pub(crate) fn after(&self, bits: usize) -> Time {
        Time::from_nanos(((self.edge.wrapping_add(self.span(bits))) >> FRACTION) as u64)
    }

    /// The time `bits` before the next edge, or after it if they are negative.
    pub(crate) fn before(&self, bits: isize) -> Time {
        let offset = -(bits.signum() as i128) * self.span(bits.unsigned_abs()) as i128;
        Time::from_nanos((self.edge.saturating_add_signed(offset) >> FRACTION) as u64)
    }

    #[inline]
    pub(crate) fn advance(&mut self, bits: usize) {
        self.edge = self.edge.wrapping_add(self.span(bits));
        self.bits += bits as u64;
    }

    /// Moves every edge `nanos` later.
    pub(crate) fn shift(&mut self, nanos: i64) {
        self.edge = self.edge.saturating_add_signed(i128::from(nanos) << FRACTION);
        self.origin = self.origin.shifted(nanos);
    }

    /// The bits that pass in `nanos`, to the nearest.
    pub(crate) fn bits_in(&self, nanos: i64) -> usize {
        (nanos as f64 * (1u64 << PERIOD_FRACTION) as f64 / self.period as f64).round() as usize
    }

    /// The seconds that this clock has run ahead of a nominal one, at `time`.
    pub(crate) fn phase(&self, time: Time) -> f64 {
        let nominal = (u128::from(self.bits) * u128::from(self.nominal_period))
            << (FRACTION - PERIOD_FRACTION);
        let elapsed = self.edge.wrapping_sub(fixed_point(self.origin));
        let nanos = (nominal.wrapping_sub(elapsed) as i128 >> (FRACTION - 8)) as i64 as f64 / 256.0;
        nanos * 1e-9 + time.seconds_after(self.edge()) * self.ppm * 1e-6
    }
}

/// Half a nanosecond late, so that cutting off the fraction rounds to the nearest.
fn fixed_point(time: Time) -> u128 {
    u128::from(time.as_nanos()) << FRACTION | 1 << (FRACTION - 1)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn a_day_of_t1_ends_within_a_nanosecond(ppm in -130i64..=130) {
            let mut clock = BitClock::new(1_544_000, Time::ZERO);
            clock.set_ppm(ppm as f64);
            // 1,000 s hold a whole number of bits at any whole offset.
            (0..87).for_each(|_| clock.advance((1_544 * (1_000_000 + ppm)) as usize));
            prop_assert!(clock.edge().as_nanos().abs_diff(87_000_000_000_000) <= 1);
            prop_assert!((clock.phase(clock.edge()) - 0.087 * ppm as f64).abs() < 2e-9);
        }
    }
}
