//! The messages that RSVP-TE and CR-LDP have in common, under RSVP's names.
//!
//! A request (Path, or Label Request) travels downstream, from the ingress to the egress. A reply
//! (Resv, or Label Mapping) travels back upstream.

use std::net::Ipv4Addr;

use serde::{Deserialize, Serialize};

use super::interface_id::InterfaceId;
use super::problem::Problem;
use super::route::Subobject;
use super::rsvp::{Object, SESSION_ATTRIBUTE};
use super::signal::{LSC, Traffic};
use super::words::{bytes_to_words, words_to_bytes};
use super::{LabelSet, Labels, Signal};
use crate::cursor::Cursor;

/// The R, A and D bits of the administrative status (RFC 3471, section 8.1).
pub(super) const REFLECT: u32 = 1 << 31;
pub(super) const ADMIN_DOWN: u32 = 2;
pub(super) const DELETING: u32 = 1;
/// In the protection word (RFC 3471, section 7.1).
pub(super) const SECONDARY: u32 = 1 << 31;
/// In the session attribute's flags (RFC 3209, section 4.7.1).
const LABEL_RECORDING: u8 = 0x02;
const SE_STYLE_DESIRED: u8 = 0x04;

/// The protocol that signals an LSP.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Protocol {
    /// RSVP-TE (RFC 3209 and RFC 3473).
    RsvpTe,
    /// CR-LDP (RFC 3212 and RFC 3472).
    CrLdp,
}

/// Identifies an LSP throughout the network. Keys sort so that a session's LSPs are adjacent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LspKey {
    pub(super) ingress: Ipv4Addr,
    /// RSVP's Tunnel ID, or CR-LDP's Local CR-LSP ID.
    pub(super) id: u16,
    pub(super) protocol: Protocol,
    /// The session's tunnel end point (RFC 3209, section 4.6.1.1). Zero in CR-LDP.
    pub(super) end_point: Ipv4Addr,
    /// The session's Extended Tunnel ID. Zero in CR-LDP.
    pub(super) extended_id: u32,
    /// The sender's LSP ID, which tells a session's LSPs apart. Zero in CR-LDP.
    pub(super) lsp_id: u16,
}

impl LspKey {
    pub(super) fn cr_ldp(ingress: Ipv4Addr, id: u16) -> LspKey {
        LspKey {
            ingress,
            id,
            protocol: Protocol::CrLdp,
            end_point: Ipv4Addr::UNSPECIFIED,
            extended_id: 0,
            lsp_id: 0,
        }
    }

    /// The lowest key of the LSPs that differ from this one only in the sender's LSP id.
    pub(super) fn session(self) -> LspKey {
        LspKey { lsp_id: 0, ..self }
    }
}

/// A type and a value.
pub(super) type Tlv = (u16, Vec<u8>);

/// The content of a Path, or of a Label Request.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Request {
    pub name: String,
    pub egress: Ipv4Addr,
    pub signal: Signal,
    /// The explicit route.
    pub route: Vec<Subobject>,
    /// The recorded route, the nearest node first. `None` if it is not being recorded.
    pub recorded: Option<Vec<Subobject>>,
    /// The Upstream Label, which only a bidirectional LSP has.
    pub upstream: Option<Labels>,
    pub suggested: Option<Labels>,
    /// The labels that a neighbour gave before it restarted.
    pub recovery: Option<Labels>,
    pub label_set: LabelSet,
    /// The Protection Information word (RFC 3471, section 7.1).
    pub protection: u32,
    /// The Administrative Status word (RFC 3471, section 8.1).
    pub admin: u32,
    /// RSVP objects that are forwarded unchanged.
    pub passed: Vec<Object>,
    /// CR-LDP TLVs that are forwarded unchanged: the traffic parameters, preemption, resource class
    /// and pinning.
    pub passed_tlvs: Vec<Tlv>,
}

impl Request {
    pub(super) fn passed(&self, class: u8) -> Option<&Object> {
        self.passed.iter().find(|object| object.class == class)
    }

    /// The flags of the SESSION_ATTRIBUTE, or those that we would set if there is none.
    pub(super) fn attribute_flags(&self) -> u8 {
        match self.passed(SESSION_ATTRIBUTE).map(Object::after_affinities) {
            Some([_, _, flags, ..]) => *flags,
            _ => LABEL_RECORDING,
        }
    }

    pub(super) fn records_labels(&self) -> bool {
        self.attribute_flags() & LABEL_RECORDING != 0
    }

    pub(super) fn desires_sharing(&self) -> bool {
        self.attribute_flags() & SE_STYLE_DESIRED != 0
    }

    pub(super) fn is_secondary(&self) -> bool {
        self.protection & SECONDARY != 0
    }
}

/// The content of a Resv, or of a Label Mapping.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Reply {
    pub labels: Labels,
    pub recorded: Option<Vec<Subobject>>,
    pub admin: u32,
    /// The style is Shared Explicit, and not Fixed Filter.
    pub is_shared: bool,
    /// RSVP objects that are forwarded unchanged.
    pub passed: Vec<Object>,
    /// An IntServ FLOWSPEC as it came, or the SENDER_TSPEC from which to make one.
    pub flowspec: Option<Object>,
    /// CR-LDP's traffic parameters, where they were negotiable.
    pub negotiated: Option<Tlv>,
    /// In a shared reservation that we send, the session's other LSPs.
    pub siblings: Vec<(LspKey, Reply)>,
}

