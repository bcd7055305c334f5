//! LDP's PDUs, messages and TLVs. Decoding changes no state: a [`Fault`] says what to notify.

mod fec;
mod ldp_id;
mod message;
mod pdu;
mod status;
mod tlv;

pub use fec::{AttachmentId, Fec, PwFec, PwId};
pub use ldp_id::LdpId;
pub use message::{Hello, Kind, Message, Restart, SessionParameters};
pub use pdu::{MAX_PDU_LEN, Pdu, PduWriter};
pub use status::{Fault, Status, StatusCode};
