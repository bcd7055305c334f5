//! Sorts a frame into a pseudowire's data, its OAM, or the host's own traffic.
//!
//! The engine, the hand-over between workers, DPDK and the recorder all decide by this. The XDP
//! program can't call it, and is tested against it.

use crate::wire::mpls::Labelled;
use crate::{EthernetHeader, Label, UDP_PREFIX_LEN};

/// The first nibble of a control word, and of an associated channel's header (RFC 4385).
const DATA_NIBBLE: u8 = 0;
const OAM_NIBBLE: u8 = 1;

/// The header that a frame begins with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Layer {
    /// A whole Ethernet frame.
    Ethernet,
    /// A label stack, as in the payload of MPLS in UDP (RFC 7510).
    Mpls,
    /// The address and port to send to, and then a label stack. A UDP uplink is given these.
    AddressedMpls,
}

/// What tells one pseudowire's packets from another's (RFC 3985, section 5.4).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Demultiplexer {
    /// The bottom label of the stack.
    Label(Label),
}

/// A packet without the network's headers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Pdu<'a> {
    /// The pseudowire that it names.
    pub demultiplexer: Demultiplexer,
    /// The outermost label, which can tell the two paths of a protected pseudowire apart.
    pub(crate) top_label: Label,
    /// From the control word on.
    pub body: &'a [u8],
}

/// Whom a frame is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class<'a> {
    /// A pseudowire's data.
    Data(Pdu<'a>),
    /// A pseudowire's associated channel (RFC 4385, section 5).
    Oam(Pdu<'a>),
    /// Anything else, such as ARP or LDP. Labelled IP comes with what follows its stack.
    Host(Option<Pdu<'a>>),
}

impl<'a> Class<'a> {
    /// What the frame has behind a demultiplexer, whoever it is for.
    #[inline(always)]
    pub fn pdu(self) -> Option<Pdu<'a>> {
        match self {
            Class::Data(pdu) | Class::Oam(pdu) => Some(pdu),
            Class::Host(pdu) => pdu,
        }
    }
}

/// Sorts a frame that begins at `layer`. It does not look at addresses, which are the driver's job.
#[inline(always)]
pub fn classify(frame: &[u8], layer: Layer) -> Class<'_> {
    let Some(labelled) = mpls_packet(frame, layer).and_then(Labelled::parse) else {
        return Class::Host(None);
    };
    let pdu = Pdu {
        demultiplexer: Demultiplexer::Label(labelled.bottom),
        top_label: labelled.top,
        body: labelled.body,
    };
    if labelled.bottom < Label::FIRST_UNRESERVED {
        return Class::Host(Some(pdu));
    }
    match labelled.body.first().map(|byte| byte >> 4) {
        Some(DATA_NIBBLE) => Class::Data(pdu),
        Some(OAM_NIBBLE) => Class::Oam(pdu),
        _ => Class::Host(Some(pdu)),
    }
}

/// The addresses and the VLAN of an Ethernet frame, if its type is one that can carry a pseudowire.
#[inline(always)]
pub fn link_header(frame: &[u8]) -> Option<EthernetHeader> {
    EthernetHeader::parse(frame).map(|(header, _)| header)
}

/// A frame from its label stack on, if it has one.
#[inline(always)]
pub fn mpls_packet(frame: &[u8], layer: Layer) -> Option<&[u8]> {
    match layer {
        Layer::Ethernet => EthernetHeader::parse(frame).map(|(_, packet)| packet),
        Layer::Mpls => Some(frame),
        Layer::AddressedMpls => frame.get(UDP_PREFIX_LEN..),
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const ETHERNET: [u8; 14] = [2, 0, 0, 0, 0, 1, 2, 0, 0, 0, 0, 2, 0x88, 0x47];

    #[test]
    fn the_first_nibble_and_the_label_decide() {
        let class_of = |bottom: [u8; 4], first: u8| {
            let frame = [&ETHERNET[..], &[0, 2, 0, 64], &bottom, &[first, 0, 0, 7]].concat();
            match classify(&frame, Layer::Ethernet) {
                Class::Data(pdu) => ("data", Some(pdu.demultiplexer)),
                Class::Oam(pdu) => ("oam", Some(pdu.demultiplexer)),
                Class::Host(pdu) => ("host", pdu.map(|pdu| pdu.demultiplexer)),
            }
        };
        let label = |value| Label::new(value).map(Demultiplexer::Label);
        assert_eq!(class_of([0, 1, 1, 64], 0x08), ("data", label(16)));
        assert_eq!(class_of([0, 1, 1, 64], 0x10), ("oam", label(16)));
        assert_eq!(class_of([0, 1, 1, 64], 0x45), ("host", label(16)));
        assert_eq!(class_of([0, 0, 0xF1, 64], 0x00), ("host", label(15)));
        assert_eq!(class_of([0, 1, 0, 64], 0x00), ("host", None));
    }

    proptest! {
        #[test]
        fn a_packet_has_one_class_at_every_layer(packet: Vec<u8>, address: [u8; UDP_PREFIX_LEN]) {
            let class = classify(&packet, Layer::Mpls);
            let in_ethernet = [&ETHERNET[..], &packet].concat();
            let addressed = [&address[..], &packet].concat();
            prop_assert_eq!(classify(&in_ethernet, Layer::Ethernet), class);
            prop_assert_eq!(classify(&addressed, Layer::AddressedMpls), class);
        }
    }
}
