//! How long bits wait between a device and the engine, and the room that this takes.

use std::time::Duration;

use plesio_dataplane::{BLOCK_FRAMES, LineFormat, LineType};

/// The time of [`BLOCK_FRAMES`], in which spans move their frames.
pub(in crate::line) const BLOCK_TIME: Duration = Duration::from_millis(1);
/// The most that packets are held back to even out blocks that end elsewhere than they do.
pub(super) const MOST_SMOOTHING: Duration = Duration::from_micros(500);
/// What a device is taken to have in hand of the bits that it plays.
const DEVICE_SLACK: Duration = Duration::from_millis(2);
/// Each ring rides out a pause of this long, beyond what it is meant to hold.
const RING_TIME: Duration = Duration::from_millis(100);
/// The longest read or write of a worker.
const SPARE_BYTES: usize = 9216;

/// What a user chooses for any device, apart from which one it is.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct DeviceSetup {
    /// Extra buffering. With zero, there is only what the device needs.
    pub buffer: Duration,
    /// The SCHED_FIFO priority of the device's thread.
    pub priority: Option<u8>,
}

impl DeviceSetup {
    pub fn new(buffer: Duration, priority: Option<u8>) -> DeviceSetup {
        DeviceSetup { buffer, priority }
    }

    /// About the bytes that a line takes with this setup: its rings, its cushion and its thread.
    pub fn memory(&self, line_type: LineType) -> usize {
        3 * ring_len(line_type, self.buffer) + crate::scheduling::SMALL_STACK
    }
}

#[derive(Clone, Copy)]
pub(in crate::line) struct Timing {
    pub line_type: LineType,
    pub setup: DeviceSetup,
    /// How long bits wait on their way in, beyond need.
    pub hold: Duration,
    /// Whether bits come at the device's pace. Otherwise their writer can be held back.
    pub device_sends: bool,
    /// The bytes in a multiframe, where we make the framing. Otherwise 1.
    pub multiframe_len: usize,
    /// How late bits can be played to a device that does not tell us when it runs out.
    pub slack: Option<Duration>,
}

impl Timing {
    pub(in crate::line) fn of_span(
        format: LineFormat,
        setup: DeviceSetup,
        hold: Duration,
    ) -> Timing {
        let frames = format.cas().map_or(BLOCK_FRAMES, |cas| cas.frames());
        // Only whole blocks of a T1 end on a byte.
        let frames = if frames.is_multiple_of(BLOCK_FRAMES) { frames } else { 2 * frames };
        Timing {
            line_type: format.line_type(),
            setup,
            hold,
            device_sends: true,
            multiframe_len: frames * format.frame_bits() / 8,
            slack: None,
        }
    }

    /// For a device that keeps its own time, and is sent each bit as soon as it is played.
    pub(in crate::line) fn without_cushion(self) -> Timing {
        Timing { slack: Some(DEVICE_SLACK + self.setup.buffer / 2), ..self }
    }

    pub(super) fn ring_len(self) -> usize {
        ring_len(self.line_type, self.setup.buffer)
    }

    /// The fewest whole frames that end on a byte, in bytes.
    pub(super) fn frames_len(self) -> usize {
        let frame_bits = LineFormat::unframed(self.line_type).frame_bits();
        if frame_bits.is_multiple_of(8) { frame_bits / 8 } else { frame_bits }
    }

    pub(super) fn time_of(self, bytes: usize) -> Duration {
        let nanos = 8_000_000_000 * bytes as u128 / u128::from(self.line_type.bit_rate());
        Duration::from_nanos(nanos as u64)
    }
}

fn ring_len(line_type: LineType, buffer: Duration) -> usize {
    let seconds = (2 * buffer + RING_TIME).as_secs_f64();
    (seconds * f64::from(line_type.bit_rate()) / 8.0) as usize + SPARE_BYTES
}

pub(super) fn greatest_common_divisor(first: usize, second: usize) -> usize {
    if second == 0 { first } else { greatest_common_divisor(second, first % second) }
}

/// What a span adds, on the way in and out together, because packets end within its blocks.
pub(in crate::line) fn blocking_delay(packet_time: Duration) -> Duration {
    let nanos = |time: Duration| time.as_nanos() as usize;
    let common = greatest_common_divisor(nanos(packet_time), nanos(BLOCK_TIME));
    let common = Duration::from_nanos(common as u64);
    let shorter = packet_time.min(BLOCK_TIME);
    let inward = (BLOCK_TIME - shorter) + (shorter - common).min(MOST_SMOOTHING);
    let outward = BLOCK_TIME - common;
    inward + outward
}
