//! The loops that touch every byte of a line. Each takes a block of frames or a packet, and has a
//! vector version that is chosen at run time.

#![allow(unsafe_code)]

#[cfg(target_arch = "x86_64")]
mod avx;
mod folding;
mod scalar;
mod selection;
mod subframes;
#[cfg(test)]
mod tests;
pub(crate) mod transpose;

use std::sync::LazyLock;

pub use selection::Selection;

use crate::bits::PartialByte;
use crate::{BLOCK_FRAMES, PerTimeslot};

#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
enum Level {
    Scalar,
    Avx2,
    Avx512,
}

/// A set of kernels that this processor can run. Only [`Kernels::available`] makes a vector one,
/// which is why calling them is safe.
#[derive(Clone, Copy, Debug)]
pub struct Kernels(Level);

/// The address of something that will soon be read, for prefetching. It need not stay valid.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Address(usize);

impl Address {
    #[inline(always)]
    pub(crate) fn of<T: ?Sized>(pointer: *const T) -> Address {
        Address(pointer.addr())
    }

    /// Starts to bring `LEN` bytes into the cache, from `offset` on.
    #[inline(always)]
    pub(crate) fn prefetch<const LEN: usize>(self, offset: usize) {
        prefetch(std::ptr::without_provenance::<[u8; LEN]>(self.0.wrapping_add(offset)));
    }
}

/// Starts to bring a value into the cache. The address need not be a valid one.
#[inline(always)]
pub(crate) fn prefetch<T>(address: *const T) {
    #[cfg(target_arch = "x86_64")]
    for offset in (0..size_of::<T>()).step_by(64) {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        // SAFETY: a prefetch touches no memory, and every x86-64 has it.
        unsafe { _mm_prefetch::<_MM_HINT_T0>(address.cast::<i8>().wrapping_add(offset)) };
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = address;
}

/// Calls the same function of the module that the level names.
macro_rules! dispatch {
    ($kernels:expr, $scalar:ident, $avx2:ident, $avx512:ident, ($($argument:expr),*)) => {
        match $kernels.0 {
            // SAFETY: a `Kernels` of this level exists only if the processor has its features.
            #[cfg(target_arch = "x86_64")]
            Level::Avx2 => unsafe { avx::$avx2($($argument),*) },
            // SAFETY: likewise, and this level includes AVX2.
            #[cfg(target_arch = "x86_64")]
            Level::Avx512 => unsafe { avx::$avx512($($argument),*) },
            _ => scalar::$scalar($($argument),*),
        }
    };
}

impl Kernels {
    /// Every set that this processor can run, from the slowest to the fastest.
    pub fn available() -> impl Iterator<Item = Kernels> {
        #[cfg(target_arch = "x86_64")]
        let (avx2, avx512) = {
            use std::arch::is_x86_feature_detected as has;
            (
                has!("avx2"),
                has!("avx2") && has!("avx512vbmi") && has!("avx512vl") && has!("avx512bw"),
            )
        };
        #[cfg(not(target_arch = "x86_64"))]
        let avx2 = false;
        #[cfg(not(target_arch = "x86_64"))]
        let avx512 = false;
        [(Level::Scalar, true), (Level::Avx2, avx2), (Level::Avx512, avx512)]
            .into_iter()
            .filter(|(_, has)| *has)
            .map(|(level, _)| Kernels(level))
    }

    /// The fastest of those, which is looked up only once.
    pub fn best() -> Kernels {
        static BEST: LazyLock<Kernels> =
            LazyLock::new(|| Kernels::available().last().unwrap_or(Kernels(Level::Scalar)));
        *BEST
    }

    /// `scalar`, `avx2` or `avx512`.
    pub fn name(self) -> &'static str {
        ["scalar", "avx2", "avx512"][self.0 as usize]
    }

    /// Appends the bundle's bytes of each frame. `out` should have 32 bytes to spare beyond them.
    #[inline]
    pub fn gather(self, selection: &Selection, frames: &[PerTimeslot], out: &mut Vec<u8>) {
        dispatch!(self, gather, gather, gather_512, (selection, frames, out))
    }

    /// Fills the bundle's timeslots of each frame from the start of `bytes`.
    #[inline]
    pub fn scatter(self, selection: &Selection, bytes: &[u8], frames: &mut [PerTimeslot]) {
        dispatch!(self, scatter, scatter, scatter_512, (selection, bytes, frames))
    }

    /// Fills each frame with the 256 bits from `first_bit` on, `stride` bits after the last, and
    /// masks them. `bytes` must reach a byte beyond the last frame.
    #[inline]
    pub(crate) fn shift(
        self,
        bytes: &[u8],
        first_bit: usize,
        stride: usize,
        mask: &PerTimeslot,
        frames: &mut [PerTimeslot],
    ) {
        dispatch!(self, shift, shift, shift, (bytes, first_bit, stride, mask, frames))
    }

    /// For each of up to a block of frames, multiplies every byte of `sum` by x, and adds the frame's.
    #[inline]
    pub(crate) fn fold_e1(self, sum: &mut PerTimeslot, frames: &[PerTimeslot]) {
        dispatch!(self, fold_e1, fold_e1, fold_e1, (sum, frames))
    }

    /// Fills each frame's timeslot 0 from `words`, low byte first, and then does
    /// [`fold_e1`](Self::fold_e1). They are one kernel because loading a frame just after storing
    /// one byte of it would stall the processor.
    #[inline]
    pub(crate) fn mark_and_fold_e1(
        self,
        sum: &mut PerTimeslot,
        frames: &mut [PerTimeslot],
        words: u64,
    ) {
        dispatch!(self, mark_and_fold_e1, mark_and_fold_e1, mark_and_fold_e1, (sum, frames, words))
    }

    /// Each of up to a block of frames, without its F-bit, modulo x⁶³+1.
    #[inline]
    pub(crate) fn fold_t1(self, frames: &[PerTimeslot]) -> [u64; BLOCK_FRAMES] {
        dispatch!(self, fold_t1, fold_t1, fold_t1, (frames))
    }

    /// Spreads T1 frames into subframes of 25 bytes, in place. Their bits begin `first_bit`, which
    /// is below 8, into the payload.
    #[inline]
    pub(crate) fn pad_t1(self, payload: &mut [u8], first_bit: usize) {
        dispatch!(self, pad_t1, pad_t1, pad_t1, (payload, first_bit))
    }

    /// Joins `carry` and the subframes' bits at the start of `out`, which is as long as the payload.
    /// What does not fill a byte is left in `carry`.
    #[inline]
    pub(crate) fn unpad_t1(self, payload: &[u8], carry: &mut PartialByte, out: &mut [u8]) {
        dispatch!(self, unpad_t1, unpad_t1, unpad_t1, (payload, carry, out))
    }

    /// Counts the bits that differ, of those that `mask` selects in each byte.
    #[inline]
    pub fn count_errors(self, seen: &[u8], expected: &[u8], mask: u8) -> u64 {
        dispatch!(self, count_errors, count_errors, count_errors, (seen, expected, mask))
    }
}
