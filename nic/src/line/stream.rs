//! Raw bits through a Unix socket, FIFOs or a character device.

use std::fs::File;
use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use plesio_dataplane::{Line, LineType};
use rustix::event::PollFlags;
use socket2::{Domain, SockAddr, Socket, Type};

use super::bridge::{
    self, DeviceEnd, DeviceSetup, DeviceThread, SILENCE_TIMEOUT, Timing, WRITER_TIMEOUT,
};
use crate::Error;

/// The most bytes in one read or write.
const CHUNK_LEN: usize = 65_536;
/// How often a missing end is opened again, and a full ring is checked for room.
const RETRY_INTERVAL: Duration = Duration::from_millis(10);
const NO_WRITER: &str = "nothing has the stream open for writing";

/// Where a stream's bits come from, and where they go.
#[derive(Clone, Debug, PartialEq)]
pub enum Endpoint {
    /// An existing Unix stream socket or character device, for both directions.
    Both(PathBuf),
    /// A Unix stream socket that the driver makes, for one client at a time.
    Listen(PathBuf),
    /// A FIFO, socket or character device for each direction.
    Apart {
        /// Where PSN-bound bits are read. Without it, the line has no signal.
        rx: Option<PathBuf>,
        /// Where CE-bound bits are written. Without it, they are discarded.
        tx: Option<PathBuf>,
    },
}

/// A line whose raw bits, framing included, cross a byte stream with no header.
#[derive(Clone, Debug, PartialEq)]
pub struct StreamOptions {
    /// What to open.
    pub endpoint: Endpoint,
    /// Whether bits are read as they come, with the line's clock following their rate. Otherwise
    /// they are read at the line rate, and a faster writer waits.
    pub is_device_paced: bool,
    /// Whether the first bit on the line is the lowest of each byte, rather than the highest.
    pub is_lsb_first: bool,
}

/// The state of the thread that serves a stream.
struct Stream {
    options: StreamOptions,
    /// An open input that is silent for longer than this is a fault.
    silence_timeout: Duration,
    listener: Option<UnixListener>,
    /// Accepting a client has failed. It is still queued, so polling the listener would spin.
    cannot_accept: bool,
    input: Option<File>,
    output: Option<File>,
    /// When the missing ends were last tried.
    tried_at: Option<Instant>,
    /// When bits last came from this input.
    received_at: Option<Instant>,
    chunk: Vec<u8>,
    /// CE-bound bytes that the output has yet to take.
    unsent: Vec<u8>,
}

impl StreamOptions {
    /// The same as [`open_with`](Self::open_with), with a thread of normal priority.
    pub fn open(&self, line_type: LineType, buffer: Duration) -> Result<Box<dyn Line>, Error> {
        self.open_with(line_type, DeviceSetup::new(buffer, None))
    }

    /// The delay that the driver adds with this much `buffer`, in both directions together.
    pub fn delay(&self, buffer: Duration) -> Duration {
        if self.is_device_paced { buffer / 2 } else { buffer }
    }

    /// Starts the stream's thread, and returns its line. An end that can't be opened is no error:
    /// the line's status gives the reason, and the thread keeps trying.
    pub fn open_with(
        &self,
        line_type: LineType,
        setup: DeviceSetup,
    ) -> Result<Box<dyn Line>, Error> {
        let timing = Timing {
            line_type,
            setup,
            hold: self.delay(setup.buffer),
            is_device_paced: self.is_device_paced,
            multiframe_len: 1,
            allowed_lateness: None,
        };
        let timing = if self.is_device_paced { timing.without_slip_buffer() } else { timing };
        let mut stream = Stream {
            options: self.clone(),
            silence_timeout: timing.hold
                + if self.is_device_paced { SILENCE_TIMEOUT } else { WRITER_TIMEOUT },
            listener: None,
            cannot_accept: false,
            input: None,
            output: None,
            tried_at: None,
            received_at: None,
            // Filling these makes their pages resident.
            chunk: vec![0xFF; CHUNK_LEN],
            unsent: vec![0xFF; CHUNK_LEN],
        };
        stream.unsent.clear();
        bridge::start(timing, move |thread, line| {
            while !thread.is_stopping() {
                stream.wait_and_transfer(thread, line);
            }
            Ok(())
        })
    }
}

