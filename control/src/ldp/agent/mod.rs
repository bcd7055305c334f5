//! The agent passes each input to the neighbour that it concerns, and queues the actions that
//! result.

mod admission;
mod pending;

use std::collections::{BTreeMap, VecDeque};
use std::net::Ipv4Addr;

use pending::PendingConnection;
use plesio_dataplane::{Label, Time};

use super::bindings::{change_own_label, send_addresses};
use super::discovery::{AcceptedHello, HelloPath, HelloSender, RefusedHello};
use super::neighbor::Neighbor;
use super::session::SessionEnd;
use super::wire::{Kind, Message, StatusCode};
use super::{
    Action, Binding, ConnectionId, MAX_NEIGHBORS, NeighborStatus, PseudowireConfig, PwId,
    SessionState, Settings,
};

/// This LSR's LDP: discovery, a session with each neighbour, and the labels of tunnels and
/// pseudowires.
///
/// After giving it any input, drain [`poll_action`](Agent::poll_action) and ask
/// [`poll_timeout`](Agent::poll_timeout) again.
pub struct Agent {
    settings: Settings,
    hello_sender: HelloSender,
    neighbors: BTreeMap<Ipv4Addr, Neighbor>,
    /// Incoming connections that have no session yet, by source address.
    pending: BTreeMap<Ipv4Addr, PendingConnection>,
    actions: VecDeque<Action>,
    /// The last connection id that was given out.
    last_connection_id: u64,
    /// A neighbour has been forgotten, with its labels, since `poll_tunnels_changed` was called.
    has_lost_tunnels: bool,
}

impl Agent {
    /// An agent whose first Hellos are already queued.
    pub fn new(settings: Settings, now: Time) -> Agent {
        let hello_sender = HelloSender::new(settings.router_id);
        let mut agent = Agent {
            settings: settings.clone(),
            hello_sender,
            neighbors: BTreeMap::new(),
            pending: BTreeMap::new(),
            actions: VecDeque::new(),
            last_connection_id: 0,
            has_lost_tunnels: false,
        };
        agent.configure(settings, now);
        agent
    }

    /// Changes the settings. Sessions that are still wanted go on. A new router id is ignored.
    pub fn configure(&mut self, settings: Settings, now: Time) {
        let router_id = self.settings.router_id;
        let old = std::mem::replace(&mut self.settings, Settings { router_id, ..settings });
        self.hello_sender.configure(&self.settings, now);
        for (address, _) in self.settings.peers.iter().filter(|(_, peer)| peer.is_targeted) {
            self.neighbors.entry(*address).or_insert_with(|| Neighbor::new(*address));
        }
        for neighbor in self.neighbors.values_mut() {
            neighbor.adjacencies.retain(|path, _| self.hello_sender.has(*path));
            if neighbor.adjacencies.is_empty() {
                neighbor.fail(StatusCode::SHUTDOWN, &self.settings, now, &mut self.actions);
            }
            if let (_, Some(out)) = neighbor.pseudowires_and_writer() {
                change_own_label(&old, &self.settings, out);
                let old_addresses = [&[router_id], &old.addresses[..]].concat();
                let new_addresses = [&[router_id], &self.settings.addresses[..]].concat();
                send_addresses(Kind::Address, &new_addresses, &old_addresses, out);
                send_addresses(Kind::AddressWithdraw, &old_addresses, &new_addresses, out);
            }
        }
        self.handle_timeout(now);
    }

    /// Advertises a pseudowire to `peer`, now or as soon as there is a session.
    pub fn add_pseudowire(&mut self, peer: Ipv4Addr, config: &PseudowireConfig, now: Time) {
        let (pseudowires, out) = self
            .neighbors
            .entry(peer)
            .or_insert_with(|| Neighbor::new(peer))
            .pseudowires_and_writer();
        pseudowires.add(config, out, now);
    }

    /// Withdraws and forgets a pseudowire, and any signalling pseudowire that is paired with it.
    pub fn remove_pseudowire(&mut self, peer: Ipv4Addr, id: &PwId) {
        if let Some((pseudowires, out)) =
            self.neighbors.get_mut(&peer).map(Neighbor::pseudowires_and_writer)
        {
            pseudowires.remove(id, out);
        }
    }

    /// Withdraws a pseudowire's label until further notice, or advertises it again.
    pub fn withhold(&mut self, peer: Ipv4Addr, id: &PwId, is_withheld: bool, now: Time) {
        if let Some((pseudowires, out)) =
            self.neighbors.get_mut(&peer).map(Neighbor::pseudowires_and_writer)
        {
            pseudowires.withhold(id, is_withheld, out, now);
        }
    }

    /// Sends a CR-LDP message. It is dropped if there is no session.
    pub fn send(&mut self, peer: Ipv4Addr, message: &Message) {
        if let Some((_, Some(out))) =
            self.neighbors.get_mut(&peer).map(Neighbor::pseudowires_and_writer)
        {
            out.push(message);
        }
    }

