//! The lines' deadlines in order, so that a turn visits only the lines that are due.
//!
//! Lines with the same packet time come due in the same order, round after round. So a plain queue
//! stays sorted by itself, and a few of them hold a few packet times. A heap takes the rest.

mod heap;

use std::ops::Range;

use heap::Heap;

use super::lane::{Lane, NEVER, Timer, Visitor};
use crate::Time;

const LANES: usize = 4;
/// Stands for the heap, in place of a lane's index.
const HEAP: usize = LANES;
/// With this much room to spare, a few lines seldom have to share it out again.
const LEAST_SPARE: usize = 64;

#[derive(Default)]
pub(super) struct Schedule<H> {
    /// Any one lane, or the heap, may come to hold every timer. Each has a part of this, and the
    /// parts change with the need, so that the room is kept once and not five times.
    timers: Vec<Timer<H>>,
    lanes: [Lane; LANES],
    heap: Heap,
    len: usize,
}

impl<H: Copy + Default> Schedule<H> {
    /// Makes room too, so that serving never allocates.
    pub(super) fn add(&mut self, id: u32, due: Time) {
        self.len += 1;
        // The more room there is to spare, the less often a part runs out of it.
        if self.timers.len() < self.len + self.len / 4 {
            let room = self.len + self.len / 2 + LEAST_SPARE;
            self.timers.reserve_exact(room - self.timers.len());
            self.timers.resize(room, Timer::default());
        }
        self.place(Timer { due, id, hint: H::default() });
    }

    pub(super) fn remove(&mut self, id: u32) {
        self.len -= 1;
        if !self.lanes.iter_mut().any(|lane| lane.remove(&mut self.timers, id)) {
            self.heap.remove(&mut self.timers, id);
        }
    }

    #[inline(never)]
    fn place(&mut self, timer: Timer<H>) {
        if let Some(index) = self.lanes.iter().position(|lane| lane.admits(timer.due)) {
            if self.lanes[index].is_full() {
                self.share_out_room(index);
            }
            self.lanes[index].append(&mut self.timers, timer);
        } else {
            if self.heap.is_full() {
                self.share_out_room(HEAP);
            }
            self.heap.push(&mut self.timers, timer);
        }
    }

    /// Moves the heap's earliest timer to the front of the first lane.
    #[inline(never)]
    fn draw_from_heap(&mut self) {
        let timer = self.heap.pop(&mut self.timers);
        if self.lanes[0].is_full() {
            self.share_out_room(0);
        }
        self.lanes[0].prepend(&mut self.timers, timer);
    }

    /// The lanes' parts and then the heap's. Each gets a sixteenth of the spare room, and the one
    /// that is `growing` all the rest.
    fn new_parts(&self, growing: usize) -> [Range<usize>; LANES + 1] {
        let len = |index: usize| self.lanes.get(index).map_or(self.heap.len(), Lane::len);
        let spare = self.timers.len() - (0..=HEAP).map(len).sum::<usize>();
        let mut shares = [spare / 16; LANES + 1];
        shares[growing] = spare - LANES * (spare / 16);
        let mut end = 0;
        std::array::from_fn(|index| {
            let start = end;
            end += len(index) + shares[index];
            start..end
        })
    }

    #[cold]
    fn share_out_room(&mut self, growing: usize) {
        let parts = self.new_parts(growing);
        let Schedule { timers, lanes, heap, .. } = self;
        // Those that move down go from the lowest, and then the others from the highest, so that
        // none overwrites one that has yet to move.
        for (lane, part) in lanes.iter_mut().zip(&parts) {
            lane.close_gap(timers);
            if part.start <= lane.start() {
                lane.move_to(timers, part);
            }
        }
        heap.move_to(timers, &parts[HEAP]);
        for (lane, part) in lanes.iter_mut().zip(&parts).rev() {
            lane.move_to(timers, part);
        }
    }

