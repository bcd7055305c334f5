//! Sends RSVP messages, with acknowledgments and summary refreshes where the neighbour has them
//! (RFC 2961).

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, BinaryHeap, HashMap};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::net::Ipv4Addr;
use std::time::Duration;

use plesio_dataplane::Time;

use super::lsp::{Leg, Side};
use super::{Output, Signaller};
use crate::gmpls::message::Body;
use crate::gmpls::rsvp::{self, Acknowledgment, Datagram, MessageId, Packet};
use crate::gmpls::{LspKey, Protocol};

/// Rf and Rl of section 6.2.
const RAPID_INTERVAL: Duration = Duration::from_millis(500);
const RAPID_RETRY_LIMIT: u32 = 3;

/// The last Path or Resv that we have sent on a leg with a MESSAGE_ID.
#[derive(Clone, Copy)]
pub(super) struct Advertised {
    id: u32,
    digest: u64,
    /// The period that it announced.
    refresh: Duration,
    is_acknowledged: bool,
    refreshed_at: Time,
}

struct Unacknowledged {
    key: LspKey,
    neighbor: Ipv4Addr,
    datagram: Datagram,
    is_tear: bool,
    transmissions: u32,
}

#[derive(Default)]
pub(super) struct Delivery {
    last_id: u32,
    /// By our own ids.
    advertised: HashMap<u32, (LspKey, Side)>,
    unacknowledged: HashMap<u32, Unacknowledged>,
    retransmissions: BinaryHeap<Reverse<(Time, u32)>>,
    /// By the neighbours' ids. One Resv can be for several LSPs.
    received: BTreeMap<(Ipv4Addr, u32), BTreeSet<(LspKey, Side)>>,
    next_summary: Option<Time>,
}

impl Delivery {
    pub(super) fn deadline(&self) -> Option<Time> {
        let retransmission = self.retransmissions.peek().map(|Reverse((due, _))| *due);
        retransmission.into_iter().chain(self.next_summary).min()
    }

    /// The next message on this leg gets a new id.
    pub(super) fn forget_advertised(&mut self, leg: &mut Leg) {
        if let Some(Advertised { id, .. }) = leg.advertised.take() {
            self.advertised.remove(&id);
            self.unacknowledged.remove(&id);
        }
    }

    /// Notes the id of the neighbour's last Path or Resv on a leg.
    pub(super) fn set_received(
        &mut self,
        key: LspKey,
        side: Side,
        leg: &mut Leg,
        id: Option<MessageId>,
    ) {
        if let Some(old) = std::mem::replace(&mut leg.received, id)
            && let Some(legs) = self.received.get_mut(&(leg.neighbor, old.id))
        {
            legs.remove(&(key, side));
            if legs.is_empty() {
                self.received.remove(&(leg.neighbor, old.id));
            }
        }
        if let Some(new) = id {
            self.received.entry((leg.neighbor, new.id)).or_default().insert((key, side));
        }
    }

