//! Holds the placing of a packet's PDUs together against placing each alone.

use std::collections::BTreeMap;
use std::time::Duration;

use fastrand::Rng;
use proptest::prelude::*;

use super::*;
use crate::adapter::LineAlarms;
use crate::wire::aal2::Header;
use crate::wire::control_word::Flags;
use crate::{Activity, CasFraming, LineType, Payload, PerTimeslot, PseudowireStatus, Timeslots};

/// The times that each channel's samples are sent, in one test.
const ROUNDS: usize = 600;

#[derive(Clone, Debug)]
struct Circuit {
    trunks: Vec<Trunk>,
    duration: usize,
    activity: Activity,
    pdus_per_packet: usize,
    /// Zero for a far end that does not count.
    count_step: u8,
    sends_hec: bool,
    /// In PDUs.
    buffer: u32,
    is_steered: bool,
}

fn circuits() -> impl Strategy<Value = Circuit> {
    let timeslots = prop_oneof![Just(u32::MAX), any::<u32>()]
        .prop_map(|bits| (1..32).filter(|slot| (bits | 4) >> slot & 1 != 0).collect::<Timeslots>());
    let trunks = prop::collection::vec(timeslots, 1..3).prop_map(|sets| {
        let trunk = |(timeslots, cid_base)| Trunk { timeslots, cid_base };
        sets.into_iter().zip([8, 39]).map(trunk).collect()
    });
    (
        trunks,
        prop_oneof![Just(8), Just(16), 1..64usize],
        prop::sample::select(vec![Activity::Always, Activity::Voice]),
        prop_oneof![3 => Just(31), 1 => 1..64usize],
        prop_oneof![3 => Just(1), 1 => Just(0)],
        any::<bool>(),
        4..40u32,
        any::<bool>(),
    )
        .prop_map(
            |(
                trunks,
                duration,
                activity,
                pdus_per_packet,
                count_step,
                sends_hec,
                buffer,
                is_steered,
            )| {
                Circuit {
                    trunks,
                    duration,
                    activity,
                    pdus_per_packet,
                    count_step,
                    sends_hec,
                    buffer,
                    is_steered,
                }
            },
        )
}

#[derive(Clone)]
struct Sent {
    flags: Flags,
    sequence: u16,
    payload: Vec<u8>,
}

/// By their arrival, and then by the order in which they were sent.
type Arrivals = BTreeMap<(Time, usize), Sent>;

impl Circuit {
    fn period(&self) -> i64 {
        self.duration as i64 * FRAME
    }

    fn pdu(&self, cid: u8, uui: u8, data: &[u8]) -> Vec<u8> {
        let mut header = Header { cid, len: data.len(), uui }.emit();
        if !self.sends_hec {
            header[2] &= 0xE0;
        }
        [&header, data].concat()
    }

    /// The payloads of one round. `is_odd` makes some of the far end's PDUs unlike the rest.
    fn payloads(&self, round: usize, active: u32, is_odd: bool, rng: &mut Rng) -> Vec<Vec<u8>> {
        let count = (round as u8).wrapping_mul(self.count_step) % aal2::VOICE_COUNTS;
        let mut payloads = Vec::new();
        for trunk in &self.trunks {
            let mut pdus = Vec::new();
            for timeslot in trunk.timeslots.iter().filter(|slot| active >> slot & 1 != 0) {
                let cid = trunk.cid_base + timeslot as u8;
                let mut data = vec![0; self.duration];
                rng.fill(&mut data);
                pdus.push(match is_odd.then(|| rng.u8(..60)) {
                    Some(0) => self.pdu(cid, aal2::UUI_CAS, &aal2::cas_payload(0, rng.u8(..16))),
                    Some(1) => self.pdu(cid, rng.u8(..32), &data),
                    Some(2) => self.pdu(rng.u8(..80), count, &data),
                    Some(3) => self.pdu(cid, count, &data[rng.usize(..data.len())..]),
                    Some(4) => [self.pdu(cid, count, &data), vec![0; rng.usize(1..12)]].concat(),
                    _ => self.pdu(cid, count, &data),
                });
            }
            if is_odd && rng.bool() {
                rng.shuffle(&mut pdus);
            }
            payloads.extend(pdus.chunks(self.pdus_per_packet).map(<[_]>::concat));
        }
        payloads
    }

    /// The first quarter is sound. After that, each round has a mishap with the chance `risk`.
    fn traffic(&self, risk: f64, rng: &mut Rng) -> Arrivals {
        let longest_delay = self.period() * i64::from(self.buffer);
        let mut arrivals = Arrivals::new();
        let mut sequence = rng.u16(..);
        let mut active = u32::MAX;
        let mut path_delay = 0;
        let mut outage_end = 0;
        for round in 0..ROUNDS {
            let mishap = (round >= ROUNDS / 4 && rng.f64() < risk).then(|| rng.u8(..14));
            match mishap {
                Some(0) => active = rng.u32(..),
                Some(1) => active = u32::MAX,
                Some(2) => path_delay = rng.i64(0..longest_delay),
                Some(3) => outage_end = round + rng.usize(..40),
                Some(4) => sequence = rng.u16(..),
                _ => {}
            }
            for payload in self.payloads(round, active, matches!(mishap, Some(5 | 6)), rng) {
                sequence = sequence.wrapping_add(1);
                let mut sent = Sent { flags: Flags::default(), sequence, payload };
                let mut delays = if round < outage_end { vec![] } else { vec![0] };
                let place = rng.usize(..sent.payload.len());
                match mishap.filter(|_| rng.u8(..4) > 0) {
                    Some(7) => delays.clear(),
                    Some(8) => delays = vec![rng.i64(0..longest_delay)],
                    Some(9) => delays.push(rng.i64(0..longest_delay)),
                    Some(10) => sent.flags = Flags::new(rng.bool(), rng.bool(), rng.u8(..4)),
                    Some(11) => sent.payload[place] ^= 1 << rng.u8(..8),
                    Some(12) => sent.payload.truncate(place),
                    Some(13) => {
                        sent.flags = Flags::new(true, false, 0);
                        sent.payload.clear();
                    }
                    _ => {}
                }
                for delay in delays {
                    let at = Time::ZERO.shifted(round as i64 * self.period() + path_delay + delay);
                    arrivals.insert((at, arrivals.len()), sent.clone());
                }
            }
        }
        arrivals
    }
}

