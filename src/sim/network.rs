//! A chain of loaded gigabit switches, modelled on G.8261 appendix VI.
//!
//! At each switch the link is busy as often as its load says. With strict priority our packet then
//! waits for the remainder of one frame. In a FIFO it waits for a geometric number of such remainders, which
//! is exact for Poisson traffic. Unless that traffic comes in [bursts](super::bursts), delays are
//! independent from hop to hop and from packet to packet.

use std::time::Duration;

use plesio_dataplane::Time;

use super::bursts::Bursts;
use super::pauses::Pauses;

const SWITCHES: usize = 10;
/// Storing and forwarding, switching, and the fibre.
const FIXED_DELAY: f64 = 100e-6;
/// For each size of frame: its cumulative share of the load, and the seconds that it takes to send.
const TRAFFIC: [(f64, f64); 3] = [(0.6, 12.304e-6), (0.7, 4.768e-6), (1.0, 0.672e-6)];
/// Frames that a FIFO holds before it drops.
const FIFO_DEPTH: usize = 150;
const HIGH_LOAD: f64 = 0.8;
const LOW_LOAD: f64 = 0.2;
const CONGESTED_LOAD: f64 = 0.98;
const CONGESTION_TIME: f64 = 10.0;
/// Beyond this load, a burst's wait is in its backlog.
const HIGHEST_SMOOTH_LOAD: f64 = 0.9;
/// The rate at which `adjtime` slews a clock.
const SLEW_RATE: f64 = 500e-6;
/// The mean number of packets in a burst of loss.
const MEAN_BURST: f64 = 5.0;

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub(crate) enum Scenario {
    /// 80% load throughout
    Steady,
    /// From 80% load to 20%, and back
    Step,
    /// From 20% load slowly to 80%, and back
    Ramp,
    /// No packets for 10 s
    #[value(name = "outage-10")]
    Outage10,
    /// No packets for 100 s
    #[value(name = "outage-100")]
    Outage100,
    /// 98% load for 10 s
    Congestion,
    /// A longer route, and back
    Reroute,
    /// A sender that is paced by its system clock, which NTP slews
    Slew,
    /// 80% load in bursts
    Bursts,
    /// Hosts that wake late, and pause
    Pauses,
    /// A plain crystal at each end
    Crystal,
    /// Bursts, pauses and crystals together
    Server,
}

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub(crate) enum Queueing {
    Priority,
    Fifo,
}

#[derive(Clone, Copy, clap::Args)]
pub(crate) struct Conditions {
    /// How the switches queue our packets
    #[arg(long, value_enum, default_value = "priority")]
    pub queue: Queueing,
    /// The share of packets lost, in bursts of five on average
    #[arg(long, value_name = "SHARE", default_value_t = 0.0, value_parser = share)]
    loss: f64,
    /// The share of packets held back by up to 2 ms
    #[arg(long, value_name = "SHARE", default_value_t = 0.0, value_parser = share)]
    reorder: f64,
    /// How much longer the other route is
    #[arg(long, value_name = "TIME", default_value = "200us", value_parser = crate::config::units::duration)]
    route_change: Duration,
    /// How much time NTP slews out
    #[arg(long, value_name = "TIME", default_value = "1ms", value_parser = crate::config::units::duration)]
    slew: Duration,
    /// Add the bursts of that scenario
    #[arg(long, conflicts_with = "trace")]
    bursts: bool,
    /// Add the pauses of that scenario
    #[arg(long)]
    pauses: bool,
    /// Add the crystals of that scenario
    #[arg(long)]
    crystal: bool,
}

fn share(text: &str) -> Result<f64, String> {
    text.parse()
        .ok()
        .filter(|share| (0.0..=0.5).contains(share))
        .ok_or_else(|| "give a share from 0 to 0.5, such as 0.001".to_owned())
}

pub(crate) enum Source<'a> {
    Model(Scenario),
    /// A delay for each packet, or none for a lost one. It repeats.
    Trace(&'a [Option<f32>]),
}

pub(crate) struct Network<'a> {
    source: Source<'a>,
    conditions: Conditions,
    /// When settling ends, and how long the test then runs, in seconds.
    start: f64,
    length: f64,
    rng: fastrand::Rng,
    is_in_burst: bool,
    packets: usize,
    /// At each switch, or none if the cross traffic is smooth.
    bursts: Vec<Bursts>,
    /// At each host, or none if they are always on time.
    pauses: Vec<Pauses>,
}

