//! DAHDI's spans over Ethernet. We send at the pace of the line's clock, which the device can follow.

mod group;
mod wire;

use std::io::{self, ErrorKind, IoSlice, Read};
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use group::Member;
use plesio_dataplane::{BLOCK_FRAMES, Line, LineFormat, LineType, Mac, PerTimeslot};
use rustix::event::PollFlags;
use socket2::Socket;
pub use wire::{Chunk, MAX_SPANS};

use super::DeviceSetup;
use super::bridge::{self, BLOCK_TIME, Link, PATIENCE, Span, Timing, blocking_delay};
use crate::Error;
use crate::netlink::Netlink;
use crate::uplink::socket::{bound_interface, packet_socket};

const ETHERTYPE: u16 = 0xD00D;
const HEADER_LEN: usize = 14;
/// A longer gap in the counter is a device that has restarted.
const MOST_CHUNKS_LOST: u16 = 100;
/// Frames to read before the other direction has its turn.
const BURST: usize = 64;
/// The chunks for which a span of a group waits for a silent one, unless the user allows more.
const LEAST_GROUP_DEPTH: usize = 8;

#[derive(Clone, Debug, PartialEq)]
pub struct TdmoeOptions {
    pub interface: String,
    pub remote: Mac,
    /// With `spans`, the place among them.
    pub subaddress: u16,
    /// How many share each frame, in the multi-span format.
    pub spans: Option<usize>,
}

/// An open port, and what has been heard on it.
struct Session<'a> {
    options: &'a TdmoeOptions,
    socket: Socket,
    header: Vec<u8>,
    member: Option<Member>,
    group_depth: usize,
    channels: usize,
    idle_abcd: PerTimeslot,
    /// The counters of the next chunk to come, and to go.
    expected: Option<u16>,
    counter: u16,
    skips_first: bool,
    heard_at: Option<Instant>,
    /// What to say if nothing usable comes.
    silence: String,
}

impl TdmoeOptions {
    pub fn open(&self, format: LineFormat, buffer: Duration) -> Result<Box<dyn Line>, Error> {
        self.open_with(format, DeviceSetup::new(buffer, None))
    }

    /// What the driver adds to a bit that comes in and to one that goes out, together.
    pub fn delay(&self, packet_time: Duration, buffer: Duration) -> Duration {
        buffer / 2 + blocking_delay(packet_time) + self.group_delay()
    }

    /// A span waits for the others of its frame, for up to a block.
    fn group_delay(&self) -> Duration {
        if self.spans.is_some_and(|spans| spans > 1) { BLOCK_TIME / 2 } else { Duration::ZERO }
    }

    pub fn open_with(
        &self,
        format: LineFormat,
        setup: DeviceSetup,
    ) -> Result<Box<dyn Line>, Error> {
        let options = self.clone();
        let mut span = Span::new(format, format.cas().is_some());
        let idle_abcd = *span.framer.signalling();
        let timing = Timing::of_span(format, setup, setup.buffer / 2).without_cushion();
        bridge::start(timing, move |link| {
            let mut session =
                link.unhurried(|| Session::open(&options, format, setup, idle_abcd))?;
            let patience = PATIENCE.max(setup.buffer);
            session.serve(&mut span, patience, link).map_err(|cause| options.explain(cause))
        })
    }

    fn explain(&self, cause: io::Error) -> Error {
        Error::privileged(format_args!("use {} for TDMoE", self.interface), cause, "cap_net_raw")
    }
}

