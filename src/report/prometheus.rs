//! A report's JSON in Prometheus's text format.

use std::fmt::Write;

use plesio_dataplane::Defect;
use serde_json::{Value, json};

use super::Topic;
use super::render::entries;

enum Source {
    Counter,
    /// With the factor that gives base units.
    Gauge(f64),
    /// 1 if the field has this value.
    Is(&'static str),
    /// A series for each of these, with this label: 1 if the field is it, or lists it.
    Each(&'static str, fn() -> Value),
}

use Source::{Counter, Each, Gauge, Is};

const MICRO: Source = Gauge(1e-6);

/// Each metric's name, its JSON pointer, its kind and its help.
#[rustfmt::skip]
fn metrics(topic: Topic) -> &'static [(&'static str, &'static str, Source, &'static str)] {
    match topic {
        // G.826 takes seconds back when they prove unavailable, so those three are gauges.
        Topic::Pseudowire => &[
            ("up", "/state", Is("up"), "Whether the far end's bits are being played"),
            ("alarm", "/alarms", Each("alarm", || json!(Defect::ALL)), "Whether the alarm is raised"),
            ("sent_packets_total", "/counters/tx", Counter, "Packets sent"),
            ("received_packets_total", "/counters/rx", Counter, "Packets received"),
            ("missing_packets_total", "/counters/missing", Counter, "Packets not there when their turn came"),
            ("reordered_packets_total", "/counters/reordered", Counter, "Packets overtaken, but in time"),
            ("late_packets_total", "/counters/late", Counter, "Packets that came after their turn"),
            ("duplicate_packets_total", "/counters/duplicate", Counter, "Packets that came twice"),
            ("malformed_packets_total", "/counters/malformed", Counter, "Packets that could not be used"),
            ("stray_packets_total", "/counters/stray", Counter, "Packets of another circuit"),
            ("shed_packets_total", "/counters/rx_shed", Counter, "Packets dropped while it was shed"),
            ("underruns_total", "/counters/underruns", Counter, "Underruns of the jitter buffer"),
            ("overruns_total", "/counters/overruns", Counter, "Overruns of the jitter buffer"),
            ("recentres_total", "/counters/recentres", Counter, "Times that the buffer was centred again"),
            ("restarts_total", "/counters/restarts", Counter, "Times that the far end began a new sequence"),
            ("outages_total", "/counters/outages", Counter, "Times that playout entered the loss state"),
            ("send_drops_total", "/counters/tx_dropped", Counter, "Packets for which the uplink had no room"),
            ("slips_total", "/counters/slips", Counter, "Frames repeated or dropped to follow a clock"),
            ("errored_seconds", "/performance/es", Gauge(1.0), "G.826 errored seconds"),
            ("severely_errored_seconds", "/performance/ses", Gauge(1.0), "G.826 severely errored seconds"),
            ("unavailable_seconds", "/performance/uas", Gauge(1.0), "G.826 unavailable seconds"),
            ("buffer_fill_seconds", "/fill/mean_us", MICRO, "Mean wait in the jitter buffer"),
            ("buffer_least_fill_seconds", "/fill/min_us", MICRO, "Shortest wait in the last half second"),
            ("delay_variation_p99_seconds", "/delay_variation/p99_us", MICRO, "Delay variation since the last clearing"),
        ],
        Topic::Line => &[
            ("alarm", "/alarms", Each("alarm", || json!(["los", "ais", "lof", "rai", "lomf"])), "Whether the line has the alarm"),
            ("clock_state", "/clock/state", Each("state", || json!(["free-run", "acquiring", "locked", "holdover"])), "The state of its clock"),
            ("clock_offset_ratio", "/clock/offset_ppm", MICRO, "Its clock's offset from the nominal rate"),
            ("crc_errors_total", "/counters/crc_errors", Counter, "Blocks received with a wrong CRC"),
            ("frame_losses_total", "/counters/frame_losses", Counter, "Losses of frame alignment"),
            ("framing_errors_total", "/counters/framing_errors", Counter, "Wrong frame alignment words"),
            ("remote_crc_errors_total", "/counters/remote_crc_errors", Counter, "Blocks that the customer received with errors"),
            ("device_overruns_total", "/device/overruns", Counter, "Times that bits to or from the device were dropped"),
            ("device_underruns_total", "/device/underruns", Counter, "Times that bits to or from the device were filled in"),
            ("pattern_errors_total", "/bert/errors", Counter, "Wrong bits in the test pattern"),
        ],
        Topic::Neighbor => &[("up", "/state", Is("operational"), "Whether the LDP session is up")],
        Topic::Lsp => &[("up", "/state", Is("up"), "Whether the LSP is up")],
        Topic::TeLink => &[("load_ratio", "/load", Gauge(1.0), "The share of the link that is reserved")],
        Topic::Uplink => &[
            ("up", "/state", Is("up"), "Whether it is open and has a carrier"),
            ("sent_packets_total", "/tx", Counter, "Packets sent"),
            ("received_packets_total", "/rx", Counter, "Packets received"),
            ("stray_packets_total", "/stray", Counter, "Packets with a label that no pseudowire has"),
            ("foreign_frames_total", "/foreign", Counter, "Frames that were not MPLS, or were for another address or VLAN"),
            ("send_drops_total", "/tx_dropped", Counter, "Packets dropped on the way out"),
            ("receive_drops_total", "/rx_dropped", Counter, "Packets dropped on the way in"),
        ],
        Topic::Worker => &[
            ("load_ratio", "/load", Gauge(1.0), "The share of the last second that it was awake"),
            ("overloads_total", "/overloads", Counter, "Times that it fell behind"),
            ("shed_circuits", "/shed", Gauge(1.0), "Circuits that it has stopped, to keep up with the others"),
        ],
    }
}

