//! The frames that the engine has filled since the last flush.

use arrayvec::ArrayVec;

use crate::uplink::BURST;

/// Up to a burst of frames. They lie end to end, so that short ones take few cache lines.
pub(super) struct Outbox {
    bytes: Box<[u8]>,
    max_len: usize,
    /// Where each frame ends.
    ends: ArrayVec<usize, BURST>,
}

impl Outbox {
    pub(super) fn new(max_len: usize) -> Outbox {
        Outbox { bytes: vec![0; BURST * max_len].into(), max_len, ends: ArrayVec::new() }
    }

    pub(super) fn is_full(&self) -> bool {
        self.ends.is_full()
    }

    /// None if the outbox is full, or the frame is too long.
    #[inline]
    pub(super) fn append(&mut self, len: usize) -> Option<&mut [u8]> {
        if len > self.max_len {
            return None;
        }
        let start = self.ends.last().copied().unwrap_or(0);
        self.ends.try_push(start + len).ok()?;
        Some(&mut self.bytes[start..start + len])
    }

    pub(super) fn frames(&self) -> impl Iterator<Item = &[u8]> {
        let mut start = 0;
        self.ends.iter().map(move |&end| &self.bytes[std::mem::replace(&mut start, end)..end])
    }

    pub(super) fn clear(&mut self) {
        self.ends.clear();
    }
}
