//! Whole lines as plain bits: SAToP (RFC 4553) and unstructured AAL1 (RFC 5087).

use super::condition::{Content, Protocol};
use super::octet_aligned::{self, OctetAligner};
use super::{Malformed, sized};
use crate::attachment::Attachment;
use crate::playout::{JitterBuffer, Packet, Playout, Pool, Reception};
use crate::sender::{Stamp, Transmitter};
use crate::service::MAX_PACKET;
use crate::time::MILLISECOND;
use crate::wire::aal1::{self, CELL_LEN, CELL_PAYLOAD};
use crate::{LineFormat, Payload, Service, Time, Treatment};

enum Layout {
    Plain,
    OctetAligned(OctetAligner),
    Cells { count: u8, idle_code: u8 },
}

/// What a steady packet touches comes first.
#[repr(C)]
pub(crate) struct Unstructured {
    pub buffer: JitterBuffer,
    layout: Layout,
    protocol: Protocol,
    suppress_payload: bool,
    payload_len: u16,
    packet_bits: usize,
    /// The most AIS to play before looking again for the start of playout.
    idle_len: u16,
}

impl Unstructured {
    pub(super) fn new(
        service: &Service,
        format: LineFormat,
        treatment: &Treatment,
        pool: &mut Pool,
    ) -> Unstructured {
        let payload_len = service.payload_len();
        let (layout, protocol, packet_bits) = match service.payload() {
            Payload::Satop { octet_aligned: true, .. } => {
                let layout = Layout::OctetAligned(OctetAligner::new());
                (layout, Protocol::Satop, octet_aligned::bits_in(payload_len))
            }
            Payload::Satop { .. } => (Layout::Plain, Protocol::Satop, 8 * payload_len),
            _ => (
                Layout::Cells { count: 0, idle_code: treatment.idle_code },
                Protocol::Tdmoip,
                8 * payload_len / CELL_LEN * CELL_PAYLOAD,
            ),
        };
        let idle_nanos = (treatment.buffer_nanos() / 8).min(4 * MILLISECOND) as u64;
        let idle_len =
            (idle_nanos * u64::from(format.line_type().bit_rate()) / 8_000_000_000) as usize;
        let packet_time = service.packet_time().as_nanos() as i64;
        Unstructured {
            layout,
            protocol,
            suppress_payload: treatment.suppress_payload,
            payload_len: payload_len as u16,
            packet_bits,
            idle_len: idle_len.clamp(1, MAX_PACKET) as u16,
            buffer: JitterBuffer::new(treatment.buffer_nanos(), packet_time, payload_len, pool),
        }
    }

    /// The bits that must still come from the line before the next packet can go.
    #[inline(always)]
    pub(crate) fn bits_wanted(&self) -> usize {
        match &self.layout {
            Layout::OctetAligned(aligner) => 8 * aligner.bytes_wanted(self.packet_bits),
            _ => self.packet_bits,
        }
    }

    /// The parts that carry an octet-aligned T1, if that is its service and no payload is left out.
    #[inline]
    pub(crate) fn octet_aligned(&mut self) -> Option<(&mut JitterBuffer, &mut OctetAligner)> {
        match &mut self.layout {
            Layout::OctetAligned(aligner) if !self.suppress_payload => {
                Some((&mut self.buffer, aligner))
            }
            _ => None,
        }
    }

    pub(super) fn is_opaque(&self) -> bool {
        matches!(self.layout, Layout::Plain) && !self.suppress_payload
    }

    #[inline(always)]
    pub(crate) fn packetize(&mut self, line: &mut Attachment, transmitter: &mut Transmitter<'_>) {
        let stamp = match &self.layout {
            Layout::OctetAligned(aligner) => {
                Stamp::before(&line.psn_bound, aligner.unsent_bits() as isize)
            }
            _ => Stamp::at(&line.psn_bound),
        };
        let protocol = self.protocol;
        let is_losing = transmitter.is_losing;
        transmitter.send_with(
            self.payload_len.into(),
            stamp,
            self.suppress_payload,
            #[inline(always)]
            |payload| {
                let is_valid = match &mut self.layout {
                    Layout::Plain => line.read_unframed(payload),
                    Layout::OctetAligned(aligner) => aligner.read(line, payload),
                    Layout::Cells { count, .. } => read_cells(line, count, payload),
                };
                protocol.flags(!is_valid, is_losing, false)
            },
        );
    }

