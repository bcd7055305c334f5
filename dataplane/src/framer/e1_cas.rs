//! E1's signalling multiframe, in timeslot 16 (G.704).

use super::receive_status::ReceiveStatus;
use super::{CAS_TIMESLOT, PerTimeslot};

const MULTIFRAME: usize = 16;
/// The multiframe word, with its spare bits set and no alarm.
const WORD: u8 = 0x0B;
const ALARM_BIT: u8 = 0x04;

/// Timeslot 16 of each frame. Frame 0 has the word, and frame n the ABCD bits of timeslots n and
/// n + 16.
pub(super) type CasMultiframe = [u8; MULTIFRAME];

#[inline]
pub(super) fn encode(abcd: &PerTimeslot, has_alarm: bool) -> CasMultiframe {
    let mut bytes = std::array::from_fn(|index| abcd[index] << 4 | abcd[index + 16] & 0xF);
    bytes[0] = if has_alarm { WORD | ALARM_BIT } else { WORD };
    bytes
}

#[inline]
fn decode(bytes: &CasMultiframe) -> PerTimeslot {
    let mut abcd = PerTimeslot::default();
    for (index, byte) in bytes.iter().enumerate() {
        abcd[index] = byte >> 4;
        abcd[index + 16] = byte & 0xF;
    }
    // Frame 0 has no ABCD bits.
    abcd[0] = 0;
    abcd[CAS_TIMESLOT] = 0;
    abcd
}

fn is_word(byte: u8) -> bool {
    byte >> 4 == 0
}

/// Finds the multiframe, and collects its ABCD bits.
#[derive(Default)]
pub(super) struct CasReceiver {
    /// The next frame's place in the multiframe, once there is a candidate.
    index: Option<u8>,
    previous: u8,
    missed_word: bool,
    /// Whether a framing error has cast doubt on this multiframe.
    suspect: bool,
    collected: CasMultiframe,
}

impl CasReceiver {
    /// Takes frames that have no framing error, and gives each its place in `indices`.
    #[inline]
    pub(super) fn good_frames(
        &mut self,
        mut frames: &[PerTimeslot],
        mut indices: &mut [u8],
        status: &mut ReceiveStatus,
    ) {
        while let Some(first) = frames.first() {
            let count = match self.index {
                Some(index)
                    if status.cas_aligned && (index > 0 || is_word(first[CAS_TIMESLOT])) =>
                {
                    self.follow(index, frames, indices, status)
                }
                _ => {
                    self.timeslot_16(first[CAS_TIMESLOT], true, status);
                    indices[0] = status.index;
                    status.index = (status.index + 1) % 16;
                    1
                }
            };
            frames = &frames[count..];
            indices = &mut indices[count..];
        }
    }

    /// Takes frames up to the end of a multiframe that stays aligned, and returns how many.
    #[inline]
    fn follow(
        &mut self,
        index: u8,
        frames: &[PerTimeslot],
        indices: &mut [u8],
        status: &mut ReceiveStatus,
    ) -> usize {
        if index == 0 {
            self.missed_word = false;
            self.suspect = false;
        }
        let places = &mut self.collected[usize::from(index)..];
        let count = frames.len().min(places.len());
        let indices = &mut indices[..count];
        for frame in 0..count {
            places[frame] = frames[frame][CAS_TIMESLOT];
            indices[frame] = index + frame as u8;
        }
        self.previous = frames[count - 1][CAS_TIMESLOT];
        status.index = (index + count as u8) % 16;
        self.index = Some(status.index);
        if status.index == 0 && !self.suspect {
            status.signalling = Some(decode(&self.collected));
        }
        count
    }

    /// Takes one frame's byte, in any state.
    pub(super) fn timeslot_16(
        &mut self,
        byte: u8,
        frame_is_good: bool,
        status: &mut ReceiveStatus,
    ) {
        let is_word = is_word(byte);
        let previous = self.previous;
        self.previous = byte;
        let Some(index) = self.index else {
            self.index = (is_word && previous != 0).then_some(1);
            return;
        };
        self.index = Some((index + 1) % 16);
        self.suspect |= !frame_is_good;
        self.collected[usize::from(index)] = byte;
        if index == 0 {
            // Alignment is gained on a second good word, and lost on a second bad one.
            status.cas_aligned = is_word || (status.cas_aligned && !self.missed_word);
            self.missed_word = !is_word;
            self.suspect = !is_word;
            self.index = self.index.filter(|_| status.cas_aligned);
        }
        if status.cas_aligned {
            status.index = index;
            if index == 15 && !self.suspect {
                status.signalling = Some(decode(&self.collected));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    /// Multiframes, of which some are cut short and some have a bad word.
    fn timeslots_16() -> impl Strategy<Value = Vec<u8>> {
        let len = prop_oneof![4 => Just(MULTIFRAME), 1 => 1..MULTIFRAME];
        let multiframe = (any::<PerTimeslot>(), prop::bool::weighted(0.2), len).prop_map(
            |(abcd, has_bad_word, len)| {
                let mut bytes = encode(&abcd, false);
                bytes[0] |= u8::from(has_bad_word) << 7;
                bytes[..len].to_vec()
            },
        );
        prop::collection::vec(multiframe, 0..30).prop_map(|multiframes| multiframes.concat())
    }

    proptest! {
        #[test]
        fn frames_in_runs_give_what_they_give_singly(bytes in timeslots_16(), run_len in 1..=8usize) {
            let mut in_runs = CasReceiver::default();
            let mut singly = CasReceiver::default();
            let mut status = ReceiveStatus::default();
            let mut expected = ReceiveStatus::default();
            for run in bytes.chunks(run_len) {
                let frames: Vec<PerTimeslot> = run.iter().map(|byte| [*byte; 32]).collect();
                let mut indices = [0; 8];
                in_runs.good_frames(&frames, &mut indices, &mut status);
                for (byte, index) in run.iter().zip(indices) {
                    singly.timeslot_16(*byte, true, &mut expected);
                    prop_assert_eq!(index, expected.index);
                    expected.index = (expected.index + 1) % 16;
                }
                prop_assert_eq!(status.cas_aligned, expected.cas_aligned);
                prop_assert_eq!(status.signalling, expected.signalling);
            }
        }
    }
}
