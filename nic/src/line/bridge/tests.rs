//! The PSN-bound queue between a modelled device and a modelled engine, in virtual time.

use std::time::Duration;

use plesio_dataplane::{Demand, LineType, Supply, Time};
use proptest::prelude::*;

use super::psn_bound::{Conditions, PsnBoundReader, PsnBoundWriter, queue};
use super::timing::{DeviceSetup, Timing};

const MICROSECOND: u64 = 1000;
const FAR_PATIENCE: Duration = Duration::from_micros(3500);
const FRAME_LEN: usize = 32;

/// A packet as the engine sent it.
struct Sent {
    at: u64,
    /// The number of its first frame, unless it had no signal.
    frame: Option<u64>,
}

struct Rig {
    writer: PsnBoundWriter,
    reader: PsnBoundReader,
    packet_frames: u64,
    /// All in microseconds.
    now: u64,
    due: i64,
    sent: Vec<Sent>,
}

impl Rig {
    fn new(
        packet_frames: u64,
        hold: Duration,
        is_device_paced: bool,
        multiframe_len: usize,
    ) -> Rig {
        let setup = DeviceSetup::new(2 * hold, None);
        let (writer, reader) = queue(Timing {
            line_type: LineType::E1,
            setup,
            hold,
            is_device_paced,
            multiframe_len,
            allowed_lateness: None,
        });
        let now = 1_000_000;
        Rig { writer, reader, packet_frames, now, due: now as i64, sent: Vec::new() }
    }

    /// Serves the engine's timer up to `until`, and once more then, as when it is woken.
    fn run(&mut self, until: u64) {
        let len = self.packet_frames as usize * FRAME_LEN;
        loop {
            let demand =
                Demand::new(len, Time::from_nanos(self.due as u64 * MICROSECOND), FAR_PATIENCE);
            let conditions = Conditions { is_carried: true, is_faulty: false };
            match self.reader.supply(demand, Time::from_nanos(self.now * MICROSECOND), conditions) {
                Supply::Shift(nanos) => self.due += nanos / MICROSECOND as i64,
                Supply::Later(_) if self.now >= until => return,
                Supply::Later(time) => {
                    assert!(time.as_nanos() > self.now * MICROSECOND);
                    self.now = time.as_nanos().div_ceil(MICROSECOND).min(until);
                }
                _ => {
                    let mut bits = vec![0; len];
                    let has_signal = self.reader.read(&mut bits);
                    let last = u64::from_be_bytes(bits[len - FRAME_LEN..][..8].try_into().unwrap());
                    let frame = has_signal.then(|| (last + 1).saturating_sub(self.packet_frames));
                    self.sent.push(Sent { at: self.now, frame });
                    self.due += 125 * self.packet_frames as i64;
                }
            }
        }
    }

    /// The device hands over these frames, each with its number in it.
    fn deliver(&mut self, at: u64, frames: std::ops::Range<u64>) {
        self.run(at);
        let bytes: Vec<u8> = frames.flat_map(|frame| frame.to_be_bytes().repeat(4)).collect();
        self.writer.put(&bytes, Time::from_nanos(self.now * MICROSECOND));
        self.run(at);
    }

    /// Frame 0 is handed over at `start`, with the rest of its burst.
    fn deliver_bursts(
        &mut self,
        start: u64,
        burst: u64,
        bursts: std::ops::Range<u64>,
        lateness: impl Fn(u64) -> u64,
    ) {
        for index in bursts {
            self.deliver(
                start + 125 * burst * index + lateness(index),
                burst * index..burst * (index + 1),
            );
        }
    }

