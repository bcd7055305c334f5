//! Says why a pseudowire or a line is not as it should be, the likeliest cause first.

use plesio_dataplane::{
    Alarm, Framing, Label, LineFormat, LineType, Payload, PlayoutState, PseudowireStatus,
};
use serde::{Deserialize, Serialize};

use super::signalling_state::SignallingState;
use crate::config::{Labelling, PseudowireConfig};

pub(super) const SHED: &str = "its worker is overloaded, and has stopped its newest circuits until there is room; \
    raise workers.count, use larger packets, or move circuits away";
const NO_CRC4: &str = "the customer sends no CRC-4, so its frames are carried unchecked; \
    turn CRC-4 on there, or set framing = \"g704\"";

#[derive(Clone, Copy, Debug, PartialEq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum State {
    /// Signalling has not brought it up, or it is shed.
    Down,
    /// It lacks a route, or the far end's packets.
    Waiting,
    Up,
}

/// `stray_label` is one that packets are coming with, and that no pseudowire has.
pub(crate) fn pseudowire_state(
    config: &PseudowireConfig,
    signalling: &SignallingState,
    status: &PseudowireStatus,
    stray_label: Option<Label>,
) -> (State, Option<String>) {
    if status.shed {
        return (State::Down, Some(SHED.to_owned()));
    }
    if let Some(reason) = &signalling.down_reason {
        return (State::Down, Some(reason.clone()));
    }
    let path_fault = signalling.path_faults.first().cloned();
    if path_fault.is_some() && signalling.paths().all(|path| path.is_err()) {
        return (State::Waiting, path_fault);
    }
    let is_static = matches!(config.labelling, Labelling::Static { .. });
    if status.playout == PlayoutState::Normal {
        let lost_path = path_fault.map(|fault| format!("one of its two paths is out: {fault}"));
        let unheard = || unheard(config, signalling, status).filter(|_| is_static);
        return (State::Up, lost_path.or(signalling.warning.clone()).or_else(unheard));
    }
    let silence = || silence(signalling, status, stray_label.filter(|_| is_static));
    (State::Waiting, Some(signalling.warning.clone().unwrap_or_else(silence)))
}

/// Why the far end reports loss. With TDMoIP the R bit can also be the far customer's alarm.
fn unheard(
    config: &PseudowireConfig,
    signalling: &SignallingState,
    status: &PseudowireStatus,
) -> Option<String> {
    let payload = config.circuit.service.payload();
    let means_loss = matches!(payload, Payload::Satop { .. } | Payload::Cesopsn { .. });
    let label = signalling.out_label.filter(|_| status.remote.loss && means_loss)?;
    Some(format!(
        "the far end does not get our packets; check the path, and that its `in` label is {label}"
    ))
}

/// Why nothing is played, although our own side is ready.
fn silence(
    signalling: &SignallingState,
    status: &PseudowireStatus,
    stray_label: Option<Label>,
) -> String {
    let counters = status.counters;
    let has_packets = counters.rx > 0;
    if status.is_refusing || (has_packets && counters.malformed + counters.stray == counters.rx) {
        return "every packet is malformed or stray: check that both ends have the same service, size and RTP values".to_owned();
    }
    let silence = match status.playout {
        _ if !has_packets => "no packet has come from the far end",
        PlayoutState::Starting => return "the jitter buffer is filling".to_owned(),
        _ => "packets from the far end have stopped, or come too late",
    };
    match signalling.in_label.zip(stray_label) {
        Some((ours, stray)) => format!(
            "nothing comes with label {ours}, but packets come with label {stray}, which no pseudowire has; \
                 check `labels` at both ends"
        ),
        None => silence.to_owned(),
    }
}

pub(crate) fn line_reason(
    format: LineFormat,
    alarm: Option<Alarm>,
    lacks_crc4: bool,
    of_driver: Option<&str>,
) -> Option<&str> {
    let of_framing = match (alarm, format.line_type(), format.framing()) {
        (Some(Alarm::Lof), LineType::E1, _) => {
            Some("no frame alignment is found; the customer's signal may be unframed")
        }
        (Some(Alarm::Lof), _, Framing::Esf) => {
            Some("no ESF framing is found; the customer's signal may be SF, or unframed")
        }
        (Some(Alarm::Lof), ..) => {
            Some("no SF framing is found; the customer's signal may be ESF, or unframed")
        }
        (Some(Alarm::Lomf), ..) => {
            Some("no CAS multiframe is found; if timeslot 16 carries data or ISDN, leave `cas` out")
        }
        _ => lacks_crc4.then_some(NO_CRC4),
    };
    of_driver.or(of_framing)
}
