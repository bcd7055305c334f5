//! Packetizes channels as AAL2 PDUs (RFC 5087, section 5.2 and appendix C).
//!
//! A packet holds PDUs of one line, so that its L bit and timestamp have one meaning.

use smallvec::SmallVec;

use super::PsnBoundFrames;
use super::condition::Protocol;
use super::signalling_packets::{Reconnection, Repeater};
use crate::kernels::transpose::{samples, transpose};
use crate::playout::Reception;
use crate::sender::{Stamp, Transmitter};
use crate::wire::aal2::{self, CAS_LEN, HEADER_LEN, Header, MAX_DATA};
use crate::{
    Activity, BLOCK_FRAMES, LineFormat, LineType, PerTimeslot, Service, Timeslots, Treatment, Trunk,
};

/// A channel stays on for 200 ms after speech, so that the ends of words are not cut.
const HANGOVER_FRAMES: usize = 1600;
/// Where channels can be off, an empty packet each second shows that the pseudowire is alive.
pub(super) const KEEPALIVE_FRAMES: usize = 8000;
/// A CAS PDU and the longest voice PDU, for every timeslot.
const MAX_PAYLOAD: usize = 32 * (2 * HEADER_LEN + CAS_LEN + MAX_DATA);

/// What all of a pseudowire's trunks have in common.
struct Settings {
    /// The samples in a PDU.
    duration: usize,
    /// The longest payload that the path takes.
    room: usize,
    activity: Activity,
    has_cas: bool,
    is_a_law: bool,
    idle_abcd: u8,
}

#[derive(Clone, Copy, Default)]
struct Channel {
    abcd: u8,
    repeater: Repeater,
    /// The redundancy field of the CAS PDU that is to go before the next samples, if one is.
    cas_due: Option<u8>,
    /// The frames for which it stays on, unless there is more speech.
    hangover: usize,
}

struct TrunkSender {
    trunk: Trunk,
    /// Holds the frames for the next PDUs, of which `collected` have come.
    blocks: Box<[[PerTimeslot; BLOCK_FRAMES]]>,
    collected: usize,
    stamp: Stamp,
    is_faulty: bool,
    /// Runs on through silence, so that the far end can place the next word.
    count: u8,
    frames_since_keepalive: usize,
    channels: Box<[Channel; 32]>,
    reconnection: Reconnection,
}

pub(crate) struct Aal2Sender {
    /// Usually there is one, and a pointer to it would cost each packet a wait for memory.
    trunks: SmallVec<[TrunkSender; 1]>,
    settings: Settings,
    /// Where each payload is put together.
    payload: Box<[u8; MAX_PAYLOAD]>,
}

impl Aal2Sender {
    pub(super) fn new(
        service: &Service,
        trunks: &[Trunk],
        (duration, activity): (usize, Activity),
        format: LineFormat,
        treatment: &Treatment,
    ) -> Aal2Sender {
        Aal2Sender {
            trunks: trunks.iter().map(|trunk| TrunkSender::new(*trunk, duration)).collect(),
            settings: Settings {
                duration,
                room: service.room(),
                activity,
                has_cas: service.carries_cas(),
                is_a_law: format.line_type() == LineType::E1,
                idle_abcd: treatment.idle_abcd,
            },
            payload: Box::new([0; MAX_PAYLOAD]),
        }
    }

    pub(super) fn frames_wanted(&self, trunk: usize) -> usize {
        self.settings.duration - self.trunks[trunk].collected
    }

    pub(super) fn packetize(
        &mut self,
        index: usize,
        input: &PsnBoundFrames<'_>,
        reception: &Reception,
        transmitter: &mut Transmitter<'_>,
    ) {
        let trunk = &mut self.trunks[index];
        let frames = input.block.frames().len();
        let mut start = 0;
        while start < frames {
            let end = frames.min(start + self.settings.duration - trunk.collected);
            trunk.collect(input, start..end);
            if trunk.collected == self.settings.duration {
                trunk.send(&self.settings, &mut self.payload, input, reception, transmitter);
            }
            start = end;
        }
    }
}

impl TrunkSender {
    fn new(trunk: Trunk, duration: usize) -> TrunkSender {
        TrunkSender {
            trunk,
            blocks: vec![Default::default(); duration.div_ceil(BLOCK_FRAMES)].into(),
            collected: 0,
            stamp: Stamp::default(),
            is_faulty: false,
            count: 0,
            frames_since_keepalive: KEEPALIVE_FRAMES,
            channels: Box::default(),
            reconnection: Reconnection::default(),
        }
    }

    fn collect(&mut self, input: &PsnBoundFrames<'_>, range: std::ops::Range<usize>) {
        if self.collected == 0 {
            self.stamp = input.stamp(range.start);
            self.is_faulty = false;
        }
        let frames = &input.block.frames()[range.clone()];
        self.blocks.as_flattened_mut()[self.collected..][..frames.len()].copy_from_slice(frames);
        self.collected += frames.len();
        self.is_faulty |= !input.block.is_aligned(range);
    }

