//! The health of a pseudowire's incoming direction: its state, defects, counters and fill.

use super::Packet;
use super::centring::{Centring, Reading};
use super::damage::DamageMeter;
use super::fill_meter::FillMeter;
use super::variation::Variation;
use crate::clock::Sample;
use crate::status::{Counters, PlayoutState, PseudowireStatus, RemoteDefects};
use crate::time::{FRAME, MILLISECOND, SECOND};
use crate::wire::control_word::Flags;
use crate::{Time, Treatment};

/// Added to the buffer's size, the time without packets after which start-up becomes loss.
const START_UP: i64 = 500 * MILLISECOND;

/// The counters, and the state that a steady packet does not touch. Kept apart from the rest, it
/// takes no room in the cache.
#[repr(C)]
pub(crate) struct Stats {
    /// For the line's clock recovery to take.
    pub sample: Option<Sample>,
    /// Changes whenever the stream is shifted.
    pub epoch: u32,
    enter_loss: u16,
    leave_loss: u16,
    since: Time,
    /// All but `rx`, which is [`Reception::received`].
    pub counters: Counters,
    pub damage: DamageMeter,
    /// The far end has been given a label to send with.
    pub has_label: bool,
    /// When a packet was last found malformed or stray.
    pub refused_at: Option<Time>,
    centring: Centring,
    /// [`Reception::off_centre`] is to be corrected in full.
    needs_centring: bool,
    /// How far off centre a start may leave the buffer, in nanoseconds.
    tolerance: i64,
    corrects_delay: bool,
    /// The line's clock follows this pseudowire, and pulls small errors in without a shift.
    pub is_steered: bool,
    /// When the next packet will be played. It is kept up only while packets have no payload.
    pub(super) next_playout: Option<Time>,
}

/// What a steady packet touches comes first, and ends within `meter`.
#[repr(C)]
pub(crate) struct Reception {
    pub received: u64,
    pub state: PlayoutState,
    pub remote: RemoteDefects,
    /// Packets in a row that contradict the state.
    run: u16,
    meter: FillMeter,
    /// Nanoseconds that the least-delayed packets should wait, which is half of the buffer.
    pub target_delay: i64,
    /// How far the last window's least-delayed packet was from `target_delay`, until someone acts on it.
    off_centre: Option<i32>,
    pub stats: Box<Stats>,
}

impl Reception {
    pub(crate) fn new(treatment: &Treatment, now: Time) -> Reception {
        let Treatment { enter_loss, leave_loss, .. } = *treatment;
        let stats = Stats {
            counters: Counters::default(),
            since: now,
            sample: None,
            epoch: 0,
            enter_loss,
            leave_loss,
            damage: DamageMeter::default(),
            has_label: false,
            refused_at: None,
            centring: Centring::default(),
            needs_centring: false,
            tolerance: FRAME,
            corrects_delay: treatment.corrects_delay,
            is_steered: false,
            next_playout: None,
        };
        Reception {
            received: 0,
            state: PlayoutState::Starting,
            remote: RemoteDefects::default(),
            run: 0,
            off_centre: None,
            target_delay: treatment.buffer_nanos() / 2,
            meter: FillMeter::new(now),
            stats: Box::new(stats),
        }
    }

    /// Sets how far off centre a start may leave the buffer, in nanoseconds.
    pub(crate) fn tolerating(mut self, tolerance: i64) -> Reception {
        self.stats.tolerance = tolerance;
        self
    }

    /// The pseudowire has been set up, or torn down.
    pub(crate) fn restart(&mut self, now: Time) {
        self.state = PlayoutState::Starting;
        self.run = 0;
        self.remote = RemoteDefects::default();
        self.meter = FillMeter::new(now);
        self.stats.since = now;
        self.stats.damage.note_interruption();
    }

    pub(crate) fn clear_variation(&mut self) {
        self.meter.variation = Variation::new();
    }

