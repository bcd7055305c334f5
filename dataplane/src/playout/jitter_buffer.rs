//! A ring of packets, indexed by sequence number.
//!
//! Once playing, each packet time takes exactly one number, whether its packet came or not. So loss,
//! reordering and outages never shift the stream. Only centring does, and that happens when
//! packets keep coming too late or too early, when the far end begins a new sequence, or when a
//! start or an outage has left the buffer off centre.

use super::pool::{Block, Size};
use super::{Packet, Pool, Reception};
use crate::Time;
use crate::kernels::{Address, prefetch};
use crate::time::{MILLISECOND, SECOND};
use crate::wire::control_word::Flags;

/// Late packets, with no timely one between, before the buffer is centred again.
const LATE_PACKETS_TO_CENTRE: u16 = 8;

/// A shorter fault is more likely a late device, whose next packets are late too.
const LONG_FAULT: i64 = 50 * MILLISECOND;

#[derive(Clone, Copy, Default)]
struct Slot {
    arrival: Time,
    timestamp: u32,
    block: Block,
    address: Address,
    len: u16,
    flags: Flags,
    is_full: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Mode {
    Empty,
    /// Playout starts when the least-delayed packet so far would wait half the buffer.
    Filling {
        start: Time,
    },
    Playing,
}

/// What there is to play for the next packet time.
pub(crate) enum Playout<'a> {
    /// Playout has not started; it will at this time, if that is known.
    Wait(Option<Time>),
    Missing,
    Play(Packet<'a>),
}

/// Where the next packet to be played lies. The processor follows a longer payload by itself.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct NextRead {
    slot: Address,
    payload: Address,
}

impl NextRead {
    #[inline(always)]
    pub(crate) fn prefetch(&self) {
        self.slot.prefetch::<128>(0);
        self.payload.prefetch::<256>(0);
    }
}

/// What a steady packet touches comes first, up to `mode`.
#[repr(C)]
pub(crate) struct JitterBuffer {
    /// The last slot is not part of the ring: it holds a packet that may begin a new sequence.
    slots: Box<[Slot]>,
    /// A bit for each of the last numbers that were played: whether its packet had come.
    history: u64,
    /// The slot and the number that will be played next.
    head: u16,
    next: u16,
    /// Slots from the head to the newest packet.
    ahead: u16,
    /// It is playing, and no gap, late packet or new sequence is being followed. So a packet that
    /// comes in order needs only to be stored.
    is_arrival_steady: bool,
    /// The last packet was played in the normal state, and had no flag. So another such packet
    /// changes nothing but the fill.
    is_playout_steady: bool,
    /// The compiler reads it with the two bytes after it. If those had just been written, the
    /// processor would stall, so what follows never changes.
    capacity: u16,
    size: Size,
    /// The number that would confirm the spare slot's sequence.
    successor: Option<u16>,
    mode: Mode,
    packet_time: i64,
    /// Packet times since the buffer ran dry. They count as missing if the sequence goes on.
    dry_packets: u64,
    late_since: Time,
    late_run: u16,
    /// The newest packets in a row that had no payload.
    empty_run: u16,
}

fn capacity(nanos: i64, packet_time: i64) -> usize {
    ((nanos + packet_time - 1) / packet_time) as usize + 1
}

impl JitterBuffer {
    /// See [`Pool::make_room`].
    pub(crate) fn make_room(nanos: i64, packet_time: i64, len: usize, pool: &mut Pool) -> bool {
        pool.make_room(capacity(nanos, packet_time) + 1, len)
    }

    pub(crate) fn new(nanos: i64, packet_time: i64, len: usize, pool: &mut Pool) -> JitterBuffer {
        let capacity = capacity(nanos, packet_time);
        JitterBuffer {
            slots: vec![Slot::default(); capacity + 1].into(),
            size: pool.promise(capacity + 1, len),
            is_arrival_steady: false,
            is_playout_steady: false,
            capacity: capacity as u16,
            packet_time,
            mode: Mode::Empty,
            head: 0,
            next: 0,
            ahead: 0,
            history: 0,
            dry_packets: 0,
            late_run: 0,
            late_since: Time::ZERO,
            successor: None,
            empty_run: 0,
        }
    }

    /// Gives the pool its memory back.
    pub(crate) fn release(&mut self, pool: &mut Pool) {
        self.clear(pool);
        pool.withdraw(std::mem::take(&mut self.slots).len(), self.size);
    }

    pub(crate) fn clear(&mut self, pool: &mut Pool) {
        for slot in self.slots.iter_mut().map(std::mem::take).filter(|slot| slot.is_full) {
            pool.shelf(self.size).give_back(slot.block);
        }
        self.mode = Mode::Empty;
        self.ahead = 0;
        self.history = 0;
        self.dry_packets = 0;
        self.late_run = 0;
        self.successor = None;
        self.empty_run = 0;
        self.is_arrival_steady = false;
        self.is_playout_steady = false;
    }

