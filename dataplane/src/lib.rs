//! Plesio's packet engine: TDM pseudowires, framers, jitter buffers and clock recovery.
//!
//! Nothing here does I/O or reads a clock. An [`Engine`] takes its devices as [`Line`] and
//! [`Uplink`] drivers and the time as a parameter, so it runs the same live and in virtual time.

#![deny(unsafe_code)]
#![warn(missing_docs)]

mod adapter;
mod attachment;
mod bits;
mod clock;
mod driver;
pub mod encapsulation;
mod engine;
mod framer;
mod kernels;
mod monitor;
mod network;
mod playout;
mod sender;
mod service;
mod setup;
mod status;
mod time;
mod wire;

pub use clock::{ClockMode, CommonClock};
pub use driver::{Burst, Deliver, Demand, Line, Supply, Uplink};
pub use engine::{BatchCounts, Engine, PacketPath};
pub use framer::{BLOCK_FRAMES, Block, Deframer, Framer, PerTimeslot};
pub use kernels::{Kernels, Selection};
pub use monitor::{Defect, Monitor, Performance, Quarter, Thresholds};
pub use service::{
    Activity, CasFraming, Framing, LineFormat, LineType, Payload, Rtp, Service, ServiceError,
    Signalling, Timeslots, Trunk,
};
pub use setup::{
    FaultAction, Forwarding, LineId, LineSetup, NextHop, PseudowireId, PseudowireSetup, RdiAction,
    Route, SetupError, Treatment, UDP_PREFIX_LEN, UplinkId,
};
pub use status::{
    Alarm, Bert, BufferFill, ClockError, ClockState, ClockStatus, Counters, DeviceStatus,
    DriverStatus, FramingCounters, LineStatus, PathStatus, Percentiles, PlayoutState,
    ProtectionStatus, PseudowireStatus, RemoteDefects, TimestampSource, UplinkStatus,
};
pub use time::Time;
pub use wire::ethernet::{EthernetHeader, Mac};
pub use wire::mpls::{Label, MAX_LABELS, split_stack};
