//! The loop from an uplink to the jitter buffers.

use super::counts::BatchCounts;
use super::prefetch::{prefetch_receiving, prefetch_storing};
use crate::encapsulation::{Layer, classify};
use crate::engine::circuits::Circuits;
use crate::engine::demultiplexers::NO_PSEUDOWIRE;
use crate::engine::loops::{Loop, SteadyPacket};
use crate::engine::pseudowire::Pseudowire;
use crate::engine::reference;
use crate::kernels::Address;
use crate::playout::{Packet, Pool};
use crate::wire::control_word::Flags;
use crate::{Burst, Time, UplinkId};

/// Frames that are looked up together.
const BATCH: usize = 16;

/// Returns how many of the frames no pseudowire has.
#[inline(always)]
pub(in crate::engine) fn receive(
    circuits: &mut Circuits,
    counts: &mut BatchCounts,
    burst: Burst<'_>,
    uplink: UplinkId,
    now: Time,
) -> u64 {
    if burst.stamps.is_empty() {
        // This copy of the loop is compiled knowing that there is no stamp to look for.
        receive_each(circuits, counts, Burst::unstamped(burst.layer, burst.frames), uplink, now)
    } else {
        receive_stamped(circuits, counts, burst, uplink, now)
    }
}

#[inline(never)]
fn receive_stamped(
    circuits: &mut Circuits,
    counts: &mut BatchCounts,
    burst: Burst<'_>,
    uplink: UplinkId,
    now: Time,
) -> u64 {
    receive_each(circuits, counts, burst, uplink, now)
}

#[inline(always)]
fn receive_each(
    circuits: &mut Circuits,
    counts: &mut BatchCounts,
    burst: Burst<'_>,
    uplink: UplinkId,
    now: Time,
) -> u64 {
    let Burst { layer, frames, stamps } = burst;
    let mut stamps = stamps.iter();
    let mut strays = 0;
    let mut unsteady = 0;
    for frames in frames.chunks(BATCH) {
        let mut owners = [(NO_PSEUDOWIRE, &[][..]); BATCH];
        look_up(circuits, frames, layer, &mut owners);
        for (frame, &(id, body)) in frames.iter().zip(&owners) {
            let arrival = stamps.next().copied().flatten().unwrap_or(now);
            if let Some(pseudowire) = circuits.shared.pseudowires.get_mut(id) {
                let pool = &mut circuits.shared.pool;
                let stored = if let Loop::Bare(steady) = pseudowire.batch_loop {
                    store_bare(pseudowire, steady, body, pool, arrival)
                } else if let Loop::Rtp(steady) | Loop::OctetAligned(steady) = pseudowire.batch_loop
                {
                    store_with_any_headers(pseudowire, steady, body, pool, arrival)
                } else {
                    store_labelled(pseudowire, frame, layer, uplink, pool, arrival)
                };
                if stored.is_some() {
                    continue;
                }
            }
            unsteady += 1;
            let is_owned = reference::receive_frame(circuits, frame, layer, uplink, arrival, now);
            strays += u64::from(!is_owned);
        }
    }
    counts.received += frames.len() as u64 - unsteady;
    strays
}

/// Finds each frame's pseudowire and its body, and starts to fetch what storing it will touch.
#[inline(always)]
fn look_up<'a>(
    circuits: &Circuits,
    frames: &[&'a [u8]],
    layer: Layer,
    owners: &mut [(u32, &'a [u8]); BATCH],
) {
    let mut found = [None; BATCH];
    for ((frame, owner), pseudowire) in frames.iter().zip(owners).zip(&mut found) {
        if let Some(pdu) = classify(frame, layer).pdu() {
            let id = circuits.demultiplexers.owner(pdu.demultiplexer);
            *owner = (id, pdu.body);
            *pseudowire = circuits.shared.pseudowires.get(id);
            prefetch_receiving(pseudowire.map_or(Address::default(), |it| Address::of(it)));
        }
    }
    // By now the first pseudowires have come from memory, and can say where their slots are.
    for pseudowire in found[..frames.len()].iter().flatten() {
        prefetch_storing(pseudowire);
    }
}

/// Returns None, and has done nothing, unless the packet is steady.
#[inline(always)]
fn store_bare(
    pseudowire: &mut Pseudowire,
    steady: SteadyPacket,
    body: &[u8],
    pool: &mut Pool,
    arrival: Time,
) -> Option<()> {
    let (word, rest) = body.split_first_chunk()?;
    let sequence = steady.sequence_of(*word)?;
    let payload = steady.payload_of(rest)?;
    let packet = Packet { flags: Flags::default(), sequence, timestamp: 0, arrival, payload };
    append(pseudowire, packet, pool)
}

/// Likewise, with RTP or without.
#[inline(never)]
fn store_with_any_headers(
    pseudowire: &mut Pseudowire,
    steady: SteadyPacket,
    body: &[u8],
    pool: &mut Pool,
    arrival: Time,
) -> Option<()> {
    let packet = pseudowire.steady_packet(steady, body, arrival)?;
    append(pseudowire, packet, pool)
}

#[inline(always)]
fn append(pseudowire: &mut Pseudowire, packet: Packet<'_>, pool: &mut Pool) -> Option<()> {
    let buffer = pseudowire.adapter.buffer_mut().filter(|it| it.is_next(packet.sequence))?;
    pseudowire.reception.received += 1;
    buffer.append(packet, pool);
    Some(())
}

/// Likewise, where it matters by which label or uplink a packet has come. A protected
/// pseudowire's second copy is steady too.
#[inline(never)]
fn store_labelled(
    pseudowire: &mut Pseudowire,
    frame: &[u8],
    layer: Layer,
    uplink: UplinkId,
    pool: &mut Pool,
    arrival: Time,
) -> Option<()> {
    let Loop::Labelled(steady) = pseudowire.batch_loop else { return None };
    let pdu = classify(frame, layer).pdu()?;
    if pseudowire.in_labels.is_for_signalling(pdu.demultiplexer) {
        return None;
    }
    let packet = pseudowire.steady_packet(steady, pdu.body, arrival)?;
    if pseudowire.adapter.buffer()?.is_duplicate(packet.sequence) {
        pseudowire.reception.received += 1;
        pseudowire.reception.stats.counters.duplicate += 1;
    } else {
        append(pseudowire, packet, pool)?;
    }
    if let Some(protection) = &mut pseudowire.protection {
        protection.observe(uplink, &pdu, packet.sequence, arrival);
    }
    Some(())
}
