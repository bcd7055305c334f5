//! The batched path's steps on a framed port. Usually a block of frames is exactly one CESoPSN
//! packet, which then need not pass through the queues that join and split packets.

use super::counts::BatchCounts;
use crate::adapter::{CeBoundFrames, NextFrame, PsnBoundFrames, Structured};
use crate::attachment::Attachment;
use crate::engine::framed::{BundleParts, BundleSteps};
use crate::engine::loops::Loop;
use crate::engine::reference::ReferenceSteps;
use crate::playout::Pool;
use crate::sender::Transmitter;
use crate::{Block, Deframer};

/// Lasts for one visit to one port.
pub(in crate::engine) struct BatchedSteps<'a> {
    counts: &'a mut BatchCounts,
    /// A bit for each bundle whose next packet `prepare` has found steady, and left in its buffer.
    steady_bundles: u32,
}

impl BatchedSteps<'_> {
    #[inline]
    pub(in crate::engine) fn new(counts: &mut BatchCounts) -> BatchedSteps<'_> {
        BatchedSteps { counts, steady_bundles: 0 }
    }
}

impl BundleSteps for BatchedSteps<'_> {
    #[inline(always)]
    fn read_block(
        &mut self,
        deframer: &mut Deframer,
        len: usize,
        block: &mut Block,
        line: &mut Attachment,
    ) {
        deframer.read_block(len, block, |bits| line.read(bits));
    }

    #[inline(always)]
    fn packetize(
        &mut self,
        parts: &mut BundleParts<'_>,
        input: &PsnBoundFrames<'_>,
        transmitter: &mut Transmitter<'_>,
        scratch: &mut Vec<u8>,
    ) {
        if !send_block(parts, input, transmitter, scratch) {
            return ReferenceSteps.packetize(parts, input, transmitter, scratch);
        }
        self.counts.sent += 1;
    }

    #[inline(always)]
    fn prepare(
        &mut self,
        parts: &mut BundleParts<'_>,
        next_frame: NextFrame,
        pool: &mut Pool,
    ) -> usize {
        let Some(frames) = prepare_packet(parts, next_frame) else {
            return ReferenceSteps.prepare(parts, next_frame, pool);
        };
        self.steady_bundles |= 1 << parts.index;
        frames
    }

    #[inline(always)]
    fn play(
        &mut self,
        parts: &mut BundleParts<'_>,
        output: &mut CeBoundFrames<'_>,
        pool: &mut Pool,
    ) {
        match parts.adapter {
            Structured::Bundle(_, player) if self.steady_bundles >> parts.index & 1 != 0 => {
                let payload = player.buffer.take(pool).payload;
                player.play_payload(payload, output, parts.reception);
                self.counts.played += 1;
            }
            _ => ReferenceSteps.play(parts, output, pool),
        }
    }
}

/// Sends the block as one packet. Returns false if it is not one, and has then done nothing.
#[inline(always)]
fn send_block(
    parts: &BundleParts<'_>,
    input: &PsnBoundFrames<'_>,
    transmitter: &mut Transmitter<'_>,
    scratch: &mut Vec<u8>,
) -> bool {
    let Structured::Bundle(sender, _) = &*parts.adapter else { return false };
    if matches!(parts.batch_loop, Loop::General) || !sender.is_one_packet(input.block) {
        return false;
    }
    scratch.clear();
    let flags = sender.gather_packet(input, transmitter.is_losing, scratch);
    let copy = |payload: &mut [u8]| {
        payload.copy_from_slice(scratch);
        flags
    };
    let is_sent = match parts.batch_loop {
        Loop::Bare(steady) => {
            transmitter.sender.send_bare(transmitter.network, steady.word(), scratch.len(), copy)
        }
        _ => false,
    };
    if !is_sent {
        transmitter.send(flags, || input.stamp(0), scratch);
    }
    true
}

/// If the bundle's next packet is steady, measures its wait and returns the frames in it.
#[inline(always)]
fn prepare_packet(parts: &mut BundleParts<'_>, next_frame: NextFrame) -> Option<usize> {
    let Structured::Bundle(_, player) = &mut *parts.adapter else { return None };
    let reception = &mut *parts.reception;
    let may_slip = !next_frame.is_steered && reception.may_slip();
    if matches!(parts.batch_loop, Loop::General) || may_slip || reception.needs_centring() {
        return None;
    }
    let frames = player.frames_of_whole_packet()?;
    let (arrival, timestamp) = player.buffer.peek_steady()?;
    player.at = next_frame.at;
    next_frame.measure(next_frame.at, next_frame.at.nanos_after(arrival), timestamp, reception);
    Some(frames)
}
