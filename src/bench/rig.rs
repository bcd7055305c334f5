//! One production engine in virtual time, with many circuits that each come back to themselves.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use plesio_dataplane::{
    Engine, EthernetHeader, Forwarding, Label, Line, LineId, LineSetup, NextHop, PseudowireId,
    PseudowireSetup, Route, Service, Time, Treatment, Uplink, UplinkId,
};

/// A busy worker finds about this many packets due in each turn.
const PACKETS_PER_TURN: u32 = 64;

/// An engine with its circuits, and the virtual time.
pub struct Rig {
    engine: Engine,
    now: Time,
    circuits: u32,
    step: Duration,
    packets_per_step: f64,
}

fn route(label: Option<Label>, next_hop: NextHop) -> Option<Route> {
    Some(Route::new(UplinkId(0), next_hop, vec![label?]))
}

/// Each circuit sends with the label that it receives with.
fn forwarding(id: u32, next_hop: NextHop) -> Forwarding {
    let mut forwarding = Forwarding::default();
    forwarding.in_label = Label::new(Label::FIRST_UNRESERVED.value() + id);
    forwarding.route = route(forwarding.in_label, next_hop);
    forwarding
}

impl Rig {
    /// Packets leave by the first uplink, and may come back by any.
    pub fn new(
        circuits: u32,
        (setup, service): (LineSetup, &Service),
        line: impl Fn() -> Box<dyn Line>,
        uplinks: Vec<Box<dyn Uplink>>,
        header: EthernetHeader,
    ) -> Result<Rig> {
        let mut engine = Engine::default();
        let packet_time = service.packet_time();
        uplinks.into_iter().for_each(|uplink| _ = engine.add_uplink(uplink));
        for id in 0..circuits {
            let start = LineId(id).staggered_start(circuits as usize, Time::ZERO);
            engine.add_line(LineId(id), setup, line(), start)?;
            let mut treatment = Treatment::default_for(service, setup.format.line_type());
            // Two rigs' virtual times wander against each other, which looks like a queue.
            treatment.corrects_delay = false;
            engine.add_pseudowire(
                PseudowireId(id),
                PseudowireSetup::new(service.clone(), vec![LineId(id)], treatment, id.into()),
                start,
            )?;
            engine.set_clock_source(LineId(id), PseudowireId(id));
            engine.set_forwarding(
                PseudowireId(id),
                &forwarding(id, NextHop::Ethernet(header)),
                start,
            );
        }
        let step = (packet_time * PACKETS_PER_TURN / circuits).min(Duration::from_micros(250));
        Ok(Rig {
            engine,
            now: Time::ZERO,
            circuits,
            step,
            packets_per_step: f64::from(circuits) * service.packet_rate() * step.as_secs_f64(),
        })
    }

    /// Sends every circuit's packets to another next hop.
    pub(super) fn reroute(&mut self, next_hop: NextHop) {
        for id in 0..self.circuits {
            self.engine.set_forwarding(PseudowireId(id), &forwarding(id, next_hop), self.now);
        }
    }

    /// Gives each circuit a second path, with a label of its own.
    pub(crate) fn protect(&mut self, next_hop: NextHop) {
        for id in 0..self.circuits {
            let mut forwarding = forwarding(id, next_hop);
            forwarding.is_protected = true;
            forwarding.protection_in_label =
                Label::new(Label::FIRST_UNRESERVED.value() + self.circuits + id);
            forwarding.protection_route = route(forwarding.protection_in_label, next_hop);
            self.engine.set_forwarding(PseudowireId(id), &forwarding, self.now);
        }
    }

    /// The engine, for a benchmark to check that it has done the work that it names.
    pub(crate) fn engine(&self) -> (&Engine, Time) {
        (&self.engine, self.now)
    }

    /// Does all that is due, without moving the time.
    #[inline]
    pub fn catch_up(&mut self) {
        while self.engine.turn(self.now).is_some_and(|due| due <= self.now) {}
    }

    /// Returns the packets that this stands for: each is sent, received and played.
    #[inline]
    pub fn step(&mut self) -> f64 {
        self.now = self.now + self.step;
        self.catch_up();
        self.packets_per_step
    }

    /// In virtual time.
    pub fn elapsed(&self) -> Duration {
        self.now.since(Time::ZERO)
    }

    /// Fails unless every line has had its own bits back, from soon after the start until now.
    pub fn verify(&self) -> Result<()> {
        for id in 0..self.circuits {
            let bert = self
                .engine
                .line_status(LineId(id), self.now)
                .and_then(|line| line.driver.bert)
                .context("the line checks nothing")?;
            let counters = self
                .engine
                .pseudowire_status(PseudowireId(id), self.now)
                .context("the pseudowire is gone")?
                .counters;
            ensure!(
                bert.sync
                    && bert.bits > 0
                    && bert.errors + counters.missing + counters.underruns == 0,
                "circuit {id} lost bits: {bert:?}, {counters:?}"
            );
        }
        Ok(())
    }
}
