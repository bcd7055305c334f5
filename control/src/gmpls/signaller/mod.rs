//! The signaller: ingress, transit and egress, for both protocols.
//!
//! This file holds its state, and dispatches messages and timers. A request passes through
//! `admission`, `explicit_route` and `path`, and its reply through `reservation`. `modify` changes
//! an established LSP, and `teardown` ends one.

mod addresses;
mod admission;
mod channel;
mod config;
mod cr_ldp_input;
mod delivery;
mod explicit_route;
mod hello;
mod ingress;
mod lsp;
mod modify;
mod path;
mod report;
mod reservation;
mod rsvp_input;
mod rsvp_output;
mod segments;
mod status;
mod teardown;

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, BinaryHeap, HashMap, VecDeque};
use std::net::Ipv4Addr;
use std::time::Duration;

use channel::Channel;
pub use config::{Adjacency, Intent, LinkConfig};
use delivery::Delivery;
use lsp::{ConfiguredLsp, Lsp, Side};
use plesio_dataplane::Time;
pub use status::{CrossConnect, LinkStatus, LspState, LspStatus, Role, Termination};

use super::message::{Body, Envelope, Failure};
use super::problem::Problem;
use super::rsvp::{self, Datagram};
use super::{LabelSet, LspKey, Protocol, Space, cr_ldp};
use crate::LabelPool;
use crate::ldp::wire::Message;

/// With this many LSPs, requests from neighbours for new ones are refused.
pub const MAX_LSPS: usize = 131_072;
const FIRST_RETRY: Duration = Duration::from_millis(500);
/// Our Label Requests have message ids from here on, so that they can't clash with the LDP
/// session's own.
const FIRST_REQUEST_ID: u32 = 1 << 31;

/// Something for the caller to do, from [`Signaller::poll_output`].
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Output {
    /// Send an RSVP message from the router id, straight to a neighbour.
    Rsvp {
        /// The IP destination.
        to: Ipv4Addr,
        /// The message, without an IP header.
        bytes: Vec<u8>,
    },
    /// Send an RSVP message from another address, or with Router Alert. There is none before
    /// [`Signaller::set_host`].
    RsvpDatagram(Datagram),
    /// Send a message on an LDP session, by [`Agent::send`](crate::ldp::Agent::send).
    CrLdp {
        /// The session's peer.
        to: Ipv4Addr,
        /// A label message for a CR-LSP, or a Notification about one.
        message: Box<Message>,
    },
    /// Have the fabric make a cross-connect, and then call [`Signaller::handle_fabric`].
    Connect {
        /// The LSP, to quote in that call.
        key: LspKey,
        /// A serial number to quote too, by which a late answer to an older request is ignored.
        change: u64,
        /// The links and labels to join.
        connection: Box<CrossConnect>,
    },
    /// Have the fabric remove a cross-connect. It needs no answer.
    Disconnect(Box<CrossConnect>),
}

struct Link {
    config: LinkConfig,
    space: Space,
    lsps: usize,
    adjacency: Option<Adjacency>,
    /// For each Shared Explicit session, the bandwidths of its LSPs. The link reserves only the
    /// largest.
    shared: HashMap<LspKey, Vec<f64>>,
}

/// One node's GMPLS signalling, in RSVP-TE and CR-LDP.
///
/// After giving it any input, drain [`poll_output`](Signaller::poll_output) and ask
/// [`poll_timeout`](Signaller::poll_timeout) again.
pub struct Signaller {
    /// The node's MPLS labels, which pseudowires draw on too.
    pub labels: LabelPool,
    /// How often RSVP state is sent again.
    pub refresh: Duration,
    /// Whether an external fabric makes the cross-connects. If so, an LSP is up only once that has
    /// answered.
    pub has_fabric: bool,
    /// Whether we offer and use RFC 2961. Its messages are understood either way.
    pub reduces_refreshes: bool,
    /// How long neighbours are asked to keep our LSPs while we are silent.
    pub restart_time: Duration,
    /// Our router id.
    node: Ipv4Addr,
    host_addresses: Vec<Ipv4Addr>,
    delivery: Delivery,
    /// Our Hello instance and message id epoch, by which neighbours see that we have restarted.
    instance: u32,
    links: BTreeMap<String, Link>,
    channels: BTreeMap<(Ipv4Addr, Protocol), Channel>,
    lsps: BTreeMap<LspKey, Lsp>,
    configured_lsps: BTreeMap<String, ConfiguredLsp>,
    configured_names: HashMap<LspKey, String>,
    /// The names of the configured LSPs that stand by for another.
    secondaries: BTreeSet<String>,
    /// Our CR-LDP requests, by message id.
    requests: HashMap<u32, LspKey>,
    timers: BinaryHeap<Reverse<(Time, LspKey)>>,
    outputs: VecDeque<Output>,
    /// A counter that numbers CR-LDP requests and fabric changes, and spreads refreshes.
    serial: u64,
    has_changed: bool,
}

