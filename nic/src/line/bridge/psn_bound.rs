//! The queue of PSN-bound bits, and when the engine may read them.
//!
//! The line's clock is set so that a packet is due just as its last bits arrive, so by default no
//! bits are held in reserve. Late bits are waited for, and leave as soon as they come. If they would
//! be too late for the far end, all ones are sent in their place. They are then dropped when they
//! come, so that the delay does not change.

use std::io::Read;
use std::time::Duration;

use plesio_dataplane::{Demand, Supply, Time};
use rtrb::{Consumer, Producer, RingBuffer};

use super::pll::Pll;
use super::ring::{self, RingWriter};
use super::timing::{
    BLOCK_TIME, MAX_SMOOTHING, SILENCE_TIMEOUT, Timing, WRITER_TIMEOUT, greatest_common_divisor,
};

/// Room for arrival times, beyond one for each 125 µs of the hold.
const SPARE_ARRIVALS: usize = 1024;
/// A backlog beyond this is dropped, for sending it at once would overrun the far end.
const MAX_STEP: Duration = Duration::from_millis(3);
/// This many mean that the device's phase has moved, and that the clock must be set afresh.
const MAX_UNDERRUNS_PER_SECOND: u32 = 50;
/// How long a span's first frames are watched, to find its phase.
const WARM_UP: Duration = Duration::from_millis(16);
/// Each start of a signal shifts the clock. Once the shifts add up to more than this, the next loss
/// of signal undoes them.
const MAX_DRIFT: Duration = Duration::from_millis(2);

/// The bytes up to `end` in the stream had come by `time`.
#[derive(Clone, Copy)]
struct Arrival {
    end: u64,
    time: Time,
}

/// What has been seen of a span's first frames.
#[derive(Clone, Copy)]
struct WarmUp {
    /// When the first arrival came.
    began: Time,
    /// When the latest came.
    last: Time,
    /// The least by which an arrival's time has exceeded its place in the stream, in nanoseconds.
    least_lag: i64,
}

/// The device thread's end of the queue. It notes when each piece arrived.
pub(super) struct PsnBoundWriter {
    bytes: RingWriter,
    arrivals: Producer<Arrival>,
    end: u64,
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    /// The line has no signal, and is read by its clock.
    NoSignal,
    /// Bits have come, and the clock is about to be set by them.
    Starting,
    /// The line's clock follows the device's bits.
    Running,
}

/// What the rest of the bridge knows of the line.
#[derive(Clone, Copy)]
pub(super) struct Conditions {
    /// A pseudowire can carry it.
    pub is_carried: bool,
    /// Its driver reports a fault.
    pub is_faulty: bool,
}

/// The worker's end of the queue.
pub(super) struct PsnBoundReader {
    timing: Timing,
    bytes: Consumer<u8>,
    arrivals: Consumer<Arrival>,
    pub pll: Pll,
    state: State,
    warm_up: Option<WarmUp>,
    /// When the first bits came, until they are sent.
    signal_since: Option<Time>,
    /// Bytes taken from the ring so far, whether read or dropped.
    taken: u64,
    /// Bytes given to the engine so far, filler included.
    delivered: u64,
    /// Bytes of all ones to deliver before the ring's, to align the multiframe.
    filler: usize,
    /// Bytes that were replaced by all ones, and must be dropped when they come.
    bytes_to_drop: usize,
    /// Bytes replaced by all ones since the last that came in time.
    replaced: usize,
    /// Times that the device has been too late since `recent_since`.
    recent_underruns: u32,
    /// When the second began in which `recent_underruns` are counted.
    recent_since: Time,
    /// The latest time for which the engine has asked.
    last_due: Time,
    /// Whether the next read takes from the ring.
    has_bits: bool,
    /// When the bits that are due were first found missing.
    missing_since: Option<Time>,
    /// A step of the clock that the engine has yet to be told of, in nanoseconds.
    pending_shift: i64,
    /// The nanoseconds by which starts have moved the clock.
    drift: i64,
    pub overruns: u64,
    pub underruns: u64,
}

