//! The TLVs by which a request names its data link (RFC 3471, section 9.1.1).

use std::net::{IpAddr, Ipv4Addr};

use super::words::words_to_bytes;
use crate::cursor::Cursor;

const IPV4: u16 = 1;
const IPV6: u16 = 2;
const IF_INDEX: u16 = 3;
const COMPONENT_IF_DOWNSTREAM: u16 = 4;
const COMPONENT_IF_UPSTREAM: u16 = 5;
const ALL_COMPONENTS: u32 = u32::MAX;

/// The TLVs as they came, because the reply must return them. It may be empty.
#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct InterfaceId(pub Vec<u8>);

impl InterfaceId {
    pub(super) fn unnumbered(node: Ipv4Addr, id: u32) -> InterfaceId {
        let words = [u32::from(IF_INDEX) << 16 | 12, node.into(), id];
        InterfaceId(words_to_bytes(words))
    }

    pub(super) fn numbered(address: Ipv4Addr) -> InterfaceId {
        let words = [u32::from(IPV4) << 16 | 8, address.into()];
        InterfaceId(words_to_bytes(words))
    }

    fn value(&self, wanted: u16) -> Option<Cursor<'_>> {
        let mut rest = Cursor(&self.0);
        loop {
            let kind = rest.u16()?;
            let len = usize::from(rest.u16()?).checked_sub(4)?;
            let value = rest.take(len.next_multiple_of(4))?;
            if kind == wanted {
                return Some(Cursor(value));
            }
        }
    }

    fn id_in(&self, kind: u16) -> Option<u32> {
        let mut value = self.value(kind)?;
        value.address()?;
        value.u32().filter(|id| kind == IF_INDEX || *id != ALL_COMPONENTS)
    }

    /// The sender's id for the link. A component link's id is preferred to its bundle's.
    pub(super) fn id(&self) -> Option<u32> {
        [COMPONENT_IF_DOWNSTREAM, COMPONENT_IF_UPSTREAM, IF_INDEX]
            .into_iter()
            .find_map(|kind| self.id_in(kind))
    }

    /// The sender's address on a numbered link.
    pub(super) fn address(&self) -> Option<IpAddr> {
        let ipv4 = self.value(IPV4).and_then(|mut value| value.array::<4>());
        let ipv6 = self.value(IPV6).and_then(|mut value| value.array::<16>());
        ipv4.map(IpAddr::from).or(ipv6.map(IpAddr::from))
    }

    /// Whether the two directions are to take different links.
    pub(super) fn is_split(&self) -> bool {
        let downstream = self.id_in(COMPONENT_IF_DOWNSTREAM);
        let upstream = self.id_in(COMPONENT_IF_UPSTREAM);
        downstream.zip(upstream).is_some_and(|(downstream, upstream)| downstream != upstream)
    }
}
