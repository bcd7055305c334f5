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

use super::DeviceSetup;
use super::bridge::{self, Link, PATIENCE, Timing, WRITERS_PATIENCE};
use crate::Error;

const CHUNK_LEN: usize = 65_536;
/// How often a missing end is looked for, and a full ring looked at.
const RETRY: Duration = Duration::from_millis(10);
const NO_WRITER: &str = "nothing has the stream open for writing";

#[derive(Clone, Debug, PartialEq)]
pub enum Endpoint {
    /// A socket or device for both directions.
    Both(PathBuf),
    /// A socket of our own, for one client at a time.
    Listen(PathBuf),
    Apart {
        rx: Option<PathBuf>,
        tx: Option<PathBuf>,
    },
}

#[derive(Clone, Debug, PartialEq)]
pub struct StreamOptions {
    pub endpoint: Endpoint,
    pub is_device_paced: bool,
    pub is_lsb_first: bool,
}

struct Stream {
    options: StreamOptions,
    /// The silence that is a fault.
    patience: Duration,
    listener: Option<UnixListener>,
    /// The client stays in the queue, where polling would find it again at once.
    cannot_accept: bool,
    input: Option<File>,
    output: Option<File>,
    tried_at: Option<Instant>,
    /// When bits last came from this input.
    heard_at: Option<Instant>,
    chunk: Vec<u8>,
    /// What the device has yet to take.
    unsent: Vec<u8>,
}

impl StreamOptions {
    pub fn open(&self, line_type: LineType, buffer: Duration) -> Result<Box<dyn Line>, Error> {
        self.open_with(line_type, DeviceSetup::new(buffer, None))
    }

    /// What the driver adds to a bit that comes in and to one that goes out, together.
    pub fn delay(&self, buffer: Duration) -> Duration {
        if self.is_device_paced { buffer / 2 } else { buffer }
    }

    pub fn open_with(
        &self,
        line_type: LineType,
        setup: DeviceSetup,
    ) -> Result<Box<dyn Line>, Error> {
        let timing = Timing {
            line_type,
            setup,
            hold: self.delay(setup.buffer),
            device_sends: self.is_device_paced,
            multiframe_len: 1,
            slack: None,
        };
        let timing = if self.is_device_paced { timing.without_cushion() } else { timing };
        let mut stream = Stream {
            options: self.clone(),
            patience: timing.hold + if self.is_device_paced { PATIENCE } else { WRITERS_PATIENCE },
            listener: None,
            cannot_accept: false,
            input: None,
            output: None,
            tried_at: None,
            heard_at: None,
            // Filling these makes their pages resident.
            chunk: vec![0xFF; CHUNK_LEN],
            unsent: vec![0xFF; CHUNK_LEN],
        };
        stream.unsent.clear();
        bridge::start(timing, move |link| {
            while !link.is_stopping() {
                stream.turn(link);
            }
            Ok(())
        })
    }
}

