use proptest::prelude::*;

use super::*;

/// A pseudowire of 1,000 packets a second that has just come up.
struct Circuit {
    monitor: Monitor,
    status: PseudowireStatus,
    wall: u64,
}

impl Circuit {
    fn new(wall: u64) -> Circuit {
        let status = PseudowireStatus {
            playout: PlayoutState::Starting,
            remote: Default::default(),
            counters: Default::default(),
            fill: None,
            delay_variation: None,
            drift_ppm: None,
            protection: None,
            shed: false,
            is_refusing: false,
            damage: Default::default(),
        };
        let mut circuit = Circuit { monitor: Monitor::default(), status, wall };
        circuit.run(1, |status| status.playout = PlayoutState::Normal);
        circuit
    }

    fn run(&mut self, seconds: usize, change: impl Fn(&mut PseudowireStatus)) {
        for _ in 0..seconds {
            self.status.counters.rx += 1000;
            change(&mut self.status);
            self.monitor.observe(&self.status, &Thresholds::default(), self.wall);
            self.wall += 1;
        }
    }
}

fn lose(status: &mut PseudowireStatus, packets: u64) {
    status.counters.rx -= packets;
    status.counters.missing += packets;
}

#[test]
fn each_alarm_is_raised_in_the_third_second_and_cleared_in_the_tenth() {
    let causes: [fn(&mut PseudowireStatus); 8] = [
        |status| status.counters.outages += 1,
        |status| lose(status, 11),
        |status| status.counters.stray += 1,
        |status| status.counters.malformed += 1,
        |status| status.counters.overruns += 1,
        |status| status.counters.underruns += 1,
        |status| status.remote.fault = true,
        |status| status.remote.loss = true,
    ];
    let mend = |status: &mut PseudowireStatus| status.remote = Default::default();
    for (defect, cause) in Defect::ALL.iter().zip(causes) {
        let mut circuit = Circuit::new(0);
        for (seconds, is_faulty, is_raised) in [
            (2, true, false),
            (1, false, false),
            (2, true, false),
            (1, true, true),
            (9, false, true),
            (1, true, true),
            (9, false, true),
            (1, false, false),
        ] {
            circuit.run(seconds, if is_faulty { cause } else { mend });
            assert_eq!(circuit.monitor.alarms(), Vec::from_iter(is_raised.then_some(*defect)));
        }
        assert_eq!(circuit.monitor.total().fc, u32::from(*defect == Defect::PacketLoss));
    }
}

#[test]
fn history_keeps_a_day_and_grows_only_as_it_fills() {
    let mut circuit = Circuit::new(899);
    assert_eq!(circuit.monitor.history.quarters.capacity(), 0);
    circuit.run(900 * 100, |status| lose(status, 1));
    let quarters: Vec<_> = circuit.monitor.quarters().collect();
    assert_eq!(
        (quarters.len(), circuit.monitor.history.quarters.capacity(), size_of::<Quarter>()),
        (97, 97, 48)
    );
    assert_eq!((quarters[0].start, quarters[96].start), (90_000, 3600));
    assert!(quarters.iter().all(|quarter| (
        quarter.counts.es,
        quarter.counts.ses,
        quarter.counts.missing_pkts
    ) == (900, 0, 900)));
}

#[test]
fn a_step_of_the_wall_clock_loses_no_second_and_repeats_no_quarter() {
    let mut circuit = Circuit::new(9889);
    circuit.run(20, |_| {});
    for step in [-60, 5000, -14_000] {
        circuit.wall = circuit.wall.wrapping_add_signed(step);
        circuit.run(100, |_| {});
    }
    let quarters = circuit.monitor.quarters().map(|it| (it.start, it.counts.seconds));
    assert_eq!(Vec::from_iter(quarters), [(900, 100), (14_400, 100), (9900, 110), (9000, 10)]);
}

proptest! {
    /// The model looks ahead, as G.826's definition does; the monitor can't.
    #[test]
    fn seconds_are_classed_as_g826_defines(runs in prop::collection::vec((prop::sample::select(&[0u64, 1, 299, 300, 1000][..]), 1..14usize), 1..20), start in 800..899u64) {
        let losses: Vec<u64> = runs.iter().flat_map(|(lost, len)| vec![*lost; *len]).collect();
        let mut circuit = Circuit::new(start);
        losses.iter().for_each(|lost| circuit.run(1, |status| lose(status, *lost)));
        let mut expected = [[0; 3]; 2];
        let mut is_unavailable = false;
        for (at, lost) in losses.iter().enumerate() {
            if losses.get(at..at + 10).is_some_and(|next| next.iter().all(|lost| (*lost >= 300) != is_unavailable)) {
                is_unavailable = !is_unavailable;
            }
            let classes = [!is_unavailable && *lost > 0, !is_unavailable && *lost >= 300, is_unavailable];
            let quarter = &mut expected[(start as usize + 1 + at) / 900];
            quarter.iter_mut().zip(classes).for_each(|(sum, applies)| *sum += u32::from(applies));
        }
        for Quarter { start, counts } in circuit.monitor.quarters() {
            prop_assert_eq!([counts.es, counts.ses, counts.uas], expected[*start as usize / 900]);
        }
        prop_assert_eq!(circuit.monitor.total().uas, expected[0][2] + expected[1][2]);
    }
}
