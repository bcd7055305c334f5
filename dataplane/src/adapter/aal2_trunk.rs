//! The jitter buffer of one line of an AAL2 pseudowire: which frames each PDU is played in.
//!
//! A channel that is running is continued from its anchor. One that starts has none to go by, and
//! the far end may count for each channel apart, so it is placed beside the others of its packet.

use std::ops::RangeInclusive;

use super::aal2_anchor::{Anchor, Anchors, Playout, VoicePdu};
use super::aal2_ring::{FrameRing, TimeslotMask};
use super::condition::{Conditioner, Protocol};
use super::signalling_packets::DelayedSignalling;
use crate::playout::{Packet, Reception};
use crate::time::FRAME;
use crate::{PerTimeslot, RemoteDefects, Service, Time, Timeslots, Treatment, Trunk};

/// PDUs in a row that are too late or too early before their channel is centred again.
const UNPLAYABLE_TO_CENTRE: u8 = 8;

/// Where the samples of a packet begin, by the first of its PDUs to be placed.
#[derive(Clone, Copy)]
struct PacketStart {
    sequence: u16,
    count: u8,
    frame: i64,
}

/// Where a PDU that has just come may start.
struct Window {
    frames: RangeInclusive<i64>,
    /// Here it would wait for the target delay.
    centre: i64,
}

pub(super) enum Placement {
    Placed { frame: i64, is_new_epoch: bool },
    Late,
    Early,
}

pub(super) struct TrunkPlayer {
    pub conditioner: Conditioner,
    pub ring: FrameRing,
    /// When the line plays its next frame.
    pub at: Time,
    /// Times to play the last frame again, before the next is taken.
    pub to_repeat: usize,
    pub remote: RemoteDefects,
    pub signalling: DelayedSignalling,
    /// The fill and drift of each line after the first, whose own are the pseudowire's.
    timing: Option<Box<Reception>>,
    /// The packet that was last timed. One may hold the PDUs of several lines.
    last_measured: Option<u16>,
    mask: TimeslotMask,
    anchors: Anchors,
    /// The packet that last gave each channel's ABCD bits.
    last_signalled: Box<[Option<u16>; 32]>,
    /// The last anchor set in any channel. A channel that starts falls in with it.
    latest: Option<Anchor>,
    packet_start: Option<PacketStart>,
    /// The first frame to be filled since the ring was last empty.
    first_filled: Option<i64>,
    /// Whether the far end has one count for all channels, as far as their packets have shown.
    shares_count: Option<bool>,
    is_gated: bool,
    /// Packets from one of a channel's PDUs to the next, if the far end packs them as we do.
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
        let timing = || Reception::new(treatment, now).tolerating(super::frame_tolerance(1));
        TrunkPlayer {
            conditioner: Conditioner {
                protocol: Protocol::Tdmoip,
                timeslots: trunk.timeslots,
                treatment: *treatment,
            },
            ring: FrameRing::new(treatment),
            at: now,
            to_repeat: 0,
            remote: RemoteDefects::default(),
            signalling: DelayedSignalling::new(treatment),
            timing: (!is_first).then(|| Box::new(timing())),
            last_measured: None,
            mask: TimeslotMask::new(trunk.timeslots),
            anchors: Anchors::default(),
            last_signalled: Box::default(),
            latest: None,
            packet_start: None,
            first_filled: None,
            shares_count: None,
            is_gated: !service.is_constant_rate(),
            own_stride: (service.packet_rate() * service.packet_time().as_secs_f64()).round()
                as i16,
        }
    }

    pub(super) fn clear(&mut self) {
        self.ring.clear();
        self.remote = RemoteDefects::default();
        self.signalling.clear();
        self.forget_anchors();
    }

    pub(super) fn forget_anchors(&mut self) {
        self.anchors.clear();
        self.last_signalled.fill(None);
        self.latest = None;
        self.packet_start = None;
        self.first_filled = None;
        self.shares_count = None;
    }

    /// Whether the newest PDU has begun to be played, so that none waits.
    pub(super) fn is_empty(&self) -> bool {
        self.latest.is_none_or(|latest| latest.frame < self.ring.next())
    }

    /// Fetches the frames that the next PDUs will probably fill.
    #[inline]
    pub(super) fn prefetch(&self) {
        if let Some(latest) = &self.latest {
            self.ring.prefetch(latest.end()..latest.end() + latest.pdu.len);
        }
    }

    /// What measures this line's fill and drift, given the pseudowire's own `reception`.
    pub(super) fn timing<'a>(&'a mut self, reception: &'a mut Reception) -> &'a mut Reception {
        self.timing.as_deref_mut().unwrap_or(reception)
    }

    /// Fills the trunk's timeslots of the line's next frame.
    #[inline]
    pub(super) fn play(&mut self, frame: &mut PerTimeslot) {
        match self.to_repeat {
            0 => self.ring.take(),
            _ => self.to_repeat -= 1,
        }
        self.mask.copy(self.ring.last_taken(), frame);
        self.at = self.at.shifted(FRAME);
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
}

