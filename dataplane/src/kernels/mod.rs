//! The loops that touch every byte of a framed line. Each takes a block of frames, and has a
//! vector version that is chosen at run time.

#![allow(unsafe_code)]

#[cfg(target_arch = "x86_64")]
mod avx;
mod scalar;
#[cfg(test)]
mod tests;

use std::sync::LazyLock;

use crate::{BLOCK_FRAMES, PerTimeslot, Timeslots};

#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
enum Level {
    Scalar,
    Avx2,
    Avx512,
}

/// A set of kernels that this processor can run. Nothing else makes a value of it.
#[derive(Clone, Copy, Debug)]
pub struct Kernels(Level);

/// x⁸+x²+1, the square of CRC-4's polynomial, without its leading term.
const E1_MODULUS: u8 = 0x05;
const T1_DEGREE: u32 = 63;
/// The power of x that each word of a T1 frame stands for. Its last seven bytes are empty.
const T1_WEIGHTS: [u64; 4] = [10, 9, 8, 7];

/// The byte shuffles between a frame and a bundle of its timeslots.
#[derive(Clone, Copy)]
pub struct Selection {
    timeslots: Timeslots,
    width: usize,
    /// For each place in the bundle, its timeslot.
    sources: [u8; 32],
    /// For each timeslot, its place in the bundle; or the top bit, if it has none.
    places: [u8; 32],
}

impl Selection {
    pub fn new(timeslots: Timeslots) -> Selection {
        let mut sources = [0; 32];
        let mut places = [0x80; 32];
        for (place, timeslot) in timeslots.iter().enumerate() {
            sources[place] = timeslot as u8;
            places[timeslot] = place as u8;
        }
        Selection { timeslots, width: timeslots.len(), sources, places }
    }

    pub fn timeslots(&self) -> Timeslots {
        self.timeslots
    }
}

/// Where something is that will soon be read. It need not stay valid.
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
    /// From the slowest to the fastest.
    pub fn available() -> impl Iterator<Item = Kernels> {
        #[cfg(target_arch = "x86_64")]
        let (avx2, _avx512) = {
            use std::arch::is_x86_feature_detected as has;
            (
                has!("avx2"),
                has!("avx2") && has!("avx512vbmi") && has!("avx512vl") && has!("avx512bw"),
            )
        };
        #[cfg(not(target_arch = "x86_64"))]
        let avx2 = false;
        let avx512 = false;
        [(Level::Scalar, true), (Level::Avx2, avx2), (Level::Avx512, avx512)]
            .into_iter()
            .filter(|(_, has)| *has)
            .map(|(level, _)| Kernels(level))
    }

    pub fn best() -> Kernels {
        static BEST: LazyLock<Kernels> =
            LazyLock::new(|| Kernels::available().last().unwrap_or(Kernels(Level::Scalar)));
        *BEST
    }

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

    /// The same for up to a block of frames, once it has filled their timeslots 0 from `words`, low
    /// byte first. To read a frame just after writing one byte of it would stall.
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

    /// The bits that differ, of those in `mask`.
    #[inline]
    pub fn count_errors(self, seen: &[u8], expected: &[u8], mask: u8) -> u64 {
        dispatch!(self, count_errors, count_errors, count_errors, (seen, expected, mask))
    }
}
