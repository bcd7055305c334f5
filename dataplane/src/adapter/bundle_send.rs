//! Packetizes a bundle of timeslots as CESoPSN (RFC 5086) or structured AAL1 (RFC 5087).

use super::PsnBoundFrames;
use super::cell_cursor::CellCursor;
use super::condition::Protocol;
use super::multiframe_store::MultiframeStore;
use super::signalling_packets::SignallingSender;
use super::structure::Structure;
use crate::playout::Reception;
use crate::sender::{Stamp, Transmitter};
use crate::wire::aal1::{self, CELL_LEN};
use crate::wire::control_word::{Flags, Fragment};
use crate::{Block, Payload, Service, Signalling, Timeslots, Treatment};

enum Packing {
    /// This many bytes of timeslots in each packet.
    Frames(usize),
    Cells(usize, CellCursor),
}

pub(crate) struct BundleSender {
    structure: Structure,
    packing: Packing,
    treatment: Treatment,
    /// Bytes of the structure that wait for their packet to fill.
    pending: Vec<u8>,
    /// Where the first of them stands in the structure, and in the signal.
    position: usize,
    stamp: Stamp,
    /// The bytes that the next packet takes.
    needed: usize,
    /// The frames that must still come to complete them.
    frames_wanted: usize,
    is_faulty: bool,
    /// Only with CAS.
    multiframe: Option<MultiframeStore>,
    /// With CAS, nothing is sent before the line's multiframe has begun.
    awaits_multiframe: bool,
    signalling: Option<Box<SignallingSender>>,
}

impl BundleSender {
    pub(super) fn new(
        service: &Service,
        timeslots: Timeslots,
        treatment: &Treatment,
    ) -> BundleSender {
        let structure = Structure::new(service, timeslots);
        let (packing, has_signalling_packets) = match *service.payload() {
            Payload::Cesopsn { bytes, signalling, .. } => (
                Packing::Frames(bytes),
                matches!(signalling, Signalling::Packets | Signalling::Paired),
            ),
            _ => (Packing::Cells(service.payload_len() / CELL_LEN, CellCursor::default()), false),
        };
        let mut sender = BundleSender {
            packing,
            treatment: *treatment,
            pending: Vec::with_capacity(service.payload_len() + 2 * structure.width + 64),
            position: 0,
            stamp: Stamp::default(),
            needed: 0,
            frames_wanted: 0,
            is_faulty: false,
            multiframe: structure.cas.map(|cas| MultiframeStore::new(cas.frames())),
            awaits_multiframe: structure.cas.is_some(),
            signalling: has_signalling_packets.then(|| Box::new(SignallingSender::new(timeslots))),
            structure,
        };
        sender.plan();
        sender
    }

    /// Works out what the next packet takes.
    #[inline]
    fn plan(&mut self) {
        let Structure { data_len, len, .. } = self.structure;
        self.needed = match self.packing {
            Packing::Frames(bytes) if self.position + bytes == data_len => bytes + len - data_len,
            Packing::Frames(bytes) => bytes,
            Packing::Cells(cells, mut cursor) => cursor.skip(cells, self.position, len),
        };
        let have = self.pending.len();
        self.frames_wanted = match self.needed.saturating_sub(have) {
            0 => 0,
            missing => self.structure.frames_spanned(self.position + have, missing),
        };
    }

    #[inline]
    pub(super) fn frames_wanted(&self) -> usize {
        self.frames_wanted
    }

    /// Whether the block is exactly the next CESoPSN packet, with no fault and no signalling.
    #[inline(always)]
    pub(crate) fn is_one_packet(&self, block: &Block) -> bool {
        let frames = block.frames().len();
        matches!(self.packing, Packing::Frames(_))
            && self.structure.cas.is_none()
            && self.signalling.is_none()
            && self.pending.is_empty()
            && frames == self.frames_wanted
            && block.is_aligned(0..frames)
    }

    /// Appends the payload of a block that [is one packet](Self::is_one_packet), and returns its flags.
    #[inline(always)]
    pub(crate) fn gather_packet(
        &self,
        input: &PsnBoundFrames<'_>,
        is_losing: bool,
        payload: &mut Vec<u8>,
    ) -> Flags {
        self.structure.gather(input.block.frames(), payload);
        Protocol::Cesopsn.flags(false, is_losing, input.has_remote_alarm)
    }

