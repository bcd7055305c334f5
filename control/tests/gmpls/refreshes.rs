//! Refresh reduction (RFC 2961) and graceful restart (RFC 3473, section 9), with scripted routers.

use plesio_control::gmpls::rsvp::{Object, Packet};
use plesio_control::gmpls::*;

use crate::router::*;

const BUNDLE: u8 = 12;
const ACK: u8 = 13;
const SREFRESH: u8 = 15;
const THEIR_EPOCH: u32 = 0x0012_3456;
const OUR_EPOCH: u32 = 0x00AB_CDEF;
const ACK_DESIRED: u32 = 1 << 24;

fn numbered(packet: Packet, epoch: u32, id: u32) -> Packet {
    with(packet, &[object(23, 1, &[ACK_DESIRED | epoch, id])])
}

fn message(kind: u8, object: Object) -> Packet {
    Packet { kind, objects: vec![object] }
}

/// An egress with one LSP from a router that reduces refreshes, and the id of our Resv.
fn reducing() -> (Router, u32) {
    let mut router = Router::new("stm-4");
    router.flags = 1;
    let answers = router.send(WEST, &numbered(sdh_path(OURS), THEIR_EPOCH, 50));
    assert_eq!(kinds(&answers), [ACK, RESV]);
    assert_eq!(answers[0].packet.objects, [object(24, 1, &[THEIR_EPOCH, 50])]);
    let [flags, id] = words(&answers[1].packet, 23)[..] else { panic!() };
    assert_eq!(
        (flags, answers[1].flags, answers[1].packet.objects[0].class),
        (ACK_DESIRED | OUR_EPOCH, 1, 23)
    );
    (router, id)
}

#[test]
fn a_trigger_goes_three_times_unless_it_is_acknowledged() {
    let (mut router, _) = reducing();
    assert_eq!([499, 2, 998, 2, 9000].map(|millis| router.wait(millis).len()), [0, 1, 0, 1, 0]);
    let (mut router, id) = reducing();
    router.send(WEST, &message(ACK, object(24, 1, &[OUR_EPOCH, id])));
    assert_eq!(router.wait(10_000).len(), 0);
}

#[test]
fn summaries_keep_state_alive_both_ways_and_a_nack_brings_the_whole_message() {
    let (mut router, id) = reducing();
    router.send(WEST, &message(ACK, object(24, 1, &[OUR_EPOCH, id])));
    for _ in 0..20 {
        let sent = router.wait(30_000);
        assert!(!sent.is_empty());
        assert!(
            sent.iter().all(|it| it.packet == message(SREFRESH, object(25, 1, &[OUR_EPOCH, id])))
        );
        let nacks = router.send(WEST, &message(SREFRESH, object(25, 1, &[THEIR_EPOCH, 50, 51])));
        assert_eq!(nacks[0].packet, message(ACK, object(24, 2, &[THEIR_EPOCH, 51])));
    }
    assert_eq!(router.states(), [LspState::Up]);
    assert_eq!(kinds(&router.send(WEST, &message(ACK, object(24, 2, &[OUR_EPOCH, id])))), [RESV]);
    // Another epoch's ids stand for nothing.
    for _ in 0..6 {
        router.send(WEST, &message(SREFRESH, object(25, 1, &[THEIR_EPOCH + 1, 50])));
        router.wait(30_000);
    }
    assert_eq!(router.states(), []);
}

#[test]
fn a_router_without_the_flag_is_acknowledged_and_gets_whole_refreshes() {
    let (mut router, id) = reducing();
    router.send(WEST, &message(ACK, object(24, 1, &[OUR_EPOCH, id])));
    router.flags = 0;
    assert_eq!(kinds(&router.send(WEST, &numbered(sdh_path(OURS), THEIR_EPOCH, 50))), [ACK]);
    let sent = router.wait(100_000);
    assert!(
        sent.len() >= 2
            && sent.iter().all(|it| it.packet.kind == RESV && it.packet.find(23).is_none())
    );
}

#[test]
fn a_tear_that_was_overtaken_is_dropped_unless_its_epoch_is_new() {
    for (epoch, id, count) in
        [(THEIR_EPOCH, 49, 1), (THEIR_EPOCH, 51, 0), (7, 1, 0), (THEIR_EPOCH, 0x9000_0000, 1)]
    {
        let (mut router, _) = reducing();
        let answers =
            router.send(WEST, &numbered(Packet { kind: PATH_TEAR, ..sdh_path(OURS) }, epoch, id));
        assert_eq!((router.states().len(), answers.len()), (count, 1 - count), "{id}");
    }
}

