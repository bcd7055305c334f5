//! FEC elements (RFC 5036, section 3.4.1; RFC 8077, section 6; RFC 5918).

use std::cmp::Ordering;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::net::{IpAddr, Ipv4Addr};
use std::str::FromStr;

use super::StatusCode;
use crate::cursor::Cursor;

const WILDCARD: u8 = 0x01;
const HOST: u8 = 0x03;
const CR_LSP: u8 = 0x04;
const TYPED_WILDCARD: u8 = 0x05;
const C_BIT: u16 = 0x8000;
pub(super) const IPV4: u16 = 1;
pub(super) const IPV6: u16 = 2;
/// In bytes. With this limit, three identifiers fit both the FEC's one-byte length and the shortest
/// PDU.
const MAX_TEXT_ID: usize = 32;

/// An attachment identifier of FEC 129: an AGI, SAII or TAII (RFC 8077, section 6.2.1).
#[derive(Clone, Debug)]
pub struct AttachmentId {
    kind: u8,
    value: Vec<u8>,
}

impl AttachmentId {
    /// What is compared and hashed. Empty identifiers are equal whatever their type, but the type
    /// is kept so that an answer can quote it.
    fn identity(&self) -> (u8, &[u8]) {
        (if self.value.is_empty() { 1 } else { self.kind }, &self.value)
    }
}

impl PartialEq for AttachmentId {
    fn eq(&self, other: &AttachmentId) -> bool {
        self.identity() == other.identity()
    }
}

impl Eq for AttachmentId {}

impl PartialOrd for AttachmentId {
    fn partial_cmp(&self, other: &AttachmentId) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Ord for AttachmentId {
    fn cmp(&self, other: &AttachmentId) -> Ordering {
        self.identity().cmp(&other.identity())
    }
}

impl Hash for AttachmentId {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.identity().hash(state);
    }
}

impl Default for AttachmentId {
    /// The null string, for a pseudowire that has no group.
    fn default() -> AttachmentId {
        AttachmentId { kind: 1, value: Vec::new() }
    }
}

impl FromStr for AttachmentId {
    type Err = String;

    /// A number or IPv4 address is AII type 1; `global:prefix:circuit` is AII type 2 (RFC 5003);
    /// `AS:number` or `address:number` is a route distinguisher. Other text goes as it is.
    fn from_str(text: &str) -> Result<AttachmentId, String> {
        let word = |text: &str| text.parse().ok().or(text.parse::<Ipv4Addr>().ok().map(u32::from));
        let parts: Vec<&str> = text.split(':').collect();
        let words: Option<Vec<u32>> = parts.iter().map(|part| word(part)).collect();
        let (kind, words) = match words.as_deref() {
            Some(&[number]) => (1, vec![number]),
            Some(&[system @ 0..=0xFFFF, number]) if !parts[0].contains('.') => {
                (1, vec![system, number])
            }
            Some(&[owner, number @ 0..=0xFFFF]) => {
                let format = if parts[0].contains('.') { 1 } else { 2 };
                (1, vec![format << 16 | owner >> 16, owner << 16 | number])
            }
            Some(words @ [_, _, _]) => (2, words.to_vec()),
            _ if text.len() <= MAX_TEXT_ID => {
                return Ok(AttachmentId { kind: 1, value: text.into() });
            }
            _ => return Err(format!("an identifier has at most {MAX_TEXT_ID} bytes")),
        };
        Ok(AttachmentId { kind, value: words.into_iter().flat_map(u32::to_be_bytes).collect() })
    }
}

impl fmt::Display for AttachmentId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (words, rest) = self.value.as_chunks();
        if !rest.is_empty() || self.value.iter().all(u8::is_ascii_graphic) {
            return self.value.escape_ascii().fmt(f);
        }
        f.write_str(
            &words
                .iter()
                .map(|word| u32::from_be_bytes(*word).to_string())
                .collect::<Vec<_>>()
                .join(":"),
        )
    }
}

