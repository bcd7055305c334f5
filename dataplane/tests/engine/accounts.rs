//! The errored seconds, the fill and the drift are true, whatever the network and the far end do.

use std::time::Duration;

use plesio_dataplane::*;
use proptest::prelude::*;

use crate::centring::add_to_sequence;
use crate::rig::*;
use crate::timing::{constant_rate_services, formats, offset_rig};

#[derive(Clone, Copy, Debug)]
enum Mishap {
    /// Each lasts for so many milliseconds.
    Loss(u64),
    FarLineCut(u64),
    Withdrawal(u64),
    /// The far end is away, and comes back with a new sequence.
    Restart(u64),
    /// The far end begins a new sequence with no pause, and skips some of its bits.
    Jump,
    /// The path's delay becomes so many milliseconds.
    Reroute(u64),
}

fn mishaps() -> impl Strategy<Value = Mishap> {
    let millis = || prop_oneof![0..12u64, 0..1500u64];
    prop_oneof![
        millis().prop_map(Mishap::Loss),
        millis().prop_map(Mishap::FarLineCut),
        millis().prop_map(Mishap::Withdrawal),
        millis().prop_map(Mishap::Restart),
        Just(Mishap::Jump),
        (0..30u64).prop_map(Mishap::Reroute),
    ]
}

/// A circuit whose far end is judged each second, by the monitor and by its customer.
struct Audit {
    rig: Rig,
    monitor: Monitor,
    delay: Duration,
    jump: u16,
    /// For each second: whether it was counted, and how much had been played by its end.
    seconds: Vec<(bool, usize)>,
}

impl Audit {
    fn run(&mut self, millis: u64, is_lost: bool) {
        for _ in 0..millis {
            let delay = self.delay;
            let jump = self.jump;
            self.rig.run_impaired(ms(1), |_, frame| {
                add_to_sequence(frame, jump);
                if is_lost { vec![] } else { vec![delay] }
            });
            if self.rig.now.as_nanos().is_multiple_of(1_000_000_000) {
                let counted = |monitor: &Monitor| monitor.total().es + monitor.total().uas;
                let before = counted(&self.monitor);
                self.monitor.observe(&self.rig.status(), &Thresholds::default(), 0);
                let played = self.rig.far.tapes[0].lock().unwrap().played.len();
                self.seconds.push((counted(&self.monitor) > before, played));
            }
        }
    }

    fn suffer(&mut self, mishap: Mishap) {
        match mishap {
            Mishap::Loss(millis) => self.run(millis, true),
            Mishap::FarLineCut(millis) => {
                self.rig.near.engine.cut_line(LINE, true);
                self.run(millis, false);
                self.rig.near.engine.cut_line(LINE, false);
            }
            Mishap::Withdrawal(millis) => {
                self.rig.far.engine.set_forwarding(ID, &Forwarding::default(), self.rig.now);
                self.run(millis, false);
                self.rig.far.engine.set_forwarding(ID, &forwarding(ID), self.rig.now);
            }
            Mishap::Restart(millis) => {
                self.run(millis, true);
                self.jump = self.jump.wrapping_add(20_000);
            }
            Mishap::Jump => {
                self.jump = self.jump.wrapping_add(20_000);
                self.rig.near.tapes[0].lock().unwrap().position += 512;
            }
            Mishap::Reroute(millis) => self.delay = ms(millis),
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(96))]

    #[test]
    fn every_second_with_a_wrong_bit_is_errored_or_unavailable(
        service in prop::sample::select(constant_rate_services(formats()[0], None)),
        buffer in prop::sample::select(&[8, 300][..]),
        enter_loss in prop::sample::select(&[10, 10_000][..]),
        events in prop::collection::vec((mishaps(), prop_oneof![0..2500u64, 980..1000u64]), 1..4),
    ) {
        // Each timeslot of a frame has the frame's number, which never looks like filler.
        let mut frames: Vec<PerTimeslot> = (0..128_000).map(|frame| [(frame % 199) as u8; 32]).collect();
        let source = framed(formats()[0], &mut frames, |_| [5; 32]);
        let mut rig = Rig::with_lines(formats()[0], ClockMode::Internal, &source);
        let mut treatment = Treatment::default_for(&service, LineType::E1);
        treatment.jitter_buffer = treatment.jitter_buffer.max(ms(buffer));
        treatment.enter_loss = enter_loss;
        rig.connect(ID, &service, treatment, 1);
        let mut audit = Audit { rig, monitor: Monitor::default(), delay: Duration::ZERO, jump: 0, seconds: Vec::new() };
        audit.run(2000, false);
        for (mishap, calm) in events {
            audit.run(calm, false);
            audit.suffer(mishap);
        }
        audit.run(2000, false);
        let played = audit.rig.far.played(0);
        let timeslot = service.bundles().first().map_or(1, |bundle| bundle.iter().next().unwrap());
        prop_assert!(!audit.seconds[1].0);
        for (second, pair) in audit.seconds.windows(2).enumerate() {
            let [(_, start), (is_counted, end)] = *pair else { unreachable!() };
            // A whole line's frames begin anywhere, and a bundle's where the line's do.
            let bytes = &played[start.next_multiple_of(32)..end];
            let counts_on = |offset: usize| {
                let samples: Vec<u8> = bytes.iter().skip(offset).step_by(32).copied().collect();
                samples.windows(2).all(|pair| u16::from(pair[1]) == (u16::from(pair[0]) + 1) % 199)
            };
            let is_clean = if service.bundles().is_empty() { (0..3).any(counts_on) } else { counts_on(timeslot) };
            prop_assert!(is_clean || is_counted, "{service}: second {}, {:?}", second + 1, audit.rig.status());
        }
    }

