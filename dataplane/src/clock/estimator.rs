//! Estimates the far clock from one measurement after another.

use super::bank::Bank;
use super::event;
use super::filter::{Component, Filter};
use super::noise::Noise;
use super::window::Measurement;
use super::{FASTEST_LINE, PULL_RANGE};
use crate::Time;

/// The windows that wait, so that an event can be known before the filters take it.
const LAG: usize = 8;
/// So many windows are shorter than the rest at first, or smeared, which moves their floor.
const EARLY_WINDOWS: usize = 12;
/// A step in frequency beyond this begins the acquisition again.
const NEW_SOURCE: f64 = 1e-6;

/// The far clock at one moment, against a nominal one. Times are in seconds.
#[derive(Clone, Copy)]
pub(super) struct Estimate {
    pub phase: f64,
    pub frequency: f64,
    /// How fast the frequency changes.
    pub drift: f64,
    /// Standard deviations.
    pub phase_deviation: f64,
    pub frequency_deviation: f64,
}

pub(super) struct Estimator {
    bank: Bank,
    noise: Noise,
    /// The least deviation of a measurement.
    resolution: f64,
    /// The last that came, whether or not it was kept.
    previous: Measurement,
    /// The oldest first.
    waiting: [Measurement; LAG],
    /// The windows since the stream began, or was last shifted.
    windows: usize,
}

impl Estimator {
    /// `boldness` is 1 for arrival times, and more where there is less noise to mistake for wander.
    pub(super) fn new(resolution: f64, boldness: f64) -> Estimator {
        let mut bank = Bank::new(boldness);
        bank.for_each(|filter| filter.doubt(Component::Frequency, PULL_RANGE));
        Estimator {
            bank,
            noise: Noise::new(0.0, resolution.powi(2)),
            resolution,
            previous: Measurement::default(),
            waiting: [Measurement::default(); LAG],
            windows: 0,
        }
    }

    /// The stream has been shifted. Forgets the phase, and keeps what is known of the frequency.
    pub(super) fn restart(&mut self) {
        let calm =
            event::run_while_calm(&mut self.bank.best().clone(), &self.noise, self.waiting());
        for measurement in self.waiting.into_iter().take(calm) {
            self.bank.for_each(|filter| filter.predict(measurement.at));
            self.take(&measurement);
        }
        self.windows = 0;
    }

    pub(super) fn has_phase(&self) -> bool {
        self.windows > 0
    }

    /// What the network's least delay has shrunk by.
    pub(super) fn bias(&self) -> f64 {
        self.bank.best().get(Component::Bias)
    }

    /// Moves the bias into the phase, so that the line's clock is steered to remove it.
    pub(super) fn fold_bias(&mut self) {
        self.bank.for_each(|filter| filter.rebias(0.0));
    }

    pub(super) fn queueing(&self) -> f64 {
        self.noise.queueing()
    }

    /// Those that the filters have yet to take, between two calls of [`add`](Self::add).
    fn waiting(&self) -> &[Measurement] {
        &self.waiting[..self.windows.min(LAG - 1)]
    }

    /// Returns whether the far clock has jumped to another frequency.
    pub(super) fn add(&mut self, measurement: Measurement) -> bool {
        let previous = std::mem::replace(&mut self.previous, measurement);
        if !self.has_phase() {
            self.begin(&measurement);
        } else if self.is_in_transit(&previous, &measurement) {
            return false;
        }
        self.waiting[self.waiting().len()] = measurement;
        self.windows += 1;
        if self.windows < LAG {
            return false;
        }
        let mut event = event::find(&self.bank, &self.noise, &self.waiting);
        let oldest = self.waiting[0];
        self.waiting.rotate_left(1);
        self.bank.for_each(|filter| filter.predict(oldest.at));
        let Some(event) = &mut event else {
            self.take(&oldest);
            return false;
        };
        event.discount_sway(oldest.at);
        self.bank.for_each(|filter| event.apply(filter));
        self.noise = event.noise;
        event.frequency > NEW_SOURCE
    }

    /// No line runs this fast. A clock is being slewed or a queue fills, and where that ends is a
    /// step like any other.
    fn is_in_transit(&self, previous: &Measurement, next: &Measurement) -> bool {
        let possible = FASTEST_LINE * next.at.seconds_after(previous.at);
        (next.floor - previous.floor).abs() > possible + 4.0 * self.noise.variances().floor.sqrt()
    }

    fn begin(&mut self, first: &Measurement) {
        let queueing = first.queueing().unwrap_or_default();
        self.noise = Noise::new(queueing, self.resolution.powi(2));
        let deviation = queueing + first.smear + self.resolution;
        self.bank.for_each(|filter| {
            filter.predict(first.at);
            filter.reset(Component::Phase, first.floor, deviation);
            filter.reset(Component::Bias, 0.0, 0.0);
            filter.reset(Component::Queueing, queueing, deviation);
        });
    }

    fn take(&mut self, measurement: &Measurement) {
        let variances = self.noise.add(measurement);
        if self.windows < LAG + EARLY_WINDOWS {
            let deviation = variances.floor.sqrt();
            self.bank.for_each(|filter| {
                filter.doubt(Component::Queueing, deviation);
                filter.doubt(Component::Phase, deviation);
            });
        }
        self.bank.update(measurement, variances);
    }

    pub(super) fn estimate(&self, time: Time) -> Estimate {
        let foresee = |filter: &Filter| {
            let mut filter = *filter;
            filter.predict(time);
            filter
        };
        let clock = |filter: &Filter| {
            [Component::Phase, Component::Frequency, Component::Drift].map(|it| filter.get(it))
        };
        let blended = self.bank.blend(|filter| clock(&foresee(filter)));
        // The filters are some windows behind. What those would add is tried on the best one.
        let mut ahead = *self.bank.best();
        event::run_while_calm(&mut ahead, &self.noise, self.waiting());
        ahead.predict(time);
        let with_them = clock(&ahead);
        let without = clock(&foresee(self.bank.best()));
        let [phase, frequency, drift] =
            std::array::from_fn(|index| blended[index] + with_them[index] - without[index]);
        Estimate {
            phase,
            frequency,
            drift,
            phase_deviation: ahead.floor_deviation(),
            frequency_deviation: ahead.deviation(Component::Frequency),
        }
    }
}
