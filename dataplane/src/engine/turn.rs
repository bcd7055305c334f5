//! The packet path: one turn of the engine. Nothing here allocates.

use super::hints::{EgressHint, State};
use super::labels::{Labels, NO_PSEUDOWIRE};
use super::lane::{Timer, Upcoming, Visitor};
use super::line::LineEnd;
use super::pseudowire::{Checked, Pseudowire};
use super::{Engine, Shared, Table};
use crate::kernels::Address;
use crate::playout::{JitterBuffer, Pool};
use crate::sender::Network;
use crate::time::MILLISECOND;
use crate::wire::mpls::Labelled;
use crate::{Time, UplinkId, split_stack};

/// Lines to serve in each direction before looking at the uplinks again.
const BURST: usize = 64;
/// Turns for which playout waits while packets are queued. A flood can't hold it up for longer.
const MAX_HELD_TURNS: u32 = 256;

/// The longest that a packet waits for room, however deep the buffers are.
const MAX_WAIT_FOR_ROOM: i64 = 20 * MILLISECOND;
/// Received packets that are looked up together.
const STAGED: usize = 16;

/// All that a received packet can touch.
pub(super) struct Circuits {
    pub lines: Table<LineEnd>,
    pub labels: Labels,
    pub shared: Shared,
}

impl Circuits {
    /// Returns how many of the packets have a label that no pseudowire has.
    #[inline(always)]
    fn deliver(&mut self, packets: &[&[u8]], uplink: UplinkId, now: Time) -> u64 {
        let mut strays = 0;
        for packets in packets.chunks(STAGED) {
            // All the pseudowires are on their way from memory before the first is needed.
            let mut staged = [(NO_PSEUDOWIRE, &[][..]); STAGED];
            let mut places = [&None; STAGED];
            for ((packet, stage), place) in packets.iter().zip(&mut staged).zip(&mut places) {
                if let Some((label, body)) = split_stack(packet) {
                    *stage = (self.labels.owner(label), body);
                    *place = self.shared.pseudowires.place(stage.0).unwrap_or(&None);
                    Pseudowire::prefetch(Address::of(*place), false);
                }
            }
            // A store that has to wait for memory would hold up the payload's behind it.
            for pseudowire in places[..packets.len()].iter().copied().flatten() {
                pseudowire.adapter.buffer().into_iter().for_each(JitterBuffer::prefetch_vacancy);
            }
            for (packet, &(id, body)) in packets.iter().zip(&staged) {
                match self
                    .shared
                    .pseudowires
                    .get_mut(id)
                    .map(|pseudowire| pseudowire.accept_plain(body, &mut self.shared.pool, now))
                {
                    Some(true) => {}
                    Some(false) => self.deliver_in_full(id, packet, uplink, now),
                    None => {
                        strays += 1;
                        self.labels.note_stray(packet, now);
                    }
                }
            }
        }
        strays
    }

    #[inline(never)]
    fn deliver_in_full(&mut self, id: u32, packet: &[u8], uplink: UplinkId, now: Time) {
        let Some((pseudowire, labelled)) =
            self.shared.pseudowires.get_mut(id).zip(Labelled::parse(packet))
        else {
            return;
        };
        match pseudowire.check(&labelled, uplink, now) {
            Ok(checked) if pseudowire.adapter.is_full_for(checked.packet.sequence) => {
                self.make_room(id, checked, now)
            }
            Ok(checked) => accept(pseudowire, checked, &mut self.shared.pool),
            Err(refusal) => pseudowire.refuse(refusal, now),
        }
    }

    /// After a stall the buffer is only full because its line is behind with playing.
    #[cold]
    fn make_room(&mut self, id: u32, checked: Checked<'_>, now: Time) {
        while let Some(pseudowire) = self.shared.pseudowires.get_mut(id) {
            let is_full = pseudowire.adapter.is_full_for(checked.packet.sequence);
            match self
                .lines
                .get_mut(pseudowire.setup.lines[0].0)
                .filter(|line| is_full && line.egress_due() <= now && !line.is_parked())
            {
                Some(line) => line.egress(&mut self.shared, now, &mut Timer::default()),
                None => return accept(pseudowire, checked, &mut self.shared.pool),
            }
        }
    }
}

