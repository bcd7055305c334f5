//! A line that pseudowires share by timeslot.

use smallvec::SmallVec;

use super::pseudowire::Pseudowire;
use super::{Shared, Table};
use crate::adapter::{Adapter, Cue, Demands, Intake, Output, Structured};
use crate::attachment::Attachment;
use crate::clock::Sample;
use crate::playout::Reception;
use crate::sender::{Network, Outlet, Sender};
use crate::{
    Alarm, BLOCK_FRAMES, Deframer, FaultAction, Framer, FramingCounters, LineFormat, LineType,
    PerTimeslot, PseudowireId, Time, Timeslots,
};

/// A T1 answers a fault with its remote alarm after 2.5 s; an E1 at once.
const T1_FRAMES_TO_RAI: usize = 20_000;

#[derive(Clone, Copy)]
pub(super) struct Member {
    pub id: PseudowireId,
    pub trunk: usize,
    pub timeslots: Timeslots,
    pub carries_cas: bool,
    pub answers_line_fault: bool,
    /// It has never had a label, or has been shed, so that it only plays idle code. Visits pass it by.
    pub is_dormant: bool,
}

pub(super) struct Framed {
    pub members: SmallVec<[Member; 1]>,
    deframer: Deframer,
    framer: Framer,
    idle_code: u8,
    dormancy: Dormancy,
    /// The bytes that complete the next block.
    pub bytes_wanted: usize,
    faulty_frames: usize,
    reported_crc_errors: u64,
}

/// What the dormant members do to the line.
#[derive(Default)]
struct Dormancy {
    /// Their idle codes, and the line's own in the other timeslots.
    blank: PerTimeslot,
    demands_ais: bool,
    /// It is stale from this time on.
    review_at: Option<Time>,
}

impl Member {
    #[inline]
    fn parts<'a>(
        &self,
        pseudowires: &'a mut Table<Pseudowire>,
    ) -> Option<(&'a mut Structured, &'a mut Reception, &'a mut Sender)> {
        if self.is_dormant {
            return None;
        }
        let Pseudowire { adapter: Adapter::Structured(adapter), reception, sender, .. } =
            pseudowires.get_mut(self.id.0)?
        else {
            return None;
        };
        Some((adapter, reception, sender))
    }
}

impl Framed {
    pub(super) fn new(format: LineFormat, idle_code: u8) -> Framed {
        Framed {
            members: SmallVec::new(),
            deframer: Deframer::new(format),
            framer: Framer::new(format),
            idle_code,
            dormancy: Dormancy { blank: [idle_code; 32], ..Dormancy::default() },
            bytes_wanted: format.frame_bits() * BLOCK_FRAMES / 8,
            faulty_frames: 0,
            reported_crc_errors: 0,
        }
    }

    /// Call it when `members` has changed.
    pub(super) fn update_members(&mut self, line: &mut Attachment) {
        // A bundle without CAS is a clear channel, and keeps all eight bits.
        let clear = self.members.iter().filter(|member| !member.carries_cas);
        let with_cas = line.format.cas().map_or(Timeslots::default(), |_| line.format.timeslots());
        self.framer.robbed =
            clear.fold(with_cas, |robbed, member| robbed.without(member.timeslots));
        self.framer.reset_signalling();
        self.dormancy.review_at = Some(Time::ZERO);
        self.announce_bundles(line);
    }

    pub(super) fn set_dormant(&mut self, id: PseudowireId, is_dormant: bool) {
        let is_changed = |member: &&mut Member| member.id == id && member.is_dormant != is_dormant;
        for member in self.members.iter_mut().filter(is_changed) {
            member.is_dormant = is_dormant;
            self.dormancy.review_at = Some(Time::ZERO);
        }
    }

    #[cold]
    fn review_dormancy(&mut self, pseudowires: &mut Table<Pseudowire>, at: Time) {
        let mut new = Dormancy { blank: [self.idle_code; 32], ..Dormancy::default() };
        for member in self.members.iter().filter(|member| member.is_dormant) {
            let Some(Pseudowire { reception, setup, .. }) = pseudowires.get_mut(member.id.0) else {
                continue;
            };
            for run in member.timeslots.runs() {
                new.blank[run.clone()].fill(setup.treatment.idle_code);
                self.framer.signalling()[run].fill(setup.treatment.idle_abcd);
            }
            reception.waited(at);
            new.demands_ais |=
                reception.is_losing() && setup.treatment.on_remote_fault == FaultAction::Ais;
            new.review_at = new.review_at.into_iter().chain(reception.end_of_start_up()).min();
        }
        self.dormancy = new;
    }

    pub(super) fn announce_bundles(&self, line: &mut Attachment) {
        line.driver
            .set_bundles(&self.members.iter().map(|member| member.timeslots).collect::<Vec<_>>());
    }

    pub(super) fn alarm(&self, line: &Attachment) -> Option<Alarm> {
        line.alarm.or_else(|| self.deframer.alarm())
    }

    pub(super) fn lacks_crc4(&self) -> bool {
        self.deframer.lacks_crc4()
    }

    pub(super) fn counters(&self) -> FramingCounters {
        self.deframer.counters()
    }

