//! Plays AAL2 PDUs into their channels.
//!
//! Any packet can be placed one PDU at a time. Most only continue channels that run in step, and
//! those are placed at once, for the same result at a fraction of the cost.

use std::mem::offset_of;

use smallvec::SmallVec;

use super::aal2_anchor::VoicePdu;
use super::aal2_channels::{ChannelMap, UniformPayload};
use super::aal2_send::KEEPALIVE_FRAMES;
use super::aal2_trunk::{Placement, TrunkPlayer};
use super::condition::{Content, Protocol};
use super::{CeBoundFrames, Malformed, NextFrame};
use crate::clock::Sample;
use crate::kernels::Address;
use crate::playout::{Novelty, Packet, Reception, SequenceTracker};
use crate::time::FRAME;
use crate::wire::aal2::{self, Pdu};
use crate::{BLOCK_FRAMES, PlayoutState, RemoteDefects, Service, Time, Treatment, Trunk};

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

/// What has become of a packet's PDUs. Each is true if it holds for any of them.
#[derive(Default)]
struct Outcome {
    is_late: bool,
    is_early: bool,
    is_stray: bool,
    is_measured: bool,
}

/// Playing does not read `channels`, so it comes last.
#[repr(C)]
pub(crate) struct Aal2Player {
    /// Usually there is one, and a pointer to it would cost each packet a wait for memory.
    trunks: SmallVec<[TrunkPlayer; 1]>,
    tracker: SequenceTracker,
    /// The samples in a full PDU.
    duration: i64,
    /// Packets that did not directly follow the one before.
    disorders: u32,
    /// The far end sends a channel only while it is active.
    is_gated: bool,
    keepalives: Keepalives,
    last_arrival: Option<Time>,
    /// The arrival of the last packet with L and no payload.
    last_suppressed: Option<Time>,
    /// The buffer is empty, and that has been counted.
    is_in_underrun: bool,
    /// Nothing has been played since packets were lost for long.
    is_in_outage: bool,
    channels: ChannelMap,
    #[cfg(test)]
    placed_together: usize,
}

impl Aal2Player {
    pub(super) fn new(
        service: &Service,
        trunks: &[Trunk],
        duration: usize,
        treatment: &Treatment,
        now: Time,
    ) -> Aal2Player {
        Aal2Player {
            trunks: (trunks.iter().zip(0..))
                .map(|(trunk, index)| TrunkPlayer::new(service, trunk, index == 0, treatment, now))
                .collect(),
            channels: ChannelMap::new(trunks),
            tracker: SequenceTracker::default(),
            duration: duration as i64,
            disorders: 0,
            is_gated: !service.is_constant_rate(),
            keepalives: Keepalives::default(),
            last_arrival: None,
            last_suppressed: None,
            is_in_underrun: false,
            is_in_outage: false,
            #[cfg(test)]
            placed_together: 0,
        }
    }

    pub(super) fn clear(&mut self) {
        self.tracker = SequenceTracker::default();
        self.keepalives = Keepalives::default();
        self.last_arrival = None;
        self.last_suppressed = None;
        self.trunks.iter_mut().for_each(TrunkPlayer::clear);
    }
}

/// Receiving.
impl Aal2Player {
    #[inline(never)]
    pub(super) fn accept(
        &mut self,
        packet: Packet<'_>,
        reception: &mut Reception,
    ) -> Result<(), Malformed> {
        self.trunks[0].prefetch();
        // With the L bit, the samples may not be valid.
        let uniform = self.channels.as_uniform(packet.payload).filter(|_| !packet.flags.l());
        self.accept_as(packet, uniform, reception)
    }