    /// Tries again the pseudowires whose mismatch was fatal.
    pub fn retry(&mut self, now: Time) {
        for (pseudowires, out) in self.neighbors.values_mut().map(Neighbor::pseudowires_and_writer)
        {
            if let Some(out) = out {
                pseudowires.retry(out, now);
            }
        }
    }

    /// Closes a session so that it opens afresh, as it must after its MD5 key has changed.
    pub fn reset_session(&mut self, peer: Ipv4Addr, now: Time) {
        let is_meant = |(address, it): &(&Ipv4Addr, &mut Neighbor)| {
            **address == peer || it.connects_from(peer)
        };
        if let Some((_, neighbor)) = self.neighbors.iter_mut().find(is_meant) {
            neighbor.fail(StatusCode::SHUTDOWN, &self.settings, now, &mut self.actions);
        }
        if let Some(PendingConnection { connection, .. }) = self.pending.remove(&peer) {
            self.actions.push_back(Action::Close { connection });
        }
    }

    /// Calls `obstacle` for each neighbour without a session, to learn why this host can't reach
    /// it. An answer, such as a missing route, is reported as that neighbour's reason.
    pub fn set_obstacles(&mut self, obstacle: impl Fn(Ipv4Addr) -> Option<String>) {
        for neighbor in self.neighbors.values_mut() {
            neighbor.set_obstacle(&obstacle);
        }
    }

    /// Withdraws every label and closes every session. `has_failed` says that the engine has died.
    pub fn shut_down(&mut self, has_failed: bool, now: Time) {
        for neighbor in self.neighbors.values_mut() {
            if let (pseudowires, Some(out)) = neighbor.pseudowires_and_writer() {
                pseudowires.withdraw_all(has_failed, out);
            }
        }
        self.configure(Settings::new(self.settings.router_id), now);
    }

    /// Takes the payload of a UDP datagram. `link` is the index of the interface on which a
    /// multicast datagram came, and `None` for a unicast one.
    pub fn handle_hello(
        &mut self,
        datagram: &[u8],
        source: Ipv4Addr,
        link: Option<u32>,
        now: Time,
    ) {
        let mut hello = match AcceptedHello::read(datagram, source, link, &self.settings) {
            Ok(hello) => hello,
            Err(RefusedHello { senders, reason }) => {
                let sender = senders.into_iter().find(|it| self.neighbors.contains_key(it));
                if let Some(neighbor) = sender.and_then(|it| self.neighbors.get_mut(&it)) {
                    neighbor.note_refused_hello(reason, now);
                }
                return;
            }
        };
        self.merge_same_lsr(&mut hello, now);
        if self.neighbors.len() >= MAX_NEIGHBORS && !self.neighbors.contains_key(&hello.address) {
            return;
        }
        let neighbor =
            self.neighbors.entry(hello.address).or_insert_with(|| Neighbor::new(hello.address));
        self.hello_sender.fit_hold_time(hello.path, hello.hold);
        let needs_answer = neighbor.handle_hello(&hello, now);
        if needs_answer {
            self.hello_sender.send_soon(hello.path, now);
        }
        self.review_pending(now);
    }

    /// Keeps one neighbour for each LSR. Its Link Hellos may name it by another address than the
    /// config does; the two are then merged under the config's address.
    fn merge_same_lsr(&mut self, hello: &mut AcceptedHello, now: Time) {
        let identity = Some((hello.id, hello.transport));
        let is_same_lsr = |(address, neighbor): &(&Ipv4Addr, &mut Neighbor)| {
            **address != hello.address && neighbor.identity == identity
        };
        let Some((address, duplicate)) = self.neighbors.iter_mut().find(is_same_lsr) else {
            return;
        };
        if !self.settings.peers.contains_key(&hello.address) {
            hello.address = *address;
        } else if !self.settings.peers.contains_key(address) {
            duplicate.fail(StatusCode::SHUTDOWN, &self.settings, now, &mut self.actions);
            duplicate.identity = None;
            let adjacencies = std::mem::take(&mut duplicate.adjacencies);
            if let Some(neighbor) = self.neighbors.get_mut(&hello.address) {
                neighbor.adjacencies.extend(adjacencies);
            }
            self.neighbors
                .retain(|address, it| !it.is_idle() || self.settings.peers.contains_key(address));
            self.has_lost_tunnels = true;
        }
    }

    /// The connection of an [`Action::Connect`] has opened.
    pub fn handle_connected(&mut self, connection: ConnectionId) {
        if let Some((_, session)) = neighbor_on(&mut self.neighbors, connection)
            .and_then(|neighbor| neighbor.session.as_mut())
        {
            session.handle_connected();
        }
    }

    /// Takes bytes from a TCP connection. They need not end with a PDU.
    pub fn handle_data(&mut self, connection: ConnectionId, bytes: &[u8], now: Time) {
        if let Some(neighbor) = neighbor_on(&mut self.neighbors, connection) {
            neighbor.handle_data(bytes, &self.settings, now, &mut self.actions);
        } else {
            self.keep_early_data(connection, bytes);
        }
        self.review_pending(now);
    }

