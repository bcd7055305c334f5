//! RSVP's procedures for wavebands, contention, status, Hellos and tears, and G.709's composed
//! signals, with scripted routers.

use plesio_control::gmpls::rsvp::{Object, Packet};
use plesio_control::gmpls::*;

use crate::network::intent;
use crate::router::*;

const RESV_TEAR: u8 = 6;
const REFLECT: u32 = 1 << 31;
const DOWN: u32 = 2;
const DELETE: u32 = 1;

fn admin(bits: u32) -> [Object; 1] {
    [object(196, 1, &[bits])]
}

fn lambda_path(egress: u32, labels: Object) -> Packet {
    with(sdh_path(egress), &[object(19, 4, &[0x0896_0000]), bucket(0.0), labels])
}

/// With its Path for a VC-4 to this node.
fn ingress(node: usize) -> (Router, Packet) {
    let mut router = Router::new("stm-4");
    router.node.set_lsp("a", intent(5, Protocol::RsvpTe, "VC-4", &[node]), router.now);
    let path = router.answers().remove(0).packet;
    (router, path)
}

/// The same, once the east has answered. Returns that Resv.
fn answered_ingress() -> (Router, Packet) {
    let (mut router, path) = ingress(2);
    let answer = resv(&path, object(16, 2, &[1 << 16]));
    router.send(EAST, &answer);
    (router, answer)
}

#[test]
fn a_waveband_takes_each_of_its_wavelengths_whichever_way_round_it_is() {
    for band in [[7, 11, 14], [7, 14, 11]] {
        let mut router = Router::new("lambda");
        let answer = router.send(WEST, &lambda_path(OURS, object(35, 3, &band))).remove(0).packet;
        assert_eq!(answer.find(16), Some(&object(16, 3, &band)));
        assert_eq!(router.node.links()[1].load, 4.0 / 80.0);
        for (wavelength, is_free) in [(14, false), (15, true)] {
            let single = lambda_path(OURS, object(35, 2, &[wavelength]));
            let outcome = router.link_for(&with(single, &[object(11, 7, &[WEST, 2])]));
            assert_eq!(outcome.err(), (!is_free).then_some((24, 6)));
        }
    }
}

#[test]
fn in_transit_a_waveband_must_keep_its_width() {
    for (band, expected) in
        [([9, 21, 24], vec![RESV]), ([9, 21, 23], vec![RESV_ERR, PATH_ERR, PATH_TEAR])]
    {
        let mut router = Router::new("lambda");
        let onward = router.send(WEST, &lambda_path(EAST, object(129, 3, &[7, 11, 14]))).remove(0);
        assert_eq!(
            kinds(&router.send(EAST, &resv(&onward.packet, object(16, 3, &band)))),
            expected
        );
    }
}

#[test]
fn the_higher_node_wins_a_label_that_both_have_chosen() {
    let crossing = |from: u32, ours: &Packet| {
        let changes = [
            object(1, 7, &[OURS, 9, from]),
            object(3, 1, &[from, 77]),
            object(11, 7, &[from, 1]),
            ours.find(35).unwrap().clone(),
        ];
        with(sdh_path(OURS), &changes)
    };
    let (mut router, ours) = ingress(0);
    assert_eq!(router.link_for(&crossing(WEST, &ours)), Err((24, 9)));

    let (mut router, mut ours) = ingress(2);
    assert_eq!(words(&router.send(EAST, &crossing(EAST, &ours))[0].packet, 16), words(&ours, 35));
    ours.objects.retain(|object| matches!(object.class, 1 | 11 | 12));
    let refusal = Packet { kind: PATH_ERR, ..with(ours, &[object(6, 1, &[EAST, 0x0018_0009])]) };
    let second = router.send(EAST, &refusal).remove(0).packet;
    assert_eq!([35, 129].map(|class| words(&second, class)), [[2 << 16]; 2]);
    router.send(EAST, &resv(&second, object(16, 2, &[2 << 16])));
    assert_eq!(router.states(), [LspState::Up; 2]);
}

#[test]
fn a_refused_upstream_label_gives_way_to_an_acceptable_one() {
    let (mut router, mut path) = ingress(2);
    path.objects.retain(|object| matches!(object.class, 1 | 11 | 12));
    let error =
        [object(6, 1, &[EAST, 0x0018_0006]), object(130, 1, &[2 << 24 | 2, 3 << 16, 4 << 16])];
    let second = router.send(EAST, &Packet { kind: PATH_ERR, ..with(path, &error) }).remove(0);
    assert_eq!((words(&second.packet, 35), router.node.links()[0].load), (vec![3 << 16], 0.25));
}