    /// `uniform` changes nothing but the speed, which the tests check by leaving it out.
    #[inline]
    fn accept_as(
        &mut self,
        mut packet: Packet<'_>,
        uniform: Option<UniformPayload<'_>>,
        reception: &mut Reception,
    ) -> Result<(), Malformed> {
        let is_valid = Protocol::Tdmoip.content(packet.flags)? != Content::Nothing;
        let is_sound = |pdu: Option<Pdu<'_>>| pdu.is_some_and(|pdu| !pdu.is_damaged_cas());
        if uniform.is_none() && !aal2::pdus(packet.payload).all(is_sound) {
            if is_valid {
                return Err(Malformed);
            }
            // While its line is in fault, a far end may send any bytes.
            packet.payload = &[];
        }
        let missing_before = self.tracker.missing;
        let Some(novelty) = self.count(packet.sequence, reception) else { return Ok(()) };
        let has_gap = self.tracker.missing > missing_before || novelty == Novelty::Restart;
        let is_reordered = novelty == Novelty::Reordered;
        self.last_arrival = Some(packet.arrival);
        reception.remote = Protocol::Tdmoip.defects(packet.flags);
        if packet.payload.is_empty() {
            self.note_empty(&packet);
            self.trunks.iter_mut().for_each(|trunk| trunk.remote = reception.remote);
        }
        let outcome = uniform
            .and_then(|uniform| self.place_together(&packet, uniform, reception))
            .unwrap_or_else(|| self.place_each(&packet, is_valid, is_reordered, reception));

        let damage = &mut reception.stats.damage;
        // A gap that this packet shows is played just before its own samples.
        if has_gap || outcome.is_early || reception.remote.fault {
            damage.note_break_at(packet.arrival.shifted(reception.target_delay));
        }
        if outcome.is_late {
            damage.note_break();
        }
        if reception.remote.fault {
            damage.note_filler();
        } else if outcome.is_measured {
            damage.note_carried();
        }
        let counters = &mut reception.stats.counters;
        counters.late += u64::from(outcome.is_late);
        counters.overruns += u64::from(outcome.is_early);
        counters.stray += u64::from(outcome.is_stray);
        counters.reordered += u64::from(is_reordered && !outcome.is_late);
        Ok(())
    }

    /// Returns None, and has then done nothing, if the PDUs must be placed one at a time.
    #[inline]
    fn place_together(
        &mut self,
        packet: &Packet<'_>,
        uniform: UniformPayload<'_>,
        reception: &mut Reception,
    ) -> Option<Outcome> {
        let UniformPayload { pdus, trunk, cid_base, timeslots } = uniform;
        let voice = voice_pdu(packet, self.disorders, pdus.first.uui, pdus.first.len);
        let trunk = &mut self.trunks[trunk];
        let frame = trunk.place_together(timeslots, voice, reception.target_delay)?;
        trunk.remote = reception.remote;
        let channels = pdus.iter().map(|(cid, data)| (usize::from(cid - cid_base), data));
        trunk.ring.write_together(timeslots, frame, pdus.first.len, channels);
        let is_measured = trunk.measure(packet, frame, false, reception);
        #[cfg(test)]
        {
            self.placed_together += 1;
        }
        Some(Outcome { is_measured, ..Outcome::default() })
    }

    #[inline(never)]
    fn place_each(
        &mut self,
        packet: &Packet<'_>,
        is_valid: bool,
        is_reordered: bool,
        reception: &mut Reception,
    ) -> Outcome {
        let pdus = || aal2::pdus(packet.payload).flatten();
        let voice = |pdu: &Pdu<'_>| voice_pdu(packet, self.disorders, pdu.uui, pdu.data.len());
        let mut outcome = Outcome::default();
        for pdu in pdus() {
            let Some((index, timeslot)) = self.channels.get(pdu.cid) else {
                outcome.is_stray = true;
                continue;
            };
            let trunk = &mut self.trunks[index];
            trunk.remote = reception.remote;
            if !pdu.is_voice() {
                if let Some(abcd) = pdu.abcd() {
                    trunk.signal(timeslot, abcd, packet, is_reordered);
                }
                continue;
            }
            let trunk_pdus = pdus().filter(Pdu::is_voice).filter_map(|other| {
                let (other_index, timeslot) = self.channels.get(other.cid)?;
                (other_index == index).then(|| (timeslot, voice(&other)))
            });
            match trunk.place(timeslot, voice(&pdu), trunk_pdus, reception) {
                Placement::Late => outcome.is_late = true,
                Placement::Early => outcome.is_early = true,
                Placement::Placed { frame, is_new_epoch } => {
                    trunk.ring.write(timeslot, frame, pdu.data, is_valid);
                    outcome.is_measured |= trunk.measure(packet, frame, is_new_epoch, reception);
                }
            }
        }
        outcome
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

    /// Counts a packet by its sequence number. Returns None for one that must be dropped.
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
}

fn voice_pdu(packet: &Packet<'_>, disorders: u32, count: u8, len: usize) -> VoicePdu {
    VoicePdu {
        count,
        len: len as i64,
        sequence: packet.sequence,
        arrival: packet.arrival,
        disorders,
    }
}

/// Playing.
impl Aal2Player {
    /// Starts to bring what playing reads into the cache.
    #[inline]
    pub(crate) fn prefetch(&self) {
        Address::of(self).prefetch::<{ offset_of!(Aal2Player, channels) }>(0);
    }

