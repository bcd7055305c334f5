//! The bits that come from a device, and when the engine may read them.
//!
//! The line's clock is set so that a packet is due as its last bits arrive. There is no cushion:
//! bits that are late are waited for, and leave as soon as they come. If they are too late for the
//! far end, ones stand in for them and they are dropped when they come, so that the delay stays.

use std::io::Read;
use std::time::Duration;

use plesio_dataplane::{Demand, Supply, Time};
use rtrb::{Consumer, Producer, RingBuffer};

use super::pacer::Pacer;
use super::ring::{self, Inlet};
use super::timing::{BLOCK_TIME, MOST_SMOOTHING, Timing, greatest_common_divisor};
use super::{PATIENCE, WRITERS_PATIENCE};

/// Arrivals that can wait at once, beyond one for each 125 µs of the hold.
const SPARE_ARRIVALS: usize = 1024;
/// A backlog beyond this is dropped, for sending it at once would overrun the far end.
const LONGEST_STEP: Duration = Duration::from_millis(3);
/// A device that is too late this often in a second has moved, so that each burst begins too late.
const MOST_LAPSES: u32 = 50;
const WARM_UP: Duration = Duration::from_millis(16);
/// Each start moves the packets' phase earlier. Beyond this much, a silence moves it back.
const MOST_DRIFT: Duration = Duration::from_millis(2);

/// The bytes up to `end` in the stream had come by `time`.
#[derive(Clone, Copy)]
struct Arrival {
    end: u64,
    time: Time,
}

#[derive(Clone, Copy)]
struct WarmUp {
    began: Time,
    last: Time,
    /// The least by which an arrival's time has exceeded its place in the stream, in nanoseconds.
    least_lag: i64,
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
    warm_up: Option<WarmUp>,
    /// When the first bits came, until they are sent.
    signal_since: Option<Time>,
    /// Bytes taken from the ring, and bytes given to the engine.
    taken: u64,
    delivered: u64,
    /// Bytes of ones that go before the ring's.
    filler: usize,
    /// Bytes that ones have stood in for, and that have yet to come.
    debt: usize,
    /// Bytes that ones have stood in for, since the last that came in time.
    given_up: usize,
    /// Times that the device has come too late, and since when they are counted.
    lapses: (u32, Time),
    /// The latest time for which the engine has asked.
    last_due: Time,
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
        warm_up: None,
        signal_since: None,
        taken: 0,
        delivered: 0,
        filler: 0,
        debt: 0,
        given_up: 0,
        lapses: (0, Time::ZERO),
        last_due: Time::ZERO,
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
            _ => self.may_start(conditions) && self.signal_since.is_none(),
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
        let skipped = demand.due.since(std::mem::replace(&mut self.last_due, demand.due));
        let was_passed_by = skipped > self.timing.time_of(demand.len) + PATIENCE;
        if self.state == State::Flowing && self.timing.device_sends && was_passed_by {
            // The line has been shed, and the ring has filled with old bits.
            self.skip(self.fill());
            self.fall_silent();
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
        if self.signal_since.is_none() {
            self.signal_since = self.find_signal(demand, now);
        }
        // Ones go on being sent while the first bits are held.
        if self.signal_since.is_none_or(|since| since + self.timing.hold > demand.due) {
            return;
        }
        // The engine's count of frames runs on without a signal. If our multiframe is out of step
        // with it, a bundle with CAS is delayed by the difference.
        let multiframe = self.timing.multiframe_len as u64;
        self.filler = ((self.taken % multiframe + multiframe - self.delivered % multiframe)
            % multiframe) as usize;
        self.state = State::Starting;
    }

