//! Takes a snapshot of the daemon and its workers, as a typed report.
//!
//! The circuits are read a batch at a time. Once it is whole, a snapshot refers to nothing else, and
//! is turned into JSON or metrics on another thread.

use std::ops::Range;
use std::time::Duration;

use anyhow::{Result, bail};
use clap::ValueEnum;
use plesio_dataplane::ClockState;

use super::access::Access;
use super::node::Node;
use super::roster::Roster;
use super::survey::Survey;
use crate::UsageError;
use crate::config::{LineDriver, suggest};
use crate::control_socket::{Histograms, Phase, Row, Totals};
use crate::forwarder::{
    Command, Event, LineReading, PseudowireReading, Reader, Readings, WorkerStatus,
};
use crate::report::baseline::Counted;
use crate::report::render::cell_of;
use crate::report::{
    LineReport, Monitoring, PseudowireReport, Report, Testing, Topic, UplinkReport, WorkerReport,
    pseudowire_state,
};

/// Where a report's counters count from.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Counting {
    SinceStart,
    SinceClear,
    /// From the start; and the counters are cleared as they are read.
    UntilClear,
}

impl Counting {
    fn apply<T: Counted>(self, mut entry: T, node: &mut Node) -> T {
        match self {
            Counting::SinceStart => {}
            Counting::SinceClear => node.baselines.subtract(&mut entry),
            Counting::UntilClear => node.baselines.set(&mut entry),
        }
        entry
    }
}

/// Of one topic or all, and of one entry or all.
pub(super) async fn report(
    access: &mut Access<'_>,
    topic: Option<Topic>,
    name: Option<&str>,
    counting: Counting,
) -> Result<Report> {
    let mut report = Report::default();
    for &each in Topic::value_variants().iter().filter(|it| topic.is_none_or(|topic| topic == **it))
    {
        add_topic(&mut report, access, each, name, counting).await;
        let Some(name) = name.filter(|_| report.names(each).is_empty()) else { continue };
        add_topic(&mut report, access, each, None, Counting::SinceStart).await;
        let names = report.names(each);
        let hint = suggest(name, names.iter().map(String::as_str));
        bail!(UsageError(format!("{name:?} is not among the {}; {hint}", each.key())));
    }
    Ok(report)
}

/// Returns how many entries it has cleared.
pub(super) async fn clear(
    access: &mut Access<'_>,
    topic: Option<Topic>,
    name: Option<&str>,
) -> Result<usize> {
    let report = report(access, topic, name, Counting::UntilClear).await?;
    let clear_variation = |node: &mut Node, pseudowire: &PseudowireReport| {
        let entry = &node.circuits.pseudowires[&pseudowire.name];
        node.forwarder.send(entry.worker, Command::ClearDelayVariation(entry.id));
    };
    access.for_each(report.pseudowires.iter().flatten(), clear_variation).await;
    let counted = [Topic::Pseudowire, Topic::Line, Topic::Uplink, Topic::Worker];
    Ok(counted.into_iter().map(|topic| report.names(topic).len()).sum())
}

