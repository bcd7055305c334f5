//! What the engine is told: lines, pseudowires, and where their packets go.

use std::net::SocketAddrV4;
use std::time::Duration;

use crate::{
    Activity, ClockMode, EthernetHeader, Label, LineFormat, LineType, Payload, PerTimeslot, Rtp,
    Service, Time,
};

/// The caller numbers lines, and should keep the numbers small: they index a table.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LineId(pub u32);

impl LineId {
    /// A start time within the next millisecond, chosen so that `lines` lines are spread evenly
    /// over it. They then fall due in the order of their ids, which is their order in memory.
    pub fn staggered_start(self, lines: usize, now: Time) -> Time {
        const MILLISECOND: u64 = 1_000_000;
        let phase = u64::from(self.0) * MILLISECOND / lines.max(1) as u64 % MILLISECOND;
        now + Duration::from_nanos(
            (phase + MILLISECOND - now.as_nanos() % MILLISECOND) % MILLISECOND,
        )
    }
}

/// The caller numbers pseudowires, and should keep the numbers small: they index a table.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PseudowireId(pub u32);

/// Uplinks count from zero, in the order in which they were added.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct UplinkId(pub u32);

/// Why the engine refuses a line or a pseudowire.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum SetupError {
    /// Another line, or another pseudowire, already has this id.
    #[error("the id is in use")]
    IdInUse,
    /// The pseudowire names a line that has not been added.
    #[error("there is no such line")]
    NoLine,
    /// A line can't carry the service. [`Service::fits`] says why.
    #[error("the service does not fit the line's type, framing or timeslots")]
    WrongLine,
    /// What the pseudowire needs of a line is already taken.
    #[error("another pseudowire has the line, or some of the timeslots")]
    Overlap,
    /// The jitter buffer is outside [`Service::jitter_buffers`].
    #[error("the jitter buffer does not suit the packet time")]
    BufferSize,
}

/// The settings of one line.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct LineSetup {
    /// Its type and framing, in both directions.
    pub format: LineFormat,
    /// What paces its CE-bound bits.
    pub clock: ClockMode,
    /// Fills the timeslots that no pseudowire has.
    pub idle_code: u8,
}

impl LineSetup {
    /// With all ones as the idle code.
    pub fn new(format: LineFormat, clock: ClockMode) -> LineSetup {
        LineSetup { format, clock, idle_code: 0xFF }
    }
}

/// What a structured pseudowire does to its line, beyond playing idle code, while the far line is
/// in fault or packets are being lost.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FaultAction {
    /// Nothing more.
    None,
    /// AIS on the whole line.
    Ais,
    /// Idle ABCD bits.
    Idle,
}

/// What a structured pseudowire does to its line while the far line has a remote alarm, or the far
/// PE is losing our packets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RdiAction {
    /// Nothing: the far customer's timeslots are played as usual.
    None,
    /// A remote alarm on the whole line.
    Rai,
    /// Idle code and idle ABCD bits.
    Idle,
}

/// By default, the shortest gap that puts a structured service in the packet-loss state.
const LEAST_OUTAGE: Duration = Duration::from_millis(10);

/// A pseudowire's local settings, on which its two ends need not agree.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Treatment {
    /// The size of the jitter buffer. Packets wait in it for about half of this.
    pub jitter_buffer: Duration,
    /// Packets in a row that must be missing to enter the packet-loss state.
    pub enter_loss: u16,
    /// Packets in a row that must be played to leave it.
    pub leave_loss: u16,
    /// The byte that is played in place of missing data.
    pub idle_code: u8,
    /// The ABCD bits of an idle channel, in the low four bits.
    pub idle_abcd: u8,
    /// The CE-bound action for the L bit, and for the packet-loss state.
    pub on_remote_fault: FaultAction,
    /// The CE-bound action for a remote alarm on the far line, and for the R bit.
    pub on_remote_rdi: RdiAction,
    /// Leaves the payload out of packets that have the L bit.
    pub suppress_payload: bool,
    /// Shifts the stream once if a start or an outage has left the delay off its set value.
    pub corrects_delay: bool,
    /// Drops packets with another RTP payload type than the service's.
    pub checks_payload_type: bool,
    /// Answers a fault of a framed line with a remote alarm. Otherwise that is left to the far
    /// customer, as in RFC 5087's "trail extended" scenario.
    pub answers_line_fault: bool,
}

