//! Packetizes channels as AAL2 PDUs (RFC 5087, section 5.2 and appendix C).
//!
//! A packet holds PDUs of one line, so that its L bit and timestamp have one meaning.

use super::PsnBoundFrames;
use super::condition::Protocol;
use super::signalling_packets::{Reconnection, Repeater};
use crate::playout::Reception;
use crate::sender::{Stamp, Transmitter};
use crate::wire::aal2::{self, HEADER_LEN, Pdu};
use crate::{Activity, LineFormat, LineType, PerTimeslot, Service, Treatment, Trunk};

/// A channel stays on for 200 ms after speech, so that the ends of words are not cut.
const HANGOVER_FRAMES: usize = 1600;
/// Where channels can be off, an empty packet each second shows that the pseudowire is alive.
pub(super) const KEEPALIVE_FRAMES: usize = 8000;

#[derive(Clone, Copy, Default)]
struct Channel {
    abcd: u8,
    repeater: Repeater,
    hangover: usize,
}

struct TrunkSender {
    trunk: Trunk,
    frames: Vec<PerTimeslot>,
    stamp: Stamp,
    is_faulty: bool,
    /// Runs on through silence, so that the far end can place the next word.
    count: u8,
    frames_since_keepalive: usize,
    channels: [Channel; 32],
    reconnection: Reconnection,
}

pub(crate) struct Aal2Sender {
    trunks: Box<[TrunkSender]>,
    duration: usize,
    activity: Activity,
    has_cas: bool,
    is_a_law: bool,
    treatment: Treatment,
    room: usize,
    payload: Vec<u8>,
}

impl Aal2Sender {
    pub(super) fn new(
        service: &Service,
        trunks: &[Trunk],
        (duration, activity): (usize, Activity),
        format: LineFormat,
        treatment: &Treatment,
    ) -> Aal2Sender {
        let trunk_sender = |trunk: &Trunk| TrunkSender {
            trunk: *trunk,
            frames: Vec::with_capacity(duration),
            stamp: Stamp::default(),
            is_faulty: false,
            count: 0,
            frames_since_keepalive: KEEPALIVE_FRAMES,
            channels: [Channel::default(); 32],
            reconnection: Reconnection::default(),
        };
        Aal2Sender {
            trunks: trunks.iter().map(trunk_sender).collect(),
            duration,
            activity,
            has_cas: service.carries_cas(),
            is_a_law: format.line_type() == LineType::E1,
            treatment: *treatment,
            room: service.room(),
            payload: Vec::with_capacity(32 * (2 * HEADER_LEN + duration + aal2::CAS_LEN)),
        }
    }

    pub(super) fn frames_wanted(&self, trunk: usize) -> usize {
        self.duration - self.trunks[trunk].frames.len()
    }

    pub(super) fn packetize(
        &mut self,
        index: usize,
        input: &PsnBoundFrames<'_>,
        reception: &Reception,
        transmitter: &mut Transmitter<'_>,
    ) {
        for (number, frame) in input.block.frames().iter().enumerate() {
            let trunk = &mut self.trunks[index];
            if trunk.frames.is_empty() {
                trunk.stamp = input.stamp(number);
                trunk.is_faulty = false;
            }
            trunk.frames.push(*frame);
            trunk.is_faulty |= !input.block.is_aligned(number..number + 1);
            if trunk.frames.len() == self.duration {
                self.send(index, input, reception, transmitter);
            }
        }
    }

    fn send(
        &mut self,
        index: usize,
        input: &PsnBoundFrames<'_>,
        reception: &Reception,
        transmitter: &mut Transmitter<'_>,
    ) {
        let trunk = &mut self.trunks[index];
        let payload = &mut self.payload;
        let flags =
            Protocol::Tdmoip.flags(trunk.is_faulty, transmitter.is_losing, input.has_remote_alarm);
        let has_reconnected = trunk.reconnection.happened(reception, transmitter);
        let mut add = |pdu: Pdu<'_>| {
            if payload.len() + HEADER_LEN + pdu.data.len() > self.room {
                transmitter.send(flags, || trunk.stamp, payload);
                payload.clear();
            }
            pdu.emit(payload);
        };
        let mut samples = [0; aal2::MAX_DATA];
        let samples = &mut samples[..self.duration];
        for timeslot in trunk.trunk.timeslots.iter() {
            let channel = &mut trunk.channels[timeslot];
            let cid = trunk.trunk.cid_base + timeslot as u8;
            let abcd = input.signalling.map_or(self.treatment.idle_abcd, |abcd| abcd[timeslot]);
            if std::mem::replace(&mut channel.abcd, abcd) != abcd || has_reconnected {
                channel.repeater = Repeater::default();
            }
            if let Some(copy) = channel.repeater.pass(self.duration).filter(|_| self.has_cas) {
                add(Pdu { cid, uui: aal2::UUI_CAS, data: &aal2::cas_payload(copy, abcd) });
            }
            samples
                .iter_mut()
                .zip(&trunk.frames)
                .for_each(|(sample, frame)| *sample = frame[timeslot]);
            let is_active = match self.activity {
                Activity::Always => true,
                Activity::Signalling => abcd != self.treatment.idle_abcd,
                Activity::Voice => {
                    let is_speech = samples.iter().any(|&sample| is_loud(sample, self.is_a_law));
                    channel.hangover = if is_speech {
                        HANGOVER_FRAMES
                    } else {
                        channel.hangover.saturating_sub(self.duration)
                    };
                    channel.hangover > 0
                }
            };
            if is_active {
                add(Pdu { cid, uui: trunk.count, data: samples });
            }
        }
        if !payload.is_empty() {
            transmitter.send(flags, || trunk.stamp, payload);
        }
        trunk.frames_since_keepalive += self.duration;
        let is_due = trunk.frames_since_keepalive >= KEEPALIVE_FRAMES;
        if (is_due && self.activity != Activity::Always) || (has_reconnected && payload.is_empty())
        {
            transmitter.send(flags, || trunk.stamp, &[]);
            trunk.frames_since_keepalive = 0;
        }
        payload.clear();
        trunk.frames.clear();
        trunk.count = (trunk.count + 1) % aal2::VOICE_COUNTS;
    }
}

/// Whether a G.711 sample is above about -42 dB of full scale. All ones is an idle channel.
fn is_loud(sample: u8, is_a_law: bool) -> bool {
    sample != 0xFF && if is_a_law { (sample ^ 0x55) & 0x7F >= 0x10 } else { !sample & 0x7F >= 0x18 }
}
