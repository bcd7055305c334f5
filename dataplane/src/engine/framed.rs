//! A framed port, whose channels are bundles of timeslots.

use smallvec::SmallVec;

use super::channel::Endpoint;
use super::loops::Loop;
use super::pseudowire::Pseudowire;
use super::shared::Shared;
use super::table::Table;
use crate::adapter::{Adapter, CeBoundFrames, LineAlarms, NextFrame, PsnBoundFrames, Structured};
use crate::attachment::Attachment;
use crate::clock::Sample;
use crate::network::Network;
use crate::playout::{Pool, Reception};
use crate::sender::{Sender, Transmitter};
use crate::{
    Alarm, BLOCK_FRAMES, Block, Deframer, FaultAction, Framer, FramingCounters, LineFormat,
    LineType, Payload, PerTimeslot, PseudowireId, Time, Timeslots,
};

/// A T1 answers a fault with its remote alarm after 2.5 s; an E1 at once.
const T1_FRAMES_TO_RAI: usize = 20_000;

/// A channel of a framed port.
#[derive(Clone, Copy)]
pub(super) struct Bundle {
    pub endpoint: Endpoint,
    timeslots: Timeslots,
    carries_cas: bool,
    answers_line_fault: bool,
    /// It has never had a label, or has been shed, so that it only plays idle code. Visits pass it by.
    is_dormant: bool,
}

/// The parts of a pseudowire that serve one bundle.
pub(super) struct BundleParts<'a> {
    /// The bundle's place among those of its port, which is below 32.
    pub index: usize,
    pub trunk: usize,
    pub batch_loop: Loop,
    pub adapter: &'a mut Structured,
    pub reception: &'a mut Reception,
}

/// The steps of a visit in which the batched path and the reference path differ.
pub(super) trait BundleSteps {
    /// Fills `block` from the line's next `len` bytes.
    fn read_block(
        &mut self,
        deframer: &mut Deframer,
        len: usize,
        block: &mut Block,
        line: &mut Attachment,
    );

    /// Takes a bundle's timeslots from the frames, and sends each packet that they complete.
    fn packetize(
        &mut self,
        parts: &mut BundleParts<'_>,
        input: &PsnBoundFrames<'_>,
        transmitter: &mut Transmitter<'_>,
        scratch: &mut Vec<u8>,
    );

    /// Returns how many frames the bundle can now play, which is at least one.
    fn prepare(
        &mut self,
        parts: &mut BundleParts<'_>,
        next_frame: NextFrame,
        pool: &mut Pool,
    ) -> usize;

    /// Fills the bundle's timeslots, in no more frames than `prepare` allowed.
    fn play(
        &mut self,
        parts: &mut BundleParts<'_>,
        output: &mut CeBoundFrames<'_>,
        pool: &mut Pool,
    );
}

pub(super) struct Framed {
    bundles: SmallVec<[Bundle; 1]>,
    pub deframer: Deframer,
    framer: Framer,
    idle_code: u8,
    dormancy: Dormancy,
    /// The bytes that complete the next block.
    pub bytes_wanted: usize,
    faulty_frames: usize,
    reported_crc_errors: u64,
}

/// What the dormant bundles do to the line.
#[derive(Default)]
struct Dormancy {
    /// Their idle codes, and the line's own in the other timeslots.
    blank: PerTimeslot,
    demands_ais: bool,
    /// The fields above must be worked out again at this time.
    review_at: Option<Time>,
}

impl Bundle {
    /// None while it is dormant.
    #[inline]
    fn parts<'a>(
        &self,
        index: usize,
        pseudowires: &'a mut Table<Pseudowire>,
    ) -> Option<(BundleParts<'a>, &'a mut Sender)> {
        if self.is_dormant {
            return None;
        }
        let Pseudowire { adapter, batch_loop, reception, sender, .. } =
            pseudowires.get_mut(self.endpoint.pseudowire.0)?;
        let Adapter::Structured(adapter) = adapter else { return None };
        let trunk = self.endpoint.trunk as usize;
        Some((BundleParts { index, trunk, batch_loop: *batch_loop, adapter, reception }, sender))
    }
}

/// Setting up, and status.
impl Framed {
    pub(super) fn new(format: LineFormat, idle_code: u8) -> Framed {
        Framed {
            bundles: SmallVec::new(),
            deframer: Deframer::new(format),
            framer: Framer::new(format),
            idle_code,
            dormancy: Dormancy { blank: [idle_code; 32], ..Dormancy::default() },
            bytes_wanted: format.frame_bits() * BLOCK_FRAMES / 8,
            faulty_frames: 0,
            reported_crc_errors: 0,
        }
    }