    /// Whether this packet would fit only after more have been played.
    #[inline(always)]
    pub(crate) fn is_full_for(&self, sequence: u16) -> bool {
        self.mode != Mode::Empty && self.offset(sequence) >= self.capacity as isize
    }

    #[inline(always)]
    fn offset(&self, sequence: u16) -> isize {
        isize::from(sequence.wrapping_sub(self.next) as i16)
    }

    #[inline(always)]
    fn index(&self, offset: u16) -> u16 {
        let index = self.head + offset;
        if index >= self.capacity { index - self.capacity } else { index }
    }

    /// Whether this packet simply follows the newest, so that it can be appended.
    #[inline(always)]
    pub(crate) fn is_next(&self, sequence: u16) -> bool {
        let offset = sequence.wrapping_sub(self.next);
        self.is_arrival_steady && offset == self.ahead && offset < self.capacity
    }

    /// Whether a packet with this number waits already, so that another is only to be counted.
    #[inline]
    pub(crate) fn is_duplicate(&self, sequence: u16) -> bool {
        let offset = sequence.wrapping_sub(self.next);
        self.is_arrival_steady
            && offset < self.ahead
            && self.slots[usize::from(self.index(offset))].is_full
    }

    /// All that a packet needs of [`push`](Self::push), if it [`is_next`](Self::is_next).
    #[inline(always)]
    pub(crate) fn append(&mut self, packet: Packet<'_>, pool: &mut Pool) {
        let index = self.index(self.ahead);
        self.ahead += 1;
        self.store(index, packet, pool);
    }

    /// Starts to fetch the slot of the packet that is expected next.
    #[inline(always)]
    pub(crate) fn prefetch_vacancy(&self) {
        prefetch(self.slots.as_ptr().wrapping_add(self.index(self.ahead).into()));
    }

    #[inline(never)]
    pub(crate) fn push(
        &mut self,
        packet: Packet<'_>,
        reception: &mut Reception,
        pool: &mut Pool,
        now: Time,
    ) {
        if self.mode == Mode::Playing && self.ends_fault_off_centre(&packet, reception) {
            if self.empty_run > self.ahead
                && i64::from(self.empty_run) * self.packet_time >= LONG_FAULT
            {
                // All that we have is the fault's filler, so starting afresh costs no bit.
                self.clear(pool);
            } else {
                reception.resume_after_outage(packet.arrival, self.packet_time);
            }
        }
        let offset = self.offset(packet.sequence);
        let capacity = self.capacity as isize;
        let reach = || (4 * capacity).max((SECOND / self.packet_time) as isize).min(0x4000);
        match self.mode {
            Mode::Playing if (0..capacity).contains(&offset) => {
                self.insert(offset as u16, packet, reception, pool)
            }
            Mode::Empty => self.begin(packet, reception, pool),
            _ if offset >= capacity || offset < -reach() => {
                self.push_beyond(offset.abs() > reach(), packet, reception, pool, now)
            }
            Mode::Filling { start } => self.fill(start, offset, packet, reception, pool),
            Mode::Playing => self.push_late(offset.unsigned_abs(), reception, pool, now),
        }
        self.judge_steadiness();
    }

    /// A signal that returns may do so at another phase.
    fn ends_fault_off_centre(&self, packet: &Packet<'_>, reception: &Reception) -> bool {
        let is_end = self.empty_run > 0 && !packet.payload.is_empty();
        let Some(next_playout) = reception.stats.next_playout.filter(|_| is_end) else {
            return false;
        };
        let offset = self.offset(packet.sequence) as i64;
        let playout = next_playout.shifted(offset * self.packet_time);
        offset.abs() <= self.capacity.into()
            && reception.is_off_centre(playout.nanos_after(packet.arrival))
    }

    fn judge_steadiness(&mut self) {
        self.is_arrival_steady = self.mode == Mode::Playing
            && self.empty_run == 0
            && self.successor.is_none()
            && self.late_run == 0
            && self.dry_packets == 0;
    }

    fn insert(
        &mut self,
        offset: u16,
        packet: Packet<'_>,
        reception: &mut Reception,
        pool: &mut Pool,
    ) {
        let index = self.index(offset);
        if self.slots[usize::from(index)].is_full {
            reception.stats.counters.duplicate += 1;
            return;
        }
        self.store(index, packet, pool);
        if offset < self.ahead {
            reception.stats.counters.reordered += 1;
        } else {
            self.ahead = offset + 1;
        }
        if packet.payload.is_empty() {
            self.empty_run = self.empty_run.saturating_add(1);
            self.is_playout_steady = false;
        } else {
            self.empty_run = 0;
            reception.stats.next_playout = None;
        }
        self.successor = None;
        if self.late_run > 0
            && (i64::from(offset) + 1) * self.packet_time > reception.target_delay / 4
        {
            self.late_run = 0;
        }
        if self.dry_packets > 0 {
            reception.stats.counters.missing += std::mem::take(&mut self.dry_packets);
            reception.resume(packet.arrival, self.packet_time);
        }
    }

