//! `plesio sim`.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, ensure};
use clap::ValueEnum;
use plesio_dataplane::{
    ClockMode, Framing, LineFormat, LineSetup, LineType, Payload, Rtp, Service, Signalling,
    Treatment,
};
use serde_json::{Value, json};

use super::Output;
use crate::config::units;
use crate::html::{Axis, Page};
use crate::report::render::cell;
use crate::sim::network::{Conditions, Network, Scenario, Source};
use crate::sim::{Experiment, Outcome, SAMPLE_INTERVAL, trace, wander};
use crate::{UsageError, text};

const LONGEST_RUN: Duration = Duration::from_secs(7 * 86_400);
/// The frequency error is the worst mean over this time.
const FREQUENCY_WINDOW: Duration = Duration::from_secs(10);
const COLUMNS: [(&str, &str); 9] = [
    ("SCENARIO", "name"),
    ("SLIPS", "slips"),
    ("BIT ERRORS", "bit_errors"),
    ("MISSING", "missing"),
    ("MTIE µs", "mtie_us"),
    ("OF MASK", "mask_ratio"),
    ("TDEV µs", "tdev_us"),
    ("ERROR ppb", "frequency_error_ppb"),
    ("BUFFER NEEDED µs", "buffer_needed_us"),
];

#[derive(Clone, Copy, ValueEnum)]
enum Clock {
    Adaptive,
    Differential,
    Internal,
}

#[derive(clap::Args)]
pub(super) struct Args {
    /// What happens in the network [default: each in turn]
    #[arg(value_enum, conflicts_with = "trace")]
    scenarios: Vec<Scenario>,
    /// Your own delays, a row for each packet, in place of the switches
    #[arg(long, value_name = "FILE")]
    trace: Option<PathBuf>,
    #[command(flatten)]
    conditions: Conditions,
    /// The type of line
    #[arg(long, default_value = "e1", value_parser = ["e1", "t1"], ignore_case = true)]
    line: String,
    /// How to carry it
    #[arg(long, default_value = "satop", value_parser = ["satop", "cesopsn"], ignore_case = true)]
    service: String,
    /// How the far line is timed
    #[arg(long, value_enum, default_value = "adaptive")]
    clock: Clock,
    /// The source's offset
    #[arg(long, default_value_t = 50.0, allow_negative_numbers = true)]
    ppm: f64,
    /// How far the source's frequency swings each way
    #[arg(long, value_name = "PPB", default_value_t = 0.0)]
    wander: f64,
    /// The time of one such swing
    #[arg(long, value_name = "TIME", default_value = "1000s", value_parser = units::duration)]
    wander_period: Duration,
    /// The whole buffer
    #[arg(long, value_name = "TIME", default_value = "8ms", value_parser = units::duration)]
    jitter_buffer: Duration,
    /// The time before wander is measured
    #[arg(long, value_name = "TIME", default_value = "600s", value_parser = units::duration)]
    settle: Duration,
    /// The time for which it is measured
    #[arg(long, value_name = "TIME", default_value = "1800s", value_parser = units::duration)]
    duration: Duration,
    /// The same seed gives the same run
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Also write one page with the plots
    #[arg(long, value_name = "FILE.html")]
    report: Option<PathBuf>,
}