fn open(path: &Path, reads: bool, writes: bool) -> io::Result<File> {
    let kind = path.metadata()?.file_type();
    if kind.is_socket() {
        let socket = Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)?;
        return socket.connect(&SockAddr::unix(path)?).map(|()| OwnedFd::from(socket).into());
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
    fn turn(&mut self, link: &mut Link) {
        // A new client or writer is noticed at once: what it sent meanwhile would stay as delay.
        let listener =
            self.listener.as_ref().filter(|_| self.input.is_none() && !self.cannot_accept);
        let input = self.input.as_ref().filter(|_| link.room() > 0);
        let reading = input.map(File::as_fd).or(listener.map(UnixListener::as_fd));
        let writing = self.output.as_ref().filter(|_| !self.unsent.is_empty());
        let devices = [(reading, PollFlags::IN), (writing.map(File::as_fd), PollFlags::OUT)];
        let devices = devices.into_iter().filter_map(|(device, events)| Some((device?, events)));
        let longest = if self.tried_at.is_some() { RETRY } else { Duration::ZERO };
        let has_news = !link.wait(devices, longest).is_empty() && reading.is_some();
        self.send(link);
        let is_time = self.tried_at.is_none_or(|time| time.elapsed() >= RETRY);
        if is_time {
            self.tried_at = Some(Instant::now());
        }
        if is_time || (has_news && self.input.is_none()) {
            self.open_missing_ends(link);
        }
        if is_time || has_news || link.room() == 0 {
            self.receive(has_news, link);
        }
    }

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
        let accepted = self.listener.insert(listener).accept();
        self.cannot_accept = accepted.as_ref().is_err_and(|error| !is_transient(error));
        match accepted {
            Ok((client, _)) => client.set_nonblocking(true).map(|()| OwnedFd::from(client).into()),
            Err(error) if is_transient(&error) => Err(io::Error::other("no client is connected")),
            Err(error) => Err(error),
        }
    }

    fn open_missing_ends(&mut self, link: &mut Link) {
        if let (Endpoint::Apart { tx: Some(tx), .. }, None) = (&self.options.endpoint, &self.output)
        {
            self.output = open(tx, false, true).ok();
        }
        if self.input.is_some() {
            return;
        }
        let (opened, path) = match self.options.endpoint.clone() {
            Endpoint::Apart { rx: None, .. } => return link.set_fault(Some("there is no rx path")),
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
                self.heard_at = None;
            }
            Err(cause) => link.set_fault(Some(&format!("can't open {}: {cause}", path.display()))),
        }
    }

    fn reorder(is_lsb_first: bool, bytes: &mut [u8]) {
        if is_lsb_first {
            bytes.iter_mut().for_each(|byte| *byte = byte.reverse_bits());
        }
    }

    /// `has_news` says that polling the input has shown something.
    fn receive(&mut self, has_news: bool, link: &mut Link) {
        let room = match link.room() {
            // A device can't be held back, so what does not fit is read and dropped.
            0 if self.options.is_device_paced => CHUNK_LEN,
            room => room.min(CHUNK_LEN),
        };
        let Some(input) = self.input.as_mut().filter(|_| room > 0) else { return };
        match input.read(&mut self.chunk[..room]) {
            Ok(0) => {
                link.set_fault(Some(NO_WRITER));
                self.follow_end_of_input(has_news);
            }
            Ok(len) => {
                self.heard_at = Some(Instant::now());
                Stream::reorder(self.options.is_lsb_first, &mut self.chunk[..len]);
                link.set_fault(None);
                link.receive(&self.chunk[..len]);
            }
            Err(error) if is_transient(&error) => {
                if self.heard_at.is_none_or(|time| time.elapsed() > self.patience) {
                    link.set_fault(Some("the stream is open, but no bits are coming"));
                }
            }
            Err(error) => {
                link.set_fault(Some(&format!("can't read the stream: {error}")));
                self.input = None;
            }
        }
    }

    fn follow_end_of_input(&mut self, has_hung_up: bool) {
        let old = self.input.take();
        let old_metadata = old.as_ref().and_then(|old| old.metadata().ok());
        let fifo = old_metadata.filter(|metadata| metadata.file_type().is_fifo());
        let (Some(fifo), Endpoint::Apart { rx: Some(rx), .. }) = (fifo, &self.options.endpoint)
        else {
            return;
        };
        let is_same = rx.metadata().is_ok_and(|new| new.ino() == fifo.ino());
        // A FIFO whose writer has gone polls as ready for ever, and a new one only once it has bits.
        // The old one stays open until then, so that no writer finds itself without a reader.
        self.input = if has_hung_up || !is_same { open(rx, true, false).ok() } else { old };
        self.heard_at = None;
    }

    fn send(&mut self, link: &mut Link) {
        if self.unsent.is_empty() {
            let len = link.take_played(&mut self.chunk);
            Stream::reorder(self.options.is_lsb_first, &mut self.chunk[..len]);
            self.unsent.extend(&self.chunk[..len]);
        }
        let output = self.output.as_mut().filter(|_| !self.unsent.is_empty());
        match output.map(|output| output.write(&self.unsent)) {
            Some(Ok(len)) => drop(self.unsent.drain(..len)),
            Some(Err(error)) if is_transient(&error) => {}
            Some(Err(_)) => self.output = None,
            None => self.unsent.clear(),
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
