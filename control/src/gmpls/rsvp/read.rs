//! From RSVP objects to the signaller's messages (RFC 3209 and RFC 3473).

use std::net::Ipv4Addr;

use super::*;
use crate::gmpls::interface_id::InterfaceId;
use crate::gmpls::message::{Body, Envelope, Failure, Reply, Request};
use crate::gmpls::problem::Problem;
use crate::gmpls::route::Subobject;
use crate::gmpls::signal::PSC;
use crate::gmpls::words::bytes_to_words;
use crate::gmpls::{Hop, LabelSet, Labels, LspKey, Protocol, Signal, Traffic};

/// The classes that we know in a Path, each with the C-Types that we accept. For any other class,
/// its top bits say what to do (RFC 2205, section 3.10).
const KNOWN: [(u8, &[u8]); 16] = [
    (SESSION, &[LSP_TUNNEL]),
    (HOP, &[1, 3]),
    (TIME_VALUES, &[1]),
    (SENDER_TEMPLATE, &[LSP_TUNNEL]),
    (SENDER_TSPEC, &[INTSERV, SONET, G709]),
    (ADSPEC, &[INTSERV]),
    (POLICY_DATA, &[1]),
    (LABEL_REQUEST, &[1, 4]),
    (EXPLICIT_ROUTE, &[1]),
    (RECORD_ROUTE, &[1]),
    (MESSAGE_ID, &[1]),
    (MESSAGE_ID_ACK, &[1, 2]),
    (RECOVERY_LABEL, &[1, 2, 3]),
    (UPSTREAM_LABEL, &[1, 2, 3]),
    (LABEL_SET, &[1]),
    (PROTECTION, &[1, 2]),
];
/// The words of a token bucket (RFC 2210).
const TOKEN_RATE: usize = 3;
const PEAK_RATE: usize = 5;
const MOST_FILTERS: usize = 256;

#[derive(Clone, Copy)]
pub(in crate::gmpls) struct Hello {
    pub is_request: bool,
    /// The Src_Instance, which changes when the sender restarts.
    pub instance: u32,
    /// The Dst_Instance: our own instance, as the sender last saw it.
    pub reflected: u32,
    /// The restart time and the recovery time, in milliseconds.
    pub restart: Option<(u32, u32)>,
}

/// What a received message means to the signaller.
pub(in crate::gmpls) enum Decoded {
    Message(LspKey, Envelope, Body),
    /// A Path that must be answered with this error.
    Unusable(LspKey, Envelope, Problem),
    Hello(Hello),
    /// The message ids of an Srefresh.
    Summary(Vec<MessageId>),
}

fn read_subobject(bytes: &[u8]) -> Subobject {
    let node = |address: [u8; 4], prefix_len: u8| Hop::Node {
        address: address.into(),
        prefix_len,
        is_loose: bytes[0] & 0x80 != 0,
    };
    let mut interface = None;
    let hop = match (bytes[0] & 0x7F, &bytes[2..]) {
        (1, &[a, b, c, d, prefix_len @ ..=32, _]) => node([a, b, c, d], prefix_len),
        (3, [flags, kind, values @ ..]) => Hop::Label {
            labels: Labels { kind: *kind, values: bytes_to_words(values) },
            is_upstream: flags & 0x80 != 0,
        },
        (4, &[_, _, a, b, c, d, e, f, g, h]) => {
            interface = Some(u32::from_be_bytes([e, f, g, h]));
            node([a, b, c, d], 32)
        }
        _ => Hop::Unknown,
    };
    Subobject { hop, interface, bytes: bytes.to_vec() }
}

impl Object {
    fn labels(&self) -> Labels {
        Labels { kind: self.kind, values: bytes_to_words(&self.value) }
    }

    /// Reads a SENDER_TSPEC or a FLOWSPEC. The number is G.709's NMC, or zero.
    fn traffic(&self, is_plain: bool) -> Option<(Traffic, u16)> {
        match self.kind {
            // GMPLS puts the bandwidth in the peak rate.
            INTSERV => if is_plain { [TOKEN_RATE, PEAK_RATE] } else { [PEAK_RATE, TOKEN_RATE] }
                .into_iter()
                .filter_map(|index| self.word(index).map(f32::from_bits))
                .find(|rate| rate.is_finite())
                .map(|rate| (Traffic::Rate(rate), 0)),
            SONET | G709 => Envelope::read_traffic(self.kind == SONET, Cursor(&self.value)),
            _ => None,
        }
    }

    fn subobjects(&self) -> Vec<Subobject> {
        let mut rest = Cursor(&self.value);
        let mut all = Vec::new();
        while let [_, len, ..] = *rest.0 {
            let is_legal = len > 0 && len.is_multiple_of(4);
            let Some(bytes) = rest.take(len.into()).filter(|_| is_legal) else {
                all.push(Hop::Unknown.into());
                break;
            };
            all.push(read_subobject(bytes));
        }
        all
    }

