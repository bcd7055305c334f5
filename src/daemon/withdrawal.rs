//! Withdraws a pseudowire's label while its circuit is faulty, where the config asks for that.
//!
//! RFC 8077 (section 6.3.1) and RFC 5087 (section 6) both do so. Neither is the default, since a
//! withdrawal also stops the direction that works, and the alarms that the packets carry.

use plesio_dataplane::{PlayoutState, PseudowireStatus};

/// RFC 5087's 2.5 s, in looks that are a second apart.
const SECONDS_TO_FAIL: u8 = 3;
/// Only packets can show that the path is whole again, so after this the label is offered anew.
const SECONDS_TO_RETRY: u8 = 10;

#[derive(Default)]
pub(super) struct Withdrawal {
    pub is_withheld: bool,
    /// Of defects or, while the label is withheld, without one.
    seconds: u8,
}

impl Withdrawal {
    /// Is called once a second. Returns whether the label is now to be withheld.
    pub(super) fn after_second(&mut self, has_line_fault: bool, has_path_defect: bool) -> bool {
        let (counts, limit) = match self.is_withheld {
            false => (has_line_fault || has_path_defect, SECONDS_TO_FAIL),
            true => (!has_line_fault, SECONDS_TO_RETRY),
        };
        self.seconds = if counts { self.seconds + 1 } else { 0 };
        if self.seconds >= limit {
            self.seconds = 0;
            return !self.is_withheld;
        }
        self.is_withheld
    }
}

/// Packets are being lost in either direction, or the far line is in fault.
pub(super) fn has_path_defect(status: &PseudowireStatus) -> bool {
    status.playout == PlayoutState::PacketLoss || status.remote.fault || status.remote.loss
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn a_label_goes_after_three_bad_seconds_and_returns_after_ten_with_a_good_line(
            runs in prop::collection::vec((any::<(bool, bool)>(), 1..14usize), 0..12),
        ) {
            let seconds: Vec<(bool, bool)> = runs.into_iter().flat_map(|(it, len)| vec![it; len]).collect();
            let mut withdrawal = Withdrawal::default();
            let mut since = 0;
            for (now, (line, path)) in seconds.iter().enumerate() {
                let past = &seconds[since..=now];
                let is_due = match withdrawal.is_withheld {
                    false => past.last_chunk::<3>().is_some_and(|it| it.iter().all(|(a, b)| a | b)),
                    true => past.last_chunk::<10>().is_some_and(|it| it.iter().all(|(line, _)| !line)),
                };
                let is_withheld = withdrawal.after_second(*line, *path);
                prop_assert_eq!(is_withheld != withdrawal.is_withheld, is_due);
                since = if is_due { now + 1 } else { since };
                withdrawal.is_withheld = is_withheld;
            }
        }
    }
}
