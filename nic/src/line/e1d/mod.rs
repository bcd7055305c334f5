//! An E1 of osmo-e1d (icE1usb), as one superchannel of 31 timeslots.

mod control;
mod superchannel;
mod wire;

use std::io::{self, ErrorKind};
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use control::Control;
pub use control::E1dOptions;
use plesio_dataplane::{Line, LineFormat};
use rustix::event::PollFlags;
use rustix::net::RecvFlags;
use superchannel::Superchannel;

use super::DeviceSetup;
use super::bridge::{self, BLOCK_TIME, Cushion, Link, PATIENCE, Span, Timing, blocking_delay};
use crate::Error;

/// The daemon moves four USB packets, of a block each, at a time. The first of them waits this
/// long for the last.
const BURST_DELAY: Duration = Duration::from_millis(3);
/// The daemon does not run in real time, and may read two bursts at once.
const LEAST_CUSHION: Duration = Duration::from_millis(4);

/// How long bits wait on their way in, beyond their burst.
fn hold(buffer: Duration) -> Duration {
    (buffer / 2).saturating_sub(BURST_DELAY)
}

fn cushion(buffer: Duration) -> Duration {
    buffer.saturating_sub(BURST_DELAY).max(LEAST_CUSHION)
}

impl E1dOptions {
    pub fn open(&self, format: LineFormat, buffer: Duration) -> Result<Box<dyn Line>, Error> {
        self.open_with(format, DeviceSetup::new(buffer, None))
    }

    /// What the driver adds to a bit that comes in and to one that goes out, together.
    pub fn delay(&self, packet_time: Duration, buffer: Duration) -> Duration {
        let inward = hold(buffer) + BURST_DELAY;
        let outward = cushion(buffer) + BURST_DELAY + BLOCK_TIME / 2;
        inward + outward + blocking_delay(packet_time)
    }

    pub fn open_with(
        &self,
        format: LineFormat,
        setup: DeviceSetup,
    ) -> Result<Box<dyn Line>, Error> {
        let options = self.clone();
        let mut span = Span::new(format, false);
        bridge::start(Timing::of_span(format, setup, hold(setup.buffer)), move |link| {
            options.serve(&mut span, Cushion::new(cushion(setup.buffer)), link).map_err(|cause| {
                Error::io(format_args!("use osmo-e1d at {}", options.socket.display()), cause)
            })
        })
    }

    fn serve(&self, span: &mut Span, mut cushion: Cushion, link: &mut Link) -> io::Result<()> {
        let (mut control, data) = link.unhurried(|| Control::connect(self))?;
        let mut data = Superchannel::new(data)?;
        let mut frames = Vec::new();
        let mut heard_at = Instant::now();
        while !link.is_stopping() {
            let sockets = [control.socket.as_fd(), data.socket.as_fd()];
            if !link.wait(sockets.map(|socket| (socket, PollFlags::IN)), PATIENCE).is_empty()
                && let Err(error) = control.read(RecvFlags::DONTWAIT)
                && error.kind() != ErrorKind::WouldBlock
            {
                return Err(error);
            }
            data.receive(&mut frames)?;
            if !frames.is_empty() {
                heard_at = Instant::now();
            }
            let [los, ais, rai, lof] = control.alarms;
            // The device delivers frames only while it has found them, so its alarms say more
            // than its silence.
            let faults = [
                (los, "the device has no signal"),
                (lof, "the device has lost frame alignment"),
                (heard_at.elapsed() > PATIENCE, "osmo-e1d delivers no frames"),
            ];
            if ais && !los {
                link.set_ais();
            } else {
                link.set_fault(faults.into_iter().find(|(is_so, _)| *is_so).map(|(_, it)| it));
            }
            span.framer.set_remote_alarm(rai);
            span.receive(&mut frames, ais, link);
            send(span, &mut cushion, &mut data, link)?;
        }
        Ok(())
    }
}

fn send(
    span: &mut Span,
    cushion: &mut Cushion,
    data: &mut Superchannel,
    link: &mut Link,
) -> io::Result<()> {
    if span.gather(link) {
        cushion.take_from(span, data.unread_blocks()?, link);
    }
    while let Some(played) = cushion.waiting.front()
        && data.send(&played.frames)?
    {
        cushion.waiting.pop_front();
    }
    Ok(())
}

/// For the fuzzer, and no part of the interface.
#[doc(hidden)]
pub fn parse_for_fuzzing(message: &[u8]) {
    let _ = wire::Heard::parse(message);
}
