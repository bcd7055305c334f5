//! The thread that serves a device: its priority, its sleep, and how it is stopped.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use arrayvec::ArrayVec;
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use crate::scheduling::{self, Rest, SMALL_STACK};
use crate::{Doorbell, Error, clock};

/// The most descriptors that a driver waits on, besides the doorbell.
const MAX_DESCRIPTORS: usize = 3;
/// A device that has failed is opened again after this many steps, which make 100 ms.
const RETRY_STEPS: u32 = 5;
const RETRY_STEP: Duration = Duration::from_millis(20);

/// The thread, as the driver that runs on it sees it.
pub(in crate::line) struct DeviceThread {
    priority: Option<u8>,
    doorbell: Arc<Doorbell>,
    /// Readable while the doorbell rings.
    doorbell_fd: OwnedFd,
    is_stopping: Arc<AtomicBool>,
    rest: Rest,
}

/// The thread, as its owner sees it. Dropping this stops the thread, and waits for it to end.
pub(in crate::line) struct ThreadHandle {
    doorbell: Arc<Doorbell>,
    is_stopping: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

fn cannot_start(cause: io::Error) -> Error {
    Error::io("start the line's thread", cause)
}

impl DeviceThread {
    /// Prepares a thread, which will have this SCHED_FIFO priority or else a normal one.
    pub(in crate::line) fn new(priority: Option<u8>) -> Result<DeviceThread, Error> {
        let doorbell = Doorbell::new().map_err(cannot_start)?;
        Ok(DeviceThread {
            priority,
            doorbell_fd: doorbell.waker().map_err(cannot_start)?,
            doorbell: Arc::new(doorbell),
            is_stopping: Arc::default(),
            rest: Rest::new(clock::now()),
        })
    }

    /// What ends a [`wait`](DeviceThread::wait) early. All the lines of a device ring the same one.
    pub(in crate::line) fn doorbell(&self) -> Arc<Doorbell> {
        self.doorbell.clone()
    }

    /// Starts the thread. `run` must return soon after [`is_stopping`](DeviceThread::is_stopping).
    pub(in crate::line) fn spawn(
        mut self,
        run: impl FnOnce(&mut DeviceThread) + Send + 'static,
    ) -> Result<ThreadHandle, Error> {
        let doorbell = self.doorbell();
        let is_stopping = self.is_stopping.clone();
        let builder = thread::Builder::new().name("line".to_owned()).stack_size(SMALL_STACK);
        let spawned = builder.spawn(move || {
            // The workers already have this priority, or the daemon would not have started.
            let _ = scheduling::prepare_thread(None, self.priority);
            run(&mut self);
        });
        Ok(ThreadHandle { doorbell, is_stopping, thread: Some(spawned.map_err(cannot_start)?) })
    }

    pub(in crate::line) fn is_stopping(&self) -> bool {
        self.is_stopping.load(Relaxed)
    }

    /// Does slow work, such as opening the device, without holding up the real-time threads.
    ///
    /// Bits that were played meanwhile would stay as delay, so the caller should discard them.
    pub(in crate::line) fn at_normal_priority<T>(&self, work: impl FnOnce() -> T) -> T {
        if self.priority.is_none() {
            return work();
        }
        let _ = scheduling::set_priority(None);
        let outcome = work();
        let _ = scheduling::set_priority(self.priority);
        outcome
    }

    /// Sleeps until a descriptor is ready, the doorbell rings, or `timeout` has passed. Returns the
    /// events of the first descriptor.
    pub(in crate::line) fn wait<'a>(
        &mut self,
        descriptors: impl IntoIterator<Item = (BorrowedFd<'a>, PollFlags)>,
        timeout: Duration,
    ) -> PollFlags {
        let mut all = ArrayVec::<PollFd<'_>, { MAX_DESCRIPTORS + 1 }>::new();
        all.push(PollFd::from_borrowed_fd(self.doorbell_fd.as_fd(), PollFlags::IN));
        for (descriptor, events) in descriptors {
            all.push(PollFd::from_borrowed_fd(descriptor, events));
        }
        // A flood from the device must not take the core from the workers and the host.
        let asleep_since = self.rest.take_if_owed(clock::now());
        let _ = poll(&mut all, Timespec::try_from(timeout).ok().as_ref());
        self.rest.slept(asleep_since, clock::now());
        self.doorbell.answer();
        all.get(1).map_or(PollFlags::empty(), PollFd::revents)
    }

    /// Sleeps until it is time to open a failed device again. The workers play on meanwhile, so
    /// `empty_rings` is called often enough that no ring overflows.
    pub(in crate::line) fn pause_before_retry(&self, mut empty_rings: impl FnMut()) {
        for _ in 0..RETRY_STEPS {
            if self.is_stopping() {
                return;
            }
            empty_rings();
            thread::sleep(RETRY_STEP);
        }
    }
}

impl ThreadHandle {
    /// See [`DeviceThread::doorbell`].
    pub(in crate::line) fn doorbell(&self) -> Arc<Doorbell> {
        self.doorbell.clone()
    }
}

impl Drop for ThreadHandle {
    fn drop(&mut self) {
        self.is_stopping.store(true, Relaxed);
        self.doorbell.ring();
        if let Some(thread) = self.thread.take() {
            let _ = thread.join();
        }
    }
}
