//! The signaller: ingress, transit and egress, for both protocols.

mod addresses;
mod admission;
mod channel;
mod cr_ldp_input;
mod delivery;
mod explicit_route;
mod ingress;
mod legs;
mod lsp;
mod modify;
mod path;
mod reservation;
mod rsvp_input;
mod status;
mod teardown;

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, BinaryHeap, HashMap, VecDeque};
use std::net::Ipv4Addr;
use std::time::Duration;

pub use addresses::Adjacency;
use channel::Channel;
use delivery::Delivery;
use ingress::Wish;
use lsp::{Lsp, Side};
use plesio_dataplane::Time;
pub use status::{
    CrossConnect, Intent, LinkConfig, LinkStatus, LspState, LspStatus, Role, Termination,
};

use super::message::{Body, Envelope, Failure};
use super::problem::Problem;
use super::rsvp::{self, Datagram};
use super::{LabelSet, LspKey, Protocol, Space, cr_ldp};
use crate::LabelPool;
use crate::ldp::wire::Message;

pub const MAX_LSPS: usize = 131_072;
const FIRST_RETRY: Duration = Duration::from_millis(500);
/// Our LDP requests have ids from here on, clear of the session's own.
const FIRST_REQUEST_ID: u32 = 1 << 31;

#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Output {
    /// From the router id, straight to a neighbour.
    Rsvp {
        to: Ipv4Addr,
        bytes: Vec<u8>,
    },
    /// From another address, or with Router Alert. There is none before [`Signaller::set_host`].
    RsvpDatagram(Datagram),
    CrLdp {
        to: Ipv4Addr,
        message: Box<Message>,
    },
    /// Answer it with [`Signaller::handle_fabric`].
    Connect {
        key: LspKey,
        change: u64,
        connection: Box<CrossConnect>,
    },
    Disconnect(Box<CrossConnect>),
}

struct Link {
    config: LinkConfig,
    space: Space,
    lsps: usize,
    adjacency: Option<Adjacency>,
    /// The bandwidths of the LSPs in each session that shares. The link reserves the largest.
    shared: HashMap<LspKey, Vec<f64>>,
}

pub struct Signaller {
    /// The node's MPLS labels, which pseudowires draw on too.
    pub labels: LabelPool,
    /// How often RSVP state is sent again.
    pub refresh: Duration,
    /// Whether cross-connects wait for an answer.
    pub has_fabric: bool,
    /// Whether we offer and use RFC 2961. Its messages are understood either way.
    pub reduces_refreshes: bool,
    /// How long neighbours are asked to keep our LSPs while we are silent.
    pub restart_time: Duration,
    node: Ipv4Addr,
    host_addresses: Vec<Ipv4Addr>,
    delivery: Delivery,
    /// Tells this run from the last.
    instance: u32,
    links: BTreeMap<String, Link>,
    channels: BTreeMap<(Ipv4Addr, Protocol), Channel>,
    lsps: BTreeMap<LspKey, Lsp>,
    wishes: BTreeMap<String, Wish>,
    wish_names: HashMap<LspKey, String>,
    /// The names of the wanted LSPs that stand by for another.
    secondaries: BTreeSet<String>,
    /// Our CR-LDP requests, by message id.
    requests: HashMap<u32, LspKey>,
    timers: BinaryHeap<Reverse<(Time, LspKey)>>,
    outputs: VecDeque<Output>,
    serial: u64,
    has_changed: bool,
}

impl Signaller {
    /// `instance` should be random.
    pub fn new(node: Ipv4Addr, instance: u32) -> Signaller {
        Signaller {
            labels: LabelPool::default(),
            refresh: Duration::from_secs(30),
            has_fabric: false,
            reduces_refreshes: false,
            restart_time: Duration::from_secs(120),
            node,
            host_addresses: Vec::new(),
            delivery: Delivery::default(),
            instance: instance.max(1),
            links: BTreeMap::new(),
            channels: BTreeMap::new(),
            lsps: BTreeMap::new(),
            wishes: BTreeMap::new(),
            wish_names: HashMap::new(),
            secondaries: BTreeSet::new(),
            requests: HashMap::new(),
            timers: BinaryHeap::new(),
            outputs: VecDeque::new(),
            serial: 0,
            has_changed: false,
        }
    }

    /// LSPs on a link that has gone or changed are torn down. The others stay.
    pub fn set_links(&mut self, configs: &BTreeMap<String, LinkConfig>, now: Time) {
        let is_kept = |links: &BTreeMap<String, Link>, name: &String| {
            links.get(name).map(|link| &link.config) == configs.get(name)
        };
        if self.links.keys().chain(configs.keys()).all(|name| is_kept(&self.links, name)) {
            return;
        }
        for key in self.keys_where(|lsp| lsp.legs().any(|leg| !is_kept(&self.links, &leg.link))) {
            self.fail(key, Problem::NO_ROUTE, now);
        }
        self.links.retain(|name, link| configs.get(name) == Some(&link.config));
        for (name, config) in configs {
            let link = || Link {
                config: config.clone(),
                space: Space::new(config.link_type, config.channels, config.bytes_per_second),
                lsps: 0,
                adjacency: None,
                shared: HashMap::new(),
            };
            self.links.entry(name.clone()).or_insert_with(link);
        }
        self.update_channels(now);
        self.hasten_wishes(now);
        self.review_secondaries(now);
    }

