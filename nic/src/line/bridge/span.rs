//! Makes and takes off the framing that a card hides, so that the engine sees a plain line.

use std::time::Duration;

use plesio_dataplane::{
    Alarm, BLOCK_FRAMES, Block, Deframer, Framer, Framing, LineFormat, LineType, PerTimeslot,
};

use super::Link;
use super::timing::BLOCK_TIME;

/// The batches over which the wait for a block's last frames is measured.
const WINDOW: u32 = 256;

/// A block on its way to the device.
#[derive(Clone, Copy)]
pub(in crate::line) struct Played {
    pub frames: [PerTimeslot; BLOCK_FRAMES],
    pub signalling: Option<PerTimeslot>,
    pub has_remote_alarm: bool,
}

impl Played {
    pub(in crate::line) const ONES: Played =
        Played { frames: [[0xFF; 32]; BLOCK_FRAMES], signalling: None, has_remote_alarm: false };
}

pub(in crate::line) struct Span {
    pub framer: Framer,
    deframer: Deframer,
    bytes: Vec<u8>,
    /// Played frames that are not yet part of a block.
    frames: Vec<PerTimeslot>,
    is_aligned: bool,
    /// How many batches of this window have left each number of frames over.
    leftovers: [u32; BLOCK_FRAMES],
    /// The most that batches of the last window often left.
    usual_leftover: u32,
}

impl Span {
    /// `has_cas` says that ABCD bits travel beside the timeslots. Otherwise all of those are plain data.
    pub(in crate::line) fn new(format: LineFormat, has_cas: bool) -> Span {
        let (sent, expected) = match (format.framing(), format.line_type()) {
            // Equipment at the far end of a SAToP pseudowire may or may not use CRC-4.
            (Framing::Unframed, LineType::E1) => (Framing::Crc4, Framing::G704),
            (Framing::Unframed, _) => (Framing::Esf, Framing::Esf),
            (framing, _) => (framing, framing),
        };
        let [sent, expected] = [sent, expected]
            .map(|framing| LineFormat::new(format.line_type(), framing, has_cas).unwrap_or(format));
        Span {
            framer: Framer::new(sent),
            deframer: Deframer::new(expected),
            bytes: Vec::new(),
            frames: Vec::new(),
            is_aligned: false,
            leftovers: [0; BLOCK_FRAMES],
            usual_leftover: 0,
        }
    }

    /// Passes on frames from the device, or AIS in their place.
    pub(in crate::line) fn receive(
        &mut self,
        frames: &mut [PerTimeslot],
        is_ais: bool,
        link: &mut Link,
    ) {
        self.bytes.clear();
        self.framer.emit(frames, &mut self.bytes);
        if is_ais {
            self.bytes.fill(0xFF);
        }
        link.receive(&self.bytes);
    }

    /// Takes in all that the worker has played. Says whether a block is now complete.
    pub(in crate::line) fn gather(&mut self, link: &mut Link) -> bool {
        // This is asked first, so that the write which it speaks of is among those taken below.
        let mut may_slip = link.has_playout_begun();
        let mut block = Block::default();
        let mut unread = link.played_len();
        if unread == 0 && !may_slip {
            return self.frames.len() >= BLOCK_FRAMES;
        }
        while unread > 0 {
            let len = self.deframer.shortfall(BLOCK_FRAMES).min(unread);
            unread -= link.take_played(self.deframer.input(len));
            while self.deframer.next_block(&mut block) {
                self.frames.extend(block.frames());
                let last = block.frames().len() - 1;
                let is_aligned = block.is_aligned(last..last + 1);
                may_slip |= is_aligned && !self.is_aligned;
                self.is_aligned = is_aligned;
            }
        }
        // A block that straddles two packets would wait for the second, for as long as the circuit
        // lasts. The frames before a signal's start are filler, and can go.
        if may_slip {
            self.frames.drain(..self.frames.len() % BLOCK_FRAMES);
        }
        if self.is_aligned {
            self.note_leftover();
        }
        self.frames.len() >= BLOCK_FRAMES
    }

    fn note_leftover(&mut self) {
        self.leftovers[self.frames.len() % BLOCK_FRAMES] += 1;
        if self.leftovers.iter().sum::<u32>() == WINDOW {
            let is_usual = |batches: &u32| *batches > WINDOW / 16;
            self.usual_leftover = self.leftovers.iter().rposition(is_usual).unwrap_or(0) as u32;
            self.leftovers = [0; BLOCK_FRAMES];
        }
    }

    /// How long played frames have lately waited for the rest of their block.
    pub(in crate::line) fn delay(&self) -> Duration {
        BLOCK_TIME * self.usual_leftover / BLOCK_FRAMES as u32
    }

    /// The next of the blocks that have been gathered.
    pub(in crate::line) fn next_played(&mut self) -> Option<Played> {
        let frames = *self.frames.first_chunk()?;
        self.frames.drain(..BLOCK_FRAMES);
        Some(Played {
            frames,
            signalling: self.deframer.signalling().copied(),
            has_remote_alarm: self.deframer.alarm() == Some(Alarm::Rai),
        })
    }
}
