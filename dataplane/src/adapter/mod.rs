//! The services: each turns a line's bits or timeslots into payloads, and back.

mod aal2_play;
mod aal2_send;
mod aal2_trunk;
mod assembler;
mod bundle_play;
mod bundle_send;
mod cell_cursor;
mod condition;
pub(crate) mod signalling_packets;
mod structure;
mod unstructured;

use aal2_play::Aal2Player;
use aal2_send::Aal2Sender;
use bundle_play::BundlePlayer;
use bundle_send::BundleSender;
pub(crate) use condition::Demands;
pub(crate) use unstructured::Unstructured;

use crate::clock::{BitClock, Sample};
use crate::playout::{JitterBuffer, Packet, Pool, Reception};
use crate::sender::{Outlet, Stamp};
use crate::time::FRAME;
use crate::{Block, LineFormat, Payload, PerTimeslot, Service, Time, Treatment};

/// The packet breaks its service's rules.
pub(crate) struct Malformed;

/// Frames that have come from the customer.
pub(crate) struct Intake<'a> {
    pub block: &'a Block,
    pub signalling: Option<&'a PerTimeslot>,
    pub has_remote_alarm: bool,
    pub clock: &'a BitClock,
    /// How far the first frame lies behind `clock`.
    pub bits_ago: isize,
    pub frame_bits: usize,
}

impl Intake<'_> {
    /// Where one of the frames begins in the signal.
    pub(crate) fn stamp(&self, frame: usize) -> Stamp {
        Stamp::before(self.clock, self.bits_ago - (frame * self.frame_bits) as isize)
    }
}

/// The next frame that a line will play.
#[derive(Clone, Copy)]
pub(crate) struct Cue {
    pub at: Time,
    /// Its place in the line's multiframe.
    pub index: u8,
    /// Whether the line's clock follows this pseudowire, so that it need not slip.
    pub is_steered: bool,
}

impl Cue {
    /// Notes that the packet played `at` had waited for `wait` nanoseconds.
    #[inline(always)]
    pub(crate) fn measure(self, at: Time, wait: i64, timestamp: u32, reception: &mut Reception) {
        if self.is_steered {
            reception.measure(at, wait, timestamp);
        } else {
            reception.measure_fill(at, wait);
        }
    }
}

/// Frames on their way to the customer.
pub(crate) struct Output<'a> {
    pub frames: &'a mut [PerTimeslot],
    /// If the line has CAS.
    pub signalling: Option<&'a mut PerTimeslot>,
    pub demands: &'a mut Demands,
}

pub(crate) enum Adapter {
    Unstructured(Unstructured),
    Structured(Structured),
}

/// `trunk` picks the line, in a pseudowire that has several.
pub(crate) enum Structured {
    Bundle(Box<BundleSender>, Box<BundlePlayer>),
    Aal2(Box<Aal2Sender>, Box<Aal2Player>),
}

impl Adapter {
    pub(crate) fn new(
        service: &Service,
        format: LineFormat,
        treatment: &Treatment,
        pool: &mut Pool,
        now: Time,
    ) -> Adapter {
        let structured = match service.payload() {
            Payload::Satop { .. } | Payload::Aal1Unstructured { .. } => {
                return Adapter::Unstructured(Unstructured::new(service, format, treatment, pool));
            }
            Payload::Cesopsn { timeslots, .. } | Payload::Aal1Structured { timeslots, .. } => {
                Structured::Bundle(
                    Box::new(BundleSender::new(service, *timeslots, treatment)),
                    Box::new(BundlePlayer::new(service, *timeslots, treatment, pool)),
                )
            }
            Payload::Aal2 { trunks, frames, activity, .. } => Structured::Aal2(
                Box::new(Aal2Sender::new(service, trunks, (*frames, *activity), format, treatment)),
                Box::new(Aal2Player::new(service, trunks, *frames, treatment, now)),
            ),
        };
        Adapter::Structured(structured)
    }

    /// `may_be_padded` says that the link layer may have added bytes after the payload.
    #[inline(always)]
    pub(crate) fn accept(
        &mut self,
        packet: Packet<'_>,
        may_be_padded: bool,
        reception: &mut Reception,
        pool: &mut Pool,
    ) -> Result<(), Malformed> {
        match self {
            Adapter::Unstructured(adapter) => {
                adapter.accept(packet, may_be_padded, reception, pool)
            }
            Adapter::Structured(Structured::Bundle(_, player)) => {
                player.accept(packet, may_be_padded, reception, pool)
            }
            Adapter::Structured(Structured::Aal2(_, player)) => player.accept(packet, reception),
        }
    }

    /// The length of every payload, if any bytes of that length are a valid one.
    pub(crate) fn opaque_payload_len(&self) -> Option<usize> {
        match self {
            Adapter::Unstructured(adapter) => adapter.opaque_payload_len(),
            Adapter::Structured(Structured::Bundle(_, player)) => player.opaque_payload_len(),
            Adapter::Structured(Structured::Aal2(..)) => None,
        }
    }

