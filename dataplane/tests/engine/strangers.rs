//! Far ends with other habits than ours. Their packets are ours, rewritten on the way.

use std::time::Duration;

use plesio_dataplane::*;
use proptest::prelude::*;

use crate::rig::*;

const PAYLOAD: usize = BODY + 4;

fn g704() -> LineFormat {
    LineFormat::new(LineType::E1, Framing::G704, false).unwrap()
}

/// Four channels with the same samples, so that any skew between them shows.
fn aal2_rig(activity: Activity, sample: impl Fn(usize, usize) -> u8) -> Rig {
    let mut frames: Vec<PerTimeslot> =
        (0..100_000).map(|frame| std::array::from_fn(|timeslot| sample(frame, timeslot))).collect();
    let mut rig =
        Rig::with_lines(g704(), ClockMode::Internal, &framed(g704(), &mut frames, |_| [0; 32]));
    let trunks = vec![Trunk { timeslots: "1-4".parse().unwrap(), cid_base: 8 }];
    let service =
        Service::new(Payload::Aal2 { trunks, frames: 8, activity, cas: None }, None, 1496).unwrap();
    let mut treatment = Treatment::default_for(&service, LineType::E1);
    treatment.jitter_buffer = ms(24);
    treatment.on_remote_fault = FaultAction::Ais;
    rig.connect(ID, &service, treatment, 1);
    rig
}

/// Loud in A-law, and never the idle code.
fn speech(frame: usize) -> u8 {
    0x20 + (frame % 29) as u8
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(24))]

    #[test]
    fn aal2_channels_with_their_own_counters_stay_in_step(mut counts: [u8; 4], is_gated: bool, step in 0..2u8, seed: u64) {
        // With gating, each channel talks at its own times, and counts only what it sends.
        let is_on = |frame: usize, timeslot: usize| !is_gated || timeslot == 3 || (frame + 900 * timeslot) % 6000 < 2000;
        let activity = if is_gated { Activity::Voice } else { Activity::Always };
        let step = step.max(is_gated.into());
        let mut rig = aal2_rig(activity, |frame, timeslot| if is_on(frame, timeslot) { speech(frame) } else { 0xD5 });
        let mut rng = fastrand::Rng::with_seed(seed);
        rig.run_impaired(ms(3000), |_, frame| {
            for pdu in frame[PAYLOAD..].chunks_exact_mut(11).filter(|pdu| pdu[0] != 0) {
                let count = &mut counts[usize::from(pdu[0] - 9)];
                *count = count.wrapping_add(step) % 16;
                // The UUI, and a check field of zero.
                pdu[1] = pdu[1] & 0xFC | *count >> 3;
                pdu[2] = *count << 5;
            }
            vec![Duration::from_micros(rng.u64(..900))]
        });
        let played = deframed(g704(), &rig.far.played(0));
        let mut heard = [0; 5];
        for (frame, ..) in &played[4000..] {
            for timeslot in (1..=4).filter(|timeslot| frame[*timeslot] < 0x40) {
                prop_assert_eq!(frame[timeslot], frame[3]);
                heard[timeslot] += 1;
            }
        }
        prop_assert!(heard[1..].iter().all(|count| *count > 5000), "{heard:?}");
    }
}

#[test]
fn silence_is_loss_only_from_a_far_end_that_sends_keepalives() {
    for (has_keepalives, talks, alarm) in
        [(false, 0, None), (false, 3000, None), (true, 30_000, Some(Alarm::Ais))]
    {
        let mut rig =
            aal2_rig(Activity::Voice, |frame, _| if frame < talks { speech(frame) } else { 0xD5 });
        let passes =
            |frame: &[u8]| has_keepalives || frame.get(PAYLOAD).is_some_and(|cid| *cid != 0);
        rig.run_impaired(ms(3000), |_, frame| {
            Vec::from_iter(passes(frame).then_some(Duration::ZERO))
        });
        rig.run_impaired(ms(8000), |_, _| vec![]);
        assert_eq!(deframed(g704(), &rig.far.played(0)).last().unwrap().2, alarm, "{talks}");
    }
}

