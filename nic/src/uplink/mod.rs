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
pub mod tether;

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
}

/// A running driver's view of its [`Station`].
struct Sieve {
    station: Station,
    /// The address that the port had until a moment ago.
    former: Option<Mac>,
    /// The card strips no tags, so that a frame without one is not of our VLAN.
    sees_tags: bool,
    foreign: u64,
}

impl Sieve {
    fn new(station: Station, sees_tags: bool) -> Sieve {
        Sieve { station, former: None, sees_tags, foreign: 0 }
    }

    fn set_address(&mut self, address: Mac, former: Option<Mac>) {
        self.station.mac = address;
        self.former = former;
    }

    /// The MPLS packet of a frame for us.
    #[inline]
    fn accept<'a>(&self, frame: &'a [u8]) -> Option<&'a [u8]> {
        let (header, packet) = EthernetHeader::parse(frame)?;
        let ours = self.station.vlan.unwrap_or(0);
        let is_our_vlan = header.vlan.map_or(ours == 0 || !self.sees_tags, |vlan| vlan == ours);
        let is_for_us =
            header.destination == self.station.mac || Some(header.destination) == self.former;
        (is_for_us && is_our_vlan).then_some(packet)
    }

    /// The same, counting the frames that are not.
    #[inline]
    fn sift<'a>(&mut self, frame: &'a [u8]) -> Option<&'a [u8]> {
        self.accept(frame).or_else(|| {
            self.foreign += 1;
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