    /// RFC 2205, section 3.10: an unknown class of the form 11bbbbbb goes on unexamined.
    fn is_passed_on(&self) -> bool {
        matches!(self.class, ADSPEC | POLICY_DATA | PROTECTION)
            || (self.class >= 0xC0 && self.class != ADMIN_STATUS)
    }
}

impl Packet {
    /// The address of the node that has sent it on its last hop. A PathErr has none.
    pub(in crate::gmpls) fn hop(&self) -> Option<Ipv4Addr> {
        self.word(HOP, 0).map(Ipv4Addr::from)
    }

    /// The last node in a Path's recorded route, which is the same as its hop.
    pub(in crate::gmpls) fn last_recorded(&self) -> Option<Ipv4Addr> {
        self.find(RECORD_ROUTE)?.subobjects().first()?.address()
    }

    /// Whether it keeps the ingress's address as its source all the way (RFC 2205, section 3.1.3).
    pub(in crate::gmpls) fn is_from_ingress(&self, source: Ipv4Addr) -> bool {
        matches!(self.kind, PATH | PATH_TEAR)
            && self.word(SENDER_TEMPLATE, 0) == Some(source.into())
    }

    fn label_set(&self, class: u8) -> LabelSet {
        LabelSet::read(self.all(class).map(|object| &object.value[..]))
    }

    fn passed(&self) -> Vec<Object> {
        self.objects.iter().filter(|object| object.is_passed_on()).cloned().collect()
    }

    pub(in crate::gmpls) fn key(&self) -> Option<LspKey> {
        let is_tunnel = |object: &&Object| object.kind == LSP_TUNNEL;
        let session = self.find(SESSION).filter(is_tunnel)?;
        let sender = self.find(SENDER_TEMPLATE).or(self.find(FILTER_SPEC)).filter(is_tunnel)?;
        Some(LspKey {
            ingress: sender.word(0)?.into(),
            id: session.word(1)? as u16,
            protocol: Protocol::RsvpTe,
            end_point: session.word(0)?.into(),
            extended_id: session.word(2)?,
            lsp_id: sender.word(1)? as u16,
        })
    }

    fn envelope(&self) -> Envelope {
        let is_plain = self.find(LABEL_REQUEST).is_some_and(|request| request.kind == 1);
        let tspec = self.find(SENDER_TSPEC);
        let traffic = tspec.or(self.find(FLOWSPEC)).and_then(|object| object.traffic(is_plain));
        let tlvs = self.find(HOP).filter(|hop| hop.kind == 3).and_then(|hop| hop.value.get(8..));
        Envelope {
            refresh_ms: self.word(TIME_VALUES, 0),
            hop: self.hop(),
            handle: self.word(HOP, 1).unwrap_or_default(),
            interface: InterfaceId(tlvs.unwrap_or_default().to_vec()),
            traffic: traffic.map(|(traffic, _)| traffic),
            nmc: traffic.map_or(0, |(_, nmc)| nmc),
            tspec: tspec.filter(|tspec| tspec.kind != G709).cloned(),
            is_plain,
            is_shared: self.word(STYLE, 0).is_some_and(|style| style & 0x1F == SHARED_EXPLICIT),
            ..Envelope::default()
        }
    }

    fn failure(&self) -> Option<Failure> {
        let word = self.word(ERROR_SPEC, 1)?;
        Some(Failure {
            problem: Problem((word >> 16) as u8, word as u16),
            node: self.word(ERROR_SPEC, 0)?.into(),
            is_removed: word & STATE_REMOVED != 0,
            acceptable: self.label_set(ACCEPTABLE_LABEL_SET),
            spec: self.find(ERROR_SPEC).cloned(),
            passed: self.passed().into_iter().filter(|object| object.class >= 0xC0).collect(),
        })
    }

    fn check_classes(&self) -> Result<(), Problem> {
        let must_be_known = |object: &&Object| (1..0x80).contains(&object.class);
        for Object { class, kind, .. } in self.objects.iter().filter(must_be_known) {
            let value = u16::from_be_bytes([*class, *kind]);
            match KNOWN.iter().find(|(known, _)| known == class) {
                Some((_, kinds)) if kinds.contains(kind) => {}
                Some(_) => return Err(Problem(Problem::UNKNOWN_TYPE, value)),
                None => return Err(Problem(Problem::UNKNOWN_CLASS, value)),
            }
        }
        Ok(())
    }

    fn name(&self) -> Option<String> {
        let [_, _, _, len, name @ ..] = self.find(SESSION_ATTRIBUTE)?.after_affinities() else {
            return None;
        };
        let name = String::from_utf8_lossy(name.get(..usize::from(*len))?);
        Some(name.trim_end_matches('\0').to_owned())
    }

