//! How far a window's floor and mean can be trusted, as learnt from the windows before it.

use super::filter::Variances;
use super::load::Load;
use super::sway::{Sway, Verdict};
use super::window::Measurement;
use crate::Time;

/// The windows over which a scatter is averaged.
const MEMORY: f64 = 48.0;
/// A first guess counts as this many windows.
const GUESS_WEIGHT: f64 = 4.0;
/// First guesses at the deviations of the floor and of the mean, as shares of the queueing delay.
const GUESSES: (f64, f64) = (0.06, 0.025);
/// One window counts as at most this many times the variance, so that a step hardly counts.
const CLIP: f64 = 12.0;
/// Under heavy load no packet passes every queue at once. The floor is then seen too late, by about
/// this many of its deviations.
const FLOOR_BIAS: f64 = 4.0;
/// A step of fewer deviations than this is small, and may be a host's doing.
const SMALL_STEP: f64 = 12.0;

/// The variance of a series about a straight line.
#[derive(Clone, Copy)]
struct Scatter {
    variance: f64,
    weight: f64,
}

impl Scatter {
    fn guess(deviation: f64, least: f64) -> Scatter {
        Scatter { variance: (deviation * deviation).max(least), weight: GUESS_WEIGHT }
    }

    /// Takes three values in a row, and goes by how far the middle one is off the others' line.
    fn add(&mut self, times: [Time; 3], [first, middle, last]: [f64; 3], least: f64) {
        let share = times[1].seconds_after(times[0]) / times[2].seconds_after(times[0]);
        let residual = middle - first - share * (last - first);
        let variance = residual * residual / (1.0 + share * share + (1.0 - share).powi(2));
        self.weight = (self.weight + 1.0).min(MEMORY);
        self.variance += (variance.min(CLIP * self.variance) - self.variance) / self.weight;
        self.variance = self.variance.max(least);
    }
}

#[derive(Clone, Copy)]
pub(super) struct Noise {
    floor: Scatter,
    mean: Scatter,
    /// No measurement has a smaller variance.
    least: f64,
    /// The last two, the older first.
    recent: [Option<Measurement>; 2],
    load: Load,
    sway: Sway,
}

impl Noise {
    /// A first guess, for a path with this queueing delay. `least` is the least variance.
    pub(super) fn new(queueing: f64, least: f64) -> Noise {
        let (floor, mean) = GUESSES;
        Noise {
            floor: Scatter::guess(floor * queueing, least),
            mean: Scatter::guess(mean * queueing, least),
            least,
            recent: [None; 2],
            load: Load::new(queueing),
            sway: Sway::default(),
        }
    }

    pub(super) fn queueing(&self) -> f64 {
        self.load.queueing
    }

    fn sways(&self) -> bool {
        self.sway.variance > self.floor.variance
    }

    /// What to expect after an event that leaves this queueing delay.
    pub(super) fn after_event(&self, queueing: f64) -> Noise {
        let mut noise = Noise { recent: [None; 2], ..*self };
        let change = (queueing - self.queueing()).abs();
        // A smaller change is chance, or the start of a slow one.
        if change < 5.0 * self.variances().mean.sqrt() {
            return noise;
        }
        noise.load = Load::new(queueing);
        if change < self.queueing() / 4.0 || self.sways() {
            noise.load.walk = self.load.walk;
            return noise;
        }
        Noise { sway: self.sway, ..Noise::new(queueing, self.least) }
    }

    pub(super) fn judge_step(&mut self, step: f64, at: Time) -> Verdict {
        let is_small = step.abs() < SMALL_STEP * self.mean.variance.sqrt();
        self.sway.judge(step, at, is_small)
    }

    /// How far the floor's bias may have moved with the load, from this noise to `later`.
    pub(super) fn floor_shift(&self, later: &Noise) -> f64 {
        let change = (later.queueing() - self.queueing()).abs();
        self.bias_variance(change).max(later.bias_variance(change)).sqrt()
    }

    /// What the floor's bias gains when the queueing delay changes by this much.
    fn bias_variance(&self, change: f64) -> f64 {
        if self.sways() || change == 0.0 {
            return 0.0;
        }
        let share = change / self.queueing().max(change);
        FLOOR_BIAS * FLOOR_BIAS * self.floor.variance * share
    }

    /// For the next measurement, if it is like the last.
    pub(super) fn variances(&self) -> Variances {
        Variances {
            floor: self.floor.variance + self.sway.variance,
            mean: self.mean.variance + self.sway.variance,
            bias: 0.0,
            queueing: self.load.walk,
        }
    }

    /// Learns from a measurement, and returns the variances for it.
    pub(super) fn add(&mut self, measurement: &Measurement) -> Variances {
        self.follow_scatter(measurement);
        self.sway.fade();
        let is_sharp = measurement.smear.powi(2) < self.floor.variance;
        if let Some(queueing) = measurement.queueing().filter(|_| is_sharp) {
            self.load.add(queueing, self.floor.variance + self.mean.variance);
        }
        Variances { bias: self.bias_variance(self.load.pace), ..self.variances() }
    }

    fn follow_scatter(&mut self, last: &Measurement) {
        let recent = self.recent;
        self.recent = [recent[1], Some(*last)];
        let [Some(first), Some(middle)] = recent else { return };
        let three = [first, middle, *last];
        let times = three.map(|window| window.at);
        self.floor.add(times, three.map(|window| window.floor), self.least);
        if let [Some(first), Some(middle), Some(last)] = three.map(|window| window.mean) {
            self.mean.add(times, [first, middle, last], self.least);
        }
    }
}
