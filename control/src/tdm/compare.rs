//! Whether two ends' parameters describe the same service (RFC 5287, sections 3 to 5).
//!
//! Causes are tested before their effects: the AAL1 mode before the bit rate, and the bit rate
//! and framing before the payload size.

use std::fmt::Display;

use plesio_dataplane::{CasFraming, LineType, Payload, Signalling};

use super::advertise::{OCTET_ALIGNED_T1, bit_rate, framing_code};
use super::*;
use crate::ldp::wire::StatusCode;

const STRUCTURED_AAL1: u16 = 2;
const AAL1_WITH_CAS: u16 = 3;

/// The first way in which two ends' parameters disagree.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Mismatch {
    /// The status with which to release the peer's label (RFC 5287, section 5).
    pub status: StatusCode,
    /// What differs, with both ends' values, in an operator's words.
    pub reason: String,
    /// Whether to stop trying, even if the peer changes.
    pub is_fatal: bool,
}

impl Mismatch {
    pub(crate) fn new(status: StatusCode, reason: String) -> Mismatch {
        Mismatch { status, reason, is_fatal: false }
    }
}

/// One end's parameters, with the defaults filled in.
struct Effective<'a> {
    pw_type: u16,
    said: &'a Parameters,
}

impl Effective<'_> {
    fn line_type(&self) -> Option<LineType> {
        let types = [
            (SATOP_E1, LineType::E1),
            (SATOP_T1, LineType::T1),
            (SATOP_E3, LineType::E3),
            (SATOP_T3, LineType::T3),
        ];
        types
            .into_iter()
            .find(|(pw_type, _)| *pw_type == self.pw_type)
            .map(|(_, line_type)| line_type)
    }

    fn bit_rate(&self) -> Option<u32> {
        self.said.bit_rate.or(self.line_type().map(bit_rate))
    }

    fn options(&self) -> TdmOptions {
        self.said.options.unwrap_or_default()
    }

    fn aal1_mode(&self) -> Option<u16> {
        (self.pw_type == AAL1).then(|| self.said.aal1_mode.unwrap_or(STRUCTURED_AAL1))
    }

    fn framing(&self) -> Option<CasFraming> {
        [CasFraming::E1, CasFraming::T1Esf, CasFraming::T1Sf]
            .into_iter()
            .find(|framing| framing_code(*framing) == self.options().framing)
    }

    fn default_payload_bytes(&self) -> usize {
        let timeslots = self.bit_rate().unwrap_or(0) as usize;
        match self.line_type() {
            Some(line_type) => {
                Payload::default_satop_bytes(line_type, self.bit_rate() == Some(OCTET_ALIGNED_T1))
            }
            None => {
                let trunk = self.framing().filter(|_| self.pw_type == CESOPSN_CAS);
                Payload::default_cesopsn_bytes(
                    timeslots,
                    trunk.map_or(Signalling::None, Signalling::Trunk),
                )
            }
        }
    }

    fn payload_bytes(&self) -> Option<usize> {
        let is_tdmoip = matches!(self.pw_type, AAL1 | AAL2);
        self.said
            .payload_bytes
            .map(usize::from)
            .or_else(|| (!is_tdmoip).then(|| self.default_payload_bytes()))
    }

    fn cells(&self) -> Option<u16> {
        let default = if self.bit_rate() > Some(bit_rate(LineType::E1)) { 5 } else { 1 };
        (self.pw_type == AAL1).then(|| self.said.cells.unwrap_or(default))
    }

    fn describe_bit_rate(&self) -> String {
        match self.bit_rate() {
            Some(24) if self.pw_type == SATOP_T1 => "24 (basic T1)".to_owned(),
            Some(OCTET_ALIGNED_T1) if self.pw_type == SATOP_T1 => {
                "25 (octet-aligned T1)".to_owned()
            }
            Some(rate) => format!("{rate} x 64 kbit/s"),
            None => "not given".to_owned(),
        }
    }

    fn describe_framing(&self) -> &'static str {
        ["none", "E1", "T1 ESF", "T1 SF"][usize::from(self.options().framing & 3)]
    }

    /// A parameter that its pseudowire type forbids, or that the type needs and it lacks.
    fn broken_rule(&self) -> Option<&'static str> {
        let Parameters { payload_bytes, fragmentation, aal2, .. } = self.said;
        let is_fragmented = self.payload_bytes() != Some(self.default_payload_bytes());
        match self.pw_type {
            AAL1 | AAL2 if payload_bytes.is_some() => Some("a payload size, which TDMoIP forbids"),
            AAL2 if aal2.is_none() => Some("no AAL2 options"),
            CESOPSN_CAS if is_fragmented && !fragmentation && self.framing().is_some() => {
                Some("no fragmentation indicator for a payload shorter than the multiframe")
            }
            CESOPSN_CAS => None,
            _ if *fragmentation => {
                Some("a fragmentation indicator, which only CESoPSN with CAS may have")
            }
            _ => None,
        }
    }
}

