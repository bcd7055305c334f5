//! Reduces up to a few seconds of packets to one measurement.

use crate::Time;

/// How many of the earliest packets are kept.
const RANKS: usize = 8;

/// Statistics of how much earlier each packet came than predicted, in seconds.
pub(super) struct Window {
    pub opened: Time,
    /// The time of the packet that was added last.
    pub last: Time,
    pub count: u32,
    /// The time of the packet that came earliest against its prediction.
    pub earliest_at: Time,
    /// The largest values, in descending order.
    earliest: [f64; RANKS],
    sum: f64,
    /// In `sum`, a packet counts as at most this much later than the earliest.
    clip: f64,
}

impl Window {
    pub(super) fn new(opened: Time, clip: f64) -> Window {
        let earliest = [f64::NEG_INFINITY; RANKS];
        Window { opened, last: opened, count: 0, earliest_at: opened, earliest, sum: 0.0, clip }
    }

    #[inline]
    pub(super) fn add(&mut self, earliness: f64, at: Time) {
        self.sum += earliness.max(self.earliest[0] - self.clip);
        self.count += 1;
        self.last = at;
        if earliness <= self.earliest[RANKS - 1] {
            return;
        }
        let rank = self.earliest.partition_point(|&earlier| earlier >= earliness);
        self.earliest.copy_within(rank..RANKS - 1, rank + 1);
        self.earliest[rank] = earliness;
        if rank == 0 {
            self.earliest_at = at;
        }
    }

    /// Whether there are enough packets for the earliest ones to mean something.
    pub(super) fn is_ranked(&self) -> bool {
        self.count as usize >= 2 * RANKS
    }

    pub(super) fn earliest(&self) -> f64 {
        self.earliest[0]
    }

    pub(super) fn mean(&self) -> f64 {
        self.sum / f64::from(self.count)
    }

    pub(super) fn middle(&self) -> Time {
        self.opened.shifted(self.last.nanos_after(self.opened) / 2)
    }

    /// The spread of the earliest packets. It is small when many of them met no queue at all.
    pub(super) fn scatter(&self) -> f64 {
        self.earliest[0] - self.earliest[RANKS - 1]
    }

    /// The queueing delay of a typical packet, which tells the network's load.
    pub(super) fn queueing(&self) -> f64 {
        self.earliest[RANKS - 1] - self.mean()
    }
}
