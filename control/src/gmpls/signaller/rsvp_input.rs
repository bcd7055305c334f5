//! Receives RSVP datagrams: finds the neighbour that sent each message, and passes it on.

use std::net::Ipv4Addr;

use plesio_dataplane::Time;

use super::Signaller;
use super::lsp::Side;
use crate::gmpls::message::Body;
use crate::gmpls::rsvp::{self, Acknowledgment, Decoded, MessageId, Packet};
use crate::gmpls::{LabelSet, LspKey, Protocol};

/// The segment by which a message comes.
fn side_of(body: &Body) -> Side {
    match body {
        Body::Path(_) | Body::PathTear | Body::ResvErr(_) => Side::Previous,
        _ => Side::Next,
    }
}

impl Signaller {
    /// Takes an RSVP message, without its IP header. Damaged messages, and those of unknown
    /// senders, are ignored.
    pub fn handle_rsvp(&mut self, from: Ipv4Addr, bytes: &[u8], now: Time) {
        self.handle_rsvp_to(from, self.node, bytes, now);
    }

    /// Like [`handle_rsvp`](Signaller::handle_rsvp), with the IP destination: any of our addresses,
    /// or the egress's in a message with Router Alert.
    pub fn handle_rsvp_to(
        &mut self,
        source: Ipv4Addr,
        destination: Ipv4Addr,
        bytes: &[u8],
        now: Time,
    ) {
        let local =
            if self.host_addresses.contains(&destination) { destination } else { self.node };
        for packet in rsvp::unbundle(bytes) {
            let Some(neighbor) = self.sender_of(&packet, source) else { continue };
            if let Some(channel) = self.channels.get_mut(&(neighbor, Protocol::RsvpTe)) {
                channel.reduces_refreshes = rsvp::is_refresh_reduction_capable(bytes);
                channel.last_message = now;
            }
            self.handle_packet(neighbor, source, local, &packet, now);
        }
        self.review_secondaries(now);
    }

    fn handle_packet(
        &mut self,
        neighbor: Ipv4Addr,
        source: Ipv4Addr,
        local: Ipv4Addr,
        packet: &Packet,
        now: Time,
    ) {
        for acknowledgment in packet.acknowledgments() {
            self.handle_acknowledgment(neighbor, acknowledgment, now);
        }
        let id = packet.message_id();
        let mut is_valid = false;
        let mut answers = Vec::new();
        for decoded in rsvp::decode(packet) {
            match decoded {
                Decoded::Message(key, _, body)
                    if self.is_out_of_order(neighbor, key, &body, id) =>
                {
                    continue;
                }
                Decoded::Message(key, envelope, body) => {
                    let side =
                        matches!(body, Body::Path(_) | Body::Resv(_)).then(|| side_of(&body));
                    self.handle(neighbor, key, &envelope, body, now);
                    if let Some(side) = side {
                        self.note_received(neighbor, key, side, id);
                    }
                }
                Decoded::Unusable(key, envelope, problem) => {
                    self.refuse(neighbor, key, &envelope, problem, LabelSet::default());
                    continue;
                }
                Decoded::Hello(hello) => self.handle_hello(neighbor, source, local, hello, now),
                Decoded::Summary(ids) => answers = self.handle_summary(neighbor, ids, now),
            }
            is_valid = true;
        }
        if let Some(id) = id
            && is_valid
            && packet.desires_ack()
        {
            answers.push(Acknowledgment::Ack(id));
        }
        for ack in rsvp::acks(&answers) {
            self.send_once(local, packet.hop().unwrap_or(source), &ack);
        }
    }

    fn is_out_of_order(
        &self,
        from: Ipv4Addr,
        key: LspKey,
        body: &Body,
        id: Option<MessageId>,
    ) -> bool {
        let segment = self.lsps.get(&key).and_then(|lsp| lsp.segment(side_of(body)));
        let last =
            segment.filter(|segment| segment.neighbor == from).and_then(|segment| segment.received);
        id.zip(last).is_some_and(|(id, last)| id.is_before(last))
    }

    fn note_received(&mut self, from: Ipv4Addr, key: LspKey, side: Side, id: Option<MessageId>) {
        let segment = self.lsps.get_mut(&key).and_then(|lsp| lsp.segment_mut(side));
        if let Some(segment) = segment.filter(|segment| segment.neighbor == from) {
            self.delivery.set_received(key, side, segment, id);
        }
    }
}
