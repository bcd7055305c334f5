use std::time::Duration;

use plesio_dataplane::*;

use crate::rig::*;
use crate::structured::abcd_at;

const L: u8 = 0x08;
const R: u8 = 0x04;

fn e1_cas() -> LineFormat {
    LineFormat::new(LineType::E1, Framing::G704, true).unwrap()
}

fn cesopsn(signalling: Signalling) -> Payload {
    Payload::Cesopsn { timeslots: "1-4".parse().unwrap(), bytes: 32, signalling }
}

fn aal1() -> Payload {
    Payload::Aal1Structured {
        timeslots: "1-4".parse().unwrap(),
        cells: 1,
        cas: Some(CasFraming::E1),
    }
}

fn structured_rig(payload: Payload, adjust: impl FnOnce(&mut Treatment)) -> Rig {
    let mut rig = Rig::with_lines(
        e1_cas(),
        ClockMode::Internal,
        &framed(e1_cas(), &mut random_frames(1, 50_000), |_| abcd_at(0)),
    );
    let service = Service::new(payload, None, 1496).unwrap();
    let mut treatment = Treatment::default_for(&service, LineType::E1);
    adjust(&mut treatment);
    rig.connect(ID, &service, treatment, 1);
    rig.run(ms(100));
    rig
}

/// Whether timeslot 1 has data, its ABCD bits, and the line's alarm.
fn outcome(rig: &Rig) -> (bool, u8, Option<Alarm>) {
    let frames = deframed(e1_cas(), &rig.far.played(0));
    let (frame, abcd, alarm) = frames.last().unwrap();
    (frame[1] != 0xFF, abcd.unwrap()[1], *alarm)
}

fn run_with_flags(rig: &mut Rig, flags: u8) {
    rig.run_impaired(ms(100), |_, frame| {
        frame[BODY] = flags;
        vec![Duration::ZERO]
    });
}

#[test]
fn cesopsn_follows_the_l_and_m_table() {
    use {FaultAction as Fault, RdiAction as Rdi};
    let live = abcd_at(0)[1];
    let idle = 0b1101;
    for (flags, fault, rdi, expected, is_malformed) in [
        (0, Fault::Ais, Rdi::Rai, (true, live, None), false),
        (0b10, Fault::Ais, Rdi::None, (true, live, None), false),
        (0b10, Fault::None, Rdi::Rai, (true, live, Some(Alarm::Rai)), false),
        (0b10, Fault::None, Rdi::Idle, (false, idle, None), false),
        (L, Fault::None, Rdi::Rai, (false, live, None), false),
        (L, Fault::Idle, Rdi::Rai, (false, idle, None), false),
        (L, Fault::Ais, Rdi::Rai, (false, live, Some(Alarm::Ais)), false),
        (R, Fault::Ais, Rdi::None, (true, live, None), false),
        (R, Fault::Ais, Rdi::Rai, (true, live, Some(Alarm::Rai)), false),
        (0b01, Fault::None, Rdi::None, (false, live, None), true),
        (L | 0b01, Fault::None, Rdi::None, (false, live, None), true),
        (L | 0b10, Fault::None, Rdi::None, (false, live, None), true),
        (L | 0b11, Fault::None, Rdi::None, (false, live, None), true),
    ] {
        let mut rig = structured_rig(cesopsn(Signalling::Trunk(CasFraming::E1)), |treatment| {
            treatment.on_remote_fault = fault;
            treatment.on_remote_rdi = rdi;
        });
        run_with_flags(&mut rig, flags);
        assert_eq!(
            (outcome(&rig), rig.status().counters.malformed > 0),
            (expected, is_malformed),
            "flags {flags:04b}"
        );
    }
}

#[test]
fn tdmoip_has_its_own_rules() {
    for (flags, has_data, alarm, is_fault, is_malformed) in [
        (R, true, Some(Alarm::Rai), false, false),
        (L, false, None, true, false),
        (L | 0b01, true, None, false, false),
        (L | 0b10, true, None, false, false),
        (L | 0b11, false, None, false, true),
        (0b10, false, None, false, true),
    ] {
        let mut rig = structured_rig(aal1(), |treatment| treatment.on_remote_rdi = RdiAction::Rai);
        run_with_flags(&mut rig, flags);
        let outcome = outcome(&rig);
        let status = rig.status();
        assert_eq!(
            (outcome.0, outcome.2, status.remote.fault, status.counters.malformed > 0),
            (has_data, alarm, is_fault, is_malformed)
        );
    }
}

