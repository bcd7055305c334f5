//! One neighbour across its sessions: adjacencies, connection attempts and graceful restart.

use std::collections::{BTreeMap, VecDeque};
use std::net::Ipv4Addr;
use std::time::Duration;

use plesio_dataplane::Time;
use serde::Serialize;

use super::bindings::{self, Bindings};
use super::discovery::{AcceptedHello, HelloPath};
use super::pseudowires::Pseudowires;
use super::session::{Event, Session, SessionEnd, SessionState};
use super::wire::{Fec, Kind, LdpId, Message, PduWriter, PwFec, Restart, StatusCode};
use super::{Action, Binding, ConnectionId, PwId, Settings};

const FIRST_RETRY: Duration = Duration::from_millis(250);
/// RFC 5036, section 2.5.3: after a refused Initialization, from 15 s to 2 minutes.
const REJECTION_RETRIES: (Duration, Duration) = (Duration::from_secs(15), Duration::from_secs(120));
const OTHER_RETRIES: (Duration, Duration) = (FIRST_RETRY, Duration::from_secs(8));
/// After a session that lasted this long, the back-off starts again from its least.
const STABLE_AFTER: Duration = Duration::from_secs(10);
/// How long a refused Hello is remembered: the default hold time.
const REFUSAL_TIME: Duration = Duration::from_secs(45);
/// The least time between two log lines about refused connections.
const BETWEEN_NOTES: Duration = Duration::from_secs(60);

/// What is reported of one neighbour and its session.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct NeighborStatus {
    /// The address by which the config knows it, or else its LSR id.
    pub address: Ipv4Addr,
    /// How far its session has come.
    pub state: SessionState,
    /// Why there is no session. `None` while it is operational.
    pub reason: Option<String>,
    /// From its Hellos. `None` until one has been accepted.
    pub lsr_id: Option<Ipv4Addr>,
    /// Our role: "active" if we open the TCP connection, or "passive". `None` until a Hello has
    /// been accepted.
    pub role: Option<&'static str>,
    /// Whether there is a Targeted Hello adjacency.
    pub targeted: bool,
    /// Whether there is a Link Hello adjacency.
    pub link: bool,
    /// Whether it is configured with a TCP MD5 key.
    pub md5: bool,
    /// The negotiated KeepAlive Time. `None` unless the session is operational.
    pub keepalive_s: Option<u16>,
    /// How long the session has been operational. `None` if it is not.
    pub uptime_s: Option<u64>,
    /// Whether both ends offer graceful restart.
    pub graceful_restart: bool,
    /// Whether labels from a lost session are still in use.
    pub restarting: bool,
    /// The pseudowires that we have configured toward it. A pair counts as two.
    pub pseudowires: usize,
    /// Its pseudowire mappings that we hold.
    pub mappings: usize,
    /// Its mappings that we released for being over [`MAX_BINDINGS`](super::MAX_BINDINGS).
    pub mappings_dropped: u64,
    /// Second connections that it has opened beside a working session.
    pub connections_refused: u64,
}

pub(super) struct Neighbor {
    address: Ipv4Addr,
    pub pseudowires: Pseudowires,
    pub bindings: Bindings,
    /// Each with when it expires, and the source of its Hellos.
    pub adjacencies: BTreeMap<HelloPath, (Time, Ipv4Addr)>,
    /// Its identifier and transport address.
    pub identity: Option<(LdpId, Ipv4Addr)>,
    pub session: Option<(ConnectionId, Session)>,
    /// A session has closed since its last Hello, so the next Hello is answered at once.
    pub may_have_restarted: bool,
    operational_since: Option<Time>,
    /// Why the last session ended.
    problem: Option<String>,
    /// Why this host can't reach it, such as a missing route.
    obstacle: Option<String>,
    /// Why its Hellos are refused, and until when that is remembered.
    refusal: Option<(String, Time)>,
    connections_refused: u64,
    next_note: Time,
    retry_at: Time,
    backoff: Duration,
    /// In a graceful restart, when the labels of the lost session are dropped.
    stale_until: Option<Time>,
}

impl Neighbor {
    pub(super) fn new(address: Ipv4Addr) -> Neighbor {
        Neighbor {
            address,
            pseudowires: Pseudowires::new(address),
            bindings: Bindings::default(),
            adjacencies: BTreeMap::new(),
            identity: None,
            session: None,
            may_have_restarted: false,
            operational_since: None,
            problem: None,
            obstacle: None,
            refusal: None,
            connections_refused: 0,
            next_note: Time::ZERO,
            retry_at: Time::ZERO,
            backoff: Duration::ZERO,
            stale_until: None,
        }
    }

