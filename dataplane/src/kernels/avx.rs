//! The kernels for x86-64. A frame is one 256-bit register.

use std::arch::x86_64::*;

use super::folding::{E1_MODULUS, T1_DEGREE, T1_WEIGHTS};
use super::subframes::{self, Subframe, WHOLE_BYTES};
use super::{Selection, scalar};
use crate::bits::PartialByte;
use crate::{BLOCK_FRAMES, PerTimeslot};

#[inline(always)]
fn load(bytes: &[u8; 32]) -> __m256i {
    // SAFETY: both types are 32 plain bytes.
    unsafe { std::mem::transmute(*bytes) }
}

#[inline(always)]
fn store(vector: __m256i) -> [u8; 32] {
    // SAFETY: both types are 32 plain bytes.
    unsafe { std::mem::transmute(vector) }
}

/// AVX2 shuffles within halves, so each half is tried as the source.
#[target_feature(enable = "avx2")]
#[inline]
fn permute(bytes: __m256i, indices: __m256i) -> __m256i {
    let from_low = _mm256_shuffle_epi8(_mm256_permute2x128_si256::<0x00>(bytes, bytes), indices);
    let from_high = _mm256_shuffle_epi8(_mm256_permute2x128_si256::<0x11>(bytes, bytes), indices);
    _mm256_blendv_epi8(from_low, from_high, _mm256_slli_epi16::<3>(indices))
}

#[inline(always)]
fn gather_with(
    width: usize,
    frames: &[PerTimeslot],
    out: &mut Vec<u8>,
    pick: impl Fn(__m256i) -> __m256i,
) {
    let start = out.len();
    let len = frames.len() * width;
    out.reserve(len + 32);
    let mut write = |index: usize, frame: &PerTimeslot| {
        let at = start + index * width;
        // SAFETY: `at` is below `start + len`, and there is capacity for 32 bytes beyond that.
        unsafe { out.as_mut_ptr().add(at).cast::<[u8; 32]>().write(store(pick(load(frame)))) };
    };
    // The arms are alike, but the first has a fixed length, so the compiler unrolls it.
    match <&[PerTimeslot; BLOCK_FRAMES]>::try_from(frames) {
        Ok(block) => block.iter().enumerate().for_each(|(index, frame)| write(index, frame)),
        Err(_) => frames.iter().enumerate().for_each(|(index, frame)| write(index, frame)),
    }
    // SAFETY: the writes above have covered every byte up to here.
    unsafe { out.set_len(start + len) };
}

#[inline(always)]
fn scatter_with(
    selection: &Selection,
    bytes: &[u8],
    frames: &mut [PerTimeslot],
    merge: impl Fn(__m256i, __m256i, u8) -> __m256i,
) {
    let Some(last) = bytes.last_chunk() else {
        return scalar::scatter(selection, bytes, frames);
    };
    let mut rest = bytes;
    for frame in frames {
        *frame = store(match rest.first_chunk() {
            Some(bundle) => merge(load(frame), load(bundle), 0),
            // A load here would pass the end, so the last 32 bytes are loaded and the indices are
            // offset to match.
            None => merge(load(frame), load(last), 32 - rest.len() as u8),
        });
        rest = &rest[selection.width..];
    }
}

#[target_feature(enable = "avx2")]
pub(super) fn gather(selection: &Selection, frames: &[PerTimeslot], out: &mut Vec<u8>) {
    let sources = load(&selection.sources);
    gather_with(selection.width, frames, out, |frame| permute(frame, sources));
}

#[target_feature(enable = "avx2,avx512vbmi,avx512vl,avx512bw")]
pub(super) fn gather_512(selection: &Selection, frames: &[PerTimeslot], out: &mut Vec<u8>) {
    let sources = load(&selection.sources);
    gather_with(selection.width, frames, out, |frame| _mm256_permutexvar_epi8(sources, frame));
}

#[target_feature(enable = "avx2")]
pub(super) fn scatter(selection: &Selection, bytes: &[u8], frames: &mut [PerTimeslot]) {
    let places = load(&selection.places);
    scatter_with(selection, bytes, frames, |frame, bundle, offset| {
        _mm256_blendv_epi8(
            permute(bundle, _mm256_add_epi8(places, _mm256_set1_epi8(offset as i8))),
            frame,
            places,
        )
    });
}