    #[test]
    fn the_drift_is_the_clocks_whatever_the_path_has_done(
        ppm in -40.0..40.0f64, delays in prop::collection::vec(prop_oneof![0..2500u64, 0..60u64], 1..4), outage in 0..1500u64,
    ) {
        let mut rig = offset_rig(&satop(LineType::E1), formats()[0], ClockMode::Internal, ppm);
        rig.run(ms(1000));
        rig.run_impaired(ms(outage), |_, _| vec![]);
        let mut rng = fastrand::Rng::with_seed(1);
        for delay in delays {
            rig.run_impaired(ms(6200), |_, _| vec![Duration::from_micros(delay + rng.u64(..100))]);
        }
        prop_assert!((rig.status().drift_ppm.unwrap() - ppm).abs() < 1.5, "{:?}", rig.status());
    }
}

#[test]
fn the_fill_is_of_the_last_half_second_or_there_is_none() {
    let mut rig = offset_rig(&satop(LineType::E1), formats()[0], ClockMode::Internal, 10.0);
    rig.run(ms(3000));
    assert!(rig.status().fill.is_some() && rig.status().drift_ppm.is_some());
    rig.run_impaired(ms(1100), |_, _| vec![]);
    assert_eq!((rig.status().fill, rig.status().drift_ppm), (None, None));
    rig.run_impaired(ms(100), |_, _| vec![ms(2)]);
    assert!((1900.0..2100.0).contains(&rig.status().fill.unwrap().mean_us), "{:?}", rig.status());
}

#[test]
fn a_short_gap_costs_no_structured_service_its_framing_and_a_long_one_brings_ais() {
    let format = formats()[0];
    let mut services = constant_rate_services(format, None);
    let one_cell = Payload::Aal1Structured { timeslots: format.timeslots(), cells: 1, cas: None };
    services.push(Service::new(one_cell, None, 1496).unwrap());
    for service in services.iter().filter(|service| !service.bundles().is_empty()) {
        for (gap, has_alarm) in [(2, false), (8, false), (100, true)] {
            let source = framed(format, &mut random_frames(1, 4000), |_| [5; 32]);
            let mut rig = Rig::with_lines(format, ClockMode::Internal, &source);
            let mut treatment = Treatment::default_for(service, LineType::E1);
            treatment.on_remote_fault = FaultAction::Ais;
            rig.connect(ID, service, treatment, 1);
            rig.run(ms(200));
            rig.run_impaired(ms(gap), |_, _| vec![]);
            rig.run(ms(100));
            let frames = deframed(format, &rig.far.played(0));
            let is_lost = frames[800..].iter().any(|(.., alarm)| alarm.is_some());
            assert_eq!(is_lost, has_alarm, "{service}, {gap} ms");
        }
    }
}

#[test]
fn frequent_gaps_do_not_freeze_the_fill_or_the_drift() {
    for gap in [5, 30] {
        let mut rig = offset_rig(&satop(LineType::E1), formats()[0], ClockMode::Internal, 20.0);
        rig.run_impaired(ms(1200), |_, _| vec![ms(1)]);
        for _ in 0..70 {
            rig.run_impaired(ms(gap), |_, _| vec![]);
            rig.run(ms(300));
        }
        let status = rig.status();
        // The start behind a queue is corrected amid short gaps, but only after the outages.
        let expected = if gap == 5 { 4300.0..4500.0 } else { 5300.0..5600.0 };
        assert!(expected.contains(&status.fill.unwrap().mean_us), "{gap} ms: {status:?}");
        assert_eq!(status.drift_ppm.map(f64::round), (gap == 5).then_some(20.0), "{gap} ms");
        rig.run(ms(1500));
        assert!(rig.status().fill.unwrap().mean_us < 4500.0, "{gap} ms: {:?}", rig.status());
    }
}
