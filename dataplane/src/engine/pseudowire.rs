//! One pseudowire: its service in both directions, and the checks on its headers.

use super::loops::{Loop, SteadyPacket};
use super::protection::Protection;
use crate::adapter::{Adapter, Malformed};
use crate::encapsulation::{Demultiplexer, Pdu};
use crate::playout::{Packet, Pool, Reception};
use crate::sender::Sender;
use crate::wire::aal2;
use crate::wire::control_word::{self, ControlWord, Flags};
use crate::wire::rtp::{self, RtpHeader};
use crate::{
    Forwarding, Label, LineFormat, Payload, PseudowireStatus, Rtp, Service, Time, Treatment,
    UplinkId,
};

/// Ethernet may have padded a packet up to this length.
const PADDED_LEN: usize = 46;

/// Why a packet is dropped before it reaches the jitter buffer.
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

/// The labels that a pseudowire's packets come with.
#[derive(Clone, Copy, Default)]
pub(super) struct InLabels {
    pub data: Option<Label>,
    protection: Option<Label>,
    signalling: Option<Label>,
}

impl InLabels {
    #[inline]
    pub(super) fn is_for_signalling(&self, demultiplexer: Demultiplexer) -> bool {
        self.signalling.map(Demultiplexer::Label) == Some(demultiplexer)
    }

    pub(super) fn demultiplexers(self) -> impl Iterator<Item = Demultiplexer> {
        [self.data, self.protection, self.signalling]
            .into_iter()
            .flatten()
            .map(Demultiplexer::Label)
    }
}

/// What it was set up with, which packets seldom need.
struct Definition {
    service: Service,
    treatment: Treatment,
}

/// A steady packet touches three cache lines: the first, and the first of `reception` and `sender`.
#[repr(C, align(64))]
pub(super) struct Pseudowire {
    pub batch_loop: Loop,
    pub adapter: Adapter,
    pub reception: Reception,
    pub sender: Sender,
    pub protection: Option<Box<Protection>>,
    /// What the RTP headers that come must have. A zero stands for any value.
    expected_rtp: Option<Rtp>,
    pub in_labels: InLabels,
    is_cesopsn: bool,
    is_shed: bool,
    definition: Box<Definition>,
}

impl Pseudowire {
    pub(super) fn new(
        service: Service,
        treatment: Treatment,
        seed: u64,
        format: LineFormat,
        pool: &mut Pool,
        now: Time,
    ) -> Pseudowire {
        let adapter = Adapter::new(&service, format, &treatment, pool, now);
        let expected_rtp = service.rtp().map(|rtp| match treatment.checks_payload_type {
            true => rtp,
            false => Rtp { payload_type: 0, ..rtp },
        });
        Pseudowire {
            batch_loop: Loop::General,
            reception: Reception::new(&treatment, now).tolerating(adapter.centring_tolerance()),
            adapter,
            sender: Sender::new(&service, format.line_type().bit_rate(), seed),
            protection: None,
            expected_rtp,
            in_labels: InLabels::default(),
            is_cesopsn: matches!(service.payload(), Payload::Cesopsn { .. }),
            is_shed: false,
            definition: Box::new(Definition { service, treatment }),
        }
    }

    pub(super) fn service(&self) -> &Service {
        &self.definition.service
    }

    pub(super) fn treatment(&self) -> &Treatment {
        &self.definition.treatment
    }

    pub(super) fn is_shed(&self) -> bool {
        self.is_shed
    }

    pub(super) fn set_forwarding(&mut self, forwarding: &Forwarding, pool: &mut Pool, now: Time) {
        if forwarding.in_label.is_some() != self.in_labels.data.is_some() {
            self.adapter.clear(pool);
            self.reception.restart(now);
        }
        if forwarding.is_protected {
            let packet_time = self.service().packet_time().as_nanos() as i64;
            let protection =
                self.protection.get_or_insert_with(|| Box::new(Protection::new(packet_time)));
            protection.set_forwarding(forwarding);
        } else {
            self.protection = None;
        }
        let [data, protection, signalling] = forwarding.in_labels();
        self.in_labels = InLabels { data, protection, signalling };
        self.reception.stats.has_label = data.is_some();
        self.sender.set_forwarding(forwarding);
        self.choose_loop();
    }

