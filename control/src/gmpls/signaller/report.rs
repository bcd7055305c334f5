//! Describes LSPs and links, for `show` and for the fabric.

use std::net::Ipv4Addr;

use super::lsp::{Lsp, Segment};
use super::{CrossConnect, LinkStatus, LspState, LspStatus, Role, Signaller, Termination};
use crate::gmpls::message::{ADMIN_DOWN, DELETING};
use crate::gmpls::route::Subobject;
use crate::gmpls::{Labels, LspKey, Protocol};

impl Lsp {
    pub(super) fn cross_connect(&self, key: LspKey) -> CrossConnect {
        let end = |segment: &Segment, rx: &Option<Labels>, tx: &Option<Labels>| Termination {
            link: segment.link.clone(),
            neighbor: segment.neighbor,
            rx: rx.clone(),
            tx: tx.clone(),
        };
        let request = &self.request;
        CrossConnect {
            name: if request.name.is_empty() {
                format!("{}/{}", key.ingress, key.id)
            } else {
                request.name.clone()
            },
            ingress: key.ingress,
            egress: request.egress,
            id: key.id,
            signal: request.signal.to_string(),
            from: self
                .previous
                .as_ref()
                .map(|segment| end(segment, &segment.downstream_labels, &segment.upstream_labels)),
            to: self
                .next
                .as_ref()
                .map(|segment| end(segment, &segment.upstream_labels, &segment.downstream_labels)),
        }
    }
}

impl Signaller {
    fn describe(&self, key: LspKey, lsp: &Lsp) -> LspStatus {
        let (state, reason) = match (lsp.is_up, &lsp.next) {
            _ if lsp.request.admin & DELETING != 0 => {
                (LspState::Deleting, Some("it is being deleted".to_owned()))
            }
            (true, _) if lsp.request.admin & ADMIN_DOWN != 0 => {
                (LspState::AdminDown, Some("it is administratively down".to_owned()))
            }
            (true, _) if lsp.request.is_secondary() => {
                (LspState::Standby, Some("it is a secondary LSP, and is not needed".to_owned()))
            }
            (true, _) => (LspState::Up, lsp.warning.as_ref().map(|(warning, _)| warning.clone())),
            (_, Some(next)) if lsp.reply.is_none() => {
                (LspState::Pending, Some(format!("{} has not answered", next.neighbor)))
            }
            _ => (LspState::Pending, Some("the fabric has not answered".to_owned())),
        };
        let nodes = |hops: &Option<Vec<Subobject>>| {
            hops.iter().flatten().filter_map(Subobject::address).collect::<Vec<_>>()
        };
        let before = nodes(&lsp.request.recorded);
        let after = lsp.reply.as_ref().map(|reply| nodes(&reply.recorded)).unwrap_or_default();
        let route = before
            .into_iter()
            .rev()
            .chain(lsp.request.recorded.as_ref().map(|_| self.node))
            .chain(after)
            .collect();
        let role = lsp.role();
        let bidirectional = lsp.request.upstream.is_some();
        LspStatus {
            connection: lsp.cross_connect(key),
            state,
            reason,
            role,
            protocol: key.protocol,
            bidirectional,
            route,
            carried: lsp.request.signal,
        }
    }

    /// An LSP that starts here, whether it is signalled or not.
    pub fn own_lsp(&self, name: &str) -> Option<LspStatus> {
        let configured = self.configured_lsps.get(name)?;
        let key = self.key_of(&configured.intent);
        let intent = &configured.intent;
        if let Some(status) = self.lsps.get(&key).map(|lsp| self.describe(key, lsp)) {
            // While it is being tried again, the last failure is the more useful reason.
            return Some(LspStatus {
                reason: configured
                    .failure
                    .clone()
                    .filter(|_| status.state == LspState::Pending)
                    .or(status.reason.clone()),
                ..status
            });
        }
        let connection = CrossConnect {
            name: name.to_owned(),
            ingress: self.node,
            egress: intent.egress,
            id: intent.id,
            signal: intent.signal.to_string(),
            from: None,
            to: None,
        };
        Some(LspStatus {
            connection,
            state: LspState::Down,
            reason: configured.failure.clone(),
            role: Role::Ingress,
            protocol: intent.protocol,
            bidirectional: intent.is_bidirectional,
            route: Vec::new(),
            carried: intent.signal,
        })
    }

    /// An LSP that ends here. Of several with this ingress and id, one that is up is preferred.
    pub fn incoming_lsp(&self, ingress: Ipv4Addr, id: u16) -> Option<LspStatus> {
        let first = LspKey { protocol: Protocol::RsvpTe, ..LspKey::cr_ldp(ingress, id) };
        let candidates =
            self.lsps.range(first..).take_while(|(key, _)| (key.ingress, key.id) == (ingress, id));
        candidates
            .filter(|(_, lsp)| lsp.role() == Role::Egress)
            .max_by_key(|(_, lsp)| lsp.is_up)
            .map(|(key, lsp)| self.describe(*key, lsp))
    }

    /// Every LSP: first those configured here, by name, and then the others.
    pub fn lsps(&self) -> Vec<LspStatus> {
        let others = self
            .lsps
            .iter()
            .filter(|(key, _)| !self.configured_names.contains_key(key))
            .map(|(key, lsp)| self.describe(*key, lsp));
        self.configured_lsps.keys().filter_map(|name| self.own_lsp(name)).chain(others).collect()
    }

    /// Every TE link, by name.
    pub fn links(&self) -> Vec<LinkStatus> {
        let status = |(name, link): (&String, &super::Link)| LinkStatus {
            name: name.clone(),
            link_type: link.config.link_type.to_string(),
            neighbor: link.config.neighbor,
            id: link.config.id,
            control: [Protocol::RsvpTe, Protocol::CrLdp]
                .into_iter()
                .filter(|protocol| {
                    self.channels
                        .get(&(link.config.neighbor, *protocol))
                        .is_some_and(|channel| channel.is_up)
                })
                .collect(),
            lsps: link.lsps,
            load: link.space.load(),
            map: link.space.map(),
        };
        self.links.iter().map(status).collect()
    }
}