    #[inline]
    pub(super) fn bundles(&self) -> &[Bundle] {
        &self.bundles
    }

    pub(super) fn has_room_for(&self, timeslots: Timeslots) -> bool {
        self.bundles.iter().all(|bundle| bundle.timeslots.shared_with(timeslots).is_empty())
    }

    pub(super) fn add_bundle(
        &mut self,
        timeslots: Timeslots,
        endpoint: Endpoint,
        pseudowire: &Pseudowire,
        line: &mut Attachment,
    ) {
        let service = pseudowire.service();
        self.bundles.push(Bundle {
            endpoint,
            timeslots,
            carries_cas: service.carries_cas(),
            answers_line_fault: pseudowire.treatment().answers_line_fault,
            // The lines of an AAL2 pseudowire count their frames together, so none may rest.
            is_dormant: !matches!(service.payload(), Payload::Aal2 { .. }),
        });
        self.follow_bundles(line);
    }

    pub(super) fn remove_bundle(&mut self, id: PseudowireId, line: &mut Attachment) {
        self.bundles.retain(|bundle| bundle.endpoint.pseudowire != id);
        self.follow_bundles(line);
    }

    fn follow_bundles(&mut self, line: &mut Attachment) {
        let mut robbed =
            line.format.cas().map_or(Timeslots::default(), |_| line.format.timeslots());
        // A bundle without CAS is a clear channel, and keeps all eight bits.
        for bundle in self.bundles.iter().filter(|bundle| !bundle.carries_cas) {
            robbed = robbed.without(bundle.timeslots);
        }
        self.framer.robbed = robbed;
        self.framer.reset_signalling();
        self.dormancy.review_at = Some(Time::ZERO);
        self.announce_bundles(line);
    }

    pub(super) fn announce_bundles(&self, line: &mut Attachment) {
        let bundles: Vec<Timeslots> = self.bundles.iter().map(|bundle| bundle.timeslots).collect();
        line.driver.set_bundles(&bundles);
    }

    pub(super) fn set_dormant(&mut self, id: PseudowireId, is_dormant: bool) {
        for bundle in &mut self.bundles {
            if bundle.endpoint.pseudowire == id && bundle.is_dormant != is_dormant {
                bundle.is_dormant = is_dormant;
                self.dormancy.review_at = Some(Time::ZERO);
            }
        }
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
}

/// The packet path.
impl Framed {
    /// Reads a block that ends where the next packet does, so that no packet waits for another's.
    #[inline(never)]
    pub(super) fn send(
        &mut self,
        line: &mut Attachment,
        shared: &mut Shared,
        network: &mut Network,
        steps: &mut impl BundleSteps,
    ) {
        let Shared { pseudowires, common, scratch, block, .. } = shared;
        let bits_ago = self.deframer.buffered_bits() + 8 * self.bytes_wanted as isize;
        steps.read_block(&mut self.deframer, self.bytes_wanted, block, line);
        let alarm = self.alarm(line);
        let is_faulty = matches!(alarm, Some(Alarm::Los | Alarm::Ais | Alarm::Lof));
        self.faulty_frames =
            if is_faulty { self.faulty_frames.saturating_add(block.frames().len()) } else { 0 };
        let input = PsnBoundFrames {
            block,
            signalling: self.deframer.signalling(),
            has_remote_alarm: alarm == Some(Alarm::Rai),
            clock: &line.psn_bound,
            bits_ago,
            frame_bits: line.format.frame_bits(),
        };
        let mut frames_wanted = BLOCK_FRAMES;
        for (index, bundle) in self.bundles.iter().enumerate() {
            let Some((mut parts, sender)) = bundle.parts(index, pseudowires) else { continue };
            let is_losing = parts.reception.is_losing();
            let mut transmitter = Transmitter { sender, network, common, is_losing };
            steps.packetize(&mut parts, &input, &mut transmitter, scratch);
            frames_wanted = frames_wanted.min(parts.adapter.frames_wanted(parts.trunk));
        }
        self.bytes_wanted = self.deframer.shortfall(frames_wanted);
    }

