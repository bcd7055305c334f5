//! All that a worker can answer.

use plesio_dataplane::{ClockStatus, Line, Percentiles, Time, UplinkId, UplinkStatus};
use plesio_nic::uplink::Port;
use plesio_nic::uplink::recorder::Recording;

use super::readings::Readings;

pub(crate) enum Event {
    LineRemoved(Option<Box<dyn Line>>),
    UplinkReplaced {
        id: UplinkId,
        old: Option<Port>,
    },
    /// Over all of the worker's uplinks.
    Recorded {
        packets: usize,
        is_full: bool,
    },
    Recordings(Vec<Recording>),
    Readings(Readings),
    Status(Box<WorkerStatus>),
    /// Each value in nanoseconds, with how often it was seen.
    Histograms {
        lateness: Vec<(u64, u64)>,
        /// Of the first line.
        delay: Option<Vec<(u64, u64)>>,
    },
    /// That of the first line, and the time at which it was read.
    Clock(Option<ClockStatus>, Time),
    Confirmed,
}

pub(crate) struct WorkerStatus {
    pub index: usize,
    /// The share of the last second that it was awake.
    pub load: f64,
    /// From each deadline to the turn that met it.
    pub lateness: Percentiles,
    pub overloads: u64,
    pub is_overloaded: bool,
    /// The circuits that are shed now.
    pub shed: usize,
    /// The counters of its share of each uplink.
    pub uplinks: Vec<UplinkStatus>,
}
