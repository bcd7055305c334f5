//! A generator and a checker for one stream of bytes: a whole line, or a bundle of timeslots.

use hdrhistogram::Histogram;
use plesio_dataplane::{Bert, Kernels, Percentiles, Time};

use super::deadline::Deadline;
use super::prbs::{Pattern, Sequence};

/// Bytes that must match for the checker to gain pattern sync.
const SYNC_LEN: usize = 48;
/// Pattern sync is lost beyond this many `excess_errors`. A lost packet or two stays below it, and
/// counts only as errors.
const SYNC_LOSS_THRESHOLD: u64 = 2048;

/// Generates a pattern, and counts the errors in one that it is given. The two are independent: the
/// checker finds the pattern at any phase.
#[repr(C)]
pub struct Tester {
    // The fields that every call touches come first, to share a cache line.
    /// What remains to be sent of the pattern's period.
    sending: &'static [u8],
    /// What remains to be checked of it. This is empty while there is no pattern sync.
    expecting: &'static [u8],
    /// How many have been checked in sync.
    bytes: u64,
    /// A leaky bucket of errors, which drains at one for every five bits checked.
    excess_errors: u32,
    /// The bits of each byte that are checked.
    mask: u8,
    /// Whether there is a `delay`, which lies beyond the cache line.
    measures_delay: bool,
    deadline: Option<Deadline>,
    delay: Option<Box<DelayMeter>>,
    sequence: &'static Sequence,
    errors: u64,
    late_bits: u64,
    sync_losses: u64,
    /// The bytes in which the pattern is being looked for.
    search: Vec<u8>,
}

/// With the pattern's phase tied to the host's clock, the phase that comes back tells the delay.
struct DelayMeter {
    bit_rate: u32,
    is_started: bool,
    nanos: Histogram<u64>,
}

impl DelayMeter {
    /// Returns the byte of the pattern that belongs to this time.
    #[cold]
    fn start(&mut self, time: Time, period: u64) -> usize {
        self.is_started = true;
        // This is the inverse of 8 modulo the period, which turns a bit's index into a byte's.
        let eighth = (period + 1) / 8;
        (self.bits_at(time) % period * eighth % period) as usize
    }

    #[cold]
    fn record(&mut self, byte: u64, period: u64, now: Time) {
        let behind = (self.bits_at(now) + 8 * (period - byte)) % period;
        self.nanos.saturating_record(behind * 1_000_000_000 / u64::from(self.bit_rate));
    }

    fn bits_at(&self, time: Time) -> u64 {
        (u128::from(time.as_nanos()) * u128::from(self.bit_rate) / 1_000_000_000) as u64
    }
}

/// Summarises a histogram of nanoseconds, in microseconds.
pub fn percentiles(nanos: &Histogram<u64>) -> Percentiles {
    let micros = |quantile: f64| nanos.value_at_quantile(quantile) as f64 / 1e3;
    Percentiles {
        samples: nanos.len(),
        p50_us: micros(0.5),
        p99_us: micros(0.99),
        p999_us: micros(0.999),
        p9999_us: micros(0.9999),
        max_us: micros(1.0),
    }
}

/// Each recorded value, with how often.
pub fn counts(histogram: &Histogram<u64>) -> Vec<(u64, u64)> {
    histogram
        .iter_recorded()
        .map(|entry| (entry.value_iterated_to(), entry.count_at_value()))
        .collect()
}

impl Tester {
    /// Only the bits of each byte that are set in `mask` are checked. With a `timed_rate`, in bits
    /// a second, it measures the delay too.
    pub fn new(pattern: Pattern, mask: u8, timed_rate: Option<u32>) -> Tester {
        let meter = |bit_rate: u32| {
            Some(Box::new(DelayMeter {
                bit_rate,
                is_started: false,
                // Finer steps would make it so large that reading it would hold up the worker.
                nanos: Histogram::new_with_bounds(512, 10_000_000_000, 4).ok()?,
            }))
        };
        let sequence = pattern.sequence();
        let delay = timed_rate.and_then(meter);
        Tester {
            sequence,
            sending: &sequence.bytes,
            expecting: &[],
            mask,
            bytes: 0,
            errors: 0,
            excess_errors: 0,
            sync_losses: 0,
            search: Vec::with_capacity(SYNC_LEN),
            late_bits: 0,
            measures_delay: delay.is_some(),
            delay,
            deadline: None,
        }
    }