/// Which pseudowire a FEC means.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum PwId {
    /// The PW ID of FEC 128 (RFC 8077, section 6.1).
    Number(u32),
    /// FEC 129: the AGI, the SAII and the TAII.
    Generalized(Box<[AttachmentId; 3]>),
}

impl PwId {
    /// The same pseudowire, as the other end names it.
    pub fn reversed(&self) -> PwId {
        let mut reversed = self.clone();
        if let PwId::Generalized(ids) = &mut reversed {
            ids.swap(1, 2);
        }
        reversed
    }

    /// The id of the signalling pseudowire that is paired with this one: the next PW ID, or the
    /// next SAII and TAII (RFC 5287, section 4). `None` unless this one's are even.
    pub fn next_odd(&self) -> Option<PwId> {
        match self.clone() {
            PwId::Number(number) => number.is_multiple_of(2).then_some(PwId::Number(number | 1)),
            PwId::Generalized(mut ids) => {
                for id in &mut ids[1..] {
                    let last = id.value.last_mut().filter(|last| last.is_multiple_of(2))?;
                    *last |= 1;
                }
                Some(PwId::Generalized(ids))
            }
        }
    }
}

impl fmt::Display for PwId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            PwId::Number(number) => write!(f, "id {number}"),
            PwId::Generalized(ids) => {
                write!(f, "AGI \"{}\", SAII \"{}\", TAII \"{}\"", ids[0], ids[1], ids[2])
            }
        }
    }
}

/// A PWid or Generalized PWid FEC element (RFC 8077, sections 6.1 and 6.2).
///
/// FEC 129 sends the group and the parameters in TLVs of their own. They are kept here too.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct PwFec {
    /// FEC 129, and not FEC 128.
    pub is_generalized: bool,
    /// The C bit, which a TDM pseudowire must set.
    pub has_control_word: bool,
    /// The pseudowire type of RFC 4446.
    pub pw_type: u16,
    /// The Group ID. `None` if a FEC 129 message has no PW Group ID TLV.
    pub group: Option<u32>,
    /// `None` for a wildcard, which means every pseudowire of the group.
    pub id: Option<PwId>,
    /// The interface parameter sub-TLVs. They are parsed later, so that a bad one fails its
    /// pseudowire and not the session.
    pub parameters: Vec<u8>,
}

impl PwFec {
    /// A FEC with the C bit set and no interface parameters.
    pub fn new(pw_type: u16, id: PwId, group: u32) -> PwFec {
        let is_generalized = matches!(id, PwId::Generalized(_));
        PwFec {
            is_generalized,
            has_control_word: true,
            pw_type,
            group: Some(group),
            id: Some(id),
            parameters: Vec::new(),
        }
    }

    fn read(is_generalized: bool, cursor: &mut Cursor<'_>) -> Option<PwFec> {
        let word = cursor.u16()?;
        let len = cursor.u8()?;
        let group = if is_generalized { None } else { Some(cursor.u32()?) };
        let mut info = Cursor(cursor.take(len.into())?);
        let mut attachment = || {
            let kind = info.u8()?;
            let len = info.u8()?;
            Some(AttachmentId { kind, value: info.take(len.into())?.to_vec() })
        };
        let id = match is_generalized {
            _ if len == 0 => None,
            true => {
                Some(PwId::Generalized(Box::new([attachment()?, attachment()?, attachment()?])))
            }
            false => Some(PwId::Number(info.u32()?)),
        };
        let parameters = if is_generalized { Vec::new() } else { info.0.to_vec() };
        Some(PwFec {
            is_generalized,
            has_control_word: word & C_BIT != 0,
            pw_type: word & !C_BIT,
            group,
            id,
            parameters,
        })
    }