fn experiment(args: &Args) -> Result<Experiment> {
    let (line_type, framing) = if args.line.eq_ignore_ascii_case("e1") {
        (LineType::E1, Framing::Crc4)
    } else {
        (LineType::T1, Framing::Esf)
    };
    let is_satop = args.service.eq_ignore_ascii_case("satop");
    let format = if is_satop {
        LineFormat::unframed(line_type)
    } else {
        LineFormat::new(line_type, framing, false)?
    };
    let payload = if is_satop {
        let bytes = Payload::default_satop_bytes(line_type, false);
        Payload::Satop { line_type, bytes, octet_aligned: false }
    } else {
        let timeslots = format.timeslots();
        Payload::Cesopsn { timeslots, bytes: 8 * timeslots.len(), signalling: Signalling::None }
    };
    let (clock, rtp) = match args.clock {
        Clock::Adaptive => (ClockMode::Adaptive, None),
        Clock::Differential => (
            ClockMode::Differential,
            Some(Rtp { payload_type: 96, ssrc: 0, frequency: 19_440_000, differential: true }),
        ),
        Clock::Internal => (ClockMode::Internal, None),
    };
    let service = Service::new(payload, rtp, 1500)?;
    let mut treatment = Treatment::default_for(&service, line_type);
    treatment.jitter_buffer = args.jitter_buffer;
    let refuse = |message: &str| UsageError(message.to_owned());
    ensure!(
        service.jitter_buffers().contains(&args.jitter_buffer),
        refuse("--jitter-buffer must be from 2 ms to 2 s")
    );
    ensure!(
        args.ppm.abs() <= 1000.0 && args.wander.abs() <= 1e5,
        refuse("--ppm must be within ±1000, and --wander at most 100000")
    );
    ensure!(
        args.duration >= Duration::from_secs(1) && args.settle + args.duration <= LONGEST_RUN,
        refuse("--duration must be at least 1 s, and with --settle at most 7 d")
    );
    ensure!(
        args.wander_period >= Duration::from_secs(1),
        refuse("--wander-period must be at least 1 s")
    );
    let &Args { ppm, wander, wander_period, settle, duration, seed, .. } = args;
    Ok(Experiment {
        line: LineSetup::new(format, clock),
        service,
        treatment,
        ppm,
        wander_ppb: wander,
        wander_period,
        settle,
        duration,
        seed,
    })
}

/// One scenario's entry in the report: its errors, and its wander against the mask.
fn judge(name: &str, experiment: &Experiment, outcome: &Outcome) -> Value {
    let errors = &outcome.time_errors[..];
    let steps = |seconds: f64| (seconds / SAMPLE_INTERVAL.as_secs_f64()).round() as usize;
    let point = |interval: f64| {
        let mtie = wander::mtie(errors, steps(interval))?;
        let mask = wander::mask(experiment.line.format.line_type(), interval);
        let micros = |seconds: Option<f64>| seconds.map(|seconds| seconds * 1e6);
        let tdev = micros(wander::tdev(errors, steps(interval)));
        Some(json!({
            "tau_s": interval,
            "mtie_us": mtie * 1e6,
            "mask_us": micros(mask),
            "mask_ratio": mask.map(|mask| mtie / mask),
            "tdev_us": tdev,
        }))
    };
    let points: Vec<Value> = wander::INTERVALS.into_iter().filter_map(point).collect();
    let worst =
        |key: &str| points.iter().filter_map(|point| point[key].as_f64()).fold(0.0, f64::max);
    let window = steps(FREQUENCY_WINDOW.as_secs_f64()).min(errors.len() - 1);
    let drift = errors
        .iter()
        .zip(&errors[window..])
        .map(|(early, late)| (late - early).abs())
        .fold(0.0, f64::max);
    let [least, most] = outcome
        .delays
        .iter()
        .fold([f64::NAN; 2], |[least, most], [low, high]| [least.min(*low), most.max(*high)]);
    // Each half of the buffer must absorb the delay variation and the whole range of the time error.
    let time_error_range = wander::mtie(errors, errors.len() - 1).unwrap_or(0.0);
    let needed = 2.0 * (most - least + time_error_range);
    let smallest_buffer = experiment.service.jitter_buffers().start().as_secs_f64();
    let root_mean_square = |which: usize| {
        let squares = outcome.rate_errors.iter().map(|errors| errors[which].powi(2));
        (squares.sum::<f64>() / outcome.rate_errors.len() as f64).sqrt()
    };
    json!({
        "name": name,
        "slips": outcome.counters.slips + outcome.counters.recentres,
        "bits": outcome.bert.bits,
        "bit_errors": outcome.bert.errors,
        "missing": outcome.counters.missing,
        "locked_after_s": outcome.locked_at.map(|time| time.as_secs_f64()),
        "mtie_us": worst("mtie_us"),
        "mask_ratio": worst("mask_ratio"),
        "within_mask": worst("mask_ratio") <= 1.0,
        "tdev_us": worst("tdev_us"),
        "frequency_error_ppb": drift / (SAMPLE_INTERVAL * window as u32).as_secs_f64() * 1e9,
        "rms_error_ppb": root_mean_square(0),
        "estimated_error_ppb": root_mean_square(1),
        "buffer_needed_us": (needed.max(smallest_buffer) * 1e6).ceil(),
        "wander": points,
    })
}

fn rows(results: &[(Value, Outcome)]) -> impl Iterator<Item = Vec<String>> {
    results.iter().map(|(result, _)| COLUMNS.map(|(_, key)| cell(result.get(key))).into())
}

