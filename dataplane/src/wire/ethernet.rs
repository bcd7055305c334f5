//! Ethernet II frames that carry MPLS, with an optional 802.1Q tag.

use std::fmt;
use std::str::FromStr;

const MPLS: [u8; 2] = [0x88, 0x47];
const VLAN: [u8; 2] = [0x81, 0x00];
/// Without a tag.
const HEADER_LEN: usize = 14;
/// The shortest frame, without its check sequence.
pub(crate) const MIN_FRAME_LEN: usize = 60;

/// An Ethernet address.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Mac(pub [u8; 6]);

impl Mac {
    /// Whether it names a group, as the broadcast address does too.
    pub fn is_multicast(self) -> bool {
        self.0[0] & 1 != 0
    }
}

impl fmt::Display for Mac {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.map(|byte| format!("{byte:02x}")).join(":"))
    }
}

impl FromStr for Mac {
    type Err = String;

    fn from_str(text: &str) -> Result<Mac, String> {
        let byte = |part: &str| {
            let is_hex = part.len() == 2 && part.bytes().all(|c| c.is_ascii_hexdigit());
            u8::from_str_radix(part, 16).ok().filter(|_| is_hex)
        };
        let bytes: Option<Vec<u8>> = text.trim().split([':', '-']).map(byte).collect();
        let mac = bytes.and_then(|bytes| bytes.try_into().ok()).map(Mac);
        mac.ok_or_else(|| format!("{text:?} is not a MAC address such as \"02:00:00:00:00:01\""))
    }
}

/// The header of an Ethernet frame that carries MPLS.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct EthernetHeader {
    /// The next hop.
    pub destination: Mac,
    /// The port that sent it.
    pub source: Mac,
    /// The id in its 802.1Q tag, if it has one.
    pub vlan: Option<u16>,
}

impl EthernetHeader {
    /// Splits a frame into its header and its MPLS packet, or says that it holds none.
    #[inline(always)]
    pub fn parse(frame: &[u8]) -> Option<(EthernetHeader, &[u8])> {
        let (start, rest) = frame.split_first_chunk::<HEADER_LEN>()?;
        let (addresses, ethertype) = start.split_last_chunk()?;
        let destination = Mac(*addresses.first_chunk()?);
        let source = Mac(*addresses.last_chunk()?);
        if *ethertype == MPLS {
            return Some((EthernetHeader { destination, source, vlan: None }, rest));
        }
        let (tag, rest) = rest.split_first_chunk().filter(|_| *ethertype == VLAN)?;
        let vlan = Some(u16::from_be_bytes(*tag) & 0xFFF);
        Some((EthernetHeader { destination, source, vlan }, rest.strip_prefix(&MPLS)?))
    }

    pub(crate) fn emit(&self, priority: u8, out: &mut impl Extend<u8>) {
        out.extend(self.destination.0);
        out.extend(self.source.0);
        if let Some(vlan) = self.vlan {
            out.extend(VLAN);
            out.extend((u16::from(priority & 7) << 13 | vlan & 0xFFF).to_be_bytes());
        }
        out.extend(MPLS);
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn only_a_whole_header_parses(
            to: [u8; 6], from: [u8; 6], vlan in prop::option::of(1..4095u16), priority in 0..8u8,
        ) {
            let header = EthernetHeader { destination: Mac(to), source: Mac(from), vlan };
            let mut frame = Vec::new();
            header.emit(priority, &mut frame);
            prop_assert_eq!(EthernetHeader::parse(&frame), Some((header, &[][..])));
            prop_assert!((0..frame.len()).all(|len| EthernetHeader::parse(&frame[..len]).is_none()));
        }

        #[test]
        fn addresses_read_back(bytes: [u8; 6], junk in "\\PC{0,16}") {
            prop_assert_eq!(Mac(bytes).to_string().parse(), Ok(Mac(bytes)));
            prop_assert!(junk.parse::<Mac>().is_err());
        }
    }
}
