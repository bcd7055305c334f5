//! Adaptive and differential clock recovery.
//!
//! Each played packet tells how long ago it arrived (adaptive) or was stamped (differential).
//! That time plus our own clock's phase is the far clock's phase, whatever we have steered. So
//! estimating and steering are apart: windows of packets go to the estimator, and the line runs at
//! the estimated frequency, plus a gentle pull toward the phase at which the buffer is half full.

use super::estimator::{Estimate, Estimator};
use super::window::{Forecast, Measurement, Window};
use super::{BitClock, CommonClock, PULL_RANGE};
use crate::Time;
use crate::status::{ClockError, ClockState};

const PPM: f64 = 1e-6;
const MICROSECOND: f64 = 1e-6;
/// In seconds, as are all times and phases here. Windows are short at first, so that a shallow
/// buffer does not run over before the frequency is known.
const SHORT_WINDOW: f64 = 0.25;
const WINDOW: f64 = 1.0;
const TIME_OF_SHORT_WINDOWS: f64 = 2.0;
const SILENCE_TO_HOLD_OVER: f64 = 1.0;
/// No arrival time is trusted beyond this, and no common clock.
const ARRIVAL_RESOLUTION: f64 = 0.05 * MICROSECOND;
const TIMESTAMP_RESOLUTION: f64 = 0.01 * MICROSECOND;
/// Timestamps meet no queue, so a source that wanders within seconds can be followed, if they are fine.
const TIMESTAMP_BOLDNESS: f64 = 1e6;
/// A phase error beyond this is pulled in at once, whatever wander that causes.
const TOLERATED_ERROR: f64 = 10.0 * MICROSECOND;
/// A packet straggles when it is this many times the queueing delay behind the floor.
const STRAGGLER: f64 = 3.5;
/// The seconds after a start or an outage, in which a change of the delay is steered out.
const TIME_TO_CENTRE: f64 = 16.0;
/// The frequency error within which a clock becomes locked, and that beyond which it no longer is.
const LOCK_LIMITS: (f64, f64) = (0.4 * PPM, 2.0 * PPM);

/// One played packet.
#[derive(Clone, Copy)]
pub(crate) struct Sample {
    pub at: Time,
    /// Nanoseconds that it waited, beyond half the buffer.
    pub excess_wait: i64,
    pub timestamp: u32,
    /// Changes whenever the stream is shifted.
    pub epoch: u32,
}

/// What every packet touches comes first, and ends within `window`.
#[repr(C)]
pub(crate) struct Recovery {
    /// The timestamp clock in hertz, or `None` for adaptive recovery.
    timestamp_hz: Option<u32>,
    epoch: Option<u32>,
    /// The common clock less the first packet's timestamp, when that was played, in ticks with 32
    /// bits of fraction. Later packets are measured against it.
    transit: u64,
    /// Half the jitter buffer, in nanoseconds.
    target_delay: i64,
    state: ClockState,
    window: Window,
    acquiring_since: Time,
    /// When packets last began to come.
    resumed_at: Time,
    error: Option<ClockError>,
    estimator: Estimator,
}

/// The common clock less a packet's timestamp, as it is played.
#[inline]
fn transit(sample: Sample, frequency: u32, common: &CommonClock) -> u64 {
    common.ticks(sample.at, frequency).wrapping_sub(u64::from(sample.timestamp) << 32)
}

impl Recovery {
    /// The bytes at its start that every packet touches.
    pub(crate) const STEADY_LEN: usize = 128;

    pub(crate) fn new(timestamp_hz: Option<u32>, target_delay_nanos: i64) -> Recovery {
        let resolution = timestamp_hz
            .map_or(ARRIVAL_RESOLUTION, |hertz| (0.3 / f64::from(hertz)).max(TIMESTAMP_RESOLUTION));
        let fineness = (TIMESTAMP_RESOLUTION / resolution).powi(2);
        let boldness = timestamp_hz.map_or(1.0, |_| (TIMESTAMP_BOLDNESS * fineness).max(1.0));
        Recovery {
            timestamp_hz,
            epoch: None,
            transit: 0,
            target_delay: target_delay_nanos,
            state: ClockState::FreeRun,
            window: Window::new(Time::ZERO, 0.0, Forecast::default()),
            acquiring_since: Time::ZERO,
            resumed_at: Time::ZERO,
            error: None,
            estimator: Estimator::new(resolution, boldness),
        }
    }

