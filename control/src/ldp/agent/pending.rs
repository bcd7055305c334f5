//! An incoming connection that waits for a session.

use plesio_dataplane::Time;

use crate::ldp::ConnectionId;
use crate::ldp::wire::{Kind, MAX_PDU_LEN, Pdu};

/// A connection that has no session yet.
pub(super) struct PendingConnection {
    pub connection: ConnectionId,
    /// What it has sent so far, which the session reads once it opens.
    pub received: Vec<u8>,
    pub arrived: Time,
    pub review_at: Time,
}

impl PendingConnection {
    pub(super) fn has_initialization(&self) -> bool {
        let pdu = Pdu::split_off(&mut &self.received[..], MAX_PDU_LEN).ok().flatten();
        let first = pdu.and_then(|mut pdu| pdu.next()?.ok());
        first.is_some_and(|message| message.kind == Kind::Initialization)
    }
}
