//! The spans that share each frame to one device, in the multi-span format.

use std::collections::{HashMap, VecDeque};
use std::sync::{Arc, LazyLock, Mutex, MutexGuard, PoisonError, Weak};

use plesio_dataplane::{BLOCK_FRAMES, Mac};

use super::wire::{Chunk, MAX_SPANS};

/// The chunks that wait for the other spans of their frame. A place without a line has no queue.
type Group = Mutex<[Option<VecDeque<Chunk>>; MAX_SPANS]>;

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
        (*entry, lock(&member.0)[member.1]) = (Arc::downgrade(&member.0), Some(VecDeque::new()));
        member
    }

    /// Returns a frame's chunks once every line has one, or one line has waited for `depth` of them.
    pub(super) fn contribute(
        &self,
        chunk: Chunk,
        spans: usize,
        depth: usize,
    ) -> Option<Vec<Chunk>> {
        let (mut queues, idle) = (
            lock(&self.0),
            Chunk {
                frames: [[0xFF; 32]; BLOCK_FRAMES],
                is_yellow: false,
                signalling: None,
                ..chunk
            },
        );
        queues[self.1].get_or_insert_default().push_back(chunk);
        let is_ready = queues.iter().flatten().all(|queue| !queue.is_empty())
            || queues.iter().flatten().any(|queue| queue.len() > depth);
        is_ready.then(|| {
            queues
                .iter_mut()
                .take(spans)
                .map(|queue| queue.as_mut().and_then(VecDeque::pop_front).unwrap_or(idle.clone()))
                .collect()
        })
    }
}

impl Drop for Member {
    fn drop(&mut self) {
        lock(&self.0)[self.1] = None;
    }
}
