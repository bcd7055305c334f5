//! Wakes a sleeping thread, at the cost of one system call however often it is rung.

use std::io;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::Wake;

use rustix::event::{EventfdFlags, eventfd};

/// An eventfd that any thread can ring, and that one thread polls and answers.
pub struct Doorbell {
    event: OwnedFd,
    is_ringing: AtomicBool,
}

impl Doorbell {
    /// Makes a silent bell. It fails if the process has no descriptor to spare.
    pub fn new() -> io::Result<Doorbell> {
        Ok(Doorbell {
            event: eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?,
            is_ringing: AtomicBool::new(false),
        })
    }

    /// A descriptor to poll, which is readable while the bell rings.
    pub fn waker(&self) -> io::Result<OwnedFd> {
        self.event.try_clone()
    }

    /// Wakes the sleeper. Call it after queueing the work.
    pub fn ring(&self) {
        let was_ringing = self.is_ringing.swap(true, Ordering::SeqCst);
        if !was_ringing {
            let _ = rustix::io::write(&self.event, &1u64.to_ne_bytes());
        }
    }

    /// Whether it has been rung since it was last answered.
    #[inline]
    pub fn is_ringing(&self) -> bool {
        self.is_ringing.load(Ordering::Relaxed)
    }

    /// Silences the bell. Call it before looking for work, so that no ring is missed.
    #[inline]
    pub fn answer(&self) {
        if !self.is_ringing.load(Ordering::Relaxed) {
            return;
        }
        // If the read fails, the ringer has yet to write, and will wake us again.
        let drained = rustix::io::read(&self.event, &mut [0; 8]);
        if drained.is_ok() {
            // Unlike a store, a swap also acquires the work of those who rang meanwhile.
            self.is_ringing.swap(false, Ordering::SeqCst);
        }
    }
}

impl Wake for Doorbell {
    fn wake(self: Arc<Self>) {
        self.ring();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        self.ring();
    }
}