    /// For each packet with a signal, how long after `start` it left, less its place in the stream.
    fn delays(&self, start: u64) -> Vec<i64> {
        self.sent
            .iter()
            .filter_map(|sent| Some(sent.at as i64 - (start + 125 * sent.frame?) as i64))
            .collect()
    }
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(64))]

    #[test]
    fn packets_leave_as_their_bits_come_and_at_the_lines_pace(
        start in 1_010_000..1_020_000u64,
        packet in prop::sample::select(vec![1u64, 2, 4, 8, 16, 32]),
        burst in prop::sample::select(vec![1u64, 8, 32]),
        hold in prop::sample::select(vec![0u64, 2000]),
        is_device_paced: bool,
    ) {
        let mut rig = Rig::new(packet, Duration::from_micros(hold), is_device_paced, 1);
        rig.deliver_bursts(start, burst, 0..12_000 / burst, |_| 0);
        let delays = rig.delays(start);
        let expected = (125 * packet.saturating_sub(burst) + hold) as i64;
        prop_assert!(delays.len() as u64 > 11_000 / packet && delays.iter().all(|delay| *delay == expected), "{delays:?}");
    }

    #[test]
    fn a_spans_late_start_adds_no_delay(burst in 1..=4u64, lateness in prop::collection::vec(0..400u64, 40)) {
        let mut rig = Rig::new(8, Duration::ZERO, true, 256);
        let start = 1_010_000;
        // Its blocks come one by one, a burst at a time. Only one of the first bursts is on time.
        for block in 0..400 {
            let late = lateness.get((block / burst) as usize).filter(|_| block / burst != 2).unwrap_or(&0);
            rig.deliver(start + 1000 * (block - block % burst) + late, 8 * block..8 * (block + 1));
        }
        prop_assert!(rig.delays(start)[200..].iter().all(|delay| *delay == 0));
    }

    #[test]
    fn a_late_device_costs_only_the_bits_that_are_too_late(lateness in 1..90_000u64) {
        let mut rig = Rig::new(8, Duration::ZERO, true, 256);
        let start = 1_010_300;
        // Block 500 comes late, and those behind it no sooner.
        let late = |index: u64| if index >= 500 { lateness.saturating_sub(1000 * (index - 500)) } else { 0 };
        rig.deliver_bursts(start, 8, 0..1500, late);
        let frames: Vec<_> = rig.sent.iter().map(|sent| sent.frame).skip_while(Option::is_none).collect();
        let first = frames[0].unwrap() / 8;
        for (index, frame) in (first..).zip(&frames) {
            prop_assert_eq!(*frame, (late(index) < 3500).then_some(8 * index));
        }
        prop_assert_eq!((first + frames.len() as u64, rig.delays(start).pop()), (1500, Some(0)));
        prop_assert_eq!(rig.reader.underruns, u64::from(lateness >= 3500));
    }

    #[test]
    fn the_delay_returns_whenever_the_device_does(gap in 0..400_000u64, backlog in 0..80u64) {
        let mut rig = Rig::new(8, Duration::ZERO, true, 512);
        rig.deliver_bursts(1_010_000, 8, 0..1000, |_| 0);
        // It comes back at another phase, with some old blocks first.
        let start = 1_010_000 + gap - 1000 * backlog;
        rig.deliver(2_010_000 + gap, 8000..8 * (1001 + backlog));
        rig.deliver_bursts(start, 8, 1001 + backlog..2000, |_| 0);
        prop_assert!((0..=1000).contains(&rig.delays(start).pop().unwrap()));
        // The engine's count of frames and the device's multiframe agree.
        let count = rig.sent.len() as u64;
        let last = rig.sent.last().unwrap();
        prop_assert_eq!((count - 1) % 2, last.frame.unwrap() / 8 % 2);
    }

    #[test]
    fn a_bursty_device_that_loses_some_time_is_found_again(lost in 3600..8000u64) {
        let mut rig = Rig::new(8, Duration::ZERO, true, 1);
        rig.deliver_bursts(1_010_000, 64, 0..100, |_| 0);
        rig.deliver_bursts(1_010_000 + lost, 64, 100..400, |_| 0);
        prop_assert!(rig.sent.iter().rev().take(1000).all(|sent| sent.frame.is_some()));
    }

    #[test]
    fn a_line_that_was_shed_sends_no_old_bits(rested in 200..2000u64) {
        let mut rig = Rig::new(8, Duration::ZERO, true, 256);
        rig.deliver_bursts(1_010_000, 8, 0..100, |_| 0);
        for block in 100..100 + rested {
            rig.writer.put(&[0; 256], Time::from_nanos(1_010_000_000 + 1_000_000 * block));
        }
        rig.now += 1000 * rested;
        rig.due += 1000 * rested as i64;
        rig.sent.clear();
        rig.deliver_bursts(1_010_000, 8, 100 + rested..300 + rested, |_| 0);
        prop_assert!(rig.delays(1_010_000).len() > 150 && rig.delays(1_010_000).iter().all(|delay| *delay == 0));
    }

    #[test]
    fn a_writer_that_is_held_back_loses_nothing(pauses in prop::collection::vec(0..900_000u64, 1..10)) {
        let mut rig = Rig::new(8, Duration::ZERO, false, 1);
        for (index, pause) in (0..).zip(&pauses) {
            rig.deliver(rig.now + 40_000 + pause, 320 * index..320 * (index + 1));
        }
        rig.run(rig.now + 900_000);
        prop_assert!(rig.sent.iter().filter_map(|sent| sent.frame).eq((0..320 * pauses.len() as u64).step_by(8)));
    }
}
