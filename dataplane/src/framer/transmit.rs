//! Builds frames around the customer's timeslots.

use super::crc::{Crc4, Crc6};
use super::e1_cas::{self, CasMultiframe};
use super::*;
use crate::bits::{BitWriter, words};
use crate::{Framing, Kernels, LineFormat, LineType, Timeslots};

/// HDLC flags fill an idle ESF data link.
const DATA_LINK_IDLE: u16 = 0x7E7E;
/// Sa4 to Sa8.
const SPARE_BITS: u8 = 0x1F;

/// Adds the framing, CRC, ABCD bits and alarms to the timeslots that go to a customer.
pub struct Framer {
    format: LineFormat,
    index: u8,
    writer: BitWriter,
    crc_4: Crc4,
    crc_6: Crc6,
    kernels: Kernels,
    previous_crc: u8,
    /// Errored PSN-bound blocks for which no E bit has been cleared yet.
    unreported_crc_errors: u8,
    data_link_bit: u8,
    /// This multiframe's ABCD bits: a T1's by timeslot, and an E1's as they are sent.
    signalling: PerTimeslot,
    timeslots_16: CasMultiframe,
    next_signalling: PerTimeslot,
    /// The T1 timeslots whose lowest bit carries signalling.
    pub(crate) robbed: Timeslots,
    pub(crate) ais: bool,
    pub(crate) multiframe_alarm: bool,
    /// Sends both E bits as zero, as toward equipment without CRC-4 (G.706, B.2.4).
    pub(crate) clears_e_bits: bool,
    remote_alarm: bool,
}

fn idle_signalling(format: LineFormat) -> PerTimeslot {
    [if format.line_type() == LineType::E1 { 0b1101 } else { 0 }; 32]
}

impl Framer {
    /// A framer at the start of a multiframe, with idle ABCD bits. The format must be a framed one.
    pub fn new(format: LineFormat) -> Framer {
        let idle = idle_signalling(format);
        Framer {
            format,
            index: 0,
            writer: BitWriter::default(),
            crc_4: Crc4::default(),
            crc_6: Crc6::default(),
            kernels: Kernels::best(),
            previous_crc: 0,
            unreported_crc_errors: 0,
            data_link_bit: 0,
            signalling: idle,
            timeslots_16: CasMultiframe::default(),
            next_signalling: idle,
            robbed: format.cas().map_or(Timeslots::default(), |_| format.timeslots()),
            ais: false,
            multiframe_alarm: false,
            clears_e_bits: false,
            remote_alarm: false,
        }
    }

    /// The ABCD bits to send from the start of the next multiframe.
    pub fn signalling(&mut self) -> &mut PerTimeslot {
        &mut self.next_signalling
    }

    pub(crate) fn reset_signalling(&mut self) {
        self.next_signalling = idle_signalling(self.format);
    }

    /// Starts or stops sending the remote alarm (RAI, or yellow alarm).
    pub fn set_remote_alarm(&mut self, on: bool) {
        self.remote_alarm = on;
    }

    /// Clears one E bit for each errored block that came the other way.
    pub(crate) fn report_crc_errors(&mut self, blocks: u64) {
        self.unreported_crc_errors =
            (u64::from(self.unreported_crc_errors) + blocks).min(255) as u8;
    }

    /// The next frame's place in the multiframe.
    pub(crate) fn index(&self) -> u8 {
        self.index
    }

    /// The bits of the last frame that wait for their byte to fill.
    pub(crate) fn pending_bits(&self) -> usize {
        self.writer.pending()
    }

    /// Completes `frames` and appends them to `out`. A T1's odd bits wait for the next call.
    pub fn emit(&mut self, frames: &mut [PerTimeslot], out: &mut Vec<u8>) {
        for block in frames.chunks_mut(BLOCK_FRAMES) {
            if self.format.line_type() == LineType::E1 {
                out.extend_from_slice(self.complete_e1(block));
            } else {
                self.emit_t1(block, out);
            }
        }
    }

