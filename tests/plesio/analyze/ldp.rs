use etherparse::PacketBuilder;
use plesio_control::ldp::wire::{Fec, Kind, LdpId, Message, PduWriter, PwFec, PwId};
use plesio_dataplane::Label;
use serde_json::{Value, json};

use super::{fields, saved, tdm};
use crate::support::*;

fn segment(sender: u8, sequence: u32, data: &[u8]) -> Vec<u8> {
    let mut frame = Vec::new();
    let ports = [646, 5000, 646];
    PacketBuilder::ethernet2([2; 6], [2; 6])
        .ipv4([192, 0, 2, sender], [192, 0, 2, 3 - sender], 64)
        .tcp(ports[usize::from(sender)], ports[usize::from(sender) - 1], sequence, 1000)
        .write(&mut frame, data)
        .unwrap();
    frame
}

fn about_pseudowire(kind: Kind, id: u32, pw_type: u16, parameters: &[u8]) -> Vec<u8> {
    let mut fec = PwFec::new(pw_type, PwId::Number(id), 0);
    fec.parameters = parameters.to_vec();
    pdu(kind, Fec::Pseudowire(fec), Label::new(15 + id))
}

fn pdu(kind: Kind, fec: Fec, label: Option<Label>) -> Vec<u8> {
    let mut writer = PduWriter::new(LdpId::of([192, 0, 2, 1].into()));
    writer.push(&Message::about_fec(kind, fec, label));
    writer.take()
}

#[test]
fn retransmitted_and_reordered_segments_count_once() {
    let stream: Vec<u8> =
        (1..=20).flat_map(|id| about_pseudowire(Kind::LabelMapping, id, 0x11, &[])).collect();
    let report = |starts: &[usize]| {
        let piece = |start: usize| &stream[start..stream.len().min(start + 200)];
        let frames = starts
            .iter()
            .map(|start| (0.0, segment(1, (*start as u32).wrapping_sub(300), piece(*start))));
        saved(frames.collect()).json("analyze c.pcap")
    };
    let whole = report(&[0, 400, 0, 800, 100, 200, 200, 600]);
    assert_eq!(
        (&whole["messages"]["ldp"]["label-mapping"], &whole["warnings"]),
        (&json!(20), &json!([]))
    );
    assert_eq!(fields(&whole["bindings"][19], "pw_id pw_type label"), json!([20, 17, 35]));
    let holed = report(&[0, 400, 600, 800]);
    assert_eq!(holed["messages"]["ldp"]["label-mapping"], 14);
    assert!(holed["warnings"][0].as_str().unwrap().contains("not captured"));
}

#[test]
fn mismatches_are_explained_with_both_values() {
    let mapping =
        |id, pw_type, parameters| about_pseudowire(Kind::LabelMapping, id, pw_type, parameters);
    let west = [
        mapping(1, 0x15, &[7, 6, 0, 0, 0, 25]),
        mapping(2, 0x11, &[]),
        mapping(3, 0x11, &[]),
        mapping(4, 5, &[1, 4, 5, 0]),
        mapping(5, 0x11, &[]),
    ];
    let release = about_pseudowire(Kind::LabelRelease, 2, 0x11, &[]);
    let east = [
        mapping(1, 0x15, &[7, 6, 0, 0, 0, 25]),
        mapping(2, 0x11, &[4, 4, 0, 128]),
        mapping(3, 0x12, &[]),
        mapping(4, 5, &[1, 4, 6, 0]),
        release,
    ];
    let mut frames =
        vec![(0.0, segment(1, 1, &west.concat())), (0.1, segment(2, 1, &east.concat()))];
    // Without the binding, this would pass for an octet-aligned T1.
    frames
        .extend((0..100).map(|index| (1.0 + f64::from(index) / 1e3, tdm(1, index, 0, &[0; 200]))));
    let folder = saved(frames);
    let report = folder.json("analyze c.pcap");
    let reasons: Vec<&Value> =
        report["mismatches"].as_array().unwrap().iter().map(|found| &found["reason"]).collect();
    let expected = [
        "the payload size is 256 bytes at 192.0.2.1 and 128 bytes at 192.0.2.2",
        "the type is SAToP E1 (0x0011) at 192.0.2.1 and SAToP T1 (0x0012) at 192.0.2.2",
        "the MTU is 1280 at 192.0.2.1 and 1536 at 192.0.2.2",
        "192.0.2.1 maps it, and 192.0.2.2 maps only others",
    ];
    assert_eq!(reasons, expected);
    assert_eq!(report["bindings"][1]["state"], "released");
    assert_eq!(fields(&report["flows"][0], "service signalled"), json!(["CESoPSN 25x64k", true]));
    assert!(stdout(folder.run(PLESIO, "analyze c.pcap")).contains(expected[0]));
}

