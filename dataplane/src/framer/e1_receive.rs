//! E1 frame, CRC-4 multiframe and CAS multiframe alignment.

use super::crc::Crc4;
use super::crc4_multiframe::{InterworkingTimer, MultiframeSearch};
use super::e1_cas::CasReceiver;
use super::receive_status::ReceiveStatus;
use super::*;
use crate::bits::BitReader;
use crate::{Framing, Kernels, LineFormat};

const FRAME_BITS: usize = 256;
const BAD_WORDS_TO_LOSE: u8 = 3;
/// 8 ms: a frame alignment that shows no CRC-4 multiframe in this time is an imitation.
const FRAMES_TO_FIND_MULTIFRAME: u8 = 64;
/// An alignment is false if 915 of 1,000 CRC-4 blocks are bad (G.706).
const BLOCKS_CHECKED: u16 = 1000;
const BAD_BLOCKS_OF_FALSE_ALIGNMENT: u16 = 915;
const WORDS_TO_CHANGE_ALARM: u8 = 3;

enum State {
    Hunting,
    SeekingMultiframe {
        frames: u8,
        search: MultiframeSearch,
    },
    /// The customer sends no CRC-4, but may yet be told to.
    Interworking(MultiframeSearch),
    Aligned,
}

pub(super) struct E1Receiver {
    format: LineFormat,
    kernels: Kernels,
    state: State,
    /// The next frame's place in the CRC-4 multiframe; without one, only its parity counts.
    index: u8,
    bad_fas: u8,
    bad_nfas: u8,
    /// How many A bits in a row have disagreed with the remote alarm's state.
    contrary_alarm_bits: u8,
    blocks: BlockCheck,
    cas: CasReceiver,
    interworking: InterworkingTimer,
}

impl E1Receiver {
    pub(super) fn new(format: LineFormat) -> E1Receiver {
        E1Receiver {
            format,
            kernels: Kernels::best(),
            state: State::Hunting,
            index: 0,
            bad_fas: 0,
            bad_nfas: 0,
            contrary_alarm_bits: 0,
            blocks: BlockCheck::default(),
            cas: CasReceiver::default(),
            interworking: InterworkingTimer::default(),
        }
    }

    pub(super) fn restart(&mut self) {
        *self = E1Receiver::new(self.format);
    }

    /// The fast path: takes frames a sub-multiframe at a time, until one has a fault or a change of
    /// alarm. Returns how many it took. The next must go to [`frame`](Self::frame).
    #[inline(always)]
    pub(super) fn clean_frames(
        &mut self,
        frames: &[PerTimeslot],
        indices: &mut [u8],
        status: &mut ReceiveStatus,
    ) -> usize {
        if !status.aligned
            || status.lacks_crc4
            || self.bad_fas | self.bad_nfas | self.contrary_alarm_bits != 0
            || self.blocks.bad + 1 >= BAD_BLOCKS_OF_FALSE_ALIGNMENT
        {
            return 0;
        }
        let expected =
            alternating(FAS, NFAS_BIT | if status.remote_alarm { REMOTE_ALARM_BIT } else { 0 });
        let mut done = 0;
        while done < frames.len() {
            let place = usize::from(self.index) % SUB_MULTIFRAME;
            let run = &frames[done..frames.len().min(done + SUB_MULTIFRAME - place)];
            let words = run.iter().rev().fold(0, |words, frame| words << 8 | u64::from(frame[0]))
                << (8 * place);
            if (words ^ expected)
                & alternating(0x7F, NFAS_BIT | REMOTE_ALARM_BIT)
                & bytes_of(place, run.len())
                != 0
            {
                break;
            }
            if self.format.framing() == Framing::Crc4 {
                self.blocks.add(self.index, run, words, self.kernels, status);
            }
            if self.format.cas().is_some() {
                self.cas.good_frames(run, &mut indices[done..], status);
            }
            self.index = (self.index + run.len() as u8) % 16;
            done += run.len();
        }
        done
    }

    /// Takes the frame at the reader's position, and returns the bits to the next one.
    pub(super) fn frame(
        &mut self,
        reader: &BitReader,
        frame: &PerTimeslot,
        status: &mut ReceiveStatus,
    ) -> usize {
        if !status.aligned {
            self.interworking.tick();
        }
        if matches!(self.state, State::Hunting) {
            return self.hunt(reader);
        }
        let index = self.index;
        self.index = (index + 1) % 16;
        let mut is_still_aligned = self.check_word(index, frame[0], status);
        if is_still_aligned {
            is_still_aligned = match self.state {
                State::Aligned => self.follow(index, frame, status),
                State::Interworking(_) => self.interwork(index, frame, status),
                _ => self.seek_multiframe(index, frame[0]),
            };
        }
        if is_still_aligned {
            return FRAME_BITS;
        }
        status.lose_alignment();
        *self = E1Receiver { interworking: self.interworking, ..E1Receiver::new(self.format) };
        // The search resumes just after this timeslot 0, or it would find the same imitation first
        // every time.
        FRAME_BITS + 9
    }

    /// Looks for FAS, non-FAS, FAS, ending at any of 256 offsets, 64 at a time.
    #[cold]
    fn hunt(&mut self, reader: &BitReader) -> usize {
        let fas_at = |start: isize| {
            (1..8).fold(u64::MAX, |found, bit| {
                let word = reader.word(start + bit);
                found & if FAS >> (7 - bit) & 1 != 0 { word } else { !word }
            })
        };
        // Starting a byte early keeps every word within the bits that have arrived.
        for start in (-8..248).step_by(64) {
            let found = fas_at(start) & reader.word(start - 255) & fas_at(start - 512);
            if found != 0 {
                self.index = 1;
                self.state = match self.format.framing() {
                    Framing::Crc4 => {
                        State::SeekingMultiframe { frames: 0, search: MultiframeSearch::new() }
                    }
                    _ => State::Aligned,
                };
                return FRAME_BITS.wrapping_add_signed(start) + found.leading_zeros() as usize;
            }
        }
        FRAME_BITS
    }

