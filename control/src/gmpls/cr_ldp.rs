//! The signaller's messages in CR-LDP (RFC 3212 and RFC 3472).

use std::net::Ipv4Addr;

use super::interface_id::InterfaceId;
use super::labels::{GENERALIZED, WAVEBAND};
use super::message::{Body, Envelope, Failure, Reply, Request, Tlv};
use super::problem::Problem;
use super::route::Subobject;
use super::signal::encoding;
use super::words::{bytes_to_words, words_to_bytes};
use super::{Hop, LabelSet, Labels, LspKey, Signal, Traffic};
use crate::cursor::Cursor;
use crate::ldp::wire::{Fec, Kind, Message, Status, StatusCode};

const EXTENDED_STATUS: u16 = 0x0301;
const EXPLICIT_ROUTE: u16 = 0x0800;
const IPV4_HOP: u16 = 0x0801;
const TRAFFIC_PARAMETERS: u16 = 0x0810;
const PREEMPTION: u16 = 0x0820;
const LSP_ID: u16 = 0x0821;
const RESOURCE_CLASS: u16 = 0x0822;
const ROUTE_PINNING: u16 = 0x0823;
const LABEL_REQUEST: u16 = 0x0824;
const LABEL: u16 = 0x0825;
const UPSTREAM_LABEL: u16 = 0x0826;
const LABEL_SET: u16 = 0x0827;
const WAVEBAND_LABEL: u16 = 0x0828;
const LABEL_HOP: u16 = 0x0829;
const ACCEPTABLE_LABEL_SET: u16 = 0x082A;
const ADMIN_STATUS: u16 = 0x082B;
const INTERFACE_ID: u16 = 0x082D;
const INTERFACE_STATUS: u16 = 0x082F;
const PROTECTION: u16 = 0x0835;
/// G.709 has no TLV of its own, and borrows this one's type. The encoding tells them apart.
const SONET_PARAMETERS: u16 = 0x0838;
const SUGGESTED_LABEL: u16 = 0x0904;
const LOOSE: u32 = 1 << 31;
const UPSTREAM: u16 = 1 << 14;
/// The LSPID's action flag.
const MODIFY: u32 = 1 << 16;
/// In the first byte of the traffic parameters.
const NEGOTIABLE: u8 = 0x3F;
const LABEL_REQUEST_ABORTED: StatusCode = StatusCode(0x15);
const TRAFFIC_PARAMETERS_LEN: usize = 24;
/// The TLVs of a request that are forwarded unchanged, in their order and with their lengths.
const PASSED: [(u16, usize); 4] = [
    (TRAFFIC_PARAMETERS, TRAFFIC_PARAMETERS_LEN),
    (ROUTE_PINNING, 4),
    (RESOURCE_CLASS, 4),
    (PREEMPTION, 4),
];

/// How a message without an LSPID refers to its LSP. Only a request must have an LSPID.
pub(super) enum LspReference {
    /// The message id of a Label Request that we sent.
    OurRequest(u32),
    /// The message id of one that the peer sent.
    TheirRequest(u32),
    /// The labels that we gave to the peer.
    OurLabels(Vec<u32>),
    /// The labels that the peer gave to us.
    TheirLabels(Vec<u32>),
}

fn label_tlv(labels: &Labels) -> Tlv {
    let kind = if labels.kind == WAVEBAND { WAVEBAND_LABEL } else { LABEL };
    (kind, words_to_bytes(labels.values.iter().copied()))
}

/// The message's label. `None` if it has none, or has both a generic and a generalized one.
fn labels_of(message: &Message) -> Option<Labels> {
    let generalized = message.constraints.iter().find_map(|(tlv, value)| match *tlv {
        LABEL => Some(Labels { kind: GENERALIZED, values: bytes_to_words(value) }),
        WAVEBAND_LABEL => Some(Labels { kind: WAVEBAND, values: bytes_to_words(value) }),
        _ => None,
    });
    generalized.xor(message.label.map(|label| Labels::new(vec![label.value()])))
}

fn reference_in(message: &Message) -> Option<LspReference> {
    match message.kind {
        Kind::LabelAbortRequest => message.request_id.map(LspReference::TheirRequest),
        Kind::LabelRelease => Some(LspReference::OurLabels(labels_of(message)?.values)),
        Kind::LabelWithdraw => Some(LspReference::TheirLabels(labels_of(message)?.values)),
        _ => {
            message.request_id.or(message.status.map(|it| it.about.0)).map(LspReference::OurRequest)
        }
    }
}

