//! The parameters that describe one of our services.

use plesio_dataplane::{Activity, CasFraming, LineType, Payload, Service, Signalling};

use super::{Aal2Options, Parameters, TdmOptions};

/// The bit rate by which an octet-aligned T1 is signalled.
pub(super) const OCTET_ALIGNED_T1: u32 = 25;

/// In units of 64 kbit/s (RFC 5287, section 3.3).
pub(super) fn bit_rate(line_type: LineType) -> u32 {
    match line_type {
        LineType::E1 => 32,
        LineType::T1 | LineType::J1 => 24,
        LineType::E3 => 535,
        LineType::T3 => 699,
    }
}

pub(super) fn framing_code(framing: CasFraming) -> u8 {
    match framing {
        CasFraming::E1 => 0b01,
        CasFraming::T1Esf => 0b10,
        CasFraming::T1Sf => 0b11,
    }
}

impl Parameters {
    /// The parameters to advertise for a service. Sizes and rates are given even where they are the
    /// defaults.
    pub fn of(service: &Service) -> Parameters {
        let channels = service.bundles().iter().map(|timeslots| timeslots.len() as u32).sum();
        let mut parameters = Parameters { bit_rate: Some(channels), ..Parameters::default() };
        let mut options = TdmOptions { rtp: service.rtp(), ..TdmOptions::default() };
        match service.payload() {
            Payload::Satop { line_type, bytes, octet_aligned } => {
                parameters.payload_bytes = Some(*bytes as u16);
                parameters.bit_rate =
                    Some(if *octet_aligned { OCTET_ALIGNED_T1 } else { bit_rate(*line_type) });
            }
            Payload::Cesopsn { timeslots, bytes, signalling } => {
                parameters.payload_bytes = Some(*bytes as u16);
                match signalling {
                    Signalling::None => {}
                    Signalling::Packets => options.signalling = TdmOptions::SAME_PSEUDOWIRE,
                    Signalling::Paired => options.signalling = TdmOptions::SEPARATE_DATA,
                    Signalling::Trunk(framing) => {
                        options.framing = framing_code(*framing);
                        parameters.fragmentation = *bytes != timeslots.len() * framing.frames();
                    }
                }
            }
            Payload::Aal1Unstructured { line_type, cells } => {
                parameters.cells = Some(*cells as u16);
                parameters.aal1_mode = Some(0);
                parameters.bit_rate = Some(bit_rate(*line_type));
            }
            Payload::Aal1Structured { cells, cas, .. } => {
                parameters.cells = Some(*cells as u16);
                parameters.aal1_mode = Some(if cas.is_some() { 3 } else { 2 });
                options.framing = cas.map_or(0, framing_code);
            }
            Payload::Aal2 { trunks, frames, activity, cas } => {
                let activity = match activity {
                    Activity::Signalling => 0,
                    Activity::Voice => 1,
                    Activity::Always => 3,
                };
                let cid_bases = trunks.iter().map(|trunk| trunk.cid_base).collect();
                parameters.aal2 = Some(Aal2Options {
                    activity,
                    encoding: 0,
                    max_duration: *frames as u32,
                    cid_bases,
                });
                options.framing = cas.map_or(0, framing_code);
            }
        }
        parameters.options = Some(options).filter(|options| *options != TdmOptions::default());
        parameters
    }

    /// Whether ABCD bits go in packets of their own, and not after a trunk's multiframes.
    pub(crate) fn has_signalling_packets(&self) -> bool {
        self.options.is_some_and(|options| options.signalling != 0 && options.framing == 0)
    }

    /// The same, for the signalling pseudowire of a pair.
    pub(crate) fn for_signalling(&self) -> Parameters {
        let options = self
            .options
            .map(|options| TdmOptions { signalling: TdmOptions::SEPARATE_SIGNALLING, ..options });
        Parameters { options, ..self.clone() }
    }
}
