//! Reduces about a second of packets to one measurement.

use crate::Time;

/// A window stays open until it has this many packets.
const LEAST_PACKETS: u32 = 16;
const NANOSECOND: f64 = 1e-9;

/// How early a window's packets came, in seconds, against a nominal clock.
#[derive(Clone, Copy, Default)]
pub(super) struct Measurement {
    /// The middle of the window.
    pub at: Time,
    /// That of the least-delayed packet.
    pub floor: f64,
    /// The mean, without the stragglers. None if over three quarters of the packets were such.
    pub mean: Option<f64>,
    /// The error that a wrong guess of the frequency may have put into `floor`.
    pub smear: f64,
}

impl Measurement {
    /// How much longer than the least-delayed packet the others took. No clock has a part in it.
    pub(super) fn queueing(&self) -> Option<f64> {
        self.mean.map(|mean| self.floor - mean)
    }
}

/// What is expected of a window as it opens. Times are in seconds.
#[derive(Clone, Copy, Default)]
pub(super) struct Forecast {
    /// The line's own phase, and its frequency offset, which stays as it is during the window.
    pub own_phase: f64,
    pub own_frequency: f64,
    /// The far clock's frequency offset, and its standard deviation.
    pub frequency: f64,
    pub frequency_deviation: f64,
    /// A packet that comes later than this is a straggler, such as a host's pause makes.
    pub straggler_limit: f64,
}

/// What every packet touches comes first, up to `forecast`. That is in nanoseconds, and has the
/// forecast's slope taken out.
#[repr(C)]
pub(super) struct Window {
    opened: Time,
    closes: Time,
    /// The time of the packet that was added last.
    pub last: Time,
    slope: f64,
    straggler_limit: f64,
    floor: f64,
    sum: f64,
    count: u32,
    stragglers: u32,
    forecast: Forecast,
}

impl Window {
    pub(super) fn new(opened: Time, length: f64, forecast: Forecast) -> Window {
        Window {
            opened,
            closes: opened.shifted((length / NANOSECOND) as i64),
            last: opened,
            slope: forecast.own_frequency - forecast.frequency,
            straggler_limit: (forecast.straggler_limit - forecast.own_phase) / NANOSECOND,
            floor: f64::NEG_INFINITY,
            sum: 0.0,
            count: 0,
            stragglers: 0,
            forecast,
        }
    }

    /// Adds a packet that came so many nanoseconds early, by the line's own clock. Returns whether
    /// the window is now complete.
    #[inline(always)]
    pub(super) fn add(&mut self, nanos: f64, at: Time) -> bool {
        let earliness = nanos + self.slope * at.nanos_after(self.opened) as f64;
        if earliness > self.floor {
            self.floor = earliness;
        }
        if earliness > self.straggler_limit {
            self.sum += earliness;
        } else {
            self.stragglers += 1;
        }
        self.count += 1;
        self.last = at;
        at >= self.closes && self.count >= LEAST_PACKETS
    }

    pub(super) fn measurement(&self) -> Measurement {
        let half = self.last.seconds_after(self.opened) / 2.0;
        let offset = self.forecast.own_phase + self.forecast.frequency * half;
        let timely = self.count - self.stragglers;
        let mean = (timely >= self.count / 4).then(|| self.sum / f64::from(timely));
        Measurement {
            at: self.opened.shifted((half / NANOSECOND) as i64),
            floor: offset + self.floor * NANOSECOND,
            mean: mean.map(|mean| offset + mean * NANOSECOND),
            smear: self.forecast.frequency_deviation * half,
        }
    }
}
