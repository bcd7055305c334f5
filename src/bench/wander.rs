//! The wander of an adaptive E1 between two live daemons, with the kernel's stamps and without.
//!
//! Both daemons pace by one host's clock. The source is a pattern line, which runs exactly `PPM`
//! off that clock, so whatever else the far line's phase does is time error.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use plesio_dataplane::LineType;
use serde::Serialize;
use serde_json::json;

use super::live::for_each_driver;
use super::{Bench, Finding};
use crate::control_socket::{Phase, Request};
use crate::lab::{self, Lab, Transport};
use crate::report::render::cell_of;
use crate::sim::wander::{INTERVALS, mask, mtie};

const DEFAULT_DURATION: Duration = Duration::from_secs(180);
/// Half of the mask's shortest interval.
const SAMPLE_INTERVAL: Duration = Duration::from_millis(25);
const PATIENCE: Duration = Duration::from_secs(30);
const PPM: f64 = 50.0;
/// The side whose clock is recovered.
const FAR: usize = 1;

/// Two daemons, and what has been seen of the far one's clock.
struct Pair {
    lab: Lab,
    /// The first reading after the pattern came through.
    first: Phase,
    locked_after_s: Option<f64>,
    /// The seconds since `first`, and the time error then.
    samples: Vec<(f64, f64)>,
    /// When the measurement began.
    faults_before: Faults,
}

/// At the far end.
#[derive(Clone, Copy, Default)]
struct Faults {
    bit_errors: u64,
    recentres: u64,
}

/// MTIE for one observation interval.
#[derive(Serialize)]
struct Point {
    tau_s: f64,
    mtie_us: f64,
    mask_ratio: f64,
}

fn read_phase(lab: &Lab) -> Result<Phase> {
    lab.ask::<Option<Phase>>(FAR, &Request::Phase)?.context("the far end has lost its line")
}

impl Pair {
    fn start(bench: &Bench, transport: Transport, timestamps: &'static str) -> Result<Pair> {
        let mut lab = Lab::new(transport, bench.is_interrupted.clone())?;
        lab.timestamps = timestamps;
        // The far customer sends at the source's rate too, as one that loops its timing does.
        for (side, clock) in ["loop", "adaptive"].into_iter().enumerate() {
            let peer = lab.addresses[1 - side];
            lab.start(&format!(
                "[line.a]\ntype = 'e1'\ndriver = 'pattern'\nppm = {PPM}\nclock = '{clock}'\n\
                 [pseudowire.a]\nline = 'a'\nmode = 'satop'\npeer = '{peer}'\nlabels = {{ in = 16, out = 16 }}"
            ))?;
        }
        lab.wait_for("the pattern", PATIENCE, |lab| {
            Ok(lab.lines(FAR)?.into_iter().find_map(|line| line.bert.filter(|bert| bert.sync)))
        })?;
        Ok(Pair {
            first: read_phase(&lab)?,
            lab,
            locked_after_s: None,
            samples: Vec::new(),
            faults_before: Faults::default(),
        })
    }

    fn sample(&mut self) -> Result<()> {
        let phase = read_phase(&self.lab)?;
        let time = (phase.at_ns - self.first.at_ns) as f64 * 1e-9;
        let error = phase.phase_s - self.first.phase_s - time * PPM * 1e-6;
        self.samples.push((time, error));
        if phase.is_locked {
            self.locked_after_s.get_or_insert(time);
        }
        Ok(())
    }

    fn faults(&self) -> Result<Faults> {
        let line = self.lab.lines(FAR)?.pop().context("the far end has lost its line")?;
        let pseudowire = self.lab.pseudowires(FAR)?.pop().context("its pseudowire has gone")?;
        Ok(Faults {
            bit_errors: line.bert.context("the line has no pattern")?.errors,
            recentres: pseudowire.counters.recentres,
        })
    }

    /// Forgets the time of settling.
    fn begin_measuring(&mut self) -> Result<()> {
        self.faults_before = self.faults()?;
        self.samples.clear();
        self.sample()
    }

