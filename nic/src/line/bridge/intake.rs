//! The bits that come from a device, and when the engine may read them.
//!
//! The line's clock is set so that a packet is due as its last bits arrive. There is no cushion:
//! bits that are late are waited for, and leave as soon as they come. If they are too late for the
//! far end, ones stand in for them and they are dropped when they come, so that the delay stays.

use std::io::Read;
use std::time::Duration;

use plesio_dataplane::{Demand, Supply, Time};
use rtrb::{Consumer, Producer, RingBuffer};

use super::PATIENCE;
use super::pacer::Pacer;
use super::ring::{self, Inlet};
use super::timing::{MOST_SMOOTHING, Timing, greatest_common_divisor};

/// Arrivals that can wait at once, beyond one for each 125 µs of the hold.
const SPARE_ARRIVALS: usize = 1024;
/// A backlog beyond this is dropped, for sending it at once would overrun the far end.
const LONGEST_STEP: Duration = Duration::from_millis(3);
/// Each start moves the packets' phase earlier. Beyond this much, a silence moves it back.
const MOST_DRIFT: Duration = Duration::from_millis(2);

/// The bytes up to `end` in the stream had come by `time`.
#[derive(Clone, Copy)]
struct Arrival {
    end: u64,
    time: Time,
}

/// The device's end.
pub(super) struct Feed {
    pub bytes: Inlet,
    arrivals: Producer<Arrival>,
    end: u64,
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    /// The line has no signal, and is read by its clock.
    Silent,
    /// Bits have come, and the clock is about to be set by them.
    Starting,
    Flowing,
}

/// What the line's thread and the engine have to say.
#[derive(Clone, Copy)]
pub(super) struct Conditions {
    pub is_carried: bool,
    pub is_faulty: bool,
}

/// The engine's end.
pub(super) struct Intake {
    timing: Timing,
    bytes: Consumer<u8>,
    arrivals: Consumer<Arrival>,
    pub pacer: Pacer,
    state: State,
    /// Bytes taken from the ring, and bytes given to the engine.
    taken: u64,
    delivered: u64,
    /// Bytes of ones that go before the ring's.
    filler: usize,
    /// Bytes that ones have stood in for, and that have yet to come.
    debt: usize,
    /// Bytes that ones have stood in for, since the last that came in time.
    given_up: usize,
    /// Whether the next read takes from the ring.
    has_bits: bool,
    /// When the bits that are due were first found missing.
    missing_since: Option<Time>,
    pending_shift: i64,
    /// The nanoseconds by which starts have moved the clock.
    drift: i64,
    pub overruns: u64,
    pub underruns: u64,
}

pub(super) fn intake(timing: Timing) -> (Feed, Intake) {
    let granule = timing.frames_len().max(timing.multiframe_len);
    let (inlet, bytes) = ring::ring(timing.ring_len(), granule);
    let (producer, arrivals) =
        RingBuffer::new(SPARE_ARRIVALS + timing.hold.as_micros() as usize / 125);
    let intake = Intake {
        timing,
        bytes,
        arrivals,
        pacer: Pacer::new(timing.hold, timing.device_sends),
        state: State::Silent,
        taken: 0,
        delivered: 0,
        filler: 0,
        debt: 0,
        given_up: 0,
        has_bits: false,
        missing_since: None,
        pending_shift: 0,
        drift: 0,
        overruns: 0,
        underruns: 0,
    };
    (Feed { bytes: inlet, arrivals: producer, end: 0 }, intake)
}

impl Feed {
    /// Returns false if there was no room.
    pub(super) fn put(&mut self, bytes: &[u8], now: Time) -> bool {
        let Some(admitted) = self.bytes.admit(bytes) else { return false };
        if !admitted.is_empty() {
            self.end += admitted.len() as u64;
            // The time goes first, so that no byte is seen without it. If there is no room for
            // it, the next arrival speaks for these bytes too.
            let _ = self.arrivals.push(Arrival { end: self.end, time: now });
            self.bytes.put(admitted);
        }
        true
    }
}

fn nanos_between(earlier: Time, later: Time) -> i64 {
    later.as_nanos().wrapping_sub(earlier.as_nanos()) as i64
}

impl Intake {
    pub(super) fn fill(&self) -> usize {
        self.bytes.slots()
    }

    /// Whether the answer that was last given would change if bits came.
    pub(super) fn awaits_bits(&self, conditions: Conditions) -> bool {
        match self.state {
            State::Flowing => self.missing_since.is_some(),
            _ => self.may_start(conditions),
        }
    }

    /// A writer that we hold back loses nothing: its bits wait for a pseudowire.
    fn may_start(&self, conditions: Conditions) -> bool {
        self.timing.device_sends || conditions.is_carried
    }

    pub(super) fn supply(&mut self, demand: Demand, now: Time, conditions: Conditions) -> Supply {
        self.has_bits = false;
        if self.pending_shift != 0 {
            return Supply::Shift(std::mem::take(&mut self.pending_shift));
        }
        if self.state == State::Silent && self.may_start(conditions) {
            self.look_for_start(demand, now);
        }
        match self.state {
            State::Silent if demand.due > now => Supply::Later(demand.due),
            State::Silent => Supply::Ready,
            State::Starting if self.filler >= demand.len => Supply::Ready,
            State::Starting => self.start(demand, now),
            State::Flowing if demand.due > now => Supply::Later(demand.due),
            State::Flowing => self.flow(demand, now, conditions),
        }
    }

