use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use plesio_dataplane::encapsulation::Layer;
use plesio_dataplane::*;

pub(crate) const ID: PseudowireId = PseudowireId(0);
pub(crate) const LINE: LineId = LineId(0);
/// Ethernet and one label.
pub(crate) const BODY: usize = 18;

pub(crate) fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

pub(crate) fn random_bytes(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// What a customer sends, and what it has been played.
#[derive(Default)]
pub(crate) struct Tape {
    pub source: Vec<u8>,
    pub position: usize,
    pub played: Vec<u8>,
    pub ppm: f64,
    pub is_endless: bool,
}

struct TapeLine(Arc<Mutex<Tape>>);

impl Line for TapeLine {
    fn read(&mut self, bits: &mut [u8], _: Time) -> bool {
        let tape = &mut *self.0.lock().unwrap();
        if tape.is_endless {
            bits.iter_mut()
                .zip(tape.position..)
                .for_each(|(byte, at)| *byte = tape.source[at % tape.source.len()]);
        }
        let next = tape.source.get(tape.position..tape.position + bits.len());
        tape.position += bits.len();
        next.map(|next| bits.copy_from_slice(next)).is_some() || tape.is_endless
    }

    fn write(&mut self, bits: &[u8], _: Time) {
        self.0.lock().unwrap().played.extend(bits);
    }

    fn offset_ppm(&self) -> f64 {
        self.0.lock().unwrap().ppm
    }
}

#[derive(Default)]
struct Queues {
    sent: Vec<Vec<u8>>,
    arrived: Vec<(Vec<u8>, Option<Time>)>,
}

#[derive(Default)]
pub(crate) struct QueueUplink(Arc<Mutex<Queues>>, Vec<Vec<u8>>);

impl Uplink for QueueUplink {
    fn reserve(&mut self, len: usize) -> Option<&mut [u8]> {
        self.1.push(vec![0xEE; len]);
        self.1.last_mut().map(Vec::as_mut_slice)
    }

    fn flush(&mut self) -> bool {
        self.0.lock().unwrap().sent.append(&mut self.1);
        false
    }

    fn receive(&mut self, deliver: &mut dyn FnMut(&[&[u8]])) -> bool {
        for (frame, _) in self.0.lock().unwrap().arrived.drain(..) {
            EthernetHeader::parse(&frame).into_iter().for_each(|(_, packet)| deliver(&[packet]));
        }
        false
    }

    fn receive_frames(&mut self, deliver: &mut Deliver<'_>) -> bool {
        let arrived = std::mem::take(&mut self.0.lock().unwrap().arrived);
        let frames: Vec<&[u8]> = arrived.iter().map(|(frame, _)| &frame[..]).collect();
        let mut stamps: Vec<_> = arrived.iter().map(|(_, stamp)| *stamp).collect();
        if stamps.iter().all(Option::is_none) {
            stamps.clear();
        }
        deliver(Burst { layer: Layer::Ethernet, frames: &frames, stamps: &stamps });
        false
    }
}

pub(crate) struct End {
    pub engine: Engine,
    pub tapes: Vec<Arc<Mutex<Tape>>>,
    queues: Arc<Mutex<Queues>>,
}

impl End {
    fn new(path: PacketPath) -> End {
        let mut engine = Engine::with_packet_path(path);
        let queues = Arc::default();
        engine.add_uplink(Box::new(QueueUplink(Arc::clone(&queues), Vec::new())));
        End { engine, tapes: Vec::new(), queues }
    }

    pub(crate) fn add_line(&mut self, format: LineFormat, clock: ClockMode, source: Vec<u8>) {
        let id = LineId(self.tapes.len() as u32);
        let tape = Arc::new(Mutex::new(Tape { source, ..Tape::default() }));
        self.engine
            .add_line(
                id,
                LineSetup::new(format, clock),
                Box::new(TapeLine(tape.clone())),
                Time::ZERO,
            )
            .unwrap();
        self.tapes.push(tape);
    }

    pub(crate) fn played(&self, line: usize) -> Vec<u8> {
        self.tapes[line].lock().unwrap().played.clone()
    }
}

pub(crate) fn route(labels: &[u32]) -> Route {
    let header = EthernetHeader { destination: Mac([2; 6]), source: Mac([4; 6]), vlan: None };
    Route::new(
        UplinkId(0),
        NextHop::Ethernet(header),
        labels.iter().map(|&label| Label::new(label).unwrap()).collect(),
    )
}

pub(crate) fn forwarding(id: PseudowireId) -> Forwarding {
    let mut forwarding = Forwarding::default();
    forwarding.in_label = Label::new(100 + id.0);
    forwarding.route = Some(route(&[100 + id.0]));

    forwarding
}

/// Only what goes from `near` to `far` is impaired.
pub(crate) struct Rig {
    pub near: End,
    pub far: End,
    pub now: Time,
    /// For an engine that stays busy until time passes.
    pub least_step: Duration,
    /// Makes the stamp that a frame comes with, of the time of its arrival.
    pub stamp: fn(Time) -> Option<Time>,
    /// The far worker takes no turn before this.
    pub far_wakes: Time,
    /// The far worker takes its turns, but is handed no frame before this.
    pub far_hears: Time,
    /// Everything that each end has sent.
    pub sent: [Vec<Vec<u8>>; 2],
    in_flight: BTreeMap<(Time, usize), (usize, Vec<u8>)>,
    /// What has arrived at the far host, and waits for `far_hears`.
    held: Vec<(Vec<u8>, Option<Time>)>,
    launched: usize,
}

impl Rig {
    pub(crate) fn new() -> Rig {
        Rig::with_packet_path(PacketPath::Batched)
    }

    pub(crate) fn with_packet_path(path: PacketPath) -> Rig {
        Rig {
            near: End::new(path),
            far: End::new(path),
            now: Time::ZERO,
            least_step: Duration::ZERO,
            stamp: |_| None,
            far_wakes: Time::ZERO,
            far_hears: Time::ZERO,
            sent: Default::default(),
            in_flight: BTreeMap::new(),
            held: Vec::new(),
            launched: 0,
        }
    }

    /// Both ends send `source`.
    pub(crate) fn with_lines(format: LineFormat, clock: ClockMode, source: &[u8]) -> Rig {
        let mut rig = Rig::new();
        rig.near.add_line(format, ClockMode::Internal, source.to_vec());
        rig.far.add_line(format, clock, source.to_vec());
        rig
    }

    pub(crate) fn connect(
        &mut self,
        id: PseudowireId,
        service: &Service,
        treatment: Treatment,
        seed: u64,
    ) {
        let lines: Vec<_> = (0..service.bundles().len().max(1) as u32).map(LineId).collect();
        let mut forwarding = forwarding(id);
        let second = Label::new(200 + id.0).filter(|_| service.is_paired());
        forwarding.signalling_in_label = second;
        forwarding.signalling_out_label = second;
        for end in [&mut self.near, &mut self.far] {
            end.engine
                .add_pseudowire(
                    id,
                    PseudowireSetup::new(service.clone(), lines.clone(), treatment, seed),
                    self.now,
                )
                .unwrap();
            end.engine.set_forwarding(id, &forwarding, self.now);
            lines.iter().for_each(|&line| end.engine.set_clock_source(line, ID));
        }
    }

    pub(crate) fn run(&mut self, duration: Duration) {
        self.run_impaired(duration, |_, _| vec![Duration::ZERO]);
    }

    /// `impair` gets each packet with its number, and returns the delay of each copy to deliver.
    pub(crate) fn run_impaired(
        &mut self,
        duration: Duration,
        mut impair: impl FnMut(usize, &mut Vec<u8>) -> Vec<Duration>,
    ) {
        let end = self.now + duration;
        while self.now < end {
            while let Some(entry) =
                self.in_flight.first_entry().filter(|entry| entry.key().0 <= self.now)
            {
                let ((arrival, _), (from, frame)) = entry.remove_entry();
                let stamped = (frame, (self.stamp)(arrival));
                if from == 0 {
                    self.held.push(stamped);
                } else {
                    self.near.queues.lock().unwrap().arrived.push(stamped);
                }
            }
            let mut next = end;
            if self.now >= self.far_hears {
                self.far.queues.lock().unwrap().arrived.append(&mut self.held);
            } else {
                next = next.min(self.far_hears);
            }
            for (from, side) in [&mut self.near, &mut self.far].into_iter().enumerate() {
                if from == 1 && self.now < self.far_wakes {
                    next = next.min(self.far_wakes);
                    continue;
                }
                next = next
                    .min(side.engine.turn(self.now).unwrap_or(end).max(self.now + self.least_step));
                for mut frame in side.queues.lock().unwrap().sent.drain(..) {
                    self.sent[from].push(frame.clone());
                    let delays = if from == 0 {
                        impair(self.sent[0].len() - 1, &mut frame)
                    } else {
                        vec![Duration::ZERO]
                    };
                    for delay in delays {
                        self.launched += 1;
                        self.in_flight
                            .insert((self.now + delay, self.launched), (from, frame.clone()));
                    }
                }
            }
            self.now =
                self.in_flight.first_key_value().map_or(next, |((due, _), _)| next.min(*due));
        }
    }

    pub(crate) fn status(&self) -> PseudowireStatus {
        self.far.engine.pseudowire_status(ID, self.now).unwrap()
    }
}

pub(crate) fn satop(line_type: LineType) -> Service {
    let bytes = Payload::default_satop_bytes(line_type, false);
    Service::new(Payload::Satop { line_type, bytes, octet_aligned: false }, None, 1496).unwrap()
}

pub(crate) fn rtp(differential: bool) -> Rtp {
    Rtp { payload_type: 100, ssrc: 7, frequency: 19_440_000, differential }
}

/// Where `needle` first lies in `haystack`.
pub(crate) fn find<T: PartialEq>(haystack: &[T], needle: &[T]) -> Option<usize> {
    haystack.windows(needle.len()).position(|window| window == needle)
}

pub(crate) fn framed(
    format: LineFormat,
    frames: &mut [PerTimeslot],
    abcd: impl Fn(usize) -> PerTimeslot,
) -> Vec<u8> {
    let mut framer = Framer::new(format);
    let mut bytes = Vec::new();
    for (index, frame) in frames.iter_mut().enumerate() {
        *framer.signalling() = abcd(index);
        framer.emit(std::slice::from_mut(frame), &mut bytes);
    }
    bytes
}

/// Each frame of a signal, with the ABCD bits and the alarm that stood at the time.
pub(crate) fn deframed(
    format: LineFormat,
    bytes: &[u8],
) -> Vec<(PerTimeslot, Option<PerTimeslot>, Option<Alarm>)> {
    let mut deframer = Deframer::new(format);
    let mut block = Block::default();
    let mut frames = Vec::new();
    for chunk in bytes.chunks(24) {
        deframer.input(chunk.len()).copy_from_slice(chunk);
        while deframer.next_block(&mut block) {
            frames.extend(
                block
                    .frames()
                    .iter()
                    .map(|frame| (*frame, deframer.signalling().copied(), deframer.alarm())),
            );
        }
    }
    frames
}

/// Never the idle code, even with its last bit robbed.
pub(crate) fn random_frames(seed: u64, count: usize) -> Vec<PerTimeslot> {
    let mut rng = fastrand::Rng::with_seed(seed);
    (0..count).map(|_| std::array::from_fn(|_| rng.u8(..0xFE))).collect()
}