    /// The slot must be empty.
    #[inline(always)]
    fn store(&mut self, index: u16, packet: Packet<'_>, pool: &mut Pool) {
        let Packet { flags, timestamp, arrival, payload, .. } = packet;
        let shelf = pool.shelf(self.size);
        let block = shelf.take();
        let len = payload.len() as u16;
        let bytes = shelf.bytes(block, payload.len());
        self.slots[usize::from(index)] = Slot {
            arrival,
            timestamp,
            block,
            address: Address::of(bytes),
            len,
            flags,
            is_full: true,
        };
        bytes.copy_from_slice(payload);
    }

    fn begin(&mut self, packet: Packet<'_>, reception: &mut Reception, pool: &mut Pool) {
        self.clear(pool);
        self.next = packet.sequence;
        self.mode = Mode::Filling { start: packet.arrival.shifted(reception.target_delay) };
        self.insert(0, packet, reception, pool);
    }

    fn fill(
        &mut self,
        mut start: Time,
        mut offset: isize,
        packet: Packet<'_>,
        reception: &mut Reception,
        pool: &mut Pool,
    ) {
        if offset < 0 {
            // The first packet to arrive was not the first one sent.
            let back = offset.unsigned_abs() as u16;
            start = start.shifted(offset as i64 * self.packet_time);
            if self.ahead + back > self.capacity || start < packet.arrival {
                reception.stats.counters.late += 1;
                return;
            }
            self.head = self.index(self.capacity - back);
            self.next = packet.sequence;
            self.ahead += back;
            offset = 0;
        }
        let own_start =
            packet.arrival.shifted(reception.target_delay - offset as i64 * self.packet_time);
        self.mode = Mode::Filling { start: start.min(own_start) };
        self.insert(offset as u16, packet, reception, pool);
    }

    fn push_late(&mut self, behind: usize, reception: &mut Reception, pool: &mut Pool, now: Time) {
        let bit = 1u64.checked_shl(behind as u32 - 1).unwrap_or(0);
        if self.history & bit != 0 {
            reception.stats.counters.duplicate += 1;
        } else {
            reception.stats.counters.late += 1;
        }
        self.history |= bit;
        // Packets that another worker has held up come all at once, however far apart they arrived.
        // They are no sign of a longer path, so the run is timed by the present.
        if self.late_run == 0 {
            self.late_since = now;
        }
        self.late_run = self.late_run.saturating_add(1);
        let patience = (2 * reception.target_delay).max(16 * self.packet_time);
        if self.late_run >= LATE_PACKETS_TO_CENTRE && now.nanos_after(self.late_since) >= patience {
            reception.stats.counters.recentres += 1;
            self.clear(pool);
        }
    }

    /// One packet that is far from the others is dropped; two in sequence are followed.
    fn push_beyond(
        &mut self,
        is_new_sequence: bool,
        packet: Packet<'_>,
        reception: &mut Reception,
        pool: &mut Pool,
        now: Time,
    ) {
        let first = packet.sequence.wrapping_sub(1);
        if self.successor == Some(packet.sequence.wrapping_add(1)) {
            reception.stats.counters.duplicate += 1;
            return;
        }
        let spare = std::mem::take(&mut self.slots[usize::from(self.capacity)]);
        if self.successor != Some(packet.sequence) {
            // Counted as dropped until its successor shows otherwise.
            let counters = &mut reception.stats.counters;
            *(if is_new_sequence { &mut counters.stray } else { &mut counters.overruns }) += 1;
            if spare.is_full {
                pool.shelf(self.size).give_back(spare.block);
            }
            self.store(self.capacity, packet, pool);
            self.successor = Some(packet.sequence.wrapping_add(1));
            return;
        }
        if is_new_sequence {
            reception.stats.counters.stray = reception.stats.counters.stray.saturating_sub(1);
            reception.note_far_restart();
        }
        // A new sequence that follows the old one without a pause is played without one.
        let is_seamless = is_new_sequence
            && (1..=self.capacity - 2).contains(&self.ahead)
            && self.follows_newest(spare.arrival, reception);
        if is_seamless {
            reception.stats.damage.note_break_at(spare.arrival.shifted(reception.usual_wait()));
        } else {
            reception.stats.counters.recentres += 1;
            self.clear(pool);
            self.mode = Mode::Filling { start: spare.arrival.shifted(reception.target_delay) };
        }
        self.slots[usize::from(self.index(self.ahead))] = spare;
        self.next = first.wrapping_sub(self.ahead);
        self.ahead += 1;
        self.push(packet, reception, pool, now);
    }

