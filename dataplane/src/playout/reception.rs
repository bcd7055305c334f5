//! The health of a pseudowire's incoming direction: its state, defects, counters and fill.

use super::fill_meter::FillMeter;
use super::variation::Variation;
use crate::clock::Sample;
use crate::kernels::prefetch;
use crate::status::{Counters, PlayoutState, PseudowireStatus, RemoteDefects};
use crate::time::{FRAME, MILLISECOND};
use crate::{Time, Treatment};

/// Added to the buffer's size, the time without packets after which start-up becomes loss.
const START_UP: i64 = 500 * MILLISECOND;
/// No payload is of this length.
pub(crate) const NOT_PLAIN: u16 = 0;

/// What a packet that is simply played does not touch. Kept apart, it takes no room in the cache.
#[repr(C)]
pub(crate) struct Ledger {
    /// For the line's clock recovery to take.
    pub sample: Option<Sample>,
    epoch: u32,
    enter_loss: u16,
    leave_loss: u16,
    since: Time,
    /// But for `rx`, which is [`Reception::received`].
    pub counters: Counters,
}

/// What a plain packet touches comes first, and ends within `meter`.
#[repr(C)]
pub(crate) struct Reception {
    pub received: u64,
    pub state: PlayoutState,
    pub remote: RemoteDefects,
    /// Packets in a row that contradict the state.
    run: u16,
    /// The payload's length in a plain packet, or [`NOT_PLAIN`].
    pub plain_len: u16,
    meter: FillMeter,
    /// Nanoseconds that the least-delayed packets should wait.
    pub half: i64,
    /// How far the last window's least-delayed packet was from `half`, until someone acts on it.
    off_centre: Option<i32>,
    pub ledger: Box<Ledger>,
}

impl Reception {
    pub(crate) fn new(treatment: &Treatment, now: Time) -> Reception {
        let Treatment { enter_loss, leave_loss, .. } = *treatment;
        let ledger = Ledger {
            counters: Counters::default(),
            since: now,
            sample: None,
            epoch: 0,
            enter_loss,
            leave_loss,
        };
        Reception {
            received: 0,
            state: PlayoutState::Starting,
            remote: RemoteDefects::default(),
            run: 0,
            plain_len: NOT_PLAIN,
            off_centre: None,
            half: treatment.buffer_nanos() / 2,
            meter: FillMeter::new(now),
            ledger: Box::new(ledger),
        }
    }

    /// The pseudowire has been set up, or torn down.
    pub(crate) fn restart(&mut self, now: Time) {
        (self.state, self.run, self.ledger.since) = (PlayoutState::Starting, 0, now);
        (self.remote, self.meter) = (RemoteDefects::default(), FillMeter::new(now));
    }

    pub(crate) fn clear_variation(&mut self) {
        self.meter.variation = Variation::new();
    }

    pub(crate) fn is_losing(&self) -> bool {
        self.state == PlayoutState::PacketLoss
    }

    /// Playout begins at a new place in the stream.
    pub(crate) fn begin_epoch(&mut self, at: Time) {
        (self.ledger.epoch, self.off_centre) = (self.ledger.epoch.wrapping_add(1), None);
        self.meter.restart(at);
    }

    /// Packets are back after a gap; judge the centre by them alone.
    pub(super) fn resume(&mut self, at: Time) {
        self.meter.begin_window(at);
        self.off_centre = None;
    }

    /// Nothing is being played yet.
    pub(crate) fn waited(&mut self, at: Time) {
        if self.end_of_start_up().is_some_and(|end| at >= end) {
            self.state = PlayoutState::PacketLoss;
        }
    }

    pub(crate) fn end_of_start_up(&self) -> Option<Time> {
        (self.state == PlayoutState::Starting)
            .then(|| self.ledger.since.shifted(START_UP + 2 * self.half))
    }

    #[inline(always)]
    pub(crate) fn played(&mut self) {
        self.run = if self.is_losing() { self.run + 1 } else { 0 };
        if self.run == 0 || self.run >= self.ledger.leave_loss {
            (self.state, self.run) = (PlayoutState::Normal, 0);
        }
    }

    pub(crate) fn missed(&mut self) {
        self.run = if self.is_losing() { 0 } else { self.run + 1 };
        if self.run >= self.ledger.enter_loss {
            (self.state, self.run) = (PlayoutState::PacketLoss, 0);
            self.ledger.counters.outages += 1;
            self.remote = RemoteDefects::default();
        }
    }

    /// Starts to fetch what [`measure`](Self::measure) touches of the ledger.
    #[inline(always)]
    pub(crate) fn prefetch_sample(&self) {
        prefetch(&raw const self.ledger.sample);
        prefetch(&raw const self.ledger.epoch);
    }

    /// Notes that the packet played `at` had waited for `wait` nanoseconds.
    #[inline(always)]
    pub(crate) fn measure(&mut self, at: Time, wait: i64, timestamp: u32) {
        self.ledger.sample =
            Some(Sample { at, excess_wait: wait - self.half, timestamp, epoch: self.ledger.epoch });
        self.measure_fill(at, wait);
    }

    /// The same, where no clock is recovered.
    #[inline(always)]
    pub(crate) fn measure_fill(&mut self, at: Time, wait: i64) {
        if let Some(longest) = self.meter.add(wait, at) {
            self.off_centre =
                Some((longest - self.half).clamp(i32::MIN.into(), i32::MAX.into()) as i32);
        }
    }

    pub(super) fn off_centre(&self) -> Option<i64> {
        self.off_centre.map(i64::from)
    }

    /// Whether [`take_slip`](Self::take_slip) has something to judge.
    #[inline(always)]
    pub(crate) fn may_slip(&self) -> bool {
        self.off_centre.is_some()
    }

    /// The frames to drop, or if negative to repeat, in steps of `step`, to follow the far clock.
    pub(crate) fn take_slip(&mut self, step: i64) -> i64 {
        let tolerated = (self.half / 2).max(step * FRAME);
        let Some(off) = self.off_centre.take().map(i64::from).filter(|off| off.abs() > tolerated)
        else {
            return 0;
        };
        let frames = step * off.signum();
        self.ledger.counters.slips += step as u64;
        self.meter.shift(-frames * FRAME);
        frames
    }

    pub(crate) fn status(&self) -> PseudowireStatus {
        PseudowireStatus {
            playout: self.state,
            remote: self.remote,
            counters: Counters { rx: self.received, ..self.ledger.counters },
            fill: self.meter.fill(),
            delay_variation: self.meter.variation.percentiles(),
            drift_ppm: self.meter.drift_ppm(),
            protection: None,
        }
    }
}
