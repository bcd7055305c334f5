//! The agent: it passes each input to its neighbour, and gathers what they want done.

mod admission;

use std::collections::{BTreeMap, VecDeque};
use std::net::Ipv4Addr;

use admission::Waiting;
use plesio_dataplane::{Label, Time};

use super::bindings::{change_own_label, send_addresses};
use super::discovery::{Greeter, Greeting, HelloPath, Refusal};
use super::neighbor::Neighbor;
use super::session::Ending;
use super::wire::{Kind, Message, StatusCode};
use super::{
    Binding, MAX_NEIGHBORS, NeighborStatus, PseudowireConfig, PwId, SessionState, Settings,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ConnectionId(u64);

#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Action {
    SendHello {
        path: HelloPath,
        pdu: Vec<u8>,
    },
    /// Open TCP from the router id, then call `handle_connected` or `handle_closed`.
    Connect {
        connection: ConnectionId,
        to: Ipv4Addr,
    },
    Send {
        connection: ConnectionId,
        bytes: Vec<u8>,
    },
    /// After what is queued has been sent.
    Close {
        connection: ConnectionId,
    },
    /// These two are for the GMPLS signaller.
    SessionChanged {
        peer: Ipv4Addr,
        is_up: bool,
    },
    CrLdp {
        peer: Ipv4Addr,
        message: Box<Message>,
    },
    /// For the log: what has happened, and may leave no trace in a status.
    Note {
        peer: Ipv4Addr,
        text: String,
    },
}

pub struct Agent {
    settings: Settings,
    greeter: Greeter,
    neighbors: BTreeMap<Ipv4Addr, Neighbor>,
    waiting: BTreeMap<Ipv4Addr, Waiting>,
    actions: VecDeque<Action>,
    connections: u64,
    has_lost_tunnels: bool,
}

impl Agent {
    pub fn new(settings: Settings, now: Time) -> Agent {
        let greeter = Greeter::new(settings.router_id);
        let mut agent = Agent {
            settings: settings.clone(),
            greeter,
            neighbors: BTreeMap::new(),
            waiting: BTreeMap::new(),
            actions: VecDeque::new(),
            connections: 0,
            has_lost_tunnels: false,
        };
        agent.configure(settings, now);
        agent
    }

    /// Sessions that are still wanted go on. The router id can't change.
    pub fn configure(&mut self, settings: Settings, now: Time) {
        let router_id = self.settings.router_id;
        let old = std::mem::replace(&mut self.settings, Settings { router_id, ..settings });
        self.greeter.configure(&self.settings, now);
        for (address, _) in self.settings.peers.iter().filter(|(_, peer)| peer.is_targeted) {
            self.neighbors.entry(*address).or_insert_with(|| Neighbor::new(*address));
        }
        for neighbor in self.neighbors.values_mut() {
            neighbor.adjacencies.retain(|path, _| self.greeter.has(*path));
            if neighbor.adjacencies.is_empty() {
                neighbor.fail(StatusCode::SHUTDOWN, &self.settings, now, &mut self.actions);
            }
            if let (_, Some(out)) = neighbor.parts() {
                change_own_label(&old, &self.settings, out);
                let [old, new] = [&old, &self.settings]
                    .map(|settings| [&[router_id], &settings.addresses[..]].concat());
                send_addresses(Kind::Address, &new, &old, out);
                send_addresses(Kind::AddressWithdraw, &old, &new, out);
            }
        }
        self.handle_timeout(now);
    }

    pub fn add_pseudowire(&mut self, peer: Ipv4Addr, config: &PseudowireConfig, now: Time) {
        let (pseudowires, out) =
            self.neighbors.entry(peer).or_insert_with(|| Neighbor::new(peer)).parts();
        pseudowires.add(config, out, now);
    }

    pub fn remove_pseudowire(&mut self, peer: Ipv4Addr, id: &PwId) {
        if let Some((pseudowires, out)) = self.neighbors.get_mut(&peer).map(Neighbor::parts) {
            pseudowires.remove(id, out);
        }
    }

    /// Withdraws a pseudowire's label and keeps it back, or offers it again.
    pub fn withhold(&mut self, peer: Ipv4Addr, id: &PwId, is_withheld: bool, now: Time) {
        if let Some((pseudowires, out)) = self.neighbors.get_mut(&peer).map(Neighbor::parts) {
            pseudowires.withhold(id, is_withheld, out, now);
        }
    }

    /// Sends a CR-LDP message, if there is a session.
    pub fn send(&mut self, peer: Ipv4Addr, message: &Message) {
        self.neighbors
            .get_mut(&peer)
            .and_then(|neighbor| neighbor.parts().1)
            .into_iter()
            .for_each(|out| out.push(message));
    }

