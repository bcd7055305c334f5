//! Links, labels and signals, as a peer that is not us may name them.

use std::net::{Ipv4Addr, Ipv6Addr};

use plesio_control::gmpls::rsvp::Packet;
use plesio_control::gmpls::*;

use crate::network::*;
use crate::router::*;

fn with_parallel_links() -> Router {
    let mut router = Router::new("stm-4");
    for (name, number) in [("west", 1), ("west-2", 2), ("west-3", 3)] {
        router.change_link("west", name, |link| {
            link.id = 10 + u32::from(number);
            link.remote_id = Some(number.into());
            link.remote_address = Some(match number {
                3 => Ipv6Addr::new(0x2001, 0xDB8, 0, 0, 0, 0, 0, 3).into(),
                _ => Ipv4Addr::new(10, 9, 0, number).into(),
            });
        });
    }
    router
}

#[test]
fn each_interface_id_tlv_picks_its_link_and_comes_back() {
    let indexed = |kind: u32, id: u32| [kind << 16 | 12, WEST, id];
    for (tlvs, expected) in [
        (vec![0x0001_0008, 0x0A09_0002], Ok("west-2")),
        (vec![0x0002_0014, 0x2001_0DB8, 0, 0, 3], Ok("west-3")),
        (indexed(3, 2).to_vec(), Ok("west-2")),
        ([indexed(3, 1), indexed(4, 3)].concat(), Ok("west-3")),
        ([indexed(4, 2), indexed(5, 2)].concat(), Ok("west-2")),
        (indexed(5, 3).to_vec(), Ok("west-3")),
        ([indexed(3, 2), indexed(4, u32::MAX)].concat(), Ok("west-2")),
        ([indexed(4, 2), indexed(5, 3)].concat(), Err((24, 16))),
        (vec![0x0001_0008, 0x0A09_0009], Err((24, 16))),
        (indexed(4, 9).to_vec(), Err((24, 16))),
    ] {
        let hop = object(3, 3, &[&[WEST, 77], &tlvs[..]].concat());
        let path = with(sdh_path(OURS), &[hop, object(35, 2, &[1 << 16])]);
        assert_eq!(with_parallel_links().link_for(&path), expected.map(str::to_owned), "{tlvs:x?}");
        let answer = with_parallel_links().send(WEST, &path).remove(0).packet;
        assert!(expected.is_err() || words(&answer, 3)[2..] == tlvs);
    }
}

#[test]
fn a_route_can_name_a_link_by_its_interface() {
    let by_route = with(sdh_path(OURS), &[object(20, 1, &[0x040C_0000, OURS, 13])]);
    assert_eq!(with_parallel_links().link_for(&by_route), Ok("west-3".to_owned()));
    let against_id = with(by_route, &[object(3, 3, &[WEST, 77, 0x0003_000C, WEST, 2])]);
    assert_eq!(with_parallel_links().link_for(&against_id), Err((24, 1)));
}

#[test]
fn an_explicit_label_is_for_the_link_that_leaves_the_node_before_it() {
    let label = [0x0308_0002, 3 << 16];
    let far = node(0xC000_0209);
    for (route, label_set, rest) in [
        ([&node(OURS)[..], &label, &node(EAST), &far].concat(), true, [node(EAST), far].concat()),
        ([&[0x040C_0000, OURS, 3], &label[..], &node(EAST)].concat(), true, node(EAST).to_vec()),
        ([node(OURS), node(EAST), label, far].concat(), false, [node(EAST), label, far].concat()),
    ] {
        let path = with(sdh_path(0xC000_0209), &[object(20, 1, &route)]);
        let onward = Router::new("stm-4").send(WEST, &path).remove(0).packet;
        assert_eq!((words(&onward, 36) == [2, 3 << 16], words(&onward, 20)), (label_set, rest));
    }
    for protocol in BOTH {
        let mut network = Network::chain(&["stm-4"; 2]);
        let mut wish = intent(1, protocol, "VC-4", &[1, 2]);
        wish.route.insert(1, Hop::Label { labels: Labels::new(vec![3 << 16]), is_upstream: false });
        network.add(0, "a", wish);
        network.run(0);
        let CrossConnect { from, to, .. } = network.connections[1][0].clone();
        assert_eq!(
            [from.unwrap().rx, to.unwrap().tx].map(|it| it.unwrap().values[0] >> 16),
            [1, 3]
        );
    }
}

