//! `plesio check`.

use std::collections::HashMap;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use serde_json::{Value, json};

use super::Output;
use crate::config::{Config, LineDriver, PseudowireConfig, units};
use crate::host::{self, Survey};
use crate::report::render::cell;
use crate::{drivers, estimate, text};

const ETHERNET_HEADER_LEN: usize = 14;
const VLAN_TAG_LEN: usize = 4;
const MIN_FRAME_LEN: usize = 60;
/// The preamble, the check sequence and the gap between frames.
const WIRE_OVERHEAD: usize = 24;

/// A worker with a higher load can't catch up after a pause, and may shed circuits.
const HIGHEST_LOAD: f64 = 0.7;

const HEADER: [&str; 8] =
    ["PSEUDOWIRE", "SERVICE", "PAYLOAD", "FRAME", "PACKETS/s", "Mbit/s", "BUFFER", "DELAY"];
const LEGEND: &str = "Mbit/s is on the wire, each way. DELAY is from line to line, without the network's:\n\
    one packet's time, half the buffer, and what any device's driver adds.";
const NOT_TRANSPARENT: &str = "its device hides the framing, which we make anew: it is not transparent to timeslot 0 or the F-bit";

#[derive(clap::Args)]
pub(super) struct Args {
    /// The config file
    config: PathBuf,
    /// Also measure this host's pauses, inspect its settings, and say what to change
    #[arg(long)]
    host: bool,
    /// How long to measure for
    #[arg(long, value_name = "TIME", default_value = "3s", requires = "host", value_parser = units::duration)]
    duration: Duration,
}

fn describe(name: &str, pseudowire: &PseudowireConfig, config: &Config) -> Value {
    let service = &pseudowire.circuit.service;
    let buffer = pseudowire.circuit.treatment.jitter_buffer;
    let uplink = &config.uplinks[pseudowire.paths[0].uplink.unwrap_or(0)];
    let tag_len = if uplink.vlan.is_some() { VLAN_TAG_LEN } else { 0 };
    let frame_len = (ETHERNET_HEADER_LEN
        + tag_len
        + pseudowire.overhead(config)
        + service.header_len()
        + service.payload_len())
    .max(MIN_FRAME_LEN);
    let driver = &config.lines[&pseudowire.circuit.lines[0]].driver;
    let hides_framing = service.bundles().is_empty()
        && matches!(driver, LineDriver::Device { device, .. } if device.hides_framing());
    let micros = |time: Duration| time.as_nanos() as f64 / 1e3;
    json!({
        "name": name,
        "service": service.to_string(),
        "pw_type": service.pw_type(),
        "payload_bytes": service.payload_len(),
        "frame_bytes": frame_len,
        "packets_per_second": service.packet_rate(),
        "bandwidth_bps": (8.0 * (frame_len + WIRE_OVERHEAD) as f64 * service.packet_rate()).round() as u64,
        "packetization_us": micros(service.packet_time()),
        "jitter_buffer_us": micros(buffer),
        "delay_us": micros(pseudowire.delay(config, None)),
        "note": hides_framing.then_some(NOT_TRANSPARENT),
    })
}

/// The problems that would stop or harm `run`. They are not errors, since `replay` can use the config.
fn warnings(config: &Config) -> Vec<String> {
    let mut warnings = Vec::new();
    for (name, uplink) in &config.uplinks {
        if let Err(error) = drivers::probe_uplink(uplink, config.workers.count) {
            warnings.push(format!("uplink {name}: {error}"));
        }
    }
    let mut first_users = HashMap::new();
    for (name, line) in &config.lines {
        let LineDriver::Device { device, .. } = &line.driver else { continue };
        let Some(place) = device.place() else { continue };
        match first_users.get(&place) {
            Some(other) => warnings.push(format!("line {name}: line {other} has {place} too")),
            None => {
                first_users.insert(place, name);
            }
        }
    }
    warnings.extend(config.workers.throttling_warning());
    if let Err(error) = host::memory::ensure_room(estimate::memory(config)) {
        warnings.push(format!("on this host, {error}"));
    }
    let load = estimate::load(config);
    if load > HIGHEST_LOAD * config.workers.count as f64 {
        warnings.push(format!(
            "workers: these circuits may take {load:.1} cores, and an overloaded worker sheds its newest; \
             raise workers.count to {}, or use larger packets",
            (load / HIGHEST_LOAD).ceil()
        ));
    }
    warnings
}

fn row(entry: &Value) -> Vec<String> {
    let number = |key: &str| entry[key].as_f64().unwrap_or(0.0);
    let time = |key: &str| text::duration(Duration::from_secs_f64(number(key) / 1e6));
    let mut row: Vec<String> =
        ["name", "service", "payload_bytes", "frame_bytes"].map(|key| cell(entry.get(key))).into();
    row.push(format!("{:.1}", number("packets_per_second")));
    row.push(format!("{:.3}", number("bandwidth_bps") / 1e6));
    row.extend(["jitter_buffer_us", "delay_us"].map(time));
    row
}

fn render_pseudowires(pseudowires: &[Value]) -> String {
    if pseudowires.is_empty() {
        return String::new();
    }
    let table = text::table(&HEADER, pseudowires.iter().map(row));
    let noted = pseudowires.iter().filter(|entry| entry["note"].is_string());
    let note =
        |entry: &Value| format!("{}: {}.\n", cell(entry.get("name")), cell(entry.get("note")));
    format!("{table}\n\n{LEGEND}\n{}", noted.map(note).collect::<String>())
}

pub(super) fn run(args: &Args, output: Output) -> Result<()> {
    let config = Config::load(&args.config)?;
    let warnings = warnings(&config);
    for warning in &warnings {
        text::note(format_args!("warning: {}", text::printable(warning)));
    }
    let pseudowires: Vec<Value> = config
        .pseudowires
        .iter()
        .map(|(name, pseudowire)| describe(name, pseudowire, &config))
        .collect();
    let memory = estimate::memory(&config);
    let load = estimate::load(&config) / config.workers.count as f64;
    let survey = if args.host { Some(Survey::make(&config, args.duration)?) } else { None };
    let report = json!({
        "pseudowires": pseudowires,
        "warnings": warnings,
        "memory_bytes": memory,
        "load": load,
        "host": survey,
    });
    output.report(&report, |_| {
        format!(
            "{}It needs about {} of memory, and each worker's load will be about {load:.2}.\nThe config is valid.{}",
            render_pseudowires(&pseudowires),
            text::bytes(memory),
            survey.as_ref().map(|survey| format!("\n\n{}", survey.render())).unwrap_or_default(),
        )
    });
    Ok(())
}