    #[inline(always)]
    pub(super) fn accept(
        &mut self,
        mut packet: Packet<'_>,
        may_be_padded: bool,
        reception: &mut Reception,
        pool: &mut Pool,
        now: Time,
    ) -> Result<(), Malformed> {
        packet.payload = match self.protocol.content(packet.flags)? {
            Content::Idle if packet.payload.len() < CELL_LEN => &[],
            Content::Data | Content::Idle => {
                sized(packet.payload, self.payload_len.into(), may_be_padded)?
            }
            _ => &[],
        };
        if self.protocol == Protocol::Tdmoip && !aal1::cells_are_valid(packet.payload, false) {
            return Err(Malformed);
        }
        self.buffer.push(packet, reception, pool, now);
        Ok(())
    }

    /// Plays one packet's worth of bits or, before playout starts, some AIS.
    #[inline(always)]
    pub(crate) fn play(
        &mut self,
        line: &mut Attachment,
        reception: &mut Reception,
        pool: &mut Pool,
        scratch: &mut Vec<u8>,
        now: Time,
    ) {
        let at = line.ce_bound.edge();
        if let Some(nanos) = reception.take_correction() {
            self.buffer.shift(nanos, at, pool);
        }
        let mut is_idle = false;
        let (payload, is_alarm) = match self.buffer.play_next(at, reception, pool) {
            Playout::Wait(start) => return self.wait(start, line, scratch, now),
            Playout::Missing => (&[][..], reception.state != crate::PlayoutState::Normal),
            Playout::Play(packet) => {
                reception.remote = self.protocol.defects(packet.flags);
                // Bits left over from the last packet go first.
                let at = if let Layout::OctetAligned(aligner) = &self.layout {
                    line.ce_bound.after(aligner.unplayed_bits())
                } else {
                    at
                };
                reception.measure(at, at.nanos_after(packet.arrival), packet.timestamp);
                if reception.needs_centring() {
                    self.buffer.end_steady_playout();
                }
                // An idle TDMoIP packet has L set, and is no alarm.
                is_idle = packet.payload.is_empty() && !reception.remote.fault;
                (packet.payload, reception.remote.fault || self.protocol == Protocol::Satop)
            }
        };
        match &mut self.layout {
            Layout::OctetAligned(aligner) if payload.is_empty() => {
                aligner.unpack_ones(self.packet_bits, scratch)
            }
            _ if payload.is_empty() => {
                scratch.clear();
                scratch.resize(self.packet_bits / 8, 0xFF);
            }
            Layout::Plain => return line.write(payload, now),
            Layout::OctetAligned(aligner) => {
                return line.write(aligner.unpack(payload, scratch), now);
            }
            Layout::Cells { .. } => unpack_cells(payload, scratch),
        }
        if let (true, Layout::Cells { idle_code, .. }) = (is_idle, &self.layout) {
            scratch.fill(*idle_code);
        }
        // A few packets' worth of T3 AIS would only upset the customer's framer further.
        // Other lines' AIS is the filler, which may follow some bits of the last good packet.
        if payload.is_empty() && is_alarm && line.format.line_type() == crate::LineType::T3 {
            line.write_ais(scratch, now)
        } else {
            line.write(scratch, now)
        }
    }

    #[cold]
    fn wait(
        &mut self,
        start: Option<Time>,
        line: &mut Attachment,
        scratch: &mut Vec<u8>,
        now: Time,
    ) {
        let until_start = start
            .map(|start| line.ce_bound.bits_in(start.nanos_after(line.ce_bound.edge())) / 8 + 1);
        scratch.resize(until_start.unwrap_or(usize::MAX).min(self.idle_len.into()), 0);
        if let Layout::OctetAligned(aligner) = &mut self.layout {
            aligner.drop_unplayed_bits();
        }
        line.write_ais(scratch, now);
    }
}

/// Puts the line's bits in `scratch`.
#[inline(never)]
fn unpack_cells(payload: &[u8], scratch: &mut Vec<u8>) {
    scratch.clear();
    for cell in payload.chunks_exact(CELL_LEN) {
        scratch.extend_from_slice(&cell[1..]);
    }
}

#[inline(never)]
fn read_cells(line: &mut Attachment, count: &mut u8, payload: &mut [u8]) -> bool {
    let cells = payload.len() / CELL_LEN;
    // Read to the end of the payload, then move each cell's share forward to make room for headers.
    let is_valid = line.read_unframed(&mut payload[cells..]);
    for cell in 0..cells {
        let from = cells + cell * CELL_PAYLOAD;
        payload.copy_within(from..from + CELL_PAYLOAD, cell * CELL_LEN + 1);
        payload[cell * CELL_LEN] = aal1::header(false, *count);
        *count = (*count + 1) % aal1::CYCLE;
    }
    is_valid
}
