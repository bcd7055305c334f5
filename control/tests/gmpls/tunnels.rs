//! RSVP-TE as routers speak it (RFC 2205 and RFC 3209).

use plesio_control::gmpls::rsvp::{Object, Packet};
use plesio_control::gmpls::*;
use proptest::prelude::*;

use crate::network::{address, intent};
use crate::router::*;

const STRANGER: u32 = 0xC633_6409;

#[test]
fn the_neighbour_is_the_hop_and_any_of_our_addresses_names_us() {
    for egress in [OURS, EAST_LINK[1]] {
        let mut router = Router::new("packet");
        let from_afar = with(plain_path(egress), &[object(11, 7, &[STRANGER, 1])]);
        let [answer] = &router.send(STRANGER, &from_afar)[..] else { panic!() };
        assert_eq!(answer.addresses, (WEST_LINK[1], WEST_LINK[0], None));
        let fields = [3, 8, 16].map(|class| words(&answer.packet, class));
        assert_eq!(fields, [vec![WEST_LINK[1], 77], vec![0x12], vec![3]]);
        assert_eq!(words(&answer.packet, 9)[2..], words(&from_afar, 12)[2..]);
    }
    let mut router = Router::new("packet");
    let by_stranger = with(plain_path(OURS), &[object(3, 1, &[STRANGER, 0])]);
    assert_eq!((router.send(WEST, &by_stranger).len(), router.states()), (0, vec![]));
    let fixed = with(plain_path(OURS), &[object(207, 7, &[0x0707_0000])]);
    assert_eq!(words(&router.send(WEST, &fixed)[0].packet, 8), [0x0A]);
}

#[test]
fn our_tunnel_has_nothing_of_gmpls_and_tries_both_ways_of_addressing() {
    let mut router = Router::new("packet");
    let mut tunnel = intent(5, Protocol::RsvpTe, "mpls-te", &[2, 8]);
    tunnel.route[1] = Hop::Node { address: address(8), prefix_len: 32, is_loose: true };
    router.node.set_lsp("a", tunnel, router.now);
    let first = router.answers().remove(0);
    assert_eq!(first.addresses, (OURS, address(8).into(), Some(EAST)));
    let classes: Vec<_> = first.packet.objects.iter().map(|it| (it.class, it.kind)).collect();
    assert_eq!(
        classes,
        [(1, 7), (3, 1), (5, 1), (20, 1), (19, 1), (207, 7), (11, 7), (12, 2), (13, 2), (21, 1)]
    );
    assert_eq!([3, 19].map(|class| words(&first.packet, class)[0]), [EAST_LINK[1], 0x0800]);
    assert_eq!(router.wait(600)[0].addresses, (EAST_LINK[1], EAST, None));
    let answer =
        with(resv(&first.packet, object(16, 1, &[700])), &[object(3, 1, &[EAST_LINK[0], 0])]);
    router.send(EAST_LINK[0], &answer);
    assert_eq!(router.node.own_lsp("a").unwrap().connection.to.unwrap().tx.unwrap().values, [700]);
    router.node.remove_lsp("a", router.now);
    assert_eq!((kinds(&router.answers()), router.states()), (vec![PATH_TEAR], vec![]));
}

#[test]
fn a_shared_reservation_lists_both_senders_and_books_its_bandwidth_once() {
    let mut router = Router::new("packet");
    router.change_link("west", "west", |link| link.bytes_per_second = 1500.0);
    router.send(WEST, &plain_path(OURS));
    let second = with(plain_path(OURS), &[object(11, 7, &[WEST, 2]), bucket(1200.0)]);
    let answer = router.send(WEST, &second).remove(0).packet;
    assert_eq!(answer.objects.iter().filter(|object| object.class == 10).count(), 2);
    assert_eq!(router.node.links()[1].load, 0.8);
    let refreshes = router.wait(46_000);
    let is_largest = |it: &Sent| words(&it.packet, 9)[3] == 1200f32.to_bits();
    assert!(refreshes.len() >= 2 && refreshes.iter().all(is_largest));
    router.send(WEST, &Packet { kind: PATH_TEAR, ..second });
    assert_eq!(router.node.links()[1].load, 1000.0 / 1500.0);
}

#[test]
fn each_filter_of_a_resv_gets_its_label() {
    let mut router = Router::new("packet");
    let paths =
        [1, 2].map(|id| router.send(WEST, &with(plain_path(EAST), &[object(11, 7, &[WEST, id])])));
    let mut both = resv(&paths[0][0].packet, object(16, 1, &[701]));
    both.objects.extend([object(10, 7, &[WEST, 2]), object(16, 1, &[702])]);
    router.send(EAST, &both);
    let labels =
        router.node.lsps().into_iter().map(|lsp| lsp.connection.to.unwrap().tx.unwrap().values[0]);
    assert_eq!(labels.collect::<Vec<_>>(), [701, 702]);
}