    pub(crate) fn state(&self) -> ClockState {
        self.state
    }

    /// None until packets have come. In holdover it grows with the time.
    pub(crate) fn error(&self, clock: &BitClock, now: Time) -> Option<ClockError> {
        if self.state == ClockState::Holdover && self.estimator.has_phase() {
            return Some(error_of(clock, &self.estimator.estimate(now), now));
        }
        self.error
    }

    fn target_seconds(&self) -> f64 {
        self.target_delay as f64 * 1e-9
    }

    /// The sample of a packet that is in the same epoch as the last, if there has been one.
    #[inline]
    pub(crate) fn next_sample(&self, at: Time, wait: i64, timestamp: u32) -> Option<Sample> {
        Some(Sample { at, excess_wait: wait - self.target_delay, timestamp, epoch: self.epoch? })
    }

    /// Call it before each block is played, with the packet that the block came from.
    #[inline(always)]
    pub(crate) fn steer(
        &mut self,
        sample: Option<Sample>,
        clock: &mut BitClock,
        common: &CommonClock,
    ) {
        match sample {
            Some(sample) => self.add(sample, clock, common),
            None => self.watch_silence(clock),
        }
    }

    #[inline(never)]
    fn add(&mut self, sample: Sample, clock: &mut BitClock, common: &CommonClock) {
        if self.epoch != Some(sample.epoch) || self.state == ClockState::Holdover {
            self.begin_again(sample, clock, common);
        }
        let nanos = match self.timestamp_hz {
            None => sample.excess_wait as f64,
            Some(frequency) => {
                let ticks = transit(sample, frequency, common).wrapping_sub(self.transit);
                ticks as i64 as f64 * (1e9 / (1u64 << 32) as f64) / f64::from(frequency)
            }
        };
        if self.window.add(nanos, sample.at) {
            self.close_window(clock, sample.at);
        }
    }

    /// The stream has been shifted, or has come back after holdover.
    #[cold]
    fn begin_again(&mut self, sample: Sample, clock: &BitClock, common: &CommonClock) {
        self.resumed_at = sample.at;
        if self.epoch != Some(sample.epoch) {
            self.epoch = Some(sample.epoch);
            self.transit = self.timestamp_hz.map_or(0, |hertz| transit(sample, hertz, common));
            self.acquiring_since = sample.at;
            self.estimator.restart();
        }
        self.state = ClockState::Acquiring;
        // Lines start at different parts of a millisecond. Their first windows differ likewise, so
        // that a thousand do not all close at once.
        let stagger = (sample.at.as_nanos() % 1_000_000) as f64 / 1e6;
        let length = self.window_length(sample.at) * (1.0 + stagger);
        let forecast = self.forecast(clock, &self.estimator.estimate(sample.at), None, sample.at);
        self.window = Window::new(sample.at, length, forecast);
    }

    #[cold]
    fn close_window(&mut self, clock: &mut BitClock, now: Time) {
        let mut measurement = self.window.measurement();
        if self.timestamp_hz.is_some() {
            // Timestamps meet no queue. Their mean is all that there is to know.
            measurement.floor = measurement.mean.take().unwrap_or(measurement.floor);
            measurement.smear = 0.0;
            if self.is_common_clock_stepped(&measurement) {
                self.epoch = None;
                return;
            }
        }
        if self.estimator.add(measurement) {
            self.acquiring_since = now;
        }
        self.limit_bias(now);
        let estimate = self.estimator.estimate(now);
        self.set_rate(clock, &estimate, now);
        self.judge_lock(error_of(clock, &estimate, now));
        let forecast = self.forecast(clock, &estimate, Some(&measurement), now);
        self.window = Window::new(now, self.window_length(now), forecast);
    }

    /// The buffer can't have moved this far, so one end's common clock has.
    fn is_common_clock_stepped(&self, measurement: &Measurement) -> bool {
        let foreseen = self.estimator.estimate(measurement.at).phase + self.estimator.bias();
        self.estimator.has_phase() && (measurement.floor - foreseen).abs() > self.target_seconds()
    }