    fn emit(&self, out: &mut Vec<u8>) {
        let info: Vec<u8> = match &self.id {
            None => Vec::new(),
            Some(PwId::Number(number)) => [&number.to_be_bytes()[..], &self.parameters].concat(),
            Some(PwId::Generalized(ids)) => ids
                .iter()
                .flat_map(|id| [&[id.kind, id.value.len() as u8][..], &id.value].concat())
                .collect(),
        };
        out.push(if self.is_generalized { Fec::GENERALIZED_PW } else { Fec::PW });
        out.extend((if self.has_control_word { C_BIT } else { 0 } | self.pw_type).to_be_bytes());
        out.push(info.len() as u8);
        if !self.is_generalized {
            out.extend(self.group.unwrap_or(0).to_be_bytes());
        }
        out.extend(info);
    }
}

/// One element of a FEC TLV.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Fec {
    /// Every FEC, in a Label Withdraw or a Label Release.
    Wildcard,
    /// An address prefix, and its length in bits.
    Prefix(IpAddr, u8),
    /// Every FEC of one element type, and the bytes that narrow them down (RFC 5918).
    TypedWildcard(u8, Vec<u8>),
    /// FEC 128 or FEC 129.
    Pseudowire(PwFec),
    /// The LSP that the message's other TLVs describe (RFC 3212).
    CrLsp,
}

impl Fec {
    pub(crate) const PREFIX: u8 = 0x02;
    pub(crate) const PW: u8 = 0x80;
    pub(crate) const GENERALIZED_PW: u8 = 0x81;

    pub(super) fn read(cursor: &mut Cursor<'_>) -> Result<Fec, StatusCode> {
        let malformed = StatusCode::MALFORMED_TLV_VALUE;
        match cursor.u8().ok_or(malformed)? {
            WILDCARD => Ok(Fec::Wildcard),
            CR_LSP => Ok(Fec::CrLsp),
            kind @ (Fec::PREFIX | HOST) => {
                let family = cursor.u16().ok_or(malformed)?;
                let len = cursor.u8().ok_or(malformed)?;
                let bits = if kind == HOST { len.saturating_mul(8) } else { len };
                let bytes = cursor.take(usize::from(bits).div_ceil(8)).ok_or(malformed)?;
                let address = match family {
                    IPV4 => padded::<4>(bytes).map(IpAddr::from),
                    IPV6 => padded::<16>(bytes).map(IpAddr::from),
                    _ => return Err(StatusCode::UNSUPPORTED_ADDRESS_FAMILY),
                };
                Ok(Fec::Prefix(address.ok_or(malformed)?, bits))
            }
            TYPED_WILDCARD => {
                let kind = cursor.u8().ok_or(malformed)?;
                let len = cursor.u8().ok_or(malformed)?;
                Ok(Fec::TypedWildcard(kind, cursor.take(len.into()).ok_or(malformed)?.to_vec()))
            }
            kind @ (Fec::PW | Fec::GENERALIZED_PW) => {
                PwFec::read(kind == Fec::GENERALIZED_PW, cursor)
                    .map(Fec::Pseudowire)
                    .ok_or(malformed)
            }
            _ => Err(StatusCode::UNKNOWN_FEC),
        }
    }

    pub(super) fn emit(&self, out: &mut Vec<u8>) {
        match self {
            Fec::Wildcard => out.push(WILDCARD),
            Fec::CrLsp => out.push(CR_LSP),
            Fec::Prefix(address, bits) => {
                let (family, octets) = match address {
                    IpAddr::V4(address) => (IPV4, address.octets().to_vec()),
                    IpAddr::V6(address) => (IPV6, address.octets().to_vec()),
                };
                out.extend([Fec::PREFIX, 0, family as u8, *bits]);
                out.extend(octets.into_iter().take(usize::from(*bits).div_ceil(8)));
            }
            Fec::TypedWildcard(kind, detail) => {
                out.extend([&[TYPED_WILDCARD, *kind, detail.len() as u8][..], detail].concat())
            }
            Fec::Pseudowire(fec) => fec.emit(out),
        }
    }
}

fn padded<const N: usize>(bytes: &[u8]) -> Option<[u8; N]> {
    let mut whole = [0; N];
    whole.get_mut(..bytes.len())?.copy_from_slice(bytes);
    Some(whole)
}