/// The answer to a Mapping or a Withdraw for an LSP that we do not know.
pub(super) fn release_of(message: &Message) -> Option<Message> {
    let is_label = |(kind, _): &&Tlv| matches!(*kind, LABEL | WAVEBAND_LABEL);
    let release = Message {
        constraints: message.constraints.iter().filter(is_label).cloned().collect(),
        ..Message::about_fec(Kind::LabelRelease, Fec::CrLsp, message.label)
    };
    let gives_label = matches!(message.kind, Kind::LabelMapping | Kind::LabelWithdraw);
    (gives_label && labels_of(message).is_some()).then_some(release)
}

/// The answer to a Label Abort Request (RFC 5036, section 3.5.9.1).
pub(super) fn acknowledge_abort(abort: &Message) -> Message {
    let status = Status::new(LABEL_REQUEST_ABORTED, abort.reference());
    Message { request_id: abort.request_id, ..Message::notification(status) }
}

fn traffic_parameters(request: &Request) -> Option<&Tlv> {
    request.passed_tlvs.iter().find(|(kind, _)| *kind == TRAFFIC_PARAMETERS)
}

/// What an egress must return of a request's traffic parameters (RFC 3212, section 4.3.2.2).
pub(super) fn negotiated(request: &Request) -> Option<Tlv> {
    traffic_parameters(request).filter(|(_, value)| value[0] & NEGOTIABLE != 0).cloned()
}

fn emit_route(route: &[Subobject]) -> Vec<u8> {
    let tlv = |kind: u16, value: Vec<u8>| {
        [&kind.to_be_bytes()[..], &(value.len() as u16).to_be_bytes(), &value].concat()
    };
    let hop = |subobject: &Subobject| match &subobject.hop {
        _ if !subobject.bytes.is_empty() => subobject.bytes.clone(),
        Hop::Node { address, prefix_len, is_loose } => tlv(
            IPV4_HOP,
            words_to_bytes([
                if *is_loose { LOOSE } else { 0 } | u32::from(*prefix_len),
                u32::from(*address),
            ]),
        ),
        Hop::Label { labels, is_upstream } => tlv(
            LABEL_HOP,
            [
                (if *is_upstream { UPSTREAM } else { 0 }).to_be_bytes().to_vec(),
                words_to_bytes(labels.values.clone()),
            ]
            .concat(),
        ),
        Hop::Unknown => Vec::new(),
    };
    route.iter().flat_map(hop).collect()
}

fn read_route(mut rest: Cursor<'_>) -> Vec<Subobject> {
    let hop = |kind: u16, mut value: Cursor<'_>| match kind {
        IPV4_HOP => value.u32().zip(value.address()).map(|(word, address)| Hop::Node {
            address,
            prefix_len: (word as u8).min(32),
            is_loose: word & LOOSE != 0,
        }),
        LABEL_HOP => value.u16().map(|flags| Hop::Label {
            is_upstream: flags & UPSTREAM != 0,
            labels: Labels::new(bytes_to_words(value.0)),
        }),
        _ => None,
    };
    let next = || {
        let start = rest.0;
        let kind = rest.u16()?;
        let len = rest.u16()?;
        let Some(value) = rest.take(len.into()) else { return Some(Hop::Unknown.into()) };
        let hop = hop(kind, Cursor(value)).unwrap_or(Hop::Unknown);
        Some(Subobject { hop, interface: None, bytes: start[..4 + value.len()].to_vec() })
    };
    std::iter::from_fn(next).collect()
}

