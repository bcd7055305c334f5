//! From the signaller's messages to RSVP objects, in the order of RFC 3473, section 10.1.

use std::net::Ipv4Addr;

use super::*;
use crate::gmpls::labels::{GENERALIZED, PLAIN};
use crate::gmpls::message::{Body, Envelope, Failure, Reply, Request};
use crate::gmpls::route::Subobject;
use crate::gmpls::words::words_to_bytes;
use crate::gmpls::{Hop, Labels, LspKey, Traffic};

/// Setup and holding priority. We never preempt.
const LOWEST_PRIORITY: u8 = 7;
/// A subobject's length is one byte.
const MOST_LABELS_IN_HOP: usize = 62;
/// The type and length of an Unnumbered Interface ID subobject (RFC 3477).
const UNNUMBERED: u32 = 0x040C_0000;
/// The services of RFC 2210.
const GENERAL: u32 = 1;
const CONTROLLED_LOAD: u32 = 5;
const MTU: u32 = 1500;
const IS_HOP_COUNT: u32 = 4 << 24 | 1;

#[derive(Default)]
struct Objects(Vec<Object>);

fn emit_subobject(subobject: &Subobject) -> Vec<u8> {
    match &subobject.hop {
        _ if !subobject.bytes.is_empty() => subobject.bytes.clone(),
        Hop::Node { address, .. } if let Some(id) = subobject.interface => {
            words_to_bytes([UNNUMBERED, u32::from(*address), id])
        }
        Hop::Node { address, prefix_len, is_loose } => {
            [&[u8::from(*is_loose) << 7 | 1, 8][..], &address.octets(), &[*prefix_len, 0]].concat()
        }
        Hop::Label { labels, is_upstream } if labels.values.len() <= MOST_LABELS_IN_HOP => {
            let len = 4 + 4 * labels.values.len() as u8;
            let mut bytes = vec![3, len, u8::from(*is_upstream) << 7, labels.kind];
            bytes.extend(words_to_bytes(labels.values.iter().copied()));
            bytes
        }
        _ => Vec::new(),
    }
}

impl Objects {
    fn bytes(&mut self, class: u8, kind: u8, value: Vec<u8>) {
        self.0.push(Object { class, kind, value });
    }

    fn words(&mut self, class: u8, kind: u8, words: impl IntoIterator<Item = u32>) {
        self.bytes(class, kind, words_to_bytes(words));
    }

    fn flags(&mut self, class: u8, flags: u32) {
        if flags != 0 {
            self.words(class, 1, [flags]);
        }
    }

    fn labels(&mut self, class: u8, labels: Option<&Labels>) {
        if let Some(labels) = labels {
            self.words(class, labels.kind, labels.values.iter().copied());
        }
    }

    fn route(&mut self, class: u8, route: &[Subobject]) {
        if !route.is_empty() {
            self.bytes(class, 1, route.iter().flat_map(emit_subobject).collect());
        }
    }

    fn traffic(&mut self, class: u8, envelope: &Envelope) {
        let service = if class == FLOWSPEC { CONTROLLED_LOAD } else { GENERAL };
        match (&envelope.tspec, envelope.traffic) {
            (Some(tspec), _) if tspec.kind != INTSERV || class == SENDER_TSPEC => {
                self.bytes(class, tspec.kind, tspec.value.clone())
            }
            (Some(tspec), _) => {
                let bucket = (2..8).map(|index| tspec.word(index).unwrap_or_default());
                self.words(class, INTSERV, [7, service << 24 | 6].into_iter().chain(bucket));
            }
            (None, Some(Traffic::Rate(bytes))) => {
                let rate = bytes.to_bits();
                let size = (MTU as f32).to_bits();
                let bucket = [7, service << 24 | 6, 127 << 24 | 5, rate, size, rate, 0, MTU];
                self.words(class, INTSERV, bucket);
            }
            (None, Some(traffic @ Traffic::Sonet { .. })) => {
                self.bytes(class, SONET, envelope.emit_traffic(traffic))
            }
            (None, Some(traffic)) => self.bytes(class, G709, envelope.emit_traffic(traffic)),
            (None, None) => {}
        }
    }

