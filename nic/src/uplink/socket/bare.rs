//! The baseline for `plesio bench`: runs of datagrams over loopback, with nothing done to them.

use std::io;
use std::net::{Ipv4Addr, UdpSocket};

use socket2::SockRef;

use super::MAX_UDP_PAYLOAD;
use super::buffer::Buffer;
use super::options::set_option;

/// The kernel's limit on a run is one of these, by its version.
const SEGMENT_LIMITS: [usize; 2] = [128, 64];

/// Two connected sockets that pass the longest runs that the kernel takes, as a benchmark's baseline.
pub struct BareLoop {
    sender: UdpSocket,
    receiver: UdpSocket,
    datagram_len: usize,
    /// What is received is sent again, so that the loop keeps to the least of the cache.
    run: Buffer,
}

impl BareLoop {
    /// Fails if the kernel lacks `UDP_SEGMENT` or `UDP_GRO`.
    pub fn open(datagram_len: u16) -> io::Result<BareLoop> {
        let sender = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0))?;
        let receiver = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0))?;
        sender.connect(receiver.local_addr()?)?;
        receiver.connect(sender.local_addr()?)?;
        receiver.set_read_timeout(Some(std::time::Duration::from_secs(1)))?;
        set_option(&SockRef::from(&sender), libc::SOL_UDP, libc::UDP_SEGMENT, datagram_len.into())?;
        set_option(&SockRef::from(&receiver), libc::SOL_UDP, libc::UDP_GRO, 1)?;
        let datagram_len = usize::from(datagram_len).max(1);
        let mut bare = BareLoop { sender, receiver, datagram_len, run: Buffer::new(0) };
        let mut outcome = Ok(0);
        for segments in SEGMENT_LIMITS {
            bare.run = Buffer::new(segments.min(MAX_UDP_PAYLOAD / datagram_len) * datagram_len);
            outcome = bare.exchange();
            if outcome.is_ok() {
                break;
            }
        }
        outcome.map(|_| bare)
    }

    /// One run. Returns the datagrams that arrived.
    pub fn exchange(&mut self) -> io::Result<usize> {
        self.sender.send(&self.run)?;
        Ok(self.receiver.recv(&mut self.run)? / self.datagram_len)
    }
}
