//! Two engines in virtual time, with a modelled network between them.

pub(crate) mod network;
pub(crate) mod trace;
pub(crate) mod wander;

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::f64::consts::TAU;
use std::time::Duration;

use anyhow::{Context, Result};
use network::Network;
use plesio_dataplane::{
    Bert, ClockState, CommonClock, Counters, DriverStatus, Engine, EthernetHeader, Forwarding,
    Label, Line, LineId, LineSetup, Mac, NextHop, PseudowireId, PseudowireSetup, Route, Service,
    Time, Timeslots, Treatment,
};
use plesio_nic::line::pattern::{Pattern, PatternOptions};
use plesio_nic::uplink::memory::Wire;

pub(crate) const SAMPLE_INTERVAL: Duration = Duration::from_millis(25);
/// The seconds in one cycle of the source's wander, about that of a room's air conditioning.
const WANDER_PERIOD: f64 = 1000.0;
const LINE: LineId = LineId(0);
const PSEUDOWIRE: PseudowireId = PseudowireId(0);
/// The far host's own clock runs fast by one part in this many, which is 8 ppm.
const FAR_HOST_ERROR: u64 = 125_000;

pub(crate) struct Experiment {
    /// The far line, which plays the circuit. The near line is the source, and is `ppm` off nominal.
    pub line: LineSetup,
    pub service: Service,
    pub treatment: Treatment,
    pub ppm: f64,
    pub wander_ppb: f64,
    pub settle: Duration,
    pub duration: Duration,
    pub seed: u64,
}

pub(crate) struct Outcome {
    /// How far the far line was ahead of the near one, in seconds, at each sample after settling.
    pub time_errors: Vec<f64>,
    /// The least and greatest delay of each second, in seconds; not a number if no packet came.
    pub delays: Vec<[f64; 2]>,
    pub counters: Counters,
    pub bert: Bert,
    pub locked_at: Option<Duration>,
}

/// A customer whose oscillator wanders.
struct Wandering {
    pattern: Box<dyn Line>,
    ppm: f64,
    wander_ppm: f64,
    seconds: f64,
}

impl Line for Wandering {
    fn read(&mut self, bits: &mut [u8], since: Time) -> bool {
        self.seconds = since.as_nanos() as f64 * 1e-9;
        self.pattern.read(bits, since)
    }

    fn write(&mut self, _: &[u8], _: Time) {}

    fn offset_ppm(&self) -> f64 {
        self.ppm + self.wander_ppm * (TAU * self.seconds / WANDER_PERIOD).sin()
    }

    fn set_bundles(&mut self, bundles: &[Timeslots]) {
        self.pattern.set_bundles(bundles);
    }

    fn status(&self) -> DriverStatus {
        self.pattern.status()
    }
}

/// What the far host's clock reads at a true time.
fn far_time(time: Time) -> Time {
    Time::from_nanos(time.as_nanos() + time.as_nanos() / FAR_HOST_ERROR)
}

/// The first true time at which the far host's clock has reached `time`.
fn true_time(time: Time) -> Time {
    Time::from_nanos(time.as_nanos() - time.as_nanos() / (FAR_HOST_ERROR + 1))
}

/// The packets in the network, in the order of their arrival.
#[derive(Default)]
struct InFlight {
    packets: BinaryHeap<Reverse<(Time, Vec<u8>)>>,
    /// Used again, so that a long run does not allocate for each packet.
    spare_buffers: Vec<Vec<u8>>,
}

impl InFlight {
    fn add(&mut self, arrival: Time, packet: &[u8]) {
        let mut buffer = self.spare_buffers.pop().unwrap_or_default();
        packet.clone_into(&mut buffer);
        self.packets.push(Reverse((arrival, buffer)));
    }

    fn next_arrival(&self) -> Option<Time> {
        self.packets.peek().map(|Reverse((arrival, _))| *arrival)
    }

    fn deliver_next(&mut self, wire: &Wire) {
        if let Some(Reverse((_, packet))) = self.packets.pop() {
            wire.deliver(&packet);
            self.spare_buffers.push(packet);
        }
    }
}

