//! One line: what uses it, when each direction is due, and its clock.

use std::mem::offset_of;
use std::time::Duration;

use super::Shared;
use super::framed::{Framed, Member};
use super::hints::{EgressHint, State};
use super::lane::Timer;
use super::pseudowire::Pseudowire;
use crate::adapter::Adapter;
use crate::attachment::Attachment;
use crate::clock::Recovery;
use crate::kernels::Address;
use crate::playout::{JitterBuffer, NOT_PLAIN};
use crate::sender::{Network, Outlet};
use crate::{
    Alarm, BLOCK_FRAMES, ClockMode, ClockState, ClockStatus, Demand, Framing, Line, LineSetup,
    LineStatus, Payload, PseudowireId, SetupError, Supply, Time,
};

/// Reads between two questions to the driver about its rate.
const READS_PER_RATE_CHECK: u8 = 16;
/// Reads of one device in a row, before the other lines have their turn.
const DEVICE_BURST: usize = 16;
/// How long a line that carries nothing waits for a late device.
const IDLE_PATIENCE: Duration = Duration::from_millis(20);
/// How often a line that has been shed is visited, to see whether it still is.
const PARKED_INTERVAL: Duration = Duration::from_millis(100);

enum Usage {
    /// No pseudowire, on a line that is unframed or was carried whole: it is watched for alarms, and plays AIS.
    Unused,
    Whole {
        id: PseudowireId,
        bits_wanted: u32,
    },
    Framed(Box<Framed>),
}

#[repr(C, align(64))]
pub(super) struct LineEnd {
    pub attachment: Attachment,
    usage: Usage,
    /// The pseudowire that gives the clock.
    recovery: Option<Box<(PseudowireId, Recovery)>>,
    reads_to_rate_check: u8,
    /// All that it carries has been shed, so that it is neither read nor played.
    is_parked: bool,
    setup: LineSetup,
}

impl Usage {
    fn vacant(setup: &LineSetup) -> Usage {
        match setup.format.framing() {
            Framing::Unframed => Usage::Unused,
            _ => Usage::Framed(Box::new(Framed::new(setup.format, setup.idle_code))),
        }
    }
}

impl LineEnd {
    pub(super) fn new(setup: LineSetup, driver: Box<dyn Line>, start: Time) -> LineEnd {
        let attachment = Attachment::new(driver, setup.format, start);
        LineEnd {
            is_parked: false,
            attachment,
            usage: Usage::vacant(&setup),
            reads_to_rate_check: 1,
            recovery: None,
            setup,
        }
    }

    #[inline(always)]
    pub(super) fn framed(&self) -> Option<&Framed> {
        match &self.usage {
            Usage::Framed(framed) => Some(framed),
            _ => None,
        }
    }

    #[inline(always)]
    pub(super) fn whole(&self) -> Option<PseudowireId> {
        match self.usage {
            Usage::Whole { id, .. } => Some(id),
            _ => None,
        }
    }

    #[inline(always)]
    pub(super) fn recovery(&self) -> Option<&(PseudowireId, Recovery)> {
        self.recovery.as_deref()
    }

    pub(super) fn pseudowires(&self) -> Vec<PseudowireId> {
        match &self.usage {
            Usage::Unused => Vec::new(),
            Usage::Whole { id, .. } => vec![*id],
            Usage::Framed(framed) => framed.members.iter().map(|member| member.id).collect(),
        }
    }

    /// Whether there is room for these timeslots or, without any, for a service of the whole line.
    pub(super) fn admits(&self, timeslots: Option<crate::Timeslots>) -> Result<(), SetupError> {
        let is_free = match (&self.usage, timeslots) {
            (Usage::Framed(framed), Some(timeslots)) => framed
                .members
                .iter()
                .all(|member| member.timeslots.shared_with(timeslots).is_empty()),
            _ => self.pseudowires().is_empty(),
        };
        if is_free { Ok(()) } else { Err(SetupError::Overlap) }
    }

