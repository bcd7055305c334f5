//! Tells a sudden change in the network from one in the far clock.
//!
//! The filters take each measurement a few windows late. By then the later windows show whether it
//! began something: a step is the network's doing, and a slope the clock's. Each such story is tried
//! on a copy of the best filter, at each of the waiting windows, and the likeliest is believed.

use super::FASTEST_LINE;
use super::bank::Bank;
use super::filter::{Component, Filter, Fit};
use super::noise::Noise;
use super::sway::Verdict;
use super::window::Measurement;
use crate::Time;

/// The log likelihood that a story must gain, to be believed.
const RARITY: f64 = 7.0;
const RARITY_OF_FREQUENCY: f64 = 12.0;
/// A window with more surprise than this may belong to an event.
const SUSPICIOUS: f64 = 20.0;
/// Windows whose mean surprise is below this need no story. Each has two measurements.
const CALM: f64 = 3.5;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Cause {
    /// The queueing delay has stepped.
    Load,
    /// The least delay has stepped, and the queueing delay may have too.
    Route,
    /// The far clock's frequency has stepped.
    Frequency,
}

#[derive(Clone, Copy)]
pub(super) struct Event {
    cause: Cause,
    /// What the measurements are like from then on.
    pub noise: Noise,
    /// How much earlier than foreseen the floor has become.
    step: f64,
    /// The deviations of the steps that it allows for.
    bias: f64,
    queueing: f64,
    pub frequency: f64,
}

impl Event {
    /// An event that is sized to explain the windows `since` it.
    fn new(cause: Cause, filter: &Filter, noise: &Noise, since: &[Measurement]) -> Event {
        let first = &since[0];
        let last = &since[since.len() - 1];
        let queueing = median_queueing(&since[1..]).unwrap_or(noise.queueing());
        let later = noise.after_event(queueing);
        let spread = noise.variances().floor.max(later.variances().floor).sqrt();
        let step = filter.floor_error(last);
        let size = step.abs() + spread;
        let mut event = Event {
            cause,
            noise: later,
            step,
            bias: 0.0,
            queueing: (queueing - filter.get(Component::Queueing)).abs() + spread,
            frequency: 0.0,
        };
        match cause {
            Cause::Load => event.bias = noise.floor_shift(&later),
            Cause::Route => event.bias = 2.0 * size,
            Cause::Frequency => event.frequency = size / last.at.seconds_after(first.at).max(1.0),
        }
        event
    }

    /// A change of route that is only the latest of many is taken as noise.
    pub(super) fn discount_sway(&mut self, at: Time) {
        if self.cause != Cause::Route {
            return;
        }
        match self.noise.judge_step(self.step, at) {
            Verdict::Route => {}
            Verdict::Sway => self.bias = 0.0,
            Verdict::Saw(frequency) => {
                self.bias = 0.0;
                self.frequency = frequency;
            }
        }
    }

    /// The filter must have been brought up to the middle of the window in which it happened.
    pub(super) fn apply(&self, filter: &mut Filter) {
        filter.doubt(Component::Bias, self.bias);
        filter.doubt(Component::Queueing, self.queueing);
        filter.doubt(Component::Frequency, self.frequency);
        // It may have come at any time in that window.
        filter.doubt(Component::Phase, self.frequency / 3.0);
    }

    /// The log likelihood of the window in which it happened. That is part old and part new, so it
    /// may be anywhere between, and no filter takes it.
    fn mixed_window(&self, filter: &Filter, noise: &Noise, window: &Measurement) -> f64 {
        let mut variances = noise.variances();
        let moved = self.bias.powi(2) / 4.0 + self.frequency.powi(2);
        variances.floor = variances.floor.max(self.noise.variances().floor) + moved;
        variances.mean += moved + self.queueing.powi(2);
        filter.clone().update(window, variances).log_likelihood
    }
}

fn median_queueing(windows: &[Measurement]) -> Option<f64> {
    let queueings = || windows.iter().filter_map(Measurement::queueing);
    let distance = |one: &f64| queueings().map(|other| (one - other).abs()).sum::<f64>();
    queueings().min_by(|one, other| distance(one).total_cmp(&distance(other)))
}

/// Gives a filter the windows up to the first that may belong to an event. Returns how many.
pub(super) fn run_while_calm(filter: &mut Filter, noise: &Noise, windows: &[Measurement]) -> usize {
    for (index, measurement) in windows.iter().enumerate() {
        let mut next = *filter;
        if run(&mut next, noise, std::slice::from_ref(measurement)).surprise > SUSPICIOUS {
            return index;
        }
        *filter = next;
    }
    windows.len()
}

fn run(filter: &mut Filter, noise: &Noise, windows: &[Measurement]) -> Fit {
    let mut fit = Fit::default();
    for measurement in windows {
        filter.predict(measurement.at);
        fit += filter.update(measurement, noise.variances());
    }
    fit
}

/// Whether a filter that was given a step in frequency has made good use of it.
fn is_new_frequency(event: &Event, before: &Filter, after: &Filter, last: &Measurement) -> bool {
    let frequency = after.get(Component::Frequency);
    let is_possible = frequency.abs() < FASTEST_LINE;
    // A small slope and the phase that goes with it could mimic a step.
    let is_slope = (frequency - before.get(Component::Frequency)).abs() > event.frequency / 2.0;
    let has_lasted = after.floor_error(last).abs()
        < event.frequency + 3.0 * event.noise.variances().floor.sqrt();
    is_possible && is_slope && has_lasted
}

/// The likeliest event that begins with the first of these windows, and its log likelihood.
fn likeliest(filter: &Filter, noise: &Noise, since: &[Measurement]) -> Option<(Event, f64)> {
    let tell = |cause: Cause| {
        let event = Event::new(cause, filter, noise, since);
        let mut trial = *filter;
        trial.predict(since[0].at);
        let mixed = event.mixed_window(&trial, noise, &since[0]);
        event.apply(&mut trial);
        let fit = run(&mut trial, &event.noise, &since[1..]);
        let likelihood = mixed + fit.log_likelihood;
        if cause != Cause::Frequency {
            return Some((event, likelihood - RARITY));
        }
        let is_credible = is_new_frequency(&event, filter, &trial, since.last()?);
        is_credible.then_some((event, likelihood - RARITY_OF_FREQUENCY))
    };
    let stories = [Cause::Load, Cause::Route, Cause::Frequency].into_iter().filter_map(tell);
    stories.max_by(|(_, one), (_, other)| one.total_cmp(other))
}

/// The event that begins with the oldest of the `waiting` windows, if there is one.
pub(super) fn find(bank: &Bank, noise: &Noise, waiting: &[Measurement]) -> Option<Event> {
    let calm = run(&mut bank.best().clone(), noise, waiting);
    if calm.surprise < CALM * waiting.len() as f64 {
        return None;
    }
    let (event, likelihood) = likeliest(bank.best(), noise, waiting)?;
    // The clock may only have begun to wander more.
    let is_wander = |(filter, score): (&Filter, f64)| {
        score + run(&mut filter.clone(), noise, waiting).log_likelihood > likelihood
    };
    if bank.contenders().any(is_wander) {
        return None;
    }
    let mut filter = *bank.best();
    let mut before = 0.0;
    for start in 1..waiting.len() {
        before += run(&mut filter, noise, &waiting[start - 1..start]).log_likelihood;
        let later = likeliest(&filter, noise, &waiting[start..]);
        if later.is_some_and(|(_, after)| before + after > likelihood) {
            return None;
        }
    }
    Some(event)
}
