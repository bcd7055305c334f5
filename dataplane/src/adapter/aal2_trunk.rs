//! The jitter buffer of one line of an AAL2 pseudowire.
//!
//! Packets vary in what they hold, so it is a ring of frames. A PDU's 4-bit count says where it
//! belongs, modulo 16; the time, or the packet's sequence number, says the rest. The far end may
//! count for each channel apart, so a channel that starts is placed beside the others of its packet.

use super::condition::{Conditioner, Protocol};
use super::signalling_packets::DelayedSignalling;
use crate::playout::{Packet, Reception};
use crate::time::FRAME;
use crate::wire::aal2::{self, Pdu};
use crate::{BLOCK_FRAMES, PerTimeslot, RemoteDefects, Service, Time, Treatment, Trunk};

const COUNTS: i64 = aal2::VOICE_COUNTS as i64;
/// PDUs in a row that fall outside the ring before their channel is centred again.
const MISFITS_TO_CENTRE: u8 = 8;

/// A PDU of samples, and the packet that it came in.
#[derive(Clone, Copy)]
pub(super) struct Voice {
    pub count: u8,
    pub len: i64,
    pub sequence: u16,
    pub arrival: Time,
    /// Differs between two PDUs if packets were lost or reordered between them.
    pub disorders: u32,
}

impl Voice {
    pub(super) fn of(pdu: &Pdu<'_>, packet: &Packet<'_>, disorders: u32) -> Voice {
        let Packet { sequence, arrival, .. } = *packet;
        Voice { count: pdu.uui, len: pdu.data.len() as i64, sequence, arrival, disorders }
    }
}

/// Where the samples of a packet begin, by the first of its PDUs to be placed.
#[derive(Clone, Copy)]
struct PacketStart {
    sequence: u16,
    count: u8,
    frame: i64,
}

/// A channel's newest PDU.
#[derive(Clone, Copy)]
struct Anchor {
    voice: Voice,
    /// The frame of its first sample.
    frame: i64,
    misfits: u8,
    /// Its PDUs differ in size, so the count does not tell how much was lost.
    is_uneven: bool,
    /// Packets from one PDU to the next, as the far end packs them; and what the last step took.
    stride: i16,
    last_stride: i16,
}

impl Anchor {
    fn packets_to(&self, voice: &Voice) -> i16 {
        voice.sequence.wrapping_sub(self.voice.sequence) as i16
    }

    /// Where a PDU starts, by its arrival alone.
    fn locate_by_time(&self, voice: &Voice) -> i64 {
        let period = self.voice.len * FRAME;
        let elapsed = voice.arrival.nanos_after(self.voice.arrival);
        self.frame + (elapsed + period / 2).div_euclid(period) * self.voice.len
    }

    /// The same as [`locate`](Anchor::locate), for the channel's own next PDU. Some far ends count
    /// only the PDUs that they send, and some do not count at all.
    fn locate_own(&self, voice: &Voice, is_gated: bool, next_frame: i64, target_delay: i64) -> i64 {
        let step = voice.count.wrapping_sub(self.voice.count) % aal2::VOICE_COUNTS;
        let end = self.frame + self.voice.len;
        let follows_on =
            if is_gated { end >= next_frame } else { voice.disorders == self.voice.disorders };
        let by_count = self.locate(voice, is_gated, next_frame, target_delay);
        let is_uncounted = by_count == self.frame;
        let is_in_order = voice.disorders == self.voice.disorders;
        match step {
            0 if follows_on && !is_gated => end,
            0 | 1 if !follows_on && is_gated => self.locate_by_time(voice),
            0 if is_uncounted && is_in_order => end,
            0 if is_uncounted && is_gated => self.locate_by_time(voice),
            0 if is_uncounted => {
                self.frame + i64::from(self.packets_to(voice) / self.stride) * self.voice.len
            }
            _ => by_count,
        }
    }

    /// The frame at which a later or earlier PDU starts.
    fn locate(&self, voice: &Voice, is_gated: bool, next_frame: i64, target_delay: i64) -> i64 {
        let step = i64::from(voice.count) - i64::from(self.voice.count);
        let len = self.voice.len;
        let is_next = match is_gated {
            true => step.rem_euclid(COUNTS) == 1 && self.frame + len >= next_frame,
            false => voice.disorders == self.voice.disorders,
        };
        let estimate = if is_next {
            1
        } else if is_gated || target_delay < (COUNTS / 2 - 1) * len * FRAME {
            voice.arrival.nanos_after(self.voice.arrival) / (len * FRAME)
        } else {
            // Jitter that this buffer absorbs could span a whole round of the count.
            (self.packets_to(voice) / self.stride).into()
        };
        self.frame
            + (estimate + (step - estimate + COUNTS / 2).rem_euclid(COUNTS) - COUNTS / 2) * len
    }

    fn moved_to(self, voice: Voice, frame: i64, misfits: u8) -> Anchor {
        if frame <= self.frame {
            return Anchor { misfits, ..self };
        }
        let last_stride =
            if frame == self.frame + self.voice.len { self.packets_to(&voice) } else { 0 };
        let stride = if last_stride > 0 && last_stride == self.last_stride {
            last_stride
        } else {
            self.stride
        };
        let is_uneven = self.is_uneven || voice.len != self.voice.len;
        Anchor { voice, frame, misfits, is_uneven, stride, last_stride }
    }
}

