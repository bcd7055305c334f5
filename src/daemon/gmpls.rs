//! Connects the GMPLS signaller to its sockets, its fabric, the config and the circuits.

use std::collections::{BTreeMap, HashSet};
use std::net::Ipv4Addr;

use anyhow::Result;
use plesio_control::gmpls::{LspKey, LspState, LspStatus, Output, Protocol, Role, Signaller};
use plesio_dataplane::Label;
use plesio_nic::clock;
use serde_json::{Value, json};
use tokio::sync::mpsc;

use super::Daemon;
use super::fabric::Fabric;
use super::rsvp_socket::{Datagram, RsvpSocket};
use crate::config::{Config, GmplsConfig, LspConfig, Purpose};

pub(super) enum GmplsEvent {
    Rsvp(Datagram),
    Fabric { key: LspKey, change: u64, is_done: bool },
}

pub(super) struct Gmpls {
    pub signaller: Signaller,
    /// The LDP sessions that are up.
    pub sessions: HashSet<Ipv4Addr>,
    /// The neighbours that the signaller has a CR-LDP channel with.
    cr_ldp_neighbors: HashSet<Ipv4Addr>,
    rsvp: Option<RsvpSocket>,
    /// The only destination that is ours, on a host that neighbours run on too.
    sole_address: Option<Ipv4Addr>,
    fabric: Fabric,
    events: mpsc::Sender<GmplsEvent>,
}

impl Gmpls {
    pub(super) fn new(router_id: Ipv4Addr, events: mpsc::Sender<GmplsEvent>) -> Gmpls {
        Gmpls {
            signaller: Signaller::new(router_id, fastrand::u32(..)),
            sessions: HashSet::new(),
            cr_ldp_neighbors: HashSet::new(),
            rsvp: None,
            sole_address: None,
            fabric: Fabric::start(events.clone()),
            events,
        }
    }

    /// Opens the socket once something needs it.
    pub(super) fn prepare(&mut self, config: &Config, may_lack_address: bool) -> Result<()> {
        if let Some(program) = &config.gmpls.fabric {
            rustix::fs::access(program, rustix::fs::Access::EXEC_OK).map_err(|error| {
                anyhow::anyhow!("can't run the fabric program {}: {error}", program.display())
            })?;
        }
        if self.rsvp.is_none() && config.gmpls.neighbors(Protocol::RsvpTe).next().is_some() {
            self.rsvp =
                Some(RsvpSocket::open(config.router_id, may_lack_address, self.events.clone())?);
        }
        Ok(())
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

    pub(super) async fn finish(self) {
        if let Some(rsvp) = self.rsvp {
            rsvp.finish().await;
        }
        self.fabric.finish().await;
    }
}

impl Daemon {
    /// Moves the signaller from `old` to the config in force.
    pub(super) fn configure_gmpls(&mut self, old: &GmplsConfig) {
        let new = &self.config.gmpls;
        let signaller = &mut self.gmpls.signaller;
        let now = clock::now();
        signaller.refresh = new.refresh;
        signaller.restart_time = new.restart_time;
        signaller.reduces_refreshes = new.reduces_refreshes;
        signaller.has_fabric = new.fabric.is_some();
        let is_outgoing =
            |name: &String| matches!(new.lsps.get(name), Some(LspConfig::Outgoing(_)));
        old.lsps
            .keys()
            .filter(|name| !is_outgoing(name))
            .for_each(|name| signaller.remove_lsp(name, now));
        self.update_te_links();
        self.tell_rsvp_of_host();
        for (name, lsp) in &self.config.gmpls.lsps {
            if let LspConfig::Outgoing(intent) = lsp {
                self.gmpls.signaller.set_lsp(name, (**intent).clone(), now);
            }
        }
        self.update_bound_lines();
        self.watch.are_lsps_stale = true;
    }

