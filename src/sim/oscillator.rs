//! An oscillator's frequency over time: an offset, swings with the temperature, and ageing.

use std::f64::consts::TAU;

/// What moves a server's temperature, each with about its period in seconds and its swing in
/// degrees: the day, the building, the air conditioning, the work that it does, and its fans.
const CYCLES: [(f64, f64); 5] =
    [(86_400.0, 2.0), (4000.0, 0.7), (900.0, 0.5), (250.0, 0.05), (60.0, 0.005)];
/// A plain crystal near room temperature, in ppm for each degree, and for each second of age.
const TEMPERATURE_COEFFICIENT: f64 = 0.2;
const AGEING: f64 = 3.0 / (365.0 * 86_400.0);

#[derive(Clone, Copy)]
struct Swing {
    ppm: f64,
    period: f64,
    /// In cycles.
    start: f64,
}

#[derive(Clone)]
pub(crate) struct Oscillator {
    ppm: f64,
    swings: Vec<Swing>,
    ageing: f64,
}

impl Oscillator {
    pub(crate) fn steady(ppm: f64) -> Oscillator {
        Oscillator { ppm, swings: Vec::new(), ageing: 0.0 }
    }

    /// Adds a swing of so many ppb each way, once in `period` seconds.
    pub(crate) fn add_wander(&mut self, ppb: f64, period: f64) {
        self.swings.push(Swing { ppm: ppb / 1e3, period, start: 0.0 });
    }

    /// Makes it a plain crystal, in a room of its own.
    pub(crate) fn add_crystal(&mut self, rng: &mut fastrand::Rng) {
        for (period, degrees) in CYCLES {
            self.swings.push(Swing {
                ppm: degrees * TEMPERATURE_COEFFICIENT,
                period: period * (0.7 + 0.6 * rng.f64()),
                start: rng.f64(),
            });
        }
        self.ageing = if rng.bool() { AGEING } else { -AGEING };
    }

    pub(crate) fn ppm_at(&self, seconds: f64) -> f64 {
        let swing = |it: &Swing| it.ppm * (TAU * (seconds / it.period + it.start)).sin();
        self.ppm + self.ageing * seconds + self.swings.iter().map(swing).sum::<f64>()
    }
}
