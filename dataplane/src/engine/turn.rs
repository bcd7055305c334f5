//! One turn of the engine: receive, play, send and flush. Nothing here allocates.

use super::batch::bundles::BatchedSteps;
use super::batch::counts::PacketPath;
use super::reference::ReferenceSteps;
use super::{Engine, batch, reference};
use crate::time::MILLISECOND;
use crate::{Time, UplinkId};

/// Ports to serve in each direction before looking at the uplinks again.
const BURST: usize = 64;
/// Turns for which playout waits while packets are queued. A flood can't hold it up for longer.
const MAX_HELD_TURNS: u32 = 256;
/// The longest that a packet waits for room, however deep the buffers are.
const MAX_WAIT_FOR_ROOM: i64 = 20 * MILLISECOND;

impl Engine {
    /// Receives, plays and sends a bounded burst. Returns when to call again, if no packet comes
    /// first. While work remains that is `now`, or as far before it as the engine is behind.
    pub fn turn(&mut self, now: Time) -> Option<Time> {
        self.turn_with_clock(now, &|| now)
    }

    /// The same, for real time. Where the driver gives no arrival time, that is read from `clock`
    /// once the burst is in hand: stamped with `now` after a pause, it would seem the least delayed
    /// of all, and mislead clock recovery.
    pub fn turn_with_clock(&mut self, now: Time, clock: &dyn Fn() -> Time) -> Option<Time> {
        let is_backlogged = self.receive(clock);
        // A packet that waits in an uplink's queue is not missing.
        self.held_turns = if is_backlogged { self.held_turns + 1 } else { 0 };
        if !is_backlogged || self.held_turns > MAX_HELD_TURNS {
            self.play(now);
        }
        if !self.waits_for_room(now) {
            self.send(now);
        }
        let has_unsent = self.flush();
        let due = self.deadlines.next_due();
        if is_backlogged || has_unsent { Some(due.map_or(now, |due| due.min(now))) } else { due }
    }

    /// Packetizes what the devices have supplied, for the next turn to send. Call it when a
    /// device has woken its [waker](crate::Line::set_waker).
    pub fn read_devices(&mut self, now: Time) {
        let Engine { circuits, network, counts, .. } = self;
        for id in &self.deadlines.devices {
            let Some(port) = circuits.ports.get_mut(id.0) else { continue };
            let shared = &mut circuits.shared;
            // Its timer is no later than its next read, and can stay as it is.
            let _due = match self.path {
                PacketPath::Batched => {
                    port.visit_psn_bound(shared, network, &mut BatchedSteps::new(counts), now)
                }
                PacketPath::Reference => {
                    port.visit_psn_bound(shared, network, &mut ReferenceSteps, now)
                }
            };
        }
    }

    /// Returns whether an uplink may have more waiting.
    fn receive(&mut self, clock: &dyn Fn() -> Time) -> bool {
        let Engine { circuits, network, counts, path, .. } = self;
        let mut is_backlogged = false;
        for (uplink, id) in network.uplinks.iter_mut().zip((0..).map(UplinkId)) {
            let mut in_hand_at = None;
            is_backlogged |= uplink.driver.receive_frames(&mut |burst| {
                let now = *in_hand_at.get_or_insert_with(clock);
                uplink.rx += burst.frames.len() as u64;
                uplink.stray += match path {
                    PacketPath::Batched => {
                        batch::receive::receive(circuits, counts, burst, id, now)
                    }
                    PacketPath::Reference => reference::receive(circuits, burst, id, now),
                };
            });
        }
        is_backlogged
    }

    #[inline(never)]
    fn play(&mut self, now: Time) {
        let Engine { circuits, counts, .. } = self;
        let schedule = &mut self.deadlines.ce_bound;
        match self.path {
            PacketPath::Batched => {
                schedule.serve(now, BURST, &mut batch::play::Playing { circuits, counts, now })
            }
            PacketPath::Reference => {
                schedule.serve(now, BURST, &mut reference::Playing { circuits, now })
            }
        }
    }

    #[inline(never)]
    fn send(&mut self, now: Time) {
        let Engine { circuits, network, counts, .. } = self;
        let schedule = &mut self.deadlines.psn_bound;
        match self.path {
            PacketPath::Batched => {
                let mut sending = batch::send::Sending { circuits, network, counts, now };
                schedule.serve(now, BURST, &mut sending)
            }
            PacketPath::Reference => {
                schedule.serve(now, BURST, &mut reference::Sending { circuits, network, now })
            }
        }
    }

    /// Returns whether an uplink needs another call.
    fn flush(&mut self) -> bool {
        let mut has_unsent = false;
        for uplink in self.network.uplinks.iter_mut().filter(|uplink| uplink.needs_flush) {
            uplink.needs_flush = uplink.driver.flush();
            has_unsent |= uplink.needs_flush;
        }
        has_unsent
    }

    /// While the uplinks are full, bits are safer in their line than as packets, which would be
    /// dropped. But no circuit waits for an uplink that may be another's. Nor does it wait for over
    /// a quarter of its jitter buffer: late packets would make the far end centre its buffer again,
    /// which is worse than their loss.
    fn waits_for_room(&self, now: Time) -> bool {
        let uplinks = &self.network.uplinks;
        if uplinks.is_empty() || !uplinks.iter().all(|uplink| uplink.needs_flush) {
            return false;
        }
        let smallest_buffer = self.buffer_sizes.keys().next().copied().unwrap_or(0);
        let longest_wait = (smallest_buffer / 4).min(MAX_WAIT_FOR_ROOM);
        self.deadlines.psn_bound.next_due().is_some_and(|due| now.nanos_after(due) < longest_wait)
    }
}
