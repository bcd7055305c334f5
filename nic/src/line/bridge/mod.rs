//! Joins a line on a worker to the thread that serves its device, through a ring in each direction.
//!
//! ```text
//! PSN-bound:  device ─▶ DeviceEnd::receive     ─▶ ring ─▶ WorkerEnd::read  ─▶ engine
//! CE-bound:   device ◀─ DeviceEnd::take_played ◀─ ring ◀─ WorkerEnd::write ◀─ engine
//! ```
//!
//! The worker never waits. The thread opens the device, and opens it again whenever it fails.
//! Each wakes the other as soon as there are bits for it, so both rings are nearly always empty.
//!
//! A device with one line uses [`start`]. One with several starts a [`DeviceThread`] itself, and
//! calls [`connect`] for each line.

mod device_end;
mod framing;
mod pll;
mod psn_bound;
mod ring;
mod shared;
mod slip_buffer;
#[cfg(test)]
mod tests;
mod thread;
mod timing;
mod worker_end;

use std::sync::Arc;

pub(super) use device_end::DeviceEnd;
pub(super) use framing::SpanFraming;
use plesio_dataplane::Line;
use shared::Shared;
pub(super) use slip_buffer::SlipBuffer;
pub(super) use thread::{DeviceThread, ThreadHandle};
pub use timing::DeviceSetup;
pub(super) use timing::{BLOCK_TIME, SILENCE_TIMEOUT, Timing, WRITER_TIMEOUT, blocking_delay};
use worker_end::WorkerEnd;

use crate::{Doorbell, Error};

/// Makes both ends of a line's bridge. `doorbell` wakes the thread that will have the device's end.
pub(super) fn connect(timing: Timing, doorbell: Arc<Doorbell>) -> (WorkerEnd, DeviceEnd) {
    let shared = Arc::new(Shared::new(doorbell));
    let (psn_bound_writer, psn_bound_reader) = psn_bound::queue(timing);
    let (ce_bound_writer, ce_bound_reader) = ring::ring(timing.ring_len(), timing.frames_len());
    let worker_end = WorkerEnd::new(timing, psn_bound_reader, ce_bound_writer, shared.clone());
    let device_end = DeviceEnd::new(psn_bound_writer, ce_bound_reader, shared);
    (worker_end, device_end)
}

/// Starts a thread for a device that has one line, and returns that line.
///
/// `serve` opens the device and moves its bits, until the thread is told to stop or the device
/// fails. Its error becomes the line's reason, and it is called again after a pause.
pub(super) fn start(
    timing: Timing,
    mut serve: impl FnMut(&mut DeviceThread, &mut DeviceEnd) -> Result<(), Error> + Send + 'static,
) -> Result<Box<dyn Line>, Error> {
    let thread = DeviceThread::new(timing.setup.priority)?;
    let (worker_end, mut line) = connect(timing, thread.doorbell());
    let handle = thread.spawn(move |thread| {
        while !thread.is_stopping() {
            if let Err(error) = serve(thread, &mut line) {
                line.set_fault(Some(&error.to_string()));
                thread.pause_before_retry(|| line.discard_played());
            }
        }
    })?;
    Ok(worker_end.into_line(handle))
}