/// Makes both ends of a line's queue.
pub(super) fn queue(timing: Timing) -> (PsnBoundWriter, PsnBoundReader) {
    let drop_unit = timing.frames_len().max(timing.multiframe_len);
    let (ring_writer, bytes) = ring::ring(timing.ring_len(), drop_unit);
    let (producer, arrivals) =
        RingBuffer::new(SPARE_ARRIVALS + timing.hold.as_micros() as usize / 125);
    let reader = PsnBoundReader {
        timing,
        bytes,
        arrivals,
        pll: Pll::new(timing.hold, timing.is_device_paced),
        state: State::NoSignal,
        warm_up: None,
        signal_since: None,
        taken: 0,
        delivered: 0,
        filler: 0,
        bytes_to_drop: 0,
        replaced: 0,
        recent_underruns: 0,
        recent_since: Time::ZERO,
        last_due: Time::ZERO,
        has_bits: false,
        missing_since: None,
        pending_shift: 0,
        drift: 0,
        overruns: 0,
        underruns: 0,
    };
    (PsnBoundWriter { bytes: ring_writer, arrivals: producer, end: 0 }, reader)
}

impl PsnBoundWriter {
    /// The bytes that [`put`](PsnBoundWriter::put) can take.
    pub(super) fn room(&self) -> usize {
        self.bytes.room()
    }

    /// Queues bits that arrived at `now`. Returns false if there was no room.
    pub(super) fn put(&mut self, bytes: &[u8], now: Time) -> bool {
        let Some(admitted) = self.bytes.admit(bytes) else { return false };
        if !admitted.is_empty() {
            self.end += admitted.len() as u64;
            // The time is queued first, so that no byte is seen without it. If there is no room
            // for it, these bytes take the time of the next arrival.
            let _ = self.arrivals.push(Arrival { end: self.end, time: now });
            self.bytes.put(admitted);
        }
        true
    }
}

fn nanos_between(earlier: Time, later: Time) -> i64 {
    later.as_nanos().wrapping_sub(earlier.as_nanos()) as i64
}

impl PsnBoundReader {
    /// The bytes that wait to be read.
    pub(super) fn fill(&self) -> usize {
        self.bytes.slots()
    }

    /// Whether the last answer of [`supply`](PsnBoundReader::supply) would change if bits came.
    pub(super) fn awaits_bits(&self, conditions: Conditions) -> bool {
        match self.state {
            State::Running => self.missing_since.is_some(),
            _ => self.may_start(conditions) && self.signal_since.is_none(),
        }
    }

    /// A writer that we pace is not read until a pseudowire can carry its bits, so it loses none.
    fn may_start(&self, conditions: Conditions) -> bool {
        self.timing.is_device_paced || conditions.is_carried
    }

    /// Tells the engine to read now, to ask again later, or to shift the line's clock first.
    pub(super) fn supply(&mut self, demand: Demand, now: Time, conditions: Conditions) -> Supply {
        self.has_bits = false;
        if self.pending_shift != 0 {
            return Supply::Shift(std::mem::take(&mut self.pending_shift));
        }
        let skipped = demand.due.since(self.last_due);
        self.last_due = demand.due;
        let was_shed = skipped > self.timing.time_of(demand.len) + SILENCE_TIMEOUT;
        if self.state == State::Running && self.timing.is_device_paced && was_shed {
            // An overloaded worker has skipped this line, and the ring has filled with old bits.
            self.skip(self.fill());
            self.lose_signal();
        }
        if self.state == State::NoSignal && self.may_start(conditions) {
            self.look_for_start(demand, now);
        }
        match self.state {
            State::NoSignal if demand.due > now => Supply::Later(demand.due),
            State::NoSignal => Supply::Ready,
            State::Starting if self.filler >= demand.len => Supply::Ready,
            State::Starting => self.start(demand, now),
            State::Running if demand.due > now => Supply::Later(demand.due),
            State::Running => self.supply_running(demand, now, conditions),
        }
    }

    /// Takes the place of `supply` for a caller that reads without asking. The read gets the ring's
    /// bits if there are enough.
    pub(super) fn supply_at_once(&mut self, len: usize, conditions: Conditions) {
        let is_ending = conditions.is_faulty && !self.timing.is_device_paced;
        self.has_bits = self.may_start(conditions) && (self.fill() >= len || is_ending);
    }