    pub(super) fn tell_rsvp_of_host(&mut self) {
        if self.gmpls.rsvp.is_none() {
            return;
        }
        let addresses = self.routing.host_addresses();
        let mut neighbors = self.config.gmpls.neighbors(Protocol::RsvpTe);
        let is_shared = neighbors.any(|it| it.is_loopback() || addresses.contains(&it));
        self.gmpls.sole_address = is_shared.then_some(self.config.router_id);
        if is_shared {
            self.gmpls.signaller.set_host(Vec::new(), |_| None);
        } else {
            self.gmpls.signaller.set_host(addresses, |address| self.routing.adjacency(address));
        }
    }

    /// A link that is an LSP exists only while that LSP is up.
    fn update_te_links(&mut self) {
        let links: BTreeMap<_, _> = self
            .config
            .gmpls
            .links
            .iter()
            .filter(|(name, _)| self.te_link_fault(name).is_none())
            .map(|(name, link)| (name.clone(), link.config.clone()))
            .collect();
        let Gmpls { signaller, sessions, cr_ldp_neighbors, .. } = &mut self.gmpls;
        signaller.set_links(&links, clock::now());
        let neighbors =
            links.values().filter(|link| link.speaks(Protocol::CrLdp)).map(|link| link.neighbor);
        let known = std::mem::replace(cr_ldp_neighbors, neighbors.collect());
        for neighbor in cr_ldp_neighbors.difference(&known).filter(|new| sessions.contains(new)) {
            signaller.handle_session(*neighbor, true, clock::now());
        }
    }

    fn te_link_fault(&self, name: &str) -> Option<String> {
        let link = &self.config.gmpls.links[name];
        self.usable_lsp(link.lsp.as_ref()?, Purpose::Link(link.config.link_type)).err()
    }

    fn update_bound_lines(&mut self) {
        for name in self.config.lines.keys() {
            let is_cut = self.line_fault(name).is_some();
            if let Some(entry) = self.lines.get_mut(name).filter(|entry| entry.is_cut != is_cut) {
                entry.is_cut = is_cut;
                let id = entry.id;
                self.workers
                    .tell(entry.worker, move |worker, _| worker.engine.cut_line(id, is_cut));
            }
        }
    }

    /// Why the LSP that brings a line in does not.
    pub(super) fn line_fault(&self, name: &str) -> Option<String> {
        let line = &self.config.lines[name];
        self.usable_lsp(line.lsp.as_ref()?, Purpose::Tributary(line.setup.format.line_type())).err()
    }

    /// The LSP with this name or, while it is down, a secondary that has taken its place.
    fn usable_lsp(&self, name: &str, purpose: Purpose) -> Result<LspStatus, String> {
        self.lsp_if_up(name, purpose).or_else(|fault| {
            let mut secondaries = self.config.gmpls.primaries.iter().filter(|(_, it)| *it == name);
            secondaries.find_map(|(it, _)| self.lsp_if_up(it, purpose).ok()).ok_or(fault)
        })
    }

    fn lsp_if_up(&self, name: &str, purpose: Purpose) -> Result<LspStatus, String> {
        let signaller = &self.gmpls.signaller;
        let status = match &self.config.gmpls.lsps[name] {
            LspConfig::Outgoing(_) => signaller.own_lsp(name),
            LspConfig::Incoming { ingress, id } => signaller.incoming_lsp(*ingress, *id),
        };
        match status {
            Some(status) if status.state == LspState::Up => purpose
                .check(&status.carried, status.bidirectional, status.role == Role::Ingress)
                .map(|()| status)
                .map_err(|problem| format!("LSP {name} {problem}")),
            _ => Err(format!(
                "LSP {name} is not up: {}",
                status
                    .and_then(|status| status.reason)
                    .as_deref()
                    .unwrap_or("it has not been signalled")
            )),
        }
    }

