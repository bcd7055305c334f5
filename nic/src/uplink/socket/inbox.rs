//! Receives many messages in each system call, and cuts up the runs that the kernel has joined.
//!
//! With `UDP_GRO` any message may be 64 KiB long, and what does not fit is lost. Room for a burst
//! of those would be 4 MiB of locked memory. So the buffer is a few lanes, and each call puts one
//! message in each lane, behind those of the call before. Only the last must find 64 KiB free.

use std::array;
use std::os::fd::AsRawFd;

use arrayvec::ArrayVec;
use plesio_dataplane::{Time, TimestampSource, UplinkStatus};
use socket2::Socket;

use super::ancillary::{self, Ancillary};
use super::buffer::{ALIGNMENT, Buffer};
use super::options::{dropped, enlarge_receive_buffer, set_option};
use crate::uplink::BURST;
use crate::uplink::stamps::{Converter, Stamping};

/// Messages in one call. Few headers are also little work for a poll that finds nothing.
const LANES: usize = 8;
const MAX_CALLS: usize = BURST / LANES;
const MAX_RUN_LEN: usize = 1 << 16;

/// Where a message lies in the buffer.
struct Arrival {
    start: usize,
    len: usize,
    ancillary: Ancillary,
    /// By the engine's clock. The kernel stamps a run when it is whole, so that none of its
    /// datagrams seems early.
    time: Option<Time>,
}

pub(super) struct Inbox {
    socket: Socket,
    lanes: Buffer,
    max_frame_len: usize,
    max_message_len: usize,
    arrivals: ArrayVec<Arrival, BURST>,
    /// None unless the kernel stamps the messages.
    converter: Option<Converter>,
}

/// A message that is empty is still one frame, to be counted as a stray.
fn cut(message: &[u8], segment_len: Option<usize>) -> impl Iterator<Item = &[u8]> {
    let segment_len = segment_len.unwrap_or(usize::MAX);
    message.chunks(segment_len).chain(message.is_empty().then_some(message))
}

impl Inbox {
    pub(super) fn new(socket: Socket, max_frame_len: usize, stamping: Stamping) -> Inbox {
        Inbox::with_room(socket, max_frame_len, max_frame_len, stamping)
    }

    /// For a UDP socket. It takes runs whole, if the kernel can give them so.
    pub(super) fn with_offload(socket: Socket, max_frame_len: usize, stamping: Stamping) -> Inbox {
        match set_option(&socket, libc::SOL_UDP, libc::UDP_GRO, 1) {
            Ok(()) => Inbox::with_room(socket, max_frame_len, MAX_RUN_LEN, stamping),
            Err(_) => Inbox::new(socket, max_frame_len, stamping),
        }
    }

    fn with_room(
        socket: Socket,
        max_frame_len: usize,
        max_message_len: usize,
        stamping: Stamping,
    ) -> Inbox {
        enlarge_receive_buffer(&socket);
        let earlier_calls_len = (MAX_CALLS - 1) * max_frame_len.next_multiple_of(ALIGNMENT);
        let lane_len = earlier_calls_len + max_message_len.next_multiple_of(ALIGNMENT);
        let lanes = Buffer::new(LANES * lane_len);
        let converter = Converter::new(stamping, TimestampSource::Socket);
        if converter.is_some() {
            // If this is refused, each frame is counted as unstamped.
            let _ = set_option(&socket, libc::SOL_SOCKET, libc::SO_TIMESTAMPNS, 1);
        }
        let arrivals = ArrayVec::new();
        Inbox { socket, lanes, max_frame_len, max_message_len, arrivals, converter }
    }

    pub(super) fn is_offloading(&self) -> bool {
        self.max_message_len == MAX_RUN_LEN
    }

    /// Adds what it knows to its uplink's status.
    pub(super) fn report(&self, status: &mut UplinkStatus) {
        status.rx_dropped = dropped(&self.socket);
        if let Some(converter) = &self.converter {
            converter.report(status);
        }
    }

    /// Takes up to a burst of messages, in place of the last. Returns whether more may be waiting.
    pub(super) fn fill(&mut self) -> bool {
        let is_backlogged = self.receive_burst();
        if let Some(converter) = self.converter.as_mut().filter(|_| !self.arrivals.is_empty()) {
            converter.begin_burst(is_backlogged);
            for arrival in &mut self.arrivals {
                let Ancillary { stamp, segment_len } = arrival.ancillary;
                let frames = segment_len.map_or(1, |len| arrival.len.div_ceil(len));
                arrival.time = converter.arrival(stamp, frames);
            }
        }
        is_backlogged
    }

    fn receive_burst(&mut self) -> bool {
        self.arrivals.clear();
        let lane_len = self.lanes.len() / LANES;
        let mut offset = 0;
        while !self.arrivals.is_full() && offset + self.max_message_len <= lane_len {
            let first = self.arrivals.len();
            self.receive_at(offset);
            let new = &self.arrivals[first..];
            if new.len() < LANES {
                return false;
            }
            let longest = new.iter().map(|arrival| arrival.len).max().unwrap_or(0);
            offset += longest.next_multiple_of(ALIGNMENT);
        }
        true
    }