async fn add_topic(
    report: &mut Report,
    access: &mut Access<'_>,
    topic: Topic,
    name: Option<&str>,
    counting: Counting,
) {
    let is_wanted = |each: &str| name.is_none_or(|name| name == each);
    match topic {
        Topic::Pseudowire => report.pseudowires = Some(pseudowires(access, name, counting).await),
        Topic::Line => report.lines = Some(lines(access, name, counting).await),
        Topic::Neighbor => {
            let mut neighbors = access.with(|node| node.ldp.neighbors());
            neighbors.retain(|neighbor| is_wanted(&neighbor.address.to_string()));
            report.neighbors = Some(neighbors);
        }
        Topic::Lsp => {
            let mut lsps = access.with(|node| node.gmpls.lsps().reports(node.config.router_id));
            lsps.retain(|lsp| is_wanted(&lsp.name));
            report.lsps = Some(lsps);
        }
        Topic::TeLink => {
            let mut links = access.with(|node| node.gmpls.lsps().link_reports());
            links.retain(|link| is_wanted(&link.name));
            report.te_links = Some(links);
        }
        Topic::Uplink => {
            let statuses = worker_statuses(access).await;
            report.uplinks = Some(access.with(|node| {
                let wanted = uplinks(node, &statuses).into_iter().filter(|it| is_wanted(&it.name));
                wanted.map(|uplink| counting.apply(uplink, node)).collect()
            }));
        }
        Topic::Worker => {
            let statuses = worker_statuses(access).await;
            report.workers = Some(access.with(|node| {
                let wanted = statuses.iter().filter(|it| is_wanted(&it.index.to_string()));
                wanted.map(|status| counting.apply(worker(node, status), node)).collect()
            }));
        }
        Topic::TimeBase => {
            let time_base = access.with(|node| node.time_base_report());
            report.time_base = is_wanted(&cell_of(&time_base.source)).then_some(time_base);
        }
    }
}

/// The ids of one entry, or of all.
fn ids<T>(roster: &Roster<T>, name: Option<&str>) -> Range<u32> {
    match name {
        Some(name) => roster.id_of(name).map_or(0..0, |id| id..id + 1),
        None => 0..roster.id_limit(),
    }
}

/// Hands over each batch of readings as it comes.
async fn run(
    access: &mut Access<'_>,
    mut survey: Survey,
    mut take: impl FnMut(&mut Node, Readings),
) {
    loop {
        access.with(|node| survey.ask(&node.circuits, &mut node.forwarder, &node.config));
        if survey.is_done() {
            return;
        }
        let as_readings = |event| match event {
            Event::Readings(readings) => Some(readings),
            _ => None,
        };
        let readings = access.answer(as_readings).await;
        survey.note_answer();
        access.with(|node| take(node, readings));
    }
}

/// Entries that come in any order, each with its place in the config.
struct InConfigOrder<T> {
    entries: Vec<T>,
    places: Vec<usize>,
}

impl<T> InConfigOrder<T> {
    fn with_capacity(capacity: usize) -> InConfigOrder<T> {
        InConfigOrder {
            entries: Vec::with_capacity(capacity),
            places: Vec::with_capacity(capacity),
        }
    }

    fn push(&mut self, place: usize, entry: T) {
        self.entries.push(entry);
        self.places.push(place);
    }

    /// Entries are large and nearly always in order already, so they are swapped where they lie.
    fn finish(mut self) -> Vec<T> {
        let mut sorted = self.places.clone();
        sorted.sort_unstable();
        for index in 0..self.entries.len() {
            while self.places[index] != sorted[index] {
                let target = sorted.partition_point(|place| *place < self.places[index]);
                self.entries.swap(index, target);
                self.places.swap(index, target);
            }
        }
        self.entries
    }
}

/// What `describe` makes of one pseudowire, or of each.
async fn survey_pseudowires<T>(
    access: &mut Access<'_>,
    name: Option<&str>,
    describe: impl Fn(&mut Node, &PseudowireReading) -> Option<(usize, T)>,
) -> Vec<T> {
    let mut survey = Survey::new(Reader::Request);
    survey.pseudowires = access.with(|node| ids(&node.circuits.pseudowires, name));
    survey.reads_first_lines = true;
    let mut entries = InConfigOrder::with_capacity(survey.pseudowires.len());
    let take = |node: &mut Node, readings: Readings| {
        for (place, entry) in readings.pseudowires.iter().filter_map(|it| describe(node, it)) {
            entries.push(place, entry);
        }
    };
    run(access, survey, take).await;
    entries.finish()
}

async fn pseudowires(
    access: &mut Access<'_>,
    name: Option<&str>,
    counting: Counting,
) -> Vec<PseudowireReport> {
    let describe = |node: &mut Node, reading: &PseudowireReading| {
        // A reason can change without a change of labels.
        node.update_pseudowire(reading.id.0);
        let (place, report) = pseudowire(node, reading, name.is_some())?;
        Some((place, counting.apply(report, node)))
    };
    survey_pseudowires(access, name, describe).await
}

