//! Sends RSVP messages, with acknowledgments and summary refreshes where the neighbour has them
//! (RFC 2961).

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::net::Ipv4Addr;
use std::time::Duration;

use plesio_dataplane::Time;

use super::delivery::Unacknowledged;
use super::lsp::{Advertised, Segment, Side};
use super::{Output, Signaller};
use crate::gmpls::message::Body;
use crate::gmpls::rsvp::{self, Acknowledgment, Datagram, MessageId, Packet};
use crate::gmpls::{LspKey, Protocol};

/// The first retransmission interval, Rf, and the retry limit, Rl (RFC 2961, section 6.2).
const RAPID_INTERVAL: Duration = Duration::from_millis(500);

const RAPID_RETRY_LIMIT: u32 = 3;

fn digest(packet: &Packet) -> u64 {
    let mut hasher = DefaultHasher::new();
    for object in &packet.objects {
        (object.class, object.kind, &object.value).hash(&mut hasher);
    }
    hasher.finish()
}

impl Signaller {
    fn transmit(&mut self, datagram: Datagram) {
        let is_ordinary = datagram.source == self.node && datagram.alerted_hop.is_none();
        let output = if is_ordinary {
            Output::Rsvp { to: datagram.destination, bytes: datagram.bytes }
        } else {
            Output::RsvpDatagram(datagram)
        };
        self.outputs.push_back(output);
    }

    /// For a message that goes straight to a neighbour, and is not sent again.
    pub(super) fn send_once(&mut self, source: Ipv4Addr, destination: Ipv4Addr, packet: &Packet) {
        let bytes = packet.emit_with(self.reduces_refreshes);
        self.transmit(Datagram { source, destination, alerted_hop: None, bytes });
    }

    fn uses_message_ids(&self, neighbor: Ipv4Addr) -> bool {
        let channel = self.channels.get(&(neighbor, Protocol::RsvpTe));
        self.reduces_refreshes && channel.is_some_and(|channel| channel.reduces_refreshes)
    }

    /// Our address on a segment, and the neighbour's. For a plain MPLS-TE tunnel, routers expect
    /// the interfaces' addresses and not the router ids.
    fn addresses_on(&self, segment: &Segment) -> (Ipv4Addr, Ipv4Addr) {
        let link = self.links.get(&segment.link).filter(|_| segment.envelope.is_plain);
        let local = link.and_then(|link| link.adjacency).map_or(self.node, |it| it.local);
        let far_end = link.map_or(segment.neighbor, |link| link.config.far_end());
        (local, segment.envelope.hop.unwrap_or(far_end))
    }

    pub(super) fn send_rsvp(&mut self, key: LspKey, side: Side, body: &Body, now: Time) {
        let Some(segment) = self.lsps.get(&key).and_then(|lsp| lsp.segment(side)) else { return };
        let (source, destination) = self.addresses_on(segment);
        let envelope = self.with_refresh(&segment.envelope);
        let Some(mut packet) = rsvp::encode(source, key, &envelope, body) else { return };
        let mut datagram = Datagram { source, destination, alerted_hop: None, bytes: Vec::new() };
        if segment.alerts_routers && matches!(body, Body::Path(_) | Body::PathTear) {
            datagram.source = key.ingress;
            datagram.destination = key.end_point;
            datagram.alerted_hop = Some(destination);
        }
        let neighbor = segment.neighbor;
        let is_tear = matches!(body, Body::PathTear | Body::ResvTear);
        let new_id = match body {
            Body::Path(_) | Body::Resv(_) => self.advertise(key, side, &mut packet, now),
            _ if is_tear && self.uses_message_ids(neighbor) => {
                let id = self.delivery.new_id();
                packet.add_message_id(MessageId::new(self.instance, id), true);
                Some(id)
            }
            _ => None,
        };
        datagram.bytes = packet.emit_with(self.reduces_refreshes);
        if let Some(id) = new_id {
            let datagram = datagram.clone();
            let message = Unacknowledged { key, neighbor, datagram, is_tear, transmissions: 1 };
            self.delivery.unacknowledged.insert(id, message);
            self.delivery.retransmissions.push(Reverse((now + RAPID_INTERVAL, id)));
        }
        self.transmit(datagram);
    }

    /// Gives a Path or a Resv its MESSAGE_ID. Returns the id if it is new, as a trigger message's is.
    fn advertise(
        &mut self,
        key: LspKey,
        side: Side,
        packet: &mut Packet,
        now: Time,
    ) -> Option<u32> {
        let uses_message_ids = self.uses_message_ids(self.lsps.get(&key)?.segment(side)?.neighbor);
        let segment = self.lsps.get_mut(&key)?.segment_mut(side)?;
        let digest = uses_message_ids.then(|| digest(packet));
        if let Some(known) =
            segment.advertised.as_mut().filter(|known| Some(known.digest) == digest)
        {
            known.refreshed_at = now;
            packet.add_message_id(MessageId::new(self.instance, known.id), !known.is_acknowledged);
            return None;
        }
        self.delivery.forget_advertised(segment);
        let digest = digest?;
        let id = self.delivery.new_id();
        let refresh = self.refresh;
        segment.advertised =
            Some(Advertised { id, digest, refresh, is_acknowledged: false, refreshed_at: now });
        self.delivery.advertised.insert(id, (key, side));
        self.delivery.next_summary.get_or_insert(now + refresh / 2);
        packet.add_message_id(MessageId::new(self.instance, id), true);
        Some(id)
    }

