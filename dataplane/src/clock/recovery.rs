//! Adaptive and differential clock recovery.
//!
//! Each played packet tells how long ago it arrived (adaptive) or was stamped (differential).
//! That time plus our own clock's phase is the far clock's phase, whatever we have steered. A
//! window of packets gives the tracker one measurement: the least-delayed packet's, or the mean of
//! the timestamps. The line then runs at the tracked frequency, plus a gentle pull toward the
//! phase at which the buffer is half full.
//!
//! It assumes that the least delay is constant between changes of route and load. A change of
//! load shows in the queueing delay, and a change of route as several equal outliers. Outliers
//! that keep growing are a change of frequency.

use super::tracker::{Component, Tracker};
use super::window::Window;
use super::{BitClock, CommonClock};
use crate::Time;
use crate::status::ClockState;

const PPM: f64 = 1e-6;
const MICROSECOND: f64 = 1e-6;
/// The furthest that the line is steered from its nominal rate.
const PULL_RANGE: f64 = 250.0 * PPM;
/// In seconds, as are all times and phases here.
const SHORTEST_WINDOW: f64 = 0.25;
const LONGEST_WINDOW: f64 = 4.0;
const SILENCE_TO_HOLD_OVER: f64 = 1.0;
/// The tracker's least process noise. This gives a time constant of some hundred seconds under
/// heavy load, and a shorter one on a quiet network.
const ADAPTIVE_PROCESS_NOISE: f64 = 5e-22;
const DIFFERENTIAL_PROCESS_NOISE: f64 = 1e-18;
const MOST_PROCESS_NOISE: f64 = 1e-15;
const LEAST_NOISE: f64 = 0.1 * MICROSECOND;
/// A phase error beyond this is pulled in at once, whatever wander that causes.
const TOLERATED_ERROR: f64 = 10.0 * MICROSECOND;
/// The deviation of a phase that is not known: more than any step in delay that a jitter buffer can
/// absorb.
const UNKNOWN_PHASE: f64 = 0.05;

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

/// What every packet touches comes first, and ends within `tracker`.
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
    acquiring_since: Time,
    state: ClockState,
    window: Window,
    tracker: Tracker,
    /// Whether windows have grown to their longest since acquisition began.
    has_full_windows: bool,
    /// The queueing delay at the last change of load.
    queueing: f64,
    last_noise: f64,
    /// The last three innovations that were too large to accept.
    outliers: [f64; 3],
    /// How many such innovations have come in a row.
    outlier_run: usize,
    /// A running mean of the innovations, in standard deviations.
    mean_innovation: f64,
    /// Holdover has ended, and no measurement has been accepted since.
    resumed: bool,
}

/// The common clock less a packet's timestamp, as it is played.
#[inline]
fn transit(sample: Sample, frequency: u32, common: &CommonClock) -> u64 {
    common.ticks(sample.at, frequency).wrapping_sub(u64::from(sample.timestamp) << 32)
}

impl Recovery {
    /// The bytes at its start that every packet touches.
    pub(crate) const STEADY_LEN: usize = 192;

    pub(crate) fn new(timestamp_hz: Option<u32>, target_delay_nanos: i64) -> Recovery {
        let mut tracker = Tracker::new(if timestamp_hz.is_some() {
            DIFFERENTIAL_PROCESS_NOISE
        } else {
            ADAPTIVE_PROCESS_NOISE
        });
        tracker.add_uncertainty(Component::Frequency, PULL_RANGE);
        Recovery {
            timestamp_hz,
            target_delay: target_delay_nanos,
            state: ClockState::FreeRun,
            tracker,
            window: Window::new(Time::ZERO, f64::INFINITY),
            epoch: None,
            acquiring_since: Time::ZERO,
            has_full_windows: false,
            transit: 0,
            queueing: 0.0,
            last_noise: 0.0,
            outliers: [0.0; 3],
            outlier_run: 0,
            mean_innovation: 0.0,
            resumed: false,
        }
    }

    pub(crate) fn state(&self) -> ClockState {
        self.state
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
        let excess = match self.timestamp_hz {
            None => sample.excess_wait as f64 * 1e-9,
            Some(frequency) => {
                let ticks = transit(sample, frequency, common).wrapping_sub(self.transit);
                ticks as i64 as f64 / (1u64 << 32) as f64 / f64::from(frequency)
            }
        };
        let predicted = self.tracker.phase(sample.at) + self.tracker.bias();
        self.window.add(excess + clock.phase(sample.at) - predicted, sample.at);
        let length = match self.timestamp_hz {
            None => (self.age() / 4.0).clamp(SHORTEST_WINDOW, LONGEST_WINDOW),
            Some(_) => SHORTEST_WINDOW,
        };
        if sample.at.seconds_after(self.window.opened) >= length && self.window.is_ranked() {
            self.act_on_window(length, clock, sample.at);
        }
    }