fn write_report(
    path: &Path,
    setting: &str,
    settle: Duration,
    results: &[(Value, Outcome)],
) -> Result<()> {
    let mut page = Page::new("Plesio: clock recovery in simulation");
    page.paragraph(setting);
    page.table(&COLUMNS.map(|(heading, _)| heading), rows(results));
    for (result, outcome) in results {
        page.heading(&cell(result.get("name")));
        let delays = |which: usize| {
            outcome
                .delays
                .iter()
                .zip(0..)
                .map(|(extremes, second)| (f64::from(second), extremes[which] * 1e6))
                .collect()
        };
        page.plot(
            "Network delay",
            Axis::linear("time, s"),
            Axis::linear("µs"),
            &[("least", delays(0)), ("greatest", delays(1))],
        )?;
        let times = (0..).map(|sample| (settle + SAMPLE_INTERVAL * sample).as_secs_f64());
        let errors = times
            .zip(outcome.time_errors.iter().map(|error| (error - outcome.time_errors[0]) * 1e6))
            .collect();
        page.plot(
            "Time error of the far line",
            Axis::linear("time, s"),
            Axis::linear("µs"),
            &[("", errors)],
        )?;
        let curve = |key: &str| {
            result["wander"]
                .as_array()
                .into_iter()
                .flatten()
                .filter_map(|point| point["tau_s"].as_f64().zip(point[key].as_f64()))
                .collect()
        };
        let interval = || Axis::logarithmic("observation interval, s");
        let micros = || Axis::logarithmic("µs");
        page.plot(
            "MTIE",
            interval(),
            micros(),
            &[("measured", curve("mtie_us")), ("mask", curve("mask_us"))],
        )?;
        page.plot("TDEV", interval(), micros(), &[("", curve("tdev_us"))])?;
    }
    page.save(path)
}

pub(super) fn run(args: &Args, output: Output) -> Result<()> {
    let experiment = experiment(args)?;
    let read = |path: &PathBuf| {
        let text = text::read(path, trace::MAX_BYTES).map_err(|problem| format!(" {problem}"));
        text.and_then(|text| trace::parse(&text))
            .map_err(|problem| UsageError(format!("{}:{problem}", path.display())))
    };
    let trace = args.trace.as_ref().map(read).transpose()?;
    let name = |value: Option<clap::builder::PossibleValue>| {
        value.unwrap_or_default().get_name().to_owned()
    };
    let scenarios =
        if args.scenarios.is_empty() { Scenario::value_variants() } else { &args.scenarios };
    let sources: Vec<(String, Source<'_>)> = match &trace {
        Some(delays) => vec![("trace".to_owned(), Source::Trace(delays))],
        None => scenarios
            .iter()
            .map(|scenario| (name(scenario.to_possible_value()), Source::Model(*scenario)))
            .collect(),
    };
    let progress =
        text::progress_bar(sources.len() as u64 * (args.settle + args.duration).as_secs());
    let mut results = Vec::new();
    for (name, source) in sources {
        progress.set_message(name.clone());
        let network = Network::new(source, args.conditions, args.settle, args.duration, args.seed);
        let outcome = experiment.run(network, || progress.inc(1))?;
        results.push((judge(&name, &experiment, &outcome), outcome));
    }
    progress.finish_and_clear();
    let network = if trace.is_some() {
        "the trace".to_owned()
    } else {
        format!("ten switches with {} queues", name(args.conditions.queue.to_possible_value()))
    };
    let [settle, duration, buffer] =
        [args.settle, args.duration, args.jitter_buffer].map(text::duration);
    let setting = format!(
        "{} at {} ppm across {network}; {} clock; {buffer} buffer; {settle} to settle, then {duration}; seed {}. Modelled on G.8261, with its deployment case 1 mask.",
        experiment.service,
        args.ppm,
        name(args.clock.to_possible_value()),
        args.seed,
    );
    let report = json!({ "setting": setting, "scenarios": results.iter().map(|(result, _)| result).collect::<Vec<_>>() });
    output.report(&report, |_| {
        format!(
            "{setting}\n\n{}",
            text::table(&COLUMNS.map(|(heading, _)| heading), rows(&results))
        )
    });
    if let Some(path) = &args.report {
        write_report(path, &setting, args.settle, &results)?;
    }
    Ok(())
}
