//! Moves a card's blocks in both directions.
//!
//! The card does not report how much it has yet to send. But it sends one frame for each that it
//! receives, so its level is the frames that we have written less the frames that we have read.

use std::fs::File;
use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use plesio_dataplane::{BLOCK_FRAMES, PerTimeslot};
use rustix::event::PollFlags;

use super::abi::*;
use super::card::{Card, MAX_BLOCKS};
use crate::line::bridge::{DeviceEnd, DeviceThread, SILENCE_TIMEOUT, SlipBuffer, SpanFraming};

/// How often the alarms are polled. DAHDI's events report only the first alarm and the last clear.
const ALARM_INTERVAL: Duration = Duration::from_millis(10);

/// Beyond this many blocks the worker is not late, but has stopped playing this line.
const MAX_MISSED_BLOCKS: i64 = 200;

/// This many frames of all ones are AIS: two CAS multiframes.
const FRAMES_TO_AIS: usize = 32;

/// The state of both directions since the card's queues were last flushed.
pub(super) struct Transfer<'a> {
    card: &'a Card,
    slip_buffer: SlipBuffer,
    /// Blocks of eight frames that the card has yet to send. It is negative if the card has run
    /// out.
    in_card: i64,
    /// The card has dropped frames, so that `in_card` is wrong.
    has_lost_count: bool,
    frames: Vec<PerTimeslot>,
    bytes: Vec<u8>,
    /// The channel whose part of `frames` is next to be read.
    next_channel: usize,
    sent_abcd: PerTimeslot,
    alarms: i32,
    frames_of_ones: usize,
    alarms_read_at: Option<Instant>,
    received_at: Instant,
}

impl<'a> Transfer<'a> {
    /// Flushes the card's queues. `depth` is that of the slip buffer.
    pub(super) fn start(card: &'a Card, depth: Duration) -> io::Result<Transfer<'a>> {
        card.flush()?;
        Ok(Transfer {
            card,
            slip_buffer: SlipBuffer::new(depth),
            in_card: 0,
            has_lost_count: false,
            frames: vec![[0xFF; 32]; card.block],
            bytes: vec![0; card.block * card.width],
            next_channel: 0,
            sent_abcd: [0xFF; 32],
            alarms: 0,
            frames_of_ones: 0,
            alarms_read_at: None,
            received_at: Instant::now(),
        })
    }

    /// Runs until the thread is stopped, or the card's level is lost and a new start is needed.
    pub(super) fn run(
        mut self,
        framing: &mut SpanFraming,
        thread: &mut DeviceThread,
        line: &mut DeviceEnd,
    ) -> io::Result<()> {
        while !thread.is_stopping() && !self.has_lost_count {
            let channel = self.card.channels[self.next_channel].as_fd();
            thread.wait([(channel, PollFlags::IN | PollFlags::PRI)], SILENCE_TIMEOUT);
            self.watch_alarms(line)?;
            // Read everything first, so that `in_card` is up to date when we write.
            while self.receive(framing, line)? {}
            framing.deframe_played(line);
            if framing.has_block() {
                self.slip_buffer.take_from(framing, self.in_card, line);
            }
            while self.send(line)? {}
        }
        Ok(())
    }

    fn watch_alarms(&mut self, line: &mut DeviceEnd) -> io::Result<()> {
        if self.alarms_read_at.is_some_and(|time| time.elapsed() < ALARM_INTERVAL) {
            return Ok(());
        }
        self.alarms_read_at = Some(Instant::now());
        self.alarms = self.card.alarms()?;
        let is_red =
            self.alarms & (ALARM_RED | ALARM_NOTOPEN) != 0 && self.alarms & ALARM_BLUE == 0;
        let fault = if is_red {
            Some("the span has a red alarm: no signal, or no framing")
        } else if self.received_at.elapsed() > 2 * SILENCE_TIMEOUT {
            Some("the span delivers no frames")
        } else {
            None
        };
        line.set_fault(fault);
        Ok(())
    }

    /// Makes one read or write, and returns false if it would block. DAHDI refuses both while an
    /// event is pending, so events are handled here.
    fn read_or_write(
        &mut self,
        channel: usize,
        line: &DeviceEnd,
        call: impl Fn(&File, &mut [u8]) -> io::Result<usize>,
    ) -> io::Result<bool> {
        let channel = &self.card.channels[channel];
        loop {
            match call(channel, &mut self.bytes) {
                Err(error) if error.raw_os_error() == Some(EVENT_WAITS) => {}
                Err(error)
                    if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) =>
                {
                    return Ok(false);
                }
                outcome => return outcome.map(|_| true),
            }
            match GETEVENT.on(channel, 0)? {
                EVENT_REMOVED => return Err(io::Error::other("the card has been removed")),
                EVENT_READ_OVERRUN => {
                    self.has_lost_count = true;
                    line.count_ce_bound_overrun();
                }
                EVENT_WRITE_UNDERRUN if self.slip_buffer.is_settled() => {
                    line.count_ce_bound_underrun()
                }
                _ => {}
            }
        }
    }