#[target_feature(enable = "avx2,avx512vbmi,avx512vl,avx512bw")]
pub(super) fn scatter_512(selection: &Selection, bytes: &[u8], frames: &mut [PerTimeslot]) {
    let places = load(&selection.places);
    let ours = !_mm256_movepi8_mask(places);
    scatter_with(selection, bytes, frames, |frame, bundle, offset| {
        _mm256_mask_permutexvar_epi8(
            frame,
            ours,
            _mm256_add_epi8(places, _mm256_set1_epi8(offset as i8)),
            bundle,
        )
    });
}

/// Each byte of `own` moved up by 0 to 8 bits, with the top of that byte of `next` below it.
#[target_feature(enable = "avx2")]
#[inline]
fn shift_bytes(own: __m256i, next: __m256i, count: usize) -> __m256i {
    let count = count as i32;
    // AVX2 can't shift single bytes, so it shifts 16-bit words and masks off the bits that cross
    // between bytes.
    let from_own = _mm256_set1_epi8((0xFF << count) as i8);
    let high = _mm256_and_si256(from_own, _mm256_sll_epi16(own, _mm_cvtsi32_si128(count)));
    let low = _mm256_andnot_si256(from_own, _mm256_srl_epi16(next, _mm_cvtsi32_si128(8 - count)));
    _mm256_or_si256(high, low)
}

#[target_feature(enable = "avx2")]
pub(super) fn shift(
    bytes: &[u8],
    first_bit: usize,
    stride: usize,
    mask: &PerTimeslot,
    frames: &mut [PerTimeslot],
) {
    let mask = load(mask);
    for (frame, bit) in frames.iter_mut().zip((first_bit..).step_by(stride)) {
        let source = &bytes[bit / 8..][..33];
        let [own, next] = [source.first_chunk(), source.last_chunk()]
            .map(|bytes| load(bytes.unwrap_or(&[0; 32])));
        *frame = store(_mm256_and_si256(shift_bytes(own, next, bit % 8), mask));
    }
}

#[target_feature(enable = "avx2")]
#[inline]
fn shift_subframe(source: &Subframe, count: usize) -> [u8; WHOLE_BYTES] {
    // The halves of a register overlap by 8 bytes, so that nothing beyond the subframe is touched.
    let load_from = |start: usize| {
        let low = source[start..][..16].as_ptr();
        let high = source[start + 8..][..16].as_ptr();
        // SAFETY: each points to 16 bytes, which need no alignment.
        unsafe { _mm256_loadu2_m128i(high.cast(), low.cast()) }
    };
    let halves = store(shift_bytes(load_from(0), load_from(1), count));
    let mut shifted = [0; WHOLE_BYTES];
    shifted[..16].copy_from_slice(&halves[..16]);
    shifted[16..].copy_from_slice(&halves[24..]);
    shifted
}

#[target_feature(enable = "avx2")]
pub(super) fn pad_t1(payload: &mut [u8], first_bit: usize) {
    subframes::pad(payload, first_bit, |source, count| shift_subframe(source, count));
}

#[target_feature(enable = "avx2")]
pub(super) fn unpad_t1(payload: &[u8], carry: &mut PartialByte, out: &mut [u8]) {
    subframes::unpad(payload, carry, out, |source, count| shift_subframe(source, count));
}

#[target_feature(enable = "avx2")]
#[inline]
fn fold_in(sum: __m256i, frame: __m256i) -> __m256i {
    let modulus = _mm256_set1_epi8(E1_MODULUS as i8);
    let overflow = _mm256_and_si256(_mm256_cmpgt_epi8(_mm256_setzero_si256(), sum), modulus);
    _mm256_xor_si256(_mm256_xor_si256(_mm256_add_epi8(sum, sum), frame), overflow)
}