    fn keys_where(&self, is_wanted: impl Fn(&Lsp) -> bool) -> Vec<LspKey> {
        self.lsps.iter().filter(|(_, lsp)| is_wanted(lsp)).map(|(key, _)| *key).collect()
    }

    fn handle(&mut self, from: Ipv4Addr, key: LspKey, envelope: &Envelope, body: Body, now: Time) {
        let is_from = |side: Side| {
            self.lsps
                .get(&key)
                .and_then(|lsp| lsp.leg(side))
                .is_some_and(|leg| leg.neighbor == from)
        };
        match (body, is_from(Side::Previous), is_from(Side::Next)) {
            (Body::Path(request), ..) => self.handle_path(from, key, envelope, *request, now),
            (Body::Resv(reply), _, true) => self.handle_reply(key, envelope, reply, now),
            (Body::Resv(_), ..) if key.protocol == Protocol::CrLdp => {
                self.answer(from, key, envelope, &Body::PathTear)
            }
            (Body::Resv(_), ..) => {
                let failure = Failure { is_removed: false, ..self.failure(Problem::NO_PATH) };
                self.answer(from, key, envelope, &Body::ResvErr(failure))
            }
            (Body::PathErr(failure), _, true) => self.handle_path_error(key, failure, now),
            (Body::ResvErr(failure), true, _) => self.handle_reply_error(key, failure, now),
            (Body::PathTear, true, _) => self.tear_down(key, now),
            (Body::ResvTear, _, true) => {
                self.withdraw(key, format!("{from} has torn it down"), now)
            }
            (Body::Admin(admin), true, _) => self.change_admin(key, admin, now),
            (Body::Admin(admin), _, true) => self.reflect_admin(key, admin, now),
            _ => {}
        }
    }

    fn failure(&self, problem: Problem) -> Failure {
        let acceptable = LabelSet::default();
        Failure {
            problem,
            node: self.node,
            is_removed: true,
            acceptable,
            spec: None,
            passed: Vec::new(),
        }
    }

    fn refuse(
        &mut self,
        to: Ipv4Addr,
        key: LspKey,
        envelope: &Envelope,
        problem: Problem,
        acceptable: LabelSet,
    ) {
        let is_removed = !self.lsps.contains_key(&key);
        let failure = Failure { acceptable, is_removed, ..self.failure(problem) };
        self.answer(to, key, envelope, &Body::PathErr(failure));
    }

    fn with_refresh(&self, envelope: &Envelope) -> Envelope {
        Envelope { refresh_ms: Some(self.refresh.as_millis() as u32), ..envelope.clone() }
    }

    /// Answers the message that came with this envelope, whether we have its LSP or not.
    fn answer(&mut self, to: Ipv4Addr, key: LspKey, envelope: &Envelope, body: &Body) {
        if key.protocol == Protocol::CrLdp {
            self.send_cr_ldp(to, cr_ldp::express(self.node, key, envelope, body));
        } else if let Some(packet) = rsvp::express(self.node, key, envelope, body) {
            self.send_once(self.node, envelope.hop.unwrap_or(to), &packet);
        }
    }

    fn send_cr_ldp(&mut self, to: Ipv4Addr, message: Message) {
        self.outputs.push_back(Output::CrLdp { to, message: Box::new(message) });
    }

    fn send_on(&mut self, key: LspKey, side: Side, body: &Body, now: Time) {
        if key.protocol == Protocol::RsvpTe {
            self.send_rsvp(key, side, body, now);
        } else if let Some(leg) = self.lsps.get(&key).and_then(|lsp| lsp.leg(side)) {
            let mapped = leg.envelope.mapped.clone().or(leg.down.clone());
            self.answer(leg.neighbor, key, &Envelope { mapped, ..leg.envelope.clone() }, body);
        }
    }

    /// Sends a leg's request or reply again.
    fn send_state(&mut self, key: LspKey, side: Side, now: Time) {
        match side {
            Side::Previous => self.send_reply(key, now),
            Side::Next => self.send_request(key, now),
        }
    }

    /// Call it when any of an LSP's times has come closer.
    fn schedule(&mut self, key: LspKey) {
        let Some(lsp) = self.lsps.get_mut(&key) else { return };
        let deadline = lsp.deadline();
        if lsp.wake.is_none_or(|wake| deadline < wake) {
            lsp.wake = Some(deadline);
            self.timers.push(Reverse((deadline, key)));
        }
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        self.channels
            .values()
            .filter_map(Channel::deadline)
            .chain(self.delivery.deadline())
            .chain(self.timers.peek().map(|Reverse((due, _))| *due))
            .min()
    }

    pub fn handle_timeout(&mut self, now: Time) {
        self.watch_channels(now);
        while let Some(Reverse((due, key))) =
            self.timers.peek().copied().filter(|Reverse((due, _))| *due <= now)
        {
            self.timers.pop();
            match self.lsps.get_mut(&key) {
                Some(lsp) if lsp.wake == Some(due) => {
                    lsp.wake = None;
                    self.age(key, now);
                }
                Some(_) => {}
                None => self.pursue(key, now),
            }
        }
        self.watch_delivery(now);
        self.review_secondaries(now);
    }

    pub fn poll_output(&mut self) -> Option<Output> {
        self.outputs.pop_front()
    }

    /// Whether an LSP that starts or ends here has come up or gone down.
    pub fn poll_changed(&mut self) -> bool {
        std::mem::take(&mut self.has_changed)
    }
}