    /// The stream has been shifted, or has come back after holdover.
    #[cold]
    fn begin_again(&mut self, sample: Sample, clock: &BitClock, common: &CommonClock) {
        if self.epoch != Some(sample.epoch) {
            self.transit = self.timestamp_hz.map_or(0, |hertz| transit(sample, hertz, common));
            self.restart(sample, clock);
        } else {
            self.state = ClockState::Acquiring;
            self.resumed = true;
            self.window = self.next_window(sample.at);
        }
    }

    #[cold]
    fn act_on_window(&mut self, length: f64, clock: &mut BitClock, at: Time) {
        self.close_window(length);
        self.set_rate(clock, at);
        self.window = self.next_window(at);
    }

    /// Opens a window that clips very late packets. Otherwise a pause of the host would swamp the
    /// mean, and look like a change of load.
    fn next_window(&self, at: Time) -> Window {
        let clip = if self.timestamp_hz.is_none() && self.window.is_ranked() {
            4.0 * self.window.queueing().max(0.0) + 5.0 * MICROSECOND
        } else {
            f64::INFINITY
        };
        Window::new(at, clip)
    }

    /// The seconds from the start of acquisition to that of this window.
    fn age(&self) -> f64 {
        self.window.opened.seconds_after(self.acquiring_since)
    }

    fn watch_silence(&mut self, clock: &mut BitClock) {
        let is_steering = matches!(self.state, ClockState::Acquiring | ClockState::Locked);
        if is_steering && clock.edge().seconds_after(self.window.last) > SILENCE_TO_HOLD_OVER {
            self.state = ClockState::Holdover;
            clock.set_ppm(self.tracker.frequency().clamp(-PULL_RANGE, PULL_RANGE) / PPM);
        }
    }

    fn restart(&mut self, sample: Sample, clock: &BitClock) {
        self.tracker.rebase(clock.phase(sample.at), sample.at);
        self.tracker.add_uncertainty(Component::Phase, UNKNOWN_PHASE);
        self.epoch = Some(sample.epoch);
        self.window = self.next_window(sample.at);
        self.acquire();
    }

    fn acquire(&mut self) {
        self.state = ClockState::Acquiring;
        self.acquiring_since = self.window.last;
        self.has_full_windows = false;
        self.outlier_run = 0;
        self.mean_innovation = 0.0;
    }

    fn close_window(&mut self, length: f64) {
        let window = &self.window;
        let (innovation, noise, at) = match self.timestamp_hz {
            Some(frequency) => (
                window.mean(),
                (0.3 / f64::from(frequency)).max(0.01 * MICROSECOND),
                window.middle(),
            ),
            None => {
                (window.earliest(), (0.6 * window.scatter()).max(LEAST_NOISE), window.earliest_at)
            }
        };
        self.tracker.predict(at);
        let noise =
            if self.timestamp_hz.is_none() { self.watch_load(noise, length) } else { noise };
        let deviation = self.tracker.deviation(noise);
        if innovation.abs() <= 3.0 * deviation + MICROSECOND / 2.0 {
            self.watch_drift(innovation, deviation, length);
        } else {
            let is_explained = self.explain_outlier(innovation, noise, deviation);
            if !is_explained {
                return;
            }
        }
        self.tracker.update(innovation, noise);
        self.outlier_run = 0;
        let was_resumed = std::mem::take(&mut self.resumed);
        // The bias is a change in the buffer's delay. It is steered out after an outage, and when
        // steps in the network's delay have used up half of the buffer's margin.
        let tolerated =
            if was_resumed { 3.0 * TOLERATED_ERROR } else { self.target_seconds() / 2.0 };
        if self.tracker.bias().abs() > tolerated && self.timestamp_hz.is_none() {
            self.tracker.fold_bias();
        }
    }

