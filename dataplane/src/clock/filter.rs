//! A Kalman filter for a far clock, seen through a network.
//!
//! The clock has a phase, a frequency offset, and a drift of that frequency. The drift is a random
//! walk that slowly forgets itself, as a temperature's rise does. So the filter is a loop of the
//! third order, and the walk's variance sets its bandwidth.
//!
//! The network adds a bias, by which its least delay has changed, and a mean queueing delay. A
//! window's floor measures phase plus bias, and its mean measures that less the queueing. The bias
//! and the queueing are constant until the caller has a reason to doubt them. That is how a change
//! of route or of load leaves the clock alone.

use super::window::Measurement;
use crate::Time;

/// The seconds in which the drift is forgotten.
const DRIFT_MEMORY: f64 = 1000.0;
/// Beyond this many standard deviations, a measurement counts the less the further off it is.
const OUTLIER: f64 = 3.0;

#[derive(Clone, Copy)]
pub(super) enum Component {
    Phase,
    Frequency,
    Drift,
    Bias,
    Queueing,
}

use Component::{Bias, Drift, Frequency, Phase, Queueing};

const COMPONENTS: usize = 5;
type Vector = [f64; COMPONENTS];

/// What each of a window's two figures measures.
const FLOOR: Vector = [1.0, 0.0, 0.0, 1.0, 0.0];
const MEAN: Vector = [1.0, 0.0, 0.0, 1.0, -1.0];

/// The variances that go with one measurement.
#[derive(Clone, Copy)]
pub(super) struct Variances {
    pub floor: f64,
    pub mean: f64,
    /// What these two have gained since the last measurement.
    pub bias: f64,
    pub queueing: f64,
}

/// How well a filter foresaw one measurement or more.
#[derive(Clone, Copy, Default)]
pub(super) struct Fit {
    pub log_likelihood: f64,
    /// The sum of the squared errors, each in standard deviations.
    pub surprise: f64,
}

impl std::ops::AddAssign for Fit {
    fn add_assign(&mut self, other: Fit) {
        self.log_likelihood += other.log_likelihood;
        self.surprise += other.surprise;
    }
}

#[derive(Clone, Copy)]
pub(super) struct Filter {
    state: Vector,
    covariance: [Vector; COMPONENTS],
    /// None until it is first brought up to a time.
    at: Option<Time>,
    /// The variance that the drift gains each second.
    pub agility: f64,
}

fn dot(one: &Vector, other: &Vector) -> f64 {
    one.iter().zip(other).map(|(one, other)| one * other).sum()
}

/// Lets so many seconds pass for a state, or for a row of the covariance.
fn advance(vector: &mut Vector, seconds: f64) {
    let [phase, frequency, drift, ..] = vector;
    let remembered = DRIFT_MEMORY / (DRIFT_MEMORY + seconds);
    let gained = *drift * seconds * remembered;
    *phase += (*frequency + gained / 2.0) * seconds;
    *frequency += gained;
    *drift *= remembered;
}

impl Filter {
    /// It knows nothing yet, and has only a drift as large as its agility makes likely.
    pub(super) fn new(agility: f64) -> Filter {
        let mut filter = Filter {
            state: [0.0; COMPONENTS],
            covariance: [[0.0; COMPONENTS]; COMPONENTS],
            at: None,
            agility,
        };
        filter.doubt(Drift, (agility * DRIFT_MEMORY / 2.0).sqrt());
        filter
    }

    pub(super) fn get(&self, component: Component) -> f64 {
        self.state[component as usize]
    }

    pub(super) fn deviation(&self, component: Component) -> f64 {
        self.covariance[component as usize][component as usize].max(0.0).sqrt()
    }

    /// That of phase plus bias, which is all that can be measured.
    pub(super) fn floor_deviation(&self) -> f64 {
        dot(&self.covariance.map(|row| dot(&row, &FLOOR)), &FLOOR).max(0.0).sqrt()
    }

