//! Cuts a line's bits into frames.
//!
//! It yields a frame for every 125 µs of input, aligned or not, so that packets keep their pace
//! through a fault.

use super::e1_receive::E1Receiver;
use super::receive_status::ReceiveStatus;
use super::t1_receive::T1Receiver;
use super::{BLOCK_FRAMES, PerTimeslot};
use crate::bits::{BitReader, words};
use crate::kernels::prefetch;
use crate::status::{Alarm, FramingCounters};
use crate::{Kernels, LineFormat, LineType};

/// The E1 search looks back two frames and a byte.
const HISTORY_BYTES: usize = 65;
/// So many frames of all ones are AIS, and of all zeros LOS: two periods of 512 bits.
const FRAMES_TO_ALARM: u8 = 4;

/// Of a T1 frame: the F-bit in the bottom of the first byte, and 24 timeslots.
const T1_MASK: PerTimeslot = {
    let mut mask = [0; 32];
    let mut timeslot = 24;
    while timeslot > 0 {
        mask[timeslot] = 0xFF;
        timeslot -= 1;
    }
    mask[0] = 1;
    mask
};

/// Frames that have come from a line. One that was out of alignment is all ones.
#[derive(Default)]
pub struct Block {
    frames: [PerTimeslot; BLOCK_FRAMES],
    len: usize,
    /// A bit for each frame that was out of alignment.
    faults: u32,
    /// With CAS, each frame's place in the multiframe. The count runs on while the multiframe is
    /// lost.
    pub(crate) indices: [u8; BLOCK_FRAMES],
}

impl Block {
    /// In the order in which they came: at most [`BLOCK_FRAMES`].
    pub fn frames(&self) -> &[PerTimeslot] {
        &self.frames[..self.len]
    }

    /// With CAS, how many frames from `first` on have places that count up by one.
    #[inline]
    pub(crate) fn consecutive_frames(&self, first: usize) -> usize {
        // All the places are compared at once, each in a byte of a word.
        let places = u64::from_le_bytes(self.indices) >> (8 * first);
        let counting_up = (places & 0xFF) * 0x0101_0101_0101_0101 + 0x0706_0504_0302_0100;
        let matching = (places ^ counting_up).trailing_zeros() as usize / 8;
        matching.min(self.len - first)
    }

    /// Whether all of these frames came while the line was in frame alignment.
    pub fn is_aligned(&self, frames: std::ops::Range<usize>) -> bool {
        self.faults >> frames.start & ((1 << frames.len()) - 1) == 0
    }
}

enum Receiver {
    E1(E1Receiver),
    T1(Box<T1Receiver>),
}

/// Finds the frames, alarms and ABCD bits in the bits that come from a customer.
pub struct Deframer {
    format: LineFormat,
    reader: BitReader,
    /// The last two frames of clean E1 blocks, which have bypassed the reader. They are all the
    /// history that a search needs, because at least one more frame goes through the reader before
    /// one starts.
    bypassed: Option<[PerTimeslot; 2]>,
    receiver: Receiver,
    status: ReceiveStatus,
    frames_of_ones: u8,
    frames_of_zeros: u8,
    kernels: Kernels,
}

impl Deframer {
    /// A deframer that has yet to find alignment. The format must be a framed one.
    pub fn new(format: LineFormat) -> Deframer {
        Deframer {
            format,
            reader: BitReader::new(HISTORY_BYTES, (BLOCK_FRAMES + 2) * 32),
            bypassed: None,
            receiver: match format.line_type() {
                LineType::E1 => Receiver::E1(E1Receiver::new(format)),
                _ => Receiver::T1(Box::new(T1Receiver::new(format))),
            },
            status: ReceiveStatus::default(),
            frames_of_ones: 0,
            frames_of_zeros: 0,
            kernels: Kernels::best(),
        }
    }

    /// The bytes that are still needed for `frames` more frames, at most [`BLOCK_FRAMES`].
    pub fn shortfall(&self, frames: usize) -> usize {
        self.reader.shortfall(frames * self.format.frame_bits())
    }

    /// Room for the line's next `len` bytes, at most the [`shortfall`](Self::shortfall) of a block.
    pub fn input(&mut self, len: usize) -> &mut [u8] {
        self.reader.append(len)
    }

