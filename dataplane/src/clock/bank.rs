//! Filters of several bandwidths, which all take the same measurements. Each counts by how well it
//! has foreseen the recent ones, so the bandwidth follows from what is measured.

use super::filter::{Component, Filter, Variances};
use super::window::Measurement;

/// From an oven-controlled oscillator, to a crystal that swings by some ppm in a few minutes.
const AGILITIES: [f64; FILTERS] = [1e-29, 1e-26, 5e-25, 7e-24, 1e-22, 1.4e-21, 2e-20, 3e-19];
const FILTERS: usize = 8;
/// So many of them are for steady oscillators.
const STEADY_FILTERS: usize = 2;
/// The windows in which a filter's past successes are forgotten.
const MEMORY: f64 = 300.0;
/// No filter's score falls further behind the best, so that each can take over in time.
const LEAST_SCORE: f64 = -12.0;
/// What a filter loses in each window to the next stiffer one, so that a draw goes to that.
const HANDICAP: f64 = 0.003;
/// It loses this much more for each deviation of the floor by which the bias may move. An agile
/// filter would otherwise win by following the bias.
const HANDICAP_FOR_BIAS: f64 = 0.1;
/// A filter is lost when it is this many deviations from the best one.
const LOST: f64 = 8.0;

pub(super) struct Bank {
    filters: [Filter; FILTERS],
    /// Their log likelihoods, less the best one's.
    scores: [f64; FILTERS],
    best: usize,
}

impl Bank {
    /// All the agilities are multiplied by `boldness`.
    pub(super) fn new(boldness: f64) -> Bank {
        let filters = AGILITIES.map(|agility| Filter::new(boldness * agility));
        Bank { filters, scores: [0.0; FILTERS], best: 0 }
    }

    pub(super) fn best(&self) -> &Filter {
        &self.filters[self.best]
    }

    /// The best filter and those that are more agile, each with its score.
    pub(super) fn contenders(&self) -> impl Iterator<Item = (&Filter, f64)> {
        self.filters.iter().zip(self.scores).skip(self.best)
    }

    pub(super) fn for_each(&mut self, change: impl FnMut(&mut Filter)) {
        self.filters.iter_mut().for_each(change);
    }

    /// The mean of the likely filters' values, by their likelihoods.
    pub(super) fn blend<const N: usize>(&self, values: impl Fn(&Filter) -> [f64; N]) -> [f64; N] {
        let mut sums = [0.0; N];
        let mut total = 0.0;
        for (filter, score) in self.filters.iter().zip(self.scores) {
            if score > LEAST_SCORE / 2.0 {
                let weight = score.exp();
                total += weight;
                for (sum, value) in sums.iter_mut().zip(values(filter)) {
                    *sum += weight * value;
                }
            }
        }
        sums.map(|sum| sum / total)
    }

    /// Takes the next measurement, which the filters must have been brought up to.
    pub(super) fn update(&mut self, measurement: &Measurement, mut variances: Variances) {
        // While the load creeps, a steady clock can be held against the floor's changing bias. One
        // that wanders can't: the bias would take up some of the wander, without bound.
        if self.best >= STEADY_FILTERS {
            variances.bias = 0.0;
        }
        let handicap = HANDICAP + HANDICAP_FOR_BIAS * (variances.bias / variances.floor).sqrt();
        for (rank, (filter, score)) in self.filters.iter_mut().zip(&mut self.scores).enumerate() {
            let fit = filter.update(measurement, variances);
            *score += fit.log_likelihood - handicap * rank as f64 - *score / MEMORY;
        }
        self.choose_best();
        // With biases of their own, a change of the best filter would move the clock.
        let [bias] = self.blend(|filter| [filter.get(Component::Bias)]);
        self.for_each(|filter| filter.rebias(bias));
        self.revive_the_lost();
    }

    fn choose_best(&mut self) {
        let top = self.scores.into_iter().fold(f64::NEG_INFINITY, f64::max);
        self.best = self.scores.iter().position(|score| *score == top).unwrap_or_default();
        self.scores = self.scores.map(|score| (score - top).max(LEAST_SCORE));
    }

    /// A filter that was too stiff to follow the clock starts again from the best one.
    fn revive_the_lost(&mut self) {
        let best = *self.best();
        let tolerated = LOST * best.floor_deviation();
        for (filter, score) in self.filters.iter_mut().zip(self.scores).take(self.best) {
            let error = filter.get(Component::Phase) - best.get(Component::Phase);
            if score <= LEAST_SCORE && error.abs() > tolerated {
                let agility = filter.agility;
                *filter = best;
                filter.agility = agility;
            }
        }
    }
}
