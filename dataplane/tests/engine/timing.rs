use std::time::Duration;

use plesio_dataplane::*;

use crate::rig::*;
use crate::structured::abcd_at;

pub(crate) fn constant_rate_services(format: LineFormat, rtp: Option<Rtp>) -> Vec<Service> {
    let timeslots = format.timeslots();
    let line_type = format.line_type();
    let cas = format.cas();
    let bytes = if line_type == LineType::E1 { 256 } else { 75 };
    let payloads = [
        Payload::Satop { line_type, bytes, octet_aligned: line_type == LineType::T1 },
        Payload::Aal1Unstructured { line_type, cells: 4 },
        Payload::Cesopsn {
            timeslots,
            bytes: 8 * timeslots.len(),
            signalling: cas.map_or(Signalling::None, Signalling::Trunk),
        },
        Payload::Aal1Structured { timeslots, cells: 4, cas },
        Payload::Aal2 {
            trunks: vec![Trunk { timeslots, cid_base: 8 }],
            frames: 8,
            activity: Activity::Always,
            cas,
        },
    ];
    payloads.into_iter().map(|payload| Service::new(payload, rtp, 1496).unwrap()).collect()
}

pub(crate) fn formats() -> [LineFormat; 2] {
    [
        LineFormat::new(LineType::E1, Framing::G704, false).unwrap(),
        LineFormat::new(LineType::T1, Framing::Sf, true).unwrap(),
    ]
}

/// Timeslot N carries N, and a count of frames.
pub(crate) fn offset_rig(service: &Service, format: LineFormat, clock: ClockMode, ppm: f64) -> Rig {
    let mut frames = random_frames(1, 4800);
    frames.iter_mut().for_each(|frame| (frame[1], frame[2], frame[24]) = (0x50, 0x60, 0x70));
    let mut rig = Rig::with_lines(format, clock, &framed(format, &mut frames, |_| abcd_at(0)));
    [&rig.near, &rig.far]
        .into_iter()
        .for_each(|end| end.tapes[0].lock().unwrap().is_endless = true);
    rig.near.tapes[0].lock().unwrap().ppm = ppm;
    rig.connect(ID, service, Treatment::default_for(service, format.line_type()), 1);
    rig
}

#[test]
fn every_constant_rate_service_recovers_130_ppm_without_a_slip() {
    for (format, ppm) in formats().into_iter().zip([130.0, -130.0]) {
        for (clock, rtp) in
            [(ClockMode::Adaptive, None), (ClockMode::Differential, Some(rtp(true)))]
        {
            for service in constant_rate_services(format, rtp) {
                let mut rig = offset_rig(&service, format, clock, ppm);
                let mut rng = fastrand::Rng::with_seed(1);
                rig.run_impaired(ms(60_000), |_, _| vec![Duration::from_nanos(rng.u64(..100_000))]);
                let clock = rig.far.engine.clock_status(LINE, rig.now).unwrap();
                let counters = rig.status().counters;
                assert!(
                    (clock.offset_ppm - ppm).abs() < 0.5 && clock.state == ClockState::Locked,
                    "{service}: {clock:?}"
                );
                assert_eq!(
                    (counters.slips, counters.recentres, counters.missing),
                    (0, 0, 0),
                    "{service}"
                );
            }
        }
    }
}

#[test]
fn a_recovered_clock_holds_over_through_an_outage() {
    let mut rig = offset_rig(&satop(LineType::E1), formats()[0], ClockMode::Adaptive, 50.0);
    assert_eq!(rig.far.engine.clock_status(LINE, rig.now).unwrap().state, ClockState::FreeRun);
    rig.run(ms(30_000));
    rig.run_impaired(ms(10_000), |_, _| vec![]);
    let clock = rig.far.engine.clock_status(LINE, rig.now).unwrap();
    assert!(
        clock.state == ClockState::Holdover && (clock.offset_ppm - 50.0).abs() < 0.01,
        "{clock:?}"
    );
    rig.run(ms(10_000));
    assert_eq!(rig.far.engine.clock_status(LINE, rig.now).unwrap().state, ClockState::Locked);
    assert!((rig.status().fill.unwrap().max_us - 4000.0).abs() < 5.0);
}

#[test]
fn a_loop_timed_line_follows_its_customer() {
    let rig = &mut offset_rig(&satop(LineType::E1), formats()[0], ClockMode::Loop, 0.0);
    rig.far.tapes[0].lock().unwrap().ppm = -40.0;
    rig.run(ms(1000));
    assert!((rig.far.engine.clock_status(LINE, rig.now).unwrap().phase_s + 40e-6).abs() < 1e-7);
}

#[test]
fn an_unsteered_line_slips_whole_frames_and_measures_the_offset() {
    for (format, ppm) in
        formats().into_iter().flat_map(|format| [(format, 100.0), (format, -100.0)])
    {
        for service in constant_rate_services(format, None)
            .into_iter()
            .filter(|service| !service.bundles().is_empty())
        {
            let mut rig = offset_rig(&service, format, ClockMode::Internal, ppm);
            rig.run(ms(60_000));
            let status = rig.status();
            // 6 ms of drift, of which the buffer takes up the first two.
            assert!((24..=42).contains(&status.counters.slips), "{service}: {status:?}");
            assert!((status.drift_ppm.unwrap() - ppm).abs() < 3.0, "{service}: {status:?}");
            assert_eq!(
                (status.counters.missing, status.counters.late, status.counters.recentres),
                (0, 0, 0),
                "{service}"
            );
            let is_in_place = |frame: &PerTimeslot| {
                [1, 2, 24].map(|timeslot| frame[timeslot] & 0xFE) == [0x50, 0x60, 0x70]
            };
            assert!(
                deframed(format, &rig.far.played(0))[2000..]
                    .iter()
                    .all(|(frame, ..)| is_in_place(frame)),
                "{service}"
            );
        }
    }
}