    pub(crate) fn is_losing(&self) -> bool {
        self.state == PlayoutState::PacketLoss
    }

    /// Changes whenever the stream is shifted.
    pub(crate) fn epoch(&self) -> u32 {
        self.stats.epoch
    }

    /// Playout begins at a new place in the stream.
    pub(crate) fn begin_epoch(&mut self, at: Time) {
        self.stats.epoch = self.stats.epoch.wrapping_add(1);
        self.meter.restart(at);
        self.watch_centre(at);
    }

    /// The far end has begun a new stream.
    pub(crate) fn note_far_restart(&mut self) {
        self.stats.counters.restarts += 1;
        self.meter.forget_drift();
    }

    /// The stream may have moved; judge the centre by the packets from now on.
    fn watch_centre(&mut self, at: Time) {
        self.begin_window(at);
        if self.stats.corrects_delay {
            self.stats.centring.watch(self.stats.tolerance, at);
        }
    }

    fn begin_window(&mut self, at: Time) {
        self.meter.begin_window(at);
        self.off_centre = None;
        self.stats.needs_centring = false;
    }

    /// Packets are back after a gap, in which the path or the clocks may have changed.
    pub(crate) fn resume(&mut self, at: Time, packet_time: i64) {
        if self.is_losing() {
            self.resume_after_outage(at, packet_time)
        } else {
            self.glance_at_centre(at, packet_time)
        }
    }

    pub(super) fn resume_after_outage(&mut self, at: Time, packet_time: i64) {
        if self.stats.is_steered || !self.stats.corrects_delay {
            self.glance_at_centre(at, packet_time)
        } else {
            self.watch_centre(at)
        }
    }

    /// A few lost packets, or an error that the clock can pull in, are worth a shift only if the
    /// buffer is far off centre.
    fn glance_at_centre(&mut self, at: Time, packet_time: i64) {
        // If every gap began a new window, frequent gaps would let none close.
        if !self.meter.follows_break(at) {
            self.begin_window(at);
        }
        self.stats.centring.glance(self.target_delay / 2 + packet_time, at);
    }

    /// How long the least-delayed packets wait.
    pub(super) fn usual_wait(&self) -> i64 {
        self.meter.longest_wait().unwrap_or(self.target_delay)
    }

    /// Whether a packet that would wait this long is further from the centre than jitter explains.
    pub(super) fn is_off_centre(&self, wait: i64) -> bool {
        (wait - self.target_delay).abs() > self.stats.tolerance.max(self.meter.jitter())
    }

    /// Nothing is being played yet.
    pub(crate) fn waited(&mut self, at: Time) {
        self.stats.damage.note_break();
        if self.end_of_start_up().is_some_and(|end| at >= end) {
            self.state = PlayoutState::PacketLoss;
        }
    }

    pub(crate) fn end_of_start_up(&self) -> Option<Time> {
        (self.state == PlayoutState::Starting)
            .then(|| self.stats.since.shifted(START_UP + 2 * self.target_delay))
    }

    #[inline(always)]
    pub(crate) fn played(&mut self) {
        self.run = if self.is_losing() { self.run + 1 } else { 0 };
        if self.run == 0 || self.run >= self.stats.leave_loss {
            self.state = PlayoutState::Normal;
            self.run = 0;
        }
    }

    /// A packet without a payload says that the far line is in fault, or with TDMoIP that it is idle.
    pub(super) fn note_content(&mut self, packet: &Packet<'_>) {
        if !packet.payload.is_empty() {
            self.stats.damage.note_carried();
        } else if packet.flags.m() != Flags::M_IDLE {
            self.stats.damage.note_filler();
        }
    }

    pub(crate) fn missed(&mut self) {
        self.stats.damage.note_filler();
        self.run = if self.is_losing() { 0 } else { self.run + 1 };
        if self.run >= self.stats.enter_loss {
            self.state = PlayoutState::PacketLoss;
            self.run = 0;
            self.stats.counters.outages += 1;
            self.remote = RemoteDefects::default();
        }
    }

