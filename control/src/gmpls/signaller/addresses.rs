//! The addresses by which this node and its neighbours are known. A router names either by its
//! router id, or by the address of an interface.

use std::net::Ipv4Addr;

use super::{Adjacency, Signaller};
use crate::gmpls::rsvp::Packet;
use crate::gmpls::{Hop, LinkType, Protocol};

impl Signaller {
    /// Gives the host's addresses, and how it reaches others. Call it when those or the links change.
    pub fn set_host(
        &mut self,
        addresses: Vec<Ipv4Addr>,
        adjacency: impl Fn(Ipv4Addr) -> Option<Adjacency>,
    ) {
        self.host_addresses = addresses;
        for link in self.links.values_mut().filter(|it| it.config.link_type == LinkType::Packet) {
            // Keep the old addresses while there is no route, since it may be gone only for a
            // moment.
            link.adjacency = adjacency(link.config.far_end()).or(link.adjacency);
        }
    }

    pub(super) fn is_own(&self, hop: &Hop) -> bool {
        let of_links = self.links.values().filter_map(|link| link.config.address);
        hop.covers(self.node)
            || self.host_addresses.iter().copied().chain(of_links).any(|own| hop.covers(own))
    }

    /// Whether this is the router id, an address of the host, or that of a link.
    pub fn has_address(&self, address: Ipv4Addr) -> bool {
        self.is_own(&Hop::strict(address))
    }

    /// The neighbour that has this address, as its links name it.
    pub(super) fn neighbor_at(&self, address: Ipv4Addr) -> Option<Ipv4Addr> {
        if self.channels.contains_key(&(address, Protocol::RsvpTe)) {
            return Some(address);
        }
        let links = || self.links.values().filter(|link| link.config.speaks(Protocol::RsvpTe));
        if let Some(link) = links().find(|link| link.config.far_end() == address) {
            return Some(link.config.neighbor);
        }
        let mut beyond = links()
            .filter(|link| link.adjacency.is_some_and(|it| it.next_hop == address))
            .map(|link| link.config.neighbor);
        let neighbor = beyond.next()?;
        // A next hop that leads to several neighbours is a router of the control network, and none
        // of them.
        beyond.all(|other| other == neighbor).then_some(neighbor)
    }

    /// The neighbour that has sent a message with this IP source.
    pub(super) fn sender_of(&self, packet: &Packet, source: Ipv4Addr) -> Option<Ipv4Addr> {
        let by_hop = packet.hop().and_then(|hop| self.neighbor_at(hop));
        let by_source = || self.neighbor_at(source).filter(|_| !packet.is_from_ingress(source));
        let by_record = || self.neighbor_at(packet.last_recorded()?);
        // A neighbour sends a PathErr from the address that its Resv had as the hop.
        let by_reply = || {
            let next = self.lsps.get(&packet.key()?)?.next.as_ref()?;
            (packet.hop().unwrap_or(source) == next.envelope.hop?).then_some(next.neighbor)
        };
        by_hop.or_else(by_source).or_else(by_record).or_else(by_reply)
    }
}
