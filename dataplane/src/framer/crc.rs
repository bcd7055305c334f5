//! CRC-4 and CRC-6.
//!
//! Dividing each frame by the polynomial would be slow. Instead the frames are folded: summed
//! modulo a multiple of the polynomial, chosen so that this takes only shifts and XORs. The one
//! division comes at the end of the block.

use super::PerTimeslot;
use crate::Kernels;
use crate::bits::words;
use crate::wire::crc;

const CRC_4: u32 = 0b1_0011;
const CRC_6: u32 = 0b100_0011;

/// The CRC-4 of each byte alone, and of each byte followed by a zero byte.
const CRC_4_TABLES: [[u8; 256]; 2] = {
    let mut tables = [[0; 256]; 2];
    let mut byte = 0;
    while byte < 256 {
        tables[0][byte] = crc(byte as u64, 8, CRC_4) as u8;
        tables[1][byte] = crc((byte as u64) << 8, 16, CRC_4) as u8;
        byte += 1;
    }
    tables
};

/// For each bit of the CRC-6, the bits of the folded block whose parity it is.
const CRC_6_TAPS: [u64; 6] = {
    let mut taps = [0; 6];
    let mut index = 0;
    while index < 6 * 64 {
        taps[index / 64] |=
            ((crc(1 << (index % 64), 64, CRC_6) >> (index / 64) & 1) as u64) << (index % 64);
        index += 1;
    }
    taps
};

/// Over an E1 sub-multiframe. x¹⁵ is 1 modulo x⁴+x+1, so a frame's 256 bits count as x.
#[derive(Default)]
pub(super) struct Crc4(PerTimeslot);

impl Crc4 {
    #[inline]
    pub(super) fn add(&mut self, kernels: Kernels, frames: &[PerTimeslot]) {
        kernels.fold_e1(&mut self.0, frames);
    }

    /// First fills the frames' timeslots 0 from `words`, low byte first.
    #[inline]
    pub(super) fn mark_and_add(
        &mut self,
        kernels: Kernels,
        frames: &mut [PerTimeslot],
        words: u64,
    ) {
        kernels.mark_and_fold_e1(&mut self.0, frames, words);
    }

    /// Returns the block's CRC, and starts the next. `c_bits` are the C bits that the block
    /// carried, which the CRC must count as zero.
    #[inline]
    pub(super) fn finish(&mut self, c_bits: u8) -> u8 {
        let folded = std::mem::take(&mut self.0);
        let narrow = |bits: u64, width: u32| bits & ((1 << width) - 1) ^ bits >> width;
        // A word's 64 bits count as x⁴.
        let sum = words(&folded).fold(0, |sum, word| narrow(sum << 4 ^ word, 60));
        // C1 to C4 lie 2047, 1535, 1023 and 511 bits from the end: x⁷, x⁵, x³ and x.
        let c_bits = u64::from(c_bits);
        let carried = (c_bits & 8) << 4 | (c_bits & 4) << 3 | (c_bits & 2) << 2 | (c_bits & 1) << 1;
        let [low, high, ..] = (narrow(narrow(sum, 30), 15) ^ carried).to_le_bytes();
        CRC_4_TABLES[0][usize::from(low)] ^ CRC_4_TABLES[1][usize::from(high)]
    }
}

/// Over a T1 extended superframe. x⁶³ is 1 modulo x⁶+x+1, so a frame's 193 bits count as x⁴.
#[derive(Default)]
pub(super) struct Crc6(u64);

impl Crc6 {
    /// `f_bit` is as the CRC counts it, and `folded` is from [`Kernels::fold_t1`].
    #[inline]
    pub(super) fn add(&mut self, f_bit: u8, folded: u64) {
        self.0 = (self.0 << 4 & u64::MAX >> 1 | self.0 >> 59) ^ u64::from(f_bit) << 3 ^ folded;
    }

    #[inline]
    pub(super) fn finish(&mut self) -> u8 {
        let folded = std::mem::take(&mut self.0);
        CRC_6_TAPS
            .iter()
            .rev()
            .fold(0, |crc, taps| crc << 1 | (folded & taps).count_ones() as u8 & 1)
    }
}