impl<'a> Session<'a> {
    fn open(
        options: &'a TdmoeOptions,
        format: LineFormat,
        setup: DeviceSetup,
        idle_abcd: PerTimeslot,
    ) -> Result<Session<'a>, Error> {
        let interface = Netlink::open()?.interface(&options.interface)?;
        let open_socket = || {
            let socket = packet_socket(interface.index, ETHERTYPE)?;
            socket.set_nonblocking(true)?;
            socket.set_recv_buffer_size(1 << 20)?;
            Ok(socket)
        };
        let TdmoeOptions { remote, subaddress, .. } = *options;
        Ok(Session {
            options,
            socket: open_socket().map_err(|cause| options.explain(cause))?,
            header: [&remote.0[..], &interface.mac.0, &ETHERTYPE.to_be_bytes()].concat(),
            member: options.spans.map(|_| Member::join(interface.index, remote, subaddress)),
            group_depth: (setup.buffer.as_millis() as usize / 2).max(LEAST_GROUP_DEPTH),
            channels: if format.line_type() == LineType::E1 { 31 } else { 24 },
            idle_abcd,
            expected: None,
            counter: 0,
            skips_first: true,
            heard_at: None,
            silence: format!("no TDMoE frames come from {remote} for subaddress {subaddress}"),
        })
    }

    fn serve(&mut self, span: &mut Span, patience: Duration, link: &mut Link) -> io::Result<()> {
        let mut asked_at = Instant::now();
        while !link.is_stopping() {
            if asked_at.elapsed() > PATIENCE {
                asked_at = Instant::now();
                self.follow_port()?;
            }
            if !link.wait([(self.socket.as_fd(), PollFlags::IN)], PATIENCE).is_empty() {
                self.receive(span, link)?;
            }
            self.send(span, link)?;
            if self.heard_at.is_none_or(|time| time.elapsed() > patience) {
                self.expected = None;
                link.set_fault(Some(&self.silence));
            }
        }
        Ok(())
    }

    /// The device knows us by the port's address, whatever that has become.
    fn follow_port(&mut self) -> io::Result<()> {
        let (_, mac) = bound_interface(&self.socket).ok_or(io::Error::other("it is gone"))?;
        self.header[6..12].copy_from_slice(&mac.0);
        Ok(())
    }

    fn receive(&mut self, span: &mut Span, link: &mut Link) -> io::Result<()> {
        let mut frame = [0; 2048];
        for _ in 0..BURST {
            let len = match self.socket.read(&mut frame) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                outcome => outcome?,
            };
            let is_from_device = frame[6..12] == self.options.remote.0;
            let body =
                frame[..len].get(HEADER_LEN..).filter(|_| is_from_device).unwrap_or_default();
            match Chunk::parse(body, self.options.subaddress, self.options.spans.is_some()) {
                Some(chunk) if chunk.channels == self.channels => {
                    self.heard_at = Some(Instant::now());
                    self.skips_first = Chunk::skips_first(body);
                    link.set_fault(None);
                    self.take_in(chunk, span, link);
                }
                Some(Chunk { channels, .. }) => {
                    self.silence =
                        format!("the span has {channels} channels, and this line {}", self.channels)
                }
                None => {}
            }
        }
        Ok(())
    }

    /// A lost chunk is replaced, so that the delay stays. One that is late or repeated is dropped.
    fn take_in(&mut self, mut chunk: Chunk, span: &mut Span, link: &mut Link) {
        let ahead = self.expected.map_or(0, |expected| chunk.counter.wrapping_sub(expected));
        if ahead > u16::MAX - MOST_CHUNKS_LOST {
            return;
        }
        if (1..=MOST_CHUNKS_LOST).contains(&ahead) {
            link.count(0, 1);
            (0..ahead).for_each(|_| span.receive(&mut [[0xFF; 32]; BLOCK_FRAMES], false, link));
        }
        self.expected = Some(chunk.counter.wrapping_add(1));
        span.framer.set_remote_alarm(chunk.is_yellow);
        if let Some(abcd) = chunk.signalling {
            *span.framer.signalling() = abcd;
        }
        span.receive(&mut chunk.frames, false, link);
    }

    fn send(&mut self, span: &mut Span, link: &mut Link) -> io::Result<()> {
        span.gather(link);
        link.set_output_delay(span.delay() + self.options.group_delay());
        while let Some(played) = span.next_played() {
            let chunk = Chunk {
                counter: self.counter,
                channels: self.channels,
                is_yellow: played.has_remote_alarm,
                signalling: Some(played.signalling.unwrap_or(self.idle_abcd)),
                frames: played.frames,
            };
            self.counter = self.counter.wrapping_add(1);
            let Some((member, spans)) = self.member.as_ref().zip(self.options.spans) else {
                self.send_frame(&chunk.emit(self.options.subaddress), link)?;
                continue;
            };
            for chunks in member.contribute(chunk, spans, self.group_depth) {
                self.send_frame(&Chunk::emit_all(&chunks, self.skips_first), link)?;
            }
        }
        Ok(())
    }

    fn send_frame(&self, body: &[u8], link: &Link) -> io::Result<()> {
        match self.socket.send_vectored(&[IoSlice::new(&self.header), IoSlice::new(body)]) {
            Err(error) if matches!(error.raw_os_error(), Some(libc::EAGAIN | libc::ENOBUFS)) => {
                link.count_output(1, 0)
            }
            outcome => _ = outcome?,
        }
        Ok(())
    }
}
