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

use super::bridge::{
    self, BLOCK_TIME, DeviceEnd, DeviceSetup, DeviceThread, SILENCE_TIMEOUT, SlipBuffer,
    SpanFraming, Timing, blocking_delay,
};
use crate::Error;

/// osmo-e1d moves four USB packets, of a block each, at a time. The first of them waits this long
/// for the last.
const BURST_DELAY: Duration = Duration::from_millis(3);
/// osmo-e1d does not run in real time, and may read two bursts at once.
const MIN_SLIP_BUFFER: Duration = Duration::from_millis(4);

/// How long PSN-bound bits are held, beyond the [`BURST_DELAY`].
fn hold(buffer: Duration) -> Duration {
    (buffer / 2).saturating_sub(BURST_DELAY)
}

fn slip_buffer_depth(buffer: Duration) -> Duration {
    buffer.saturating_sub(BURST_DELAY).max(MIN_SLIP_BUFFER)
}

impl E1dOptions {
    /// The same as [`open_with`](Self::open_with), with a thread of normal priority.
    pub fn open(&self, format: LineFormat, buffer: Duration) -> Result<Box<dyn Line>, Error> {
        self.open_with(format, DeviceSetup::new(buffer, None))
    }

    /// The delay that the driver adds, in both directions together. `packet_time` is how much of
    /// the line one packet holds.
    pub fn delay(&self, packet_time: Duration, buffer: Duration) -> Duration {
        let psn_bound = hold(buffer) + BURST_DELAY;
        let ce_bound = slip_buffer_depth(buffer) + BURST_DELAY + BLOCK_TIME / 2;
        psn_bound + ce_bound + blocking_delay(packet_time)
    }

    /// Starts the line's thread, and returns the line. A missing osmo-e1d or device is no error:
    /// the line's status gives the reason, and the thread keeps trying.
    pub fn open_with(
        &self,
        format: LineFormat,
        setup: DeviceSetup,
    ) -> Result<Box<dyn Line>, Error> {
        let options = self.clone();
        let mut framing = SpanFraming::new(format, false);
        bridge::start(Timing::of_span(format, setup, hold(setup.buffer)), move |thread, line| {
            let slip_buffer = SlipBuffer::new(slip_buffer_depth(setup.buffer));
            options.serve(&mut framing, slip_buffer, thread, line).map_err(|cause| {
                Error::io(format_args!("use osmo-e1d at {}", options.socket.display()), cause)
            })
        })
    }

    /// Connects to osmo-e1d, and moves bits until that fails or the thread is stopped.
    fn serve(
        &self,
        framing: &mut SpanFraming,
        mut slip_buffer: SlipBuffer,
        thread: &mut DeviceThread,
        line: &mut DeviceEnd,
    ) -> io::Result<()> {
        let (mut control, data) = thread.at_normal_priority(|| Control::connect(self))?;
        line.discard_played();
        let mut data = Superchannel::new(data)?;
        let mut frames = Vec::new();
        let mut received_at = Instant::now();
        while !thread.is_stopping() {
            let sockets = [control.socket.as_fd(), data.socket.as_fd()];
            let events =
                thread.wait(sockets.map(|socket| (socket, PollFlags::IN)), SILENCE_TIMEOUT);
            if !events.is_empty() {
                match control.read(RecvFlags::DONTWAIT) {
                    Err(error) if error.kind() != ErrorKind::WouldBlock => return Err(error),
                    _ => {}
                }
            }
            data.receive(&mut frames)?;
            if !frames.is_empty() {
                received_at = Instant::now();
            }
            let [los, ais, rai, lof] = control.alarms;
            // The device delivers no frames while it has an alarm, so the alarm is the better reason.
            if los {
                line.set_fault(Some("the device has no signal"));
            } else if ais {
                line.set_ais();
            } else if lof {
                line.set_fault(Some("the device has lost frame alignment"));
            } else if received_at.elapsed() > SILENCE_TIMEOUT {
                line.set_fault(Some("osmo-e1d delivers no frames"));
            } else {
                line.set_fault(None);
            }
            framing.framer.set_remote_alarm(rai);
            framing.receive(&mut frames, ais, line);
            send(framing, &mut slip_buffer, &mut data, line)?;
        }
        Ok(())
    }
}

/// Writes as many CE-bound blocks as the socket will take.
fn send(
    framing: &mut SpanFraming,
    slip_buffer: &mut SlipBuffer,
    data: &mut Superchannel,
    line: &mut DeviceEnd,
) -> io::Result<()> {
    framing.deframe_played(line);
    if framing.has_block() {
        slip_buffer.take_from(framing, data.unread_blocks()?, line);
    }
    while let Some(block) = slip_buffer.waiting.front() {
        let was_taken = data.send(&block.frames)?;
        if !was_taken {
            break;
        }
        slip_buffer.waiting.pop_front();
    }
    Ok(())
}

/// For the fuzzer, and no part of the interface.
#[doc(hidden)]
pub fn parse_for_fuzzing(message: &[u8]) {
    let _ = wire::Message::parse(message);
}