    pub(super) fn attach(&mut self, id: PseudowireId, trunk: usize, pseudowire: &Pseudowire) {
        let service = &pseudowire.setup.service;
        if matches!(self.usage, Usage::Unused) && !service.bundles().is_empty() {
            self.usage = Usage::vacant(&self.setup);
        }
        match (&pseudowire.adapter, &mut self.usage) {
            (Adapter::Unstructured(adapter), _) => {
                self.usage = Usage::Whole { id, bits_wanted: adapter.bits_wanted() as u32 }
            }
            (_, Usage::Framed(framed)) => {
                let timeslots = service.bundles()[trunk];
                framed.members.push(Member {
                    id,
                    trunk,
                    timeslots,
                    carries_cas: service.carries_cas(),
                    answers_line_fault: pseudowire.setup.treatment.answers_line_fault,
                    // The lines of an AAL2 pseudowire count their frames together.
                    is_dormant: !matches!(service.payload(), Payload::Aal2 { .. }),
                });
                framed.update_members(&mut self.attachment);
            }
            _ => {}
        }
    }

    /// Stops or resumes visits to a bundle.
    pub(super) fn set_dormant(&mut self, id: PseudowireId, is_dormant: bool) {
        if let Usage::Framed(framed) = &mut self.usage {
            framed.set_dormant(id, is_dormant);
        }
    }

    pub(super) fn detach(&mut self, id: PseudowireId) {
        // The line keeps the rate that it had, so that its other pseudowires go on undisturbed.
        self.recovery.take_if(|recovery| recovery.0 == id);
        if let Usage::Framed(framed) = &mut self.usage {
            framed.members.retain(|member| member.id != id);
            framed.update_members(&mut self.attachment);
        } else {
            // RFC 4553, section 6.2.2: all ones, once the pseudowire has been torn down.
            self.usage = Usage::Unused;
        }
    }

    pub(super) fn set_clock_source(&mut self, id: PseudowireId, pseudowire: &Pseudowire) {
        let frequency = match self.setup.clock {
            ClockMode::Internal | ClockMode::Loop => return,
            ClockMode::Adaptive => None,
            ClockMode::Differential => pseudowire.setup.service.rtp().map(|rtp| rtp.frequency),
        };
        if self.recovery().is_none_or(|(source, _)| *source != id) {
            self.recovery =
                Some(Box::new((id, Recovery::new(frequency, pseudowire.reception.half))));
        }
    }

    pub(super) fn with_driver(
        mut self,
        swap: impl FnOnce(Box<dyn Line>) -> Box<dyn Line>,
    ) -> LineEnd {
        self.attachment.driver = swap(self.attachment.driver);
        self.attachment.is_device = self.attachment.driver.is_device();
        if let Usage::Framed(framed) = &self.usage {
            framed.announce_bundles(&mut self.attachment);
        }
        self
    }

    fn millisecond_len(&self) -> usize {
        self.setup.format.frame_bits() * BLOCK_FRAMES / 8
    }

    pub(super) fn is_parked(&self) -> bool {
        self.is_parked
    }

    pub(super) fn park(&mut self) {
        self.is_parked = true;
    }

    /// Passes over the time for which it was parked.
    pub(super) fn resume(&mut self, now: Time) {
        self.is_parked = false;
        for clock in [&mut self.attachment.ingress, &mut self.attachment.egress] {
            clock.shift(now.nanos_after(clock.edge()).max(0));
        }
    }

    #[inline(always)]
    fn bits_wanted(&self) -> usize {
        match &self.usage {
            Usage::Unused => 8 * self.millisecond_len(),
            Usage::Whole { bits_wanted, .. } => *bits_wanted as usize,
            Usage::Framed(framed) => 8 * framed.bytes_wanted,
        }
    }

    #[inline(always)]
    pub(super) fn ingress_due(&self) -> Time {
        self.attachment.ingress.after(self.bits_wanted())
    }

    #[inline(always)]
    pub(super) fn egress_due(&self) -> Time {
        self.attachment.egress.edge()
    }

    /// Starts to fetch what a visit will touch of the line that is there.
    #[inline(always)]
    pub(super) fn prefetch<const IS_EGRESS: bool>(address: Address) {
        address.prefetch::<64>(if IS_EGRESS {
            offset_of!(LineEnd, attachment.egress)
        } else {
            offset_of!(LineEnd, attachment.ingress)
        });
        address.prefetch::<64>(offset_of!(LineEnd, attachment.driver));
    }