    /// The bias is a change in the buffer's delay. It is steered out after an outage, and when
    /// steps in the network's delay have used up half of the buffer's margin.
    fn limit_bias(&mut self, now: Time) {
        let is_fresh = now.seconds_after(self.resumed_at) < TIME_TO_CENTRE;
        let tolerated = if is_fresh { 3.0 * TOLERATED_ERROR } else { self.target_seconds() / 2.0 };
        if self.estimator.bias().abs() > tolerated {
            self.estimator.fold_bias();
        }
    }

    /// The seconds since acquisition began.
    fn age(&self, now: Time) -> f64 {
        now.seconds_after(self.acquiring_since)
    }

    fn window_length(&self, now: Time) -> f64 {
        let is_short = self.timestamp_hz.is_some() || self.age(now) < TIME_OF_SHORT_WINDOWS;
        if is_short { SHORT_WINDOW } else { WINDOW }
    }

    fn forecast(
        &self,
        clock: &BitClock,
        estimate: &Estimate,
        last: Option<&Measurement>,
        now: Time,
    ) -> Forecast {
        let Estimate { frequency, frequency_deviation, .. } = *estimate;
        let straggler_limit = last.filter(|_| self.timestamp_hz.is_none()).map(|last| {
            let floor = last.floor + frequency * now.seconds_after(last.at);
            let queueing = self.estimator.queueing();
            // If nearly all of the last window's packets were stragglers, the load has risen.
            let queueing = last.queueing().map_or(f64::INFINITY, |last| last.max(queueing));
            floor - STRAGGLER * queueing - TOLERATED_ERROR - 3.0 * frequency_deviation * WINDOW
        });
        Forecast {
            own_phase: clock.phase(now),
            own_frequency: clock.ppm() * PPM,
            frequency,
            frequency_deviation,
            straggler_limit: straggler_limit.unwrap_or(f64::NEG_INFINITY),
        }
    }

    fn watch_silence(&mut self, clock: &mut BitClock) {
        let is_steering = matches!(self.state, ClockState::Acquiring | ClockState::Locked);
        if is_steering && clock.edge().seconds_after(self.window.last) > SILENCE_TO_HOLD_OVER {
            self.state = ClockState::Holdover;
            let frequency = self.estimator.estimate(clock.edge()).frequency;
            clock.set_ppm(frequency.clamp(-PULL_RANGE, PULL_RANGE) / PPM);
        }
    }

    /// Sets the line's rate to the estimated frequency, plus a correction that removes the phase
    /// error.
    fn set_rate(&self, clock: &mut BitClock, estimate: &Estimate, now: Time) {
        let error = estimate.phase - clock.phase(now);
        let age = self.age(now);
        // The line follows the estimate a little faster than the estimate itself can move.
        let memory = estimate.phase_deviation / estimate.frequency_deviation;
        let quickest = (age / 3.0).clamp(1.0, 4.0);
        let time_constant = (memory / 3.0).min(age / 3.0).min(60.0).max(quickest);
        let gentle = error.clamp(-TOLERATED_ERROR, TOLERATED_ERROR);
        let urgent = (error - gentle) / (age / 2.0).clamp(1.0, 16.0);
        let slew = if age < 60.0 { 50.0 * PPM } else { 5.0 * PPM };
        let correction = (gentle / time_constant + urgent).clamp(-slew, slew);
        let frequency = estimate.frequency + estimate.drift * self.window_length(now) / 2.0;
        clock.set_ppm((frequency + correction).clamp(-PULL_RANGE, PULL_RANGE) / PPM);
    }

    fn judge_lock(&mut self, error: ClockError) {
        let (to_lock, to_unlock) = LOCK_LIMITS;
        let limit = if self.state == ClockState::Locked { to_unlock } else { to_lock };
        let is_locked = error.frequency_ppb * 1e-9 < limit;
        self.state = if is_locked { ClockState::Locked } else { ClockState::Acquiring };
        self.error = Some(error);
    }
}

/// What the estimate may be wrong by, together with how far the line is from it.
fn error_of(clock: &BitClock, estimate: &Estimate, now: Time) -> ClockError {
    let phase = (estimate.phase - clock.phase(now)).hypot(estimate.phase_deviation);
    let frequency = (estimate.frequency - clock.ppm() * PPM).hypot(estimate.frequency_deviation);
    ClockError { phase_us: phase / MICROSECOND, frequency_ppb: frequency * 1e9 }
}
