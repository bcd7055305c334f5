//! The kernels for any processor.

use super::Selection;
use super::folding::{E1_MODULUS, T1_DEGREE, T1_WEIGHTS};
use super::subframes::{self, Subframe, WHOLE_BYTES};
use crate::bits::{PartialByte, words};
use crate::{BLOCK_FRAMES, PerTimeslot};

pub(super) fn gather(selection: &Selection, frames: &[PerTimeslot], out: &mut Vec<u8>) {
    for frame in frames {
        selection.timeslots.runs().for_each(|run| out.extend_from_slice(&frame[run]));
    }
}

pub(super) fn scatter(selection: &Selection, mut bytes: &[u8], frames: &mut [PerTimeslot]) {
    for frame in frames {
        for run in selection.timeslots.runs() {
            let (head, rest) = bytes.split_at(run.len());
            frame[run].copy_from_slice(head);
            bytes = rest;
        }
    }
}

pub(super) fn shift(
    bytes: &[u8],
    first_bit: usize,
    stride: usize,
    mask: &PerTimeslot,
    frames: &mut [PerTimeslot],
) {
    for (frame, bit) in frames.iter_mut().zip((first_bit..).step_by(stride)) {
        let source = &bytes[bit / 8..][..33];
        let shifted = words(source)
            .zip(words(&source[1..]))
            .map(|(word, later)| word << (bit % 8) | (later & 0xFF) >> (8 - bit % 8));
        for ((out, word), mask) in frame.as_chunks_mut().0.iter_mut().zip(shifted).zip(words(mask))
        {
            *out = (word & mask).to_be_bytes();
        }
    }
}

#[inline(always)]
fn shift_subframe(source: &Subframe, count: usize) -> [u8; WHOLE_BYTES] {
    let mut shifted = [0; WHOLE_BYTES];
    let pairs = words(source).zip(words(&source[1..]));
    for (out, (word, later)) in shifted.as_chunks_mut().0.iter_mut().zip(pairs) {
        *out = (word << count | later >> (8 - count)).to_be_bytes();
    }
    shifted
}

pub(super) fn pad_t1(payload: &mut [u8], first_bit: usize) {
    subframes::pad(payload, first_bit, shift_subframe);
}

pub(super) fn unpad_t1(payload: &[u8], carry: &mut PartialByte, out: &mut [u8]) {
    subframes::unpad(payload, carry, out, shift_subframe);
}

pub(super) fn fold_e1(sum: &mut PerTimeslot, frames: &[PerTimeslot]) {
    for frame in frames {
        for (sum, byte) in sum.iter_mut().zip(frame) {
            *sum = *sum << 1 ^ ((*sum >> 7) * E1_MODULUS) ^ byte;
        }
    }
}

pub(super) fn mark_and_fold_e1(sum: &mut PerTimeslot, frames: &mut [PerTimeslot], words: u64) {
    frames.iter_mut().zip(words.to_le_bytes()).for_each(|(frame, word)| frame[0] = word);
    fold_e1(sum, frames);
}

pub(super) fn fold_t1(frames: &[PerTimeslot]) -> [u64; BLOCK_FRAMES] {
    let mut folded = [0; BLOCK_FRAMES];
    let low = (1 << T1_DEGREE) - 1;
    for (folded, frame) in folded.iter_mut().zip(frames) {
        for ((word, weight), keep) in
            words(frame).zip(T1_WEIGHTS).zip([u64::MAX >> 8, u64::MAX, u64::MAX, u64::MAX])
        {
            let word = word & keep & low ^ (word & keep) >> T1_DEGREE;
            *folded ^= word << weight & low | word >> (u64::from(T1_DEGREE) - weight);
        }
    }
    folded
}

pub(super) fn count_errors(seen: &[u8], expected: &[u8], mask: u8) -> u64 {
    seen.iter()
        .zip(expected)
        .map(|(seen, expected)| u64::from(((seen ^ expected) & mask).count_ones()))
        .sum()
}