    /// Plays frames until some bundle needs its next packet. Returns the sample of `clock_source`.
    #[inline(never)]
    pub(super) fn play(
        &mut self,
        line: &mut Attachment,
        shared: &mut Shared,
        steps: &mut impl BundleSteps,
        clock_source: Option<PseudowireId>,
        now: Time,
    ) -> Option<Sample> {
        let Shared { pseudowires, pool, scratch, .. } = shared;
        let at = line.ce_bound.after(self.framer.pending_bits());
        if self.dormancy.review_at.is_some_and(|due| due <= at) {
            self.review_dormancy(pseudowires, at);
        }
        let epoch = self.lone_epoch(line, pseudowires);

        let mut count = BLOCK_FRAMES;
        let mut sample = None;
        for (index, bundle) in self.bundles.iter().enumerate() {
            let Some((mut parts, _)) = bundle.parts(index, pseudowires) else { continue };
            let is_steered = clock_source == Some(bundle.endpoint.pseudowire);
            let next_frame = NextFrame { at, index: self.framer.index(), is_steered };
            count = count.min(steps.prepare(&mut parts, next_frame, pool));
            if is_steered {
                sample = parts.adapter.take_sample(parts.trunk, parts.reception);
            }
        }

        let mut frames = [self.dormancy.blank; BLOCK_FRAMES];
        let mut alarms = LineAlarms { ais: self.dormancy.demands_ais, rai: false };
        let mut output = CeBoundFrames {
            frames: &mut frames[..count],
            signalling: line.format.cas().map(|_| self.framer.signalling()),
            alarms: &mut alarms,
        };
        for (index, bundle) in self.bundles.iter().enumerate() {
            if let Some((mut parts, _)) = bundle.parts(index, pseudowires) {
                steps.play(&mut parts, &mut output, pool);
            }
        }

        if alarms.ais {
            self.note_ais(pseudowires);
        }
        self.set_alarms(line, alarms);
        line.write(self.framer.complete(&mut frames[..count], scratch), now);
        if epoch.is_some() && epoch != self.lone_epoch(line, pseudowires) {
            line.driver.playout_began();
        }
        sample
    }

    #[cold]
    fn review_dormancy(&mut self, pseudowires: &mut Table<Pseudowire>, at: Time) {
        let mut new = Dormancy { blank: [self.idle_code; 32], ..Dormancy::default() };
        for bundle in self.bundles.iter().filter(|bundle| bundle.is_dormant) {
            let Some(pseudowire) = pseudowires.get_mut(bundle.endpoint.pseudowire.0) else {
                continue;
            };
            let treatment = *pseudowire.treatment();
            for run in bundle.timeslots.runs() {
                new.blank[run.clone()].fill(treatment.idle_code);
                self.framer.signalling()[run].fill(treatment.idle_abcd);
            }
            let reception = &mut pseudowire.reception;
            reception.waited(at);
            new.demands_ais |=
                reception.is_losing() && treatment.on_remote_fault == FaultAction::Ais;
            new.review_at = new.review_at.into_iter().chain(reception.end_of_start_up()).min();
        }
        self.dormancy = new;
    }

    /// One pseudowire's AIS replaces the bits of all.
    #[cold]
    fn note_ais(&self, pseudowires: &mut Table<Pseudowire>) {
        for (index, bundle) in self.bundles.iter().enumerate() {
            if let Some((parts, _)) = bundle.parts(index, pseudowires) {
                parts.reception.stats.damage.note_break();
            }
        }
    }

    /// The epoch of a device's only bundle. A device may drop frames when a bundle starts, but not
    /// if there are others, whose frames would shift.
    #[inline]
    fn lone_epoch(&self, line: &Attachment, pseudowires: &Table<Pseudowire>) -> Option<u32> {
        let ([bundle], true) = (&self.bundles[..], line.is_device) else { return None };
        Some(pseudowires.get(bundle.endpoint.pseudowire.0)?.reception.epoch())
    }

    #[inline(always)]
    fn set_alarms(&mut self, line: &Attachment, alarms: LineAlarms) {
        let frames_to_rai =
            if line.format.line_type() == LineType::E1 { 1 } else { T1_FRAMES_TO_RAI };
        let answers_fault = self.faulty_frames >= frames_to_rai
            && self.bundles.iter().all(|bundle| bundle.answers_line_fault);
        self.framer.set_remote_alarm(alarms.rai || answers_fault);
        self.framer.ais = alarms.ais;
        self.framer.clears_e_bits = self.deframer.lacks_crc4();
        self.framer.multiframe_alarm = self.alarm(line) == Some(Alarm::Lomf);
        let crc_errors = self.counters().crc_errors;
        self.framer.report_crc_errors(crc_errors - self.reported_crc_errors);
        self.reported_crc_errors = crc_errors;
    }
}