    /// Where the earliest timer is, which may be [`HEAP`]; its deadline; and the earliest
    /// deadline anywhere else.
    #[inline]
    fn earliest(&self) -> (usize, Time, Time) {
        let mut source = HEAP;
        let mut first = self.heap.first_due(&self.timers);
        let mut second = NEVER;
        for (index, lane) in self.lanes.iter().enumerate() {
            let due = lane.first_due(&self.timers);
            second = second.min(due.max(first));
            (source, first) = if due < first { (index, due) } else { (source, first) };
        }
        (source, first, second)
    }

    pub(super) fn next_due(&self) -> Option<Time> {
        Some(self.earliest().1).filter(|due| *due != NEVER)
    }

    /// Visits the lines that are due, the earliest first, and at most `budget` times.
    #[inline(always)]
    pub(super) fn serve(&mut self, now: Time, mut budget: usize, visitor: &mut impl Visitor<H>) {
        while let ((mut source, first, mut second), 1..) = (self.earliest(), budget)
            && first <= now
        {
            if source == HEAP {
                self.draw_from_heap();
                source = 0;
                second = first;
            }
            // Drawn toward the first lane, timers that can share one end up doing so.
            let may_keep = source == 0;
            let until = now.min(second);
            let lane = &mut self.lanes[source];
            if let Some(timer) =
                lane.rotate(&mut self.timers, until, may_keep, &mut budget, visitor)
            {
                self.place(timer);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use proptest::prelude::*;

    use super::super::lane::Upcoming;
    use super::*;

    /// Ids that differ by a multiple of this have the same packet time.
    const KINDS: u32 = 24;

    #[derive(Default)]
    struct Model {
        deadlines: BTreeMap<u32, Time>,
        now: Time,
        visits: usize,
    }

    impl Visitor<()> for Model {
        fn expect(&self, _: &Upcoming<()>) {}

        fn visit(&mut self, timer: &mut Timer<()>) {
            let Timer { due, id, .. } = *timer;
            assert_eq!(due, self.deadlines[&id]);
            assert!(due <= self.now && Some(&due) == self.deadlines.values().min());
            timer.due = due.shifted(1 + i64::from((id % KINDS).pow(2) * 7));
            self.deadlines.insert(id, timer.due);
            self.visits += 1;
        }
    }

    proptest! {
        #[test]
        fn lanes_that_outgrow_their_parts_keep_their_order(lines in prop::collection::vec((2..8u32, 0..50u64), 100..200)) {
            let mut schedule = Schedule::default();
            let mut model = Model::default();
            for (number, (kind, start)) in (0..).zip(lines) {
                let id = number * KINDS + kind;
                schedule.add(id, Time::from_nanos(start));
                model.deadlines.insert(id, Time::from_nanos(start));
            }
            for now in (0..200).map(Time::from_nanos).step_by(5) {
                model.now = now;
                schedule.serve(now, usize::MAX, &mut model);
                prop_assert_eq!(schedule.next_due(), model.deadlines.values().min().copied());
                prop_assert_eq!(schedule.lanes.iter().map(Lane::len).sum::<usize>() + schedule.heap.len(), model.deadlines.len());
            }
        }

        #[test]
        fn agrees_with_a_map(steps in prop::collection::vec((0..24u32, 0..12u32, any::<u32>(), 0..4u8), 0..200)) {
            let mut schedule = Schedule::default();
            let mut model = Model::default();
            for (id, scale, random, action) in steps {
                let later = model.now.shifted(i64::from(random) % (1 << scale));
                if action < 3 && model.deadlines.remove(&id).is_some() {
                    schedule.remove(id);
                }
                if action < 2 {
                    schedule.add(id, later);
                    model.deadlines.insert(id, later);
                } else {
                    model.now = later;
                }
                model.visits = 0;
                let room = |schedule: &Schedule<()>| schedule.timers.capacity();
                let before = room(&schedule);
                schedule.serve(model.now, 30, &mut model);
                prop_assert_eq!(room(&schedule), before);
                prop_assert!(model.visits == 30 || model.deadlines.values().all(|due| *due > model.now));
                prop_assert_eq!(schedule.next_due(), model.deadlines.values().min().copied());
            }
        }
    }
}
