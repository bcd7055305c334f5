//! Keeps a real-time thread from taking its whole core.
//!
//! Nothing else runs beside such a thread until it sleeps, and by default the kernel stops it for
//! 50 ms once it has had 95% of a second. Short rests, taken in good time, avoid both.

use std::time::Duration;

use plesio_dataplane::Time;

/// A thread may work this many times as long as it sleeps.
const WORK_PER_SLEEP: u32 = 8;
/// The work beyond that share which it may do in one piece.
const BURST: Duration = Duration::from_millis(2);
/// A call that returns sooner has not slept at all.
const SHORTEST_SLEEP: Duration = Duration::from_micros(5);
const REST: Duration = Duration::from_micros(100);

/// Tracks how long one thread has worked and slept, to tell when it must sleep.
pub struct Rest {
    awake_since: Time,
    /// Work that no sleep has made up for, up to `awake_since`.
    excess: Duration,
}

impl Rest {
    /// Starts with a thread that has just woken, and owes no sleep.
    pub fn new(now: Time) -> Rest {
        Rest { awake_since: now, excess: Duration::ZERO }
    }

    fn excess_at(&self, now: Time) -> Duration {
        // A pause of the host looks like work. The cap keeps it from causing many rests.
        (self.excess + now.since(self.awake_since)).min(BURST + WORK_PER_SLEEP * REST)
    }

    /// Credits the thread with a sleep that it took for its own reasons, as in `poll`.
    pub fn slept(&mut self, from: Time, until: Time) {
        if until.since(from) < SHORTEST_SLEEP {
            return;
        }
        self.excess = self.excess_at(from).saturating_sub(WORK_PER_SLEEP * until.since(from));
        self.awake_since = until;
    }

    fn is_owed(&self, now: Time) -> bool {
        self.excess_at(now) > BURST
    }

    /// Sleeps for a moment, if the thread has had more than its share. Returns the time after that.
    pub fn take_if_owed(&mut self, now: Time) -> Time {
        if !self.is_owed(now) {
            return now;
        }
        std::thread::sleep(REST);
        let woken = crate::clock::now();
        self.slept(now, woken);
        woken
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    /// The share of a second that a thread is awake, and its rests.
    fn live_through(steps: &[(u64, u64)]) -> (f64, u32) {
        let mut now = Time::ZERO;
        let mut rest = Rest::new(now);
        let mut awake = Duration::ZERO;
        let mut rests = 0;
        for &(work, sleep) in steps.iter().cycle() {
            if now.since(Time::ZERO) >= Duration::from_secs(1) {
                break;
            }
            awake += Duration::from_micros(work);
            now = now + Duration::from_micros(work);
            let is_owed = rest.is_owed(now);
            rests += u32::from(is_owed);
            let woken = now + if is_owed { REST } else { Duration::from_micros(sleep) };
            rest.slept(now, woken);
            now = woken;
        }
        (awake.div_duration_f64(now.since(Time::ZERO)), rests)
    }

    proptest! {
        #[test]
        fn no_thread_nears_the_kernels_throttle(steps in prop::collection::vec((1..800u64, 0..30u64), 1..20)) {
            prop_assert!(live_through(&steps).0 < 0.9);
        }

        #[test]
        fn a_thread_that_sleeps_enough_is_left_alone(steps in prop::collection::vec((1..1900u64, 250..1000u64), 1..20)) {
            prop_assert_eq!(live_through(&steps).1, 0);
        }
    }
}
