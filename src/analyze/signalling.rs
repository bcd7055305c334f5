//! Counts and lists LDP and RSVP messages.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddrV4};

use etherparse::{LaxNetSlice, LaxSlicedPacket, TcpSlice, TransportSlice};
use indexmap::IndexMap;
use plesio_control::gmpls::rsvp::{self, Refusal};
use plesio_control::ldp::PORT;
use plesio_control::ldp::wire::{Fec, Kind, Message, Pdu};
use plesio_control::tdm;
use serde::Serialize;
use serde_json::{Value, json};

use super::Warnings;
use super::bindings::{Bindings, Ends};
use super::tcp::{Event, MAX_PDU_LEN, Stream};

const MAX_STREAMS: usize = 512;
const MAX_LOG: usize = 10_000;
const MAX_FECS_SHOWN: usize = 4;
const RSVP_BUNDLE: u8 = 12;
const RSVP_HEADER_LEN: usize = 8;

/// RSVP's object classes.
const SESSION: u8 = 1;
const ERROR_SPEC: u8 = 6;
const LABEL: u8 = 16;
/// Their C-Types.
const LSP_TUNNEL_IPV4: u8 = 7;
const IPV4: u8 = 1;
const IPV4_IF_ID: u8 = 3;

#[derive(Serialize)]
pub(super) struct Entry {
    time_s: f64,
    from: Ipv4Addr,
    to: Ipv4Addr,
    protocol: &'static str,
    kind: String,
    detail: String,
}

#[derive(Default)]
pub(super) struct Signalling {
    /// The one that has been quiet for longest comes first.
    streams: IndexMap<[SocketAddrV4; 2], Stream>,
    ldp: BTreeMap<Kind, u64>,
    rsvp: BTreeMap<&'static str, u64>,
    pub log: Vec<Entry>,
    pub bindings: Bindings,
}

fn ldp_name(kind: Kind) -> String {
    json!(kind).as_str().unwrap_or_default().to_owned()
}

fn describe_ldp(message: &Message) -> String {
    let fecs = message.fecs.iter().take(MAX_FECS_SHOWN).map(|fec| match fec {
        Fec::Prefix(address, len) => format!("{address}/{len}"),
        Fec::Pseudowire(fec) => {
            let id = fec.id.as_ref().map_or("a whole group".to_owned(), ToString::to_string);
            format!("{id}, {}", tdm::type_name(fec.pw_type))
        }
        Fec::CrLsp => "CR-LSP".to_owned(),
        _ => "wildcard".to_owned(),
    });
    let rest = [
        message.label.map(|label| format!("label {label}")),
        message.status.map(|status| status.code.to_string()),
        message.pw_status.map(|status| format!("PW status {status:#x}")),
        message.hello.map(|hello| format!("hold time {} s", hello.hold_time)),
        message.session.map(|session| format!("keepalive {} s", session.keepalive)),
    ];
    fecs.chain(rest.into_iter().flatten()).collect::<Vec<_>>().join(", ")
}

/// The SESSION, ERROR_SPEC and LABEL objects of RFC 2205 and RFC 3209.
fn describe_rsvp(packet: &rsvp::Packet) -> String {
    let parts = [SESSION, ERROR_SPEC, LABEL].into_iter().filter_map(|class| {
        let object = packet.find(class)?;
        Some(match (class, object.kind, &object.value[..]) {
            (SESSION, LSP_TUNNEL_IPV4, &[a, b, c, d, _, _, high, low, ..]) => {
                format!(
                    "tunnel {} to {}",
                    u16::from_be_bytes([high, low]),
                    Ipv4Addr::new(a, b, c, d)
                )
            }
            (ERROR_SPEC, IPV4 | IPV4_IF_ID, &[_, _, _, _, _, code, high, low, ..]) => {
                format!("error {code}/{}", u16::from_be_bytes([high, low]))
            }
            (LABEL, _, &[a, b, c, d, ..]) => format!("label {}", u32::from_be_bytes([a, b, c, d])),
            _ => return None,
        })
    });
    parts.collect::<Vec<_>>().join(", ")
}

impl Signalling {
    pub(super) fn take(&mut self, time: f64, ip: &[u8], warnings: &mut Warnings) {
        let Ok(LaxSlicedPacket { net: Some(LaxNetSlice::Ipv4(ip)), transport, .. }) =
            LaxSlicedPacket::from_ip(ip)
        else {
            return warnings.add("an IPv4 header is malformed");
        };
        let header = ip.header();
        let payload = ip.payload();
        let ends = [header.source_addr(), header.destination_addr()];
        match transport {
            Some(TransportSlice::Tcp(tcp))
                if [tcp.source_port(), tcp.destination_port()].contains(&PORT) =>
            {
                self.take_segment(time, ends, &tcp, warnings);
            }
            Some(TransportSlice::Udp(udp)) if udp.destination_port() == PORT => {
                let mut rest = udp.payload();
                while let Ok(Some(pdu)) = Pdu::split_off(&mut rest, MAX_PDU_LEN) {
                    self.take_event(ends, Event::Pdu(time, pdu), warnings);
                }
                if !rest.is_empty() {
                    warnings.add("an LDP datagram is malformed");
                }
            }
            _ if payload.ip_number.0 == rsvp::PROTOCOL
                && header.fragments_offset().value() == 0 =>
            {
                self.take_rsvp(time, ends, payload.payload, warnings);
            }
            _ => {}
        }
    }

