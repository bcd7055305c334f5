//! Plain packets take shortcuts through the engine. Nothing but the speed may show it.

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

/// The frames in a packet of each bundle of a line; with none, SAToP carries it.
fn bundles() -> impl Strategy<Value = Vec<usize>> {
    prop::collection::vec(prop_oneof![Just(8), 1..12usize], 0..3)
}

fn services(bundles: &[usize]) -> Vec<Service> {
    let width = 31 / bundles.len().max(1);
    let bundle = |(frames, first): (&usize, usize)| {
        let timeslots = (first..first + width).collect();
        let signalling = Signalling::None;
        Service::new(Payload::Cesopsn { timeslots, bytes: width * frames, signalling }, None, 1496)
    };
    match bundles {
        [] => vec![satop(LineType::E1)],
        _ => bundles.iter().zip([1, 17]).map(|parts| bundle(parts).unwrap()).collect(),
    }
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(96))]

    #[test]
    fn the_full_path_gives_the_same_bits_packets_and_status(
        mishaps in mishaps(), bundles in bundles(), seed: u64,
        ppm in prop::sample::select(vec![0.0, -3000.0, 3000.0]),
        clock in prop::sample::select(vec![ClockMode::Internal, ClockMode::Adaptive]),
    ) {
        let format = LineFormat::new(LineType::E1, Framing::Crc4, false).unwrap();
        let source = framed(format, &mut random_frames(seed, 8 * mishaps.len() + 100), |_| [0; 32]);
        let outcome = |has_shortcuts: bool| {
            let mut rig = Rig::with_lines(format, clock, &source);
            rig.near.tapes[0].lock().unwrap().ppm = ppm;
            for (service, id) in services(&bundles).iter().zip((0..).map(PseudowireId)) {
                rig.connect(id, service, Treatment::default_for(service, LineType::E1), seed);
                // A second label, though nothing uses it, makes the engine look at every packet in full.
                let mut forwarding = forwarding(id);
                forwarding.signalling_in_label = Label::new(900 + id.0).filter(|_| !has_shortcuts);
                [&mut rig.near, &mut rig.far].into_iter().for_each(|end| end.engine.set_forwarding(id, &forwarding, Time::ZERO));
            }
            let statuses: Vec<_> = (0..mishaps.len() / 4 + 20).map(|_| {
                rig.run_impaired(Duration::from_millis(4), |number, frame| impair(mishaps.get(number).copied().flatten(), frame));
                (rig.status(), rig.far.engine.line_status(LINE, rig.now))
            }).collect();
            (statuses, rig.far.played(0), rig.near.played(0), rig.sent)
        };
        prop_assert!(outcome(true) == outcome(false));
    }
}