impl Experiment {
    fn engine(
        &self,
        setup: LineSetup,
        line: Box<dyn Line>,
        is_near: bool,
    ) -> Result<(Engine, Wire)> {
        let mut engine = Engine::default();
        let wire = Wire::default();
        let mut forwarding = Forwarding::default();
        let uplink = engine.add_uplink(wire.uplink());
        engine.add_line(LINE, setup, line, Time::ZERO)?;
        engine.add_pseudowire(
            PSEUDOWIRE,
            PseudowireSetup::new(self.service.clone(), vec![LINE], self.treatment, self.seed),
            Time::ZERO,
        )?;
        engine.set_clock_source(LINE, PSEUDOWIRE);
        if is_near {
            let next_hop = NextHop::Ethernet(EthernetHeader {
                destination: Mac::default(),
                source: Mac::default(),
                vlan: None,
            });
            forwarding.route = Some(Route::new(uplink, next_hop, vec![Label::FIRST_UNRESERVED]));
        } else {
            forwarding.in_label = Some(Label::FIRST_UNRESERVED);
            engine.set_common_clock(CommonClock::new(
                Time::ZERO,
                0,
                -1e6 / (FAR_HOST_ERROR + 1) as f64,
            ));
        }
        engine.set_forwarding(PSEUDOWIRE, &forwarding, Time::ZERO);
        Ok((engine, wire))
    }

    /// Calls `progress` for each simulated second.
    pub(crate) fn run(&self, mut network: Network<'_>, progress: impl Fn()) -> Result<Outcome> {
        let pattern = || PatternOptions::new(Pattern::Prbs15).open(self.line.format);
        let source = Wandering {
            pattern: pattern(),
            ppm: self.ppm,
            wander_ppm: self.wander_ppb / 1e3,
            seconds: 0.0,
        };
        // Loop timing makes the near line's clock show the source's phase.
        let (mut near, near_wire) = self.engine(
            LineSetup::new(self.line.format, plesio_dataplane::ClockMode::Loop),
            Box::new(source),
            true,
        )?;
        let (mut far, far_wire) = self.engine(self.line, pattern(), false)?;
        let mut in_flight = InFlight::default();
        let mut time_errors = Vec::new();
        let mut delays = Vec::new();
        let mut locked_at = None;
        let mut near_due = Time::ZERO;
        let mut far_due = Time::ZERO;
        let mut now = Time::ZERO;
        while now.since(Time::ZERO) < self.settle + self.duration {
            if now.as_nanos().is_multiple_of(1_000_000_000) {
                delays.push([f64::NAN; 2]);
                progress();
            }
            now = now + SAMPLE_INTERVAL;
            while near_due <= now {
                let sent_at = near_due;
                let extremes = delays.last_mut().context("each second has its entry")?;
                near_due = near.turn(sent_at).context("a line is always due")?.max(sent_at);
                near_wire.take_sent(|frame| {
                    let Some(delay) = network.delay(sent_at) else { return };
                    let Some((_, packet)) = EthernetHeader::parse(frame) else { return };
                    *extremes = [extremes[0].min(delay), extremes[1].max(delay)];
                    in_flight.add(sent_at + Duration::from_nanos((delay * 1e9) as u64), packet);
                });
            }
            // The far engine runs at each of its deadlines, and at each arrival.
            loop {
                let arrival = in_flight.next_arrival();
                let next = arrival.map_or(far_due, |arrival| arrival.min(far_due));
                if next > now {
                    break;
                }
                if arrival == Some(next) {
                    in_flight.deliver_next(&far_wire);
                }
                let due = far.turn(far_time(next)).context("a line is always due")?;
                far_due = true_time(due).max(next);
            }
            let source = near.clock_status(LINE, now).context("the lines exist")?;
            let recovered = far.clock_status(LINE, far_time(now)).context("the lines exist")?;
            if locked_at.is_none() && recovered.state == ClockState::Locked {
                locked_at = Some(now.since(Time::ZERO));
            }
            if now.since(Time::ZERO) >= self.settle {
                // The recovered phase is measured by the far host's clock, which is itself ahead.
                let far_host_lead = far_time(now).since(now).as_secs_f64();
                time_errors.push(recovered.phase_s + far_host_lead - source.phase_s);
            }
        }
        let status = far.pseudowire_status(PSEUDOWIRE, now).context("the circuit exists")?;
        let line = far.line_status(LINE, now).context("the circuit exists")?;
        Ok(Outcome {
            time_errors,
            delays,
            counters: status.counters,
            bert: line.driver.bert.unwrap_or_default(),
            locked_at,
        })
    }
}
