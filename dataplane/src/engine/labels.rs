//! The pseudowire that each incoming label belongs to.

use crate::Label;

pub(super) const NO_PSEUDOWIRE: u32 = u32::MAX;
const COUNT: usize = Label::MAX.value() as usize + 1;

/// Growing it to a high label would keep the circuits waiting, so it has its full size from the
/// start. It holds each id inverted: a page of zeros takes no memory until it is written.
pub(super) struct Labels(Box<[u32; COUNT]>);

impl Labels {
    pub(super) fn new() -> Labels {
        Labels(vec![!NO_PSEUDOWIRE; COUNT].try_into().expect("it has that length"))
    }

    /// May be [`NO_PSEUDOWIRE`].
    #[inline(always)]
    pub(super) fn owner(&self, label: Label) -> u32 {
        !self.0[label.value() as usize]
    }

    pub(super) fn assign(&mut self, label: Label, id: u32) {
        self.0[label.value() as usize] = !id;
    }

    /// Another pseudowire may have taken it already.
    pub(super) fn release(&mut self, label: Label, id: u32) {
        if self.owner(label) == id {
            self.assign(label, NO_PSEUDOWIRE);
        }
    }
}
