//! What `show` and `replay` report, as JSON. [`render`] turns that into tables.

pub(crate) mod baseline;
pub(crate) mod prometheus;
mod reasons;
pub(crate) mod render;

use plesio_control::ldp::StatusCode;
use plesio_dataplane::{Forwarding, Label, LineStatus, PseudowireStatus, Route, UplinkStatus};
pub(crate) use reasons::line_reason;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::config::{Config, Labelling, LineConfig, PseudowireConfig, UplinkConfig};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Topic {
    #[value(aliases = ["pseudowires", "pw"])]
    Pseudowire,
    #[value(alias = "lines")]
    Line,
    #[value(aliases = ["neighbors", "neighbour", "neighbours", "ldp"])]
    Neighbor,
    #[value(alias = "lsps")]
    Lsp,
    #[value(alias = "te-links")]
    TeLink,
    #[value(alias = "uplinks")]
    Uplink,
    #[value(alias = "workers")]
    Worker,
}

impl Topic {
    /// Its array in the JSON.
    pub(crate) fn key(self) -> &'static str {
        match self {
            Topic::Pseudowire => "pseudowires",
            Topic::Line => "lines",
            Topic::Neighbor => "neighbors",
            Topic::Lsp => "lsps",
            Topic::TeLink => "te_links",
            Topic::Uplink => "uplinks",
            Topic::Worker => "workers",
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Hash, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum State {
    Down,
    Waiting,
    Up,
}

/// How far signalling and routing have got with a pseudowire.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Reach {
    pub in_label: Option<Label>,
    pub out_label: Option<Label>,
    pub down_reason: Option<String>,
    pub status_code: Option<StatusCode>,
    /// What the engine was last told.
    pub forwarding: Forwarding,
    /// For each path without a route, why.
    pub path_faults: Vec<String>,
    /// Why a path that has a route may not work.
    pub warning: Option<String>,
}

impl Reach {
    /// There are none before there is a label to send with.
    pub(crate) fn paths(&self) -> impl Iterator<Item = Result<&Route, &str>> {
        let routes = [&self.forwarding.route, &self.forwarding.protection_route];
        let mut faults = self.path_faults.iter();
        routes.into_iter().filter_map(move |route| {
            route.as_ref().map(Ok).or_else(|| Some(Err(faults.next()?.as_str())))
        })
    }
}

/// The fields of `first`, then those of `second`.
pub(crate) fn merged(mut first: Value, second: impl Serialize) -> Value {
    if let (Value::Object(fields), Ok(Value::Object(more))) =
        (&mut first, serde_json::to_value(second))
    {
        fields.extend(more);
    }
    first
}

pub(crate) fn pseudowire(
    name: &str,
    config: &PseudowireConfig,
    whole: &Config,
    reach: &Reach,
    status: &PseudowireStatus,
    stray_label: Option<Label>,
) -> Value {
    let (state, reason) = reach.state(config, status, stray_label);
    let service = &config.circuit.service;
    let path = |path: Result<&Route, &str>| match path {
        Ok(route) => {
            json!({ "uplink": whole.uplinks.keys()[route.uplink.0 as usize], "labels": route.labels })
        }
        Err(reason) => json!({ "reason": reason }),
    };
    let head = json!({
        "name": name,
        "state": state,
        "reason": reason,
        "status_code": reach.status_code,
        "line": config.circuit.lines[0],
        "peer": config.peer,
        "signalling": match &config.labelling {
            Labelling::Static { .. } => "static".to_owned(),
            Labelling::Ldp { id, .. } => format!("LDP, {id}"),
        },
        "service": service.to_string(),
        "pw_type": service.pw_type(),
        "payload_bytes": service.payload_len(),
        "jitter_buffer_us": config.circuit.treatment.jitter_buffer.as_micros() as u64,
        "delay_us": config.delay(whole, None).as_micros() as u64,
        "in_label": reach.in_label,
        "out_label": reach.out_label,
        "paths": reach.paths().map(path).collect::<Vec<_>>(),
    });
    merged(head, status)
}

pub(crate) fn line(name: &str, config: &LineConfig, status: &LineStatus) -> Value {
    let format = config.setup.format;
    let head = json!({ "name": name, "type": format.line_type(), "framing": format.framing(), "driver": config.driver_name() });
    let mut line = merged(head, status);
    let alarm = status.alarms.first().copied();
    let reason = line_reason(format, alarm, status.lacks_crc4, status.driver.reason.as_deref());
    line["reason"] = if status.shed { reasons::SHED.into() } else { json!(reason) };
    line["clock"] =
        merged(json!({ "mode": config.setup.clock, "source": config.clock_source }), status.clock);
    line
}

pub(crate) fn uplink_total(shares: impl IntoIterator<Item = UplinkStatus>) -> UplinkStatus {
    let mut total = UplinkStatus::default();
    for share in shares {
        total.rx += share.rx;
        total.tx += share.tx;
        total.stray += share.stray;
        total.foreign += share.foreign;
        total.rx_dropped += share.rx_dropped;
        total.tx_dropped += share.tx_dropped;
        total.mode = total.mode.or(share.mode);
    }
    total
}

/// `shares` has the status at each worker.
pub(crate) fn uplink(
    name: &str,
    config: &UplinkConfig,
    shares: impl IntoIterator<Item = UplinkStatus>,
) -> Value {
    merged(
        json!({ "name": name, "driver": config.driver_name(), "interface": config.interface }),
        uplink_total(shares),
    )
}
