//! The hops of explicit and recorded routes (RFC 3209, sections 4.3 and 4.4; RFC 3477).

use std::net::Ipv4Addr;

use super::Labels;

/// One entry of an explicit or a recorded route.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Hop {
    /// A node, or any node within an IPv4 prefix (RFC 3209, section 4.3.3.2).
    Node {
        /// A router id or an interface's address.
        address: Ipv4Addr,
        /// In bits: 32 for a single node.
        prefix_len: u8,
        /// Whether other nodes may come between the previous hop and this one.
        is_loose: bool,
    },
    /// The label for the link that leaves the preceding node (RFC 3473, section 5.1). After the
    /// egress, it is for the last link.
    Label {
        /// The label that the link must use.
        labels: Labels,
        /// The U bit: it is for the direction toward the ingress.
        is_upstream: bool,
    },
    /// A subobject that we can't read.
    Unknown,
}

impl Hop {
    /// A single node that must directly follow the previous hop.
    pub fn strict(address: Ipv4Addr) -> Hop {
        Hop::Node { address, prefix_len: 32, is_loose: false }
    }

    pub(super) fn covers(&self, node: Ipv4Addr) -> bool {
        let Hop::Node { address, prefix_len, .. } = self else { return false };
        (u32::from(*address) ^ u32::from(node)).leading_zeros() >= u32::from(*prefix_len)
    }
}

/// A hop with its encoding, since what we can't read in it may mean something to another node.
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

    /// Whether its length was wrong, so that it can't even be forwarded.
    pub(super) fn is_broken(&self) -> bool {
        self.hop == Hop::Unknown && self.bytes.is_empty()
    }
}
