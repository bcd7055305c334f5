//! One pseudowire: the checks on its headers, and its two directions.

use std::mem::offset_of;

use super::protection::Protection;
use crate::adapter::{Adapter, Malformed};
use crate::attachment::Attachment;
use crate::kernels::Address;
use crate::playout::{NOT_PLAIN, NextTurn, Packet, Pool, Reception};
use crate::sender::{Network, Sender};
use crate::wire::aal2;
use crate::wire::control_word::{self, ControlWord, Flags};
use crate::wire::mpls::Labelled;
use crate::wire::rtp::{self, RtpHeader};
use crate::{
    Forwarding, Label, LineFormat, Payload, PseudowireSetup, PseudowireStatus, Rtp, Time, UplinkId,
};

/// Ethernet may have padded a packet up to this length.
const PADDED_LEN: usize = 46;

pub(super) enum Refusal {
    Malformed,
    Stray,
    /// The pseudowire has been shed.
    Shed,
}

impl From<Malformed> for Refusal {
    fn from(_: Malformed) -> Refusal {
        Refusal::Malformed
    }
}

/// A packet whose headers are sound.
pub(super) struct Checked<'a> {
    pub packet: Packet<'a>,
    pub may_be_padded: bool,
}

/// A plain packet touches only the first cache line of `adapter`, `reception` and `sender`.
#[repr(C, align(64))]
pub(super) struct Pseudowire {
    pub adapter: Adapter,
    protection: Option<Box<Protection>>,
    pub reception: Reception,
    pub sender: Sender,
    pub setup: Box<PseudowireSetup>,
    rtp: Option<Rtp>,
    pub in_labels: [Option<Label>; 3],
    is_cesopsn: bool,
    pub is_shed: bool,
}

impl Pseudowire {
    pub(super) fn new(
        setup: PseudowireSetup,
        format: LineFormat,
        pool: &mut Pool,
        now: Time,
    ) -> Pseudowire {
        let PseudowireSetup { service, treatment, .. } = &setup;
        let adapter = Adapter::new(service, format, treatment, pool, now);
        Pseudowire {
            reception: Reception::new(treatment, now).tolerating(adapter.centring_tolerance()),
            adapter,
            sender: Sender::new(service, format.line_type().bit_rate(), setup.seed),
            rtp: service.rtp().map(|rtp| match treatment.checks_payload_type {
                true => rtp,
                false => Rtp { payload_type: 0, ..rtp },
            }),
            is_cesopsn: matches!(service.payload(), Payload::Cesopsn { .. }),
            is_shed: false,
            protection: None,
            in_labels: [None; 3],
            setup: Box::new(setup),
        }
    }

    pub(super) fn set_forwarding(&mut self, forwarding: &Forwarding, pool: &mut Pool, now: Time) {
        if forwarding.in_label.is_some() != self.in_labels[0].is_some() {
            self.adapter.clear(pool);
            self.reception.restart(now);
        }
        if forwarding.is_protected {
            let packet_time = self.setup.service.packet_time().as_nanos() as i64;
            self.protection
                .get_or_insert_with(|| Box::new(Protection::new(packet_time)))
                .set_forwarding(forwarding);
        } else {
            self.protection = None;
        }
        self.in_labels = forwarding.in_labels();
        self.reception.ledger.has_label = forwarding.in_label.is_some();
        self.sender.set_forwarding(forwarding);
        self.choose_path();
    }

    /// Decides whether its packets can take the shortcuts.
    pub(super) fn choose_path(&mut self) {
        let is_plain = self.rtp.is_none()
            && self.protection.is_none()
            && self.in_labels[2].is_none()
            && !self.is_shed;
        let len = self.adapter.plain_len().filter(|_| is_plain);
        self.reception.plain_len = len.map_or(NOT_PLAIN, |len| len as u16);
    }

    /// Starts to fetch what a plain packet will touch of the pseudowire that is there.
    #[inline(always)]
    pub(super) fn prefetch(address: Address, sends: bool) {
        address.prefetch::<64>(offset_of!(Pseudowire, adapter));
        address.prefetch::<64>(offset_of!(Pseudowire, reception));
        if sends {
            address.prefetch::<64>(offset_of!(Pseudowire, sender));
        }
    }

    // Nearly every packet is plain: in order, of the usual length, and with no flag. The
    // next three take just those, in few steps. They refuse any other, with nothing done.

    #[inline(always)]
    pub(super) fn send_plain(&mut self, line: &mut Attachment, network: &mut Network) -> bool {
        let len = self.reception.plain_len.into();
        let is_losing = self.reception.is_losing();
        !is_losing
            && self.sender.send_plain(
                network,
                len,
                #[inline(always)]
                |payload| Flags::new(!line.read_unframed(payload), false, 0),
            )
    }

