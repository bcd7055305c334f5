//! Lengths, in bytes, that the checks of a service share with the packet path.

/// A signalling packet has one RFC 2833 event of this length for each timeslot (RFC 5086,
/// appendix A).
pub(crate) const SIGNALLING_ENTRY_LEN: usize = 4;

/// The most that follows the label stack in any packet.
pub(crate) const MAX_PACKET: usize = 9216;

/// An octet-aligned T1 payload is made of these: 193 bits, and 7 of padding.
pub(crate) const T1_SUBFRAME: usize = 25;
