//! Where a line's next visit will read. With hundreds of lines that has left the cache, and
//! following the pointers to it would wait for memory at every step.

use crate::kernels::Address;
use crate::playout::NextTurn;

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct State {
    pub line: Address,
    pub driver: Address,
    pub pseudowire: Address,
    /// A framed line has more than a hint can list.
    pub is_framed: bool,
}

pub(super) type EgressHint = (State, NextTurn);
