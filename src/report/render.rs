//! A report's JSON, for people: a table for each topic, or every field of one entry.

use clap::ValueEnum;
use serde_json::Value;

use super::Topic;
use crate::text::{printable, table};

/// Each column's heading, and the JSON pointer to its value.
pub(crate) fn columns(topic: Topic) -> &'static [(&'static str, &'static str)] {
    match topic {
        Topic::Pseudowire => &[
            ("PSEUDOWIRE", "/name"),
            ("STATE", "/state"),
            ("SERVICE", "/service"),
            ("PEER", "/peer"),
            ("IN", "/in_label"),
            ("OUT", "/out_label"),
            ("TX", "/counters/tx"),
            ("RX", "/counters/rx"),
            ("MISSING", "/counters/missing"),
            ("FILL µs", "/fill/mean_us"),
            ("ES", "/performance/es"),
            ("ALARMS", "/alarms"),
        ],
        Topic::Line => &[
            ("LINE", "/name"),
            ("TYPE", "/type"),
            ("FRAMING", "/framing"),
            ("DRIVER", "/driver"),
            ("ALARMS", "/alarms"),
            ("CLOCK", "/clock/mode"),
            ("STATE", "/clock/state"),
            ("PPM", "/clock/offset_ppm"),
            ("SYNC", "/bert/sync"),
            ("BIT ERRORS", "/bert/errors"),
            ("TEST", "/test"),
        ],
        Topic::Neighbor => &[
            ("NEIGHBOR", "/address"),
            ("STATE", "/state"),
            ("ROLE", "/role"),
            ("UP s", "/uptime_s"),
            ("MD5", "/md5"),
            ("PSEUDOWIRES", "/pseudowires"),
            ("MAPPINGS", "/mappings"),
        ],
        Topic::Lsp => &[
            ("LSP", "/name"),
            ("STATE", "/state"),
            ("SIGNAL", "/signal"),
            ("ROLE", "/role"),
            ("PROTOCOL", "/protocol"),
            ("INGRESS", "/ingress"),
            ("EGRESS", "/egress"),
            ("ID", "/id"),
            ("FROM", "/from/link"),
            ("TO", "/to/link"),
        ],
        Topic::TeLink => &[
            ("TE-LINK", "/name"),
            ("TYPE", "/type"),
            ("NEIGHBOR", "/neighbor"),
            ("CONTROL", "/control"),
            ("LSPS", "/lsps"),
            ("LOAD", "/load"),
        ],
        Topic::Uplink => &[
            ("UPLINK", "/name"),
            ("STATE", "/state"),
            ("DRIVER", "/driver"),
            ("INTERFACE", "/interface"),
            ("MODE", "/mode"),
            ("TX", "/tx"),
            ("RX", "/rx"),
            ("STRAY", "/stray"),
            ("FOREIGN", "/foreign"),
            ("TX DROPPED", "/tx_dropped"),
            ("RX DROPPED", "/rx_dropped"),
        ],
        Topic::Worker => &[
            ("WORKER", "/name"),
            ("LINES", "/lines"),
            ("PRIORITY", "/priority"),
            ("LOAD", "/load"),
            ("LATE p99 µs", "/lateness/p99_us"),
            ("LATE max µs", "/lateness/max_us"),
            ("OVERLOADS", "/overloads"),
            ("SHED", "/shed"),
        ],
    }
}

pub(crate) fn cell(value: Option<&Value>) -> String {
    match value.unwrap_or(&Value::Null) {
        Value::Null => "-".to_owned(),
        Value::Bool(flag) => if *flag { "yes" } else { "no" }.to_owned(),
        Value::String(text) => printable(text).into_owned(),
        Value::Array(items) if items.is_empty() => "-".to_owned(),
        Value::Array(items) => {
            items.iter().map(|item| cell(Some(item))).collect::<Vec<_>>().join(",")
        }
        Value::Number(number) => match number.as_f64().filter(|_| number.is_f64()) {
            Some(real) if real.abs() >= 100.0 => format!("{real:.0}"),
            Some(real) if real != 0.0 && real.abs() < 1e-3 => format!("{real:.2e}"),
            Some(real) => format!("{real:.3}"),
            None => number.to_string(),
        },
        other => printable(&other.to_string()).into_owned(),
    }
}

