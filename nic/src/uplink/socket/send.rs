//! Sends many messages in one system call.

use std::io;
use std::os::fd::AsRawFd;

use arrayvec::ArrayVec;
use plesio_dataplane::UDP_PREFIX_LEN;
use socket2::Socket;

use crate::uplink::BURST;

/// An IPv4 address and a port, in network order.
pub(super) type Destination = [u8; UDP_PREFIX_LEN];

/// A frame, a datagram, or a run of datagrams.
#[derive(Clone, Copy)]
pub(super) struct Message<'a> {
    pub bytes: &'a [u8],
    /// None on a packet socket.
    pub destination: Option<Destination>,
    /// For a run, the length of the datagrams into which the kernel or the card cuts it.
    pub segment_len: Option<u16>,
}

/// The control message `UDP_SEGMENT`.
#[repr(C)]
struct SegmentControl {
    header: libc::cmsghdr,
    segment_len: u16,
}

/// What a message's header points to.
struct Parts {
    vector: libc::iovec,
    address: Option<libc::sockaddr_in>,
    control: Option<SegmentControl>,
}

fn socket_address([a, b, c, d, port @ ..]: Destination) -> libc::sockaddr_in {
    libc::sockaddr_in {
        sin_family: libc::AF_INET as libc::sa_family_t,
        sin_port: u16::from_ne_bytes(port),
        sin_addr: libc::in_addr { s_addr: u32::from_ne_bytes([a, b, c, d]) },
        sin_zero: [0; 8],
    }
}

impl SegmentControl {
    fn new(segment_len: u16) -> SegmentControl {
        // SAFETY: this is a plain C structure, for which all zeros is a value.
        let mut header: libc::cmsghdr = unsafe { std::mem::zeroed() };
        header.cmsg_len = (size_of::<libc::cmsghdr>() + size_of::<u16>()) as _;
        header.cmsg_level = libc::SOL_UDP;
        header.cmsg_type = libc::UDP_SEGMENT;
        SegmentControl { header, segment_len }
    }
}

impl Parts {
    fn new(message: &Message<'_>) -> Parts {
        let iov_base = message.bytes.as_ptr().cast_mut().cast();
        Parts {
            vector: libc::iovec { iov_base, iov_len: message.bytes.len() },
            address: message.destination.map(socket_address),
            control: message.segment_len.map(SegmentControl::new),
        }
    }

    fn header(&mut self) -> libc::mmsghdr {
        // SAFETY: this is a plain C structure, for which all zeros is a value.
        let mut header: libc::msghdr = unsafe { std::mem::zeroed() };
        header.msg_iov = &raw mut self.vector;
        header.msg_iovlen = 1;
        if let Some(address) = &mut self.address {
            header.msg_namelen = size_of_val(address) as _;
            header.msg_name = std::ptr::from_mut(address).cast();
        }
        if let Some(control) = &mut self.control {
            header.msg_controllen = size_of_val(control) as _;
            header.msg_control = std::ptr::from_mut(control).cast();
        }
        libc::mmsghdr { msg_hdr: header, msg_len: 0 }
    }
}

/// Sends up to a burst of messages, in order. One that the kernel refuses goes to `on_refusal`
/// before the next is sent, so that an unreachable peer holds up no other.
pub(super) fn send_all(
    socket: &Socket,
    messages: &[Message<'_>],
    mut on_refusal: impl FnMut(&Message<'_>, io::Error),
) {
    let mut parts = ArrayVec::<_, BURST>::new();
    parts.extend(messages.iter().map(Parts::new));
    let mut headers = ArrayVec::<_, BURST>::new();
    headers.extend(parts.iter_mut().map(Parts::header));
    let fd = socket.as_raw_fd();
    let mut next = 0;
    while next < headers.len() {
        let rest = &mut headers[next..];
        // SAFETY: each header points into `parts` and `messages`, which outlive the call.
        let sent =
            unsafe { libc::sendmmsg(fd, rest.as_mut_ptr(), rest.len() as u32, libc::MSG_DONTWAIT) };
        // The call stops at a refusal, but gives the error only if that was its first message.
        if sent > 0 {
            next += sent as usize;
        } else {
            on_refusal(&messages[next], io::Error::last_os_error());
            next += 1;
        }
    }
}