#[test]
fn the_egress_reflects_a_status_only_if_it_is_asked_to() {
    let mut router = Router::new("stm-4");
    for (bits, reflected, state) in [
        (REFLECT | DOWN, vec![DOWN], LspState::AdminDown),
        (REFLECT | 4, vec![4], LspState::Up),
        (DOWN, vec![], LspState::AdminDown),
        (REFLECT | DELETE, vec![DELETE], LspState::Deleting),
    ] {
        let answer = router.send(WEST, &with(sdh_path(OURS), &admin(bits))).remove(0).packet;
        assert_eq!((words(&answer, 196), router.states()), (reflected, vec![state]));
    }
    assert_eq!(router.fabric.len(), 1);
}

#[test]
fn in_transit_a_status_goes_on_both_ways_and_only_the_tear_deletes() {
    let mut router = Router::new("stm-4");
    let label = object(16, 2, &[2 << 16]);
    let [onward, _] = router.cross(&sdh_path(EAST), label.clone());
    for (from, packet, bits) in
        [(WEST, sdh_path(EAST), REFLECT | DELETE), (EAST, resv(&onward, label), DELETE)]
    {
        let [passed] = &router.send(from, &with(packet.clone(), &admin(bits)))[..] else {
            panic!()
        };
        assert_eq!((passed.packet.kind, words(&passed.packet, 196)), (packet.kind, vec![bits]));
    }
    assert_eq!((router.states(), router.fabric.len()), (vec![LspState::Deleting], 1));
    let tear = Packet { kind: PATH_TEAR, ..sdh_path(EAST) };
    assert_eq!((kinds(&router.send(WEST, &tear)), router.is_clear()), (vec![PATH_TEAR], true));
}

#[test]
fn our_deletion_waits_for_the_egress_but_only_thirty_seconds() {
    for is_reflected in [true, false] {
        let (mut router, answer) = answered_ingress();
        router.node.remove_lsp("a", router.now);
        assert_eq!(words(&router.answers()[0].packet, 196), [REFLECT | DELETE]);
        assert!(!kinds(&router.wait(29_999)).contains(&PATH_TEAR));
        let last = match is_reflected {
            true => router.send(EAST, &with(answer, &admin(DELETE))),
            false => router.wait(1),
        };
        assert_eq!((kinds(&last), router.is_clear()), (vec![PATH_TEAR], true));
    }
}

#[test]
fn an_lsp_that_the_egress_deletes_or_tears_is_signalled_afresh() {
    for (kind, bits) in [(RESV, REFLECT | DELETE), (RESV_TEAR, 0)] {
        let (mut router, answer) = answered_ingress();
        router.send(EAST, &Packet { kind, ..with(answer, &admin(bits)) });
        assert_eq!((router.fabric.last(), router.states()), (Some(&None), vec![LspState::Down]));
        assert_eq!(kinds(&router.wait(500)), [PATH]);
    }
}

#[test]
fn a_resv_tear_needs_no_flowspec_and_counts_only_from_the_next_node() {
    for (from, is_torn) in [(WEST, false), (EAST, true)] {
        let mut router = Router::new("stm-4");
        let [onward, _] = router.cross(&sdh_path(EAST), object(16, 2, &[2 << 16]));
        let mut tear = with(resv(&onward, object(16, 2, &[])), &[object(3, 1, &[from, 0])]);
        tear.objects.retain(|object| !matches!(object.class, 5 | 16));
        let sent = router.send(from, &Packet { kind: RESV_TEAR, ..tear });
        let upstream = sent.iter().find(|it| it.packet.kind == RESV_TEAR);
        assert_eq!(
            upstream.map(|it| (it.addresses.1, words(&it.packet, 3))),
            is_torn.then(|| (WEST, vec![OURS, 77]))
        );
        assert_eq!(router.fabric.last() == Some(&None), is_torn);
    }
}

#[test]
fn a_reservation_that_is_not_refreshed_lapses() {
    let (mut router, answer) = answered_ingress();
    router.send(EAST, &with(answer, &[object(5, 1, &[2000])]));
    router.wait(10_499);
    assert_eq!(router.states(), [LspState::Up]);
    assert_eq!((kinds(&router.wait(1)), router.is_clear()), (vec![PATH_TEAR], true));
}

