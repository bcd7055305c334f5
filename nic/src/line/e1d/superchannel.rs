//! The socket on which osmo-e1d exchanges a line's 31 timeslots.

use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::net::UnixStream;

use plesio_dataplane::{BLOCK_FRAMES, PerTimeslot};
use rustix::ioctl::{Getter, Opcode, ioctl};

use super::control::TIMESLOTS;

const BLOCK_LEN: usize = BLOCK_FRAMES * TIMESLOTS;

pub(super) struct Superchannel {
    pub socket: UnixStream,
    /// The start of a frame whose end has yet to be read.
    received: Vec<u8>,
    /// The end of a block that was written only in part.
    unsent: Vec<u8>,
    /// What [`queued_memory`] counts for each block.
    memory_per_block: i64,
}

/// The kernel memory taken by what the other end has yet to read.
fn queued_memory(socket: &UnixStream) -> io::Result<i64> {
    // SAFETY: SIOCOUTQ, which has TIOCOUTQ's number, writes one int.
    let queued_memory =
        unsafe { ioctl(socket, Getter::<{ libc::TIOCOUTQ as Opcode }, libc::c_int>::new()) };
    Ok(queued_memory?.into())
}

impl Superchannel {
    pub(super) fn new(socket: UnixStream) -> io::Result<Superchannel> {
        // SIOCOUTQ counts the kernel's overhead too, so measure one block on a spare socket.
        let (mut trial, _reader) = UnixStream::pair()?;
        trial.write_all(&[0; BLOCK_LEN])?;
        let memory_per_block = queued_memory(&trial)?.max(1);
        Ok(Superchannel { socket, received: Vec::new(), unsent: Vec::new(), memory_per_block })
    }

    /// The blocks that osmo-e1d has yet to finish reading.
    pub(super) fn unread_blocks(&self) -> io::Result<i64> {
        Ok(queued_memory(&self.socket)? / self.memory_per_block)
    }

    /// Puts the whole frames that have come in `frames`.
    pub(super) fn receive(&mut self, frames: &mut Vec<PerTimeslot>) -> io::Result<()> {
        let mut chunk = [0; 8 * BLOCK_LEN];
        match self.socket.read(&mut chunk) {
            Ok(0) => return Err(io::Error::other("it closed the line")),
            Ok(len) => self.received.extend(&chunk[..len]),
            Err(error) if error.kind() == ErrorKind::WouldBlock => {}
            Err(error) => return Err(error),
        }
        frames.clear();
        for timeslots in self.received.chunks_exact(TIMESLOTS) {
            let mut frame = [0; 32];
            frame[1..].copy_from_slice(timeslots);
            frames.push(frame);
        }
        self.received.drain(..frames.len() * TIMESLOTS);
        Ok(())
    }

    /// Returns false, with nothing taken, if the socket is full.
    pub(super) fn send(&mut self, frames: &[PerTimeslot; BLOCK_FRAMES]) -> io::Result<bool> {
        self.flush()?;
        if !self.unsent.is_empty() {
            return Ok(false);
        }
        for frame in frames {
            self.unsent.extend(&frame[1..]);
        }
        self.flush()?;
        Ok(true)
    }

    fn flush(&mut self) -> io::Result<()> {
        if self.unsent.is_empty() {
            return Ok(());
        }
        match self.socket.write(&self.unsent) {
            Ok(len) => {
                self.unsent.drain(..len);
            }
            Err(error) if error.kind() == ErrorKind::WouldBlock => {}
            Err(error) => return Err(error),
        }
        Ok(())
    }
}
