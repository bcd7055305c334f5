//! Ways into the MPLS network.

#[cfg(feature = "af-xdp")]
pub mod af_xdp;
mod batch;
#[cfg(feature = "dpdk")]
pub mod dpdk;
pub mod handover;
pub mod memory;
pub mod recorder;
pub mod socket;

use std::os::fd::OwnedFd;

use arrayvec::ArrayVec;
use plesio_dataplane::{EthernetHeader, Mac, Uplink};

/// Frames that move in one call.
const BURST: usize = 64;

/// One worker's share of an uplink.
pub struct Port {
    pub driver: Box<dyn Uplink>,
    /// These become readable when a packet arrives. DPDK has none, and must be polled.
    pub wakers: Vec<OwnedFd>,
}

/// Which Ethernet frames are ours.
#[derive(Clone, Copy, Debug)]
pub struct Station {
    pub mac: Mac,
    pub vlan: Option<u16>,
}

impl Station {
    /// The MPLS packet of a frame for us. One without a tag may have had it stripped by the card.
    #[inline]
    pub fn accept<'a>(&self, frame: &'a [u8]) -> Option<&'a [u8]> {
        let (header, packet) = EthernetHeader::parse(frame)?;
        let is_our_vlan = header.vlan.is_none_or(|vlan| vlan == self.vlan.unwrap_or(0));
        (header.destination == self.mac && is_our_vlan).then_some(packet)
    }

    /// The same, counting the frames that are not.
    #[inline]
    fn sift<'a>(&self, frame: &'a [u8], foreign: &mut u64) -> Option<&'a [u8]> {
        self.accept(frame).or_else(|| {
            *foreign += 1;
            None
        })
    }
}

/// Gathers packets for [`Uplink::receive`] to hand over.
#[inline(always)]
fn in_bursts<'a>(packets: impl Iterator<Item = &'a [u8]>, deliver: &mut dyn FnMut(&[&[u8]])) {
    let mut burst = ArrayVec::<_, BURST>::new();
    for packet in packets {
        if burst.is_full() {
            deliver(&burst);
            burst.clear();
        }
        burst.push(packet);
    }
    if !burst.is_empty() {
        deliver(&burst);
    }
}