    /// From now on it drops what it receives.
    pub(super) fn shed(&mut self, now: Time) {
        self.is_shed = true;
        self.choose_loop();
        self.reception.restart(now);
    }

    /// Undoes [`shed`](Self::shed). Both directions start afresh.
    pub(super) fn restore(&mut self, format: LineFormat, pool: &mut Pool, now: Time) {
        let Definition { service, treatment } = &*self.definition;
        self.adapter.resume(service, format, treatment, pool, now);
        self.is_shed = false;
        self.choose_loop();
        self.reception.restart(now);
    }

    fn choose_loop(&mut self) {
        let steady = SteadyPacket::new(self.service().header_len(), self.service().payload_len());
        let is_opaque = self.adapter.is_opaque();
        let is_octet_aligned = match &mut self.adapter {
            Adapter::Unstructured(adapter) => adapter.octet_aligned().is_some(),
            Adapter::Structured(_) => false,
        };
        let has_rtp = self.expected_rtp.is_some();
        let label_matters = self.protection.is_some()
            || self.sender.second_path().is_some()
            || self.in_labels.signalling.is_some();
        self.batch_loop = if self.is_shed {
            Loop::General
        } else if is_opaque && label_matters {
            Loop::Labelled(steady)
        } else if is_opaque && has_rtp {
            Loop::Rtp(steady)
        } else if is_opaque {
            Loop::Bare(steady)
        } else if is_octet_aligned && !label_matters && !has_rtp {
            Loop::OctetAligned(steady)
        } else {
            Loop::General
        };
    }

