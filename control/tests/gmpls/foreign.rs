//! RSVP from a peer that is not us, with objects written out by hand.

use std::time::Duration;

use plesio_control::gmpls::rsvp::{Object, Packet};
use plesio_control::gmpls::*;
use plesio_dataplane::Time;
use proptest::prelude::*;

use crate::network::*;
use crate::router::{object, with};

const SDH: u32 = 0x0564_0000;

fn path(id: u32, tspec: [u32; 3], more: &[Object]) -> Packet {
    let ingress = address(0).into();
    let egress = address(1).into();
    let head = [
        object(1, 7, &[egress, id, ingress]),
        object(3, 1, &[ingress, 77]),
        object(5, 1, &[30_000]),
        object(19, 4, &[SDH]),
    ];
    Packet {
        kind: 1,
        objects: [
            &head[..],
            more,
            &[object(11, 7, &[ingress, 1]), object(12, 4, &[tspec[0], tspec[1], tspec[2], 0])],
        ]
        .concat(),
    }
}

fn egress() -> Signaller {
    let mut node = Network::chain(&["stm-4"]).nodes.remove(1);
    node.has_fabric = false;
    node
}

fn answers(node: &mut Signaller) -> Vec<Packet> {
    let packets = std::iter::from_fn(|| node.poll_output()).filter_map(|output| {
        if let Output::Rsvp { bytes, .. } = output { Packet::parse(&bytes).ok() } else { None }
    });
    packets.filter(|packet| packet.kind != 20).collect()
}

/// The labels of the Resv, or the code and value of the PathErr.
fn outcome(node: &mut Signaller, packet: &Packet) -> Result<Vec<u32>, (u8, u16)> {
    node.handle_rsvp(address(0), &packet.emit(), Time::ZERO);
    let answer = answers(node).remove(0);
    match answer.find(6).map(|error| &error.value) {
        Some(error) => Err((error[5], u16::from_be_bytes([error[6], error[7]]))),
        None => Ok(answer
            .find(16)
            .unwrap()
            .value
            .chunks(4)
            .map(|word| u32::from_be_bytes(word.try_into().unwrap()))
            .collect()),
    }
}

#[test]
fn each_request_gets_its_labels_or_its_error() {
    const VC_4: [u32; 3] = [0x0600_0000, 1, 0];
    let s = |s: u32| s << 16;
    let set = |action: u32, labels: &[u32]| object(36, 1, &[&[action << 24 | 2], labels].concat());
    for (tspec, more, expected) in [
        (VC_4, vec![], Ok(vec![s(1)])),
        ([0x0601_0001, 1, 0], vec![], Ok(vec![s(1)])),
        ([0x0900_0000, 1, 2], vec![object(35, 2, &[0])], Ok(vec![0])),
        ([0x1400_0000, 1, 0], vec![], Ok(vec![s(1) | 0x1000])),
        ([0x0601_0004, 2 << 16 | 1, 0], vec![], Err((21, 2))),
        ([0x0602_0004, 1, 0], vec![], Err((21, 2))),
        ([0x0900_0000, 1, 0], vec![], Err((21, 2))),
        ([0x0600_0000, 0, 0], vec![], Err((21, 4))),
        ([0x0600_0000, 5, 0], vec![], Err((24, 9))),
        (VC_4, vec![object(129, 2, &[s(3)])], Ok(vec![s(3)])),
        (VC_4, vec![object(129, 2, &[s(9)])], Ok(vec![s(1)])),
        (VC_4, vec![set(0, &[s(4), s(9)])], Ok(vec![s(4)])),
        (VC_4, vec![set(1, &[s(1)])], Ok(vec![s(2)])),
        (VC_4, vec![set(2, &[s(2), s(4)]), set(1, &[s(2)])], Ok(vec![s(3)])),
        (VC_4, vec![set(3, &[s(1), s(3)])], Ok(vec![s(4)])),
        (VC_4, vec![set(3, &[0, 0])], Err((24, 11))),
        (VC_4, vec![set(2, &[s(1)])], Err((24, 11))),
        (VC_4, vec![object(35, 2, &[s(9)])], Err((24, 6))),
        (VC_4, vec![object(37, 1, &[0x10])], Err((24, 15))),
        (VC_4, vec![object(20, 1, &[0x0108_0A00, 0x0001_2000])], Err((24, 4))),
        (VC_4, vec![object(20, 1, &[0x0308_0002, s(1)])], Err((24, 2))),
        (VC_4, vec![object(21, 1, &[0x0108_C000, 0x0202_2000])], Err((24, 7))),
        (VC_4, vec![object(99, 1, &[0])], Err((13, 99 << 8 | 1))),
        (VC_4, vec![object(20, 9, &[0])], Err((14, 20 << 8 | 9))),
        (VC_4, vec![object(150, 1, &[0]), object(250, 1, &[0])], Ok(vec![s(1)])),
    ] {
        assert_eq!(outcome(&mut egress(), &path(1, tspec, &more)), expected, "{tspec:x?} {more:?}");
    }
}

