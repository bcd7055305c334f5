//! The end of a bridge that the device's thread has.

use std::io::Read;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::atomic::Ordering::{Acquire, Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64, fence};
use std::sync::{Arc, Mutex, OnceLock};
use std::task::Waker;
use std::time::Duration;

use arrayvec::ArrayVec;
use rtrb::Consumer;
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use super::intake::Feed;
use super::ring;
use crate::scheduling::{self, Rest};
use crate::{Doorbell, clock};

/// The most descriptors that a device has a thread wait on.
const MAX_DEVICES: usize = 3;

/// What both ends see.
pub(super) struct Shared {
    /// Why there is no signal.
    pub fault: Mutex<Option<String>>,
    pub is_faulty: AtomicBool,
    /// The fault is that the device receives AIS.
    pub is_ais: AtomicBool,
    /// What the user should know of a device that works.
    pub notice: Mutex<Option<String>>,
    pub is_stopping: AtomicBool,
    /// The worker wants to be woken when bits come.
    pub is_awaited: AtomicBool,
    pub has_playout_begun: AtomicBool,
    pub overruns: AtomicU64,
    pub underruns: AtomicU64,
    /// Those of both that were on the way to the customer, and times that bits were played late.
    pub output_faults: AtomicU64,
    /// From being played to being on the line.
    pub output_delay_nanos: AtomicU64,
    /// Wakes the device's thread.
    pub doorbell: Doorbell,
    pub worker: OnceLock<Waker>,
}

impl Shared {
    pub(super) fn new(doorbell: Doorbell) -> Shared {
        Shared {
            fault: Mutex::new(Some("the device is being opened".to_owned())),
            is_faulty: AtomicBool::new(true),
            is_ais: AtomicBool::new(false),
            notice: Mutex::new(None),
            is_stopping: AtomicBool::new(false),
            is_awaited: AtomicBool::new(false),
            has_playout_begun: AtomicBool::new(false),
            overruns: AtomicU64::new(0),
            underruns: AtomicU64::new(0),
            output_faults: AtomicU64::new(0),
            output_delay_nanos: AtomicU64::new(0),
            doorbell,
            worker: OnceLock::new(),
        }
    }
}

pub(in crate::line) struct Link {
    pub(super) feed: Feed,
    pub(super) played: Consumer<u8>,
    pub(super) shared: Arc<Shared>,
    pub(super) waker: OwnedFd,
    pub(super) priority: Option<u8>,
    pub(super) rest: Rest,
}

impl Link {
    /// Passes on bits from the device.
    pub(in crate::line) fn receive(&mut self, bytes: &[u8]) {
        if !self.feed.put(bytes, clock::now()) {
            self.count(1, 0);
        }
        self.wake_worker();
    }

    fn wake_worker(&self) {
        // Either the worker sees the news after asking to be woken, or we see that it has asked.
        fence(SeqCst);
        if self.shared.is_awaited.swap(false, Relaxed)
            && let Some(worker) = self.shared.worker.get()
        {
            worker.wake_by_ref();
        }
    }

    /// The bytes that [`receive`](Link::receive) can take.
    pub(in crate::line) fn room(&self) -> usize {
        self.feed.bytes.room()
    }

    pub(in crate::line) fn played_len(&self) -> usize {
        self.played.slots()
    }

    /// Fills as much of `bytes` as has been played, and returns that length.
    pub(in crate::line) fn take_played(&mut self, bytes: &mut [u8]) -> usize {
        self.played.read(bytes).unwrap_or(0)
    }

    pub(in crate::line) fn discard_played(&mut self) {
        ring::skip(&mut self.played, usize::MAX);
    }

    /// True once after each start of playout.
    pub(super) fn has_playout_begun(&self) -> bool {
        self.shared.has_playout_begun.swap(false, Acquire)
    }

    pub(in crate::line) fn set_fault(&mut self, fault: Option<&str>) {
        self.shared.is_ais.store(false, Relaxed);
        self.publish_fault(fault);
    }

    /// The fault of a device that delivers no frames while it receives AIS.
    pub(in crate::line) fn set_ais(&mut self) {
        self.shared.is_ais.store(true, Relaxed);
        self.publish_fault(Some("the device receives AIS"));
    }

    pub(in crate::line) fn set_notice(&self, notice: Option<String>) {
        if let Ok(mut current) = self.shared.notice.lock() {
            *current = notice;
        }
    }

    fn publish_fault(&mut self, fault: Option<&str>) {
        let was_faulty = self.shared.is_faulty.swap(fault.is_some(), SeqCst);
        if !was_faulty && fault.is_none() {
            return;
        }
        if let Some(mut current) =
            self.shared.fault.lock().ok().filter(|current| current.as_deref() != fault)
        {
            *current = fault.map(str::to_owned);
            self.wake_worker();
        }
    }

    pub(in crate::line) fn count(&self, overruns: u64, underruns: u64) {
        self.shared.overruns.fetch_add(overruns, Relaxed);
        self.shared.underruns.fetch_add(underruns, Relaxed);
    }

    /// The same, for faults on the way to the customer.
    pub(in crate::line) fn count_output(&self, overruns: u64, underruns: u64) {
        self.count(overruns, underruns);
        self.shared.output_faults.fetch_add(overruns + underruns, Relaxed);
    }

    pub(in crate::line) fn set_output_delay(&self, delay: Duration) {
        self.shared.output_delay_nanos.store(delay.as_nanos() as u64, Relaxed);
    }

    pub(in crate::line) fn is_stopping(&self) -> bool {
        self.shared.is_stopping.load(Relaxed)
    }

    /// Does slow work, such as opening the device, at an ordinary priority.
    pub(in crate::line) fn unhurried<T>(&mut self, work: impl FnOnce() -> T) -> T {
        if self.priority.is_some() {
            let _ = scheduling::set_priority(None);
        }
        let outcome = work();
        if self.priority.is_some() {
            let _ = scheduling::set_priority(self.priority);
        }
        self.discard_played();
        outcome
    }

    /// Waits until one of these is ready, or the worker has played something. Returns what has
    /// happened to the first.
    pub(in crate::line) fn wait<'a>(
        &mut self,
        devices: impl IntoIterator<Item = (BorrowedFd<'a>, PollFlags)>,
        longest: Duration,
    ) -> PollFlags {
        let mut all = ArrayVec::<PollFd<'_>, { MAX_DEVICES + 1 }>::new();
        all.push(PollFd::from_borrowed_fd(self.waker.as_fd(), PollFlags::IN));
        for (device, events) in devices {
            all.push(PollFd::from_borrowed_fd(device, events));
        }
        // A flood from the device must not take the core from the workers and the host.
        let asleep_since = self.rest.take_if_owed(clock::now());
        let _ = poll(&mut all, Timespec::try_from(longest).ok().as_ref());
        self.rest.slept(asleep_since, clock::now());
        self.shared.doorbell.answer();
        all.get(1).map_or(PollFlags::empty(), PollFd::revents)
    }
}
