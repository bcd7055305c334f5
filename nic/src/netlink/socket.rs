//! Sockets to the kernel's routing subsystem: one that asks, and one that hears of changes.

use std::io;

use netlink_packet_core::{NLM_F_REQUEST, NetlinkMessage, NetlinkPayload};
pub(super) use netlink_packet_route::RouteNetlinkMessage as Message;
use netlink_sys::{Socket, SocketAddr, protocols::NETLINK_ROUTE};

use crate::Error;

/// Asks the kernel about its tables. Each call blocks, but the kernel answers at once.
pub struct Netlink {
    socket: Socket,
}

impl Netlink {
    /// Connects to the kernel, in the calling thread's network namespace. It needs no privilege.
    pub fn open() -> Result<Netlink, Error> {
        let failed = |cause| Error::io("open a netlink socket", cause);
        let socket = Socket::new(NETLINK_ROUTE).map_err(failed)?;
        socket.connect(&SocketAddr::new(0, 0)).map_err(failed)?;
        Ok(Netlink { socket })
    }

    /// Sends one request, and collects the replies up to its acknowledgement or the end of its
    /// dump.
    pub(super) fn request(&self, message: Message, flags: u16) -> io::Result<Vec<Message>> {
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
                // An error means that notices were lost, so something has changed then too.
                let _ = socket.recv(&mut &mut [0; 16][..], 0);
                notify();
            }
        })
    };
    start().map(drop).map_err(|cause| Error::io("watch the kernel's routes", cause))
}
