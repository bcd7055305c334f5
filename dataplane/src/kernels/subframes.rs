//! The walk over a packet of octet-aligned T1 (RFC 4553, section 5.2), which every level shares.
//!
//! A frame's 193 bits touch exactly 25 bytes of the line, wherever in a byte they begin. A level
//! supplies `shift`, which gives the 24 bytes that begin from 0 to 8 bits into such 25.

use crate::bits::PartialByte;
use crate::service::T1_SUBFRAME;

pub(super) type Subframe = [u8; T1_SUBFRAME];
/// The bytes of a subframe that hold no padding.
pub(super) const WHOLE_BYTES: usize = T1_SUBFRAME - 1;
/// The one bit of the last byte that is not padding.
const LAST_BIT: u8 = 0x80;
/// Eight frames, which is the default. They end on a byte, so that every shift is a constant.
const USUAL_LEN: usize = 8 * T1_SUBFRAME;

#[inline(always)]
pub(super) fn pad(
    payload: &mut [u8],
    first_bit: usize,
    shift: impl Fn(&Subframe, usize) -> [u8; WHOLE_BYTES],
) {
    // The arms are alike, but the compiler unrolls the first.
    match <&mut [u8; USUAL_LEN]>::try_from(&mut *payload) {
        Ok(usual) if first_bit == 0 => pad_each(usual, 0, shift),
        _ => pad_each(payload, first_bit, shift),
    }
}

#[inline(always)]
fn pad_each(
    payload: &mut [u8],
    first_bit: usize,
    shift: impl Fn(&Subframe, usize) -> [u8; WHOLE_BYTES],
) {
    // Frames move toward the end, so the last goes first.
    for frame in (0..payload.len() / T1_SUBFRAME).rev() {
        let bit = first_bit + frame * (8 * WHOLE_BYTES + 1);
        let source: &Subframe = payload[bit / 8..].first_chunk().expect("padding only lengthens");
        let whole = shift(source, bit % 8);
        let last = source[WHOLE_BYTES] << (bit % 8) & LAST_BIT;
        let subframe = &mut payload[frame * T1_SUBFRAME..][..T1_SUBFRAME];
        subframe[..WHOLE_BYTES].copy_from_slice(&whole);
        subframe[WHOLE_BYTES] = last;
    }
}

#[inline(always)]
pub(super) fn unpad(
    payload: &[u8],
    carry: &mut PartialByte,
    out: &mut [u8],
    shift: impl Fn(&Subframe, usize) -> [u8; WHOLE_BYTES],
) {
    // The arms are alike, but the compiler unrolls the first.
    *carry = match <&[u8; USUAL_LEN]>::try_from(payload) {
        Ok(usual) if carry.len == 0 => unpad_each(usual, PartialByte::default(), out, shift),
        _ => unpad_each(payload, *carry, out, shift),
    };
}

#[inline(always)]
fn unpad_each(
    payload: &[u8],
    mut carry: PartialByte,
    out: &mut [u8],
    shift: impl Fn(&Subframe, usize) -> [u8; WHOLE_BYTES],
) -> PartialByte {
    let out = &mut out[..payload.len()];
    let first_bit = usize::from(carry.len);
    for (frame, subframe) in payload.as_chunks().0.iter().enumerate() {
        let bit = first_bit + frame * (8 * WHOLE_BYTES + 1);
        let offset = bit % 8;
        let bytes = &mut out[bit / 8..][..T1_SUBFRAME];
        bytes[0] = carry.bits | subframe[0] >> offset;
        let shifted = shift(subframe, 8 - offset);
        // Any padding lands in the last of these, which the next frame's first byte replaces.
        bytes[1..].copy_from_slice(&shifted);
        carry.len = (offset as u8 + 1) % 8;
        carry.bits = shifted[WHOLE_BYTES - 1] & !(0xFF >> carry.len);
    }
    carry
}
