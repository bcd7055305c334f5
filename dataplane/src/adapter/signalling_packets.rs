//! ABCD bits in packets of their own (RFC 5086, section 5.3 and appendix A).

use std::collections::VecDeque;

use super::{Malformed, PsnBoundFrames, sized};
use crate::playout::{Novelty, Packet, Reception, SequenceTracker};
use crate::sender::{Stamp, Transmitter};
use crate::service::SIGNALLING_ENTRY_LEN;
use crate::time::MILLISECOND;
use crate::{PerTimeslot, Time, Timeslots, Treatment};

/// The RFC 2833 event code for ABCD bits of 0000. The other fifteen follow it.
const FIRST_EVENT: u8 = 144;
const REPEATS: u8 = 3;
const REPEAT_FRAMES: usize = 40;
const REFRESH_FRAMES: usize = 40_000;

/// Sends each change three times, 5 ms apart, and then a refresh every 5 s. AAL2 does the same.
#[derive(Clone, Copy, Default)]
pub(super) struct Repeater {
    sent: u8,
    frames_to_wait: usize,
}

impl Repeater {
    /// Lets `frames` pass. If a packet is due, returns 0, 1 or 2 for a change, and 3 for a refresh.
    pub(super) fn pass(&mut self, frames: usize) -> Option<u8> {
        self.frames_to_wait = self.frames_to_wait.saturating_sub(frames);
        if self.frames_to_wait > 0 {
            return None;
        }
        let copy = self.sent;
        self.sent = (copy + 1).min(REPEATS);
        self.frames_to_wait = if self.sent < REPEATS { REPEAT_FRAMES } else { REFRESH_FRAMES };
        Some(copy)
    }
}

/// Detects when the far end may have missed our ABCD bits: after set-up, and after loss in either
/// direction. It remembers which of three conditions held last time.
#[derive(Default)]
pub(super) struct Reconnection([bool; 3]);

impl Reconnection {
    pub(super) fn happened(
        &mut self,
        reception: &Reception,
        transmitter: &Transmitter<'_>,
    ) -> bool {
        let health =
            [transmitter.sender.has_route(), !reception.is_losing(), !reception.remote.loss];
        let old_health = self.0;
        self.0 = health;
        old_health.into_iter().zip(health).any(|(was, is)| is && !was)
    }
}

/// The PSN-bound direction of a bundle's signalling packets.
pub(super) struct SignallingSender {
    timeslots: Timeslots,
    state: PerTimeslot,
    /// When the ABCD bits were read. The repeats of a change keep the first copy's timestamp.
    collected: Stamp,
    repeater: Repeater,
    reconnection: Reconnection,
}

impl SignallingSender {
    pub(super) fn new(timeslots: Timeslots) -> SignallingSender {
        SignallingSender {
            timeslots,
            state: PerTimeslot::default(),
            collected: Stamp::default(),
            repeater: Repeater::default(),
            reconnection: Reconnection::default(),
        }
    }

    pub(super) fn update(
        &mut self,
        input: &PsnBoundFrames<'_>,
        abcd: &PerTimeslot,
        reception: &Reception,
        transmitter: &mut Transmitter<'_>,
    ) {
        let has_changed =
            *abcd != self.state && self.timeslots.iter().any(|slot| abcd[slot] != self.state[slot]);
        self.state = *abcd;
        let has_reconnected = self.reconnection.happened(reception, transmitter);
        if has_reconnected || has_changed {
            self.repeater = Repeater::default();
        }
        let Some(copy) = self.repeater.pass(input.block.frames().len()) else { return };
        if copy == 0 || copy == REPEATS {
            self.collected = input.stamp(0);
        }
        let mut entries = [[0; SIGNALLING_ENTRY_LEN]; 32];
        for (entry, timeslot) in entries.iter_mut().zip(self.timeslots.iter()) {
            entry[0] = FIRST_EVENT + (abcd[timeslot] & 0xF);
        }
        transmitter.send_signalling(self.collected, entries[..self.timeslots.len()].as_flattened());
    }
}

/// Delays changes of the ABCD bits by as much as the jitter buffer delays their timeslots.
pub(super) struct DelayedSignalling {
    /// `None` until a first state is due.
    current: Option<PerTimeslot>,
    coming: VecDeque<(Time, PerTimeslot)>,
    /// In nanoseconds.
    delay: i64,
    idle: PerTimeslot,
}

impl DelayedSignalling {
    pub(super) fn new(treatment: &Treatment) -> DelayedSignalling {
        let delay = treatment.buffer_nanos() / 2;
        // Room for a change in every multiframe.
        let coming = VecDeque::with_capacity((delay / (2 * MILLISECOND)) as usize + 2);
        DelayedSignalling { current: None, coming, delay, idle: [treatment.idle_abcd; 32] }
    }

    pub(super) fn clear(&mut self) {
        self.current = None;
        self.coming.clear();
    }

    pub(super) fn change(&mut self, arrival: Time, change: impl FnOnce(&mut PerTimeslot)) {
        let latest = self.coming.back().map(|(_, state)| *state).or(self.current);
        let mut state = latest.unwrap_or(self.idle);
        change(&mut state);
        if latest == Some(state) {
            return;
        }
        let due = arrival.shifted(self.delay);
        if self.coming.back().is_some_and(|(last, _)| *last == due) {
            self.coming.pop_back();
        } else if self.coming.len() == self.coming.capacity() {
            self.current = self.coming.pop_front().map(|(_, state)| state);
        }
        self.coming.push_back((due, state));
    }

    pub(super) fn state_at(&mut self, time: Time) -> Option<&PerTimeslot> {
        while let Some((_, state)) = self.coming.pop_front_if(|(due, _)| *due <= time) {
            self.current = Some(state);
        }
        self.current.as_ref()
    }
}

/// The CE-bound direction of a bundle's signalling packets.
pub(super) struct SignallingReceiver {
    timeslots: Timeslots,
    tracker: SequenceTracker,
    states: DelayedSignalling,
}

impl SignallingReceiver {
    pub(super) fn new(timeslots: Timeslots, treatment: &Treatment) -> SignallingReceiver {
        SignallingReceiver {
            timeslots,
            tracker: SequenceTracker::default(),
            states: DelayedSignalling::new(treatment),
        }
    }

    pub(super) fn clear(&mut self) {
        self.tracker = SequenceTracker::default();
        self.states.clear();
    }

    pub(super) fn accept(
        &mut self,
        packet: Packet<'_>,
        may_be_padded: bool,
    ) -> Result<(), Malformed> {
        let entries =
            sized(packet.payload, self.timeslots.len() * SIGNALLING_ENTRY_LEN, may_be_padded)?;
        let events = entries
            .iter()
            .step_by(SIGNALLING_ENTRY_LEN)
            .map(|event| event.wrapping_sub(FIRST_EVENT));
        if events.clone().any(|abcd| abcd > 0xF) {
            return Err(Malformed);
        }
        let novelty = self.tracker.add(packet.sequence);
        if matches!(novelty, Novelty::Newest | Novelty::Restart) {
            let entries = self.timeslots.iter().zip(events);
            self.states.change(packet.arrival, |state| {
                for (timeslot, abcd) in entries {
                    state[timeslot] = abcd;
                }
            });
        }
        Ok(())
    }

    pub(super) fn state_at(&mut self, time: Time) -> Option<&PerTimeslot> {
        self.states.state_at(time)
    }
}
