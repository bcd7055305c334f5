//! What the agent asks of its caller, which does the I/O.

use std::net::Ipv4Addr;

use super::HelloPath;
use super::wire::Message;

/// Names a TCP connection between the agent and its caller. No id is used twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ConnectionId(pub(super) u64);

/// Something for the caller to do, from [`Agent::poll_action`](super::Agent::poll_action).
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Action {
    /// Send a Hello over UDP.
    SendHello {
        /// Where it goes.
        path: HelloPath,
        /// The datagram's payload.
        pdu: Vec<u8>,
    },
    /// Open TCP from the router id, then call `handle_connected` or `handle_closed`.
    Connect {
        /// The id to quote in those calls.
        connection: ConnectionId,
        /// The peer's transport address.
        to: Ipv4Addr,
    },
    /// Write to a TCP connection.
    Send {
        /// One that was accepted, or opened for an [`Action::Connect`].
        connection: ConnectionId,
        /// One or more whole PDUs.
        bytes: Vec<u8>,
    },
    /// Close a TCP connection, once its queued bytes have been sent.
    Close {
        /// The agent has already forgotten it.
        connection: ConnectionId,
    },
    /// Tell the GMPLS signaller that a session has come up or gone down.
    SessionChanged {
        /// The address by which the config knows the neighbour, or else its LSR id.
        peer: Ipv4Addr,
        /// Whether the session is now operational.
        is_up: bool,
    },
    /// Pass a CR-LDP message to the GMPLS signaller.
    CrLdp {
        /// The neighbour that sent it.
        peer: Ipv4Addr,
        /// It has the CR-LSP FEC, or is a Notification with no FEC.
        message: Box<Message>,
    },
    /// Log an event that may leave no trace in any status.
    Note {
        /// The neighbour that it concerns.
        peer: Ipv4Addr,
        /// The event, in an operator's words.
        text: String,
    },
}