    /// Tries again the pseudowires whose mismatch was fatal.
    pub fn retry(&mut self, now: Time) {
        for (pseudowires, out) in self.neighbors.values_mut().map(Neighbor::parts) {
            out.into_iter().for_each(|out| pseudowires.retry(out, now));
        }
    }

    /// Closes a session, which then opens again: for one, after its key has changed.
    pub fn reset_session(&mut self, peer: Ipv4Addr, now: Time) {
        let is_meant = |(address, it): &(&Ipv4Addr, &mut Neighbor)| {
            **address == peer || it.connects_from(peer)
        };
        if let Some((_, neighbor)) = self.neighbors.iter_mut().find(is_meant) {
            neighbor.fail(StatusCode::SHUTDOWN, &self.settings, now, &mut self.actions);
        }
        self.actions.extend(
            self.waiting
                .remove(&peer)
                .map(|Waiting { connection, .. }| Action::Close { connection }),
        );
    }

    /// Asks, for each neighbour without a session, what on this host keeps packets from it. An
    /// answer, such as a missing route, becomes that neighbour's reason.
    pub fn set_obstacles(&mut self, obstacle: impl Fn(Ipv4Addr) -> Option<String>) {
        self.neighbors.values_mut().for_each(|neighbor| neighbor.set_obstacle(&obstacle));
    }

    /// Withdraws every label and closes every session. `has_failed` says that the engine has died.
    pub fn shut_down(&mut self, has_failed: bool, now: Time) {
        for neighbor in self.neighbors.values_mut() {
            if let (pseudowires, Some(out)) = neighbor.parts() {
                pseudowires.withdraw_all(has_failed, out);
            }
        }
        self.configure(Settings::new(self.settings.router_id), now);
    }

    /// `link` is the interface of a multicast datagram.
    pub fn handle_hello(
        &mut self,
        datagram: &[u8],
        source: Ipv4Addr,
        link: Option<u32>,
        now: Time,
    ) {
        let mut greeting = match Greeting::read(datagram, source, link, &self.settings) {
            Ok(greeting) => greeting,
            Err(Refusal { senders, reason }) => {
                let sender = senders.into_iter().find(|it| self.neighbors.contains_key(it));
                if let Some(neighbor) = sender.and_then(|it| self.neighbors.get_mut(&it)) {
                    neighbor.note_refused_hello(reason, now);
                }
                return;
            }
        };
        self.join_namesake(&mut greeting, now);
        if self.neighbors.len() >= MAX_NEIGHBORS && !self.neighbors.contains_key(&greeting.address)
        {
            return;
        }
        let neighbor = self
            .neighbors
            .entry(greeting.address)
            .or_insert_with(|| Neighbor::new(greeting.address));
        self.greeter.keep_within(greeting.path, greeting.hold);
        if neighbor.handle_greeting(&greeting, now) {
            self.greeter.prompt(greeting.path, now);
        }
        self.review_waiting(now);
    }

    /// A router has one session, even if its link Hellos lack the address by which the config knows it.
    fn join_namesake(&mut self, greeting: &mut Greeting, now: Time) {
        let identity = Some((greeting.id, greeting.transport));
        let is_namesake = |(address, neighbor): &(&Ipv4Addr, &mut Neighbor)| {
            **address != greeting.address && neighbor.identity == identity
        };
        let Some((address, namesake)) = self.neighbors.iter_mut().find(is_namesake) else { return };
        if !self.settings.peers.contains_key(&greeting.address) {
            greeting.address = *address;
        } else if !self.settings.peers.contains_key(address) {
            namesake.fail(StatusCode::SHUTDOWN, &self.settings, now, &mut self.actions);
            namesake.identity = None;
            let adjacencies = std::mem::take(&mut namesake.adjacencies);
            if let Some(neighbor) = self.neighbors.get_mut(&greeting.address) {
                neighbor.adjacencies.extend(adjacencies);
            }
            self.neighbors
                .retain(|address, it| !it.is_idle() || self.settings.peers.contains_key(address));
            self.has_lost_tunnels = true;
        }
    }

    pub fn handle_connected(&mut self, connection: ConnectionId) {
        if let Some((_, session)) =
            owner(&mut self.neighbors, connection).and_then(|neighbor| neighbor.session.as_mut())
        {
            session.handle_connected();
        }
    }

    pub fn handle_data(&mut self, connection: ConnectionId, bytes: &[u8], now: Time) {
        if let Some(neighbor) = owner(&mut self.neighbors, connection) {
            neighbor.handle_data(bytes, &self.settings, now, &mut self.actions);
        } else {
            self.keep_early_data(connection, bytes);
        }
        self.review_waiting(now);
    }