/// With its place in the config.
fn pseudowire(
    node: &Node,
    reading: &PseudowireReading,
    has_history: bool,
) -> Option<(usize, PseudowireReport)> {
    let (name, entry) = node.circuits.pseudowires.by_id(reading.id.0)?;
    let (place, _, config) = node.config.pseudowires.get_full(name)?;
    let status = reading.status.as_ref()?;
    let stray_label = node.forwarder.stray_label();
    let mut report =
        PseudowireReport::new(name, config, &node.config, &entry.signalling, status, stray_label);
    if let Some(micros) = reading.device_delay_us {
        let measured = Duration::from_secs_f64(micros / 1e6);
        report.delay_us = config.delay(&node.config, Some(measured)).as_micros() as u64;
    }
    report.monitoring = Some(Monitoring {
        alarms: entry.monitor.alarms(),
        performance: entry.monitor.total(),
        history: has_history.then(|| entry.monitor.quarters().copied().collect()),
    });
    Some((place, report))
}

async fn lines(access: &mut Access<'_>, name: Option<&str>, counting: Counting) -> Vec<LineReport> {
    let mut survey = Survey::new(Reader::Request);
    survey.lines = access.with(|node| ids(&node.circuits.lines, name));
    let mut entries = InConfigOrder::with_capacity(survey.lines.len());
    let take = |node: &mut Node, readings: Readings| {
        for reading in readings.lines {
            if let Some((place, report)) = line(node, reading) {
                entries.push(place, counting.apply(report, node));
            }
        }
    };
    run(access, survey, take).await;
    entries.finish()
}

/// With its place in the config.
fn line(node: &Node, reading: LineReading) -> Option<(usize, LineReport)> {
    let (name, entry) = node.circuits.lines.by_id(reading.id.0)?;
    let (place, _, config) = node.config.lines.get_full(name)?;
    let mut report = LineReport::new(name, config, reading.status?);
    report.testing = Some(Testing { test: entry.test.map(|test| test.to_string()) });
    report.reason = node.gmpls.lsps().line_fault(config).or(report.reason);
    Some((place, report))
}

async fn worker_statuses(access: &mut Access<'_>) -> Vec<WorkerStatus> {
    let as_status = |event| match event {
        Event::Status(status) => Some(*status),
        _ => None,
    };
    loop {
        let taken_back = access.with(|node| node.uplinks.shares_taken_back);
        let mut statuses = access.ask_all(|| Command::ReadStatus, as_status).await;
        // A share that has come back meanwhile might be counted twice.
        if taken_back == access.with(|node| node.uplinks.shares_taken_back) {
            statuses.sort_by_key(|status| status.index);
            return statuses;
        }
    }
}

fn uplinks(node: &Node, workers: &[WorkerStatus]) -> Vec<UplinkReport> {
    let mut reports = Vec::new();
    for (index, (name, config)) in node.config.uplinks.iter().enumerate() {
        let shares = workers.iter().map(|worker| worker.uplinks[index].clone());
        let mut report =
            UplinkReport::new(name, config, shares.chain([node.uplinks.own_status(index)]));
        report.link = Some(node.uplinks.state(index));
        reports.push(report);
    }
    reports
}

fn worker(node: &Node, status: &WorkerStatus) -> WorkerReport {
    WorkerReport {
        name: status.index.to_string(),
        core: node.config.workers.cores.get(status.index).copied(),
        lines: node.circuits.lines.values().filter(|line| line.worker == status.index).count(),
        priority: node.real_time.worker_priority,
        memory_locked: node.real_time.locks_memory,
        reason: node.real_time.shortfall.clone(),
        load: status.load,
        lateness: status.lateness,
        overloads: status.overloads,
        overloaded: status.is_overloaded,
        shed: status.shed,
    }
}

