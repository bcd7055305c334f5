//! What both protocols say, in RSVP's words.

use std::net::Ipv4Addr;

use serde::Serialize;

use super::interface_id::InterfaceId;
use super::problem::Problem;
use super::route::Subobject;
use super::rsvp::{Object, SESSION_ATTRIBUTE};
use super::signal::{LSC, Traffic};
use super::{LabelSet, Labels, Signal};
use crate::cursor::Cursor;

pub(super) const REFLECT: u32 = 1 << 31;
pub(super) const ADMIN_DOWN: u32 = 2;
pub(super) const DELETING: u32 = 1;
/// In the protection word (RFC 3471, section 7.1).
pub(super) const SECONDARY: u32 = 1 << 31;
/// In the session attribute's flags (RFC 3209, section 4.7.1).
const LABEL_RECORDING: u8 = 0x02;
const SE_STYLE_DESIRED: u8 = 0x04;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Protocol {
    RsvpTe,
    CrLdp,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LspKey {
    pub(super) ingress: Ipv4Addr,
    pub(super) id: u16,
    pub(super) protocol: Protocol,
    /// In RSVP alone: the session's end point, its extended id, and the sender's LSP id.
    pub(super) rest: (Ipv4Addr, u32, u16),
}

impl LspKey {
    pub(super) fn cr_ldp(ingress: Ipv4Addr, id: u16) -> LspKey {
        LspKey { ingress, id, protocol: Protocol::CrLdp, rest: (Ipv4Addr::UNSPECIFIED, 0, 0) }
    }

    /// The lowest key of the LSPs that differ from this one only in the sender's LSP id.
    pub(super) fn session(self) -> LspKey {
        LspKey { rest: (self.rest.0, self.rest.1, 0), ..self }
    }
}

/// A type and a value.
pub(super) type Tlv = (u16, Vec<u8>);

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Request {
    pub name: String,
    pub egress: Ipv4Addr,
    pub signal: Signal,
    pub route: Vec<Subobject>,
    pub recorded: Option<Vec<Subobject>>,
    pub upstream: Option<Labels>,
    pub suggested: Option<Labels>,
    /// The labels that a neighbour gave before it restarted.
    pub recovery: Option<Labels>,
    pub label_set: LabelSet,
    pub protection: u32,
    pub admin: u32,
    /// Objects that go on as they came.
    pub passed: Vec<Object>,
    /// The same in CR-LDP: the traffic parameters, preemption, resource class and pinning.
    pub passed_tlvs: Vec<Tlv>,
}

impl Request {
    pub(super) fn passed(&self, class: u8) -> Option<&Object> {
        self.passed.iter().find(|object| object.class == class)
    }

    /// The ingress's, or without them those that we would set.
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

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Reply {
    pub labels: Labels,
    pub recorded: Option<Vec<Subobject>>,
    pub admin: u32,
    /// The style is Shared Explicit, and not Fixed Filter.
    pub is_shared: bool,
    /// Objects that go on as they came.
    pub passed: Vec<Object>,
    /// An IntServ FLOWSPEC as it came, or the SENDER_TSPEC from which to make one.
    pub flowspec: Option<Object>,
    /// CR-LDP's traffic parameters, where they were negotiable.
    pub negotiated: Option<Tlv>,
    /// In a shared reservation that we send, the session's other LSPs.
    pub siblings: Vec<(LspKey, Reply)>,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Failure {
    pub problem: Problem,
    pub node: Ipv4Addr,
    pub is_removed: bool,
    pub acceptable: LabelSet,
    /// Another node's ERROR_SPEC, which goes on as it came.
    pub spec: Option<Object>,
    /// So do its objects of unknown classes.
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

/// What a message says beside its body.
#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Envelope {
    /// How often the sender refreshes, in milliseconds. In CR-LDP it never does.
    pub refresh_ms: Option<u32>,
    /// The neighbour's address in its RSVP_HOP.
    pub hop: Option<Ipv4Addr>,
    /// What a reply must quote: the logical interface handle, or the request's message id.
    pub handle: u32,
    /// The request's data link.
    pub interface: InterfaceId,
    pub traffic: Option<Traffic>,
    /// G.709's NMC on this link.
    pub components: u16,
    /// The ingress's SENDER_TSPEC, which says more than `traffic`.
    pub tspec: Option<Object>,
    /// It is of RFC 3209, with none of GMPLS.
    pub is_plain: bool,
    /// The style is Shared Explicit.
    pub is_shared: bool,
    /// In CR-LDP, the labels of the Mapping, by which a Release or a Withdraw names it.
    pub mapped: Option<Labels>,
    /// In CR-LDP, the request changes an LSP that stands.
    pub is_modification: bool,
}

pub(super) fn words_to_bytes(words: impl IntoIterator<Item = u32>) -> Vec<u8> {
    words.into_iter().flat_map(u32::to_be_bytes).collect()
}

pub(super) fn bytes_to_words(bytes: &[u8]) -> Vec<u32> {
    bytes.as_chunks().0.iter().map(|word| u32::from_be_bytes(*word)).collect()
}

/// The parts that the two protocols lay out alike.
impl Envelope {
    /// A hop's address and handle, and any interface id.
    pub(super) fn emit_hop(&self, node: Ipv4Addr, handle: u32) -> Vec<u8> {
        [&words_to_bytes([node.into(), handle])[..], &self.interface.0].concat()
    }

    /// RFC 4328, section 3.2.2: NMC counts only where an ODU is multiplexed.
    pub(super) fn has_components_of(&self, received: &Envelope) -> bool {
        self.components == 0 || self.components == received.components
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
                vec![word(u16::from(signal_type) << 8, self.components), word(nvc, multiplier), 0]
            }
            Traffic::Rate(bytes) => vec![bytes.to_bits()],
        })
    }

    /// With G.709's NMC.
    pub(super) fn read_traffic(is_sonet: bool, mut value: Cursor<'_>) -> Option<(Traffic, u16)> {
        let signal_type = value.u8()?;
        let rcc = value.u8()?;
        let components = value.u16()?;
        let nvc = value.u16()?;
        let multiplier = value.u16()?;
        if !is_sonet {
            return Some((Traffic::Otn { signal_type, nvc, multiplier }, components));
        }
        let transparency = value.u32()?;
        Some((
            Traffic::Sonet { signal_type, rcc, ncc: components, nvc, multiplier, transparency },
            0,
        ))
    }
}

impl Signal {
    pub(super) fn request_word(&self) -> u32 {
        u32::from(self.encoding) << 24 | u32::from(self.switching) << 16 | u32::from(self.payload)
    }

    /// Only a label tells of a waveband. A suggestion must do no harm, so it counts only for light.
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
