//! The procedures of RFC 5036, 8077 and 3478, against a scripted peer.

use std::net::Ipv4Addr;
use std::time::Duration;

use plesio_control::ldp::wire::{Fec, Kind};
use plesio_control::ldp::*;
use plesio_dataplane::*;

use crate::pair::*;
use crate::scripted::*;

const NEXT_HOP: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 2);

fn e1(id: PwId) -> PseudowireConfig {
    config(id, satop(LineType::E1, 256), 1000)
}

fn e1_fec(id: u32) -> Vec<u8> {
    fec_128(0x8011, 0, id, "")
}

fn fec(elements: &str) -> Vec<u8> {
    tlv(0x100, &hex(elements))
}

/// With a configuration sequence number, and a vendor's TLV.
fn hello_with(parameters: &str) -> Vec<u8> {
    let optional = [tlv(0x401, &hex("c0000202")), tlv(0x402, &[9; 4]), tlv(0xBE01, &[1; 6])];
    pdu(&message(0x100, &[tlv(0x400, &hex(parameters)), optional.concat()]))
}

#[test]
fn an_adjacency_lasts_for_the_lesser_hold_time_and_needs_the_right_kind_of_hello() {
    for (parameters, link, seconds) in [
        ("0000 0000", Some(7), 15),
        ("0003 2000", Some(7), 3),
        ("ffff 0000", Some(7), 15),
        ("0000 8000", None, 45),
        ("0009 ffff", None, 9),
        ("ffff c000", None, 60),
        ("000f 0000", Some(8), 0),
        ("000f 8000", Some(7), 0),
        ("000f 0000", None, 0),
    ] {
        let mut settings = settings(0);
        settings.links = vec![7];
        settings.hello_hold = 60;
        let mut peer = Scripted::accepted(settings);
        peer.agent.handle_hello(&hello_with(parameters), NEXT_HOP, link, peer.now);
        let lasted = (0..100).take_while(|_| {
            let status = peer.agent.neighbors(peer.now).remove(0);
            peer.wait(1);
            status.link || status.targeted
        });
        assert_eq!(lasted.count(), seconds, "{parameters} {link:?}");
    }
}

#[test]
fn addresses_come_and_go_in_both_directions() {
    let mut peer = Scripted::operational();
    let far_pe = Ipv4Addr::new(10, 9, 9, 9);
    peer.send(&mapping(fec("02 0001 18 0a0909  02 0001 20 0a090909"), 77));
    for (kind, list, is_known) in [
        (0x301, "0001 0a000002", false),
        (0x300, "0001 0a000007 0a000002", true),
        (0x300, "0001 0a000002", true),
        (0x301, "0002 0a000002 00000000 00000000 00000001", true),
        (0x301, "0001 0a000002", false),
    ] {
        assert_eq!(peer.send(&message(kind, &[tlv(0x101, &hex(list))])), []);
        assert_eq!(peer.agent.tunnel_label(NEXT_HOP, far_pe).is_some(), is_known, "{list}");
    }
    for (addresses, kind) in [(vec![far_pe], "0300"), (vec![], "0301")] {
        let mut changed = settings(0);
        changed.addresses = addresses;
        peer.agent.configure(changed, peer.now);
        peer.replies();
        assert_eq!(peer.raw[10..12], hex(kind));
        assert_eq!(peer.raw[18..], tlv(0x101, &hex("0001 0a090909")));
    }
}

