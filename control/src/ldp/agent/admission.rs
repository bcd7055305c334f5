//! Decides which incoming connections get a session.
//!
//! A connection may have to wait for its Hello, or until we know whether the neighbour's present
//! session is dead. Some routers open a second connection while the first works, and that must not
//! interrupt the circuits.

use std::net::Ipv4Addr;
use std::time::Duration;

use plesio_dataplane::Time;

use super::Agent;
use super::pending::PendingConnection;
use crate::ldp::SessionState;
use crate::ldp::discovery::HelloPath;
use crate::ldp::neighbor::Neighbor;
use crate::ldp::session::SessionEnd;
use crate::ldp::wire::{LdpId, MAX_PDU_LEN, Message, PduWriter, Status, StatusCode};
use crate::ldp::{Action, ConnectionId};

/// How long a connection may wait.
const LONGEST_WAIT: Duration = Duration::from_secs(15);
/// With this many waiting, a connection from an unknown address is refused at once.
const MAX_PENDING_UNKNOWN: usize = 64;
const REVIEW_INTERVAL: Duration = Duration::from_millis(500);

/// What becomes of a pending connection.
enum Admission {
    Wait,
    /// It takes the place of any session that the neighbour has.
    Accept,
    Refuse,
}

impl Agent {
    /// Takes an incoming TCP connection, and returns its id. An [`Action::Close`] follows if it is
    /// not wanted.
    pub fn handle_accepted(&mut self, source: Ipv4Addr, now: Time) -> ConnectionId {
        self.last_connection_id += 1;
        let connection = ConnectionId(self.last_connection_id);
        // Only the LSR with the higher transport address connects (RFC 5036, section 2.5.2).
        if source < self.settings.router_id {
            self.actions.push_back(Action::Close { connection });
            return connection;
        }
        let is_named = |(address, peer): (&Ipv4Addr, &crate::ldp::Peer)| {
            *address == source || peer.transport_address == Some(source)
        };
        let is_peer = self.settings.peers.iter().any(is_named);
        let may_be_on_link =
            !self.settings.links.is_empty() && self.pending.len() < MAX_PENDING_UNKNOWN;
        match self.neighbors.values_mut().find(|it| it.connects_from(source)) {
            // If the peer has restarted, a KeepAlive makes it reset the old connection.
            Some(neighbor) => neighbor.probe(now),
            None if is_peer || may_be_on_link => {
                self.hello_sender.send_soon(HelloPath::Targeted(source), now)
            }
            None => {
                self.refuse(connection, StatusCode::NO_HELLO);
                return connection;
            }
        }
        let new =
            PendingConnection { connection, received: Vec::new(), arrived: now, review_at: now };
        if let Some(PendingConnection { connection, .. }) = self.pending.insert(source, new) {
            self.actions.push_back(Action::Close { connection });
        }
        self.review_pending(now);
        connection
    }

    pub(super) fn keep_early_data(&mut self, connection: ConnectionId, bytes: &[u8]) {
        let Some(pending) = self.pending.values_mut().find(|it| it.connection == connection) else {
            return;
        };
        if pending.received.len() + bytes.len() <= 2 * MAX_PDU_LEN {
            pending.received.extend(bytes);
        } else {
            self.pending.retain(|_, pending| pending.connection != connection);
            self.refuse(connection, StatusCode::NO_HELLO);
        }
    }

    /// Gives each waiting connection its session, refuses it, or lets it wait on.
    pub(super) fn review_pending(&mut self, now: Time) {
        for (source, mut pending) in std::mem::take(&mut self.pending) {
            let has_expired = now.since(pending.arrived) >= LONGEST_WAIT;
            let neighbor = self.neighbors.values_mut().find(|it| it.connects_from(source));
            let admission = match &neighbor {
                Some(neighbor) => decide_admission(neighbor, &pending, has_expired, now),
                None if has_expired => Admission::Refuse,
                None => Admission::Wait,
            };
            match (admission, neighbor) {
                (Admission::Wait, _) => {
                    pending.review_at = now + REVIEW_INTERVAL;
                    self.pending.insert(source, pending);
                }
                (Admission::Accept, Some(neighbor)) => {
                    let reason = "the peer opened a new connection".to_owned();
                    let end = SessionEnd { reason, is_rejection: false };
                    neighbor.close(end, &self.settings, now, &mut self.actions);
                    neighbor.open(
                        pending.connection,
                        SessionState::Initialized,
                        &self.settings,
                        now,
                    );
                    neighbor.handle_data(&pending.received, &self.settings, now, &mut self.actions);
                }
                (_, Some(neighbor)) => {
                    neighbor.note_second_connection(now, &mut self.actions);
                    self.refuse(pending.connection, StatusCode::SHUTDOWN);
                }
                (_, None) => self.refuse(pending.connection, StatusCode::NO_HELLO),
            }
        }
    }

    fn refuse(&mut self, connection: ConnectionId, code: StatusCode) {
        let mut writer = PduWriter::new(LdpId::of(self.settings.router_id));
        writer.push(&Message::notification(Status::new(code, (0, 0))));
        self.actions.push_back(Action::Send { connection, bytes: writer.take() });
        self.actions.push_back(Action::Close { connection });
    }
}

/// A working session gives way only if the new connection has sent an Initialization, and the old
/// one has missed a KeepAlive.
fn decide_admission(
    neighbor: &Neighbor,
    pending: &PendingConnection,
    has_expired: bool,
    now: Time,
) -> Admission {
    let session = neighbor.session.as_ref().map(|(_, session)| session);
    let Some(session) = session.filter(|it| it.state == SessionState::Operational) else {
        return Admission::Accept;
    };
    if has_expired || session.last_heard > pending.arrived + REVIEW_INTERVAL {
        return Admission::Refuse;
    }
    if pending.has_initialization() && session.has_missed_keepalive(now) {
        return Admission::Accept;
    }
    Admission::Wait
}