fn quoted(value: &Value) -> String {
    let text = value
        .as_str()
        .map_or_else(|| value.to_string(), |text| crate::text::printable(text).into_owned());
    format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n"))
}

/// LSPs from different nodes may share a name.
fn labels(topic: Topic, entry: &Value) -> String {
    let keys: &[&str] = match topic {
        Topic::Neighbor => &["address"],
        Topic::Lsp => &["name", "ingress", "id"],
        _ => &["name"],
    };
    keys.iter().map(|key| format!("{key}={}", quoted(&entry[key]))).collect::<Vec<_>>().join(",")
}

pub(crate) fn render(report: &Value) -> String {
    let mut text = String::new();
    for &topic in <Topic as clap::ValueEnum>::value_variants() {
        let entries: Vec<_> =
            entries(report, topic).iter().map(|entry| (labels(topic, entry), entry)).collect();
        for (name, pointer, source, help) in metrics(topic) {
            let name = format!("plesio_{}_{name}", topic.key().trim_end_matches('s'));
            let kind = if matches!(source, Counter) { "counter" } else { "gauge" };
            let _ = writeln!(text, "# HELP {name} {help}.\n# TYPE {name} {kind}");
            let choices = if let Each(_, choices) = source { choices() } else { Value::Null };
            for (labels, field) in
                entries.iter().filter_map(|(labels, entry)| Some((labels, entry.pointer(pointer)?)))
            {
                let _ = match (source, field.as_f64()) {
                    (Is(wanted), _) => {
                        writeln!(text, "{name}{{{labels}}} {}", u8::from(field == wanted))
                    }
                    (Each(label, _), _) => {
                        choices.as_array().into_iter().flatten().try_for_each(|choice| {
                            let has_it = field == choice
                                || field.as_array().is_some_and(|all| all.contains(choice));
                            writeln!(
                                text,
                                "{name}{{{labels},{label}={}}} {}",
                                quoted(choice),
                                u8::from(has_it)
                            )
                        })
                    }
                    (Counter, Some(_)) => writeln!(text, "{name}{{{labels}}} {field}"),
                    (Gauge(factor), Some(value)) => {
                        writeln!(text, "{name}{{{labels}}} {}", value * factor)
                    }
                    (_, None) => Ok(()),
                };
            }
        }
    }
    text
}