    /// Drops up to `len` bytes from the ring, and returns how many that was.
    fn skip(&mut self, len: usize) -> usize {
        let skipped = ring::skip(&mut self.bytes, len);
        self.taken += skipped as u64;
        skipped
    }

    /// The arrival that completed the ring's next `len` bytes. Earlier arrivals are forgotten.
    fn arrival_of(&mut self, len: usize) -> Option<Arrival> {
        while self.arrivals.peek().ok()?.end < self.taken + len as u64 {
            self.arrivals.pop().ok()?;
        }
        self.arrivals.peek().ok().copied()
    }

    /// Moves to `Starting` once a signal has come, and has been held for long enough.
    fn look_for_start(&mut self, demand: Demand, now: Time) {
        if self.signal_since.is_none() {
            self.signal_since = self.find_signal(demand, now);
        }
        // All ones are still sent while the first bits are held.
        if self.signal_since.is_none_or(|since| since + self.timing.hold > demand.due) {
            return;
        }
        // The engine's count of frames runs on without a signal. If our multiframe is out of step
        // with it, a bundle with CAS is delayed by the difference.
        let multiframe = self.timing.multiframe_len as u64;
        let device_phase = self.taken % multiframe;
        let engine_phase = self.delivered % multiframe;
        self.filler = ((device_phase + multiframe - engine_phase) % multiframe) as usize;
        self.state = State::Starting;
    }

    /// When the first bits to be sent arrived, or None if there are none yet.
    fn find_signal(&mut self, demand: Demand, now: Time) -> Option<Time> {
        if !self.timing.is_device_paced {
            return (self.fill() > 0).then_some(now);
        }
        // Old bits of a live signal would stay with it as delay.
        while let Some(first) = self.arrival_of(1)
            && now.since(first.time) > self.timing.hold + demand.patience
        {
            let skipped = self.skip((first.end - self.taken) as usize);
            if skipped == 0 {
                break;
            }
        }
        if self.timing.multiframe_len > 1 {
            return self.warm_up(now);
        }
        if self.fill() == 0 {
            return None;
        }
        Some(self.arrival_of(1).map_or(now, |first| first.time))
    }

    /// Drops a span's first frames, and learns from them when its bursts come. The first arrival
    /// alone is often a late one, and its lateness would stay as delay. Returns when the burst that
    /// begins the signal should have come.
    fn warm_up(&mut self, now: Time) -> Option<Time> {
        while let Some(arrival) = self.arrival_of(1).filter(|_| self.fill() > 0) {
            let lag = arrival.time.as_nanos() as i64
                - self.timing.time_of(arrival.end as usize).as_nanos() as i64;
            let fresh = WarmUp { began: arrival.time, last: arrival.time, least_lag: lag };
            let is_recent = |warm_up: &WarmUp| now.since(warm_up.last) < SILENCE_TIMEOUT;
            let mut warm_up = self.warm_up.filter(is_recent).unwrap_or(fresh);
            warm_up.least_lag = warm_up.least_lag.min(lag);
            let elapsed = arrival.time.since(warm_up.began);
            let begins_burst = arrival.time.since(warm_up.last) > BLOCK_TIME / 2;
            if elapsed >= WARM_UP && (begins_burst || elapsed >= 2 * WARM_UP) {
                // A burst's first block lags by whole blocks. Only the remainder is lateness.
                let block = BLOCK_TIME.as_nanos() as i64;
                let lateness = (lag - warm_up.least_lag + block / 8) % block - block / 8;
                self.warm_up = None;
                return Some(Time::from_nanos(
                    arrival.time.as_nanos().saturating_add_signed(-lateness),
                ));
            }
            warm_up.last = arrival.time;
            self.warm_up = Some(warm_up);
            self.skip((arrival.end - self.taken) as usize);
        }
        None
    }

