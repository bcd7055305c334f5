//! The daemon's GMPLS part: the signaller, its socket and its fabric.

mod event;
mod fabric;
mod lsps;
mod rsvp_socket;

use std::collections::{BTreeMap, HashSet};
use std::net::Ipv4Addr;
use std::sync::Arc;

use anyhow::{Result, anyhow};
use event::Datagram;
pub(super) use event::GmplsEvent;
use fabric::Fabric;
pub(super) use lsps::Lsps;
use plesio_control::LabelPool;
use plesio_control::gmpls::{Output, Protocol, Signaller};
use plesio_control::ldp::Agent;
use plesio_nic::clock;
use rsvp_socket::RsvpSocket;
use tokio::sync::mpsc;

use super::ldp::ForGmpls;
use super::routing::Routing;
use crate::config::{Config, LspConfig};

pub(super) struct Gmpls {
    pub signaller: Signaller,
    config: Arc<Config>,
    /// The LDP sessions that are up.
    sessions: HashSet<Ipv4Addr>,
    /// The neighbours that the signaller has a CR-LDP channel with.
    cr_ldp_neighbors: HashSet<Ipv4Addr>,
    /// None until something in the config needs RSVP.
    rsvp: Option<RsvpSocket>,
    /// The only destination that is ours, on a host that neighbours run on too.
    sole_address: Option<Ipv4Addr>,
    fabric: Fabric,
    events: mpsc::Sender<GmplsEvent>,
}

impl Gmpls {
    pub(super) fn new(
        config: Arc<Config>,
        labels: LabelPool,
        events: mpsc::Sender<GmplsEvent>,
    ) -> Gmpls {
        let mut signaller = Signaller::new(config.router_id, fastrand::u32(..));
        signaller.labels = labels;
        Gmpls {
            signaller,
            config,
            sessions: HashSet::new(),
            cr_ldp_neighbors: HashSet::new(),
            rsvp: None,
            sole_address: None,
            fabric: Fabric::start(events.clone()),
            events,
        }
    }

