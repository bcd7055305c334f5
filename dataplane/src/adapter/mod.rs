//! The services: each turns a line's bits or timeslots into payloads, and back.

mod aal2_anchor;
mod aal2_channels;
mod aal2_play;
mod aal2_ring;
mod aal2_send;
mod aal2_trunk;
mod assembler;
mod bundle_play;
mod bundle_send;
mod cell_cursor;
mod condition;
mod divisor;
mod frames;
mod multiframe_store;
mod octet_aligned;
mod payload;
mod signalling_packets;
mod structure;
mod unstructured;

use aal2_play::Aal2Player;
use aal2_send::Aal2Sender;
use bundle_play::BundlePlayer;
use bundle_send::BundleSender;
pub(crate) use frames::{CeBoundFrames, LineAlarms, NextFrame, PsnBoundFrames};
pub(crate) use payload::Malformed;
use payload::sized;
pub(crate) use unstructured::Unstructured;

use crate::clock::Sample;
use crate::playout::{JitterBuffer, Packet, Pool, Reception};
use crate::sender::Transmitter;
use crate::time::FRAME;
use crate::{LineFormat, Payload, Service, Time, Treatment};

/// A pseudowire's service, in both directions. RFC 3985 calls it the interworking function.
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
        now: Time,
    ) -> Result<(), Malformed> {
        match self {
            Adapter::Unstructured(adapter) => {
                adapter.accept(packet, may_be_padded, reception, pool, now)
            }
            Adapter::Structured(Structured::Bundle(_, player)) => {
                player.accept(packet, may_be_padded, reception, pool, now)
            }
            Adapter::Structured(Structured::Aal2(_, player)) => player.accept(packet, reception),
        }
    }

    /// Whether every payload has one length, and is simply the next bytes or timeslots of the line.
    pub(crate) fn is_opaque(&self) -> bool {
        match self {
            Adapter::Unstructured(adapter) => adapter.is_opaque(),
            Adapter::Structured(Structured::Bundle(_, player)) => player.is_opaque(),
            Adapter::Structured(Structured::Aal2(..)) => false,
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
        input: &PsnBoundFrames<'_>,
        reception: &Reception,
        transmitter: &mut Transmitter<'_>,
    ) {
        match self {
            Structured::Bundle(sender, _) => sender.packetize(input, reception, transmitter),
            Structured::Aal2(sender, _) => sender.packetize(trunk, input, reception, transmitter),
        }
    }

    /// Returns how many frames can now be played, which is at least one.
    #[inline(always)]
    pub(crate) fn prepare(
        &mut self,
        trunk: usize,
        next_frame: NextFrame,
        reception: &mut Reception,
        pool: &mut Pool,
    ) -> usize {
        match self {
            Structured::Bundle(_, player) => player.prepare(next_frame, reception, pool),
            Structured::Aal2(_, player) => player.prepare(trunk, next_frame, reception),
        }
    }

    #[inline(always)]
    pub(crate) fn play(
        &mut self,
        trunk: usize,
        output: &mut CeBoundFrames<'_>,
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

/// Frames start late by up to `step` of them, and the clocks drift before that is measured.
fn frame_tolerance(step: usize) -> i64 {
    step as i64 * FRAME + FRAME * 3 / 5
}
