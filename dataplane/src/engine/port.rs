//! One port: its driver, its clocks, its channels, and what a visit does in each direction.

use std::mem::offset_of;
use std::time::Duration;

use super::channel::Endpoint;
use super::framed::{BundleSteps, Framed};
use super::pseudowire::Pseudowire;
use super::shared::Shared;
use crate::adapter::Adapter;
use crate::attachment::Attachment;
use crate::clock::{Recovery, Sample};
use crate::network::Network;
use crate::sender::Transmitter;
use crate::{
    Alarm, BLOCK_FRAMES, ClockMode, ClockState, ClockStatus, CommonClock, Demand, Framing, Line,
    LineSetup, LineStatus, PseudowireId, Supply, Time, Timeslots,
};

/// Reads between two questions to the driver about its rate.
const READS_PER_RATE_CHECK: u8 = 16;
/// Reads of one device in a row, before the other ports are served.
const DEVICE_BURST: usize = 16;
/// How long a port that carries nothing waits for a late device.
const IDLE_PATIENCE: Duration = Duration::from_millis(20);
/// How often a port that has been shed is visited, to see whether it still is.
const PARKED_INTERVAL: Duration = Duration::from_millis(100);

/// How a port is divided.
pub(super) enum Channels {
    /// None, on a line that is unframed or was carried whole. It is watched for alarms, and plays AIS.
    None,
    /// One channel, which is the whole line.
    Whole {
        pseudowire: PseudowireId,
        /// The bits that complete the next packet.
        bits_wanted: u32,
    },
    /// Any number of bundles of timeslots.
    Framed(Box<Framed>),
}

/// A clock that follows a pseudowire's packets.
#[repr(C, align(64))]
pub(super) struct RecoveredClock {
    pub recovery: Recovery,
    pub source: PseudowireId,
}

#[repr(C, align(64))]
pub(super) struct Port {
    pub attachment: Attachment,
    pub channels: Channels,
    pub recovered_clock: Option<Box<RecoveredClock>>,
    reads_to_rate_check: u8,
    /// All that it carries has been shed, so that it is neither read nor played.
    pub is_parked: bool,
    setup: LineSetup,
}

impl Channels {
    fn vacant(setup: &LineSetup) -> Channels {
        match setup.format.framing() {
            Framing::Unframed => Channels::None,
            _ => Channels::Framed(Box::new(Framed::new(setup.format, setup.idle_code))),
        }
    }
}

/// Setting up, and status.
impl Port {
    /// Where each direction's clock and the driver lie, for fetching them ahead of a visit.
    pub(super) const PSN_BOUND_OFFSET: usize = offset_of!(Port, attachment.psn_bound);
    pub(super) const CE_BOUND_OFFSET: usize = offset_of!(Port, attachment.ce_bound);
    pub(super) const DRIVER_OFFSET: usize = offset_of!(Port, attachment.driver);

    pub(super) fn new(setup: LineSetup, driver: Box<dyn Line>, start: Time) -> Port {
        Port {
            attachment: Attachment::new(driver, setup.format, start),
            channels: Channels::vacant(&setup),
            recovered_clock: None,
            reads_to_rate_check: 1,
            is_parked: false,
            setup,
        }
    }

    #[inline(always)]
    pub(super) fn framed(&self) -> Option<&Framed> {
        match &self.channels {
            Channels::Framed(framed) => Some(framed),
            _ => None,
        }
    }

    /// Those that its channels are joined to.
    #[inline]
    pub(super) fn pseudowires(&self) -> impl Iterator<Item = PseudowireId> {
        let (whole, bundles) = match &self.channels {
            Channels::None => (None, &[][..]),
            Channels::Whole { pseudowire, .. } => (Some(*pseudowire), &[][..]),
            Channels::Framed(framed) => (None, framed.bundles()),
        };
        whole.into_iter().chain(bundles.iter().map(|bundle| bundle.endpoint.pseudowire))
    }

    /// Whether these timeslots or, without any, the whole line can become a channel.
    pub(super) fn has_room_for(&self, timeslots: Option<Timeslots>) -> bool {
        match (&self.channels, timeslots) {
            (Channels::Framed(framed), Some(timeslots)) => framed.has_room_for(timeslots),
            _ => self.pseudowires().next().is_none(),
        }
    }

    pub(super) fn open_channel(
        &mut self,
        timeslots: Option<Timeslots>,
        endpoint: Endpoint,
        pseudowire: &Pseudowire,
    ) {
        if let Adapter::Unstructured(adapter) = &pseudowire.adapter {
            let bits_wanted = adapter.bits_wanted() as u32;
            self.channels = Channels::Whole { pseudowire: endpoint.pseudowire, bits_wanted };
            return;
        }
        if matches!(self.channels, Channels::None) {
            self.channels = Channels::vacant(&self.setup);
        }
        if let (Channels::Framed(framed), Some(timeslots)) = (&mut self.channels, timeslots) {
            framed.add_bundle(timeslots, endpoint, pseudowire, &mut self.attachment);
        }
    }

