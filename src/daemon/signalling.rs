//! Connects the LDP agent to its sockets and to the config.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddrV4};

use anyhow::Result;
use plesio_control::gmpls::Protocol;
use plesio_control::ldp::Action;
use plesio_nic::clock;

use super::Daemon;
use super::ldp_sockets::{LdpEvent, LdpSockets};
use crate::config::{Config, Labelling};

fn targeted_peers(config: &Config) -> impl Iterator<Item = Ipv4Addr> {
    config
        .pseudowires
        .values()
        .filter(|pseudowire| matches!(pseudowire.labelling, Labelling::Ldp { .. }))
        .map(|pseudowire| pseudowire.peer)
        .chain(config.gmpls.neighbors(Protocol::CrLdp))
}

impl Daemon {
    /// Opens the sockets once something needs them. Returns the peers whose key has changed.
    pub(super) fn prepare_ldp(
        &mut self,
        config: &Config,
        may_lack_address: bool,
    ) -> Result<Vec<Ipv4Addr>> {
        let keys = config.ldp.keys.iter().map(|(peer, key)| (*peer, key.0.clone())).collect();
        if let Some(sockets) = &mut self.ldp_sockets {
            return sockets.set_keys(keys);
        }
        if targeted_peers(config).next().is_some()
            || config.uplinks.values().any(|uplink| uplink.has_link_discovery)
        {
            self.ldp_sockets = Some(LdpSockets::open(
                SocketAddrV4::new(config.router_id, config.ldp.port),
                may_lack_address,
                keys,
                self.ldp_events.clone(),
            )?);
        }
        Ok(Vec::new())
    }

    pub(super) fn configure_ldp(&mut self) {
        let Some(sockets) = &mut self.ldp_sockets else { return };
        let mut settings = self.config.ldp.settings.clone();
        let addresses = self.routing.addresses();
        targeted_peers(&self.config)
            .for_each(|peer| settings.peers.entry(peer).or_default().is_targeted = true);
        let discovering = self.routing.exits().iter().filter(|exit| exit.config.has_link_discovery);
        let with_address =
            |index: u32| addresses.iter().find(|(interface, _)| *interface == index).copied();
        let links: BTreeMap<u32, Ipv4Addr> = discovering
            .filter_map(|exit| with_address(exit.link.as_ref()?.network.index))
            .collect();
        sockets.set_links(&links);
        settings.links = links.into_keys().collect();
        settings.addresses = addresses.iter().map(|(_, address)| *address).collect();
        self.agent.configure(settings, clock::now());
    }

    /// The agent sees only that a peer is silent. The kernel may know why.
    pub(super) fn tell_ldp_of_obstacles(&mut self) {
        self.agent.set_obstacles(|address| self.routing.obstacle(address));
    }

    pub(super) fn handle_ldp(&mut self, event: LdpEvent) {
        let (Some(sockets), now) = (&mut self.ldp_sockets, clock::now()) else { return };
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

    /// Each of LDP and GMPLS can give the other more to send.
    pub(super) fn flush_signalling(&mut self) {
        self.flush_ldp();
        while self.flush_gmpls() {
            self.flush_ldp();
        }
    }

    /// Workers learn of a label before the peer does.
    fn flush_ldp(&mut self) {
        self.update_changed();
        let Some(sockets) = &mut self.ldp_sockets else { return };
        while let Some(action) = self.agent.poll_action() {
            let gmpls = &mut self.gmpls;
            let now = clock::now();
            match action {
                Action::SessionChanged { peer, is_up } => {
                    if is_up {
                        gmpls.sessions.insert(peer);
                    } else {
                        gmpls.sessions.remove(&peer);
                    }
                    gmpls.signaller.handle_session(peer, is_up, now);
                }
                Action::Note { peer, text } => tracing::info!(%peer, "LDP {text}"),
                Action::CrLdp { peer, message } => {
                    gmpls.signaller.handle_cr_ldp(peer, &message, now)
                }
                action => {
                    if let Some(connection) = sockets.perform(action) {
                        self.agent.handle_closed(
                            connection,
                            "the peer does not read what we send",
                            now,
                        );
                    }
                }
            }
        }
    }
}
