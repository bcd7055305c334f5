//! What the signaller reports of its LSPs and links.

use std::net::Ipv4Addr;

use serde::{Deserialize, Serialize};

use crate::gmpls::{Labels, Protocol, Signal};

/// This node's place in an LSP.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Role {
    /// The LSP starts here.
    Ingress,
    /// It passes through.
    Transit,
    /// It ends here.
    Egress,
}

/// How far an LSP has come, at this node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum LspState {
    /// It is configured here, and waits to be signalled again after a failure.
    Down,
    /// The next node or the fabric has not answered.
    Pending,
    /// It has its labels, and is connected.
    Up,
    /// It has its labels, and the ingress has marked it administratively down.
    AdminDown,
    /// Its graceful deletion is in progress (RFC 3473, section 7.2.1).
    Deleting,
    /// A secondary LSP that has its labels, and is not in use.
    Standby,
}

/// An LSP's place on one link.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Termination {
    /// The TE link's name.
    pub link: String,
    /// The router id at the link's far end.
    pub neighbor: Ipv4Addr,
    /// The labels with which we receive. `None` until they are known, or if the LSP has no such
    /// direction.
    pub rx: Option<Labels>,
    /// The labels with which we send, likewise.
    pub tx: Option<Labels>,
}

/// An entry of the cross-connect table: how one LSP passes through this node.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct CrossConnect {
    /// The LSP's name, or `ingress/id` if it was signalled without one.
    pub name: String,
    /// The router id at which the LSP starts.
    pub ingress: Ipv4Addr,
    /// The address at which it ends.
    pub egress: Ipv4Addr,
    /// RSVP's Tunnel ID, or CR-LDP's Local CR-LSP ID.
    pub id: u16,
    /// The name of what it carries, such as `VC-4`.
    pub signal: String,
    /// The link toward the ingress. `None` at the ingress.
    pub from: Option<Termination>,
    /// The link toward the egress. `None` at the egress, and while the LSP is down.
    pub to: Option<Termination>,
}

/// What is reported of one LSP.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct LspStatus {
    /// Its identity, links and labels.
    #[serde(flatten)]
    pub connection: CrossConnect,
    /// Whether it is up.
    pub state: LspState,
    /// Why it is not up; or, if it is, a recent error that has not ended it.
    pub reason: Option<String>,
    /// This node's place in it.
    pub role: Role,
    /// The protocol that signals it.
    pub protocol: Protocol,
    /// Whether it also carries traffic toward the ingress.
    pub bidirectional: bool,
    /// The nodes that RSVP has recorded, from the ingress on.
    pub route: Vec<Ipv4Addr>,
    /// The signal whose name is in `connection`.
    #[serde(skip)]
    pub carried: Signal,
}

/// What is reported of one TE link.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct LinkStatus {
    /// Its name in the config.
    pub name: String,
    /// The name of its type, such as `stm-16`.
    #[serde(rename = "type")]
    pub link_type: String,
    /// The router id at its far end.
    pub neighbor: Ipv4Addr,
    /// Our interface id for it.
    pub id: u32,
    /// The protocols by which the neighbour can be reached at present.
    pub control: Vec<Protocol>,
    /// How many LSPs use it.
    pub lsps: usize,
    /// The share that is in use, from 0 to 1.
    pub load: f64,
    /// Rows of text that show which timeslots or channels are in use. Empty for a packet link.
    pub map: Vec<String>,
}
