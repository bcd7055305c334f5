//! Wakes a sleeping worker, at the cost of one system call however often it is rung.

use std::io;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::Wake;

use rustix::event::{EventfdFlags, eventfd};

pub struct Doorbell {
    event: OwnedFd,
    is_ringing: AtomicBool,
}

impl Doorbell {
    pub fn new() -> io::Result<Doorbell> {
        Ok(Doorbell {
            event: eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?,
            is_ringing: AtomicBool::new(false),
        })
    }

    /// Readable while the bell rings.
    pub fn waker(&self) -> io::Result<OwnedFd> {
        self.event.try_clone()
    }

    /// Call it after queueing the work.
    pub fn ring(&self) {
        if !self.is_ringing.swap(true, Ordering::SeqCst) {
            let _ = rustix::io::write(&self.event, &1u64.to_ne_bytes());
        }
    }

    /// Whether it has been rung since it was last answered.
    #[inline]
    pub fn is_ringing(&self) -> bool {
        self.is_ringing.load(Ordering::Relaxed)
    }

    /// Call it before looking for the work.
    #[inline]
    pub fn answer(&self) {
        // If the read fails, the ringer has yet to write, and will wake us again.
        if self.is_ringing.load(Ordering::Relaxed)
            && rustix::io::read(&self.event, &mut [0; 8]).is_ok()
        {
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
