//! One TCP connection's session: initialization, keepalives and errors (RFC 5036, section 2.5).

use std::time::Duration;

use plesio_dataplane::Time;
use serde::{Deserialize, Serialize};

use super::wire::{
    Fault, Kind, LdpId, MAX_PDU_LEN, Message, Pdu, PduWriter, Restart, SessionParameters, Status,
    StatusCode,
};

/// From the start of a connection to the end of initialization.
const SETUP_TIME: Duration = Duration::from_secs(15);
/// Typed wildcard FEC (RFC 5918) and unrecognized notification (RFC 5919).
const OUR_CAPABILITIES: [u16; 2] = [0x050B, 0x0603];

/// The states of RFC 5036, section 2.5.4, and one for opening the TCP connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum SessionState {
    /// There is no connection.
    NonExistent,
    /// We have the active role, and TCP has not opened yet.
    Connecting,
    /// We have the passive role, and wait for the peer's Initialization.
    Initialized,
    /// We have sent our Initialization, and wait for the peer's.
    OpenSent,
    /// We have accepted the peer's Initialization, and wait for its KeepAlive.
    OpenReceived,
    /// Labels can be exchanged.
    Operational,
}

impl SessionState {
    /// What the peer has yet to send, between the opening of TCP and that of the session.
    pub(super) fn awaited(self) -> Option<&'static str> {
        match self {
            SessionState::Initialized => Some("it has connected, and has sent no Initialization"),
            SessionState::OpenSent => {
                Some("TCP has opened, and it has not answered our Initialization")
            }
            SessionState::OpenReceived => {
                Some("it has not accepted our Initialization with a KeepAlive")
            }
            _ => None,
        }
    }
}

/// Why a session is over.
pub(super) struct SessionEnd {
    pub reason: String,
    /// Whether either end refused the other's Initialization, which calls for a long back-off.
    pub is_rejection: bool,
}

pub(super) enum Event {
    Operational,
    Message(Message),
}

pub(super) struct Session {
    pub state: SessionState,
    /// The KeepAlive Time in seconds: our proposal, and then the negotiated one.
    pub keepalive: u16,
    /// What the peer said of graceful restart.
    pub peer_restart: Option<Restart>,
    pub writer: PduWriter,
    pub last_heard: Time,
    own_restart: Option<Restart>,
    local: LdpId,
    peer: LdpId,
    /// The start of a PDU whose rest has not come.
    partial: Vec<u8>,
    expires: Time,
    next_keepalive: Option<Time>,
}

impl Session {
    pub(super) fn new(
        state: SessionState,
        local: LdpId,
        peer: LdpId,
        keepalive: u16,
        restart: Option<Restart>,
        now: Time,
    ) -> Session {
        Session {
            state,
            keepalive,
            peer_restart: None,
            writer: PduWriter::new(local),
            last_heard: now,
            own_restart: restart,
            local,
            peer,
            partial: Vec::new(),
            expires: now + SETUP_TIME,
            next_keepalive: None,
        }
    }

    pub(super) fn handle_connected(&mut self) {
        if self.state == SessionState::Connecting {
            self.send_initialization();
            self.state = SessionState::OpenSent;
        }
    }

    fn send_initialization(&mut self) {
        let mut message = Message::new(Kind::Initialization);
        let max_pdu_len = MAX_PDU_LEN as u16;
        message.session = Some(SessionParameters {
            version: 1,
            keepalive: self.keepalive,
            max_pdu_len,
            receiver: self.peer,
        });
        message.restart = self.own_restart;
        message.capabilities = OUR_CAPABILITIES.to_vec();
        self.writer.push(&message);
        self.writer.end_pdu();
    }

    /// Reads the PDUs that are now whole. Messages that came before an error are still added to
    /// `events`.
    pub(super) fn handle_data(
        &mut self,
        bytes: &[u8],
        now: Time,
        events: &mut Vec<Event>,
    ) -> Result<(), SessionEnd> {
        let mut buffer = std::mem::take(&mut self.partial);
        buffer.extend(bytes);
        let mut stream = &buffer[..];
        while let Some(pdu) =
            Pdu::split_off(&mut stream, MAX_PDU_LEN).map_err(|fault| self.fail(fault))?
        {
            if pdu.sender != self.peer {
                let is_first = self.state == SessionState::Initialized;
                let code =
                    if is_first { StatusCode::NO_HELLO } else { StatusCode::BAD_LDP_IDENTIFIER };
                return Err(self.fail(code.into()));
            }
            for message in pdu {
                match message {
                    Ok(message) => self.handle_message(message, now, events)?,
                    Err(fault) if fault.0.is_fatal => return Err(self.fail(fault)),
                    // No other message may come until the session is operational (section 2.5.3).
                    Err(Fault(status))
                        if status.code == StatusCode::UNKNOWN_MESSAGE_TYPE
                            && self.state != SessionState::Operational =>
                    {
                        return Err(
                            self.fail(Fault(Status::new(StatusCode::SHUTDOWN, status.about)))
                        );
                    }
                    Err(Fault(status)) => self.writer.push(&Message::notification(status)),
                }
            }
            if self.state == SessionState::Operational {
                self.expires = now + Duration::from_secs(self.keepalive.into());
            }
        }
        self.last_heard = now;
        self.partial = stream.to_vec();
        Ok(())
    }

