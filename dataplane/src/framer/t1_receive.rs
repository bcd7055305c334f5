//! T1 and J1 superframe and extended superframe alignment.
//!
//! The search strikes out candidates in parallel: one bit for each of the 193 offsets, in each
//! phase of the multiframe.

use super::crc::Crc6;
use super::deframer::Findings;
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
/// 50 ms, so that quiet speech is not taken for the alarm.
const SF_YELLOW_FRAMES: u16 = 400;
const J1_YELLOW_SUPERFRAMES: u16 = 3;
/// Data link bits of the yellow pattern in a row: eight words.
const ESF_YELLOW_BITS: u16 = 128;

pub(super) struct T1Receiver {
    extended: bool,
    japanese: bool,
    cas: bool,
    /// By the multiframe index that the search's first frame would have had.
    candidates: [[u64; 4]; 24],
    searched_frames: u32,
    lock: Option<Lock>,
}

#[derive(Default)]
struct Lock {
    index: u8,
    /// Good CRCs still needed before this alignment is believed.
    unproven: u8,
    /// One bit for each of the last alignment bits.
    recent_errors: u8,
    /// Whether a framing error has cast doubt on this multiframe.
    suspect: bool,
    /// False during the part of a multiframe that follows alignment.
    is_whole: bool,
    crc: Crc6,
    expected_crc: Option<u8>,
    received_crc: u8,
    data_link: u16,
    yellow_run: u16,
    collected: PerTimeslot,
}

impl T1Receiver {
    pub(super) fn new(format: LineFormat) -> T1Receiver {
        T1Receiver {
            extended: format.framing() == Framing::Esf,
            japanese: format.line_type() == LineType::J1,
            cas: format.cas().is_some(),
            candidates: [ALL_OFFSETS; 24],
            searched_frames: 0,
            lock: None,
        }
    }

    pub(super) fn restart(&mut self) {
        self.candidates = [ALL_OFFSETS; 24];
        self.searched_frames = 0;
        self.lock = None;
    }

    /// Takes the frame at the reader's position, and returns the bits to the next one.
    pub(super) fn frame(
        &mut self,
        reader: &BitReader,
        frame: &PerTimeslot,
        folded: u64,
        findings: &mut Findings,
    ) -> usize {
        let Some(lock) = &mut self.lock else { return FRAME_BITS + self.hunt(reader) };
        let index = lock.index;
        lock.index = (index + 1) % 24;
        let alignment_bit = t1_alignment_bit(self.extended, self.japanese, index);
        let holds = alignment_bit
            .is_none_or(|bit| lock.check_bit(bit == (frame[0] != 0), findings))
            && (!self.extended || lock.check_crc(index, frame[0], folded, self.japanese, findings));
        if !holds {
            findings.lose_alignment();
            self.restart();
            // The next search then tries this offset last.
            return FRAME_BITS + 1;
        }
        if lock.unproven == 0 {
            findings.aligned = true;
            findings.cas_aligned = true;
            findings.index = index;
            lock.watch_for_yellow(index, frame, (self.extended, self.japanese), findings);
        }
        if let Some(shift) = robbed_bit(index).filter(|_| self.cas) {
            for (abcd, byte) in lock.collected.iter_mut().zip(frame) {
                *abcd = *abcd & !(1 << shift) | (byte & 1) << shift;
            }
        }
        if index == 23 {
            if self.cas && findings.aligned && lock.is_whole && !lock.suspect {
                findings.signalling = Some(lock.collected);
            }
            lock.is_whole = true;
            lock.suspect = false;
        }
        FRAME_BITS
    }

    /// Returns the offset of the frames, once that is known, else zero.
    #[cold]
    fn hunt(&mut self, reader: &BitReader) -> usize {
        let row: [u64; 4] = std::array::from_fn(|word| reader.word(64 * word as isize));
        let (phases, proof) =
            if self.extended { (24, ESF_PROOF_FRAMES) } else { (12, SF_PROOF_FRAMES) };
        let index_of = |phase: usize, frames: u32| ((phase as u32 + frames % 24) % 24) as u8;
        let candidates = &mut self.candidates[..phases];
        for (phase, offsets) in candidates.iter_mut().enumerate() {
            let index = index_of(phase, self.searched_frames);
            if let Some(bit) = t1_alignment_bit(self.extended, self.japanese, index) {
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
        if self.searched_frames < proof || (survivors > 1 && !self.extended) {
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
        let unproven = if survivors > 1 { CRCS_TO_PROVE } else { 0 };
        self.lock = Some(Lock {
            index: index_of(phase, self.searched_frames),
            unproven,
            ..Lock::default()
        });
        offset
    }
}

impl Lock {
    /// Alignment is lost on two errors in four bits.
    fn check_bit(&mut self, is_good: bool, findings: &mut Findings) -> bool {
        self.recent_errors = (self.recent_errors << 1 | u8::from(!is_good)) & 0xF;
        self.suspect |= !is_good;
        findings.counters.framing_errors += u64::from(!is_good && findings.aligned);
        self.recent_errors.count_ones() < 2
    }

    fn check_crc(
        &mut self,
        index: u8,
        f_bit: u8,
        folded: u64,
        japanese: bool,
        findings: &mut Findings,
    ) -> bool {
        // T1 counts every F-bit as one; J1 counts it as it is.
        self.crc.add(f_bit | u8::from(!japanese), folded);
        if index % 4 == 1 {
            self.received_crc = (self.received_crc << 1 | f_bit) & 0x3F;
        }
        if index != 23 {
            return true;
        }
        let computed = Some(self.crc.finish()).filter(|_| self.is_whole);
        match std::mem::replace(&mut self.expected_crc, computed) {
            Some(expected) if expected == self.received_crc => {
                self.unproven = self.unproven.saturating_sub(1)
            }
            Some(_) if self.unproven > 0 => return false,
            Some(_) => findings.counters.crc_errors += 1,
            None => {}
        }
        true
    }

    fn watch_for_yellow(
        &mut self,
        index: u8,
        frame: &PerTimeslot,
        kind: (bool, bool),
        findings: &mut Findings,
    ) {
        let (is_yellow, needed) = match kind {
            (true, japanese) if index.is_multiple_of(2) => {
                self.data_link = self.data_link << 1 | u16::from(frame[0]);
                let word = if japanese { J1_ESF_YELLOW } else { T1_ESF_YELLOW };
                ((0..16).any(|turn| word.rotate_left(turn) == self.data_link), ESF_YELLOW_BITS)
            }
            (false, true) if index % 12 == 11 => (frame[0] != 0, J1_YELLOW_SUPERFRAMES),
            (false, false) => {
                (frame[1..25].iter().all(|byte| byte & SF_YELLOW_BIT == 0), SF_YELLOW_FRAMES)
            }
            _ => return,
        };
        self.yellow_run = if is_yellow { self.yellow_run.saturating_add(1) } else { 0 };
        findings.remote_alarm = self.yellow_run >= needed;
    }
}
