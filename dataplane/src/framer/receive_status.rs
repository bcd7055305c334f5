//! What the E1 and T1 receivers report to the deframer.

use super::PerTimeslot;
use crate::status::FramingCounters;

/// What a receiver has learnt from the frames so far.
#[derive(Default)]
pub(super) struct ReceiveStatus {
    /// Whether there is frame alignment.
    pub aligned: bool,
    pub remote_alarm: bool,
    /// Whether there is signalling multiframe alignment.
    pub cas_aligned: bool,
    /// The frames are aligned, and have no CRC-4 multiframe, although one is expected.
    pub lacks_crc4: bool,
    /// The next frame's place in the signalling multiframe.
    pub index: u8,
    /// The ABCD bits of the last whole multiframe, if there has been one.
    pub signalling: Option<PerTimeslot>,
    pub counters: FramingCounters,
}

impl ReceiveStatus {
    pub(super) fn lose_alignment(&mut self) {
        self.counters.frame_losses += u64::from(self.aligned);
        self.aligned = false;
        self.remote_alarm = false;
        self.cas_aligned = false;
        self.lacks_crc4 = false;
    }
}