pub(super) enum Placement {
    Placed { frame: i64, is_new_epoch: bool },
    Late,
    Early,
}

pub(super) struct TrunkPlayer {
    pub conditioner: Conditioner,
    /// The next frame to play, and when.
    pub next: i64,
    pub at: Time,
    /// Its byte 0 is 1 if any channel had samples.
    pub last_played: PerTimeslot,
    /// Times to play that again, before the next is taken.
    pub to_repeat: usize,
    pub remote: RemoteDefects,
    pub signalling: DelayedSignalling,
    /// The fill and drift of each line after the first, whose own are the pseudowire's.
    pub timing: Option<Reception>,
    /// The packet that was last timed. One may hold the PDUs of several lines.
    pub last_measured: Option<u16>,
    ring: Box<[PerTimeslot]>,
    blank: PerTimeslot,
    anchors: [Option<Anchor>; 32],
    /// The packet that last gave each channel's ABCD bits.
    last_signalled: [Option<u16>; 32],
    /// The last anchor set in any channel. A channel that starts falls in with it.
    latest: Option<Anchor>,
    packet_start: Option<PacketStart>,
    /// The first frame since the ring was last dry.
    opening: Option<i64>,
    /// Whether the far end has one count for all channels, as far as their packets have shown.
    shares_count: Option<bool>,
    is_gated: bool,
    own_stride: i16,
}

impl TrunkPlayer {
    pub(super) fn new(
        service: &Service,
        trunk: &Trunk,
        is_first: bool,
        treatment: &Treatment,
        now: Time,
    ) -> TrunkPlayer {
        let mut blank = [treatment.idle_code; 32];
        blank[0] = 0;
        let frames = (treatment.buffer_nanos() / FRAME) as usize + aal2::MAX_DATA + BLOCK_FRAMES;
        TrunkPlayer {
            conditioner: Conditioner {
                protocol: Protocol::Tdmoip,
                timeslots: trunk.timeslots,
                treatment: *treatment,
            },
            next: 0,
            at: now,
            last_played: blank,
            to_repeat: 0,
            remote: RemoteDefects::default(),
            signalling: DelayedSignalling::new(treatment),
            timing: (!is_first)
                .then(|| Reception::new(treatment, now).tolerating(super::frame_tolerance(1))),
            last_measured: None,
            ring: vec![blank; frames.next_power_of_two()].into(),
            blank,
            anchors: [None; 32],
            last_signalled: [None; 32],
            latest: None,
            packet_start: None,
            opening: None,
            shares_count: None,
            is_gated: !service.is_constant_rate(),
            own_stride: (service.packet_rate() * service.packet_time().as_secs_f64()).round()
                as i16,
        }
    }

    pub(super) fn clear(&mut self) {
        self.ring.fill(self.blank);
        self.remote = RemoteDefects::default();
        self.signalling.clear();
        self.forget_anchors();
    }

    pub(super) fn forget_anchors(&mut self) {
        self.anchors = [None; 32];
        self.last_signalled = [None; 32];
        self.latest = None;
        self.packet_start = None;
        self.opening = None;
        self.shares_count = None;
    }

    pub(super) fn is_dry(&self) -> bool {
        self.latest.is_none_or(|latest| latest.frame < self.next)
    }

    /// Moves the next frame to `last_played`.
    pub(super) fn take(&mut self) {
        let index = self.next as usize & (self.ring.len() - 1);
        self.last_played = std::mem::replace(&mut self.ring[index], self.blank);
        self.next += 1;
    }

    pub(super) fn time_of(&self, frame: i64) -> Time {
        self.at.shifted((frame - self.next + self.to_repeat as i64) * FRAME)
    }

    /// The first packet may have stood in a queue. Until it is played, one that has come faster brings
    /// the start forward, which costs no sample. Returns whether this one has.
    pub(super) fn hasten_start(&mut self, arrival: Time, target_delay: i64) -> bool {
        let Some(start) = self.packet_start else { return false };
        let excess_wait = self.time_of(start.frame).nanos_after(arrival) - target_delay;
        let Some(opening) = self.opening.filter(|it| *it > self.next) else { return false };
        let before = self.next;
        let end = opening.min(self.next + excess_wait / FRAME);
        while self.next < end && self.ring[self.next as usize & (self.ring.len() - 1)][0] == 0 {
            self.take();
        }
        self.next > before
    }

    /// Samples that are not valid count as received, and leave their frames idle.
    pub(super) fn write(&mut self, timeslot: usize, first: i64, samples: &[u8], is_valid: bool) {
        let mask = self.ring.len() - 1;
        for (index, &sample) in (first as usize..).zip(samples) {
            let frame = &mut self.ring[index & mask];
            frame[0] = 1;
            frame[timeslot] = if is_valid { sample } else { self.blank[timeslot] };
        }
    }

