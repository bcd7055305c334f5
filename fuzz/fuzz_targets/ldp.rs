//! An agent with a session and a pseudowire, and a peer that sends anything.

#![no_main]

use std::net::Ipv4Addr;
use std::time::Duration;

use plesio_control::ldp::{Agent, PseudowireConfig, PwId, Settings};
use plesio_dataplane::{Label, LineType, Payload, Service, Time};

const MESSAGES: [u16; 10] = [1, 0x100, 0x200, 0x300, 0x301, 0x400, 0x401, 0x402, 0x403, 0x404];
const TLVS: [u16; 10] = [0x100, 0x101, 0x200, 0x300, 0x400, 0x500, 0x503, 0x96A, 0x96B, 0x96C];

fn tlv(kind: u16, value: &[u8]) -> Vec<u8> {
    [&kind.to_be_bytes(), &(value.len() as u16).to_be_bytes(), value].concat()
}

fn pdu(kind: u16, tlvs: &[u8]) -> Vec<u8> {
    tlv(1, &[&[192, 0, 2, 2, 0, 0][..], &tlv(kind, &[&[0, 0, 0, 1], tlvs].concat())].concat())
}

/// A choice of type, and the TLVs, each with a choice of type and its value.
type Sketch<'a> = (u8, Vec<(u8, &'a [u8])>);

libfuzzer_sys::fuzz_target!(|input: (Vec<Sketch<'_>>, &[u8])| {
    let peer = Ipv4Addr::new(192, 0, 2, 2);
    let mut now = Time::ZERO;
    let mut settings = Settings::new(Ipv4Addr::new(192, 0, 2, 1));
    settings.peers.entry(peer).or_default().is_targeted = true;
    let mut agent = Agent::new(settings, now);
    let payload = Payload::Satop { line_type: LineType::E1, bytes: 256, octet_aligned: false };
    let service = Service::new(payload, None, 1500).unwrap();
    agent.add_pseudowire(
        peer,
        &PseudowireConfig::new(PwId::Number(1), service, Label::MAX, 0),
        now,
    );
    agent.handle_hello(&pdu(0x100, &tlv(0x400, &[255, 255, 0xC0, 0])), peer, None, now);
    let connection = agent.handle_accepted(peer, now);
    let parameters = tlv(0x500, &[0, 1, 0, 180, 0, 0, 0, 0, 192, 0, 2, 1, 0, 0]);
    agent.handle_data(connection, &[pdu(0x200, &parameters), pdu(0x201, &[])].concat(), now);
    for (kind, tlvs) in input.0 {
        let encode = |(kind, value): (u8, &[u8])| match kind {
            // Our pseudowire's FEC, with these interface parameters.
            200.. => tlv(
                0x100,
                &[&[0x80, 0x80, 0x11, (4 + value.len()) as u8, 0, 0, 0, 0, 0, 0, 0, 1], value]
                    .concat(),
            ),
            _ => tlv(TLVS[usize::from(kind) % TLVS.len()], value),
        };
        let bytes = pdu(
            MESSAGES[usize::from(kind) % MESSAGES.len()],
            &tlvs.into_iter().flat_map(encode).collect::<Vec<u8>>(),
        );
        agent.handle_hello(&bytes, peer, None, now);
        agent.handle_data(connection, &bytes, now);
        now = now + Duration::from_millis(10 * u64::from(kind));
        agent.handle_timeout(now);
        agent.binding(peer, &PwId::Number(1));
    }
    agent.handle_data(connection, input.1, now);
    while agent.poll_action().is_some() {}
});