    /// Receives a message for each lane, this far into it.
    fn receive_at(&mut self, offset: usize) {
        let lane_len = self.lanes.len() / LANES;
        let mut lanes = self.lanes.chunks_exact_mut(lane_len);
        let mut vectors: [libc::iovec; LANES] = array::from_fn(|_| {
            let lane = lanes.next().expect("there are that many lanes");
            let room = &mut lane[offset..][..self.max_message_len];
            libc::iovec { iov_base: room.as_mut_ptr().cast(), iov_len: room.len() }
        });
        let mut controls = [[0u8; ancillary::ROOM]; LANES];
        // SAFETY: this is a plain C structure, for which all zeros is a value.
        let mut headers: [libc::mmsghdr; LANES] = unsafe { std::mem::zeroed() };
        for ((header, vector), control) in headers.iter_mut().zip(&mut vectors).zip(&mut controls) {
            header.msg_hdr.msg_iov = vector;
            header.msg_hdr.msg_iovlen = 1;
            header.msg_hdr.msg_controllen = size_of_val(control) as _;
            header.msg_hdr.msg_control = std::ptr::from_mut(control).cast();
        }
        let fd = self.socket.as_raw_fd();
        let no_timeout = std::ptr::null_mut();
        // SAFETY: each header points to its own control, and to room in its own lane.
        let count = unsafe {
            libc::recvmmsg(fd, headers.as_mut_ptr(), LANES as u32, libc::MSG_DONTWAIT, no_timeout)
        };
        for lane in 0..usize::try_from(count).unwrap_or(0) {
            self.arrivals.push(Arrival {
                start: lane * lane_len + offset,
                len: headers[lane].msg_len as usize,
                // The zeros after the last control message end the parsing.
                ancillary: Ancillary::parse(&controls[lane]),
                time: None,
            });
        }
    }

    /// What the last [`fill`](Inbox::fill) took, each with its arrival if that is known. A frame
    /// that is too long comes cut short.
    #[inline]
    pub(super) fn frames(&self) -> impl Iterator<Item = (&[u8], Option<Time>)> {
        let frames = self.arrivals.iter().flat_map(|arrival| {
            let message = &self.lanes[arrival.start..][..arrival.len];
            cut(message, arrival.ancillary.segment_len).map(|frame| (frame, arrival.time))
        });
        frames.map(|(frame, time)| (&frame[..frame.len().min(self.max_frame_len)], time))
    }
}

#[cfg(test)]
mod tests {
    use std::net::UdpSocket;
    use std::time::{Duration, Instant};

    use proptest::prelude::*;

    use super::*;

    const MTU: usize = 1500;

    /// A sender, and the inbox that it is connected to.
    fn pair(open: fn(Socket, usize, Stamping) -> Inbox) -> (Socket, Inbox) {
        let [sender, receiver] = [(); 2].map(|()| UdpSocket::bind("127.0.0.1:0").unwrap());
        sender.connect(receiver.local_addr().unwrap()).unwrap();
        (sender.into(), open(receiver.into(), MTU, Stamping::Kernel))
    }

    fn take(inbox: &mut Inbox, count: usize) -> Vec<Vec<u8>> {
        let start = Instant::now();
        let mut frames = Vec::new();
        while frames.len() < count && start.elapsed() < Duration::from_secs(5) {
            inbox.fill();
            frames.extend(inbox.frames().map(|(frame, _)| frame.to_vec()));
        }
        frames
    }

    #[test]
    fn the_longest_run_comes_whole_and_a_long_datagram_cut_short() {
        let (sender, mut inbox) = pair(Inbox::with_offload);
        sender.send(&[1; 9000]).unwrap();
        assert_eq!(take(&mut inbox, 1), [[1; MTU]]);
        set_option(&sender, libc::SOL_UDP, libc::UDP_SEGMENT, 1393).unwrap();
        sender.send(&vec![2; 47 * 1393]).unwrap();
        assert_eq!(take(&mut inbox, 47), vec![[2; 1393]; 47]);
        assert_eq!(inbox.arrivals.len(), 1);
        let time = inbox.arrivals[0].time;
        assert!(time.is_some() && inbox.frames().all(|(_, stamp)| stamp == time));
    }

    proptest! {
        #[test]
        fn any_mix_of_runs_and_datagrams_comes_as_the_kernel_would_cut_it(
            has_offload: bool,
            shapes in prop::collection::vec((100..=MTU, prop_oneof![0..=1usize, 0..2000usize]), 0..80),
        ) {
            let (sender, mut inbox) = pair(if has_offload { Inbox::with_offload } else { Inbox::new });
            let mut expected = Vec::new();
            for (segment_len, len) in shapes {
                let message: Vec<u8> = (0..len).map(|at| (at + expected.len()) as u8).collect();
                set_option(&sender, libc::SOL_UDP, libc::UDP_SEGMENT, segment_len as i32).unwrap();
                sender.send(&message).unwrap();
                expected.extend(message.chunks(segment_len).map(<[u8]>::to_vec));
                expected.extend(message.is_empty().then(Vec::new));
            }
            prop_assert_eq!(take(&mut inbox, expected.len()), expected);
        }
    }
}
