//! `plesio bench`.

use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;
use hdrhistogram::serialization::V2DeflateSerializer;
use hdrhistogram::serialization::interval_log::{IntervalLogWriterBuilder, Tag};
use serde_json::json;

use super::Output;
use crate::bench::{Bench, Finding, Name, Spread};
use crate::config::units;
use crate::html::{Axis, Page, Series};
use crate::report::render::cell;
use crate::{lab, text};

const HEADLINE: [Name; 4] = [Name::Engine1008, Name::Engine4032, Name::AfXdp, Name::DpdkMemif];
const HEADER: [&str; 8] = [
    "NAME",
    "OURS (min to max)",
    "BASELINE (min to max)",
    "UNIT",
    "BUFFER",
    "RATIO",
    "TARGET",
    "MET",
];
const DURATIONS: RangeInclusive<Duration> = Duration::from_secs(1)..=Duration::from_secs(3600);
const LATENCY_HEADER: [&str; 7] = ["NAME", "µs", "p50", "p99", "p99.9", "p99.99", "max"];

#[derive(clap::Args)]
pub(super) struct Args {
    /// What to measure [default: those of engine-1008, engine-4032, af-xdp and dpdk-memif that can run]
    #[arg(value_enum)]
    names: Vec<Name>,
    /// For how long `device` and `wander` measure, up to an hour [default: 20s and 3min]
    #[arg(long, value_name = "TIME", value_parser = duration)]
    duration: Option<Duration>,
    /// Also write one page with the plots
    #[arg(long, value_name = "FILE.html")]
    report: Option<PathBuf>,
    /// Also write the latency histograms, in nanoseconds, in HdrHistogram's log format
    #[arg(long, value_name = "FILE.hlog")]
    histograms: Option<PathBuf>,
    /// Be one of dpdk-memif's two engines
    #[cfg(feature = "dpdk")]
    #[arg(long, hide = true, num_args = 3, value_names = ["SIDE", "CORE", "SOCKET"])]
    memif_engine: Vec<String>,
}

fn duration(text: &str) -> Result<Duration, String> {
    let duration = Some(units::duration(text)?).filter(|duration| DURATIONS.contains(duration));
    duration.ok_or_else(|| "must be from 1 s to 1 h".to_owned())
}

fn notes(findings: &[Finding]) -> impl Iterator<Item = String> {
    findings
        .iter()
        .filter_map(|finding| Some(format!("{}: {}", finding.name, finding.note.as_ref()?)))
}

fn row(finding: &Finding) -> Vec<String> {
    let number = |value: f64| {
        if value.fract() == 0.0 { value.to_string() } else { cell(Some(&json!(value))) }
    };
    let spread = |Spread { median, min, max, rounds }: &Spread| match rounds.len() {
        1 => number(*median),
        _ => format!("{} ({} to {})", number(*median), number(*min), number(*max)),
    };
    let head = [
        finding.name.clone(),
        spread(&finding.ours),
        finding.baseline.as_ref().map_or("-".to_owned(), spread),
        finding.unit.to_owned(),
        finding
            .jitter_buffer_us
            .map_or("-".to_owned(), |micros| text::duration(Duration::from_micros(micros))),
    ];
    head.into_iter()
        .chain(
            [json!(finding.ratio), json!(finding.target), json!(finding.met)]
                .map(|value| cell(Some(&value))),
        )
        .collect()
}

fn latency_rows(findings: &[Finding]) -> Vec<Vec<String>> {
    let row = |name: &str, tag: &str, figures: serde_json::Value| {
        let figures = ["p50_us", "p99_us", "p999_us", "p9999_us", "max_us"]
            .map(|key| format!("{:.0}", figures[key].as_f64().unwrap_or(0.0)));
        [name.to_owned(), tag.to_owned()].into_iter().chain(figures).collect()
    };
    let all = findings.iter().flat_map(|finding| {
        finding.histograms.iter().map(move |(tag, histogram)| (finding, tag, histogram))
    });
    all.map(|(finding, tag, histogram)| {
        row(&finding.name, tag, json!(plesio_nic::line::pattern::percentiles(histogram)))
    })
    .collect()
}

