//! The writing end of a ring of line bits. What does not fit is dropped in whole frames, so that
//! no timeslot is shifted.

use std::io::Write;

use rtrb::{Consumer, Producer, RingBuffer};

pub(super) struct Inlet {
    ring: Producer<u8>,
    /// What is dropped comes to a multiple of this.
    granule: usize,
    /// Bytes that must still be dropped.
    debt: usize,
}

pub(super) fn ring(len: usize, granule: usize) -> (Inlet, Consumer<u8>) {
    let (mut producer, mut consumer) = RingBuffer::new(len);
    // One lap makes every page resident.
    if let Ok(lap) = producer.write_chunk(len) {
        lap.commit_all();
    }
    skip(&mut consumer, len);
    (Inlet { ring: producer, granule, debt: 0 }, consumer)
}

/// Drops up to `len` bytes, and returns how many that was.
pub(super) fn skip(ring: &mut Consumer<u8>, len: usize) -> usize {
    let len = len.min(ring.slots());
    if let Ok(chunk) = ring.read_chunk(len) {
        chunk.commit_all();
    }
    len
}

impl Inlet {
    pub(super) fn room(&self) -> usize {
        self.ring.slots()
    }

    pub(super) fn fill(&self) -> usize {
        self.ring.buffer().capacity() - self.room()
    }

    /// The part of `bytes` that [`put`](Inlet::put) must be given. None is an overrun.
    pub(super) fn admit<'a>(&mut self, bytes: &'a [u8]) -> Option<&'a [u8]> {
        let (paid, rest) = bytes.split_at(self.debt.min(bytes.len()));
        self.debt -= paid.len();
        if rest.len() <= self.room() {
            return Some(rest);
        }
        self.debt = rest.len().next_multiple_of(self.granule) - rest.len();
        None
    }

    pub(super) fn put(&mut self, admitted: &[u8]) {
        let _ = self.ring.write(admitted);
    }
}

#[cfg(test)]
mod tests {
    use std::io::Read;

    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn no_pattern_of_reads_and_writes_shifts_a_timeslot(steps in prop::collection::vec((any::<bool>(), 1..9000usize), 0..200)) {
            let (mut inlet, mut outlet) = ring(12_000, 32);
            let mut timeslots = (0..32).cycle();
            let mut taken = Vec::new();
            for (is_write, len) in steps {
                if is_write {
                    let bytes: Vec<u8> = timeslots.by_ref().take(len).collect();
                    inlet.admit(&bytes).into_iter().for_each(|admitted| inlet.put(admitted));
                } else {
                    let mut bytes = vec![0; len / 2];
                    let len = outlet.read(&mut bytes).unwrap_or(0);
                    taken.extend(&bytes[..len]);
                }
            }
            prop_assert!(taken.iter().zip((0..32).cycle()).all(|(&byte, timeslot): (&u8, u8)| byte == timeslot));
        }
    }
}