fn otn_path(egress: u32, signal_type: u32, nmc: u32) -> Packet {
    with(
        sdh_path(egress),
        &[object(19, 4, &[0x0C64_0000]), object(12, 5, &[signal_type << 24 | nmc, 1, 0])],
    )
}

#[test]
fn nmc_must_suit_the_multiplexing_and_is_ignored_without_any() {
    for (link, signal_type, nmc, is_taken) in [
        ("otu3", 2, 4, true),
        ("otu3", 2, 1, false),
        ("otu3", 1, 1, true),
        ("otu3", 1, 4, false),
        ("otu2", 1, 0, false),
        ("otu2", 2, 0, true),
        ("otu2", 2, 4, true),
    ] {
        let outcome = Router::new(link).link_for(&otn_path(OURS, signal_type, nmc));
        assert_eq!(
            outcome.err(),
            (!is_taken).then_some((21, 2)),
            "ODU{signal_type} in {link}, NMC {nmc}"
        );
    }
}

#[test]
fn the_slots_of_an_odu2_must_ascend() {
    for (slots, is_taken) in [([2, 5, 6, 16], true), ([2, 6, 5, 16], false)] {
        let labels = slots.map(|slot| (17 + slot) << 4);
        let upstream = with(otn_path(OURS, 2, 4), &[object(35, 2, &labels)]);
        assert_eq!(Router::new("otu3").link_for(&upstream).is_ok(), is_taken);
        let mut router = Router::new("otu3");
        let onward = router.send(WEST, &otn_path(EAST, 2, 4)).remove(0).packet;
        router.send(EAST, &resv(&onward, object(16, 2, &labels)));
        assert_eq!(router.states() == [LspState::Up], is_taken);
    }
}

fn rated_path(request: u32, bytes_per_second: f32, upstream: u32) -> Packet {
    let rate = bytes_per_second.to_bits();
    let tspec = object(12, 2, &[7, 0x0100_0006, 0x7F00_0005, 0, 0, rate, 0, 0]);
    with(sdh_path(OURS), &[object(19, 4, &[request]), tspec, object(35, 2, &[upstream])])
}

#[test]
fn a_fully_transparent_signal_is_asked_for_by_its_rate_and_takes_the_whole_link() {
    // RFC 3471, section 3.1.2, has this value for an STM-4.
    let stm_4 = rated_path(0x0564_0000, f32::from_bits(0x4C94_50C0), 900);
    let mut router = Router::new("stm-4");
    assert_eq!(words(&router.send(WEST, &stm_4)[0].packet, 16), [900]);
    assert_eq!(
        (&router.node.lsps()[0].connection.signal[..], router.node.links()[1].load),
        ("STM-4 fully transparent", 1.0)
    );
    assert_eq!(Router::new("stm-16").link_for(&stm_4), Err((21, 2)));
    assert_eq!("OC-12 transparent".parse(), Ok(router.node.lsps()[0].carried));
}

#[test]
fn signal_type_20_needs_the_au_3_branch_only_on_the_last_link() {
    let by_tug_3 = 1 << 16 | 2 << 8;
    let path = |egress| {
        with(
            sdh_path(egress),
            &[object(12, 4, &[0x1400_0000, 1, 0, 0]), object(35, 2, &[by_tug_3])],
        )
    };
    assert_eq!(Router::new("stm-4").link_for(&path(OURS)), Err((24, 6)));
    let onward = Router::new("stm-4").send(WEST, &path(EAST)).remove(0).packet;
    assert_eq!((words(&onward, 12)[0], words(&onward, 35)), (0x1400_0000, vec![1 << 16 | 1 << 12]));
}