/// All that can be seen of a player, when it has played a block to one line.
#[derive(Debug, PartialEq)]
struct Seen {
    frames: Vec<PerTimeslot>,
    abcd: PerTimeslot,
    alarms: (bool, bool),
    sample: Option<(Time, i64, u32)>,
    status: PseudowireStatus,
}

struct Receiver {
    player: Aal2Player,
    reception: Reception,
    places_together: bool,
}

impl Receiver {
    fn new(circuit: &Circuit, places_together: bool) -> Receiver {
        let Circuit { trunks, duration, activity, .. } = circuit.clone();
        let payload =
            Payload::Aal2 { trunks, frames: duration, activity, cas: Some(CasFraming::E1) };
        let service = Service::new(payload, None, 1496).unwrap();
        let mut treatment = Treatment::default_for(&service, LineType::E1);
        treatment.jitter_buffer = Duration::from_nanos(circuit.period() as u64) * circuit.buffer;
        Receiver {
            player: Aal2Player::new(&service, &circuit.trunks, duration, &treatment, Time::ZERO),
            reception: Reception::new(&treatment, Time::ZERO),
            places_together,
        }
    }

    fn accept(&mut self, sent: &Sent, arrival: Time) -> bool {
        let Sent { flags, sequence, ref payload } = *sent;
        let packet = Packet { flags, sequence, timestamp: 0, arrival, payload };
        match self.places_together {
            true => self.player.accept(packet, &mut self.reception).is_ok(),
            false => self.player.accept_as(packet, None, &mut self.reception).is_ok(),
        }
    }

    fn play(&mut self, trunk: usize, at: Time, is_steered: bool) -> Seen {
        let reception = &mut self.reception;
        let count = self.player.prepare(trunk, NextFrame { at, index: 0, is_steered }, reception);
        let sample = self.player.take_sample(trunk, reception);
        let mut frames = vec![[0; 32]; count];
        let mut abcd = [0; 32];
        let mut alarms = LineAlarms { ais: false, rai: false };
        let mut output =
            CeBoundFrames { frames: &mut frames, signalling: Some(&mut abcd), alarms: &mut alarms };
        self.player.play(trunk, &mut output, reception);
        Seen {
            frames,
            abcd,
            alarms: (alarms.ais, alarms.rai),
            sample: sample.map(|sample| (sample.at, sample.excess_wait, sample.epoch)),
            status: reception.status(at),
        }
    }
}

/// Returns how many packets were placed together.
fn compare(circuit: &Circuit, mut arrivals: Arrivals) -> usize {
    let mut together = Receiver::new(circuit, true);
    let mut alone = Receiver::new(circuit, false);
    let mut due = vec![Time::ZERO; circuit.trunks.len()];
    for frame in 0..(ROUNDS + 80) * circuit.duration {
        let now = Time::ZERO.shifted(frame as i64 * FRAME);
        while let Some(entry) = arrivals.first_entry().filter(|entry| entry.key().0 <= now) {
            let ((arrival, _), sent) = entry.remove_entry();
            assert_eq!(together.accept(&sent, arrival), alone.accept(&sent, arrival));
        }
        for (trunk, due) in due.iter_mut().enumerate().filter(|(_, due)| **due == now) {
            let seen = together.play(trunk, now, circuit.is_steered);
            assert_eq!(seen, alone.play(trunk, now, circuit.is_steered));
            *due = now.shifted(seen.frames.len() as i64 * FRAME);
        }
    }
    assert_eq!(alone.player.placed_together, 0);
    together.player.placed_together
}

proptest! {
    #[test]
    fn pdus_are_played_alike_whether_placed_together_or_alone(
        circuit in circuits(),
        risk in prop::sample::select(vec![0.02, 0.1, 0.5]),
        seed: u64,
    ) {
        let placed_together = compare(&circuit, circuit.traffic(risk, &mut Rng::with_seed(seed)));
        prop_assert!(placed_together >= ROUNDS / 8, "only {placed_together}");
    }

    #[test]
    fn all_sound_packets_are_placed_together_once_playing_has_begun(circuit in circuits(), seed: u64) {
        let arrivals = circuit.traffic(0.0, &mut Rng::with_seed(seed));
        let rounds_to_begin = circuit.buffer as usize / 2 + 2;
        let expected = arrivals.len() / ROUNDS * (ROUNDS - rounds_to_begin);
        prop_assert!(compare(&circuit, arrivals) >= expected);
    }
}
