//! A captured packet that may belong to a TDM pseudowire (RFC 4385, section 3).

use std::fmt;
use std::net::Ipv4Addr;

use plesio_dataplane::{Mac, split_stack};
use plesio_nic::capture::Captured;
use plesio_nic::uplink::socket::UDP_PORT;

const CONTROL_WORD_LEN: usize = 4;
pub(super) const RTP_LEN: usize = 12;
const IP_AND_UDP_LEN: usize = 28;

/// The link types of pcap whose headers have a source address.
const ETHERNET: i32 = 1;
const LINUX_SLL: i32 = 113;
const LINUX_SLL2: i32 = 276;

/// In the control word's first byte.
const L_BIT: u8 = 0x08;
const R_BIT: u8 = 0x04;
const M_BITS: u8 = 0x03;

/// Tells apart two directions that use the same label.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Source {
    Ip(Ipv4Addr),
    Mac([u8; 6]),
    Unknown,
}

impl Source {
    /// `headers` is all that comes before the label stack.
    fn of(link_type: i32, headers: &[u8]) -> Source {
        if let Some(tunnel @ [0x45, ..]) = headers.last_chunk::<IP_AND_UDP_LEN>()
            && tunnel[22..24] == UDP_PORT.to_be_bytes()
        {
            return Source::Ip(Ipv4Addr::new(tunnel[12], tunnel[13], tunnel[14], tunnel[15]));
        }
        let address = match link_type {
            ETHERNET | LINUX_SLL => headers.get(6..),
            LINUX_SLL2 => headers.get(12..),
            _ => None,
        };
        address.and_then(<[u8]>::first_chunk).map_or(Source::Unknown, |mac| Source::Mac(*mac))
    }
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Source::Ip(address) => address.fmt(f),
            Source::Mac(address) => Mac(*address).fmt(f),
            Source::Unknown => f.write_str("unknown"),
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct FlowKey {
    pub label: u32,
    pub top_label: u32,
    pub source: Source,
}

pub(super) struct TdmPacket<'a> {
    pub l: bool,
    pub r: bool,
    /// A CESoPSN signalling packet. These have sequence numbers of their own (RFC 5086, section 5.3).
    pub is_signalling: bool,
    /// The FRG bits.
    pub fragment: u8,
    pub sequence: u16,
    /// What follows the control word, without padding. `None` if the length field is wrong.
    pub body: Option<&'a [u8]>,
    /// How much more of the body there was than the capture has.
    pub cut_len: usize,
}

impl<'a> TdmPacket<'a> {
    /// `mpls` is the part of the captured frame from its label stack on.
    pub(super) fn find(captured: &Captured, mpls: &'a [u8]) -> Option<(FlowKey, TdmPacket<'a>)> {
        let (label, rest) = split_stack(mpls)?;
        let (&[flags @ 0..=0x0F, second, high, low], rest) = rest.split_first_chunk()? else {
            return None;
        };
        let start = mpls.as_ptr().addr().checked_sub(captured.frame.as_ptr().addr())?;
        let key = FlowKey {
            label: label.value(),
            top_label: u32::from_be_bytes(*mpls.first_chunk()?) >> 12,
            source: Source::of(captured.link_type, captured.frame.get(..start)?),
        };
        let wire_len = rest.len() + captured.original_len.saturating_sub(captured.frame.len());
        let len = match usize::from(second & 0x3F) {
            0 => Some(wire_len),
            length => length.checked_sub(CONTROL_WORD_LEN).filter(|len| *len <= wire_len),
        };
        let packet = TdmPacket {
            l: flags & L_BIT != 0,
            r: flags & R_BIT != 0,
            is_signalling: flags & (L_BIT | M_BITS) == M_BITS,
            fragment: second >> 6,
            sequence: u16::from_be_bytes([high, low]),
            body: len.map(|len| &rest[..len.min(rest.len())]),
            cut_len: len.map_or(0, |len| len.saturating_sub(rest.len())),
        };
        Some((key, packet))
    }

    /// An RTP header is known by its sequence number, which equals the control word's. TDM data
    /// matches only by chance. Version 0 is accepted, because some routers send it.
    pub(super) fn has_rtp(&self) -> bool {
        matches!(self.body.and_then(<[u8]>::first_chunk::<RTP_LEN>),
            Some(&[0x80 | 0, _, high, low, ..]) if u16::from_be_bytes([high, low]) == self.sequence)
    }

    /// Some routers leave room for an RTP header, and fill it with zeros. TDM data can be zeros
    /// too, so this alone proves nothing.
    pub(super) fn may_have_blank_rtp(&self) -> bool {
        self.body.is_some_and(|body| body.starts_with(&[0; RTP_LEN]))
    }
}

#[cfg(test)]
mod tests {
    use plesio_nic::capture::Network;
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn the_length_field_removes_padding(length in 0..64u8, rest in prop::collection::vec(any::<u8>(), 0..70)) {
            let mut captured = Captured::default();
            captured.link_type = 1;
            captured.frame = [&[2; 12][..], &[0x88, 0x47, 0, 1, 1, 9, 8, length, 1, 2], &rest].concat();
            let Network::Mpls(mpls) = captured.network() else { panic!("not MPLS") };
            let (key, packet) = TdmPacket::find(&captured, mpls).unwrap();
            prop_assert!(key.label == 16 && key.source == Source::Mac([2; 6]) && packet.l && packet.sequence == 0x102);
            let expected = match length { 0 => Some(&rest[..]), 1..4 => None, _ => rest.get(..usize::from(length) - 4) };
            prop_assert_eq!(packet.body, expected);
        }
    }
}
