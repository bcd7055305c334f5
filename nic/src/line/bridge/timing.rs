//! How long bits wait between a device and the engine, and the room that this takes.

use std::time::Duration;

use plesio_dataplane::{BLOCK_FRAMES, LineFormat, LineType};

/// A span moves its frames in blocks of [`BLOCK_FRAMES`], which last this long.
pub(in crate::line) const BLOCK_TIME: Duration = Duration::from_millis(1);
/// A device that delivers nothing for this long has stopped. Its thread never sleeps longer, so
/// that it notices.
pub(in crate::line) const SILENCE_TIMEOUT: Duration = Duration::from_millis(100);
/// The same, for a writer that we pace. Whatever it sends after such a silence stays as delay.
pub(in crate::line) const WRITER_TIMEOUT: Duration = Duration::from_millis(500);
/// Where packets and blocks end at different places, packets are delayed by up to this much so that
/// they leave evenly.
pub(super) const MAX_SMOOTHING: Duration = Duration::from_micros(500);
/// How much of the CE-bound signal a device is assumed to buffer itself.
const DEVICE_BUFFER: Duration = Duration::from_millis(2);
/// Each ring has room for a pause of this long, beyond its usual contents.
const RING_TIME: Duration = Duration::from_millis(100);
/// The longest read or write of a worker.
const SPARE_BYTES: usize = 9216;

/// The settings that all device drivers have in common.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct DeviceSetup {
    /// Extra buffering. With zero, there is only what the device needs.
    pub buffer: Duration,
    /// The SCHED_FIFO priority of the device's thread. With None, it has a normal priority.
    pub priority: Option<u8>,
}

impl DeviceSetup {
    /// Asks for `buffer` of extra buffering, and a thread with this SCHED_FIFO `priority`.
    pub fn new(buffer: Duration, priority: Option<u8>) -> DeviceSetup {
        DeviceSetup { buffer, priority }
    }

    /// Estimates the bytes that a line takes with this setup: its rings, its slip buffer and its
    /// thread's stack.
    pub fn memory(&self, line_type: LineType) -> usize {
        3 * ring_len(line_type, self.buffer) + crate::scheduling::SMALL_STACK
    }
}

/// What the bridge must know of how a device moves its bits.
#[derive(Clone, Copy)]
pub(in crate::line) struct Timing {
    pub line_type: LineType,
    pub setup: DeviceSetup,
    /// How long PSN-bound bits are held, to ride out a device that delivers unevenly.
    pub hold: Duration,
    /// Whether bits come at the device's pace. Otherwise we set the pace, and their writer waits.
    pub is_device_paced: bool,
    /// The bytes in a multiframe, where we make the framing. Otherwise 1.
    pub multiframe_len: usize,
    /// Bits that are played later than this count as a fault. It is None for a device that reports
    /// its own underruns, or has no pace.
    pub allowed_lateness: Option<Duration>,
}

impl Timing {
    /// For a device that delivers timeslots at its own pace, and keeps the framing to itself.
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
            is_device_paced: true,
            multiframe_len: frames * format.frame_bits() / 8,
            allowed_lateness: None,
        }
    }

    /// For a device that keeps its own time, and is sent each bit as soon as it is played.
    pub(in crate::line) fn without_slip_buffer(self) -> Timing {
        Timing { allowed_lateness: Some(DEVICE_BUFFER + self.setup.buffer / 2), ..self }
    }

    /// The size of each direction's ring, in bytes.
    pub(super) fn ring_len(self) -> usize {
        ring_len(self.line_type, self.setup.buffer)
    }

    /// The fewest whole frames that end on a byte, in bytes.
    pub(super) fn frames_len(self) -> usize {
        let frame_bits = LineFormat::unframed(self.line_type).frame_bits();
        if frame_bits.is_multiple_of(8) { frame_bits / 8 } else { frame_bits }
    }

    /// How long this many bytes last on the line.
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

/// The delay that a span adds, in both directions together, because packets end within its blocks.
pub(in crate::line) fn blocking_delay(packet_time: Duration) -> Duration {
    let nanos = |time: Duration| time.as_nanos() as usize;
    let common = greatest_common_divisor(nanos(packet_time), nanos(BLOCK_TIME));
    let common = Duration::from_nanos(common as u64);
    let shorter = packet_time.min(BLOCK_TIME);
    let psn_bound = (BLOCK_TIME - shorter) + (shorter - common).min(MAX_SMOOTHING);
    let ce_bound = BLOCK_TIME - common;
    psn_bound + ce_bound
}
