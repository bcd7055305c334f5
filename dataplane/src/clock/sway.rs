//! Tells a floor that keeps stepping from a route that has changed.
//!
//! A busy host's time to wake steps to and fro. A sender with a coarse timer, or coarse timestamps,
//! creeps one way and steps back the other. Were each such step believed, the steps would add up to
//! a wrong frequency. So they are taken as noise, which is called *sway* here.

use crate::Time;

/// More small steps than this, within about so many windows, are sway.
const UNREST: (f64, f64) = (2.2, 300.0);
/// So many like steps in a row are a saw's teeth, if they are no further apart than these seconds.
const TEETH: (u32, f64) = (3, 5000.0);
/// A step of the sway lasts for about so many windows, and is forgotten in so many.
const STEP_LENGTH: f64 = 10.0;
const MEMORY: f64 = 1000.0;

pub(super) enum Verdict {
    Route,
    Sway,
    /// Sway, which may have hidden this much of the far clock's frequency.
    Saw(f64),
}

#[derive(Clone, Copy, Default)]
pub(super) struct Sway {
    /// What it adds to each measurement's variance.
    pub variance: f64,
    /// A fading count of the small steps.
    unrest: f64,
    last_step: f64,
    last_at: Time,
    /// How many steps in a row were like the last.
    teeth: u32,
}

impl Sway {
    /// Call it for each window.
    pub(super) fn fade(&mut self) {
        self.unrest -= self.unrest / UNREST.1;
        self.variance -= self.variance / MEMORY;
    }

    /// Notes a step of the floor. `is_small` says that it may be a host's doing.
    pub(super) fn judge(&mut self, step: f64, at: Time, is_small: bool) -> Verdict {
        let interval = at.seconds_after(self.last_at);
        let is_alike = (0.5..2.0).contains(&(step / self.last_step)) && interval < TEETH.1;
        self.teeth = if is_alike { self.teeth + 1 } else { 1 };
        self.last_step = step;
        self.last_at = at;
        self.unrest += f64::from(is_small);
        let is_usual = self.unrest > UNREST.0 || step * step < STEP_LENGTH * self.variance;
        let verdict = if self.teeth >= TEETH.0 {
            Verdict::Saw(step.abs() / interval.max(1.0))
        } else if is_small && is_usual {
            Verdict::Sway
        } else {
            return Verdict::Route;
        };
        self.variance = self.variance.max(STEP_LENGTH * step * step);
        verdict
    }
}
