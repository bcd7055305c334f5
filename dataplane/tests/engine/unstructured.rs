use std::time::Duration;

use plesio_dataplane::*;
use proptest::prelude::*;

use crate::rig::*;

const PACKETS: usize = 300;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Fate {
    /// By this share of what the buffer can absorb.
    Delayed(f64),
    Duplicated(f64, f64),
    Lost(usize),
    Late,
    Truncated,
}

fn fates() -> impl Strategy<Value = Vec<Fate>> {
    let fate = prop_oneof![
        40 => Just(Fate::Delayed(0.0)),
        20 => (0.0..1.0).prop_map(Fate::Delayed),
        5 => (0.0..1.0, 0.0..1.5).prop_map(|(first, second)| Fate::Duplicated(first, second)),
        4 => Just(Fate::Lost(1)),
        1 => (2..40usize).prop_map(Fate::Lost),
        2 => Just(Fate::Late),
        1 => Just(Fate::Truncated),
    ];
    prop::collection::vec(fate, PACKETS).prop_map(|fates| {
        let burst =
            |fate| std::iter::repeat_n(fate, if let Fate::Lost(len) = fate { len } else { 1 });
        [Fate::Delayed(0.0)]
            .into_iter()
            .chain(fates.into_iter().flat_map(burst))
            .take(PACKETS)
            .collect()
    })
}

/// A service, its line, and the bits in each of its packets.
fn services() -> impl Strategy<Value = (Service, LineType, usize)> {
    let line_types =
        prop::sample::select(vec![LineType::E1, LineType::T1, LineType::E3, LineType::T3]);
    (line_types, 0..4, 8..1400usize, any::<bool>()).prop_map(|(line_type, kind, size, has_rtp)| {
        let satop = |bytes| (Payload::Satop { line_type, bytes, octet_aligned: false }, 8 * bytes);
        let count = size / 50 + 1;
        let (payload, bits) = match kind {
            0 => (Payload::Aal1Unstructured { line_type, cells: count }, count * 47 * 8),
            1 if line_type == LineType::T1 => {
                (Payload::Satop { line_type, bytes: 25 * count, octet_aligned: true }, 193 * count)
            }
            2 => satop(size),
            _ => satop(Payload::default_satop_bytes(line_type, false)),
        };
        (Service::new(payload, has_rtp.then(|| rtp(false)), 1496).unwrap(), line_type, bits)
    })
}

fn e1_rig(seconds: usize) -> (Rig, Vec<u8>) {
    let source = random_bytes(1, 256_000 * seconds);
    let service = satop(LineType::E1);
    let mut rig = Rig::with_lines(LineFormat::unframed(LineType::E1), ClockMode::Internal, &source);
    rig.connect(ID, &service, Treatment::default_for(&service, LineType::E1), 1);
    (rig, source)
}

/// How far behind the source the last played packet is, in bytes.
fn lag(rig: &Rig, source: &[u8]) -> Option<usize> {
    let played = rig.far.played(0);
    Some(played.len() - 256 - find(source, &played[played.len() - 256..])?)
}

