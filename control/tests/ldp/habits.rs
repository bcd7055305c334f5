//! What other routers do, and our own far end never does.

use std::net::Ipv4Addr;

use plesio_control::ldp::wire::{Fec, Kind};
use plesio_control::ldp::*;
use plesio_dataplane::*;

use crate::pair::*;
use crate::scripted::*;

fn carrying() -> Scripted {
    let mut peer = Scripted::operational();
    peer.add(&config(ID, satop(LineType::E1, 256), 1000));
    peer.send(&mapping(fec_128(0x8011, 0, 100, ""), 5000));
    peer
}

/// Lets time pass, with or without keepalives. Returns what was closed, and the notes.
fn pass(peer: &mut Scripted, seconds: u64, is_alive: bool) -> (Vec<ConnectionId>, Vec<String>) {
    let mut closed = Vec::new();
    let mut notes = Vec::new();
    for second in 1..=seconds {
        peer.now = peer.now + std::time::Duration::from_secs(1);
        peer.agent.handle_hello(&hello(), ADDRESSES[1], None, peer.now);
        if is_alive && second % 10 == 0 {
            peer.agent.handle_data(peer.connection, &pdu(&message(0x201, &[])), peer.now);
        }
        peer.agent.handle_timeout(peer.now);
        while let Some(action) = peer.agent.poll_action() {
            match action {
                Action::Close { connection } => closed.push(connection),
                Action::Note { text, .. } => notes.push(text),
                _ => {}
            }
        }
    }
    (closed, notes)
}

#[test]
fn a_second_connection_leaves_a_working_session_alone_and_is_logged() {
    for greeting in [vec![], vec![0xFF; 40], initialization(USUAL_PARAMETERS)] {
        let mut peer = carrying();
        let second = peer.agent.handle_accepted(ADDRESSES[1], peer.now);
        peer.agent.handle_data(second, &greeting, peer.now);
        let (closed, notes) = pass(&mut peer, 40, true);
        assert_eq!(
            (closed, notes.len(), peer.binding(&ID).out_label),
            (vec![second], 1, Some(label(5000)))
        );
        assert_eq!(peer.agent.neighbors(peer.now)[0].connections_refused, 1);
    }
}

#[test]
fn it_takes_over_when_the_first_is_reset_or_misses_its_keepalive() {
    for is_reset in [true, false] {
        let mut peer = carrying();
        pass(&mut peer, 3, false);
        let second = peer.agent.handle_accepted(ADDRESSES[1], peer.now);
        assert_eq!(summary(&peer.replies()), [(Kind::Keepalive, 0)]);
        peer.agent.handle_data(second, &initialization(USUAL_PARAMETERS), peer.now);
        if is_reset {
            peer.agent.handle_closed(peer.connection, "reset", peer.now);
        }
        let (closed, notes) = pass(&mut peer, if is_reset { 1 } else { 14 }, false);
        assert!(closed == [peer.connection] && notes[0].starts_with("session closed"), "{notes:?}");
        peer.connection = second;
        peer.send(&message(0x201, &[]));
        assert_eq!(peer.agent.neighbors(peer.now)[0].state, SessionState::Operational);
    }
}

#[test]
fn a_peers_id_need_not_be_its_transport_address_unless_that_is_pinned() {
    let transport = Ipv4Addr::new(198, 51, 100, 9);
    let hello =
        pdu(&message(0x100, &[tlv(0x400, &hex("0000 c000")), tlv(0x401, &transport.octets())]));
    for (pins, known, is_taken) in [
        (false, None, true),
        (true, None, false),
        (true, Some(transport), true),
        (false, Some(ADDRESSES[1]), false),
    ] {
        for source in [transport, ADDRESSES[1]] {
            let mut settings = settings(0);
            settings.pins_transport_addresses = pins;
            settings.peers.values_mut().for_each(|peer| peer.transport_address = known);
            let mut peer = Scripted::accepted(settings);
            peer.agent.handle_hello(&hello, source, None, peer.now);
            peer.connection = peer.agent.handle_accepted(transport, peer.now);
            peer.write(&initialization(USUAL_PARAMETERS));
            peer.add(&config(ID, satop(LineType::E1, 256), 1000));
            peer.send(&[message(0x201, &[]), mapping(fec_128(0x8011, 0, 100, ""), 5000)].concat());
            assert_eq!(
                peer.binding(&ID).out_label.is_some(),
                is_taken,
                "{pins} {known:?} {source}"
            );
        }
    }
}