/// Placing PDUs.
impl TrunkPlayer {
    /// Does for several channels' PDUs of one length and count what [`place`](Self::place) would do
    /// for each, and returns their frame. Returns None, and has then done nothing, unless all are
    /// running in step and their PDUs can be played.
    #[inline]
    pub(super) fn place_together(
        &mut self,
        timeslots: Timeslots,
        pdu: VoicePdu,
        target_delay: i64,
    ) -> Option<i64> {
        // The start can be brought forward between one PDU and the next.
        if self.unplayed_start().is_some() {
            return None;
        }
        let playout = self.playout(target_delay);
        let anchor =
            self.anchors.get_common(timeslots).filter(|it| it.is_running(&pdu, playout))?;
        let frame = anchor.locate(&pdu, playout);
        let window = self.window(&pdu, target_delay);
        if !window.frames.contains(&frame) {
            return None;
        }
        if self.start_within(&window, pdu.sequence).is_none() {
            self.note_start(&pdu, frame);
        }
        let anchor = anchor.moved_to(pdu, frame, 0);
        self.anchors.set_common(timeslots, anchor);
        self.latest = Some(anchor);
        Some(frame)
    }

    /// Finds the frames for one channel's PDU. `packet_pdus` are all that its packet has for this
    /// trunk, each with its timeslot.
    #[inline]
    pub(super) fn place(
        &mut self,
        timeslot: usize,
        pdu: VoicePdu,
        packet_pdus: impl Iterator<Item = (usize, VoicePdu)>,
        reception: &mut Reception,
    ) -> Placement {
        let playout = self.playout(reception.target_delay);
        let own = self.anchors.get(timeslot);
        let running = own.filter(|anchor| anchor.is_running(&pdu, playout));
        if running.is_none() && self.start_of(pdu.sequence).is_none() {
            self.find_packet_start(packet_pdus, playout);
        }
        let window = self.window(&pdu, playout.target_delay);
        let packet_start = self.start_within(&window, pdu.sequence);

        // The rest of the packet is a better guide than the anchor of a channel that has stopped.
        if let Some(anchor) = if packet_start.is_some() { running } else { own } {
            let frame = anchor.locate(&pdu, playout);
            if window.frames.contains(&frame) {
                self.set_anchor(timeslot, anchor.moved_to(pdu, frame, 0));
                if packet_start.is_none() {
                    self.note_start(&pdu, frame);
                }
                return Placement::Placed { frame, is_new_epoch: false };
            }
            // One that has waited in this host for half the buffer is no sign of a longer path.
            let was_held_up = pdu.arrival.shifted(playout.target_delay) < self.at;
            let unplayable = anchor.unplayable + u8::from(!was_held_up);
            let follows_pause = self.is_gated && frame > anchor.end();
            if unplayable < UNPLAYABLE_TO_CENTRE && !follows_pause {
                self.anchors.set(timeslot, anchor.moved_to(pdu, frame, unplayable));
                return if frame < playout.next_frame { Placement::Late } else { Placement::Early };
            }
        }
        self.start_channel(timeslot, pdu, &window, reception)
    }

    /// Starts a channel in step with the others, or failing that at the centre of the buffer.
    #[cold]
    fn start_channel(
        &mut self,
        timeslot: usize,
        pdu: VoicePdu,
        window: &Window,
        reception: &mut Reception,
    ) -> Placement {
        let in_step = match self.start_within(window, pdu.sequence) {
            Some(start) => {
                self.shares_count =
                    Some(start.count == pdu.count && self.shares_count != Some(false));
                Some(start.frame)
            }
            None => self.locate_by_latest(&pdu, self.playout(reception.target_delay)),
        };
        let in_step = in_step.filter(|frame| window.frames.contains(frame));
        let frame = in_step.unwrap_or(window.centre.min(*window.frames.end()));
        let is_new_epoch = in_step.is_none();
        if is_new_epoch && !self.is_gated && self.anchors.get(timeslot).is_some() {
            reception.stats.counters.recentres += 1;
        }
        if is_new_epoch && self.is_empty() {
            self.first_filled = Some(frame);
        }
        self.note_start(&pdu, frame);
        self.set_anchor(timeslot, Anchor::new(pdu, frame, self.own_stride));
        Placement::Placed { frame, is_new_epoch }
    }

