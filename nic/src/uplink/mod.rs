//! Ways into the packet network. A driver judges a frame's addresses, and hands it over whole.

#[cfg(feature = "af-xdp")]
pub mod af_xdp;
#[cfg(feature = "dpdk")]
pub mod dpdk;
pub mod handover;
pub mod memory;
pub mod recorder;
pub mod socket;
mod stamps;
pub mod tether;

use std::os::fd::OwnedFd;

use arrayvec::ArrayVec;
use plesio_dataplane::encapsulation::{Layer, link_header, mpls_packet};
use plesio_dataplane::{Burst, Deliver, EthernetHeader, Mac, Time, Uplink};
pub use stamps::Stamping;

/// Frames that move in one call.
const BURST: usize = 64;

/// One worker's share of an uplink.
pub struct Port {
    /// What the worker's engine sends and receives through.
    pub driver: Box<dyn Uplink>,
    /// These become readable when a packet arrives. DPDK has none, and must be polled.
    pub wakers: Vec<OwnedFd>,
}

/// Which Ethernet frames are ours.
#[derive(Clone, Copy, Debug)]
pub struct Station {
    /// The destination address that they have.
    pub mac: Mac,
    /// The VLAN id that they have, if they are tagged.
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

/// Tells a running driver which frames are for its [`Station`], and counts the others.
struct AddressFilter {
    station: Station,
    /// The address that the port had until a moment ago.
    former: Option<Mac>,
    /// The card strips no tags, so that a frame without one is not of our VLAN.
    sees_tags: bool,
    foreign: u64,
}

impl AddressFilter {
    fn new(station: Station, sees_tags: bool) -> AddressFilter {
        AddressFilter { station, former: None, sees_tags, foreign: 0 }
    }

    fn set_address(&mut self, address: Mac, former: Option<Mac>) {
        self.station.mac = address;
        self.former = former;
    }

    /// Whether a frame is for us, and of a type that can carry a pseudowire.
    #[inline]
    fn is_ours(&self, frame: &[u8]) -> bool {
        let Some(header) = link_header(frame) else { return false };
        let ours = self.station.vlan.unwrap_or(0);
        let is_our_vlan = header.vlan.map_or(ours == 0 || !self.sees_tags, |vlan| vlan == ours);
        let is_our_address =
            header.destination == self.station.mac || Some(header.destination) == self.former;
        is_our_address && is_our_vlan
    }

    /// The same, counting the frames that are not.
    #[inline]
    fn admit(&mut self, frame: &[u8]) -> bool {
        let is_ours = self.is_ours(frame);
        self.foreign += u64::from(!is_ours);
        is_ours
    }
}

/// Gathers frames for [`Uplink::receive_frames`] to hand over.
#[inline(always)]
fn in_bursts<'a>(frames: impl Iterator<Item = &'a [u8]>, layer: Layer, deliver: &mut Deliver<'_>) {
    let mut burst = ArrayVec::<_, BURST>::new();
    for frame in frames {
        if burst.is_full() {
            deliver(Burst::unstamped(layer, &burst));
            burst.clear();
        }
        burst.push(frame);
    }
    if !burst.is_empty() {
        deliver(Burst::unstamped(layer, &burst));
    }
}

/// The same for frames that each come with their arrival, if that is known.
#[inline(always)]
fn in_stamped_bursts<'a>(
    arrived: impl Iterator<Item = (&'a [u8], Option<Time>)>,
    layer: Layer,
    deliver: &mut Deliver<'_>,
) {
    let mut frames = ArrayVec::<_, BURST>::new();
    let mut stamps = ArrayVec::<_, BURST>::new();
    // Unlike `for`, this compiles a nested iterator into nested loops.
    arrived.for_each(|(frame, stamp)| {
        if frames.is_full() {
            deliver(Burst { layer, frames: &frames, stamps: &stamps });
            frames.clear();
            stamps.clear();
        }
        frames.push(frame);
        stamps.push(stamp);
    });
    if !frames.is_empty() {
        deliver(Burst { layer, frames: &frames, stamps: &stamps });
    }
}

/// [`Uplink::receive`], for a driver that hands over whole frames.
fn receive_mpls(uplink: &mut impl Uplink, deliver: &mut dyn FnMut(&[&[u8]])) -> bool {
    uplink.receive_frames(&mut |Burst { layer, frames, .. }| {
        let packets = frames.iter().filter_map(|frame| mpls_packet(frame, layer));
        in_bursts(packets, Layer::Mpls, &mut |burst| deliver(burst.frames));
    })
}