    pub(super) fn lsps(&self) -> Lsps<'_> {
        Lsps { signaller: &self.signaller, config: &self.config.gmpls }
    }

    /// Opens the socket once something needs it.
    pub(super) fn prepare(&mut self, config: &Config, may_lack_address: bool) -> Result<()> {
        if let Some(program) = &config.gmpls.fabric {
            rustix::fs::access(program, rustix::fs::Access::EXEC_OK).map_err(|error| {
                anyhow!("can't run the fabric program {}: {error}", program.display())
            })?;
        }
        if self.rsvp.is_none() && config.gmpls.neighbors(Protocol::RsvpTe).next().is_some() {
            let events = self.events.clone();
            self.rsvp = Some(RsvpSocket::open(config.router_id, may_lack_address, events)?);
        }
        Ok(())
    }

    /// Moves the signaller to a new config.
    pub(super) fn configure(&mut self, config: Arc<Config>, routing: &Routing) {
        let old = std::mem::replace(&mut self.config, config.clone());
        let new = &config.gmpls;
        let now = clock::now();
        self.signaller.refresh = new.refresh;
        self.signaller.restart_time = new.restart_time;
        self.signaller.reduces_refreshes = new.reduces_refreshes;
        self.signaller.has_fabric = new.fabric.is_some();
        for name in old.gmpls.lsps.keys() {
            if !matches!(new.lsps.get(name), Some(LspConfig::Outgoing(_))) {
                self.signaller.remove_lsp(name, now);
            }
        }
        self.update_te_links();
        self.learn_host(routing);
        for (name, lsp) in &new.lsps {
            if let LspConfig::Outgoing(intent) = lsp {
                self.signaller.set_lsp(name, (**intent).clone(), now);
            }
        }
    }

    /// Tells RSVP of this host's addresses, and of the way to each neighbour.
    pub(super) fn learn_host(&mut self, routing: &Routing) {
        if self.rsvp.is_none() {
            return;
        }
        let addresses = routing.host_addresses();
        let mut neighbors = self.config.gmpls.neighbors(Protocol::RsvpTe);
        let is_shared = neighbors.any(|it| it.is_loopback() || addresses.contains(&it));
        self.sole_address = is_shared.then_some(self.config.router_id);
        if is_shared {
            self.signaller.set_host(Vec::new(), |_| None);
        } else {
            self.signaller.set_host(addresses, |address| routing.adjacency(address));
        }
    }

    /// A link that is an LSP exists only while that LSP is up.
    fn update_te_links(&mut self) {
        let mut links = BTreeMap::new();
        for (name, link) in &self.config.gmpls.links {
            if self.lsps().link_fault(name).is_none() {
                links.insert(name.clone(), link.config.clone());
            }
        }
        self.signaller.set_links(&links, clock::now());
        let with_cr_ldp = links.values().filter(|link| link.speaks(Protocol::CrLdp));
        let neighbors = with_cr_ldp.map(|link| link.neighbor).collect();
        let known = std::mem::replace(&mut self.cr_ldp_neighbors, neighbors);
        for neighbor in self.cr_ldp_neighbors.difference(&known) {
            if self.sessions.contains(neighbor) {
                self.signaller.handle_session(*neighbor, true, clock::now());
            }
        }
    }

    pub(super) fn handle(&mut self, event: GmplsEvent) {
        match event {
            GmplsEvent::Rsvp(Datagram { source, destination, bytes, .. }) => {
                if self.sole_address.is_none_or(|address| address == destination) {
                    self.signaller.handle_rsvp_to(source, destination, &bytes, clock::now());
                }
            }
            GmplsEvent::Fabric { key, change, is_done } => {
                self.signaller.handle_fabric(key, change, is_done, clock::now())
            }
        }
    }

    pub(super) fn handle_ldp(&mut self, news: ForGmpls) {
        match news {
            ForGmpls::Session { peer, is_up } => {
                if is_up {
                    self.sessions.insert(peer);
                } else {
                    self.sessions.remove(&peer);
                }
                self.signaller.handle_session(peer, is_up, clock::now());
            }
            ForGmpls::Message { peer, message } => {
                self.signaller.handle_cr_ldp(peer, &message, clock::now())
            }
        }
    }

    /// Whether any LSP has changed since the last call.
    pub(super) fn poll_changed(&mut self) -> bool {
        let mut has_changed = false;
        while self.signaller.poll_changed() {
            has_changed = true;
            if self.config.gmpls.links.values().any(|link| link.lsp.is_some()) {
                self.update_te_links();
            }
        }
        has_changed
    }

    /// Carries out the signaller's output, and returns whether there was any. CR-LDP goes to `ldp`.
    pub(super) fn flush(&mut self, ldp: &mut Agent) -> bool {
        let mut has_output = false;
        while let Some(output) = self.signaller.poll_output() {
            has_output = true;
            self.perform(output, ldp);
        }
        has_output
    }

    fn perform(&mut self, output: Output, ldp: &mut Agent) {
        match (output, &self.config.gmpls.fabric) {
            (Output::Rsvp { to, bytes }, _) => {
                let source = self.config.router_id;
                self.send(Datagram { source, destination: to, alerted_hop: None, bytes })
            }
            (Output::RsvpDatagram(it), _) => self.send(Datagram {
                source: it.source,
                destination: it.destination,
                alerted_hop: it.alerted_hop,
                bytes: it.bytes,
            }),
            (Output::CrLdp { to, message }, _) => ldp.send(to, &message),
            (Output::Connect { key, change, connection }, Some(program)) => {
                let is_queued = self.fabric.submit(program, &connection, Some((key, change)));
                if !is_queued {
                    self.signaller.handle_fabric(key, change, false, clock::now());
                }
            }
            (Output::Connect { key, change, .. }, None) => {
                self.signaller.handle_fabric(key, change, true, clock::now())
            }
            (Output::Disconnect(connection), Some(program)) => {
                self.fabric.submit(program, &connection, None);
            }
            _ => {}
        }
    }

    fn send(&self, datagram: Datagram) {
        if let Some(rsvp) = &self.rsvp {
            rsvp.send(datagram);
        }
    }

    /// Gives the teardowns time to leave, and to reach the fabric.
    pub(super) async fn finish(self) {
        if let Some(rsvp) = self.rsvp {
            rsvp.finish().await;
        }
        self.fabric.finish().await;
    }
}