    /// An ADSPEC is optional, but some routers drop a plain MPLS-TE Path that has none.
    fn adspec(&mut self, received: Option<&Object>, envelope: &Envelope) {
        if let Some(adspec) = received {
            let mut adspec = adspec.clone();
            if let (Some(IS_HOP_COUNT), Some(count)) = (adspec.word(2), adspec.word(3)) {
                adspec.value[12..16].copy_from_slice(&count.saturating_add(1).to_be_bytes());
            }
            self.0.push(adspec);
        } else if envelope.is_plain {
            // One hop, an unknown bandwidth, no latency, and the MTU.
            let general = [IS_HOP_COUNT, 1, 6 << 24 | 1, 0, 8 << 24 | 1, 0, 10 << 24 | 1, MTU];
            let words = [10, GENERAL << 24 | 8].into_iter().chain(general);
            self.words(ADSPEC, INTSERV, words.chain([CONTROLLED_LOAD << 24]));
        }
    }

    fn failure(&mut self, failure: &Failure) {
        let Failure { problem, node, is_removed, acceptable, spec, passed } = failure;
        let own = || {
            let word = u32::from(problem.0) << 16 | u32::from(problem.1);
            Object { class: ERROR_SPEC, kind: 1, value: words_to_bytes([u32::from(*node), word]) }
        };
        let mut spec = spec.clone().unwrap_or_else(own);
        if *is_removed {
            spec.value[4] |= (STATE_REMOVED >> 24) as u8;
        }
        self.0.push(spec);
        for value in acceptable.emit(GENERALIZED.into()) {
            self.bytes(ACCEPTABLE_LABEL_SET, 1, value);
        }
        self.0.extend(passed.iter().cloned());
    }

    fn session_attribute(&mut self, request: &Request) {
        let name = &request.name[..request.name.floor_char_boundary(255)];
        let flags = request.attribute_flags();
        let mut value = vec![LOWEST_PRIORITY, LOWEST_PRIORITY, flags, name.len() as u8];
        value.extend(name.bytes());
        value.resize(value.len().next_multiple_of(4), 0);
        self.bytes(SESSION_ATTRIBUTE, LSP_TUNNEL, value);
    }

    fn request(&mut self, request: &Request, envelope: &Envelope) {
        self.route(EXPLICIT_ROUTE, &request.route);
        if envelope.is_plain {
            self.words(LABEL_REQUEST, 1, [request.signal.payload.into()]);
        } else {
            self.words(LABEL_REQUEST, 4, [request.signal.request_word()]);
        }
        match request.passed(PROTECTION) {
            Some(protection) => self.0.push(protection.clone()),
            None => self.flags(PROTECTION, request.protection),
        }
        let label_type = if envelope.is_plain { PLAIN } else { GENERALIZED };
        for value in request.label_set.emit(label_type.into()) {
            self.bytes(LABEL_SET, 1, value);
        }
        match request.passed(SESSION_ATTRIBUTE) {
            Some(attribute) => self.0.push(attribute.clone()),
            None if request.name.is_empty() => {}
            None => self.session_attribute(request),
        }
        self.flags(ADMIN_STATUS, request.admin);
        let has_no_place =
            |it: &&Object| !matches!(it.class, PROTECTION | SESSION_ATTRIBUTE | ADSPEC);
        self.0.extend(request.passed.iter().filter(has_no_place).cloned());
    }

    fn sender(&mut self, class: u8, key: LspKey) {
        self.words(class, LSP_TUNNEL, [key.ingress.into(), key.lsp_id.into()]);
    }

