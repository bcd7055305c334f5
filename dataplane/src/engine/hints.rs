//! Where a line's next visit will read. With hundreds of lines that has left the cache, and
//! following the pointers to it would wait for memory at every step.

use super::lane::Upcoming;
use super::line::LineEnd;
use super::pseudowire::Pseudowire;
use super::turn::Circuits;
use crate::kernels::{Address, prefetch};
use crate::playout::NextTurn;

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct State {
    pub line: Address,
    pub driver: Address,
    pub pseudowire: Address,
    /// The line is framed or recovers a clock, or its packets are not plain. Then a visit reads
    /// more than a hint can list.
    pub has_more: bool,
}

pub(super) type EgressHint = (State, NextTurn);

impl Circuits {
    /// `state` is the hint of the last of `upcoming`.
    #[inline(always)]
    pub(super) fn prefetch<const IS_EGRESS: bool, H>(&self, state: &State, upcoming: &Upcoming<H>) {
        LineEnd::prefetch::<IS_EGRESS>(state.line);
        Pseudowire::prefetch(state.pseudowire, !IS_EGRESS);
        state.driver.prefetch::<64>(0);
        if state.has_more {
            self.prefetch_more::<IS_EGRESS>(upcoming[1].id, upcoming[2].id);
        }
    }

    /// Follows one pointer for the `later` line, and a second for the `next`.
    #[inline(never)]
    fn prefetch_more<const IS_EGRESS: bool>(&self, next: u32, later: u32) {
        let pseudowires = &self.shared.pseudowires;
        if let Some(line) = self.lines.get(later) {
            if let Some(framed) = line.framed() {
                prefetch(framed);
            }
            if let Some(pseudowire) = line.whole().and_then(|id| pseudowires.place(id.0)) {
                prefetch(pseudowire);
            }
            if let Some(recovery) = line.recovery().filter(|_| IS_EGRESS) {
                prefetch(recovery);
            }
        }
        let Some(line) = self.lines.get(next) else { return };
        if let Some(framed) = line.framed() {
            framed.prefetch_parts::<IS_EGRESS>(pseudowires);
        }
        let source =
            line.recovery().filter(|_| IS_EGRESS).and_then(|(id, _)| pseudowires.get(id.0));
        if let Some(source) = source {
            source.reception.prefetch_sample();
        }
    }
}