    /// Sends the frames that have been collected, in as many packets as their PDUs need.
    fn send(
        &mut self,
        settings: &Settings,
        payload: &mut [u8; MAX_PAYLOAD],
        input: &PsnBoundFrames<'_>,
        reception: &Reception,
        transmitter: &mut Transmitter<'_>,
    ) {
        let flags =
            Protocol::Tdmoip.flags(self.is_faulty, transmitter.is_losing, input.has_remote_alarm);
        let has_reconnected = self.reconnection.happened(reception, transmitter);
        let signalled = match settings.has_cas {
            true => self.follow_signalling(settings, input.signalling, has_reconnected),
            false => Timeslots::default(),
        };
        let active = self.active_channels(settings);

        let stamp = self.stamp;
        let mut send = |payload: &[u8]| transmitter.send(flags, || stamp, payload);
        let packer = Packer { payload, len: 0, room: settings.room, send: &mut send };
        self.send_pdus(settings.duration, signalled, active, packer);

        self.frames_since_keepalive += settings.duration;
        let is_keepalive_due = settings.activity != Activity::Always
            && self.frames_since_keepalive >= KEEPALIVE_FRAMES;
        let has_sent_nothing = signalled.is_empty() && active.is_empty();
        if is_keepalive_due || (has_reconnected && has_sent_nothing) {
            send(&[]);
            self.frames_since_keepalive = 0;
        }
        self.collected = 0;
        self.count = (self.count + 1) % aal2::VOICE_COUNTS;
    }

    /// Takes each channel's ABCD bits, and returns the channels that are due a CAS PDU.
    fn follow_signalling(
        &mut self,
        settings: &Settings,
        signalling: Option<&PerTimeslot>,
        has_reconnected: bool,
    ) -> Timeslots {
        let is_due = |timeslot: &usize| {
            let channel = &mut self.channels[*timeslot];
            let abcd = signalling.map_or(settings.idle_abcd, |abcd| abcd[*timeslot]);
            if abcd != channel.abcd || has_reconnected {
                channel.abcd = abcd;
                channel.repeater = Repeater::default();
            }
            channel.cas_due = channel.repeater.pass(settings.duration);
            channel.cas_due.is_some()
        };
        self.trunk.timeslots.iter().filter(is_due).collect()
    }

    /// The channels whose samples are to be sent.
    fn active_channels(&mut self, settings: &Settings) -> Timeslots {
        let timeslots = self.trunk.timeslots;
        match settings.activity {
            Activity::Always => timeslots,
            Activity::Signalling => timeslots
                .iter()
                .filter(|&it| self.channels[it].abcd != settings.idle_abcd)
                .collect(),
            Activity::Voice => {
                self.detect_speech(settings);
                timeslots.iter().filter(|&it| self.channels[it].hangover > 0).collect()
            }
        }
    }

    fn detect_speech(&mut self, settings: &Settings) {
        let mut has_speech = [false; 32];
        for frame in &self.blocks.as_flattened()[..settings.duration] {
            for (has_speech, &sample) in has_speech.iter_mut().zip(frame) {
                *has_speech |= is_loud(sample, settings.is_a_law);
            }
        }
        for (channel, has_speech) in self.channels.iter_mut().zip(has_speech) {
            channel.hangover = match has_speech {
                true => HANGOVER_FRAMES,
                false => channel.hangover.saturating_sub(settings.duration),
            };
        }
    }

    /// In the order of the timeslots, with a channel's CAS PDU before its samples.
    fn send_pdus(
        &mut self,
        duration: usize,
        signalled: Timeslots,
        active: Timeslots,
        mut packer: Packer<'_, impl FnMut(&[u8])>,
    ) {
        self.blocks.iter_mut().for_each(transpose);
        for timeslot in self.trunk.timeslots.iter() {
            let cid = self.trunk.cid_base + timeslot as u8;
            if signalled.contains(timeslot)
                && let Channel { cas_due: Some(redundancy), abcd, .. } = self.channels[timeslot]
            {
                let data = packer.add(Header { cid, len: CAS_LEN, uui: aal2::UUI_CAS });
                data[..CAS_LEN].copy_from_slice(&aal2::cas_payload(redundancy, abcd));
            }
            if active.contains(timeslot) {
                let data = packer.add(Header { cid, len: duration, uui: self.count });
                for (data, block) in data.as_chunks_mut().0.iter_mut().zip(&self.blocks) {
                    *data = *samples(block, timeslot);
                }
            }
        }
        packer.flush();
    }
}

/// Packs PDUs into payloads of up to `room` bytes, and gives each to `send`.
struct Packer<'a, F> {
    payload: &'a mut [u8; MAX_PAYLOAD],
    len: usize,
    room: usize,
    send: F,
}

impl<F: FnMut(&[u8])> Packer<'_, F> {
    /// Returns the place for the PDU's data. What is written there beyond the header's length is
    /// not sent, so samples can be copied in whole blocks.
    #[inline]
    fn add(&mut self, header: Header) -> &mut [u8] {
        if self.len + HEADER_LEN + header.len > self.room {
            self.flush();
        }
        let pdu = &mut self.payload[self.len..][..HEADER_LEN + MAX_DATA];
        pdu[..HEADER_LEN].copy_from_slice(&header.emit());
        self.len += HEADER_LEN + header.len;
        &mut pdu[HEADER_LEN..]
    }

    #[inline]
    fn flush(&mut self) {
        if self.len > 0 {
            (self.send)(&self.payload[..self.len]);
            self.len = 0;
        }
    }
}

/// Whether a G.711 sample is above about -42 dB of full scale. All ones is an idle channel.
fn is_loud(sample: u8, is_a_law: bool) -> bool {
    sample != 0xFF && if is_a_law { (sample ^ 0x55) & 0x7F >= 0x10 } else { !sample & 0x7F >= 0x18 }
}
