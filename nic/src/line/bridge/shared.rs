//! The flags and counters that both ends of a bridge see.

use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex, OnceLock};
use std::task::Waker;

use crate::Doorbell;

pub(super) struct Shared {
    /// Why the line has no signal.
    pub fault: Mutex<Option<String>>,
    /// Whether there is a `fault`, for the packet path, which can't take a lock.
    pub is_faulty: AtomicBool,
    /// The fault is that the device receives AIS.
    pub is_ais: AtomicBool,
    /// A warning for the user about a device that works.
    pub notice: Mutex<Option<String>>,
    /// The worker's end has been dropped.
    pub is_closed: AtomicBool,
    /// The worker wants to be woken when PSN-bound bits come.
    pub is_worker_waiting: AtomicBool,
    /// A jitter buffer has begun to play, and the device's thread has yet to notice.
    pub has_playout_begun: AtomicBool,
    /// Times that bits were dropped, in either direction.
    pub overruns: AtomicU64,
    /// Times that bits were missing, in either direction.
    pub underruns: AtomicU64,
    /// The CE-bound overruns and underruns, and the times that bits were played late.
    pub ce_bound_faults: AtomicU64,
    /// How long a bit takes from being played to being on the line.
    pub ce_bound_delay_nanos: AtomicU64,
    /// Wakes the device's thread.
    pub doorbell: Arc<Doorbell>,
    /// Wakes the worker, once the line has one.
    pub worker: OnceLock<Waker>,
}

impl Shared {
    pub(super) fn new(doorbell: Arc<Doorbell>) -> Shared {
        Shared {
            fault: Mutex::new(Some("the device is being opened".to_owned())),
            is_faulty: AtomicBool::new(true),
            is_ais: AtomicBool::new(false),
            notice: Mutex::new(None),
            is_closed: AtomicBool::new(false),
            is_worker_waiting: AtomicBool::new(false),
            has_playout_begun: AtomicBool::new(false),
            overruns: AtomicU64::new(0),
            underruns: AtomicU64::new(0),
            ce_bound_faults: AtomicU64::new(0),
            ce_bound_delay_nanos: AtomicU64::new(0),
            doorbell,
            worker: OnceLock::new(),
        }
    }
}
