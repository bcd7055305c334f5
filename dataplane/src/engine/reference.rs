//! The reference path: one packet or one port at a time, each through all of its service's steps.
//!
//! It defines what the engine does. Tests run it alone, to hold the batched path against it. The
//! batched path itself comes here with whatever is not a steady packet.

use super::circuits::Circuits;
use super::framed::{BundleParts, BundleSteps};
use super::lane::{Timer, Upcoming, Visitor};
use super::pseudowire::Checked;
use crate::adapter::{CeBoundFrames, NextFrame, PsnBoundFrames};
use crate::attachment::Attachment;
use crate::encapsulation::{Layer, Pdu, classify};
use crate::network::Network;
use crate::playout::{Packet, Pool};
use crate::sender::Transmitter;
use crate::{Block, Burst, Deframer, PseudowireId, Time, UplinkId};

/// Returns how many of the frames no pseudowire has.
pub(super) fn receive(
    circuits: &mut Circuits,
    burst: Burst<'_>,
    uplink: UplinkId,
    now: Time,
) -> u64 {
    let mut strays = 0;
    for (frame, stamp) in burst.stamped_frames() {
        let arrival = stamp.unwrap_or(now);
        strays += u64::from(!receive_frame(circuits, frame, burst.layer, uplink, arrival, now));
    }
    strays
}

/// Returns whether a pseudowire has it. Its `arrival` may be long before `now`, and before that of
/// the last frame.
#[inline(never)]
pub(super) fn receive_frame(
    circuits: &mut Circuits,
    frame: &[u8],
    layer: Layer,
    uplink: UplinkId,
    arrival: Time,
    now: Time,
) -> bool {
    // What is not data, but has a pseudowire's label, fails that pseudowire's check as stray.
    let Some(pdu @ Pdu { demultiplexer, .. }) = classify(frame, layer).pdu() else { return false };
    let id = circuits.demultiplexers.owner(demultiplexer);
    let Some(pseudowire) = circuits.shared.pseudowires.get_mut(id) else {
        circuits.demultiplexers.note_stray(demultiplexer, now);
        return false;
    };
    match pseudowire.check(pdu, uplink, arrival) {
        Ok(checked) => store(circuits, PseudowireId(id), checked, now),
        Err(refusal) => pseudowire.refuse(refusal, now),
    }
    true
}

/// Puts a checked packet into its jitter buffer.
#[inline(always)]
fn store(circuits: &mut Circuits, id: PseudowireId, checked: Checked<'_>, now: Time) {
    let Packet { sequence, arrival, .. } = checked.packet;
    if arrival < now {
        catch_up_aal2(circuits, id, arrival, now);
    }
    let is_full = |circuits: &Circuits| {
        let pseudowire = circuits.shared.pseudowires.get(id.0);
        pseudowire.is_some_and(|pseudowire| pseudowire.adapter.is_full_for(sequence))
    };
    while is_full(circuits) && play_overdue(circuits, id, now) {}
    if let Some(pseudowire) = circuits.shared.pseudowires.get_mut(id.0) {
        pseudowire.accept(checked, &mut circuits.shared.pool, now);
    }
}

/// After a stall a buffer is only full because its port is behind with playing. Plays the port's
/// next bits, and returns false if none are due.
#[cold]
fn play_overdue(circuits: &mut Circuits, id: PseudowireId, now: Time) -> bool {
    let first = circuits.cross_connect.ports_of(id).next();
    let Some(port) = first.and_then(|port| circuits.ports.get_mut(port.0)) else { return false };
    if port.is_parked || port.play_due() > now {
        return false;
    }
    port.visit_ce_bound(&mut circuits.shared, &mut ReferenceSteps, now);
    true
}

/// AAL2's ring is indexed by time, so after a stall a packet fits only once its ports have played up
/// to its arrival. They stay a little short of that, for the sake of packets in other queues.
#[inline(never)]
fn catch_up_aal2(circuits: &mut Circuits, id: PseudowireId, arrival: Time, now: Time) {
    let Circuits { ports, shared, cross_connect, .. } = circuits;
    let Some(pseudowire) = shared.pseudowires.get(id.0) else { return };
    if pseudowire.adapter.buffer().is_some() {
        return;
    }
    let until = arrival.shifted(-pseudowire.reception.target_delay);
    for line in cross_connect.ports_of(id) {
        let Some(port) = ports.get_mut(line.0).filter(|port| !port.is_parked) else { continue };
        while port.play_due() < until {
            port.visit_ce_bound(shared, &mut ReferenceSteps, now);
        }
    }
}

/// Reads and sends for each port that is due.
pub(super) struct Sending<'a> {
    pub circuits: &'a mut Circuits,
    pub network: &'a mut Network,
    pub now: Time,
}

impl<H> Visitor<H> for Sending<'_> {
    fn expect(&self, _: &Upcoming<H>) {}

    fn visit(&mut self, timer: &mut Timer<H>) {
        let Circuits { ports, shared, .. } = self.circuits;
        let port = ports.get_mut(timer.id).expect("only ports have timers");
        timer.due = port.visit_psn_bound(shared, self.network, &mut ReferenceSteps, self.now);
    }
}

/// Plays to each port that is due.
pub(super) struct Playing<'a> {
    pub circuits: &'a mut Circuits,
    pub now: Time,
}

impl<H> Visitor<H> for Playing<'_> {
    fn expect(&self, _: &Upcoming<H>) {}

    fn visit(&mut self, timer: &mut Timer<H>) {
        let Circuits { ports, shared, .. } = self.circuits;
        let port = ports.get_mut(timer.id).expect("only ports have timers");
        timer.due = port.visit_ce_bound(shared, &mut ReferenceSteps, self.now);
    }
}

/// Takes each bundle through its service.
pub(super) struct ReferenceSteps;

impl BundleSteps for ReferenceSteps {
    fn read_block(
        &mut self,
        deframer: &mut Deframer,
        len: usize,
        block: &mut Block,
        line: &mut Attachment,
    ) {
        deframer.read_block_by_bits(len, block, |bits| line.read(bits));
    }

    #[inline]
    fn packetize(
        &mut self,
        parts: &mut BundleParts<'_>,
        input: &PsnBoundFrames<'_>,
        transmitter: &mut Transmitter<'_>,
        _: &mut Vec<u8>,
    ) {
        parts.adapter.packetize(parts.trunk, input, parts.reception, transmitter);
    }

    #[inline]
    fn prepare(
        &mut self,
        parts: &mut BundleParts<'_>,
        next_frame: NextFrame,
        pool: &mut Pool,
    ) -> usize {
        parts.adapter.prepare(parts.trunk, next_frame, parts.reception, pool)
    }

    #[inline]
    fn play(&mut self, parts: &mut BundleParts<'_>, output: &mut CeBoundFrames<'_>, _: &mut Pool) {
        parts.adapter.play(parts.trunk, output, parts.reception);
    }
}
