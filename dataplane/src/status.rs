//! What the engine reports. Field names are those of `plesio show --json`.

use serde::{Deserialize, Serialize};

use crate::Timeslots;
use crate::playout::Damage;

/// A pseudowire's packet counts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Counters {
    /// Sent. A packet that takes two paths counts once.
    pub tx: u64,
    /// Received with its label, whether they could be used or not.
    pub rx: u64,
    /// Not there when their turn came, although a later packet has arrived.
    pub missing: u64,
    /// Overtaken, but in time.
    pub reordered: u64,
    /// Came after their time to be played.
    pub late: u64,
    /// Came twice, as every packet of a protected pseudowire does.
    pub duplicate: u64,
    /// Of the wrong length, or with headers that the service does not allow.
    pub malformed: u64,
    /// With our label, but not of this circuit.
    pub stray: u64,
    /// Times that the jitter buffer ran dry.
    pub underruns: u64,
    /// Dropped because they came too early for the jitter buffer.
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
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum PlayoutState {
    /// Nothing has been played since it was set up. The RFC calls this intermediate.
    Starting,
    /// The far end's bits are being played.
    Normal,
    /// Too many packets in a row were missing. The far end is told by the R bit.
    PacketLoss,
}

/// What the far end's last control word said.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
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
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct BufferFill {
    /// The wait of the most delayed packet.
    pub min_us: f64,
    /// The mean wait.
    pub mean_us: f64,
    /// The wait of the least delayed packet.
    pub max_us: f64,
}

/// One of the two paths of a protected pseudowire.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct PathStatus {
    /// Whether packets have lately come by it.
    pub receiving: bool,
    /// The packets that have come by it.
    pub rx: u64,
    /// The sequence numbers that it has skipped.
    pub missing: u64,
}

/// How the two paths of a protected pseudowire compare.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ProtectionStatus {
    /// The working path, then the protection path.
    pub paths: [PathStatus; 2],
    /// How much later packets arrive on the protection path.
    pub delay_difference_us: Option<f64>,
    /// Whether the slower path's packets come in time to be played.
    pub covered: bool,
}

/// A pseudowire's state at one moment.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct PseudowireStatus {
    /// The state of its CE-bound direction.
    pub playout: PlayoutState,
    /// What the far end reports.
    pub remote: RemoteDefects,
    /// Since it was added.
    pub counters: Counters,
    /// None if nothing has been played for a second.
    pub fill: Option<BufferFill>,
    /// How much later packets came than the least delayed of the half second before.
    pub delay_variation: Option<Percentiles>,
    /// How much faster the far end's line runs than ours plays, over the last 16 s.
    pub drift_ppm: Option<f64>,
    /// None unless it has two paths.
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
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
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

/// Errors in a framed line's incoming signal.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct FramingCounters {
    /// Times that frame alignment was lost.
    pub frame_losses: u64,
    /// Wrong alignment words or F bits, while it was aligned.
    pub framing_errors: u64,
    /// Blocks with a wrong CRC-4 or CRC-6.
    pub crc_errors: u64,
    /// E bits at zero: blocks that the customer received with errors.
    pub remote_crc_errors: u64,
}

/// How well the CE-bound clock follows its reference.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum ClockState {
    /// It runs at the nominal rate, by the host's clock.
    FreeRun,
    /// It has a reference, and has yet to settle on its rate.
    Acquiring,
    /// It follows its reference.
    Locked,
    /// Its reference is gone, and it keeps the last rate.
    Holdover,
}

/// The clock with which a line is played.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct ClockStatus {
    /// How well it follows its reference.
    pub state: ClockState,
    /// From the nominal rate, by the host's clock.
    pub offset_ppm: f64,
    /// How far the clock has run ahead of a nominal one.
    pub phase_s: f64,
    /// None unless it is recovered, and packets have come.
    pub error: Option<ClockError>,
}

/// How far a recovered clock is thought to be from the far one, as root mean squares. A change in
/// the network's least delay that is too slow to tell from the clock's own wander is not in it.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ClockError {
    /// In time.
    pub phase_us: f64,
    /// In rate.
    pub frequency_ppb: f64,
}

/// Percentiles of a delay.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Percentiles {
    /// How many delays were counted.
    pub samples: u64,
    /// The median, in microseconds like the rest.
    pub p50_us: f64,
    /// 99% were no longer.
    pub p99_us: f64,
    /// 99.9% were no longer.
    pub p999_us: f64,
    /// 99.99% were no longer.
    pub p9999_us: f64,
    /// The longest.
    pub max_us: f64,
}

/// What a pattern checker has seen since it first found the pattern.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Bert {
    /// Whether it has the pattern now.
    pub sync: bool,
    /// The bits that it has checked.
    pub bits: u64,
    /// Those that were wrong.
    pub errors: u64,
    /// Times that it lost the pattern.
    pub sync_losses: u64,
    /// Bits that missed the line's deadline, if it has one. They are among the errors.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub late_bits: Option<u64>,
    /// The bundle that it checks, unless that is the whole line.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub timeslots: Option<Timeslots>,
    /// One way, if the pattern carries marks to time.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub delay: Option<Percentiles>,
    /// The checker of each bundle, on a line that has them.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub bundles: Vec<Bert>,
}

/// The buffers between the engine and a device.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct DeviceStatus {
    /// Times that bits to or from the device were dropped.
    pub overruns: u64,
    /// Times that bits to or from the device were filled in.
    pub underruns: u64,
    /// What waits to be read by the engine.
    pub rx_buffered_us: f64,
    /// What waits to go to the device.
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
    /// None unless the line checks a pattern.
    pub bert: Option<Bert>,
    /// None unless the line has a device.
    pub device: Option<DeviceStatus>,
    /// Why there is no signal, or why output is being lost.
    pub reason: Option<String>,
}

/// A line's state at one moment.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct LineStatus {
    /// The most serious fault in its incoming signal, if there is one.
    pub alarms: Vec<Alarm>,
    /// Of its CE-bound direction.
    pub clock: ClockStatus,
    /// All zeros, unless its frames are looked at.
    pub counters: FramingCounters,
    /// It is neither read nor played, to relieve an overloaded engine.
    pub shed: bool,
    /// CRC-4 is expected, and the customer's frames come without it.
    #[serde(skip)]
    pub lacks_crc4: bool,
    /// What its driver adds.
    #[serde(flatten)]
    pub driver: DriverStatus,
}

/// Who notes when a packet arrives. The earlier on its way that is, the greater the value.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum TimestampSource {
    /// The worker, once it has the packet in hand.
    Worker,
    /// The kernel's network stack, for a socket.
    Socket,
    /// The XDP program.
    Xdp,
}

/// An uplink's packet counts, at one engine.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct UplinkStatus {
    /// How the driver moves frames, where it has a choice.
    pub mode: Option<String>,
    /// Who timed the last frame. None before the first, and from a driver that has no stamps.
    pub timestamps: Option<TimestampSource>,
    /// Handed to the engine.
    pub rx: u64,
    /// Queued by the engine.
    pub tx: u64,
    /// Packets with a label that no pseudowire has, or with a broken stack.
    pub stray: u64,
    /// Frames that were not MPLS, or were for another address or VLAN.
    pub foreign: u64,
    /// Lost on the way in, because a queue was full.
    pub rx_dropped: u64,
    /// Queued, and then refused by the device or the kernel.
    pub tx_dropped: u64,
    /// Frames that the worker had to time, because the kernel's stamp was missing or implausible.
    pub unstamped: u64,
}
