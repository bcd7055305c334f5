//! The switch between the two packet paths, and the counts that show which one ran.

/// Which code moves an engine's packets. It is for tests, and no part of the interface.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PacketPath {
    /// The one that runs everywhere else.
    Batched,
    /// One packet at a time, through every step.
    Reference,
}

/// The packets that the batched path has handled itself. It is no part of the interface.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct BatchCounts {
    /// From a port to an uplink.
    pub sent: u64,
    /// From an uplink to a jitter buffer.
    pub received: u64,
    /// From a jitter buffer to a port.
    pub played: u64,
}
