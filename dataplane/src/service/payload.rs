//! What a pseudowire's packets hold, before it has been checked.

use super::{CasFraming, LineType, Timeslots};

/// How a CESoPSN pseudowire carries ABCD bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Signalling {
    /// It carries none.
    None,
    /// After each multiframe (RFC 5086, section 5.4).
    Trunk(CasFraming),
    /// In signalling packets of the same pseudowire (section 5.3).
    Packets,
    /// In signalling packets of a second pseudowire.
    Paired,
}

/// When an AAL2 channel is sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Activity {
    /// All the time, as clock recovery needs.
    Always,
    /// While its ABCD bits are not idle.
    Signalling,
    /// While there is speech on it.
    Voice,
}

/// The channels that an AAL2 pseudowire takes from one line. A CID is `cid_base` + timeslot.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Trunk {
    /// Each one is a channel.
    pub timeslots: Timeslots,
    /// It must put every CID within 8 to 255, and clear of the other trunks'.
    pub cid_base: u8,
}

/// What a pseudowire's packets hold. [`Service::new`](super::Service::new) checks it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Payload {
    /// A whole line, whatever its framing (RFC 4553).
    Satop {
        /// Sets the bit rate.
        line_type: LineType,
        /// The payload of each packet.
        bytes: usize,
        /// For T1 and J1: each 193 bits are padded to 25 bytes (RFC 4553, section 5.2).
        octet_aligned: bool,
    },
    /// Some timeslots of a framed line (RFC 5086).
    Cesopsn {
        /// The bundle, on our own line. The far end may use other numbers.
        timeslots: Timeslots,
        /// The payload of each packet, without any signalling substructure. It holds whole frames.
        bytes: usize,
        /// How ABCD bits are carried, if they are.
        signalling: Signalling,
    },
    /// A whole line, in AAL1 cells (RFC 5087, section 5.1).
    Aal1Unstructured {
        /// Sets the bit rate.
        line_type: LineType,
        /// The 48-byte cells in each packet.
        cells: usize,
    },
    /// Some timeslots of a framed line, in AAL1 cells (RFC 5087, section 5.1).
    Aal1Structured {
        /// The bundle, on our own line. The far end may use other numbers.
        timeslots: Timeslots,
        /// The 48-byte cells in each packet.
        cells: usize,
        /// The line's multiframe, if ABCD bits are carried.
        cas: Option<CasFraming>,
    },
    /// Single channels of one or more lines, in AAL2 PDUs (RFC 5087, section 5.2).
    Aal2 {
        /// One for each line.
        trunks: Vec<Trunk>,
        /// The maximum duration, in frames of 125 µs: the samples in a full PDU.
        frames: usize,
        /// When each channel is sent.
        activity: Activity,
        /// The lines' multiframe, if ABCD bits are carried.
        cas: Option<CasFraming>,
    },
}

impl Payload {
    /// The payload size that every SAToP PE supports (RFC 4553, section 5).
    pub fn default_satop_bytes(line_type: LineType, octet_aligned: bool) -> usize {
        match line_type {
            LineType::E1 => 256,
            LineType::T1 | LineType::J1 if octet_aligned => 200,
            LineType::T1 | LineType::J1 => 192,
            LineType::E3 | LineType::T3 => 1024,
        }
    }

    /// The default payload size for a bundle of so many timeslots (RFC 5086, sections 5.2 and 5.4).
    pub fn default_cesopsn_bytes(timeslots: usize, signalling: Signalling) -> usize {
        let frames = match (signalling, timeslots) {
            (Signalling::Trunk(framing), _) => framing.frames(),
            (_, 1) => 64,
            (_, 2..=4) => 32,
            _ => 8,
        };
        frames * timeslots
    }

    /// The default number of AAL1 cells in a packet (RFC 5287, section 3.4).
    pub fn default_cells(line_type: LineType) -> usize {
        if matches!(line_type, LineType::E3 | LineType::T3) { 5 } else { 1 }
    }
}

/// What one end expects in the RTP headers that it receives.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rtp {
    /// A dynamic type, from 96 to 127; or zero to accept any.
    pub payload_type: u8,
    /// The synchronization source; or zero to accept any.
    pub ssrc: u32,
    /// The timestamp clock, in hertz.
    pub frequency: u32,
    /// Whether timestamps count a clock that both ends share, and not the line's own (RFC 4553,
    /// section 4.3.2).
    pub differential: bool,
}
