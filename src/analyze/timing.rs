//! A flow's packet period and delay variation, from arrival times alone.

/// A flow is cut into at most this many windows of consecutive packets.
const WINDOWS: usize = 128;
/// A window with fewer packets is unlikely to have one that met no queue.
const MIN_WINDOW: u64 = 16;

/// A running least-squares line of arrival time against index.
#[derive(Clone, Copy, Default)]
pub(super) struct Fit {
    pub count: u64,
    mean_index: f64,
    mean_time: f64,
    variance: f64,
    covariance: f64,
}

impl Fit {
    pub(super) fn add(&mut self, index: i64, time: f64) {
        self.count += 1;
        let distance = index as f64 - self.mean_index;
        self.mean_index += distance / self.count as f64;
        self.mean_time += (time - self.mean_time) / self.count as f64;
        self.variance += distance * (index as f64 - self.mean_index);
        self.covariance += distance * (time - self.mean_time);
    }

    pub(super) fn period(&self) -> Option<f64> {
        Some(self.covariance / self.variance).filter(|period| *period > 1e-9)
    }
}

/// Seconds: when a packet was due by the fit, and how much later it came.
type Point = (f64, f64);

/// The fastest and the slowest packet of each window of a flow.
pub(super) struct Envelope {
    fit: Fit,
    period: f64,
    count: u64,
    windows: Vec<[Point; 2]>,
}

pub(super) struct Timing {
    pub period: f64,
    /// Peak to peak, without the drift of the clock offset.
    pub variation: f64,
    /// Delays above the least of all.
    pub fastest: Vec<Point>,
    pub slowest: Vec<Point>,
}

impl Envelope {
    pub(super) fn new(fit: Fit) -> Option<Envelope> {
        Some(Envelope { fit, period: fit.period()?, count: 0, windows: Vec::new() })
    }

    pub(super) fn add(&mut self, index: i64, time: f64) {
        let due = self.fit.mean_time + (index as f64 - self.fit.mean_index) * self.period;
        let point = (due, time - due);
        let len = self.fit.count.div_ceil(WINDOWS as u64).max(MIN_WINDOW);
        match self.windows.last_mut().filter(|_| !self.count.is_multiple_of(len)) {
            Some([fastest, _]) if point.1 < fastest.1 => *fastest = point,
            Some([_, slowest]) if point.1 > slowest.1 => *slowest = point,
            Some(_) => {}
            None => self.windows.push([point; 2]),
        }
        self.count += 1;
    }

    /// Queues only add delay, so the fastest packets show the sender's clock. The median of
    /// the slopes between them is not moved by bursts of load.
    fn drift(&self) -> f64 {
        // Windows that are close together would give noisy slopes.
        let least_distance = self.windows.len().div_ceil(4);
        let mut slopes = Vec::new();
        for (at, [(early_time, early_delay), _]) in self.windows.iter().enumerate() {
            for [(late_time, late_delay), _] in self.windows.iter().skip(at + least_distance) {
                let slope = (late_delay - early_delay) / (late_time - early_time);
                if slope.is_finite() {
                    slopes.push(slope);
                }
            }
        }
        match slopes.len() {
            0 => 0.0,
            len => *slopes.select_nth_unstable_by(len / 2, f64::total_cmp).1,
        }
    }

    pub(super) fn timing(&self) -> Timing {
        let drift = self.drift();
        let delay = |(due, late): Point| late - drift * (due - self.fit.mean_time);
        let delays = || self.windows.iter().flatten().copied().map(delay);
        let least = delays().fold(f64::INFINITY, f64::min);
        let side = |side: usize| {
            self.windows.iter().map(|pair| (pair[side].0, delay(pair[side]) - least)).collect()
        };
        Timing {
            period: self.period * (1.0 + drift),
            variation: delays().fold(0.0, |most, each| (each - least).max(most)),
            fastest: side(0),
            slowest: side(1),
        }
    }
}
