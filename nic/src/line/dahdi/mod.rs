//! A span of a DAHDI card.

mod abi;
mod card;
mod debounce;
mod pump;

use std::io;
use std::path::Path;
use std::time::Duration;

use card::{Card, MAX_BLOCKS, is_robbed};
pub use card::{CardLoopback, DahdiOptions};
use plesio_dataplane::{BLOCK_FRAMES, Line, LineFormat};
use pump::Pump;

use super::DeviceSetup;
use super::bridge::{self, BLOCK_TIME, Link, Span, Timing, blocking_delay};
use crate::Error;

/// Covers a late thread, and a write that just misses the card's tick.
const LEAST_CUSHION: Duration = Duration::from_millis(2);

/// The frames in each read.
fn block_frames(format: LineFormat, buffer: Duration) -> usize {
    // A block is at least 16 bytes, and all of a channel's must fit in 32 KiB.
    let least = if is_robbed(format) { 2 } else { 1 };
    let milliseconds = (buffer.as_millis() as usize / MAX_BLOCKS as usize).clamp(least, 4);
    milliseconds * BLOCK_FRAMES
}

/// How long the first frames of a read wait for its last.
fn read_delay(format: LineFormat, buffer: Duration) -> Duration {
    BLOCK_TIME * (block_frames(format, buffer) / BLOCK_FRAMES - 1) as u32
}

/// How long bits wait on their way in, beyond that.
fn hold(format: LineFormat, buffer: Duration) -> Duration {
    (buffer / 2).saturating_sub(read_delay(format, buffer))
}

impl DahdiOptions {
    pub fn open(&self, format: LineFormat, buffer: Duration) -> Result<Box<dyn Line>, Error> {
        self.open_with(format, DeviceSetup::new(buffer, None))
    }

    /// What the driver adds to a bit that comes in and to one that goes out, together, with a
    /// card that ticks every millisecond.
    pub fn delay(&self, format: LineFormat, packet_time: Duration, buffer: Duration) -> Duration {
        let inward = hold(format, buffer) + read_delay(format, buffer);
        let outward = buffer.max(LEAST_CUSHION) + BLOCK_TIME / 2;
        inward + outward + blocking_delay(packet_time)
    }

    pub fn open_with(
        &self,
        format: LineFormat,
        setup: DeviceSetup,
    ) -> Result<Box<dyn Line>, Error> {
        let options = self.clone();
        let mut span = Span::new(format, is_robbed(format));
        bridge::start(Timing::of_span(format, setup, hold(format, setup.buffer)), move |link| {
            options
                .serve(format, setup.buffer, &mut span, link)
                .map_err(|cause| Error::io(format_args!("use DAHDI span {}", options.span), cause))
        })
    }

    fn serve(
        &self,
        format: LineFormat,
        buffer: Duration,
        span: &mut Span,
        link: &mut Link,
    ) -> io::Result<()> {
        let card = link.unhurried(|| Card::open(self, format, block_frames(format, buffer)))?;
        let warning = link.unhurried(|| debounce::warning(Path::new("/sys/module")));
        link.set_notice(warning);
        while !link.is_stopping() {
            Pump::start(&card, buffer.max(LEAST_CUSHION))?.run(span, link)?;
        }
        Ok(())
    }
}
