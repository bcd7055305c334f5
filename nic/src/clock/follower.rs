//! A flywheel that follows another clock's rate, and coasts through its steps and slews.
//!
//! Three clocks take part. The *base* is steady, the *leader* is right in the long run, and *ours*
//! is the base with a corrected rate. Each reading gives the leader's rate since the last one. While
//! that is steady, ours moves toward it, and is pulled to make up the phase that it has lost on the
//! way. Otherwise ours keeps its rate, and what the leader gains or loses meanwhile is forgotten.
//!
//! Rates are fractions by which a clock is faster than the base. Times are in seconds.

pub(super) const PPM: f64 = 1e-6;
/// Readings that are closer than this give too coarse a rate.
const SHORTEST_INTERVAL: f64 = 0.5;

/// How cautious a [`Follower`] is.
#[derive(Clone, Copy)]
pub(super) struct Tuning {
    /// No oscillator is further off than this, so a larger rate is a slew or a step.
    pub range: f64,
    /// A rate that is further than this from the recent ones is a disturbance.
    pub tolerance: f64,
    /// How long the leader must be steady to be followed.
    pub settling: f64,
    /// The most that our rate changes in a second.
    pub drift: f64,
    /// The time constants of the rate's mean, and of the pull on the phase.
    pub smoothing: f64,
    pub pull: f64,
}

/// The three clocks at one instant, in nanoseconds.
#[derive(Clone, Copy)]
pub(super) struct Reading {
    pub base: u64,
    pub leader: u64,
    pub ours: u64,
}

fn seconds_between(earlier: u64, later: u64) -> f64 {
    later.wrapping_sub(earlier) as i64 as f64 * 1e-9
}

pub(super) struct Follower {
    tuning: Tuning,
    last: Reading,
    rate: f64,
    /// Our rate before the last reading steered it.
    previous_rate: f64,
    /// The leader's rate between the last two readings.
    measured: Option<f64>,
    /// The mean of the leader's rates since the last disturbance.
    mean: f64,
    steady_for: f64,
    /// The mean when the leader was last steady, and how long ago that was.
    known: Option<(f64, f64)>,
    /// The phase that ours has yet to make up.
    lag: f64,
    is_following: bool,
    /// Whether our rate may jump, because no steady one has been seen yet.
    is_acquiring: bool,
}

impl Follower {
    /// Starts at the base's rate, and leaves it only by drifting.
    pub(super) fn coasting(tuning: Tuning, first: Reading) -> Follower {
        Follower {
            tuning,
            last: first,
            rate: 0.0,
            previous_rate: 0.0,
            measured: None,
            mean: 0.0,
            steady_for: 0.0,
            known: None,
            lag: 0.0,
            is_following: false,
            is_acquiring: false,
        }
    }

    /// Starts at what is thought to be the leader's rate.
    pub(super) fn following(tuning: Tuning, first: Reading, rate: f64) -> Follower {
        let coasting = Follower::coasting(tuning, first);
        Follower { rate, previous_rate: rate, mean: rate, is_following: true, ..coasting }
    }

    /// Takes the leader's rate as it is measured, until that has first been steady.
    pub(super) fn acquiring(tuning: Tuning, first: Reading) -> Follower {
        Follower { is_acquiring: true, ..Follower::coasting(tuning, first) }
    }

    /// The rate at which ours should run from now on.
    pub(super) fn rate(&self) -> f64 {
        self.rate
    }

    pub(super) fn measured(&self) -> Option<f64> {
        self.measured
    }

    pub(super) fn is_following(&self) -> bool {
        self.is_following
    }

    /// How much faster the leader is than ours, on average.
    pub(super) fn shortfall(&self) -> f64 {
        self.mean - self.rate
    }

    /// Call it about once a second. A leader that is not trusted counts as disturbed.
    pub(super) fn observe(&mut self, reading: Reading, is_trusted: bool) {
        let interval = seconds_between(self.last.base, reading.base);
        if interval < SHORTEST_INTERVAL {
            return;
        }
        let leader = seconds_between(self.last.leader, reading.leader);
        let ours = seconds_between(self.last.ours, reading.ours);
        self.last = reading;
        let measured = leader / interval - 1.0;
        self.measured = Some(measured);
        if let Some((_, age)) = &mut self.known {
            *age += interval;
        }

        let is_usable = is_trusted && measured.abs() <= self.tuning.range;
        if is_usable && (measured - self.mean).abs() <= self.tuning.tolerance {
            self.steady_for += interval;
            let span = self.steady_for.min(self.tuning.smoothing);
            self.mean += (measured - self.mean) * (interval / span).min(1.0);
        } else {
            if self.is_following {
                // The last reading may have had the very start of this disturbance.
                self.rate = self.previous_rate;
            }
            self.mean = if is_usable { measured } else { self.rate };
            self.steady_for = 0.0;
            self.lag = 0.0;
            self.is_following = false;
        }
        if is_usable && self.steady_for >= self.tuning.settling && self.is_credible() {
            self.known = Some((self.mean, 0.0));
            self.is_following = true;
            self.is_acquiring = false;
        }

        if self.is_following {
            self.steer(leader - ours, interval);
        } else if self.is_acquiring {
            self.rate = self.mean;
        }
    }

    /// A long slew is steady too. It shows by being further off than the base can have drifted.
    fn is_credible(&self) -> bool {
        let Tuning { tolerance, drift, .. } = self.tuning;
        self.known.is_none_or(|(rate, age)| (self.mean - rate).abs() <= tolerance + drift * age)
    }

    fn steer(&mut self, lost: f64, interval: f64) {
        let Tuning { range, drift, pull, .. } = self.tuning;
        // A stronger pull could not be taken off in time, and the phase would swing.
        let most_lag = drift * pull * pull;
        self.lag = (self.lag + lost).clamp(-most_lag, most_lag);
        let wanted = (self.mean + self.lag / pull).clamp(-range, range);
        // A late reading earns no larger step.
        let step = drift * interval.min(1.0);
        self.previous_rate = self.rate;
        self.rate += (wanted - self.rate).clamp(-step, step);
    }
}
