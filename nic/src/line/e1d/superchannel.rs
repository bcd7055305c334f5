//! The socket on which osmo-e1d exchanges a line's 31 timeslots.

use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::net::UnixStream;

use plesio_dataplane::{BLOCK_FRAMES, PerTimeslot};
use rustix::ioctl::{Getter, Opcode, ioctl};

use super::control::WIDTH;

const BLOCK_LEN: usize = BLOCK_FRAMES * WIDTH;

pub(super) struct Superchannel {
    pub socket: UnixStream,
    /// A frame that is read in part, or a block that is written in part, waits here for its rest.
    received: Vec<u8>,
    unsent: Vec<u8>,
    /// The memory that the kernel charges for each block that the daemon has not read.
    block_charge: i64,
}

/// The memory charged for what the other end has yet to read.
fn charge(socket: &UnixStream) -> io::Result<i64> {
    // SAFETY: SIOCOUTQ, which has TIOCOUTQ's number, writes one int.
    let charge =
        unsafe { ioctl(socket, Getter::<{ libc::TIOCOUTQ as Opcode }, libc::c_int>::new()) };
    Ok(charge?.into())
}

impl Superchannel {
    pub(super) fn new(socket: UnixStream) -> io::Result<Superchannel> {
        // The charge has the kernel's own overhead in it, which only a trial can tell.
        let (mut trial, _reader) = UnixStream::pair()?;
        trial.write_all(&[0; BLOCK_LEN])?;
        let block_charge = charge(&trial)?.max(1);
        Ok(Superchannel { socket, received: Vec::new(), unsent: Vec::new(), block_charge })
    }

    /// The blocks that the daemon has yet to finish reading.
    pub(super) fn unread_blocks(&self) -> io::Result<i64> {
        Ok(charge(&self.socket)? / self.block_charge)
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
        for timeslots in self.received.chunks_exact(WIDTH) {
            let mut frame = [0; 32];
            frame[1..].copy_from_slice(timeslots);
            frames.push(frame);
        }
        self.received.drain(..frames.len() * WIDTH);
        Ok(())
    }

    /// Returns false, with nothing taken, if the socket is full.
    pub(super) fn send(&mut self, frames: &[PerTimeslot; BLOCK_FRAMES]) -> io::Result<bool> {
        self.flush()?;
        if !self.unsent.is_empty() {
            return Ok(false);
        }
        frames.iter().for_each(|frame| self.unsent.extend(&frame[1..]));
        self.flush().map(|()| true)
    }

    fn flush(&mut self) -> io::Result<()> {
        if self.unsent.is_empty() {
            return Ok(());
        }
        match self.socket.write(&self.unsent) {
            Ok(len) => drop(self.unsent.drain(..len)),
            Err(error) if error.kind() == ErrorKind::WouldBlock => {}
            Err(error) => return Err(error),
        }
        Ok(())
    }
}
