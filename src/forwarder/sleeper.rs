//! How a worker waits, once it has caught up.

use std::os::fd::OwnedFd;
use std::time::Duration;

use arrayvec::ArrayVec;
use plesio_dataplane::Time;
use plesio_nic::clock;
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use crate::config::MAX_UPLINKS;

/// The longest sleeps with an uplink that can't wake a worker: with lines, and without.
const POLL_INTERVAL: Duration = Duration::from_micros(100);
const IDLE_POLL_INTERVAL: Duration = Duration::from_millis(5);

/// With many lines, deadlines and packets come too close together to sleep between. The worker
/// would seem fully loaded, and the kernel would throttle a real-time one for 50 ms each second.
/// So after a run of shorter waits it lets work gather for at least this long.
const NAP: Duration = Duration::from_micros(25);
const MAX_SHORT_WAITS: u8 = 8;
/// A crowded worker serves its lines in batches this far apart. Waking, and each system call, is
/// then paid for once a batch. With the time to wake, no line waits for over 125 µs.
const BATCH_PERIOD: Duration = Duration::from_micros(100);
/// Fewer lines make no batch that is worth a wait.
const LEAST_LINES_TO_BATCH: usize = 16;

/// The time from one batch to the next, for a worker with so many lines. A shallow buffer has
/// little to spare for it.
pub(super) fn batch_period(lines: usize, smallest_buffer: Option<Duration>) -> Duration {
    if lines < LEAST_LINES_TO_BATCH {
        return Duration::ZERO;
    }
    smallest_buffer.map_or(BATCH_PERIOD, |buffer| BATCH_PERIOD.min(buffer / 32))
}

/// The doorbell; and for each uplink, its driver's and its mailbox's.
const MOST_WAKERS: usize = 1 + 2 * MAX_UPLINKS;

pub(super) struct Sleeper {
    doorbell: OwnedFd,
    /// For each uplink, what becomes readable when it has a packet.
    pub uplinks: Vec<Vec<OwnedFd>>,
    must_poll: bool,
    short_waits: u8,
    woken_at: Time,
}

impl Sleeper {
    pub(super) fn new(doorbell: OwnedFd, must_poll: bool) -> Sleeper {
        Sleeper { doorbell, uplinks: Vec::new(), must_poll, short_waits: 0, woken_at: Time::ZERO }
    }

    /// Waits for `due`, a packet or a command. Returns the time at which it woke.
    pub(super) fn wait(
        &mut self,
        due: Option<Time>,
        batch_period: Duration,
        mut now: Time,
    ) -> Time {
        if self.short_waits >= MAX_SHORT_WAITS {
            std::thread::sleep(batch_period.saturating_sub(now.since(self.woken_at)).max(NAP));
            now = clock::now();
        }
        let start = now;
        if due.is_none_or(|due| due > now) {
            let interval = if due.is_some() { POLL_INTERVAL } else { IDLE_POLL_INTERVAL };
            let until_due = due.map(|due| clock::timeout_for(due.since(now)));
            let limits = [until_due, self.must_poll.then_some(interval)];
            let timeout = limits.into_iter().flatten().min();
            let timeout = timeout.and_then(|timeout| Timespec::try_from(timeout).ok());
            let wakers = [&self.doorbell].into_iter().chain(self.uplinks.iter().flatten());
            let mut wakers: ArrayVec<PollFd<'_>, MOST_WAKERS> =
                wakers.map(|waker| PollFd::new(waker, PollFlags::IN)).collect();
            let _ = poll(&mut wakers, timeout.as_ref());
            now = clock::now();
        }
        self.short_waits =
            if now.since(start) < NAP { self.short_waits.saturating_add(1) } else { 0 };
        self.woken_at = now;
        now
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    // A lower bound, which a slow machine can't break.
    #[test]
    fn a_worker_that_always_has_something_due_still_sleeps() {
        let doorbell = plesio_nic::Doorbell::new().unwrap();
        let mut sleeper = Sleeper::new(doorbell.waker().unwrap(), false);
        let start = clock::now();
        let end = (0..100).fold(start, |now, _| sleeper.wait(Some(start), Duration::ZERO, now));
        assert!(end.since(start) >= NAP * (100 / u32::from(MAX_SHORT_WAITS + 1)));
    }

    #[test]
    fn only_a_crowd_of_lines_waits_for_a_batch() {
        let default = Some(Duration::from_millis(8));
        assert_eq!(batch_period(1, default), Duration::ZERO);
        assert_eq!(batch_period(63, default), BATCH_PERIOD);
        assert!(batch_period(63, Some(Duration::from_micros(500))) < NAP);

        let doorbell = plesio_nic::Doorbell::new().unwrap();
        let mut sleeper = Sleeper::new(doorbell.waker().unwrap(), false);
        sleeper.short_waits = MAX_SHORT_WAITS;
        let start = clock::now();
        sleeper.woken_at = start;
        assert!(sleeper.wait(Some(start), BATCH_PERIOD, start).since(start) >= BATCH_PERIOD);
    }
}
