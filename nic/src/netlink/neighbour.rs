//! The kernel's table of neighbours, by ARP or by IPv6's neighbour discovery.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddrV6, UdpSocket};

use netlink_packet_core::{NLM_F_ACK, NLM_F_CREATE};
use netlink_packet_route::AddressFamily;
use netlink_packet_route::neighbour::{
    NeighbourAddress, NeighbourAttribute, NeighbourFlags, NeighbourMessage, NeighbourState,
};
use plesio_dataplane::Mac;

use super::socket::{Message, Netlink};

const DISCARD_PORT: u16 = 9;

fn request_for(interface: u32, address: IpAddr) -> NeighbourMessage {
    let (family, destination) = match address {
        IpAddr::V4(address) => (AddressFamily::Inet, NeighbourAddress::Inet(address)),
        IpAddr::V6(address) => (AddressFamily::Inet6, NeighbourAddress::Inet6(address)),
    };
    let mut request = NeighbourMessage::default();
    request.header.family = family;
    request.header.ifindex = interface;
    request.attributes.push(NeighbourAttribute::Destination(destination));
    request
}

impl Netlink {
    fn entry(&self, request: NeighbourMessage) -> Option<NeighbourMessage> {
        match self.request(Message::GetNeighbour(request), NLM_F_ACK).ok()?.pop()? {
            Message::NewNeighbour(entry) => Some(entry),
            _ => None,
        }
    }

    /// Whether the kernel has asked for this neighbour, and has had no answer.
    pub fn is_unanswered(&self, interface: u32, address: IpAddr) -> bool {
        self.entry(request_for(interface, address)).is_some_and(|entry| {
            matches!(entry.header.state, NeighbourState::Incomplete | NeighbourState::Failed)
        })
    }

    /// The MAC of a neighbour on `interface`, if the kernel knows it. A missing or stale entry is
    /// also resolved afresh, for our traffic bypasses the kernel and would never prompt that.
    pub fn neighbour(&self, interface: u32, address: Ipv4Addr) -> Option<Mac> {
        self.resolve(interface, address.into())
    }

    /// The same as [`neighbour`](Self::neighbour), for an IPv4 or IPv6 address.
    pub fn resolve(&self, interface: u32, address: IpAddr) -> Option<Mac> {
        let mut request = request_for(interface, address);
        let entry = self.entry(request.clone());
        let needs_resolving = entry.as_ref().is_none_or(|entry| {
            use NeighbourState::*;
            matches!(entry.header.state, Stale | Failed | None)
        });
        if needs_resolving {
            request.header.flags = NeighbourFlags::Use;
            let asked = self.request(Message::NewNeighbour(request), NLM_F_ACK | NLM_F_CREATE);
            if asked.is_err() {
                let _ = send_empty_datagram(interface, address);
            }
        }
        entry?.attributes.into_iter().find_map(|attribute| match attribute {
            NeighbourAttribute::LinkLayerAddress(bytes) => bytes.try_into().ok().map(Mac),
            _ => None,
        })
    }
}

/// Makes the kernel resolve an address, without the CAP_NET_ADMIN that asking it to would need.
fn send_empty_datagram(interface: u32, address: IpAddr) -> std::io::Result<usize> {
    match address {
        IpAddr::V4(address) => {
            UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0))?.send_to(&[], (address, DISCARD_PORT))
        }
        IpAddr::V6(address) => UdpSocket::bind((Ipv6Addr::UNSPECIFIED, 0))?
            .send_to(&[], SocketAddrV6::new(address, DISCARD_PORT, 0, interface)),
    }
}
