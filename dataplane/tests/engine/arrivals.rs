//! With its driver's stamps, a late worker does not look like a late packet.

use std::time::Duration;

use plesio_dataplane::*;

use crate::rig::*;
use crate::timing::{constant_rate_services, formats, offset_rig};

const STAMPED: fn(Time) -> Option<Time> = Some;
const UNSTAMPED: fn(Time) -> Option<Time> = |_| None;

/// What a late worker must leave alone.
#[derive(Debug, PartialEq)]
struct Outcome {
    clock: ClockStatus,
    variation: Percentiles,
    fill: BufferFill,
    counters: Counters,
}

fn outcome(rig: &Rig) -> Outcome {
    let status = rig.status();
    Outcome {
        clock: rig.far.engine.clock_status(LINE, rig.now).unwrap(),
        variation: status.delay_variation.unwrap(),
        fill: status.fill.unwrap(),
        counters: status.counters,
    }
}

/// Runs for a whole number of `period`s, in each of which the far worker sleeps until the very end.
fn run_drowsy(rig: &mut Rig, duration: Duration, period: Duration) {
    let end = rig.now + duration;
    while rig.now < end {
        rig.far_wakes = rig.now + (period - Duration::from_nanos(1));
        rig.run(period);
    }
}

#[test]
fn a_late_worker_moves_neither_the_variation_nor_the_clock() {
    for format in formats() {
        for service in constant_rate_services(format, None) {
            let run = |stamp, is_late: bool| {
                let mut rig = offset_rig(&service, format, ClockMode::Adaptive, 50.0);
                rig.stamp = stamp;
                rig.run(ms(1000));
                if is_late {
                    run_drowsy(&mut rig, ms(6000), ms(3));
                } else {
                    rig.run(ms(6000));
                }
                rig.run(ms(20));
                (outcome(&rig), rig.far.played(0))
            };
            let (punctual, punctual_bits) = run(UNSTAMPED, false);
            let (stamped, stamped_bits) = run(STAMPED, true);
            let (unstamped, _) = run(UNSTAMPED, true);
            let phase_error = |it: &Outcome| (it.clock.phase_s - punctual.clock.phase_s).abs();
            // AAL2 gives recovery only the last of the packets that it is handed together.
            let is_aal2 = matches!(service.payload(), Payload::Aal2 { .. });
            let tolerance = if is_aal2 { 1e-6 } else { 1e-8 };
            assert!(phase_error(&stamped) < tolerance, "{service}: {stamped:?} {punctual:?}");
            assert!(stamped.variation.max_us <= punctual.variation.max_us + 1.0, "{service}");
            assert!((stamped.fill.mean_us - punctual.fill.mean_us).abs() < 1.0, "{service}");
            assert_eq!(stamped.counters, punctual.counters, "{service}");
            assert!(stamped_bits == punctual_bits, "{service}");

            assert!(phase_error(&unstamped) > 10.0 * tolerance, "{service}: {unstamped:?}");
            assert!(unstamped.variation.max_us > 1000.0, "{service}: {unstamped:?}");
        }
    }
}

#[test]
fn a_worker_that_is_late_for_the_first_packets_starts_in_the_centre() {
    let run = |stamp| {
        let mut rig = offset_rig(&satop(LineType::E1), formats()[0], ClockMode::Internal, 0.0);
        rig.stamp = stamp;
        // Even the newest packet has waited for most of a millisecond whenever the worker wakes.
        rig.run(Duration::from_micros(900));
        run_drowsy(&mut rig, ms(900), ms(3));
        rig.run(ms(3000));
        outcome(&rig)
    };
    let stamped = run(STAMPED);
    assert!((stamped.fill.max_us - 4000.0).abs() < 5.0, "{stamped:?}");
    assert_eq!(stamped.counters.recentres, 0);
    assert_eq!(run(UNSTAMPED).counters.recentres, 1);
}

#[test]
fn a_stall_of_many_buffers_loses_no_stamped_packet() {
    for format in formats() {
        for service in constant_rate_services(format, None) {
            let run = |stall: Duration| {
                let mut rig = offset_rig(&service, format, ClockMode::Internal, 0.0);
                rig.stamp = STAMPED;
                rig.run(ms(1000));
                rig.far_wakes = rig.now + stall;
                rig.run(ms(1000));
                (outcome(&rig), rig.far.played(0))
            };
            let (punctual, punctual_bits) = run(Duration::ZERO);
            let (stalled, stalled_bits) = run(ms(100));
            assert_eq!(stalled, punctual, "{service}");
            assert!(stalled_bits == punctual_bits, "{service}");
        }
    }
}

#[test]
fn packets_that_another_worker_holds_up_are_lost_without_a_shift() {
    for format in formats() {
        for service in constant_rate_services(format, None) {
            let mut rig = offset_rig(&service, format, ClockMode::Internal, 0.0);
            rig.stamp = STAMPED;
            rig.run(ms(2000));
            let before = outcome(&rig);
            rig.far_hears = rig.now + ms(60);
            rig.run(ms(2000));
            let after = outcome(&rig);
            assert!(after.counters.late > 20, "{service}: {after:?}");
            assert_eq!(after.counters.recentres, 0, "{service}");
            assert!((after.fill.max_us - before.fill.max_us).abs() < 1.0, "{service}: {after:?}");
        }
    }
}
