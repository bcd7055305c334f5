//! Watches the host during a demo, to tell errors that its pauses cause from all others.

use std::time::Duration;

use anyhow::Result;
use plesio_dataplane::Time;
use plesio_nic::{clock, scheduling};

use crate::host::pauses::{self, Probe};
use crate::lab::Lab;

/// Errors can follow a pause by this much, beyond the buffer: it may have to be centred again.
const AFTERMATH: Duration = Duration::from_millis(1200);

pub(super) struct Witness {
    probe: Probe,
    verdict: Verdict,
    /// Each daemon's worst lateness so far.
    lateness: [Duration; 2],
}

/// Matches errors with the pauses before them.
struct Verdict {
    buffer: Duration,
    longest_pause: Duration,
    /// Until when the pauses so far explain errors.
    excused_until: Time,
    errors: u64,
    has_unexplained_errors: bool,
}

impl Verdict {
    fn new(buffer: Duration) -> Verdict {
        Verdict {
            buffer,
            longest_pause: Duration::ZERO,
            excused_until: Time::ZERO,
            errors: 0,
            has_unexplained_errors: false,
        }
    }

    fn note_pause(&mut self, len: Duration, now: Time) {
        // Packets wait half the buffer, and a pause at each end can share that.
        if len >= self.buffer / 4 {
            self.longest_pause = self.longest_pause.max(len);
            self.excused_until = now + self.buffer + AFTERMATH;
        }
    }

    fn note_errors(&mut self, total: u64, now: Time) {
        self.has_unexplained_errors |= total > self.errors && now > self.excused_until;
        self.errors = total;
    }

    fn culprit(&self) -> Option<Duration> {
        (!self.has_unexplained_errors && !self.longest_pause.is_zero())
            .then_some(self.longest_pause)
    }
}

impl Witness {
    pub(super) fn start(buffer: Duration, priority: Option<u8>) -> Result<Witness> {
        Ok(Witness {
            probe: Probe::start(&scheduling::allowed_cores(), priority, pauses::DAEMONS_PERIOD)?,
            verdict: Verdict::new(buffer),
            lateness: [Duration::ZERO; 2],
        })
    }

    /// Call it often, with the bit errors so far if they are known.
    pub(super) fn look(&mut self, lab: &Lab, errors: u64) -> Result<()> {
        for (side, worst) in self.lateness.iter_mut().enumerate() {
            // The host can keep one process waiting, and not the probe beside it.
            let workers = lab.workers(side)?;
            let micros = workers.iter().map(|worker| worker.lateness.max_us).fold(0.0, f64::max);
            let lateness = Duration::from_secs_f64(micros / 1e6);
            if lateness > std::mem::replace(worst, lateness) {
                self.verdict.note_pause(lateness, clock::now());
            }
        }
        self.probe.pauses().for_each(|pause| self.verdict.note_pause(pause.len(), clock::now()));
        self.verdict.note_errors(errors, clock::now());
        Ok(())
    }

    /// The longest pause, if pauses account for every error.
    pub(super) fn culprit(&self) -> Option<Duration> {
        self.verdict.culprit()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pause_excuses_only_the_errors_that_follow_it_closely() {
        let culprit = |pause_millis: u64, errors_at: &[u64]| {
            let at = |millis: u64| Time::ZERO + Duration::from_millis(millis);
            let mut verdict = Verdict::new(Duration::from_millis(8));
            for millis in (100..6000).step_by(100) {
                if millis == 2000 {
                    verdict.note_pause(Duration::from_millis(pause_millis), at(millis));
                }
                verdict.note_errors(
                    errors_at.iter().filter(|time| **time <= millis).count() as u64,
                    at(millis),
                );
            }
            verdict.culprit().map(|pause| pause.as_millis())
        };
        assert_eq!(culprit(6, &[2000, 2600]), Some(6));
        assert_eq!(
            [culprit(1, &[2000]), culprit(6, &[1900, 2000]), culprit(6, &[2000, 5000])],
            [None; 3]
        );
    }
}