fn write_report(path: &Path, machine: &str, findings: &[Finding]) -> Result<()> {
    let mut page = Page::new("Plesio: benchmarks");
    page.paragraph(&format!("{machine}. Neither veth nor memif is a network card."));
    page.table(&HEADER, findings.iter().map(row));
    notes(findings).for_each(|note| page.paragraph(&note));
    for finding in findings {
        let rounds =
            |spread: &Spread| (1..).map(f64::from).zip(spread.rounds.iter().copied()).collect();
        if let Some(baseline) =
            finding.baseline.as_ref().filter(|baseline| baseline.rounds.len() > 1)
        {
            page.plot(
                &finding.name,
                Axis::linear("round"),
                Axis::linear(finding.unit),
                &[("ours", rounds(&finding.ours)), ("baseline", rounds(baseline))],
            )?;
        }
        let tail = |histogram: &hdrhistogram::Histogram<u64>| {
            let rarities = (3..=40).map(|tenths| 10f64.powf(f64::from(tenths) / 10.0));
            rarities
                .map(|one_in| {
                    (one_in, histogram.value_at_quantile(1.0 - 1.0 / one_in) as f64 / 1e3)
                })
                .collect()
        };
        let series: Vec<Series<'_>> = finding
            .histograms
            .iter()
            .map(|(tag, histogram)| (tag.as_str(), tail(histogram)))
            .collect();
        if !series.is_empty() {
            page.plot(
                &finding.name,
                Axis::logarithmic("exceeded by one in"),
                Axis::logarithmic("µs"),
                &series,
            )?;
        }
    }
    page.save(path)
}

fn write_histograms(path: &Path, findings: &[Finding]) -> Result<()> {
    let mut log = Vec::new();
    let mut serializer = V2DeflateSerializer::new();
    let mut writer = IntervalLogWriterBuilder::new()
        .add_comment("Values are in nanoseconds.")
        .begin_log_with(&mut log, &mut serializer)?;
    for (finding, (tag, histogram)) in findings
        .iter()
        .flat_map(|finding| finding.histograms.iter().map(move |each| (finding, each)))
    {
        writer.write_histogram(
            histogram,
            Duration::ZERO,
            Duration::from_secs(5),
            Tag::new(&format!("{}/{tag}", finding.name)),
        )?;
    }
    std::fs::write(path, log).with_context(|| format!("can't write {}", path.display()))
}

pub(super) fn run(args: &Args, output: Output) -> Result<()> {
    #[cfg(feature = "dpdk")]
    if let [side, core, socket] = &args.memif_engine[..] {
        return crate::bench::memif::run_engine(
            usize::from(side != "0"),
            core.parse()?,
            Path::new(socket),
        );
    }
    if cfg!(debug_assertions) {
        text::note("This is a debug build, whose figures mean little.");
    }
    let names = if args.names.is_empty() { &HEADLINE[..] } else { &args.names };
    let bench = Bench {
        is_interrupted: lab::interruption()?,
        progress: text::progress_bar(names.len() as u64),
        duration: args.duration,
    };
    let mut findings = Vec::new();
    let mut failures = Vec::new();
    for name in names.iter().take_while(|_| !bench.is_interrupted.load(Ordering::Relaxed)) {
        let label = name.to_possible_value().unwrap_or_default().get_name().to_owned();
        bench.progress.set_message(label.clone());
        match bench.run(*name) {
            Ok(found) => findings.extend(found),
            Err(error)
                if args.names.is_empty() && matches!(name, Name::AfXdp | Name::DpdkMemif) =>
            {
                text::note(format_args!("Skipping {label}: {error:#}"))
            }
            Err(error) => failures.push(format!("{label}: {error:#}")),
        }
        bench.progress.inc(1);
    }
    bench.progress.finish_and_clear();
    let processors = std::fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    let model = processors
        .lines()
        .find_map(|line| Some(line.strip_prefix("model name")?.split_once(": ")?.1))
        .unwrap_or(std::env::consts::ARCH);
    let machine = format!(
        "{model}, {} cores, {} kernels",
        std::thread::available_parallelism()?,
        plesio_dataplane::Kernels::best().name()
    );
    output.report(&json!({ "machine": machine, "results": findings }), |_| {
        let latencies = Some(latency_rows(&findings))
            .filter(|rows| !rows.is_empty())
            .map(|rows| format!("\n\n{}", text::table(&LATENCY_HEADER, rows)));
        format!(
            "{machine}\n\n{}{}{}",
            text::table(&HEADER, findings.iter().map(row)),
            notes(&findings).map(|note| format!("\n  {note}")).collect::<String>(),
            latencies.unwrap_or_default()
        )
    });
    args.report.iter().try_for_each(|path| write_report(path, &machine, &findings))?;
    args.histograms.iter().try_for_each(|path| write_histograms(path, &findings))?;
    ensure!(failures.is_empty(), "{}", failures.join("; "));
    ensure!(!bench.is_interrupted.load(Ordering::Relaxed), "interrupted");
    Ok(())
}