    /// When the first bits that will be sent came, or could first be sent.
    fn find_signal(&mut self, demand: Demand, now: Time) -> Option<Time> {
        if !self.timing.device_sends {
            return (self.fill() > 0).then_some(now);
        }
        // Old bits of a live signal would stay with it as delay.
        while let Some(first) = self.arrival_of(1)
            && now.since(first.time) > self.timing.hold + demand.patience
            && self.skip((first.end - self.taken) as usize) > 0
        {}
        if self.timing.multiframe_len > 1 {
            return self.warm_up(now);
        }
        (self.fill() > 0).then(|| self.arrival_of(1).map_or(now, |first| first.time))
    }

    /// Drops a span's first frames, and learns from them when its bursts come. The first arrival
    /// alone is often a late one, and its lateness would stay as delay. Returns when the burst that
    /// begins the signal should have come.
    fn warm_up(&mut self, now: Time) -> Option<Time> {
        while let Some(arrival) = self.arrival_of(1).filter(|_| self.fill() > 0) {
            let lag = arrival.time.as_nanos() as i64
                - self.timing.time_of(arrival.end as usize).as_nanos() as i64;
            let fresh = WarmUp { began: arrival.time, last: arrival.time, least_lag: lag };
            let is_recent = |warm_up: &WarmUp| now.since(warm_up.last) < PATIENCE;
            let warm_up = self.warm_up.insert(self.warm_up.filter(is_recent).unwrap_or(fresh));
            warm_up.least_lag = warm_up.least_lag.min(lag);
            let elapsed = arrival.time.since(warm_up.began);
            let begins_burst = arrival.time.since(warm_up.last) > BLOCK_TIME / 2;
            if elapsed >= WARM_UP && (begins_burst || elapsed >= 2 * WARM_UP) {
                // Whole blocks of lag are those of a burst, whose first block is the oldest.
                let block = BLOCK_TIME.as_nanos() as i64;
                let lateness = (lag - warm_up.least_lag + block / 8) % block - block / 8;
                self.warm_up = None;
                return Some(Time::from_nanos(
                    arrival.time.as_nanos().saturating_add_signed(-lateness),
                ));
            }
            warm_up.last = arrival.time;
            self.skip((arrival.end - self.taken) as usize);
        }
        None
    }

    /// Sets the clock by the first burst, on the guess that the next ones are as long.
    fn start(&mut self, demand: Demand, now: Time) -> Supply {
        let first = self.arrival_of(1);
        let burst = first.map_or(self.fill(), |first| (first.end - self.taken) as usize);
        let came = self.signal_since.take().unwrap_or(now);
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
            missing_since + WRITERS_PATIENCE
        };
        if now < deadline {
            // The engine's timer keeps the packets' rhythm, and so is right when the bits come.
            let interval = self.timing.time_of(demand.len).max(Duration::from_micros(1));
            let passed = (now.since(demand.due).as_nanos() / interval.as_nanos()) as u32;
            return Supply::Later(deadline.min(demand.due + interval * (passed + 1)));
        }
        self.give_up(needed, demand.due, now, conditions);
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

    fn give_up(&mut self, needed: usize, due: Time, now: Time, conditions: Conditions) {
        self.missing_since = None;
        self.underruns += u64::from(self.given_up == 0 && !conditions.is_faulty);
        if !self.timing.device_sends {
            // The writer's last bytes need not fill a packet.
            self.has_bits = self.fill() > 0;
            self.fall_silent();
            // A slow writer leaves the clock ever further behind, which is not made up in a burst.
            self.pending_shift +=
                now.since(due).saturating_sub(2 * WRITERS_PATIENCE).as_nanos() as i64;
            return;
        }
        if now.since(self.lapses.1) > Duration::from_secs(1) {
            self.lapses = (0, now);
        }
        self.lapses.0 += u32::from(self.given_up == 0);
        self.debt += needed;
        self.given_up += needed;
        if self.timing.time_of(self.given_up) > PATIENCE || self.lapses.0 >= MOST_LAPSES {
            self.fall_silent();
        }
    }

    fn fall_silent(&mut self) {
        self.state = State::Silent;
        self.debt = 0;
        self.given_up = 0;
        self.lapses.0 = 0;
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
