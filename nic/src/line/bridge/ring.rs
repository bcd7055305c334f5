//! The writing end of a ring of line bits. What does not fit is dropped in whole frames, so that
//! no timeslot is shifted.

use std::io::Write;

use rtrb::{Consumer, Producer, RingBuffer};

pub(super) struct RingWriter {
    ring: Producer<u8>,
    /// Bytes are dropped only in multiples of this.
    drop_unit: usize,
    /// What must still be dropped to round the last overrun up to a `drop_unit`.
    bytes_to_drop: usize,
}

/// Makes a ring of `len` bytes.
pub(super) fn ring(len: usize, drop_unit: usize) -> (RingWriter, Consumer<u8>) {
    let (mut producer, mut consumer) = RingBuffer::new(len);
    // Go round once, so that no page is first touched on the packet path.
    if let Ok(lap) = producer.write_chunk(len) {
        lap.commit_all();
    }
    skip(&mut consumer, len);
    (RingWriter { ring: producer, drop_unit, bytes_to_drop: 0 }, consumer)
}

/// Drops up to `len` bytes, and returns how many that was.
pub(super) fn skip(ring: &mut Consumer<u8>, len: usize) -> usize {
    let len = len.min(ring.slots());
    if let Ok(chunk) = ring.read_chunk(len) {
        chunk.commit_all();
    }
    len
}

impl RingWriter {
    /// The bytes that can be written.
    pub(super) fn room(&self) -> usize {
        self.ring.slots()
    }

    /// The bytes that wait to be read.
    pub(super) fn fill(&self) -> usize {
        self.ring.buffer().capacity() - self.room()
    }

    /// Returns the part of `bytes` to [`put`](RingWriter::put) in the ring, or None for an overrun.
    pub(super) fn admit<'a>(&mut self, bytes: &'a [u8]) -> Option<&'a [u8]> {
        let (dropped, rest) = bytes.split_at(self.bytes_to_drop.min(bytes.len()));
        self.bytes_to_drop -= dropped.len();
        if rest.len() <= self.room() {
            return Some(rest);
        }
        self.bytes_to_drop = rest.len().next_multiple_of(self.drop_unit) - rest.len();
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
            let (mut writer, mut reader) = ring(12_000, 32);
            let mut timeslots = (0..32).cycle();
            let mut taken = Vec::new();
            for (is_write, len) in steps {
                if is_write {
                    let bytes: Vec<u8> = timeslots.by_ref().take(len).collect();
                    if let Some(admitted) = writer.admit(&bytes) {
                        writer.put(admitted);
                    }
                } else {
                    let mut bytes = vec![0; len / 2];
                    let len = reader.read(&mut bytes).unwrap_or(0);
                    taken.extend(&bytes[..len]);
                }
            }
            prop_assert!(taken.iter().zip((0..32).cycle()).all(|(&byte, timeslot): (&u8, u8)| byte == timeslot));
        }
    }
}
