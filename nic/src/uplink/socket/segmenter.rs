//! Sends UDP datagrams in runs, which the kernel or the card cuts up again (`UDP_SEGMENT`).

use std::io;

use arrayvec::ArrayVec;
use socket2::Socket;

use super::buffer::Buffer;
use super::options::set_option;
use super::outbox::Outbox;
use super::runs::Runs;
use super::send::{Message, send_all};
use crate::uplink::BURST;

/// The runs that must pass after a refusal before offload is reported as on again. Otherwise the
/// report would flicker when only one of several paths refuses it.
const RUNS_TO_FORGET: usize = 1000;

pub(super) struct Segmenter {
    socket: Socket,
    /// Where the runs are gathered. None if the kernel has no offload.
    buffer: Option<Buffer>,
    runs_to_forget: usize,
    /// The datagrams that the kernel has refused.
    pub dropped: u64,
}

/// Whether this may be about the offload and not the datagrams: EIO for IPsec or a card without
/// checksum offload, and EMSGSIZE, or EINVAL in older kernels, for a path whose MTU is too small.
fn may_be_due_to_offload(error: &io::Error) -> bool {
    use libc::{EINVAL, EIO, EMSGSIZE, ENOPROTOOPT, EOPNOTSUPP};
    matches!(error.raw_os_error(), Some(EINVAL | EIO | EMSGSIZE | ENOPROTOOPT | EOPNOTSUPP))
}

/// Sends datagrams without offload, and returns how many were refused.
fn send_singly<'a>(socket: &Socket, datagrams: impl Iterator<Item = Message<'a>>) -> usize {
    let mut messages = ArrayVec::<_, BURST>::new();
    messages.extend(datagrams);
    let mut refused = 0;
    send_all(socket, &messages, |_, _| refused += 1);
    refused
}

impl Segmenter {
    /// `max_len` is the longest datagram.
    pub(super) fn new(socket: Socket, max_len: usize) -> Segmenter {
        // A kernel that lacks the option would ignore it on a message, and send a run as one datagram.
        let has_offload = set_option(&socket, libc::SOL_UDP, libc::UDP_SEGMENT, 0).is_ok();
        let buffer = has_offload.then(|| Buffer::new(BURST * max_len));
        Segmenter { socket, buffer, runs_to_forget: 0, dropped: 0 }
    }

    /// Whether the kernel has offload, and no path has refused it of late.
    pub(super) fn is_offloading(&self) -> bool {
        self.buffer.is_some() && self.runs_to_forget == 0
    }

    /// Each frame is a destination and then a datagram.
    pub(super) fn send(&mut self, outbox: &Outbox) {
        let addressed = outbox.frames().filter_map(|frame| {
            let parts = frame.split_first_chunk();
            self.dropped += u64::from(parts.is_none());
            parts
        });
        let Some(buffer) = &mut self.buffer else {
            let datagrams = addressed.map(|(&destination, bytes)| Message {
                bytes,
                destination: Some(destination),
                segment_len: None,
            });
            let refused = send_singly(&self.socket, datagrams);
            self.dropped += refused as u64;
            return;
        };
        let mut runs = Runs::new();
        for (destination, datagram) in addressed {
            runs.add(*destination, datagram);
        }
        let mut messages = ArrayVec::<_, BURST>::new();
        messages.extend(runs.gather(buffer));
        let run_count = messages.iter().filter(|message| message.segment_len.is_some()).count();
        self.runs_to_forget = self.runs_to_forget.saturating_sub(run_count);

        // Every run is offered, whatever became of the last: routes and devices change.
        send_all(&self.socket, &messages, |message, error| {
            let Some(segment_len) = message.segment_len else {
                self.dropped += 1;
                return;
            };
            let datagrams = message.bytes.chunks(segment_len.into());
            let count = datagrams.len();
            let refused = if may_be_due_to_offload(&error) {
                let single = |bytes| Message { bytes, segment_len: None, ..*message };
                send_singly(&self.socket, datagrams.map(single))
            } else {
                count
            };
            if refused < count {
                self.runs_to_forget = RUNS_TO_FORGET;
            }
            self.dropped += refused as u64;
        });
    }
}

#[cfg(test)]
mod tests {
    use std::net::UdpSocket;
    use std::time::Duration;

    use super::*;

    const LEN: usize = 264;

    fn segmenter() -> Segmenter {
        Segmenter::new(UdpSocket::bind("127.0.0.1:0").unwrap().into(), LEN)
    }

    /// Sends a burst by turns to a plain socket and to port 0, which the kernel refuses.
    fn assert_delivers(segmenter: &mut Segmenter) {
        let peer = UdpSocket::bind("127.0.0.1:0").unwrap();
        peer.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
        let mut outbox = Outbox::new(6 + LEN);
        for serial in 0..BURST as u8 / 2 {
            for port in [0, peer.local_addr().unwrap().port()] {
                let frame = [&[127, 0, 0, 1], &port.to_be_bytes()[..], &[serial; LEN]].concat();
                outbox.append(frame.len()).unwrap().copy_from_slice(&frame);
            }
        }
        let dropped_before = segmenter.dropped;
        segmenter.send(&outbox);
        assert_eq!(segmenter.dropped - dropped_before, BURST as u64 / 2);
        for serial in 0..BURST as u8 / 2 {
            let mut datagram = [0; 2 * LEN];
            let len = peer.recv(&mut datagram).unwrap();
            assert_eq!(datagram[..len], [serial; LEN]);
        }
    }

    #[test]
    fn a_refused_run_goes_singly_until_offload_works_again() {
        let mut segmenter = segmenter();
        assert_delivers(&mut segmenter);
        assert!(segmenter.is_offloading());
        // The kernel segments no datagram that has no checksum.
        set_option(&segmenter.socket, libc::SOL_SOCKET, libc::SO_NO_CHECK, 1).unwrap();
        assert_delivers(&mut segmenter);
        assert!(!segmenter.is_offloading());
        set_option(&segmenter.socket, libc::SOL_SOCKET, libc::SO_NO_CHECK, 0).unwrap();
        for _ in 0..RUNS_TO_FORGET {
            assert_delivers(&mut segmenter);
        }
        assert!(segmenter.is_offloading());
    }

    #[test]
    fn a_kernel_without_offload_gets_single_datagrams() {
        let mut segmenter = Segmenter { buffer: None, ..segmenter() };
        assert_delivers(&mut segmenter);
        assert!(!segmenter.is_offloading());
    }
}