    /// Like [`emit`](Self::emit), for up to one block. Returns the line's bits, for which only a T1
    /// needs `scratch`.
    #[inline(always)]
    pub(crate) fn complete<'a>(
        &mut self,
        block: &'a mut [PerTimeslot],
        scratch: &'a mut Vec<u8>,
    ) -> &'a [u8] {
        if self.format.line_type() == LineType::E1 {
            return self.complete_e1(block);
        }
        scratch.clear();
        self.emit_t1(block, scratch);
        scratch
    }

    #[inline(always)]
    fn complete_e1<'a>(&mut self, block: &'a mut [PerTimeslot]) -> &'a [u8] {
        if self.format.cas().is_some() {
            self.fill_timeslots_16(block);
        }
        self.fill_timeslots_0(block);
        if self.ais {
            block.fill([0xFF; 32]);
        }
        block.as_flattened()
    }

    fn emit_t1(&mut self, block: &mut [PerTimeslot], out: &mut Vec<u8>) {
        self.fill_t1_timeslots(block);
        let folded = self.kernels.fold_t1(block);
        for (frame, folded) in block.iter_mut().zip(folded) {
            frame[0] = self.f_bit(folded);
        }
        if self.ais {
            block.fill([0xFF; 32]);
        }
        for frame in block {
            self.writer.bit(frame[0] != 0, out);
            words(&frame[1..25]).for_each(|word| self.writer.word(word, out));
        }
    }

    /// Puts in what the CRC covers: the signalling, and a T1 SF's remote alarm.
    fn fill_t1_timeslots(&mut self, block: &mut [PerTimeslot]) {
        let has_remote_alarm = self.remote_alarm
            && (self.format.line_type(), self.format.framing()) == (LineType::T1, Framing::Sf);
        let indices = (0..self.format.multiframe_frames()).cycle().skip(self.index.into());
        for (frame, index) in block.iter_mut().zip(indices) {
            if index == 0 {
                self.signalling = self.next_signalling;
            }
            frame[25..].fill(0);
            if let Some(shift) = robbed_bit(index) {
                for timeslot in self.robbed.iter() {
                    frame[timeslot] = frame[timeslot] & !1 | self.signalling[timeslot] >> shift & 1;
                }
            }
            if has_remote_alarm {
                for byte in frame {
                    *byte &= !SF_REMOTE_ALARM_BIT;
                }
            }
        }
    }

    /// The ABCD bits are encoded once, as each multiframe begins.
    fn fill_timeslots_16(&mut self, block: &mut [PerTimeslot]) {
        for (frame, number) in block.iter_mut().zip(usize::from(self.index)..) {
            let index = number % self.timeslots_16.len();
            if index == 0 {
                self.timeslots_16 = e1_cas::encode(&self.next_signalling, self.multiframe_alarm);
            }
            frame[CAS_TIMESLOT] = self.timeslots_16[index];
        }
    }

    #[inline(always)]
    fn fill_timeslots_0(&mut self, mut frames: &mut [PerTimeslot]) {
        let words = alternating(
            FAS,
            NFAS_BIT | SPARE_BITS | if self.remote_alarm { REMOTE_ALARM_BIT } else { 0 },
        );
        if self.format.framing() != Framing::Crc4 {
            let words = (words | alternating(0x80, 0x80)).rotate_right(8 * u32::from(self.index));
            self.index = (self.index + frames.len() as u8) % 16;
            for (frame, word) in frames.iter_mut().zip(words.to_le_bytes()) {
                frame[0] = word;
            }
            return;
        }
        while !frames.is_empty() {
            let place = usize::from(self.index) % SUB_MULTIFRAME;
            let (run, rest) = frames.split_at_mut(frames.len().min(SUB_MULTIFRAME - place));
            frames = rest;
            let first_bits = self.first_bits(place..place + run.len());
            self.index = (self.index + run.len() as u8) % 16;
            self.crc_4.mark_and_add(self.kernels, run, (words | first_bits) >> (8 * place));
            if place + run.len() == SUB_MULTIFRAME {
                self.previous_crc = self.crc_4.finish(self.previous_crc);
            }
        }
    }

    /// Bit 1 of each timeslot 0 in this sub-multiframe: the C bits, the multiframe word and the E
    /// bits. It reports errors only in the E bits of the frames at `places`.
    #[inline]
    fn first_bits(&mut self, places: std::ops::Range<usize>) -> u64 {
        // From four bits to the tops of every other byte, the highest bit first.
        let spread = |bits: u8| {
            (u64::from(bits & 0xF) * (1 << 4 | 1 << 21 | 1 << 38 | 1 << 55)) & alternating(0x80, 0)
        };
        if self.index < 8 {
            return spread(self.previous_crc) | spread(CRC4_MFAS >> 2) << 8;
        }
        let mut words = spread(self.previous_crc) | spread(CRC4_MFAS << 2) << 8 | E_BITS;
        if self.clears_e_bits {
            return words ^ E_BITS;
        }
        for place in [5, 7] {
            if self.unreported_crc_errors > 0 && places.contains(&place) {
                self.unreported_crc_errors -= 1;
                words ^= 0x80 << (8 * place);
            }
        }
        words
    }

    /// Returns the next T1 frame's F-bit, and moves on to the frame after it.
    fn f_bit(&mut self, folded: u64) -> u8 {
        let is_esf = self.format.framing() == Framing::Esf;
        let is_j1 = self.format.line_type() == LineType::J1;
        let index = self.index;
        self.index = if index == 23 { 0 } else { index + 1 };
        let bit = match t1_alignment_bit(is_esf, is_j1, index) {
            Some(bit) => u8::from(bit),
            None if !is_esf => u8::from(self.remote_alarm),
            None if index % 4 == 1 => self.previous_crc >> (5 - index / 4) & 1,
            None => {
                let alarm_word = if is_j1 { J1_ESF_REMOTE_ALARM } else { T1_ESF_REMOTE_ALARM };
                let word = if self.remote_alarm { alarm_word } else { DATA_LINK_IDLE };
                self.data_link_bit = (self.data_link_bit + 15) % 16;
                (word >> self.data_link_bit) as u8 & 1
            }
        };
        self.crc_6.add(bit | u8::from(!is_j1), folded);
        if index == 23 {
            self.previous_crc = self.crc_6.finish();
        }
        bit
    }
}