#[test]
fn in_transit_what_is_not_ours_goes_on_as_it_came() {
    let unnumbered = [0x040C_0000, EAST, 44];
    let beyond = [0xA004_FDE8, 0x0214_2001, 0, 0, 0, 0x0001_8000, 0x7F04_1234];
    let recorded = [0x040C_0100, WEST, 5, 0x0308_0101, 99, 0x6304_0000];
    let passed = [
        object(207, 1, &[1, 2, 4, 0x0302_1702, 0x7431_0000]),
        object(14, 1, &[0x0008_0000]),
        object(195, 1, &[WEST]),
        object(37, 2, &[0x0010_0000, 0x2000_0000]),
        bucket(1000.0),
    ];
    let others = [
        object(20, 1, &[&node(WEST_LINK[1])[..], &unnumbered, &beyond].concat()),
        object(21, 1, &recorded),
        object(13, 2, &[3, 0x0100_0002, 0x0400_0001, 6]),
        object(150, 1, &[0]),
    ];
    let mut router = Router::new("packet");
    let path = with(with(plain_path(STRANGER), &passed), &others);
    let [onward, _] = router.cross(&path, object(16, 1, &[700]));
    assert!(passed.iter().all(|object| onward.objects.contains(object)), "{onward:?}");
    assert_eq!(words(&onward, 20), [&unnumbered[..], &beyond].concat());
    assert_eq!(words(&onward, 21), [&[0x040C_0000, OURS, 3][..], &recorded].concat());
    assert_eq!(words(&onward, 3)[2..], [0x0003_000C, OURS, 3]);
    assert_eq!((words(&onward, 13)[3], onward.find(150)), (7, None));

    let changes =
        [object(250, 1, &[1]), object(21, 1, &[&unnumbered[..], &[0x6304_0000]].concat())];
    let back =
        router.send(EAST, &with(resv(&onward, object(16, 1, &[700])), &changes)).remove(0).packet;
    assert!(
        words(&back, 21).ends_with(&[0x040C_0000, EAST, 44, 0x6304_0000])
            && back.find(250).is_some()
    );

    let unknown_next = object(20, 1, &[&node(OURS)[..], &beyond].concat());
    assert_eq!(Router::new("packet").link_for(&with(path, &[unknown_next])), Err((24, 1)));
}

fn harmless_changes() -> impl Strategy<Value = Object> {
    prop::sample::select(vec![
        object(207, 7, &[0x0000_0003, 0x6E65_7700]),
        object(207, 1, &[1, 2, 4, 0x0707_0100]),
        object(195, 1, &[WEST]),
        object(195, 1, &[STRANGER]),
        object(14, 1, &[0x0008_0000]),
        object(13, 2, &[0]),
        object(5, 1, &[45_000]),
        object(3, 1, &[WEST, 78]),
        object(21, 1, &node(WEST)),
        object(20, 1, &[node(OURS), loose(EAST)].concat()),
        object(36, 1, &[2, 1 << 16, 2 << 16]),
        object(37, 1, &[0x02]),
        object(129, 2, &[4 << 16]),
        object(19, 4, &[0x0564_001B]),
        // These are refused, and leave the LSP as it was.
        object(99, 1, &[0]),
        object(20, 1, &[node(OURS), node(STRANGER)].concat()),
    ])
}

proptest! {
    #[test]
    fn harmless_messages_leave_the_fabric_alone(
        changes in prop::collection::vec((harmless_changes(), any::<(u8, u16)>()), 1..8),
    ) {
        let mut router = Router::new("stm-4");
        let [onward, back] = router.cross(&sdh_path(EAST), object(16, 2, &[2 << 16]));
        for (change, (code, value)) in changes {
            let error = [object(6, 1, &[STRANGER, u32::from(code) << 16 | u32::from(value)])];
            let path_err = Packet { kind: PATH_ERR, ..with(onward.clone(), &[error[0].clone(), object(3, 1, &[EAST, 0])]) };
            let resv_err = Packet { kind: RESV_ERR, ..with(back.clone(), &[error[0].clone(), object(3, 1, &[WEST, 0])]) };
            for (from, packet) in [(EAST, path_err), (WEST, resv_err)] {
                let passed = router.send(from, &packet);
                prop_assert_eq!((kinds(&passed), passed[0].packet.find(6)), (vec![packet.kind], Some(&error[0])));
            }
            let answers = router.send(WEST, &with(sdh_path(EAST), std::slice::from_ref(&change)));
            prop_assert!(change.class < 195 || answers.first().is_none_or(|it| it.packet.objects.contains(&change)));
        }
        prop_assert_eq!((router.states(), router.fabric.len()), (vec![LspState::Up], 1));
    }
}