proptest! {
    #[test]
    fn impairments_change_only_the_missing_packets_bits(
        (service, line_type, packet_bits) in services(), fates in fates(), before_wrap in 0..400u16, seed: u64,
    ) {
        let source = random_bytes(seed, (PACKETS + 20) * packet_bits / 8);
        let mut treatment = Treatment::default_for(&service, line_type);
        treatment.jitter_buffer = service.packet_time() * 12;
        let half = treatment.jitter_buffer / 2;
        let mut rig = Rig::with_lines(LineFormat::unframed(line_type), ClockMode::Internal, &source);
        rig.connect(ID, &service, treatment, u64::from(!before_wrap));
        // Octet-aligned packets leave up to a byte's time late.
        let absorbed = half.mul_f64(0.97);
        rig.run_impaired(service.packet_time() * (PACKETS as u32 + 15), |number, frame| match fates.get(number) {
            None => vec![Duration::ZERO],
            Some(Fate::Delayed(share)) => vec![absorbed.mul_f64(*share)],
            Some(Fate::Duplicated(first, second)) => vec![absorbed.mul_f64(*first), absorbed.mul_f64(*second)],
            Some(Fate::Lost(_)) => vec![],
            Some(Fate::Late) => vec![half.mul_f64(1.3)],
            Some(Fate::Truncated) => {
                frame.truncate(BODY + 5);
                vec![Duration::ZERO]
            }
        });
        let played = rig.far.played(0);
        let start = 8 * find(&played, &source[..8]).unwrap();
        let bit = |bytes: &[u8], at: usize| bytes[at / 8] >> (7 - at % 8) & 1 != 0;
        let is_missing = |fate: &Fate| matches!(fate, Fate::Lost(_) | Fate::Late | Fate::Truncated);
        for (number, fate) in fates.iter().enumerate() {
            let mut bits = number * packet_bits..(number + 1) * packet_bits;
            match is_missing(fate) {
                false => prop_assert!(bits.all(|at| bit(&played, start + at) == bit(&source, at)), "packet {number}"),
                // A T3 gets framed AIS once the loss goes on.
                true => prop_assert!(line_type == LineType::T3 || bits.all(|at| bit(&played, start + at))),
            }
        }
        let count = |test: &dyn Fn(&Fate) -> bool| fates.iter().filter(|fate| test(fate)).count() as u64;
        let counters = rig.status().counters;
        prop_assert_eq!(counters.missing, count(&is_missing));
        prop_assert_eq!(counters.late, count(&|fate| *fate == Fate::Late));
        prop_assert_eq!(counters.malformed, count(&|fate| *fate == Fate::Truncated));
        prop_assert_eq!(counters.duplicate, count(&|fate| matches!(fate, Fate::Duplicated(..))));
        prop_assert_eq!((counters.recentres, counters.overruns, counters.stray), (0, 0, 0));
    }

    #[test]
    fn garbage_never_stops_the_line((service, line_type, _) in services(), seed: u64) {
        let mut rig = Rig::with_lines(LineFormat::unframed(line_type), ClockMode::Adaptive, &random_bytes(seed, 600_000));
        rig.connect(ID, &service, Treatment::default_for(&service, line_type), seed);
        let mut rng = fastrand::Rng::with_seed(seed);
        let duration = service.packet_time() * 200;
        rig.run_impaired(duration, |_, frame| {
            frame[BODY + rng.usize(..8)] = rng.u8(..);
            frame.resize(if rng.bool() { frame.len() } else { rng.usize(..2000) }, 0);
            vec![Duration::from_micros(rng.u64(..9000)); rng.usize(..3)]
        });
        let seconds = rig.far.played(0).len() as f64 * 8.0 / f64::from(line_type.bit_rate());
        prop_assert!((seconds - duration.as_secs_f64()).abs() < service.packet_time().as_secs_f64() + 0.002);
    }
}

#[test]
fn playout_starts_when_the_buffer_is_half_full() {
    let (mut rig, source) = e1_rig(1);
    rig.run(ms(100));
    // One millisecond to fill a packet, and four in the buffer.
    assert!(lag(&rig, &source).unwrap().abs_diff(5 * 256) <= 1);
    assert!(rig.far.played(0)[..5 * 256 - 1].iter().all(|&byte| byte == 0xFF));
    assert_eq!(rig.status().playout, PlayoutState::Normal);
}

#[test]
fn a_delayed_first_packet_does_not_lengthen_the_delay() {
    let (mut rig, source) = e1_rig(1);
    rig.run_impaired(ms(100), |number, _| {
        vec![Duration::from_micros(if number == 0 { 900 } else { 0 })]
    });
    assert!(lag(&rig, &source).unwrap().abs_diff(5 * 256) <= 1);
}

#[test]
fn an_outage_raises_r_and_leaves_the_delay_as_it_was() {
    let (mut rig, source) = e1_rig(3);
    rig.run(ms(100));
    let before = lag(&rig, &source);
    rig.run_impaired(ms(1000), |_, _| vec![]);
    assert_eq!(rig.status().playout, PlayoutState::PacketLoss);
    assert!(rig.near.engine.pseudowire_status(ID, rig.now).unwrap().remote.loss);
    rig.run(ms(1500));
    let status = rig.status();
    assert_eq!(
        (status.playout, status.counters.missing, status.counters.underruns),
        (PlayoutState::Normal, 1000, 1)
    );
    assert_eq!((lag(&rig, &source), rig.sent[1].last().unwrap()[BODY]), (before, 0));
}

#[test]
fn the_buffer_centres_itself_when_the_path_gets_longer_or_shorter() {
    let (mut rig, source) = e1_rig(3);
    rig.run(ms(200));
    rig.run_impaired(ms(1000), |_, _| vec![ms(20)]);
    assert!(lag(&rig, &source).unwrap().abs_diff(25 * 256) <= 1);
    assert_eq!((rig.status().counters.underruns, rig.status().counters.recentres), (1, 1));
    rig.run(ms(1000));
    assert!(lag(&rig, &source).unwrap().abs_diff(5 * 256) <= 1);
    assert!(rig.status().counters.overruns > 0);
}

