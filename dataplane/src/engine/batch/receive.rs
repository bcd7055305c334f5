//! The loop from an uplink to the jitter buffers.

use super::counts::BatchCounts;
use super::prefetch::prefetch_receiving;
use crate::encapsulation::{Layer, Pdu, classify};
use crate::engine::circuits::Circuits;
use crate::engine::demultiplexers::NO_PSEUDOWIRE;
use crate::engine::loops::{Loop, SteadyPacket};
use crate::engine::pseudowire::Pseudowire;
use crate::engine::reference;
use crate::kernels::Address;
use crate::playout::{Packet, Pool};
use crate::wire::control_word::Flags;
use crate::{PseudowireId, Time, UplinkId};

/// Frames that are looked up together.
const BATCH: usize = 16;

/// Returns how many of the frames no pseudowire has.
#[inline(always)]
pub(in crate::engine) fn receive(
    circuits: &mut Circuits,
    counts: &mut BatchCounts,
    frames: &[&[u8]],
    layer: Layer,
    uplink: UplinkId,
    now: Time,
) -> u64 {
    let mut strays = 0;
    for frames in frames.chunks(BATCH) {
        let owners = look_up(circuits, frames, layer);
        for (frame, &(id, body)) in frames.iter().zip(&owners) {
            if let Some(pseudowire) = circuits.shared.pseudowires.get_mut(id) {
                match pseudowire.batch_loop {
                    Loop::Bare(steady) => {
                        if store_bare(pseudowire, steady, body, &mut circuits.shared.pool, now) {
                            counts.received += 1;
                            continue;
                        }
                    }
                    Loop::Checked(_) => {
                        if let Some(pdu) = classify(frame, layer).pdu() {
                            store_checked(circuits, counts, PseudowireId(id), pdu, uplink, now);
                            continue;
                        }
                    }
                    Loop::General => {}
                }
            }
            strays += u64::from(!reference::receive_frame(circuits, frame, layer, uplink, now));
        }
    }
    strays
}

/// Finds each frame's pseudowire and its body, and starts to fetch what storing it will touch.
#[inline(always)]
fn look_up<'a>(circuits: &Circuits, frames: &[&'a [u8]], layer: Layer) -> [(u32, &'a [u8]); BATCH] {
    let mut owners = [(NO_PSEUDOWIRE, &[][..]); BATCH];
    let mut found = [None; BATCH];
    for ((frame, owner), pseudowire) in frames.iter().zip(&mut owners).zip(&mut found) {
        if let Some(pdu) = classify(frame, layer).pdu() {
            let id = circuits.demultiplexers.owner(pdu.demultiplexer);
            *owner = (id, pdu.body);
            *pseudowire = circuits.shared.pseudowires.get(id);
            prefetch_receiving(pseudowire.map_or(Address::default(), |it| Address::of(it)));
        }
    }
    // By now the first pseudowires have come from memory, and can say where their slots are.
    for pseudowire in found.into_iter().flatten() {
        if let Some(buffer) = pseudowire.adapter.buffer() {
            buffer.prefetch_vacancy();
        }
    }
    owners
}

/// Returns false, and has done nothing, unless the packet is steady.
#[inline(always)]
fn store_bare(
    pseudowire: &mut Pseudowire,
    steady: SteadyPacket,
    body: &[u8],
    pool: &mut Pool,
    arrival: Time,
) -> bool {
    let Some((word, rest)) = body.split_first_chunk() else { return false };
    // With the expected flags and length, only the sequence number is left of the difference.
    let Ok(sequence) = u16::try_from(u32::from_be_bytes(*word) ^ steady.word()) else {
        return false;
    };
    let len = usize::from(steady.payload_len);
    let payload = match rest.get(..len) {
        _ if rest.len() == len => rest,
        Some(payload) if steady.may_be_padded() => payload,
        _ => return false,
    };
    let Some(buffer) = pseudowire.adapter.buffer_mut() else { return false };
    if !buffer.is_next(sequence) {
        return false;
    }
    pseudowire.reception.received += 1;
    buffer
        .append(Packet { flags: Flags::default(), sequence, timestamp: 0, arrival, payload }, pool);
    true
}

#[inline(never)]
fn store_checked(
    circuits: &mut Circuits,
    counts: &mut BatchCounts,
    id: PseudowireId,
    pdu: Pdu<'_>,
    uplink: UplinkId,
    now: Time,
) {
    let Some(pseudowire) = circuits.shared.pseudowires.get_mut(id.0) else { return };
    let checked = match pseudowire.check(pdu, uplink, now) {
        Ok(checked) => checked,
        Err(refusal) => return pseudowire.refuse(refusal, now),
    };
    let packet = checked.packet;
    if let Some(steady) = pseudowire.batch_loop.steady_packet()
        && packet.flags == Flags::default()
        && packet.payload.len() == steady.payload_len.into()
        && let Some(buffer) = pseudowire.adapter.buffer_mut()
        && buffer.is_next(packet.sequence)
    {
        buffer.append(packet, &mut circuits.shared.pool);
        counts.received += 1;
        return;
    }
    reference::store(circuits, id, checked);
}