    fn finding(&self) -> Result<Finding> {
        let points = against_mask(&resample(&self.samples));
        let worst = points.iter().max_by(|one, other| one.mask_ratio.total_cmp(&other.mask_ratio));
        let worst = worst.context("it ran for too short a time")?;
        let faults = self.faults()?;
        let bit_errors = faults.bit_errors - self.faults_before.bit_errors;
        let uplink = self.lab.uplinks(FAR)?.pop().context("the far end has lost its uplink")?;
        let pseudowire = self.lab.pseudowires(FAR)?.pop().context("its pseudowire has gone")?;
        let source = cell_of(&uplink.status.timestamps);
        ensure!(
            (source == "worker") == (self.lab.timestamps == "worker"),
            "the kernel gives no timestamps"
        );
        let name = format!("wander/{}/{source}", self.lab.transport().name());
        let lock = self
            .locked_after_s
            .map_or("never locked".to_owned(), |seconds| format!("locked after {seconds:.0} s"));
        let target = Some(("≤ 1".to_owned(), worst.mask_ratio <= 1.0));
        Ok(Finding {
            jitter_buffer_us: Some(pseudowire.jitter_buffer_us),
            note: Some(format!(
                "{lock}; MTIE {:.2} µs in {} s; {bit_errors} bit errors",
                worst.mtie_us, worst.tau_s
            )),
            details: json!({
                "timestamps": source,
                "unstamped": uplink.status.unstamped,
                "locked_after_s": self.locked_after_s,
                "bit_errors": bit_errors,
                "recentres": faults.recentres - self.faults_before.recentres,
                "delay_variation": pseudowire.delay_variation,
                "points": points,
            }),
            ..Finding::single(name, worst.mask_ratio, "of the G.8261 mask", target)
        })
    }
}

/// The values at even steps of [`SAMPLE_INTERVAL`] from the first sample, as MTIE needs them. A
/// sample comes when the host allows, and the phase is taken to run straight from one to the next.
fn resample(samples: &[(f64, f64)]) -> Vec<f64> {
    let mut values = Vec::new();
    for pair in samples.windows(2) {
        let (from, first) = pair[0];
        let (to, second) = pair[1];
        loop {
            let time = samples[0].0 + values.len() as f64 * SAMPLE_INTERVAL.as_secs_f64();
            if time >= to {
                break;
            }
            values.push(first + (second - first) * (time - from) / (to - from));
        }
    }
    values
}

/// For each interval that the mask has, and that the errors span.
fn against_mask(errors: &[f64]) -> Vec<Point> {
    let point = |tau_s: f64| {
        let mtie = mtie(errors, (tau_s / SAMPLE_INTERVAL.as_secs_f64()).round() as usize)?;
        Some(Point { tau_s, mtie_us: mtie * 1e6, mask_ratio: mtie / mask(LineType::E1, tau_s)? })
    };
    INTERVALS.into_iter().filter_map(point).collect()
}

fn sample_for(pairs: &mut [Pair; 2], duration: Duration) -> Result<()> {
    let start = Instant::now();
    while start.elapsed() < duration {
        for pair in pairs.iter_mut() {
            pair.lab.pause(SAMPLE_INTERVAL / 2)?;
            pair.sample()?;
        }
    }
    Ok(())
}

pub(super) fn run(bench: &Bench) -> Result<Vec<Finding>> {
    let duration = bench.duration.unwrap_or(DEFAULT_DURATION);
    // A packet socket has the same stamps as UDP's, and DPDK has none.
    for_each_driver(bench, &[Transport::Udp, Transport::AfXdp], |transport| {
        if !lab::has_stamps(transport) {
            let note = format!("Skipping {}: this kernel gives it no timestamps", transport.name());
            bench.progress.suspend(|| crate::text::note(note));
            return Ok(Vec::new());
        }
        // The pairs run together, so that both meet the same pauses of the host.
        let mut pairs =
            [Pair::start(bench, transport, "auto")?, Pair::start(bench, transport, "worker")?];
        bench.progress.set_message(format!("wander: settling over {}", transport.name()));
        sample_for(&mut pairs, duration / 2)?;
        bench.progress.set_message(format!("wander: measuring over {}", transport.name()));
        pairs.iter_mut().try_for_each(Pair::begin_measuring)?;
        sample_for(&mut pairs, duration)?;
        pairs.iter().map(Pair::finding).collect()
    })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn a_frequency_error_gives_its_mtie_however_unevenly_it_is_sampled(
            gaps in prop::collection::vec(0.02..0.3f64, 60..200),
            ppm in -9.0..9.0f64,
        ) {
            let mut time = 7.0;
            let sample = |gap: f64| {
                time += gap;
                (time, time * ppm * 1e-6)
            };
            let samples: Vec<_> = gaps.into_iter().map(sample).collect();
            let points = against_mask(&resample(&samples));
            prop_assert!(points.len() >= 5);
            for point in &points {
                prop_assert!((point.mtie_us - ppm.abs() * point.tau_s).abs() < 1e-6);
            }
            // The mask allows 2.15 µs in a second.
            let second = points.iter().find(|point| point.tau_s == 1.0).unwrap();
            prop_assert!((second.mask_ratio - ppm.abs() / 2.15).abs() < 1e-6);
        }
    }
}
