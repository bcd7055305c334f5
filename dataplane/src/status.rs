//! What the engine reports. Field names are those of `plesio show --json`.

use serde::Serialize;

use crate::Timeslots;
use crate::playout::Damage;

/// A pseudowire's packet counts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Counters {
    pub tx: u64,
    pub rx: u64,
    /// Not there when their turn came, although a later packet has arrived.
    pub missing: u64,
    /// Overtaken, but in time.
    pub reordered: u64,
    pub late: u64,
    pub duplicate: u64,
    pub malformed: u64,
    /// With our label, but not of this circuit.
    pub stray: u64,
    pub underruns: u64,
    pub overruns: u64,
    /// Not sent, because the uplink's queue was full.
    pub tx_dropped: u64,
    /// Times that the far end began a new sequence.
    pub restarts: u64,
    /// Times that the buffer was centred again, which shifts the stream.
    pub recentres: u64,
    /// Frames repeated or dropped to follow a clock that we can't steer.
    pub slips: u64,
    /// Times that playout entered the packet-loss state.
    pub outages: u64,
    /// Received while the pseudowire was shed, and dropped.
    pub rx_shed: u64,
}

/// The states of RFC 4553, section 6.2.2.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum PlayoutState {
    Starting,
    Normal,
    PacketLoss,
}

/// What the far end's last control word said.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct RemoteDefects {
    /// The L bit: its line is in fault.
    pub fault: bool,
    /// The R bit: it is not getting our packets.
    pub loss: bool,
    /// Its line has a remote alarm.
    pub rdi: bool,
}

/// How long packets waited in the jitter buffer, over the last half second.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct BufferFill {
    pub min_us: f64,
    pub mean_us: f64,
    pub max_us: f64,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct PathStatus {
    pub receiving: bool,
    pub rx: u64,
    pub missing: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct ProtectionStatus {
    /// The working path, then the protection path.
    pub paths: [PathStatus; 2],
    /// How much later packets arrive on the protection path.
    pub delay_difference_us: Option<f64>,
    /// Whether the slower path's packets come in time to be played.
    pub covered: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct PseudowireStatus {
    pub playout: PlayoutState,
    pub remote: RemoteDefects,
    pub counters: Counters,
    pub fill: Option<BufferFill>,
    /// How much later packets came than the least delayed of the half second before.
    pub delay_variation: Option<Percentiles>,
    /// How much faster the far end's line runs than ours plays, over the last 16 s.
    pub drift_ppm: Option<f64>,
    pub protection: Option<ProtectionStatus>,
    /// It is stopped, to relieve an overloaded engine.
    pub shed: bool,
    /// Packets of the last second were malformed or stray.
    #[serde(skip)]
    pub is_refusing: bool,
    #[serde(skip)]
    pub(crate) damage: Damage,
}

/// A fault in the signal from the customer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Alarm {
    /// Loss of signal.
    Los,
    /// Alarm indication signal.
    Ais,
    /// Loss of frame.
    Lof,
    /// Remote alarm indication.
    Rai,
    /// Loss of the CAS multiframe.
    Lomf,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct FramingCounters {
    pub frame_losses: u64,
    pub framing_errors: u64,
    pub crc_errors: u64,
    /// E bits at zero: blocks that the customer received with errors.
    pub remote_crc_errors: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum ClockState {
    FreeRun,
    Acquiring,
    Locked,
    Holdover,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct ClockStatus {
    pub state: ClockState,
    /// From the nominal rate, by the host's clock.
    pub offset_ppm: f64,
    /// How far the clock has run ahead of a nominal one.
    pub phase_s: f64,
}

/// Percentiles of a delay.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
pub struct Percentiles {
    pub samples: u64,
    pub p50_us: f64,
    pub p99_us: f64,
    pub p999_us: f64,
    pub p9999_us: f64,
    pub max_us: f64,
}

/// What a pattern checker has seen since it first found the pattern.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Bert {
    pub sync: bool,
    pub bits: u64,
    pub errors: u64,
    pub sync_losses: u64,
    /// Bits that missed the line's deadline, if it has one. They are among the errors.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub late_bits: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub timeslots: Option<Timeslots>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub delay: Option<Percentiles>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub bundles: Vec<Bert>,
}

/// The buffers between the engine and a device.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct DeviceStatus {
    pub overruns: u64,
    pub underruns: u64,
    pub rx_buffered_us: f64,
    pub tx_buffered_us: f64,
    /// The device's rate against the host's clock, if it sets the pace.
    pub offset_ppm: Option<f64>,
    /// What it has lately added to a bit that comes in and to one that goes out, together.
    pub delay_us: Option<f64>,
}

/// What a line's driver knows.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct DriverStatus {
    pub bert: Option<Bert>,
    pub device: Option<DeviceStatus>,
    /// Why there is no signal, or why output is being lost.
    pub reason: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct LineStatus {
    pub alarms: Vec<Alarm>,
    pub clock: ClockStatus,
    pub counters: FramingCounters,
    /// It is neither read nor played, to relieve an overloaded engine.
    pub shed: bool,
    /// CRC-4 is expected, and the customer's frames come without it.
    #[serde(skip)]
    pub lacks_crc4: bool,
    #[serde(flatten)]
    pub driver: DriverStatus,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct UplinkStatus {
    /// How the driver moves frames, where it has a choice.
    pub mode: Option<String>,
    pub rx: u64,
    pub tx: u64,
    /// Packets with a label that no pseudowire has, or with a broken stack.
    pub stray: u64,
    /// Frames that were not MPLS, or were for another address or VLAN.
    pub foreign: u64,
    pub rx_dropped: u64,
    pub tx_dropped: u64,
}