pub(crate) fn entries(report: &Value, topic: Topic) -> &[Value] {
    report[topic.key()].as_array().map_or(&[], Vec::as_slice)
}

/// Each table is followed by the reasons of its entries.
pub(crate) fn tables(report: &Value) -> String {
    let section = |topic: &Topic| {
        let columns = columns(*topic);
        let entries = Some(entries(report, *topic)).filter(|entries| !entries.is_empty())?;
        let rows = entries
            .iter()
            .map(|entry| columns.iter().map(|(_, pointer)| cell(entry.pointer(pointer))).collect());
        let explained = entries.iter().filter(|entry| entry["reason"].is_string());
        let reasons: String = explained
            .map(|entry| {
                format!("\n  {}: {}", cell(entry.pointer(columns[0].1)), cell(entry.get("reason")))
            })
            .collect();
        Some(
            table(&columns.iter().map(|(heading, _)| *heading).collect::<Vec<_>>(), rows)
                + &reasons,
        )
    };
    let sections: Vec<String> = Topic::value_variants().iter().filter_map(section).collect();
    if sections.is_empty() {
        "There is nothing of this kind.".to_owned()
    } else {
        sections.join("\n\n")
    }
}

/// The used and free timeslots of each TE link.
pub(crate) fn maps(report: &Value) -> String {
    let map = |link: &Value| {
        let rows = link["map"].as_array().filter(|rows| !rows.is_empty())?;
        let rows: Vec<String> = rows.iter().map(|row| cell(Some(row))).collect();
        Some(format!("\n\n{}\n  {}", cell(link.get("name")), rows.join("\n  ")))
    };
    entries(report, Topic::TeLink).iter().filter_map(map).collect()
}

fn history(quarters: &[Value]) -> Option<String> {
    let keys: Vec<&String> = quarters.first()?.as_object()?.keys().skip(1).collect();
    let headings: Vec<String> = ["UTC".to_owned()]
        .into_iter()
        .chain(keys.iter().map(|key| key.to_uppercase().replace('_', " ")))
        .collect();
    let row = |quarter: &Value| {
        let minutes = quarter["start"].as_u64().unwrap_or(0) / 60;
        [format!("{:02}:{:02}", minutes / 60 % 24, minutes % 60)]
            .into_iter()
            .chain(keys.iter().map(|key| cell(quarter.get(key))))
            .collect()
    };
    Some(format!(
        "\n{}",
        table(&headings.iter().map(String::as_str).collect::<Vec<_>>(), quarters.iter().map(row))
    ))
}

/// Leaves out what is null.
pub(crate) fn details(entry: &Value) -> String {
    let mut lines = Vec::new();
    outline(entry, "", &mut lines);
    lines.join("\n")
}

fn outline(entry: &Value, indent: &str, lines: &mut Vec<String>) {
    for (key, value) in
        entry.as_object().into_iter().flatten().filter(|(_, value)| !value.is_null())
    {
        let label =
            format!("{indent}{}", printable(&key.replace("_us", " (µs)").replace('_', " ")));
        match value {
            Value::Object(_) => {
                lines.push(label);
                outline(value, &format!("{indent}  "), lines);
            }
            Value::Array(quarters) if key == "history" => lines.extend(history(quarters)),
            Value::Array(rows) if key == "map" => {
                lines.push(label);
                lines.extend(rows.iter().map(|row| format!("{indent}  {}", cell(Some(row)))));
            }
            Value::Array(items) if items.iter().any(Value::is_object) => {
                for (item, number) in items.iter().zip(1..) {
                    lines.push(format!("{label} {number}"));
                    outline(item, &format!("{indent}  "), lines);
                }
            }
            _ => lines.push(format!("{label:<26} {}", cell(Some(value)))),
        }
    }
}
