//! Frames that wait for room in a transmit ring, as when the engine catches up after a pause.

use std::time::Duration;

use plesio_dataplane::Time;

use crate::uplink::BURST;

/// The engine holds back while any wait, so this need only take what one turn sends: a packet
/// for each timeslot of 64 lines.
const CAPACITY: usize = 32 * BURST;
/// A ring that takes nothing for this long has lost its link, and its frames would be stale.
const PATIENCE: Duration = Duration::from_millis(50);

pub(super) trait Ring<T> {
    /// Returns how many of these it has taken. They are at most a burst, as with `discard`.
    fn send(&mut self, frames: &[T]) -> usize;
    fn discard(&mut self, frames: &[T]);
}

pub(super) struct Backlog<T> {
    frames: Vec<T>,
    link: Link,
    pub discarded: u64,
}

#[derive(Clone, Copy, PartialEq)]
enum Link {
    Moving,
    StuckSince(Time),
    /// Nothing waits for it.
    Down,
}

impl<T: Copy> Backlog<T> {
    pub(super) fn new() -> Backlog<T> {
        Backlog { frames: Vec::with_capacity(CAPACITY + BURST), link: Link::Down, discarded: 0 }
    }

    /// Sends what has waited, and then `burst`. Returns whether any frame is left waiting.
    #[inline]
    pub(super) fn send(
        &mut self,
        burst: &[T],
        ring: &mut impl Ring<T>,
        now: impl Fn() -> Time,
    ) -> bool {
        let mut taken = 0;
        if self.frames.is_empty() {
            taken = if burst.is_empty() { 0 } else { ring.send(burst) };
            if taken > 0 {
                self.link = Link::Moving;
            }
            if taken == burst.len() {
                return false;
            }
        }
        self.frames.extend(&burst[taken..]);
        self.retry(ring, now())
    }

    #[cold]
    fn retry(&mut self, ring: &mut impl Ring<T>, now: Time) -> bool {
        let taken = ring.send(&self.frames[..self.frames.len().min(BURST)]);
        self.frames.drain(..taken);
        self.link = match self.link {
            _ if taken > 0 => Link::Moving,
            Link::Moving => Link::StuckSince(now),
            Link::StuckSince(since) if now.since(since) < PATIENCE => self.link,
            _ => Link::Down,
        };
        let kept = if self.link == Link::Down { 0 } else { self.frames.len().min(CAPACITY) };
        self.frames[kept..].chunks(BURST).for_each(|frames| ring.discard(frames));
        self.discarded += (self.frames.len() - kept) as u64;
        self.frames.truncate(kept);
        kept > 0
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[derive(Default)]
    struct Model {
        room: usize,
        sent: Vec<u32>,
        discarded: Vec<u32>,
    }

    impl Ring<u32> for Model {
        fn send(&mut self, frames: &[u32]) -> usize {
            assert!(frames.len() <= BURST);
            let taken = frames.len().min(self.room);
            self.sent.extend(&frames[..taken]);
            self.room -= taken;
            taken
        }

        fn discard(&mut self, frames: &[u32]) {
            assert!(frames.len() <= BURST);
            self.discarded.extend(frames);
        }
    }

    #[test]
    fn frames_wait_for_a_full_ring_but_not_for_a_dead_link() {
        let mut backlog = Backlog::new();
        let mut ring = Model::default();
        let mut send = |frames: &[u32], room, millis| {
            ring.room = room;
            backlog.send(frames, &mut ring, || Time::ZERO + Duration::from_millis(millis))
        };
        assert!(!send(&[0], 0, 0), "the link has never been up");
        assert!(send(&[1, 2], 1, 1) && send(&[3], 0, 50) && !send(&[], 9, 50));
        assert!(send(&[4], 0, 100) && !send(&[5], 0, 150) && !send(&[6], 0, 151));
        assert!(!send(&[7], 1, 200));
        assert_eq!((ring.sent, ring.discarded), (vec![1, 2, 3, 7], vec![0, 4, 5, 6]));
    }

    proptest! {
        #[test]
        fn each_frame_is_sent_in_order_or_counted(steps in prop::collection::vec((0..=BURST as u32, prop_oneof![Just(0), 0..40usize], 0..9u64), 0..150)) {
            let mut backlog = Backlog::new();
            let mut ring = Model::default();
            let mut next = 0;
            let mut now = Time::ZERO;
            let capacity = backlog.frames.capacity();
            for (count, room, millis) in steps {
                let burst: Vec<u32> = (next..next + count).collect();
                ring.room = room;
                next += count;
                now = now + Duration::from_millis(millis);
                prop_assert_eq!(backlog.send(&burst, &mut ring, || now), !backlog.frames.is_empty());
            }
            prop_assert!(ring.sent.is_sorted() && backlog.frames.capacity() == capacity);
            prop_assert_eq!(backlog.discarded, ring.discarded.len() as u64);
            let mut all = [ring.sent, ring.discarded, backlog.frames].concat();
            all.sort();
            prop_assert!(all.into_iter().eq(0..next));
        }
    }
}
