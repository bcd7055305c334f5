//! A socket as the signalling protocols need it.

use std::io;

use socket2::{Domain, Protocol, Socket, Type};

/// The precedence of routing protocols.
pub(super) const NETWORK_CONTROL: u8 = 0xC0;

pub(super) fn signalling_socket(kind: Type, protocol: Option<Protocol>) -> io::Result<Socket> {
    let socket = Socket::new(Domain::IPV4, kind, protocol)?;
    socket.set_nonblocking(true)?;
    socket.set_tos_v4(NETWORK_CONTROL.into())?;
    // Routers that use GTSM drop anything else.
    socket.set_ttl_v4(255)?;
    Ok(socket)
}
