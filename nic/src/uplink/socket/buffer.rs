//! Memory that the kernel can copy to and from at full speed.

use std::ops::{Deref, DerefMut, Range};

/// A cache line.
pub(super) const ALIGNMENT: usize = 64;

/// Bytes that begin on a cache line. The allocator puts a large block 16 bytes into a page, and
/// AMD's processors take ten times as long to copy there from the start of one of the kernel's.
pub(super) struct Buffer {
    block: Box<[u8]>,
    used: Range<usize>,
}

impl Buffer {
    pub(super) fn new(len: usize) -> Buffer {
        let block: Box<[u8]> = vec![0; len + ALIGNMENT].into();
        let address = block.as_ptr().addr();
        let start = address.next_multiple_of(ALIGNMENT) - address;
        Buffer { block, used: start..start + len }
    }
}

impl Deref for Buffer {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.block[self.used.clone()]
    }
}

impl DerefMut for Buffer {
    #[inline]
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.block[self.used.clone()]
    }
}
