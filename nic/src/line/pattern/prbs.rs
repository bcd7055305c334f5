//! The O.150 sequences, as tables.
//!
//! A period of N bits is odd, so the bytes repeat after N bytes, and each of those starts at
//! another bit of the period. Generating is then a copy, and checking a comparison, at any offset.

use std::sync::OnceLock;

/// A shift register state with this many low zeros is a landmark: its place in the table is stored.
/// Any other state is stepped on to the next landmark, which keeps the index small.
const LANDMARK_BITS: u32 = 4;

/// A pseudo-random binary sequence of ITU-T O.150.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pattern {
    /// 2¹¹ − 1 bits, from x¹¹ + x⁹ + 1.
    Prbs11,
    /// 2¹⁵ − 1 bits, from x¹⁵ + x¹⁴ + 1, inverted.
    Prbs15,
    /// 2²³ − 1 bits, from x²³ + x¹⁸ + 1, inverted.
    Prbs23,
}

pub(super) struct Sequence {
    pub bytes: Box<[u8]>,
    degree: usize,
    tap: usize,
    inversion: u8,
    landmarks: Box<[u32]>,
}

impl Pattern {
    pub(super) fn sequence(self) -> &'static Sequence {
        static SEQUENCES: [OnceLock<Sequence>; 3] = [const { OnceLock::new() }; 3];
        SEQUENCES[self as usize].get_or_init(|| match self {
            Pattern::Prbs11 => Sequence::new(11, 9, 0),
            Pattern::Prbs15 => Sequence::new(15, 14, 0xFF),
            Pattern::Prbs23 => Sequence::new(23, 18, 0xFF),
        })
    }

    /// One period of bytes, from the longest run of equal bits on.
    pub fn bytes(self) -> &'static [u8] {
        &self.sequence().bytes
    }
}

impl Sequence {
    fn new(degree: usize, tap: usize, inversion: u8) -> Sequence {
        let period = (1 << degree) - 1;
        let mut bits = vec![1; degree];
        for at in degree..8 * degree {
            bits.push(bits[at - degree] ^ bits[at - tap]);
        }
        let mut bytes: Vec<u8> =
            bits.chunks(8).map(|bits| bits.iter().fold(0, |byte, bit| byte << 1 | bit)).collect();
        // Taking every eighth bit gives the same recurrence, so it can be applied to whole bytes.
        for at in degree..period + degree {
            bytes.push(bytes[at - degree] ^ bytes[at - tap]);
        }
        let mut landmarks = vec![0; 1 << (degree as u32 - LANDMARK_BITS)];
        let mut state = 0;
        for (byte, end) in bytes.iter().zip(1..) {
            state = (state << 1 | usize::from(byte >> 7)) & period;
            if state.trailing_zeros() >= LANDMARK_BITS {
                landmarks[state >> LANDMARK_BITS] = end;
            }
        }
        Sequence {
            bytes: bytes[..period].iter().map(|byte| byte ^ inversion).collect(),
            degree,
            tap,
            inversion,
            landmarks: landmarks.into(),
        }
    }

    /// The index in the table of the byte that follows `seen`, or None if that is not the pattern.
    /// Only the top bit of each byte is used, so robbed bits do no harm.
    pub(super) fn locate(&self, seen: &[u8]) -> Option<usize> {
        let period = self.bytes.len();
        let next_bit = |state: usize| (state >> (self.degree - 1) ^ state >> (self.tap - 1)) & 1;
        let mut state = 0;
        for (index, byte) in seen.iter().enumerate() {
            let bit = usize::from((byte ^ self.inversion) >> 7);
            if index >= self.degree && (state == 0 || bit != next_bit(state)) {
                return None;
            }
            state = (state << 1 | bit) & period;
        }
        let mut steps = 0;
        while state.trailing_zeros() < LANDMARK_BITS {
            state = (state << 1 | next_bit(state)) & period;
            steps += 1;
        }
        Some((self.landmarks[state >> LANDMARK_BITS] as usize + period - steps) % period)
    }

    /// Calls `visit` with each piece of the next `len` bytes, and where it starts among them. `rest`
    /// is what remains of the period, and is never left empty.
    pub(super) fn walk<'a>(
        &'a self,
        rest: &mut &'a [u8],
        len: usize,
        mut visit: impl FnMut(usize, &[u8]),
    ) {
        let mut done = 0;
        while done < len {
            let (piece, after) = rest.split_at(rest.len().min(len - done));
            visit(done, piece);
            done += piece.len();
            *rest = if after.is_empty() { &self.bytes } else { after };
        }
    }
}