    pub(super) fn with_deadline(self, deadline: Option<Deadline>) -> Tester {
        Tester { deadline, ..self }
    }

    #[cfg(test)]
    fn starting_at(mut self, byte: usize) -> Tester {
        self.sending = &self.sequence.bytes[byte % self.sequence.bytes.len()..];
        self
    }

    /// Fills `out` with the next bytes of the pattern. `since` is the time of their first bit.
    #[inline]
    pub fn generate(&mut self, out: &mut [u8], since: Time) {
        if out.len() >= self.sending.len() || self.measures_delay {
            return self.generate_in_full(out, since);
        }
        let (piece, rest) = self.sending.split_at(out.len());
        self.sending = rest;
        out.copy_from_slice(piece);
    }

    #[inline(never)]
    fn generate_in_full(&mut self, out: &mut [u8], since: Time) {
        if let Some(meter) = self.delay.as_mut().filter(|meter| !meter.is_started) {
            let start = meter.start(since, self.sequence.bytes.len() as u64);
            self.sending = &self.sequence.bytes[start..];
        }
        self.sequence.walk(&mut self.sending, out.len(), |at, piece| {
            out[at..at + piece.len()].copy_from_slice(piece)
        });
    }

    /// Checks the next bytes, which are played at `now`. Out of sync, it looks for the pattern in
    /// them.
    #[inline]
    pub fn check(&mut self, bytes: &[u8], now: Time) {
        let is_late = self.deadline.as_mut().is_some_and(|it| it.note(bytes.len(), now));
        // Like errors, late bits count only while the pattern is found.
        if is_late && !self.expecting.is_empty() {
            self.late_bits += 8 * bytes.len() as u64;
        }
        self.compare(bytes, now);
    }

    #[inline]
    fn compare(&mut self, bytes: &[u8], now: Time) {
        if bytes.len() >= self.expecting.len() || self.excess_errors != 0 || self.measures_delay {
            return self.check_in_full(bytes, now);
        }
        let (expected, rest) = self.expecting.split_at(bytes.len());
        self.expecting = rest;
        self.bytes += bytes.len() as u64;
        if bytes != expected {
            self.count_errors(differences(bytes, expected, self.mask), bytes.len());
        }
    }

    #[inline(never)]
    fn check_in_full(&mut self, bytes: &[u8], now: Time) {
        if self.expecting.is_empty() {
            return self.search(bytes);
        }
        let period = self.sequence.bytes.len();
        let mut errors = 0;
        let start = period - self.expecting.len();
        self.sequence.walk(&mut self.expecting, bytes.len(), |at, piece| {
            errors += differences(&bytes[at..at + piece.len()], piece, self.mask)
        });
        self.bytes += bytes.len() as u64;
        if errors != 0 || self.excess_errors != 0 {
            self.count_errors(errors, bytes.len());
        }
        if let Some(meter) = self.delay.as_mut().filter(|_| errors == 0) {
            meter.record(start as u64, period as u64, now);
        }
    }

    #[cold]
    fn count_errors(&mut self, errors: u64, len: usize) {
        self.errors += errors;
        let drained = len as u64 * u64::from(self.mask.count_ones()) / 5;
        let excess = (u64::from(self.excess_errors) + errors).saturating_sub(drained);
        if excess > SYNC_LOSS_THRESHOLD {
            self.expecting = &[];
            self.excess_errors = 0;
            self.sync_losses += 1;
        } else {
            self.excess_errors = excess as u32;
        }
    }

    #[cold]
    fn search(&mut self, mut bytes: &[u8]) {
        // A constant signal is rejected cheaply, for thousands of lines may play AIS at once.
        if bytes.len() > SYNC_LEN && bytes[1..] == bytes[..bytes.len() - 1] {
            return self.search.clear();
        }

        while let Some(more) = bytes.split_off(..SYNC_LEN - self.search.len()) {
            self.search.extend(more);
            let period = self.sequence.bytes.len();
            let found = self.sequence.locate(&self.search).filter(|end| {
                let mut rest = &self.sequence.bytes[(end + period - SYNC_LEN) % period..];
                let mut errors = 0;
                self.sequence.walk(&mut rest, SYNC_LEN, |at, piece| {
                    errors += differences(&self.search[at..at + piece.len()], piece, self.mask)
                });
                errors == 0
            });
            self.search.clear();
            if let Some(found) = found {
                let meter = self.delay.take();
                self.expecting = &self.sequence.bytes[found..];
                self.compare(bytes, Time::ZERO);
                self.delay = meter;
                return;
            }
        }
        self.search.extend(bytes);
    }