#[test]
fn a_line_fault_sets_l_and_a_remote_alarm_sets_m_or_r() {
    for (payload, remote_alarm_flags) in [(cesopsn(Signalling::None), 0b10), (aal1(), R)] {
        let mut rig = structured_rig(payload, |treatment| treatment.suppress_payload = true);
        let mut framer = Framer::new(e1_cas());
        let mut yellow = Vec::new();
        framer.set_remote_alarm(true);
        framer.emit(&mut random_frames(2, 1200), &mut yellow);
        *rig.near.tapes[0].lock().unwrap() = Tape { source: yellow, ..Tape::default() };
        rig.run(ms(100));
        assert_eq!(rig.sent[0].last().unwrap()[BODY], remote_alarm_flags);
        rig.run(ms(100));
        assert_eq!(rig.sent[0].last().unwrap()[BODY..BODY + 2], [L, 4]);
        assert_eq!(rig.near.engine.line_status(LINE, rig.now).unwrap().alarms, [Alarm::Los]);
        assert_eq!(deframed(e1_cas(), &rig.near.played(0)).last().unwrap().2, Some(Alarm::Rai));
        assert_eq!((rig.status().remote.fault, rig.status().playout), (true, PlayoutState::Normal));
    }
}

#[test]
fn a_damaged_cell_header_costs_its_packet_alone() {
    let mut rig = structured_rig(aal1(), |_| {});
    rig.run_impaired(ms(100), |number, frame| {
        frame[BODY + 4] ^= u8::from(number == 100) << 2;
        vec![Duration::ZERO]
    });
    let idle = deframed(e1_cas(), &rig.far.played(0))[500..]
        .iter()
        .filter(|(frame, ..)| frame[1] == 0xFF)
        .count();
    assert!((11..=12).contains(&idle));
    assert_eq!(rig.status().counters.malformed, 1);
}

#[test]
fn signalling_packets_go_three_times_and_then_every_five_seconds() {
    let mut rig = structured_rig(cesopsn(Signalling::Packets), |_| {});
    let signalling = |rig: &Rig| {
        rig.sent[0].iter().filter(|frame| frame[BODY] == 0b11).cloned().collect::<Vec<_>>()
    };
    let at_start = signalling(&rig);
    let events: Vec<u8> =
        (1..=4).flat_map(|timeslot| [144 + abcd_at(0)[timeslot], 0, 0, 0]).collect();
    assert_eq!(at_start.iter().filter(|frame| frame[BODY + 4..BODY + 20] == events).count(), 3);
    rig.run(ms(4800));
    assert_eq!(signalling(&rig).len(), at_start.len());
    rig.run(ms(300));
    assert_eq!(signalling(&rig).len(), at_start.len() + 1);
    // The far end's R bit comes and goes.
    rig.run_impaired(ms(100), |_, _| vec![]);
    rig.run(ms(100));
    assert_eq!(signalling(&rig).len(), at_start.len() + 4);
}

#[test]
fn a_t3_gets_framed_ais_and_other_lines_all_ones() {
    for line_type in [LineType::E1, LineType::T1, LineType::E3, LineType::T3] {
        let mut rig = Rig::with_lines(LineFormat::unframed(line_type), ClockMode::Internal, &[]);
        rig.connect(ID, &satop(line_type), Treatment::default_for(&satop(line_type), line_type), 1);
        rig.run(ms(20));
        let played = rig.far.played(0);
        assert_eq!((rig.sent[0][5][BODY], rig.status().remote.fault), (L, true));
        assert_eq!(played.iter().all(|&byte| byte == 0xFF), line_type != LineType::T3);
        assert_eq!(
            played[595..],
            played[..played.len() - 595],
            "the signal runs on across packets"
        );
    }
}

#[test]
fn a_bundle_that_was_never_signalled_plays_idle_code_then_ais_and_starts_with_its_label() {
    let source = framed(e1_cas(), &mut random_frames(1, 10_000), |_| abcd_at(0));
    let mut rig = Rig::with_lines(e1_cas(), ClockMode::Internal, &source);
    let service = Service::new(cesopsn(Signalling::Trunk(CasFraming::E1)), None, 1496).unwrap();
    let mut treatment = Treatment::default_for(&service, LineType::E1);
    treatment.idle_code = 0x54;
    treatment.idle_abcd = 0b1001;
    treatment.on_remote_fault = FaultAction::Ais;
    for end in [&mut rig.near, &mut rig.far] {
        let setup = PseudowireSetup::new(service.clone(), vec![LINE], treatment, 1);
        end.engine.add_pseudowire(ID, setup, Time::ZERO).unwrap();
    }
    rig.run(ms(505));
    let (frame, abcd, alarm) = deframed(e1_cas(), &rig.far.played(0)).pop().unwrap();
    assert_eq!(
        (&frame[4..6], &abcd.unwrap()[4..6], alarm),
        (&[0x54, 0xFF][..], &[0b1001, 0b1101][..], None)
    );
    assert_eq!(rig.status().playout, PlayoutState::Starting);

    // It ends in the middle of a multiframe.
    rig.run(ms(10));
    assert_eq!(
        (outcome(&rig).2, rig.status().playout),
        (Some(Alarm::Ais), PlayoutState::PacketLoss)
    );
    for end in [&mut rig.near, &mut rig.far] {
        end.engine.set_forwarding(ID, &forwarding(ID), rig.now);
    }
    rig.run(ms(100));
    assert_eq!(
        (outcome(&rig), rig.status().playout),
        ((true, abcd_at(0)[1], None), PlayoutState::Normal)
    );
    assert!(rig.sent[0].iter().all(|packet| packet[BODY] & L == 0));
}