    /// Reads one channel's block, if it has one.
    fn receive(&mut self, framing: &mut SpanFraming, line: &mut DeviceEnd) -> io::Result<bool> {
        let channel = self.next_channel;
        let has_read = self.read_or_write(channel, line, |mut file, bytes| file.read(bytes))?;
        if !has_read {
            return Ok(false);
        }
        for (frame, bytes) in self.frames.iter_mut().zip(self.bytes.chunks_exact(self.card.width)) {
            frame[self.card.timeslots(channel)].copy_from_slice(bytes);
        }
        if self.card.width == 1 {
            let abcd = GETRXBITS.on(&self.card.channels[channel], 0)?;
            framing.framer.signalling()[channel + 1] = abcd as u8 & 0xF;
        }
        self.received_at = Instant::now();
        self.next_channel = (channel + 1) % self.card.channels.len();
        if self.next_channel == 0 {
            self.in_card -= (self.card.block / BLOCK_FRAMES) as i64;
            self.has_lost_count |= self.in_card < -MAX_MISSED_BLOCKS;
            framing.framer.set_remote_alarm(self.alarms & ALARM_YELLOW != 0);
            self.count_frames_of_ones();
            let is_ais = self.frames_of_ones >= FRAMES_TO_AIS || self.alarms & ALARM_BLUE != 0;
            framing.receive(&mut self.frames, is_ais, line);
        }
        Ok(true)
    }

    /// Looks for AIS, for the card may report it late. Only an E1 with CAS shows it: on other
    /// lines, all ones could be idle timeslots.
    fn count_frames_of_ones(&mut self) {
        let is_ones = |frame: &PerTimeslot| frame[1..] == [0xFF; 31];
        let is_all_ones = self.card.has_timeslot_16_cas && self.frames.iter().all(is_ones);
        self.frames_of_ones = if is_all_ones { self.frames_of_ones + self.frames.len() } else { 0 };
    }

    /// Writes the next blocks to every channel, if there are any and the card has room.
    fn send(&mut self, line: &mut DeviceEnd) -> io::Result<bool> {
        // The card has already sent all ones in place of these. Sending them would add delay.
        while self.in_card < 0 && !self.slip_buffer.waiting.is_empty() {
            self.slip_buffer.waiting.pop_front();
            self.in_card += 1;
        }
        // Each write takes one of the card's few buffers, so a deep cushion needs long writes.
        let longest = self.card.block / BLOCK_FRAMES;
        let count = if self.in_card > i64::from(MAX_BLOCKS) / 2 { longest } else { 1 };
        if self.slip_buffer.waiting.len() < count {
            return Ok(false);
        }
        let len = count * BLOCK_FRAMES * self.card.width;
        for channel in 0..self.card.channels.len() {
            let frames =
                self.slip_buffer.waiting.iter().take(count).flat_map(|played| &played.frames);
            for (bytes, frame) in self.bytes.chunks_exact_mut(self.card.width).zip(frames) {
                bytes.copy_from_slice(&frame[self.card.timeslots(channel)]);
            }
            let has_written =
                self.read_or_write(channel, line, |mut file, bytes| file.write(&bytes[..len]))?;
            if !has_written {
                // The channels are written together, so only the first can be full.
                self.has_lost_count |= channel > 0;
                return Ok(false);
            }
        }
        self.in_card += count as i64;
        let last = self.slip_buffer.waiting.drain(..count).next_back();
        if let Some(abcd) = last.and_then(|played| played.signalling) {
            self.send_signalling(&abcd)?;
        }
        Ok(true)
    }

    fn send_signalling(&mut self, abcd: &PerTimeslot) -> io::Result<()> {
        for (channel, timeslot) in self.card.channels.iter().zip(1..) {
            if abcd[timeslot] != self.sent_abcd[timeslot] {
                SETTXBITS.on(channel, abcd[timeslot].into())?;
                self.sent_abcd[timeslot] = abcd[timeslot];
            }
        }
        Ok(())
    }
}
