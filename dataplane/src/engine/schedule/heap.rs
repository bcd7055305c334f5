//! A binary heap of timers. Unlike the standard library's, it can use a part of a shared array.

use std::ops::Range;

use crate::Time;
use crate::engine::lane::{NEVER, Timer};

/// Its timers are those from `start` to `end`, the earliest first. It has room up to `limit`.
#[derive(Default)]
pub(super) struct Heap {
    start: usize,
    end: usize,
    limit: usize,
}

impl Heap {
    #[inline(always)]
    pub(super) fn first_due<H>(&self, timers: &[Timer<H>]) -> Time {
        if self.start < self.end { timers[self.start].due } else { NEVER }
    }

    pub(super) fn len(&self) -> usize {
        self.end - self.start
    }

    pub(super) fn is_full(&self) -> bool {
        self.end == self.limit
    }

    /// The heap must not be full.
    pub(super) fn push<H: Copy>(&mut self, timers: &mut [Timer<H>], timer: Timer<H>) {
        self.end += 1;
        rise(&mut timers[self.start..self.end], self.len() - 1, timer);
    }

    /// The heap must not be empty.
    pub(super) fn pop<H: Copy>(&mut self, timers: &mut [Timer<H>]) -> Timer<H> {
        let first = timers[self.start];
        self.remove_at(timers, 0);
        first
    }

    pub(super) fn remove<H: Copy>(&mut self, timers: &mut [Timer<H>], id: u32) {
        if let Some(place) = timers[self.start..self.end].iter().position(|timer| timer.id == id) {
            self.remove_at(timers, place);
        }
    }

    /// The hole sinks to the bottom, and the last timer rises from there. That takes fewer
    /// comparisons than sinking the timer, which seldom belongs far up.
    fn remove_at<H: Copy>(&mut self, timers: &mut [Timer<H>], mut hole: usize) {
        self.end -= 1;
        let last = timers[self.end];
        let heap = &mut timers[self.start..self.end];
        if hole == heap.len() {
            return;
        }
        while 2 * hole + 1 < heap.len() {
            let left = 2 * hole + 1;
            let right = (left + 1).min(heap.len() - 1);
            let child = left + usize::from(is_before(&heap[right], &heap[left]));
            heap[hole] = heap[child];
            hole = child;
        }
        rise(heap, hole, last);
    }

    /// Takes another part of the array, which must have room for its timers.
    pub(super) fn move_to<H: Copy>(&mut self, timers: &mut [Timer<H>], part: &Range<usize>) {
        timers.copy_within(self.start..self.end, part.start);
        *self = Heap { start: part.start, end: part.start + self.len(), limit: part.end };
    }
}

fn is_before<H>(one: &Timer<H>, other: &Timer<H>) -> bool {
    (one.due, one.id) < (other.due, other.id)
}

/// Puts a timer in the hole, or as far above it as it belongs.
fn rise<H: Copy>(heap: &mut [Timer<H>], mut hole: usize, timer: Timer<H>) {
    while hole > 0 && is_before(&timer, &heap[(hole - 1) / 2]) {
        let parent = (hole - 1) / 2;
        heap[hole] = heap[parent];
        hole = parent;
    }
    heap[hole] = timer;
}
