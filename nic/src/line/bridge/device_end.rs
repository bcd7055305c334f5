//! The end of a line's bridge that the device's thread has.

use std::io::Read;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, SeqCst};
use std::sync::atomic::fence;
use std::time::Duration;

use rtrb::Consumer;

use super::psn_bound::PsnBoundWriter;
use super::ring;
use super::shared::Shared;
use crate::clock;

/// A line, as its driver sees it: bits in both directions, and a place to report faults.
pub(in crate::line) struct DeviceEnd {
    psn_bound: PsnBoundWriter,
    ce_bound: Consumer<u8>,
    shared: Arc<Shared>,
}

impl DeviceEnd {
    pub(super) fn new(
        psn_bound: PsnBoundWriter,
        ce_bound: Consumer<u8>,
        shared: Arc<Shared>,
    ) -> DeviceEnd {
        DeviceEnd { psn_bound, ce_bound, shared }
    }

    /// Passes PSN-bound bits to the worker. If they don't fit, that is an overrun.
    pub(in crate::line) fn receive(&mut self, bytes: &[u8]) {
        let had_room = self.psn_bound.put(bytes, clock::now());
        if !had_room {
            self.shared.overruns.fetch_add(1, Relaxed);
        }
        self.wake_worker();
    }

    fn wake_worker(&self) {
        // This pairs with the fence in `WorkerEnd::supply`. Either the worker sees our change after
        // it has asked to be woken, or we see that it has asked.
        fence(SeqCst);
        let was_waiting = self.shared.is_worker_waiting.swap(false, Relaxed);
        if was_waiting && let Some(worker) = self.shared.worker.get() {
            worker.wake_by_ref();
        }
    }

    /// The bytes that [`receive`](DeviceEnd::receive) can take.
    pub(in crate::line) fn room(&self) -> usize {
        self.psn_bound.room()
    }

    /// The CE-bound bytes that wait to be taken.
    pub(in crate::line) fn played_len(&self) -> usize {
        self.ce_bound.slots()
    }

    /// Fills as much of `bytes` as has been played, and returns that length.
    pub(in crate::line) fn take_played(&mut self, bytes: &mut [u8]) -> usize {
        self.ce_bound.read(bytes).unwrap_or(0)
    }

    /// Drops the CE-bound bytes that wait, so that they don't stay as delay.
    pub(in crate::line) fn discard_played(&mut self) {
        ring::skip(&mut self.ce_bound, usize::MAX);
    }

    /// Whether playout has begun since the last call.
    pub(super) fn take_playout_start(&self) -> bool {
        self.shared.has_playout_begun.swap(false, Acquire)
    }

    /// Gives the reason that the line has no signal, or with None says that it has one.
    pub(in crate::line) fn set_fault(&mut self, fault: Option<&str>) {
        self.shared.is_ais.store(false, Relaxed);
        self.publish_fault(fault);
    }

    /// Sets the fault of a device that delivers no frames while it receives AIS.
    pub(in crate::line) fn set_ais(&mut self) {
        self.shared.is_ais.store(true, Relaxed);
        self.publish_fault(Some("the device receives AIS"));
    }

    /// Sets a warning, which is shown as the line's reason while it has no fault.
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
        let Ok(mut current) = self.shared.fault.lock() else { return };
        if current.as_deref() != fault {
            *current = fault.map(str::to_owned);
            self.wake_worker();
        }
    }

    /// Counts a time that bits from the device were missing.
    pub(in crate::line) fn count_psn_bound_underrun(&self) {
        self.shared.underruns.fetch_add(1, Relaxed);
    }

    /// Counts a time that bits for the customer were dropped.
    pub(in crate::line) fn count_ce_bound_overrun(&self) {
        self.shared.overruns.fetch_add(1, Relaxed);
        self.shared.ce_bound_faults.fetch_add(1, Relaxed);
    }

    /// Counts a time that the customer was sent filler, for lack of bits.
    pub(in crate::line) fn count_ce_bound_underrun(&self) {
        self.shared.underruns.fetch_add(1, Relaxed);
        self.shared.ce_bound_faults.fetch_add(1, Relaxed);
    }

    /// Reports how long a bit takes from being played to being on the line.
    pub(in crate::line) fn set_ce_bound_delay(&self, delay: Duration) {
        self.shared.ce_bound_delay_nanos.store(delay.as_nanos() as u64, Relaxed);
    }

    /// Whether the line has been dropped, so that nothing reads or plays its bits any more.
    pub(in crate::line) fn is_closed(&self) -> bool {
        self.shared.is_closed.load(Relaxed)
    }
}