#[test]
fn our_path_and_its_tear_are_repeated_until_any_message_acknowledges_them() {
    let mut router = Router::new("stm-4");
    router.flags = 1;
    router.greet(EAST, 1, [0, 0]);
    let path = router.send(WEST, &sdh_path(EAST)).remove(0).packet;
    let ack = object(24, 1, &[OUR_EPOCH, words(&path, 23)[1]]);
    router.send(EAST, &with(resv(&path, object(16, 2, &[1 << 16])), &[ack]));
    assert!(!kinds(&router.wait(2000)).contains(&PATH));
    let tear = router.send(WEST, &Packet { kind: PATH_TEAR, ..sdh_path(EAST) }).remove(0).packet;
    assert!(router.wait(500).iter().any(|it| it.packet == tear));
    router.send(EAST, &message(ACK, object(24, 1, &[OUR_EPOCH, words(&tear, 23)[1]])));
    assert!(!kinds(&router.wait(10_000)).contains(&PATH_TEAR));
}

#[test]
fn a_bundle_is_taken_apart() {
    let mut router = Router::new("stm-4");
    let paths =
        [1, 2].map(|id| with(sdh_path(OURS), &[object(1, 7, &[OURS, id, WEST])]).emit()).concat();
    let [high, low] = (8 + paths.len() as u16).to_be_bytes();
    router.node.handle_rsvp(
        WEST.into(),
        &[&[0x11, BUNDLE, 0, 0, 255, 0, high, low], &paths[..]].concat(),
        router.now,
    );
    assert_eq!(kinds(&router.answers()), [RESV, RESV]);
}

fn greeted_transit() -> (Router, Packet) {
    let mut router = Router::new("stm-4");
    for neighbor in [WEST, EAST] {
        router.greet(neighbor, 1, [600_000, 0]);
    }
    let [onward, _] = router.cross(&sdh_path(EAST), object(16, 2, &[3 << 16]));
    (router, onward)
}

#[test]
fn a_neighbour_that_restarts_with_its_cross_connects_is_told_its_label_and_gets_no_early_resv() {
    let (mut router, onward) = greeted_transit();
    router.wait(5000);
    assert_eq!((router.wait(400_000).len(), router.states()), (0, vec![LspState::Up]));
    let mut sent = Vec::new();
    for _ in 0..50 {
        for neighbor in [WEST, EAST] {
            sent.extend(router.greet(neighbor, 2, [600_000, 120_000]));
        }
        sent.extend(router.wait(1000));
    }
    assert!(!sent.is_empty());
    assert!(
        sent.iter()
            .all(|it| it.packet.kind == PATH
                && it.packet.find(34) == Some(&object(34, 2, &[3 << 16])))
    );
    router.send(EAST, &resv(&onward, object(16, 2, &[3 << 16])));
    assert_eq!(kinds(&router.send(WEST, &sdh_path(EAST))), [RESV]);
    let changed = router.send(WEST, &with(sdh_path(EAST), &[object(195, 1, &[WEST])]));
    assert_eq!((changed[0].packet.find(34), router.fabric.len()), (None, 1));
}

#[test]
fn one_that_has_lost_them_gets_a_plain_path() {
    let (mut router, _) = greeted_transit();
    router.greet(EAST, 2, [600_000, 0]);
    let sent = router.wait(1);
    assert_eq!((sent[0].packet.kind, sent[0].packet.find(34)), (PATH, None));
}

#[test]
fn after_our_own_restart_a_recovery_label_is_given_again() {
    let answers =
        Router::new("stm-4").send(WEST, &with(sdh_path(OURS), &[object(34, 2, &[3 << 16])]));
    assert_eq!(words(&answers[0].packet, 16), [3 << 16]);
}

#[test]
fn only_a_fabrics_circuits_are_said_to_outlive_us() {
    for (link_type, has_fabric, restart_ms) in
        [("stm-4", true, u32::MAX), ("stm-4", false, 120_000), ("packet", true, 120_000)]
    {
        let mut router = Router::new(link_type);
        router.node.has_fabric = has_fabric;
        router.greet(WEST, 5, [0, 0]);
        let hello = &router.hellos[0].packet;
        assert_eq!([22, 131].map(|class| words(hello, class)), [[OUR_EPOCH, 5], [restart_ms, 0]]);
    }
}
