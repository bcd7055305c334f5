//! The report for people: the same tables in a terminal and on a page.

use anyhow::Result;
use serde_json::{Value, json};

use super::Analysis;
use crate::html::{Axis, Page};
use crate::text;

const SHORT_LOG: usize = 40;
const MAX_PLOTS: usize = 32;

struct Section {
    title: String,
    header: Vec<&'static str>,
    rows: Vec<Vec<String>>,
}

fn cell(value: &Value) -> String {
    match value {
        Value::Null => "-".to_owned(),
        Value::String(text) => text.clone(),
        Value::Bool(is_so) => if *is_so { "yes" } else { "no" }.to_owned(),
        Value::Array(items) => items.iter().map(cell).collect::<Vec<_>>().join(", "),
        other => other.to_string(),
    }
}

fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

/// Each column has a heading and a key.
fn section<'a>(
    title: &str,
    columns: &[(&'static str, &str)],
    rows: impl IntoIterator<Item = &'a Value>,
) -> Section {
    Section {
        title: title.to_owned(),
        header: columns.iter().map(|column| column.0).collect(),
        rows: rows
            .into_iter()
            .map(|row| columns.iter().map(|column| cell(&row[column.1])).collect())
            .collect(),
    }
}

fn sections(report: &Value, has_whole_log: bool) -> impl Iterator<Item = Section> {
    let mut flows = Vec::new();
    let mut episodes = Vec::new();
    let mut counts = Vec::new();
    for (flow, number) in items(&report["flows"]).zip(1..) {
        let mut row = flow.clone();
        row["number"] = json!(number);
        for (key, bit) in [("l", "L"), ("r", "R")] {
            row[key] = flow[key]["count"].clone();
            for mut episode in items(&flow[key]["episodes"]).cloned() {
                episode["number"] = json!(number);
                episode["bit"] = json!(bit);
                episodes.push(episode);
            }
        }
        flows.push(row);
    }
    for protocol in ["ldp", "rsvp"] {
        let seen = report["messages"][protocol]
            .as_object()
            .into_iter()
            .flatten()
            .filter(|(_, count)| **count != 0);
        counts.extend(
            seen.map(|(kind, count)| json!({ "protocol": protocol, "kind": kind, "count": count })),
        );
    }
    let is_shown =
        |entry: &&Value| has_whole_log || entry["kind"] != "hello" && entry["kind"] != "keepalive";
    let log_len = if has_whole_log { usize::MAX } else { SHORT_LOG };
    let log = items(&report["log"]).filter(is_shown).take(log_len);
    let log_title = if has_whole_log {
        "Messages".to_owned()
    } else {
        format!(
            "Messages (at most {SHORT_LOG}, without hellos and keepalives; --messages lists all)"
        )
    };
    let flow = ("Flow", "number");
    let protocol = ("Protocol", "protocol");
    let kind = ("Message", "kind");
    let fec = ("Pseudowire", "fec");
    let from = ("From", "from");
    let to = ("To", "to");
    let label = ("Label", "label");
    let packets = ("Packets", "packets");
    [
        section(
            "Mismatches",
            &[fec, ("Between", "ends"), ("Why", "reason")],
            items(&report["mismatches"]),
        ),
        section(
            "TDM flows",
            &[
                flow,
                label,
                ("From", "source"),
                ("Likely service", "service"),
                ("Signalled", "signalled"),
                ("Bytes", "payload_bytes"),
                ("Packets/s", "packet_rate"),
            ],
            &flows,
        ),
        section(
            "Loss and defects",
            &[
                flow,
                packets,
                ("Missing", "missing"),
                ("Reordered", "reordered"),
                ("Duplicate", "duplicate"),
                ("Restarts", "restarts"),
                ("L episodes", "l"),
                ("R episodes", "r"),
            ],
            &flows,
        ),
        section(
            "Timing",
            &[
                flow,
                ("Clock offset (ppm)", "ppm"),
                ("Delay variation (ms)", "delay_variation_ms"),
                ("Sufficient buffer (ms)", "jitter_buffer_ms"),
            ],
            &flows,
        ),
        section(
            "Episodes",
            &[flow, ("Bit", "bit"), ("From (s)", "start_s"), ("To (s)", "end_s"), packets],
            &episodes,
        ),
        section(
            "Bindings",
            &[fec, from, to, ("Type", "type"), label, ("State", "state"), ("Status", "status")],
            items(&report["bindings"]),
        ),
        section("Message counts", &[protocol, kind, ("Count", "count")], &counts),
        section(
            &log_title,
            &[("Time (s)", "time_s"), from, to, protocol, kind, ("Detail", "detail")],
            log,
        ),
    ]
    .into_iter()
    .filter(|section| !section.rows.is_empty())
}

fn summary(report: &Value) -> String {
    format!(
        "Packets: {} in {:.3} s. TDM flows: {}. Other flows with a control word: {}. Pseudowire bindings: {}.",
        report["packets"],
        report["duration_s"].as_f64().unwrap_or(0.0),
        items(&report["flows"]).count(),
        report["other_flows"],
        items(&report["bindings"]).count(),
    )
}

pub(crate) fn tables(report: &Value, has_whole_log: bool) -> String {
    let mut all = summary(report);
    for Section { title, header, rows } in sections(report, has_whole_log) {
        all += &format!("\n\n{title}\n{}", text::table(&header, rows));
    }
    all
}

pub(crate) fn page(
    name: &str,
    analysis: &Analysis,
    report: &Value,
    has_whole_log: bool,
) -> Result<Page> {
    let mut page = Page::new(&format!("Analysis of {name}"));
    page.paragraph(&summary(report));
    for warning in &analysis.warnings {
        page.paragraph(&format!("Warning: {warning}"));
    }
    for Section { title, header, rows } in sections(report, has_whole_log) {
        page.heading(&title);
        page.table(&header, rows);
    }
    let timed = analysis
        .flows()
        .zip(1..)
        .filter_map(|(flow, number)| Some((number, flow.label(), flow.timing()?)));
    for (at, (number, label, timing)) in timed.take(MAX_PLOTS).enumerate() {
        if at == 0 {
            page.heading("Delay above the fastest packet");
        }
        let in_ms = |points: Vec<(f64, f64)>| {
            points.into_iter().map(|(time, delay)| (time, delay * 1e3)).collect()
        };
        page.plot(
            &format!("Flow {number}, label {label}"),
            Axis::linear("Time (s)"),
            Axis::linear("Delay (ms)"),
            &[("slowest", in_ms(timing.slowest)), ("fastest", in_ms(timing.fastest))],
        )?;
    }
    Ok(page)
}