    /// Allows for a change in the network's load. Returns the noise to expect of this window's
    /// earliest packet.
    fn watch_load(&mut self, scatter: f64, length: f64) -> f64 {
        let queueing = self.window.queueing();
        let change = (queueing - self.queueing).abs();
        if !self.has_full_windows {
            // A longer window finds a less delayed packet, so the least delay moves while windows
            // grow.
            self.tracker.add_uncertainty(Component::Phase, queueing / 8.0);
            self.has_full_windows = length >= LONGEST_WINDOW;
            self.queueing = queueing;
        } else if change > 0.15 * queueing.max(self.queueing) + MICROSECOND / 2.0 {
            self.tracker.add_uncertainty(Component::Bias, change / 2.0);
            self.queueing = queueing;
        }
        // The scatter of one window is itself noisy; the queueing delay steadies it.
        let noise = if scatter > LEAST_NOISE { (scatter + 0.1 * queueing) / 2.0 } else { scatter };
        // When the load falls, a window looks quiet before its mean shows the change. So the larger
        // of the last two noises is used.
        let previous_noise = self.last_noise;
        self.last_noise = noise;
        noise.max(previous_noise)
    }

    /// Raises the process noise when the innovations keep one sign, since an oscillator then drifts
    /// faster than the model allows.
    fn watch_drift(&mut self, innovation: f64, deviation: f64, length: f64) {
        self.mean_innovation += (innovation / deviation - self.mean_innovation) / 10.0;
        let growth = if self.mean_innovation.abs() > 0.8 { 16.0 } else { 0.995 };
        self.tracker.process_noise = (self.tracker.process_noise * growth)
            .clamp(self.least_process_noise(), MOST_PROCESS_NOISE);
        if growth > 1.0 {
            self.tracker.add_uncertainty(Component::Phase, self.mean_innovation * deviation);
            self.tracker.add_uncertainty(
                Component::Frequency,
                self.mean_innovation * deviation / (10.0 * length),
            );
            self.mean_innovation = 0.0;
        }
    }

    fn least_process_noise(&self) -> f64 {
        if self.timestamp_hz.is_some() {
            DIFFERENTIAL_PROCESS_NOISE
        } else {
            ADAPTIVE_PROCESS_NOISE
        }
    }

    /// Looks for the cause of a run of outliers. Equal ones are a change of route, and large ones
    /// of one sign a change of frequency. Returns true if the tracker should now take this one.
    fn explain_outlier(&mut self, innovation: f64, noise: f64, deviation: f64) -> bool {
        self.outliers = [self.outliers[1], self.outliers[2], innovation];
        self.outlier_run += 1;
        let spread =
            self.outliers.iter().fold(0.0, |most: f64, other| most.max((other - innovation).abs()));
        let uncertainty = 2.0 * LONGEST_WINDOW * self.tracker.frequency_deviation();
        let is_level = spread < 5.0 * (noise + uncertainty) + MICROSECOND / 2.0;
        if self.timestamp_hz.is_some() && innovation.abs() > self.target_seconds() {
            // The buffer has not moved that far, so one end's common clock was stepped.
            self.epoch = None;
            return false;
        } else if self.outlier_run >= 3 && is_level {
            self.tracker.add_uncertainty(Component::Bias, UNKNOWN_PHASE);
        } else if self.outlier_run >= 4
            && self.outliers.iter().all(|other| other / innovation.signum() > 8.0 * deviation)
        {
            self.tracker.add_uncertainty(Component::Phase, UNKNOWN_PHASE);
            self.tracker.add_uncertainty(Component::Frequency, PULL_RANGE);
            self.acquire();
        } else if self.outlier_run >= 4 {
            self.tracker.add_uncertainty(Component::Bias, innovation);
        } else {
            return false;
        }
        true
    }

    /// Sets the line's rate to the tracked frequency, plus a correction that removes the phase
    /// error.
    fn set_rate(&mut self, clock: &mut BitClock, now: Time) {
        let error = self.tracker.phase(now) - clock.phase(now);
        let age = self.age();
        let slowest = if self.timestamp_hz.is_some() {
            4.0
        } else {
            200.0 * (ADAPTIVE_PROCESS_NOISE / self.tracker.process_noise).powf(0.25)
        };
        let gentle = error.clamp(-TOLERATED_ERROR, TOLERATED_ERROR);
        let urgent = (error - gentle) / (age / 2.0).clamp(1.0, 4.0 * LONGEST_WINDOW);
        let slew = if age < 60.0 { 50.0 * PPM } else { 5.0 * PPM };
        let correction = (gentle / (age / 3.0).clamp(1.0, slowest) + urgent).clamp(-slew, slew);
        clock.set_ppm((self.tracker.frequency() + correction).clamp(-PULL_RANGE, PULL_RANGE) / PPM);
        let is_locked =
            self.tracker.frequency_deviation() < 0.2 * PPM && correction.abs() < 0.5 * PPM;
        self.state = if is_locked { ClockState::Locked } else { ClockState::Acquiring };
    }
}
