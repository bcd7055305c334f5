//! osmo-e1d's control socket: opening a line, and hearing of its alarms.

use std::io::{self, ErrorKind, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use rustix::net::{RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendFlags};
use socket2::{Domain, SockAddr, Socket, Type};

use super::wire::{self, Heard};
use crate::line::bridge::PATIENCE;

const CONFIGURE_LINE: u8 = 0x03;
const OPEN_TIMESLOT: u8 = 0x04;

const SUPERCHANNEL_MODE: u8 = 0x21;
const RAW_MODE: u8 = 0x10;
const SUPERCHANNEL: u8 = 0xFE;
const NO_TIMESLOT: u8 = 0xFF;
/// The timeslots of a superchannel.
pub(super) const WIDTH: usize = 31;
/// The daemon gathers this much before it writes: a millisecond.
const READ_LEN: u16 = 8 * WIDTH as u16;
const TO_ANSWER: Duration = Duration::from_secs(1);

#[derive(Clone, Debug, PartialEq)]
pub struct E1dOptions {
    pub socket: PathBuf,
    pub interface: u8,
    pub line: u8,
}

pub(super) struct Control<'a> {
    pub socket: Socket,
    options: &'a E1dOptions,
    /// LOS, AIS, RAI and LOF, in the order of their events. The daemon tells only of changes.
    pub alarms: [bool; 4],
}

impl Control<'_> {
    /// Returns the superchannel too.
    pub(super) fn connect(options: &E1dOptions) -> io::Result<(Control<'_>, UnixStream)> {
        let mut control = Control {
            socket: Socket::new(Domain::UNIX, Type::SEQPACKET, None)?,
            options,
            alarms: [false; 4],
        };
        control.socket.set_read_timeout(Some(PATIENCE))?;
        control.socket.set_write_timeout(Some(TO_ANSWER))?;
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
        data.set_nonblocking(true).map(|()| (control, data))
    }

    /// Takes note of an event, and returns any other message.
    pub(super) fn read(
        &mut self,
        flags: RecvFlags,
    ) -> io::Result<Option<(Heard, Option<OwnedFd>)>> {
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
        let heard = Heard::parse(&bytes[..len]).map_err(io::Error::other)?;
        if let Heard::Event { interface, line, alarm, is_on } = heard {
            let is_ours = (interface, line) == (self.options.interface, self.options.line);
            if let Some(alarm) = self.alarms.get_mut(alarm).filter(|_| is_ours) {
                *alarm = is_on;
            }
            return Ok(None);
        }
        let descriptor = ancillary.drain().find_map(|message| {
            if let RecvAncillaryMessage::ScmRights(mut all) = message { all.next() } else { None }
        });
        Ok(Some((heard, descriptor)))
    }

    /// `refusal` says what a failure means.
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
        while asked.elapsed() < TO_ANSWER {
            match self.read(RecvFlags::empty()) {
                Ok(Some((heard, descriptor))) if heard == (Heard::Success { command }) => {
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