    fn request(&self, key: LspKey, envelope: &Envelope) -> Result<Request, Problem> {
        self.check_classes()?;
        let mut word = self.word(LABEL_REQUEST, 0).ok_or(Problem::UNSUPPORTED)?;
        if envelope.is_plain {
            word = u32::from(PSC) << 16 | word & 0xFFFF;
        }
        let labels = |class: u8| self.find(class).map(Object::labels);
        let upstream = labels(UPSTREAM_LABEL);
        // We keep nothing across a restart, so the label that we once gave is only a suggestion.
        let suggested = labels(RECOVERY_LABEL).or(labels(SUGGESTED_LABEL));
        let traffic = envelope.traffic.ok_or(Problem::BAD_TSPEC)?;
        Ok(Request {
            name: self.name().unwrap_or_default(),
            egress: key.end_point,
            signal: Signal::from_request(word, traffic, &upstream, &suggested),
            route: self.find(EXPLICIT_ROUTE).map(Object::subobjects).unwrap_or_default(),
            recorded: self.find(RECORD_ROUTE).map(Object::subobjects),
            upstream,
            suggested,
            recovery: None,
            label_set: self.label_set(LABEL_SET),
            protection: self.word(PROTECTION, 0).unwrap_or(0),
            admin: self.word(ADMIN_STATUS, 0).unwrap_or(0),
            passed: self.passed(),
            passed_tlvs: Vec::new(),
        })
    }

    fn reply(&self, envelope: &Envelope) -> Option<Reply> {
        let labels = self.find(LABEL)?.labels();
        self.all(LABEL).all(|object| object.kind == labels.kind).then(|| Reply {
            labels,
            recorded: self.find(RECORD_ROUTE).map(Object::subobjects),
            admin: self.word(ADMIN_STATUS, 0).unwrap_or(0),
            is_shared: envelope.is_shared,
            passed: self.passed(),
            flowspec: self.find(FLOWSPEC).filter(|it| it.kind == INTSERV).cloned(),
            negotiated: None,
            siblings: Vec::new(),
        })
    }

    /// Splits a message that lists several senders into one message for each.
    fn split_by_sender(&self) -> Vec<Packet> {
        let is_descriptor = |object: &&Object| {
            matches!(object.class, FLOWSPEC | FILTER_SPEC | LABEL | RECORD_ROUTE)
        };
        let common: Vec<Object> =
            self.objects.iter().filter(|object| !is_descriptor(object)).cloned().collect();
        let mut flowspec = None;
        let mut packets: Vec<Packet> = Vec::new();
        for object in self.objects.iter().filter(is_descriptor) {
            match object.class {
                FLOWSPEC => flowspec = Some(object),
                FILTER_SPEC if packets.len() == MOST_FILTERS => break,
                FILTER_SPEC => {
                    let objects = common.iter().chain(flowspec).chain([object]).cloned().collect();
                    packets.push(Packet { kind: self.kind, objects });
                }
                _ => {
                    if let Some(packet) = packets.last_mut() {
                        packet.objects.push(object.clone());
                    }
                }
            }
        }
        packets
    }

    fn decode(&self) -> Option<Decoded> {
        match self.kind {
            HELLO_MESSAGE => {
                return Some(Decoded::Hello(Hello {
                    is_request: self.find(HELLO)?.kind == 1,
                    instance: self.word(HELLO, 0)?,
                    reflected: self.word(HELLO, 1)?,
                    restart: self.word(RESTART_CAP, 0).zip(self.word(RESTART_CAP, 1)),
                }));
            }
            SREFRESH => return Some(Decoded::Summary(self.summary())),
            _ => {}
        }
        let key = self.key()?;
        let envelope = self.envelope();
        let body = match self.kind {
            PATH | RESV if envelope.refresh_ms.is_none() => return None,
            PATH => match self.request(key, &envelope) {
                Ok(request) => Body::Path(Box::new(request)),
                Err(problem) => return Some(Decoded::Unusable(key, envelope, problem)),
            },
            RESV => Body::Resv(self.reply(&envelope)?),
            PATH_ERR => Body::PathErr(self.failure()?),
            RESV_ERR => Body::ResvErr(self.failure()?),
            PATH_TEAR => Body::PathTear,
            RESV_TEAR => Body::ResvTear,
            _ => return None,
        };
        Some(Decoded::Message(key, envelope, body))
    }
}

/// What the message says, with an entry for each LSP that it names. Empty if it is of no use to us,
/// or lacks a mandatory object.
pub(in crate::gmpls) fn decode(packet: &Packet) -> Vec<Decoded> {
    if packet.all(FILTER_SPEC).count() > 1 {
        packet.split_by_sender().iter().filter_map(Packet::decode).collect()
    } else {
        Vec::from_iter(packet.decode())
    }
}
