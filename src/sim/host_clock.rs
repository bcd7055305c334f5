//! What the far host's clock reads, against the true time.

use plesio_dataplane::{CommonClock, Time};

use super::oscillator::Oscillator;

/// Its rate is constant from one call of [`follow`](HostClock::follow) to the next.
pub(super) struct HostClock {
    oscillator: Oscillator,
    since: Time,
    /// The nanoseconds by which it was ahead then.
    lead: f64,
    rate: f64,
}

fn nanos_between(earlier: Time, later: Time) -> f64 {
    later.as_nanos().wrapping_sub(earlier.as_nanos()) as i64 as f64
}

impl HostClock {
    pub(super) fn new(oscillator: Oscillator) -> HostClock {
        let rate = oscillator.ppm_at(0.0) * 1e-6;
        HostClock { oscillator, since: Time::ZERO, lead: 0.0, rate }
    }

    /// Takes the oscillator's rate at this true time.
    pub(super) fn follow(&mut self, time: Time) {
        self.lead = self.lead_at(time);
        self.since = time;
        self.rate = self.oscillator.ppm_at(time.since(Time::ZERO).as_secs_f64()) * 1e-6;
    }

    pub(super) fn ppm(&self) -> f64 {
        self.rate * 1e6
    }

    fn lead_at(&self, time: Time) -> f64 {
        self.lead + self.rate * nanos_between(self.since, time)
    }

    pub(super) fn reading(&self, time: Time) -> Time {
        Time::from_nanos(time.as_nanos().saturating_add_signed(self.lead_at(time) as i64))
    }

    /// The seconds by which it is ahead at a true time.
    pub(super) fn lead(&self, time: Time) -> f64 {
        nanos_between(time, self.reading(time)) * 1e-9
    }

    /// A true time at which it has only just reached `reading`.
    pub(super) fn true_time(&self, reading: Time) -> Time {
        let elapsed = (nanos_between(self.since, reading) - self.lead) / (1.0 + self.rate);
        let mut time =
            Time::from_nanos(self.since.as_nanos().saturating_add_signed(elapsed as i64));
        while self.reading(time) < reading {
            time = Time::from_nanos(time.as_nanos() + 1);
        }
        time
    }

    /// The true time as this host's engine is told it, which is the perfect common clock.
    pub(super) fn common_clock(&self, time: Time) -> CommonClock {
        CommonClock::new(self.reading(time), time.as_nanos(), -self.ppm() / (1.0 + self.rate))
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn its_lead_is_the_integral_of_its_rate_and_can_be_undone(ppm in -100.0..100.0, ahead in 0..25_000_000u64) {
            let mut oscillator = Oscillator::steady(ppm);
            oscillator.add_wander(1000.0, 200.0);
            let mut clock = HostClock::new(oscillator);
            let time = |step: u32| Time::ZERO + step * Duration::from_millis(25);
            (0..=4000).for_each(|step| clock.follow(time(step)));
            // Half a cycle of the wander adds its amplitude times the period, over π.
            let expected = 1e-6 * (100.0 * ppm + 200.0 / std::f64::consts::PI);
            prop_assert!((clock.lead(time(4000)) - expected).abs() < 3e-9);
            let reading = clock.reading(time(4000)) + Duration::from_nanos(ahead);
            prop_assert!(clock.reading(clock.true_time(reading)).since(reading).as_nanos() <= 2);
            prop_assert!(clock.reading(clock.true_time(reading)) >= reading);
        }
    }
}
