//! Sequence accounting for streams that have no jitter buffer of packets.

/// Further than this from the highest number, a packet begins a new sequence.
const REACH: i16 = 8192;
const HISTORY: u32 = u128::BITS;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Novelty {
    Newest,
    Reordered,
    Duplicate,
    /// Too old to tell from a duplicate.
    Stale,
    Restart,
}

#[derive(Clone, Copy, Default)]
pub(crate) struct SequenceTracker {
    highest: Option<u16>,
    /// A bit for the highest number and each before it.
    seen: u128,
    stale_run: u8,
    /// Numbers that were skipped, and have not turned up since.
    pub missing: u64,
}

impl SequenceTracker {
    #[inline]
    pub(crate) fn add(&mut self, sequence: u16) -> Novelty {
        if self.highest != Some(sequence.wrapping_sub(1)) {
            return self.add_out_of_turn(sequence);
        }
        self.seen = self.seen << 1 | 1;
        self.highest = Some(sequence);
        self.stale_run = 0;
        Novelty::Newest
    }

    #[inline(never)]
    fn add_out_of_turn(&mut self, sequence: u16) -> Novelty {
        let Some(highest) = self.highest else { return self.begin(sequence, Novelty::Newest) };
        let ahead = sequence.wrapping_sub(highest) as i16;
        let behind = u32::from(ahead.unsigned_abs());
        if (1..REACH).contains(&ahead) {
            self.seen = self.seen.checked_shl(behind).unwrap_or(0) | 1;
            self.highest = Some(sequence);
            self.stale_run = 0;
            self.missing += u64::from(behind - 1);
            Novelty::Newest
        } else if ahead > 0 || behind >= HISTORY {
            self.stale_run += 1;
            if self.stale_run < 2 { Novelty::Stale } else { self.begin(sequence, Novelty::Restart) }
        } else if self.seen >> behind & 1 != 0 {
            Novelty::Duplicate
        } else {
            self.seen |= 1 << behind;
            self.missing = self.missing.saturating_sub(1);
            Novelty::Reordered
        }
    }

    fn begin(&mut self, sequence: u16, novelty: Novelty) -> Novelty {
        self.highest = Some(sequence);
        self.seen = 1;
        self.stale_run = 0;
        novelty
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn agrees_with_a_set(first: u16, offsets in prop::collection::vec(0..120u16, 0..200)) {
            let mut tracker = SequenceTracker::default();
            let mut seen = HashSet::new();
            for offset in [0].into_iter().chain(offsets) {
                let novelty = tracker.add(first.wrapping_add(offset));
                prop_assert_eq!(novelty == Novelty::Duplicate, !seen.insert(offset));
            }
            let span = u64::from(*seen.iter().max().unwrap()) + 1;
            prop_assert_eq!(tracker.missing, span - seen.len() as u64);
        }
    }
}