#[test]
fn a_new_bandwidth_keeps_the_label_and_one_that_does_not_fit_changes_nothing() {
    let mut router = Router::new("packet");
    router.change_link("east", "east", |link| link.bytes_per_second = 4000.0);
    router.cross(&plain_path(EAST), object(16, 1, &[700]));
    let wider = router.send(WEST, &with(plain_path(EAST), &[bucket(2000.0)]));
    assert!(wider[0].packet.objects.contains(&bucket(2000.0)));
    let refusal = router.send(WEST, &with(plain_path(EAST), &[bucket(5000.0)]));
    assert_eq!(words(&refusal[0].packet, 6), [OURS, 0x0001_0002]);
    assert_eq!((router.node.links()[0].load, router.fabric.len()), (0.5, 1));
}

#[test]
fn the_ingress_keeps_a_tunnel_through_an_error_unless_its_state_is_removed() {
    let mut router = Router::new("packet");
    router.node.set_lsp("a", intent(5, Protocol::RsvpTe, "mpls-te", &[2]), router.now);
    let mut path = router.answers().remove(0).packet;
    router.send(EAST, &resv(&path, object(16, 1, &[3])));
    path.objects.retain(|object| object.class != 3);
    for (flags, state) in [(0, LspState::Up), (4, LspState::Down)] {
        let error = with(path.clone(), &[object(6, 1, &[EAST, flags << 24 | 0x0018_0005])]);
        assert_eq!(router.send(EAST_LINK[0], &Packet { kind: PATH_ERR, ..error }).len(), 0);
        let status = router.node.own_lsp("a").unwrap();
        assert!(
            status.state == state
                && status.reason.unwrap().contains("no route (24/5) at 192.0.2.3")
        );
    }
}

#[test]
fn a_path_that_is_tried_again_is_answered_at_once_and_a_refresh_is_not() {
    let mut router = Router::new("packet");
    router.send(WEST, &plain_path(OURS));
    let answers = [10, 500, 4000, 16_000].map(|millis| {
        router.wait(millis);
        router.send(WEST, &plain_path(OURS)).len()
    });
    assert_eq!(answers, [0, 1, 1, 0]);
}

#[test]
fn a_change_that_is_refused_for_ever_leaves_the_lsp_standing() {
    let mut router = Router::new("packet");
    router.change_link("west", "west", |link| link.bytes_per_second = 1500.0);
    router.send(WEST, &plain_path(OURS));
    for _ in 0..10 {
        assert_eq!(router.link_for(&with(plain_path(OURS), &[bucket(2000.0)])), Err((1, 2)));
        router.wait(30_000);
    }
    assert_eq!((router.states(), router.fabric.len()), (vec![LspState::Up], 1));
}

#[test]
fn in_transit_the_style_the_flowspec_and_an_errors_objects_go_on() {
    let mut router = Router::new("packet");
    let [onward, _] = router.cross(&plain_path(EAST), object(16, 1, &[700]));
    let guaranteed =
        object(9, 2, &[10, 0x0200_0009, 0x7F00_0005, 0, 0, 0, 0, 0, 0x8200_0002, 0, 0]);
    let answer =
        with(resv(&onward, object(16, 1, &[700])), &[object(8, 1, &[0x12]), guaranteed.clone()]);
    let back = router.send(EAST, &answer).remove(0).packet;
    assert_eq!(back.find(9), Some(&guaranteed));
    let error =
        [object(3, 1, &[WEST, 77]), object(6, 1, &[WEST, 0x0001_0002]), object(250, 1, &[1])];
    let passed = router.send(WEST, &Packet { kind: RESV_ERR, ..with(back, &error) }).remove(0);
    let fields = [6, 8, 250].map(|class| words(&passed.packet, class));
    assert_eq!(fields, [vec![WEST, 0x0001_0002], vec![0x12], vec![1]]);
}

#[test]
fn a_new_way_in_is_no_loop_if_the_recorded_route_says_so() {
    for (recorded, expected) in [(STRANGER, vec![PATH_TEAR, PATH]), (OURS, vec![PATH_ERR])] {
        let mut router = Router::new("packet");
        router.change_link("west", "north", |link| link.neighbor = STRANGER.into());
        router.cross(&plain_path(EAST), object(16, 1, &[700]));
        let changes = [object(3, 1, &[STRANGER, 0]), object(21, 1, &node(recorded))];
        assert_eq!(kinds(&router.send(STRANGER, &with(plain_path(EAST), &changes))), expected);
    }
}

#[test]
fn a_label_is_found_beyond_those_that_are_excluded() {
    let path = with(plain_path(OURS), &[object(36, 1, &[3 << 24 | 1, 0, 50_000])]);
    assert_eq!(words(&Router::new("packet").send(WEST, &path)[0].packet, 16), [50_001]);
}
