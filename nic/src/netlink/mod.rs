//! The kernel's interfaces, routes and neighbours. It answers these questions at once.

mod interface;
mod neighbour;
mod route;

use std::io;

pub use interface::{Interface, InterfaceKind};
use netlink_packet_core::{NLM_F_REQUEST, NetlinkMessage, NetlinkPayload};
use netlink_packet_route::RouteNetlinkMessage as Message;
use netlink_sys::{Socket, SocketAddr, protocols::NETLINK_ROUTE};
pub use route::{KernelRoute, Unrouted};

use crate::Error;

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
    let groups = libc::RTMGRP_LINK
        | libc::RTMGRP_NEIGH
        | libc::RTMGRP_IPV4_IFADDR
        | libc::RTMGRP_IPV4_ROUTE
        | libc::RTMGRP_IPV4_RULE;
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