    /// The pseudowires, and where to write while the session is operational.
    pub(super) fn pseudowires_and_writer(&mut self) -> (&mut Pseudowires, Option<&mut PduWriter>) {
        let session = self
            .session
            .as_mut()
            .map(|(_, session)| session)
            .filter(|session| session.state == SessionState::Operational);
        (&mut self.pseudowires, session.map(|session| &mut session.writer))
    }

    pub(super) fn is_idle(&self) -> bool {
        self.adjacencies.is_empty()
            && self.session.is_none()
            && self.stale_until.is_none()
            && !self.pseudowires.is_configured()
    }

    pub(super) fn connects_from(&self, source: Ipv4Addr) -> bool {
        self.identity.is_some_and(|(_, transport)| transport == source)
            && !self.adjacencies.is_empty()
    }

    /// Sends something on a working session, to learn whether the peer still has it.
    pub(super) fn probe(&mut self, now: Time) {
        if let Some((_, session)) =
            self.session.as_mut().filter(|_| self.operational_since.is_some())
        {
            session.send_keepalive(now);
        }
    }

    pub(super) fn note_second_connection(&mut self, now: Time, actions: &mut VecDeque<Action>) {
        self.connections_refused += 1;
        if now >= self.next_note {
            self.next_note = now + BETWEEN_NOTES;
            let text = "refused a second connection, and kept the session".to_owned();
            actions.push_back(Action::Note { peer: self.address, text });
        }
    }

    pub(super) fn set_obstacle(&mut self, obstacle: impl Fn(Ipv4Addr) -> Option<String>) {
        let transport = self.identity.filter(|_| !self.adjacencies.is_empty()).map(|(_, it)| it);
        self.obstacle = match self.operational_since {
            Some(_) => None,
            None => obstacle(transport.unwrap_or(self.address)),
        };
    }

    pub(super) fn note_refused_hello(&mut self, reason: String, now: Time) {
        self.refusal = Some((format!("we refuse its Hellos: {reason}"), now + REFUSAL_TIME));
    }

    /// Returns whether to answer at once.
    pub(super) fn handle_hello(&mut self, hello: &AcceptedHello, now: Time) -> bool {
        let identity = Some((hello.id, hello.transport));
        // Hellos are easy to forge, so they can't take a session from its owner.
        if self.session.is_some() && self.identity != identity {
            return false;
        }
        self.identity = identity;
        self.refusal = None;
        let expires = now + hello.hold;
        let old = self.adjacencies.insert(hello.path, (expires, hello.source));
        let is_new = old.is_none();
        let is_back = std::mem::take(&mut self.may_have_restarted);
        if (is_new || is_back) && self.backoff < REJECTION_RETRIES.0 {
            self.retry_at = self.retry_at.min(now + FIRST_RETRY / 2);
        }
        is_new || is_back
    }

    /// When and where to connect, if that is our role and there is no session.
    pub(super) fn next_attempt(&self, settings: &Settings) -> Option<(Time, Ipv4Addr)> {
        let (_, transport) =
            self.identity.filter(|_| self.session.is_none() && !self.adjacencies.is_empty())?;
        (settings.router_id > transport).then_some((self.retry_at, transport))
    }

    pub(super) fn open(
        &mut self,
        connection: ConnectionId,
        state: SessionState,
        settings: &Settings,
        now: Time,
    ) {
        let Some((peer, _)) = self.identity else { return };
        let restart = settings.graceful_restart.map(|time| {
            let millis = time.as_millis() as u32;
            Restart {
                reconnect_ms: millis,
                recovery_ms: if self.stale_until.is_some() { millis } else { 0 },
            }
        });
        let local = LdpId::of(settings.router_id);
        let session = Session::new(state, local, peer, settings.keepalive, restart, now);
        self.session = Some((connection, session));
    }

