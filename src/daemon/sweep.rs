//! The ids that have yet to follow some change.

/// It goes round, and a new change does not send it back to the start. Otherwise the high ids would
/// never be reached while changes keep coming.
#[derive(Default)]
pub(super) struct Sweep {
    next: u32,
    left: u32,
    id_limit: u32,
}

impl Sweep {
    /// Every id below `id_limit` is to be visited once more.
    pub(super) fn renew(&mut self, id_limit: u32) {
        self.id_limit = id_limit;
        self.left = id_limit;
    }

    pub(super) fn is_done(&self) -> bool {
        self.left == 0
    }

    pub(super) fn next_id(&mut self) -> Option<u32> {
        self.left = self.left.checked_sub(1)?;
        let id = if self.next < self.id_limit { self.next } else { 0 };
        self.next = id + 1;
        Some(id)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn every_id_is_reached_however_often_it_is_renewed(limit in 1..50u32, renewals: Vec<bool>) {
            let mut sweep = Sweep::default();
            sweep.renew(limit);
            let mut visited = BTreeSet::new();
            for is_renewed in renewals.iter().chain([true].iter().cycle()).take(limit as usize) {
                visited.extend(sweep.next_id());
                if *is_renewed {
                    sweep.renew(limit);
                }
            }
            prop_assert!(visited.into_iter().eq(0..limit));
            sweep.renew(limit);
            let last_round: BTreeSet<u32> = std::iter::from_fn(|| sweep.next_id()).collect();
            prop_assert!(last_round.into_iter().eq(0..limit) && sweep.is_done());
        }
    }
}
