//! Boils a few seconds of packets down to one measurement.

use crate::Time;

const RANKS: usize = 8;

/// Each value is how much earlier a packet came than predicted, in seconds.
pub(super) struct Window {
    pub opened: Time,
    pub last: Time,
    pub count: u32,
    pub best_at: Time,
    /// The largest values, in descending order.
    best: [f64; RANKS],
    sum: f64,
    /// In the sum, no packet counts as later than this behind the best.
    clip: f64,
}

impl Window {
    pub(super) fn new(opened: Time, clip: f64) -> Window {
        let best = [f64::NEG_INFINITY; RANKS];
        Window { opened, last: opened, count: 0, best_at: opened, best, sum: 0.0, clip }
    }

    #[inline]
    pub(super) fn add(&mut self, earliness: f64, at: Time) {
        self.sum += earliness.max(self.best[0] - self.clip);
        self.count += 1;
        self.last = at;
        if earliness <= self.best[RANKS - 1] {
            return;
        }
        let rank = self.best.partition_point(|&better| better >= earliness);
        self.best.copy_within(rank..RANKS - 1, rank + 1);
        self.best[rank] = earliness;
        if rank == 0 {
            self.best_at = at;
        }
    }

    /// Whether there are enough packets to judge the best one by.
    pub(super) fn is_ranked(&self) -> bool {
        self.count as usize >= 2 * RANKS
    }

    pub(super) fn best(&self) -> f64 {
        self.best[0]
    }

    pub(super) fn mean(&self) -> f64 {
        self.sum / f64::from(self.count)
    }

    pub(super) fn middle(&self) -> Time {
        self.opened.shifted(self.last.nanos_after(self.opened) / 2)
    }

    /// How thinly the best packets are scattered: small when many met no queue at all.
    pub(super) fn scatter(&self) -> f64 {
        self.best[0] - self.best[RANKS - 1]
    }

    /// The queueing delay of a typical packet, which tells the network's load.
    pub(super) fn queueing(&self) -> f64 {
        self.best[RANKS - 1] - self.mean()
    }
}