#[test]
fn hellos_are_acknowledged_and_quote_a_neighbour_until_it_falls_silent() {
    let mut router = Router::new("stm-4");
    router.send(WEST, &Packet { kind: HELLO, objects: vec![object(22, 1, &[5, 0])] });
    let ack = router.hellos.remove(0).packet;
    let ours = words(&ack, 22)[0];
    assert_eq!(ack.find(22), Some(&object(22, 2, &[ours, 5])));
    router.send(WEST, &Packet { kind: HELLO, objects: vec![object(22, 2, &[5, ours])] });
    assert!(router.hellos.is_empty());
    for (millis, theirs, control) in [(3000, 5, vec![Protocol::RsvpTe]), (1000, 0, vec![])] {
        router.wait(millis);
        let last = router.hellos.iter().rfind(|it| it.addresses.1 == WEST).unwrap();
        assert_eq!(last.packet.find(22), Some(&object(22, 1, &[ours, theirs])));
        assert_eq!(router.node.links()[1].control, control);
    }
}

#[test]
fn a_circuit_outlives_its_control_channel_for_the_neighbours_restart_time() {
    for (silence, is_kept) in [(590_000, true), (800_000, false)] {
        let mut router = Router::new("stm-4");
        router.greet(WEST, 1, [600_000, 0]);
        router.send(WEST, &sdh_path(OURS));
        router.wait(silence);
        assert_eq!(kinds(&router.greet(WEST, 1, [600_000, 0])) == [RESV], is_kept);
        assert_eq!(router.fabric.len(), if is_kept { 1 } else { 2 });
    }
}

#[test]
fn a_composed_g709_signal_has_a_label_for_each_slot_or_channel() {
    const ODU: u32 = 0x0C64_0000;
    const OCH: u32 = 0x0D96_0000;
    let t3 = |fields: std::ops::RangeInclusive<u32>| Ok(fields.map(|t3| t3 << 4).collect());
    for (link, request, [signal_type, nmc, nvc, multiplier], expected) in [
        ("otu1", ODU, [1, 0, 0, 1], Ok(vec![1])),
        ("otu2", ODU, [1, 1, 3, 1], Ok(vec![2 << 1, 3 << 1, 4 << 1])),
        ("otu2", ODU, [1, 1, 0, 2], Ok(vec![2 << 1, 3 << 1])),
        ("otu3", ODU, [1, 1, 3, 2], t3(2..=7)),
        ("otu3", ODU, [2, 4, 2, 1], t3(18..=25)),
        ("otu2", ODU, [1, 1, 5, 1], Err(0x0018_0009)),
        ("otu2", ODU, [3, 0, 0, 1], Err(0x0015_0002)),
        ("otu2", ODU, [1, 1, 0, 0], Err(0x0015_0004)),
        ("lambda", OCH, [7, 0, 0, 1], Ok(vec![1])),
        ("lambda", OCH, [8, 0, 0, 3], Ok(vec![1, 2, 3])),
        ("otu2", OCH, [7, 0, 0, 1], Err(0x0018_000E)),
    ] {
        let tspec = [signal_type << 24 | nmc, nvc << 16 | multiplier, 0];
        let path = with(sdh_path(OURS), &[object(19, 4, &[request]), object(12, 5, &tspec)]);
        let answer = Router::new(link).send(WEST, &path).remove(0).packet;
        let outcome = match words(&answer, 6)[..] {
            [_, error] => Err(error & 0xFF_FFFF),
            _ => Ok(words(&answer, 16)),
        };
        assert_eq!(outcome, expected, "{link} {tspec:x?}");
        assert!(outcome.is_err() || answer.find(9) == Some(&object(9, 5, &tspec)));
    }
}

#[test]
fn each_sdh_signal_has_its_suklm_labels() {
    let label = |[s, u, k, l, m]: [u32; 5]| s << 16 | u << 12 | k << 8 | l << 4 | m;
    for (link, tspec, labels) in [
        ("stm-0", [1 << 24, 1, 0], vec![[0, 0, 0, 7, 9]]),
        ("stm-1", [2 << 24, 1, 0], vec![[1, 0, 3, 7, 5]]),
        ("stm-1", [4 << 24, 1, 0], vec![[1, 2, 0, 4, 0]]),
        ("stm-4", [2 << 24, 2 << 16 | 1, 0], vec![[4, 0, 1, 1, 4], [1, 0, 2, 1, 3]]),
        ("stm-64", [6 << 24, 2, 0], vec![[64, 0, 0, 0, 0], [9, 0, 0, 0, 0]]),
        ("stm-256", [0x0601_0040, 1, 0], vec![[193, 0, 0, 0, 0]]),
        ("stm-16", [10 << 24, 1, 1], vec![[0, 0, 0, 0, 1]]),
    ] {
        let labels: Vec<u32> = labels.into_iter().map(label).collect();
        let changes = [object(12, 4, &[&tspec[..], &[0]].concat()), object(35, 2, &labels)];
        let answer = Router::new(link).send(WEST, &with(sdh_path(OURS), &changes)).remove(0);
        assert_eq!(words(&answer.packet, 16), labels, "{link} {tspec:x?}");
    }
}

