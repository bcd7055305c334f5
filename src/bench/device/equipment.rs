//! The customer's devices, outside the daemons. They send by the clock, whatever they receive.

use std::io::{self, ErrorKind, Read};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::Result;
use plesio_dataplane::{BLOCK_FRAMES, Mac, Time};
use plesio_nic::clock;
use plesio_nic::line::tdmoe::Chunk;
use plesio_nic::namespace::Namespace;
use plesio_nic::netlink::Netlink;
use plesio_nic::uplink::socket::packet_socket;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use socket2::Socket;

use super::signal::{FRAME_TIME, Record, frame, number_of};

pub(super) const MAC: Mac = Mac([2, 0, 0, 0, 0, 9]);
const TDMOE: u16 = 0xD00D;
const ETHERNET_HEADER_LEN: usize = 14;
const POLL_TIMEOUT: Timespec = Timespec { tv_sec: 0, tv_nsec: 50_000_000 };

pub(super) struct Device {
    socket: Socket,
    is_tdmoe: bool,
    /// The frames that it hands over at a time.
    block: u32,
}

impl Device {
    pub(super) fn tdmoe(namespace: &Namespace, interface: &str) -> Result<Device> {
        let socket = namespace.enter(|| {
            let interface = Netlink::open().and_then(|netlink| netlink.interface(interface));
            packet_socket(interface.map_err(io::Error::other)?.index, TDMOE)
        })?;
        socket.set_nonblocking(true)?;
        Ok(Device { socket, is_tdmoe: true, block: BLOCK_FRAMES as u32 })
    }

    pub(super) fn stream(path: &Path, block: u32) -> Result<Device> {
        let socket = Socket::from(OwnedFd::from(UnixStream::connect(path)?));
        socket.set_nonblocking(true)?;
        Ok(Device { socket, is_tdmoe: false, block })
    }

    /// What a full socket refuses is lost, and shows as errors.
    fn send_block(&self, first: u32) {
        let bytes = if self.is_tdmoe {
            let chunk = Chunk {
                counter: (first / self.block) as u16,
                channels: 31,
                is_yellow: false,
                signalling: None,
                frames: std::array::from_fn(|index| frame(first + index as u32)),
            };
            [&[0xFF; 6][..], &MAC.0, &TDMOE.to_be_bytes(), &chunk.emit(0)].concat()
        } else {
            (first..first + self.block).flat_map(frame).collect()
        };
        let _ = self.socket.send(&bytes);
    }

    /// `unframed` holds a stream's bytes until they make a frame.
    fn receive(&self, unframed: &mut Vec<u8>, record: &mut Record) -> io::Result<()> {
        let mut bytes = [0; 4096];
        let len = match (&self.socket).read(&mut bytes) {
            Ok(0) => return Err(ErrorKind::UnexpectedEof.into()),
            Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(()),
            outcome => outcome?,
        };
        let now = clock::now();
        // The frames of a block go on the line one after another.
        let mut note =
            |place: u32, number: u32| record.note(number, now + FRAME_TIME * (place % self.block));
        if self.is_tdmoe {
            let chunk = bytes[..len]
                .get(ETHERNET_HEADER_LEN..)
                .and_then(|body| Chunk::parse(body, 0, false));
            for (place, frame) in (0..).zip(chunk.iter().flat_map(|chunk| &chunk.frames)) {
                number_of(frame).into_iter().for_each(|number| note(place, number));
            }
            return Ok(());
        }
        unframed.extend(&bytes[..len]);
        let mut start = 0;
        while let Some(candidate) = unframed[start..].first_chunk() {
            let number = number_of(candidate);
            number.into_iter().for_each(|number| note(start as u32 / 32, number));
            start += if number.is_some() { 32 } else { 1 };
        }
        unframed.drain(..start);
        Ok(())
    }
}

/// When a device's frame 0 begins. Real devices are not in step, and these spread over a block.
pub(super) fn origin_of(devices: &[Device], index: usize, origin: Time) -> Time {
    origin + FRAME_TIME * phase(devices, index)
}

/// In frames.
fn phase(devices: &[Device], index: usize) -> u32 {
    devices[index].block * index as u32 / devices.len() as u32
}

/// Hands over each block as its last frame ends.
pub(super) fn send(devices: &[Device], origin: Time, is_done: &AtomicBool) {
    for tick in (1u32..).take_while(|_| !is_done.load(Ordering::Relaxed)) {
        for (index, device) in devices.iter().enumerate() {
            let first = tick.checked_sub(phase(devices, index) + device.block);
            let Some(first) = first.filter(|first| first.is_multiple_of(device.block)) else {
                continue;
            };
            let wait = (origin + FRAME_TIME * tick).since(clock::now());
            if wait > Duration::ZERO {
                std::thread::sleep(wait);
            }
            device.send_block(first);
        }
    }
}

/// `records` has one for each device.
pub(super) fn receive(
    devices: &[Device],
    records: &mut [Record],
    is_done: &AtomicBool,
) -> io::Result<()> {
    let mut sockets: Vec<PollFd<'_>> =
        devices.iter().map(|device| PollFd::new(&device.socket, PollFlags::IN)).collect();
    let mut unframed = vec![Vec::new(); devices.len()];
    while !is_done.load(Ordering::Relaxed) {
        let _ = poll(&mut sockets, Some(&POLL_TIMEOUT));
        for index in (0..devices.len()).filter(|index| !sockets[*index].revents().is_empty()) {
            devices[index].receive(&mut unframed[index], &mut records[index])?;
        }
    }
    Ok(())
}