    /// The connection has failed, or the peer has closed it.
    pub fn handle_closed(&mut self, connection: ConnectionId, reason: &str, now: Time) {
        match owner(&mut self.neighbors, connection) {
            Some(neighbor) => {
                let state = neighbor.session.as_ref().map(|(_, session)| session.state);
                let reason = match state {
                    Some(SessionState::OpenSent) => {
                        format!("{reason}, with our Initialization unanswered")
                    }
                    _ => reason.to_owned(),
                };
                let ending = Ending { reason, is_rejection: false };
                neighbor.close(ending, &self.settings, now, &mut self.actions)
            }
            None => self.waiting.retain(|_, waiting| waiting.connection != connection),
        }
        self.review_waiting(now);
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        let neighbors =
            self.neighbors.values().filter_map(|neighbor| neighbor.deadline(&self.settings));
        neighbors
            .chain(self.greeter.deadline())
            .chain(self.waiting.values().map(|waiting| waiting.review_at))
            .min()
    }

    pub fn handle_timeout(&mut self, now: Time) {
        self.greeter.send_due(&self.settings, now, |path, pdu| {
            self.actions.push_back(Action::SendHello { path, pdu })
        });
        for neighbor in self.neighbors.values_mut() {
            neighbor.handle_timeout(&self.settings, now, &mut self.actions);
            if let Some((_, to)) =
                neighbor.next_attempt(&self.settings).filter(|(due, _)| *due <= now)
            {
                self.connections += 1;
                let connection = ConnectionId(self.connections);
                neighbor.open(connection, SessionState::Connecting, &self.settings, now);
                self.actions.push_back(Action::Connect { connection, to });
            }
        }
        let unwanted = |address: &Ipv4Addr, neighbor: &mut Neighbor| {
            neighbor.is_idle() && !self.greeter.has(HelloPath::Targeted(*address))
        };
        self.has_lost_tunnels |= self.neighbors.extract_if(.., unwanted).count() > 0;
        self.review_waiting(now);
    }

    pub fn poll_action(&mut self) -> Option<Action> {
        if self.actions.is_empty() {
            self.neighbors.values_mut().for_each(|neighbor| neighbor.flush(&mut self.actions));
        }
        self.actions.pop_front()
    }

    /// The tokens of the pseudowires whose [`binding`](Agent::binding) may have changed.
    pub fn poll_changed(&mut self) -> Vec<u32> {
        let mut tokens: Vec<u32> = self
            .neighbors
            .values_mut()
            .flat_map(|neighbor| std::mem::take(&mut neighbor.pseudowires.changed))
            .collect();
        tokens.sort_unstable();
        tokens.dedup();
        tokens
    }

    /// Whether any [`tunnel_label`](Agent::tunnel_label) may have changed.
    pub fn poll_tunnels_changed(&mut self) -> bool {
        let flags = self.neighbors.values_mut().map(|neighbor| &mut neighbor.bindings.has_changed);
        flags.fold(std::mem::take(&mut self.has_lost_tunnels), |any, flag| {
            std::mem::take(flag) | any
        })
    }

    pub fn binding(&self, peer: Ipv4Addr, id: &PwId) -> Binding {
        self.neighbors.get(&peer).map(|neighbor| neighbor.binding(id)).unwrap_or_default()
    }

    /// The label that takes a packet from `next_hop` to `peer`: implicit null if none is needed.
    pub fn tunnel_label(&self, next_hop: Ipv4Addr, peer: Ipv4Addr) -> Option<Label> {
        let is_next_hop = |(address, neighbor): &(&Ipv4Addr, &Neighbor)| {
            let greets_from_there = neighbor.adjacencies.iter().any(|(path, (_, source))| {
                matches!(path, HelloPath::Link(_)) && *source == next_hop
            });
            **address == next_hop || neighbor.bindings.has_address(next_hop) || greets_from_there
        };
        let (address, neighbor) = self.neighbors.iter().find(is_next_hop)?;
        neighbor.bindings.label_for(peer).or((*address == peer).then_some(Label::IMPLICIT_NULL))
    }

    pub fn neighbors(&self, now: Time) -> Vec<NeighborStatus> {
        self.neighbors.values().map(|neighbor| neighbor.status(&self.settings, now)).collect()
    }
}

fn owner(
    neighbors: &mut BTreeMap<Ipv4Addr, Neighbor>,
    connection: ConnectionId,
) -> Option<&mut Neighbor> {
    neighbors
        .values_mut()
        .find(|neighbor| neighbor.session.as_ref().is_some_and(|(id, _)| *id == connection))
}
