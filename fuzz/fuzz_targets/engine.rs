//! Packets for each service. Each is a genuine one, with some bytes changed and a delay.

#![no_main]

use std::time::Duration;

use plesio_dataplane::*;
use plesio_nic::line::pattern::{Pattern, PatternOptions};
use plesio_nic::uplink::memory::Wire;

/// Microseconds to wait, bytes to cut off, and each place with what it is XORed with.
type Damage = (u16, u8, Vec<(u8, u8)>);

libfuzzer_sys::fuzz_target!(|input: (u8, bool, Vec<Damage>)| {
    let (choice, has_rtp, damages) = input;
    let line_type = LineType::E1;
    let timeslots = "1-3".parse().unwrap();
    let cas = CasFraming::E1;
    let trunks = vec![Trunk { timeslots, cid_base: 8 }];
    let payloads = [
        Payload::Satop { line_type, bytes: 64, octet_aligned: false },
        Payload::Aal1Unstructured { line_type, cells: 2 },
        Payload::Cesopsn { timeslots, bytes: 24, signalling: Signalling::None },
        Payload::Cesopsn { timeslots, bytes: 24, signalling: Signalling::Trunk(cas) },
        Payload::Aal1Structured { timeslots, cells: 1, cas: Some(cas) },
        Payload::Aal2 { trunks, frames: 8, activity: Activity::Always, cas: Some(cas) },
    ];
    let rtp = Rtp { payload_type: 96, ssrc: 0, frequency: 8000, differential: choice >= 128 };
    let payload = payloads[usize::from(choice) % payloads.len()].clone();
    let service = Service::new(payload, has_rtp.then_some(rtp), 1500).unwrap();
    let format = match service.bundles().len() {
        0 => LineFormat::unframed(line_type),
        _ => LineFormat::new(line_type, Framing::Crc4, true).unwrap(),
    };
    let clock = if has_rtp && rtp.differential {
        ClockMode::Differential
    } else if choice < 64 {
        ClockMode::Internal
    } else {
        ClockMode::Adaptive
    };
    let mut now = Time::ZERO;
    let wire = Wire::default();
    let label = Label::new(16).unwrap();
    let mut engine = Engine::default();
    let line = LineId(0);
    let id = PseudowireId(0);
    let uplink = engine.add_uplink(wire.uplink());
    engine
        .add_line(
            line,
            LineSetup::new(format, clock),
            PatternOptions::new(Pattern::Prbs11).open(format),
            now,
        )
        .unwrap();
    let treatment = Treatment::default_for(&service, line_type);
    engine
        .add_pseudowire(id, PseudowireSetup::new(service, vec![line], treatment, 65_530), now)
        .unwrap();
    engine.set_clock_source(line, id);
    let header = EthernetHeader { destination: Mac([0; 6]), source: Mac([0; 6]), vlan: None };
    let mut forwarding = Forwarding::default();
    forwarding.in_label = Some(label);
    forwarding.route = Some(Route::new(uplink, NextHop::Ethernet(header), vec![label]));
    engine.set_forwarding(id, &forwarding, now);
    for (micros, cut, changes) in damages {
        now = now + Duration::from_micros(micros.into());
        while engine.turn(now).is_some_and(|due| due <= now) {}
        let mut packets = Vec::new();
        wire.take_sent(|frame| packets.push(frame[14..].to_vec()));
        if let Some(packet) = packets.last_mut() {
            let len = packet.len();
            changes.iter().for_each(|(at, mask)| packet[usize::from(*at) % len] ^= mask);
            packet.truncate(len.saturating_sub(cut.saturating_sub(128).into()));
        }
        packets.iter().for_each(|packet| wire.deliver(packet));
    }
    engine.pseudowire_status(id, now).unwrap();
});
