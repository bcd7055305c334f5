//! E1s from device to device through two daemons, on a busy host, as measured from outside.

mod equipment;
mod signal;

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use equipment::{Device, MAC};
use plesio_nic::line::pattern::percentiles;
use plesio_nic::namespace::Namespace;
use plesio_nic::{clock, scheduling};
use serde_json::json;
use signal::{Event, FRAME_TIME, Record};

use super::{Bench, Finding, OBSERVER_PRIORITY};
use crate::config::Config;
use crate::host::pauses::{self, Pause, Probe};
use crate::lab::{Lab, Transport};
use crate::report::{PseudowireReport, State};
use crate::text;

const BUSY_LOOPS: usize = 3;
const WARM_UP: Duration = Duration::from_secs(2);
/// Short, so that little of a pause goes unseen.
const PROBE_PERIOD: Duration = Duration::from_micros(250);
/// What a driver, the daemons and the wire may add to a packet's time and half the buffer.
const ALLOWANCE: Duration = Duration::from_micros(500);
const DEFAULT_DURATION: Duration = Duration::from_secs(20);
/// The smallest buffer is for a tuned host, and shows in little time whether this is one.
const LONGEST_LAST_ROUND: Duration = Duration::from_secs(30);

#[derive(Clone, Copy)]
struct Case {
    name: &'static str,
    is_tdmoe: bool,
    frames: u32,
    /// The pseudowire's keys that are not at their defaults.
    settings: &'static str,
}

const SHALLOW: &str = "jitter-buffer = '2ms'";
/// The circuits of a round run together.
const ROUNDS: [[Case; 2]; 2] = [
    [
        Case { name: "tdmoe/default", is_tdmoe: true, frames: 8, settings: "" },
        Case { name: "stream/default", is_tdmoe: false, frames: 8, settings: "" },
    ],
    [
        Case { name: "tdmoe/2ms", is_tdmoe: true, frames: 8, settings: SHALLOW },
        Case { name: "stream/2ms", is_tdmoe: false, frames: 8, settings: SHALLOW },
    ],
];
const LAST_ROUND: [Case; 1] = [Case {
    name: "stream/1-frame",
    is_tdmoe: false,
    frames: 1,
    settings: "jitter-buffer = '0.5ms'\npayload-bytes = 32",
}];

/// The name of a line, and of its device's interface or socket.
fn line_name(index: usize, side: usize) -> String {
    format!("line{index}-{side}")
}

fn circuits(cases: &[Case], side: usize, lab: &Lab) -> String {
    let circuit = |(index, case): (usize, &Case)| {
        let name = line_name(index, side);
        let driver = match case.is_tdmoe {
            true => format!("driver = 'tdmoe'\ninterface = '{name}'\nremote-mac = '{MAC}'"),
            false => format!("driver = 'stream'\nlisten = '{name}'"),
        };
        format!(
            "[line.{name}]\ntype = 'e1'\n{driver}\n\
             [pseudowire.{name}]\nline = '{name}'\nmode = 'satop'\npeer = '{}'\nid = {}\n{}\n",
            lab.addresses[1 - side],
            index + 1,
            case.settings
        )
    };
    cases.iter().enumerate().map(circuit).collect()
}

/// Starts the daemons, and returns two devices for each case.
fn connect(lab: &mut Lab, cases: &[Case], outside: Option<&Namespace>) -> Result<Vec<Device>> {
    let ends = || (0..cases.len()).flat_map(|index| [(index, 0), (index, 1)]);
    for (index, side) in ends().filter(|(index, _)| cases[*index].is_tdmoe) {
        lab.cable(side, outside.context("TDMoE needs root")?, &line_name(index, side), MAC)?;
    }
    for side in 0..2 {
        lab.start(&circuits(cases, side, lab))?;
    }
    lab.wait_for("the pseudowires", Duration::from_secs(30), |lab| {
        let mut all = lab.pseudowires(0)?.into_iter().chain(lab.pseudowires(1)?);
        Ok(all.all(|pseudowire| pseudowire.state == State::Up).then_some(()))
    })?;
    let open = |(index, side): (usize, usize)| match outside.filter(|_| cases[index].is_tdmoe) {
        Some(namespace) => Device::tdmoe(namespace, &line_name(index, side)),
        None => Device::stream(&lab.path(&line_name(index, side)), cases[index].frames),
    };
    ends().map(open).collect()
}

/// What one round has seen.
struct Round {
    records: Vec<Record>,
    pauses: Vec<Pause>,
    longest_pause: Duration,
    /// The near daemon's pseudowires, while they carried the signal.
    shown: Vec<PseudowireReport>,
}

