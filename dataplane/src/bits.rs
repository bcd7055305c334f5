//! Bit streams that need not end on a byte. The first bit is the top of the first byte.

/// Bytes from a line, read out at any bit offset.
pub(crate) struct BitReader {
    bytes: Box<[u8]>,
    /// How many of `bytes` are valid.
    len: usize,
    /// The next bit. It may lie beyond `len`, when bits that are still to come were skipped.
    position: usize,
    /// How many bytes are kept behind the position.
    history: usize,
}

impl BitReader {
    /// A frame that starts in the last valid byte reaches this far beyond it.
    const OVERHANG: usize = 48;

    /// Keeps `history` bytes behind the position, and has room for `capacity` ahead of it.
    pub(crate) fn new(history: usize, capacity: usize) -> BitReader {
        let bytes = vec![0xFF; history + 1 + capacity + Self::OVERHANG].into();
        BitReader { bytes, len: history, position: history * 8, history }
    }

    /// The bytes that must be appended before `bits` more can be read.
    pub(crate) fn shortfall(&self, bits: usize) -> usize {
        (self.position + bits).div_ceil(8).saturating_sub(self.len)
    }

    /// The bits that have been appended and not yet read. Negative after a skip beyond the input.
    pub(crate) fn buffered(&self) -> isize {
        8 * self.len as isize - self.position as isize
    }

    /// Room for `len` more bytes, which the caller fills.
    pub(crate) fn append(&mut self, len: usize) -> &mut [u8] {
        let stale = (self.position / 8).min(self.len) - self.history;
        self.bytes.copy_within(stale..self.len, 0);
        self.position -= stale * 8;
        self.len = self.len - stale + len;
        &mut self.bytes[self.len - len..self.len]
    }

    /// The 64 bits that start `offset` bits from the position.
    #[inline]
    pub(crate) fn word(&self, offset: isize) -> u64 {
        let bit = self.position.wrapping_add_signed(offset);
        let bytes = self.bytes[bit / 8..].first_chunk().expect("the overhang covers every read");
        (u128::from_be_bytes(*bytes) << (bit % 8) >> 64) as u64
    }

    /// All the bytes, and the position among their bits.
    #[inline]
    pub(crate) fn view(&self) -> (&[u8], usize) {
        (&self.bytes, self.position)
    }

    pub(crate) fn skip(&mut self, bits: usize) {
        self.position += bits;
    }
}

/// Bits that wait for their byte to fill.
#[derive(Clone, Copy, Default)]
pub(crate) struct PartialByte {
    /// At the top, with zeros below.
    pub bits: u8,
    /// From 0 to 7.
    pub len: u8,
}

/// Packs bits into bytes, and keeps what is left over for the next call.
#[derive(Default)]
pub(crate) struct BitWriter {
    /// The bits that wait for their byte to fill, at the top of the word.
    carry: u64,
    /// How many there are, from 0 to 7.
    pending: u32,
}

impl BitWriter {
    #[inline]
    pub(crate) fn word(&mut self, word: u64, out: &mut Vec<u8>) {
        out.extend_from_slice(&(self.carry | word >> self.pending).to_be_bytes());
        self.carry = word << 1 << (63 - self.pending);
    }

    pub(crate) fn bit(&mut self, bit: bool, out: &mut Vec<u8>) {
        self.carry |= u64::from(bit) << (63 - self.pending);
        self.pending += 1;
        if self.pending == 8 {
            out.push((self.carry >> 56) as u8);
            *self = BitWriter::default();
        }
    }

    /// The bits that wait for their byte to fill.
    pub(crate) fn pending(&self) -> usize {
        self.pending as usize
    }
}

/// The big-endian words of `bytes`.
#[inline]
pub(crate) fn words(bytes: &[u8]) -> impl Iterator<Item = u64> {
    bytes.as_chunks().0.iter().map(|word| u64::from_be_bytes(*word))
}
