//! What a raw IP socket needs for a protocol that routers pass from hop to hop, as RSVP is.

use std::io::{self, IoSlice};
use std::net::{Ipv4Addr, SocketAddrV4};
use std::os::fd::AsRawFd;

use socket2::{MsgHdr, SockAddr, Socket};

/// Version 4, and a header of six words.
const VERSION_AND_LEN: u8 = 0x46;
/// RFC 2113.
const ROUTER_ALERT: [u8; 4] = [0x94, 4, 0, 0];
const TTL: u8 = 255;

/// The control message that chooses a datagram's source.
#[repr(C)]
struct SourceChoice {
    header: libc::cmsghdr,
    info: libc::in_pktinfo,
    padding: [u8; 4],
}

/// Gives the socket those datagrams with Router Alert that this host would otherwise forward.
pub fn catch_router_alerts(socket: &Socket) -> io::Result<()> {
    let on: libc::c_int = 1;
    // SAFETY: the option takes one integer, which outlives the call.
    let result = unsafe {
        libc::setsockopt(
            socket.as_raw_fd(),
            libc::IPPROTO_IP,
            libc::IP_ROUTER_ALERT,
            (&raw const on).cast(),
            size_of_val(&on) as libc::socklen_t,
        )
    };
    if result == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

/// Sends a datagram from a chosen `source`, which must be an address of this host.
pub fn send_from(
    socket: &Socket,
    source: Ipv4Addr,
    to: Ipv4Addr,
    bytes: &[u8],
) -> io::Result<usize> {
    // SAFETY: zeros are a value of each field.
    let mut choice: SourceChoice = unsafe { std::mem::zeroed() };
    choice.header.cmsg_len = (size_of::<libc::cmsghdr>() + size_of::<libc::in_pktinfo>()) as _;
    choice.header.cmsg_level = libc::IPPROTO_IP;
    choice.header.cmsg_type = libc::IP_PKTINFO;
    choice.info.ipi_spec_dst.s_addr = u32::from(source).to_be();
    // SAFETY: the fields leave no gap, so every byte is initialized; and `choice` outlives the slice.
    let control =
        unsafe { std::slice::from_raw_parts((&raw const choice).cast(), size_of_val(&choice)) };
    let address = SockAddr::from(SocketAddrV4::new(to, 0));
    let buffers = [IoSlice::new(bytes)];
    socket
        .sendmsg(&MsgHdr::new().with_addr(&address).with_buffers(&buffers).with_control(control), 0)
}

/// Builds an IPv4 datagram with the Router Alert option, for a socket with `IP_HDRINCL`. The kernel
/// fills in the length, the id and the checksum.
pub fn with_router_alert(
    [source, destination]: [Ipv4Addr; 2],
    protocol: u8,
    type_of_service: u8,
    payload: &[u8],
) -> Vec<u8> {
    let mut datagram =
        vec![VERSION_AND_LEN, type_of_service, 0, 0, 0, 0, 0, 0, TTL, protocol, 0, 0];
    datagram.extend(source.octets());
    datagram.extend(destination.octets());
    datagram.extend(ROUTER_ALERT);
    datagram.extend(payload);
    datagram
}