    pub(super) fn handle_data(
        &mut self,
        bytes: &[u8],
        settings: &Settings,
        now: Time,
        actions: &mut VecDeque<Action>,
    ) {
        let Some((_, session)) = &mut self.session else { return };
        let mut events = Vec::new();
        let outcome = session.handle_data(bytes, now, &mut events);
        for event in events {
            match event {
                Event::Operational => {
                    self.handle_operational(settings, now);
                    actions.push_back(Action::SessionChanged { peer: self.address, is_up: true });
                }
                Event::Message(message)
                    if message.fecs.contains(&Fec::CrLsp)
                        || (message.kind == Kind::Notification && message.fecs.is_empty()) =>
                {
                    actions.push_back(Action::CrLdp {
                        peer: self.address,
                        message: Box::new(message),
                    });
                }
                Event::Message(message) => self.handle_message(&message, settings, now),
            }
        }
        if let Err(end) = outcome {
            self.close(end, settings, now, actions);
        }
    }

    /// The session has become operational, so our addresses and labels are advertised.
    fn handle_operational(&mut self, settings: &Settings, now: Time) {
        self.operational_since = Some(now);
        self.problem = None;
        if self.stale_until.is_some() {
            self.keep_stale(self.restart_time(settings, |restart| restart.recovery_ms), now);
        }
        let (pseudowires, Some(out)) = self.pseudowires_and_writer() else { return };
        bindings::send_addresses(
            Kind::Address,
            &[&[settings.router_id], &settings.addresses[..]].concat(),
            &[],
            out,
        );
        out.push(&bindings::own_mapping(settings));
        out.end_pdu();
        pseudowires.advertise_all(out);
    }

    fn handle_message(&mut self, message: &Message, settings: &Settings, now: Time) {
        let Some((_, Session { writer: out, .. })) = &mut self.session else { return };
        if message.addresses.is_some() {
            self.bindings.handle_addresses(message);
        }
        for fec in &message.fecs {
            if message.kind == Kind::LabelWithdraw {
                let fec = match fec {
                    Fec::Pseudowire(fec) => {
                        Fec::Pseudowire(PwFec { parameters: Vec::new(), ..fec.clone() })
                    }
                    other => other.clone(),
                };
                out.push(&Message::about_fec(Kind::LabelRelease, fec, message.label));
            }
            self.bindings.handle_fec(fec, message, settings, out);
            self.pseudowires.handle_fec(fec, message, out, now);
        }
    }

    /// The lesser of our time and the peer's, if both offer graceful restart.
    fn restart_time(&self, settings: &Settings, millis: fn(Restart) -> u32) -> Duration {
        let theirs =
            self.session.as_ref().and_then(|(_, session)| session.peer_restart).map_or(0, millis);
        settings.graceful_restart.unwrap_or_default().min(Duration::from_millis(theirs.into()))
    }

    /// Keeps stale labels for `time` more, or drops them now if that is zero.
    fn keep_stale(&mut self, time: Duration, now: Time) {
        self.stale_until = (!time.is_zero()).then_some(now + time);
        if time.is_zero() {
            self.pseudowires.drop_stale();
            self.bindings.drop_stale();
        }
    }

    /// Ends the session with a notification.
    pub(super) fn fail(
        &mut self,
        code: StatusCode,
        settings: &Settings,
        now: Time,
        actions: &mut VecDeque<Action>,
    ) {
        if let Some((_, session)) = &mut self.session {
            let end = session.fail(code.into());
            self.close(end, settings, now, actions);
        }
    }

    pub(super) fn close(
        &mut self,
        end: SessionEnd,
        settings: &Settings,
        now: Time,
        actions: &mut VecDeque<Action>,
    ) {
        if let Some(since) = self.operational_since.take() {
            actions.push_back(Action::SessionChanged { peer: self.address, is_up: false });
            let text = format!("session closed: {}", end.reason);
            actions.push_back(Action::Note { peer: self.address, text });
            self.pseudowires.mark_stale();
            self.bindings.mark_stale();
            self.keep_stale(self.restart_time(settings, |restart| restart.reconnect_ms), now);
            if now.since(since) >= STABLE_AFTER || self.backoff >= REJECTION_RETRIES.0 {
                self.backoff = Duration::ZERO;
            }
        }
        self.flush(actions);
        let Some((connection, session)) = self.session.take() else { return };
        actions.push_back(Action::Close { connection });
        let (least, most) = if end.is_rejection { REJECTION_RETRIES } else { OTHER_RETRIES };
        self.backoff = (self.backoff * 2).clamp(least, most);
        // The first cause says more than the failed attempts that follow it.
        if session.state != SessionState::Connecting || self.problem.is_none() {
            self.problem = Some(end.reason);
        }
        self.retry_at = now + self.backoff;
        self.may_have_restarted = true;
    }