    fn new_id(&mut self) -> u32 {
        self.last_id = self.last_id.wrapping_add(1);
        self.last_id
    }
}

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
        self.outputs.push_back(match is_ordinary {
            true => Output::Rsvp { to: datagram.destination, bytes: datagram.bytes },
            false => Output::RsvpDatagram(datagram),
        });
    }

    /// For a message that goes straight to a neighbour, and is not sent again.
    pub(super) fn send_once(&mut self, source: Ipv4Addr, destination: Ipv4Addr, packet: &Packet) {
        let bytes = packet.emit_with(self.reduces_refreshes);
        self.transmit(Datagram { source, destination, alerted_hop: None, bytes });
    }

    fn takes_ids(&self, neighbor: Ipv4Addr) -> bool {
        let channel = self.channels.get(&(neighbor, Protocol::RsvpTe));
        self.reduces_refreshes && channel.is_some_and(|channel| channel.reduces_refreshes)
    }

    /// Our address on a leg, and the neighbour's. Routers know plain MPLS by the interfaces' addresses.
    fn addresses_on(&self, leg: &Leg) -> (Ipv4Addr, Ipv4Addr) {
        let link = self.links.get(&leg.link).filter(|_| leg.envelope.is_plain);
        let local = link.and_then(|link| link.adjacency).map_or(self.node, |it| it.local);
        let far_end = link.map_or(leg.neighbor, |link| link.config.far_end());
        (local, leg.envelope.hop.unwrap_or(far_end))
    }

    pub(super) fn send_rsvp(&mut self, key: LspKey, side: Side, body: &Body, now: Time) {
        let Some(leg) = self.lsps.get(&key).and_then(|lsp| lsp.leg(side)) else { return };
        let (source, destination) = self.addresses_on(leg);
        let envelope = self.with_refresh(&leg.envelope);
        let Some(mut packet) = rsvp::express(source, key, &envelope, body) else { return };
        let mut datagram = Datagram { source, destination, alerted_hop: None, bytes: Vec::new() };
        if leg.alerts_routers && matches!(body, Body::Path(_) | Body::PathTear) {
            datagram.source = key.ingress;
            datagram.destination = key.rest.0;
            datagram.alerted_hop = Some(destination);
        }
        let neighbor = leg.neighbor;
        let is_tear = matches!(body, Body::PathTear | Body::ResvTear);
        let new_id = match body {
            Body::Path(_) | Body::Resv(_) => self.advertise(key, side, &mut packet, now),
            _ if is_tear && self.takes_ids(neighbor) => {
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
        let takes_ids = self.takes_ids(self.lsps.get(&key)?.leg(side)?.neighbor);
        let leg = self.lsps.get_mut(&key)?.leg_mut(side)?;
        let digest = takes_ids.then(|| digest(packet));
        if let Some(known) = leg.advertised.as_mut().filter(|known| Some(known.digest) == digest) {
            known.refreshed_at = now;
            packet.add_message_id(MessageId::new(self.instance, known.id), !known.is_acknowledged);
            return None;
        }
        self.delivery.forget_advertised(leg);
        let digest = digest?;
        let id = self.delivery.new_id();
        let refresh = self.refresh;
        leg.advertised =
            Some(Advertised { id, digest, refresh, is_acknowledged: false, refreshed_at: now });
        self.delivery.advertised.insert(id, (key, side));
        self.delivery.next_summary.get_or_insert(now + refresh / 2);
        packet.add_message_id(MessageId::new(self.instance, id), true);
        Some(id)
    }

    /// Whether summary refreshes keep a leg's state alive at present.
    pub(super) fn is_summarized(&self, leg: &Leg, now: Time) -> bool {
        self.summary_id(leg).is_some()
            && leg.advertised.is_some_and(|it| now.since(it.refreshed_at) <= self.refresh)
    }

    fn summary_id(&self, leg: &Leg) -> Option<u32> {
        let advertised = leg.advertised.filter(|_| self.takes_ids(leg.neighbor))?;
        (advertised.is_acknowledged && advertised.refresh == self.refresh).then_some(advertised.id)
    }

    pub(super) fn watch_delivery(&mut self, now: Time) {
        while let Some(&Reverse((due, id))) = self.delivery.retransmissions.peek()
            && due <= now
        {
            self.delivery.retransmissions.pop();
            self.retransmit(id, now);
        }
        if self.delivery.next_summary.take_if(|due| *due <= now).is_some() {
            self.summarize(now);
        }
    }

    fn retransmit(&mut self, id: u32, now: Time) {
        let Some(mut message) = self.delivery.unacknowledged.remove(&id) else { return };
        // A tear must not overtake the LSP that has taken its place.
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
        let legs: Vec<(LspKey, Side)> = self.delivery.advertised.values().copied().collect();
        for (key, side) in legs {
            let Some(leg) = self.lsps.get(&key).and_then(|lsp| lsp.leg(side)) else { continue };
            let id = self.summary_id(leg).filter(|_| !self.is_restarting(leg.neighbor, now));
            let Some(id) = id else { continue };
            lists.entry(self.addresses_on(leg)).or_default().push(id);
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
        self.lsps.get_mut(&key)?.leg_mut(side)?.advertised.as_mut()
    }

    pub(super) fn handle_acknowledgment(
        &mut self,
        from: Ipv4Addr,
        news: Acknowledgment,
        now: Time,
    ) {
        let (Acknowledgment::Ack(message) | Acknowledgment::Nack(message)) = news;
        let id = message.id;
        if message != MessageId::new(self.instance, id) {
            return;
        }
        if self.delivery.unacknowledged.get(&id).is_some_and(|it| it.neighbor == from) {
            self.delivery.unacknowledged.remove(&id);
        }
        let Some(&(key, side)) = self.delivery.advertised.get(&id) else { return };
        let leg = self.lsps.get_mut(&key).and_then(|lsp| lsp.leg_mut(side));
        let Some(leg) = leg.filter(|leg| leg.neighbor == from) else { return };
        match (news, &mut leg.advertised) {
            (Acknowledgment::Ack(_), Some(advertised)) => advertised.is_acknowledged = true,
            _ => {
                self.delivery.forget_advertised(leg);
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
                let leg = self.lsps.get_mut(key).and_then(|lsp| lsp.leg_mut(*side));
                if let Some(leg) = leg.filter(|leg| leg.received == Some(id)) {
                    leg.expires = Some(now + leg.lifetime);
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
