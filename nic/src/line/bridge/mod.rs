//! Joins a worker to a device that a thread of its own serves, through a ring each way.
//!
//! The worker never waits. The thread opens the device, and opens it again whenever it fails.
//! Each wakes the other as soon as there are bits for it, so both rings are nearly always empty.

mod cushion;
mod intake;
mod link;
mod pacer;
mod ring;
mod span;
#[cfg(test)]
mod tests;
mod timing;

use std::sync::atomic::Ordering::{Relaxed, Release, SeqCst};
use std::sync::atomic::fence;
use std::sync::{Arc, Mutex};
use std::task::Waker;
use std::thread::{self, JoinHandle};
use std::time::Duration;

pub(super) use cushion::Cushion;
use intake::{Conditions, Intake};
pub(super) use link::Link;
use link::Shared;
use plesio_dataplane::{Demand, DeviceStatus, DriverStatus, Line, Supply, Time};
use ring::Inlet;
pub(super) use span::Span;
pub use timing::DeviceSetup;
pub(super) use timing::{BLOCK_TIME, Timing, blocking_delay};

use crate::scheduling::{self, Rest, SMALL_STACK};
use crate::{Doorbell, Error, clock};

/// The longest that a device's thread sleeps, how often it tries to open the device, and the
/// silence after which a device is taken to have stopped.
pub(super) const PATIENCE: Duration = Duration::from_millis(100);

/// The same for a writer that we hold back. Whatever it sends after that is delayed for good.
pub(super) const WRITERS_PATIENCE: Duration = Duration::from_millis(500);

/// The worker's end.
struct BridgedLine {
    intake: Intake,
    played: Inlet,
    timing: Timing,
    is_carried: bool,
    /// Whether the next read has been allowed by `supply`.
    is_supplied: bool,
    /// When the bits that were last played come to their end.
    played_until: Option<Time>,
    shared: Arc<Shared>,
    thread: Option<JoinHandle<()>>,
}

/// `serve` opens the device and moves its bits until it fails, and says why; or until it is stopped.
pub(super) fn start(
    timing: Timing,
    mut serve: impl FnMut(&mut Link) -> Result<(), Error> + Send + 'static,
) -> Result<Box<dyn Line>, Error> {
    let failed = |cause| Error::io("start the line's thread", cause);
    let shared = Arc::new(Shared::new(Doorbell::new().map_err(failed)?));
    let (feed, intake) = intake::intake(timing);
    let (to_device, from_worker) = ring::ring(timing.ring_len(), timing.frames_len());
    let mut link = Link {
        feed,
        played: from_worker,
        waker: shared.doorbell.waker().map_err(failed)?,
        shared: shared.clone(),
        priority: timing.setup.priority,
        rest: Rest::new(clock::now()),
    };
    let run = move || {
        // The workers have been given this priority already, or the daemon would not have started.
        let _ = scheduling::prepare_thread(None, link.priority);
        while let Err(error) = serve(&mut link) {
            link.set_fault(Some(&error.to_string()));
            for _ in 0..PATIENCE.as_millis() / 20 {
                link.discard_played();
                thread::sleep(Duration::from_millis(20));
            }
            if link.is_stopping() {
                return;
            }
        }
    };
    let thread = thread::Builder::new().name("line".to_owned()).stack_size(SMALL_STACK).spawn(run);
    Ok(Box::new(BridgedLine {
        intake,
        played: to_device,
        timing,
        is_carried: false,
        is_supplied: false,
        played_until: None,
        shared,
        thread: Some(thread.map_err(failed)?),
    }))
}

impl BridgedLine {
    fn conditions(&self) -> Conditions {
        Conditions { is_carried: self.is_carried, is_faulty: self.shared.is_faulty.load(SeqCst) }
    }
}

impl Line for BridgedLine {
    fn is_device(&self) -> bool {
        true
    }

    fn set_waker(&mut self, waker: Waker) {
        let _ = self.shared.worker.set(waker);
    }

    fn supply(&mut self, demand: Demand, now: Time) -> Supply {
        let mut supply = self.intake.supply(demand, now, self.conditions());
        if matches!(supply, Supply::Later(_))
            && self.intake.awaits_bits(self.conditions())
            && !self.shared.is_awaited.swap(true, Relaxed)
        {
            // Bits may have come just before the thread could see that we wait.
            fence(SeqCst);
            supply = self.intake.supply(demand, now, self.conditions());
        }
        self.is_supplied = supply == Supply::Ready;
        supply
    }

    fn read(&mut self, bits: &mut [u8], _: Time) -> bool {
        if !std::mem::take(&mut self.is_supplied) {
            self.intake.supply_at_once(bits.len(), self.conditions());
        }
        // A writer's last bits still wait in the ring when it has gone.
        let is_valid = !(self.timing.device_sends && self.conditions().is_faulty);
        self.intake.read(bits) && is_valid
    }

    fn write(&mut self, bits: &[u8], now: Time) {
        match self.played.admit(bits) {
            Some(admitted) => self.played.put(admitted),
            None => {
                self.shared.overruns.fetch_add(1, Relaxed);
                self.shared.output_faults.fetch_add(1, Relaxed);
            }
        }
        self.shared.doorbell.ring();
        let due = self.played_until.replace(now + self.timing.time_of(bits.len()));
        if due.zip(self.timing.slack).is_some_and(|(due, slack)| now.since(due) > slack) {
            self.shared.output_faults.fetch_add(1, Relaxed);
        }
    }

    fn receives_ais(&self) -> bool {
        self.shared.is_ais.load(Relaxed)
    }

    fn output_faults(&self) -> u64 {
        self.shared.output_faults.load(Relaxed)
    }

    fn playout_began(&mut self) {
        self.shared.has_playout_begun.store(true, Release);
    }

    fn offset_ppm(&self) -> f64 {
        self.intake.pacer.ppm()
    }

    fn carrying(&mut self) {
        self.is_carried = true;
    }

    fn status(&self) -> DriverStatus {
        let micros = |time: Duration| time.as_secs_f64() * 1e6;
        let output_delay = Duration::from_nanos(self.shared.output_delay_nanos.load(Relaxed));
        let mut device = DeviceStatus::default();
        device.overruns = self.shared.overruns.load(Relaxed) + self.intake.overruns;
        device.underruns = self.shared.underruns.load(Relaxed) + self.intake.underruns;
        device.rx_buffered_us = micros(self.timing.time_of(self.intake.fill()));
        device.tx_buffered_us = micros(self.timing.time_of(self.played.fill()));
        device.offset_ppm = self.timing.device_sends.then(|| self.offset_ppm());
        device.delay_us = self.intake.pacer.longest_wait().map(|wait| micros(wait + output_delay));
        let mut status = DriverStatus::default();
        let read = |text: &Mutex<Option<String>>| text.try_lock().ok()?.clone();
        status.reason = read(&self.shared.fault).or_else(|| read(&self.shared.notice));
        status.device = Some(device);
        status
    }
}

impl Drop for BridgedLine {
    fn drop(&mut self) {
        self.shared.is_stopping.store(true, Relaxed);
        self.shared.doorbell.ring();
        let _ = self.thread.take().map(JoinHandle::join);
    }
}
