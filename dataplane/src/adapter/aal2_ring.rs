//! The frames of one line of an AAL2 pseudowire, as they wait to be played.
//!
//! Packets vary in what they hold, so the jitter buffer is a ring of frames, not of packets.

use crate::kernels::prefetch;
use crate::kernels::transpose::{samples_mut, transpose};
use crate::time::FRAME;
use crate::wire::aal2;
use crate::{BLOCK_FRAMES, PerTimeslot, Timeslots, Treatment};

/// Timeslot 0 is never a channel. In the ring it is 1 once a PDU has reached the frame.
const RECEIVED: usize = 0;

/// All ones in some timeslots, so that those can be copied without a step for each.
#[derive(Clone, Copy)]
pub(super) struct TimeslotMask(PerTimeslot);

impl TimeslotMask {
    pub(super) fn new(timeslots: Timeslots) -> TimeslotMask {
        let mut mask = [0; 32];
        timeslots.runs().for_each(|run| mask[run].fill(0xFF));
        TimeslotMask(mask)
    }

    /// Copies its timeslots, and leaves the others as they are.
    #[inline]
    pub(super) fn copy(&self, from: &PerTimeslot, to: &mut PerTimeslot) {
        *to = std::array::from_fn(|slot| to[slot] & !self.0[slot] | from[slot] & self.0[slot]);
    }
}

/// Frames are numbered from the first that the line played.
pub(super) struct FrameRing {
    /// Its length is a power of two.
    frames: Box<[PerTimeslot]>,
    next: i64,
    last_taken: PerTimeslot,
    /// A frame that no PDU has reached.
    idle: PerTimeslot,
}

impl FrameRing {
    pub(super) fn new(treatment: &Treatment) -> FrameRing {
        let mut idle = [treatment.idle_code; 32];
        idle[RECEIVED] = 0;
        let len = (treatment.buffer_nanos() / FRAME) as usize + aal2::MAX_DATA + BLOCK_FRAMES;
        FrameRing {
            frames: vec![idle; len.next_power_of_two()].into(),
            next: 0,
            last_taken: idle,
            idle,
        }
    }

    pub(super) fn clear(&mut self) {
        self.frames.fill(self.idle);
    }

    /// The number of the next frame to be taken.
    pub(super) fn next(&self) -> i64 {
        self.next
    }

    /// The number of the first frame for which there is no room yet.
    pub(super) fn end(&self) -> i64 {
        self.next + self.frames.len() as i64
    }

    fn index_of(&self, frame: i64) -> usize {
        frame as usize & (self.frames.len() - 1)
    }

    /// Starts to bring frames into the cache. Among hundreds of rings, they have always left it.
    #[inline]
    pub(super) fn prefetch(&self, frames: std::ops::Range<i64>) {
        // Two frames share a cache line.
        for frame in (frames.start..frames.end + 1).step_by(2) {
            prefetch(&raw const self.frames[self.index_of(frame)]);
        }
    }

    pub(super) fn take(&mut self) {
        let index = self.index_of(self.next);
        self.last_taken = std::mem::replace(&mut self.frames[index], self.idle);
        self.next += 1;
    }

    pub(super) fn last_taken(&self) -> &PerTimeslot {
        &self.last_taken
    }

    pub(super) fn was_last_received(&self) -> bool {
        self.last_taken[RECEIVED] != 0
    }

    pub(super) fn is_next_received(&self) -> bool {
        self.frames[self.index_of(self.next)][RECEIVED] != 0
    }

    /// Stores one channel's samples. Those that are not valid count as received, and are played as
    /// idle code.
    pub(super) fn write(&mut self, timeslot: usize, first: i64, samples: &[u8], is_valid: bool) {
        for (number, &sample) in (first..).zip(samples) {
            let frame = &mut self.frames[self.index_of(number)];
            frame[RECEIVED] = 1;
            frame[timeslot] = if is_valid { sample } else { self.idle[timeslot] };
        }
    }

    /// Stores `len` valid samples for each of `timeslots`, which `channels` yields with them.
    #[inline]
    pub(super) fn write_together<'a>(
        &mut self,
        timeslots: Timeslots,
        first: i64,
        len: usize,
        channels: impl Iterator<Item = (usize, &'a [u8])> + Clone,
    ) {
        if len < BLOCK_FRAMES {
            return channels.for_each(|(timeslot, data)| self.write(timeslot, first, data, true));
        }
        let mut mask = TimeslotMask::new(timeslots);
        mask.0[RECEIVED] = 0xFF;
        let mut block = [[0; 32]; BLOCK_FRAMES];
        for start in (0..len).step_by(BLOCK_FRAMES) {
            // A last block that would be short overlaps the one before instead.
            let start = start.min(len - BLOCK_FRAMES);
            *samples_mut(&mut block, RECEIVED) = [1; BLOCK_FRAMES];
            for (timeslot, data) in channels.clone() {
                samples_mut(&mut block, timeslot).copy_from_slice(&data[start..][..BLOCK_FRAMES]);
            }
            transpose(&mut block);
            for (number, frame) in (first + start as i64..).zip(&block) {
                mask.copy(frame, &mut self.frames[self.index_of(number)]);
            }
        }
    }
}
