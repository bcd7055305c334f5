//! Moves a card's blocks in both directions.
//!
//! The card does not say how much it has to send. But it sends a frame for each one that it
//! receives, so that is what we have written less what we have read.

use std::fs::File;
use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use plesio_dataplane::{BLOCK_FRAMES, PerTimeslot};
use rustix::event::PollFlags;

use super::abi::*;
use super::card::Card;
use crate::line::bridge::{Cushion, Link, PATIENCE, Span};

/// Events tell only of the first alarm and the last.
const ALARM_INTERVAL: Duration = Duration::from_millis(10);

/// Beyond this many blocks the worker is not late, but has stopped playing this line.
const MOST_MISSED: i64 = 200;

/// Two CAS multiframes.
const FRAMES_TO_AIS: usize = 32;

pub(super) struct Pump<'a> {
    card: &'a Card,
    cushion: Cushion,
    /// Blocks of eight frames that the card has to send. Negative for those that it has missed.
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
    asked_at: Option<Instant>,
    heard_at: Instant,
}

impl<'a> Pump<'a> {
    pub(super) fn start(card: &'a Card, cushion: Duration) -> io::Result<Pump<'a>> {
        card.flush()?;
        Ok(Pump {
            card,
            cushion: Cushion::new(cushion),
            in_card: 0,
            has_lost_count: false,
            frames: vec![[0xFF; 32]; card.block],
            bytes: vec![0; card.block * card.width],
            next_channel: 0,
            sent_abcd: [0xFF; 32],
            alarms: 0,
            frames_of_ones: 0,
            asked_at: None,
            heard_at: Instant::now(),
        })
    }

    /// Runs until it is stopped, or must start afresh.
    pub(super) fn run(mut self, span: &mut Span, link: &mut Link) -> io::Result<()> {
        while !link.is_stopping() && !self.has_lost_count {
            let channel = self.card.channels[self.next_channel].as_fd();
            link.wait([(channel, PollFlags::IN | PollFlags::PRI)], PATIENCE);
            self.watch_alarms(link)?;
            // All is read first, so that the count is true when we write.
            while self.receive(span, link)? {}
            if span.gather(link) {
                self.cushion.take_from(span, self.in_card, link);
            }
            while self.send(link)? {}
        }
        Ok(())
    }

    fn watch_alarms(&mut self, link: &mut Link) -> io::Result<()> {
        if self.asked_at.is_some_and(|time| time.elapsed() < ALARM_INTERVAL) {
            return Ok(());
        }
        self.asked_at = Some(Instant::now());
        self.alarms = self.card.alarms()?;
        let is_red =
            self.alarms & (ALARM_RED | ALARM_NOTOPEN) != 0 && self.alarms & ALARM_BLUE == 0;
        let faults = [
            (is_red, "the span has a red alarm: no signal, or no framing"),
            (self.heard_at.elapsed() > 2 * PATIENCE, "the span delivers no frames"),
        ];
        link.set_fault(faults.into_iter().find(|(is_so, _)| *is_so).map(|(_, fault)| fault));
        Ok(())
    }

    /// Makes one read or write, and says whether it could. Events that stand in the way are counted.
    fn transfer(
        &mut self,
        channel: usize,
        link: &Link,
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
                    link.count_output(1, 0);
                }
                EVENT_WRITE_UNDERRUN if self.cushion.is_set() => link.count_output(0, 1),
                _ => {}
            }
        }
    }

    /// Reads one channel's block, if it has one.
    fn receive(&mut self, span: &mut Span, link: &mut Link) -> io::Result<bool> {
        let channel = self.next_channel;
        if !self.transfer(channel, link, |mut file, bytes| file.read(bytes))? {
            return Ok(false);
        }
        for (frame, bytes) in self.frames.iter_mut().zip(self.bytes.chunks_exact(self.card.width)) {
            frame[self.card.timeslots(channel)].copy_from_slice(bytes);
        }
        if self.card.width == 1 {
            let abcd = GETRXBITS.on(&self.card.channels[channel], 0)?;
            span.framer.signalling()[channel + 1] = abcd as u8 & 0xF;
        }
        self.heard_at = Instant::now();
        self.next_channel = (channel + 1) % self.card.channels.len();
        if self.next_channel == 0 {
            self.in_card -= (self.card.block / BLOCK_FRAMES) as i64;
            self.has_lost_count |= self.in_card < -MOST_MISSED;
            span.framer.set_remote_alarm(self.alarms & ALARM_YELLOW != 0);
            let is_ais = self.sees_ais() || self.alarms & ALARM_BLUE != 0;
            span.receive(&mut self.frames, is_ais, link);
        }
        Ok(true)
    }

    /// The card may hold its alarm back. Without CAS, all ones could be idle timeslots.
    fn sees_ais(&mut self) -> bool {
        let is_ones = |frame: &PerTimeslot| frame[1..] == [0xFF; 31];
        let is_all_ones = self.card.has_timeslot_16_cas && self.frames.iter().all(is_ones);
        self.frames_of_ones = if is_all_ones { self.frames_of_ones + self.frames.len() } else { 0 };
        self.frames_of_ones >= FRAMES_TO_AIS
    }

    /// Writes the next blocks to every channel, if there are any and the card has room.
    fn send(&mut self, link: &mut Link) -> io::Result<bool> {
        // The card has sent ones in the place of these, so dropping them keeps the delay.
        while self.in_card < 0 && self.cushion.waiting.pop_front().is_some() {
            self.in_card += 1;
        }
        // Each write takes one of the card's few buffers, so a deep cushion needs long writes.
        let longest = self.card.block / BLOCK_FRAMES;
        let count = if self.in_card > i64::from(super::MAX_BLOCKS) / 2 { longest } else { 1 };
        if self.cushion.waiting.len() < count {
            return Ok(false);
        }
        let len = count * BLOCK_FRAMES * self.card.width;
        for channel in 0..self.card.channels.len() {
            let frames = self.cushion.waiting.iter().take(count).flat_map(|played| &played.frames);
            for (bytes, frame) in self.bytes.chunks_exact_mut(self.card.width).zip(frames) {
                bytes.copy_from_slice(&frame[self.card.timeslots(channel)]);
            }
            if !self.transfer(channel, link, |mut file, bytes| file.write(&bytes[..len]))? {
                // The channels are written together, so only the first can be full.
                self.has_lost_count |= channel > 0;
                return Ok(false);
            }
        }
        self.in_card += count as i64;
        let last = self.cushion.waiting.drain(..count).next_back();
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
