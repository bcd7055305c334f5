//! Plays AAL2 PDUs into their channels.

use super::aal2_send::KEEPALIVE_FRAMES;
use super::aal2_trunk::{Placement, TrunkPlayer, Voice};
use super::condition::{Content, Protocol};
use super::{CeBoundFrames, Malformed, NextFrame};
use crate::clock::Sample;
use crate::playout::{Novelty, Packet, Reception, SequenceTracker};
use crate::time::FRAME;
use crate::wire::aal2::{self, Pdu};
use crate::{BLOCK_FRAMES, RemoteDefects, Service, Time, Treatment, Trunk};

const KEEPALIVE: i64 = KEEPALIVE_FRAMES as i64 * FRAME;
/// How long a far end that sends keepalives may be silent before that counts as loss.
const SILENCE_TO_LOSE: i64 = 7 * KEEPALIVE / 2;

/// Learns whether the far end sends keepalives. No RFC has them, so most are silent with their channels.
#[derive(Default)]
struct Keepalives {
    last: Option<Time>,
    are_sent: bool,
}

impl Keepalives {
    fn note_empty_packet(&mut self, arrival: Time) {
        let gap = self.last.map_or(i64::MAX, |last| arrival.nanos_after(last));
        if gap >= KEEPALIVE / 2 {
            self.are_sent |= gap <= 3 * KEEPALIVE / 2;
            self.last = Some(arrival);
        }
    }
}

pub(crate) struct Aal2Player {
    trunks: Box<[TrunkPlayer]>,
    /// The trunk and timeslot of each CID.
    channels: [Option<(u8, u8)>; 256],
    tracker: SequenceTracker,
    duration: i64,
    /// Packets that did not directly follow the one before.
    disorders: u32,
    is_gated: bool,
    keepalives: Keepalives,
    last_arrival: Option<Time>,
    /// That of the last packet with L and no payload.
    last_suppressed: Option<Time>,
    is_dry: bool,
    /// Nothing has been played since packets were lost for long.
    is_out: bool,
}

impl Aal2Player {
    pub(super) fn new(
        service: &Service,
        trunks: &[Trunk],
        duration: usize,
        treatment: &Treatment,
        now: Time,
    ) -> Aal2Player {
        let mut channels = [None; 256];
        for (index, trunk) in trunks.iter().enumerate() {
            for timeslot in trunk.timeslots.iter() {
                channels[usize::from(trunk.cid_base) + timeslot] =
                    Some((index as u8, timeslot as u8));
            }
        }
        Aal2Player {
            trunks: (trunks.iter().zip(0..))
                .map(|(trunk, index)| TrunkPlayer::new(service, trunk, index == 0, treatment, now))
                .collect(),
            channels,
            tracker: SequenceTracker::default(),
            duration: duration as i64,
            disorders: 0,
            is_gated: !service.is_constant_rate(),
            keepalives: Keepalives::default(),
            last_arrival: None,
            last_suppressed: None,
            is_dry: false,
            is_out: false,
        }
    }

    pub(super) fn clear(&mut self) {
        self.tracker = SequenceTracker::default();
        self.keepalives = Keepalives::default();
        self.last_arrival = None;
        self.last_suppressed = None;
        self.trunks.iter_mut().for_each(TrunkPlayer::clear);
    }