#[test]
fn explicit_null_can_be_turned_on_in_a_session() {
    let mut peer = Scripted::operational();
    let mut changed = settings(0);
    changed.uses_explicit_null = true;
    peer.agent.configure(changed, peer.now);
    let labels: Vec<_> =
        peer.replies().iter().map(|it| (it.kind, it.label.unwrap().value())).collect();
    assert_eq!(labels, [(Kind::LabelWithdraw, 3), (Kind::LabelMapping, 0)]);
}

#[test]
fn every_status_bit_has_a_name() {
    let mut names = std::collections::HashSet::new();
    for bit in 0..32 {
        let mut peer = carrying();
        let status =
            [tlv(0x300, &hex("00000028 00000000 0000")), tlv(0x896A, &(1u32 << bit).to_be_bytes())];
        peer.send(&message(0x001, &[status.concat(), fec_128(0x8011, 0, 100, "")]));
        let name = peer.binding(&ID).reason.unwrap().split_once(": ").unwrap().1.to_owned();
        assert!(!name.is_empty() && (name == "standby") == (bit == 5) && names.insert(name));
    }
}

#[test]
fn signalling_packets_take_the_type_that_the_peer_gives_them() {
    let mut peer = Scripted::operational();
    peer.add(&config(ID, cesopsn(5, 40, Signalling::Packets), 1000));
    let replies =
        peer.send(&mapping(fec_128(0x8017, 0, 100, "04040028 070600000005 0b040c00"), 5000));
    let types = replies.iter().map(|it| match &it.fecs[..] {
        [Fec::Pseudowire(fec)] => (it.kind, fec.pw_type),
        other => panic!("{other:?}"),
    });
    assert_eq!(
        types.collect::<Vec<_>>(),
        [(Kind::LabelWithdraw, 0x15), (Kind::LabelMapping, 0x17)]
    );
    peer.send(&message(0x403, &[fec_128(0x8015, 0, 100, ""), label_tlv(1000)]));
    assert_eq!(peer.binding(&ID).out_label, Some(label(5000)));
}

#[test]
fn a_withheld_label_stays_back_whatever_the_peer_asks() {
    let mut peer = carrying();
    assert!(peer.binding(&ID).uses_withdraw_method);
    peer.agent.withhold(ADDRESSES[1], &ID, true, peer.now);
    assert_eq!(summary(&peer.replies()), [(Kind::LabelWithdraw, 0)]);
    let fec = || fec_128(0x8011, 0, 100, "");
    assert_eq!(peer.send(&[message(0x403, &[fec()]), mapping(fec(), 5000)].concat()), []);
    assert_eq!(summary(&peer.send(&message(0x401, &[fec()]))), [(Kind::Notification, 0x0D)]);
    peer.agent.withhold(ADDRESSES[1], &ID, false, peer.now);
    assert_eq!(
        (summary(&peer.replies()), peer.binding(&ID).reason),
        (vec![(Kind::LabelMapping, 0)], None)
    );
}

#[test]
fn cid_bases_can_be_left_out() {
    let trunks = vec![Trunk { timeslots: (1..=2).collect(), cid_base: 20 }];
    let mut aal2 = config(
        ID,
        service(Payload::Aal2 { trunks, frames: 40, activity: Activity::Always, cas: None }),
        1000,
    );
    aal2.announces_cid_bases = false;
    let [Fec::Pseudowire(fec)] = &Scripted::operational().add(&aal2)[0].fecs[..] else { panic!() };
    assert_eq!(fec.parameters, hex("070600000002 1108c00000000028"));
}
