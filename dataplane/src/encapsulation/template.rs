//! The headers of one path, built once and copied in front of each packet.

use std::num::NonZeroU8;

use smallvec::SmallVec;

use crate::wire::ethernet::MIN_FRAME_LEN;
use crate::wire::mpls::ENTRY_LEN;
use crate::{Label, MAX_LABELS, NextHop, Route};

/// A tagged Ethernet header, and the deepest stack.
const MAX_LEN: usize = 18 + MAX_LABELS * ENTRY_LEN;
/// Ethernet and four labels, or a VLAN tag and three, fit in this.
const USUAL_LEN: usize = 32;

/// All that comes before the control word. A usual header ends within the first cache line.
#[repr(C)]
pub(crate) struct Template {
    /// The index of the uplink that the path leaves by.
    pub uplink: u16,
    len: NonZeroU8,
    /// Shorter frames are padded.
    min_frame_len: u8,
    bytes: [u8; MAX_LEN],
}

impl Template {
    /// None for a route with no label, or with too many.
    pub(crate) fn new(route: &Route) -> Option<Template> {
        if route.labels.len() > MAX_LABELS {
            return None;
        }
        let (bottom, tunnels) = route.labels.split_last()?;
        // A worker builds it between turns, and so must not wait for the allocator.
        let mut header = SmallVec::<[u8; 64]>::new();
        let mut min_frame_len = 0;
        match route.next_hop {
            NextHop::Ethernet(ethernet) => {
                ethernet.emit(route.traffic_class, &mut header);
                min_frame_len = MIN_FRAME_LEN as u8;
            }
            NextHop::Udp(address) => {
                header.extend(address.ip().octets());
                header.extend(address.port().to_be_bytes());
            }
        }
        for label in tunnels {
            header.extend(label.entry(route.traffic_class, false, route.ttl));
        }
        header.extend(bottom.entry(route.traffic_class, true, route.ttl));
        let mut bytes = [0; MAX_LEN];
        bytes[..header.len()].copy_from_slice(&header);
        let len = NonZeroU8::new(header.len() as u8)?;
        Some(Template { uplink: route.uplink.0.try_into().ok()?, len, min_frame_len, bytes })
    }

    /// Builds a frame in the room that `reserve` gives for its length. Returns the `body_len` bytes
    /// from the control word on, for the caller to fill. `label` takes the place of the bottom label.
    #[inline(always)]
    pub(crate) fn build_frame<'a>(
        &self,
        label: Option<Label>,
        body_len: usize,
        reserve: impl FnOnce(usize) -> Option<&'a mut [u8]>,
    ) -> Option<&'a mut [u8]> {
        let len = usize::from(self.len.get());
        if len > USUAL_LEN || body_len < MIN_FRAME_LEN || label.is_some() {
            return self.build_unusual_frame(label, body_len, reserve);
        }
        let frame = &mut reserve(len + body_len)?[..len + body_len];
        // A copy of a fixed size needs no call. The body overwrites what is too much.
        frame[..USUAL_LEN].copy_from_slice(&self.bytes[..USUAL_LEN]);
        Some(&mut frame[len..])
    }

    /// One with a deep stack, another label, or so short a body that it may need padding.
    #[inline(never)]
    fn build_unusual_frame<'a>(
        &self,
        label: Option<Label>,
        body_len: usize,
        reserve: impl FnOnce(usize) -> Option<&'a mut [u8]>,
    ) -> Option<&'a mut [u8]> {
        let len = usize::from(self.len.get());
        let frame = reserve((len + body_len).max(self.min_frame_len.into()))?;
        let (header, rest) = frame.split_at_mut(len);
        header.copy_from_slice(&self.bytes[..len]);
        if let (Some(label), Some(entry)) = (label, header.last_chunk_mut()) {
            *entry = (u32::from_be_bytes(*entry) & 0xFFF | label.value() << 12).to_be_bytes();
        }
        let (body, padding) = rest.split_at_mut(body_len);
        padding.fill(0);
        Some(body)
    }
}
