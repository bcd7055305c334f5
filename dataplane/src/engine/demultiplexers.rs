//! The pseudowire that each incoming demultiplexer belongs to.

use crate::encapsulation::Demultiplexer;
use crate::time::SECOND;
use crate::{Label, Time};

/// An id that no pseudowire has.
pub(super) const NO_PSEUDOWIRE: u32 = u32::MAX;
const LABELS: usize = Label::MAX.value() as usize + 1;

pub(super) struct Demultiplexers {
    /// Growing it to a high label would keep the circuits waiting, so it has its full size from the
    /// start. It holds each id inverted: a page of zeros takes no memory until it is written.
    by_label: Box<[u32; LABELS]>,
    /// A label that nothing has, and when a packet last came with it.
    stray: Option<(Label, Time)>,
}

impl Demultiplexers {
    pub(super) fn new() -> Demultiplexers {
        let by_label = vec![!NO_PSEUDOWIRE; LABELS].try_into().expect("it has that length");
        Demultiplexers { by_label, stray: None }
    }

    /// May be [`NO_PSEUDOWIRE`].
    #[inline(always)]
    pub(super) fn owner(&self, demultiplexer: Demultiplexer) -> u32 {
        match demultiplexer {
            Demultiplexer::Label(label) => !self.by_label[label.value() as usize],
        }
    }

    pub(super) fn assign(&mut self, demultiplexer: Demultiplexer, id: u32) {
        match demultiplexer {
            Demultiplexer::Label(label) => self.by_label[label.value() as usize] = !id,
        }
    }

    /// Does nothing if another pseudowire has taken it already.
    pub(super) fn release(&mut self, demultiplexer: Demultiplexer, id: u32) {
        if self.owner(demultiplexer) == id {
            self.assign(demultiplexer, NO_PSEUDOWIRE);
        }
    }

    /// Of several stray labels, one is kept for as long as it keeps coming.
    #[cold]
    pub(super) fn note_stray(&mut self, demultiplexer: Demultiplexer, now: Time) {
        let Demultiplexer::Label(label) = demultiplexer;
        let has_other = self.stray_label(now).is_some_and(|kept| kept != label);
        if label >= Label::FIRST_UNRESERVED && !has_other {
            self.stray = Some((label, now));
        }
    }

    /// A label that no pseudowire has, and with which a packet has come in the last second.
    pub(super) fn stray_label(&self, now: Time) -> Option<Label> {
        let (label, time) = self.stray?;
        let is_recent = now.nanos_after(time) < SECOND;
        (is_recent && self.owner(Demultiplexer::Label(label)) == NO_PSEUDOWIRE).then_some(label)
    }
}
