use plesio_control::ldp::wire::Kind;
use plesio_control::ldp::*;
use plesio_dataplane::*;
use proptest::prelude::*;

use crate::pair::*;
use crate::scripted::*;

fn e1() -> Service {
    satop(LineType::E1, 256)
}

fn status_notification(fec: Vec<u8>, faults: u32) -> Vec<u8> {
    message(
        1,
        &[tlv(0x300, &hex("00000028 00000000 0000")), tlv(0x896A, &faults.to_be_bytes()), fec],
    )
}

fn whole_group(group: u32) -> Vec<u8> {
    tlv(0x100, &hex(&format!("80 8011 00 {group:08x}")))
}

#[test]
fn mappings_and_status_wait_for_their_pseudowire_in_arrival_order() {
    let mut peer = Scripted::operational();
    let fec = |id| fec_128(0x8011, 0, id, "");
    let script = [
        mapping(fec(1), 5001),
        status_notification(fec(1), 1),
        mapping(fec(2), 5002),
        message(0x402, &[fec(2)]),
        mapping(fec(3), 5003),
        status_notification(fec(3), 1),
        status_notification(fec(3), 0),
    ];
    assert_eq!(summary(&peer.send(&script.concat())), [(Kind::LabelRelease, 0)]);
    let [one, two, three] = [1, 2, 3].map(|id| {
        peer.add(&config(PwId::Number(id), e1(), 1000 + id));
        peer.binding(&PwId::Number(id))
    });
    assert!(one.reason.unwrap().contains("not forwarding") && one.out_label.is_some());
    assert_eq!((two.out_label, three.out_label, three.reason), (None, Some(label(5003)), None));
}

#[test]
fn wildcards_reach_their_group_alone() {
    let mut peer = Scripted::operational();
    for id in 1..=4 {
        peer.add(&config(PwId::Number(id), e1(), 1000 + id));
        peer.send(&mapping(fec_128(0x8011, id % 2, id, ""), 5000 + id));
    }
    let states = |peer: &Scripted| {
        [1, 2, 3, 4]
            .map(|id| peer.binding(&PwId::Number(id)))
            .map(|b| (b.out_label.is_some(), b.reason.is_none()))
    };
    peer.send(&status_notification(whole_group(1), 6));
    assert_eq!(states(&peer), [(true, false), (true, true), (true, false), (true, true)]);
    assert_eq!(summary(&peer.send(&message(0x402, &[whole_group(0)]))), [(Kind::LabelRelease, 0)]);
    assert_eq!(states(&peer).map(|state| state.0), [true, false, true, false]);
    peer.send(&message(0x402, &[tlv(0x100, &hex("05 81 02 7fff"))]));
    assert_eq!(states(&peer).map(|state| state.0), [true, false, true, false]);
    peer.send(&message(0x402, &[tlv(0x100, &hex("05 80 02 7fff"))]));
    assert_eq!(states(&peer).map(|state| state.0), [false; 4]);
}

#[test]
fn an_unknown_tai_is_released_and_asked_for_once_it_is_configured() {
    let id = PwId::Generalized(Box::new(
        ["", "1:192.0.2.1:7", "west"].map(|text| text.parse().unwrap()),
    ));
    let mut pair = Pair::new(settings);
    pair.agents[1].add_pseudowire(ADDRESSES[0], &config(id.reversed(), e1(), 2000), pair.now);
    pair.run(1);
    assert_eq!(
        pair.agents[1].binding(ADDRESSES[0], &id.reversed()).status,
        Some(StatusCode::UNRECOGNIZED_TAI)
    );
    pair.agents[0].add_pseudowire(ADDRESSES[1], &config(id.clone(), e1(), 1000), pair.now);
    pair.run(1);
    assert_eq!(pair.agents[0].binding(ADDRESSES[1], &id).out_label, Some(label(2000)));
    assert_eq!(pair.agents[1].binding(ADDRESSES[0], &id.reversed()).out_label, Some(label(1000)));
}

#[test]
fn a_bad_parameter_costs_one_pseudowire() {
    let mut peer = Scripted::operational();
    (1..=2).for_each(|id| _ = peer.add(&config(PwId::Number(id), e1(), 1000 + id)));
    peer.send(
        &[
            mapping(fec_128(0x8011, 0, 1, "0000 0302"), 5001),
            mapping(fec_128(0x8011, 0, 2, ""), 5002),
        ]
        .concat(),
    );
    assert!(peer.binding(&PwId::Number(1)).reason.unwrap().contains("length 0"));
    assert_eq!(peer.binding(&PwId::Number(2)).out_label, Some(label(5002)));
}

#[test]
fn retained_mappings_are_limited_and_configured_ones_still_get_in() {
    let mut peer = Scripted::operational();
    peer.add(&config(PwId::Number(u32::MAX), e1(), 1000));
    let ids: Vec<u32> = (1..MAX_BINDINGS as u32 + 12).chain([u32::MAX]).collect();
    for chunk in ids.chunks(100) {
        peer.send(
            &chunk
                .iter()
                .flat_map(|id| mapping(fec_128(0x8011, 0, *id, ""), 5000))
                .collect::<Vec<_>>(),
        );
    }
    assert_eq!(peer.agent.neighbors(peer.now)[0].mappings_dropped, 10);
    assert!(peer.binding(&PwId::Number(u32::MAX)).out_label.is_some());
}

proptest! {
    #[test]
    fn after_any_history_two_ends_are_up_exactly_when_they_agree(
        is_graceful: bool, steps in prop::collection::vec((0..8u8, 0..2usize, 0..4usize, 0..4u64), 1..25),
    ) {
        let services = [e1(), satop(LineType::T1, 192), cesopsn(5, 40, Signalling::Paired), cesopsn(5, 40, Signalling::Packets)];
        let settings = |side| {
            let mut settings = settings(side);
            settings.graceful_restart = is_graceful.then_some(std::time::Duration::from_secs(20));
            settings
        };
        let mut pair = Pair::new(settings);
        let mut chosen = [None; 2];
        for ((action, side, service, pause), own_label) in steps.into_iter().zip((1000..).step_by(2)) {
            match action {
                0 => pair.break_connection(),
                1 => {
                    pair.agents[side] = Agent::new(settings(side), pair.now);
                    chosen[side] = None;
                    pair.break_connection();
                }
                2 => {
                    pair.agents[side].remove_pseudowire(ADDRESSES[1 - side], &ID);
                    chosen[side] = None;
                }
                _ => {
                    pair.set(side, services[service].clone(), own_label);
                    chosen[side] = Some((service, own_label));
                }
            }
            if pause > 0 {
                pair.run(pause - 1);
            }
        }
        pair.run(60);
        let expected = match chosen {
            [Some((one, first)), Some((other, second))] if one == other => [Some(second), Some(first)],
            _ => [None, None],
        };
        prop_assert_eq!(pair.out_labels(), expected, "{:?}", pair.bindings());
    }
}
