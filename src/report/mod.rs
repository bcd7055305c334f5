//! What `show` and `replay` report, as JSON. [`render`] turns that into tables.

pub(crate) mod baseline;
pub(crate) mod prometheus;
pub(crate) mod render;

use plesio_control::ldp::StatusCode;
use plesio_dataplane::{
    Forwarding, Label, LineStatus, PlayoutState, PseudowireStatus, Route, UplinkStatus,
};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::config::{Config, Labelling, LineConfig, PseudowireConfig, UplinkConfig};

/// Why a circuit that has been shed is down.
pub(crate) const SHED: &str = "its worker is overloaded, and has stopped its newest circuits until there is room; \
    raise workers.count, use larger packets, or move circuits away";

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

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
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
}

impl Reach {
    /// There are none before there is a label to send with.
    pub(crate) fn paths(&self) -> impl Iterator<Item = Result<&Route, &str>> {
        let (routes, mut faults) =
            ([&self.forwarding.route, &self.forwarding.protection_route], self.path_faults.iter());
        routes.into_iter().filter_map(move |route| {
            route.as_ref().map(Ok).or_else(|| Some(Err(faults.next()?.as_str())))
        })
    }

    pub(crate) fn state(&self, status: &PseudowireStatus) -> (State, Option<String>) {
        let unrouted = self.path_faults.first().filter(|_| self.paths().all(|path| path.is_err()));
        let counters = status.counters;
        let reason = match (&self.down_reason, unrouted, status.playout) {
            _ if status.shed => return (State::Down, Some(SHED.to_owned())),
            (Some(reason), ..) => return (State::Down, Some(reason.clone())),
            (_, Some(reason), _) => reason.clone(),
            (.., PlayoutState::Normal) => return (State::Up, None),
            _ if counters.rx == 0 => "no packet has come from the far end".to_owned(),
            _ if counters.malformed + counters.stray == counters.rx => {
                "every packet is malformed or stray: check that both ends have the same service, size and RTP values".to_owned()
            }
            (.., PlayoutState::Starting) => "the jitter buffer is filling".to_owned(),
            (.., PlayoutState::PacketLoss) => "packets from the far end have stopped, or come too late".to_owned(),
        };
        (State::Waiting, Some(reason))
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
) -> Value {
    let ((state, reason), service) = (reach.state(status), &config.circuit.service);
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
    if status.shed {
        line["reason"] = SHED.into();
    }
    line["clock"] =
        merged(json!({ "mode": config.setup.clock, "source": config.clock_source }), status.clock);
    line
}

/// `shares` has the status at each worker.
pub(crate) fn uplink(
    name: &str,
    config: &UplinkConfig,
    shares: impl IntoIterator<Item = UplinkStatus>,
) -> Value {
    let mut total = UplinkStatus::default();
    for share in shares {
        (total.rx, total.tx, total.stray) =
            (total.rx + share.rx, total.tx + share.tx, total.stray + share.stray);
        (total.rx_dropped, total.tx_dropped) =
            (total.rx_dropped + share.rx_dropped, total.tx_dropped + share.tx_dropped);
        (total.foreign, total.mode) = (total.foreign + share.foreign, total.mode.or(share.mode));
    }
    merged(
        json!({ "name": name, "driver": config.driver_name(), "interface": config.interface }),
        total,
    )
}
