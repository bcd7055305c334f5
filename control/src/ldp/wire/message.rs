//! Messages (RFC 5036, section 3.5). One type holds them all, with a field for each TLV.

use std::net::Ipv4Addr;

use plesio_dataplane::Label;
use serde::Serialize;

use super::{Fec, LdpId, Status};

/// A message's type, with its code (RFC 5036, section 3.7).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Kind {
    /// Reports an error or a change of status (section 3.5.1).
    Notification = 0x0001,
    /// Announces an LSR to its neighbours, over UDP (section 3.5.2).
    Hello = 0x0100,
    /// Proposes a session's parameters (section 3.5.3).
    Initialization = 0x0200,
    /// Accepts a session's parameters, and then keeps the session alive (section 3.5.4).
    #[default]
    Keepalive = 0x0201,
    /// Announces or withdraws a capability during a session (RFC 5561).
    Capability = 0x0202,
    /// Lists the sender's interface addresses (section 3.5.5).
    Address = 0x0300,
    /// Takes back some of those addresses (section 3.5.6).
    AddressWithdraw = 0x0301,
    /// Binds a label to a FEC (section 3.5.7).
    LabelMapping = 0x0400,
    /// Asks for a Label Mapping (section 3.5.8).
    LabelRequest = 0x0401,
    /// Takes back a label that the sender has given (section 3.5.10).
    LabelWithdraw = 0x0402,
    /// Returns a label that the sender was given (section 3.5.11).
    LabelRelease = 0x0403,
    /// Cancels a Label Request that has had no answer (section 3.5.9).
    LabelAbortRequest = 0x0404,
    /// An unknown type whose U bit says to ignore it.
    Other = 0x7FFF,
}

impl Kind {
    /// Every type but [`Kind::Other`].
    pub const ALL: [Kind; 12] = {
        use Kind::*;
        [
            Notification,
            Hello,
            Initialization,
            Keepalive,
            Capability,
            Address,
            AddressWithdraw,
            LabelMapping,
            LabelRequest,
            LabelWithdraw,
            LabelRelease,
            LabelAbortRequest,
        ]
    };
}

/// The Common Hello Parameters TLV (RFC 5036, section 3.5.2).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hello {
    /// In seconds. Zero asks for the default.
    pub hold_time: u16,
    /// The T bit: a Targeted Hello, and not a Link Hello.
    pub is_targeted: bool,
}

/// The Common Session Parameters TLV (RFC 5036, section 3.5.3). We always propose Downstream
/// Unsolicited advertisement, without loop detection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SessionParameters {
    /// The protocol version, which must be 1.
    pub version: u16,
    /// The proposed KeepAlive Time, in seconds. The session uses the smaller of the two proposals.
    pub keepalive: u16,
    /// In bytes. A value up to 255 means the default, 4096.
    pub max_pdu_len: u16,
    /// The label space with which the sender wants the session.
    pub receiver: LdpId,
}

/// The FT Session TLV with its L flag set, which offers graceful restart (RFC 3478, section 2).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Restart {
    /// The FT Reconnect Timeout: how long to keep the sender's labels after the session is lost.
    pub reconnect_ms: u32,
    /// The Recovery Time: how long to keep them after the session is back. Zero if the sender has
    /// kept no forwarding state.
    pub recovery_ms: u32,
}

/// Any LDP message. A field is `None` or empty if the message lacks that TLV.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Message {
    /// The type, which decides which TLVs are mandatory.
    pub kind: Kind,
    /// The Message ID. If it is zero, the writer chooses one.
    pub id: u32,
    /// The Status TLV: a notification's content, or the reason for a Label Release.
    pub status: Option<Status>,
    /// Mandatory in a Hello.
    pub hello: Option<Hello>,
    /// In a Hello, the sender's end of the TCP connection. Without it, that is the Hello's source.
    pub transport_address: Option<Ipv4Addr>,
    /// Mandatory in an Initialization.
    pub session: Option<SessionParameters>,
    /// In an Initialization, the offer of graceful restart.
    pub restart: Option<Restart>,
    /// The TLV types of the capabilities that are announced (RFC 5561).
    pub capabilities: Vec<u16>,
    /// The Address List TLV. A list of IPv6 addresses is read as empty.
    pub addresses: Option<Vec<Ipv4Addr>>,
    /// The elements of the FEC TLV.
    pub fecs: Vec<Fec>,
    /// The Generic Label TLV.
    pub label: Option<Label>,
    /// The Message ID of the Label Request that this answers or aborts.
    pub request_id: Option<u32>,
    /// The PW Status TLV's bits, which are zero without a fault (RFC 8077, section 6.3.2).
    pub pw_status: Option<u32>,
    /// CR-LDP's TLVs, each with its type.
    pub constraints: Vec<(u16, Vec<u8>)>,
}

impl Message {
    /// A message with no TLVs.
    pub fn new(kind: Kind) -> Message {
        Message { kind, ..Message::default() }
    }

    /// A Notification with only its Status TLV.
    pub fn notification(status: Status) -> Message {
        Message { status: Some(status), ..Message::new(Kind::Notification) }
    }

    /// A label message with one FEC element.
    pub fn about_fec(kind: Kind, fec: Fec, label: Option<Label>) -> Message {
        Message { fecs: vec![fec], label, ..Message::new(kind) }
    }

    /// Its Message ID and type, by which a Status TLV refers to it.
    pub fn reference(&self) -> (u32, u16) {
        (self.id, self.kind as u16)
    }
}
