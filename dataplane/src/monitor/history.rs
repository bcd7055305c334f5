//! Errored, severely errored and unavailable seconds (G.826), by the quarter-hour.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

const QUARTER_SECONDS: u64 = 900;
const PAST_QUARTERS: usize = 96;
/// So many severely errored seconds in a row begin unavailable time, and so many others end it.
const RUN: usize = 10;

/// With the names of RFC 5604's performance tables.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Performance {
    /// The seconds that have been judged.
    pub seconds: u32,
    /// Errored seconds.
    pub es: u32,
    /// Severely errored seconds.
    pub ses: u32,
    /// Unavailable seconds, which count as neither of those.
    pub uas: u32,
    /// Times that the packet-loss alarm was raised.
    pub fc: u32,
    /// Packets that were not there when their time came.
    pub missing_pkts: u32,
    /// Packets that were overtaken, but in time.
    pub pkts_reorder: u32,
    /// Times that the jitter buffer ran dry.
    pub jtr_bfr_underruns: u32,
    /// Packets that came too late or too early to be played.
    pub misorder_dropped: u32,
    /// Packets that could not be used.
    pub malformed_pkt: u32,
}

/// One quarter-hour of history.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Quarter {
    /// In seconds from 1970.
    pub start: u64,
    /// What happened in it.
    #[serde(flatten)]
    pub counts: Performance,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) enum Grade {
    #[default]
    Clean,
    Errored,
    Severe,
}

#[derive(Default)]
pub(super) struct History {
    pub total: Performance,
    /// The newest first.
    pub quarters: VecDeque<Quarter>,
    is_unavailable: bool,
    /// The last seconds, as far as they contradict that. A full run is counted again.
    run: [Grade; RUN],
    run_len: u8,
}

impl Performance {
    fn add(&mut self, more: &Performance) {
        for (sum, more) in [
            (&mut self.seconds, 1),
            (&mut self.fc, more.fc),
            (&mut self.missing_pkts, more.missing_pkts),
            (&mut self.pkts_reorder, more.pkts_reorder),
            (&mut self.jtr_bfr_underruns, more.jtr_bfr_underruns),
            (&mut self.misorder_dropped, more.misorder_dropped),
            (&mut self.malformed_pkt, more.malformed_pkt),
        ] {
            *sum = sum.saturating_add(more);
        }
    }

    /// Counts a second or, with a `step` of -1, takes it back.
    fn count(&mut self, grade: Grade, is_unavailable: bool, step: i32) {
        for (sum, applies) in [
            (&mut self.uas, is_unavailable),
            (&mut self.es, !is_unavailable && grade != Grade::Clean),
            (&mut self.ses, !is_unavailable && grade == Grade::Severe),
        ] {
            *sum = sum.saturating_add_signed(step * i32::from(applies));
        }
    }
}

impl History {
    pub(super) fn record(&mut self, second: Performance, grade: Grade, wall_seconds: u64) {
        let start = wall_seconds - wall_seconds % QUARTER_SECONDS;
        // A clock that is stepped back into the last quarter must not begin either of them again.
        let goes_on = |current: &Quarter| [start, start + QUARTER_SECONDS].contains(&current.start);
        if !self.quarters.front().is_some_and(goes_on) {
            self.quarters.truncate(PAST_QUARTERS);
            self.quarters.reserve_exact(1);
            self.quarters.push_front(Quarter { start, counts: Performance::default() });
        }
        for counts in [&mut self.total, &mut self.quarters[0].counts] {
            counts.add(&second);
            counts.count(grade, self.is_unavailable, 1);
        }
        if (grade == Grade::Severe) == self.is_unavailable {
            self.run_len = 0;
            return;
        }
        self.run[usize::from(self.run_len)] = grade;
        self.run_len += 1;
        if usize::from(self.run_len) == RUN {
            self.change_availability();
        }
    }

    /// The change dates from the run's first second, which may lie in an earlier quarter.
    fn change_availability(&mut self) {
        let was = self.is_unavailable;
        let mut grades = self.run.into_iter().rev();
        for Quarter { counts, .. } in &mut self.quarters {
            for grade in grades.by_ref().take(counts.seconds as usize) {
                for counts in [&mut self.total, &mut *counts] {
                    counts.count(grade, was, -1);
                    counts.count(grade, !was, 1);
                }
            }
        }
        self.is_unavailable = !was;
        self.run_len = 0;
    }
}
