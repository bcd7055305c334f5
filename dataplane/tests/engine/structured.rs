use std::time::Duration;

use plesio_dataplane::*;
use proptest::prelude::*;

use crate::rig::*;

const FRAMES: usize = 3200;
/// By now both framers have found their alignment.
const SETTLED: usize = 1000;

pub(crate) fn abcd_at(frame: usize) -> PerTimeslot {
    std::array::from_fn(|timeslot| (1 + (timeslot + frame / 480) % 15) as u8)
}

/// SF has only A and B bits.
fn abcd_on(format: LineFormat, frame: usize) -> PerTimeslot {
    abcd_at(frame)
        .map(|abcd| if format.framing() == Framing::Sf { abcd % 3 * 0b0101 } else { abcd })
}

fn services() -> impl Strategy<Value = (Service, LineFormat)> {
    use {Framing::*, LineType::*};
    let kinds = prop::sample::select(vec![(E1, G704), (E1, Crc4), (T1, Sf), (T1, Esf), (J1, Esf)]);
    let masks = prop_oneof![any::<u32>(), Just(u32::MAX), Just(0)];
    (kinds, 0..8, masks, 1..24usize, any::<bool>()).prop_filter_map(
        "too large",
        |((line, framing), kind, mask, size, has_rtp)| {
            let format = LineFormat::new(line, framing, kind >= 3).unwrap();
            let timeslots: Timeslots = format
                .timeslots()
                .iter()
                .filter(|slot| *slot == 3 || mask >> slot & 1 != 0)
                .collect();
            let cesopsn = |frames: usize, signalling| Payload::Cesopsn {
                timeslots,
                bytes: frames * timeslots.len(),
                signalling,
            };
            let payload = match (kind, format.cas()) {
                (0, _) => cesopsn(size, Signalling::None),
                (1 | 3, cas) => Payload::Aal1Structured {
                    timeslots,
                    cells: 1 + size % timeslots.len().min(12),
                    cas,
                },
                (2 | 4, cas) => Payload::Aal2 {
                    trunks: vec![Trunk { timeslots, cid_base: 8 }],
                    frames: 2 * size,
                    activity: Activity::Always,
                    cas,
                },
                (5, Some(cas)) => cesopsn(cas.frames() >> (size % 4), Signalling::Trunk(cas)),
                (6, _) => cesopsn(size, Signalling::Packets),
                _ => cesopsn(size, Signalling::Paired),
            };
            Some((Service::new(payload, has_rtp.then(|| rtp(false)), 1496).ok()?, format))
        },
    )
}

/// The bits of a frame's bytes that the service must carry. Where ABCD bits travel apart from the
/// frames, a T1 is robbed anew in other frames.
fn carried_bits(service: &Service, format: LineFormat, frame: usize) -> u8 {
    let keeps_multiframe = matches!(
        service.payload(),
        Payload::Cesopsn { signalling: Signalling::Trunk(_), .. } | Payload::Aal1Structured { .. }
    );
    if format.line_type().is_t1_or_j1()
        && service.carries_cas()
        && (!keeps_multiframe || frame % 6 == 5)
    {
        0xFE
    } else {
        0xFF
    }
}

/// How many frames `played` lags behind `sent`, judged by the last ones.
fn lag(played: &[PerTimeslot], sent: &[PerTimeslot], timeslot: usize) -> usize {
    let column = |frames: &[PerTimeslot]| {
        frames.iter().map(|frame| frame[timeslot] & 0xFE).collect::<Vec<_>>()
    };
    played.len()
        - 12
        - find(&column(sent), &column(&played[played.len() - 12..]))
            .expect("the last frames were never sent")
}

struct Run {
    sent: Vec<PerTimeslot>,
    played: Vec<PerTimeslot>,
    abcd: Vec<Option<PerTimeslot>>,
    status: PseudowireStatus,
}

fn run(
    service: &Service,
    format: LineFormat,
    seed: u64,
    impair: impl FnMut(usize, &mut Vec<u8>) -> Vec<Duration>,
) -> Run {
    let mut sent = random_frames(seed, FRAMES + 100);
    let source = framed(format, &mut sent, |frame| abcd_on(format, frame));
    // Start anywhere in the multiframe.
    let mut rig = Rig::with_lines(format, ClockMode::Internal, &source[seed as usize % 700..]);
    let mut treatment = Treatment::default_for(service, format.line_type());
    treatment.jitter_buffer = treatment.jitter_buffer.max(service.packet_time() * 4);
    rig.connect(ID, service, treatment, seed);
    rig.run(ms(SETTLED as u64 / 8));
    rig.run_impaired(ms((FRAMES - SETTLED) as u64 / 8 - 40), impair);
    rig.run(ms(40));
    let (played, abcd) = deframed(format, &rig.far.played(0))
        .into_iter()
        .map(|(frame, abcd, _)| (frame, abcd))
        .unzip();
    // Number the frames so that none is played before it is sent.
    sent.drain(..(seed as usize % 700) * 8 / format.frame_bits() / 6 * 6);
    Run { sent, played, abcd, status: rig.status() }
}