    pub(super) fn flush(&mut self, actions: &mut VecDeque<Action>) {
        let Some((connection, session)) = &mut self.session else { return };
        let bytes = session.writer.take();
        if !bytes.is_empty() {
            actions.push_back(Action::Send { connection: *connection, bytes });
        }
    }

    pub(super) fn deadline(&self, settings: &Settings) -> Option<Time> {
        let session = self.session.as_ref().map(|(_, session)| session.deadline());
        let timers = [
            session,
            self.stale_until,
            self.refusal.as_ref().map(|(_, until)| *until),
            self.pseudowires.deadline(),
            self.next_attempt(settings).map(|(due, _)| due),
        ];
        timers
            .into_iter()
            .flatten()
            .chain(self.adjacencies.values().map(|(expires, _)| *expires))
            .min()
    }

    pub(super) fn handle_timeout(
        &mut self,
        settings: &Settings,
        now: Time,
        actions: &mut VecDeque<Action>,
    ) {
        if self.refusal.as_ref().is_some_and(|(_, until)| *until <= now) {
            self.refusal = None;
        }
        self.adjacencies.retain(|_, (expires, _)| *expires > now);
        if self.adjacencies.is_empty() {
            self.fail(StatusCode::HOLD_TIMER_EXPIRED, settings, now, actions);
        }
        if let Some((_, session)) = &mut self.session
            && let Err(end) = session.handle_timeout(now)
        {
            self.close(end, settings, now, actions);
        }
        if self.stale_until.is_some_and(|until| until <= now) {
            self.keep_stale(Duration::ZERO, now);
        }
        let (pseudowires, out) = self.pseudowires_and_writer();
        pseudowires.check_pairs(out, now);
    }

    /// Why there is no session. `None` while it is operational.
    fn problem(&self) -> Option<&str> {
        if self.operational_since.is_some() {
            return None;
        }
        if let Some(obstacle) = &self.obstacle {
            return Some(obstacle);
        }
        if self.adjacencies.is_empty() {
            return Some(
                self.refusal.as_ref().map_or("no Hello is coming from it", |(why, _)| why),
            );
        }
        let awaited = self.session.as_ref().and_then(|(_, session)| session.state.awaited());
        let unopened = "its Hellos arrive, but the TCP session has not opened";
        Some(awaited.or(self.problem.as_deref()).unwrap_or(unopened))
    }

    pub(super) fn binding(&self, id: &PwId) -> Binding {
        self.pseudowires.binding(id, self.problem())
    }

    pub(super) fn status(&self, settings: &Settings, now: Time) -> NeighborStatus {
        let address = self.address;
        let session = self.session.as_ref().map(|(_, session)| session);
        let (pseudowires, mappings) = self.pseudowires.counts();
        let md5 = settings.peers.get(&address).is_some_and(|peer| peer.is_authenticated);
        // A wrong key keeps TCP from opening at all.
        let has_connected = session.is_some_and(|session| session.state.awaited().is_some());
        let hint =
            if md5 && !self.adjacencies.is_empty() && self.obstacle.is_none() && !has_connected {
                " (check that both ends have the same MD5 key)"
            } else {
                ""
            };
        NeighborStatus {
            address,
            state: session.map_or(SessionState::NonExistent, |session| session.state),
            reason: self.problem().map(|problem| format!("{problem}{hint}")),
            lsr_id: self.identity.map(|(id, _)| id.lsr),
            role: self.identity.map(|(_, transport)| {
                if settings.router_id > transport { "active" } else { "passive" }
            }),
            targeted: self.adjacencies.contains_key(&HelloPath::Targeted(address)),
            link: self.adjacencies.keys().any(|path| matches!(path, HelloPath::Link(_))),
            md5,
            keepalive_s: self.operational_since.and(session).map(|session| session.keepalive),
            uptime_s: self.operational_since.map(|since| now.since(since).as_secs()),
            graceful_restart: !self
                .restart_time(settings, |restart| restart.reconnect_ms)
                .is_zero(),
            restarting: self.stale_until.is_some(),
            pseudowires,
            mappings,
            mappings_dropped: self.pseudowires.dropped,
            connections_refused: self.connections_refused,
        }
    }
}