/// Checks that two ends' parameters describe the same service. `ends` names each end in a reason,
/// as in "here" and "at 192.0.2.2".
pub fn compare(
    pw_type: u16,
    first: &Parameters,
    second: &Parameters,
    ends: [&dyn Display; 2],
) -> Result<(), Mismatch> {
    use StatusCode as Code;
    let both = [first, second].map(|said| Effective { pw_type, said });
    let differ = |status: Code, what: &str, describe: &dyn Fn(&Effective<'_>) -> String| {
        let one = describe(&both[0]);
        let other = describe(&both[1]);
        if one == other {
            Ok(())
        } else {
            Err(Mismatch::new(
                status,
                format!("{what} is {one} {} and {other} {}", ends[0], ends[1]),
            ))
        }
    };
    if first == second && both[0].broken_rule().is_none() {
        return Ok(());
    }
    let or_none = |value: Option<String>| value.unwrap_or_else(|| "not used".to_owned());
    differ(Code::TDM_MISCONFIGURATION, "the AAL1 mode", &|end| match end.aal1_mode() {
        Some(0) => "unstructured".to_owned(),
        Some(STRUCTURED_AAL1) => "structured".to_owned(),
        Some(AAL1_WITH_CAS) => "structured with CAS".to_owned(),
        other => or_none(other.map(|mode| mode.to_string())),
    })?;
    differ(Code::INCOMPATIBLE_BIT_RATE, "the bit rate", &|end| end.describe_bit_rate())?;
    // TDMoIP peers may take "trunk-specific" to mean CESoPSN alone, and leave the field at zero.
    if !matches!(pw_type, AAL1 | AAL2) || both.iter().all(|end| end.framing().is_some()) {
        let is_fatal = both.iter().all(|end| end.framing().is_some());
        differ(Code::TDM_MISCONFIGURATION, "the CAS framing", &|end| {
            end.describe_framing().to_owned()
        })
        .map_err(|mismatch| Mismatch { is_fatal, ..mismatch })?;
    }
    differ(Code::TDM_MISCONFIGURATION, "RTP", &|end| {
        or_none(end.options().rtp.map(|_| "used".to_owned()))
    })?;
    // Only differential timing reads the timestamps, so without it a clock may be left unsaid.
    let rtps = || both.iter().filter_map(|end| end.options().rtp);
    if rtps().any(|rtp| rtp.differential) || rtps().all(|rtp| rtp.frequency != 0) {
        differ(Code::TDM_MISCONFIGURATION, "the timestamp clock", &|end| {
            or_none(end.options().rtp.map(|rtp| format!("{} Hz", rtp.frequency)))
        })?;
    }
    // Section 5 compares this for the basic service alone.
    if pw_type == CESOPSN_BASIC || (pw_type == CESOPSN_CAS && both[0].framing().is_none()) {
        differ(Code::TDM_MISCONFIGURATION, "the use of signalling packets", &|end| {
            [
                "none",
                "in a paired pseudowire",
                "this pseudowire's only use",
                "in the same pseudowire",
            ][usize::from(end.options().signalling & 3)]
            .to_owned()
        })?;
    }
    // An AAL2 end whose TDM Options name no framing may still use CAS. One that sends no TDM
    // Options does not.
    let lacks_options = both.iter().any(|end| end.said.options.is_none());
    if pw_type == AAL2 && lacks_options {
        differ(Code::TDM_MISCONFIGURATION, "CAS", &|end| {
            or_none(end.framing().map(|_| "used".to_owned()))
        })?;
    }
    for (end, place) in both.iter().zip(ends) {
        if let Some(rule) = end.broken_rule().filter(|_| {
            pw_type != CESOPSN_CAS || both[0].payload_bytes() == both[1].payload_bytes()
        }) {
            return Err(Mismatch::new(
                Code::GENERIC_MISCONFIGURATION,
                format!("the mapping {place} has {rule}"),
            ));
        }
    }
    let generic = Code::GENERIC_MISCONFIGURATION;
    differ(generic, "the payload size", &|end| {
        or_none(end.payload_bytes().map(|bytes| format!("{bytes} bytes")))
    })?;
    differ(generic, "the number of cells in a packet", &|end| {
        or_none(end.cells().map(|cells| cells.to_string()))
    })?;
    let (AAL2, Some(ours), Some(theirs)) = (pw_type, &first.aal2, &second.aal2) else {
        return Ok(());
    };
    let aal2 = |end: &Effective<'_>| end.said.aal2.clone().unwrap_or_default();
    differ(generic, "the AAL2 encoding", &|end| aal2(end).encoding.to_string())?;
    differ(generic, "the AAL2 maximum duration", &|end| {
        format!("{} µs", u64::from(aal2(end).max_duration) * 125)
    })?;
    differ(generic, "channel activity", &|end| {
        ["gated by signalling", "gated by voice", "reserved (2)", "always on"]
            [usize::from(aal2(end).activity & 3)]
        .to_owned()
    })?;
    // Without bases, the peer's CIDs are configured by hand.
    if !ours.cid_bases.is_empty() && !theirs.cid_bases.is_empty() {
        differ(generic, "the list of CID bases", &|end| format!("{:?}", aal2(end).cid_bases))?;
    }
    Ok(())
}