    /// Whether summary refreshes keep a segment's state alive at present.
    pub(super) fn is_summarized(&self, segment: &Segment, now: Time) -> bool {
        self.summary_id(segment).is_some()
            && segment.advertised.is_some_and(|it| now.since(it.refreshed_at) <= self.refresh)
    }

    fn summary_id(&self, segment: &Segment) -> Option<u32> {
        let advertised = segment.advertised.filter(|_| self.uses_message_ids(segment.neighbor))?;
        (advertised.is_acknowledged && advertised.refresh == self.refresh).then_some(advertised.id)
    }

    pub(super) fn handle_delivery_timers(&mut self, now: Time) {
        while let Some(&Reverse((due, id))) = self.delivery.retransmissions.peek()
            && due <= now
        {
            self.delivery.retransmissions.pop();
            self.retransmit(id, now);
        }
        if self.delivery.next_summary.is_some_and(|due| due <= now) {
            self.delivery.next_summary = None;
            self.summarize(now);
        }
    }

    fn retransmit(&mut self, id: u32, now: Time) {
        let Some(mut message) = self.delivery.unacknowledged.remove(&id) else { return };
        // A repeated tear would remove a new LSP that has the same key.
        let is_outdated = message.is_tear && self.lsps.contains_key(&message.key);
        if is_outdated || message.transmissions == RAPID_RETRY_LIMIT {
            return;
        }
        self.transmit(message.datagram.clone());
        let wait = RAPID_INTERVAL * 2u32.pow(message.transmissions);
        self.delivery.retransmissions.push(Reverse((now + wait, id)));
        message.transmissions += 1;
        self.delivery.unacknowledged.insert(id, message);
    }

    fn summarize(&mut self, now: Time) {
        let mut lists: BTreeMap<(Ipv4Addr, Ipv4Addr), Vec<u32>> = BTreeMap::new();
        let segments: Vec<(LspKey, Side)> = self.delivery.advertised.values().copied().collect();
        for (key, side) in segments {
            let Some(segment) = self.lsps.get(&key).and_then(|lsp| lsp.segment(side)) else {
                continue;
            };
            let id =
                self.summary_id(segment).filter(|_| !self.is_restarting(segment.neighbor, now));
            let Some(id) = id else { continue };
            lists.entry(self.addresses_on(segment)).or_default().push(id);
            if let Some(advertised) = self.advertised_mut(key, side) {
                advertised.refreshed_at = now;
            }
        }
        for ((source, destination), mut ids) in lists {
            ids.sort_unstable();
            for packet in rsvp::summaries(self.instance, &ids) {
                self.send_once(source, destination, &packet);
            }
        }
        // The period may be shorter than the one that was announced, but not longer.
        self.delivery.next_summary =
            (!self.delivery.advertised.is_empty()).then(|| now + self.refresh.mul_f64(0.9));
    }

    fn advertised_mut(&mut self, key: LspKey, side: Side) -> Option<&mut Advertised> {
        self.lsps.get_mut(&key)?.segment_mut(side)?.advertised.as_mut()
    }

    pub(super) fn handle_acknowledgment(
        &mut self,
        from: Ipv4Addr,
        acknowledgment: Acknowledgment,
        now: Time,
    ) {
        let (Acknowledgment::Ack(message) | Acknowledgment::Nack(message)) = acknowledgment;
        let id = message.id;
        if message != MessageId::new(self.instance, id) {
            return;
        }
        if self.delivery.unacknowledged.get(&id).is_some_and(|it| it.neighbor == from) {
            self.delivery.unacknowledged.remove(&id);
        }
        let Some(&(key, side)) = self.delivery.advertised.get(&id) else { return };
        let segment = self.lsps.get_mut(&key).and_then(|lsp| lsp.segment_mut(side));
        let Some(segment) = segment.filter(|segment| segment.neighbor == from) else { return };
        match (acknowledgment, &mut segment.advertised) {
            (Acknowledgment::Ack(_), Some(advertised)) => advertised.is_acknowledged = true,
            _ => {
                self.delivery.forget_advertised(segment);
                self.send_state(key, side, now);
                self.schedule(key);
            }
        }
    }

    /// Refreshes what the ids stand for, and returns a NACK for each that stands for nothing.
    pub(super) fn handle_summary(
        &mut self,
        from: Ipv4Addr,
        ids: Vec<MessageId>,
        now: Time,
    ) -> Vec<Acknowledgment> {
        let mut nacks = Vec::new();
        for id in ids {
            let mut is_known = false;
            for (key, side) in self.delivery.received.get(&(from, id.id)).into_iter().flatten() {
                let segment = self.lsps.get_mut(key).and_then(|lsp| lsp.segment_mut(*side));
                if let Some(segment) = segment.filter(|segment| segment.received == Some(id)) {
                    segment.expires = Some(now + segment.lifetime);
                    is_known = true;
                }
            }
            if !is_known {
                nacks.push(Acknowledgment::Nack(id));
            }
        }
        nacks
    }
}
