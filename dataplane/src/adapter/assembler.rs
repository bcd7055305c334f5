//! Turns a stream of structure bytes, with gaps in it, back into whole frames and ABCD bits.

use super::structure::Structure;
use crate::PerTimeslot;

pub(super) struct Assembler {
    pub structure: Structure,
    /// Where the next byte stands in the structure.
    pub position: usize,
    /// Whether `position` is known. If not, idle code stands in for every byte.
    pub is_synced: bool,
    /// The last ABCD bits that arrived whole.
    pub signalling: Option<PerTimeslot>,
    /// Timeslot bytes; `head` is always the start of a frame.
    queue: Vec<u8>,
    head: usize,
    nibbles: [u8; 16],
    has_all_nibbles: bool,
    idle_code: u8,
}

impl Assembler {
    /// `capacity` is the most bytes that one packet can add, with its seeks.
    pub(super) fn new(structure: Structure, capacity: usize, idle_code: u8) -> Assembler {
        Assembler {
            position: 0,
            is_synced: false,
            signalling: None,
            queue: Vec::with_capacity(capacity + structure.width),
            head: 0,
            nibbles: [0; 16],
            has_all_nibbles: false,
            idle_code,
            structure,
        }
    }

    pub(super) fn clear(&mut self) {
        self.queue.clear();
        self.head = 0;
        self.position = 0;
        self.is_synced = false;
        self.has_all_nibbles = false;
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.queue.len() == self.head
    }

    #[inline]
    pub(super) fn frames(&self) -> usize {
        self.structure.frames_in(self.queue.len() - self.head)
    }

    /// The next frame's place in the multiframe.
    pub(super) fn head_index(&self) -> usize {
        let Structure { data_len, width, .. } = self.structure;
        let queued = (self.queue.len() - self.head) % data_len;
        (self.position.min(data_len) + data_len - queued) % data_len / width
    }

    /// Call it before each packet.
    #[inline]
    pub(super) fn compact(&mut self) {
        self.queue.drain(..std::mem::take(&mut self.head));
    }

    /// Says where the next byte stands. Returns true if that shifts the stream.
    pub(super) fn seek(&mut self, position: usize) -> bool {
        let is_shift = position != self.position;
        if is_shift {
            let Structure { data_len, width, .. } = self.structure;
            let whole = self.head + (self.queue.len() - self.head).next_multiple_of(width);
            self.queue.resize(whole + position.min(data_len) % width, self.idle_code);
            self.position = position;
            self.has_all_nibbles = false;
        }
        self.is_synced = true;
        is_shift
    }

    /// Adds `len` bytes: those given, or idle code in their place.
    #[inline]
    pub(super) fn feed(&mut self, bytes: Option<&[u8]>, mut len: usize) {
        let mut bytes = bytes.filter(|_| self.is_synced);
        let Structure { data_len, len: structure_len, .. } = self.structure;
        if self.structure.cas.is_none() {
            self.queue_up(bytes, len);
            self.position = self.structure.wrap(self.position + len);
            return;
        }
        while len > 0 {
            let is_data = self.position < data_len;
            let share = len.min(if is_data { data_len } else { structure_len } - self.position);
            let part = bytes.as_mut().and_then(|bytes| bytes.split_off(..share));
            match part {
                _ if is_data => {
                    self.queue_up(part, share);
                    self.has_all_nibbles = true;
                }
                Some(part) => {
                    self.nibbles[self.position - data_len..][..share].copy_from_slice(part)
                }
                None => self.has_all_nibbles = false,
            }
            self.position = self.structure.wrap(self.position + share);
            len -= share;
            if self.position == 0 && self.has_all_nibbles {
                self.signalling = Some(self.structure.scatter_signalling(&self.nibbles));
            }
        }
    }

    #[inline]
    fn queue_up(&mut self, bytes: Option<&[u8]>, len: usize) {
        match bytes {
            Some(bytes) => self.queue.extend_from_slice(bytes),
            None => self.queue.resize(self.queue.len() + len, self.idle_code),
        }
    }

    /// The next `frames` frames, which must be there.
    #[inline]
    pub(super) fn take(&mut self, frames: usize) -> (&Structure, &[u8]) {
        let start = self.head;
        self.head += frames * self.structure.width;
        (&self.structure, &self.queue[start..self.head])
    }
}
