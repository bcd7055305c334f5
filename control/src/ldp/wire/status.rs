//! Status codes (RFC 5036, section 3.9, and RFC 8077, section 8.2).

use std::fmt;

use serde::Serialize;

/// The Status Data of a Status TLV: its code, without the E and F bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub struct StatusCode(pub u32);

macro_rules! status_codes {
    ($($code:literal $constant:ident $name:literal,)*) => {
        impl StatusCode {
            $(
                #[doc = concat!("Status ", stringify!($code), ", shown as \"", $name, "\".")]
                pub const $constant: StatusCode = StatusCode($code);
            )*

            fn name(self) -> &'static str {
                match self.0 {
                    $($code => $name,)*
                    _ => "unknown status",
                }
            }
        }
    };
}

status_codes! {
    0x01 BAD_LDP_IDENTIFIER "bad LDP identifier",
    0x02 BAD_PROTOCOL_VERSION "bad protocol version",
    0x03 BAD_PDU_LENGTH "bad PDU length",
    0x04 UNKNOWN_MESSAGE_TYPE "unknown message type",
    0x05 BAD_MESSAGE_LENGTH "bad message length",
    0x06 UNKNOWN_TLV "unknown TLV",
    0x07 BAD_TLV_LENGTH "bad TLV length",
    0x08 MALFORMED_TLV_VALUE "malformed TLV value",
    0x09 HOLD_TIMER_EXPIRED "hold timer expired",
    0x0A SHUTDOWN "shutdown",
    0x0C UNKNOWN_FEC "unknown FEC",
    0x0D NO_ROUTE "no route",
    0x0E NO_LABEL_RESOURCES "no label resources",
    0x10 NO_HELLO "session rejected: no Hello",
    0x11 BAD_ADVERTISEMENT_MODE "session rejected: advertisement mode",
    0x12 BAD_MAX_PDU_LENGTH "session rejected: maximum PDU length",
    0x14 KEEPALIVE_TIMER_EXPIRED "keepalive timer expired",
    0x16 MISSING_MESSAGE_PARAMETERS "missing message parameters",
    0x17 UNSUPPORTED_ADDRESS_FAMILY "unsupported address family",
    0x18 BAD_KEEPALIVE_TIME "session rejected: bad keepalive time",
    0x19 INTERNAL_ERROR "internal error",
    0x24 ILLEGAL_C_BIT "illegal C-bit",
    0x25 WRONG_C_BIT "wrong C-bit",
    0x26 INCOMPATIBLE_BIT_RATE "incompatible bit rate",
    0x27 TDM_MISCONFIGURATION "CEP-TDM misconfiguration",
    0x28 PW_STATUS "PW status",
    0x29 UNRECOGNIZED_TAI "unrecognized TAI",
    0x2A GENERIC_MISCONFIGURATION "generic misconfiguration",
    0x2B WITHDRAW_METHOD_UNSUPPORTED "label withdraw method not supported",
    0x2F END_OF_LIB "end of LIB",
}

impl StatusCode {
    /// Whether we send it with the E bit, and close the session.
    pub fn is_fatal(self) -> bool {
        matches!(self.0, 0x01..=0x03 | 0x05 | 0x07..=0x0A | 0x10..=0x14 | 0x18 | 0x19)
    }
}

impl fmt::Display for StatusCode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} ({:#04x})", self.name(), self.0)
    }
}

/// The Status TLV (RFC 5036, section 3.4.6).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Status {
    /// What has happened.
    pub code: StatusCode,
    /// The E bit: the sender closes the session.
    pub is_fatal: bool,
    /// The id and type of the message that it is about, or zeros.
    pub about: (u32, u16),
}

impl Status {
    /// Sets the E bit if the code calls for it.
    pub fn new(code: StatusCode, about: (u32, u16)) -> Status {
        Status { code, is_fatal: code.is_fatal(), about }
    }
}

/// Why a PDU or a message can't be used, as the status to send to the peer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{}", .0.code)]
pub struct Fault(pub Status);

impl From<StatusCode> for Fault {
    fn from(code: StatusCode) -> Fault {
        Fault(Status::new(code, (0, 0)))
    }
}