proptest! {
    #[test]
    fn every_service_is_bit_exact_and_carries_abcd_changes((service, format) in services(), seed: u64) {
        let Run { sent, played, abcd, status } = run(&service, format, seed, |_, _| vec![Duration::ZERO]);
        let timeslots = service.bundles()[0];
        let lag = lag(&played, &sent, 3);
        for (index, frame) in played.iter().enumerate().skip(SETTLED) {
            let mask = carried_bits(&service, format, index - lag);
            for timeslot in format.timeslots().iter() {
                match timeslots.contains(timeslot) {
                    true => prop_assert_eq!(frame[timeslot] & mask, sent[index - lag][timeslot] & mask, "frame {}, lag {}", index, lag),
                    false => prop_assert_eq!(frame[timeslot] | 1, 0xFF),
                }
            }
        }
        for timeslot in timeslots.iter().filter(|_| service.carries_cas()) {
            // In SF the two halves are two superframes, which a change can fall between.
            let mask = if format.framing() == Framing::Sf { 0b0011 } else { 0b1111 };
            let mut seen: Vec<u8> = abcd[SETTLED + 300..].iter().map(|abcd| abcd.unwrap()[timeslot] & mask).collect();
            seen.dedup();
            prop_assert_eq!(seen, (2..=6).map(|step| abcd_on(format, 480 * step)[timeslot] & mask).collect::<Vec<_>>());
        }
        let Counters { missing, malformed, late, stray, slips, .. } = status.counters;
        prop_assert_eq!((missing, malformed, late, stray, slips, status.playout), (0, 0, 0, 0, 0, PlayoutState::Normal));
    }

    #[test]
    fn under_loss_no_timeslot_lands_in_anothers_place((service, format) in services(), seed: u64) {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut burst = 0usize;
        let Run { sent, played, .. } = run(&service, format, seed, |_, frame| {
            burst = if rng.u8(..) < 4 { rng.usize(..40) } else { burst.saturating_sub(1) };
            match rng.u8(..20) {
                _ if burst > 0 => return vec![],
                0 | 1 => return vec![],
                2 => frame.truncate(BODY + 3),
                _ => {}
            }
            (0..1 + usize::from(rng.u8(..) < 20)).map(|_| Duration::from_micros(rng.u64(..2500))).collect()
        });
        let lag = lag(&played, &sent, 3);
        let mut intact = 0;
        for (index, frame) in played.iter().enumerate().skip(SETTLED) {
            for timeslot in service.bundles()[0].iter() {
                let is_intact = frame[timeslot] | 1 == sent[index - lag][timeslot] | 1;
                prop_assert!(is_intact || frame[timeslot] | 1 == 0xFF, "frame {} timeslot {}", index, timeslot);
                intact += usize::from(is_intact && timeslot == 3);
            }
        }
        prop_assert!(intact > 200);
    }

    #[test]
    fn a_service_recovers_from_garbage((service, format) in services(), seed: u64) {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut sent = random_frames(seed, 8000);
        let mut rig = Rig::with_lines(format, ClockMode::Adaptive, &framed(format, &mut sent, abcd_at));
        rig.connect(ID, &service, Treatment::default_for(&service, format.line_type()), seed);
        rig.run_impaired(ms(200), |_, frame| {
            let at = BODY + rng.usize(..frame.len() - BODY).min(rng.usize(..60));
            frame[at] = rng.u8(..);
            frame.resize(if rng.u8(..) > 40 { frame.len() } else { rng.usize(..2000) }, rng.u8(..));
            vec![Duration::from_micros(rng.u64(..9000)); rng.usize(..3)]
        });
        rig.run(ms(780));
        let played: Vec<_> = deframed(format, &rig.far.played(0)).into_iter().map(|(frame, ..)| frame).collect();
        prop_assert!(lag(&played, &sent, 3) < 400);
    }
}