    #[inline(never)]
    pub(super) fn accept(
        &mut self,
        packet: Packet<'_>,
        reception: &mut Reception,
    ) -> Result<(), Malformed> {
        let is_valid = Protocol::Tdmoip.content(packet.flags)? != Content::Nothing;
        let is_sound = |pdu: Option<Pdu<'_>>| pdu.is_some_and(|pdu| !pdu.is_damaged_cas());
        let payload = match aal2::pdus(packet.payload).all(is_sound) {
            true => packet.payload,
            false if is_valid => return Err(Malformed),
            false => &[],
        };
        let missing = self.tracker.missing;
        let Some(novelty) = self.count(packet.sequence, reception) else { return Ok(()) };
        self.last_arrival = Some(packet.arrival);
        reception.remote = Protocol::Tdmoip.defects(packet.flags);
        if payload.is_empty() {
            self.note_empty(&packet);
            self.trunks.iter_mut().for_each(|trunk| trunk.remote = reception.remote);
        }
        let mut is_late = false;
        let mut is_early = false;
        let mut is_stray = false;
        let mut is_measured = false;
        for pdu in aal2::pdus(payload).flatten() {
            let Some((index, timeslot)) = self.channels[usize::from(pdu.cid)] else {
                is_stray = true;
                continue;
            };
            let timeslot = usize::from(timeslot);
            let trunk = &mut self.trunks[usize::from(index)];
            trunk.remote = reception.remote;
            if let Some(abcd) = pdu.abcd() {
                trunk.signal(timeslot, abcd, &packet, novelty == Novelty::Reordered);
            }
            if pdu.uui >= aal2::VOICE_COUNTS {
                continue;
            }
            let voice = Voice::of(&pdu, &packet, self.disorders);
            if trunk.needs_companion(timeslot, packet.sequence) {
                let on_trunk =
                    |pdu: &Pdu<'_>| self.channels[usize::from(pdu.cid)].filter(|it| it.0 == index);
                let voices = aal2::pdus(payload).flatten().filter(|it| it.uui < aal2::VOICE_COUNTS);
                let others = voices.filter_map(|it| {
                    Some((on_trunk(&it)?.1.into(), Voice::of(&it, &packet, self.disorders)))
                });
                trunk.find_companion(others, reception.target_delay);
            }
            match trunk.place(timeslot, voice, reception) {
                Placement::Late => is_late = true,
                Placement::Early => is_early = true,
                Placement::Placed { frame, is_new_epoch } => {
                    trunk.write(timeslot, frame, pdu.data, is_valid);
                    let starts_sooner = trunk.hasten_start(packet.arrival, reception.target_delay);
                    let at = trunk.time_of(frame);
                    let timing = trunk.timing.as_mut().unwrap_or(reception);
                    if is_new_epoch || starts_sooner {
                        timing.begin_epoch(at);
                    } else if trunk.last_measured.replace(packet.sequence) != Some(packet.sequence)
                    {
                        is_measured = true;
                        timing.measure(at, at.nanos_after(packet.arrival), packet.timestamp);
                    }
                }
            }
        }
        // A gap that this packet shows is played just before its own samples.
        let has_gap = self.tracker.missing > missing || novelty == Novelty::Restart;
        let damage = &mut reception.stats.damage;
        if has_gap || is_early || reception.remote.fault {
            damage.note_break_at(packet.arrival.shifted(reception.target_delay));
        }
        if is_late {
            damage.note_break();
        }
        if reception.remote.fault {
            damage.note_filler();
        } else if is_measured {
            damage.note_carried();
        }
        let counters = &mut reception.stats.counters;
        counters.late += u64::from(is_late);
        counters.overruns += u64::from(is_early);
        counters.stray += u64::from(is_stray);
        counters.reordered += u64::from(novelty == Novelty::Reordered && !is_late);
        Ok(())
    }

    /// Any far end may leave out the payload while its line is faulty or idle. That is no keepalive,
    /// and no loss, but its channels begin afresh after it.
    fn note_empty(&mut self, packet: &Packet<'_>) {
        if !packet.flags.l() {
            self.keepalives.note_empty_packet(packet.arrival);
        } else if !self.is_gated {
            self.last_suppressed = Some(packet.arrival);
            self.trunks.iter_mut().for_each(TrunkPlayer::forget_anchors);
        }
    }

    /// Returns nothing for a packet that must be dropped.
    fn count(&mut self, sequence: u16, reception: &mut Reception) -> Option<Novelty> {
        let before = self.tracker.missing;
        let counters = &mut reception.stats.counters;
        let novelty = self.tracker.add(sequence);
        counters.missing = (counters.missing + self.tracker.missing).saturating_sub(before);
        self.disorders = self.disorders.wrapping_add(u32::from(self.tracker.missing != before));
        counters.duplicate += u64::from(novelty == Novelty::Duplicate);
        counters.late += u64::from(novelty == Novelty::Stale);
        if novelty == Novelty::Restart {
            reception.note_far_restart();
            self.keepalives = Keepalives::default();
            self.trunks.iter_mut().for_each(TrunkPlayer::forget_anchors);
        }
        (!matches!(novelty, Novelty::Duplicate | Novelty::Stale)).then_some(novelty)
    }

