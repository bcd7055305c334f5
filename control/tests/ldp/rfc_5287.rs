//! Each rule of RFC 5287, sections 2 to 6, against mappings written from its figures.

use plesio_control::ldp::wire::{Fec, Kind};
use plesio_control::ldp::*;
use plesio_control::tdm::Parameters;
use plesio_dataplane::{CasFraming::*, Signalling::Trunk as TrunkCas, *};

use crate::pair::*;
use crate::scripted::*;

const RTP: Rtp = Rtp { payload_type: 96, ssrc: 0, frequency: 19_440_000, differential: false };

fn with_rtp(service: Service) -> Service {
    Service::new(service.payload().clone(), Some(RTP), 1496).unwrap()
}

fn aal1(cells: usize, cas: Option<CasFraming>) -> Service {
    service(Payload::Aal1Structured { timeslots: (1..=4).collect(), cells, cas })
}

fn aal2(cas: Option<CasFraming>) -> Service {
    let trunks = [20, 60].map(|cid_base| Trunk { timeslots: (1..=2).collect(), cid_base }).to_vec();
    service(Payload::Aal2 { trunks, frames: 40, activity: Activity::Always, cas })
}

/// The section, our service, the peer's sub-TLVs, and the status of the refusal or zero.
fn rules() -> Vec<(&'static str, Service, &'static str, u32)> {
    let e1 = || satop(LineType::E1, 256);
    let octet_aligned =
        || service(Payload::Satop { line_type: LineType::T1, bytes: 200, octet_aligned: true });
    let unstructured = |line_type, cells| service(Payload::Aal1Unstructured { line_type, cells });
    let basic = |timeslots, bytes| cesopsn(timeslots, bytes, Signalling::None);
    vec![
        ("3.1 MTU, description, VCCV, unknown", e1(), "010405dc 0305616263 0c040302 7f02", 0),
        ("3.1 padding", e1(), "04040100 0000", 0),
        ("3.1 length zero", e1(), "0c00 0302", 0x2A),
        ("3.1 length one", e1(), "0401 0100", 0x2A),
        ("3.1 length past the end", e1(), "0408 0100", 0x2A),
        ("3.1 wrong length", e1(), "0405 000100", 0x2A),
        ("3.2.1", e1(), "04040080", 0x2A),
        ("3.2.2 E1", e1(), "", 0),
        ("3.2.2 T1", satop(LineType::T1, 192), "", 0),
        ("3.2.2 octet-aligned", octet_aligned(), "070600000019", 0),
        ("3.2.2 E3", satop(LineType::E3, 1024), "", 0),
        ("3.2.2 T3", satop(LineType::T3, 1024), "", 0),
        ("3.2.2 not the default", satop(LineType::E1, 64), "", 0x2A),
        ("3.2.2 N=1", basic(1, 64), "070600000001", 0),
        ("3.2.2 N=4", basic(4, 128), "070600000004", 0),
        ("3.2.2 N=5", basic(5, 40), "070600000005", 0),
        ("3.2.2 CAS", cesopsn(5, 120, TrunkCas(T1Esf)), "070600000005 0b040200", 0),
        ("3.2.3", satop(LineType::E1, 777), "04040309", 0),
        ("3.2.4a", basic(5, 40), "04040029 070600000005", 0x2A),
        ("3.2.4b i", cesopsn(5, 80, TrunkCas(E1)), "0404000f 070600000005 09040000 0b040100", 0x2A),
        ("3.2.4b ii", cesopsn(5, 80, TrunkCas(E1)), "04040053 070600000005 0b040100", 0x2A),
        ("3.2.5 AAL1", aal1(1, None), "04040030 070600000004", 0x2A),
        ("3.2.5 AAL2", aal2(None), "04040030 070600000004 1108c00000000028", 0x2A),
        ("3.3.1 omitted is basic T1", octet_aligned(), "040400c8", 0x26),
        ("3.3.1 not derivable", unstructured(LineType::E1, 1), "10040000", 0x26),
        ("3.3.2 E1", e1(), "070600000020", 0),
        ("3.3.2 E1, wrong", e1(), "07060000001f", 0x26),
        ("3.3.2 J1", satop(LineType::J1, 192), "070600000018", 0),
        ("3.3.2 E3", satop(LineType::E3, 1024), "070600000217", 0),
        ("3.3.2 T3", satop(LineType::T3, 1024), "0706000002bb", 0),
        ("3.3.3 omitted", basic(5, 40), "04040028", 0x26),
        ("3.4 low default", unstructured(LineType::E1, 1), "070600000020 10040000", 0),
        ("3.4 high default", unstructured(LineType::T3, 5), "0706000002bb 10040000", 0),
        ("3.4 given", aal1(7, None), "070600000004 0e040007", 0),
        ("3.4 differs", aal1(7, None), "070600000004", 0x2A),
        ("3.5 default", aal1(1, None), "070600000004", 0),
        ("3.5 CAS", aal1(1, Some(E1)), "070600000004 10040003 0b040100", 0),
        ("3.5 CAS, framing unsaid", aal1(1, Some(E1)), "070600000004 10040003 0b040000", 0),
        ("3.6 omitted", aal2(None), "070600000004", 0x2A),
        ("3.6 bases", aal2(None), "070600000004 110ac00000000028143c", 0),
        ("3.6 no bases", aal2(None), "070600000004 1108c00000000028", 0),
        ("3.6 other bases", aal2(None), "070600000004 110ac00000000028143d", 0x2A),
        ("3.6 encoding", aal2(None), "070600000004 1108c00100000028", 0x2A),
        ("3.6 duration", aal2(None), "070600000004 1108c00000000040", 0x2A),
        ("3.6 activity", aal2(None), "070600000004 1108400000000028", 0x2A),
        ("3.7 forbidden", e1(), "09040000", 0x2A),
        ("3.7 present", cesopsn(5, 20, TrunkCas(E1)), "04040014 070600000005 09040000 0b040100", 0),
        ("3.7 missing", cesopsn(5, 20, TrunkCas(E1)), "04040014 070600000005 0b040100", 0x2A),
        ("3.7 not needed", cesopsn(5, 80, TrunkCas(E1)), "070600000005 09040000 0b040100", 0),
        ("3.8 length 4, reserved bits", e1(), "0b0430ff", 0),
        ("3.8 length 12 without RTP", e1(), "0b0c0000 00000000 00000000", 0),
        ("3.8 length 8", with_rtp(e1()), "0b088000 00ff097e", 0),
        ("3.8 length 12", with_rtp(e1()), "0b0c8000 6400097e 00000007", 0),
        ("3.8 length 6", with_rtp(e1()), "0b068000 6400", 0x2A),
        ("3.8 CAS on another type", e1(), "0b040100", 0x27),
        ("3.8 note 2a", with_rtp(e1()), "", 0x27),
        ("3.8 note 2b", cesopsn(5, 40, Signalling::Packets), "070600000005", 0x27),
        ("3.8 note 2c", cesopsn(5, 80, TrunkCas(E1)), "04040050 070600000005", 0x27),
        ("3.8 note 2d", aal1(1, Some(E1)), "070600000004 10040003", 0),
        ("3.8 note 2e", aal2(Some(E1)), "070600000004 1108c00000000028", 0x27),
        ("3.8 note 2e, present", aal2(Some(E1)), "070600000004 1108c00000000028 0b040100", 0),
        ("3.8 note 2e, empty", aal2(None), "070600000004 1108c00000000028 0b040000", 0),
        ("3.8 note 3, no clock", with_rtp(e1()), "0b048000", 0),
        ("3.8 a clock of zero", with_rtp(e1()), "0b088000 60000000", 0),
        ("3.8 the same, differential", with_rtp(e1()), "0b08c000 60000000", 0x27),
        ("3.8 SP beside a trunk's CAS", cesopsn(5, 80, TrunkCas(E1)), "070600000005 0b040d00", 0),
        ("3.8 note 4", with_rtp(e1()), "0b08c000 0000097e", 0),
        ("3.8 SP 11", cesopsn(5, 40, Signalling::Packets), "070600000005 0b040c00", 0),
        ("5.1a", satop(LineType::T1, 192), "040400c8 070600000019", 0x26),
        ("5.1b", basic(5, 40), "04040030 070600000006", 0x26),
        ("5.1b CAS", cesopsn(5, 80, TrunkCas(E1)), "070600000006 0b040100", 0x26),
        ("5.2a", e1(), "0b088000 0000097e", 0x27),
        ("5.2b", with_rtp(e1()), "0b088000 00000001", 0x27),
        ("5.2c", cesopsn(5, 40, Signalling::Packets), "070600000005 0b040400", 0x27),
        ("5.2d", cesopsn(5, 120, TrunkCas(T1Sf)), "070600000005 0b040200", 0x27),
        ("5.2d before the payload", cesopsn(5, 80, TrunkCas(E1)), "070600000005 0b040200", 0x27),
        ("5.2e", aal1(1, None), "070600000020 10040000", 0x27),
    ]
}

