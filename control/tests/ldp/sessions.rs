use std::net::Ipv4Addr;
use std::time::Duration;

use plesio_control::ldp::wire::Kind;
use plesio_control::ldp::*;
use plesio_dataplane::*;

use crate::pair::*;
use crate::scripted::*;

const UP: [Option<u32>; 2] = [Some(2000), Some(1000)];

fn graceful_pair(offers: [bool; 2]) -> Pair {
    let mut pair = Pair::new(|side| {
        let mut settings = settings(side);
        settings.graceful_restart = offers[side].then_some(Duration::from_secs(120));
        settings
    });
    (0..2).for_each(|side| pair.set(side, satop(LineType::E1, 256), 1000 * (side as u32 + 1)));
    pair.run(1);
    assert_eq!(pair.out_labels(), UP);
    pair
}

#[test]
fn a_session_stays_up_and_comes_back_by_itself() {
    let mut pair = graceful_pair([false; 2]);
    assert_eq!(
        [0, 1].map(|side| pair.agents[side].neighbors(pair.now)[0].role),
        [Some("passive"), Some("active")]
    );
    pair.run_watching(600, |pair| assert_eq!(pair.out_labels(), UP));
    pair.is_cut = true;
    pair.run(31);
    assert!(
        pair.bindings().iter().all(|binding| binding
            .reason
            .as_ref()
            .unwrap()
            .contains("keepalive timer expired"))
    );
    pair.run(300);
    pair.is_cut = false;
    pair.run(6);
    assert_eq!(pair.out_labels(), UP);
}

#[test]
fn graceful_restart_keeps_labels_only_if_both_offer_it_and_only_for_its_time() {
    let mut one_sided = graceful_pair([true, false]);
    one_sided.break_connection();
    assert_eq!(one_sided.out_labels(), [None; 2]);

    let mut pair = graceful_pair([true; 2]);
    pair.break_connection();
    pair.run_watching(300, |pair| {
        assert!(
            pair.out_labels() == UP && pair.bindings().iter().all(|binding| binding.is_receiving)
        )
    });
    assert!(!pair.agents[0].neighbors(pair.now)[0].restarting);
    pair.is_cut = true;
    pair.break_connection();
    pair.run(119);
    assert_eq!(pair.out_labels(), UP);
    pair.run(2);
    assert_eq!(pair.out_labels(), [None; 2]);
}

#[test]
fn a_peer_that_has_lost_its_state_loses_its_stale_labels_at_once() {
    let mut pair = graceful_pair([true; 2]);
    pair.break_connection();
    let mut fresh = settings(1);
    fresh.graceful_restart = Some(Duration::from_secs(120));
    pair.agents[1] = Agent::new(fresh, pair.now);
    pair.run(2);
    assert_eq!(
        (pair.agents[0].neighbors(pair.now)[0].state, pair.out_labels()[0]),
        (SessionState::Operational, None)
    );
}

/// The seconds in which we connect to a peer that answers each Initialization with this status.
fn attempts_when_refused(status: &str, seconds: u64) -> Vec<u64> {
    let mut high = settings(0);
    high.router_id = Ipv4Addr::new(192, 0, 2, 9);
    let mut agent = Agent::new(high, Time::ZERO);
    let refusal = pdu(&message(1, &[tlv(0x300, &hex(status))]));
    let mut attempts = Vec::new();
    for second in 0..seconds {
        let now = Time::ZERO + Duration::from_secs(second);
        agent.handle_hello(&hello(), ADDRESSES[1], None, now);
        agent.handle_timeout(now);
        while let Some(action) = agent.poll_action() {
            if let Action::Connect { connection, .. } = action {
                attempts.push(second);
                agent.handle_connected(connection);
                agent.handle_data(connection, &refusal, now);
            }
        }
    }
    attempts
}

#[test]
fn a_refused_initialization_backs_off_from_15_seconds_to_2_minutes() {
    assert_eq!(attempts_when_refused("80000011 00000001 0200", 400), [0, 15, 45, 105, 225, 345]);
}

#[test]
fn an_initialization_refused_with_shutdown_is_not_retried_for_15_seconds() {
    assert_eq!(attempts_when_refused("8000000a 00000001 0200", 15), [0]);
}

#[test]
fn a_connection_is_held_until_its_hello_and_strangers_are_turned_away() {
    let mut peer = Scripted::accepted(settings(0));
    assert_eq!(peer.write(&initialization(USUAL_PARAMETERS)), []);
    peer.wait(5);
    peer.agent.handle_hello(&hello(), ADDRESSES[1], None, peer.now);
    assert_eq!(summary(&peer.replies()), [(Kind::Initialization, 0), (Kind::Keepalive, 0)]);

    let mut silent = Scripted::accepted(settings(0));
    assert_eq!(
        (summary(&silent.wait(16)), silent.is_closed),
        (vec![(Kind::Notification, 0x10)], true)
    );

    let mut stranger = Scripted::accepted(Settings::new(ADDRESSES[0]));
    stranger.agent.handle_hello(&hello(), ADDRESSES[1], None, Time::ZERO);
    assert_eq!(
        (summary(&stranger.replies()), stranger.agent.neighbors(Time::ZERO)),
        (vec![(Kind::Notification, 0x10)], vec![])
    );
}

#[test]
fn a_peer_with_a_key_may_not_name_another_transport_address() {
    let mut guarded = settings(0);
    guarded.peers.values_mut().for_each(|peer| peer.is_authenticated = true);
    let mut agent = Agent::new(guarded, Time::ZERO);
    let hello =
        pdu(&message(0x100, &[tlv(0x400, &hex("0000 c000")), tlv(0x401, &hex("c0000263"))]));
    agent.handle_hello(&hello, ADDRESSES[1], None, Time::ZERO);
    assert!(!agent.neighbors(Time::ZERO)[0].targeted);
}