/// The content of a PathErr or a ResvErr, or of the CR-LDP Notification that stands for one.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Failure {
    pub problem: Problem,
    /// The node that found the problem.
    pub node: Ipv4Addr,
    /// The Path_State_Removed flag (RFC 3473, section 4.4).
    pub is_removed: bool,
    /// The Acceptable Label Set, which is empty unless labels were refused.
    pub acceptable: LabelSet,
    /// Another node's ERROR_SPEC, which is forwarded unchanged.
    pub spec: Option<Object>,
    /// Objects of unknown classes, which are forwarded unchanged.
    pub passed: Vec<Object>,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Body {
    Path(Box<Request>),
    Resv(Reply),
    PathErr(Failure),
    ResvErr(Failure),
    PathTear,
    ResvTear,
    /// In CR-LDP, a change of administrative status has a message of its own.
    Admin(u32),
}

/// The parts of a message that concern one hop, and not the LSP as a whole.
#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Envelope {
    /// How often the sender refreshes. `None` in CR-LDP, which has no refreshes.
    pub refresh_ms: Option<u32>,
    /// The neighbour's address in its RSVP_HOP.
    pub hop: Option<Ipv4Addr>,
    /// What a reply must quote: the logical interface handle, or the request's message id.
    pub handle: u32,
    /// The request's data link.
    pub interface: InterfaceId,
    pub traffic: Option<Traffic>,
    /// G.709's Number of Multiplexed Components on this link (RFC 4328, section 3.2.2).
    pub nmc: u16,
    /// The ingress's SENDER_TSPEC as it came, since `traffic` keeps only a part of it.
    pub tspec: Option<Object>,
    /// The LSP is a plain MPLS-TE tunnel (RFC 3209), with no GMPLS objects.
    pub is_plain: bool,
    /// The style is Shared Explicit.
    pub is_shared: bool,
    /// In CR-LDP, the labels of the Mapping, by which a Release or a Withdraw names it.
    pub mapped: Option<Labels>,
    /// In CR-LDP, the request changes an LSP that is already established.
    pub is_modification: bool,
}

/// The parts that the two protocols lay out alike.
impl Envelope {
    /// A hop's address and handle, and any interface id.
    pub(super) fn emit_hop(&self, node: Ipv4Addr, handle: u32) -> Vec<u8> {
        [&words_to_bytes([node.into(), handle])[..], &self.interface.0].concat()
    }

    /// Whether `received` has the NMC that we expect. It matters only where an ODU is multiplexed.
    pub(super) fn has_nmc_of(&self, received: &Envelope) -> bool {
        self.nmc == 0 || self.nmc == received.nmc
    }

    /// SONET/SDH or G.709 traffic parameters.
    pub(super) fn emit_traffic(&self, traffic: Traffic) -> Vec<u8> {
        let word = |high: u16, low: u16| u32::from(high) << 16 | u32::from(low);
        words_to_bytes(match traffic {
            Traffic::Sonet { signal_type, rcc, ncc, nvc, multiplier, transparency } => {
                vec![
                    word(u16::from_be_bytes([signal_type, rcc]), ncc),
                    word(nvc, multiplier),
                    transparency,
                    0,
                ]
            }
            Traffic::Otn { signal_type, nvc, multiplier } => {
                vec![word(u16::from(signal_type) << 8, self.nmc), word(nvc, multiplier), 0]
            }
            Traffic::Rate(bytes) => vec![bytes.to_bits()],
        })
    }

    /// Reads SONET/SDH or G.709 traffic parameters. The number is G.709's NMC, or zero.
    pub(super) fn read_traffic(is_sonet: bool, mut value: Cursor<'_>) -> Option<(Traffic, u16)> {
        let signal_type = value.u8()?;
        let rcc = value.u8()?;
        let ncc_or_nmc = value.u16()?;
        let nvc = value.u16()?;
        let multiplier = value.u16()?;
        if !is_sonet {
            return Some((Traffic::Otn { signal_type, nvc, multiplier }, ncc_or_nmc));
        }
        let transparency = value.u32()?;
        Some((
            Traffic::Sonet { signal_type, rcc, ncc: ncc_or_nmc, nvc, multiplier, transparency },
            0,
        ))
    }
}

impl Signal {
    /// The Generalized Label Request (RFC 3471, section 3.1.1).
    pub(super) fn request_word(&self) -> u32 {
        u32::from(self.encoding) << 24 | u32::from(self.switching) << 16 | u32::from(self.payload)
    }

    /// A request shows that it is for a waveband only by the kind of its labels. A bad Suggested
    /// Label must be ignored, so it counts only on a lambda-switched LSP.
    pub(super) fn from_request(
        word: u32,
        traffic: Traffic,
        upstream: &Option<Labels>,
        suggested: &Option<Labels>,
    ) -> Signal {
        let is_light = (word >> 16) as u8 == LSC;
        let labels = upstream.as_ref().or(suggested.as_ref().filter(|_| is_light));
        let band = labels.and_then(Labels::band);
        Signal {
            encoding: (word >> 24) as u8,
            switching: (word >> 16) as u8,
            payload: word as u16,
            traffic,
            band,
        }
    }
}

impl LabelSet {
    pub(super) fn emit(&self, label_type: u16) -> impl Iterator<Item = Vec<u8>> {
        self.parts.iter().map(move |(action, labels)| {
            words_to_bytes(
                [u32::from(*action) << 24 | u32::from(label_type)]
                    .into_iter()
                    .chain(labels.iter().copied()),
            )
        })
    }

    pub(super) fn read<'a>(values: impl Iterator<Item = &'a [u8]>) -> LabelSet {
        LabelSet {
            parts: values
                .map(|value| {
                    (
                        value.first().copied().unwrap_or(u8::MAX),
                        bytes_to_words(value.get(4..).unwrap_or_default()),
                    )
                })
                .collect(),
        }
    }
}
