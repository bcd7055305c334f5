//! The end of a line's bridge that the worker has. No call on the packet path waits.

use std::sync::atomic::Ordering::{Relaxed, Release, SeqCst};
use std::sync::atomic::fence;
use std::sync::{Arc, Mutex};
use std::task::Waker;
use std::time::Duration;

use plesio_dataplane::{Demand, DeviceStatus, DriverStatus, Line, Supply, Time};

use super::psn_bound::{Conditions, PsnBoundReader};
use super::ring::RingWriter;
use super::shared::Shared;
use super::timing::Timing;

/// A device's line, as the engine sees it.
pub(in crate::line) struct WorkerEnd {
    psn_bound: PsnBoundReader,
    ce_bound: RingWriter,
    timing: Timing,
    /// Whether a pseudowire can carry the line yet.
    is_carried: bool,
    /// Whether the next read has been allowed by `supply`.
    is_supplied: bool,
    /// When the bits that were last played come to their end.
    played_until: Option<Time>,
    shared: Arc<Shared>,
    /// See [`WorkerEnd::into_line`].
    device: Option<Box<dyn Send>>,
}

impl WorkerEnd {
    pub(super) fn new(
        timing: Timing,
        psn_bound: PsnBoundReader,
        ce_bound: RingWriter,
        shared: Arc<Shared>,
    ) -> WorkerEnd {
        WorkerEnd {
            psn_bound,
            ce_bound,
            timing,
            is_carried: false,
            is_supplied: false,
            played_until: None,
            shared,
            device: None,
        }
    }

    /// `device` is whatever keeps the device's thread running. It is dropped with the line, after
    /// the thread has been told that the line is closed.
    pub(in crate::line) fn into_line(mut self, device: impl Send + 'static) -> Box<dyn Line> {
        self.device = Some(Box::new(device));
        Box::new(self)
    }

    fn conditions(&self) -> Conditions {
        Conditions { is_carried: self.is_carried, is_faulty: self.shared.is_faulty.load(SeqCst) }
    }
}

impl Line for WorkerEnd {
    fn is_device(&self) -> bool {
        true
    }

    fn set_waker(&mut self, waker: Waker) {
        let _ = self.shared.worker.set(waker);
    }

    fn supply(&mut self, demand: Demand, now: Time) -> Supply {
        let mut supply = self.psn_bound.supply(demand, now, self.conditions());
        if matches!(supply, Supply::Later(_)) && self.psn_bound.awaits_bits(self.conditions()) {
            let was_waiting = self.shared.is_worker_waiting.swap(true, Relaxed);
            if !was_waiting {
                // Look again: bits may have come just before the thread could see that we wait.
                fence(SeqCst);
                supply = self.psn_bound.supply(demand, now, self.conditions());
            }
        }
        self.is_supplied = supply == Supply::Ready;
        supply
    }

    fn read(&mut self, bits: &mut [u8], _: Time) -> bool {
        if !self.is_supplied {
            self.psn_bound.supply_at_once(bits.len(), self.conditions());
        }
        self.is_supplied = false;
        // A fault spoils a live device's bits. A writer that has gone has left good bits behind.
        let is_valid = !(self.timing.is_device_paced && self.conditions().is_faulty);
        let has_signal = self.psn_bound.read(bits);
        has_signal && is_valid
    }

    fn write(&mut self, bits: &[u8], now: Time) {
        match self.ce_bound.admit(bits) {
            Some(admitted) => self.ce_bound.put(admitted),
            None => {
                self.shared.overruns.fetch_add(1, Relaxed);
                self.shared.ce_bound_faults.fetch_add(1, Relaxed);
            }
        }
        self.shared.doorbell.ring();
        if let Some(due) = self.played_until
            && let Some(allowed) = self.timing.allowed_lateness
            && now.since(due) > allowed
        {
            self.shared.ce_bound_faults.fetch_add(1, Relaxed);
        }
        self.played_until = Some(now + self.timing.time_of(bits.len()));
    }

    fn receives_ais(&self) -> bool {
        self.shared.is_ais.load(Relaxed)
    }

    fn output_faults(&self) -> u64 {
        self.shared.ce_bound_faults.load(Relaxed)
    }

    fn playout_began(&mut self) {
        self.shared.has_playout_begun.store(true, Release);
    }

    fn offset_ppm(&self) -> f64 {
        self.psn_bound.pll.ppm()
    }

    fn carrying(&mut self) {
        self.is_carried = true;
    }

    fn status(&self) -> DriverStatus {
        let micros = |time: Duration| time.as_secs_f64() * 1e6;
        let ce_bound_delay = Duration::from_nanos(self.shared.ce_bound_delay_nanos.load(Relaxed));
        let mut device = DeviceStatus::default();
        device.overruns = self.shared.overruns.load(Relaxed) + self.psn_bound.overruns;
        device.underruns = self.shared.underruns.load(Relaxed) + self.psn_bound.underruns;
        device.rx_buffered_us = micros(self.timing.time_of(self.psn_bound.fill()));
        device.tx_buffered_us = micros(self.timing.time_of(self.ce_bound.fill()));
        device.offset_ppm = self.timing.is_device_paced.then(|| self.offset_ppm());
        device.delay_us =
            self.psn_bound.pll.longest_wait().map(|wait| micros(wait + ce_bound_delay));
        let mut status = DriverStatus::default();
        // This runs on the worker, which must not wait for a lock.
        let read = |text: &Mutex<Option<String>>| text.try_lock().ok()?.clone();
        status.reason = read(&self.shared.fault).or_else(|| read(&self.shared.notice));
        status.device = Some(device);
        status
    }
}

impl Drop for WorkerEnd {
    fn drop(&mut self) {
        self.shared.is_closed.store(true, Relaxed);
        self.shared.doorbell.ring();
        drop(self.device.take());
    }
}
