//! Two live daemons, in real time: how many circuits, how late, and in how much memory.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use clap::ValueEnum;
use hdrhistogram::Histogram;
use plesio_nic::line::pattern::percentiles;
use plesio_nic::scheduling;
use serde_json::json;

use super::{Bench, Finding, OBSERVER_PRIORITY, Spread};
use crate::control_socket::{Histograms, Request, Totals};
use crate::host::AUTO_PRIORITY;
use crate::host::pauses::{self, Probe};
use crate::lab::{self, DEFAULT_BUFFER, Lab, Transport};

const TRIAL_TIME: Duration = Duration::from_secs(10);
/// A trial that a pause of the host has spoilt is repeated, up to this many in all.
const TRIES: usize = 3;
const STM_1: u32 = 63;
const MOST_CIRCUITS: u32 = 256 * STM_1;
const TIMED_LINE: &str = "pattern = 'prbs23'\nmeasure-delay = true";

fn start(
    bench: &Bench,
    transport: Transport,
    circuits: u32,
    buffer: Duration,
    line: &str,
    pseudowire: &str,
) -> Result<Lab> {
    let mut lab = Lab::new(transport, bench.is_interrupted.clone())?;
    for side in 0..2 {
        let core = lab::two_cores()
            .map(|cores| format!("workers.cores = [{}]", cores[side]))
            .unwrap_or_default();
        lab.start(&format!(
            "{core}\n[line.\"{{1..{circuits}}}\"]\ntype = 'e1'\ndriver = 'pattern'\ndeadline = '{}us'\n{line}\n[pseudowire.\"{{1..{circuits}}}\"]\nline = '{{n}}'\nmode = 'satop'\n\
             peer = '{}'\nlabels = {{ in = '{{n+15}}', out = '{{n+15}}' }}\njitter-buffer = '{}us'\n{pseudowire}",
            // A pause of that length loses bits at the sender too.
            buffer.as_micros() / 2,
            lab.addresses[1 - side],
            buffer.as_micros()
        ))?;
    }
    Ok(lab)
}

fn totals(lab: &Lab) -> Result<[Totals; 2]> {
    Ok([lab.ask(0, &Request::Totals)?, lab.ask(1, &Request::Totals)?])
}

/// The bits that were wrong or late between two readings, at both ends.
fn bit_errors(before: &[Totals; 2], after: &[Totals; 2]) -> u64 {
    before.iter().zip(after).map(|(before, after)| after.bit_errors - before.bit_errors).sum()
}

/// Whether every circuit runs and is in sync, with no bit wrong or late in this time.
fn is_clean_for(lab: &mut Lab, circuits: u32, time: Duration) -> Result<bool> {
    let before = totals(lab)?;
    lab.pause(time)?;
    let after = totals(lab)?;
    let is_whole = |totals: &Totals| totals.in_sync == circuits && totals.shed == 0;
    let has_shed =
        before.iter().zip(&after).any(|(before, after)| before.sheddings != after.sheddings);
    Ok(before.iter().chain(&after).all(is_whole) && !has_shed && bit_errors(&before, &after) == 0)
}

/// The same, but a trial in which the host paused for most of the buffer's margin is repeated.
fn carries_for(lab: &mut Lab, circuits: u32, buffer: Duration, time: Duration) -> Result<bool> {
    let priority = scheduling::permitted_priority(OBSERVER_PRIORITY);
    for _ in 0..TRIES {
        let probe = Probe::start(&scheduling::allowed_cores(), priority, pauses::DAEMONS_PERIOD)?;
        let is_clean = is_clean_for(lab, circuits, time)?;
        if is_clean || pauses::longest(&probe.finish()?) < buffer / 4 {
            return Ok(is_clean);
        }
        lab.pause(TRIAL_TIME / 5)?;
    }
    Ok(false)
}

/// Runs `measure` for each of the drivers that this build and this user have.
pub(super) fn for_each_driver(
    bench: &Bench,
    transports: &[Transport],
    mut measure: impl FnMut(Transport) -> Result<Vec<Finding>>,
) -> Result<Vec<Finding>> {
    let mut findings = Vec::new();
    for &transport in transports {
        match Lab::new(transport, bench.is_interrupted.clone()).map(drop) {
            Ok(()) => findings.extend(measure(transport).with_context(|| transport.name())?),
            Err(error) => bench.progress.suspend(|| {
                crate::text::note(format_args!("Skipping {}: {error}", transport.name()))
            }),
        }
    }
    Ok(findings)
}

