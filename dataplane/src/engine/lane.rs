//! A queue of timers in the order of their deadlines, in which a visit moves one from the front
//! to the back. While none joins or leaves, that moves no memory.

use std::ops::Range;

use crate::Time;

pub(super) const NEVER: Time = Time::from_nanos(u64::MAX);
/// How many visits ahead a timer is shown. That is time enough to fetch its line from memory.
const LOOKAHEAD: usize = 5;

/// `hint` is the caller's, for fetching what the visit will need.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Timer<H> {
    pub due: Time,
    pub id: u32,
    pub hint: H,
}

/// The timer that is about to be visited, and those that are likely to follow.
pub(super) type Upcoming<H> = [Timer<H>; LOOKAHEAD + 1];

/// What a schedule serves.
pub(super) trait Visitor<H> {
    fn expect(&self, upcoming: &Upcoming<H>);

    /// Sets the line's next deadline, and the hint for that visit.
    fn visit(&mut self, timer: &mut Timer<H>);
}

/// A lane has a part of an array that it shares with others, and which its methods are given.
///
/// ```text
/// start          back      front          end       limit
///   │ the latest  │  a gap  │ the earliest │  unused  │
/// ```
#[derive(Default)]
pub(super) struct Lane {
    start: usize,
    back: usize,
    front: usize,
    end: usize,
    limit: usize,
    /// No timer in the lane is due after this.
    last: Time,
}

impl Lane {
    #[inline(always)]
    pub(super) fn first_due<H>(&self, timers: &[Timer<H>]) -> Time {
        if self.front < self.end { timers[self.front].due } else { NEVER }
    }

    pub(super) fn len(&self) -> usize {
        (self.back - self.start) + (self.end - self.front)
    }

    pub(super) fn start(&self) -> usize {
        self.start
    }

    pub(super) fn is_full(&self) -> bool {
        self.back == self.front && self.end == self.limit
    }

    /// Whether a timer with this deadline would be in order at the back.
    pub(super) fn admits(&self, due: Time) -> bool {
        due >= self.last || self.start == self.end
    }

    /// The lane must admit it, and not be full.
    pub(super) fn append<H: Copy>(&mut self, timers: &mut [Timer<H>], timer: Timer<H>) {
        if self.front == self.start {
            timers[self.end] = timer;
            self.end += 1;
        } else {
            self.open_gap(timers);
            timers[self.back] = timer;
            self.back += 1;
        }
        self.last = timer.due;
    }

    /// No timer in the lane may be earlier, and the lane must not be full.
    pub(super) fn prepend<H: Copy>(&mut self, timers: &mut [Timer<H>], timer: Timer<H>) {
        self.open_gap(timers);
        self.last = self.last.max(timer.due);
        self.front -= 1;
        timers[self.front] = timer;
    }

    fn open_gap<H: Copy>(&mut self, timers: &mut [Timer<H>]) {
        if self.back == self.front {
            let gap = (self.len() / 4 + 1).min(self.limit - self.end);
            timers.copy_within(self.front..self.end, self.front + gap);
            self.front += gap;
            self.end += gap;
        }
    }

    pub(super) fn close_gap<H: Copy>(&mut self, timers: &mut [Timer<H>]) {
        timers.copy_within(self.front..self.end, self.back);
        self.end -= self.front - self.back;
        self.front = self.back;
    }

    /// Takes another part of the array, which must have room for its timers and its gap.
    pub(super) fn move_to<H: Copy>(&mut self, timers: &mut [Timer<H>], part: &Range<usize>) {
        if part.start != self.start {
            timers.copy_within(self.start..self.end, part.start);
            for place in [&mut self.back, &mut self.front, &mut self.end] {
                *place = *place - self.start + part.start;
            }
            self.start = part.start;
        }
        self.limit = part.end;
    }

    #[inline(always)]
    fn wrap(&mut self) {
        if self.front == self.end {
            self.end = self.back;
            self.front = self.start;
            self.back = self.start;
        }
    }

    pub(super) fn remove<H: Copy>(&mut self, timers: &mut [Timer<H>], id: u32) -> bool {
        let mut places = (self.start..self.back).chain(self.front..self.end);
        let Some(place) = places.find(|place| timers[*place].id == id) else { return false };
        timers.copy_within(place + 1..self.end, place);
        self.end -= 1;
        if place < self.back {
            self.back -= 1;
            self.front -= 1;
        }
        self.wrap();
        true
    }

    /// Visits some of its timers that are due by `until`. If it `may_keep` them they go to its
    /// back, but the first that does not belong there is returned.
    #[inline(always)]
    pub(super) fn rotate<H: Copy>(
        &mut self,
        timers: &mut [Timer<H>],
        until: Time,
        may_keep: bool,
        budget: &mut usize,
        visitor: &mut impl Visitor<H>,
    ) -> Option<Timer<H>> {
        let mut last = if may_keep { self.last } else { NEVER };
        let mut misfit = None;
        let mut rest = &mut timers[self.front..self.end];
        let len = rest.len();
        let spared = len.saturating_sub(*budget);
        while rest.len() > spared && rest[0].due <= until {
            if let Some(upcoming) = rest.first_chunk() {
                visitor.expect(upcoming);
            }
            visitor.visit(&mut rest[0]);
            if rest[0].due < last {
                misfit = Some(rest[0]);
                break;
            }
            last = rest[0].due;
            rest = &mut rest[1..];
        }
        let kept = len - rest.len();
        let visited = kept + usize::from(misfit.is_some());
        if self.back != self.front {
            timers.copy_within(self.front..self.front + kept, self.back);
        }
        self.back += kept;
        self.front += visited;
        *budget -= visited;
        self.last = if may_keep { last } else { self.last };
        self.wrap();
        misfit
    }
}
