//! Benchmarks. Each figure is a ratio to a floor that is measured beside it, in the same run.

mod customer;
mod device;
mod framed;
mod in_memory;
mod live;
mod lsps;
#[cfg(feature = "dpdk")]
pub(crate) mod memif;
mod options;
pub(crate) mod rig;
mod signalling;
mod udp;
#[cfg(feature = "af-xdp")]
mod veth;
mod virtual_time;
mod wander;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use hdrhistogram::Histogram;
use serde::Serialize;
use serde_json::Value;

/// Above the daemons', so that their own work does not pass for a pause of the host.
const OBSERVER_PRIORITY: u8 = crate::host::AUTO_PRIORITY + 2;

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub(crate) enum Name {
    #[value(name = "engine-63")]
    Engine63,
    #[value(name = "engine-1008")]
    Engine1008,
    #[value(name = "engine-4032")]
    Engine4032,
    #[value(name = "engine-16128")]
    Engine16128,
    #[value(name = "recovered-1008")]
    Recovered1008,
    #[value(name = "protected-1008")]
    Protected1008,
    #[value(name = "cesopsn-1008")]
    Cesopsn1008,
    #[value(name = "cas-1008")]
    Cas1008,
    #[value(name = "aal1-1008")]
    Aal1x1008,
    #[value(name = "aal2-1008")]
    Aal2x1008,
    AfXdp,
    DpdkMemif,
    Udp,
    Device,
    Density,
    Latency,
    Wander,
    Memory,
    Signalling,
    Gmpls,
}

#[derive(Clone, Serialize)]
pub(crate) struct Spread {
    pub median: f64,
    pub min: f64,
    pub max: f64,
    pub rounds: Vec<f64>,
}

impl Spread {
    fn of(rounds: Vec<f64>) -> Spread {
        let mut sorted = rounds.clone();
        sorted.sort_by(f64::total_cmp);
        Spread {
            median: sorted[sorted.len() / 2],
            min: sorted[0],
            max: sorted[sorted.len() - 1],
            rounds,
        }
    }
}

#[derive(Serialize)]
pub(crate) struct Finding {
    pub name: String,
    pub unit: &'static str,
    pub ours: Spread,
    pub baseline: Option<Spread>,
    /// Our rate divided by the baseline's.
    pub ratio: Option<f64>,
    pub target: Option<String>,
    pub met: Option<bool>,
    /// That of the live circuits behind the figure.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub jitter_buffer_us: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub note: Option<String>,
    #[serde(skip_serializing_if = "Value::is_null")]
    pub details: Value,
    /// In nanoseconds, each with its tag.
    #[serde(skip)]
    pub histograms: Vec<(String, Histogram<u64>)>,
}

impl Finding {
    fn single(
        name: String,
        value: f64,
        unit: &'static str,
        target: Option<(String, bool)>,
    ) -> Finding {
        let (target, met) = target.unzip();
        let ours = Spread::of(vec![value]);
        Finding {
            name,
            unit,
            ours,
            baseline: None,
            ratio: None,
            target,
            met,
            jitter_buffer_us: None,
            note: None,
            details: Value::Null,
            histograms: Vec::new(),
        }
    }
}

pub(crate) struct Bench {
    pub is_interrupted: Arc<AtomicBool>,
    pub progress: indicatif::ProgressBar,
    /// For how long `device` and `wander` measure. Each has its own default.
    pub duration: Option<Duration>,
}

impl Bench {
    pub(crate) fn run(&self, name: Name) -> Result<Vec<Finding>> {
        match name {
            Name::Engine63 => Ok(vec![in_memory::satop(self, 63, 0.4)?]),
            Name::Engine1008 => Ok(vec![in_memory::satop(self, 1008, 0.4)?]),
            Name::Engine4032 => Ok(vec![in_memory::satop(self, 4032, 0.5)?]),
            Name::Engine16128 => Ok(vec![in_memory::satop(self, 16_128, 0.5)?]),
            Name::Recovered1008 => Ok(vec![options::recovered(self)?]),
            Name::Protected1008 => Ok(vec![options::protected(self)?]),
            Name::Cesopsn1008 => Ok(vec![in_memory::cesopsn(self)?]),
            Name::Cas1008 => Ok(vec![framed::cas(self)?]),
            Name::Aal1x1008 => Ok(vec![framed::aal1(self)?]),
            Name::Aal2x1008 => Ok(vec![framed::aal2(self)?]),
            #[cfg(feature = "af-xdp")]
            Name::AfXdp => Ok(vec![veth::run(self)?]),
            #[cfg(feature = "dpdk")]
            Name::DpdkMemif => Ok(vec![memif::run(self)?]),
            #[cfg(not(feature = "af-xdp"))]
            Name::AfXdp => anyhow::bail!("this build lacks the af-xdp feature"),
            #[cfg(not(feature = "dpdk"))]
            Name::DpdkMemif => {
                anyhow::bail!("this build lacks the dpdk feature; `make build` turns it on")
            }
            Name::Udp => Ok(vec![udp::run(self)?]),
            Name::Device => device::run(self),
            Name::Density => live::density(self),
            Name::Latency => live::latency(self),
            Name::Wander => wander::run(self),
            Name::Memory => live::memory(self),
            Name::Signalling => signalling::run(self),
            Name::Gmpls => Ok(vec![lsps::run()?]),
        }
    }

    /// Takes turns, so that a change in the machine's speed touches both. Each gives packets a second.
    fn alternate(
        &self,
        name: &str,
        rounds: usize,
        target: f64,
        mut ours: impl FnMut() -> Result<f64>,
        mut baseline: impl FnMut() -> Result<f64>,
    ) -> Result<Finding> {
        let ours = || Ok(ours()? / 1e6);
        let baseline = || Ok(baseline()? / 1e6);
        self.alternate_in("Mpps", name, rounds, target, ours, baseline)
    }

    /// The same for rates in any unit.
    fn alternate_in(
        &self,
        unit: &'static str,
        name: &str,
        rounds: usize,
        target: f64,
        mut ours: impl FnMut() -> Result<f64>,
        mut baseline: impl FnMut() -> Result<f64>,
    ) -> Result<Finding> {
        let mut our_rates = Vec::new();
        let mut baseline_rates = Vec::new();
        for _ in 0..rounds {
            ensure!(!self.is_interrupted.load(Ordering::Relaxed), "interrupted");
            baseline_rates.push(baseline()?);
            our_rates.push(ours()?);
        }
        let ours = Spread::of(our_rates);
        let baseline = Spread::of(baseline_rates);
        let ratio = ours.median / baseline.median;
        let target = Some((format!("ratio ≥ {target}"), ratio >= target));
        Ok(Finding {
            ours,
            baseline: Some(baseline),
            ratio: Some(ratio),
            ..Finding::single(name.to_owned(), 0.0, unit, target)
        })
    }
}

/// Packets a second, from calling `work` for about this long.
fn rate(time: Duration, mut work: impl FnMut() -> f64) -> f64 {
    let start = Instant::now();
    let mut packets = 0.0;
    while start.elapsed() < time {
        packets += (0..32).map(|_| work()).sum::<f64>();
    }
    packets / start.elapsed().as_secs_f64()
}