/// The CR-LDP message for `body`. `node` is our router id.
pub(super) fn encode(node: Ipv4Addr, key: LspKey, envelope: &Envelope, body: &Body) -> Message {
    let words = |labels: &Labels| words_to_bytes(labels.values.iter().copied());
    let flags = |kind: u16, flags: u32| (flags != 0).then(|| (kind, words_to_bytes([flags])));
    let interface =
        (!envelope.interface.0.is_empty()).then(|| (INTERFACE_ID, envelope.emit_hop(node, 0)));
    let is_modification = envelope.is_modification && matches!(body, Body::Path(_));
    let action = if is_modification { MODIFY } else { 0 };
    let mut tlvs = vec![(LSP_ID, words_to_bytes([action | u32::from(key.id), key.ingress.into()]))];
    let mut status = None;
    let kind = match body {
        Body::Path(request) => {
            // The route must reach the egress, which nothing else names.
            let end =
                Some(Hop::Node { address: request.egress, prefix_len: 32, is_loose: true }.into())
                    .filter(|_| {
                        !request.route.iter().any(|subobject| subobject.hop.covers(request.egress))
                    });
            tlvs.push((
                EXPLICIT_ROUTE,
                emit_route(&request.route.iter().cloned().chain(end).collect::<Vec<_>>()),
            ));
            match request.signal.traffic {
                Traffic::Rate(_) if traffic_parameters(request).is_some() => {}
                Traffic::Rate(bytes) => {
                    let rate = bytes.to_bits();
                    tlvs.push((TRAFFIC_PARAMETERS, words_to_bytes([0, rate, 0, rate, 0, 0])));
                }
                traffic => {
                    let mut parameters = envelope.emit_traffic(traffic);
                    parameters.resize(16, 0);
                    tlvs.push((SONET_PARAMETERS, parameters));
                }
            }
            tlvs.extend(request.passed_tlvs.iter().cloned());
            tlvs.push((LABEL_REQUEST, words_to_bytes([request.signal.request_word()])));
            tlvs.extend(request.label_set.emit(LABEL).map(|value| (LABEL_SET, value)));
            tlvs.extend(
                [(SUGGESTED_LABEL, &request.suggested), (UPSTREAM_LABEL, &request.upstream)]
                    .into_iter()
                    .filter_map(|(kind, labels)| Some((kind, words(labels.as_ref()?)))),
            );
            tlvs.extend(
                [
                    flags(PROTECTION, request.protection),
                    flags(ADMIN_STATUS, request.admin),
                    interface,
                ]
                .into_iter()
                .flatten(),
            );
            Kind::LabelRequest
        }
        Body::Resv(reply) => {
            tlvs.insert(0, label_tlv(&reply.labels));
            tlvs.extend(reply.negotiated.clone());
            tlvs.extend([flags(ADMIN_STATUS, reply.admin), interface].into_iter().flatten());
            Kind::LabelMapping
        }
        Body::PathErr(Failure { problem, node, acceptable, .. })
        | Body::ResvErr(Failure { problem, node, acceptable, .. }) => {
            let about = if matches!(body, Body::PathErr(_)) {
                (envelope.handle, Kind::LabelRequest as u16)
            } else {
                (0, Kind::LabelMapping as u16)
            };
            status = Some(Status::new(StatusCode(problem.ldp_status()), about));
            tlvs.push((
                EXTENDED_STATUS,
                words_to_bytes([u32::from(problem.0) << 16 | u32::from(problem.1)]),
            ));
            tlvs.push((INTERFACE_STATUS, words_to_bytes([u32::from(*node), problem.ldp_status()])));
            tlvs.extend(acceptable.emit(LABEL).map(|value| (ACCEPTABLE_LABEL_SET, value)));
            Kind::Notification
        }
        Body::Admin(admin) => {
            status = Some(Status::new(StatusCode(0), (0, 0)));
            tlvs.push((ADMIN_STATUS, words_to_bytes([*admin])));
            Kind::Notification
        }
        Body::PathTear if envelope.mapped.is_none() => Kind::LabelAbortRequest,
        Body::PathTear => Kind::LabelRelease,
        Body::ResvTear => Kind::LabelWithdraw,
    };
    // All CR-LSPs have one FEC, so a message without a label could mean every one of them.
    if let (Kind::LabelRelease | Kind::LabelWithdraw, Some(labels)) = (kind, &envelope.mapped) {
        tlvs.insert(0, label_tlv(labels));
    }
    let fecs = Vec::from_iter((kind != Kind::Notification).then_some(Fec::CrLsp));
    let id = if kind == Kind::LabelRequest { envelope.handle } else { 0 };
    let names_request = matches!(kind, Kind::LabelMapping | Kind::LabelAbortRequest);
    let request_id = names_request.then_some(envelope.handle);
    Message { kind, id, status, fecs, request_id, constraints: tlvs, ..Message::default() }
}

