//! A span's device keeps timeslot 0, or the F-bit, to itself. This adds that framing to PSN-bound
//! timeslots and strips it from CE-bound bits, so that the engine sees a whole line.

use std::time::Duration;

use plesio_dataplane::{
    Alarm, BLOCK_FRAMES, Block, Deframer, Framer, Framing, LineFormat, LineType, PerTimeslot,
};

use super::device_end::DeviceEnd;
use super::timing::BLOCK_TIME;

/// The wait for a block's last frames is measured over this many batches. A batch is what one call
/// of [`SpanFraming::deframe_played`] takes.
const WINDOW: u32 = 256;

/// A millisecond of timeslots on its way to the device.
#[derive(Clone, Copy)]
pub(in crate::line) struct CeBoundBlock {
    pub frames: [PerTimeslot; BLOCK_FRAMES],
    /// Each timeslot's ABCD bits, if they travel beside the timeslots.
    pub signalling: Option<PerTimeslot>,
    pub has_remote_alarm: bool,
}

impl CeBoundBlock {
    pub(in crate::line) const ALL_ONES: CeBoundBlock = CeBoundBlock {
        frames: [[0xFF; 32]; BLOCK_FRAMES],
        signalling: None,
        has_remote_alarm: false,
    };
}

/// The framer and the deframer of one span.
pub(in crate::line) struct SpanFraming {
    /// The driver gives it the customer's ABCD bits and remote alarm.
    pub framer: Framer,
    deframer: Deframer,
    /// The framer's output, kept to save an allocation.
    bytes: Vec<u8>,
    /// CE-bound frames that have not yet been taken as a block.
    frames: Vec<PerTimeslot>,
    is_aligned: bool,
    /// How many batches of this window have left each number of frames over.
    leftovers: [u32; BLOCK_FRAMES],
    /// The most frames that were commonly left over in the last window.
    usual_leftover: u32,
}

impl SpanFraming {
    /// `has_cas` says that ABCD bits travel beside the timeslots. Otherwise every timeslot is plain
    /// data.
    pub(in crate::line) fn new(format: LineFormat, has_cas: bool) -> SpanFraming {
        let (psn_bound, ce_bound) = match (format.framing(), format.line_type()) {
            // Equipment at the far end of a SAToP pseudowire may or may not use CRC-4.
            (Framing::Unframed, LineType::E1) => (Framing::Crc4, Framing::G704),
            (Framing::Unframed, _) => (Framing::Esf, Framing::Esf),
            (framing, _) => (framing, framing),
        };
        let [psn_bound, ce_bound] = [psn_bound, ce_bound]
            .map(|framing| LineFormat::new(format.line_type(), framing, has_cas).unwrap_or(format));
        SpanFraming {
            framer: Framer::new(psn_bound),
            deframer: Deframer::new(ce_bound),
            bytes: Vec::new(),
            frames: Vec::new(),
            is_aligned: false,
            leftovers: [0; BLOCK_FRAMES],
            usual_leftover: 0,
        }
    }

    /// Frames the device's timeslots and passes them to the worker, or with `is_ais` all ones.
    pub(in crate::line) fn receive(
        &mut self,
        frames: &mut [PerTimeslot],
        is_ais: bool,
        line: &mut DeviceEnd,
    ) {
        self.bytes.clear();
        self.framer.emit(frames, &mut self.bytes);
        if is_ais {
            self.bytes.fill(0xFF);
        }
        line.receive(&self.bytes);
    }

    /// Takes all that the worker has played, and strips its framing.
    pub(in crate::line) fn deframe_played(&mut self, line: &mut DeviceEnd) {
        // Read the flag before the ring, so that the first bits of that playout are taken below.
        let mut may_slip = line.take_playout_start();
        let mut block = Block::default();
        let mut unread = line.played_len();
        if unread == 0 && !may_slip {
            return;
        }
        while unread > 0 {
            let len = self.deframer.shortfall(BLOCK_FRAMES).min(unread);
            let taken = line.take_played(self.deframer.input(len));
            unread -= taken;
            while self.deframer.next_block(&mut block) {
                self.frames.extend(block.frames());
                let last = block.frames().len() - 1;
                let is_aligned = block.is_aligned(last..last + 1);
                may_slip |= is_aligned && !self.is_aligned;
                self.is_aligned = is_aligned;
            }
        }
        // If blocks straddled packets, each would wait for its second packet, which adds delay. The
        // frames before a signal starts are only filler, so drop enough to line the two up.
        if may_slip {
            self.frames.drain(..self.frames.len() % BLOCK_FRAMES);
        }
        if self.is_aligned {
            self.note_leftover();
        }
    }

    /// Whether [`next_block`](SpanFraming::next_block) has one.
    pub(in crate::line) fn has_block(&self) -> bool {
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

    /// Takes the oldest whole block that has been deframed.
    pub(in crate::line) fn next_block(&mut self) -> Option<CeBoundBlock> {
        let frames = *self.frames.first_chunk()?;
        self.frames.drain(..BLOCK_FRAMES);
        Some(CeBoundBlock {
            frames,
            signalling: self.deframer.signalling().copied(),
            has_remote_alarm: self.deframer.alarm() == Some(Alarm::Rai),
        })
    }
}