impl Signaller {
    /// A signaller with no links. `node` is the router id, and `instance` should be random, so that
    /// neighbours notice a restart.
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
            configured_lsps: BTreeMap::new(),
            configured_names: HashMap::new(),
            secondaries: BTreeSet::new(),
            requests: HashMap::new(),
            timers: BinaryHeap::new(),
            outputs: VecDeque::new(),
            serial: 0,
            has_changed: false,
        }
    }

    /// Replaces the TE links. LSPs on a link that has gone or changed are torn down, and the others
    /// stay.
    pub fn set_links(&mut self, configs: &BTreeMap<String, LinkConfig>, now: Time) {
        let is_kept = |links: &BTreeMap<String, Link>, name: &String| {
            links.get(name).map(|link| &link.config) == configs.get(name)
        };
        if self.links.keys().chain(configs.keys()).all(|name| is_kept(&self.links, name)) {
            return;
        }
        for key in self
            .keys_where(|lsp| lsp.segments().any(|segment| !is_kept(&self.links, &segment.link)))
        {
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
        self.retry_configured_now(now);
        self.review_secondaries(now);
    }

    fn keys_where(&self, is_wanted: impl Fn(&Lsp) -> bool) -> Vec<LspKey> {
        self.lsps.iter().filter(|(_, lsp)| is_wanted(lsp)).map(|(key, _)| *key).collect()
    }

    fn handle(&mut self, from: Ipv4Addr, key: LspKey, envelope: &Envelope, body: Body, now: Time) {
        let is_from = |side: Side| {
            self.lsps
                .get(&key)
                .and_then(|lsp| lsp.segment(side))
                .is_some_and(|segment| segment.neighbor == from)
        };
        match (body, is_from(Side::Previous), is_from(Side::Next)) {
            (Body::Path(request), ..) => self.handle_path(from, key, envelope, *request, now),
            (Body::Resv(reply), _, true) => self.handle_resv(key, envelope, reply, now),
            (Body::Resv(_), ..) if key.protocol == Protocol::CrLdp => {
                self.answer(from, key, envelope, &Body::PathTear)
            }
            (Body::Resv(_), ..) => {
                let failure = Failure { is_removed: false, ..self.failure(Problem::NO_PATH) };
                self.answer(from, key, envelope, &Body::ResvErr(failure))
            }
            (Body::PathErr(failure), _, true) => self.handle_path_error(key, failure, now),
            (Body::ResvErr(failure), true, _) => self.handle_resv_error(key, failure, now),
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
            self.send_cr_ldp(to, cr_ldp::encode(self.node, key, envelope, body));
        } else if let Some(packet) = rsvp::encode(self.node, key, envelope, body) {
            self.send_once(self.node, envelope.hop.unwrap_or(to), &packet);
        }
    }

    fn send_cr_ldp(&mut self, to: Ipv4Addr, message: Message) {
        self.outputs.push_back(Output::CrLdp { to, message: Box::new(message) });
    }

    fn send_on(&mut self, key: LspKey, side: Side, body: &Body, now: Time) {
        if key.protocol == Protocol::RsvpTe {
            self.send_rsvp(key, side, body, now);
        } else if let Some(segment) = self.lsps.get(&key).and_then(|lsp| lsp.segment(side)) {
            let mapped = segment.envelope.mapped.clone().or(segment.downstream_labels.clone());
            self.answer(
                segment.neighbor,
                key,
                &Envelope { mapped, ..segment.envelope.clone() },
                body,
            );
        }
    }

    /// Sends a segment's request or reply again.
    fn send_state(&mut self, key: LspKey, side: Side, now: Time) {
        match side {
            Side::Previous => self.send_reply(key, now),
            Side::Next => self.send_request(key, now),
        }
    }

    /// Queues the LSP's timer. Call it whenever one of its deadlines has become earlier.
    fn schedule(&mut self, key: LspKey) {
        let Some(lsp) = self.lsps.get_mut(&key) else { return };
        let deadline = lsp.deadline();
        if lsp.wake.is_none_or(|wake| deadline < wake) {
            lsp.wake = Some(deadline);
            self.timers.push(Reverse((deadline, key)));
        }
    }

    /// When to call [`handle_timeout`](Signaller::handle_timeout). `None` if no timer is running.
    pub fn poll_timeout(&self) -> Option<Time> {
        self.channels
            .values()
            .filter_map(Channel::deadline)
            .chain(self.delivery.deadline())
            .chain(self.timers.peek().map(|Reverse((due, _))| *due))
            .min()
    }

    /// Sends the Hellos, refreshes and retries that are due, and removes state that has timed out.
    pub fn handle_timeout(&mut self, now: Time) {
        self.handle_hello_timers(now);
        while let Some(Reverse((due, key))) =
            self.timers.peek().copied().filter(|Reverse((due, _))| *due <= now)
        {
            self.timers.pop();
            match self.lsps.get_mut(&key) {
                Some(lsp) if lsp.wake == Some(due) => {
                    lsp.wake = None;
                    self.handle_lsp_timer(key, now);
                }
                Some(_) => {}
                None => self.signal_configured(key, now),
            }
        }
        self.handle_delivery_timers(now);
        self.review_secondaries(now);
    }

    /// The next thing for the caller to do. Call it until it returns `None`.
    pub fn poll_output(&mut self) -> Option<Output> {
        self.outputs.pop_front()
    }

    /// Whether an LSP that starts or ends here has come up or gone down.
    pub fn poll_changed(&mut self) -> bool {
        std::mem::take(&mut self.has_changed)
    }
}