pub(super) fn density(bench: &Bench) -> Result<Vec<Finding>> {
    let (buffer, _) = lab::choose_buffer()?;
    for_each_driver(bench, Transport::value_variants(), |transport| {
        let carries = |circuits: u32, time: Duration| {
            bench
                .progress
                .set_message(format!("density: {circuits} E1s over {}", transport.name()));
            let mut lab =
                start(bench, transport, circuits, buffer, "clock = 'adaptive'", "rtp = true")?;
            lab.pause(Duration::from_millis(1500))?;
            carries_for(&mut lab, circuits, buffer, time)
        };
        // Short trials find the edge, to within an eighth. Only a full one counts.
        let mut good = 0;
        let mut bad = MOST_CIRCUITS + 1;
        while bad - good > (good / 8).max(STM_1 / 4) {
            let next = if bad > MOST_CIRCUITS {
                (2 * good).clamp(2 * STM_1, MOST_CIRCUITS)
            } else {
                good.midpoint(bad)
            };
            *(if carries(next, TRIAL_TIME / 10)? { &mut good } else { &mut bad }) = next;
        }
        while good > 0 && !carries(good, TRIAL_TIME)? {
            good -= good.div_ceil(8);
        }
        let name = format!("density/{}", transport.name());
        let mut finding = Finding::single(name, good.into(), "E1s", None);
        finding.jitter_buffer_us = Some(buffer.as_micros() as u64);
        compare_with_bare_loop(&mut finding, transport);
        Ok(vec![finding])
    })
}

/// An E1 is a packet each way in a millisecond, so the baseline is the bare AF_XDP loop's packets
/// in that time. Without root or the feature there is none.
fn compare_with_bare_loop(finding: &mut Finding, transport: Transport) {
    #[cfg(feature = "af-xdp")]
    let rates = super::veth::bare_rates().ok();
    #[cfg(not(feature = "af-xdp"))]
    let rates = None;
    let Some(baseline) = rates.map(Spread::of) else { return };
    let ratio = finding.ours.median / baseline.median;
    let target = match transport {
        Transport::Udp => Some(2.0),
        Transport::AfXdp => Some(0.6),
        Transport::Memif => Some(6.0),
        Transport::AfPacket => None,
    };
    finding.baseline = Some(baseline);
    finding.ratio = Some(ratio);
    finding.target = target.map(|target| format!("ratio ≥ {target}"));
    finding.met = target.map(|target| ratio >= target);
}

/// How late a thread of our own, scheduled like a worker, wakes from sleeps of a millisecond.
fn timer_lateness(time: Duration) -> Result<Histogram<u64>> {
    scheduling::prepare_thread(None, scheduling::permitted_priority(AUTO_PRIORITY))?;
    let start = Instant::now();
    let mut lateness = Histogram::new_with_max(10_000_000_000, 3)?;
    for due in (1..time.as_millis() as u64).map(|tick| start + Duration::from_millis(tick)) {
        std::thread::sleep(due.saturating_duration_since(Instant::now()));
        lateness.saturating_record(due.elapsed().as_nanos() as u64);
    }
    Ok(lateness)
}

