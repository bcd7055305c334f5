//! Follows the path's queueing delay, which tells its load. Since no clock has a part in that, a
//! load that creeps is not taken for a clock that wanders.

/// The windows in the short and the long average.
const SHORT: f64 = 12.0;
const LONG: f64 = 64.0;
/// By chance, the two averages differ by up to this share of a single window's deviation.
const CHANCE: f64 = 0.73;
/// A random walk would part them as far as it goes in this many windows.
const WINDOWS_OF_WALK: f64 = 18.0;
/// The windows in which a walk that has stopped is forgotten.
const WALK_MEMORY: f64 = 32.0;
/// The long average may move to and fro by this share of itself, and the load counts as the same.
const SLACK: f64 = 0.04;
/// The windows in which the pace rises, and in which it falls. It outlasts the top of a ramp.
const PACE_MEMORIES: (f64, f64) = (8.0, 200.0);

#[derive(Clone, Copy)]
pub(super) struct Load {
    /// The windows since the load last stepped.
    windows: f64,
    /// The short average, in seconds.
    pub queueing: f64,
    long_average: f64,
    /// It is dragged along by the long average, with some slack.
    trend: f64,
    /// The variance that the queueing delay gains in a window.
    pub walk: f64,
    /// How far the trend moves in a window.
    pub pace: f64,
}

impl Load {
    pub(super) fn new(queueing: f64) -> Load {
        Load {
            windows: 1.0,
            queueing,
            long_average: queueing,
            trend: queueing,
            walk: 0.0,
            pace: 0.0,
        }
    }

    /// Takes one window's queueing delay, whose noise has this variance.
    pub(super) fn add(&mut self, queueing: f64, variance: f64) {
        let reach = 4.0 * (variance + WINDOWS_OF_WALK * self.walk).sqrt();
        let queueing = queueing.min(self.queueing + reach).max(self.queueing - reach);
        self.windows += 1.0;
        self.queueing += (queueing - self.queueing) / SHORT.min(self.windows);
        self.long_average += (queueing - self.long_average) / LONG.min(self.windows);
        let chance = CHANCE * variance.sqrt();
        self.follow_walk(chance);
        self.follow_trend(chance);
    }

    fn follow_walk(&mut self, chance: f64) {
        let gap = self.queueing - self.long_average;
        let walk = (gap * gap - chance * chance).max(0.0) / WINDOWS_OF_WALK;
        self.walk = walk.max(self.walk - self.walk / WALK_MEMORY);
    }

    fn follow_trend(&mut self, chance: f64) {
        if self.windows <= LONG {
            self.trend = self.long_average;
            return;
        }
        let slack = chance.max(SLACK * self.long_average);
        let before = self.trend;
        self.trend = before.min(self.long_average + slack).max(self.long_average - slack);
        let moved = (self.trend - before).abs();
        let (rising, falling) = PACE_MEMORIES;
        self.pace += (moved - self.pace) / if moved > self.pace { rising } else { falling };
    }
}