/// Reads a CR-LDP message. Returns `None` if it is of no use or names no LSP, and an inner error
/// for a request that must be refused.
pub(super) fn decode(
    message: &Message,
    find_lsp: impl Fn(LspReference) -> Option<LspKey>,
    peer: Ipv4Addr,
) -> Option<(LspKey, Envelope, Result<Body, Problem>)> {
    let all = |wanted: u16| {
        message
            .constraints
            .iter()
            .filter(move |(kind, _)| *kind == wanted)
            .map(|(_, value)| &value[..])
    };
    let find = |kind: u16| all(kind).next();
    let word = |kind: u16, index: usize| Cursor(find(kind)?.get(4 * index..)?).u32();
    let named = word(LSP_ID, 0)
        .zip(word(LSP_ID, 1))
        .map(|(id, ingress)| LspKey::cr_ldp(ingress.into(), id as u16));
    // The acknowledgment of our abort is matched by request id, and not by LSPID, or it could end a
    // newer request for the same LSP.
    let is_about_abort = message.status.is_some_and(|it| it.code == LABEL_REQUEST_ABORTED);
    let key = named.filter(|_| !is_about_abort).or_else(|| find_lsp(reference_in(message)?))?;
    let rate = |index: usize| word(TRAFFIC_PARAMETERS, index).map_or(0.0, f32::from_bits);
    let peak = rate(1);
    let committed = rate(3);
    let passed = |&(kind, len): &(u16, usize)| {
        find(kind).filter(|value| value.len() == len).map(|value| (kind, value.to_vec()))
    };
    let is_sonet = word(LABEL_REQUEST, 0).is_some_and(|word| (word >> 24) as u8 == encoding::SDH);
    let parameters =
        find(SONET_PARAMETERS).map(|value| Envelope::read_traffic(is_sonet, Cursor(value)));
    let (traffic, nmc) = match parameters {
        Some(read) => read.unzip(),
        None => (Some(Traffic::Rate(if peak == f32::INFINITY { committed } else { peak })), None),
    };
    let request = || {
        let request_word = word(LABEL_REQUEST, 0).ok_or(Problem::UNSUPPORTED)?;
        let route = find(EXPLICIT_ROUTE).map(|value| read_route(Cursor(value))).unwrap_or_default();
        let traffic = traffic.ok_or(Problem::BAD_TSPEC)?;
        if peak < committed {
            return Err(Problem::BAD_FLOWSPEC);
        }
        // The Upstream and Suggested Label TLVs don't say what kind of label they hold. A
        // wavelength is one word, so three words are a waveband.
        let is_band = |value: &[u8]| value.len() == 12 && matches!(traffic, Traffic::Rate(_));
        let labels = |kind: u16| {
            find(kind).map(|value| Labels {
                kind: if is_band(value) { WAVEBAND } else { GENERALIZED },
                values: bytes_to_words(value),
            })
        };
        let upstream = labels(UPSTREAM_LABEL);
        let suggested = labels(SUGGESTED_LABEL);
        Ok(Request {
            name: String::new(),
            egress: route
                .iter()
                .rev()
                .find_map(Subobject::address)
                .unwrap_or(Ipv4Addr::UNSPECIFIED),
            signal: Signal::from_request(request_word, traffic, &upstream, &suggested),
            route,
            recorded: None,
            upstream,
            suggested,
            label_set: LabelSet::read(all(LABEL_SET)),
            protection: word(PROTECTION, 0).unwrap_or(0),
            admin: word(ADMIN_STATUS, 0).unwrap_or(0),
            recovery: None,
            passed: Vec::new(),
            passed_tlvs: PASSED.iter().filter_map(passed).collect(),
        })
    };
    let body = match (message.kind, word(ADMIN_STATUS, 0)) {
        (Kind::LabelRequest, _) => request().map(|request| Body::Path(Box::new(request))),
        (Kind::LabelMapping, admin) => Ok(Body::Resv(Reply {
            labels: labels_of(message)?,
            flowspec: None,
            negotiated: passed(&(TRAFFIC_PARAMETERS, TRAFFIC_PARAMETERS_LEN)),
            recorded: None,
            is_shared: false,
            passed: Vec::new(),
            siblings: Vec::new(),
            admin: admin.unwrap_or(0),
        })),
        (Kind::Notification, Some(admin)) => Ok(Body::Admin(admin)),
        (Kind::Notification, None) => {
            let status = message.status?;
            let precise = word(EXTENDED_STATUS, 0)
                .map(|word| Problem((word >> 16) as u8, word as u16))
                .filter(|problem| problem.0 != 0 && problem.ldp_status() == status.code.0);
            let problem = precise.unwrap_or(Problem::from_ldp_status(status.code.0));
            let node = word(INTERFACE_STATUS, 0).map_or(peer, Ipv4Addr::from);
            let failure = Failure {
                problem,
                node,
                is_removed: true,
                spec: None,
                passed: Vec::new(),
                acceptable: LabelSet::read(all(ACCEPTABLE_LABEL_SET)),
            };
            Ok(if status.about.1 == Kind::LabelMapping as u16 {
                Body::ResvErr(failure)
            } else {
                Body::PathErr(failure)
            })
        }
        (Kind::LabelRelease | Kind::LabelAbortRequest, _) => Ok(Body::PathTear),
        (Kind::LabelWithdraw, _) => Ok(Body::ResvTear),
        _ => return None,
    };
    let tlvs = find(INTERFACE_ID).and_then(|value| value.get(8..)).unwrap_or_default();
    let envelope = Envelope {
        handle: message.id,
        mapped: labels_of(message),
        interface: InterfaceId(tlvs.to_vec()),
        traffic: traffic.filter(|_| message.kind == Kind::LabelRequest),
        nmc: nmc.unwrap_or(0),
        ..Envelope::default()
    };
    Some((key, envelope, body))
}