    /// Starts to fetch what a visit finds behind the first pointers.
    #[inline(always)]
    pub(super) fn prefetch_parts<const IS_EGRESS: bool>(&self, pseudowires: &Table<Pseudowire>) {
        if !IS_EGRESS {
            self.deframer.prefetch();
        }
        if let Some(Pseudowire { adapter: Adapter::Structured(adapter), .. }) =
            self.members.first().and_then(|member| pseudowires.get(member.id.0))
        {
            adapter.prefetch::<IS_EGRESS>();
        }
    }

    /// Reads a block that ends where the next packet does, so that no packet waits for another's.
    #[inline(never)]
    pub(super) fn ingress(
        &mut self,
        line: &mut Attachment,
        Shared { pseudowires, common, scratch, block, .. }: &mut Shared,
        network: &mut Network,
    ) {
        let bits_ago = self.deframer.buffered_bits() + 8 * self.bytes_wanted as isize;
        self.deframer.read_block(self.bytes_wanted, block, |bits| line.read(bits));
        let alarm = self.alarm(line);
        let is_faulty = matches!(alarm, Some(Alarm::Los | Alarm::Ais | Alarm::Lof));
        self.faulty_frames =
            if is_faulty { self.faulty_frames.saturating_add(block.frames().len()) } else { 0 };
        let intake = Intake {
            block,
            signalling: self.deframer.signalling(),
            has_remote_alarm: alarm == Some(Alarm::Rai),
            clock: &line.ingress,
            bits_ago,
            frame_bits: line.format.frame_bits(),
        };
        let mut wanted = BLOCK_FRAMES;
        for member in &self.members {
            let Some((adapter, reception, sender)) = member.parts(pseudowires) else { continue };
            let mut outlet = Outlet { sender, network, common, is_losing: reception.is_losing() };
            adapter.packetize(member.trunk, &intake, reception, &mut outlet, scratch);
            wanted = wanted.min(adapter.frames_wanted(member.trunk));
        }
        self.bytes_wanted = self.deframer.shortfall(wanted);
    }

    /// Plays frames until some pseudowire needs its next packet. Returns the sample of `source`.
    #[inline(never)]
    pub(super) fn egress(
        &mut self,
        line: &mut Attachment,
        Shared { pseudowires, pool, scratch, .. }: &mut Shared,
        source: Option<PseudowireId>,
        now: Time,
    ) -> Option<Sample> {
        let at = line.egress.after(self.framer.pending_bits());
        let index = self.framer.index();
        if self.dormancy.review_at.is_some_and(|due| due <= at) {
            self.review_dormancy(pseudowires, at);
        }
        let mut count = BLOCK_FRAMES;
        let mut sample = None;
        let mut frames = [self.dormancy.blank; BLOCK_FRAMES];
        let epoch = self.lone_epoch(line, pseudowires);
        for member in &self.members {
            let Some((adapter, reception, _)) = member.parts(pseudowires) else { continue };
            let is_steered = source == Some(member.id);
            count = count.min(adapter.prepare(
                member.trunk,
                Cue { at, index, is_steered },
                reception,
                pool,
            ));
            if is_steered {
                sample = adapter.take_sample(member.trunk, reception);
            }
        }
        let mut demands = Demands { ais: self.dormancy.demands_ais, rai: false };
        let mut output = Output {
            frames: &mut frames[..count],
            signalling: line.format.cas().map(|_| self.framer.signalling()),
            demands: &mut demands,
        };
        for member in &self.members {
            if let Some((adapter, reception, _)) = member.parts(pseudowires) {
                adapter.play(member.trunk, &mut output, reception, pool);
            }
        }
        if demands.ais {
            self.note_ais(pseudowires);
        }
        self.set_alarms(line, demands);
        line.write(self.framer.complete(&mut frames[..count], scratch), now);
        if epoch.is_some() && epoch != self.lone_epoch(line, pseudowires) {
            line.driver.playout_began();
        }
        sample
    }

    /// One pseudowire's AIS replaces the bits of all.
    #[cold]
    fn note_ais(&self, pseudowires: &mut Table<Pseudowire>) {
        for member in &self.members {
            if let Some((_, reception, _)) = member.parts(pseudowires) {
                reception.ledger.damage.note_break();
            }
        }
    }

    /// The epoch of the only bundle on a device. Beside others, its start must shift no frame.
    #[inline(always)]
    fn lone_epoch(&self, line: &Attachment, pseudowires: &Table<Pseudowire>) -> Option<u32> {
        let ([member], true) = (&self.members[..], line.is_device) else { return None };
        Some(pseudowires.get(member.id.0)?.reception.epoch())
    }

    fn set_alarms(&mut self, line: &Attachment, demands: Demands) {
        let frames_to_rai =
            if line.format.line_type() == LineType::E1 { 1 } else { T1_FRAMES_TO_RAI };
        let answers_fault = self.faulty_frames >= frames_to_rai
            && self.members.iter().all(|member| member.answers_line_fault);
        self.framer.set_remote_alarm(demands.rai || answers_fault);
        self.framer.ais = demands.ais;
        self.framer.clears_e_bits = self.deframer.lacks_crc4();
        self.framer.multiframe_alarm = self.alarm(line) == Some(Alarm::Lomf);
        let crc_errors = self.counters().crc_errors;
        self.framer.report_crc_errors(
            crc_errors - std::mem::replace(&mut self.reported_crc_errors, crc_errors),
        );
    }
}
