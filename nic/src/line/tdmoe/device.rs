//! What a port's thread does: it moves the frames of one device, for all of its spans.

use std::io::{self, ErrorKind, IoSlice, Read};
use std::ops::Range;
use std::os::fd::AsFd;
use std::sync::mpsc::{Receiver, SyncSender};
use std::time::{Duration, Instant};

use plesio_dataplane::Mac;
use rustix::event::PollFlags;
use socket2::Socket;

use super::multiplexer::Multiplexer;
use super::span::Span;
use super::wire::{Chunk, MAX_SPANS};
use crate::Error;
use crate::line::bridge::{DeviceThread, SILENCE_TIMEOUT};
use crate::netlink::Netlink;
use crate::uplink::socket::{bound_interface, packet_socket};

const ETHERTYPE: u16 = 0xD00D;
const ETHERNET_HEADER_LEN: usize = 14;
/// Where the source address lies in an Ethernet header.
const SOURCE: Range<usize> = 6..12;
/// The most frames that are read before the CE-bound direction is served.
const RECEIVE_BURST: usize = 64;
/// How often the interface is checked for a new address, or for having gone.
const INTERFACE_CHECK_INTERVAL: Duration = Duration::from_millis(100);

/// A span on the port's thread.
pub(super) struct SpanSlot {
    pub span: Box<Span>,
    /// Where to send the span once its line has been dropped.
    pub release: SyncSender<Box<Span>>,
}

/// A device and its spans. They outlast any failure of the socket.
pub(super) struct Device {
    interface: String,
    remote: Mac,
    new_spans: Receiver<SpanSlot>,
    slots: Vec<SpanSlot>,
    multiplexer: Multiplexer,
    /// Whether the device's multi-span frames leave the first channel unused. We answer in kind.
    skips_first: bool,
}

/// The packet socket toward a device.
struct DeviceSocket {
    socket: Socket,
    ethernet_header: Vec<u8>,
}

impl Device {
    pub(super) fn new(interface: String, remote: Mac, new_spans: Receiver<SpanSlot>) -> Device {
        Device {
            interface,
            remote,
            new_spans,
            slots: Vec::new(),
            multiplexer: Multiplexer::default(),
            skips_first: true,
        }
    }

    /// Serves the spans until the thread is stopped. A failure becomes the reason of every span,
    /// and the socket is opened again after a pause.
    pub(super) fn run(mut self, thread: &mut DeviceThread) {
        while !thread.is_stopping() {
            let Err(error) = self.open_and_serve(thread) else { return };
            let reason = error.to_string();
            thread.pause_before_retry(|| {
                self.update_spans();
                for slot in &mut self.slots {
                    slot.span.line.set_fault(Some(&reason));
                    slot.span.line.discard_played();
                }
            });
        }
    }

    fn open_and_serve(&mut self, thread: &mut DeviceThread) -> Result<(), Error> {
        let mut socket = thread.at_normal_priority(|| self.open_socket())?;
        self.multiplexer = Multiplexer::default();
        self.skips_first = true;
        for slot in &mut self.slots {
            slot.span.restart();
        }
        self.serve(&mut socket, thread).map_err(|cause| self.explain(cause))
    }

    fn open_socket(&self) -> Result<DeviceSocket, Error> {
        let interface = Netlink::open()?.interface(&self.interface)?;
        DeviceSocket::open(interface.index, interface.mac, self.remote)
            .map_err(|cause| self.explain(cause))
    }

    fn explain(&self, cause: io::Error) -> Error {
        Error::privileged(format_args!("use {} for TDMoE", self.interface), cause, "cap_net_raw")
    }

    fn serve(&mut self, socket: &mut DeviceSocket, thread: &mut DeviceThread) -> io::Result<()> {
        let mut checked_at = Instant::now();
        while !thread.is_stopping() {
            if checked_at.elapsed() > INTERFACE_CHECK_INTERVAL {
                checked_at = Instant::now();
                socket.follow_interface()?;
            }
            let events = thread.wait([(socket.socket.as_fd(), PollFlags::IN)], SILENCE_TIMEOUT);
            self.update_spans();
            if !events.is_empty() {
                self.receive(socket)?;
            }
            self.send(socket)?;
            for slot in &mut self.slots {
                slot.span.check_for_silence();
            }
        }
        Ok(())
    }