#[test]
fn the_next_link_gets_its_own_name_and_nmc_and_must_protect() {
    let mut router = Router::new("otu3");
    router.change_link("east", "east", |link| {
        link.link_type = "otu2".parse().unwrap();
        link.address = Some(EAST_LINK[1].into());
    });
    let odu_2 = [object(19, 4, &[0x0C64_0000]), object(12, 5, &[0x0200_0004, 1, 0])];
    let onward = router.send(WEST, &with(sdh_path(EAST), &odu_2)).remove(0).packet;
    assert_eq!(words(&onward, 3)[2..], [0x0001_0008, EAST_LINK[1]]);
    assert_eq!(words(&onward, 12)[0], 0x0200_0000);

    let mut router = Router::new("stm-4");
    router.change_link("west", "west", |link| link.protection = 0x10);
    assert_eq!(router.link_for(&with(sdh_path(EAST), &[object(37, 1, &[0x10])])), Err((24, 15)));
}

#[test]
fn an_explicit_upstream_label_keeps_its_order() {
    let route = [&node(OURS)[..], &[0x030C_8002, 3 << 16, 1 << 16], &node(EAST)].concat();
    let changes = [
        object(20, 1, &route),
        object(12, 4, &[0x0600_0000, 2 << 16 | 1, 0, 0]),
        object(35, 2, &[1 << 16, 2 << 16]),
    ];
    let onward = Router::new("stm-4").send(WEST, &with(sdh_path(EAST), &changes)).remove(0);
    assert_eq!(words(&onward.packet, 35), [3 << 16, 1 << 16]);
}

#[test]
fn a_suggestion_does_no_harm_by_its_kind_or_by_its_absence() {
    let band = || object(129, 3, &[7, 11, 14]);
    assert_eq!(kinds(&Router::new("stm-4").send(WEST, &with(sdh_path(OURS), &[band()]))), [RESV]);
    let mut router = Router::new("lambda");
    router.send(WEST, &lambda_path(OURS, band()));
    router.send(WEST, &lambda_path(OURS, bucket(0.0)));
    assert_eq!((router.fabric.len(), router.node.links()[1].load), (1, 4.0 / 80.0));
}

#[test]
fn the_ingress_calls_on_its_secondary_when_a_router_drops_the_primary() {
    let (mut router, primary) = ingress(0);
    let mut secondary = intent(6, Protocol::RsvpTe, "VC-4", &[2]);
    secondary.primary = Some("a".to_owned());
    router.node.set_lsp("b", secondary, router.now);
    let path = router.answers().remove(0).packet;
    router.send(EAST, &resv(&path, object(16, 2, &[1 << 16])));
    assert_eq!((words(&path, 37), router.fabric.len()), (vec![1 << 31], 0));
    let mut error = with(primary, &[object(6, 1, &[WEST, 0x0418_0005])]);
    error.objects.retain(|object| matches!(object.class, 1 | 6 | 11 | 12));
    let call = router.send(WEST, &Packet { kind: PATH_ERR, ..error }).remove(0).packet;
    assert_eq!((call.kind, call.find(37), router.fabric.len()), (PATH, None, 1));
}

#[test]
fn a_hello_with_no_instance_or_the_wrong_one_shows_no_neighbour() {
    for (kind, instances, is_up) in
        [(1, [0, 0], false), (2, [5, 1], false), (2, [5, 0x00AB_CDEF], true)]
    {
        let mut router = Router::new("stm-4");
        router.send(WEST, &Packet { kind: HELLO, objects: vec![object(22, kind, &instances)] });
        assert_eq!(router.node.links()[1].control.len(), usize::from(is_up));
    }
}

#[test]
fn a_restart_is_seen_from_any_of_a_routers_addresses() {
    let mut router = Router::new("packet");
    router.greet(WEST, 1, [60_000, 60_000]);
    router.greet(WEST_LINK[0], 2, [60_000, 60_000]);
    router.send(WEST, &plain_path(OURS));
    router.wait(5000);
    assert_eq!(kinds(&router.greet(WEST_LINK[0], 3, [60_000, 60_000])), []);
    assert_eq!(kinds(&router.send(WEST, &plain_path(OURS))), [RESV]);
}
