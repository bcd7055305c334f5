//! RSVP messages as lists of objects (RFC 2205, section 3.1).

mod message_id;
mod read;
mod write;

use std::net::Ipv4Addr;

pub(super) use message_id::{Acknowledgment, MessageId, acks, summaries};
pub(super) use read::{Decoded, Hello, decode};
pub(super) use write::{encode, hello};

use crate::cursor::Cursor;

/// RSVP's IP protocol number.
pub const PROTOCOL: u8 = 46;
const HEADER_LEN: usize = 8;
const VERSION: u8 = 0x10;
const REFRESH_REDUCTION_CAPABLE: u8 = 0x01;

/// Message types.
const PATH: u8 = 1;
const RESV: u8 = 2;
const PATH_ERR: u8 = 3;
const RESV_ERR: u8 = 4;
const PATH_TEAR: u8 = 5;
const RESV_TEAR: u8 = 6;
const BUNDLE: u8 = 12;
const ACK: u8 = 13;
const SREFRESH: u8 = 15;
const HELLO_MESSAGE: u8 = 20;

/// Object classes.
const SESSION: u8 = 1;
const HOP: u8 = 3;
const TIME_VALUES: u8 = 5;
const ERROR_SPEC: u8 = 6;
const STYLE: u8 = 8;
const FLOWSPEC: u8 = 9;
const FILTER_SPEC: u8 = 10;
const SENDER_TEMPLATE: u8 = 11;
const SENDER_TSPEC: u8 = 12;
const ADSPEC: u8 = 13;
const POLICY_DATA: u8 = 14;
const LABEL: u8 = 16;
const LABEL_REQUEST: u8 = 19;
const EXPLICIT_ROUTE: u8 = 20;
const RECORD_ROUTE: u8 = 21;
const HELLO: u8 = 22;
const MESSAGE_ID: u8 = 23;
const MESSAGE_ID_ACK: u8 = 24;
const MESSAGE_ID_LIST: u8 = 25;
const RECOVERY_LABEL: u8 = 34;
const UPSTREAM_LABEL: u8 = 35;
const LABEL_SET: u8 = 36;
const PROTECTION: u8 = 37;
const SUGGESTED_LABEL: u8 = 129;
const ACCEPTABLE_LABEL_SET: u8 = 130;
const RESTART_CAP: u8 = 131;
const ADMIN_STATUS: u8 = 196;
pub(super) const SESSION_ATTRIBUTE: u8 = 207;

/// C-Types.
const LSP_TUNNEL: u8 = 7;
const INTSERV: u8 = 2;
const SONET: u8 = 4;
const G709: u8 = 5;

const STATE_REMOVED: u32 = 4 << 24;
const FIXED_FILTER: u32 = 0x0A;
const SHARED_EXPLICIT: u32 = 0x12;

/// A message with the addresses of its IP header.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Datagram {
    /// One of our addresses, or the ingress's in a message with Router Alert.
    pub source: Ipv4Addr,
    /// The neighbour, or the egress in a message with Router Alert.
    pub destination: Ipv4Addr,
    /// If set, send it with the Router Alert option, and to this next hop whatever its destination.
    pub alerted_hop: Option<Ipv4Addr>,
    /// The RSVP message, without an IP header.
    pub bytes: Vec<u8>,
}

/// One object of a message (RFC 2205, section 3.1.2).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Object {
    /// The Class-Num.
    pub class: u8,
    /// The C-Type.
    pub kind: u8,
    /// The contents, whose length is a multiple of 4.
    pub value: Vec<u8>,
}

/// An RSVP message of any type, with its objects still as bytes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Packet {
    /// The Msg Type of the common header. [`name`] gives its name.
    pub kind: u8,
    /// In their order on the wire.
    pub objects: Vec<Object>,
}

/// Why bytes are not an RSVP message.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Refusal {
    /// It has a checksum, and that does not match.
    #[error("its checksum is wrong")]
    Checksum,
    /// The version is not 1, or the message's or an object's length is impossible.
    #[error("its version or one of its lengths is wrong")]
    Malformed,
}

fn checksum(bytes: &[u8]) -> u16 {
    let sum: u64 = bytes
        .chunks(2)
        .map(|pair| u64::from(pair[0]) << 8 | u64::from(pair.get(1).copied().unwrap_or(0)))
        .sum();
    // The ones' complement sum is the remainder, with all ones standing for zero.
    !(sum.checked_sub(1).map_or(0, |sum| sum % 0xFFFF + 1) as u16)
}

