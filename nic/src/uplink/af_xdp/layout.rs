//! How much memory each socket gets, and whether the card may write into it.
//!
//! A frame can arrive on any receive queue, so each needs a socket. But the first queues do the
//! sending, and cards put frames that are not IP on queue 0. The other queues are spares, which
//! share a fixed amount of memory.

use crate::uplink::Stamping;

/// What the kernel keeps free at the start of a chunk.
const HEADROOM: u32 = 256;
/// A tagged Ethernet header.
const LINK_HEADER_LEN: u32 = 18;
const CHECK_SEQUENCE_LEN: u32 = 4;
const SMALL_CHUNK: u32 = 2048;
const LARGE_CHUNK: u32 = 4096;
/// The longest packet that fits one chunk of a socket's memory.
pub const MAX_MTU: u32 = LARGE_CHUNK - HEADROOM - LINK_HEADER_LEN;
/// ixgbe, igb and igc tell the card a chunk's room in whole kilobytes, and drop longer frames.
pub(super) const MAX_ZERO_COPY_MTU: u32 =
    (LARGE_CHUNK - HEADROOM) / 1024 * 1024 - LINK_HEADER_LEN - CHECK_SEQUENCE_LEN;
const DEFAULT_RING_SIZE: u32 = 4096;
const LEAST_RING_SIZE: u32 = 64;
const SPARE_BYTES: u32 = 32 << 20;

/// What the user chooses for an AF_XDP uplink.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Settings {
    /// The longest packet of a pseudowire.
    pub mtu: u32,
    /// For every queue. None gives spare queues less, if there are many.
    pub ring_size: Option<u32>,
    /// None uses zero-copy where the driver has it.
    pub zero_copy: Option<bool>,
    /// Whether the XDP program notes when each frame arrives.
    pub stamping: Stamping,
}

/// One socket's.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Layout {
    pub chunk_len: u32,
    pub rx_frames: u32,
    pub tx_frames: u32,
    pub is_zero_copy: bool,
}

impl Layout {
    fn bytes(self) -> u64 {
        u64::from(self.chunk_len) * u64::from(self.rx_frames + self.tx_frames)
    }
}

impl Settings {
    /// The defaults, for packets of up to `mtu` bytes.
    pub fn new(mtu: u32) -> Settings {
        Settings { mtu, ring_size: None, zero_copy: None, stamping: Stamping::Worker }
    }

    /// The most bytes that the sockets of a port take.
    pub fn memory(&self, queues: u32, workers: u32) -> u64 {
        let is_zero_copy = self.zero_copy != Some(false);
        (0..queues).map(|queue| self.layout(queue, queues, workers, is_zero_copy).bytes()).sum()
    }

    pub(super) fn layout(
        &self,
        queue: u32,
        queues: u32,
        workers: u32,
        is_zero_copy: bool,
    ) -> Layout {
        let copy_chunk_len = (self.mtu.min(MAX_MTU) + HEADROOM + LINK_HEADER_LEN)
            .next_power_of_two()
            .max(SMALL_CHUNK);
        let chunk_len = if is_zero_copy { LARGE_CHUNK } else { copy_chunk_len };
        let rx_frames = self.ring_size.unwrap_or(DEFAULT_RING_SIZE);
        if queue < workers {
            return Layout { chunk_len, rx_frames, tx_frames: rx_frames, is_zero_copy };
        }
        let share = SPARE_BYTES / (queues - workers);
        if self.ring_size.is_some() || rx_frames * chunk_len <= share {
            return Layout { chunk_len, rx_frames, tx_frames: 0, is_zero_copy };
        }
        // With zero-copy the host's own traffic needs our frames too, and a card that has too few
        // keeps asking to be woken. So a small socket copies.
        let rx_frames = (1 << (share / copy_chunk_len).ilog2()).clamp(LEAST_RING_SIZE, rx_frames);
        Layout { chunk_len: copy_chunk_len, rx_frames, tx_frames: 0, is_zero_copy: false }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn every_packet_fits_even_when_rounded_down_and_memory_is_bounded(
            mtu in 68..=MAX_MTU, queues in 1..=128u32, workers in 1..4u32, tries_zero_copy: bool,
        ) {
            let settings = Settings::new(mtu);
            let is_zero_copy = tries_zero_copy && mtu <= MAX_ZERO_COPY_MTU;
            for queue in 0..queues {
                let layout = settings.layout(queue, queues, workers, is_zero_copy);
                let room = layout.chunk_len - 256;
                let room = if layout.is_zero_copy { room / 1024 * 1024 - 4 } else { room };
                prop_assert!(room >= mtu + 18 && layout.rx_frames.is_power_of_two());
                prop_assert_eq!(layout.tx_frames > 0, queue < workers);
            }
            prop_assert!(settings.memory(queues, workers) <= u64::from(workers + 1) * (32 << 20));
        }
    }

    #[test]
    fn a_ring_size_that_is_given_holds_for_every_queue() {
        let settings = Settings { ring_size: Some(8192), ..Settings::new(1500) };
        let last = settings.layout(63, 64, 1, true);
        assert_eq!((last.rx_frames, last.is_zero_copy), (8192, true));
    }
}
