//! Works out where an AAL2 PDU's samples belong, from an earlier PDU whose place is known.
//!
//! That earlier PDU is the *anchor*. A PDU's 4-bit count says how far it lies from there, modulo
//! 16. The time of its arrival, or its packet's sequence number, says the rest.

use crate::time::FRAME;
use crate::wire::aal2;
use crate::{Time, Timeslots};

const COUNTS: i64 = aal2::VOICE_COUNTS as i64;

/// All that tells of a voice PDU's place.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct VoicePdu {
    /// Its UUI field.
    pub count: u8,
    /// Its samples.
    pub len: i64,
    /// Its packet's sequence number.
    pub sequence: u16,
    pub arrival: Time,
    /// Differs between two PDUs if packets were lost or reordered between them.
    pub disorders: u32,
}

/// The state of the jitter buffer in which a PDU is to be placed.
#[derive(Clone, Copy)]
pub(super) struct Playout {
    pub next_frame: i64,
    /// In nanoseconds.
    pub target_delay: i64,
    /// The far end sends a channel only while it is active, so a gap need not be loss.
    pub is_gated: bool,
}

/// A channel's newest PDU, and what its earlier ones have shown.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Anchor {
    pub pdu: VoicePdu,
    /// The frame of its first sample.
    pub frame: i64,
    /// PDUs in a row that were too late or too early to be played.
    pub unplayable: u8,
    /// Its PDUs differ in size, so the count does not tell how much was lost.
    is_uneven: bool,
    /// Packets from one PDU to the next, as the far end packs them.
    stride: i16,
    /// The same for the last two PDUs, or zero if they did not adjoin. It must be seen twice in a
    /// row to become `stride`.
    last_stride: i16,
}

impl Anchor {
    pub(super) fn new(pdu: VoicePdu, frame: i64, stride: i16) -> Anchor {
        Anchor { pdu, frame, unplayable: 0, is_uneven: false, stride, last_stride: 0 }
    }

    /// The frame after its last sample.
    pub(super) fn end(&self) -> i64 {
        self.frame + self.pdu.len
    }

    /// False if the channel has been off, or has lost an unknown number of samples.
    pub(super) fn is_running(&self, pdu: &VoicePdu, playout: Playout) -> bool {
        match playout.is_gated {
            true => self.end() >= playout.next_frame,
            false => !self.is_uneven || self.packets_to(pdu) as u16 <= self.stride as u16,
        }
    }

    fn packets_to(&self, pdu: &VoicePdu) -> i16 {
        pdu.sequence.wrapping_sub(self.pdu.sequence) as i16
    }

    /// Where a PDU of the anchor's own channel starts. Some far ends count only the PDUs that they
    /// send, and some do not count at all.
    #[inline]
    pub(super) fn locate(&self, pdu: &VoicePdu, playout: Playout) -> i64 {
        let step = pdu.count.wrapping_sub(self.pdu.count) % aal2::VOICE_COUNTS;
        let is_in_order = pdu.disorders == self.pdu.disorders;
        let has_paused = playout.is_gated && self.end() < playout.next_frame;
        if has_paused && step <= 1 {
            // The count may have stood still through the pause.
            return self.locate_by_time(pdu);
        }
        if step == 0 && is_in_order && !playout.is_gated {
            return self.end();
        }
        let by_count = self.locate_by_count(pdu, playout);
        let is_counted = step != 0 || by_count != self.frame;
        if is_counted {
            by_count
        } else if is_in_order {
            self.end()
        } else if playout.is_gated {
            self.locate_by_time(pdu)
        } else {
            self.frame + i64::from(self.packets_to(pdu) / self.stride) * self.pdu.len
        }
    }

    /// Where a PDU starts, by its arrival alone.
    pub(super) fn locate_by_time(&self, pdu: &VoicePdu) -> i64 {
        let period = self.pdu.len * FRAME;
        let elapsed = pdu.arrival.nanos_after(self.pdu.arrival);
        self.frame + (elapsed + period / 2).div_euclid(period) * self.pdu.len
    }

    /// Where a later or earlier PDU starts: of the places that its count allows, the nearest to an
    /// estimate.
    #[inline]
    pub(super) fn locate_by_count(&self, pdu: &VoicePdu, playout: Playout) -> i64 {
        let step = i64::from(pdu.count) - i64::from(self.pdu.count);
        let period = self.pdu.len * FRAME;
        let is_next = match playout.is_gated {
            true => step.rem_euclid(COUNTS) == 1 && self.end() >= playout.next_frame,
            false => pdu.disorders == self.pdu.disorders,
        };
        let estimate = if is_next {
            1
        } else if playout.is_gated || playout.target_delay < (COUNTS / 2 - 1) * period {
            pdu.arrival.nanos_after(self.pdu.arrival) / period
        } else {
            // Jitter that this buffer absorbs could span a whole round of the count.
            (self.packets_to(pdu) / self.stride).into()
        };
        let correction = (step - estimate + COUNTS / 2).rem_euclid(COUNTS) - COUNTS / 2;
        self.frame + (estimate + correction) * self.pdu.len
    }

    /// The channel's anchor once `pdu` has been located at `frame`. An older PDU does not move it.
    #[inline]
    pub(super) fn moved_to(self, pdu: VoicePdu, frame: i64, unplayable: u8) -> Anchor {
        if frame <= self.frame {
            return Anchor { unplayable, ..self };
        }
        let last_stride = if frame == self.end() { self.packets_to(&pdu) } else { 0 };
        let is_confirmed = last_stride > 0 && last_stride == self.last_stride;
        let stride = if is_confirmed { last_stride } else { self.stride };
        let is_uneven = self.is_uneven || pdu.len != self.pdu.len;
        Anchor { pdu, frame, unplayable, is_uneven, stride, last_stride }
    }
}

/// The anchor of each timeslot. Channels that were last placed together share one.
#[derive(Default)]
pub(super) struct Anchors {
    shared: Option<Anchor>,
    /// The timeslots that have the `shared` anchor, whatever `own` holds for them.
    sharers: Timeslots,
    own: Box<[Option<Anchor>; 32]>,
}

impl Anchors {
    pub(super) fn clear(&mut self) {
        self.sharers = Timeslots::default();
        self.own.fill(None);
    }

    #[inline]
    pub(super) fn get(&self, timeslot: usize) -> Option<Anchor> {
        if self.sharers.contains(timeslot) { self.shared } else { self.own[timeslot] }
    }

    #[inline]
    pub(super) fn set(&mut self, timeslot: usize, anchor: Anchor) {
        self.end_sharing();
        self.own[timeslot] = Some(anchor);
    }

    /// The anchor of these timeslots, if they all have the same.
    #[inline]
    pub(super) fn get_common(&self, timeslots: Timeslots) -> Option<Anchor> {
        if timeslots == self.sharers {
            return self.shared;
        }
        let mut anchors = timeslots.iter().map(|timeslot| self.get(timeslot));
        let first = anchors.next()?;
        first.filter(|_| anchors.all(|anchor| anchor == first))
    }

    #[inline]
    pub(super) fn set_common(&mut self, timeslots: Timeslots, anchor: Anchor) {
        if timeslots != self.sharers {
            self.end_sharing();
            self.sharers = timeslots;
        }
        self.shared = Some(anchor);
    }

    #[inline]
    fn end_sharing(&mut self) {
        for timeslot in std::mem::take(&mut self.sharers).iter() {
            self.own[timeslot] = self.shared;
        }
    }
}