#[test]
fn unacceptable_session_parameters_are_named() {
    for (parameters, status) in [
        ("0002 00b4 0000 0000 c0000201 0000", 0x02),
        ("0001 0000 0000 0000 c0000201 0000", 0x18),
        ("0001 00b4 0000 0000 c0000263 0000", 0x10),
    ] {
        let mut peer = Scripted::greeted();
        assert_eq!(
            (summary(&peer.write(&initialization(parameters))), peer.is_closed),
            (vec![(Kind::Notification, status)], true)
        );
    }
}

#[test]
fn the_peers_keepalive_time_and_pdu_length_are_kept_to() {
    let mut peer = Scripted::greeted();
    (1..100).for_each(|id| {
        _ = peer.add(&config(PwId::Number(id), satop(LineType::E1, 256), 1000 + id))
    });
    peer.write(&initialization("0001 0003 8000 0100 c0000201 0000"));
    assert_eq!(peer.send(&message(0x201, &[])).len(), 2 + 99);
    let mut stream = &peer.raw[..];
    while wire::Pdu::split_off(&mut stream, 256 - 4).unwrap().is_some() {}
    assert_eq!(summary(&peer.wait(1)), [(Kind::Keepalive, 0)]);
    assert_eq!(summary(&peer.wait(2)), [(Kind::Notification, 0x14)]);
}

#[test]
fn each_malformed_pdu_gets_its_notification() {
    let prefix = tlv(0x100, &hex("02 0001 20 0a000001"));
    for (bytes, status, is_fatal) in [
        (hex("0002 000e c0000202 0000 0201 0004 00000001"), Some(0x02), true),
        (hex("0001 0006 c0000202 0000"), Some(0x03), true),
        (hex("0001 1001"), Some(0x03), true),
        (hex("0001 000e c0000263 0000 0201 0004 00000001"), Some(0x01), true),
        (pdu(&hex("0201 0008 00000001")), Some(0x05), true),
        (pdu(&hex("0201 0002 0000 0000")), Some(0x05), true),
        (pdu(&message(0x0777, &[])), Some(0x04), false),
        (pdu(&message(0x8777, &[])), None, false),
        (pdu(&message(0x400, &[hex("0100 0009 02")])), Some(0x07), true),
        (
            pdu(&message(0x400, &[prefix.clone(), label_tlv(20), tlv(0x0777, &[])])),
            Some(0x06),
            false,
        ),
        (pdu(&message(0x400, &[prefix.clone(), label_tlv(20), tlv(0xC777, &[])])), None, false),
        (pdu(&message(0x400, &[prefix.clone(), label_tlv(1 << 20)])), Some(0x08), true),
        (pdu(&message(0x400, std::slice::from_ref(&prefix))), Some(0x16), false),
        (pdu(&mapping(tlv(0x100, &hex("02 0001 21 0a00000100")), 20)), Some(0x08), true),
        (pdu(&mapping(tlv(0x100, &hex("77")), 20)), Some(0x0C), false),
        (pdu(&mapping(tlv(0x100, &hex("02 0009 08 0a")), 20)), Some(0x17), false),
        (pdu(&message(0x401, &[prefix])), Some(0x0D), false),
        (pdu(&message(1, &[tlv(0x300, &hex("3f000001 00000000 0000"))])), None, false),
        (pdu(&message(0x202, &[tlv(0x850B, &[0x80])])), None, false),
        (initialization(USUAL_PARAMETERS), Some(0x0A), true),
    ] {
        let mut peer = Scripted::operational();
        let replies = peer.write(&bytes);
        assert_eq!(
            summary(&replies),
            Vec::from_iter(status.map(|status| (Kind::Notification, status))),
            "{bytes:02x?}"
        );
        assert_eq!(
            (peer.is_closed, replies.iter().any(|reply| reply.status.unwrap().is_fatal)),
            (is_fatal, is_fatal)
        );
    }
}

#[test]
fn the_tunnel_label_is_the_next_hops_binding() {
    let next_hop = Ipv4Addr::new(10, 0, 0, 2);
    let far_pe = Ipv4Addr::new(10, 9, 9, 9);
    let mut on_link = Settings::new(ADDRESSES[0]);
    on_link.links = vec![7];
    on_link.addresses = vec![Ipv4Addr::new(10, 0, 0, 1)];
    let mut router = Scripted::accepted(on_link);
    let hello =
        pdu(&message(0x100, &[tlv(0x400, &hex("000f 0000")), tlv(0x401, &hex("c0000202"))]));
    router.agent.handle_hello(&hello, Ipv4Addr::new(10, 0, 0, 3), Some(7), Time::ZERO);
    router.write(&initialization(USUAL_PARAMETERS));
    let ours = router.send(&message(0x201, &[]));
    assert_eq!(
        (ours[0].addresses.as_ref().unwrap().len(), ours[1].label),
        (2, Some(Label::IMPLICIT_NULL))
    );
    let fec = tlv(0x100, &hex("02 0001 20 0a090909"));
    router.send(&mapping(fec.clone(), 77));
    assert_eq!(router.agent.tunnel_label(next_hop, far_pe), None);
    router.send(&message(0x300, &[tlv(0x101, &hex("0001 0a000002"))]));
    assert_eq!(
        (router.agent.poll_tunnels_changed(), router.agent.tunnel_label(next_hop, far_pe)),
        (true, Some(label(77)))
    );
    assert_eq!(summary(&router.send(&message(0x402, &[fec]))), [(Kind::LabelRelease, 0)]);
    assert_eq!(
        (router.agent.poll_tunnels_changed(), router.agent.tunnel_label(next_hop, far_pe)),
        (true, None)
    );
}
