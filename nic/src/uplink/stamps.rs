//! Turns the kernel's stamps into arrival times on the engine's clock.
//!
//! A socket's stamp is by CLOCK_REALTIME, which is stepped and slewed, and the XDP program's is by
//! CLOCK_MONOTONIC, which is slewed. The engine's clock need be neither. So a stamp only says how
//! old a frame is, and that age is taken from the engine's time.
//!
//! Clock recovery trusts the least delayed packets most. Whatever goes wrong here must therefore
//! make a frame seem late, and never early.

use std::time::Duration;

use plesio_dataplane::{Time, TimestampSource, UplinkStatus};
use rustix::time::{ClockId, clock_gettime};

use crate::clock;

/// No jitter buffer is deeper, so an older stamp is either wrong or of no use.
const MAX_AGE: Duration = Duration::from_secs(1);

/// Who is to note when an uplink's packets arrive.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Stamping {
    /// The kernel, where it can. The engine must then run on [`clock::now`].
    Kernel,
    /// The worker, once it has them in hand.
    Worker,
}

/// The clocks at one moment. The kernel's are in nanoseconds.
#[derive(Clone, Copy, Debug)]
struct Reading {
    /// How far the stamps' clock is ahead of CLOCK_MONOTONIC. Only a step changes that.
    lead: i64,
    monotonic: i64,
    engine: Time,
}

fn read(id: ClockId) -> i64 {
    let time = clock_gettime(id);
    time.tv_sec * 1_000_000_000 + time.tv_nsec
}

/// The coarse clocks stand still between ticks, so their difference is exact.
fn lead_of_real_time() -> i64 {
    loop {
        let monotonic = read(ClockId::MonotonicCoarse);
        let real = read(ClockId::RealtimeCoarse);
        if read(ClockId::MonotonicCoarse) == monotonic {
            return real - monotonic;
        }
    }
}

impl Reading {
    fn take(source: TimestampSource) -> Reading {
        let lead = if source == TimestampSource::Socket { lead_of_real_time() } else { 0 };
        let monotonic = read(ClockId::Monotonic);
        // The engine's clock comes last, so that a pause between the two makes frames seem late.
        let engine = clock::now();
        Reading { lead, monotonic, engine }
    }
}

/// Converts the stamps of one receive queue.
pub(super) struct Converter {
    source: TimestampSource,
    /// From the last burst that emptied the queue. The frames in hand have come since then.
    before: Reading,
    now: Reading,
    was_emptied: bool,
    /// The engine's nanoseconds in one of the kernel's, between the two readings.
    rate: f64,
    /// When the last step was noticed. An earlier stamp may be from either side of it.
    stepped_at: Time,
    last_source: Option<TimestampSource>,
    unstamped: u64,
}

impl Converter {
    /// None if the worker is to time the frames.
    pub(super) fn new(stamping: Stamping, source: TimestampSource) -> Option<Converter> {
        (stamping == Stamping::Kernel).then(|| Converter::starting(source, Reading::take(source)))
    }

    fn starting(source: TimestampSource, now: Reading) -> Converter {
        Converter {
            source,
            before: now,
            now,
            was_emptied: true,
            rate: 1.0,
            stepped_at: Time::ZERO,
            last_source: None,
            unstamped: 0,
        }
    }

    /// Reads the clocks for a burst, which must be in hand already. `is_backlogged` says that more
    /// frames may be waiting.
    pub(super) fn begin_burst(&mut self, is_backlogged: bool) {
        self.advance(Reading::take(self.source), is_backlogged);
    }

    fn advance(&mut self, now: Reading, is_backlogged: bool) {
        if now.lead != self.now.lead {
            self.stepped_at = now.engine;
        }
        if self.was_emptied {
            self.before = self.now;
        }
        self.was_emptied = !is_backlogged;
        self.now = now;
        let by_engine = now.engine.as_nanos().saturating_sub(self.before.engine.as_nanos());
        let by_kernel = now.monotonic - self.before.monotonic;
        self.rate = by_engine as f64 / by_kernel.max(1) as f64;
    }

    /// When `frames` of this burst arrived, which share a stamp. None leaves them to the worker.
    #[inline]
    pub(super) fn arrival(&mut self, stamp: Option<i64>, frames: usize) -> Option<Time> {
        let arrival = stamp.and_then(|stamp| self.convert(stamp));
        if arrival.is_some() {
            self.last_source = Some(self.source);
        } else {
            self.last_source = Some(TimestampSource::Worker);
            self.unstamped += frames as u64;
        }
        arrival
    }

    #[inline]
    fn convert(&self, stamp: i64) -> Option<Time> {
        let Converter { before, now, .. } = self;
        let age = (now.monotonic + now.lead).checked_sub(stamp)?;
        if !(0..=MAX_AGE.as_nanos() as i64).contains(&age) {
            return None;
        }
        // The rate undoes a slew. It holds only between the readings: beyond them, it would
        // magnify their errors.
        let between = age.min(now.monotonic - before.monotonic);
        let age_by_engine = (between as f64 * self.rate) as i64 + (age - between);
        let arrival = Time::from_nanos(now.engine.as_nanos().checked_add_signed(-age_by_engine)?);
        (arrival >= self.stepped_at).then_some(arrival)
    }

