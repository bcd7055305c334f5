//! Counts what the customer is played in place of the far end's bits.
//!
//! The packet counters can't tell this. They count when packets come or fail to, and a restart of
//! either end costs bits with no packet missing.

use crate::Time;

/// Each count only grows. They begin with the first of the far end's bits.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Damage {
    /// Packet times in which filler was played.
    pub filler: u64,
    /// Other breaks in the stream, such as a shift or a pause.
    pub breaks: u64,
    /// Times that the pseudowire was set up or torn down.
    pub interruptions: u64,
}

#[derive(Default)]
pub(crate) struct DamageMeter {
    counts: Damage,
    has_carried: bool,
    /// When a break that is still in the buffer will be played.
    coming_break: Option<Time>,
}

impl DamageMeter {
    /// The far end's bits have been played.
    pub(crate) fn note_carried(&mut self) {
        self.has_carried = true;
    }

    pub(crate) fn note_filler(&mut self) {
        self.counts.filler += u64::from(self.has_carried);
    }

    pub(crate) fn note_break(&mut self) {
        self.counts.breaks += u64::from(self.has_carried);
    }

    /// The break counts from `time` on, so that it falls in the second in which it is played.
    pub(crate) fn note_break_at(&mut self, time: Time) {
        if self.has_carried && self.coming_break.replace(time).is_some() {
            self.note_break();
        }
    }

    pub(crate) fn note_interruption(&mut self) {
        self.counts.interruptions += u64::from(self.has_carried);
    }

    pub(crate) fn read(&self, now: Time) -> Damage {
        let has_come = self.coming_break.is_some_and(|time| time <= now);
        Damage { breaks: self.counts.breaks + u64::from(has_come), ..self.counts }
    }
}
