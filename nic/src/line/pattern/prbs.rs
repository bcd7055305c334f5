//! The O.150 sequences, as tables.
//!
//! A period of N bits is odd, so the bytes repeat after N bytes, and each of those starts at
//! another bit of the period. Generating is then a copy, and checking a comparison, at any offset.

use std::sync::OnceLock;

/// A state whose low bits are all zero is a landmark, whose place in the table is known.
const LANDMARK_BITS: u32 = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pattern {
    Prbs11,
    Prbs15,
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
        (degree..8 * degree).for_each(|at| bits.push(bits[at - degree] ^ bits[at - tap]));
        let mut bytes: Vec<u8> =
            bits.chunks(8).map(|bits| bits.iter().fold(0, |byte, bit| byte << 1 | bit)).collect();
        // Every eighth bit obeys the same rule as every bit does, and so whole bytes obey it.
        (degree..period + degree).for_each(|at| bytes.push(bytes[at - degree] ^ bytes[at - tap]));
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

    /// Where the byte after `seen` stands in the table, judged by top bits alone.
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
