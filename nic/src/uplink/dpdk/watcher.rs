//! Asks a port for its statistics, on a thread that has no deadline. On a virtual function the
//! question goes to another driver, and can take 50 ms.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use plesio_dpdk_sys as sys;

use super::Device;

const INTERVAL: Duration = Duration::from_millis(100);

pub(super) struct Watcher {
    missed: Arc<AtomicU64>,
    thread: Option<(Sender<()>, JoinHandle<()>)>,
}

impl Watcher {
    pub(super) fn start(device: Arc<Device>) -> io::Result<Watcher> {
        let missed = Arc::new(AtomicU64::new(0));
        let (stop, stopped) = mpsc::channel();
        let own = missed.clone();
        let thread = thread::Builder::new().name("dpdk-port".to_owned()).spawn(move || {
            while stopped.recv_timeout(INTERVAL) == Err(RecvTimeoutError::Timeout) {
                // SAFETY: the port runs for as long as we hold it.
                own.store(unsafe { sys::plesio_missed(&device.0) }, Ordering::Relaxed);
            }
        })?;
        Ok(Watcher { missed, thread: Some((stop, thread)) })
    }

    /// The frames for which the port had no room.
    pub(super) fn missed(&self) -> u64 {
        self.missed.load(Ordering::Relaxed)
    }
}

impl Drop for Watcher {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.thread.take() {
            drop(stop);
            let _ = thread.join();
        }
    }
}
