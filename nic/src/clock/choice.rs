//! Chooses between the raw oscillator and the system clock, and says why. It does no I/O.

#[cfg(test)]
mod tests;

use std::fmt;

use super::discipline::Discipline;
use super::follower::{Follower, PPM, Reading, Tuning};

/// Its drift is about that of a crystal in a changing temperature, which a far end must follow anyway.
const AUTO: Tuning = Tuning {
    range: 150.0 * PPM,
    tolerance: 2.0 * PPM,
    settling: 60.0,
    drift: 0.002 * PPM,
    smoothing: 16.0,
    pull: 100.0,
};
/// It follows whatever is in range, no faster than a far end can recover the clock.
const SYSTEM: Tuning = Tuning { tolerance: f64::INFINITY, settling: 0.0, drift: 0.5 * PPM, ..AUTO };
/// With more than this to go, the rate is said to be on its way.
const NEAR: f64 = 0.5 * PPM;

/// Which clock sets the rate of engine time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Setting {
    /// The system clock while PTP or GPS disciplines it, and otherwise the oscillator.
    #[default]
    Auto,
    /// The oscillator.
    Raw,
    /// The system clock, but for its steps and fast slews.
    System,
}

/// Why a time base is in use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Reason {
    /// The setting leaves no choice.
    Configured,
    /// The kernel would not say how the system clock is disciplined.
    Unreadable,
    /// The system clock has no discipline, or only that of ordinary NTP.
    Undisciplined,
    /// The system clock is being slewed, or has not been steady for long.
    Unsteady,
    /// The system clock is the better reference, and our rate has yet to reach it.
    Approaching,
    /// The system clock is the better reference.
    Disciplined,
}

impl fmt::Display for Reason {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(match self {
            Reason::Configured => "the config asks for it",
            Reason::Unreadable => {
                "adjtimex is refused, so it is not known whether the system clock is disciplined"
            }
            Reason::Undisciplined => "the system clock is not disciplined by PTP or GPS",
            Reason::Unsteady => "the system clock is not steady, so the rate is held",
            Reason::Approaching => {
                "the system clock is disciplined by PTP or GPS, and the rate is moving slowly to it"
            }
            Reason::Disciplined => "the system clock is disciplined by PTP or GPS",
        })
    }
}

/// The time base that is in use.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Status {
    /// Whether the system clock sets the rate. If not, the oscillator does, with the last correction.
    pub follows_system: bool,
    /// Why.
    pub reason: Reason,
    /// How much faster than the oscillator engine time runs.
    pub correction_ppm: f64,
    /// How much faster than the oscillator the system clock runs, if that is known yet.
    pub system_ppm: Option<f64>,
}

/// The oscillator is its follower's base, and the system clock the leader.
pub(super) struct Choice {
    setting: Setting,
    /// None if the kernel would not say.
    discipline: Option<Discipline>,
    follower: Follower,
}

fn is_trusted(setting: Setting, discipline: Option<Discipline>) -> bool {
    match setting {
        Setting::Auto => discipline.is_some_and(|it| it.is_fine()),
        Setting::Raw => false,
        Setting::System => true,
    }
}

impl Choice {
    /// No circuit runs yet, so a system clock that is trusted now gives its rate at once.
    pub(super) fn new(setting: Setting, discipline: Option<Discipline>, first: Reading) -> Choice {
        let tuning = if setting == Setting::System { SYSTEM } else { AUTO };
        let rate = discipline.map_or(0.0, |it| it.rate);
        let follower = if is_trusted(setting, discipline) && rate.abs() <= tuning.range {
            Follower::following(tuning, first, rate)
        } else {
            Follower::coasting(tuning, first)
        };
        Choice { setting, discipline, follower }
    }

    pub(super) fn observe(&mut self, reading: Reading, discipline: Option<Discipline>) {
        self.discipline = discipline;
        self.follower.observe(reading, is_trusted(self.setting, discipline));
    }

    /// How much faster than the oscillator engine time should run, as a fraction.
    pub(super) fn rate(&self) -> f64 {
        self.follower.rate()
    }

    pub(super) fn status(&self) -> Status {
        let system_rate = self.follower.measured().or(self.discipline.map(|it| it.rate));
        Status {
            follows_system: self.follower.is_following(),
            reason: self.reason(),
            correction_ppm: self.rate() / PPM,
            system_ppm: system_rate.map(|rate| rate / PPM),
        }
    }

    fn reason(&self) -> Reason {
        let is_following = self.follower.is_following();
        match (self.setting, self.discipline) {
            (Setting::Raw, _) => Reason::Configured,
            (Setting::System, _) if is_following => Reason::Configured,
            (Setting::System, _) => Reason::Unsteady,
            (Setting::Auto, None) => Reason::Unreadable,
            (Setting::Auto, Some(discipline)) if !discipline.is_fine() => Reason::Undisciplined,
            _ if !is_following => Reason::Unsteady,
            _ if self.follower.shortfall().abs() > NEAR => Reason::Approaching,
            _ => Reason::Disciplined,
        }
    }
}
