//! Plays CESoPSN or structured AAL1 packets into a bundle of timeslots.

use super::assembler::Assembler;
use super::cell_cursor::CellCursor;
use super::condition::{Conditioner, Content, Protocol};
use super::signalling_packets::SignallingReceiver;
use super::structure::Structure;
use super::{CeBoundFrames, Malformed, NextFrame, sized};
use crate::playout::{JitterBuffer, Packet, Playout, Pool, Reception};
use crate::time::FRAME;
use crate::wire::aal1::{self, CELL_LEN, Cell};
use crate::wire::control_word::Fragment;
use crate::{
    BLOCK_FRAMES, CasFraming, Payload, PerTimeslot, Service, Signalling, Time, Timeslots, Treatment,
};

/// T1 robs a bit from every sixth frame. Ours must be the frames that were robbed before.
const ROBBING_PERIOD: usize = 6;

enum Unpacking {
    /// This many bytes of timeslots in each packet.
    Frames(usize),
    Cells(usize, CellCursor),
}

pub(crate) struct BundlePlayer {
    pub buffer: JitterBuffer,
    assembler: Assembler,
    unpacking: Unpacking,
    conditioner: Conditioner,
    packet_time: i64,
    /// The frames in a packet, without CAS or cells.
    packet_frames: usize,
    /// Frames for which to play `filler`, before anything from the assembler.
    to_hold: usize,
    filler: PerTimeslot,
    /// Frames of the assembler to pass over.
    to_drop: usize,
    /// When the frames that are being played begin.
    pub at: Time,
    signalling: Option<Box<SignallingReceiver>>,
}

impl BundlePlayer {
    pub(super) fn new(
        service: &Service,
        timeslots: Timeslots,
        treatment: &Treatment,
        pool: &mut Pool,
    ) -> BundlePlayer {
        let payload_len = service.payload_len();
        let packet_time = service.packet_time().as_nanos() as i64;
        let (unpacking, protocol, seeks) = match *service.payload() {
            Payload::Cesopsn { bytes, .. } => (Unpacking::Frames(bytes), Protocol::Cesopsn, 0),
            _ => (
                Unpacking::Cells(payload_len / CELL_LEN, CellCursor::default()),
                Protocol::Tdmoip,
                payload_len / CELL_LEN,
            ),
        };
        let has_signalling_packets = matches!(
            service.payload(),
            Payload::Cesopsn { signalling: Signalling::Packets | Signalling::Paired, .. }
        );
        let capacity = payload_len + 2 * seeks * timeslots.len();
        BundlePlayer {
            buffer: JitterBuffer::new(treatment.buffer_nanos(), packet_time, payload_len, pool),
            assembler: Assembler::new(
                Structure::new(service, timeslots),
                capacity,
                treatment.idle_code,
            ),
            unpacking,
            conditioner: Conditioner { protocol, timeslots, treatment: *treatment },
            packet_time,
            packet_frames: payload_len / timeslots.len(),
            to_hold: 0,
            filler: [treatment.idle_code; 32],
            to_drop: 0,
            at: Time::ZERO,
            signalling: has_signalling_packets
                .then(|| Box::new(SignallingReceiver::new(timeslots, treatment))),
        }
    }

    pub(super) fn clear(&mut self, pool: &mut Pool) {
        self.buffer.clear(pool);
        self.assembler.signalling = None;
        if let Some(signalling) = &mut self.signalling {
            signalling.clear();
        }
    }

    #[inline(never)]
    pub(super) fn accept(
        &mut self,
        mut packet: Packet<'_>,
        may_be_padded: bool,
        reception: &mut Reception,
        pool: &mut Pool,
        now: Time,
    ) -> Result<(), Malformed> {
        packet.payload = match self.conditioner.protocol.content(packet.flags)? {
            Content::Signalling => {
                return match &mut self.signalling {
                    Some(signalling) => signalling.accept(packet, may_be_padded),
                    // The ABCD bits after each multiframe say the same.
                    None if self.assembler.structure.cas.is_some() => Ok(()),
                    None => Err(Malformed),
                };
            }
            Content::Nothing => &[],
            Content::Idle if packet.payload.len() < CELL_LEN => &[],
            Content::Data | Content::Idle => {
                sized(packet.payload, self.payload_len(packet.flags.fragment())?, may_be_padded)?
            }
        };
        if matches!(self.unpacking, Unpacking::Cells(..))
            && !aal1::cells_are_valid(packet.payload, true)
        {
            return Err(Malformed);
        }
        self.buffer.push(packet, reception, pool, now);
        Ok(())
    }

    pub(super) fn is_opaque(&self) -> bool {
        matches!(self.unpacking, Unpacking::Frames(_)) && self.assembler.structure.cas.is_none()
    }

