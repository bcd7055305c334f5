//! A chain of loaded gigabit switches, modelled on G.8261 appendix VI.
//!
//! At each switch the link is busy as often as its load says. With strict priority our packet then
//! waits for the remainder of one frame. In a FIFO it waits for a geometric number of such remainders, which
//! is exact for Poisson traffic. Delays are independent from hop to hop and from packet to packet.

use std::time::Duration;

use plesio_dataplane::Time;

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
}

impl<'a> Network<'a> {
    pub(crate) fn new(
        source: Source<'a>,
        conditions: Conditions,
        settle: Duration,
        duration: Duration,
        seed: u64,
    ) -> Network<'a> {
        let start = settle.as_secs_f64();
        let length = duration.as_secs_f64();
        Network {
            source,
            conditions,
            start,
            length,
            rng: fastrand::Rng::with_seed(seed),
            is_in_burst: false,
            packets: 0,
        }
    }

    /// The next packet's delay in seconds, or `None` if it is lost.
    pub(crate) fn delay(&mut self, sent: Time) -> Option<f64> {
        self.packets += 1;
        let delay = match self.source {
            Source::Trace(delays) => delays[(self.packets - 1) % delays.len()]?.into(),
            Source::Model(scenario) => {
                self.modelled(scenario, sent.as_nanos() as f64 * 1e-9 - self.start)?
            }
        };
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
            _ => {}
        }
        for _ in 0..SWITCHES {
            delay += self.wait(load)?;
        }
        Some(delay)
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
            let conditions =
                Conditions { queue, loss: 0.1, reorder: 0.0, route_change: Duration::ZERO };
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
