//! A host whose worker always wakes a little late, and is now and then kept from running.

/// In seconds, as are all times here. The lateness is the sum of two waits of this mean length.
const MEAN_WAIT: f64 = 5e-6;
const MEAN_TIME_BETWEEN: f64 = 0.5;
/// Each tenfold of lengths between these is as likely as any other. Both hosts' longest together
/// fit into half of the default buffer.
const SHORTEST: f64 = 15e-6;
const LONGEST: f64 = 1.5e-3;

/// The pause that is next, or is going on.
#[derive(Default)]
pub(super) struct Pauses {
    begins: f64,
    ends: f64,
}

fn exponential(mean: f64, rng: &mut fastrand::Rng) -> f64 {
    -mean * (1.0 - rng.f64()).ln()
}

impl Pauses {
    /// How late the worker is with what is due at `time`.
    pub(super) fn lateness(&mut self, time: f64, rng: &mut fastrand::Rng) -> f64 {
        while self.ends <= time {
            self.begins = self.ends + exponential(MEAN_TIME_BETWEEN, rng);
            self.ends = self.begins + SHORTEST * (LONGEST / SHORTEST).powf(rng.f64());
        }
        let held = if time >= self.begins { self.ends - time } else { 0.0 };
        held + exponential(MEAN_WAIT, rng) + exponential(MEAN_WAIT, rng)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn most_packets_are_a_little_late_and_a_few_very() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut pauses = Pauses::default();
        let mut late: Vec<f64> = (0..200_000)
            .map(|packet| pauses.lateness(f64::from(packet) * 1e-3, &mut rng))
            .collect();
        late.sort_by(f64::total_cmp);
        assert!((7e-6..10e-6).contains(&late[100_000]));
        assert!((1e-3..1.6e-3).contains(&late[199_999]));
    }
}