    /// Reads from the customer, and sends.
    #[inline(always)]
    pub(super) fn ingress(
        &mut self,
        shared: &mut Shared,
        network: &mut Network,
        now: Time,
        timer: &mut Timer<State>,
    ) {
        if self.attachment.is_device || self.is_parked {
            timer.due = self.read_device(shared, network, now);
            return;
        }
        if let Usage::Whole { id, bits_wanted } = self.usage
            && let Some(pseudowire) = shared.pseudowires.get_mut(id.0)
            && pseudowire.send_plain(&mut self.attachment, network)
        {
            if self.follow_rate() {
                timer.hint = self.state::<false>(Some(pseudowire));
            }
            timer.due = self.attachment.ingress.after(bits_wanted as usize);
            return;
        }
        self.ingress_in_full(shared, network);
        timer.due = self.ingress_due();
        timer.hint = self.hint::<false>(shared).0;
    }

    /// Sends what a device has supplied. Returns when to look again.
    #[inline(never)]
    pub(super) fn read_device(
        &mut self,
        shared: &mut Shared,
        network: &mut Network,
        now: Time,
    ) -> Time {
        if self.is_parked {
            return now + PARKED_INTERVAL;
        }
        let patience = self.patience(shared);
        for _ in 0..DEVICE_BURST {
            let demand = Demand::new(self.bits_wanted() / 8, self.ingress_due(), patience);
            match self.attachment.driver.supply(demand, now) {
                Supply::Ready => self.ingress_in_full(shared, network),
                Supply::Shift(nanos) => self.attachment.ingress.shift(nanos),
                Supply::Later(time) => return time,
            }
        }
        self.ingress_due().min(now)
    }

    /// If the far end's buffer is like ours, it still plays a packet that is sent this late.
    fn patience(&self, shared: &Shared) -> Duration {
        let half = |id: PseudowireId| Some(shared.pseudowires.get(id.0)?.reception.half);
        let least = match &self.usage {
            Usage::Unused => None,
            Usage::Whole { id, .. } => half(*id),
            Usage::Framed(framed) => {
                framed.members.iter().filter_map(|member| half(member.id)).min()
            }
        };
        least.map_or(IDLE_PATIENCE, |half| Duration::from_nanos(half as u64 * 7 / 8))
    }

    #[inline(never)]
    fn ingress_in_full(&mut self, shared: &mut Shared, network: &mut Network) {
        let Shared { pseudowires, common, scratch, .. } = shared;
        match &mut self.usage {
            Usage::Whole { id, bits_wanted } => {
                if let Some(Pseudowire {
                    adapter: Adapter::Unstructured(adapter),
                    reception,
                    sender,
                    ..
                }) = pseudowires.get_mut(id.0)
                {
                    let mut outlet =
                        Outlet { sender, network, common, is_losing: reception.is_losing() };
                    adapter.packetize(&mut self.attachment, &mut outlet);
                    *bits_wanted = adapter.bits_wanted() as u32;
                }
            }
            Usage::Framed(framed) => framed.ingress(&mut self.attachment, shared, network),
            Usage::Unused => {
                scratch.resize(self.millisecond_len(), 0);
                self.attachment.read_unframed(scratch);
            }
        }
        self.follow_rate();
    }

    /// Returns true now and then, which is often enough to renew a hint too.
    #[inline(always)]
    fn follow_rate(&mut self) -> bool {
        self.reads_to_rate_check -= 1;
        let is_due = self.reads_to_rate_check == 0;
        if is_due {
            self.check_rate();
        }
        is_due
    }

    #[cold]
    fn check_rate(&mut self) {
        self.reads_to_rate_check = READS_PER_RATE_CHECK;
        let Attachment { driver, egress, .. } = &self.attachment;
        let ppm = if driver.is_looped() { egress.ppm() } else { driver.offset_ppm() };
        self.attachment.ingress.set_ppm(ppm);
        if self.setup.clock == ClockMode::Loop {
            self.attachment.egress.set_ppm(ppm);
        }
    }

    #[inline(always)]
    fn state<const IS_EGRESS: bool>(&self, pseudowire: Option<&Pseudowire>) -> State {
        State {
            line: Address::of(self),
            driver: Address::of(&raw const *self.attachment.driver),
            pseudowire: pseudowire.map_or(Address::default(), |pseudowire| Address::of(pseudowire)),
            has_more: self.framed().is_some()
                || (IS_EGRESS && self.recovery.is_some())
                || pseudowire.is_some_and(|pseudowire| pseudowire.reception.plain_len == NOT_PLAIN),
        }
    }