    #[inline(always)]
    pub(super) fn accept_plain(&mut self, body: &[u8], pool: &mut Pool, arrival: Time) -> bool {
        let Some((word, payload @ [_, ..])) = body.split_first_chunk() else { return false };
        let (Ok(sequence), Some(buffer)) =
            (u16::try_from(u32::from_be_bytes(*word)), self.adapter.buffer_mut())
        else {
            return false;
        };
        if payload.len() != self.reception.plain_len.into() || !buffer.is_next(sequence) {
            return false;
        }
        self.reception.received += 1;
        buffer.append(
            Packet { flags: Flags::default(), sequence, timestamp: 0, arrival, payload },
            pool,
        );
        true
    }

    /// The payload that the line must play from `at` on.
    #[inline(always)]
    pub(super) fn take_plain<'a>(
        &mut self,
        at: Time,
        pool: &'a mut Pool,
    ) -> Option<(&'a [u8], NextTurn)> {
        let Adapter::Unstructured(adapter) = &mut self.adapter else { return None };
        if self.reception.plain_len == NOT_PLAIN || !adapter.buffer.has_plain_packet() {
            return None;
        }
        let packet = adapter.buffer.take(pool);
        let next = adapter.buffer.next_turn();
        if self.reception.measure_fill(at, at.nanos_after(packet.arrival)) {
            adapter.buffer.leave_shortcut();
        }
        Some((packet.payload, next))
    }

    #[inline(always)]
    pub(super) fn check<'a>(
        &mut self,
        labelled: &Labelled<'a>,
        uplink: UplinkId,
        now: Time,
    ) -> Result<Checked<'a>, Refusal> {
        self.reception.received += 1;
        if self.is_shed {
            return Err(Refusal::Shed);
        }
        let body = labelled.body;
        let word =
            ControlWord::parse(*body.first_chunk().ok_or(Malformed)?).ok_or(Refusal::Stray)?;
        let end = match word.length {
            0 => body.len(),
            length if self.rtp.is_some() => self.end_with_rtp(body, length.into()),
            length => length.into(),
        };
        let mut payload = body.get(control_word::LEN..end).ok_or(Malformed)?;
        let is_signalling = self.is_cesopsn && word.flags.m() == Flags::M_SIGNALLING;
        let mut timestamp = 0;
        if let Some(expected) = self.rtp {
            let (header, rest) = payload.split_first_chunk().ok_or(Malformed)?;
            // Only differential timing needs the header to be true.
            if expected.differential && !RtpHeader::is_plain(header) {
                return Err(Refusal::Malformed);
            }
            let header = RtpHeader::parse(header);
            if !is_signalling && expected.ssrc != 0 && header.ssrc != expected.ssrc {
                return Err(Refusal::Stray);
            }
            if !is_signalling
                && expected.payload_type != 0
                && header.payload_type != expected.payload_type
            {
                return Err(Refusal::Malformed);
            }
            timestamp = header.timestamp;
            payload = rest;
        }
        if !is_signalling && self.is_cesopsn && self.in_labels[2] == Some(labelled.bottom) {
            return Err(Refusal::Stray);
        }
        if let Some(protection) = self.protection.as_mut().filter(|_| !is_signalling) {
            protection.observe(uplink, labelled, word.sequence, now);
        }
        let packet =
            Packet { flags: word.flags, sequence: word.sequence, timestamp, arrival: now, payload };
        Ok(Checked { packet, may_be_padded: word.length == 0 && body.len() <= PADDED_LEN })
    }

    /// TDMoIP's length names only the control word and the payload, so some far ends leave the RTP
    /// header out of it, and some count it as in SAToP.
    #[inline(never)]
    fn end_with_rtp(&self, body: &[u8], length: usize) -> usize {
        let longer = length + rtp::LEN;
        let is_longer = match self.setup.service.payload() {
            Payload::Satop { .. } | Payload::Cesopsn { .. } => false,
            Payload::Aal2 { .. } => {
                let payload = body.get(control_word::LEN + rtp::LEN..longer);
                payload.is_some_and(|payload| aal2::pdus(payload).all(|pdu| pdu.is_some()))
            }
            _ => length == control_word::LEN || (body.len() == longer && longer > PADDED_LEN),
        };
        if is_longer { longer } else { length }
    }

    #[cold]
    pub(super) fn refuse(&mut self, refusal: Refusal, now: Time) {
        self.reception.ledger.refused_at = Some(now);
        match refusal {
            Refusal::Malformed => self.reception.ledger.counters.malformed += 1,
            Refusal::Stray => self.reception.ledger.counters.stray += 1,
            Refusal::Shed => self.reception.ledger.counters.rx_shed += 1,
        }
    }

    pub(super) fn status(&self, now: Time) -> PseudowireStatus {
        let mut status = self.reception.status(now);
        status.counters.tx = self.sender.sent;
        status.counters.tx_dropped = self.sender.dropped;
        status.shed = self.is_shed;
        status.protection =
            self.protection.as_ref().map(|protection| protection.status(self.reception.half, now));
        status
    }
}

// The compiler chooses the parts' layout. Another choice costs speed, and must not stop a build.
#[cfg(all(test, target_pointer_width = "64"))]
mod tests {
    use super::*;

    #[test]
    fn the_parts_fit_their_cache_lines() {
        assert_eq!((offset_of!(Pseudowire, reception) % 64, size_of::<Pseudowire>()), (0, 512));
    }
}
