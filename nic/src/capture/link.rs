//! Finds the network layer in a captured frame.

use crate::uplink::socket::UDP_PORT;

const IPV4: u16 = 0x0800;
const MPLS: u16 = 0x8847;
const VLAN_TAGS: [u16; 3] = [0x8100, 0x88A8, 0x9100];

/// What a frame carries, with its link header and VLAN tags taken off.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Network<'a> {
    /// An IPv4 packet, from its header on.
    Ipv4(&'a [u8]),
    /// An MPLS packet from its label stack on, whether it was on the link or in UDP.
    Mpls(&'a [u8]),
    /// Another protocol, or a frame too short to tell.
    Other,
    /// The capture's link type is not one that can be decoded.
    UnknownLink,
}

/// pcap's link types, by their LINKTYPE or DLT names.
mod link_type {
    pub(super) const NULL: i32 = 0;
    pub(super) const ETHERNET: i32 = 1;
    pub(super) const PPP: i32 = 9;
    pub(super) const DLT_RAW: i32 = 12;
    pub(super) const PPP_HDLC: i32 = 50;
    pub(super) const RAW: i32 = 101;
    pub(super) const C_HDLC: i32 = 104;
    pub(super) const FRELAY: i32 = 107;
    pub(super) const LOOP: i32 = 108;
    pub(super) const LINUX_SLL: i32 = 113;
    pub(super) const MPLS: i32 = 219;
    pub(super) const IPV4: i32 = 228;
    pub(super) const LINUX_SLL2: i32 = 276;
}

fn u16_at(bytes: &[u8], at: usize) -> Option<u16> {
    Some(u16::from_be_bytes(*bytes.get(at..)?.first_chunk()?))
}

impl<'a> Network<'a> {
    /// Decodes a frame's link layer. `link_type` is a pcap LINKTYPE number.
    pub fn find(link_type: i32, frame: &'a [u8]) -> Network<'a> {
        let typed =
            |type_at: usize, start: usize| Some((u16_at(frame, type_at)?, frame.get(start..)?));
        let found = match link_type {
            link_type::NULL | link_type::LOOP => frame.get(4..).map(|packet| (IPV4, packet)),
            link_type::ETHERNET => typed(12, 14),
            link_type::PPP | link_type::PPP_HDLC if !matches!(frame.first(), Some(0x0F | 0x8F)) => {
                ppp(frame)
            }
            // Cisco's HDLC, which also turns up under PPP's numbers.
            link_type::PPP | link_type::PPP_HDLC | link_type::C_HDLC => typed(2, 4),
            link_type::DLT_RAW | link_type::RAW | link_type::IPV4 => Some((IPV4, frame)),
            link_type::FRELAY => match frame.get(2..) {
                Some([0x03, 0xCC, packet @ ..]) => Some((IPV4, packet)),
                Some([0x03, 0x00, 0x80, ..]) => typed(8, 10),
                _ => typed(2, 4),
            },
            link_type::LINUX_SLL => typed(14, 16),
            link_type::MPLS => Some((MPLS, frame)),
            link_type::LINUX_SLL2 => typed(0, 20),
            _ => return Network::UnknownLink,
        };
        found
            .and_then(|(ethertype, packet)| Network::of(ethertype, packet))
            .unwrap_or(Network::Other)
    }

    fn of(mut ethertype: u16, mut packet: &'a [u8]) -> Option<Network<'a>> {
        while VLAN_TAGS.contains(&ethertype) {
            ethertype = u16_at(packet, 2)?;
            packet = packet.get(4..)?;
        }
        match ethertype {
            MPLS => Some(Network::Mpls(packet)),
            IPV4 if packet.first()? >> 4 == 4 => Some(
                match etherparse::SlicedPacket::from_ip(packet).map(|sliced| sliced.transport) {
                    Ok(Some(etherparse::TransportSlice::Udp(udp)))
                        if udp.destination_port() == UDP_PORT =>
                    {
                        Network::Mpls(udp.payload())
                    }
                    _ => Network::Ipv4(packet),
                },
            ),
            _ => None,
        }
    }
}

fn ppp(frame: &[u8]) -> Option<(u16, &[u8])> {
    match frame.strip_prefix(&[0xFF, 0x03]).unwrap_or(frame) {
        [0x00, 0x21, packet @ ..] | [0x21, packet @ ..] => Some((IPV4, packet)),
        [0x02, 0x81, packet @ ..] => Some((MPLS, packet)),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn each_link_yields_its_packet_and_no_prefix_of_it_panics(packet in prop::collection::vec(any::<u8>(), 0..40), cut in 0..70usize) {
            let ethernet = |tags: &[u8]| [&[2; 12], tags, &[0x88, 0x47]].concat();
            let cooked = |before: usize, after: usize| [vec![0; before], vec![0x88, 0x47], vec![0; after]].concat();
            for (link_type, header) in [
                (1, ethernet(&[])), (1, ethernet(&[0x88, 0xA8, 0, 1, 0x81, 0, 0, 2])), (113, cooked(14, 0)), (276, cooked(0, 18)),
                (9, vec![0xFF, 3, 2, 0x81]), (104, vec![0x0F, 0, 0x88, 0x47]), (107, vec![4, 1, 0x88, 0x47]),
                (107, vec![4, 1, 3, 0, 0x80, 0, 0, 0, 0x88, 0x47]),
            ] {
                let frame = [&header[..], &packet].concat();
                prop_assert_eq!(Network::find(link_type, &frame), Network::Mpls(&packet));
                let is_mpls = matches!(Network::find(link_type, &frame[..cut.min(frame.len())]), Network::Mpls(_));
                prop_assert_eq!(is_mpls, cut >= header.len());
            }
        }
    }
}
