//! osmo-e1d's control socket: opening a line, and hearing of its alarms.

use std::io::{self, ErrorKind, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use rustix::net::{RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendFlags};
use socket2::{Domain, SockAddr, Socket, Type};

use super::wire::{self, Message};

const CONFIGURE_LINE: u8 = 0x03;
const OPEN_TIMESLOT: u8 = 0x04;

const SUPERCHANNEL_MODE: u8 = 0x21;
const RAW_MODE: u8 = 0x10;
const SUPERCHANNEL: u8 = 0xFE;
const NO_TIMESLOT: u8 = 0xFF;
/// The timeslots of a superchannel.
pub(super) const TIMESLOTS: usize = 31;
/// osmo-e1d gathers this many bytes before it writes: a millisecond.
const READ_LEN: u16 = 8 * TIMESLOTS as u16;
/// How long one read of the control socket may block.
const READ_TIMEOUT: Duration = Duration::from_millis(100);
/// How long osmo-e1d has to answer a request.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(1);

/// Which E1 of which osmo-e1d.
#[derive(Clone, Debug, PartialEq)]
pub struct E1dOptions {
    /// The path of osmo-e1d's control socket.
    pub socket: PathBuf,
    /// The device's number in osmo-e1d's config.
    pub interface: u8,
    /// The E1 port of that device, counting from 0.
    pub line: u8,
}

pub(super) struct Control<'a> {
    pub socket: Socket,
    options: &'a E1dOptions,
    /// LOS, AIS, RAI and LOF, in the order of their events. osmo-e1d reports only changes.
    pub alarms: [bool; 4],
}

impl Control<'_> {
    /// Puts the line in superchannel mode and opens it. Returns the control socket, and the
    /// superchannel's.
    pub(super) fn connect(options: &E1dOptions) -> io::Result<(Control<'_>, UnixStream)> {
        let mut control = Control {
            socket: Socket::new(Domain::UNIX, Type::SEQPACKET, None)?,
            options,
            alarms: [false; 4],
        };
        control.socket.set_read_timeout(Some(READ_TIMEOUT))?;
        control.socket.set_write_timeout(Some(ANSWER_TIMEOUT))?;
        control.socket.connect(&SockAddr::unix(&options.socket)?).map_err(|cause| {
            if cause.kind() != ErrorKind::PermissionDenied {
                return cause;
            }
            io::Error::other(format!(
                "{cause}; our user must be able to write to it, which the package arranges when osmo-e1d.service next starts"
            ))
        })?;
        control.request(
            CONFIGURE_LINE,
            NO_TIMESLOT,
            &[SUPERCHANNEL_MODE],
            "does not exist; is the device plugged in?",
        )?;
        let settings = [[RAW_MODE, 0], READ_LEN.to_ne_bytes()].concat();
        let data = control.request(
            OPEN_TIMESLOT,
            SUPERCHANNEL,
            &settings,
            "is in use by another program",
        )?;
        let data = UnixStream::from(
            data.ok_or_else(|| io::Error::other("it sent no descriptor for the superchannel"))?,
        );
        data.set_nonblocking(true)?;
        Ok((control, data))
    }

    /// Reads one message. An event updates `alarms`; any other is returned, with its descriptor.
    pub(super) fn read(
        &mut self,
        flags: RecvFlags,
    ) -> io::Result<Option<(Message, Option<OwnedFd>)>> {
        let mut bytes = [0; 4096];
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
        let mut ancillary = RecvAncillaryBuffer::new(&mut space);
        let len = rustix::net::recvmsg(
            &self.socket,
            &mut [IoSliceMut::new(&mut bytes)],
            &mut ancillary,
            flags | RecvFlags::CMSG_CLOEXEC,
        )?
        .bytes;
        let received = Message::parse(&bytes[..len]).map_err(io::Error::other)?;
        if let Message::Event { interface, line, alarm, is_on } = received {
            let is_ours = (interface, line) == (self.options.interface, self.options.line);
            if let Some(alarm) = self.alarms.get_mut(alarm).filter(|_| is_ours) {
                *alarm = is_on;
            }
            return Ok(None);
        }
        let descriptor = ancillary.drain().find_map(|message| {
            if let RecvAncillaryMessage::ScmRights(mut all) = message { all.next() } else { None }
        });
        Ok(Some((received, descriptor)))
    }

    /// Sends a command, and returns any descriptor in the answer. `refusal` is what to tell the
    /// user if it is refused.
    fn request(
        &mut self,
        command: u8,
        timeslot: u8,
        body: &[u8],
        refusal: &str,
    ) -> io::Result<Option<OwnedFd>> {
        let E1dOptions { interface, line, .. } = *self.options;
        let message = wire::request(command, [interface, line, timeslot], body);
        rustix::net::send(&self.socket, &message, SendFlags::NOSIGNAL)?;
        let asked = Instant::now();
        while asked.elapsed() < ANSWER_TIMEOUT {
            match self.read(RecvFlags::empty()) {
                Ok(Some((received, descriptor))) if received == (Message::Success { command }) => {
                    return Ok(descriptor);
                }
                Ok(Some(_)) => {
                    return Err(io::Error::other(format!(
                        "interface {interface}, line {line} {refusal}"
                    )));
                }
                Err(error) if error.kind() != ErrorKind::WouldBlock => return Err(error),
                _ => {}
            }
        }
        Err(io::Error::other("it does not answer"))
    }
}
