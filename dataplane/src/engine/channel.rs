//! The parts of a port that can be connected.

use crate::{LineId, PseudowireId, Timeslots};

/// A whole line, or a set of its timeslots.
#[derive(Clone, Copy)]
pub(super) struct Channel {
    pub port: LineId,
    /// None for the whole line.
    pub timeslots: Option<Timeslots>,
}

/// What the cross-connect has joined a channel to.
#[derive(Clone, Copy)]
pub(super) struct Endpoint {
    pub pseudowire: PseudowireId,
    /// Which of the pseudowire's channels this is. Only AAL2 has more than one.
    pub trunk: u32,
}
