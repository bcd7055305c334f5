//! How fast LDP brings pseudowires up: between two daemons, and in the state machines alone.

use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use plesio_control::LabelPool;
use plesio_control::ldp::{Action, Agent, PseudowireConfig, PwId, Settings};
use plesio_dataplane::{LineType, Payload, Service, Time};

use super::{Bench, Finding, Spread};
use crate::control_socket::{Request, Totals};
use crate::lab::{Lab, Transport};

const T1_LINES: u32 = 896;
const PSEUDOWIRES: u32 = 24 * T1_LINES;

/// From starting the second daemon, which must also read its config, until both have every label.
fn between_daemons(bench: &Bench) -> Result<f64> {
    let mut lab = Lab::new(Transport::Udp, bench.is_interrupted.clone())?;
    let mut start = Instant::now();
    for side in 0..2 {
        // The largest packets, so that the traffic takes as little from signalling as it can.
        let bundle = |timeslot: u32| {
            format!(
                "[pseudowire.\"{{1..{T1_LINES}}}.{timeslot}\"]\nline = '{{n}}'\nmode = 'cesopsn'\ntimeslots = {timeslot}\npayload-bytes = 1440\npeer = '{}'\nid = '{{n+{}}}'\n",
                lab.addresses[1 - side],
                1000 * timeslot
            )
        };
        let circuits = format!(
            "[line.\"{{1..{T1_LINES}}}\"]\ntype = 't1'\nframing = 'esf'\ndriver = 'file'\n{}",
            (1..=24).map(bundle).collect::<String>()
        );
        start = Instant::now();
        lab.start(&circuits)?;
    }
    let is_done = |lab: &Lab, side: usize| {
        anyhow::Ok(lab.ask::<Totals>(side, &Request::Totals)?.signalled == PSEUDOWIRES)
    };
    lab.wait_for("the labels", Duration::from_secs(60), |lab| {
        Ok((is_done(lab, 0)? && is_done(lab, 1)?).then_some(()))
    })?;
    Ok(start.elapsed().as_secs_f64())
}

/// Two agents with a session between them, joined in memory.
pub(super) struct Agents {
    pub agents: [Agent; 2],
    pub addresses: [Ipv4Addr; 2],
    connections: Vec<plesio_control::ldp::ConnectionId>,
}

impl Agents {
    pub(super) fn new() -> Agents {
        let addresses = [1, 2].map(|host| Ipv4Addr::new(192, 0, 2, host));
        let agent = |side: usize| {
            let mut settings = Settings::new(addresses[side]);
            settings.peers.entry(addresses[1 - side]).or_default().is_targeted = true;
            Agent::new(settings, Time::ZERO)
        };
        Agents { agents: [0, 1].map(agent), addresses, connections: Vec::new() }
    }

    /// Until neither has more to say.
    pub(super) fn converse(&mut self) {
        let Agents { agents, addresses, connections } = self;
        let now = Time::ZERO;
        while let Some((from, action)) =
            (0..2).find_map(|side| Some((side, agents[side].poll_action()?)))
        {
            let to = 1 - from;
            match action {
                Action::SendHello { pdu, .. } => {
                    agents[to].handle_hello(&pdu, addresses[from], None, now)
                }
                Action::Connect { connection, .. } => {
                    *connections =
                        vec![agents[to].handle_accepted(addresses[from], now), connection];
                    agents[from].handle_connected(connection);
                }
                Action::Send { bytes, .. } => bytes
                    .chunks(16_384)
                    .for_each(|segment| agents[to].handle_data(connections[to], segment, now)),
                _ => {}
            }
            agents[to].handle_timeout(now);
        }
    }
}

fn in_state_machines(count: u32) -> Result<f64> {
    let service = Service::new(
        Payload::Satop { line_type: LineType::T1, bytes: 192, octet_aligned: false },
        None,
        1500,
    )?;
    let start = Instant::now();
    let mut pair = Agents::new();
    for (agent, peer) in pair.agents.iter_mut().zip(pair.addresses.into_iter().rev()) {
        let mut labels = LabelPool::default();
        for id in 1..=count {
            let label = labels.allocate().context("no label is left")?;
            agent.add_pseudowire(
                peer,
                &PseudowireConfig::new(PwId::Number(id), service.clone(), label, id),
                Time::ZERO,
            );
        }
    }
    pair.converse();
    let is_up = |side: usize, id: u32| {
        pair.agents[side].binding(pair.addresses[1 - side], &PwId::Number(id)).out_label.is_some()
    };
    ensure!((1..=count).all(|id| is_up(0, id) && is_up(1, id)), "a pseudowire is down");
    Ok(start.elapsed().as_secs_f64())
}

pub(super) fn run(bench: &Bench) -> Result<Vec<Finding>> {
    let rounds = |measure: &dyn Fn() -> Result<f64>| {
        (0..3).map(|_| measure()).collect::<Result<_>>().map(Spread::of)
    };
    let live = rounds(&|| between_daemons(bench))?;
    let few = rounds(&|| in_state_machines(PSEUDOWIRES))?;
    let many = rounds(&|| in_state_machines(10 * PSEUDOWIRES))?;
    let finding = |name: String, ours: Spread, target: Option<(String, bool)>| Finding {
        ours,
        ..Finding::single(name, 0.0, "s", target)
    };
    let is_quick = live.median < 2.0;
    let is_linear = many.median < 15.0 * few.median;
    Ok(vec![
        finding(
            format!("signalling/daemons-{PSEUDOWIRES}"),
            live,
            Some(("< 2".to_owned(), is_quick)),
        ),
        finding(format!("signalling/agents-{PSEUDOWIRES}"), few, None),
        finding(
            format!("signalling/agents-{}", 10 * PSEUDOWIRES),
            many,
            Some(("< 15 times that".to_owned(), is_linear)),
        ),
    ])
}
