//! What passes between a framed port and its structured services.

use crate::clock::BitClock;
use crate::playout::Reception;
use crate::sender::Stamp;
use crate::{Block, PerTimeslot, Time};

/// Frames that have come from the customer.
pub(crate) struct PsnBoundFrames<'a> {
    pub block: &'a Block,
    pub signalling: Option<&'a PerTimeslot>,
    pub has_remote_alarm: bool,
    pub clock: &'a BitClock,
    /// How far the first frame lies behind `clock`.
    pub bits_ago: isize,
    pub frame_bits: usize,
}

impl PsnBoundFrames<'_> {
    /// Where one of the frames begins in the signal.
    pub(crate) fn stamp(&self, frame: usize) -> Stamp {
        Stamp::before(self.clock, self.bits_ago - (frame * self.frame_bits) as isize)
    }
}

/// The next frame that a line will play.
#[derive(Clone, Copy)]
pub(crate) struct NextFrame {
    pub at: Time,
    /// Its place in the line's multiframe.
    pub index: u8,
    /// Whether the line's clock follows this pseudowire, so that it need not slip.
    pub is_steered: bool,
}

impl NextFrame {
    /// Notes that the packet played `at` had waited for `wait` nanoseconds.
    #[inline(always)]
    pub(crate) fn measure(self, at: Time, wait: i64, timestamp: u32, reception: &mut Reception) {
        if self.is_steered {
            reception.measure(at, wait, timestamp);
        } else {
            reception.measure_fill(at, wait);
        }
    }
}

/// Frames on their way to the customer.
pub(crate) struct CeBoundFrames<'a> {
    pub frames: &'a mut [PerTimeslot],
    /// If the line has CAS.
    pub signalling: Option<&'a mut PerTimeslot>,
    pub alarms: &'a mut LineAlarms,
}

/// What pseudowires ask of their whole line.
pub(crate) struct LineAlarms {
    pub ais: bool,
    pub rai: bool,
}