#[target_feature(enable = "avx2")]
pub(super) fn fold_e1(sum: &mut PerTimeslot, frames: &[PerTimeslot]) {
    assert!(frames.len() <= BLOCK_FRAMES);
    *sum = store(frames.iter().fold(load(sum), |sum, frame| fold_in(sum, load(frame))));
}

#[target_feature(enable = "avx2")]
pub(super) fn mark_and_fold_e1(sum: &mut PerTimeslot, frames: &mut [PerTimeslot], words: u64) {
    assert!(frames.len() <= BLOCK_FRAMES);
    let mut folded = load(sum);
    let mut words = _mm256_setr_epi64x(words as i64, 0, 0, 0);
    for frame in frames {
        let marked = _mm256_blendv_epi8(load(frame), words, _mm256_setr_epi64x(0xFF, 0, 0, 0));
        *frame = store(marked);
        folded = fold_in(folded, marked);
        words = _mm256_srli_epi64::<8>(words);
    }
    *sum = store(folded);
}

#[target_feature(enable = "avx2")]
pub(super) fn fold_t1(frames: &[PerTimeslot]) -> [u64; BLOCK_FRAMES] {
    // Reverses the bytes of each word, and clears the frame's first.
    let big_endian = _mm256_set_epi64x(
        0x0809_0A0B_0C0D_0E0F,
        0x0001_0203_0405_0607,
        0x0809_0A0B_0C0D_0E0F,
        0x8001_0203_0405_0607u64 as i64,
    );
    let degree = _mm256_set1_epi64x(T1_DEGREE.into());
    let [a, b, c, d] = T1_WEIGHTS.map(|weight| weight as i64);
    let low = _mm256_set1_epi64x(((1u64 << T1_DEGREE) - 1) as i64);
    let left = _mm256_setr_epi64x(a, b, c, d);
    let mut folded = [0; BLOCK_FRAMES];
    let right = _mm256_sub_epi64(degree, left);
    for (folded, frame) in folded.iter_mut().zip(frames) {
        let words = _mm256_shuffle_epi8(load(frame), big_endian);
        let words =
            _mm256_xor_si256(_mm256_and_si256(words, low), _mm256_srlv_epi64(words, degree));
        let words = _mm256_or_si256(
            _mm256_and_si256(_mm256_sllv_epi64(words, left), low),
            _mm256_srlv_epi64(words, right),
        );
        let halves =
            _mm_xor_si128(_mm256_castsi256_si128(words), _mm256_extracti128_si256::<1>(words));
        *folded =
            _mm_cvtsi128_si64(_mm_xor_si128(halves, _mm_unpackhi_epi64(halves, halves))) as u64;
    }
    folded
}

#[target_feature(enable = "avx2")]
pub(super) fn count_errors(seen: &[u8], expected: &[u8], mask: u8) -> u64 {
    let len = seen.len().min(expected.len());
    let (seen, seen_rest) = seen[..len].as_chunks();
    let (expected, expected_rest) = expected[..len].as_chunks();
    let ones_in_nibble =
        _mm256_broadcastsi128_si256(_mm_setr_epi8(0, 1, 1, 2, 1, 2, 2, 3, 1, 2, 2, 3, 2, 3, 3, 4));
    let low = _mm256_set1_epi8((mask & 0xF) as i8);
    let high = _mm256_set1_epi8((mask >> 4) as i8);
    let mut sums = _mm256_setzero_si256();
    for (seen, expected) in seen.iter().zip(expected) {
        let wrong = _mm256_xor_si256(load(seen), load(expected));
        let nibbles =
            [_mm256_and_si256(wrong, low), _mm256_and_si256(_mm256_srli_epi16::<4>(wrong), high)];
        let ones = _mm256_add_epi8(
            _mm256_shuffle_epi8(ones_in_nibble, nibbles[0]),
            _mm256_shuffle_epi8(ones_in_nibble, nibbles[1]),
        );
        sums = _mm256_add_epi64(sums, _mm256_sad_epu8(ones, _mm256_setzero_si256()));
    }
    store(sums).as_chunks().0.iter().map(|sum| u64::from_ne_bytes(*sum)).sum::<u64>()
        + scalar::count_errors(seen_rest, expected_rest, mask)
}
