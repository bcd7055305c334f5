//! The rules that the RFCs and the MTU set for a service.

use super::{
    Activity, LineFormat, Payload, Rtp, SIGNALLING_ENTRY_LEN, ServiceError, Signalling,
    T1_SUBFRAME, Timeslots, Trunk,
};
use crate::wire::{aal1, aal2};

/// Lower CIDs are reserved.
const FIRST_CID: usize = 8;

/// `room` is the longest payload that the path takes.
pub(super) fn payload(payload: &Payload, room: usize) -> Result<(), ServiceError> {
    let size = Size { key: "payload-bytes", room };
    let cells = Size { key: "cells-per-packet", room };
    let cell_len = |count: usize| count.saturating_mul(aal1::CELL_LEN);
    match payload {
        Payload::Satop { line_type, octet_aligned: true, .. } if !line_type.is_t1_or_j1() => {
            Err(ServiceError::new(
                "octet-aligned",
                format!("only T1 and J1 can be octet-aligned, not {line_type}"),
            ))
        }
        Payload::Satop { bytes, octet_aligned: true, .. } => {
            let rule = "whole subframes of 25 bytes";
            size.check(*bytes, rule, |n| n.is_multiple_of(T1_SUBFRAME), |n| n)
        }
        Payload::Satop { bytes, .. } => size.check(*bytes, "at least one byte", |_| true, |n| n),
        Payload::Cesopsn { timeslots, bytes, signalling } => {
            cesopsn(size, *timeslots, *bytes, *signalling)
        }
        Payload::Aal1Structured { timeslots, .. } if timeslots.is_empty() => Err(no_timeslots()),
        Payload::Aal1Unstructured { cells: count, .. }
        | Payload::Aal1Structured { cells: count, .. } => {
            cells.check(*count, "at least one cell", |_| true, cell_len)
        }
        Payload::Aal2 { activity: Activity::Signalling, cas: None, .. } => {
            Err(ServiceError::new("activity", "gating by signalling needs cas = true"))
        }
        Payload::Aal2 { trunks, frames, .. } => {
            let pdu_len =
                |frames: usize| aal2::HEADER_LEN.saturating_add(frames.max(aal2::CAS_LEN));
            let rule = "1 to 63 frames of 125 µs";
            Size { key: "max-duration", room }.check(
                *frames,
                rule,
                |n| n < aal2::MAX_DATA,
                pdu_len,
            )?;
            cids(trunks)
        }
    }
}

fn cesopsn(
    size: Size,
    timeslots: Timeslots,
    bytes: usize,
    signalling: Signalling,
) -> Result<(), ServiceError> {
    let slots = timeslots.len();
    if slots == 0 {
        return Err(no_timeslots());
    }
    if let Signalling::Trunk(framing) = signalling {
        let frames = framing.frames();
        let rule = format!("{slots} timeslots times a divisor of the {frames}-frame multiframe");
        let divides = |n: usize| n.is_multiple_of(slots) && frames.is_multiple_of(n / slots);
        return size.check(bytes, &rule, divides, |n| n.saturating_add(slots.div_ceil(2)));
    }
    if signalling != Signalling::None && slots * SIGNALLING_ENTRY_LEN > size.room {
        return Err(ServiceError::new("signalling", "a signalling packet would exceed the MTU"));
    }
    size.check(
        bytes,
        &format!("whole frames of {slots} timeslots"),
        |n| n.is_multiple_of(slots),
        |n| n,
    )
}

fn cids(trunks: &[Trunk]) -> Result<(), ServiceError> {
    if trunks.is_empty() || trunks.iter().any(|trunk| trunk.timeslots.is_empty()) {
        return Err(no_timeslots());
    }
    let mut taken = [false; 256];
    for trunk in trunks {
        for timeslot in trunk.timeslots.iter() {
            let cid = usize::from(trunk.cid_base) + timeslot;
            let problem = match taken.get_mut(cid).filter(|_| cid >= FIRST_CID) {
                None => "is outside 8 to 255",
                Some(true) => "belongs to another line too",
                Some(free) => {
                    *free = true;
                    continue;
                }
            };
            let base = trunk.cid_base;
            let message = format!("CID {cid} (base {base} + timeslot {timeslot}) {problem}");
            return Err(ServiceError::new("cid-base", message));
        }
    }
    Ok(())
}

