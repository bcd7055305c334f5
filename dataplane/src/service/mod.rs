//! The one validated description of a pseudowire's service, for the config, LDP and the engine.

mod error;
mod lengths;
mod line_format;
mod payload;
mod validate;

use std::fmt;
use std::time::Duration;

pub use error::ServiceError;
pub(crate) use lengths::{MAX_PACKET, SIGNALLING_ENTRY_LEN, T1_SUBFRAME};
pub use line_format::{CasFraming, Framing, LineFormat, LineType, Timeslots};
pub use payload::{Activity, Payload, Rtp, Signalling, Trunk};

use crate::wire::{aal1, aal2, control_word, rtp};

/// A payload that the RFCs allow and that fits the path.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Service {
    payload: Payload,
    rtp: Option<Rtp>,
    room: usize,
}

impl Service {
    /// Checks a payload against the RFCs and the MTU. `mtu` is the bytes that the path leaves after
    /// the label stack.
    pub fn new(payload: Payload, rtp: Option<Rtp>, mtu: usize) -> Result<Service, ServiceError> {
        let mut service = Service { payload, rtp, room: 0 };
        service.room = mtu.min(MAX_PACKET).saturating_sub(service.header_len());
        validate::payload(&service.payload, service.room)?;
        rtp.map_or(Ok(()), validate::rtp)?;
        Ok(service)
    }

    /// What its packets hold.
    pub fn payload(&self) -> &Payload {
        &self.payload
    }

    /// What we expect in RTP headers. `None` if packets have none.
    pub fn rtp(&self) -> Option<Rtp> {
        self.rtp
    }

    /// The pseudowire type of RFC 4446.
    pub fn pw_type(&self) -> u16 {
        match self.payload {
            Payload::Satop { line_type: LineType::E1, .. } => 0x11,
            Payload::Satop { line_type: LineType::T1 | LineType::J1, .. } => 0x12,
            Payload::Satop { line_type: LineType::E3, .. } => 0x13,
            Payload::Satop { line_type: LineType::T3, .. } => 0x14,
            Payload::Cesopsn { signalling: Signalling::Trunk(_), .. } => 0x17,
            Payload::Cesopsn { .. } => 0x15,
            Payload::Aal1Unstructured { .. } | Payload::Aal1Structured { .. } => 0x16,
            Payload::Aal2 { .. } => 0x18,
        }
    }

    /// The timeslots taken from each line, or nothing for a service that takes a whole line.
    pub fn bundles(&self) -> Vec<Timeslots> {
        match &self.payload {
            Payload::Satop { .. } | Payload::Aal1Unstructured { .. } => Vec::new(),
            Payload::Cesopsn { timeslots, .. } | Payload::Aal1Structured { timeslots, .. } => {
                vec![*timeslots]
            }
            Payload::Aal2 { trunks, .. } => trunks.iter().map(|trunk| trunk.timeslots).collect(),
        }
    }

    /// Checks that a line can carry the service, or one of its AAL2 trunks.
    pub fn fits(&self, trunk: usize, line: LineFormat) -> Result<(), ServiceError> {
        let timeslots = self.bundles().get(trunk).copied().unwrap_or_default();
        validate::line(&self.payload, timeslots, self.carries_cas(), line)
    }

    /// Whether it carries ABCD bits, in any way.
    pub fn carries_cas(&self) -> bool {
        match self.payload {
            Payload::Satop { .. } | Payload::Aal1Unstructured { .. } => false,
            Payload::Cesopsn { signalling, .. } => signalling != Signalling::None,
            Payload::Aal1Structured { cas, .. } | Payload::Aal2 { cas, .. } => cas.is_some(),
        }
    }

    /// Whether signalling packets travel in a second pseudowire.
    pub fn is_paired(&self) -> bool {
        matches!(self.payload, Payload::Cesopsn { signalling: Signalling::Paired, .. })
    }

    /// Whether packets keep coming whatever the customer sends, as clock recovery needs.
    pub fn is_constant_rate(&self) -> bool {
        !matches!(
            self.payload,
            Payload::Aal2 { activity: Activity::Signalling | Activity::Voice, .. }
        )
    }

    /// The bytes of the control word, and of the RTP header if there is one.
    pub fn header_len(&self) -> usize {
        control_word::LEN + self.rtp.map_or(0, |_| rtp::LEN)
    }

