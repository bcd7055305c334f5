//! A report in Prometheus's text format.

use std::fmt::{Display, Write};

use plesio_control::gmpls::LspState;
use plesio_control::ldp::SessionState;
use plesio_dataplane::{Alarm, ClockState, Defect, TimestampSource};

use super::Report;
use super::circuits::{LineReport, PseudowireReport};
use super::host::{UplinkReport, UplinkState, WorkerReport};
use super::reasons::State;
use super::render::cell_of;
use super::signalling::{LspReport, NeighborReport, TeLinkReport};
use super::time_base::{TimeBaseReport, TimeSource};
use crate::text::printable;

const MICRO: f64 = 1e-6;
const LINE_ALARMS: [Alarm; 5] = [Alarm::Los, Alarm::Ais, Alarm::Lof, Alarm::Rai, Alarm::Lomf];
const CLOCK_STATES: [ClockState; 4] =
    [ClockState::FreeRun, ClockState::Acquiring, ClockState::Locked, ClockState::Holdover];
const TIMESTAMP_SOURCES: [TimestampSource; 3] =
    [TimestampSource::Worker, TimestampSource::Socket, TimestampSource::Xdp];
const TIME_SOURCES: [TimeSource; 2] = [TimeSource::Raw, TimeSource::System];

/// Where a metric gets its value. An entry for which that is None has no series.
enum Source<T> {
    Counter(fn(&T) -> Option<u64>),
    /// In base units.
    Gauge(fn(&T) -> Option<f64>),
    /// 1 or 0.
    Flag(fn(&T) -> Option<bool>),
    /// A flag for each value of one more label. The second function gets the value's index.
    Each(&'static str, fn() -> Vec<String>, fn(&T, usize) -> Option<bool>),
}

use Source::{Counter, Each, Flag, Gauge};

/// The end of its name, its source and its help.
type Metric<T> = (&'static str, Source<T>, &'static str);

// G.826 takes seconds back when they prove unavailable, so those three are gauges.
#[rustfmt::skip]
const PSEUDOWIRE: &[Metric<PseudowireReport>] = &[
    ("up", Flag(|it| Some(it.state == State::Up)), "Whether the far end's bits are being played"),
    ("alarm", Each("alarm", || words(Defect::ALL), |it, index| Some(it.monitoring.as_ref()?.alarms.contains(&Defect::ALL[index]))), "Whether the alarm is raised"),
    ("sent_packets_total", Counter(|it| Some(it.counters.tx)), "Packets sent"),
    ("received_packets_total", Counter(|it| Some(it.counters.rx)), "Packets received"),
    ("missing_packets_total", Counter(|it| Some(it.counters.missing)), "Packets not there when their turn came"),
    ("reordered_packets_total", Counter(|it| Some(it.counters.reordered)), "Packets overtaken, but in time"),
    ("late_packets_total", Counter(|it| Some(it.counters.late)), "Packets that came after their turn"),
    ("duplicate_packets_total", Counter(|it| Some(it.counters.duplicate)), "Packets that came twice"),
    ("malformed_packets_total", Counter(|it| Some(it.counters.malformed)), "Packets that could not be used"),
    ("stray_packets_total", Counter(|it| Some(it.counters.stray)), "Packets of another circuit"),
    ("shed_packets_total", Counter(|it| Some(it.counters.rx_shed)), "Packets dropped while it was shed"),
    ("underruns_total", Counter(|it| Some(it.counters.underruns)), "Underruns of the jitter buffer"),
    ("overruns_total", Counter(|it| Some(it.counters.overruns)), "Overruns of the jitter buffer"),
    ("recentres_total", Counter(|it| Some(it.counters.recentres)), "Times that the buffer was centred again"),
    ("restarts_total", Counter(|it| Some(it.counters.restarts)), "Times that the far end began a new sequence"),
    ("outages_total", Counter(|it| Some(it.counters.outages)), "Times that playout entered the loss state"),
    ("send_drops_total", Counter(|it| Some(it.counters.tx_dropped)), "Packets for which the uplink had no room"),
    ("slips_total", Counter(|it| Some(it.counters.slips)), "Frames repeated or dropped to follow a clock"),
    ("errored_seconds", Gauge(|it| Some(it.performance()?.es.into())), "G.826 errored seconds"),
    ("severely_errored_seconds", Gauge(|it| Some(it.performance()?.ses.into())), "G.826 severely errored seconds"),
    ("unavailable_seconds", Gauge(|it| Some(it.performance()?.uas.into())), "G.826 unavailable seconds"),
    ("buffer_fill_seconds", Gauge(|it| Some(it.fill?.mean_us * MICRO)), "Mean wait in the jitter buffer"),
    ("buffer_least_fill_seconds", Gauge(|it| Some(it.fill?.min_us * MICRO)), "Shortest wait in the last half second"),
    ("delay_variation_p99_seconds", Gauge(|it| Some(it.delay_variation?.p99_us * MICRO)), "Delay variation since the last clearing"),
];

#[rustfmt::skip]
const LINE: &[Metric<LineReport>] = &[
    ("alarm", Each("alarm", || words(&LINE_ALARMS), |it, index| Some(it.alarms.contains(&LINE_ALARMS[index]))), "Whether the line has the alarm"),
    ("clock_state", Each("state", || words(&CLOCK_STATES), |it, index| Some(it.clock.state == CLOCK_STATES[index])), "The state of its clock"),
    ("clock_offset_ratio", Gauge(|it| Some(it.clock.offset_ppm * MICRO)), "Its clock's offset from the nominal rate"),
    ("clock_phase_error_seconds", Gauge(|it| Some(it.clock.error?.phase_us * MICRO)), "Its recovered clock's estimated error in time"),
    ("clock_frequency_error_ratio", Gauge(|it| Some(it.clock.error?.frequency_ppb * 1e-9)), "Its recovered clock's estimated error in rate"),
    ("crc_errors_total", Counter(|it| Some(it.counters.crc_errors)), "Blocks received with a wrong CRC"),
    ("frame_losses_total", Counter(|it| Some(it.counters.frame_losses)), "Losses of frame alignment"),
    ("framing_errors_total", Counter(|it| Some(it.counters.framing_errors)), "Wrong frame alignment words"),
    ("remote_crc_errors_total", Counter(|it| Some(it.counters.remote_crc_errors)), "Blocks that the customer received with errors"),
    ("device_overruns_total", Counter(|it| Some(it.device?.overruns)), "Times that bits to or from the device were dropped"),
    ("device_underruns_total", Counter(|it| Some(it.device?.underruns)), "Times that bits to or from the device were filled in"),
    ("pattern_errors_total", Counter(|it| Some(it.bert.as_ref()?.errors)), "Wrong bits in the test pattern"),
];

#[rustfmt::skip]
const NEIGHBOR: &[Metric<NeighborReport>] = &[
    ("up", Flag(|it| Some(it.state == SessionState::Operational)), "Whether the LDP session is up"),
];

#[rustfmt::skip]
const LSP: &[Metric<LspReport>] = &[
    ("up", Flag(|it| Some(it.state == LspState::Up)), "Whether the LSP is up"),
];

#[rustfmt::skip]
const TE_LINK: &[Metric<TeLinkReport>] = &[
    ("load_ratio", Gauge(|it| Some(it.usage.as_ref()?.load)), "The share of the link that is reserved"),
];

#[rustfmt::skip]
const UPLINK: &[Metric<UplinkReport>] = &[
    ("up", Flag(|it| Some(it.link.as_ref()?.state == UplinkState::Up)), "Whether it is open and has a carrier"),
    ("sent_packets_total", Counter(|it| Some(it.status.tx)), "Packets sent"),
    ("received_packets_total", Counter(|it| Some(it.status.rx)), "Packets received"),
    ("stray_packets_total", Counter(|it| Some(it.status.stray)), "Packets with a label that no pseudowire has"),
    ("foreign_frames_total", Counter(|it| Some(it.status.foreign)), "Frames that were not MPLS, or were for another address or VLAN"),
    ("send_drops_total", Counter(|it| Some(it.status.tx_dropped)), "Packets dropped on the way out"),
    ("receive_drops_total", Counter(|it| Some(it.status.rx_dropped)), "Packets dropped on the way in"),
    ("timestamps", Each("source", || words(&TIMESTAMP_SOURCES), |it, index| Some(it.status.timestamps == Some(TIMESTAMP_SOURCES[index]))), "Who notes when its packets arrive"),
    ("unstamped_frames_total", Counter(|it| Some(it.status.unstamped)), "Frames whose stamp from the kernel was missing or implausible"),
];

#[rustfmt::skip]
const WORKER: &[Metric<WorkerReport>] = &[
    ("load_ratio", Gauge(|it| Some(it.load)), "The share of the last second that it was awake"),
    ("overloads_total", Counter(|it| Some(it.overloads)), "Times that it fell behind"),
    ("shed_circuits", Gauge(|it| Some(it.shed as f64)), "Circuits that it has stopped, to keep up with the others"),
];

#[rustfmt::skip]
const TIME_BASE: &[Metric<TimeBaseReport>] = &[
    ("source", Each("source", || words(&TIME_SOURCES), |it, index| Some(it.source == TIME_SOURCES[index])), "Which clock sets the rate"),
    ("correction_ratio", Gauge(|it| Some(it.correction_ppm * MICRO)), "How much faster than the oscillator the circuits are paced"),
    ("system_offset_ratio", Gauge(|it| Some(it.system_ppm? * MICRO)), "How much faster than the oscillator the system clock runs"),
];

pub(crate) fn render(report: &Report) -> String {
    let mut text = String::new();
    let out = &mut text;
    write_topic(out, "pseudowire", &report.pseudowires, PSEUDOWIRE, |it| label("name", &it.name));
    write_topic(out, "line", &report.lines, LINE, |it| label("name", &it.name));
    write_topic(out, "neighbor", &report.neighbors, NEIGHBOR, |it| label("address", it.address));
    // LSPs from different nodes may share a name.
    write_topic(out, "lsp", &report.lsps, LSP, |it| {
        [label("name", &it.name), label("ingress", it.ingress), label("id", it.id)].join(",")
    });
    write_topic(out, "te_link", &report.te_links, TE_LINK, |it| label("name", &it.name));
    write_topic(out, "uplink", &report.uplinks, UPLINK, |it| label("name", &it.name));
    write_topic(out, "worker", &report.workers, WORKER, |it| label("name", &it.name));
    write_topic(out, "time_base", &report.time_bases(), TIME_BASE, |it| {
        label("setting", &it.setting)
    });
    text
}

/// The values as the JSON spells them.
fn words<T: serde::Serialize>(values: &[T]) -> Vec<String> {
    values.iter().map(cell_of).collect()
}

fn label(key: &str, value: impl Display) -> String {
    let escaped = printable(&value.to_string()).replace('\\', "\\\\").replace('"', "\\\"");
    format!("{key}=\"{escaped}\"")
}

fn write_topic<T>(
    text: &mut String,
    topic: &str,
    entries: &Option<Vec<T>>,
    metrics: &[Metric<T>],
    labels_of: fn(&T) -> String,
) {
    let entries: Vec<(String, &T)> =
        entries.iter().flatten().map(|it| (labels_of(it), it)).collect();
    for (ending, source, help) in metrics {
        let name = format!("plesio_{topic}_{ending}");
        let kind = if matches!(source, Counter(_)) { "counter" } else { "gauge" };
        let _ = writeln!(text, "# HELP {name} {help}.\n# TYPE {name} {kind}");
        let choices: Vec<String> = match source {
            Each(key, values, _) => values().iter().map(|value| label(key, value)).collect(),
            _ => Vec::new(),
        };
        for (labels, entry) in &entries {
            match source {
                Counter(read) => write_series(text, &name, labels, read(entry)),
                Gauge(read) => write_series(text, &name, labels, read(entry)),
                Flag(read) => write_series(text, &name, labels, read(entry).map(u8::from)),
                Each(_, _, read) => {
                    for (index, choice) in choices.iter().enumerate() {
                        let labels = format_args!("{labels},{choice}");
                        write_series(text, &name, labels, read(entry, index).map(u8::from));
                    }
                }
            }
        }
    }
}

fn write_series(text: &mut String, name: &str, labels: impl Display, value: Option<impl Display>) {
    if let Some(value) = value {
        let _ = writeln!(text, "{name}{{{labels}}} {value}");
    }
}