#[test]
fn any_rtp_header_is_played_unless_its_timestamps_or_its_type_are_needed() {
    for (differential, checks_type, is_played) in
        [(false, false, true), (true, false, false), (false, true, false)]
    {
        let rtp = Rtp { ssrc: 0, ..rtp(differential) };
        let service = Service::new(satop(LineType::E1).payload().clone(), Some(rtp), 1496).unwrap();
        let source = random_bytes(1, 99_999);
        let mut rig =
            Rig::with_lines(LineFormat::unframed(LineType::E1), ClockMode::Internal, &source);
        let mut treatment = Treatment::default_for(&service, LineType::E1);
        treatment.checks_payload_type = checks_type;
        rig.connect(ID, &service, treatment, 1);
        rig.run_impaired(ms(100), |number, frame| {
            frame[PAYLOAD..][..12].fill([0, 0xFF, 0x91][number % 3]);
            vec![Duration::ZERO]
        });
        assert_eq!(find(&rig.far.played(0), &source[..20_000]).is_some(), is_played);
    }
}

#[test]
fn an_idle_tdmoip_line_plays_its_payload_or_idle_code_and_never_ais() {
    let service =
        Service::new(Payload::Aal1Unstructured { line_type: LineType::E1, cells: 1 }, None, 1496)
            .unwrap();
    for (len, expected) in [(48, 0x33), (0, 0xD5)] {
        let mut rig = Rig::with_lines(
            LineFormat::unframed(LineType::E1),
            ClockMode::Internal,
            &[0x33; 99_999],
        );
        rig.connect(ID, &service, Treatment::default_for(&service, LineType::E1), 1);
        rig.run_impaired(ms(100), |_, frame| {
            frame[BODY..][..2].copy_from_slice(&[0x09, 4 + len as u8]);
            frame.truncate(PAYLOAD + len);
            vec![Duration::ZERO]
        });
        assert!(rig.far.played(0).ends_with(&[expected; 5000]) && !rig.status().remote.fault);
    }
}

#[test]
fn a_framed_line_plays_all_ones_once_its_satop_is_gone_and_frames_for_a_new_bundle() {
    let mut rig = Rig::with_lines(
        g704(),
        ClockMode::Internal,
        &framed(g704(), &mut random_frames(1, 4000), |_| [0; 32]),
    );
    let service = satop(LineType::E1);
    rig.connect(ID, &service, Treatment::default_for(&service, LineType::E1), 1);
    rig.run(ms(100));
    for end in [&mut rig.near, &mut rig.far] {
        end.engine.remove_pseudowire(ID);
    }
    rig.run(ms(100));
    assert!(rig.far.played(0).ends_with(&[0xFF; 20_000]));
    let bundle = Payload::Cesopsn {
        timeslots: "1-4".parse().unwrap(),
        bytes: 32,
        signalling: Signalling::None,
    };
    let service = Service::new(bundle, None, 1496).unwrap();
    rig.connect(ID, &service, Treatment::default_for(&service, LineType::E1), 1);
    rig.run(ms(100));
    let (frame, _, alarm) = *deframed(g704(), &rig.far.played(0)).last().unwrap();
    assert!(frame[1] != 0xFF && alarm.is_none());
}

#[test]
fn an_extended_trail_sets_l_and_leaves_the_remote_alarm_to_the_far_customer() {
    let payload = Payload::Aal1Structured { timeslots: g704().timeslots(), cells: 1, cas: None };
    let service = Service::new(payload, None, 1496).unwrap();
    for (answers, alarm) in [(false, None), (true, Some(Alarm::Rai))] {
        let mut rig = Rig::with_lines(g704(), ClockMode::Internal, &[]);
        let mut treatment = Treatment::default_for(&service, LineType::E1);
        treatment.answers_line_fault = answers;
        rig.connect(ID, &service, treatment, 1);
        rig.run(ms(100));
        assert_eq!(
            (deframed(g704(), &rig.far.played(0)).last().unwrap().2, rig.status().remote.fault),
            (alarm, true)
        );
    }
}