#[test]
fn pseudowires_share_a_line_and_leave_it_without_disturbing_each_other() {
    let format = LineFormat::new(LineType::E1, Framing::Crc4, false).unwrap();
    let mut sent = random_frames(1, 4000);
    let mut rig = Rig::with_lines(format, ClockMode::Internal, &framed(format, &mut sent, abcd_at));
    let slots = |text: &str| text.parse::<Timeslots>().unwrap();
    let payloads = [
        Payload::Cesopsn { timeslots: slots("1,3,5-7"), bytes: 15, signalling: Signalling::None },
        Payload::Aal1Structured { timeslots: slots("2,16,31"), cells: 1, cas: None },
        Payload::Aal2 {
            trunks: vec![Trunk { timeslots: slots("4,20"), cid_base: 8 }],
            frames: 11,
            activity: Activity::Always,
            cas: None,
        },
    ];
    for (payload, id) in payloads.into_iter().zip(0..) {
        let service = Service::new(payload, None, 1496).unwrap();
        let treatment = Treatment::default_for(&service, LineType::E1);
        rig.connect(PseudowireId(id), &service, treatment, 1);
        let again = PseudowireSetup::new(service, vec![LINE], treatment, 0);
        assert_eq!(
            rig.far.engine.add_pseudowire(PseudowireId(9), again, rig.now),
            Err(SetupError::Overlap)
        );
    }
    rig.run(ms(300));
    [&mut rig.near, &mut rig.far]
        .into_iter()
        .for_each(|end| end.engine.remove_pseudowire(PseudowireId(1)));
    rig.run(ms(100));
    let played: Vec<_> =
        deframed(format, &rig.far.played(0)).into_iter().map(|(frame, ..)| frame).collect();
    for (timeslot, end) in [(1, played.len()), (7, played.len()), (20, played.len()), (31, 2300)] {
        let lag = lag(&played[..end], &sent, timeslot);
        assert!((SETTLED..end).all(|index| played[index][timeslot] == sent[index - lag][timeslot]));
    }
    assert_eq!(played.last().unwrap()[31], 0xFF);
}

#[test]
fn aal2_carries_several_lines_by_their_cid_bases() {
    let format = LineFormat::new(LineType::E1, Framing::G704, false).unwrap();
    let mut sent: Vec<_> = (0..3).map(|line| random_frames(line, 2000)).collect();
    let mut rig = Rig::new();
    for frames in &mut sent {
        let source = framed(format, frames, abcd_at);
        [&mut rig.near, &mut rig.far]
            .into_iter()
            .for_each(|end| end.add_line(format, ClockMode::Internal, source.clone()));
    }
    let trunks =
        [8, 40, 200].map(|cid_base| Trunk { timeslots: format.timeslots(), cid_base }).to_vec();
    let service = Service::new(
        Payload::Aal2 { trunks, frames: 63, activity: Activity::Always, cas: None },
        None,
        1496,
    )
    .unwrap();
    rig.connect(ID, &service, Treatment::default_for(&service, LineType::E1), 1);
    rig.run(ms(200));
    for (line, sent) in sent.iter().enumerate() {
        let played: Vec<_> =
            deframed(format, &rig.far.played(line)).into_iter().map(|(frame, ..)| frame).collect();
        let lag = lag(&played, sent, 1);
        assert!((SETTLED..played.len()).all(|index| played[index][1..] == sent[index - lag][1..]));
    }
    assert!(
        rig.sent[0].iter().all(|frame| frame.len() <= 1514)
            && rig.sent[0].iter().any(|frame| frame[BODY + 4] == 201)
    );
}

#[test]
fn gated_aal2_channels_send_nothing_when_idle_and_come_back_in_place() {
    let format = LineFormat::new(LineType::E1, Framing::G704, true).unwrap();
    for activity in [Activity::Signalling, Activity::Voice] {
        let is_talking = |frame: usize| frame % 9000 < 2000;
        let mut sent = random_frames(1, 21_000);
        sent.iter_mut()
            .enumerate()
            .filter(|(index, _)| !is_talking(*index))
            .for_each(|(_, frame)| frame.fill(0xD5));
        let source = framed(format, &mut sent, |frame| {
            [if is_talking(frame) { 0b0101 } else { 0b1101 }; 32]
        });
        let trunks = vec![Trunk { timeslots: "1-4".parse().unwrap(), cid_base: 8 }];
        let service = Service::new(
            Payload::Aal2 { trunks, frames: 8, activity, cas: format.cas() },
            None,
            1496,
        )
        .unwrap();
        let mut rig = Rig::with_lines(format, ClockMode::Internal, &source);
        rig.connect(ID, &service, Treatment::default_for(&service, LineType::E1), 1);
        rig.run(ms(600));
        let before = rig.sent[0].len();
        rig.run(ms(400));
        assert!(rig.sent[0].len() - before <= 1);
        rig.run(ms(1450));
        let played: Vec<_> =
            deframed(format, &rig.far.played(0)).into_iter().map(|(frame, ..)| frame).collect();
        let lag = lag(&played, &sent, 1);
        assert!(
            (9100..10_900)
                .chain(18_100..19_500)
                .all(|index| played[index + lag][1..5] == sent[index][1..5])
        );
        assert_eq!(rig.status().playout, PlayoutState::Normal);
    }
}
