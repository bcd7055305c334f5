//! Gathers the CE-bound chunks of a device's spans into multi-span frames.
//!
//! Each span is played by its own clock, so a frame waits until every span has a chunk for it. A
//! span that has no line, or keeps the others waiting too long, is sent as all ones.

use std::collections::VecDeque;

use plesio_dataplane::BLOCK_FRAMES;

use super::wire::{Chunk, MAX_SPANS};

/// After this many frames in a row have left chunks waiting, the backlog is sent at once. A span
/// that has slipped or paused would otherwise delay the others for good.
const MAX_FRAMES_WITH_BACKLOG: u32 = 64;

#[derive(Default)]
pub(super) struct Multiplexer {
    /// The chunks that wait, by position in the frame. A span gets its queue with its first chunk,
    /// so the others don't wait for a line that has yet to start.
    queues: [Option<VecDeque<Chunk>>; MAX_SPANS],
    frames_with_backlog: u32,
}

fn position(subaddress: u16) -> usize {
    usize::from(subaddress) % MAX_SPANS
}

impl Multiplexer {
    /// Queues a span's chunk, and returns the frames that are now ready: those for which every span
    /// has a chunk, and any that would leave more than `max_waiting` in a queue.
    pub(super) fn push(
        &mut self,
        subaddress: u16,
        chunk: Chunk,
        max_waiting: usize,
    ) -> Vec<[Chunk; MAX_SPANS]> {
        let all_ones = Chunk {
            frames: [[0xFF; 32]; BLOCK_FRAMES],
            is_yellow: false,
            signalling: None,
            ..chunk
        };
        let queue = self.queues[position(subaddress)].get_or_insert_default();
        queue.push_back(chunk);
        let mut frames = Vec::new();
        loop {
            let lens = self.queues.iter().flatten().map(VecDeque::len);
            let longest = lens.clone().max().unwrap_or(0);
            let shortest = lens.min().unwrap_or(0);
            if longest == 0 {
                self.frames_with_backlog = 0;
            }
            if shortest > 0 {
                self.frames_with_backlog += 1;
            } else if longest <= max_waiting && self.frames_with_backlog < MAX_FRAMES_WITH_BACKLOG {
                return frames;
            }
            frames.push(self.pop_frame(&all_ones));
        }
    }

    /// Takes the oldest chunk of each span, with `filler` for those that have none.
    fn pop_frame(&mut self, filler: &Chunk) -> [Chunk; MAX_SPANS] {
        self.queues.each_mut().map(|queue| {
            let oldest = queue.as_mut().and_then(VecDeque::pop_front);
            oldest.unwrap_or_else(|| filler.clone())
        })
    }

    /// Stops waiting for a span whose line has been dropped.
    pub(super) fn remove(&mut self, subaddress: u16) {
        self.queues[position(subaddress)] = None;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn chunk(counter: u16) -> Chunk {
        Chunk {
            counter,
            channels: 31,
            is_yellow: false,
            signalling: None,
            frames: [[0; 32]; BLOCK_FRAMES],
        }
    }

    #[test]
    fn a_span_that_has_paused_does_not_delay_its_neighbour_for_good() {
        let mut multiplexer = Multiplexer::default();
        let mut frames = Vec::new();
        for counter in 0..300 {
            frames.extend(multiplexer.push(0, chunk(counter), 8));
            if !(50..100).contains(&counter) {
                frames.extend(multiplexer.push(1, chunk(counter), 8));
            }
        }
        assert!(frames.iter().map(|frame| frame[0].counter).eq(0..300));
    }

    #[test]
    fn a_span_is_waited_for_only_from_its_first_chunk_until_it_is_removed() {
        let mut multiplexer = Multiplexer::default();
        assert_eq!(multiplexer.push(0, chunk(0), 8).len(), 1);
        assert_eq!(multiplexer.push(1, chunk(0), 8).len(), 0);
        assert_eq!(multiplexer.push(0, chunk(1), 8).len(), 1);
        assert_eq!(multiplexer.push(0, chunk(2), 8).len(), 0);
        multiplexer.remove(1);
        let frames = multiplexer.push(0, chunk(3), 8);
        assert!(frames.iter().map(|frame| frame[0].counter).eq(2..4));
        assert!(frames.iter().all(|frame| frame[1].frames == [[0xFF; 32]; BLOCK_FRAMES]));
    }
}