    /// A packet that was overtaken still counts, unless the other had this channel's bits too.
    pub(super) fn signal(
        &mut self,
        timeslot: usize,
        abcd: u8,
        packet: &Packet<'_>,
        is_reordered: bool,
    ) {
        let is_newer = |last: u16| last.wrapping_sub(packet.sequence) as i16 > 0;
        if is_reordered && self.last_signalled[timeslot].is_some_and(is_newer) {
            return;
        }
        self.last_signalled[timeslot] = Some(packet.sequence);
        self.signalling.change(packet.arrival, |state| state[timeslot] = abcd);
    }

    /// A channel's anchor, unless the channel has been off, or has lost an unknown number of samples.
    fn running(&self, timeslot: usize, sequence: u16) -> Option<Anchor> {
        let anchor = self.anchors[timeslot]?;
        let is_running = match self.is_gated {
            true => anchor.frame + anchor.voice.len >= self.next,
            false => {
                !anchor.is_uneven
                    || sequence.wrapping_sub(anchor.voice.sequence) <= anchor.stride as u16
            }
        };
        is_running.then_some(anchor)
    }

    fn start_of(&self, sequence: u16) -> Option<PacketStart> {
        self.packet_start.filter(|start| start.sequence == sequence)
    }

    /// Whether this channel starts, in a packet that has not yet shown where it belongs.
    pub(super) fn needs_companion(&self, timeslot: usize, sequence: u16) -> bool {
        self.running(timeslot, sequence).is_none() && self.start_of(sequence).is_none()
    }

    /// Looks among a packet's PDUs, each with its timeslot, for a channel that runs.
    pub(super) fn find_companion(
        &mut self,
        mut pdus: impl Iterator<Item = (usize, Voice)>,
        target_delay: i64,
    ) {
        let found = pdus
            .find_map(|(timeslot, voice)| Some((self.running(timeslot, voice.sequence)?, voice)));
        if let Some((anchor, voice)) = found {
            self.note_start(
                &voice,
                anchor.locate_own(&voice, self.is_gated, self.next, target_delay),
            );
        }
    }

    fn note_start(&mut self, voice: &Voice, frame: i64) {
        self.packet_start =
            Some(PacketStart { sequence: voice.sequence, count: voice.count, frame });
    }

    pub(super) fn place(
        &mut self,
        timeslot: usize,
        voice: Voice,
        reception: &mut Reception,
    ) -> Placement {
        // Counted from the clock, in case the line is behind with its playing.
        let centre = self.next
            + (voice.arrival.shifted(reception.target_delay).nanos_after(self.at) + FRAME - 1)
                .max(0)
                / FRAME;
        let last = (self.next + self.ring.len() as i64 - voice.len)
            .min(centre + reception.target_delay / FRAME + voice.len);
        let window = self.next..=last;
        let own = self.anchors[timeslot];
        let beside = self.start_of(voice.sequence).filter(|start| window.contains(&start.frame));
        if let Some(anchor) =
            if beside.is_some() { self.running(timeslot, voice.sequence) } else { own }
        {
            let frame = anchor.locate_own(&voice, self.is_gated, self.next, reception.target_delay);
            if window.contains(&frame) {
                self.latest = Some(anchor.moved_to(voice, frame, 0));
                self.anchors[timeslot] = self.latest;
                if beside.is_none() {
                    self.note_start(&voice, frame);
                }
                return Placement::Placed { frame, is_new_epoch: false };
            }
            let follows_pause = self.is_gated && frame > anchor.frame + anchor.voice.len;
            if anchor.misfits + 1 < MISFITS_TO_CENTRE && !follows_pause {
                self.anchors[timeslot] = Some(anchor.moved_to(voice, frame, anchor.misfits + 1));
                return if frame < self.next { Placement::Late } else { Placement::Early };
            }
        }
        if let Some(start) = beside {
            self.shares_count =
                Some(start.count == voice.count && self.shares_count != Some(false));
        }
        let by_latest = |latest: Anchor| match self.shares_count {
            Some(true) => latest.locate(&voice, self.is_gated, self.next, reception.target_delay),
            // The latest PDU need not have been the first of its channel in its packet.
            _ => {
                let start = self.start_of(latest.voice.sequence);
                Anchor { frame: start.map_or(latest.frame, |it| it.frame), ..latest }
                    .locate_by_time(&voice)
            }
        };
        let companion = self.latest.filter(|latest| latest.voice.len == voice.len);
        let shared = beside.map(|start| start.frame).or(companion.map(by_latest));
        let shared = shared.filter(|frame| window.contains(frame));
        reception.stats.counters.recentres +=
            u64::from(shared.is_none() && own.is_some() && !self.is_gated);
        let frame = shared.unwrap_or(centre.min(last));
        if shared.is_none() && self.is_dry() {
            self.opening = Some(frame);
        }
        self.note_start(&voice, frame);
        self.latest = Some(Anchor {
            voice,
            frame,
            misfits: 0,
            is_uneven: false,
            stride: self.own_stride,
            last_stride: 0,
        });
        self.anchors[timeslot] = self.latest;
        Placement::Placed { frame, is_new_epoch: shared.is_none() }
    }
}