/// Checks that a line can carry the payload. `wanted` is the timeslots that it takes from that
/// line.
pub(super) fn line(
    payload: &Payload,
    wanted: Timeslots,
    carries_cas: bool,
    line: LineFormat,
) -> Result<(), ServiceError> {
    let cas = match *payload {
        Payload::Satop { line_type, .. } | Payload::Aal1Unstructured { line_type, .. } => {
            let is_same = line_type.bit_rate() == line.line_type().bit_rate();
            return is_same.then_some(()).ok_or_else(|| {
                ServiceError::new("line", format!("the service needs {line_type}"))
            });
        }
        Payload::Cesopsn { signalling: Signalling::Trunk(cas), .. } => Some(cas),
        Payload::Cesopsn { .. } => None,
        Payload::Aal1Structured { cas, .. } | Payload::Aal2 { cas, .. } => cas,
    };
    let free = line.timeslots();
    if free.is_empty() {
        let message = "timeslots need a framed line: give it framing g704 or crc4 (E1), or sf or esf (T1, J1)";
        Err(ServiceError::new("line", message))
    } else if !wanted.without(free).is_empty() {
        let message = format!("the line has timeslots {free}, and not {}", wanted.without(free));
        Err(ServiceError::new("timeslots", message))
    } else if carries_cas && line.cas().is_none() {
        Err(ServiceError::new("cas", "the line needs cas = true too"))
    } else if cas.is_some() && cas != line.cas() {
        Err(ServiceError::new("line", "all lines of a pseudowire with CAS need the same framing"))
    } else {
        Ok(())
    }
}

pub(super) fn rtp(rtp: Rtp) -> Result<(), ServiceError> {
    if !matches!(rtp.payload_type, 0 | 96..=127) {
        let message = "must be a dynamic type, 96 to 127, or 0 to accept any";
        return Err(ServiceError::new("rtp.payload-type", message));
    }
    if !rtp.frequency.is_multiple_of(8000) || !(1..=0xFFFF).contains(&(rtp.frequency / 8000)) {
        return Err(ServiceError::new(
            "rtp.frequency",
            "must be a multiple of 8 kHz, up to 524.28 MHz",
        ));
    }
    Ok(())
}

fn no_timeslots() -> ServiceError {
    ServiceError::new("timeslots", "a structured service needs at least one timeslot")
}

/// A config key that sets a packet's size, and the bytes that the MTU leaves for the payload.
#[derive(Clone, Copy)]
struct Size {
    key: &'static str,
    room: usize,
}

impl Size {
    /// Checks that `value` obeys the rule and fits the MTU. The error names the nearest values that
    /// do.
    fn check(
        self,
        value: usize,
        rule: &str,
        obeys: impl Fn(usize) -> bool,
        payload_len: impl Fn(usize) -> usize,
    ) -> Result<(), ServiceError> {
        let is_legal = |&n: &usize| n > 0 && obeys(n) && payload_len(n) <= self.room;
        if is_legal(&value) {
            return Ok(());
        }
        let problem = if value > 0 && obeys(value) {
            format!("{value} exceeds the MTU, which leaves {} bytes for the payload", self.room)
        } else {
            format!("{value} is not {rule}")
        };
        let below = (1..value.min(self.room + 1)).rev().find(is_legal);
        let advice = match (below, (value..=self.room).find(is_legal)) {
            (Some(below), Some(above)) => {
                format!("the nearest legal values are {below} and {above}")
            }
            (Some(only), None) | (None, Some(only)) => format!("the nearest legal value is {only}"),
            (None, None) => "no value fits this MTU".to_owned(),
        };
        Err(ServiceError::new(self.key, format!("{problem}; {advice}")))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{CasFraming, LineType};

    fn refusal(candidate: Payload) -> String {
        payload(&candidate, 1492).unwrap_err().message
    }

    #[test]
    fn refusals_name_the_nearest_legal_values() {
        let timeslots = "1-5".parse().unwrap();
        let cesopsn =
            |bytes, signalling| refusal(Payload::Cesopsn { timeslots, bytes, signalling });
        assert!(cesopsn(42, Signalling::None).ends_with("are 40 and 45"));
        assert!(cesopsn(25, Signalling::Trunk(CasFraming::E1)).ends_with("are 20 and 40"));
        assert!(cesopsn(160, Signalling::Trunk(CasFraming::T1Sf)).ends_with("is 120"));
        let line_type = LineType::T1;
        let satop =
            |bytes, octet_aligned| refusal(Payload::Satop { line_type, bytes, octet_aligned });
        assert!(satop(192, true).ends_with("are 175 and 200"));
        assert!(satop(0, false).ends_with("is 1"));
        assert!(satop(usize::MAX, false).ends_with("is 1492"));
        assert!(refusal(Payload::Aal1Unstructured { line_type, cells: 32 }).ends_with("is 31"));
    }

    #[test]
    fn cids_must_be_unique_and_unreserved() {
        let trunk = |cid_base| Trunk { timeslots: "1-31".parse().unwrap(), cid_base };
        assert!(cids(&[trunk(7), trunk(38), trunk(224)]).is_ok());
        for trunks in [&[trunk(6)][..], &[trunk(225)], &[trunk(20), trunk(50)]] {
            assert_eq!(cids(trunks).unwrap_err().key, "cid-base");
        }
    }
}
