//! Holds the batched packet path against the reference path. Only the speed may tell them apart.

use std::time::Duration;

use plesio_dataplane::*;
use proptest::prelude::*;

use crate::rig::*;

#[derive(Clone, Copy, Debug)]
enum Mishap {
    Lost,
    Delayed(u64),
    Duplicated(u64),
    Flagged(u8),
    Renumbered(u16),
    Lengthened,
}

/// Each lasts for some packets, after some sound ones.
fn mishaps() -> impl Strategy<Value = Vec<Option<Mishap>>> {
    let mishap = prop_oneof![
        Just(Mishap::Lost),
        (0..9000u64).prop_map(Mishap::Delayed),
        (0..9000u64).prop_map(Mishap::Duplicated),
        (1..16u8).prop_map(Mishap::Flagged),
        prop_oneof![1..20u16, any::<u16>()].prop_map(Mishap::Renumbered),
        Just(Mishap::Lengthened),
    ];
    let episode =
        (prop_oneof![0..30usize, 500..600usize], mishap, prop_oneof![1..3usize, 1..30usize])
            .prop_map(|(sound, mishap, len)| [vec![None; sound], vec![Some(mishap); len]].concat());
    prop::collection::vec(episode, 0..8).prop_map(|episodes| episodes.concat())
}

fn impair(mishap: Option<Mishap>, frame: &mut Vec<u8>) -> Vec<Duration> {
    const WORD: usize = 18;
    match mishap {
        Some(Mishap::Lost) => return Vec::new(),
        Some(Mishap::Delayed(micros)) => return vec![Duration::from_micros(micros)],
        Some(Mishap::Duplicated(micros)) => {
            return vec![Duration::ZERO, Duration::from_micros(micros)];
        }
        Some(Mishap::Flagged(flags)) => frame[WORD] = flags,
        Some(Mishap::Renumbered(step)) => {
            let sequence =
                u16::from_be_bytes([frame[WORD + 2], frame[WORD + 3]]).wrapping_add(step);
            frame[WORD + 2..WORD + 4].copy_from_slice(&sequence.to_be_bytes());
        }
        Some(Mishap::Lengthened) => frame.push(0),
        None => {}
    }
    vec![Duration::ZERO]
}

#[derive(Clone, Debug)]
struct Circuit {
    /// For each bundle of the line, its timeslots and the frames in a packet. With none, SAToP
    /// carries the line.
    bundles: Vec<(usize, usize)>,
    /// A multiple of 25 stands for an octet-aligned T1.
    satop_bytes: usize,
    signalling: Signalling,
    rtp: Option<Rtp>,
    is_protected: bool,
    clock: ClockMode,
    ppm: f64,
}

fn circuits() -> impl Strategy<Value = Circuit> {
    let bundle = (prop_oneof![Just(15), 1..15usize], prop_oneof![Just(8), 1..12usize]);
    let timing = prop::sample::select(vec![
        (ClockMode::Internal, None),
        (ClockMode::Adaptive, None),
        (ClockMode::Internal, Some(rtp(false))),
        (ClockMode::Adaptive, Some(rtp(false))),
        (ClockMode::Differential, Some(rtp(true))),
    ]);
    let signalling = prop_oneof![4 => Just(Signalling::None), 1 => Just(Signalling::Paired), 1 => Just(Signalling::Packets)];
    (
        prop::collection::vec(bundle, 0..3),
        prop::sample::select(vec![32, 256, 75, 200]),
        signalling,
        timing,
        prop::bool::weighted(0.25),
        prop::sample::select(vec![0.0, -3000.0, 3000.0]),
    )
        .prop_map(|(bundles, satop_bytes, signalling, (clock, rtp), is_protected, ppm)| {
            Circuit { bundles, satop_bytes, signalling, rtp, is_protected, clock, ppm }
        })
}

impl Circuit {
    fn line_type(&self) -> LineType {
        let is_t1 = self.bundles.is_empty() && self.satop_bytes.is_multiple_of(25);
        if is_t1 { LineType::T1 } else { LineType::E1 }
    }

    fn services(&self) -> Vec<Service> {
        let bundle = |(&(width, frames), first): (&(usize, usize), usize)| Payload::Cesopsn {
            timeslots: (first..first + width).collect(),
            bytes: width * frames,
            signalling: self.signalling,
        };
        let mut payloads: Vec<_> = self.bundles.iter().zip([1, 17]).map(bundle).collect();
        if payloads.is_empty() {
            let bytes = self.satop_bytes;
            let line_type = self.line_type();
            payloads.push(Payload::Satop {
                line_type,
                bytes,
                octet_aligned: line_type == LineType::T1,
            });
        }
        payloads.into_iter().map(|it| Service::new(it, self.rtp, 1496).unwrap()).collect()
    }

