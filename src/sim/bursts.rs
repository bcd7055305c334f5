//! Cross traffic that comes in bursts, and the queue that it builds at one switch.
//!
//! A third of the load is smooth. The rest comes from senders that are on for half of the time: some
//! for milliseconds, and some for seconds. While they offer more than the link carries, a backlog
//! grows, and it drains afterwards. So each packet's delay is much like that of the one before.

use std::ops::Range;

/// The seconds for which each sender stays on, or off.
const SPELLS: [Range<f64>; 2] = [0.2e-3..5e-3, 0.1..3.0];
const SENDERS: usize = 8;
/// The seconds of backlog that the switch holds, which is 32 kB. It drops cross traffic beyond that.
const DEEPEST_BACKLOG: f64 = 256e-6;

struct Sender {
    is_on: bool,
    changes_at: f64,
}

/// The cross traffic at one switch. Times are in seconds.
pub(super) struct Bursts {
    senders: [Sender; SENDERS],
    time: f64,
    pub backlog: f64,
    /// The share of the link's rate that is offered at this moment.
    pub load: f64,
}

impl Bursts {
    pub(super) fn new(rng: &mut fastrand::Rng) -> Bursts {
        let senders = std::array::from_fn(|_| Sender { is_on: rng.bool(), changes_at: 0.0 });
        Bursts { senders, time: 0.0, backlog: 0.0, load: 0.0 }
    }

    /// Runs the queue up to `time`, with this load in the long run.
    pub(super) fn run_until(&mut self, time: f64, mean_load: f64, rng: &mut fastrand::Rng) {
        while self.time < time {
            let on = self.senders.iter().filter(|sender| sender.is_on).count();
            self.load = mean_load * (1.0 + 4.0 * on as f64 / SENDERS as f64) / 3.0;
            let until = self.senders.iter().map(|sender| sender.changes_at).fold(time, f64::min);
            let growth = (self.load - 1.0) * (until - self.time);
            self.backlog = (self.backlog + growth).clamp(0.0, DEEPEST_BACKLOG);
            self.time = until;
            for (sender, spell) in self.senders.iter_mut().zip(SPELLS.iter().cycle()) {
                if sender.changes_at <= until {
                    sender.is_on = !sender.is_on;
                    sender.changes_at += spell.start + rng.f64() * (spell.end - spell.start);
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(8))]

        #[test]
        fn the_load_is_as_asked_and_the_backlog_has_a_memory(seed: u64, load in 0.7..0.9f64) {
            let mut rng = fastrand::Rng::with_seed(seed);
            let mut bursts = Bursts::new(&mut rng);
            let mut offered = 0.0;
            let mut backlogged = 0;
            let mut still = 0;
            for packet in 1..=500_000 {
                let had_backlog = bursts.backlog > 0.0;
                bursts.run_until(f64::from(packet) * 1e-3, load, &mut rng);
                offered += bursts.load / 500_000.0;
                backlogged += u32::from(had_backlog);
                still += u32::from(had_backlog && bursts.backlog > 0.0);
            }
            prop_assert!((offered - load).abs() < 0.02, "{}", offered);
            // Were the delays independent, these two shares would be equal.
            prop_assert!(f64::from(still) / f64::from(backlogged) > 0.3 + f64::from(backlogged) / 500_000.0);
        }
    }
}