    /// How far off centre a start can leave the buffer, in nanoseconds, with nothing amiss.
    pub(crate) fn centring_tolerance(&self) -> i64 {
        match self {
            Adapter::Unstructured(_) => FRAME,
            Adapter::Structured(Structured::Bundle(_, player)) => {
                frame_tolerance(player.slip_step())
            }
            Adapter::Structured(Structured::Aal2(..)) => frame_tolerance(1),
        }
    }

    /// None for AAL2, which buffers frames rather than packets.
    #[inline(always)]
    pub(crate) fn buffer(&self) -> Option<&JitterBuffer> {
        match self {
            Adapter::Unstructured(adapter) => Some(&adapter.buffer),
            Adapter::Structured(Structured::Bundle(_, player)) => Some(&player.buffer),
            Adapter::Structured(Structured::Aal2(..)) => None,
        }
    }

    #[inline(always)]
    pub(crate) fn buffer_mut(&mut self) -> Option<&mut JitterBuffer> {
        match self {
            Adapter::Unstructured(adapter) => Some(&mut adapter.buffer),
            Adapter::Structured(Structured::Bundle(_, player)) => Some(&mut player.buffer),
            Adapter::Structured(Structured::Aal2(..)) => None,
        }
    }

    /// Whether this packet would fit the jitter buffer only after more has been played.
    #[inline(always)]
    pub(crate) fn is_full_for(&self, sequence: u16) -> bool {
        self.buffer().is_some_and(|buffer| buffer.is_full_for(sequence))
    }

    /// Starts both directions afresh, after a time in which the line has passed it by.
    pub(crate) fn resume(
        &mut self,
        service: &Service,
        format: LineFormat,
        treatment: &Treatment,
        pool: &mut Pool,
        now: Time,
    ) {
        match self {
            Adapter::Unstructured(_) => {}
            Adapter::Structured(Structured::Bundle(sender, _)) => {
                **sender = BundleSender::new(service, service.bundles()[0], treatment);
            }
            Adapter::Structured(Structured::Aal2(..)) => {
                *self = Adapter::new(service, format, treatment, pool, now);
            }
        }
        self.clear(pool);
    }

    /// Drops what was received, and starts afresh.
    pub(crate) fn clear(&mut self, pool: &mut Pool) {
        match self {
            Adapter::Unstructured(adapter) => adapter.buffer.clear(pool),
            Adapter::Structured(Structured::Bundle(_, player)) => player.clear(pool),
            Adapter::Structured(Structured::Aal2(_, player)) => player.clear(),
        }
    }
}

impl Structured {
    /// Frames until the next packet is complete.
    pub(crate) fn frames_wanted(&self, trunk: usize) -> usize {
        match self {
            Structured::Bundle(sender, _) => sender.frames_wanted(),
            Structured::Aal2(sender, _) => sender.frames_wanted(trunk),
        }
    }

    pub(crate) fn packetize(
        &mut self,
        trunk: usize,
        intake: &Intake<'_>,
        reception: &Reception,
        outlet: &mut Outlet<'_>,
    ) {
        match self {
            Structured::Bundle(sender, _) => sender.packetize(intake, reception, outlet),
            Structured::Aal2(sender, _) => sender.packetize(trunk, intake, reception, outlet),
        }
    }

    /// Returns how many frames can now be played, which is at least one.
    #[inline(always)]
    pub(crate) fn prepare(
        &mut self,
        trunk: usize,
        cue: Cue,
        reception: &mut Reception,
        pool: &mut Pool,
    ) -> usize {
        match self {
            Structured::Bundle(_, player) => player.prepare(cue, reception, pool),
            Structured::Aal2(_, player) => player.prepare(trunk, cue, reception),
        }
    }

    #[inline(always)]
    pub(crate) fn play(
        &mut self,
        trunk: usize,
        output: &mut Output<'_>,
        reception: &mut Reception,
    ) {
        match self {
            Structured::Bundle(_, player) => player.play(output, reception),
            Structured::Aal2(_, player) => player.play(trunk, output, reception),
        }
    }

    pub(crate) fn take_sample(
        &mut self,
        trunk: usize,
        reception: &mut Reception,
    ) -> Option<Sample> {
        match self {
            Structured::Bundle(..) => reception.stats.sample.take(),
            Structured::Aal2(_, player) => player.take_sample(trunk, reception),
        }
    }
}

/// The payload without padding, if it has the expected length.
#[inline(always)]
fn sized(payload: &[u8], len: usize, may_be_padded: bool) -> Result<&[u8], Malformed> {
    payload.get(..len).filter(|_| payload.len() == len || may_be_padded).ok_or(Malformed)
}

/// Frames start late by up to `step` of them, and the clocks drift before that is measured.
fn frame_tolerance(step: usize) -> i64 {
    step as i64 * FRAME + FRAME * 3 / 5
}