    /// The bytes of payload in the largest data packet.
    pub fn payload_len(&self) -> usize {
        match &self.payload {
            Payload::Cesopsn { timeslots, bytes, signalling: Signalling::Trunk(_) } => {
                bytes + timeslots.len().div_ceil(2)
            }
            Payload::Satop { bytes, .. } | Payload::Cesopsn { bytes, .. } => *bytes,
            Payload::Aal1Unstructured { cells, .. } | Payload::Aal1Structured { cells, .. } => {
                cells * aal1::CELL_LEN
            }
            Payload::Aal2 { trunks, frames, .. } => {
                let pdu = aal2::HEADER_LEN + frames;
                let channels = trunks.iter().map(|trunk| trunk.timeslots.len()).max().unwrap_or(0);
                channels.min(self.room / pdu) * pdu
            }
        }
    }

    /// The time that it takes to fill a packet.
    pub fn packet_time(&self) -> Duration {
        Duration::from_secs_f64(self.packet_seconds())
    }

    /// The packet time, unrounded. In whole nanoseconds, a short one would be several ppm off.
    fn packet_seconds(&self) -> f64 {
        match self.payload {
            Payload::Satop { bytes, octet_aligned: true, .. } => {
                (bytes / T1_SUBFRAME) as f64 / 8000.0
            }
            Payload::Satop { line_type, bytes, .. } => {
                (8 * bytes) as f64 / f64::from(line_type.bit_rate())
            }
            Payload::Aal1Unstructured { line_type, cells } => {
                (8 * cells * aal1::CELL_PAYLOAD) as f64 / f64::from(line_type.bit_rate())
            }
            Payload::Cesopsn { timeslots, bytes, .. } => (bytes / timeslots.len()) as f64 / 8000.0,
            Payload::Aal1Structured { timeslots, cells, cas } => {
                let signalling =
                    cas.map_or(0.0, |cas| timeslots.len().div_ceil(2) as f64 / cas.frames() as f64);
                // A structure of one byte needs no pointer.
                let pointers = if timeslots.len() == 1 && cas.is_none() {
                    0.0
                } else {
                    1.0 / f64::from(aal1::CYCLE)
                };
                let per_cell = aal1::CELL_PAYLOAD as f64 - pointers;
                cells as f64 * per_cell / (timeslots.len() as f64 + signalling) / 8000.0
            }
            Payload::Aal2 { frames, .. } => frames as f64 / 8000.0,
        }
    }

    /// Data packets a second, with every channel active.
    pub fn packet_rate(&self) -> f64 {
        let at_once = match &self.payload {
            Payload::Aal2 { trunks, frames, .. } => {
                let per_packet = self.room / (aal2::HEADER_LEN + frames);
                trunks.iter().map(|trunk| trunk.timeslots.len().div_ceil(per_packet)).sum()
            }
            _ => 1,
        };
        at_once as f64 / self.packet_seconds()
    }

    /// The sizes that this service's jitter buffer can have.
    pub fn jitter_buffers(&self) -> std::ops::RangeInclusive<Duration> {
        // Beyond some thousands of packets, 16-bit sequence numbers become ambiguous.
        let most = (self.packet_time() * 8000).min(Duration::from_secs(2));
        let least = self.packet_time() * 2;
        least..=most.max(least)
    }

    /// The longest payload that the path takes.
    pub(crate) fn room(&self) -> usize {
        self.room
    }
}

impl fmt::Display for Service {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.payload {
            Payload::Satop { line_type, octet_aligned: true, .. } => {
                write!(f, "SAToP {line_type} octet-aligned")
            }
            Payload::Satop { line_type, .. } => write!(f, "SAToP {line_type}"),
            Payload::Cesopsn { timeslots, .. } => write!(f, "CESoPSN {}x64k", timeslots.len()),
            Payload::Aal1Unstructured { line_type, .. } => write!(f, "AAL1 {line_type}"),
            Payload::Aal1Structured { timeslots, .. } => write!(f, "AAL1 {}x64k", timeslots.len()),
            Payload::Aal2 { trunks, .. } => {
                write!(
                    f,
                    "AAL2 {}x64k",
                    trunks.iter().map(|trunk| trunk.timeslots.len()).sum::<usize>()
                )
            }
        }?;
        if self.carries_cas() {
            f.write_str(" +CAS")?;
        }
        self.rtp.map_or(Ok(()), |_| f.write_str(" +RTP"))
    }
}
