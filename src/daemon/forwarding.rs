//! Joins what signalling and routing know of a pseudowire into its labels and its routes.

use plesio_control::ldp::Agent;
use plesio_dataplane::{Label, MAX_LABELS, Route};

use super::gmpls::Lsps;
use super::routing::{Destination, Hop, Routing};
use crate::config::{LABEL_LEN, Labelling, PathConfig, PseudowireConfig};
use crate::report::SignallingState;

pub(super) struct Resolver<'a> {
    pub ldp: &'a Agent,
    pub lsps: Lsps<'a>,
    pub routing: &'a mut Routing,
}

impl Resolver<'_> {
    /// `allocated` has the labels that we chose for it.
    pub(super) fn resolve(
        &mut self,
        config: &PseudowireConfig,
        allocated: [Option<Label>; 2],
    ) -> SignallingState {
        let mut state = self.labels(config, allocated);
        state.forwarding.is_protected = config.paths.len() > 1;
        let mut routes = [None, None];
        for (path, route) in config.paths.iter().zip(&mut routes) {
            // The next hop is resolved even without a label, so that it is ready when one comes.
            let first_hop = self.first_hop(config, path);
            let Some(out_label) = state.out_label else { continue };
            let found = first_hop.and_then(|(hop, tunnel_labels)| {
                let route =
                    config.route(path, (hop.uplink, hop.next_hop), &tunnel_labels, out_label);
                let warning = self.judge_size(config, &route)?.or(hop.warning);
                Ok((route, warning))
            });
            match found {
                Ok((found, warning)) => {
                    *route = Some(found);
                    state.warning = state.warning.or(warning);
                }
                Err(fault) => state.path_faults.push(fault),
            }
        }
        let [working, protection] = routes;
        state.forwarding.route = working;
        state.forwarding.protection_route = protection;
        state
    }

    fn labels(&self, config: &PseudowireConfig, allocated: [Option<Label>; 2]) -> SignallingState {
        let mut state = SignallingState::default();
        if let Some((forwarding, out_label)) = config.static_forwarding() {
            state.in_label = forwarding.in_label;
            state.out_label = Some(out_label);
            state.forwarding = forwarding;
        }
        let Labelling::Ldp { id, .. } = &config.labelling else { return state };
        let binding = self.ldp.binding(config.peer, id);
        let [data_label, signalling_label] = allocated;
        if binding.is_receiving {
            state.forwarding.in_label = data_label;
            state.forwarding.signalling_in_label = signalling_label;
        }
        state.forwarding.signalling_out_label = binding.signalling_out_label;
        state.forwarding.peer_rtp = binding.peer_rtp;
        state.in_label = data_label;
        state.out_label = binding.out_label;
        state.down_reason = binding.reason;
        state.status_code = binding.status;
        state
    }

    /// Where a path leaves, with the tunnel labels that the config does not give.
    fn first_hop(
        &mut self,
        config: &PseudowireConfig,
        path: &PathConfig,
    ) -> Result<(Hop, Vec<Label>), String> {
        let tunnel = path.lsp.as_ref().map(|lsp| self.lsps.tunnel(lsp)).transpose()?;
        let destination = Destination {
            peer: tunnel.map_or(config.peer, |(node, _)| node),
            uplink: path.uplink,
            needs_label: tunnel.is_none() && path.tunnel.is_empty(),
        };
        let hop = self.routing.hop(destination, self.ldp)?;
        let labels = match (tunnel, hop.router) {
            (Some((_, label)), _) => vec![label],
            _ if !path.tunnel.is_empty() => Vec::new(),
            (None, Some(router)) => {
                self.ldp.tunnel_label(router, config.peer).into_iter().collect()
            }
            (None, None) => hop.labels.clone(),
        };
        Ok((hop, labels))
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
