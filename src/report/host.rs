//! The entries for uplinks and workers.

use plesio_dataplane::{Percentiles, TimestampSource, UplinkStatus};
use serde::{Deserialize, Serialize};

use crate::config::UplinkConfig;

#[derive(Serialize, Deserialize)]
pub(crate) struct UplinkReport {
    pub name: String,
    pub driver: String,
    pub interface: Option<String>,
    #[serde(flatten)]
    pub status: UplinkStatus,
    /// Only a daemon has it.
    #[serde(flatten)]
    pub link: Option<LinkState>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct LinkState {
    pub state: UplinkState,
    /// Why it is not up.
    pub reason: Option<String>,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum UplinkState {
    /// Its device is absent, or does not open.
    Waiting,
    /// It is disabled, or has no carrier.
    Down,
    Up,
}

impl UplinkReport {
    /// `shares` has the status at each worker.
    pub(crate) fn new(
        name: &str,
        config: &UplinkConfig,
        shares: impl IntoIterator<Item = UplinkStatus>,
    ) -> UplinkReport {
        let mut status = uplink_total(shares);
        if status.rx > 0 {
            // A driver that has no stamps says nothing of them.
            status.timestamps.get_or_insert(TimestampSource::Worker);
        }
        UplinkReport {
            name: name.to_owned(),
            driver: config.driver_name().to_owned(),
            interface: config.interface.clone(),
            status,
            link: None,
        }
    }
}

pub(crate) fn uplink_total(shares: impl IntoIterator<Item = UplinkStatus>) -> UplinkStatus {
    let mut total = UplinkStatus::default();
    for share in shares {
        total.rx += share.rx;
        total.tx += share.tx;
        total.stray += share.stray;
        total.foreign += share.foreign;
        total.rx_dropped += share.rx_dropped;
        total.tx_dropped += share.tx_dropped;
        total.unstamped += share.unstamped;
        total.timestamps = total.timestamps.max(share.timestamps);
        total.mode = total.mode.or(share.mode);
    }
    total
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct WorkerReport {
    pub name: String,
    pub core: Option<usize>,
    pub lines: usize,
    pub priority: Option<u8>,
    pub memory_locked: bool,
    /// What it wants of the host, and is not permitted.
    pub reason: Option<String>,
    pub load: f64,
    pub lateness: Percentiles,
    pub overloads: u64,
    pub overloaded: bool,
    pub shed: usize,
}