    pub(super) fn prepare(
        &mut self,
        index: usize,
        next_frame: NextFrame,
        reception: &mut Reception,
    ) -> usize {
        let trunk = &mut self.trunks[index];
        trunk.at = next_frame.at;
        let timing = trunk.timing.as_mut().unwrap_or(reception);
        let correction = timing.take_frame_correction(1, next_frame.at);
        let slip = if next_frame.is_steered { 0 } else { timing.take_slip(1) };
        if index > 0 {
            reception.stats.counters.slips += u64::from(slip != 0);
            reception.stats.counters.recentres += u64::from(correction.is_some());
        }
        let dropped = correction.unwrap_or(slip);
        (0..dropped).for_each(|_| trunk.take());
        trunk.to_repeat += (-dropped).max(0) as usize;
        // Frames are taken a block at a time, which must leave most of the buffer for jitter.
        if trunk.to_repeat > 0 {
            1
        } else {
            ((reception.target_delay / 8 / FRAME) as usize).clamp(1, BLOCK_FRAMES)
        }
    }

    pub(super) fn play(
        &mut self,
        index: usize,
        output: &mut CeBoundFrames<'_>,
        reception: &mut Reception,
    ) {
        for frame in output.frames.iter_mut() {
            let trunk = &mut self.trunks[index];
            match trunk.to_repeat {
                0 => trunk.take(),
                _ => trunk.to_repeat -= 1,
            }
            for run in trunk.conditioner.timeslots.runs() {
                frame[run.clone()].copy_from_slice(&trunk.last_played[run]);
            }
            trunk.at = trunk.at.shifted(FRAME);
            if index == 0 && trunk.next % self.duration == 0 {
                self.judge(reception);
            }
        }
        let trunk = &mut self.trunks[index];
        let abcd = trunk.signalling.state_at(trunk.at);
        trunk.conditioner.apply(trunk.remote, reception.is_losing(), abcd, output);
    }

    /// Once in each PDU's time, tells the state machine whether there was something to play.
    fn judge(&mut self, reception: &mut Reception) {
        let trunk = &mut self.trunks[0];
        let Some(silence) = self.last_arrival.map(|arrival| trunk.at.nanos_after(arrival)) else {
            // With every channel off, the far end need not have sent anything yet.
            if !(self.is_gated && reception.stats.has_label) {
                reception.waited(trunk.at);
            }
            return;
        };
        let reach = 2 * (reception.target_delay + self.duration * FRAME);
        let is_suppressed = self.last_suppressed.is_some_and(|it| trunk.at.nanos_after(it) < reach);
        let has_played = match self.is_gated {
            true => silence < SILENCE_TO_LOSE || !self.keepalives.are_sent,
            false => trunk.last_played[0] != 0 || is_suppressed,
        };
        if has_played {
            if std::mem::take(&mut self.is_out) {
                reception.resume(trunk.at, self.duration * FRAME);
            }
            reception.played();
        } else if reception.state == crate::PlayoutState::Starting {
            return reception.waited(trunk.at);
        } else {
            reception.missed();
        }
        let is_dry = !has_played && trunk.is_dry();
        reception.stats.counters.underruns += u64::from(is_dry && !self.is_dry);
        self.is_dry = is_dry;
        let is_out = reception.is_losing() && is_dry;
        self.is_out |= is_out;
        // A far end whose channels are all off has no packet in which to say that its fault is over.
        let is_silent = self.is_gated && silence >= SILENCE_TO_LOSE;
        if is_silent {
            reception.remote = RemoteDefects::default();
        }
        if is_silent || is_out {
            self.trunks.iter_mut().for_each(|trunk| trunk.remote = RemoteDefects::default());
        }
    }

    pub(super) fn take_sample(
        &mut self,
        index: usize,
        reception: &mut Reception,
    ) -> Option<Sample> {
        self.trunks[index].timing.as_mut().unwrap_or(reception).stats.sample.take()
    }
}
