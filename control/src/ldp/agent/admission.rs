//! Decides which incoming connections get a session.
//!
//! A connection may have to wait: for its Hello, or to see whether the neighbour's session is dead.
//! Some routers open a second one while the first works, and that must cost the circuits nothing.

use std::net::Ipv4Addr;
use std::time::Duration;

use plesio_dataplane::Time;

use super::{Action, Agent, ConnectionId};
use crate::ldp::SessionState;
use crate::ldp::discovery::HelloPath;
use crate::ldp::neighbor::Neighbor;
use crate::ldp::session::Ending;
use crate::ldp::wire::{Kind, LdpId, MAX_PDU_LEN, Message, Pdu, PduWriter, Status, StatusCode};

/// How long, and how many, connections wait.
const LONGEST_WAIT: Duration = Duration::from_secs(15);
const MAX_WAITING_STRANGERS: usize = 64;
const REVIEW_INTERVAL: Duration = Duration::from_millis(500);

/// A connection that has no session yet.
pub(super) struct Waiting {
    pub connection: ConnectionId,
    received: Vec<u8>,
    arrived: Time,
    pub review_at: Time,
}

impl Waiting {
    fn has_initialization(&self) -> bool {
        let pdu = Pdu::split_off(&mut &self.received[..], MAX_PDU_LEN).ok().flatten();
        let first = pdu.and_then(|mut pdu| pdu.next()?.ok());
        first.is_some_and(|message| message.kind == Kind::Initialization)
    }
}

impl Agent {
    /// Names a connection that has come in. An [`Action::Close`] follows if it is not wanted.
    pub fn handle_accepted(&mut self, source: Ipv4Addr, now: Time) -> ConnectionId {
        self.connections += 1;
        let connection = ConnectionId(self.connections);
        // The higher address connects.
        if source < self.settings.router_id {
            self.actions.push_back(Action::Close { connection });
            return connection;
        }
        let is_named = |(address, peer): (&Ipv4Addr, &crate::ldp::Peer)| {
            *address == source || peer.transport_address == Some(source)
        };
        let is_peer = self.settings.peers.iter().any(is_named);
        let may_be_on_link =
            !self.settings.links.is_empty() && self.waiting.len() < MAX_WAITING_STRANGERS;
        match self.neighbors.values_mut().find(|it| it.connects_from(source)) {
            // A peer that has restarted resets the old connection when it hears from it.
            Some(neighbor) => neighbor.probe(now),
            None if is_peer || may_be_on_link => {
                self.greeter.prompt(HelloPath::Targeted(source), now)
            }
            None => {
                self.refuse(connection, StatusCode::NO_HELLO);
                return connection;
            }
        }
        let new = Waiting { connection, received: Vec::new(), arrived: now, review_at: now };
        if let Some(Waiting { connection, .. }) = self.waiting.insert(source, new) {
            self.actions.push_back(Action::Close { connection });
        }
        self.review_waiting(now);
        connection
    }

    pub(super) fn keep_early_data(&mut self, connection: ConnectionId, bytes: &[u8]) {
        let Some(waiting) = self.waiting.values_mut().find(|it| it.connection == connection) else {
            return;
        };
        if waiting.received.len() + bytes.len() <= 2 * MAX_PDU_LEN {
            waiting.received.extend(bytes);
        } else {
            self.waiting.retain(|_, waiting| waiting.connection != connection);
            self.refuse(connection, StatusCode::NO_HELLO);
        }
    }

    /// Gives each waiting connection its session, refuses it, or lets it wait on.
    pub(super) fn review_waiting(&mut self, now: Time) {
        for (source, mut waiting) in std::mem::take(&mut self.waiting) {
            let has_expired = now.since(waiting.arrived) >= LONGEST_WAIT;
            let neighbor = self.neighbors.values_mut().find(|it| it.connects_from(source));
            let verdict = match &neighbor {
                Some(neighbor) => judge(neighbor, &waiting, has_expired, now),
                None => has_expired.then_some(false),
            };
            match (verdict, neighbor) {
                (None, _) => {
                    waiting.review_at = now + REVIEW_INTERVAL;
                    self.waiting.insert(source, waiting);
                }
                (Some(true), Some(neighbor)) => {
                    let reason = "the peer opened a new connection".to_owned();
                    let ending = Ending { reason, is_rejection: false };
                    neighbor.close(ending, &self.settings, now, &mut self.actions);
                    neighbor.open(
                        waiting.connection,
                        SessionState::Initialized,
                        &self.settings,
                        now,
                    );
                    neighbor.handle_data(&waiting.received, &self.settings, now, &mut self.actions);
                }
                (_, Some(neighbor)) => {
                    neighbor.note_second_connection(now, &mut self.actions);
                    self.refuse(waiting.connection, StatusCode::SHUTDOWN);
                }
                (_, None) => self.refuse(waiting.connection, StatusCode::NO_HELLO),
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

/// Whether the connection takes the neighbour's session. Nothing, while that can't be told.
fn judge(neighbor: &Neighbor, waiting: &Waiting, has_expired: bool, now: Time) -> Option<bool> {
    let session = neighbor.session.as_ref().map(|(_, session)| session);
    let Some(session) = session.filter(|it| it.state == SessionState::Operational) else {
        return Some(true);
    };
    if has_expired || session.last_heard > waiting.arrived + REVIEW_INTERVAL {
        return Some(false);
    }
    (waiting.has_initialization() && session.has_missed_keepalive(now)).then_some(true)
}