#[inline(always)]
fn accept(pseudowire: &mut Pseudowire, checked: Checked<'_>, pool: &mut Pool) {
    let Pseudowire { adapter, reception, .. } = pseudowire;
    if let Err(malformed) = adapter.accept(checked.packet, checked.may_be_padded, reception, pool) {
        pseudowire.refuse(malformed.into(), checked.packet.arrival);
    }
}

struct Playing<'a>(&'a mut Circuits, Time);

impl Visitor<EgressHint> for Playing<'_> {
    #[inline(always)]
    fn expect(&self, upcoming @ [.., last]: &Upcoming<EgressHint>) {
        last.hint.1.prefetch();
        self.0.prefetch::<true, _>(&last.hint.0, upcoming);
    }

    #[inline(always)]
    fn visit(&mut self, timer: &mut Timer<EgressHint>) {
        let line = self.0.lines.get_mut(timer.id).expect("only lines have timers");
        line.egress(&mut self.0.shared, self.1, timer);
    }
}

struct Sending<'a>(&'a mut Circuits, &'a mut Network, Time);

impl Visitor<State> for Sending<'_> {
    #[inline(always)]
    fn expect(&self, upcoming @ [.., last]: &Upcoming<State>) {
        self.0.prefetch::<false, _>(&last.hint, upcoming);
    }

    #[inline(always)]
    fn visit(&mut self, timer: &mut Timer<State>) {
        let line = self.0.lines.get_mut(timer.id).expect("only lines have timers");
        line.ingress(&mut self.0.shared, self.1, self.2, timer);
    }
}

impl Engine {
    /// Receives, plays and sends a bounded burst. Returns when to call again, if no packet comes
    /// first. While work remains that is `now`, or as far before it as the engine is behind.
    pub fn turn(&mut self, now: Time) -> Option<Time> {
        self.turn_with_clock(now, &|| now)
    }

    /// The same, for real time. A burst's arrival is read from `clock` once it is in hand: stamped
    /// with `now` after a pause, it would seem the least delayed of all, and mislead clock recovery.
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
        let mut is_busy = is_backlogged;
        for port in self.network.ports.iter_mut().filter(|port| port.needs_flush) {
            port.needs_flush = port.driver.flush();
            is_busy |= port.needs_flush;
        }
        let due = self.ingress.next_due().min(self.egress.next_due());
        if is_busy { Some(due.map_or(now, |due| due.min(now))) } else { due }
    }

    /// Packetizes what the devices have supplied, for the next turn to send. Call it when a
    /// device has woken its [waker](crate::Line::set_waker).
    pub fn read_devices(&mut self, now: Time) {
        for id in &self.devices {
            if let Some(line) = self.circuits.lines.get_mut(id.0) {
                // Its timer is no later than its next read, and can stay as it is.
                line.read_device(&mut self.circuits.shared, &mut self.network, now);
            }
        }
    }

    /// Bits keep in their line's buffer, where packets would be dropped. But no circuit waits for
    /// an uplink that may be another's, nor for over a quarter of its jitter buffer: if the far end
    /// has the same, late packets would make it centre again, which is worse than their loss.
    fn waits_for_room(&self, now: Time) -> bool {
        let ports = &self.network.ports;
        let longest =
            || self.buffer_sizes.keys().next().map_or(0, |least| least / 4).min(MAX_WAIT_FOR_ROOM);
        !ports.is_empty()
            && ports.iter().all(|port| port.needs_flush)
            && self.ingress.next_due().is_some_and(|due| now.nanos_after(due) < longest())
    }

    fn receive(&mut self, clock: &dyn Fn() -> Time) -> bool {
        let mut is_backlogged = false;
        for (port, index) in self.network.ports.iter_mut().zip(0..) {
            let mut arrival = None;
            is_backlogged |= port.driver.receive(&mut |packets| {
                let now = *arrival.get_or_insert_with(clock);
                port.rx += packets.len() as u64;
                port.stray += self.circuits.deliver(packets, UplinkId(index), now);
            });
        }
        is_backlogged
    }

    #[inline(never)]
    fn play(&mut self, now: Time) {
        self.egress.serve(now, BURST, &mut Playing(&mut self.circuits, now));
    }

    #[inline(never)]
    fn send(&mut self, now: Time) {
        self.ingress.serve(now, BURST, &mut Sending(&mut self.circuits, &mut self.network, now));
    }
}