impl Treatment {
    /// The settings that apply where the config gives none.
    pub fn default_for(service: &Service, line_type: LineType) -> Treatment {
        let sizes = service.jitter_buffers();
        let is_e1 = line_type == LineType::E1;
        let idle_code = match service.payload() {
            // Silence is played between bursts of speech, and in A-law that is 0xD5.
            Payload::Aal2 { activity: Activity::Voice, .. } if is_e1 => 0xD5,
            // On a whole line, all ones would be AIS.
            Payload::Aal1Unstructured { .. } if is_e1 => 0xD5,
            Payload::Aal1Unstructured { .. } => 0x7F,
            _ => 0xFF,
        };
        // A structured service may answer packet loss with AIS, which makes the customer lose frame
        // alignment. Ten packets of one cell can last under 2 ms, and idle code covers such a gap
        // with less harm.
        let least_gap = if service.bundles().is_empty() { Duration::ZERO } else { LEAST_OUTAGE };
        let packets_in_gap = least_gap.div_duration_f64(service.packet_time()).ceil() as u16;
        Treatment {
            jitter_buffer: Duration::from_millis(8).clamp(*sizes.start(), *sizes.end()),
            enter_loss: packets_in_gap.max(10),
            leave_loss: 4,
            idle_code,
            idle_abcd: if is_e1 { 0b1101 } else { 0 },
            on_remote_fault: FaultAction::None,
            on_remote_rdi: RdiAction::None,
            suppress_payload: false,
            corrects_delay: true,
            checks_payload_type: true,
            answers_line_fault: true,
        }
    }

    /// Roughly how many bytes of memory the jitter buffer takes for this service.
    pub fn buffer_memory(&self, service: &Service) -> usize {
        if let Payload::Aal2 { trunks, .. } = service.payload() {
            let frames = self.jitter_buffer.as_micros() as usize / 125 + 128;
            return trunks.len() * frames.next_power_of_two() * size_of::<PerTimeslot>();
        }
        let packets = self.jitter_buffer.div_duration_f64(service.packet_time()) as usize + 3;
        // Each packet has a block of whole cache lines, and a slot that describes it.
        packets * (service.payload_len().next_multiple_of(64) + 40)
    }

    pub(crate) fn buffer_nanos(&self) -> i64 {
        self.jitter_buffer.as_nanos() as i64
    }
}

/// The parts of a pseudowire that signalling does not change. [`Forwarding`] has the rest.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct PseudowireSetup {
    /// What its packets hold.
    pub service: Service,
    /// One line, or one for each AAL2 trunk.
    pub lines: Vec<LineId>,
    /// Its jitter buffer, and its handling of faults.
    pub treatment: Treatment,
    /// Random bits, for the first sequence number and timestamp.
    pub seed: u64,
}

impl PseudowireSetup {
    /// Nothing is checked until the pseudowire is added to an engine.
    pub fn new(
        service: Service,
        lines: Vec<LineId>,
        treatment: Treatment,
        seed: u64,
    ) -> PseudowireSetup {
        PseudowireSetup { service, lines, treatment, seed }
    }
}

/// Bytes of address and port that precede the label stack in a frame for a UDP uplink.
pub const UDP_PREFIX_LEN: usize = 6;

/// Where a packet is sent, below its label stack.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NextHop {
    /// MPLS in an Ethernet frame with this header.
    Ethernet(EthernetHeader),
    /// MPLS in a UDP datagram to this address (RFC 7510).
    Udp(SocketAddrV4),
}

/// One way to the far end.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Route {
    /// The uplink by which packets leave.
    pub uplink: UplinkId,
    /// It must be of the kind that the uplink sends.
    pub next_hop: NextHop,
    /// The outermost first, and the pseudowire's last. At most [`MAX_LABELS`](crate::MAX_LABELS).
    pub labels: Vec<Label>,
    /// The Traffic Class field of the label stack, from 0 to 7.
    pub traffic_class: u8,
    /// The TTL field of the label stack.
    pub ttl: u8,
}

impl Route {
    /// With traffic class 5 and a TTL of 255.
    pub fn new(uplink: UplinkId, next_hop: NextHop, labels: Vec<Label>) -> Route {
        Route { uplink, next_hop, labels, traffic_class: 5, ttl: 255 }
    }
}

/// What signalling has agreed so far. The default neither sends nor receives.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Forwarding {
    /// The label with which we receive. With `None`, nothing is received.
    pub in_label: Option<Label>,
    /// How we send. With `None`, nothing is sent on the first path.
    pub route: Option<Route>,
    /// Whether there is meant to be a second path, even if it has no route at present.
    pub is_protected: bool,
    /// The label with which we receive on the second path, if that has one of its own.
    pub protection_in_label: Option<Label>,
    /// How we send the second copy of each packet, while that path has a route.
    pub protection_route: Option<Route>,
    /// The label with which we receive on a paired signalling pseudowire.
    pub signalling_in_label: Option<Label>,
    /// The label with which we send on it.
    pub signalling_out_label: Option<Label>,
    /// What the far end expects in RTP headers, if not the same as we do.
    pub peer_rtp: Option<Rtp>,
}

impl Forwarding {
    pub(crate) fn in_labels(&self) -> [Option<Label>; 3] {
        [self.in_label, self.protection_in_label, self.signalling_in_label]
    }
}