fn open(path: &Path, reads: bool, writes: bool) -> io::Result<File> {
    let kind = path.metadata()?.file_type();
    if kind.is_socket() {
        let socket = Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)?;
        socket.connect(&SockAddr::unix(path)?)?;
        return Ok(OwnedFd::from(socket).into());
    }
    if !kind.is_char_device() && (!kind.is_fifo() || (reads && writes)) {
        return Err(io::Error::other(
            "it must be a socket, a character device, or for rx or tx alone a FIFO",
        ));
    }
    File::options()
        .read(reads)
        .write(writes)
        .custom_flags(libc::O_NONBLOCK | libc::O_NOCTTY)
        .open(path)
}

fn is_transient(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted)
}

impl Stream {
    /// Sleeps until there is something to do, and moves bits in both directions.
    fn wait_and_transfer(&mut self, thread: &mut DeviceThread, line: &mut DeviceEnd) {
        // Poll the listener too: whatever a client sent before we noticed it would stay as delay.
        let listener =
            self.listener.as_ref().filter(|_| self.input.is_none() && !self.cannot_accept);
        let input = self.input.as_ref().filter(|_| line.room() > 0);
        let reading = input.map(File::as_fd).or(listener.map(UnixListener::as_fd));
        let writing = self.output.as_ref().filter(|_| !self.unsent.is_empty());
        let descriptors = [(reading, PollFlags::IN), (writing.map(File::as_fd), PollFlags::OUT)];
        let descriptors =
            descriptors.into_iter().filter_map(|(device, events)| Some((device?, events)));
        let timeout = if self.tried_at.is_some() { RETRY_INTERVAL } else { Duration::ZERO };
        let events = thread.wait(descriptors, timeout);
        let is_readable = reading.is_some() && !events.is_empty();
        self.send(line);
        let is_retry_due = self.tried_at.is_none_or(|time| time.elapsed() >= RETRY_INTERVAL);
        if is_retry_due {
            self.tried_at = Some(Instant::now());
        }
        if is_retry_due || (is_readable && self.input.is_none()) {
            self.open_missing_ends(line);
        }
        if is_retry_due || is_readable || line.room() == 0 {
            self.receive(is_readable, line);
        }
    }

    /// Takes the next client, first making the socket if need be.
    fn accept(&mut self, path: &Path) -> io::Result<File> {
        let listener = match self.listener.take() {
            Some(listener) => listener,
            None => {
                let is_socket = path.metadata().is_ok_and(|old| old.file_type().is_socket());
                if is_socket && UnixStream::connect(path).is_err() {
                    std::fs::remove_file(path)?;
                }
                let listener = UnixListener::bind(path)?;
                listener.set_nonblocking(true)?;
                listener
            }
        };
        let accepted = listener.accept();
        self.listener = Some(listener);
        self.cannot_accept = accepted.as_ref().is_err_and(|error| !is_transient(error));
        match accepted {
            Ok((client, _)) => {
                client.set_nonblocking(true)?;
                Ok(OwnedFd::from(client).into())
            }
            Err(error) if is_transient(&error) => Err(io::Error::other("no client is connected")),
            Err(error) => Err(error),
        }
    }

