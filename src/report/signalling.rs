//! The entries for LDP neighbours, LSPs and TE links.

use std::net::Ipv4Addr;

use plesio_control::gmpls::{
    LinkConfig, LinkStatus, LspState, LspStatus, Protocol, Role, Termination,
};
use plesio_control::ldp::{NeighborStatus, SessionState};
use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
pub(crate) struct NeighborReport {
    pub address: Ipv4Addr,
    pub state: SessionState,
    pub reason: Option<String>,
    pub lsr_id: Option<Ipv4Addr>,
    pub role: Option<String>,
    pub targeted: bool,
    pub link: bool,
    pub md5: bool,
    pub keepalive_s: Option<u16>,
    pub uptime_s: Option<u64>,
    pub graceful_restart: bool,
    pub restarting: bool,
    pub pseudowires: usize,
    pub mappings: usize,
    pub mappings_dropped: u64,
    #[serde(default)]
    pub connections_refused: u64,
}

impl From<NeighborStatus> for NeighborReport {
    fn from(status: NeighborStatus) -> NeighborReport {
        NeighborReport {
            address: status.address,
            state: status.state,
            reason: status.reason,
            lsr_id: status.lsr_id,
            role: status.role.map(str::to_owned),
            targeted: status.targeted,
            link: status.link,
            md5: status.md5,
            keepalive_s: status.keepalive_s,
            uptime_s: status.uptime_s,
            graceful_restart: status.graceful_restart,
            restarting: status.restarting,
            pseudowires: status.pseudowires,
            mappings: status.mappings,
            mappings_dropped: status.mappings_dropped,
            connections_refused: status.connections_refused,
        }
    }
}

/// An LSP that is awaited here, and has not come, has neither `connection` nor `request`.
#[derive(Serialize, Deserialize)]
pub(crate) struct LspReport {
    pub name: String,
    pub ingress: Ipv4Addr,
    pub egress: Ipv4Addr,
    pub id: u16,
    #[serde(flatten)]
    pub connection: Option<Connection>,
    pub state: LspState,
    pub reason: Option<String>,
    pub role: Role,
    #[serde(flatten)]
    pub request: Option<LspRequest>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Connection {
    pub signal: String,
    pub from: Option<LinkEnd>,
    pub to: Option<LinkEnd>,
}

/// An LSP's place on one link.
#[derive(Serialize, Deserialize)]
pub(crate) struct LinkEnd {
    pub link: String,
    pub neighbor: Ipv4Addr,
    pub rx: Option<Vec<u32>>,
    pub tx: Option<Vec<u32>>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct LspRequest {
    pub protocol: Protocol,
    pub bidirectional: bool,
    pub route: Vec<Ipv4Addr>,
}

impl From<Termination> for LinkEnd {
    fn from(end: Termination) -> LinkEnd {
        LinkEnd {
            link: end.link,
            neighbor: end.neighbor,
            rx: end.rx.map(|labels| labels.values),
            tx: end.tx.map(|labels| labels.values),
        }
    }
}

impl From<LspStatus> for LspReport {
    fn from(status: LspStatus) -> LspReport {
        let connection = status.connection;
        LspReport {
            name: connection.name,
            ingress: connection.ingress,
            egress: connection.egress,
            id: connection.id,
            connection: Some(Connection {
                signal: connection.signal,
                from: connection.from.map(LinkEnd::from),
                to: connection.to.map(LinkEnd::from),
            }),
            state: status.state,
            reason: status.reason,
            role: status.role,
            request: Some(LspRequest {
                protocol: status.protocol,
                bidirectional: status.bidirectional,
                route: status.route,
            }),
        }
    }
}

impl LspReport {
    pub(crate) fn awaited(name: &str, ingress: Ipv4Addr, egress: Ipv4Addr, id: u16) -> LspReport {
        LspReport {
            name: name.to_owned(),
            ingress,
            egress,
            id,
            connection: None,
            state: LspState::Down,
            reason: Some(format!("{ingress} has not signalled an LSP with id {id}")),
            role: Role::Egress,
            request: None,
        }
    }
}

#[derive(Serialize, Deserialize)]
pub(crate) struct TeLinkReport {
    pub name: String,
    #[serde(rename = "type")]
    pub link_type: String,
    pub neighbor: Ipv4Addr,
    pub id: u32,
    /// None while the link is absent.
    #[serde(flatten)]
    pub usage: Option<LinkUsage>,
    /// Why it is absent.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct LinkUsage {
    /// The protocols by which the neighbour can be reached at present.
    pub control: Vec<Protocol>,
    pub lsps: usize,
    pub load: f64,
    /// The used and free timeslots, in rows.
    pub map: Vec<String>,
}

impl From<LinkStatus> for TeLinkReport {
    fn from(status: LinkStatus) -> TeLinkReport {
        let LinkStatus { name, link_type, neighbor, id, control, lsps, load, map, .. } = status;
        let usage = Some(LinkUsage { control, lsps, load, map });
        TeLinkReport { name, link_type, neighbor, id, usage, reason: None }
    }
}

impl TeLinkReport {
    pub(crate) fn absent(name: &str, link: &LinkConfig, reason: String) -> TeLinkReport {
        TeLinkReport {
            name: name.to_owned(),
            link_type: link.link_type.to_string(),
            neighbor: link.neighbor,
            id: link.id,
            usage: None,
            reason: Some(reason),
        }
    }
}