    #[inline(always)]
    fn hint<const IS_EGRESS: bool>(&self, shared: &Shared) -> EgressHint {
        let first = match &self.usage {
            Usage::Unused => None,
            Usage::Whole { id, .. } => Some(*id),
            Usage::Framed(framed) => framed.members.first().map(|member| member.id),
        };
        let pseudowire = first.and_then(|id| shared.pseudowires.get(id.0));
        let buffer = pseudowire.and_then(|pseudowire| pseudowire.adapter.buffer());
        (
            self.state::<IS_EGRESS>(pseudowire),
            buffer.map(JitterBuffer::next_turn).unwrap_or_default(),
        )
    }

    /// Plays to the customer, if that is due.
    #[inline(always)]
    pub(super) fn egress(&mut self, shared: &mut Shared, now: Time, timer: &mut Timer<EgressHint>) {
        if let (&Usage::Whole { id, .. }, None) = (&self.usage, &self.recovery)
            && self.egress_due() <= now
            && !self.is_parked
            && let Some(pseudowire) = shared.pseudowires.get_mut(id.0)
            && let Some((payload, next)) =
                pseudowire.take_plain(self.egress_due(), &mut shared.pool)
        {
            // With this done first, little has to be saved across the call.
            self.attachment.egress.advance(8 * payload.len());
            timer.due = self.egress_due();
            timer.hint.1 = next;
            return self.attachment.driver.write(payload, now);
        }
        self.egress_in_full(shared, now, timer);
    }

    #[inline(never)]
    fn egress_in_full(&mut self, shared: &mut Shared, now: Time, timer: &mut Timer<EgressHint>) {
        if self.is_parked {
            timer.due = now + PARKED_INTERVAL;
            return;
        }
        if self.egress_due() <= now {
            self.play(shared, now);
        }
        timer.due = self.egress_due();
        timer.hint = self.hint::<true>(shared);
    }

    #[inline(always)]
    fn play(&mut self, shared: &mut Shared, now: Time) {
        let Shared { pseudowires, scratch, pool, .. } = shared;
        let sample = match &mut self.usage {
            Usage::Whole { id, .. } => {
                let Some(Pseudowire { adapter: Adapter::Unstructured(adapter), reception, .. }) =
                    pseudowires.get_mut(id.0)
                else {
                    return;
                };
                let epoch = reception.epoch();
                adapter.play(&mut self.attachment, reception, pool, scratch, now);
                if reception.epoch() != epoch {
                    self.attachment.driver.playout_began();
                }
                self.recovery.as_ref().and_then(|_| reception.ledger.sample.take())
            }
            Usage::Framed(framed) => {
                let source = self.recovery.as_deref().map(|(source, _)| *source);
                framed.egress(&mut self.attachment, shared, source, now)
            }
            Usage::Unused => {
                scratch.resize(self.millisecond_len(), 0);
                return self.attachment.write_ais(scratch, now);
            }
        };
        if let Some((_, recovery)) = self.recovery.as_deref_mut() {
            recovery.steer(sample, &mut self.attachment.egress, &shared.common);
        }
    }

    pub(super) fn clock_status(&self, now: Time) -> ClockStatus {
        let state = match (self.recovery(), self.setup.clock) {
            (Some((_, recovery)), _) => recovery.state(),
            (None, ClockMode::Loop) if self.attachment.alarm == Some(Alarm::Los) => {
                ClockState::Holdover
            }
            (None, ClockMode::Loop) => ClockState::Locked,
            (None, _) => ClockState::FreeRun,
        };
        ClockStatus {
            state,
            offset_ppm: self.attachment.egress.ppm(),
            phase_s: self.attachment.egress.phase(now),
        }
    }

    pub(super) fn alarm(&self) -> Option<Alarm> {
        self.framed().map_or(self.attachment.alarm, |framed| framed.alarm(&self.attachment))
    }

    pub(super) fn lacks_crc4(&self) -> bool {
        self.framed().is_some_and(Framed::lacks_crc4)
    }

    pub(super) fn status(&self, now: Time) -> LineStatus {
        let counters = self.framed().map(Framed::counters).unwrap_or_default();
        let driver = self.attachment.driver.status();
        LineStatus {
            alarms: self.alarm().into_iter().collect(),
            clock: self.clock_status(now),
            counters,
            shed: self.is_parked,
            lacks_crc4: self.lacks_crc4(),
            driver,
        }
    }
}