    fn handle_message(
        &mut self,
        message: Message,
        now: Time,
        events: &mut Vec<Event>,
    ) -> Result<(), SessionEnd> {
        use SessionState::*;
        match (self.state, message.kind, message.status) {
            (_, Kind::Notification, Some(Status { code, is_fatal: true, about, .. })) => {
                // A Shutdown that names no message of ours is from a peer that is only stopping.
                let is_stopping = code == StatusCode::SHUTDOWN && about.0 == 0;
                let is_rejection = self.state != Operational && !is_stopping;
                return Err(SessionEnd {
                    reason: format!("the peer closed the session: {code}"),
                    is_rejection,
                });
            }
            (Initialized | OpenSent, Kind::Initialization, _) => {
                self.accept_parameters(&message, now)?
            }
            (OpenReceived, Kind::Keepalive, _) => {
                self.state = Operational;
                events.push(Event::Operational);
            }
            (Operational, Kind::Keepalive | Kind::Capability | Kind::Hello | Kind::Other, _) => {}
            (Operational, kind, _) if kind != Kind::Initialization => {
                events.push(Event::Message(message))
            }
            (_, Kind::Notification, _) => {}
            _ => {
                return Err(
                    self.fail(Fault(Status::new(StatusCode::SHUTDOWN, message.reference())))
                );
            }
        }
        Ok(())
    }

    fn accept_parameters(&mut self, message: &Message, now: Time) -> Result<(), SessionEnd> {
        let verdict = match message.session {
            Some(SessionParameters { version: 0 | 2.., .. }) | None => {
                Err(StatusCode::BAD_PROTOCOL_VERSION)
            }
            Some(SessionParameters { keepalive: 0, .. }) => Err(StatusCode::BAD_KEEPALIVE_TIME),
            Some(parameters) if parameters.receiver != self.local => Err(StatusCode::NO_HELLO),
            Some(parameters) => Ok(parameters),
        };
        let parameters =
            verdict.map_err(|code| self.fail(Fault(Status::new(code, message.reference()))))?;
        if self.state == SessionState::Initialized {
            self.send_initialization();
        }
        if parameters.max_pdu_len > 255 {
            self.writer.max_len = MAX_PDU_LEN.min(parameters.max_pdu_len.into());
        }
        self.keepalive = self.keepalive.min(parameters.keepalive);
        self.peer_restart = message.restart;
        self.state = SessionState::OpenReceived;
        self.send_keepalive(now);
        Ok(())
    }

    /// Peers send two or three KeepAlives in each KeepAlive Time, so a silence of over half of it
    /// means that one is missing.
    pub(super) fn has_missed_keepalive(&self, now: Time) -> bool {
        now.since(self.last_heard) > Duration::from_secs(self.keepalive.into()).mul_f64(0.55)
    }

    pub(super) fn send_keepalive(&mut self, now: Time) {
        self.writer.push(&Message::new(Kind::Keepalive));
        self.writer.end_pdu();
        self.next_keepalive = Some(now + Duration::from_secs(self.keepalive.into()) / 3);
    }

    /// Tells the peer why the session ends.
    pub(super) fn fail(&mut self, Fault(status): Fault) -> SessionEnd {
        if self.state != SessionState::Connecting {
            self.writer.end_pdu();
            self.writer.push(&Message::notification(status));
        }
        let is_opening =
            !matches!(self.state, SessionState::Connecting | SessionState::Operational);
        SessionEnd {
            reason: format!("we closed the session: {}", status.code),
            is_rejection: is_opening && status.about.0 != 0,
        }
    }

    pub(super) fn deadline(&self) -> Time {
        self.next_keepalive.map_or(self.expires, |keepalive| keepalive.min(self.expires))
    }

    pub(super) fn handle_timeout(&mut self, now: Time) -> Result<(), SessionEnd> {
        if now >= self.expires && self.state == SessionState::Connecting {
            return Err(SessionEnd {
                reason: "the TCP connection got no answer".to_owned(),
                is_rejection: false,
            });
        }
        if now >= self.expires {
            let end = self.fail(StatusCode::KEEPALIVE_TIMER_EXPIRED.into());
            let reason = self.state.awaited().map_or(end.reason, str::to_owned);
            return Err(SessionEnd { reason, ..end });
        }
        if self.next_keepalive.is_some_and(|due| due <= now) {
            self.send_keepalive(now);
        }
        Ok(())
    }
}
