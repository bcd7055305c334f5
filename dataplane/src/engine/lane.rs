//! A queue of timers in the order of their deadlines, in which a visit moves one from the front
//! to the back. While none joins or leaves, that moves no memory.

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

/// In order, its timers are those from `front` on and then those before `back`. Between lies a gap.
#[derive(Default)]
pub(super) struct Lane<H> {
    timers: Vec<Timer<H>>,
    front: usize,
    back: usize,
    /// No timer in the lane is due after this.
    last: Time,
}

impl<H: Copy + Default> Lane<H> {
    #[inline(always)]
    pub(super) fn first(&self) -> Option<&Timer<H>> {
        self.timers.get(self.front)
    }

    /// With up to `len` timers, it will not allocate.
    pub(super) fn reserve(&mut self, len: usize) {
        self.timers.reserve((len + len / 4).saturating_sub(self.timers.len()));
    }

    #[cfg(test)]
    pub(super) fn capacity(&self) -> usize {
        self.timers.capacity()
    }

    /// Refuses a timer that would be out of order.
    pub(super) fn append(&mut self, timer: Timer<H>) -> bool {
        if timer.due < self.last && !self.timers.is_empty() {
            return false;
        }
        if self.front == 0 {
            self.timers.push(timer);
        } else {
            self.open_gap();
            self.timers[self.back] = timer;
            self.back += 1;
        }
        self.last = timer.due;
        true
    }

    /// No timer in the lane may be earlier.
    pub(super) fn prepend(&mut self, timer: Timer<H>) {
        self.open_gap();
        self.last = self.last.max(timer.due);
        self.front -= 1;
        self.timers[self.front] = timer;
    }

    fn open_gap(&mut self) {
        if self.back == self.front {
            let len = self.timers.len();
            let gap = (len / 4 + 1).min(self.timers.capacity() - len);
            self.timers.resize(len + gap, Timer::default());
            self.timers.copy_within(self.front..len, self.front + gap);
            self.front += gap;
        }
    }

    #[inline(always)]
    fn wrap(&mut self) {
        if self.front == self.timers.len() {
            self.timers.truncate(self.back);
            self.front = 0;
            self.back = 0;
        }
    }

    pub(super) fn remove(&mut self, id: u32) -> bool {
        let mut places = (0..self.back).chain(self.front..self.timers.len());
        let Some(place) = places.find(|place| self.timers[*place].id == id) else { return false };
        self.timers.remove(place);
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
    pub(super) fn rotate(
        &mut self,
        until: Time,
        may_keep: bool,
        budget: &mut usize,
        visitor: &mut impl Visitor<H>,
    ) -> Option<Timer<H>> {
        let mut last = if may_keep { self.last } else { NEVER };
        let mut misfit = None;
        let mut rest = &mut self.timers[self.front..];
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
            self.timers.copy_within(self.front..self.front + kept, self.back);
        }
        self.back += kept;
        self.front += visited;
        *budget -= visited;
        self.last = if may_keep { last } else { self.last };
        self.wrap();
        misfit
    }
}
