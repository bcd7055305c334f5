//! A span of a DAHDI card.

mod abi;
mod card;
mod debounce;
mod transfer;

use std::io;
use std::path::Path;
use std::time::Duration;

use card::{Card, MAX_BLOCKS, has_robbed_bit_signalling};
pub use card::{CardLoopback, DahdiOptions};
use plesio_dataplane::{BLOCK_FRAMES, Line, LineFormat};
use transfer::Transfer;

use super::bridge::{
    self, BLOCK_TIME, DeviceEnd, DeviceSetup, DeviceThread, SpanFraming, Timing, blocking_delay,
};
use crate::Error;

/// Covers a late thread, and a write that just misses the card's tick.
const MIN_SLIP_BUFFER: Duration = Duration::from_millis(2);

/// The frames in each read.
fn block_frames(format: LineFormat, buffer: Duration) -> usize {
    // A block is at least 16 bytes, and all of a channel's must fit in 32 KiB.
    let least = if has_robbed_bit_signalling(format) { 2 } else { 1 };
    let milliseconds = (buffer.as_millis() as usize / MAX_BLOCKS as usize).clamp(least, 4);
    milliseconds * BLOCK_FRAMES
}

/// How long the first frames of a read wait for its last.
fn read_delay(format: LineFormat, buffer: Duration) -> Duration {
    BLOCK_TIME * (block_frames(format, buffer) / BLOCK_FRAMES - 1) as u32
}

/// How long PSN-bound bits are held, beyond the [`read_delay`].
fn hold(format: LineFormat, buffer: Duration) -> Duration {
    (buffer / 2).saturating_sub(read_delay(format, buffer))
}

impl DahdiOptions {
    /// The same as [`open_with`](Self::open_with), with a thread of normal priority.
    pub fn open(&self, format: LineFormat, buffer: Duration) -> Result<Box<dyn Line>, Error> {
        self.open_with(format, DeviceSetup::new(buffer, None))
    }

    /// The delay that the driver adds, in both directions together, with a card that ticks every
    /// millisecond. `packet_time` is how much of the line one packet holds.
    pub fn delay(&self, format: LineFormat, packet_time: Duration, buffer: Duration) -> Duration {
        let psn_bound = hold(format, buffer) + read_delay(format, buffer);
        let ce_bound = buffer.max(MIN_SLIP_BUFFER) + BLOCK_TIME / 2;
        psn_bound + ce_bound + blocking_delay(packet_time)
    }

    /// Starts the span's thread, and returns its line. A missing or misconfigured card is no error:
    /// the line's status gives the reason, and the thread keeps trying.
    pub fn open_with(
        &self,
        format: LineFormat,
        setup: DeviceSetup,
    ) -> Result<Box<dyn Line>, Error> {
        let options = self.clone();
        let mut framing = SpanFraming::new(format, has_robbed_bit_signalling(format));
        let timing = Timing::of_span(format, setup, hold(format, setup.buffer));
        bridge::start(timing, move |thread, line| {
            options
                .serve(format, setup.buffer, &mut framing, thread, line)
                .map_err(|cause| Error::io(format_args!("use DAHDI span {}", options.span), cause))
        })
    }

    /// Opens the card, and moves its bits until it fails or the thread is stopped.
    fn serve(
        &self,
        format: LineFormat,
        buffer: Duration,
        framing: &mut SpanFraming,
        thread: &mut DeviceThread,
        line: &mut DeviceEnd,
    ) -> io::Result<()> {
        let card =
            thread.at_normal_priority(|| Card::open(self, format, block_frames(format, buffer)))?;
        let warning = thread.at_normal_priority(|| debounce::warning(Path::new("/sys/module")));
        line.set_notice(warning);
        line.discard_played();
        while !thread.is_stopping() {
            let transfer = Transfer::start(&card, buffer.max(MIN_SLIP_BUFFER))?;
            transfer.run(framing, thread, line)?;
        }
        Ok(())
    }
}