#[test]
fn a_far_end_that_restarts_is_followed() {
    for jump in [5_000u16, 30_000, 40_000, 65_000] {
        let (mut rig, source) = e1_rig(1);
        rig.run(ms(100));
        rig.run_impaired(ms(50), |_, _| vec![]);
        rig.run_impaired(ms(100), |_, frame| {
            let sequence =
                u16::from_be_bytes([frame[BODY + 2], frame[BODY + 3]]).wrapping_add(jump);
            frame[BODY + 2..BODY + 4].copy_from_slice(&sequence.to_be_bytes());
            vec![Duration::ZERO]
        });
        assert!(lag(&rig, &source).unwrap().abs_diff(5 * 256) <= 1, "a jump of {jump}");
    }
}

#[test]
fn labels_above_ours_are_accepted_and_unknown_ones_are_stray() {
    let (mut rig, source) = e1_rig(1);
    let mut tunnelled = forwarding(ID);
    tunnelled.route = Some(route(&[0, 3000, 100]));
    rig.near.engine.set_forwarding(ID, &tunnelled, rig.now);
    rig.run(ms(100));
    assert!(lag(&rig, &source).is_some());
    tunnelled.route = Some(route(&[100, 101]));
    rig.near.engine.set_forwarding(ID, &tunnelled, rig.now);
    rig.run(ms(100));
    assert_eq!(rig.far.engine.uplink_status(UplinkId(0)).unwrap().stray, 100);
}

#[test]
fn rtp_with_another_source_is_stray_and_with_another_type_malformed() {
    let service =
        Service::new(satop(LineType::E1).payload().clone(), Some(rtp(false)), 1496).unwrap();
    let mut rig = Rig::with_lines(
        LineFormat::unframed(LineType::E1),
        ClockMode::Internal,
        &random_bytes(1, 99_999),
    );
    rig.connect(ID, &service, Treatment::default_for(&service, LineType::E1), 1);
    rig.run_impaired(ms(100), |number, frame| {
        frame[BODY + 5] ^= u8::from(number == 10);
        frame[BODY + 15] ^= u8::from(number == 20 || number == 21);
        vec![Duration::ZERO]
    });
    let counters = rig.status().counters;
    assert_eq!((counters.malformed, counters.stray, counters.missing), (1, 2, 3));
    let timestamp = |number: usize| {
        u32::from_be_bytes(rig.sent[0][number][BODY + 8..][..4].try_into().unwrap())
    };
    assert_eq!(timestamp(51).wrapping_sub(timestamp(50)), 19_440);
}

#[test]
fn a_stalled_worker_catches_up_without_losing_a_bit() {
    let (mut rig, source) = e1_rig(1);
    rig.run(ms(100));
    rig.now = rig.now + ms(3);
    rig.run(ms(100));
    let played = rig.far.played(0);
    let start = find(&played, &source[..8]).unwrap();
    assert_eq!(played[start..], source[..played.len() - start]);
}

#[test]
fn either_protected_path_can_fail_without_loss() {
    let (mut rig, source) = e1_rig(2);
    let mut protected = forwarding(ID);
    protected.is_protected = true;
    protected.protection_in_label = Label::new(300);
    protected.protection_route = Some(route(&[300]));
    [&mut rig.near, &mut rig.far]
        .into_iter()
        .for_each(|end| end.engine.set_forwarding(ID, &protected, Time::ZERO));
    for working in [[true, true], [false, true], [true, true], [true, false]] {
        rig.run_impaired(ms(300), |number, _| {
            if working[number % 2] { vec![ms(3 * (number as u64 % 2))] } else { vec![] }
        });
        let protection = rig.status().protection.unwrap();
        assert_eq!(protection.paths.map(|path| path.receiving), working);
        assert_eq!((protection.delay_difference_us, protection.covered), (Some(3000.0), true));
    }
    let played = rig.far.played(0);
    let start = find(&played, &source[..8]).unwrap();
    assert_eq!(played[start..], source[..played.len() - start]);
    rig.run_impaired(ms(700), |number, _| vec![ms(6 * (number as u64 % 2))]);
    assert!(!rig.status().protection.unwrap().covered);
    assert_eq!((rig.status().counters.missing, rig.status().counters.recentres), (0, 0));
}
