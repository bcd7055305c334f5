//! Holds a line's last CAS multiframe, so that packets keep their pace when its alignment moves.
//!
//! Each frame is written at its place in the line's multiframe, and one is read for it at the
//! packets' place. While the two agree, that adds no delay.

use super::structure::Structure;
use crate::{Block, PerTimeslot};

pub(super) struct MultiframeStore {
    frames: Box<[PerTimeslot]>,
    /// A bit for each of them that came out of alignment, or has yet to come.
    faults: u32,
    /// The place that is read next.
    pub index: usize,
}

impl MultiframeStore {
    pub(super) fn new(frames: usize) -> MultiframeStore {
        MultiframeStore {
            frames: vec![[0xFF; 32]; frames].into(),
            faults: (1 << frames) - 1,
            index: 0,
        }
    }

    /// How many of the block's frames, from `first` on, can [`pass`](Self::pass) together. Neither
    /// place may jump or wrap among them, and around a fault they go singly.
    #[inline]
    pub(super) fn run_len(&self, block: &Block, first: usize) -> usize {
        if self.faults != 0 || !block.is_aligned(first..block.frames().len()) {
            return 1;
        }
        block.consecutive_frames(first).min(self.frames.len() - self.index)
    }

    /// Stores a run of `count` frames, and appends the bundle's bytes of as many to `out`. Returns
    /// whether those were in alignment.
    #[inline]
    pub(super) fn pass(
        &mut self,
        block: &Block,
        first: usize,
        count: usize,
        structure: &Structure,
        out: &mut Vec<u8>,
    ) -> bool {
        let incoming = &block.frames()[first..][..count];
        let written = usize::from(block.indices[first]);
        let read = self.index;
        if read < written {
            self.frames[written..][..count].copy_from_slice(incoming);
            structure.gather(&self.frames[read..][..count], out);
        } else {
            // Places ahead of the line's still hold the last multiframe, and must be read first.
            let outgoing = if read == written { incoming } else { &self.frames[read..][..count] };
            structure.gather(outgoing, out);
            self.frames[written..][..count].copy_from_slice(incoming);
        }
        self.faults &= !(1 << written);
        self.faults |= u32::from(!block.is_aligned(first..first + 1)) << written;
        self.index = if read + count == self.frames.len() { 0 } else { read + count };
        self.faults >> read & 1 == 0
    }
}