    /// Whether a packet that came at `arrival` would be in the centre, if it followed the newest.
    fn follows_newest(&self, arrival: Time, reception: &Reception) -> bool {
        let newest = &self.slots[usize::from(self.index(self.ahead - 1))];
        let pause = arrival.nanos_after(newest.arrival) - self.packet_time;
        !reception.is_off_centre(reception.usual_wait() - pause)
    }

    #[inline(always)]
    pub(crate) fn next_read(&self) -> NextRead {
        self.slots.get(usize::from(self.head)).map_or(NextRead::default(), |slot| NextRead {
            slot: Address::of(slot),
            payload: slot.address,
        })
    }

    /// The arrival and the timestamp of the next packet, if playing it needs no more than
    /// [`take`](Self::take).
    #[inline(always)]
    pub(crate) fn peek_steady(&self) -> Option<(Time, u32)> {
        let slot = self.slots.get(usize::from(self.head)).filter(|_| self.is_playout_steady)?;
        (slot.is_full && slot.flags == Flags::default()).then_some((slot.arrival, slot.timestamp))
    }

    /// Takes the next packet, which must have come.
    #[inline(always)]
    pub(crate) fn take<'a>(&mut self, pool: &'a mut Pool) -> Packet<'a> {
        let slot = &mut self.slots[usize::from(self.head)];
        let shelf = pool.shelf(self.size);
        let Slot { flags, timestamp, arrival, block, len, .. } = *slot;
        let sequence = self.next;
        slot.is_full = false;
        self.ahead -= 1;
        self.pass(true);
        shelf.give_back(block);
        Packet { flags, sequence, timestamp, arrival, payload: shelf.bytes(block, len.into()) }
    }

    #[inline(always)]
    fn pass(&mut self, had_packet: bool) {
        self.head = self.index(1);
        self.next = self.next.wrapping_add(1);
        self.history = self.history << 1 | u64::from(had_packet);
    }

    /// Takes the next number, for bits that will be played from `at` on.
    #[inline(always)]
    pub(crate) fn play_next<'a>(
        &mut self,
        at: Time,
        reception: &mut Reception,
        pool: &'a mut Pool,
    ) -> Playout<'a> {
        if self.empty_run > 0 {
            reception.stats.next_playout = Some(at.shifted(self.packet_time));
        }
        if self.mode != Mode::Playing {
            self.settle(at, reception);
            self.judge_steadiness();
            match self.mode {
                Mode::Empty => return Playout::Wait(None),
                Mode::Filling { start } => return Playout::Wait(Some(start)),
                Mode::Playing => {}
            }
        }
        if self.slots[usize::from(self.head)].is_full {
            reception.played();
            let packet = self.take(pool);
            if !self.is_playout_steady || packet.payload.is_empty() {
                reception.note_content(&packet);
            }
            self.is_playout_steady =
                !reception.is_losing() && self.empty_run == 0 && packet.flags == Flags::default();
            return Playout::Play(packet);
        }
        self.pass(false);
        self.is_playout_steady = false;
        if self.ahead > 0 {
            self.ahead -= 1;
            reception.stats.counters.missing += 1;
        } else {
            reception.stats.counters.underruns += u64::from(self.dry_packets == 0);
            self.dry_packets += 1;
            self.is_arrival_steady = false;
        }
        reception.missed();
        Playout::Missing
    }

    #[cold]
    fn settle(&mut self, at: Time, reception: &mut Reception) {
        match self.mode {
            Mode::Filling { start } if at >= start => {
                self.mode = Mode::Playing;
                reception.begin_epoch(at);
            }
            _ => reception.waited(at),
        }
    }

    /// Has the next packet go through [`play_next`](Self::play_next), steady or not.
    pub(crate) fn end_steady_playout(&mut self) {
        self.is_playout_steady = false;
    }

    /// Plays all that follows `nanos` sooner, or if negative later. The next packet would be played `at`.
    #[cold]
    pub(crate) fn shift(&mut self, nanos: i64, at: Time, pool: &mut Pool) {
        if self.mode != Mode::Playing {
            return;
        }
        // Whole packets are dropped, and a pause makes up for any part too much.
        let dropped = (nanos + self.packet_time - 1).div_euclid(self.packet_time).max(0);
        for _ in 0..dropped {
            if self.slots[usize::from(self.head)].is_full {
                self.take(pool);
            } else {
                self.ahead = self.ahead.saturating_sub(1);
                self.pass(false);
            }
        }
        self.mode = Mode::Filling { start: at.shifted(dropped * self.packet_time - nanos) };
        self.is_arrival_steady = false;
        self.is_playout_steady = false;
    }
}