    fn take_segment(&mut self, time: f64, ends: Ends, tcp: &TcpSlice<'_>, warnings: &mut Warnings) {
        if tcp.rst() || !tcp.syn() && tcp.payload().is_empty() {
            return;
        }
        let key = [
            SocketAddrV4::new(ends[0], tcp.source_port()),
            SocketAddrV4::new(ends[1], tcp.destination_port()),
        ];
        let sequence = tcp.sequence_number().wrapping_add(tcp.syn().into());
        let mut stream = self.streams.shift_remove(&key).unwrap_or_else(|| Stream::new(sequence));
        if tcp.syn() && stream.origin != sequence {
            // A new connection has the ports of an old one.
            self.close(key, stream, warnings);
            stream = Stream::new(sequence);
        }
        stream.take(time, sequence, tcp.payload(), &mut |event| {
            self.take_event(ends, event, warnings)
        });
        self.streams.insert(key, stream);
        if self.streams.len() > MAX_STREAMS
            && let Some((key, quietest)) = self.streams.shift_remove_index(0)
        {
            self.close(key, quietest, warnings);
        }
    }

    fn close(&mut self, key: [SocketAddrV4; 2], stream: Stream, warnings: &mut Warnings) {
        stream.finish(&mut |event| self.take_event(key.map(|end| *end.ip()), event, warnings));
    }

    pub(super) fn finish(&mut self, warnings: &mut Warnings) {
        for (key, stream) in std::mem::take(&mut self.streams) {
            self.close(key, stream, warnings);
        }
        self.log.sort_by(|one, other| one.time_s.total_cmp(&other.time_s));
    }

    fn take_event(&mut self, ends: Ends, event: Event<'_>, warnings: &mut Warnings) {
        let (time, pdu) = match event {
            Event::Pdu(time, pdu) => (time, pdu),
            Event::Warning(text) => return warnings.add(text),
        };
        for message in pdu {
            let (kind, detail) = match message {
                Ok(message) => {
                    self.bindings.take(ends, &message, warnings);
                    (message.kind, describe_ldp(&message))
                }
                Err(fault) => {
                    warnings.add(format!("an LDP message can't be decoded: {fault}"));
                    let kind = Kind::ALL.into_iter().find(|kind| *kind as u16 == fault.0.about.1);
                    (kind.unwrap_or(Kind::Other), format!("not decoded: {fault}"))
                }
            };
            *self.ldp.entry(kind).or_default() += 1;
            let [from, to] = ends;
            let kind = ldp_name(kind);
            self.list(Entry { time_s: time, from, to, protocol: "ldp", kind, detail }, warnings);
        }
    }

    fn take_rsvp(&mut self, time: f64, [from, to]: Ends, mut rest: &[u8], warnings: &mut Warnings) {
        loop {
            let Some(&[0x10..=0x1F, kind, _, _, _, _, high, low]) = rest.first_chunk() else {
                return warnings.add("an RSVP header is malformed");
            };
            // A bundle's header is followed by whole messages (RFC 2961).
            let mut len = RSVP_HEADER_LEN;
            let mut detail = String::new();
            let name = rsvp::name(kind);
            if kind != RSVP_BUNDLE {
                len = len.max(u16::from_be_bytes([high, low]).into());
                let parsed = rsvp::Packet::parse(rest).or_else(|refusal| {
                    warnings.add(format!("an RSVP {name} message is counted, but {refusal}"));
                    match refusal {
                        // Parse it again with a checksum of zero, which means that there is none.
                        Refusal::Checksum => {
                            rsvp::Packet::parse(&[&rest[..2], &[0, 0], &rest[4..len]].concat())
                        }
                        _ => Err(refusal),
                    }
                });
                detail = parsed.as_ref().map_or("not decoded".to_owned(), describe_rsvp);
            }
            *self.rsvp.entry(name).or_default() += 1;
            let kind = name.to_owned();
            self.list(Entry { time_s: time, from, to, protocol: "rsvp", kind, detail }, warnings);
            rest = rest.get(len..).unwrap_or_default();
            if rest.is_empty() {
                return;
            }
        }
    }

    fn list(&mut self, entry: Entry, warnings: &mut Warnings) {
        if self.log.len() < MAX_LOG {
            self.log.push(entry);
        } else {
            warnings.add(format!("messages after the first {MAX_LOG} are counted but not listed"));
        }
    }

    /// A count for every known type of message, even those that were not seen.
    pub(super) fn counts(&self) -> Value {
        let ldp = Kind::ALL
            .into_iter()
            .chain([Kind::Other])
            .map(|kind| (ldp_name(kind), self.ldp.get(&kind).map_or(0, |count| *count)));
        let rsvp = (1..=u8::MAX)
            .map(rsvp::name)
            .map(|name| (name, self.rsvp.get(name).map_or(0, |count| *count)));
        json!({ "ldp": Value::from_iter(ldp), "rsvp": Value::from_iter(rsvp) })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn any_rsvp_message_with_a_header_is_counted(kind in 1..8u8, sum: u8, len in 0..60u8, body in prop::collection::vec(0..17u8, 0..50)) {
            let mut signalling = Signalling::default();
            let bytes = [&[0x10, kind, 0, sum, 1, 0, 0, len], &body[..]].concat();
            signalling.take_rsvp(0.0, [Ipv4Addr::LOCALHOST; 2], &bytes, &mut Warnings::default());
            prop_assert!(signalling.rsvp[rsvp::name(kind)] >= 1);
        }
    }
}
