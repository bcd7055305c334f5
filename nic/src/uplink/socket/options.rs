//! The socket options that `socket2` lacks.

use std::io;
use std::os::fd::AsRawFd;

use libc::{c_int, socklen_t};
use socket2::Socket;

/// Rides out a pause of some milliseconds under a thousand circuits.
const BUFFER_BYTES: c_int = 16 << 20;

/// `T` must be the type that the kernel expects, and any pointer in it must be valid.
fn set<T>(socket: &Socket, level: c_int, option: c_int, value: &T) -> io::Result<()> {
    let len = size_of::<T>() as socklen_t;
    let value = std::ptr::from_ref(value).cast();
    // SAFETY: the kernel only reads the value, which has this length and outlives the call.
    match unsafe { libc::setsockopt(socket.as_raw_fd(), level, option, value, len) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

pub(in crate::uplink) fn set_option(
    socket: &Socket,
    level: c_int,
    option: c_int,
    value: c_int,
) -> io::Result<()> {
    set(socket, level, option, &value)
}

/// Sets an option whose value is a classic BPF program.
pub(super) fn set_program(
    socket: &Socket,
    level: c_int,
    option: c_int,
    program: &[libc::sock_filter],
) -> io::Result<()> {
    let len = u16::try_from(program.len()).map_err(io::Error::other)?;
    set(socket, level, option, &libc::sock_fprog { len, filter: program.as_ptr().cast_mut() })
}

/// The first `N` words of an option's value.
pub(super) fn option_words<const N: usize>(
    socket: &Socket,
    level: c_int,
    option: c_int,
) -> io::Result<[u32; N]> {
    let mut words = [0; N];
    let mut len = size_of_val(&words) as socklen_t;
    let value = words.as_mut_ptr().cast();
    // SAFETY: the kernel writes at most `len` bytes, which is the size of `words`.
    match unsafe { libc::getsockopt(socket.as_raw_fd(), level, option, value, &mut len) } {
        0 => Ok(words),
        _ => Err(io::Error::last_os_error()),
    }
}

pub(super) fn enlarge_receive_buffer(socket: &Socket) {
    enlarge(socket, libc::SO_RCVBUFFORCE, libc::SO_RCVBUF);
}

pub(super) fn enlarge_send_buffer(socket: &Socket) {
    enlarge(socket, libc::SO_SNDBUFFORCE, libc::SO_SNDBUF);
}

/// Without the privilege to force it, the system's limit applies.
fn enlarge(socket: &Socket, forced: c_int, plain: c_int) {
    let set = |option| set_option(socket, libc::SOL_SOCKET, option, BUFFER_BYTES);
    let _ = set(forced).or_else(|_| set(plain));
}

/// What the kernel has dropped on the way to this socket. It counts a run of datagrams as one.
pub(super) fn dropped(socket: &Socket) -> u64 {
    const DROPS: usize = libc::SK_MEMINFO_DROPS as usize;
    let counters = option_words::<{ DROPS + 1 }>(socket, libc::SOL_SOCKET, libc::SO_MEMINFO);
    counters.map_or(0, |counters| counters[DROPS].into())
}
