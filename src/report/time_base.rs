//! The entry for the time base.

use plesio_nic::clock::{Setting, Status};
use serde::{Deserialize, Serialize};

use crate::config::time_base_name;

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct TimeBaseReport {
    pub source: TimeSource,
    /// The config's `time-base`.
    pub setting: String,
    pub reason: String,
    pub correction_ppm: f64,
    pub system_ppm: Option<f64>,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum TimeSource {
    Raw,
    System,
}

impl TimeBaseReport {
    pub(crate) fn new(setting: Setting, status: Status) -> TimeBaseReport {
        // Below 1 ppb there is only the noise of reading the clocks.
        let rounded = |ppm: f64| (ppm * 1e3).round() / 1e3 + 0.0;
        TimeBaseReport {
            source: if status.follows_system { TimeSource::System } else { TimeSource::Raw },
            setting: time_base_name(setting).to_owned(),
            reason: status.reason.to_string(),
            correction_ppm: rounded(status.correction_ppm),
            system_ppm: status.system_ppm.map(rounded),
        }
    }
}
