//! A Kalman filter for a far clock, seen through a network.
//!
//! The state is the far clock's phase, its frequency offset, and a bias: what the network's
//! least delay has changed by. A measurement is phase plus bias. The frequency is a random walk.
//! The bias is constant, until the caller has a reason to doubt it; that is how a change of route
//! or load moves the bias and leaves the clock alone.

use crate::Time;

#[derive(Clone, Copy)]
pub(super) enum Component {
    Phase = 0,
    Frequency = 1,
    Bias = 2,
}

#[repr(C)]
pub(super) struct Tracker {
    state: [f64; 3],
    at: Time,
    covariance: [[f64; 3]; 3],
    /// The variance that the frequency gains each second.
    pub process_noise: f64,
}

impl Tracker {
    pub(super) fn new(process_noise: f64) -> Tracker {
        Tracker { state: [0.0; 3], covariance: [[0.0; 3]; 3], at: Time::ZERO, process_noise }
    }

    /// Forgets the phase and bias, and keeps what is known of the frequency.
    pub(super) fn rebase(&mut self, phase: f64, at: Time) {
        let frequency_variance = self.covariance[1][1];
        self.covariance = [[0.0; 3]; 3];
        self.covariance[1][1] = frequency_variance;
        self.state = [phase, self.state[1], 0.0];
        self.at = at;
    }

    pub(super) fn phase(&self, time: Time) -> f64 {
        self.state[0] + self.state[1] * time.seconds_after(self.at)
    }

    pub(super) fn frequency(&self) -> f64 {
        self.state[1]
    }

    pub(super) fn frequency_deviation(&self) -> f64 {
        self.covariance[1][1].sqrt()
    }

    pub(super) fn bias(&self) -> f64 {
        self.state[2]
    }

    /// Moves the bias into the phase, so that the line's clock is steered to remove it.
    pub(super) fn fold_bias(&mut self) {
        self.state[0] += std::mem::take(&mut self.state[2]);
    }

    /// Adds the square of `deviation` to a component's variance, so that the next measurements can
    /// move it further.
    pub(super) fn add_uncertainty(&mut self, component: Component, deviation: f64) {
        self.covariance[component as usize][component as usize] += deviation * deviation;
    }

    pub(super) fn predict(&mut self, time: Time) {
        let dt = time.seconds_after(self.at).max(0.0);
        self.state[0] = self.phase(time);
        self.at = time;
        let p = &mut self.covariance;
        let q = self.process_noise;
        p[0][0] += dt * (2.0 * p[0][1] + dt * p[1][1]) + q * dt.powi(3) / 3.0;
        p[0][1] += dt * p[1][1] + q * dt * dt / 2.0;
        p[0][2] += dt * p[1][2];
        p[1][1] += q * dt;
        p[1][0] = p[0][1];
        p[2][0] = p[0][2];
    }

    /// The standard deviation of an innovation, which is a measurement less its prediction, for a
    /// measurement with this much noise.
    pub(super) fn deviation(&self, noise: f64) -> f64 {
        let p = &self.covariance;
        ((p[0][0] + 2.0 * p[0][2] + p[2][2]).max(0.0) + noise * noise).sqrt()
    }

    pub(super) fn update(&mut self, innovation: f64, noise: f64) {
        let variance = self.deviation(noise).powi(2);
        let shared = self.covariance.map(|row| row[0] + row[2]);
        for (row, own) in shared.iter().enumerate() {
            self.state[row] += own / variance * innovation;
            for (column, other) in shared.iter().enumerate() {
                self.covariance[row][column] -= own * other / variance;
            }
        }
    }
}
