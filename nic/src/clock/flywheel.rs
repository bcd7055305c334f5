//! The common clock as the engine is given it: at the reference's rate, without its steps and slews.
//!
//! Differential timing needs the two ends to share only a rate. A step or a slew at one end would
//! move the recovered clock, so neither is passed on.

use super::follower::{Follower, PPM, Reading, Tuning};

/// It follows closely, so that the oscillator's wander stays out of the timestamps. Its range ends
/// short of `adjtime`'s 500 ppm.
const TUNING: Tuning = Tuning {
    range: 350.0 * PPM,
    tolerance: 10.0 * PPM,
    settling: 20.0,
    drift: 2.0 * PPM,
    smoothing: 2.0,
    pull: 4.0,
};

/// Engine time is its follower's base, and the reference the leader. All times are in nanoseconds.
pub(super) struct Flywheel {
    follower: Follower,
    host: u64,
    /// Its own reading at `host`.
    common: u64,
}

impl Flywheel {
    pub(super) fn new(host: u64, reference: u64) -> Flywheel {
        let first = Reading { base: host, leader: reference, ours: reference };
        Flywheel { follower: Follower::acquiring(TUNING, first), host, common: reference }
    }

    /// Returns its own reading at `host`, and how many ppm faster than the host it runs from then.
    pub(super) fn advance(&mut self, host: u64, reference: u64) -> (u64, f64) {
        let elapsed = host.wrapping_sub(self.host) as i64;
        let gain = (elapsed as f64 * self.follower.rate()) as i64;
        self.common = self.common.wrapping_add_signed(elapsed + gain);
        self.host = host;
        self.follower.observe(Reading { base: host, leader: reference, ours: self.common }, true);
        (self.common, self.follower.rate() / PPM)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const EPOCH: u64 = 1_800_000_000_000_000_000;

    /// The flywheel's reading in each second, less the host's, in nanoseconds. `gain` gives the
    /// same of the reference.
    fn gains(seconds: u64, gain: impl Fn(f64) -> f64) -> Vec<f64> {
        let mut flywheel = Flywheel::new(0, EPOCH);
        let advance = |second: u64| {
            let host = second * 1_000_000_000;
            let reference = (EPOCH + host).wrapping_add_signed(gain(second as f64) as i64);
            let (common, _) = flywheel.advance(host, reference);
            common.wrapping_sub(EPOCH + host) as i64 as f64
        };
        (0..seconds).map(advance).collect()
    }

    /// How far the flywheel's phase strays from the true one, after this second.
    fn spread(gains: &[f64], from: usize, truth: impl Fn(f64) -> f64) -> f64 {
        let error = |second: usize| gains[second] - truth(second as f64);
        (from..gains.len()).map(|it| (error(it) - error(from)).abs()).fold(0.0, f64::max)
    }

    fn signed(magnitudes: std::ops::Range<f64>) -> impl Strategy<Value = f64> {
        (magnitudes, any::<bool>()).prop_map(|(it, is_negative)| if is_negative { -it } else { it })
    }

    proptest! {
        #[test]
        fn a_step_is_not_passed_on(ppm in -100.0..100.0, digits in 4.1..15.0f64, sign in signed(1.0..1.1)) {
            let truth = |time: f64| 1e3 * ppm * time;
            let step = |time: f64| if time > 50.0 { sign * 10f64.powf(digits) } else { 0.0 };
            prop_assert!(spread(&gains(200, |it| truth(it) + step(it)), 2, truth) < 100.0);
        }

        /// A slew's first or last second may be slight enough to pass for the reference's own rate.
        #[test]
        fn a_fast_or_short_slew_is_not_passed_on(
            ppm in -100.0..100.0,
            start in 50.0..51.0,
            (slew, length) in prop_oneof![(signed(500.0..1e5), 0.1..300.0), (signed(25.0..500.0), 2.0..18.0)],
        ) {
            let truth = |time: f64| 1e3 * ppm * time;
            let slewed = |time: f64| 1e3 * slew * f64::clamp(time - start, 0.0, length);
            let strayed = spread(&gains(500, |it| truth(it) + slewed(it)), 2, truth);
            prop_assert!(strayed < 10_000.0, "{strayed}");
        }

        #[test]
        fn a_lasting_change_of_rate_is_followed(before in -50.0..50.0, after in -50.0..50.0) {
            let truth = |time: f64| 1e3 * (before * time.min(50.0) + after * (time - 50.0).max(0.0));
            prop_assert!(spread(&gains(400, truth), 250, truth) < 10.0);
        }
    }

    #[test]
    fn an_oscillator_that_wanders_by_1_ppm_leaves_under_100_ns() {
        let pace = std::f64::consts::TAU / 900.0;
        let truth = |time: f64| 20e3 * time + 1e3 / pace * (pace * time).sin();
        assert!(spread(&gains(3000, truth), 100, truth) < 100.0);
    }
}
