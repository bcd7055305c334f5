//! Unwraps 16-bit sequence numbers, and counts loss, reordering and duplicates.

/// How far behind the newest packet another may come.
pub(super) const WINDOW: i64 = 8192;
/// The count of sequence numbers.
const CYCLE: f64 = 65_536.0;
/// A sequence number that disagrees with its arrival time by more seconds than this is a restart.
const MAX_TIME_ERROR: f64 = 1.0;
/// The packet rate is used for that only once it is measured over this many packets and seconds.
const MIN_RATE_PACKETS: i64 = 32;
const MIN_RATE_SECONDS: f64 = 0.05;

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
        let step = match self.step(time, number) {
            Some(step) => step,
            None => {
                self.start_run(time);
                1
            }
        };
        let index = self.highest + step;
        if step > 0 {
            for entering in index - step.min(WINDOW) + 1..=index {
                self.set_seen(entering, false);
            }
            self.missing += step as u64 - 1;
            self.highest = index;
            self.highest_number = number;
            self.highest_time = time;
        }
        if self.is_seen(index) {
            self.duplicate += 1;
            return None;
        }
        self.set_seen(index, true);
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

    fn start_run(&mut self, time: f64) {
        if !self.seen.is_empty() {
            self.restarts += 1;
        }
        self.seen = vec![0; WINDOW as usize / 64];
        self.lowest = self.highest + 1;
        self.start_time = time;
    }

    /// How far the packet is ahead of the highest so far. `None` if it does not continue this run.
    fn step(&self, time: f64, number: u16) -> Option<i64> {
        let mut step = i64::from(number.wrapping_sub(self.highest_number) as i16);
        let span = self.highest - self.lowest;
        let elapsed = time - self.highest_time;
        let period = (self.highest_time - self.start_time) / span as f64;
        let fits = if span >= MIN_RATE_PACKETS && period * span as f64 >= MIN_RATE_SECONDS {
            // Only the clock tells how often the numbers wrapped in an outage.
            let wraps = ((elapsed / period - step as f64) / CYCLE).round().clamp(0.0, CYCLE);
            if elapsed > MAX_TIME_ERROR {
                step += (wraps * CYCLE) as i64;
            }
            (step as f64 * period - elapsed).abs() < MAX_TIME_ERROR + elapsed.abs() / 100.0
        } else {
            step < WINDOW
        };
        (fits && step > -WINDOW && !self.seen.is_empty()).then_some(step)
    }

    fn is_seen(&self, index: i64) -> bool {
        let (word, bit) = word_and_bit(index);
        self.seen[word] & bit != 0
    }

    fn set_seen(&mut self, index: i64, is_seen: bool) {
        let (word, bit) = word_and_bit(index);
        if is_seen {
            self.seen[word] |= bit;
        } else {
            self.seen[word] &= !bit;
        }
    }
}

/// Where an index is in `Sequence::seen`.
fn word_and_bit(index: i64) -> (usize, u64) {
    let place = index.rem_euclid(WINDOW) as usize;
    (place / 64, 1 << (place % 64))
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
        for index in 0..50 {
            sequence.place(f64::from(index) * 2e-6, index);
        }
        sequence.place(0.13, 50);
        assert_eq!((sequence.missing, sequence.restarts), (0, 0));
    }

    proptest! {
        #[test]
        fn counts_agree_with_a_set(first: u16, offsets in prop::collection::vec(0..200u16, 1..200)) {
            let mut sequence = Sequence::default();
            for offset in &offsets {
                sequence.place(0.0, first.wrapping_add(*offset));
            }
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