    fn payload_len(&self, fragment: Fragment) -> Result<usize, Malformed> {
        let Structure { cas, data_len, len, .. } = self.assembler.structure;
        match self.unpacking {
            Unpacking::Cells(cells, _) => Ok(cells * CELL_LEN),
            Unpacking::Frames(bytes) if cas.is_none() => Ok(bytes),
            Unpacking::Frames(bytes) if (bytes == data_len) != (fragment == Fragment::Whole) => {
                Err(Malformed)
            }
            Unpacking::Frames(bytes) if matches!(fragment, Fragment::First | Fragment::Middle) => {
                Ok(bytes)
            }
            Unpacking::Frames(bytes) => Ok(bytes + len - data_len),
        }
    }

    /// The frames in the next packet, if they come next and fit in a block. Such a packet can be
    /// given to [`play_payload`](Self::play_payload), in place of `prepare` and `play`.
    #[inline(always)]
    pub(crate) fn frames_of_whole_packet(&self) -> Option<usize> {
        let is_between_packets = self.to_hold + self.to_drop == 0 && self.assembler.is_empty();
        (is_between_packets && self.packet_frames <= BLOCK_FRAMES).then_some(self.packet_frames)
    }

    /// Takes packets until there are frames to play, and returns how many.
    #[inline(never)]
    pub(super) fn prepare(
        &mut self,
        next_frame: NextFrame,
        reception: &mut Reception,
        pool: &mut Pool,
    ) -> usize {
        self.at = next_frame.at;
        while self.to_hold == 0 {
            let frames = self.assembler.frames();
            if frames == 0 {
                self.pull(next_frame, reception, pool);
            } else if self.to_drop > 0 {
                self.assembler.take(frames.min(self.to_drop));
                self.to_drop -= frames.min(self.to_drop);
            } else if self.slip_step() == ROBBING_PERIOD && self.assembler.is_synced {
                let index = usize::from(next_frame.index) % ROBBING_PERIOD;
                match (self.assembler.head_index() + ROBBING_PERIOD - index) % ROBBING_PERIOD {
                    0 => return frames,
                    early => self.hold_idle(early),
                }
                reception.begin_epoch(next_frame.at);
            } else {
                return frames;
            }
        }
        self.to_hold
    }

    pub(super) fn slip_step(&self) -> usize {
        if matches!(self.assembler.structure.cas, Some(CasFraming::T1Esf | CasFraming::T1Sf)) {
            ROBBING_PERIOD
        } else {
            1
        }
    }

    fn hold_idle(&mut self, frames: usize) {
        self.to_hold = frames;
        self.filler = [self.conditioner.treatment.idle_code; 32];
    }

    /// Gives the assembler the next packet, or idle code in its place.
    fn pull(&mut self, next_frame: NextFrame, reception: &mut Reception, pool: &mut Pool) {
        self.assembler.compact();
        let step = self.slip_step() as i64;
        let packet = match self.buffer.play_next(next_frame.at, reception, pool) {
            Playout::Play(packet) => packet,
            Playout::Missing => return self.unpacking.replace(&mut self.assembler),
            Playout::Wait(start) => {
                let longest =
                    start.map_or(i64::MAX, |start| start.nanos_after(next_frame.at) + FRAME - 1);
                self.assembler.clear();
                self.to_drop = 0;
                return self.hold_idle(
                    ((longest.min(reception.target_delay / 4) / FRAME) as usize)
                        .clamp(1, BLOCK_FRAMES),
                );
            }
        };
        reception.remote = self.conditioner.protocol.defects(packet.flags);
        let position = self.assembler.position;
        let was_synced = self.assembler.is_synced;
        let (len, is_shifted) = self.unpacking.feed(&packet, &mut self.assembler);
        if was_synced && (is_shifted || !self.assembler.is_synced) {
            reception.stats.damage.note_break();
        }
        if is_shifted {
            return reception.begin_epoch(next_frame.at);
        }
        let slip = match reception.take_frame_correction(step, next_frame.at) {
            Some(frames) => frames,
            None if next_frame.is_steered => 0,
            None => reception.take_slip(step),
        };
        if slip != 0 {
            self.to_drop = slip.max(0) as usize;
            self.to_hold = (-slip).max(0) as usize;
            return;
        }
        let structure = &self.assembler.structure;
        // Signalling bytes count as part of the frame before them.
        let at = next_frame.at.shifted(if position < structure.data_len { 0 } else { -FRAME });
        let mut wait = at.nanos_after(packet.arrival);
        if matches!(self.unpacking, Unpacking::Cells(..)) {
            // Cells end anywhere in a frame, and were sent when that frame was complete.
            wait += (structure.frames_spanned(position, len) as i64 - 1) * FRAME - self.packet_time;
        }
        next_frame.measure(at, wait, packet.timestamp, reception);
    }