    /// Fills `block` with as many frames as the input holds. Returns false if that is none.
    pub fn next_block(&mut self, block: &mut Block) -> bool {
        block.len = 0;
        block.faults = 0;
        self.cut(block);
        block.len > 0
    }

    /// Takes the line's next `len` bytes from `read`, which says whether it has a signal, and fills
    /// `block` from them.
    #[inline(always)]
    pub(crate) fn read_block(
        &mut self,
        len: usize,
        block: &mut Block,
        read: impl FnOnce(&mut [u8]) -> bool,
    ) {
        block.len = 0;
        block.faults = 0;
        let has_signal = if self.is_in_step()
            && let (Receiver::E1(receiver), 0) = (&mut self.receiver, len % 32)
        {
            let frames = &mut block.frames[..len / 32];
            let has_signal = read(frames.as_flattened_mut());
            if has_signal {
                block.len = receiver.clean_frames(frames, &mut block.indices, &mut self.status);
            }
            if block.len == frames.len() {
                if let Some(last) = frames.last_chunk() {
                    self.bypassed = Some(*last);
                    return;
                }
                if let ([only], Some(bypassed)) = (&*frames, &mut self.bypassed) {
                    *bypassed = [bypassed[1], *only];
                    return;
                }
            }
            self.end_bypass(frames, block.len);
            has_signal
        } else {
            read(self.reader.append(len))
        };
        if has_signal { self.cut(block) } else { self.cut_without_signal(block) }
    }

    /// Does what [`read_block`](Self::read_block) does, and never bypasses the bit reader.
    pub(crate) fn read_block_by_bits(
        &mut self,
        len: usize,
        block: &mut Block,
        read: impl FnOnce(&mut [u8]) -> bool,
    ) {
        block.len = 0;
        block.faults = 0;
        let has_signal = read(self.reader.append(len));
        if has_signal { self.cut(block) } else { self.cut_without_signal(block) }
    }

    /// Gives the reader the frames that bypassed it, and then `frames`, of which the first `clean`
    /// have been handled.
    fn end_bypass(&mut self, frames: &[PerTimeslot], clean: usize) {
        if let Some(bypassed) = self.bypassed.take() {
            self.reader.append(size_of_val(&bypassed)).copy_from_slice(bypassed.as_flattened());
            self.reader.skip(8 * size_of_val(&bypassed));
        }
        self.reader.append(size_of_val(frames)).copy_from_slice(frames.as_flattened());
        self.reader.skip(8 * size_of_val(&frames[..clean]));
    }

    /// Whether the line's next byte begins a frame of an aligned signal.
    #[inline(always)]
    fn is_in_step(&self) -> bool {
        self.status.aligned && self.reader.buffered() == 0
    }

    #[inline(never)]
    fn cut(&mut self, block: &mut Block) {
        match self.receiver {
            Receiver::E1(_) => self.fill::<256>(block),
            Receiver::T1(_) => self.fill::<193>(block),
        }
    }

    #[inline]
    fn fill<const BITS: usize>(&mut self, block: &mut Block) {
        let (before, mask) = if BITS == 256 { (0, &[0xFF; 32]) } else { (7, &T1_MASK) };
        let last_index = self.format.multiframe_frames() - 1;
        // Frames are cut on the assumption that alignment holds. If it moves, the rest are cut
        // again.
        while let count @ 1.. =
            (self.reader.buffered().max(0) as usize / BITS).min(BLOCK_FRAMES - block.len)
        {
            let (bytes, position) = self.reader.view();
            let frames = &mut block.frames[block.len..][..count];
            if BITS == 256 && position % 8 == 0 {
                frames.as_flattened_mut().copy_from_slice(&bytes[position / 8..][..32 * count]);
            } else {
                self.kernels.shift(bytes, position - before, BITS, mask, frames);
            }
            let clean = match &mut self.receiver {
                Receiver::E1(receiver) if BITS == 256 => {
                    receiver.clean_frames(frames, &mut block.indices[block.len..], &mut self.status)
                }
                _ => 0,
            };
            block.len += clean;
            self.reader.skip(clean * BITS);
            let folded = if BITS == 193 { self.kernels.fold_t1(frames) } else { [0; BLOCK_FRAMES] };
            for (frame, folded) in frames[clean..].iter_mut().zip(folded) {
                let reader = &self.reader;
                let status = &mut self.status;
                let advance = match &mut self.receiver {
                    Receiver::E1(receiver) if BITS == 256 => receiver.frame(reader, frame, status),
                    Receiver::T1(receiver) if BITS == 193 => {
                        receiver.frame(reader, frame, folded, status)
                    }
                    _ => BITS,
                };
                block.indices[block.len] = status.index;
                status.index = if status.index == last_index { 0 } else { status.index + 1 };
                if status.aligned {
                    self.frames_of_ones = 0;
                    self.frames_of_zeros = 0;
                } else {
                    let received = std::mem::replace(frame, [0xFF; 32]);
                    self.classify_unframed(&received);
                    block.faults |= 1 << block.len;
                }
                block.len += 1;
                self.reader.skip(advance);
                if advance != BITS {
                    break;
                }
            }
        }
    }