    /// Where a PDU starts, by the last one that any channel had.
    fn locate_by_latest(&self, pdu: &VoicePdu, playout: Playout) -> Option<i64> {
        let mut latest = self.latest.filter(|latest| latest.pdu.len == pdu.len)?;
        if self.shares_count == Some(true) {
            return Some(latest.locate_by_count(pdu, playout));
        }
        // That PDU need not have been the first of its channel in its packet.
        if let Some(start) = self.start_of(latest.pdu.sequence) {
            latest.frame = start.frame;
        }
        Some(latest.locate_by_time(pdu))
    }

    /// Learns where a packet's samples begin, from the first of its channels that is running.
    #[cold]
    fn find_packet_start(
        &mut self,
        pdus: impl Iterator<Item = (usize, VoicePdu)>,
        playout: Playout,
    ) {
        for (timeslot, pdu) in pdus {
            if let Some(anchor) = self.anchors.get(timeslot)
                && anchor.is_running(&pdu, playout)
            {
                return self.note_start(&pdu, anchor.locate(&pdu, playout));
            }
        }
    }

    fn playout(&self, target_delay: i64) -> Playout {
        Playout { next_frame: self.ring.next(), target_delay, is_gated: self.is_gated }
    }

    #[inline]
    fn window(&self, pdu: &VoicePdu, target_delay: i64) -> Window {
        // Counted from the clock, in case the line is behind with its playing.
        let until_due = pdu.arrival.shifted(target_delay).nanos_after(self.at);
        let centre = self.ring.next() + (until_due + FRAME - 1).max(0) / FRAME;
        let last = (centre + target_delay / FRAME + pdu.len).min(self.ring.end() - pdu.len);
        Window { frames: self.ring.next()..=last, centre }
    }

    fn set_anchor(&mut self, timeslot: usize, anchor: Anchor) {
        self.anchors.set(timeslot, anchor);
        self.latest = Some(anchor);
    }

    fn start_of(&self, sequence: u16) -> Option<PacketStart> {
        self.packet_start.filter(|start| start.sequence == sequence)
    }

    fn start_within(&self, window: &Window, sequence: u16) -> Option<PacketStart> {
        self.start_of(sequence).filter(|start| window.frames.contains(&start.frame))
    }

    fn note_start(&mut self, pdu: &VoicePdu, frame: i64) {
        self.packet_start = Some(PacketStart { sequence: pdu.sequence, count: pdu.count, frame });
    }
}

/// Timing PDUs that have been placed.
impl TrunkPlayer {
    /// Measures how long a packet will wait, by the first of its PDUs on this trunk, unless the
    /// stream has been shifted. Returns whether it measured.
    #[inline]
    pub(super) fn measure(
        &mut self,
        packet: &Packet<'_>,
        frame: i64,
        is_new_epoch: bool,
        reception: &mut Reception,
    ) -> bool {
        let starts_sooner = self.bring_start_forward(packet.arrival, reception.target_delay);
        let at = self.time_of(frame);
        if is_new_epoch || starts_sooner {
            self.timing(reception).begin_epoch(at);
            return false;
        }
        if self.last_measured == Some(packet.sequence) {
            return false;
        }
        self.last_measured = Some(packet.sequence);
        self.timing(reception).measure(at, at.nanos_after(packet.arrival), packet.timestamp);
        true
    }

    fn time_of(&self, frame: i64) -> Time {
        self.at.shifted((frame - self.ring.next() + self.to_repeat as i64) * FRAME)
    }

    /// The first frame of the stream, while there are still idle frames to play before it.
    fn unplayed_start(&self) -> Option<i64> {
        self.first_filled.filter(|frame| *frame > self.ring.next())
    }

    /// The first packet may have stood in a queue. Until it is played, one that has come faster brings
    /// the start forward, which costs no sample. Returns whether this one has.
    #[inline]
    fn bring_start_forward(&mut self, arrival: Time, target_delay: i64) -> bool {
        let Some(stream_start) = self.unplayed_start() else { return false };
        let Some(packet_start) = self.packet_start else { return false };
        let excess_wait = self.time_of(packet_start.frame).nanos_after(arrival) - target_delay;
        let before = self.ring.next();
        let end = stream_start.min(before + excess_wait / FRAME);
        while self.ring.next() < end && !self.ring.is_next_received() {
            self.ring.take();
        }
        self.ring.next() > before
    }
}
