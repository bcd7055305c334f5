//! The kernel's interfaces, routes and neighbours. It answers these questions at once.

use std::io;
use std::net::{IpAddr, Ipv4Addr, UdpSocket};

use netlink_packet_core::{
    NLM_F_ACK, NLM_F_CREATE, NLM_F_DUMP, NLM_F_REPLACE, NLM_F_REQUEST, NetlinkMessage,
    NetlinkPayload,
};
use netlink_packet_route::address::{AddressAttribute, AddressMessage};
use netlink_packet_route::link::{LinkAttribute, LinkFlags, LinkMessage};
use netlink_packet_route::neighbour::{
    NeighbourAddress, NeighbourAttribute, NeighbourFlags, NeighbourMessage, NeighbourState,
};
use netlink_packet_route::route::{RouteAddress, RouteAttribute, RouteMessage};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage as Message};
use netlink_sys::{Socket, SocketAddr, protocols::NETLINK_ROUTE};
use plesio_dataplane::Mac;

use crate::Error;

const DISCARD_PORT: u16 = 9;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Interface {
    pub name: String,
    pub index: u32,
    pub mac: Mac,
    pub mtu: u32,
    pub is_up: bool,
    pub is_loopback: bool,
}

pub struct Netlink {
    socket: Socket,
}

impl Netlink {
    pub fn open() -> Result<Netlink, Error> {
        let socket = Socket::new(NETLINK_ROUTE)
            .and_then(|socket| socket.connect(&SocketAddr::new(0, 0)).map(|()| socket));
        Ok(Netlink { socket: socket.map_err(|cause| Error::io("open a netlink socket", cause))? })
    }

    fn request(&self, message: Message, flags: u16) -> io::Result<Vec<Message>> {
        let mut request = NetlinkMessage::from(message);
        request.header.flags = NLM_F_REQUEST | flags;
        request.finalize();
        let mut bytes = vec![0; request.buffer_len()];
        request.serialize(&mut bytes);
        self.socket.send(&bytes, 0)?;
        let mut replies = Vec::new();
        loop {
            let (datagram, _) = self.socket.recv_from_full()?;
            let mut rest = &datagram[..];
            while let Some(len) =
                rest.first_chunk().map(|len| u32::from_ne_bytes(*len).next_multiple_of(4).max(4))
            {
                // An entry with an attribute newer than the parser must not hide the others.
                match NetlinkMessage::deserialize(rest).map(|reply| reply.payload) {
                    Ok(NetlinkPayload::InnerMessage(reply)) => replies.push(reply),
                    Ok(NetlinkPayload::Error(error)) if error.code.is_some() => {
                        return Err(error.to_io());
                    }
                    Ok(NetlinkPayload::Error(_) | NetlinkPayload::Done(_)) => return Ok(replies),
                    _ => {}
                }
                rest = rest.get(len as usize..).unwrap_or_default();
            }
        }
    }

    pub fn interface(&self, name: &str) -> Result<Interface, Error> {
        let mut request = LinkMessage::default();
        request.attributes.push(LinkAttribute::IfName(name.to_owned()));
        if let Some(interface) = self.interfaces(request, NLM_F_ACK).pop() {
            return Ok(interface);
        }
        let names: Vec<String> = self
            .interfaces(LinkMessage::default(), NLM_F_DUMP)
            .into_iter()
            .map(|interface| interface.name)
            .collect();
        Err(Error::new(format!(
            "there is no interface {name:?}; set `interface` to one of: {}",
            names.join(", ")
        )))
    }

    fn interfaces(&self, request: LinkMessage, flags: u16) -> Vec<Interface> {
        let describe = |reply: Message| {
            let Message::NewLink(LinkMessage { header, attributes, .. }) = reply else {
                return None;
            };
            let (is_up, is_loopback) = (
                header.flags.contains(LinkFlags::Up | LinkFlags::LowerUp),
                header.flags.contains(LinkFlags::Loopback),
            );
            let mut interface =
                Interface { index: header.index, is_up, is_loopback, ..Interface::default() };
            for attribute in attributes {
                match attribute {
                    LinkAttribute::IfName(name) => interface.name = name,
                    LinkAttribute::Mtu(mtu) => interface.mtu = mtu,
                    LinkAttribute::Address(bytes) => {
                        interface.mac = Mac(bytes.try_into().unwrap_or_default())
                    }
                    _ => {}
                }
            }
            Some(interface)
        };
        self.request(Message::GetLink(request), flags)
            .unwrap_or_default()
            .into_iter()
            .filter_map(describe)
            .collect()
    }

