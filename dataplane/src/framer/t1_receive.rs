//! T1 and J1 superframe and extended superframe alignment.
//!
//! The search tests every candidate at once, and eliminates those that fail. It keeps a bit for
//! each of the 193 offsets, in each phase of the multiframe.

use super::crc::Crc6;
use super::receive_status::ReceiveStatus;
use super::*;
use crate::bits::BitReader;
use crate::{Framing, LineFormat, LineType};

const FRAME_BITS: usize = 193;
const ALL_OFFSETS: [u64; 4] = [u64::MAX, u64::MAX, u64::MAX, 1 << 63];
/// Frames that a candidate must survive: 48 alignment bits in SF, 24 in ESF.
const SF_PROOF_FRAMES: u32 = 48;
const ESF_PROOF_FRAMES: u32 = 96;
/// Good CRCs in a row that settle a tie between ESF candidates.
const CRCS_TO_PROVE: u8 = 3;
/// 50 ms, so that quiet speech is not taken for the remote alarm.
const SF_REMOTE_ALARM_FRAMES: u16 = 400;
const J1_REMOTE_ALARM_SUPERFRAMES: u16 = 3;
/// How many data link bits in a row must match the remote alarm's pattern: eight words.
const ESF_REMOTE_ALARM_BITS: u16 = 128;

pub(super) struct T1Receiver {
    is_esf: bool,
    is_j1: bool,
    cas: bool,
    /// The offsets that are still possible, for each multiframe index that the search's first frame
    /// may have had.
    candidates: [[u64; 4]; 24],
    searched_frames: u32,
    /// `None` while searching.
    alignment: Option<Alignment>,
}

/// The state of an alignment that the search has found.
#[derive(Default)]
struct Alignment {
    index: u8,
    /// Good CRCs still needed before this alignment is believed.
    crcs_needed: u8,
    /// A bit for each of the last four alignment bits, which is set if that was wrong.
    recent_errors: u8,
    /// Whether a framing error has cast doubt on this multiframe.
    suspect: bool,
    /// False during the part of a multiframe that follows alignment.
    is_whole: bool,
    crc: Crc6,
    expected_crc: Option<u8>,
    received_crc: u8,
    data_link: u16,
    remote_alarm_run: u16,
    collected: PerTimeslot,
}

impl T1Receiver {
    pub(super) fn new(format: LineFormat) -> T1Receiver {
        T1Receiver {
            is_esf: format.framing() == Framing::Esf,
            is_j1: format.line_type() == LineType::J1,
            cas: format.cas().is_some(),
            candidates: [ALL_OFFSETS; 24],
            searched_frames: 0,
            alignment: None,
        }
    }

    pub(super) fn restart(&mut self) {
        self.candidates = [ALL_OFFSETS; 24];
        self.searched_frames = 0;
        self.alignment = None;
    }

    /// Takes the frame at the reader's position, and returns the bits to the next one.
    pub(super) fn frame(
        &mut self,
        reader: &BitReader,
        frame: &PerTimeslot,
        folded: u64,
        status: &mut ReceiveStatus,
    ) -> usize {
        let Some(alignment) = &mut self.alignment else { return FRAME_BITS + self.hunt(reader) };
        let index = alignment.index;
        alignment.index = (index + 1) % 24;
        let alignment_bit = t1_alignment_bit(self.is_esf, self.is_j1, index);
        let mut is_still_aligned = true;
        if let Some(bit) = alignment_bit {
            is_still_aligned = alignment.check_bit(bit == (frame[0] != 0), status);
        }
        if is_still_aligned && self.is_esf {
            is_still_aligned = alignment.check_crc(index, frame[0], folded, self.is_j1, status);
        }
        if !is_still_aligned {
            status.lose_alignment();
            self.restart();
            // The next search then tries this offset last.
            return FRAME_BITS + 1;
        }
        if alignment.crcs_needed == 0 {
            status.aligned = true;
            status.cas_aligned = true;
            status.index = index;
            alignment.detect_remote_alarm(index, frame, self.is_esf, self.is_j1, status);
        }
        if let Some(shift) = robbed_bit(index).filter(|_| self.cas) {
            for (abcd, byte) in alignment.collected.iter_mut().zip(frame) {
                *abcd = *abcd & !(1 << shift) | (byte & 1) << shift;
            }
        }
        if index == 23 {
            if self.cas && status.aligned && alignment.is_whole && !alignment.suspect {
                status.signalling = Some(alignment.collected);
            }
            alignment.is_whole = true;
            alignment.suspect = false;
        }
        FRAME_BITS
    }