    /// How much earlier than foreseen the floor is.
    pub(super) fn floor_error(&self, measurement: &Measurement) -> f64 {
        let mut state = self.state;
        advance(&mut state, self.seconds_until(measurement.at));
        measurement.floor - dot(&state, &FLOOR)
    }

    /// Adds the square of `deviation` to a component's variance, so that the next measurements can
    /// move it further.
    pub(super) fn doubt(&mut self, component: Component, deviation: f64) {
        self.covariance[component as usize][component as usize] += deviation * deviation;
    }

    /// Sets a component afresh, with no relation to the others.
    pub(super) fn reset(&mut self, component: Component, value: f64, deviation: f64) {
        let index = component as usize;
        self.state[index] = value;
        self.covariance[index] = [0.0; COMPONENTS];
        for row in &mut self.covariance {
            row[index] = 0.0;
        }
        self.doubt(component, deviation);
    }

    /// Takes this much as the bias, and the rest of the floor as the phase.
    pub(super) fn rebias(&mut self, bias: f64) {
        self.state[Phase as usize] += self.get(Bias) - bias;
        self.state[Bias as usize] = bias;
    }

    fn seconds_until(&self, time: Time) -> f64 {
        self.at.map_or(0.0, |at| time.seconds_after(at).max(0.0))
    }

    pub(super) fn predict(&mut self, time: Time) {
        let seconds = self.seconds_until(time);
        self.at = Some(time);
        advance(&mut self.state, seconds);
        for _ in ["rows", "columns"] {
            self.covariance.iter_mut().for_each(|row| advance(row, seconds));
            let rows = self.covariance;
            self.covariance = std::array::from_fn(|column| rows.map(|row| row[column]));
        }
        // The drift's walk, integrated twice for the phase and once for the frequency.
        let reach = [seconds * seconds / 2.0, seconds, 1.0];
        for row in [Phase, Frequency, Drift].map(|component| component as usize) {
            for column in [Phase, Frequency, Drift].map(|component| component as usize) {
                let integral = reach[row] * reach[column] * seconds / (5 - row - column) as f64;
                self.covariance[row][column] += self.agility * integral;
            }
        }
    }

    /// Takes the next measurement, which it must have been brought up to.
    pub(super) fn update(&mut self, measurement: &Measurement, variances: Variances) -> Fit {
        self.covariance[Bias as usize][Bias as usize] += variances.bias;
        self.covariance[Queueing as usize][Queueing as usize] += variances.queueing;
        let smear = measurement.smear.powi(2);
        let mut fit = Fit::default();
        if let Some(mean) = measurement.mean {
            // The mean is smeared only as far as its packets are spread unevenly.
            fit += self.observe(&MEAN, mean, variances.mean + smear / 16.0);
        }
        fit += self.observe(&FLOOR, measurement.floor, variances.floor + smear);
        fit
    }

    #[inline(always)]
    fn observe(&mut self, what: &Vector, value: f64, noise: f64) -> Fit {
        let shared = self.covariance.map(|row| dot(&row, what));
        let variance = dot(&shared, what).max(0.0) + noise;
        let innovation = value - dot(&self.state, what);
        let surprise = innovation * innovation / variance;
        // An outlier is taken to have had so much noise that it is only just one.
        let excess = (surprise / (OUTLIER * OUTLIER)).max(1.0);
        let weight = 1.0 / (variance * excess);
        for (row, own) in shared.iter().enumerate() {
            self.state[row] += own * weight * innovation;
            for (column, other) in shared.iter().enumerate() {
                self.covariance[row][column] -= own * other * weight;
            }
        }
        // The likelihood has heavy tails to match, and falls as the eighth power of the error.
        let spread = variance * excess.powi(8);
        Fit { log_likelihood: -(surprise / excess + spread.ln()) / 2.0, surprise }
    }
}
