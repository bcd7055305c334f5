//! The MPLS label stack (RFC 3032).

use std::fmt;

use serde::Serialize;

pub(crate) const ENTRY_LEN: usize = 4;
const BOTTOM: u32 = 0x100;
/// The deepest stack that we send or look through.
pub const MAX_LABELS: usize = 8;

/// A 20-bit MPLS label.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
pub struct Label(u32);

impl Label {
    /// IPv4 explicit null, which the last router pops itself.
    pub const EXPLICIT_NULL: Label = Label(0);
    /// Signalled to have the label popped a hop earlier. It is never sent.
    pub const IMPLICIT_NULL: Label = Label(3);
    /// Lower labels have special meanings.
    pub const FIRST_UNRESERVED: Label = Label(16);
    /// The highest that fits 20 bits.
    pub const MAX: Label = Label(0xF_FFFF);

    /// None if the value needs more than 20 bits.
    pub const fn new(value: u32) -> Option<Label> {
        if value <= Label::MAX.0 { Some(Label(value)) } else { None }
    }

    /// As a number.
    pub const fn value(self) -> u32 {
        self.0
    }

    pub(crate) fn entry(self, traffic_class: u8, bottom: bool, ttl: u8) -> [u8; ENTRY_LEN] {
        let class = u32::from(traffic_class & 7);
        (self.0 << 12 | class << 9 | u32::from(bottom) << 8 | u32::from(ttl)).to_be_bytes()
    }
}

impl fmt::Display for Label {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// The bottom label of a packet, and what follows the stack.
#[inline]
pub fn split_stack(packet: &[u8]) -> Option<(Label, &[u8])> {
    Labelled::parse(packet).map(|labelled| (labelled.bottom, labelled.body))
}

/// A received packet, split at the bottom of its stack.
#[derive(Debug, PartialEq)]
pub(crate) struct Labelled<'a> {
    pub top: Label,
    pub bottom: Label,
    pub body: &'a [u8],
}

impl Labelled<'_> {
    #[inline(always)]
    pub(crate) fn parse(packet: &[u8]) -> Option<Labelled<'_>> {
        let (entry, mut body) = packet.split_first_chunk()?;
        let mut entry = u32::from_be_bytes(*entry);
        let top = Label(entry >> 12);
        let mut depth = 1;
        // The last router has usually popped the tunnel's label, so that this never loops.
        while entry & BOTTOM == 0 {
            let (next, rest) = body.split_first_chunk().filter(|_| depth < MAX_LABELS)?;
            entry = u32::from_be_bytes(*next);
            body = rest;
            depth += 1;
        }
        Some(Labelled { top, bottom: Label(entry >> 12), body })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn entry_has_the_layout_of_rfc_3032() {
        assert_eq!(Label(0x12345).entry(5, true, 64), [0x12, 0x34, 0x5B, 64]);
    }

    proptest! {
        #[test]
        fn finds_the_bottom_of_any_stack(
            labels in prop::collection::vec(0..=0xF_FFFFu32, 1..12), body: Vec<u8>,
        ) {
            let last = labels.len() - 1;
            let mut packet: Vec<u8> =
                (0..=last).flat_map(|i| Label(labels[i]).entry(7, i == last, 255)).collect();
            prop_assert_eq!(Labelled::parse(&packet[..packet.len() - 1]), None);
            packet.extend(&body);
            let expected = Labelled { top: Label(labels[0]), bottom: Label(labels[last]), body: &body };
            prop_assert_eq!(Labelled::parse(&packet), (last < MAX_LABELS).then_some(expected));
        }
    }
}