    /// Both ends send a framed signal that lasts for `millis`.
    fn rig(&self, path: PacketPath, seed: u64, millis: usize) -> Rig {
        let has_cas = self.signalling != Signalling::None;
        let framing = if self.line_type() == LineType::T1 { Framing::Esf } else { Framing::Crc4 };
        let format = LineFormat::new(self.line_type(), framing, has_cas).unwrap();
        let source = framed(format, &mut random_frames(seed, 8 * millis), |_| [5; 32]);
        let mut rig = Rig::with_packet_path(path);
        rig.near.add_line(format, ClockMode::Internal, source.clone());
        rig.far.add_line(format, self.clock, source);
        rig.near.tapes[0].lock().unwrap().ppm = self.ppm;
        for (service, id) in self.services().iter().zip((0..).map(PseudowireId)) {
            rig.connect(id, service, Treatment::default_for(service, self.line_type()), seed);
            if self.is_protected {
                let mut forwarding = forwarding(id);
                forwarding.is_protected = true;
                forwarding.protection_in_label = Label::new(900 + id.0);
                forwarding.protection_route = Some(route(&[900 + id.0]));
                rig.near.engine.set_forwarding(id, &forwarding, Time::ZERO);
                rig.far.engine.set_forwarding(id, &forwarding, Time::ZERO);
            }
        }
        rig
    }
}

/// No frame has a stamp, or all have, or some.
fn stampings() -> impl Strategy<Value = fn(Time) -> Option<Time>> {
    let some = |time: Time| Some(time).filter(|time| !(time.as_nanos() / 1000).is_multiple_of(3));
    prop::sample::select(vec![(|_| None) as fn(_) -> _, Some, some])
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(160))]

    #[test]
    fn both_paths_give_the_same_bits_packets_and_status(
        mishaps in mishaps(),
        circuit in circuits(),
        stamp in stampings(),
        stalls in prop::collection::vec((5..200usize, 0..30_000u64, any::<bool>()), 0..6),
        seed: u64,
    ) {
        let outcome = |path: PacketPath| {
            let mut rig = circuit.rig(path, seed, mishaps.len() + 60);
            let mut statuses = Vec::new();
            rig.stamp = stamp;
            for step in 0..mishaps.len() / 4 + 20 {
                if let Some(&(_, micros, is_awake)) = stalls.iter().find(|(at, ..)| *at == step) {
                    let until = if is_awake { &mut rig.far_hears } else { &mut rig.far_wakes };
                    *until = rig.now + Duration::from_micros(micros);
                }
                rig.run_impaired(ms(4), |number, frame| impair(mishaps.get(number).copied().flatten(), frame));
                let second = rig.far.engine.pseudowire_status(PseudowireId(1), rig.now);
                statuses.push((rig.status(), second, rig.far.engine.line_status(LINE, rig.now)));
            }
            // Nothing is impaired on the way to the near end.
            let counts = rig.near.engine.batch_counts();
            ((statuses, rig.far.played(0), rig.near.played(0), rig.sent), counts)
        };
        let (batched, batched_counts) = outcome(PacketPath::Batched);
        let (reference, reference_counts) = outcome(PacketPath::Reference);
        prop_assert!(batched == reference);
        prop_assert_eq!(reference_counts, BatchCounts::default());
        let is_general = circuit.line_type() == LineType::T1 && (circuit.rtp.is_some() || circuit.is_protected);
        prop_assert_eq!(batched_counts.received == 0, is_general);
    }
}

#[test]
fn nearly_every_packet_of_a_sound_circuit_is_batched() {
    for bundles in [vec![], vec![(15, 8)], vec![(1, 8)], vec![(15, 8), (4, 8)]] {
        for (clock, rtp, is_protected) in [
            (ClockMode::Internal, None, false),
            (ClockMode::Adaptive, None, false),
            (ClockMode::Differential, Some(rtp(true)), false),
            (ClockMode::Internal, None, true),
        ] {
            let bundles = bundles.clone();
            let signalling = Signalling::None;
            let circuit = Circuit {
                bundles,
                satop_bytes: 256,
                signalling,
                rtp,
                is_protected,
                clock,
                ppm: 0.0,
            };
            let mut rig = circuit.rig(PacketPath::Batched, 1, 1100);
            rig.run(ms(1000));
            let packets = 1000 * circuit.services().len() as u64;
            let BatchCounts { sent, received, played } = rig.far.engine.batch_counts();
            let copies = 1 + u64::from(is_protected);
            for count in [sent, received / copies, played] {
                assert!((packets * 95 / 100..=packets).contains(&count), "{count} of {circuit:?}");
            }
        }
    }
}

#[test]
fn so_is_nearly_every_packet_of_an_octet_aligned_t1() {
    let circuit = Circuit {
        bundles: Vec::new(),
        satop_bytes: 200,
        signalling: Signalling::None,
        rtp: None,
        is_protected: false,
        clock: ClockMode::Adaptive,
        ppm: 0.0,
    };
    let mut rig = circuit.rig(PacketPath::Batched, 1, 1100);
    rig.run(ms(1000));
    let BatchCounts { sent, received, played } = rig.far.engine.batch_counts();
    assert!([sent, received, played].iter().all(|count| (950..=1000).contains(count)));
}
