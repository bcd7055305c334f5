//! What the signaller is configured with: TE links, and the LSPs that start here.

use std::net::{IpAddr, Ipv4Addr};

use crate::gmpls::{Hop, LabelSet, LinkType, Protocol, Signal};

/// A TE link to a neighbour.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct LinkConfig {
    /// Decides the signals that it carries.
    pub link_type: LinkType,
    /// The router id of the node at its far end.
    pub neighbor: Ipv4Addr,
    /// Our interface id for it (RFC 3477).
    pub id: u32,
    /// The neighbour's interface id for it. With `None`, a request may name it by any id.
    pub remote_id: Option<u32>,
    /// Our address on it. `None` if it is unnumbered.
    pub address: Option<Ipv4Addr>,
    /// The neighbour's address on it, if that is known.
    pub remote_address: Option<IpAddr>,
    /// The one protocol that may signal on it. `None` allows both.
    pub protocol: Option<Protocol>,
    /// The protection that it offers: one of the link flags of RFC 3471, section 7.1.
    pub protection: u8,
    /// How many wavelengths or ports it has, on a link of those.
    pub channels: u32,
    /// The bandwidth that LSPs may reserve, on a packet link.
    pub bytes_per_second: f64,
}

impl LinkConfig {
    /// An unnumbered, unprotected link for both protocols. It has 80 wavelengths, one port or
    /// unlimited bandwidth, as its type may need.
    pub fn new(link_type: LinkType, neighbor: Ipv4Addr, id: u32) -> LinkConfig {
        let channels = if link_type == LinkType::Lambda { 80 } else { 1 };
        LinkConfig {
            link_type,
            neighbor,
            id,
            remote_id: None,
            address: None,
            remote_address: None,
            protocol: None,
            protection: 0x02,
            channels,
            bytes_per_second: f64::INFINITY,
        }
    }

    /// The address to which a packet link's packets go.
    pub fn far_end(&self) -> Ipv4Addr {
        match self.remote_address {
            Some(IpAddr::V4(address)) => address,
            _ => self.neighbor,
        }
    }

    /// Whether this protocol may signal on the link.
    pub fn speaks(&self, protocol: Protocol) -> bool {
        self.protocol.is_none_or(|own| own == protocol)
    }
}

/// The configuration of an LSP that starts here.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Intent {
    /// RSVP's Tunnel ID, or CR-LDP's Local CR-LSP ID.
    pub id: u16,
    /// The protocol that signals it.
    pub protocol: Protocol,
    /// The router id of the node at which it ends.
    pub egress: Ipv4Addr,
    /// What it carries.
    pub signal: Signal,
    /// The explicit route, from the node after this one.
    pub route: Vec<Hop>,
    /// The name of the first link. `None` allows any that leads to the next node.
    pub link: Option<String>,
    /// Whether it has an Upstream Label. A plain MPLS-TE tunnel never has.
    pub is_bidirectional: bool,
    /// The labels that the first link may use.
    pub label_set: LabelSet,
    /// Link flags (RFC 3471, section 7.1), of which each link must offer one. Zero allows any link.
    pub protection: u8,
    /// Whether it is signalled as administratively down (RFC 3471, section 8).
    pub is_admin_down: bool,
    /// The LSP for which this is the secondary. It is connected only while that one is down.
    pub primary: Option<String>,
}

impl Intent {
    /// A bidirectional LSP with no explicit route and no other constraint.
    pub fn new(id: u16, protocol: Protocol, egress: Ipv4Addr, signal: Signal) -> Intent {
        Intent {
            id,
            protocol,
            egress,
            signal,
            route: Vec::new(),
            link: None,
            is_bidirectional: true,
            label_set: LabelSet::default(),
            protection: 0,
            is_admin_down: false,
            primary: None,
        }
    }
}

/// How the host reaches the far end of a packet link.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Adjacency {
    /// Our address on the interface toward it.
    pub local: Ipv4Addr,
    /// The next hop of the route to it. Across a packet link, that is its own address there.
    pub next_hop: Ipv4Addr,
}

impl Adjacency {
    /// From our address on the interface, and the route's next hop.
    pub fn new(local: Ipv4Addr, next_hop: Ipv4Addr) -> Adjacency {
        Adjacency { local, next_hop }
    }
}
