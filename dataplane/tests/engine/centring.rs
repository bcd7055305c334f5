//! Whatever a start or an outage does, the delay returns to its set value.

use std::time::Duration;

use plesio_dataplane::*;
use proptest::prelude::*;

use crate::rig::*;
use crate::timing::{constant_rate_services, formats, offset_rig};

fn off_centre_us(rig: &Rig) -> f64 {
    (rig.status().fill.unwrap().max_us - 4000.0).abs()
}

pub(crate) fn add_to_sequence(frame: &mut [u8], jump: u16) {
    let sequence = u16::from_be_bytes([frame[BODY + 2], frame[BODY + 3]]).wrapping_add(jump);
    frame[BODY + 2..BODY + 4].copy_from_slice(&sequence.to_be_bytes());
}

fn services() -> impl Strategy<Value = Service> {
    prop::sample::select(constant_rate_services(formats()[0], None))
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(48))]

    #[test]
    fn after_a_start_behind_a_queue(service in services(), queue in 600..3000u64, lasts in 100..3000u64, is_adaptive: bool) {
        let clock = if is_adaptive { ClockMode::Adaptive } else { ClockMode::Internal };
        let mut rig = offset_rig(&service, formats()[0], clock, 0.0);
        rig.run_impaired(ms(lasts), |_, _| vec![Duration::from_micros(queue)]);
        rig.run(ms(if is_adaptive { 20_000 } else { 3000 }));
        prop_assert!(off_centre_us(&rig) <= 125.0 && rig.status().counters.recentres == 1, "{service}: {:?}", rig.status());
    }

    #[test]
    fn a_queue_that_clears_before_playout_starts_costs_no_correction(service in services(), queue in 600..5000u64) {
        let mut rig = offset_rig(&service, formats()[0], ClockMode::Internal, 0.0);
        let mut treatment = Treatment::default_for(&service, LineType::E1);
        treatment.jitter_buffer = ms(100);
        rig.near.engine.remove_pseudowire(ID);
        rig.far.engine.remove_pseudowire(ID);
        rig.connect(ID, &service, treatment, 1);
        rig.run_impaired(ms(20), |_, _| vec![Duration::from_micros(queue)]);
        rig.run(ms(3000));
        let fill = rig.status().fill.unwrap();
        prop_assert_eq!(rig.status().counters.recentres, 0, "{}: {:?}", service, fill);
    }

    #[test]
    fn after_an_outage_that_changes_the_path(service in services(), before in 0..3000u64, after in 0..3000u64) {
        let mut rig = offset_rig(&service, formats()[0], ClockMode::Internal, 0.0);
        rig.run_impaired(ms(1000), |_, _| vec![Duration::from_micros(before)]);
        rig.run_impaired(ms(200), |_, _| vec![]);
        rig.run_impaired(ms(2500), |_, _| vec![Duration::from_micros(after)]);
        let tolerance = if service.bundles().is_empty() { 125.0 } else { 200.0 };
        prop_assert!(off_centre_us(&rig) <= tolerance, "{service}: {:?}", rig.status());
    }

    #[test]
    fn after_quick_restarts_of_the_far_end(pauses in prop::collection::vec(0..1500u64, 1..6)) {
        let mut rig = offset_rig(&satop(LineType::E1), formats()[0], ClockMode::Internal, 0.0);
        rig.run(ms(700));
        let mut delay = Duration::ZERO;
        for (restart, pause) in (1..).zip(&pauses) {
            delay += Duration::from_micros(*pause);
            rig.run_impaired(ms(700), |_, frame| {
                add_to_sequence(frame, 9000 * restart);
                vec![delay]
            });
        }
        prop_assert!(off_centre_us(&rig) <= 130.0, "{:?}", rig.status());
        prop_assert_eq!(rig.status().counters.restarts, pauses.len() as u64);
    }

    #[test]
    fn a_signal_that_returns_at_another_phase_loses_no_bit(before in 0..3000u64, after in 0..3000u64) {
        let source = random_bytes(1, 256_000 * 4);
        let service = satop(LineType::E1);
        let mut rig = Rig::with_lines(LineFormat::unframed(LineType::E1), ClockMode::Internal, &source);
        rig.connect(ID, &service, Treatment::default_for(&service, LineType::E1), 1);
        rig.near.engine.cut_line(LINE, true);
        rig.run_impaired(ms(1200), |_, _| vec![Duration::from_micros(before)]);
        rig.run_impaired(ms(10), |_, _| vec![Duration::from_micros(after)]);
        rig.near.engine.cut_line(LINE, false);
        let first = rig.near.tapes[0].lock().unwrap().position;
        rig.run_impaired(ms(2000), |_, _| vec![Duration::from_micros(after)]);
        prop_assert!(find(&rig.far.played(0), &source[first..first + 500_000]).is_some());
        prop_assert!(off_centre_us(&rig) <= 130.0, "{:?}", rig.status());
    }
}

#[test]
fn one_frame_a_packet_needs_only_half_a_millisecond_of_buffer() {
    let source = random_bytes(1, 256_000 * 2);
    let payload = Payload::Satop { line_type: LineType::E1, bytes: 32, octet_aligned: false };
    let service = Service::new(payload, None, 1496).unwrap();
    let mut treatment = Treatment::default_for(&service, LineType::E1);
    treatment.jitter_buffer = Duration::from_micros(500);
    let mut rig = Rig::with_lines(LineFormat::unframed(LineType::E1), ClockMode::Internal, &source);
    rig.connect(ID, &service, treatment, 1);
    let mut rng = fastrand::Rng::with_seed(1);
    rig.run_impaired(ms(1900), |_, _| vec![Duration::from_micros(rng.u64(..200))]);
    // A frame's time and half the buffer are 96 bytes, and the first packets' jitter is 51 at most.
    assert!(
        find(&rig.far.played(0), &source[..480_000]).is_some_and(|lag| (96..148).contains(&lag))
    );
}
