//! Joins what signalling and routing know of a pseudowire, and tells its worker.

use plesio_dataplane::{Forwarding, Label, MAX_LABELS, Route};

use super::Daemon;
use super::routing::{Destination, Hop};
use crate::config::{LABEL_LEN, Labelling, PathConfig, PseudowireConfig};
use crate::report::Reach;

impl Daemon {
    pub(super) fn update_all(&mut self) {
        self.agent.poll_changed();
        (0..self.config.pseudowires.len()).for_each(|index| self.update(index));
    }

    pub(super) fn update_named(&mut self, name: &str) {
        self.config.pseudowires.get_index_of(name).into_iter().for_each(|index| self.update(index));
    }

    pub(super) fn update_tunnelled(&mut self) {
        for index in 0..self.config.pseudowires.len() {
            if self.config.pseudowires[index].paths.iter().any(|path| path.lsp.is_some()) {
                self.update(index);
            }
        }
    }

    pub(super) fn update_changed(&mut self) {
        if self.agent.poll_tunnels_changed()
            && self.config.uplinks.values().any(|uplink| uplink.has_link_discovery)
        {
            self.routing.choose_again(&self.agent);
            return self.update_all();
        }
        for token in self.agent.poll_changed() {
            if let Some(index) = self
                .pseudowires
                .by_id(token)
                .and_then(|(name, _)| self.config.pseudowires.get_index_of(name))
            {
                self.update(index);
            }
        }
    }

    fn update(&mut self, index: usize) {
        let Some((name, config)) = self.config.pseudowires.get_index(index) else { return };
        let (mut forwarding, mut reach) = self.labels_of(name, config);
        forwarding.is_protected = config.paths.len() > 1;
        for (path, route) in
            config.paths.iter().zip([&mut forwarding.route, &mut forwarding.protection_route])
        {
            // The next hop is resolved even without a label, so that it is ready when one comes.
            let tunnel = path.lsp.as_ref().map(|lsp| self.tunnel(lsp)).transpose();
            let hop = tunnel.clone().and_then(|tunnel| {
                let destination = Destination {
                    peer: tunnel.map_or(config.peer, |(node, _)| node),
                    uplink: path.uplink,
                    needs_label: tunnel.is_none() && path.tunnel.is_empty(),
                };
                self.routing.hop(destination, &self.agent)
            });
            let Some(out_label) = reach.out_label else { continue };
            let found = hop.and_then(|hop| {
                let learnt = match tunnel? {
                    Some((_, label)) => vec![label],
                    None => self.learn_tunnel(config, path, &hop),
                };
                let route = config.route(path, (hop.uplink, hop.next_hop), &learnt, out_label);
                let warning = self.judge_size(config, &route)?.or(hop.warning);
                reach.warning = reach.warning.take().or(warning);
                Ok(route)
            });
            *route = found.map_err(|fault| reach.path_faults.push(fault)).ok();
        }
        let Some(entry) = self.pseudowires.get_mut(name) else { return };
        if entry.reach.forwarding != forwarding {
            let in_labels = [
                forwarding.in_label,
                forwarding.signalling_in_label,
                forwarding.protection_in_label,
            ];
            in_labels.into_iter().flatten().for_each(|label| self.owners.set(label, entry.worker));
            let id = entry.id;
            let forwarding = forwarding.clone();
            let begins = entry.reach.forwarding.route.is_none() && forwarding.route.is_some();
            self.workers.tell(entry.worker, move |worker, now| {
                worker.set_forwarding(id, &forwarding, begins, now)
            });
        }
        entry.reach = Reach { forwarding, ..reach };
    }

    fn labels_of(&self, name: &str, config: &PseudowireConfig) -> (Forwarding, Reach) {
        let Labelling::Ldp { id, .. } = &config.labelling else {
            let (forwarding, out_label) = config.static_forwarding().unzip();
            let forwarding = forwarding.unwrap_or_default();
            let reach = Reach { in_label: forwarding.in_label, out_label, ..Reach::default() };
            return (forwarding, reach);
        };
        let binding = self.agent.binding(config.peer, id);
        let allocated = self.pseudowires[name].allocated;
        let mut forwarding = Forwarding::default();
        if binding.is_receiving {
            [forwarding.in_label, forwarding.signalling_in_label] = allocated;
        }
        forwarding.signalling_out_label = binding.signalling_out_label;
        forwarding.peer_rtp = binding.peer_rtp;
        let in_label = allocated[0];
        let out_label = binding.out_label;
        (
            forwarding,
            Reach {
                in_label,
                out_label,
                down_reason: binding.reason,
                status_code: binding.status,
                ..Reach::default()
            },
        )
    }

    /// The tunnel labels of a path for which the config gives none.
    fn learn_tunnel(&self, config: &PseudowireConfig, path: &PathConfig, hop: &Hop) -> Vec<Label> {
        match hop.router {
            _ if !path.tunnel.is_empty() => Vec::new(),
            Some(router) => self.agent.tunnel_label(router, config.peer).into_iter().collect(),
            None => hop.labels.clone(),
        }
    }

    /// A route's labels and a port's MTU can both change after the config has been checked.
    /// Returns a warning, or an error if nothing can be sent.
    fn judge_size(
        &self,
        config: &PseudowireConfig,
        route: &Route,
    ) -> Result<Option<String>, String> {
        if route.labels.len() > MAX_LABELS {
            return Err(format!("the route to {} has over {} labels", config.peer, MAX_LABELS - 1));
        }
        let service = &config.circuit.service;
        let len = LABEL_LEN * route.labels.len() + service.header_len() + service.payload_len();
        let link = self.routing.exits()[route.uplink.0 as usize].link.as_ref();
        Ok(link.and_then(|link| link.lacks_room_for(len)).map(|problem| format!("it {problem}")))
    }
}