fn carry(bench: &Bench, lab: &mut Lab, devices: &[Device], duration: Duration) -> Result<Round> {
    let priority = scheduling::permitted_priority(OBSERVER_PRIORITY);
    let probe = Probe::start(&scheduling::allowed_cores(), priority, PROBE_PERIOD)?;
    // The devices come before the daemons, as hardware would, and the probes before them.
    let priority = priority.map(|highest| highest.saturating_sub(1).max(1));
    let origin = clock::now() + Duration::from_millis(300);
    // Each device is sent to by the other of its pair.
    let record = |index: usize| {
        Record::new(equipment::origin_of(devices, index ^ 1, origin), WARM_UP, duration)
    };
    let mut records: Vec<Record> = (0..devices.len()).map(record).collect();
    let mut pauses = Vec::new();
    let is_done = &AtomicBool::new(false);
    let shown = thread::scope(|scope| {
        for _ in 0..BUSY_LOOPS {
            scope.spawn(|| while !is_done.load(Ordering::Relaxed) {});
        }
        scope.spawn(|| {
            let _ = scheduling::prepare_thread(None, priority);
            equipment::send(devices, origin, is_done);
        });
        let receiver = scope.spawn(|| {
            let _ = scheduling::prepare_thread(None, priority);
            equipment::receive(devices, &mut records, is_done)
        });
        let end = origin + WARM_UP + duration + Duration::from_millis(300);
        let mut wait = || {
            while let left @ 1.. = end.since(clock::now()).as_millis() as u64 {
                bench.progress.set_message(format!("device: {} s to go", left / 1000));
                lab.pause(Duration::from_millis(left.min(500)))?;
                pauses.extend(probe.pauses());
            }
            lab.pseudowires(0)
        };
        let shown = wait();
        is_done.store(true, Ordering::Relaxed);
        let received = receiver.join().map_err(|_| anyhow!("the devices have failed"))?;
        shown.and_then(|shown| Ok(received.map(|()| shown)?))
    })?;
    pauses.sort_by_key(|pause| pause.start);
    Ok(Round { records, pauses, longest_pause: pauses::longest(&probe.finish()?), shown })
}

fn judge(
    case: &Case,
    index: usize,
    round: &Round,
    config: &Config,
    uplink: &str,
) -> Result<Finding> {
    let micros = |time: Duration| time.as_secs_f64() * 1e6;
    let pseudowire = &config.pseudowires[index];
    let buffer = pseudowire.circuit.treatment.jitter_buffer;
    let directions = &round.records[2 * index..][..2];
    let events: Vec<Event> =
        directions.iter().flat_map(|record| record.events(buffer, &round.pauses)).collect();
    let mysteries = events.iter().filter(|event| !event.is_explained);
    let errored: u32 = events.iter().map(|event| event.errored_ms).sum();
    let lost: u32 = events.iter().map(|event| event.lost_ms).sum();
    let unexplained: u32 = mysteries.clone().map(|event| event.errored_ms).sum();
    let slower =
        directions.iter().map(Record::delays).max_by_key(|delays| delays.value_at_quantile(0.5));
    let delays = slower.filter(|delays| !delays.is_empty()).context("no frame came through")?;
    let delay = percentiles(&delays);
    let limit = FRAME_TIME * case.frames + buffer / 2 + ALLOWANCE;
    let target = format!("≤ {}, no error unexplained", micros(limit) / 1e3);
    let target = Some((target, delay.p50_us <= micros(limit) && unexplained == 0));
    let shown_us = round.shown[index].delay_us as f64;
    let checked_us = micros(pseudowire.delay(config, None));
    Ok(Finding {
        jitter_buffer_us: Some(buffer.as_micros() as u64),
        note: Some(format!(
            "{errored} ms errored, of which {lost} lost and {unexplained} not explained by the host's pauses (longest {}); \
             check says {:.2} ms and show {:.2}",
            text::duration(round.longest_pause),
            checked_us / 1e3,
            shown_us / 1e3,
        )),
        details: json!({
            "uplink": uplink,
            "busy_loops": BUSY_LOOPS,
            "delay": delay,
            // The near device gathers a block before it hands that over.
            "hand_over_to_hand_over_us": delay.p50_us - micros(FRAME_TIME * case.frames),
            "check_delay_us": checked_us,
            "show_delay_us": shown_us,
            "errored_ms": errored,
            "lost_ms": lost,
            "error_events": events.len(),
            "unexplained_events": mysteries.take(20).collect::<Vec<_>>(),
            "unexplained_ms": unexplained,
            "longest_pause_us": micros(round.longest_pause),
        }),
        histograms: vec![("delay".to_owned(), delays)],
        ..Finding::single(
            format!("device/{}", case.name),
            delay.p50_us / 1e3,
            "ms one way, p50",
            target,
        )
    })
}

fn run_round(bench: &Bench, cases: &[Case], duration: Duration) -> Result<Vec<Finding>> {
    let mut lab = Lab::new(Transport::AfXdp, bench.is_interrupted.clone())
        .or_else(|_| Lab::new(Transport::Udp, bench.is_interrupted.clone()))?;
    let outside = (lab.transport() == Transport::AfXdp).then(Namespace::new).transpose()?;
    if outside.is_none() && cases.iter().any(|case| case.is_tdmoe) {
        bench.progress.suspend(|| text::note("Skipping tdmoe, and using udp: they need root."));
    }
    let cases: Vec<Case> =
        cases.iter().copied().filter(|case| outside.is_some() || !case.is_tdmoe).collect();
    let devices = connect(&mut lab, &cases, outside.as_ref())?;
    let round = carry(bench, &mut lab, &devices, duration)?;
    let config = Config::load(&lab.path("0.toml"))?;
    let uplink = lab.transport().name();
    cases
        .iter()
        .enumerate()
        .map(|(index, case)| judge(case, index, &round, &config, uplink))
        .collect()
}

pub(super) fn run(bench: &Bench) -> Result<Vec<Finding>> {
    let duration = bench.duration.unwrap_or(DEFAULT_DURATION);
    let mut findings = Vec::new();
    for cases in &ROUNDS {
        findings.extend(run_round(bench, cases, duration)?);
    }
    findings.extend(run_round(bench, &LAST_ROUND, duration.min(LONGEST_LAST_ROUND))?);
    Ok(findings)
}