    /// The packet, if its headers and its length are just as expected. It is not counted.
    #[inline(always)]
    pub(super) fn steady_packet<'a>(
        &self,
        steady: SteadyPacket,
        body: &'a [u8],
        arrival: Time,
    ) -> Option<Packet<'a>> {
        let (word, mut rest) = body.split_first_chunk()?;
        let sequence = steady.sequence_of(*word)?;
        let mut timestamp = 0;
        if let Some(expected) = self.expected_rtp {
            let (header, after_header) = rest.split_first_chunk()?;
            timestamp = check_rtp(header, expected, false).ok()?;
            rest = after_header;
        }
        let payload = steady.payload_of(rest)?;
        Some(Packet { flags: Flags::default(), sequence, timestamp, arrival, payload })
    }

    /// Counts a packet, and checks its control word and any RTP header.
    #[inline(always)]
    pub(super) fn check<'a>(
        &mut self,
        pdu: Pdu<'a>,
        uplink: UplinkId,
        arrival: Time,
    ) -> Result<Checked<'a>, Refusal> {
        self.reception.received += 1;
        if self.is_shed {
            return Err(Refusal::Shed);
        }
        let body = pdu.body;
        let word = *body.first_chunk().ok_or(Malformed)?;
        let word = ControlWord::parse(word).ok_or(Refusal::Stray)?;
        let end = match word.length {
            0 => body.len(),
            length if self.expected_rtp.is_some() => self.end_with_rtp(body, length.into()),
            length => length.into(),
        };
        let mut payload = body.get(control_word::LEN..end).ok_or(Malformed)?;
        let is_signalling = self.is_cesopsn && word.flags.m() == Flags::M_SIGNALLING;
        let mut timestamp = 0;
        if let Some(expected) = self.expected_rtp {
            let (header, rest) = payload.split_first_chunk().ok_or(Malformed)?;
            timestamp = check_rtp(header, expected, is_signalling)?;
            payload = rest;
        }
        if !is_signalling {
            if self.is_cesopsn && self.in_labels.is_for_signalling(pdu.demultiplexer) {
                return Err(Refusal::Stray);
            }
            if let Some(protection) = &mut self.protection {
                protection.observe(uplink, &pdu, word.sequence, arrival);
            }
        }
        let packet =
            Packet { flags: word.flags, sequence: word.sequence, timestamp, arrival, payload };
        Ok(Checked { packet, may_be_padded: word.length == 0 && body.len() <= PADDED_LEN })
    }

    /// TDMoIP's length names only the control word and the payload, so some far ends leave the RTP
    /// header out of it, and some count it as in SAToP.
    #[inline(never)]
    fn end_with_rtp(&self, body: &[u8], length: usize) -> usize {
        let longer = length + rtp::LEN;
        let is_longer = match self.service().payload() {
            Payload::Satop { .. } | Payload::Cesopsn { .. } => false,
            Payload::Aal2 { .. } => {
                let payload = body.get(control_word::LEN + rtp::LEN..longer);
                payload.is_some_and(|payload| aal2::pdus(payload).all(|pdu| pdu.is_some()))
            }
            _ => length == control_word::LEN || (body.len() == longer && longer > PADDED_LEN),
        };
        if is_longer { longer } else { length }
    }

    /// Gives a checked packet to the service, which may yet find it malformed.
    #[inline(always)]
    pub(super) fn accept(&mut self, checked: Checked<'_>, pool: &mut Pool, now: Time) {
        let Checked { packet, may_be_padded } = checked;
        if self.adapter.accept(packet, may_be_padded, &mut self.reception, pool, now).is_err() {
            self.refuse(Refusal::Malformed, now);
        }
    }

    #[cold]
    pub(super) fn refuse(&mut self, refusal: Refusal, now: Time) {
        let stats = &mut self.reception.stats;
        stats.refused_at = Some(now);
        match refusal {
            Refusal::Malformed => stats.counters.malformed += 1,
            Refusal::Stray => stats.counters.stray += 1,
            Refusal::Shed => stats.counters.rx_shed += 1,
        }
    }

    pub(super) fn status(&self, now: Time) -> PseudowireStatus {
        let mut status = self.reception.status(now);
        status.counters.tx = self.sender.sent;
        status.counters.tx_dropped = self.sender.dropped;
        status.shed = self.is_shed;
        let slack = self.reception.target_delay;
        status.protection = self.protection.as_ref().map(|it| it.status(slack, now));
        status
    }
}

/// Returns the timestamp. Signalling packets have a type and a source of their own.
#[inline(always)]
fn check_rtp(bytes: &[u8; rtp::LEN], expected: Rtp, is_signalling: bool) -> Result<u32, Refusal> {
    // Only differential timing needs the header to be true.
    if expected.differential && !RtpHeader::is_plain(bytes) {
        return Err(Refusal::Malformed);
    }
    let header = RtpHeader::parse(bytes);
    if is_signalling {
        return Ok(header.timestamp);
    }
    if expected.ssrc != 0 && header.ssrc != expected.ssrc {
        return Err(Refusal::Stray);
    }
    if expected.payload_type != 0 && header.payload_type != expected.payload_type {
        return Err(Refusal::Malformed);
    }
    Ok(header.timestamp)
}

// The compiler chooses the parts' layout. Another choice costs speed, and must not stop a build.
#[cfg(all(test, target_pointer_width = "64"))]
mod tests {
    use std::mem::offset_of;

    use super::*;

    #[test]
    fn the_parts_fit_their_cache_lines() {
        assert_eq!(offset_of!(Pseudowire, reception) % 64, 0);
        // The count, the sequence number and a usual template take 46 bytes.
        assert!(offset_of!(Pseudowire, sender) % 64 + 46 <= 64);
        assert!(size_of::<Pseudowire>() <= 512);
    }
}