    /// Queues the bundle's timeslots, and sends each packet that they complete.
    #[inline(never)]
    pub(super) fn packetize(
        &mut self,
        input: &PsnBoundFrames<'_>,
        reception: &Reception,
        transmitter: &mut Transmitter<'_>,
    ) {
        let idle = [self.treatment.idle_abcd; 32];
        let abcd = input.signalling.unwrap_or(&idle);
        let block = input.block;
        let mut next = 0;
        while next < block.frames().len() {
            if block.indices[next] == 0 {
                self.fall_in_with_line(transmitter.sender.sent == 0);
            } else if self.awaits_multiframe {
                next += 1;
                continue;
            }
            if self.pending.is_empty() {
                self.stamp = input.stamp(next);
            }
            let mut count = self.frames_wanted.min(block.frames().len() - next);
            let is_aligned;
            if let Some(multiframe) = &mut self.multiframe {
                count = count.min(multiframe.run_len(block, next));
                is_aligned =
                    multiframe.pass(block, next, count, &self.structure, &mut self.pending);
                if multiframe.index == 0 {
                    self.structure.gather_signalling(abcd, &mut self.pending);
                }
            } else {
                self.structure.gather(&block.frames()[next..next + count], &mut self.pending);
                is_aligned = block.is_aligned(next..next + count);
            }
            next += count;
            self.frames_wanted -= count;
            self.is_faulty = self.is_faulty || !is_aligned;
            while self.frames_wanted == 0 {
                self.send(input.has_remote_alarm, transmitter);
                // The rest of a frame starts the next packet.
                self.is_faulty = !is_aligned && !self.pending.is_empty();
                if !self.pending.is_empty() {
                    self.stamp = input.stamp(next - 1);
                }
            }
        }
        if let Some(signalling) = &mut self.signalling {
            signalling.update(input, abcd, reception, transmitter);
        }
    }

    /// The line's multiframe begins. Until the first packet has gone we can start with it, and add
    /// no delay.
    fn fall_in_with_line(&mut self, may_restart: bool) {
        self.awaits_multiframe = false;
        if let Some(multiframe) = &mut self.multiframe
            && may_restart
            && multiframe.index != 0
        {
            multiframe.index = 0;
            self.pending.clear();
            self.position = 0;
            self.plan();
        }
    }

    fn send(&mut self, has_remote_alarm: bool, transmitter: &mut Transmitter<'_>) {
        let bytes = &self.pending[..self.needed];
        let len = self.structure.len;
        let suppress = self.treatment.suppress_payload && self.is_faulty;
        match &mut self.packing {
            Packing::Frames(_) => {
                let fragment = match (self.position == 0, self.position + bytes.len() >= len) {
                    (true, true) => Fragment::Whole,
                    (true, false) => Fragment::First,
                    (false, false) => Fragment::Middle,
                    (false, true) => Fragment::Last,
                };
                let flags = Protocol::Cesopsn.flags(
                    self.is_faulty,
                    transmitter.is_losing,
                    has_remote_alarm,
                );
                transmitter.send(
                    flags.with_fragment(fragment),
                    || self.stamp,
                    if suppress { &[] } else { bytes },
                );
            }
            Packing::Cells(cells, cursor) => {
                let flags =
                    Protocol::Tdmoip.flags(self.is_faulty, transmitter.is_losing, has_remote_alarm);
                transmitter.send_with(*cells * CELL_LEN, self.stamp, suppress, |payload| {
                    let mut taken = 0;
                    for cell in payload.as_chunks_mut().0 {
                        let offset = cursor.offset(self.position + taken, len);
                        aal1::fill_cell(cell, cursor.count, offset, &bytes[taken..]);
                        taken += cursor.advance(offset.is_some());
                    }
                    flags
                });
            }
        }
        self.pending.drain(..self.needed);
        self.position = self.structure.wrap(self.position + self.needed);
        self.plan();
    }
}
