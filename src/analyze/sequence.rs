//! Unwraps 16-bit sequence numbers, and counts loss, reordering and duplicates.

/// How far behind the newest packet another may come.
pub(super) const WINDOW: i64 = 8192;
const CYCLE: f64 = 65_536.0;
/// A number that disagrees with the clock by more than this many seconds starts a new run.
const MAX_MISFIT: f64 = 1.0;
/// Packets and seconds before the rate is trusted that far.
const SETTLED: (i64, f64) = (32, 0.05);

#[derive(Default)]
pub(super) struct Sequence {
    pub missing: u64,
    pub reordered: u64,
    pub duplicate: u64,
    /// Also the number of the current run.
    pub restarts: u64,
    /// A bit for each index in the window. Empty until the first packet.
    seen: Vec<u64>,
    lowest: i64,
    highest: i64,
    highest_number: u16,
    start_time: f64,
    highest_time: f64,
}

impl Sequence {
    /// The packet's index in the stream, or `None` for a duplicate.
    pub(super) fn place(&mut self, time: f64, number: u16) -> Option<i64> {
        let step = self.step(time, number).unwrap_or_else(|| {
            self.restarts += u64::from(!self.seen.is_empty());
            self.seen = vec![0; WINDOW as usize / 64];
            self.lowest = self.highest + 1;
            self.start_time = time;
            1
        });
        let index = self.highest + step;
        if step > 0 {
            (index - step.min(WINDOW) + 1..=index).for_each(|index| _ = self.mark(index, false));
            self.missing += step as u64 - 1;
            self.highest = index;
            self.highest_number = number;
            self.highest_time = time;
        }
        if self.mark(index, true) {
            self.duplicate += 1;
            return None;
        }
        if index < self.lowest {
            self.missing += (self.lowest - index) as u64;
            self.lowest = index;
        }
        if step < 0 {
            self.reordered += 1;
            self.missing -= 1;
        }
        Some(index)
    }

    /// From the highest index so far. `None` if the packet does not continue this run.
    fn step(&self, time: f64, number: u16) -> Option<i64> {
        let mut step = i64::from(number.wrapping_sub(self.highest_number) as i16);
        let span = self.highest - self.lowest;
        let elapsed = time - self.highest_time;
        let period = (self.highest_time - self.start_time) / span as f64;
        let fits = if span >= SETTLED.0 && period * span as f64 >= SETTLED.1 {
            // Only the clock tells how often the numbers wrapped in an outage.
            let wraps = ((elapsed / period - step as f64) / CYCLE).round().clamp(0.0, CYCLE);
            step += if elapsed > MAX_MISFIT { (wraps * CYCLE) as i64 } else { 0 };
            (step as f64 * period - elapsed).abs() < MAX_MISFIT + elapsed.abs() / 100.0
        } else {
            step < WINDOW
        };
        (fits && step > -WINDOW && !self.seen.is_empty()).then_some(step)
    }

    /// Returns what the mark was.
    fn mark(&mut self, index: i64, is_seen: bool) -> bool {
        let place = index.rem_euclid(WINDOW) as usize;
        let word = &mut self.seen[place / 64];
        let bit = 1 << (place % 64);
        let was_seen = *word & bit != 0;
        *word = if is_seen { *word | bit } else { *word & !bit };
        was_seen
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::prelude::*;

    use super::*;

    #[test]
    fn an_outage_is_loss_however_long_and_a_new_number_is_a_restart() {
        let mut sequence = Sequence::default();
        for index in (0..100).chain(100_100..100_200) {
            sequence.place(f64::from(index) / 1e3, index as u16);
        }
        sequence.place(100.2, 7);
        assert_eq!((sequence.missing, sequence.restarts), (100_000, 1));
    }

    #[test]
    fn a_burst_at_the_start_is_no_measure_of_the_rate() {
        let mut sequence = Sequence::default();
        (0..50).for_each(|index| _ = sequence.place(f64::from(index) * 2e-6, index));
        sequence.place(0.13, 50);
        assert_eq!((sequence.missing, sequence.restarts), (0, 0));
    }

    proptest! {
        #[test]
        fn counts_agree_with_a_set(first: u16, offsets in prop::collection::vec(0..200u16, 1..200)) {
            let mut sequence = Sequence::default();
            offsets.iter().for_each(|offset| _ = sequence.place(0.0, first.wrapping_add(*offset)));
            let set: BTreeSet<u64> = offsets.iter().map(|offset| u64::from(*offset)).collect();
            prop_assert_eq!(sequence.missing, set.last().unwrap() - set.first().unwrap() + 1 - set.len() as u64);
            prop_assert_eq!(sequence.duplicate as usize, offsets.len() - set.len());
        }

        #[test]
        fn any_packet_is_placed_or_a_duplicate(packets in prop::collection::vec((-1e4..1e4, any::<u16>()), 1..60)) {
            let mut sequence = Sequence::default();
            let placed = packets.iter().filter_map(|(time, number)| sequence.place(*time, *number)).count();
            prop_assert_eq!(placed + sequence.duplicate as usize, packets.len());
        }
    }
}
