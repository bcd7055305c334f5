//! One span of a device: it turns the device's chunks into a line's bits, and back.

use std::time::{Duration, Instant};

use plesio_dataplane::{BLOCK_FRAMES, LineFormat, LineType, PerTimeslot};

use super::options::TdmoeOptions;
use super::wire::Chunk;
use crate::line::bridge::{DeviceEnd, SILENCE_TIMEOUT, SpanFraming};

/// A longer gap in the counter means that the device has restarted.
const MAX_LOST_CHUNKS: u16 = 100;
/// See [`Span::max_waiting_chunks`]. A user's `device-buffer` can raise it.
const DEFAULT_MAX_WAITING_CHUNKS: usize = 8;

pub(super) struct Span {
    pub options: TdmoeOptions,
    pub line: DeviceEnd,
    /// How many of its chunks may wait for another span's, before frames go without those.
    pub max_waiting_chunks: usize,
    framing: SpanFraming,
    channels: usize,
    /// The ABCD bits to send while the line has none.
    idle_abcd: PerTimeslot,
    /// The counter that the next chunk from the device should have.
    expected_counter: Option<u16>,
    /// The counter of the next chunk to the device.
    next_counter: u16,
    /// When the last usable chunk came.
    received_at: Option<Instant>,
    silence_timeout: Duration,
    /// The line's reason while no usable chunks come.
    silence_reason: String,
}

fn no_frames_reason(options: &TdmoeOptions) -> String {
    format!("no TDMoE frames come from {} for subaddress {}", options.remote, options.subaddress)
}

impl Span {
    pub(super) fn new(
        options: TdmoeOptions,
        format: LineFormat,
        buffer: Duration,
        line: DeviceEnd,
    ) -> Span {
        let mut framing = SpanFraming::new(format, format.cas().is_some());
        let idle_abcd = *framing.framer.signalling();
        Span {
            silence_reason: no_frames_reason(&options),
            options,
            line,
            max_waiting_chunks: (buffer.as_millis() as usize / 2).max(DEFAULT_MAX_WAITING_CHUNKS),
            framing,
            channels: if format.line_type() == LineType::E1 { 31 } else { 24 },
            idle_abcd,
            expected_counter: None,
            next_counter: 0,
            received_at: None,
            silence_timeout: SILENCE_TIMEOUT.max(buffer),
        }
    }

    /// Starts afresh, on a socket that has just been opened.
    pub(super) fn restart(&mut self) {
        self.line.discard_played();
        self.expected_counter = None;
        self.next_counter = 0;
        self.received_at = None;
        self.silence_reason = no_frames_reason(&self.options);
    }

    /// Takes this span's chunk from the body of a frame. Returns whether there was a usable one.
    pub(super) fn receive(&mut self, body: &[u8]) -> bool {
        let is_multi_span = self.options.spans.is_some();
        let Some(chunk) = Chunk::parse(body, self.options.subaddress, is_multi_span) else {
            return false;
        };
        if chunk.channels != self.channels {
            self.silence_reason = format!(
                "the span has {} channels, and this line {}",
                chunk.channels, self.channels
            );
            return false;
        }
        self.received_at = Some(Instant::now());
        self.line.set_fault(None);
        self.pass_to_worker(chunk);
        true
    }

    /// Lost chunks are replaced by all ones, so that the delay does not change. A chunk that is
    /// late or repeated is dropped.
    fn pass_to_worker(&mut self, mut chunk: Chunk) {
        let gap = self.expected_counter.map_or(0, |expected| chunk.counter.wrapping_sub(expected));
        let is_old = gap > u16::MAX - MAX_LOST_CHUNKS;
        if is_old {
            return;
        }
        if (1..=MAX_LOST_CHUNKS).contains(&gap) {
            self.line.count_psn_bound_underrun();
            for _ in 0..gap {
                self.framing.receive(&mut [[0xFF; 32]; BLOCK_FRAMES], false, &mut self.line);
            }
        }
        self.expected_counter = Some(chunk.counter.wrapping_add(1));
        self.framing.framer.set_remote_alarm(chunk.is_yellow);
        if let Some(abcd) = chunk.signalling {
            *self.framing.framer.signalling() = abcd;
        }
        self.framing.receive(&mut chunk.frames, false, &mut self.line);
    }

    /// Gives the line a fault if no usable chunk has come lately.
    pub(super) fn check_for_silence(&mut self) {
        if self.received_at.is_none_or(|time| time.elapsed() > self.silence_timeout) {
            self.expected_counter = None;
            self.line.set_fault(Some(&self.silence_reason));
        }
    }

    /// Takes all that the worker has played, to be sent as chunks.
    pub(super) fn deframe_played(&mut self) {
        self.framing.deframe_played(&mut self.line);
        self.line.set_ce_bound_delay(self.framing.delay() + self.options.multiplexing_delay());
    }

    /// Whether [`next_chunk`](Span::next_chunk) has one.
    pub(super) fn has_chunk(&self) -> bool {
        self.framing.has_block()
    }

    /// Takes the next millisecond for the device.
    pub(super) fn next_chunk(&mut self) -> Option<Chunk> {
        let block = self.framing.next_block()?;
        let counter = self.next_counter;
        self.next_counter = counter.wrapping_add(1);
        Some(Chunk {
            counter,
            channels: self.channels,
            is_yellow: block.has_remote_alarm,
            signalling: Some(block.signalling.unwrap_or(self.idle_abcd)),
            frames: block.frames,
        })
    }
}
