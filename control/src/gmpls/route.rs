//! The steps of explicit and recorded routes (RFC 3209, sections 4.3 and 4.4; RFC 3477).

use std::net::Ipv4Addr;

use super::Labels;

/// A step of an explicit or a recorded route.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Hop {
    Node {
        address: Ipv4Addr,
        prefix_len: u8,
        is_loose: bool,
    },
    /// For the link that leaves the node before it in the list. After the egress, it is for the
    /// last link.
    Label {
        labels: Labels,
        is_upstream: bool,
    },
    Unknown,
}

impl Hop {
    pub fn strict(address: Ipv4Addr) -> Hop {
        Hop::Node { address, prefix_len: 32, is_loose: false }
    }

    pub(super) fn covers(&self, node: Ipv4Addr) -> bool {
        let Hop::Node { address, prefix_len, .. } = self else { return false };
        (u32::from(*address) ^ u32::from(node)).leading_zeros() >= u32::from(*prefix_len)
    }
}

/// A step as it travels. What we can't read in it may mean something to another node.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Subobject {
    pub hop: Hop,
    /// An unnumbered interface of the node.
    pub interface: Option<u32>,
    /// As it came, to be passed on unchanged. Empty for one of our own, or a broken one.
    pub bytes: Vec<u8>,
}

impl From<Hop> for Subobject {
    fn from(hop: Hop) -> Subobject {
        Subobject { hop, interface: None, bytes: Vec::new() }
    }
}

impl Subobject {
    pub(super) fn address(&self) -> Option<Ipv4Addr> {
        match self.hop {
            Hop::Node { address, .. } => Some(address),
            _ => None,
        }
    }

    pub(super) fn is_loose(&self) -> bool {
        matches!(self.hop, Hop::Node { is_loose: true, .. })
    }

    /// Whether it can't even be passed on.
    pub(super) fn is_broken(&self) -> bool {
        self.hop == Hop::Unknown && self.bytes.is_empty()
    }
}