    /// Centres the buffer or slips, if that is due. Returns how many frames can now be played.
    pub(super) fn prepare(
        &mut self,
        index: usize,
        next_frame: NextFrame,
        reception: &mut Reception,
    ) -> usize {
        let trunk = &mut self.trunks[index];
        trunk.ring.prefetch(trunk.ring.next()..trunk.ring.next() + BLOCK_FRAMES as i64);
        trunk.at = next_frame.at;
        let timing = trunk.timing(reception);
        let correction = timing.take_frame_correction(1, next_frame.at);
        let slip = if next_frame.is_steered { 0 } else { timing.take_slip(1) };
        // The first trunk's timing is the pseudowire's, so it has counted them already.
        if index > 0 {
            reception.stats.counters.slips += u64::from(slip != 0);
            reception.stats.counters.recentres += u64::from(correction.is_some());
        }
        match correction.unwrap_or(slip) {
            to_drop @ 0.. => (0..to_drop).for_each(|_| trunk.ring.take()),
            to_repeat => trunk.to_repeat += to_repeat.unsigned_abs() as usize,
        }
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
        // The state follows the first trunk, at each multiple of a PDU's duration.
        let next = self.trunks[index].ring.next();
        let mut update_at = next - next % self.duration;
        for frame in output.frames.iter_mut() {
            let trunk = &mut self.trunks[index];
            trunk.play(frame);
            if update_at < trunk.ring.next() {
                update_at += self.duration;
            }
            if index == 0 && update_at == trunk.ring.next() {
                self.update_state(reception);
            }
        }
        let trunk = &mut self.trunks[index];
        let abcd = trunk.signalling.state_at(trunk.at);
        trunk.conditioner.apply(trunk.remote, reception.is_losing(), abcd, output);
    }

    /// Once in each PDU's time, tells the packet-loss state whether there was something to play.
    fn update_state(&mut self, reception: &mut Reception) {
        let trunk = &self.trunks[0];
        let Some(silence) = self.last_arrival.map(|arrival| trunk.at.nanos_after(arrival)) else {
            // With every channel off, the far end need not have sent anything yet.
            if !(self.is_gated && reception.stats.has_label) {
                reception.waited(trunk.at);
            }
            return;
        };
        let packet_time = self.duration * FRAME;
        let longest_wait = 2 * (reception.target_delay + packet_time);
        let is_suppressed = self
            .last_suppressed
            .is_some_and(|arrival| trunk.at.nanos_after(arrival) < longest_wait);
        let has_played = match self.is_gated {
            true => silence < SILENCE_TO_LOSE || !self.keepalives.are_sent,
            false => trunk.ring.was_last_received() || is_suppressed,
        };
        if has_played {
            if std::mem::take(&mut self.is_in_outage) {
                reception.resume(trunk.at, packet_time);
            }
            reception.played();
        } else if reception.state == PlayoutState::Starting {
            return reception.waited(trunk.at);
        } else {
            reception.missed();
        }
        let is_underrun = !has_played && trunk.is_empty();
        if is_underrun && !self.is_in_underrun {
            reception.stats.counters.underruns += 1;
        }
        self.is_in_underrun = is_underrun;
        let is_outage = is_underrun && reception.is_losing();
        self.is_in_outage |= is_outage;
        // A far end whose channels are all off has no packet in which to say that its fault is over.
        let is_silent = self.is_gated && silence >= SILENCE_TO_LOSE;
        if is_silent {
            reception.remote = RemoteDefects::default();
        }
        if is_silent || is_outage {
            self.trunks.iter_mut().for_each(|trunk| trunk.remote = RemoteDefects::default());
        }
    }

    pub(super) fn take_sample(
        &mut self,
        index: usize,
        reception: &mut Reception,
    ) -> Option<Sample> {
        self.trunks[index].timing(reception).stats.sample.take()
    }
}

#[cfg(test)]
mod tests;