pub(super) fn latency(bench: &Bench) -> Result<Vec<Finding>> {
    let measure = |transport: Transport, frames: u32| {
        let name = format!("latency/{}/{frames}-frame", transport.name());
        bench.progress.set_message(name.clone());
        let mut lab = start(
            bench,
            transport,
            1,
            DEFAULT_BUFFER,
            TIMED_LINE,
            &format!("payload-bytes = {}", 32 * frames),
        )?;
        lab.wait_for("the pattern", TRIAL_TIME, |lab| {
            Ok(totals(lab)?.iter().all(|totals| totals.in_sync == 1).then_some(()))
        })?;
        let fixed = (DEFAULT_BUFFER / 2 + Duration::from_micros(125) * frames).as_nanos() as u64;
        let histogram = |counts: Vec<(u64, u64)>, fixed: u64| {
            let mut histogram = Histogram::new_with_max(10_000_000_000, 3)?;
            for (nanos, count) in counts {
                histogram.saturating_record_n(nanos.saturating_sub(fixed), count);
            }
            anyhow::Ok(histogram)
        };
        let both = |lab: &Lab| {
            let far: Histograms = lab.ask(1, &Request::Histograms)?;
            let near: Histograms = lab.ask(0, &Request::Histograms)?;
            let delays = far.delay.context("the far end has lost its line")?;
            anyhow::Ok([histogram(delays, fixed)?, histogram(near.lateness, 0)?])
        };
        let totals_before = totals(&lab)?;
        let before = both(&lab)?;
        let host = std::thread::spawn(|| timer_lateness(TRIAL_TIME / 2));
        lab.pause(TRIAL_TIME / 2)?;
        let [mut delay, mut jitter] = both(&lab)?;
        let host = host.join().ok().context("the timer thread failed")??;
        delay.subtract(&before[0])?;
        jitter.subtract(&before[1])?;
        let [ours, floor] = [&delay, &host].map(|histogram| percentiles(histogram).p99_us);
        let errors = bit_errors(&totals_before, &totals(&lab)?);
        let target =
            Some(("≤ baseline + 50, no error".to_owned(), ours <= floor + 50.0 && errors == 0));
        anyhow::Ok(Finding {
            jitter_buffer_us: Some(DEFAULT_BUFFER.as_micros() as u64),
            note: (errors > 0).then(|| format!("{errors} bits were wrong or late")),
            baseline: Some(Spread::of(vec![floor])),
            ratio: Some(floor / ours),
            details: json!({ "bit_errors": errors, "fixed_us": fixed / 1000, "added_delay": percentiles(&delay), "send_jitter": percentiles(&jitter), "host_timer": percentiles(&host) }),
            histograms: [("added-delay", delay), ("send-jitter", jitter), ("host-timer", host)]
                .map(|(tag, histogram)| (tag.to_owned(), histogram))
                .into(),
            ..Finding::single(name, ours, "µs added, p99", target)
        })
    };
    for_each_driver(bench, Transport::value_variants(), |transport| {
        [8, 1].into_iter().map(|frames| measure(transport, frames)).collect()
    })
}

/// A daemon's resident bytes, and the seconds of processor time that it has used.
fn usage(lab: &Lab) -> Result<(f64, f64)> {
    let field = |path: String, index: usize| {
        anyhow::Ok(
            std::fs::read_to_string(path)?
                .split(' ')
                .nth(index)
                .context("/proc is not as expected")?
                .parse::<f64>()?,
        )
    };
    let threads = std::fs::read_dir(format!("/proc/{}/task", lab.process_id(0)))?;
    let nanos = threads
        .map(|thread| field(format!("{}/schedstat", thread?.path().display()), 0))
        .sum::<Result<f64>>()?;
    Ok((
        field(format!("/proc/{}/statm", lab.process_id(0)), 1)? * rustix::param::page_size() as f64,
        nanos / 1e9,
    ))
}

pub(super) fn memory(bench: &Bench) -> Result<Vec<Finding>> {
    const CIRCUITS: u32 = 4032;
    let mut idle = Lab::new(Transport::Udp, bench.is_interrupted.clone())?;
    idle.start("")?;
    let (_, at_start) = usage(&idle)?;
    idle.pause(TRIAL_TIME / 2)?;
    let (empty, at_end) = usage(&idle)?;
    let percent = 100.0 * (at_end - at_start) / (TRIAL_TIME / 2).as_secs_f64();
    // It does not matter here that the workers can't keep up with so many over UDP.
    let mut full = Lab::new(Transport::Udp, bench.is_interrupted.clone())?;
    for peer in full.addresses.into_iter().rev() {
        let range = format!("\"{{1..{CIRCUITS}}}\"");
        full.start(&format!("[line.{range}]\ntype = 'e1'\ndriver = 'pattern'\n[pseudowire.{range}]\nline = '{{n}}'\nmode = 'satop'\npeer = '{peer}'\nid = '{{n}}'"))?;
    }
    full.wait_for("the labels", TRIAL_TIME, |lab| {
        Ok(totals(lab)?.iter().all(|totals| totals.signalled == CIRCUITS).then_some(()))
    })?;
    full.pause(TRIAL_TIME / 2)?;
    let (early, _) = usage(&full)?;
    full.pause(2 * TRIAL_TIME)?;
    let (late, _) = usage(&full)?;
    let each = (late - empty) / f64::from(CIRCUITS) - 8.0 * 256.0;
    let growth = (late - early) / f64::from(CIRCUITS);
    Ok(vec![
        Finding::single(
            "memory/circuit".to_owned(),
            each,
            "bytes beyond the buffer",
            Some(("≤ 4096".to_owned(), each <= 4096.0)),
        ),
        Finding::single("memory/growth".to_owned(), growth, "bytes a circuit in 20 s", None),
        Finding::single(
            "memory/idle".to_owned(),
            percent,
            "% of a core",
            Some(("< 1".to_owned(), percent < 1.0)),
        ),
    ])
}