    /// Closes the channel that is joined to this pseudowire.
    pub(super) fn close_channel(&mut self, id: PseudowireId) {
        // The line keeps the rate that it had, so that its other channels go on undisturbed.
        self.recovered_clock.take_if(|clock| clock.source == id);
        match &mut self.channels {
            Channels::Framed(framed) => framed.remove_bundle(id, &mut self.attachment),
            // RFC 4553, section 6.2.2: all ones, once the pseudowire has been torn down.
            _ => self.channels = Channels::None,
        }
    }

    /// Stops or resumes visits to the bundle that is joined to this pseudowire.
    pub(super) fn set_dormant(&mut self, id: PseudowireId, is_dormant: bool) {
        if let Channels::Framed(framed) = &mut self.channels {
            framed.set_dormant(id, is_dormant);
        }
    }

    pub(super) fn set_clock_source(&mut self, source: PseudowireId, pseudowire: &Pseudowire) {
        let frequency = match self.setup.clock {
            ClockMode::Internal | ClockMode::Loop => return,
            ClockMode::Adaptive => None,
            ClockMode::Differential => pseudowire.service().rtp().map(|rtp| rtp.frequency),
        };
        if self.clock_source() != Some(source) {
            let recovery = Recovery::new(frequency, pseudowire.reception.target_delay);
            self.recovered_clock = Some(Box::new(RecoveredClock { source, recovery }));
        }
    }

    #[inline]
    pub(super) fn clock_source(&self) -> Option<PseudowireId> {
        self.recovered_clock.as_ref().map(|clock| clock.source)
    }

    pub(super) fn with_driver(mut self, swap: impl FnOnce(Box<dyn Line>) -> Box<dyn Line>) -> Port {
        self.attachment.driver = swap(self.attachment.driver);
        self.attachment.is_device = self.attachment.driver.is_device();
        if let Channels::Framed(framed) = &self.channels {
            framed.announce_bundles(&mut self.attachment);
        }
        self
    }

    /// Ends its parking. The clocks pass over the time that it lasted.
    pub(super) fn resume(&mut self, now: Time) {
        self.is_parked = false;
        for clock in [&mut self.attachment.psn_bound, &mut self.attachment.ce_bound] {
            clock.shift(now.nanos_after(clock.edge()).max(0));
        }
    }

    pub(super) fn clock_status(&self, now: Time) -> ClockStatus {
        let has_signal = self.attachment.alarm != Some(Alarm::Los);
        let state = match (&self.recovered_clock, self.setup.clock) {
            (Some(clock), _) => clock.recovery.state(),
            (None, ClockMode::Loop) if has_signal => ClockState::Locked,
            (None, ClockMode::Loop) => ClockState::Holdover,
            (None, _) => ClockState::FreeRun,
        };
        let clock = &self.attachment.ce_bound;
        let error = self.recovered_clock.as_ref().and_then(|it| it.recovery.error(clock, now));
        ClockStatus { state, offset_ppm: clock.ppm(), phase_s: clock.phase(now), error }
    }

    pub(super) fn alarm(&self) -> Option<Alarm> {
        self.framed().map_or(self.attachment.alarm, |framed| framed.alarm(&self.attachment))
    }

    pub(super) fn lacks_crc4(&self) -> bool {
        self.framed().is_some_and(Framed::lacks_crc4)
    }

    pub(super) fn status(&self, now: Time) -> LineStatus {
        LineStatus {
            alarms: self.alarm().into_iter().collect(),
            clock: self.clock_status(now),
            counters: self.framed().map(Framed::counters).unwrap_or_default(),
            shed: self.is_parked,
            lacks_crc4: self.lacks_crc4(),
            driver: self.attachment.driver.status(),
        }
    }

    fn bytes_per_millisecond(&self) -> usize {
        self.setup.format.frame_bits() * BLOCK_FRAMES / 8
    }
}

/// The PSN-bound direction: from the customer to the network.
impl Port {
    #[inline]
    fn bits_wanted(&self) -> usize {
        match &self.channels {
            Channels::None => 8 * self.bytes_per_millisecond(),
            Channels::Whole { bits_wanted, .. } => *bits_wanted as usize,
            Channels::Framed(framed) => 8 * framed.bytes_wanted,
        }
    }

    /// When the bits that complete its next packet will have come.
    #[inline]
    pub(super) fn read_due(&self) -> Time {
        self.attachment.psn_bound.after(self.bits_wanted())
    }

    /// Reads what is due, and sends it. Returns when to come again.
    #[inline(never)]
    pub(super) fn visit_psn_bound(
        &mut self,
        shared: &mut Shared,
        network: &mut Network,
        steps: &mut impl BundleSteps,
        now: Time,
    ) -> Time {
        if self.is_parked {
            return now + PARKED_INTERVAL;
        }
        if self.attachment.is_device {
            return self.read_device(shared, network, steps, now);
        }
        self.read_and_send(shared, network, steps);
        self.read_due()
    }

