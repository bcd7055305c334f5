//! The LDP Identifier (RFC 5036, section 2.2.2).

use std::fmt;
use std::net::Ipv4Addr;

use crate::cursor::Cursor;

/// Names one label space of one LSR. It is written as `192.0.2.1:0`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LdpId {
    /// The LSR id, which is usually the router id.
    pub lsr: Ipv4Addr,
    /// Zero for the platform-wide label space.
    pub label_space: u16,
}

impl LdpId {
    /// The identifier of an LSR's platform-wide label space.
    pub fn of(lsr: Ipv4Addr) -> LdpId {
        LdpId { lsr, label_space: 0 }
    }

    pub(super) fn read(cursor: &mut Cursor<'_>) -> Option<LdpId> {
        Some(LdpId { lsr: cursor.address()?, label_space: cursor.u16()? })
    }

    pub(super) fn emit(self, out: &mut Vec<u8>) {
        out.extend(self.lsr.octets());
        out.extend(self.label_space.to_be_bytes());
    }
}

impl fmt::Display for LdpId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.lsr, self.label_space)
    }
}