#[test]
fn requests_and_withdrawals_are_answered_and_aborts_and_releases_are_not() {
    use Kind::{LabelMapping, LabelRelease, Notification};
    let own = || fec("02 0001 20 c0000201");
    let other = || fec("02 0001 20 0a090909");
    let unknown_target = fec("81 8011 0e 0100 0104 00000002 0104 00000001");
    for (kind, tlvs, answer) in [
        (0x401, vec![own(), tlv(0x103, &[1]), tlv(0x104, &[9; 4])], Some((LabelMapping, 0))),
        (0x401, vec![e1_fec(100)], Some((LabelMapping, 0))),
        (0x401, vec![other()], Some((Notification, 0x0D))),
        (0x401, vec![e1_fec(7)], Some((Notification, 0x0D))),
        (0x401, vec![unknown_target.clone()], Some((Notification, 0x29))),
        (0x400, vec![unknown_target, label_tlv(5000)], Some((LabelRelease, 0x29))),
        (0x402, vec![other(), label_tlv(77)], Some((LabelRelease, 0))),
        (0x402, vec![fec("01")], Some((LabelRelease, 0))),
        (0x403, vec![own(), label_tlv(3)], None),
        (0x404, vec![own(), tlv(0x600, &[0, 0, 0, 1])], None),
    ] {
        // This peer asks for labels on demand, with loop detection.
        let mut peer = Scripted::greeted();
        peer.add(&e1(ID));
        peer.write(&initialization("0001 00b4 c0ff 0000 c0000201 0000"));
        let unasked = peer.send(&message(0x201, &[]));
        assert!(matches!(unasked.last().unwrap().fecs[..], [Fec::Pseudowire(_)]));
        let replies = peer.send(&message(kind, &tlvs));
        assert_eq!((summary(&replies), peer.is_closed), (Vec::from_iter(answer), false));
        for reply in replies.iter().filter(|_| kind == 0x401) {
            assert_eq!(reply.request_id.or(reply.status.map(|it| it.about.0)), Some(0x4D));
        }
        assert!(kind != 0x402 || peer.raw[18..] == tlvs.concat());
    }
}

#[test]
fn a_peer_that_offers_status_is_heard_by_name_or_group_and_told_of_a_dead_engine() {
    let mut peer = Scripted::operational();
    let id = PwId::Generalized(Box::new(["", "1", "2"].map(|text| text.parse().unwrap())));
    peer.add(&e1(id.clone()));
    let named = fec("81 8011 0e 0100 0104 00000002 0104 00000001");
    let status = |bits| tlv(0x896A, &[0, 0, 0, bits]);
    let group = |number| tlv(0x96C, &[0, 0, 0, number]);
    peer.send(&message(0x400, &[named.clone(), label_tlv(5000), group(9), status(1)]));
    let whole = |number| [fec("81 8011 00"), group(number)].concat();
    for (fec, bits, is_faulty) in [(whole(8), 0, true), (named, 0, false), (whole(9), 6, true)] {
        peer.send(&message(1, &[tlv(0x300, &hex("00000028 00000000 0000")), status(bits), fec]));
        let binding = peer.binding(&id);
        assert_eq!(
            (binding.reason.is_some(), binding.out_label, binding.uses_withdraw_method),
            (is_faulty, Some(label(5000)), false)
        );
    }
    peer.send(&message(0x402, &[whole(9)]));
    assert_eq!((&peer.raw[18..], peer.binding(&id).out_label), (&whole(9)[..], None));
    // An empty AGI is ours whatever its type, and comes back as it came.
    let untyped = fec("81 8011 0e 0000 0104 00000002 0104 00000001");
    peer.send(&message(0x402, std::slice::from_ref(&untyped)));
    assert_eq!(peer.raw[18..], untyped);
    peer.send(&message(0x400, &[untyped, label_tlv(5000), status(0)]));
    peer.agent.shut_down(true, peer.now);
    peer.replies();
    let expected = [tlv(0x300, &hex("00000028 00000000 0000")), status(0x1F)].concat();
    assert!(peer.raw[18..].starts_with(&expected));
}

#[test]
fn a_peer_may_correct_any_mismatch_but_that_of_the_framing() {
    let fitting = "070600000005 0b040200";
    for (first, recovers) in [("070600000006 0b040200", true), ("070600000005 0b040300", false)] {
        let mut peer = Scripted::operational();
        peer.add(&config(ID, cesopsn(5, 120, Signalling::Trunk(CasFraming::T1Esf)), 1000));
        for parameters in [first, fitting] {
            peer.send(&mapping(fec_128(0x8017, 0, 100, parameters), 5000));
        }
        assert_eq!(peer.binding(&ID).out_label.is_some(), recovers);
    }
}