    /// Plays frames that `prepare` has made ready.
    #[inline]
    pub(super) fn play(&mut self, output: &mut CeBoundFrames<'_>, reception: &Reception) {
        let count = output.frames.len();
        if self.to_hold > 0 {
            self.to_hold -= count;
            for frame in output.frames.chunks_mut(1) {
                self.assembler.structure.scatter(&self.filler, frame);
            }
        } else {
            let (structure, bytes) = self.assembler.take(count);
            scatter(structure, bytes, output, &mut self.filler);
        }
        self.condition(output, reception);
    }

    /// Plays a packet without the assembler, unless another bundle of the line asks for fewer frames.
    #[inline(always)]
    pub(crate) fn play_payload(
        &mut self,
        payload: &[u8],
        output: &mut CeBoundFrames<'_>,
        reception: &Reception,
    ) {
        if output.frames.len() < self.packet_frames {
            self.assembler.compact();
            self.assembler.feed(Some(payload), payload.len());
            return self.play(output, reception);
        }
        scatter(&self.assembler.structure, payload, output, &mut self.filler);
        self.condition(output, reception);
    }

    /// Sets the ABCD bits, and acts on the far end's defects.
    #[inline(always)]
    fn condition(&mut self, output: &mut CeBoundFrames<'_>, reception: &Reception) {
        let abcd = match &mut self.signalling {
            Some(signalling) => signalling.state_at(self.at),
            None => self.assembler.signalling.as_ref(),
        };
        self.conditioner.apply(reception.remote, reception.is_losing(), abcd, output);
    }
}

/// Puts the bytes into their timeslots, and keeps the last frame, which a slip would repeat.
#[inline(always)]
fn scatter(
    structure: &Structure,
    bytes: &[u8],
    output: &mut CeBoundFrames<'_>,
    last: &mut PerTimeslot,
) {
    structure.scatter(bytes, output.frames);
    last[..structure.width].copy_from_slice(&bytes[bytes.len() - structure.width..]);
}

impl Unpacking {
    /// Adds as much idle code as the next packet would have held.
    fn replace(&mut self, assembler: &mut Assembler) {
        let len = self.skip(assembler);
        assembler.feed(None, len);
    }

    fn skip(&mut self, assembler: &Assembler) -> usize {
        let Structure { data_len, len, .. } = assembler.structure;
        match self {
            Unpacking::Frames(bytes) if assembler.position + *bytes == data_len => {
                *bytes + len - data_len
            }
            Unpacking::Frames(bytes) => *bytes,
            Unpacking::Cells(cells, cursor) => cursor.skip(*cells, assembler.position, len),
        }
    }

    /// Returns the bytes of structure in the packet, and whether it shifted the stream.
    fn feed(&mut self, packet: &Packet<'_>, assembler: &mut Assembler) -> (usize, bool) {
        let Structure { cas, data_len, len: structure_len, .. } = assembler.structure;
        let mut is_shifted = false;
        match self {
            _ if packet.payload.is_empty() => {
                let len = self.skip(assembler);
                assembler.feed(None, len);
                (len, false)
            }
            Unpacking::Frames(bytes) => {
                match packet.flags.fragment() {
                    Fragment::Last if cas.is_some() => {
                        is_shifted = assembler.seek(data_len - *bytes)
                    }
                    // Where the last fragment should be, this one shows that we have lost count.
                    Fragment::Middle
                        if cas.is_some() && assembler.position + *bytes == data_len =>
                    {
                        is_shifted = assembler.seek(0);
                        assembler.is_synced = false;
                    }
                    Fragment::Middle if cas.is_some() => {}
                    _ => is_shifted = assembler.seek(0),
                }
                assembler.feed(Some(packet.payload), packet.payload.len());
                (packet.payload.len(), is_shifted)
            }
            Unpacking::Cells(_, cursor) => {
                let mut len = 0;
                for cell in packet.payload.chunks_exact(CELL_LEN).map(Cell::split) {
                    assembler.is_synced =
                        structure_len == 1 || (assembler.is_synced && cell.count == cursor.count);
                    if let Some(offset) = cell.offset.filter(|&offset| offset != aal1::NO_BOUNDARY)
                    {
                        is_shifted |= assembler.seek(
                            (structure_len - usize::from(offset) % structure_len) % structure_len,
                        );
                    }
                    cursor.count = cell.count;
                    len += cursor.advance(cell.offset.is_some());
                    assembler.feed(Some(cell.data), cell.data.len());
                }
                (len, is_shifted)
            }
        }
    }
}