    /// Sends what a device has supplied. Returns when to look again.
    #[inline(never)]
    fn read_device(
        &mut self,
        shared: &mut Shared,
        network: &mut Network,
        steps: &mut impl BundleSteps,
        now: Time,
    ) -> Time {
        let patience = self.patience(shared);
        for _ in 0..DEVICE_BURST {
            let demand = Demand::new(self.bits_wanted() / 8, self.read_due(), patience);
            match self.attachment.driver.supply(demand, now) {
                Supply::Ready => self.read_and_send(shared, network, steps),
                Supply::Shift(nanos) => self.attachment.psn_bound.shift(nanos),
                Supply::Later(time) => return time,
            }
        }
        self.read_due().min(now)
    }

    /// If the far end's buffer is like ours, it still plays a packet that is sent this late.
    fn patience(&self, shared: &Shared) -> Duration {
        let pseudowires = self.pseudowires().filter_map(|id| shared.pseudowires.get(id.0));
        let least_delay = pseudowires.map(|pseudowire| pseudowire.reception.target_delay).min();
        least_delay.map_or(IDLE_PATIENCE, |nanos| Duration::from_nanos(nanos as u64 * 7 / 8))
    }

    #[inline(always)]
    fn read_and_send(
        &mut self,
        shared: &mut Shared,
        network: &mut Network,
        steps: &mut impl BundleSteps,
    ) {
        match &mut self.channels {
            Channels::Whole { pseudowire, bits_wanted } => {
                if let Some(pseudowire) = shared.pseudowires.get_mut(pseudowire.0)
                    && let Adapter::Unstructured(adapter) = &mut pseudowire.adapter
                {
                    let mut transmitter = Transmitter {
                        sender: &mut pseudowire.sender,
                        network,
                        common: &shared.common,
                        is_losing: pseudowire.reception.is_losing(),
                    };
                    adapter.packetize(&mut self.attachment, &mut transmitter);
                    *bits_wanted = adapter.bits_wanted() as u32;
                }
            }
            Channels::Framed(framed) => framed.send(&mut self.attachment, shared, network, steps),
            Channels::None => {
                shared.scratch.resize(self.bytes_per_millisecond(), 0);
                self.attachment.read_unframed(&mut shared.scratch);
            }
        }
        self.count_read();
    }

    /// Every so many reads, the clocks follow the driver's rate. Returns whether they did.
    #[inline(always)]
    pub(super) fn count_read(&mut self) -> bool {
        self.reads_to_rate_check -= 1;
        let is_due = self.reads_to_rate_check == 0;
        if is_due {
            self.follow_rate();
        }
        is_due
    }

    #[cold]
    fn follow_rate(&mut self) {
        self.reads_to_rate_check = READS_PER_RATE_CHECK;
        let Attachment { driver, psn_bound, ce_bound, .. } = &mut self.attachment;
        let ppm = if driver.is_looped() { ce_bound.ppm() } else { driver.offset_ppm() };
        psn_bound.set_ppm(ppm);
        if self.setup.clock == ClockMode::Loop {
            ce_bound.set_ppm(ppm);
        }
    }
}

/// The CE-bound direction: from the jitter buffers to the customer.
impl Port {
    /// When all that it has been played will have left.
    #[inline(always)]
    pub(super) fn play_due(&self) -> Time {
        self.attachment.ce_bound.edge()
    }

    /// Plays the next bits, if they are due. Returns when to come again.
    #[inline(never)]
    pub(super) fn visit_ce_bound(
        &mut self,
        shared: &mut Shared,
        steps: &mut impl BundleSteps,
        now: Time,
    ) -> Time {
        if self.is_parked {
            return now + PARKED_INTERVAL;
        }
        if self.play_due() <= now {
            let sample = self.play(shared, steps, now);
            self.steer_clock(sample, &shared.common);
        }
        self.play_due()
    }

    /// Returns the timing of the packet that the clock's source has played, if it has played one.
    #[inline(always)]
    fn play(
        &mut self,
        shared: &mut Shared,
        steps: &mut impl BundleSteps,
        now: Time,
    ) -> Option<Sample> {
        let source = self.clock_source();
        match &mut self.channels {
            Channels::Whole { pseudowire, .. } => {
                let Shared { pseudowires, scratch, pool, .. } = shared;
                let Pseudowire { adapter, reception, .. } = pseudowires.get_mut(pseudowire.0)?;
                let Adapter::Unstructured(adapter) = adapter else { return None };
                let epoch = reception.epoch();
                adapter.play(&mut self.attachment, reception, pool, scratch, now);
                if reception.epoch() != epoch {
                    self.attachment.driver.playout_began();
                }
                source.and_then(|_| reception.stats.sample.take())
            }
            Channels::Framed(framed) => {
                framed.play(&mut self.attachment, shared, steps, source, now)
            }
            Channels::None => {
                shared.scratch.resize(self.bytes_per_millisecond(), 0);
                self.attachment.write_ais(&mut shared.scratch, now);
                None
            }
        }
    }

    /// Does nothing on a port that recovers no clock.
    #[inline(always)]
    fn steer_clock(&mut self, sample: Option<Sample>, common: &CommonClock) {
        if let Some(clock) = &mut self.recovered_clock {
            clock.recovery.steer(sample, &mut self.attachment.ce_bound, common);
        }
    }
}