    /// Returns the offset of the frames, once that is known, else zero.
    #[cold]
    fn hunt(&mut self, reader: &BitReader) -> usize {
        let row: [u64; 4] = std::array::from_fn(|word| reader.word(64 * word as isize));
        let (phases, proof) =
            if self.is_esf { (24, ESF_PROOF_FRAMES) } else { (12, SF_PROOF_FRAMES) };
        let index_of = |phase: usize, frames: u32| ((phase as u32 + frames % 24) % 24) as u8;
        let candidates = &mut self.candidates[..phases];
        for (phase, offsets) in candidates.iter_mut().enumerate() {
            let index = index_of(phase, self.searched_frames);
            if let Some(bit) = t1_alignment_bit(self.is_esf, self.is_j1, index) {
                for (alive, word) in offsets.iter_mut().zip(row) {
                    *alive &= if bit { word } else { !word };
                }
            }
        }
        self.searched_frames += 1;
        if self.searched_frames == 2 * proof {
            self.searched_frames = proof;
        }
        let survivors: u32 = candidates.as_flattened().iter().map(|word| word.count_ones()).sum();
        if survivors == 0 {
            self.restart();
            return 0;
        }
        // Only a CRC can break a tie, so in SF the search waits for the imitation to stop.
        if self.searched_frames < proof || (survivors > 1 && !self.is_esf) {
            return 0;
        }
        let first_offset = |offsets: &[u64; 4]| {
            let word = offsets.iter().position(|&word| word != 0)?;
            Some(64 * word + offsets[word].leading_zeros() as usize)
        };
        let found = candidates
            .iter()
            .zip(0..)
            .filter_map(|(offsets, phase)| Some((first_offset(offsets)?, phase)));
        let Some((offset, phase)) = found.min() else { return 0 };
        let crcs_needed = if survivors > 1 { CRCS_TO_PROVE } else { 0 };
        self.alignment = Some(Alignment {
            index: index_of(phase, self.searched_frames),
            crcs_needed,
            ..Alignment::default()
        });
        offset
    }
}

impl Alignment {
    /// Returns false once alignment is lost, which takes two errors in four alignment bits.
    fn check_bit(&mut self, is_good: bool, status: &mut ReceiveStatus) -> bool {
        self.recent_errors = (self.recent_errors << 1 | u8::from(!is_good)) & 0xF;
        self.suspect |= !is_good;
        status.counters.framing_errors += u64::from(!is_good && status.aligned);
        self.recent_errors.count_ones() < 2
    }

    /// Returns false if a bad CRC has disproved an alignment that is still on trial.
    fn check_crc(
        &mut self,
        index: u8,
        f_bit: u8,
        folded: u64,
        is_j1: bool,
        status: &mut ReceiveStatus,
    ) -> bool {
        // T1 counts every F-bit as one; J1 counts it as it is.
        self.crc.add(f_bit | u8::from(!is_j1), folded);
        if index % 4 == 1 {
            self.received_crc = (self.received_crc << 1 | f_bit) & 0x3F;
        }
        if index != 23 {
            return true;
        }
        let computed = self.crc.finish();
        let expected = self.expected_crc;
        self.expected_crc = self.is_whole.then_some(computed);
        match expected {
            Some(expected) if expected == self.received_crc => {
                self.crcs_needed = self.crcs_needed.saturating_sub(1)
            }
            Some(_) if self.crcs_needed > 0 => return false,
            Some(_) => status.counters.crc_errors += 1,
            None => {}
        }
        true
    }

    /// The remote alarm is on the data link in ESF, in the last F-bit in J1 SF, and in bit 2 of
    /// every timeslot in T1 SF.
    fn detect_remote_alarm(
        &mut self,
        index: u8,
        frame: &PerTimeslot,
        is_esf: bool,
        is_j1: bool,
        status: &mut ReceiveStatus,
    ) {
        let (has_remote_alarm, needed) = match (is_esf, is_j1) {
            (true, _) if index.is_multiple_of(2) => {
                self.data_link = self.data_link << 1 | u16::from(frame[0]);
                let word = if is_j1 { J1_ESF_REMOTE_ALARM } else { T1_ESF_REMOTE_ALARM };
                (
                    (0..16).any(|rotation| word.rotate_left(rotation) == self.data_link),
                    ESF_REMOTE_ALARM_BITS,
                )
            }
            (false, true) if index % 12 == 11 => (frame[0] != 0, J1_REMOTE_ALARM_SUPERFRAMES),
            (false, false) => (
                frame[1..25].iter().all(|byte| byte & SF_REMOTE_ALARM_BIT == 0),
                SF_REMOTE_ALARM_FRAMES,
            ),
            _ => return,
        };
        self.remote_alarm_run =
            if has_remote_alarm { self.remote_alarm_run.saturating_add(1) } else { 0 };
        status.remote_alarm = self.remote_alarm_run >= needed;
    }
}