    /// Checks the FAS or the NFAS bit. Returns false once alignment is lost.
    #[inline]
    fn check_word(&mut self, index: u8, word: u8, status: &mut ReceiveStatus) -> bool {
        let (is_good, run) = match index % 2 {
            0 => (word & 0x7F == FAS, &mut self.bad_fas),
            _ => (word & NFAS_BIT != 0, &mut self.bad_nfas),
        };
        *run = if is_good { 0 } else { *run + 1 };
        status.counters.framing_errors += u64::from(!is_good && status.aligned);
        *run < BAD_WORDS_TO_LOSE
    }

    /// Returns false if this frame alignment has shown no CRC-4 multiframe in time.
    fn seek_multiframe(&mut self, index: u8, word: u8) -> bool {
        let State::SeekingMultiframe { frames, search } = &mut self.state else { return true };
        *frames += 1;
        if index % 2 == 1 {
            let is_found = search.add(word);
            if is_found {
                self.align_multiframe();
            }
        } else if *frames >= FRAMES_TO_FIND_MULTIFRAME {
            let should_interwork = self.interworking.note_failed_search();
            if !should_interwork {
                return false;
            }
            self.state = State::Interworking(MultiframeSearch::new());
        }
        true
    }

    /// Takes the last frame as frame 11, in which the multiframe alignment word ends.
    fn align_multiframe(&mut self) {
        self.state = State::Aligned;
        self.index = 12;
        self.interworking = InterworkingTimer::default();
    }

    /// Follows frames that have no CRC-4, and goes on looking for it.
    fn interwork(&mut self, index: u8, frame: &PerTimeslot, status: &mut ReceiveStatus) -> bool {
        status.lacks_crc4 = true;
        self.follow(index, frame, status);
        if let State::Interworking(search) = &mut self.state
            && index % 2 == 1
        {
            let is_found = search.add(frame[0]);
            if is_found {
                status.lacks_crc4 = false;
                self.align_multiframe();
            }
        }
        true
    }

    /// Reads the remote alarm, CAS and CRC-4 of an aligned frame. Returns false if the CRCs show
    /// that the alignment is false.
    #[inline]
    fn follow(&mut self, index: u8, frame: &PerTimeslot, status: &mut ReceiveStatus) -> bool {
        status.aligned = true;
        if index % 2 == 1 {
            let differs = (frame[0] & REMOTE_ALARM_BIT != 0) != status.remote_alarm;
            self.contrary_alarm_bits = if differs { self.contrary_alarm_bits + 1 } else { 0 };
            if self.contrary_alarm_bits == WORDS_TO_CHANGE_ALARM {
                status.remote_alarm = !status.remote_alarm;
                self.contrary_alarm_bits = 0;
            }
        }
        if self.format.cas().is_some() {
            self.cas.timeslot_16(frame[CAS_TIMESLOT], self.bad_fas + self.bad_nfas == 0, status);
        }
        if self.format.framing() != Framing::Crc4 || status.lacks_crc4 {
            return true;
        }
        let words = u64::from(frame[0]) << (index % 8 * 8);
        self.blocks.add(index, std::slice::from_ref(frame), words, self.kernels, status)
    }
}

/// A mask for `len` bytes of a word, which is at least one, from byte `first` on.
#[inline]
fn bytes_of(first: usize, len: usize) -> u64 {
    u64::MAX >> (64 - 8 * len) << (8 * first)
}

/// Checks each sub-multiframe against the CRC-4 in the next, and counts cleared E bits.
#[derive(Default)]
struct BlockCheck {
    crc: Crc4,
    /// False during the part of a block that follows alignment.
    is_whole: bool,
    /// The CRC of the previous block, if all of that was seen.
    expected: Option<u8>,
    /// The timeslots 0 of this block so far.
    words: u64,
    checked: u16,
    bad: u16,
}

impl BlockCheck {
    /// Takes frames of one block, from `index` on; `words` has their timeslots 0, each in its place.
    /// Returns false once so many blocks are bad that the alignment must be false.
    #[inline(always)]
    fn add(
        &mut self,
        index: u8,
        frames: &[PerTimeslot],
        words: u64,
        kernels: Kernels,
        status: &mut ReceiveStatus,
    ) -> bool {
        let place = usize::from(index) % SUB_MULTIFRAME;
        self.crc.add(kernels, frames);
        self.words |= words;
        let cleared_e_bits = !words & bytes_of(place, frames.len()) & E_BITS;
        if cleared_e_bits != 0 && index >= 8 {
            status.counters.remote_crc_errors += u64::from(cleared_e_bits.count_ones());
        }
        if place + frames.len() < SUB_MULTIFRAME {
            return true;
        }
        let [c1, _, c2, _, c3, _, c4, _] = std::mem::take(&mut self.words).to_le_bytes();
        let received = c1 >> 7 << 3 | c2 >> 7 << 2 | c3 >> 7 << 1 | c4 >> 7;
        let is_bad = self.expected.is_some_and(|expected| expected != received);
        let computed = self.crc.finish(received);
        self.expected = self.is_whole.then_some(computed);
        self.is_whole = true;
        status.counters.crc_errors += u64::from(is_bad);
        if self.checked == BLOCKS_CHECKED {
            self.checked = 0;
            self.bad = 0;
        }
        self.checked += 1;
        self.bad += u16::from(is_bad);
        self.bad < BAD_BLOCKS_OF_FALSE_ALIGNMENT
    }
}