    /// The connection has failed, or the peer has closed it.
    pub fn handle_closed(&mut self, connection: ConnectionId, reason: &str, now: Time) {
        match neighbor_on(&mut self.neighbors, connection) {
            Some(neighbor) => {
                let state = neighbor.session.as_ref().map(|(_, session)| session.state);
                let reason = match state {
                    Some(SessionState::OpenSent) => {
                        format!("{reason}, with our Initialization unanswered")
                    }
                    _ => reason.to_owned(),
                };
                let end = SessionEnd { reason, is_rejection: false };
                neighbor.close(end, &self.settings, now, &mut self.actions)
            }
            None => self.pending.retain(|_, pending| pending.connection != connection),
        }
        self.review_pending(now);
    }

    /// When to call [`handle_timeout`](Agent::handle_timeout). `None` if no timer is running.
    pub fn poll_timeout(&self) -> Option<Time> {
        let neighbors =
            self.neighbors.values().filter_map(|neighbor| neighbor.deadline(&self.settings));
        neighbors
            .chain(self.hello_sender.deadline())
            .chain(self.pending.values().map(|pending| pending.review_at))
            .min()
    }

    /// Sends the Hellos and KeepAlives that are due, expires old state, and opens connections.
    pub fn handle_timeout(&mut self, now: Time) {
        self.hello_sender.send_due(&self.settings, now, |path, pdu| {
            self.actions.push_back(Action::SendHello { path, pdu })
        });
        for neighbor in self.neighbors.values_mut() {
            neighbor.handle_timeout(&self.settings, now, &mut self.actions);
            if let Some((_, to)) =
                neighbor.next_attempt(&self.settings).filter(|(due, _)| *due <= now)
            {
                self.last_connection_id += 1;
                let connection = ConnectionId(self.last_connection_id);
                neighbor.open(connection, SessionState::Connecting, &self.settings, now);
                self.actions.push_back(Action::Connect { connection, to });
            }
        }
        let unwanted = |address: &Ipv4Addr, neighbor: &mut Neighbor| {
            neighbor.is_idle() && !self.hello_sender.has(HelloPath::Targeted(*address))
        };
        let forgotten = self.neighbors.extract_if(.., unwanted).count();
        self.has_lost_tunnels |= forgotten > 0;
        self.review_pending(now);
    }

    /// The next thing for the caller to do. Call it until it returns `None`.
    pub fn poll_action(&mut self) -> Option<Action> {
        if self.actions.is_empty() {
            for neighbor in self.neighbors.values_mut() {
                neighbor.flush(&mut self.actions);
            }
        }
        self.actions.pop_front()
    }

    /// The tokens of the pseudowires whose [`binding`](Agent::binding) may have changed.
    pub fn poll_changed(&mut self) -> Vec<u32> {
        let mut tokens = Vec::new();
        for neighbor in self.neighbors.values_mut() {
            tokens.extend(std::mem::take(&mut neighbor.pseudowires.changed));
        }
        tokens.sort_unstable();
        tokens.dedup();
        tokens
    }

    /// Whether any [`tunnel_label`](Agent::tunnel_label) may have changed.
    pub fn poll_tunnels_changed(&mut self) -> bool {
        let mut has_changed = std::mem::take(&mut self.has_lost_tunnels);
        for neighbor in self.neighbors.values_mut() {
            has_changed |= neighbor.bindings.has_changed;
            neighbor.bindings.has_changed = false;
        }
        has_changed
    }

    /// A pseudowire's labels, or why it is down. An unknown pseudowire has the default.
    pub fn binding(&self, peer: Ipv4Addr, id: &PwId) -> Binding {
        self.neighbors.get(&peer).map(|neighbor| neighbor.binding(id)).unwrap_or_default()
    }

    /// The label that takes a packet from `next_hop` to `peer`. It is implicit null if no label is
    /// needed, and `None` if `next_hop` has given us none.
    pub fn tunnel_label(&self, next_hop: Ipv4Addr, peer: Ipv4Addr) -> Option<Label> {
        let is_next_hop = |(address, neighbor): &(&Ipv4Addr, &Neighbor)| {
            let sends_hellos_from_there = neighbor.adjacencies.iter().any(|(path, (_, source))| {
                matches!(path, HelloPath::Link(_)) && *source == next_hop
            });
            **address == next_hop
                || neighbor.bindings.has_address(next_hop)
                || sends_hellos_from_there
        };
        let (address, neighbor) = self.neighbors.iter().find(is_next_hop)?;
        neighbor.bindings.label_for(peer).or((*address == peer).then_some(Label::IMPLICIT_NULL))
    }

    /// Every configured or discovered neighbour, in the order of their addresses.
    pub fn neighbors(&self, now: Time) -> Vec<NeighborStatus> {
        self.neighbors.values().map(|neighbor| neighbor.status(&self.settings, now)).collect()
    }
}

/// The neighbour whose session uses this connection.
fn neighbor_on(
    neighbors: &mut BTreeMap<Ipv4Addr, Neighbor>,
    connection: ConnectionId,
) -> Option<&mut Neighbor> {
    neighbors
        .values_mut()
        .find(|neighbor| neighbor.session.as_ref().is_some_and(|(id, _)| *id == connection))
}
