//! TCP-MD5 signatures (RFC 2385), as a socket option.

use std::io;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::os::fd::{AsRawFd, BorrowedFd};

use socket2::{SockAddr, SockAddrStorage};

/// The longest key that the kernel takes, in bytes.
pub const MAX_KEY_LEN: usize = 80;

/// `struct tcp_md5sig` of linux/tcp.h.
#[repr(C)]
struct Signature {
    address: SockAddrStorage,
    flags: u8,
    prefix_len: u8,
    key_len: u16,
    interface: libc::c_int,
    key: [u8; MAX_KEY_LEN],
}

/// Signs and checks all segments to and from `peer`. An empty key ends that.
pub fn set_key(socket: BorrowedFd<'_>, peer: Ipv4Addr, key: &[u8]) -> io::Result<()> {
    let address = SockAddr::from(SocketAddrV4::new(peer, 0)).as_storage();
    let mut signature = Signature {
        address,
        flags: 0,
        prefix_len: 0,
        key_len: key.len() as u16,
        interface: 0,
        key: [0; MAX_KEY_LEN],
    };
    signature.key.get_mut(..key.len()).ok_or(io::ErrorKind::InvalidInput)?.copy_from_slice(key);
    let value = (&raw const signature).cast();
    let len = size_of::<Signature>() as libc::socklen_t;
    // SAFETY: `value` points to `len` bytes that outlive the call.
    match unsafe {
        libc::setsockopt(socket.as_raw_fd(), libc::IPPROTO_TCP, libc::TCP_MD5SIG, value, len)
    } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}