    /// Takes on the spans that have been opened, and gives up those whose lines have been dropped.
    fn update_spans(&mut self) {
        for mut slot in self.new_spans.try_iter() {
            slot.span.line.discard_played();
            self.slots.push(slot);
        }
        // This comes second, so that a span is gone before its successor sends anything.
        for slot in self.slots.extract_if(.., |slot| slot.span.line.is_closed()) {
            self.multiplexer.remove(slot.span.options.subaddress);
            let _ = slot.release.try_send(slot.span);
        }
    }

    /// Reads a burst of frames, and lets each span take its chunk from them.
    fn receive(&mut self, socket: &mut DeviceSocket) -> io::Result<()> {
        let mut buffer = [0; 2048];
        for _ in 0..RECEIVE_BURST {
            let frame = match socket.socket.read(&mut buffer) {
                Ok(len) => &buffer[..len],
                Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                Err(error) => return Err(error),
            };
            let Some((header, body)) = frame.split_at_checked(ETHERNET_HEADER_LEN) else {
                continue;
            };
            if header[SOURCE] != self.remote.0 {
                continue;
            }
            for slot in &mut self.slots {
                let had_chunk = slot.span.receive(body);
                if had_chunk {
                    self.skips_first = Chunk::skips_first(body);
                }
            }
        }
        Ok(())
    }

    /// Sends all that the workers have played.
    fn send(&mut self, socket: &DeviceSocket) -> io::Result<()> {
        for slot in &mut self.slots {
            slot.span.deframe_played();
        }
        // Take a chunk from each span in turn. After a pause they all have a backlog, and taking
        // one span's whole would make the others seem to have stopped.
        while self.slots.iter().any(|slot| slot.span.has_chunk()) {
            for SpanSlot { span, .. } in &mut self.slots {
                let Some(chunk) = span.next_chunk() else { continue };
                let subaddress = span.options.subaddress;
                let Some(spans) = span.options.spans else {
                    socket.send(&chunk.emit(subaddress), span)?;
                    continue;
                };
                let frames = self.multiplexer.push(subaddress, chunk, span.max_waiting_chunks);
                for chunks in frames {
                    let body = Chunk::emit_all(&chunks[..spans.min(MAX_SPANS)], self.skips_first);
                    socket.send(&body, span)?;
                }
            }
        }
        Ok(())
    }
}

impl DeviceSocket {
    fn open(interface: u32, local: Mac, remote: Mac) -> io::Result<DeviceSocket> {
        let socket = packet_socket(interface, ETHERTYPE)?;
        socket.set_nonblocking(true)?;
        socket.set_recv_buffer_size(1 << 20)?;
        let ethernet_header = [&remote.0[..], &local.0, &ETHERTYPE.to_be_bytes()].concat();
        Ok(DeviceSocket { socket, ethernet_header })
    }

    /// Keeps our source address the same as the interface's, by which the device knows us.
    fn follow_interface(&mut self) -> io::Result<()> {
        let (_, mac) = bound_interface(&self.socket).ok_or(io::Error::other("it is gone"))?;
        self.ethernet_header[SOURCE].copy_from_slice(&mac.0);
        Ok(())
    }

    /// If the interface has no room for the frame, that counts as an overrun of `span`.
    fn send(&self, body: &[u8], span: &Span) -> io::Result<()> {
        let frame = [IoSlice::new(&self.ethernet_header), IoSlice::new(body)];
        match self.socket.send_vectored(&frame) {
            Ok(_) => {}
            Err(error) if matches!(error.raw_os_error(), Some(libc::EAGAIN | libc::ENOBUFS)) => {
                span.line.count_ce_bound_overrun();
            }
            Err(error) => return Err(error),
        }
        Ok(())
    }
}