/// The status with which the agent answers a mapping, having checked the rest of its answer.
fn outcome(service: Service, id: &PwId, tlvs: &[Vec<u8>]) -> u32 {
    let mut peer = Scripted::operational();
    peer.add(&config(id.clone(), service, 1000));
    let replies = peer.send(&message(0x400, tlvs));
    let binding = peer.binding(id);
    assert!(!peer.is_closed);
    let [release] = &replies[..] else {
        assert_eq!(
            (replies.len(), binding.out_label, binding.reason),
            (0, Some(label(5000)), None)
        );
        return 0;
    };
    let (status, [Fec::Pseudowire(fec)]) = (release.status.unwrap(), &release.fecs[..]) else {
        panic!("{release:?}")
    };
    assert_eq!(
        (release.kind, release.label, status.is_fatal, status.about),
        (Kind::LabelRelease, Some(label(5000)), false, (0x4D, 0x400))
    );
    assert_eq!((fec.id.clone(), fec.parameters.len()), (Some(id.reversed()), 0));
    assert_eq!(
        (binding.out_label, binding.is_receiving, binding.status),
        (None, false, Some(status.code))
    );
    status.code.0
}

#[test]
fn every_parameter_rule_gives_its_status_with_both_fecs() {
    let generalized =
        PwId::Generalized(Box::new(["65000:1", "1", "2"].map(|text| text.parse().unwrap())));
    for (section, service, parameters, status) in rules() {
        let type_field = 0x8000 | service.pw_type();
        assert_eq!(
            outcome(
                service.clone(),
                &ID,
                &[fec_128(type_field, 0, 100, parameters), label_tlv(5000)]
            ),
            status,
            "{section}"
        );
        let fec_129 = tlv(
            0x100,
            &hex(&format!(
                "81 {type_field:04x} 16 0108 0000fde800000001 0104 00000002 0104 00000001"
            )),
        );
        let tlvs =
            [fec_129, label_tlv(5000), tlv(0x96B, &hex(parameters)), tlv(0x96C, &hex("00000009"))];
        assert_eq!(outcome(service, &generalized, &tlvs), status, "{section}, FEC 129");
    }
}