    /// Adds this queue to its uplink's status.
    pub(super) fn report(&self, status: &mut UplinkStatus) {
        status.timestamps = status.timestamps.max(self.last_source);
        status.unstamped += self.unstamped;
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const START: i64 = 5_000_000_000;
    const LEAD: i64 = 1_800_000_000_000_000_000;

    /// The kernel's clocks, against a true time that the engine keeps.
    #[derive(Clone, Copy, Debug)]
    struct Host {
        slew: f64,
        step: i64,
        step_at: i64,
    }

    impl Host {
        const STEADY: Host = Host { slew: 0.0, step: 0, step_at: 0 };

        fn monotonic(self, time: i64) -> i64 {
            77_000_000_000 + time + (time as f64 * self.slew) as i64
        }

        fn lead(self, time: i64) -> i64 {
            if time >= self.step_at { LEAD + self.step } else { LEAD }
        }

        fn stamp(self, time: i64) -> Option<i64> {
            Some(self.monotonic(time) + self.lead(time))
        }

        /// The reader is pre-empted for `pause` before it gets to the engine's clock.
        fn reading(self, time: i64, pause: i64) -> Reading {
            let engine = Time::from_nanos((time + pause) as u64);
            Reading { lead: self.lead(time), monotonic: self.monotonic(time), engine }
        }

        fn converter(self) -> Converter {
            Converter::starting(TimestampSource::Socket, self.reading(START, 0))
        }
    }

    fn report(converter: &Converter) -> (Option<TimestampSource>, u64) {
        let mut status = UplinkStatus::default();
        converter.report(&mut status);
        (status.timestamps, status.unstamped)
    }

    /// The time since the last burst, how far into the queue's wait a frame came, and whether a
    /// backlog remains.
    fn bursts() -> impl Strategy<Value = Vec<(i64, f64, bool)>> {
        prop::collection::vec((1000..20_000_000i64, 0.0..1.0, any::<bool>()), 1..30)
    }

    proptest! {
        #[test]
        fn no_slew_moves_an_arrival(slew in -0.1..0.1, bursts in bursts()) {
            let host = Host { slew, ..Host::STEADY };
            let mut converter = host.converter();
            let mut emptied_at = START;
            let mut now = START;
            for (gap, share, is_backlogged) in bursts {
                now += gap;
                let truth = emptied_at + ((now - emptied_at) as f64 * share) as i64;
                converter.advance(host.reading(now, 0), is_backlogged);
                let arrival = converter.arrival(host.stamp(truth), 1).unwrap();
                prop_assert!(arrival.as_nanos().abs_diff(truth as u64) <= 3);
                if !is_backlogged {
                    emptied_at = now;
                }
            }
        }

        #[test]
        fn no_step_and_no_pause_makes_a_frame_early(
            step in (0..40u32, any::<i32>()).prop_map(|(shift, size)| (i64::from(size) << 12) >> shift),
            step_at in START..START + 100_000_000,
            bursts in bursts(),
            pauses in prop::collection::vec(prop_oneof![Just(0), 0..9_000_000i64], 30),
        ) {
            let host = Host { slew: 0.0, step, step_at };
            let mut converter = host.converter();
            let mut now = START;
            for ((gap, share, is_backlogged), pause) in bursts.into_iter().zip(pauses) {
                now += gap;
                // It may have been stamped well before the queue was last found empty.
                let truth = now - (share * 30e6) as i64;
                converter.advance(host.reading(now, pause), is_backlogged);
                now += pause;
                if let Some(arrival) = converter.arrival(host.stamp(truth), 1) {
                    prop_assert!((truth - 1..=now).contains(&(arrival.as_nanos() as i64)));
                }
            }
        }

        #[test]
        fn any_stamp_is_refused_or_lies_in_the_last_second(stamp: i64, near in -2 * START..START) {
            let mut converter = Host::STEADY.converter();
            for stamp in [Some(stamp), Host::STEADY.stamp(START + near)] {
                let arrival = converter.arrival(stamp, 1).map_or(START, |it| it.as_nanos() as i64);
                prop_assert!((START - 1_000_000_000..=START).contains(&arrival));
            }
        }
    }

    #[test]
    fn a_step_leaves_one_burst_to_the_worker_and_is_reported() {
        for step in [-3_600_000_000_000, -20_000, 20_000, 3_600_000_000_000] {
            let host = Host { slew: 0.0, step, step_at: START + 1_950_000 };
            let mut converter = host.converter();
            assert_eq!(report(&converter), (None, 0));
            let outcomes = [1, 2, 3].map(|millis| {
                let now = START + millis * 1_000_000;
                converter.advance(host.reading(now, 0), false);
                let arrival = converter.arrival(host.stamp(now - 100_000), 5);
                (arrival.map(|arrival| now - arrival.as_nanos() as i64), report(&converter))
            });
            let expected = [
                (Some(100_000), (Some(TimestampSource::Socket), 0)),
                (None, (Some(TimestampSource::Worker), 5)),
                (Some(100_000), (Some(TimestampSource::Socket), 5)),
            ];
            assert_eq!(outcomes, expected);
        }
    }

    #[test]
    fn the_coarse_clocks_give_the_lead_of_the_fine_ones() {
        let lead = lead_of_real_time();
        for _ in 0..100_000 {
            let before = read(ClockId::Monotonic);
            let real = read(ClockId::Realtime);
            assert!((before..=read(ClockId::Monotonic)).contains(&(real - lead)));
            assert_eq!(lead_of_real_time(), lead);
        }
    }
}