/// A row of `top` for each pseudowire.
pub(super) async fn overview(access: &mut Access<'_>) -> Vec<Row> {
    survey_pseudowires(access, None, |node, reading| row(node, reading)).await
}

/// With its place in the config.
fn row(node: &Node, reading: &PseudowireReading) -> Option<(usize, Row)> {
    let (name, entry) = node.circuits.pseudowires.by_id(reading.id.0)?;
    let (place, _, config) = node.config.pseudowires.get_full(name)?;
    let status = reading.status.as_ref()?;
    let line = reading.line_health?;
    let (state, reason) =
        pseudowire_state(config, &entry.signalling, status, node.forwarder.stray_label());
    let mut alarms: Vec<String> = line.alarm.iter().map(cell_of).collect();
    alarms.extend(entry.monitor.alarms().iter().map(cell_of));
    let row = Row {
        name: name.to_owned(),
        state: cell_of(&state),
        reason,
        alarms,
        fill_us: status.fill.map(|fill| fill.mean_us),
        buffer_us: config.circuit.treatment.jitter_buffer.as_secs_f64() * 1e6,
        variation_p99_us: status.delay_variation.map(|variation| variation.p99_us),
        clock: cell_of(&line.clock.state),
        offset_ppm: line.clock.offset_ppm,
        errored_seconds: entry.monitor.total().es,
        unavailable_seconds: entry.monitor.total().uas,
    };
    Some((place, row))
}

/// For the benchmarks.
pub(super) async fn totals(access: &mut Access<'_>) -> Totals {
    let mut totals = Totals::default();
    let mut survey = Survey::new(Reader::Request);
    survey.wants_status = |driver| matches!(driver, LineDriver::Pattern(_));
    access.with(|node| {
        let pseudowires = node.circuits.pseudowires.values();
        totals.signalled =
            pseudowires.filter(|it| it.signalling.out_label.is_some()).count() as u32;
        survey.lines = ids(&node.circuits.lines, None);
    });
    // A label counts once its worker has it.
    access.confirm().await;
    let take = |_: &mut Node, readings: Readings| {
        for bert in readings.lines.into_iter().filter_map(|line| line.status?.driver.bert) {
            totals.in_sync += u32::from(bert.sync);
            totals.bit_errors += bert.errors;
        }
    };
    run(access, survey, take).await;
    access.with(|node| {
        for worker in 0..node.forwarder.worker_count() {
            let (sheddings, shed) = node.forwarder.shedding(worker);
            totals.sheddings += sheddings;
            totals.shed += shed;
        }
    });
    totals
}

/// For the benchmarks: of the first worker, and its first line.
pub(super) async fn histograms(access: &mut Access<'_>) -> Histograms {
    access.with(|node| node.forwarder.send(0, Command::ReadHistograms));
    let as_histograms = |event| match event {
        Event::Histograms { lateness, delay } => Some(Histograms { lateness, delay }),
        _ => None,
    };
    access.answer(as_histograms).await
}

/// For the benchmarks: of the first worker's first line.
pub(super) async fn phase(access: &mut Access<'_>) -> Option<Phase> {
    access.with(|node| node.forwarder.send(0, Command::ReadClock));
    let as_clock = |event| match event {
        Event::Clock(clock, at) => Some((clock, at)),
        _ => None,
    };
    let (clock, at) = access.answer(as_clock).await;
    let clock = clock?;
    let is_locked = clock.state == ClockState::Locked;
    Some(Phase { at_ns: at.as_nanos(), phase_s: clock.phase_s, is_locked })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn entries_come_out_in_the_order_of_their_places(
            places in prop::collection::hash_set(0..100usize, 0..40),
        ) {
            let mut entries = InConfigOrder::with_capacity(0);
            for place in &places {
                entries.push(*place, *place);
            }
            let mut sorted = Vec::from_iter(places);
            sorted.sort();
            prop_assert_eq!(entries.finish(), sorted);
        }
    }
}
