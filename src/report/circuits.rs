//! The entries for pseudowires and lines.

use std::net::Ipv4Addr;

use plesio_dataplane::{
    Alarm, Bert, BufferFill, ClockError, ClockMode, ClockState, Counters, Defect, DeviceStatus,
    Framing, FramingCounters, Label, LineStatus, LineType, Percentiles, Performance, PlayoutState,
    ProtectionStatus, PseudowireStatus, Quarter, RemoteDefects, Route,
};
use serde::{Deserialize, Serialize};

use super::reasons::{self, State, line_reason, pseudowire_state};
use super::signalling_state::SignallingState;
use crate::config::{Config, Labelling, LineConfig, PseudowireConfig};

#[derive(Serialize, Deserialize)]
pub(crate) struct PseudowireReport {
    pub name: String,
    pub state: State,
    pub reason: Option<String>,
    pub status_code: Option<u32>,
    pub line: String,
    pub peer: Ipv4Addr,
    pub signalling: String,
    pub service: String,
    pub pw_type: u16,
    pub payload_bytes: usize,
    pub jitter_buffer_us: u64,
    pub delay_us: u64,
    pub in_label: Option<u32>,
    pub out_label: Option<u32>,
    pub paths: Vec<PathReport>,
    pub playout: PlayoutState,
    pub remote: RemoteDefects,
    pub counters: Counters,
    pub fill: Option<BufferFill>,
    pub delay_variation: Option<Percentiles>,
    pub drift_ppm: Option<f64>,
    pub protection: Option<Box<ProtectionStatus>>,
    #[serde(default)]
    pub shed: bool,
    /// Only a daemon has it.
    #[serde(flatten)]
    pub monitoring: Option<Monitoring>,
}

#[derive(Serialize, Deserialize)]
#[serde(untagged)]
pub(crate) enum PathReport {
    Routed { uplink: String, labels: Vec<u32> },
    Unrouted { reason: String },
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Monitoring {
    pub alarms: Vec<Defect>,
    pub performance: Performance,
    /// Only for a pseudowire that was asked for by name.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub history: Option<Vec<Quarter>>,
}

impl PseudowireReport {
    /// `stray_label` is one that packets are coming with, and that no pseudowire has.
    pub(crate) fn new(
        name: &str,
        config: &PseudowireConfig,
        whole: &Config,
        signalling: &SignallingState,
        status: &PseudowireStatus,
        stray_label: Option<Label>,
    ) -> PseudowireReport {
        let (state, reason) = pseudowire_state(config, signalling, status, stray_label);
        let service = &config.circuit.service;
        let path = |path: Result<&Route, &str>| match path {
            Ok(route) => PathReport::Routed {
                uplink: whole.uplinks.keys()[route.uplink.0 as usize].clone(),
                labels: route.labels.iter().map(|label| label.value()).collect(),
            },
            Err(reason) => PathReport::Unrouted { reason: reason.to_owned() },
        };
        let mut paths: Vec<PathReport> = signalling.paths().map(path).collect();
        paths.shrink_to_fit();
        PseudowireReport {
            name: name.to_owned(),
            state,
            reason,
            status_code: signalling.status_code.map(|code| code.0),
            line: config.circuit.lines[0].clone(),
            peer: config.peer,
            signalling: match &config.labelling {
                Labelling::Static { .. } => "static".to_owned(),
                Labelling::Ldp { id, .. } => format!("LDP, {id}"),
            },
            service: service.to_string(),
            pw_type: service.pw_type(),
            payload_bytes: service.payload_len(),
            jitter_buffer_us: config.circuit.treatment.jitter_buffer.as_micros() as u64,
            delay_us: config.delay(whole, None).as_micros() as u64,
            in_label: signalling.in_label.map(Label::value),
            out_label: signalling.out_label.map(Label::value),
            paths,
            playout: status.playout,
            remote: status.remote,
            counters: status.counters,
            fill: status.fill,
            delay_variation: status.delay_variation,
            drift_ppm: status.drift_ppm,
            protection: status.protection.map(Box::new),
            shed: status.shed,
            monitoring: None,
        }
    }

    pub(crate) fn performance(&self) -> Option<Performance> {
        self.monitoring.as_ref().map(|monitoring| monitoring.performance)
    }
}

#[derive(Serialize, Deserialize)]
pub(crate) struct LineReport {
    pub name: String,
    #[serde(rename = "type")]
    pub line_type: LineType,
    pub framing: Framing,
    pub driver: String,
    pub alarms: Vec<Alarm>,
    pub clock: ClockReport,
    pub counters: FramingCounters,
    #[serde(default)]
    pub shed: bool,
    pub bert: Option<Bert>,
    pub device: Option<DeviceStatus>,
    pub reason: Option<String>,
    /// Only a daemon has it.
    #[serde(flatten)]
    pub testing: Option<Testing>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct ClockReport {
    pub mode: ClockMode,
    /// The pseudowire from which it is recovered.
    pub source: Option<String>,
    pub state: ClockState,
    pub offset_ppm: f64,
    pub phase_s: f64,
    pub error: Option<ClockError>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Testing {
    /// The loopback or pattern test that runs on the line.
    pub test: Option<String>,
}

impl LineReport {
    pub(crate) fn new(name: &str, config: &LineConfig, status: LineStatus) -> LineReport {
        let format = config.setup.format;
        let alarm = status.alarms.first().copied();
        let reason = match status.shed {
            true => Some(reasons::SHED),
            false => line_reason(format, alarm, status.lacks_crc4, status.driver.reason.as_deref()),
        };
        LineReport {
            name: name.to_owned(),
            line_type: format.line_type(),
            framing: format.framing(),
            driver: config.driver_name().to_owned(),
            reason: reason.map(str::to_owned),
            alarms: status.alarms,
            clock: ClockReport {
                mode: config.setup.clock,
                source: config.clock_source.clone(),
                state: status.clock.state,
                offset_ppm: status.clock.offset_ppm,
                phase_s: status.clock.phase_s,
                error: status.clock.error,
            },
            counters: status.counters,
            shed: status.shed,
            bert: status.driver.bert,
            device: status.driver.device,
            testing: None,
        }
    }
}
