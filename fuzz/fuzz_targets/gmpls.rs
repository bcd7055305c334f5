//! Three signallers in a row, whose genuine messages have some bytes changed.

#![no_main]

use std::net::Ipv4Addr;
use std::time::Duration;

use plesio_control::gmpls::{Hop, Intent, LinkConfig, Output, Protocol, Signaller};
use plesio_control::ldp::wire::{LdpId, MAX_PDU_LEN, Pdu, PduWriter};
use plesio_dataplane::Time;

const CIRCUITS: [(&str, &str); 6] = [
    ("stm-4", "VC-4-2v"),
    ("oc-3", "VT1.5"),
    ("otu3", "ODU2"),
    ("packet", "packet"),
    ("lambda", "waveband-2"),
    ("pdh", "E1"),
];

libfuzzer_sys::fuzz_target!(|input: (u8, Vec<Vec<(u16, u8)>>)| {
    let (link_type, signal) = CIRCUITS[usize::from(input.0) % CIRCUITS.len()];
    let addresses = [1, 2, 3].map(|host| Ipv4Addr::new(192, 0, 2, host));
    let mut now = Time::ZERO;
    let mut nodes = addresses.map(|address| Signaller::new(address, 1));
    for (index, node) in nodes.iter_mut().enumerate() {
        let neighbors =
            (0..3).filter(|other| index.abs_diff(*other) == 1).map(|other| addresses[other]);
        let link = |neighbor: Ipv4Addr| {
            (
                neighbor.to_string(),
                LinkConfig::new(link_type.parse().unwrap(), neighbor, neighbor.into()),
            )
        };
        node.reduces_refreshes = input.0 & 64 != 0;
        node.set_links(&neighbors.clone().map(link).collect(), now);
        neighbors.for_each(|neighbor| node.handle_session(neighbor, true, now));
    }
    let protocol = if input.0 < 128 { Protocol::RsvpTe } else { Protocol::CrLdp };
    let mut intent = Intent::new(1, protocol, addresses[2], signal.parse().unwrap());
    intent.route = addresses[1..].iter().copied().map(Hop::strict).collect();
    nodes[0].set_lsp("a", intent, now);
    for changes in input.1 {
        let damage = |mut bytes: Vec<u8>| {
            let len = bytes.len();
            changes.iter().for_each(|(at, mask)| bytes[usize::from(*at) % len] ^= mask);
            bytes
        };
        let place = |to: Ipv4Addr| usize::from(to.octets()[3]) - 1;
        match (0..3).find_map(|from| Some((addresses[from], nodes[from].poll_output()?))) {
            Some((from, Output::Rsvp { to, bytes })) if addresses.contains(&to) => {
                let mut bytes = damage(bytes);
                // A checksum of zero is none.
                bytes[2..4].fill(0);
                nodes[place(to)].handle_rsvp(from, &bytes, now);
            }
            Some((from, Output::CrLdp { to, message })) => {
                let mut writer = PduWriter::new(LdpId::of(from));
                writer.push(&message);
                if let Ok(Some(pdu)) = Pdu::split_off(&mut &damage(writer.take())[..], MAX_PDU_LEN)
                {
                    pdu.flatten()
                        .for_each(|message| nodes[place(to)].handle_cr_ldp(from, &message, now));
                }
            }
            Some(_) => {}
            None => {
                now = now + Duration::from_secs(20);
                nodes.iter_mut().for_each(|node| node.handle_timeout(now));
            }
        }
    }
    nodes.iter().for_each(|node| drop((node.lsps(), node.links())));
});
