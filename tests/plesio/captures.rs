use std::collections::BTreeMap;

use etherparse::{SlicedPacket, TransportSlice};
use plesio_control::gmpls::rsvp;
use plesio_control::ldp::wire::{Kind, MAX_PDU_LEN, Pdu};
use plesio_nic::capture::{Network, Reader};

use crate::support::*;

/// The bytes of each LDP flow.
fn streams(name: &str) -> Vec<Vec<u8>> {
    let mut reader = Reader::new(std::fs::File::open(capture(name)).unwrap()).unwrap();
    let mut streams = BTreeMap::<_, Vec<u8>>::new();
    while let Some(packet) = reader.next_packet().unwrap() {
        let Network::Ipv4(ip) = packet.network() else { continue };
        match SlicedPacket::from_ip(ip).unwrap().transport {
            Some(TransportSlice::Tcp(tcp)) => streams
                .entry([tcp.source_port(), tcp.destination_port()])
                .or_default()
                .extend(tcp.payload()),
            Some(TransportSlice::Udp(udp)) => {
                streams.entry([0, udp.destination_port()]).or_default().extend(udp.payload())
            }
            _ => {}
        }
    }
    streams.into_iter().filter(|(ports, _)| ports.contains(&646)).map(|(_, bytes)| bytes).collect()
}

fn decode(stream: &[u8], piece: usize) -> Vec<Kind> {
    let mut buffer = Vec::new();
    let mut kinds = Vec::new();
    for piece in stream.chunks(piece) {
        buffer.extend(piece);
        let mut rest = &buffer[..];
        kinds.extend(
            std::iter::from_fn(|| Pdu::split_off(&mut rest, MAX_PDU_LEN).unwrap())
                .flatten()
                .map(|message| message.unwrap().kind),
        );
        buffer = rest.to_vec();
    }
    assert!(buffer.is_empty());
    kinds
}

#[test]
fn every_ldp_pdu_of_other_routers_decodes_however_it_is_cut() {
    needs!("captures", "tshark");
    for name in [
        "tcpdump-ldp-common-session.pcap",
        "tcpdump-mpls-ldp-hello.pcap",
        "nokia-srl-ldp-neighborship.pcapng",
    ] {
        let rows =
            Folder::new().tshark(&format!("-r {}", capture(name).display()), "ldp", "ldp.msg.type");
        let mut expected: Vec<String> =
            rows.iter().flat_map(|row| row.split(',')).map(str::to_owned).collect();
        expected.sort();
        for piece in (1..200).chain([usize::MAX]) {
            let mut kinds: Vec<String> = streams(name)
                .iter()
                .flat_map(|stream| decode(stream, piece))
                .map(|kind| format!("{:#06x}", kind as u16))
                .collect();
            kinds.sort();
            assert_eq!(kinds, expected, "{name}");
        }
    }
}

#[test]
fn every_rsvp_message_of_other_routers_decodes_or_has_a_wrong_checksum() {
    needs!("captures", "tshark");
    for (name, wrong) in [
        ("wswiki-mpls-te.cap", None),
        ("wswiki-gmpls-rsvp-te-wdm.pcapng", Some(2)),
        ("tcpdump-rsvp_cap.pcap", Some(0)),
    ] {
        let mut reader = Reader::new(std::fs::File::open(capture(name)).unwrap()).unwrap();
        let mut ours = Vec::new();
        while let Some(packet) = reader.next_packet().unwrap() {
            let Network::Ipv4(ip @ [first, _, _, _, _, _, _, _, _, rsvp::PROTOCOL, ..]) =
                packet.network()
            else {
                continue;
            };
            ours.push(rsvp::Packet::parse(&ip[4 * usize::from(first & 0xF)..]).map(|packet| {
                let classes: Vec<String> =
                    packet.objects.iter().map(|object| object.class.to_string()).collect();
                format!("{} {}", packet.kind, classes.join(","))
            }));
        }
        let rows = Folder::new().tshark(
            &format!("-r {}", capture(name).display()),
            "rsvp",
            "rsvp.msg rsvp.object",
        );
        let expected: Vec<_> = rows
            .into_iter()
            .enumerate()
            .map(
                |(index, row)| {
                    if wrong == Some(index) { Err(rsvp::Refusal::Checksum) } else { Ok(row) }
                },
            )
            .collect();
        assert!(!ours.is_empty());
        assert_eq!(ours, expected, "{name}");
    }
}