    /// Gives an interface its MAC, MTU and perhaps an address with its prefix length, and sets it up.
    pub fn bring_up(
        &self,
        index: u32,
        mac: Mac,
        mtu: u32,
        address: Option<(Ipv4Addr, u8)>,
    ) -> io::Result<()> {
        let mut link = LinkMessage::default();
        (link.header.index, link.header.flags, link.header.change_mask) =
            (index, LinkFlags::Up, LinkFlags::Up);
        link.attributes = vec![LinkAttribute::Address(mac.0.to_vec()), LinkAttribute::Mtu(mtu)];
        self.request(Message::SetLink(link), NLM_F_ACK)?;
        let Some((address, prefix_len)) = address else { return Ok(()) };
        let mut request = AddressMessage::default();
        (request.header.family, request.header.index, request.header.prefix_len) =
            (AddressFamily::Inet, index, prefix_len);
        request.attributes = vec![AddressAttribute::Local(address.into())];
        self.request(Message::NewAddress(request), NLM_F_ACK | NLM_F_CREATE | NLM_F_REPLACE)
            .map(drop)
    }

    /// Each IPv4 address, with its interface.
    pub fn addresses(&self) -> Vec<(u32, Ipv4Addr)> {
        let mut request = AddressMessage::default();
        request.header.family = AddressFamily::Inet;
        let local = |reply: Message| {
            let Message::NewAddress(reply) = reply else { return None };
            reply.attributes.into_iter().find_map(|attribute| match attribute {
                AddressAttribute::Local(IpAddr::V4(address)) => Some((reply.header.index, address)),
                _ => None,
            })
        };
        self.request(Message::GetAddress(request), NLM_F_DUMP)
            .unwrap_or_default()
            .into_iter()
            .filter_map(local)
            .collect()
    }

    /// The interface and the next hop toward `destination`; out of `interface`, if that is given.
    pub fn route(&self, destination: Ipv4Addr, interface: Option<u32>) -> Option<(u32, Ipv4Addr)> {
        let mut request = RouteMessage::default();
        (request.header.address_family, request.header.destination_prefix_length) =
            (AddressFamily::Inet, 32);
        request.attributes.push(RouteAttribute::Destination(RouteAddress::Inet(destination)));
        request.attributes.extend(interface.map(RouteAttribute::Oif));
        let Message::NewRoute(reply) =
            self.request(Message::GetRoute(request), NLM_F_ACK).ok()?.pop()?
        else {
            return None;
        };
        let (mut index, mut next_hop) = (None, destination);
        for attribute in reply.attributes {
            match attribute {
                RouteAttribute::Oif(interface) => index = Some(interface),
                RouteAttribute::Gateway(RouteAddress::Inet(gateway)) => next_hop = gateway,
                _ => {}
            }
        }
        Some((index?, next_hop))
    }

    /// Also has the kernel resolve or confirm the entry, since it never sees our traffic.
    pub fn neighbour(&self, interface: u32, address: Ipv4Addr) -> Option<Mac> {
        let mut request = NeighbourMessage::default();
        (request.header.family, request.header.ifindex) = (AddressFamily::Inet, interface);
        request.attributes.push(NeighbourAttribute::Destination(NeighbourAddress::Inet(address)));
        let entry = match self
            .request(Message::GetNeighbour(request.clone()), NLM_F_ACK)
            .ok()
            .and_then(|mut replies| replies.pop())
        {
            Some(Message::NewNeighbour(entry)) => Some(entry),
            _ => None,
        };
        if entry.as_ref().is_none_or(|entry| {
            matches!(
                entry.header.state,
                NeighbourState::Stale | NeighbourState::Failed | NeighbourState::None
            )
        }) {
            request.header.flags = NeighbourFlags::Use;
            if self.request(Message::NewNeighbour(request), NLM_F_ACK | NLM_F_CREATE).is_err() {
                // Without CAP_NET_ADMIN, any datagram has the same effect.
                let _ = UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0))
                    .and_then(|socket| socket.send_to(&[], (address, DISCARD_PORT)));
            }
        }
        entry?.attributes.into_iter().find_map(|attribute| match attribute {
            NeighbourAttribute::LinkLayerAddress(bytes) => bytes.try_into().ok().map(Mac),
            _ => None,
        })
    }
}

/// The argument of an ioctl about an interface.
pub(crate) fn interface_request(name: &str, value: libc::__c_anonymous_ifr_ifru) -> libc::ifreq {
    let mut request = libc::ifreq { ifr_name: [0; libc::IFNAMSIZ], ifr_ifru: value };
    request
        .ifr_name
        .iter_mut()
        .zip(name.bytes().take(libc::IFNAMSIZ - 1))
        .for_each(|(to, from)| *to = from as libc::c_char);
    request
}

/// Calls `notify`, from a thread of its own, whenever an answer of [`Netlink`] may have changed.
pub fn watch(notify: impl Fn() + Send + 'static) -> Result<(), Error> {
    let groups =
        libc::RTMGRP_LINK | libc::RTMGRP_NEIGH | libc::RTMGRP_IPV4_IFADDR | libc::RTMGRP_IPV4_ROUTE;
    let start = || {
        let mut socket = Socket::new(NETLINK_ROUTE)?;
        socket.bind(&SocketAddr::new(0, groups as u32))?;
        std::thread::Builder::new().name("netlink".to_owned()).spawn(move || {
            loop {
                // An error means that notices were lost, which is news as well.
                let _ = socket.recv(&mut &mut [0; 16][..], 0);
                notify();
            }
        })
    };
    start().map(drop).map_err(|cause| Error::io("watch the kernel's routes", cause))
}