/// The name of a message type.
pub fn name(kind: u8) -> &'static str {
    let names = [
        "path",
        "resv",
        "path-err",
        "resv-err",
        "path-tear",
        "resv-tear",
        "resv-conf",
        "other",
        "other",
        "resv-tear-conf",
        "other",
        "bundle",
        "ack",
        "other",
        "srefresh",
    ];
    match kind {
        HELLO_MESSAGE => "hello",
        21 => "notify",
        _ => names.get(usize::from(kind).wrapping_sub(1)).unwrap_or(&"other"),
    }
}

/// A message's type and what follows its header, and the bytes after the message.
fn split_message(bytes: &[u8]) -> Result<(u8, &[u8], &[u8]), Refusal> {
    let Some(&[0x10..=0x1F, kind, sum_0, sum_1, _, _, len_0, len_1]) = bytes.first_chunk() else {
        return Err(Refusal::Malformed);
    };
    let len = usize::from(u16::from_be_bytes([len_0, len_1]));
    let (message, after) =
        bytes.split_at_checked(len).filter(|_| len >= HEADER_LEN).ok_or(Refusal::Malformed)?;
    if [sum_0, sum_1] != [0, 0] && checksum(message) != 0 {
        return Err(Refusal::Checksum);
    }
    Ok((kind, &message[HEADER_LEN..], after))
}

/// The valid messages of a datagram: those inside a Bundle (RFC 2961, section 3), or else the one
/// that it is.
pub(super) fn unbundle(bytes: &[u8]) -> Vec<Packet> {
    let Ok((BUNDLE, mut rest, _)) = split_message(bytes) else {
        return Vec::from_iter(Packet::parse(bytes));
    };
    let mut packets = Vec::new();
    while let Ok((_, _, after)) = split_message(rest) {
        packets.extend(Packet::parse(rest).ok().filter(|packet| packet.kind != BUNDLE));
        rest = after;
    }
    packets
}

pub(super) fn is_refresh_reduction_capable(bytes: &[u8]) -> bool {
    bytes.first().is_some_and(|flags| flags & REFRESH_REDUCTION_CAPABLE != 0)
}

impl Object {
    fn word(&self, index: usize) -> Option<u32> {
        Cursor(self.value.get(4 * index..)?).u32()
    }

    /// A session attribute's priorities, flags and name.
    pub(super) fn after_affinities(&self) -> &[u8] {
        self.value.get(if self.kind == LSP_TUNNEL { 0 } else { 12 }..).unwrap_or_default()
    }
}

impl Packet {
    /// Reads the first message in `bytes`. A Bundle holds messages in place of objects, and so is
    /// returned with none.
    pub fn parse(bytes: &[u8]) -> Result<Packet, Refusal> {
        let (kind, body, _) = split_message(bytes)?;
        let mut rest = Cursor(if kind == BUNDLE { &[] } else { body });
        let mut objects = Vec::new();
        while !rest.is_empty() {
            let mut read = || {
                let len = usize::from(rest.u16().filter(|len| len % 4 == 0)?);
                let class = rest.u8()?;
                let kind = rest.u8()?;
                Some(Object { class, kind, value: rest.take(len.checked_sub(4)?)?.to_vec() })
            };
            objects.push(read().ok_or(Refusal::Malformed)?);
        }
        Ok(Packet { kind, objects })
    }

    /// The message with its common header and checksum, and no flags.
    pub fn emit(&self) -> Vec<u8> {
        self.emit_with(false)
    }

    pub(super) fn emit_with(&self, reduces_refreshes: bool) -> Vec<u8> {
        let flags = if reduces_refreshes { REFRESH_REDUCTION_CAPABLE } else { 0 };
        let mut bytes = vec![VERSION | flags, self.kind, 0, 0, 255, 0, 0, 0];
        for Object { class, kind, value } in &self.objects {
            bytes.extend((4 + value.len() as u16).to_be_bytes().into_iter().chain([*class, *kind]));
            bytes.extend(value);
        }
        let len = bytes.len() as u16;
        bytes[6..HEADER_LEN].copy_from_slice(&len.to_be_bytes());
        let sum = Some(checksum(&bytes)).filter(|sum| *sum != 0).unwrap_or(0xFFFF);
        bytes[2..4].copy_from_slice(&sum.to_be_bytes());
        bytes
    }

    /// The first object of this class.
    pub fn find(&self, class: u8) -> Option<&Object> {
        self.all(class).next()
    }

    fn all(&self, class: u8) -> impl Iterator<Item = &Object> {
        self.objects.iter().filter(move |object| object.class == class)
    }

    fn word(&self, class: u8, index: usize) -> Option<u32> {
        self.find(class)?.word(index)
    }
}
