//! The spans that share each frame to one device, in the multi-span format.

use std::collections::{HashMap, VecDeque};
use std::sync::{Arc, LazyLock, Mutex, MutexGuard, PoisonError, Weak};

use plesio_dataplane::{BLOCK_FRAMES, Mac};

use super::wire::{Chunk, MAX_SPANS};

/// Frames in a row that may leave chunks waiting, before the spans that lag are padded.
const MOST_FRAMES_BEHIND: u32 = 64;

#[derive(Default)]
struct Spans {
    /// The chunks that wait for the other spans of their frame. A place without a line has no queue.
    queues: [Option<VecDeque<Chunk>>; MAX_SPANS],
    frames_behind: u32,
}

type Group = Mutex<Spans>;

/// A span's place in its group, which it leaves when dropped.
pub(super) struct Member(Arc<Group>, usize);

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Member {
    pub(super) fn join(interface: u32, remote: Mac, place: u16) -> Member {
        type Groups = HashMap<(u32, Mac), Weak<Group>>;
        static GROUPS: LazyLock<Mutex<Groups>> = LazyLock::new(Mutex::default);
        let mut groups = lock(&GROUPS);
        let entry = groups.entry((interface, remote)).or_default();
        let member = Member(entry.upgrade().unwrap_or_default(), usize::from(place) % MAX_SPANS);
        *entry = Arc::downgrade(&member.0);
        lock(&member.0).queues[member.1] = Some(VecDeque::new());
        member
    }

    /// Returns the frames that are now complete: those for which every line has a chunk, or one
    /// line has waited for `depth` of them.
    pub(super) fn contribute(&self, chunk: Chunk, spans: usize, depth: usize) -> Vec<Vec<Chunk>> {
        let idle = Chunk {
            frames: [[0xFF; 32]; BLOCK_FRAMES],
            is_yellow: false,
            signalling: None,
            ..chunk
        };
        let mut group = lock(&self.0);
        let Spans { queues, frames_behind } = &mut *group;
        queues[self.1].get_or_insert_default().push_back(chunk);
        let mut frames = Vec::new();
        loop {
            let lens = queues.iter().flatten().map(VecDeque::len);
            let longest = lens.clone().max().unwrap_or(0);
            let is_complete = lens.min() > Some(0);
            if longest == 0 {
                *frames_behind = 0;
            }
            // A span that has slipped or rested would otherwise delay the others for good.
            if !is_complete && longest <= depth && *frames_behind < MOST_FRAMES_BEHIND {
                return frames;
            }
            *frames_behind += u32::from(is_complete);
            let mut next =
                queues.iter_mut().map(|queue| queue.as_mut().and_then(VecDeque::pop_front));
            let chunks: [Chunk; MAX_SPANS] =
                std::array::from_fn(|_| next.next().flatten().unwrap_or(idle.clone()));
            frames.push(chunks[..spans].to_vec());
        }
    }
}

impl Drop for Member {
    fn drop(&mut self) {
        lock(&self.0).queues[self.1] = None;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_span_that_has_rested_does_not_delay_its_neighbour_for_good() {
        let [steady, resting] = [0, 1].map(|place| Member::join(u32::MAX, Mac([9; 6]), place));
        let chunk = |counter| Chunk {
            counter,
            channels: 31,
            is_yellow: false,
            signalling: None,
            frames: [[0; 32]; BLOCK_FRAMES],
        };
        let mut frames = Vec::new();
        for counter in 0..300 {
            frames.extend(steady.contribute(chunk(counter), 2, 8));
            if !(50..100).contains(&counter) {
                frames.extend(resting.contribute(chunk(counter), 2, 8));
            }
        }
        assert!(frames.iter().map(|frame| frame[0].counter).eq(0..300));
    }
}
