//! The search for the CRC-4 multiframe, and for the signs that a customer sends none (G.706,
//! section 4.2 and Annex B).

use super::CRC4_MFAS;

/// 400 ms of frame alignments without a multiframe show that the customer has no CRC-4.
const FRAMES_TO_INTERWORK: u16 = 3200;
/// An imitation of the FAS delays the search by only a few milliseconds. After 100 ms without a
/// frame alignment the signal has changed, and the timer starts again.
const FRAMES_TO_FORGET: u16 = 800;

/// Looks for two multiframe alignment words, a multiple of 2 ms apart.
pub(super) struct MultiframeSearch {
    /// Bit 1 of each odd frame.
    first_bits: u8,
    /// A bit for each of those frames: whether a word ended there.
    matches: u32,
}

impl MultiframeSearch {
    pub(super) fn new() -> MultiframeSearch {
        MultiframeSearch { first_bits: 0xFF, matches: 0 }
    }

    /// Takes timeslot 0 of an odd frame. Returns true if that proves to be frame 11.
    pub(super) fn add(&mut self, word: u8) -> bool {
        self.first_bits = self.first_bits << 1 | word >> 7;
        self.matches = self.matches << 1 | u32::from(self.first_bits & 0x3F == CRC4_MFAS);
        self.matches & 1 != 0 && self.matches & 0x0101_0100 != 0
    }
}

/// Annex B's 400 ms timer. It outlasts a short loss of alignment, so that a customer without CRC-4
/// does not wait that long again after each.
#[derive(Clone, Copy, Default)]
pub(super) struct InterworkingTimer {
    frames: u16,
    /// The frames since a frame alignment last held for 8 ms without showing a multiframe.
    frames_without_proof: u16,
}

impl InterworkingTimer {
    /// Call it for each frame while there is no alignment.
    pub(super) fn tick(&mut self) {
        self.frames = self.frames.saturating_add(1);
        self.frames_without_proof += 1;
        if self.frames_without_proof >= FRAMES_TO_FORGET {
            *self = InterworkingTimer::default();
        }
    }

    /// A frame alignment has held for 8 ms with no multiframe. Returns whether to keep it.
    pub(super) fn note_failed_search(&mut self) -> bool {
        self.frames_without_proof = 0;
        self.frames >= FRAMES_TO_INTERWORK
    }
}
