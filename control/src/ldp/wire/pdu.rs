//! PDUs: finding them in a stream, and packing messages into them (RFC 5036, section 3.1).

use super::tlv::{self, U_BIT};
use super::{Fault, Fec, Kind, LdpId, Message, Status, StatusCode};
use crate::cursor::Cursor;

const VERSION: u16 = 1;
/// The longest PDU, in bytes: RFC 5036's default, and the most that we propose.
pub const MAX_PDU_LEN: usize = 4096;
/// An identifier and one empty message.
const MIN_PDU_LEN: usize = 14;
/// The version and length fields, which the length leaves out.
const PREFIX_LEN: usize = 4;

/// A received PDU, as an iterator over its messages. A message with a bad length is the last.
pub struct Pdu<'a> {
    /// The LDP Identifier in the PDU's header.
    pub sender: LdpId,
    rest: Cursor<'a>,
}

impl<'a> Pdu<'a> {
    /// Takes the first PDU off `stream`. Returns `None` until all of it has come.
    pub fn split_off(stream: &mut &'a [u8], max_len: usize) -> Result<Option<Pdu<'a>>, Fault> {
        let mut cursor = Cursor(stream);
        let Some(version) = cursor.u16() else { return Ok(None) };
        let Some(len) = cursor.u16() else { return Ok(None) };
        if version != VERSION {
            return Err(StatusCode::BAD_PROTOCOL_VERSION.into());
        }
        if !(MIN_PDU_LEN..=max_len).contains(&len.into()) {
            return Err(StatusCode::BAD_PDU_LENGTH.into());
        }
        let Some(mut rest) = cursor.take(len.into()).map(Cursor) else { return Ok(None) };
        *stream = cursor.0;
        Ok(LdpId::read(&mut rest).map(|sender| Pdu { sender, rest }))
    }
}

impl Iterator for Pdu<'_> {
    type Item = Result<Message, Fault>;

    fn next(&mut self) -> Option<Result<Message, Fault>> {
        if self.rest.is_empty() {
            return None;
        }
        let Some((type_field, body)) = tlv::split_off(&mut self.rest) else {
            self.rest = Cursor(&[]);
            return Some(Err(StatusCode::BAD_MESSAGE_LENGTH.into()));
        };
        Some(parse_message(type_field, body))
    }
}

/// Reads one message from what follows its type and length (RFC 5036, section 3.5).
fn parse_message(type_field: u16, mut body: Cursor<'_>) -> Result<Message, Fault> {
    let id = body.u32().ok_or(StatusCode::BAD_MESSAGE_LENGTH)?;
    let fault = |code: StatusCode| Fault(Status::new(code, (id, type_field & !U_BIT)));
    let kind = match Kind::ALL.into_iter().find(|kind| *kind as u16 == type_field & !U_BIT) {
        Some(kind) => kind,
        None if type_field & U_BIT != 0 => return Ok(Message { id, ..Message::new(Kind::Other) }),
        None => return Err(fault(StatusCode::UNKNOWN_MESSAGE_TYPE)),
    };
    let mut message = Message { id, ..Message::new(kind) };
    tlv::read_all(body, &mut message).map_err(fault)?;
    if !has_mandatory_tlvs(&message) {
        return Err(fault(StatusCode::MISSING_MESSAGE_PARAMETERS));
    }
    Ok(message)
}

fn has_mandatory_tlvs(message: &Message) -> bool {
    match message.kind {
        Kind::Notification => message.status.is_some(),
        Kind::Hello => message.hello.is_some(),
        Kind::Initialization => message.session.is_some(),
        Kind::Address | Kind::AddressWithdraw => message.addresses.is_some(),
        Kind::LabelMapping => {
            !message.fecs.is_empty() && (message.label.is_some() || message.fecs == [Fec::CrLsp])
        }
        Kind::LabelRequest | Kind::LabelWithdraw | Kind::LabelRelease | Kind::LabelAbortRequest => {
            !message.fecs.is_empty()
        }
        Kind::Keepalive | Kind::Capability | Kind::Other => true,
    }
}

fn emit_message(message: &Message, id: u32, out: &mut Vec<u8>) {
    tlv::emit(message.kind as u16, out, |out| {
        out.extend(id.to_be_bytes());
        tlv::emit_all(message, out);
    });
}

/// Numbers messages, and packs them into as few PDUs as it can.
pub struct PduWriter {
    sender: LdpId,
    pub(crate) max_len: usize,
    last_id: u32,
    out: Vec<u8>,
    /// Where the PDU that is being filled starts.
    start: usize,
    message: Vec<u8>,
}

impl PduWriter {
    /// A writer whose PDUs name `sender` in their headers.
    pub fn new(sender: LdpId) -> PduWriter {
        PduWriter {
            sender,
            max_len: MAX_PDU_LEN,
            last_id: 0,
            out: Vec::new(),
            start: 0,
            message: Vec::new(),
        }
    }

    /// Appends a message, and starts a new PDU if the current one has no room for it.
    pub fn push(&mut self, message: &Message) {
        self.last_id = self.last_id.wrapping_add(1).max(1);
        self.message.clear();
        let id = if message.id == 0 { self.last_id } else { message.id };
        emit_message(message, id, &mut self.message);
        if self.out.len() == self.start
            || self.out.len() - self.start + self.message.len() > self.max_len
        {
            self.start = self.out.len();
            self.out.extend(VERSION.to_be_bytes());
            self.out.extend([0, 0]);
            self.sender.emit(&mut self.out);
        }
        self.out.extend(&self.message);
        let len = (self.out.len() - self.start - PREFIX_LEN) as u16;
        self.out[self.start + 2..self.start + PREFIX_LEN].copy_from_slice(&len.to_be_bytes());
    }

    /// The next message starts a new PDU.
    pub(crate) fn end_pdu(&mut self) {
        self.start = self.out.len();
    }

    /// Removes and returns the whole PDUs that have been written so far.
    pub fn take(&mut self) -> Vec<u8> {
        self.start = 0;
        std::mem::take(&mut self.out)
    }
}
