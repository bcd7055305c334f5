//! What the signaller is told, and what it reports.

use std::net::{IpAddr, Ipv4Addr};

use serde::Serialize;

use super::Signaller;
use super::lsp::{Leg, Lsp};
use crate::gmpls::message::{ADMIN_DOWN, DELETING};
use crate::gmpls::route::Subobject;
use crate::gmpls::{Hop, LabelSet, Labels, LinkType, LspKey, Protocol, Signal};

#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct LinkConfig {
    pub link_type: LinkType,
    pub neighbor: Ipv4Addr,
    /// Our interface id, and the neighbour's for the same link.
    pub id: u32,
    pub remote_id: Option<u32>,
    /// The two ends of a numbered link.
    pub address: Option<Ipv4Addr>,
    pub remote_address: Option<IpAddr>,
    /// Both, without it.
    pub protocol: Option<Protocol>,
    /// One of the link flags of RFC 3471, section 7.1.
    pub protection: u8,
    pub channels: u32,
    pub bytes_per_second: f64,
}

impl LinkConfig {
    pub fn new(link_type: LinkType, neighbor: Ipv4Addr, id: u32) -> LinkConfig {
        let channels = if link_type == LinkType::Lambda { 80 } else { 1 };
        LinkConfig {
            link_type,
            neighbor,
            id,
            remote_id: None,
            address: None,
            remote_address: None,
            protocol: None,
            protection: 0x02,
            channels,
            bytes_per_second: f64::INFINITY,
        }
    }

    pub fn speaks(&self, protocol: Protocol) -> bool {
        self.protocol.is_none_or(|own| own == protocol)
    }
}

/// An LSP that starts here.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Intent {
    pub id: u16,
    pub protocol: Protocol,
    pub egress: Ipv4Addr,
    pub signal: Signal,
    /// The nodes after this one.
    pub route: Vec<Hop>,
    /// Any that leads to the next node, without it.
    pub link: Option<String>,
    pub is_bidirectional: bool,
    /// For the first link.
    pub label_set: LabelSet,
    /// The link flags of which each link must have one; or zero.
    pub protection: u8,
    pub is_admin_down: bool,
    /// The LSP for which this is the secondary. It is connected only while that one is down.
    pub primary: Option<String>,
}

impl Intent {
    pub fn new(id: u16, protocol: Protocol, egress: Ipv4Addr, signal: Signal) -> Intent {
        Intent {
            id,
            protocol,
            egress,
            signal,
            route: Vec::new(),
            link: None,
            is_bidirectional: true,
            label_set: LabelSet::default(),
            protection: 0,
            is_admin_down: false,
            primary: None,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Role {
    Ingress,
    Transit,
    Egress,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum LspState {
    Down,
    Pending,
    Up,
    AdminDown,
    Deleting,
    /// A secondary LSP that has its labels, and is not in use.
    Standby,
}

/// An LSP's place on one link.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Termination {
    pub link: String,
    pub neighbor: Ipv4Addr,
    /// The labels with which we receive on it, and with which we send.
    pub rx: Option<Labels>,
    pub tx: Option<Labels>,
}

/// An entry of the cross-connect table. At the ingress there is no `from`, and at the egress no `to`.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct CrossConnect {
    pub name: String,
    pub ingress: Ipv4Addr,
    pub egress: Ipv4Addr,
    pub id: u16,
    pub signal: String,
    pub from: Option<Termination>,
    pub to: Option<Termination>,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct LspStatus {
    #[serde(flatten)]
    pub connection: CrossConnect,
    pub state: LspState,
    pub reason: Option<String>,
    pub role: Role,
    pub protocol: Protocol,
    pub bidirectional: bool,
    /// The nodes that RSVP has recorded, from the ingress on.
    pub route: Vec<Ipv4Addr>,
    #[serde(skip)]
    pub carried: Signal,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct LinkStatus {
    pub name: String,
    #[serde(rename = "type")]
    pub link_type: String,
    pub neighbor: Ipv4Addr,
    pub id: u32,
    /// The protocols by which the neighbour can be reached at present.
    pub control: Vec<Protocol>,
    pub lsps: usize,
    pub load: f64,
    pub map: Vec<String>,
}

impl Lsp {
    pub(super) fn cross_connect(&self, key: LspKey) -> CrossConnect {
        let end = |leg: &Leg, rx: &Option<Labels>, tx: &Option<Labels>| Termination {
            link: leg.link.clone(),
            neighbor: leg.neighbor,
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
            from: self.previous.as_ref().map(|leg| end(leg, &leg.down, &leg.up)),
            to: self.next.as_ref().map(|leg| end(leg, &leg.up, &leg.down)),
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
        let nodes = |steps: &Option<Vec<Subobject>>| {
            steps.iter().flatten().filter_map(Subobject::address).collect::<Vec<_>>()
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
        let wish = self.wishes.get(name)?;
        let key = self.key_of(&wish.intent);
        let intent = &wish.intent;
        if let Some(status) = self.lsps.get(&key).map(|lsp| self.describe(key, lsp)) {
            // A refusal says more than the attempt that follows it.
            return Some(LspStatus {
                reason: wish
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
        let state = LspState::Down;
        let role = Role::Ingress;
        let reason = wish.failure.clone();
        Some(LspStatus {
            connection,
            state,
            reason,
            role,
            protocol: intent.protocol,
            bidirectional: intent.is_bidirectional,
            route: Vec::new(),
            carried: intent.signal,
        })
    }

    /// An LSP that ends here.
    pub fn incoming_lsp(&self, ingress: Ipv4Addr, id: u16) -> Option<LspStatus> {
        let first = LspKey { protocol: Protocol::RsvpTe, ..LspKey::cr_ldp(ingress, id) };
        let candidates =
            self.lsps.range(first..).take_while(|(key, _)| (key.ingress, key.id) == (ingress, id));
        candidates
            .filter(|(_, lsp)| lsp.role() == Role::Egress)
            .max_by_key(|(_, lsp)| lsp.is_up)
            .map(|(key, lsp)| self.describe(*key, lsp))
    }

    pub fn lsps(&self) -> Vec<LspStatus> {
        let others = self
            .lsps
            .iter()
            .filter(|(key, _)| !self.wish_names.contains_key(key))
            .map(|(key, lsp)| self.describe(*key, lsp));
        self.wishes.keys().filter_map(|name| self.own_lsp(name)).chain(others).collect()
    }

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