    /// What clock recovery needs to know of a packet that was played `at`, after `wait` nanoseconds.
    #[inline]
    pub(crate) fn sample(&self, at: Time, wait: i64, timestamp: u32) -> Sample {
        Sample { at, excess_wait: wait - self.target_delay, timestamp, epoch: self.stats.epoch }
    }

    /// Notes that the packet played `at` had waited for `wait` nanoseconds.
    #[inline]
    pub(crate) fn measure(&mut self, at: Time, wait: i64, timestamp: u32) {
        self.stats.sample = Some(self.sample(at, wait, timestamp));
        self.measure_fill(at, wait);
    }

    /// The same, where no clock is recovered. Says whether the buffer now needs centring.
    #[inline(always)]
    pub(crate) fn measure_fill(&mut self, at: Time, wait: i64) -> bool {
        self.meter.add(wait, at).is_some_and(|longest| self.judge_window(longest, at))
    }

    #[cold]
    fn judge_window(&mut self, longest_wait: i64, at: Time) -> bool {
        let off_centre = longest_wait - self.target_delay;
        self.off_centre = Some(off_centre.clamp(i32::MIN.into(), i32::MAX.into()) as i32);
        let reading =
            Reading { off_centre, jitter: self.meter.jitter(), is_steered: self.stats.is_steered };
        self.stats.needs_centring = self.stats.centring.judge(reading, at);
        self.stats.needs_centring
    }

    #[inline(always)]
    pub(crate) fn needs_centring(&self) -> bool {
        self.off_centre.is_some() && self.stats.needs_centring
    }

    /// The nanoseconds of the stream to drop, or if negative to add, to centre the buffer. The
    /// caller must do so, and begin an epoch.
    #[inline(always)]
    pub(crate) fn take_correction(&mut self) -> Option<i64> {
        let off_centre =
            self.off_centre.take_if(|_| std::mem::take(&mut self.stats.needs_centring))?;
        self.stats.counters.recentres += 1;
        Some(off_centre.into())
    }

    /// The same in frames, to the nearest multiple of `step`. It begins the epoch.
    pub(crate) fn take_frame_correction(&mut self, step: i64, at: Time) -> Option<i64> {
        let steps = (self.take_correction()? + step * FRAME / 2).div_euclid(step * FRAME);
        self.begin_epoch(at);
        Some(steps * step)
    }

    /// Whether [`take_slip`](Self::take_slip) has something to judge.
    #[inline(always)]
    pub(crate) fn may_slip(&self) -> bool {
        self.off_centre.is_some()
    }

    /// The frames to drop, or if negative to repeat, in steps of `step`, to follow the far clock.
    pub(crate) fn take_slip(&mut self, step: i64) -> i64 {
        let tolerated = (self.target_delay / 2).max(step * FRAME);
        let Some(off) = self.off_centre.take().map(i64::from).filter(|off| off.abs() > tolerated)
        else {
            return 0;
        };
        let frames = step * off.signum();
        self.stats.counters.slips += step as u64;
        self.meter.shift(-frames * FRAME);
        self.stats.centring.shift(-frames * FRAME);
        frames
    }

    pub(crate) fn status(&self, now: Time) -> PseudowireStatus {
        PseudowireStatus {
            playout: self.state,
            remote: self.remote,
            counters: Counters { rx: self.received, ..self.stats.counters },
            fill: self.meter.fill(now),
            delay_variation: self.meter.variation.percentiles(),
            drift_ppm: self.meter.drift_ppm(now),
            protection: None,
            shed: false,
            is_refusing: self.stats.refused_at.is_some_and(|time| now.nanos_after(time) < SECOND),
            damage: self.stats.damage.read(now),
        }
    }
}
