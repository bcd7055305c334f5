//! Two engines in virtual time, with a modelled network between them.

mod bursts;
mod host_clock;
pub(crate) mod network;
mod oscillator;
mod pauses;
pub(crate) mod trace;
pub(crate) mod wander;

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::time::Duration;

use anyhow::{Context, Result};
use host_clock::HostClock;
use network::Network;
use oscillator::Oscillator;
use plesio_dataplane::{
    Bert, ClockState, Counters, DriverStatus, Engine, EthernetHeader, Forwarding, Label, Line,
    LineId, LineSetup, Mac, NextHop, PseudowireId, PseudowireSetup, Route, Service, Time,
    Timeslots, Treatment,
};
use plesio_nic::line::pattern::{Pattern, PatternOptions};
use plesio_nic::uplink::memory::Wire;

pub(crate) const SAMPLE_INTERVAL: Duration = Duration::from_millis(25);
const LINE: LineId = LineId(0);
const PSEUDOWIRE: PseudowireId = PseudowireId(0);
/// How fast the far host's own clock runs.
const FAR_HOST_PPM: f64 = 8.0;

pub(crate) struct Experiment {
    /// The far line, which plays the circuit. The near line is the source, and is `ppm` off nominal.
    pub line: LineSetup,
    pub service: Service,
    pub treatment: Treatment,
    pub ppm: f64,
    pub wander_ppb: f64,
    pub wander_period: Duration,
    pub settle: Duration,
    pub duration: Duration,
    pub seed: u64,
}

pub(crate) struct Outcome {
    /// How far the far line was ahead of the near one, in seconds, at each sample after settling.
    pub time_errors: Vec<f64>,
    /// The least and greatest delay of each second, in seconds; not a number if no packet came.
    pub delays: Vec<[f64; 2]>,
    /// The far line's error in rate at each such sample, in ppb: as it is, and as the line says.
    pub rate_errors: Vec<[f64; 2]>,
    pub counters: Counters,
    pub bert: Bert,
    pub locked_at: Option<Duration>,
}

/// A customer whose oscillator wanders.
struct Wandering {
    pattern: Box<dyn Line>,
    oscillator: Oscillator,
    seconds: f64,
}

impl Line for Wandering {
    fn read(&mut self, bits: &mut [u8], since: Time) -> bool {
        self.seconds = since.as_nanos() as f64 * 1e-9;
        self.pattern.read(bits, since)
    }

    fn write(&mut self, _: &[u8], _: Time) {}

    fn offset_ppm(&self) -> f64 {
        self.oscillator.ppm_at(self.seconds)
    }

    fn set_bundles(&mut self, bundles: &[Timeslots]) {
        self.pattern.set_bundles(bundles);
    }

    fn status(&self) -> DriverStatus {
        self.pattern.status()
    }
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
        }
        engine.set_forwarding(PSEUDOWIRE, &forwarding, Time::ZERO);
        Ok((engine, wire))
    }

    /// The source's, and the far host's.
    fn oscillators(&self, are_crystals: bool) -> [Oscillator; 2] {
        let mut source = Oscillator::steady(self.ppm);
        let mut far_host = Oscillator::steady(FAR_HOST_PPM);
        source.add_wander(self.wander_ppb, self.wander_period.as_secs_f64());
        if are_crystals {
            let mut rng = fastrand::Rng::with_seed(!self.seed);
            source.add_crystal(&mut rng);
            far_host.add_crystal(&mut rng);
        }
        [source, far_host]
    }

    /// Calls `progress` for each simulated second.
    pub(crate) fn run(&self, mut network: Network<'_>, progress: impl Fn()) -> Result<Outcome> {
        let pattern = || PatternOptions::new(Pattern::Prbs15).open(self.line.format);
        let [oscillator, far_oscillator] = self.oscillators(network.has_crystals());
        let source = Wandering { pattern: pattern(), oscillator, seconds: 0.0 };
        let mut far_host = HostClock::new(far_oscillator);
        // Loop timing makes the near line's clock show the source's phase.
        let (mut near, near_wire) = self.engine(
            LineSetup::new(self.line.format, plesio_dataplane::ClockMode::Loop),
            Box::new(source),
            true,
        )?;
        let (mut far, far_wire) = self.engine(self.line, pattern(), false)?;
        let mut in_flight = InFlight::default();
        let mut time_errors = Vec::new();
        let mut rate_errors = Vec::new();
        let mut delays = Vec::new();
        let mut locked_at = None;
        let mut near_due = Time::ZERO;
        let mut far_due = Time::ZERO;
        let mut now = Time::ZERO;
        while now.since(Time::ZERO) < self.settle + self.duration {
            if now.as_nanos().is_multiple_of(1_000_000_000) {
                delays.push([f64::NAN; 2]);
                far.set_common_clock(far_host.common_clock(now));
                progress();
            }
            far_host.follow(now);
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
                let due = far.turn(far_host.reading(next)).context("a line is always due")?;
                far_due = far_host.true_time(due).max(next);
            }
            let source = near.clock_status(LINE, now).context("the lines exist")?;
            let recovered =
                far.clock_status(LINE, far_host.reading(now)).context("the lines exist")?;
            if locked_at.is_none() && recovered.state == ClockState::Locked {
                locked_at = Some(now.since(Time::ZERO));
            }
            if now.since(Time::ZERO) >= self.settle {
                // The recovered phase is measured by the far host's clock, which is itself ahead.
                time_errors.push(recovered.phase_s + far_host.lead(now) - source.phase_s);
                let ppm =
                    recovered.offset_ppm + far_host.ppm() * (1.0 + recovered.offset_ppm / 1e6);
                let said = recovered.error.map_or(f64::NAN, |error| error.frequency_ppb);
                rate_errors.push([1e3 * (ppm - source.offset_ppm), said]);
            }
        }
        let status = far.pseudowire_status(PSEUDOWIRE, now).context("the circuit exists")?;
        let line = far.line_status(LINE, now).context("the circuit exists")?;
        Ok(Outcome {
            time_errors,
            rate_errors,
            delays,
            counters: status.counters,
            bert: line.driver.bert.unwrap_or_default(),
            locked_at,
        })
    }
}