    /// For a caller that reads without asking first. It gets the bits that are there, if enough.
    pub(super) fn supply_at_once(&mut self, len: usize, conditions: Conditions) {
        let is_ending = conditions.is_faulty && !self.timing.device_sends;
        self.has_bits = self.may_start(conditions) && (self.fill() >= len || is_ending);
    }

    fn skip(&mut self, len: usize) -> usize {
        let skipped = ring::skip(&mut self.bytes, len);
        self.taken += skipped as u64;
        skipped
    }

    /// The arrival that brought the ring's next `len` bytes.
    fn arrival_of(&mut self, len: usize) -> Option<Arrival> {
        while self.arrivals.peek().ok()?.end < self.taken + len as u64 {
            self.arrivals.pop().ok()?;
        }
        self.arrivals.peek().ok().copied()
    }

    fn look_for_start(&mut self, demand: Demand, now: Time) {
        // Old bits of a live signal would stay with it as delay.
        while self.timing.device_sends
            && let Some(first) = self.arrival_of(1)
            && now.since(first.time) > self.timing.hold + demand.patience
            && self.skip((first.end - self.taken) as usize) > 0
        {}
        if self.fill() == 0 {
            return;
        }
        // The engine's count of frames runs on without a signal. If our multiframe is out of step
        // with it, a bundle with CAS is delayed by the difference.
        let multiframe = self.timing.multiframe_len as u64;
        self.filler = ((self.taken % multiframe + multiframe - self.delivered % multiframe)
            % multiframe) as usize;
        self.state = State::Starting;
    }

    /// Sets the clock by the first burst, on the guess that the next ones are as long.
    fn start(&mut self, demand: Demand, now: Time) -> Supply {
        let first = self.arrival_of(1);
        let burst = first.map_or(self.fill(), |first| (first.end - self.taken) as usize);
        let came = first.filter(|_| self.timing.device_sends).map_or(now, |first| first.time);
        let at_hand = demand.len.min(burst);
        // Where packets end within bursts, some wait longer than the first for their last bits.
        let common = [burst, self.filler].into_iter().fold(demand.len, greatest_common_divisor);
        let smoothing = self.timing.time_of(at_hand - common).min(MOST_SMOOTHING);
        let due = came + self.timing.time_of(demand.len - at_hand) + smoothing + self.timing.hold;
        let shift =
            nanos_between(demand.due, due) - self.timing.time_of(self.filler).as_nanos() as i64;
        self.drift += shift;
        self.state = State::Flowing;
        Supply::Shift(shift)
    }

    fn flow(&mut self, demand: Demand, now: Time, conditions: Conditions) -> Supply {
        self.debt -= self.skip(self.debt);
        let needed = demand.len.saturating_sub(self.filler);
        if self.debt == 0 && self.fill() >= needed {
            self.missing_since = None;
            self.given_up = 0;
            self.has_bits = true;
            self.follow_phase(needed, demand.due, now);
            return Supply::Ready;
        }
        let missing_since = *self.missing_since.get_or_insert(now);
        let deadline = if self.timing.device_sends {
            demand.due + demand.patience
        } else if conditions.is_faulty {
            now
        } else {
            missing_since + PATIENCE
        };
        if now < deadline {
            // The engine's timer keeps the packets' rhythm, and so is right when the bits come.
            let interval = self.timing.time_of(demand.len).max(Duration::from_micros(1));
            let passed = (now.since(demand.due).as_nanos() / interval.as_nanos()) as u32;
            return Supply::Later(deadline.min(demand.due + interval * (passed + 1)));
        }
        self.give_up(needed, conditions);
        Supply::Ready
    }

    fn follow_phase(&mut self, needed: usize, due: Time, now: Time) {
        let came = self.arrival_of(needed).map_or(now, |arrival| arrival.time);
        match self.pacer.observe(nanos_between(came, due), due) {
            Some(step) if -step > LONGEST_STEP.as_nanos() as i64 => {
                self.overruns += 1;
                self.has_bits = false;
                self.skip(self.fill());
                self.fall_silent();
            }
            step => self.pending_shift = step.unwrap_or(0),
        }
    }

    fn give_up(&mut self, needed: usize, conditions: Conditions) {
        self.missing_since = None;
        self.underruns += u64::from(self.given_up == 0 && !conditions.is_faulty);
        if !self.timing.device_sends {
            // The writer's last bytes need not fill a packet.
            self.has_bits = self.fill() > 0;
            return self.fall_silent();
        }
        self.debt += needed;
        self.given_up += needed;
        if self.timing.time_of(self.given_up) > PATIENCE {
            self.fall_silent();
        }
    }

    fn fall_silent(&mut self) {
        self.state = State::Silent;
        self.debt = 0;
        self.given_up = 0;
        self.pacer.hold_over();
        if self.drift.unsigned_abs() > MOST_DRIFT.as_nanos() as u64 {
            self.pending_shift = -std::mem::take(&mut self.drift);
        }
    }

    /// Makes the read that [`supply`](Intake::supply) has allowed. Returns false if it is all ones.
    pub(super) fn read(&mut self, bits: &mut [u8]) -> bool {
        self.delivered += bits.len() as u64;
        let (filler, rest) = bits.split_at_mut(self.filler.min(bits.len()));
        self.filler -= filler.len();
        filler.fill(0xFF);
        let has_bits = std::mem::take(&mut self.has_bits);
        let len = if has_bits { self.bytes.read(rest).unwrap_or(0) } else { 0 };
        self.taken += len as u64;
        rest[len..].fill(0xFF);
        len > 0
    }
}