impl<'a> Network<'a> {
    pub(crate) fn new(
        source: Source<'a>,
        mut conditions: Conditions,
        settle: Duration,
        duration: Duration,
        seed: u64,
    ) -> Network<'a> {
        let start = settle.as_secs_f64();
        let length = duration.as_secs_f64();
        if let Source::Model(scenario) = source {
            conditions.bursts |= matches!(scenario, Scenario::Bursts | Scenario::Server);
            conditions.pauses |= matches!(scenario, Scenario::Pauses | Scenario::Server);
            conditions.crystal |= matches!(scenario, Scenario::Crystal | Scenario::Server);
        }
        let mut rng = fastrand::Rng::with_seed(seed);
        let bursty_switches = if conditions.bursts { SWITCHES } else { 0 };
        let pausing_hosts = if conditions.pauses { 2 } else { 0 };
        Network {
            bursts: (0..bursty_switches).map(|_| Bursts::new(&mut rng)).collect(),
            pauses: (0..pausing_hosts).map(|_| Pauses::default()).collect(),
            source,
            conditions,
            start,
            length,
            rng,
            is_in_burst: false,
            packets: 0,
        }
    }

    pub(super) fn has_crystals(&self) -> bool {
        self.conditions.crystal
    }

    /// The next packet's delay in seconds, or `None` if it is lost.
    pub(crate) fn delay(&mut self, sent: Time) -> Option<f64> {
        self.packets += 1;
        let time = sent.as_nanos() as f64 * 1e-9;
        let mut delay = match self.source {
            Source::Trace(delays) => delays[(self.packets - 1) % delays.len()]?.into(),
            Source::Model(scenario) => self.modelled(scenario, time - self.start)?,
        };
        for host in &mut self.pauses {
            delay += host.lateness(time, &mut self.rng);
        }
        let Conditions { loss, reorder, .. } = self.conditions;
        // A two-state (Gilbert) model, whose long-run share of lost packets is `loss`.
        let loss_chance = if self.is_in_burst {
            1.0 - 1.0 / MEAN_BURST
        } else {
            loss / (1.0 - loss) / MEAN_BURST
        };
        self.is_in_burst = self.rng.f64() < loss_chance;
        let held = if self.rng.f64() < reorder { self.rng.f64() * 2e-3 } else { 0.0 };
        (!self.is_in_burst).then_some(delay + held)
    }

    /// Events begin a third of the way through the test. Steps are undone at two thirds.
    fn modelled(&mut self, scenario: Scenario, time: f64) -> Option<f64> {
        let is_within = |seconds: f64| (0.0..seconds).contains(&(time - self.length / 3.0));
        let mut load = HIGH_LOAD;
        let mut delay = FIXED_DELAY;
        match scenario {
            Scenario::Outage10 if is_within(10.0) => return None,
            Scenario::Outage100 if is_within(100.0) => return None,
            Scenario::Step if is_within(self.length / 3.0) => load = LOW_LOAD,
            Scenario::Ramp => {
                let distance_from_middle = (2.0 * time.max(0.0) / self.length - 1.0).abs();
                load = HIGH_LOAD - (HIGH_LOAD - LOW_LOAD) * distance_from_middle;
            }
            Scenario::Congestion if is_within(CONGESTION_TIME) => load = CONGESTED_LOAD,
            Scenario::Reroute if is_within(self.length / 3.0) => {
                delay += self.conditions.route_change.as_secs_f64();
            }
            // Its clock is slowed, so its packets leave later and later.
            Scenario::Slew => {
                let slewed = SLEW_RATE * (time - self.length / 3.0);
                delay += slewed.clamp(0.0, self.conditions.slew.as_secs_f64());
            }
            _ => {}
        }
        for switch in 0..SWITCHES {
            delay += match self.conditions.bursts {
                true => self.wait_in_bursts(switch, load, time + self.start)?,
                false => self.wait(load)?,
            };
        }
        Some(delay)
    }

    /// Priority passes the backlog, but finds the link busy for as long as there is one.
    fn wait_in_bursts(&mut self, switch: usize, mean_load: f64, time: f64) -> Option<f64> {
        self.bursts[switch].run_until(time, mean_load, &mut self.rng);
        let Bursts { backlog, load, .. } = self.bursts[switch];
        match self.conditions.queue {
            Queueing::Priority if backlog > 0.0 => self.wait(1.0),
            Queueing::Priority => self.wait(load.min(1.0)),
            Queueing::Fifo => Some(backlog + self.wait(load.min(HIGHEST_SMOOTH_LOAD))?),
        }
    }

    /// The seconds that a packet waits at one switch, or `None` if the queue is full.
    fn wait(&mut self, load: f64) -> Option<f64> {
        let mut wait = 0.0;
        for _ in 0..FIFO_DEPTH {
            // One draw says whether the link is busy and, if so, with what size of frame.
            let draw = self.rng.f64();
            let Some((_, frame_time)) = TRAFFIC.iter().find(|(share, _)| draw < share * load)
            else {
                return Some(wait);
            };
            wait += frame_time * self.rng.f64();
            if self.conditions.queue == Queueing::Priority {
                return Some(wait);
            }
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn mean_delays_are_those_of_queueing_theory_and_loss_is_as_asked() {
        let rest = (0.6 * 12.304e-6 + 0.1 * 4.768e-6 + 0.3 * 0.672e-6) / 2.0;
        for (queue, expected) in
            [(Queueing::Priority, 0.8 * rest), (Queueing::Fifo, 0.8 * rest / (1.0 - 0.8))]
        {
            let conditions = Conditions {
                queue,
                loss: 0.1,
                reorder: 0.0,
                route_change: Duration::ZERO,
                slew: Duration::ZERO,
                bursts: false,
                pauses: false,
                crystal: false,
            };
            let mut network = Network::new(
                Source::Model(Scenario::Steady),
                conditions,
                Duration::ZERO,
                Duration::MAX,
                1,
            );
            let delays: Vec<f64> = (0..100_000).filter_map(|_| network.delay(Time::ZERO)).collect();
            let per_switch =
                (delays.iter().sum::<f64>() / delays.len() as f64 - FIXED_DELAY) / SWITCHES as f64;
            assert!(
                (per_switch / expected - 1.0).abs() < 0.01 && delays.len().abs_diff(90_000) < 1000
            );
        }
    }
}