    /// Sets the clock by the first burst, assuming that later bursts are as long.
    fn start(&mut self, demand: Demand, now: Time) -> Supply {
        let first = self.arrival_of(1);
        let burst = first.map_or(self.fill(), |first| (first.end - self.taken) as usize);
        let arrived_at = self.signal_since.take().unwrap_or(now);
        let available = demand.len.min(burst);
        // Where packets end within bursts, some wait longer than the first for their last bits.
        let common = [burst, self.filler].into_iter().fold(demand.len, greatest_common_divisor);
        let smoothing = self.timing.time_of(available - common).min(MAX_SMOOTHING);
        let due =
            arrived_at + self.timing.time_of(demand.len - available) + smoothing + self.timing.hold;
        let shift =
            nanos_between(demand.due, due) - self.timing.time_of(self.filler).as_nanos() as i64;
        self.drift += shift;
        self.state = State::Running;
        Supply::Shift(shift)
    }

    /// Answers for bits that are due: allows the read, waits for them, or gives up on them.
    fn supply_running(&mut self, demand: Demand, now: Time, conditions: Conditions) -> Supply {
        let dropped = self.skip(self.bytes_to_drop);
        self.bytes_to_drop -= dropped;
        let needed = demand.len.saturating_sub(self.filler);
        if self.bytes_to_drop == 0 && self.fill() >= needed {
            self.missing_since = None;
            self.replaced = 0;
            self.has_bits = true;
            self.follow_phase(needed, demand.due, now);
            return Supply::Ready;
        }
        let missing_since = *self.missing_since.get_or_insert(now);
        let deadline = if self.timing.is_device_paced {
            demand.due + demand.patience
        } else if conditions.is_faulty {
            now
        } else {
            missing_since + WRITER_TIMEOUT
        };
        if now < deadline {
            // Ask again when a later packet is due, so that the engine's timer keeps its phase.
            let interval = self.timing.time_of(demand.len).max(Duration::from_micros(1));
            let passed = (now.since(demand.due).as_nanos() / interval.as_nanos()) as u32;
            return Supply::Later(deadline.min(demand.due + interval * (passed + 1)));
        }
        self.replace_missing_bits(needed, demand.due, now, conditions);
        Supply::Ready
    }

    /// Tells the PLL how long the bits that are due have waited, and takes any step that it asks
    /// for.
    fn follow_phase(&mut self, needed: usize, due: Time, now: Time) {
        let arrived_at = self.arrival_of(needed).map_or(now, |arrival| arrival.time);
        match self.pll.observe(nanos_between(arrived_at, due), due) {
            Some(step) if -step > MAX_STEP.as_nanos() as i64 => {
                self.overruns += 1;
                self.has_bits = false;
                self.skip(self.fill());
                self.lose_signal();
            }
            step => self.pending_shift = step.unwrap_or(0),
        }
    }

    /// Lets all ones be read in place of `needed` bytes that have not come in time.
    fn replace_missing_bits(
        &mut self,
        needed: usize,
        due: Time,
        now: Time,
        conditions: Conditions,
    ) {
        self.missing_since = None;
        let is_new_underrun = self.replaced == 0;
        if is_new_underrun && !conditions.is_faulty {
            self.underruns += 1;
        }
        if !self.timing.is_device_paced {
            // The writer's last bytes need not fill a packet.
            self.has_bits = self.fill() > 0;
            self.lose_signal();
            // A slow writer leaves the clock behind. Shift it, or catching up would be a burst.
            self.pending_shift +=
                now.since(due).saturating_sub(2 * WRITER_TIMEOUT).as_nanos() as i64;
            return;
        }
        if now.since(self.recent_since) > Duration::from_secs(1) {
            self.recent_underruns = 0;
            self.recent_since = now;
        }
        if is_new_underrun {
            self.recent_underruns += 1;
        }
        self.bytes_to_drop += needed;
        self.replaced += needed;
        if self.timing.time_of(self.replaced) > SILENCE_TIMEOUT
            || self.recent_underruns >= MAX_UNDERRUNS_PER_SECOND
        {
            self.lose_signal();
        }
    }

    /// Goes back to looking for a signal, with the PLL in holdover.
    fn lose_signal(&mut self) {
        self.state = State::NoSignal;
        self.bytes_to_drop = 0;
        self.replaced = 0;
        self.recent_underruns = 0;
        self.pll.hold_over();
        if self.drift.unsigned_abs() > MAX_DRIFT.as_nanos() as u64 {
            self.pending_shift = -self.drift;
            self.drift = 0;
        }
    }

    /// Makes the read that [`supply`](PsnBoundReader::supply) has allowed. Returns false if it is all ones.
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
