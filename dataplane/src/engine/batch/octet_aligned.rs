//! The batched path's steps for an octet-aligned T1, whose packets need not end on a byte of the line.

use crate::Time;
use crate::adapter::Adapter;
use crate::engine::loops::Loop;
use crate::engine::port::{Channels, Port};
use crate::engine::shared::Shared;
use crate::network::Network;
use crate::playout::NextRead;
use crate::wire::control_word::Flags;

/// Sends the next packet. Returns None, and has done nothing, if the port has no such steady circuit.
#[inline]
pub(super) fn send(port: &mut Port, shared: &mut Shared, network: &mut Network) -> Option<()> {
    let Channels::Whole { pseudowire, bits_wanted } = &mut port.channels else { return None };
    let pseudowire = shared.pseudowires.get_mut(pseudowire.0)?;
    let Loop::OctetAligned(steady) = pseudowire.batch_loop else { return None };
    let Adapter::Unstructured(adapter) = &mut pseudowire.adapter else { return None };
    if port.attachment.is_device || port.is_parked || pseudowire.reception.is_losing() {
        return None;
    }
    let (_, aligner) = adapter.octet_aligned()?;
    let line = &mut port.attachment;
    let read = |payload: &mut [u8]| Flags::new(!aligner.read(line, payload), false, 0);
    if !pseudowire.sender.send_bare(network, steady.word(), steady.payload_len.into(), read) {
        return None;
    }
    *bits_wanted = adapter.bits_wanted() as u32;
    Some(())
}

/// Plays the next packet, and returns where the one after it lies. None is as for [`send`].
#[inline]
pub(super) fn play(port: &mut Port, shared: &mut Shared, now: Time) -> Option<NextRead> {
    let Channels::Whole { pseudowire, .. } = port.channels else { return None };
    let pseudowire = shared.pseudowires.get_mut(pseudowire.0)?;
    let Loop::OctetAligned(_) = pseudowire.batch_loop else { return None };
    let Adapter::Unstructured(adapter) = &mut pseudowire.adapter else { return None };
    let (buffer, aligner) = adapter.octet_aligned()?;
    if port.play_due() > now || port.is_parked {
        return None;
    }
    buffer.peek_steady()?;
    let packet = buffer.take(&mut shared.pool);
    // Bits left over from the last packet go first.
    let at = port.attachment.ce_bound.after(aligner.unplayed_bits());
    let wait = at.nanos_after(packet.arrival);
    let needs_centring = pseudowire.reception.measure_fill(at, wait);
    if needs_centring {
        buffer.end_steady_playout();
    }
    port.attachment.write(aligner.unpack(packet.payload, &mut shared.scratch), now);
    if let Some(clock) = &mut port.recovered_clock {
        let sample = pseudowire.reception.sample(at, wait, packet.timestamp);
        clock.recovery.steer(Some(sample), &mut port.attachment.ce_bound, &shared.common);
    }
    Some(buffer.next_read())
}