    fn open_missing_ends(&mut self, line: &mut DeviceEnd) {
        if let (Endpoint::Apart { tx: Some(tx), .. }, None) = (&self.options.endpoint, &self.output)
        {
            self.output = open(tx, false, true).ok();
        }
        if self.input.is_some() {
            return;
        }
        let (opened, path) = match self.options.endpoint.clone() {
            Endpoint::Apart { rx: None, .. } => return line.set_fault(Some("there is no rx path")),
            Endpoint::Apart { rx: Some(rx), .. } => (open(&rx, true, false), rx),
            Endpoint::Both(path) => (open(&path, true, true), path),
            Endpoint::Listen(path) => (self.accept(&path), path),
        };
        match opened {
            Ok(file) => {
                if !matches!(self.options.endpoint, Endpoint::Apart { .. }) {
                    self.output = file.try_clone().ok();
                    self.unsent.clear();
                }
                self.input = Some(file);
                self.received_at = None;
            }
            Err(cause) => line.set_fault(Some(&format!("can't open {}: {cause}", path.display()))),
        }
    }

    fn reorder(is_lsb_first: bool, bytes: &mut [u8]) {
        if is_lsb_first {
            for byte in bytes {
                *byte = byte.reverse_bits();
            }
        }
    }

    /// Reads the input once. `is_readable` says that polling it returned an event.
    fn receive(&mut self, is_readable: bool, line: &mut DeviceEnd) {
        let room = match line.room() {
            // A device can't be held back, so what does not fit is read and dropped.
            0 if self.options.is_device_paced => CHUNK_LEN,
            room => room.min(CHUNK_LEN),
        };
        let Some(input) = self.input.as_mut().filter(|_| room > 0) else { return };
        match input.read(&mut self.chunk[..room]) {
            Ok(0) => {
                line.set_fault(Some(NO_WRITER));
                self.follow_end_of_input(is_readable);
            }
            Ok(len) => {
                self.received_at = Some(Instant::now());
                Stream::reorder(self.options.is_lsb_first, &mut self.chunk[..len]);
                line.set_fault(None);
                line.receive(&self.chunk[..len]);
            }
            Err(error) if is_transient(&error) => {
                if self.received_at.is_none_or(|time| time.elapsed() > self.silence_timeout) {
                    line.set_fault(Some("the stream is open, but no bits are coming"));
                }
            }
            Err(error) => {
                line.set_fault(Some(&format!("can't read the stream: {error}")));
                self.input = None;
            }
        }
    }

    /// Closes an input that has ended, or if it is a FIFO, gets ready for the next writer.
    fn follow_end_of_input(&mut self, has_hung_up: bool) {
        let old = self.input.take();
        let old_metadata = old.as_ref().and_then(|old| old.metadata().ok());
        let fifo = old_metadata.filter(|metadata| metadata.file_type().is_fifo());
        let (Some(fifo), Endpoint::Apart { rx: Some(rx), .. }) = (fifo, &self.options.endpoint)
        else {
            return;
        };
        let is_same = rx.metadata().is_ok_and(|new| new.ino() == fifo.ino());
        // Once its writer has gone, a FIFO polls as ready for ever, so it is opened afresh. The old
        // descriptor is closed only afterwards, so that no writer finds itself without a reader.
        self.input = if has_hung_up || !is_same { open(rx, true, false).ok() } else { old };
        self.received_at = None;
    }

    fn send(&mut self, line: &mut DeviceEnd) {
        if self.unsent.is_empty() {
            let len = line.take_played(&mut self.chunk);
            Stream::reorder(self.options.is_lsb_first, &mut self.chunk[..len]);
            self.unsent.extend(&self.chunk[..len]);
        }
        if self.unsent.is_empty() {
            return;
        }
        let Some(output) = &mut self.output else {
            self.unsent.clear();
            return;
        };
        match output.write(&self.unsent) {
            Ok(len) => {
                self.unsent.drain(..len);
            }
            Err(error) if is_transient(&error) => {}
            Err(_) => self.output = None,
        }
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        if let (Endpoint::Listen(path), Some(_)) = (&self.options.endpoint, &self.listener) {
            let _ = std::fs::remove_file(path);
        }
    }
}
