//! The loop from the jitter buffers to the ports.

use super::bundles::BatchedSteps;
use super::counts::BatchCounts;
use super::octet_aligned;
use super::prefetch::{self, Direction, PlayHint};
use crate::Time;
use crate::adapter::Adapter;
use crate::engine::circuits::Circuits;
use crate::engine::lane::{Timer, Upcoming, Visitor};
use crate::engine::loops::Loop;
use crate::engine::port::{Channels, Port};
use crate::engine::shared::Shared;

/// Plays to each port that is due.
pub(in crate::engine) struct Playing<'a> {
    pub circuits: &'a mut Circuits,
    pub counts: &'a mut BatchCounts,
    pub now: Time,
}

impl Visitor<PlayHint> for Playing<'_> {
    #[inline(always)]
    fn expect(&self, upcoming @ [.., last]: &Upcoming<PlayHint>) {
        let Circuits { ports, shared, .. } = &*self.circuits;
        last.hint.next_read.prefetch();
        let hint = &last.hint.circuit;
        prefetch::for_visits(Direction::CeBound, hint, upcoming, ports, &shared.pseudowires);
    }

    #[inline(always)]
    fn visit(&mut self, timer: &mut Timer<PlayHint>) {
        let Circuits { ports, shared, .. } = self.circuits;
        let port = ports.get_mut(timer.id).expect("only ports have timers");
        if play_whole(port, shared, timer, self.now) {
            self.counts.played += 1;
            return;
        }
        if let Some(next_read) = octet_aligned::play(port, shared, self.now) {
            self.counts.played += 1;
            timer.due = port.play_due();
            timer.hint.next_read = next_read;
            return;
        }
        let mut steps = BatchedSteps::new(self.counts);
        timer.due = port.visit_ce_bound(shared, &mut steps, self.now);
        timer.hint = PlayHint::new(port, &shared.pseudowires);
    }
}

/// Plays a steady SAToP payload straight from the jitter buffer, and sets the timer for the next.
/// Returns false if it has done nothing.
#[inline(always)]
fn play_whole(
    port: &mut Port,
    shared: &mut Shared,
    timer: &mut Timer<PlayHint>,
    now: Time,
) -> bool {
    let Channels::Whole { pseudowire, .. } = port.channels else { return false };
    let at = port.play_due();
    if at > now || port.is_parked {
        return false;
    }
    let Some(pseudowire) = shared.pseudowires.get_mut(pseudowire.0) else { return false };
    let Adapter::Unstructured(adapter) = &mut pseudowire.adapter else { return false };
    let buffer = &mut adapter.buffer;
    if matches!(pseudowire.batch_loop, Loop::OctetAligned(_) | Loop::General)
        || buffer.peek_steady().is_none()
    {
        return false;
    }
    let packet = buffer.take(&mut shared.pool);
    timer.hint.next_read = buffer.next_read();
    let wait = at.nanos_after(packet.arrival);
    let needs_centring = pseudowire.reception.measure_fill(at, wait);
    if needs_centring {
        buffer.end_steady_playout();
    }
    port.attachment.write(packet.payload, now);
    if let Some(clock) = &mut port.recovered_clock {
        // The stream is not shifted while it is steady, so its epoch is the one last seen.
        let sample = match clock.recovery.next_sample(at, wait, packet.timestamp) {
            Some(sample) => sample,
            None => pseudowire.reception.sample(at, wait, packet.timestamp),
        };
        clock.recovery.steer(Some(sample), &mut port.attachment.ce_bound, &shared.common);
    }
    timer.due = port.play_due();
    true
}