#[test]
fn a_taken_upstream_label_is_answered_with_those_that_are_free() {
    let mut node = egress();
    let request = |id| path(id, [0x0600_0000, 1, 0], &[object(35, 2, &[2 << 16])]);
    assert_eq!(outcome(&mut node, &request(1)), Ok(vec![2 << 16]));
    node.handle_rsvp(address(0), &request(2).emit(), Time::ZERO);
    assert_eq!(
        answers(&mut node)[0].find(130),
        Some(&object(130, 1, &[2, 1 << 16, 3 << 16, 4 << 16]))
    );
}

#[test]
fn without_hellos_state_is_refreshed_and_then_lapses_and_strangers_get_nothing() {
    let mut node = Signaller::new(address(1), 1);
    node.set_links(&Network::chain(&["stm-4"]).links[1], Time::ZERO);
    let request = path(1, [0x0600_0000, 1, 0], &[]);
    let by_stranger = with(request.clone(), &[object(3, 1, &[address(5).into(), 77])]);
    node.handle_rsvp(address(5), &by_stranger.emit(), Time::ZERO);
    assert_eq!((answers(&mut node).len(), outcome(&mut node, &request).is_ok()), (0, true));
    (1..=157).for_each(|second| node.handle_timeout(Time::ZERO + Duration::from_secs(second)));
    let refreshes = answers(&mut node);
    assert!(
        (3..=10).contains(&refreshes.len())
            && node.lsps().len() == 1
            && refreshes[0].find(3) == Some(&object(3, 1, &[address(1).into(), 77]))
    );
    node.handle_timeout(Time::ZERO + Duration::from_secs(158));
    assert_eq!((node.lsps().len(), node.links()[0].load), (0, 0.0));
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(2000))]

    #[test]
    fn damaged_messages_leak_nothing(name in "VC-12-2v|VC-4-4c|STM-4 MS transparent", damage in prop::collection::vec(any::<(prop::sample::Index, prop::sample::Index, u8)>(), 1..6)) {
        let mut network = Network::chain(&["stm-4"; 2]);
        network.add(0, "a", intent(1, Protocol::RsvpTe, &name, &[1, 2]));
        network.run(0);
        let genuine = network.rsvp.clone();
        for (which, at, byte) in damage {
            let (from, packet) = which.get(&genuine);
            let mut bytes = packet.emit();
            *at.get_mut(&mut bytes) = byte;
            bytes[2..4].fill(0);
            network.nodes[if packet.kind == 1 { from + 1 } else { from - 1 }].handle_rsvp(address(*from), &bytes, network.now);
            network.run(0);
        }
        (0..3).for_each(|node| network.nodes[node].shut_down(network.now));
        network.run(0);
        prop_assert!(network.is_clear());
    }
}