#[test]
fn the_control_word_and_the_type_must_match() {
    for (type_field, status) in [(0x8011, 0), (0x0011, 0x24), (0x8012, 0x2A), (0x8005, 0x2A)] {
        assert_eq!(
            outcome(
                satop(LineType::E1, 256),
                &ID,
                &[fec_128(type_field, 0, 100, ""), label_tlv(5000)]
            ),
            status
        );
    }
}

#[test]
fn what_we_send_is_exact() {
    for (service, pw_type, parameters) in [
        (satop(LineType::E1, 256), 0x11, "04040100 070600000020"),
        (satop(LineType::J1, 192), 0x12, "040400c0 070600000018"),
        (satop(LineType::E3, 1024), 0x13, "04040400 070600000217"),
        (
            with_rtp(satop(LineType::T3, 1024)),
            0x14,
            "04040400 0706000002bb 0b0c8000 6000097e 00000000",
        ),
        (cesopsn(5, 40, Signalling::Packets), 0x15, "04040028 070600000005 0b040c00"),
        (aal1(2, Some(T1Esf)), 0x16, "070600000004 0b040200 0e040002 10040003"),
        (cesopsn(5, 20, TrunkCas(T1Sf)), 0x17, "04040014 070600000005 09040000 0b040300"),
        (aal2(None), 0x18, "070600000004 110ac00000000028143c"),
    ] {
        let mut peer = Scripted::operational();
        peer.add(&config(ID, service.clone(), 1000));
        let tlvs =
            [fec_128(0x8000 | pw_type, 0, 100, parameters), label_tlv(1000), tlv(0x896A, &[0; 4])];
        assert_eq!(peer.raw[18..], tlvs.concat(), "{service}");
        assert_eq!(Parameters::parse(&hex(parameters)), Ok(Parameters::of(&service)));
    }
}

