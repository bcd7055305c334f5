//! The lines' deadlines in order, so that a turn visits only the lines that are due.
//!
//! Lines with the same packet time come due in the same order, round after round. So a plain queue
//! stays sorted by itself, and a few of them hold a few packet times. A heap takes the rest.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::lane::{Lane, NEVER, Timer, Visitor};
use crate::Time;

const LANES: usize = 4;

#[derive(Default)]
pub(super) struct Schedule<H> {
    lanes: [Lane<H>; LANES],
    others: BinaryHeap<Reverse<Timer<H>>>,
    len: usize,
}

impl<H: Copy + Default + Ord> Schedule<H> {
    /// Makes room too, so that serving never allocates.
    pub(super) fn add(&mut self, id: u32, due: Time) {
        self.len += 1;
        self.lanes.iter_mut().for_each(|lane| lane.reserve(self.len));
        self.others.reserve(self.len - self.others.len());
        self.place(Timer { due, id, hint: H::default() });
    }

    pub(super) fn remove(&mut self, id: u32) {
        self.len -= 1;
        if !self.lanes.iter_mut().any(|lane| lane.remove(id)) {
            self.others.retain(|timer| timer.0.id != id);
        }
    }

    #[inline(never)]
    fn place(&mut self, timer: Timer<H>) {
        if !self.lanes.iter_mut().any(|lane| lane.append(timer)) {
            self.others.push(Reverse(timer));
        }
    }

    /// Where the earliest timer is, with [`LANES`] for the heap; its deadline; and the earliest
    /// deadline anywhere else.
    #[inline]
    fn earliest(&self) -> (usize, Time, Time) {
        let in_heap = self.others.peek().map_or(NEVER, |timer| timer.0.due);
        let mut source = LANES;
        let mut first = in_heap;
        let mut second = NEVER;
        for (index, lane) in self.lanes.iter().enumerate() {
            let due = lane.first().map_or(NEVER, |timer| timer.due);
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
            if let (LANES, Some(&Reverse(timer))) = (source, self.others.peek()) {
                self.others.pop();
                self.lanes[0].prepend(timer);
                source = 0;
                second = first;
            }
            // Drawn toward the first lane, timers that can share one end up doing so.
            if let Some(timer) =
                self.lanes[source].rotate(now.min(second), source == 0, &mut budget, visitor)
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
            timer.due = due.shifted(1 + i64::from(id * id * 7));
            self.deadlines.insert(id, timer.due);
            self.visits += 1;
        }
    }

    proptest! {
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
                let room = |schedule: &Schedule<()>| (schedule.lanes.each_ref().map(Lane::capacity), schedule.others.capacity());
                let before = room(&schedule);
                schedule.serve(model.now, 30, &mut model);
                prop_assert_eq!(room(&schedule), before);
                prop_assert!(model.visits == 30 || model.deadlines.values().all(|due| *due > model.now));
                prop_assert_eq!(schedule.next_due(), model.deadlines.values().min().copied());
            }
        }
    }
}
