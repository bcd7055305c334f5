//! The memory for payloads, which all the jitter buffers of an engine share.
//!
//! A buffer is promised room for its full size, but is only about half full. The block that was
//! played last is the next to be filled, so a packet is stored where the cache is still warm, and
//! the unused half of the room is never touched.

const CACHE_LINE: usize = 64;
const SEGMENT_LEN: usize = 1 << 16;

/// The pool grows by these, so that nothing in it ever moves.
#[repr(align(64))]
struct Segment([u8; SEGMENT_LEN]);

/// Room for one payload.
#[derive(Clone, Copy, Default)]
pub(super) struct Block(u32);

/// The length of a block, in cache lines.
#[derive(Clone, Copy)]
pub(super) struct Size(u8);

impl Size {
    fn of(len: usize) -> Size {
        Size(len.div_ceil(CACHE_LINE) as u8)
    }
}

/// The blocks of one size.
#[derive(Default)]
pub(super) struct Shelf {
    #[allow(clippy::vec_box, reason = "growing must not copy the payloads")]
    segments: Vec<Box<Segment>>,
    free: Vec<Block>,
    blocks: usize,
    promised: usize,
}

pub(crate) struct Pool {
    shelves: Box<[Shelf; 256]>,
    /// Those that no buffer needs any more.
    retired: Vec<Shelf>,
}

impl Pool {
    pub(crate) fn new() -> Pool {
        Pool { shelves: Box::new(std::array::from_fn(|_| Shelf::default())), retired: Vec::new() }
    }

    /// Grows by one segment, if such a promise would need more. Says whether it did.
    pub(super) fn make_room(&mut self, count: usize, len: usize) -> bool {
        let size = Size::of(len);
        let shelf = self.shelf(size);
        let stride = usize::from(size.0) * CACHE_LINE;
        if shelf.blocks >= shelf.promised + count {
            return false;
        }
        let start = shelf.segments.len() * SEGMENT_LEN;
        let more = SEGMENT_LEN / stride;
        shelf.segments.push(Box::new(Segment([0; SEGMENT_LEN])));
        shelf.blocks += more;
        shelf.free.reserve(shelf.blocks - shelf.free.len());
        shelf.free.extend((0..more).map(|at| Block(((start + at * stride) / CACHE_LINE) as u32)));
        true
    }

    /// Makes sure that the caller can always take `count` blocks of `len` bytes.
    pub(super) fn promise(&mut self, count: usize, len: usize) -> Size {
        while self.make_room(count, len) {}
        let size = Size::of(len);
        self.shelf(size).promised += count;
        size
    }

    /// Undoes a promise, once its blocks have been given back.
    pub(super) fn withdraw(&mut self, count: usize, size: Size) {
        let shelf = self.shelf(size);
        shelf.promised -= count;
        if shelf.promised == 0 {
            let shelf = std::mem::take(shelf);
            self.retired.push(shelf);
        }
    }

    /// Frees one segment of a retired shelf. Says whether there was anything to free.
    pub(crate) fn return_room(&mut self) -> bool {
        let Some(shelf) = self.retired.last_mut() else { return false };
        // The newest goes first, so that the allocator can shrink its heap a little at a time.
        if shelf.segments.pop().is_none() {
            self.retired.pop();
        }
        true
    }

    #[inline(always)]
    pub(super) fn shelf(&mut self, size: Size) -> &mut Shelf {
        &mut self.shelves[usize::from(size.0)]
    }
}

impl Block {
    #[inline(always)]
    fn place(self) -> (usize, usize) {
        let byte = self.0 as usize * CACHE_LINE;
        (byte / SEGMENT_LEN, byte % SEGMENT_LEN)
    }
}

impl Shelf {
    #[inline(always)]
    pub(super) fn take(&mut self) -> Block {
        self.free.pop().expect("no buffer takes more than it was promised")
    }

    /// Its bytes stay as they are until it is taken again.
    #[inline(always)]
    pub(super) fn give_back(&mut self, block: Block) {
        self.free.push(block);
    }

    #[inline(always)]
    pub(super) fn bytes(&mut self, block: Block, len: usize) -> &mut [u8] {
        let (segment, offset) = block.place();
        &mut self.segments[segment].0[offset..offset + len]
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::service::MAX_PACKET;

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(64))]

        #[test]
        fn promised_blocks_never_overlap_and_their_memory_is_returned(
            promises in prop::collection::vec((1..40usize, prop_oneof![1..200usize, 1..=MAX_PACKET]), 1..8),
        ) {
            let mut pool = Pool::new();
            let mut held = Vec::new();
            for &(count, len) in &promises {
                let size = pool.promise(count, len);
                for _ in 0..count {
                    let block = pool.shelf(size).take();
                    pool.shelf(size).bytes(block, len).fill(held.len() as u8);
                    held.push((size, block, len));
                }
            }
            for (mark, (size, block, len)) in held.into_iter().enumerate() {
                prop_assert!(pool.shelf(size).bytes(block, len).iter().all(|byte| *byte == mark as u8));
                pool.shelf(size).give_back(block);
                pool.withdraw(1, size);
            }
            while pool.return_room() {}
            prop_assert!(pool.retired.is_empty() && pool.shelves.iter().all(|shelf| shelf.segments.is_empty()));
        }
    }
}
