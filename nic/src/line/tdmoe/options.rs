//! Which span of which device a line is.

use std::time::Duration;

use plesio_dataplane::Mac;

use crate::line::bridge::{BLOCK_TIME, blocking_delay};

/// One span of a TDMoE device.
#[derive(Clone, Debug, PartialEq)]
pub struct TdmoeOptions {
    /// The name of the Ethernet interface toward the device.
    pub interface: String,
    /// The device's address. Frames from any other are ignored.
    pub remote: Mac,
    /// The span's subaddress or, with `spans`, its position in the frame, counting from 0.
    pub subaddress: u16,
    /// How many spans share each frame in the multi-span format. None is the single-span format.
    pub spans: Option<usize>,
}

impl TdmoeOptions {
    /// The delay that the driver adds, in both directions together. `packet_time` is how much of
    /// the line one packet holds.
    pub fn delay(&self, packet_time: Duration, buffer: Duration) -> Duration {
        buffer / 2 + blocking_delay(packet_time) + self.multiplexing_delay()
    }

    /// A span waits for the others of its frame: up to a block, and so half of one on average.
    pub(super) fn multiplexing_delay(&self) -> Duration {
        if self.spans.is_some_and(|spans| spans > 1) { BLOCK_TIME / 2 } else { Duration::ZERO }
    }
}
