//! A report for people: a table for each topic.

use super::Report;
use super::circuits::{LineReport, PseudowireReport};
use super::host::{UplinkReport, WorkerReport};
use super::render::cell_of;
use super::signalling::{LspReport, NeighborReport, TeLinkReport};
use super::time_base::TimeBaseReport;
use crate::text::{printable, table};

/// Its heading, and what it shows of an entry. The first column names the entry.
type Column<T> = (&'static str, fn(&T) -> String);

const PSEUDOWIRE: &[Column<PseudowireReport>] = &[
    ("PSEUDOWIRE", |it| cell_of(&it.name)),
    ("STATE", |it| cell_of(&it.state)),
    ("SERVICE", |it| cell_of(&it.service)),
    ("PEER", |it| cell_of(&it.peer)),
    ("IN", |it| cell_of(&it.in_label)),
    ("OUT", |it| cell_of(&it.out_label)),
    ("TX", |it| cell_of(&it.counters.tx)),
    ("RX", |it| cell_of(&it.counters.rx)),
    ("MISSING", |it| cell_of(&it.counters.missing)),
    ("FILL µs", |it| cell_of(&it.fill.map(|fill| fill.mean_us))),
    ("ES", |it| cell_of(&it.performance().map(|performance| performance.es))),
    ("ALARMS", |it| cell_of(&it.monitoring.as_ref().map(|monitoring| &monitoring.alarms))),
];

const LINE: &[Column<LineReport>] = &[
    ("LINE", |it| cell_of(&it.name)),
    ("TYPE", |it| cell_of(&it.line_type)),
    ("FRAMING", |it| cell_of(&it.framing)),
    ("DRIVER", |it| cell_of(&it.driver)),
    ("ALARMS", |it| cell_of(&it.alarms)),
    ("CLOCK", |it| cell_of(&it.clock.mode)),
    ("STATE", |it| cell_of(&it.clock.state)),
    ("PPM", |it| cell_of(&it.clock.offset_ppm)),
    ("±PPB", |it| cell_of(&it.clock.error.map(|error| error.frequency_ppb.ceil() as u64))),
    ("SYNC", |it| cell_of(&it.bert.as_ref().map(|bert| bert.sync))),
    ("BIT ERRORS", |it| cell_of(&it.bert.as_ref().map(|bert| bert.errors))),
    ("TEST", |it| cell_of(&it.testing.as_ref().map(|testing| &testing.test))),
];

const NEIGHBOR: &[Column<NeighborReport>] = &[
    ("NEIGHBOR", |it| cell_of(&it.address)),
    ("STATE", |it| cell_of(&it.state)),
    ("ROLE", |it| cell_of(&it.role)),
    ("UP s", |it| cell_of(&it.uptime_s)),
    ("MD5", |it| cell_of(&it.md5)),
    ("PSEUDOWIRES", |it| cell_of(&it.pseudowires)),
    ("MAPPINGS", |it| cell_of(&it.mappings)),
];

const LSP: &[Column<LspReport>] = &[
    ("LSP", |it| cell_of(&it.name)),
    ("STATE", |it| cell_of(&it.state)),
    ("SIGNAL", |it| cell_of(&it.connection.as_ref().map(|connection| &connection.signal))),
    ("ROLE", |it| cell_of(&it.role)),
    ("PROTOCOL", |it| cell_of(&it.request.as_ref().map(|request| request.protocol))),
    ("INGRESS", |it| cell_of(&it.ingress)),
    ("EGRESS", |it| cell_of(&it.egress)),
    ("ID", |it| cell_of(&it.id)),
    ("FROM", |it| cell_of(&it.connection.as_ref().and_then(|it| Some(&it.from.as_ref()?.link)))),
    ("TO", |it| cell_of(&it.connection.as_ref().and_then(|it| Some(&it.to.as_ref()?.link)))),
];

const TE_LINK: &[Column<TeLinkReport>] = &[
    ("TE-LINK", |it| cell_of(&it.name)),
    ("TYPE", |it| cell_of(&it.link_type)),
    ("NEIGHBOR", |it| cell_of(&it.neighbor)),
    ("CONTROL", |it| cell_of(&it.usage.as_ref().map(|usage| &usage.control))),
    ("LSPS", |it| cell_of(&it.usage.as_ref().map(|usage| usage.lsps))),
    ("LOAD", |it| cell_of(&it.usage.as_ref().map(|usage| usage.load))),
];

const UPLINK: &[Column<UplinkReport>] = &[
    ("UPLINK", |it| cell_of(&it.name)),
    ("STATE", |it| cell_of(&it.link.as_ref().map(|link| link.state))),
    ("DRIVER", |it| cell_of(&it.driver)),
    ("INTERFACE", |it| cell_of(&it.interface)),
    ("MODE", |it| cell_of(&it.status.mode)),
    ("TIMESTAMPS", |it| cell_of(&it.status.timestamps)),
    ("TX", |it| cell_of(&it.status.tx)),
    ("RX", |it| cell_of(&it.status.rx)),
    ("STRAY", |it| cell_of(&it.status.stray)),
    ("FOREIGN", |it| cell_of(&it.status.foreign)),
    ("TX DROPPED", |it| cell_of(&it.status.tx_dropped)),
    ("RX DROPPED", |it| cell_of(&it.status.rx_dropped)),
];

const WORKER: &[Column<WorkerReport>] = &[
    ("WORKER", |it| cell_of(&it.name)),
    ("LINES", |it| cell_of(&it.lines)),
    ("PRIORITY", |it| cell_of(&it.priority)),
    ("LOAD", |it| cell_of(&it.load)),
    ("LATE p99 µs", |it| cell_of(&it.lateness.p99_us)),
    ("LATE max µs", |it| cell_of(&it.lateness.max_us)),
    ("OVERLOADS", |it| cell_of(&it.overloads)),
    ("SHED", |it| cell_of(&it.shed)),
];

const TIME_BASE: &[Column<TimeBaseReport>] = &[
    ("TIME BASE", |it| cell_of(&it.source)),
    ("SETTING", |it| cell_of(&it.setting)),
    ("CORRECTION ppm", |it| cell_of(&it.correction_ppm)),
    ("SYSTEM ppm", |it| cell_of(&it.system_ppm)),
];

/// Each table is followed by the reasons of its entries.
pub(crate) fn render(report: &Report) -> String {
    let sections = [
        section(&report.pseudowires, PSEUDOWIRE, |it| it.reason.as_deref()),
        section(&report.lines, LINE, |it| it.reason.as_deref()),
        section(&report.neighbors, NEIGHBOR, |it| it.reason.as_deref()),
        section(&report.lsps, LSP, |it| it.reason.as_deref()),
        section(&report.te_links, TE_LINK, |it| it.reason.as_deref()),
        section(&report.uplinks, UPLINK, |it| it.link.as_ref()?.reason.as_deref()),
        section(&report.workers, WORKER, |it| it.reason.as_deref()),
        section(&report.time_bases(), TIME_BASE, |it| Some(&it.reason)),
    ];
    let sections: Vec<String> = sections.into_iter().flatten().collect();
    if sections.is_empty() {
        return "There is nothing of this kind.".to_owned();
    }
    sections.join("\n\n")
}

fn section<T>(
    entries: &Option<Vec<T>>,
    columns: &[Column<T>],
    reason: fn(&T) -> Option<&str>,
) -> Option<String> {
    let entries = entries.as_deref().filter(|entries| !entries.is_empty())?;
    let headings: Vec<&str> = columns.iter().map(|(heading, _)| *heading).collect();
    let rows = entries.iter().map(|entry| columns.iter().map(|(_, show)| show(entry)).collect());
    let mut text = table(&headings, rows);
    let (_, name) = columns[0];
    for entry in entries {
        if let Some(reason) = reason(entry) {
            text += &format!("\n  {}: {}", name(entry), printable(reason));
        }
    }
    Some(text)
}

/// The used and free timeslots of each TE link.
pub(crate) fn maps(report: &Report) -> String {
    let mut text = String::new();
    for link in report.te_links.iter().flatten() {
        if let Some(usage) = link.usage.as_ref().filter(|usage| !usage.map.is_empty()) {
            text += &format!("\n\n{}\n  {}", printable(&link.name), usage.map.join("\n  "));
        }
    }
    text
}