#[test]
fn stale_labels_last_for_the_lesser_of_our_time_and_the_peers() {
    let open = |peer: &mut Scripted, flags: u32, reconnect: u32, recovery: u32| {
        let words = [flags << 16, 1000 * reconnect, 1000 * recovery].map(u32::to_be_bytes);
        let tlvs = [tlv(0x500, &hex(USUAL_PARAMETERS)), tlv(0x8503, &words.concat())];
        peer.agent.handle_hello(&hello(), ADDRESSES[1], None, peer.now);
        peer.send(&message(0x200, &tlvs));
        let announced = peer.raw[36..52].to_vec();
        peer.send(&message(0x201, &[]));
        announced
    };
    // The peer's flags and reconnect time, and its recovery time if it comes back.
    for (flags, reconnect, recovery, seconds) in [
        (1, 7, None, 7),
        (1, 300, None, 20),
        (1, 0, None, 0),
        (0x0C, 7, None, 0),
        (1, 7, Some(0), 0),
        (1, 7, Some(12), 12),
        (1, 7, Some(300), 20),
    ] {
        let mut settings = settings(0);
        settings.graceful_restart = Some(Duration::from_secs(20));
        let mut peer = Scripted::accepted(settings);
        peer.add(&e1(ID));
        let announced = open(&mut peer, flags, reconnect, 0);
        assert_eq!(announced, hex("8503 000c 0001 0000 00004e20 00000000"));
        peer.send(&mapping(e1_fec(100), 5000));
        peer.agent.handle_closed(peer.connection, "reset", peer.now);
        if let Some(recovery) = recovery {
            peer.connection = peer.agent.handle_accepted(ADDRESSES[1], peer.now);
            peer.replies();
            assert_eq!(open(&mut peer, flags, reconnect, recovery)[12..], hex("00004e20"));
        }
        let lasted = (0..100).take_while(|_| {
            let is_kept = peer.binding(&ID).out_label.is_some();
            peer.wait(1);
            is_kept
        });
        assert_eq!(lasted.count(), seconds, "{flags} {reconnect} {recovery:?}");
    }
}

#[test]
fn a_request_after_a_fatal_mismatch_or_for_ipv6_is_answered() {
    let mut peer = Scripted::operational();
    peer.add(&config(ID, cesopsn(5, 120, Signalling::Trunk(CasFraming::T1Esf)), 1000));
    peer.send(&mapping(fec_128(0x8017, 0, 100, "070600000005 0b040300"), 5000));
    let answers = [fec_128(0x8017, 0, 100, ""), fec("02 0002 08 20")]
        .map(|fec| peer.send(&message(0x401, &[fec])).len());
    assert_eq!(answers, [1, 1]);
}

#[test]
fn link_and_targeted_hellos_of_one_router_make_one_neighbour() {
    let loopback = Ipv4Addr::new(198, 51, 100, 9);
    let mut settings = Settings::new(ADDRESSES[0]);
    settings.peers.entry(loopback).or_default().is_targeted = true;
    settings.links = vec![7];
    let mut peer = Scripted::accepted(settings);
    peer.agent.add_pseudowire(loopback, &e1(ID), peer.now);
    peer.agent.handle_hello(&hello_with("000f 0000"), NEXT_HOP, Some(7), peer.now);
    peer.agent.handle_hello(&hello_with("0000 c000"), loopback, None, peer.now);
    peer.connection = peer.agent.handle_accepted(ADDRESSES[1], peer.now);
    peer.write(&initialization(USUAL_PARAMETERS));
    peer.send(&[message(0x201, &[]), mapping(e1_fec(100), 5000)].concat());
    peer.agent.handle_hello(&hello_with("000f 0000"), NEXT_HOP, Some(7), peer.now);
    assert_eq!(
        (peer.agent.neighbors(peer.now).len(), peer.agent.binding(loopback, &ID).out_label),
        (1, Some(label(5000)))
    );
}

#[test]
fn a_second_connection_spares_a_peer_with_two_keepalives_in_a_hold_time() {
    let mut peer = Scripted::operational();
    peer.wait(14);
    let second = peer.agent.handle_accepted(ADDRESSES[1], peer.now);
    peer.agent.handle_data(second, &initialization(USUAL_PARAMETERS), peer.now);
    assert_eq!(peer.agent.neighbors(peer.now)[0].state, SessionState::Operational);
}

#[test]
fn a_peer_without_the_status_tlv_is_sent_none() {
    let mut peer = Scripted::operational();
    peer.add(&e1(ID));
    peer.send(&mapping(e1_fec(100), 5000));
    peer.agent.shut_down(true, peer.now);
    assert!(peer.replies().iter().all(|reply| reply.pw_status.is_none()));
}

#[test]
fn an_unknown_message_during_initialization_ends_it() {
    for kind in [0x8777, 0x0777] {
        let mut peer = Scripted::greeted();
        peer.write(&initialization(USUAL_PARAMETERS));
        let replies = summary(&peer.send(&message(kind, &[])));
        assert_eq!((replies, peer.is_closed), (vec![(Kind::Notification, 0x0A)], true));
    }
}
