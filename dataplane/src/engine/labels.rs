//! The pseudowire that each incoming label belongs to.

use crate::time::SECOND;
use crate::{Label, Time, split_stack};

pub(super) const NO_PSEUDOWIRE: u32 = u32::MAX;
const COUNT: usize = Label::MAX.value() as usize + 1;

pub(super) struct Labels {
    /// Growing it to a high label would keep the circuits waiting, so it has its full size from the
    /// start. It holds each id inverted: a page of zeros takes no memory until it is written.
    owners: Box<[u32; COUNT]>,
    /// A label that nothing has, and when a packet last came with it.
    stray: Option<(Label, Time)>,
}

impl Labels {
    pub(super) fn new() -> Labels {
        let owners = vec![!NO_PSEUDOWIRE; COUNT].try_into().expect("it has that length");
        Labels { owners, stray: None }
    }

    /// Of several stray labels, one is kept for as long as it keeps coming.
    #[cold]
    pub(super) fn note_stray(&mut self, packet: &[u8], now: Time) {
        let Some((label, _)) = split_stack(packet) else { return };
        if label >= Label::FIRST_UNRESERVED && self.stray(now).is_none_or(|kept| kept == label) {
            self.stray = Some((label, now));
        }
    }

    pub(super) fn stray(&self, now: Time) -> Option<Label> {
        let (label, time) = self.stray?;
        (now.nanos_after(time) < SECOND && self.owner(label) == NO_PSEUDOWIRE).then_some(label)
    }

    /// May be [`NO_PSEUDOWIRE`].
    #[inline(always)]
    pub(super) fn owner(&self, label: Label) -> u32 {
        !self.owners[label.value() as usize]
    }

    pub(super) fn assign(&mut self, label: Label, id: u32) {
        self.owners[label.value() as usize] = !id;
    }

    /// Another pseudowire may have taken it already.
    pub(super) fn release(&mut self, label: Label, id: u32) {
        if self.owner(label) == id {
            self.assign(label, NO_PSEUDOWIRE);
        }
    }
}