    /// The first node on a packet LSP, and the label that it expects.
    pub(super) fn tunnel(&self, name: &str) -> Result<(Ipv4Addr, Label), String> {
        let connection = self.usable_lsp(name, Purpose::Tunnel)?.connection;
        let end = connection.to.or(connection.from);
        let far_end = |link: &str| Some(self.config.gmpls.links.get(link)?.config.far_end());
        end.and_then(|end| Some((far_end(&end.link)?, Label::new(*end.tx?.values.first()?)?)))
            .ok_or_else(|| format!("LSP {name} has no MPLS label"))
    }

    /// Returns whether there was any output.
    pub(super) fn flush_gmpls(&mut self) -> bool {
        while self.gmpls.signaller.poll_changed() {
            if self.config.gmpls.links.values().any(|link| link.lsp.is_some()) {
                self.update_te_links();
            }
            self.lsps_have_changed = true;
            self.watch.are_lsps_stale = true;
        }
        let Gmpls { signaller, rsvp, fabric, .. } = &mut self.gmpls;
        let mut has_output = false;
        let send = |datagram: Datagram| rsvp.as_ref().map_or((), |rsvp| rsvp.send(datagram));
        while let Some(output) = signaller.poll_output() {
            has_output = true;
            match (output, &self.config.gmpls.fabric) {
                (Output::Rsvp { to, bytes }, _) => {
                    let source = self.config.router_id;
                    send(Datagram { source, destination: to, alerted_hop: None, bytes })
                }
                (Output::RsvpDatagram(it), _) => send(Datagram {
                    source: it.source,
                    destination: it.destination,
                    alerted_hop: it.alerted_hop,
                    bytes: it.bytes,
                }),
                (Output::CrLdp { to, message }, _) => self.agent.send(to, &message),
                (Output::Connect { key, change, connection }, Some(program)) => {
                    let is_queued = fabric.submit(program, &connection, Some((key, change)));
                    if !is_queued {
                        signaller.handle_fabric(key, change, false, clock::now());
                    }
                }
                (Output::Connect { key, change, .. }, None) => {
                    signaller.handle_fabric(key, change, true, clock::now())
                }
                (Output::Disconnect(connection), Some(program)) => {
                    _ = fabric.submit(program, &connection, None)
                }
                _ => {}
            }
        }
        has_output
    }

    pub(super) fn follow_lsps(&mut self) {
        if std::mem::take(&mut self.lsps_have_changed) {
            self.update_bound_lines();
            self.update_tunnelled();
        }
    }

    /// An LSP that ends here has the name that the config gives it.
    pub(super) fn lsp_entries(&self) -> Vec<Value> {
        let mut awaited: BTreeMap<_, _> = self
            .config
            .gmpls
            .lsps
            .iter()
            .filter_map(|(name, lsp)| match lsp {
                LspConfig::Incoming { ingress, id } => Some(((*ingress, *id), name)),
                LspConfig::Outgoing(_) => None,
            })
            .collect();
        let mut entries = Vec::new();
        for mut status in self.gmpls.signaller.lsps() {
            let connection = &mut status.connection;
            if status.role == Role::Egress
                && let Some(name) = awaited.remove(&(connection.ingress, connection.id))
            {
                connection.name.clone_from(name);
            }
            entries.push(json!(status));
        }
        entries.extend(awaited.into_iter().map(|((ingress, id), name)| json!({
            "name": name, "ingress": ingress, "egress": self.config.router_id, "id": id, "state": LspState::Down,
            "reason": format!("{ingress} has not signalled an LSP with id {id}"), "role": "egress",
        })));
        entries
    }

    pub(super) fn te_link_entries(&self) -> Vec<Value> {
        let absent = self.config.gmpls.links.iter().filter_map(|(name, link)| {
            let reason = self.te_link_fault(name)?;
            let link = &link.config;
            Some(json!({ "name": name, "type": link.link_type.to_string(), "neighbor": link.neighbor, "id": link.id, "reason": reason }))
        });
        self.gmpls.signaller.links().iter().map(|link| json!(link)).chain(absent).collect()
    }
}
