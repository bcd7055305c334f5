//! The polynomials by which the kernels fold frames for a CRC. `framer/crc.rs` has the method.

/// x⁸+x²+1, the square of CRC-4's polynomial, without its leading term.
pub(super) const E1_MODULUS: u8 = 0x05;

/// T1 frames are folded modulo x⁶³+1, a multiple of CRC-6's polynomial.
pub(super) const T1_DEGREE: u32 = 63;

/// The power of x that each word of a T1 frame stands for. Its last seven bytes are empty.
pub(super) const T1_WEIGHTS: [u64; 4] = [10, 9, 8, 7];
