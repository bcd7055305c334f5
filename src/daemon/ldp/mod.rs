//! The daemon's LDP part: the agent, and its sockets.

mod sockets;

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddrV4};

use anyhow::Result;
use plesio_control::gmpls::Protocol;
use plesio_control::ldp::wire::Message;
use plesio_control::ldp::{Action, Agent};
use plesio_nic::clock;
pub(super) use sockets::LdpEvent;
use sockets::LdpSockets;
use tokio::sync::mpsc;

use super::routing::Routing;
use crate::config::{Config, Labelling};
use crate::report::NeighborReport;

/// What LDP's sessions bring for CR-LDP, which GMPLS speaks.
pub(super) enum ForGmpls {
    Session { peer: Ipv4Addr, is_up: bool },
    Message { peer: Ipv4Addr, message: Box<Message> },
}

pub(super) struct Ldp {
    pub agent: Agent,
    /// None until something in the config needs LDP.
    sockets: Option<LdpSockets>,
    events: mpsc::Sender<LdpEvent>,
}

fn targeted_peers(config: &Config) -> impl Iterator<Item = Ipv4Addr> {
    let pseudowires = config.pseudowires.values();
    let signalled = pseudowires.filter(|it| matches!(it.labelling, Labelling::Ldp { .. }));
    signalled.map(|pseudowire| pseudowire.peer).chain(config.gmpls.neighbors(Protocol::CrLdp))
}

impl Ldp {
    pub(super) fn new(config: &Config, events: mpsc::Sender<LdpEvent>) -> Ldp {
        Ldp { agent: Agent::new(config.ldp.settings.clone(), clock::now()), sockets: None, events }
    }

    /// Opens the sockets once something needs them. Returns the peers whose key has changed.
    pub(super) fn prepare(
        &mut self,
        config: &Config,
        may_lack_address: bool,
    ) -> Result<Vec<Ipv4Addr>> {
        let keys = config.ldp.keys.iter().map(|(peer, key)| (*peer, key.0.clone())).collect();
        if let Some(sockets) = &mut self.sockets {
            return sockets.set_keys(keys);
        }
        if targeted_peers(config).next().is_some() || config.has_link_discovery() {
            let local = SocketAddrV4::new(config.router_id, config.ldp.port);
            let events = self.events.clone();
            self.sockets = Some(LdpSockets::open(local, may_lack_address, keys, events)?);
        }
        Ok(Vec::new())
    }

    /// Follows the config, and the addresses that the uplinks have now.
    pub(super) fn configure(&mut self, config: &Config, routing: &Routing) {
        let Some(sockets) = &mut self.sockets else { return };
        let mut settings = config.ldp.settings.clone();
        for peer in targeted_peers(config) {
            settings.peers.entry(peer).or_default().is_targeted = true;
        }
        let addresses = routing.addresses();
        let with_address =
            |index: u32| addresses.iter().find(|(interface, _)| *interface == index).copied();
        let discovering = routing.exits().iter().filter(|exit| exit.config.has_link_discovery);
        let links: BTreeMap<u32, Ipv4Addr> = discovering
            .filter_map(|exit| with_address(exit.link.as_ref()?.network.index))
            .collect();
        sockets.set_links(&links);
        settings.links = links.into_keys().collect();
        settings.addresses = addresses.iter().map(|(_, address)| *address).collect();
        self.agent.configure(settings, clock::now());
    }

    /// The agent sees only that a peer is silent. The kernel may know why.
    pub(super) fn learn_obstacles(&mut self, routing: &Routing) {
        self.agent.set_obstacles(|address| routing.obstacle(address));
    }

    pub(super) fn handle(&mut self, event: LdpEvent) {
        let Some(sockets) = &mut self.sockets else { return };
        let now = clock::now();
        match event {
            LdpEvent::Hello { datagram, source, link } => {
                self.agent.handle_hello(&datagram, source, link, now)
            }
            LdpEvent::Accepted(stream, source) => {
                sockets.adopt(self.agent.handle_accepted(source, now), stream)
            }
            LdpEvent::Connected(connection) => self.agent.handle_connected(connection),
            LdpEvent::Data(connection, bytes) => self.agent.handle_data(connection, &bytes, now),
            LdpEvent::Closed(connection, reason) => {
                sockets.close(connection);
                self.agent.handle_closed(connection, &reason, now);
            }
        }
    }

    /// Carries out the agent's actions, up to the next that is for GMPLS.
    pub(super) fn flush(&mut self) -> Option<ForGmpls> {
        let sockets = self.sockets.as_mut()?;
        loop {
            match self.agent.poll_action()? {
                Action::SessionChanged { peer, is_up } => {
                    return Some(ForGmpls::Session { peer, is_up });
                }
                Action::CrLdp { peer, message } => {
                    return Some(ForGmpls::Message { peer, message });
                }
                Action::Note { peer, text } => tracing::info!(%peer, "LDP {text}"),
                action => {
                    if let Some(dropped) = sockets.perform(action) {
                        let reason = "the peer does not read what we send";
                        self.agent.handle_closed(dropped, reason, clock::now());
                    }
                }
            }
        }
    }

    pub(super) fn neighbors(&self) -> Vec<NeighborReport> {
        self.agent.neighbors(clock::now()).into_iter().map(NeighborReport::from).collect()
    }

    /// Gives the sessions' last words time to leave.
    pub(super) async fn finish(self) {
        if let Some(sockets) = self.sockets {
            sockets.finish().await;
        }
    }
}