    /// Counts the frames of all ones or all zeros, for AIS and LOS.
    #[cold]
    fn classify_unframed(&mut self, frame: &PerTimeslot) {
        let payload = if self.format.line_type() == LineType::E1 { frame } else { &frame[1..25] };
        let ones: u32 = words(payload).map(u64::count_ones).sum();
        let run = |frames: u8, goes_on: bool| if goes_on { frames.saturating_add(1) } else { 0 };
        // One zero in a frame is allowed, so that bit errors do not clear AIS.
        self.frames_of_ones = run(self.frames_of_ones, ones + 1 >= 8 * payload.len() as u32);
        self.frames_of_zeros = run(self.frames_of_zeros, ones == 0);
    }

    /// Yields frames of all ones while the device has no signal. Alignment must be found afresh
    /// afterward.
    #[cold]
    pub(super) fn cut_without_signal(&mut self, block: &mut Block) {
        let bits = self.format.frame_bits();
        let frames = self.format.multiframe_frames();
        block.len = (self.reader.buffered().max(0) as usize / bits).min(BLOCK_FRAMES);
        block.frames = [[0xFF; 32]; BLOCK_FRAMES];
        block.faults = (1 << block.len) - 1;
        self.reader.skip(block.len * bits);
        for index in &mut block.indices[..block.len] {
            *index = self.status.index;
            self.status.index = if *index + 1 == frames { 0 } else { *index + 1 };
        }
        self.frames_of_ones = self.frames_of_ones.saturating_add(block.len as u8);
        self.frames_of_zeros = 0;
        self.status.lose_alignment();
        match &mut self.receiver {
            Receiver::E1(receiver) => receiver.restart(),
            Receiver::T1(receiver) => receiver.restart(),
        }
    }

    /// The most serious thing wrong with the incoming signal, or `None` if it is good.
    pub fn alarm(&self) -> Option<Alarm> {
        match &self.status {
            ReceiveStatus { aligned: false, .. } if self.frames_of_zeros >= FRAMES_TO_ALARM => {
                Some(Alarm::Los)
            }
            ReceiveStatus { aligned: false, .. } if self.frames_of_ones >= FRAMES_TO_ALARM => {
                Some(Alarm::Ais)
            }
            ReceiveStatus { aligned: false, .. } => Some(Alarm::Lof),
            ReceiveStatus { remote_alarm: true, .. } => Some(Alarm::Rai),
            ReceiveStatus { cas_aligned: false, .. } if self.format.cas().is_some() => {
                Some(Alarm::Lomf)
            }
            _ => None,
        }
    }

    /// The ABCD bits of the last whole multiframe. They freeze during a fault.
    pub fn signalling(&self) -> Option<&PerTimeslot> {
        self.status.signalling.as_ref()
    }

    pub(crate) fn lacks_crc4(&self) -> bool {
        self.status.lacks_crc4
    }

    /// The framing and CRC errors since it was made.
    pub fn counters(&self) -> FramingCounters {
        self.status.counters
    }

    #[inline(always)]
    pub(crate) fn prefetch(&self) {
        if self.bypassed.is_none() {
            let bytes = self.reader.view().0.as_ptr();
            prefetch(bytes.cast::<[u8; HISTORY_BYTES + 32 * BLOCK_FRAMES + 64]>());
        }
    }

    /// How far the input reaches beyond the start of the next frame.
    pub(crate) fn buffered_bits(&self) -> isize {
        self.reader.buffered()
    }
}
