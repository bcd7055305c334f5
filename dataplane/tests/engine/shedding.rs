use plesio_dataplane::*;

use crate::rig::*;

const OTHER: PseudowireId = PseudowireId(1);

fn bundle(timeslots: &str, is_aal2: bool) -> Service {
    let timeslots: Timeslots = timeslots.parse().unwrap();
    let payload = if is_aal2 {
        let trunks = vec![Trunk { timeslots, cid_base: 8 }];
        Payload::Aal2 { trunks, frames: 8, activity: Activity::Always, cas: None }
    } else {
        Payload::Cesopsn { timeslots, bytes: 8 * timeslots.len(), signalling: Signalling::None }
    };
    Service::new(payload, None, 1496).unwrap()
}

#[test]
fn a_whole_line_rests_while_it_is_shed_and_returns_with_its_old_delay() {
    let source = random_bytes(1, 256_000 * 3);
    let service = satop(LineType::E1);
    let mut rig = Rig::with_lines(LineFormat::unframed(LineType::E1), ClockMode::Internal, &source);
    rig.connect(ID, &service, Treatment::default_for(&service, LineType::E1), 1);
    rig.run(ms(100));
    rig.far.engine.shed_pseudowire(ID, rig.now);
    let before = (rig.sent[1].len(), rig.far.played(0).len());
    rig.run(ms(730));
    assert_eq!((rig.sent[1].len(), rig.far.played(0).len()), before);
    assert!(rig.status().shed && rig.status().counters.rx_shed >= 729);
    assert!(rig.far.engine.line_status(LINE, rig.now).unwrap().shed);

    rig.far.engine.restore_pseudowire(ID, rig.now);
    rig.run(ms(1500));
    for end in [&rig.near, &rig.far] {
        let status = end.engine.pseudowire_status(ID, rig.now).unwrap();
        assert!(!status.shed && (status.fill.unwrap().max_us - 4000.0).abs() < 10.0, "{status:?}");
        assert!(find(&source, end.played(0).last_chunk::<100_000>().unwrap()).is_some());
    }
    assert!(rig.sent[1].len() - before.0 <= 1500, "it must not make up for the lost time");
}

#[test]
fn a_bundle_is_shed_and_restored_without_touching_its_neighbour() {
    for is_aal2 in [false, true] {
        let format = LineFormat::new(LineType::E1, Framing::G704, false).unwrap();
        let mut frames = random_frames(1, 16_000);
        let mut rig =
            Rig::with_lines(format, ClockMode::Internal, &framed(format, &mut frames, |_| [0; 32]));
        for (id, service) in [(ID, bundle("1-4", false)), (OTHER, bundle("9-12", is_aal2))] {
            rig.connect(id, &service, Treatment::default_for(&service, LineType::E1), 1);
        }
        rig.run(ms(300));
        rig.far.engine.shed_pseudowire(OTHER, rig.now);
        rig.run(ms(300));
        rig.far.engine.restore_pseudowire(OTHER, rig.now);
        rig.run(ms(1000));
        let played = deframed(format, &rig.far.played(0));
        let slot = |timeslot: usize, range: std::ops::Range<usize>| -> Vec<u8> {
            played[range].iter().map(|(frame, ..)| frame[timeslot]).collect()
        };
        let sent =
            |timeslot: usize| -> Vec<u8> { frames.iter().map(|frame| frame[timeslot]).collect() };
        assert!(find(&sent(1), &slot(1, 400..12_000)).is_some());
        assert!(slot(9, 2500..4700).iter().all(|byte| *byte == 0xFF));
        assert!(find(&sent(9), &slot(9, 5200..12_000)).is_some());
    }
}