#[test]
fn fec_129_ends_are_paired_and_wildcards_withdraw_what_they_cover() {
    let named = |pw_type, ends: [&str; 2]| {
        let ids = ["65000:1", ends[0], ends[1]].map(|id| id.parse().unwrap());
        let fec = PwFec::new(pw_type, PwId::Generalized(Box::new(ids)), 0);
        pdu(Kind::LabelMapping, Fec::Pseudowire(fec), Label::new(99))
    };
    let grouped = |id: u32| PwFec::new(0x11, PwId::Number(id), id);
    let mapping = |id| pdu(Kind::LabelMapping, Fec::Pseudowire(grouped(id)), Label::new(15 + id));
    let mut whole_group = grouped(2);
    whole_group.id = None;
    for (wildcard, states) in [
        (Fec::Pseudowire(whole_group), ["mapped", "withdrawn", "mapped"]),
        (Fec::TypedWildcard(0x80, Vec::new()), ["withdrawn", "withdrawn", "mapped"]),
        (Fec::Wildcard, ["withdrawn"; 3]),
    ] {
        let west = [
            mapping(1),
            mapping(2),
            named(0x11, ["5", "6"]),
            pdu(Kind::LabelWithdraw, wildcard, None),
        ];
        let frames = vec![
            (0.0, segment(1, 1, &west.concat())),
            (0.1, segment(2, 1, &named(0x13, ["6", "5"]))),
        ];
        let report = saved(frames).json("analyze c.pcap");
        assert_eq!([0, 1, 2].map(|at| &report["bindings"][at]["state"]), states);
        assert_eq!(report["bindings"][3]["state"], "mapped");
        assert!(
            report["mismatches"][2]["reason"].as_str().unwrap().starts_with("the type is SAToP E1"),
            "{report}"
        );
    }
}

#[test]
fn aal2_is_named_by_its_binding_although_its_packets_vary() {
    let mut frames =
        vec![(0.0, segment(1, 1, &about_pseudowire(Kind::LabelMapping, 1, 0x18, &[])))];
    let sent = (0..100).filter(|index| *index != 50);
    frames.extend(sent.map(|index| {
        (1.0 + f64::from(index) / 1e3, tdm(1, index, 0, &vec![0; 67 * (1 + index as usize % 5)]))
    }));
    let flow = &saved(frames).json("analyze c.pcap")["flows"][0];
    assert_eq!(fields(flow, "signalled packets missing ppm"), json!([true, 99, 1, null]));
    assert!(flow["service"].as_str().unwrap().contains("AAL2"), "{flow}");
}

#[test]
fn beyond_the_limits_messages_are_still_counted() {
    let mappings: Vec<_> =
        (1..=66_000).map(|id| about_pseudowire(Kind::LabelMapping, id, 0x11, &[])).collect();
    let stream = mappings.concat();
    let size = 1400;
    let frames =
        stream.chunks(size).zip((0..).step_by(size)).map(|(data, at)| (0.0, segment(1, at, data)));
    let report = saved(frames.collect()).json("analyze c.pcap");
    assert_eq!(report["messages"]["ldp"]["label-mapping"], 66_000);
    assert_eq!(
        ["log", "bindings", "warnings"].map(|key| report[key].as_array().unwrap().len()),
        [10_000, 65_536, 2]
    );
}