#[test]
fn an_sts_nc_may_have_any_number_of_sts_3s() {
    for (name, count, first) in
        [("STS-6c", 2, 2), ("STS-9c", 3, 5), ("STS-24c", 8, 9), ("STS-45c", 15, 2)]
    {
        let mut router = Router::new("oc-48");
        let changes =
            [object(12, 4, &[0x0601_0000 | count, 1, 0, 0]), object(35, 2, &[first << 16])];
        assert_eq!(
            words(&router.send(WEST, &with(sdh_path(OURS), &changes))[0].packet, 16),
            [first << 16]
        );
        assert_eq!(
            (name.parse(), router.node.links()[1].load),
            (Ok(router.node.lsps()[0].carried), f64::from(count) / 16.0)
        );
        assert_eq!(router.node.lsps()[0].connection.signal, name);
    }
}

#[test]
fn ports_and_wavelengths_have_whatever_labels_the_sender_likes() {
    for (link, request) in [("fiber", 0x09C8_0000), ("lambda", 0x0896_0000), ("fiber", 0x0233_0021)]
    {
        let mut router = Router::new(link);
        router.change_link("west", "west", |link| link.channels = 1);
        let path = with(rated_path(request, 0.0, 0x2400_0005), &[object(36, 1, &[2, 0xFFFF_0007])]);
        assert_eq!(words(&router.send(WEST, &path)[0].packet, 16), [0xFFFF_0007], "{link}");
        assert_eq!((router.node.links()[1].load, &router.node.links()[1].map[0][..]), (1.0, "#"));
        let second = with(rated_path(request, 0.0, 8), &[object(11, 7, &[WEST, 2])]);
        assert_eq!(router.link_for(&second), Err((24, 6)));
        router.send(WEST, &Packet { kind: PATH_TEAR, ..path });
        assert!(router.link_for(&second).is_ok());
    }
}

#[test]
fn layer_2_switching_takes_a_label_of_a_packet_link() {
    let mut router = Router::new("packet");
    let answer = router.send(WEST, &rated_path(0x0233_0021, 1e6, 100)).remove(0).packet;
    assert_eq!(
        (words(&answer, 16), &router.node.lsps()[0].connection.signal[..]),
        (vec![32_768], "layer-2")
    );
}

#[test]
fn a_secondary_lsp_holds_its_labels_and_is_connected_only_while_it_is_needed() {
    let mut router = Router::new("stm-4");
    let path = |word: u32| with(sdh_path(OURS), &[object(37, 1, &[word])]);
    for (word, state, changes) in
        [(1 << 31, LspState::Standby, 0), (0, LspState::Up, 1), (1 << 31, LspState::Standby, 2)]
    {
        assert_eq!(words(&router.send(WEST, &path(word))[0].packet, 16), [1 << 16]);
        assert_eq!(
            (router.states(), router.fabric.len(), router.node.links()[1].load),
            (vec![state], changes, 0.25)
        );
    }
}

#[test]
fn the_ingress_puts_its_secondary_to_use_while_the_primary_is_down() {
    for protocol in BOTH {
        let mut network = Network::chain(&["stm-4"; 3]);
        let mut secondary = intent(2, protocol, "VC-4", &[2, 3]);
        secondary.primary = Some("a".to_owned());
        network.add(1, "a", intent(1, protocol, "VC-4", &[0]));
        network.add(1, "b", secondary);
        for (link_type, connections) in
            [("stm-4", [1, 1, 0, 0]), ("otu1", [0, 1, 1, 1]), ("stm-4", [1, 1, 0, 0])]
        {
            network.change_link(0, "east", |link| link.link_type = link_type.parse().unwrap());
            network.run(20);
            assert_eq!(
                network.connections.iter().map(Vec::len).collect::<Vec<_>>(),
                connections,
                "{protocol:?}"
            );
            assert_eq!(network.nodes[3].links()[0].load, 0.25);
        }
    }
}