#[test]
fn the_peers_rtp_values_govern_what_we_send() {
    let mut peer = Scripted::operational();
    peer.add(&config(ID, with_rtp(satop(LineType::E1, 256)), 1000));
    peer.send(&mapping(fec_128(0x8011, 0, 100, "0b0cc000 6400097e 00000007"), 5000));
    assert_eq!(
        peer.binding(&ID).peer_rtp,
        Some(Rtp { payload_type: 100, ssrc: 7, differential: true, ..RTP })
    );
}

#[test]
fn a_pair_has_even_and_odd_ids_and_stands_or_falls_together() {
    let mut peer = Scripted::operational();
    peer.add(&config(ID, cesopsn(5, 40, Signalling::Paired), 1000));
    let half = |id, sp| fec_128(0x8015, 0, id, &format!("04040028 070600000005 0b04{sp}00"));
    assert!(
        [half(100, "04"), half(101, "08")]
            .iter()
            .all(|fec| peer.raw.windows(fec.len()).any(|window| window == fec))
    );
    peer.send(&mapping(half(100, "04"), 5000));
    assert_eq!(peer.binding(&ID).out_label, None);
    assert_eq!(summary(&peer.send(&mapping(half(101, "04"), 5001))), [(Kind::LabelRelease, 0x27)]);
    peer.send(&mapping(half(101, "08"), 5001));
    assert_eq!(peer.binding(&ID).signalling_out_label, Some(label(5001)));
    assert_eq!(peer.wait(3), []);

    peer.send(&message(0x402, &[fec_128(0x8015, 0, 101, "")]));
    assert_eq!(peer.binding(&ID).out_label, None);
    let teardown = peer.wait(3);
    assert_eq!((teardown[0].kind, teardown[0].label), (Kind::LabelWithdraw, Some(label(1000))));
    assert!(peer.binding(&ID).reason.unwrap().contains("no label for id 101"));
    assert_eq!(summary(&peer.send(&mapping(half(101, "08"), 5002))), [(Kind::LabelMapping, 0)]);
    peer.send(&message(0x403, &[fec_128(0x8015, 0, 100, ""), label_tlv(1000)]));
    assert_eq!(peer.binding(&ID).out_label, Some(label(5000)));
}

#[test]
fn a_framing_mismatch_is_fatal_and_the_others_recover_from_either_end() {
    for side in [0, 1] {
        let mut pair = Pair::with_services([satop(LineType::E1, 256), satop(LineType::E1, 128)]);
        let reason = pair.bindings()[0].reason.clone().unwrap();
        assert!(
            reason.contains("256 bytes here and 128 bytes at 192.0.2.2") && reason.contains("0x2a"),
            "{reason}"
        );
        pair.set(side, satop(LineType::E1, 64), 3000);
        pair.run(1);
        assert!(
            pair.bindings().iter().all(|binding| binding
                .reason
                .as_ref()
                .unwrap()
                .contains("64 bytes"))
        );
        pair.set(side, satop(LineType::E1, 128 << side), 4000);
        pair.run(1);
        assert_eq!(pair.out_labels()[1 - side], Some(4000));
        assert!(pair.out_labels()[side].is_some());
    }
    let mut pair =
        Pair::with_services([cesopsn(5, 120, TrunkCas(T1Sf)), cesopsn(5, 120, TrunkCas(T1Esf))]);
    pair.set(1, cesopsn(5, 120, TrunkCas(T1Sf)), 3000);
    pair.run(60);
    assert!(
        pair.out_labels() == [None, None]
            && pair.bindings()[0].reason.as_ref().unwrap().contains("fatal")
    );
    pair.agents[0].retry(pair.now);
    pair.run(1);
    assert_eq!(pair.out_labels(), [Some(3000), Some(1000)]);
}

#[test]
fn a_failed_engine_sets_every_status_bit() {
    let mut pair = Pair::with_services([satop(LineType::E1, 256), satop(LineType::E1, 256)]);
    pair.sent[0].clear();
    pair.agents[0].shut_down(true, pair.now);
    pair.run(1);
    assert_eq!(
        summary(&pair.sent[0][..3]),
        [(Kind::Notification, 0x28), (Kind::LabelWithdraw, 0), (Kind::Notification, 0x0A)]
    );
    assert_eq!(pair.sent[0][0].pw_status, Some(0x1F));
}
