//! The kernel's table of neighbours, by ARP or by IPv6's neighbour discovery.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddrV6, UdpSocket};

use netlink_packet_core::{NLM_F_ACK, NLM_F_CREATE};
use netlink_packet_route::AddressFamily;
use netlink_packet_route::neighbour::{
    NeighbourAddress, NeighbourAttribute, NeighbourFlags, NeighbourMessage, NeighbourState,
};
use plesio_dataplane::Mac;

use super::{Message, Netlink};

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

    /// Also has the kernel resolve or confirm the entry, since it never sees our traffic.
    pub fn neighbour(&self, interface: u32, address: Ipv4Addr) -> Option<Mac> {
        self.resolve(interface, address.into())
    }

    /// The same, for either kind of address.
    pub fn resolve(&self, interface: u32, address: IpAddr) -> Option<Mac> {
        let mut request = request_for(interface, address);
        let entry = self.entry(request.clone());
        let is_doubtful = entry.as_ref().is_none_or(|entry| {
            use NeighbourState::*;
            matches!(entry.header.state, Stale | Failed | None)
        });
        if is_doubtful {
            request.header.flags = NeighbourFlags::Use;
            if self.request(Message::NewNeighbour(request), NLM_F_ACK | NLM_F_CREATE).is_err() {
                let _ = send_nothing(interface, address);
            }
        }
        entry?.attributes.into_iter().find_map(|attribute| match attribute {
            NeighbourAttribute::LinkLayerAddress(bytes) => bytes.try_into().ok().map(Mac),
            _ => None,
        })
    }
}

/// Without CAP_NET_ADMIN, any datagram makes the kernel resolve an address.
fn send_nothing(interface: u32, address: IpAddr) -> std::io::Result<usize> {
    match address {
        IpAddr::V4(address) => {
            UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0))?.send_to(&[], (address, DISCARD_PORT))
        }
        IpAddr::V6(address) => UdpSocket::bind((Ipv6Addr::UNSPECIFIED, 0))?
            .send_to(&[], SocketAddrV6::new(address, DISCARD_PORT, 0, interface)),
    }
}