    /// Each delay that was measured, in nanoseconds, with how often. It is empty without a
    /// `timed_rate`.
    pub fn delays(&self) -> Vec<(u64, u64)> {
        self.delay.as_ref().map(|meter| counts(&meter.nanos)).unwrap_or_default()
    }

    /// The counts since the tester was made. Late bits are included in the errors.
    pub fn status(&self) -> Bert {
        let mut bert = Bert::default();
        bert.sync = !self.expecting.is_empty();
        bert.bits = self.bytes * u64::from(self.mask.count_ones());
        bert.errors = self.errors;
        bert.sync_losses = self.sync_losses;
        bert.late_bits = self.deadline.as_ref().map(|_| self.late_bits);
        bert.errors += bert.late_bits.unwrap_or(0);
        bert.delay = self.delay.as_ref().map(|meter| percentiles(&meter.nanos));
        bert
    }
}

#[inline]
fn differences(seen: &[u8], expected: &[u8], mask: u8) -> u64 {
    if seen == expected { 0 } else { Kernels::best().count_errors(seen, expected, mask) }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn patterns() -> impl Strategy<Value = Pattern> {
        prop::sample::select(vec![Pattern::Prbs11, Pattern::Prbs15, Pattern::Prbs23])
    }

    fn shifted(bytes: &[u8], bits: u32) -> Vec<u8> {
        bytes
            .windows(2)
            .map(|pair| (u16::from_be_bytes([pair[0], pair[1]]) >> (8 - bits)) as u8)
            .collect()
    }

    proptest! {
        #[test]
        fn the_checker_locks_at_any_bit_and_counts_each_error(
            pattern in patterns(), start in 0..9_000_000usize, shift in 0..8u32, piece in 1..300usize,
            flips in prop::collection::hash_set(800..40_000usize, 0..50),
        ) {
            let mut tester = Tester::new(pattern, 0xFF, None).starting_at(start);
            let mut bytes = [0; 5001];
            tester.generate(&mut bytes, Time::ZERO);
            let mut bytes = shifted(&bytes, shift);
            for bit in &flips {
                bytes[bit / 8] ^= 1 << (bit % 8);
            }
            for piece in bytes.chunks(piece) {
                tester.check(piece, Time::ZERO);
            }
            let bert = tester.status();
            prop_assert_eq!((bert.sync, bert.bits, bert.errors), (true, 8 * (5000 - SYNC_LEN as u64), flips.len() as u64));
        }

        #[test]
        fn a_slip_of_one_bit_is_seen_and_survived(pattern in patterns(), start in 0..9_000_000usize) {
            let mut tester = Tester::new(pattern, 0xFF, None).starting_at(start);
            let mut bytes = [0; 9000];
            tester.generate(&mut bytes, Time::ZERO);
            let slipped = [&bytes[..1000], &shifted(&bytes[1000..], 1)].concat();
            for piece in slipped.chunks(100) {
                tester.check(piece, Time::ZERO);
            }
            prop_assert_eq!((tester.status().sync, tester.status().sync_losses), (true, 1));
        }

        #[test]
        fn nothing_else_is_taken_for_the_pattern(pattern in patterns(), constant: u8, noise in prop::collection::vec(any::<u8>(), 2000)) {
            let mut tester = Tester::new(pattern, 0xFE, None);
            for bytes in [vec![constant; 500], vec![0xFF; 500], vec![0; 500], noise] {
                tester.check(&bytes, Time::ZERO);
            }
            prop_assert_eq!((tester.status().sync, tester.status().bits), (false, 0));
        }
    }

    #[test]
    fn the_delay_is_read_from_the_patterns_phase() {
        let mut tester = Tester::new(Pattern::Prbs23, 0xFF, Some(2_048_000));
        let mut bytes = [0; 256];
        for sent in (987_654_321_000..).step_by(1_000_000).take(10) {
            tester.generate(&mut bytes, Time::from_nanos(sent));
            tester.check(&bytes, Time::from_nanos(sent + 5_000_000));
        }
        assert!((tester.status().delay.unwrap().max_us - 5000.0).abs() < 1.0);
    }
}