    fn sender_descriptor(&mut self, key: LspKey, envelope: &Envelope, request: Option<&Request>) {
        self.sender(SENDER_TEMPLATE, key);
        self.traffic(SENDER_TSPEC, envelope);
        self.adspec(request.and_then(|request| request.passed(ADSPEC)), envelope);
        if let Some(request) = request {
            self.route(RECORD_ROUTE, request.recorded.as_deref().unwrap_or_default());
            self.labels(SUGGESTED_LABEL, request.suggested.as_ref());
            self.labels(RECOVERY_LABEL, request.recovery.as_ref());
            self.labels(UPSTREAM_LABEL, request.upstream.as_ref());
        }
    }

    fn filter(&mut self, key: LspKey, reply: Option<&Reply>) {
        self.sender(FILTER_SPEC, key);
        if let Some(reply) = reply {
            self.labels(LABEL, Some(&reply.labels));
            self.route(RECORD_ROUTE, reply.recorded.as_deref().unwrap_or_default());
        }
    }

    fn flow_descriptors(&mut self, key: LspKey, envelope: &Envelope, reply: Option<&Reply>) {
        self.words(STYLE, 1, [if envelope.is_shared { SHARED_EXPLICIT } else { FIXED_FILTER }]);
        match reply.and_then(|reply| reply.flowspec.clone()) {
            Some(flowspec) if flowspec.class == FLOWSPEC => self.0.push(flowspec),
            Some(tspec) => {
                self.traffic(FLOWSPEC, &Envelope { tspec: Some(tspec), ..envelope.clone() })
            }
            None => self.traffic(FLOWSPEC, envelope),
        }
        self.filter(key, reply);
        for (key, sibling) in reply.iter().flat_map(|reply| &reply.siblings) {
            self.filter(*key, Some(sibling));
        }
    }
}

/// The RSVP message for `body`, or `None` if RSVP has no such message. `hop` is our address toward
/// the neighbour.
pub(in crate::gmpls) fn encode(
    hop: Ipv4Addr,
    key: LspKey,
    envelope: &Envelope,
    body: &Body,
) -> Option<Packet> {
    let kind = match body {
        Body::Path(_) => PATH,
        Body::Resv(_) => RESV,
        Body::PathErr(_) => PATH_ERR,
        Body::ResvErr(_) => RESV_ERR,
        Body::PathTear => PATH_TEAR,
        Body::ResvTear => RESV_TEAR,
        Body::Admin(_) => return None,
    };
    let mut objects = Objects::default();
    objects.words(SESSION, LSP_TUNNEL, [key.end_point.into(), key.id.into(), key.extended_id]);
    if kind != PATH_ERR {
        let hop_type = if envelope.interface.0.is_empty() { 1 } else { 3 };
        objects.bytes(HOP, hop_type, envelope.emit_hop(hop, envelope.handle));
    }
    if matches!(kind, PATH | RESV) {
        objects.words(TIME_VALUES, 1, envelope.refresh_ms);
    }
    if let Body::PathErr(failure) | Body::ResvErr(failure) = body {
        objects.failure(failure);
    }
    match body {
        Body::Path(request) => {
            objects.request(request, envelope);
            objects.sender_descriptor(key, envelope, Some(request));
        }
        Body::PathErr(_) | Body::PathTear => objects.sender_descriptor(key, envelope, None),
        Body::Resv(reply) => {
            objects.flags(ADMIN_STATUS, reply.admin);
            objects.0.extend(reply.passed.iter().cloned());
            objects.flow_descriptors(key, envelope, Some(reply));
        }
        _ => objects.flow_descriptors(key, envelope, None),
    }
    Some(Packet { kind, objects: objects.0 })
}

/// `instances` are ours and the neighbour's.
pub(in crate::gmpls) fn hello(is_request: bool, instances: [u32; 2], restart_ms: u32) -> Packet {
    let mut objects = Objects::default();
    objects.words(HELLO, if is_request { 1 } else { 2 }, instances);
    // We keep nothing across a restart of our own, so there is no recovery time.
    objects.words(RESTART_CAP, 1, [restart_ms, 0]);
    Packet { kind: HELLO_MESSAGE, objects: objects.0 }
}
