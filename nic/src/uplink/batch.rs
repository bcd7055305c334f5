//! Many datagrams in one system call.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};

use plesio_dataplane::UDP_PREFIX_LEN;

use super::BURST;

pub(super) struct Batch {
    bytes: Box<[u8]>,
    stride: usize,
    lens: [usize; BURST],
    count: usize,
}

/// What the kernel's calls take. Its pointers are good only while the batch is borrowed.
struct Headers {
    messages: [libc::mmsghdr; BURST],
    vectors: [libc::iovec; BURST],
    addresses: [libc::sockaddr_in; BURST],
}

impl Headers {
    fn new() -> Headers {
        // SAFETY: these are plain C structures, for which all zeros is a value.
        unsafe { std::mem::zeroed() }
    }

    fn set(&mut self, index: usize, bytes: &mut [u8]) {
        self.vectors[index] =
            libc::iovec { iov_base: bytes.as_mut_ptr().cast(), iov_len: bytes.len() };
        self.messages[index].msg_hdr.msg_iov = &raw mut self.vectors[index];
        self.messages[index].msg_hdr.msg_iovlen = 1;
    }

    fn set_destination(&mut self, index: usize, [a, b, c, d, e, f]: [u8; UDP_PREFIX_LEN]) {
        let address = &mut self.addresses[index];
        address.sin_family = libc::AF_INET as libc::sa_family_t;
        address.sin_addr.s_addr = u32::from_ne_bytes([a, b, c, d]);
        address.sin_port = u16::from_ne_bytes([e, f]);
        let header = &mut self.messages[index].msg_hdr;
        header.msg_name = (&raw mut *address).cast();
        header.msg_namelen = size_of::<libc::sockaddr_in>() as libc::socklen_t;
    }
}

impl Batch {
    pub(super) fn new(stride: usize) -> Batch {
        Batch { bytes: vec![0; BURST * stride].into(), stride, lens: [0; BURST], count: 0 }
    }

    pub(super) fn is_full(&self) -> bool {
        self.count == BURST
    }

    pub(super) fn append(&mut self, len: usize) -> Option<&mut [u8]> {
        let slot = self.bytes.chunks_exact_mut(self.stride).nth(self.count)?.get_mut(..len)?;
        self.lens[self.count] = len;
        self.count += 1;
        Some(slot)
    }

    /// Empties the batch, and returns how many datagrams the kernel refused.
    pub(super) fn send(&mut self, socket: BorrowedFd<'_>, has_udp_prefix: bool) -> u64 {
        let mut headers = Headers::new();
        let count = std::mem::take(&mut self.count);
        for (index, slot) in self.bytes.chunks_exact_mut(self.stride).take(count).enumerate() {
            match slot[..self.lens[index]].split_first_chunk_mut().filter(|_| has_udp_prefix) {
                Some((prefix, datagram)) => {
                    headers.set_destination(index, *prefix);
                    headers.set(index, datagram);
                }
                None => headers.set(index, &mut slot[..self.lens[index]]),
            }
        }
        let mut next = 0;
        let mut refused = 0;
        while next < count {
            let rest = &mut headers.messages[next..count];
            // SAFETY: each header points into `headers` and `self.bytes`, which outlive the call.
            let sent = unsafe {
                libc::sendmmsg(
                    socket.as_raw_fd(),
                    rest.as_mut_ptr(),
                    rest.len() as u32,
                    libc::MSG_DONTWAIT,
                )
            };
            // One unreachable peer must not hold up the others.
            refused += u64::from(sent < 1);
            next += sent.max(1) as usize;
        }
        refused
    }

    /// Up to a burst. A datagram that is too long comes cut short.
    pub(super) fn receive(
        &mut self,
        socket: BorrowedFd<'_>,
    ) -> io::Result<impl ExactSizeIterator<Item = &[u8]> + use<'_>> {
        let mut headers = Headers::new();
        self.bytes
            .chunks_exact_mut(self.stride)
            .enumerate()
            .for_each(|(index, slot)| headers.set(index, slot));
        let fd = socket.as_raw_fd();
        let messages = headers.messages.as_mut_ptr();
        // SAFETY: there are BURST headers, each pointing to its own slot of `self.bytes`.
        let count = unsafe {
            libc::recvmmsg(fd, messages, BURST as u32, libc::MSG_DONTWAIT, std::ptr::null_mut())
        };
        let count = usize::try_from(count).map_err(|_| io::Error::last_os_error())?;
        self.lens = headers.messages.map(|message| message.msg_len as usize);
        Ok(self
            .bytes
            .chunks_exact(self.stride)
            .zip(&self.lens[..count])
            .map(|(slot, len)| &slot[..*len]))
    }
}
