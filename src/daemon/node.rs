//! The daemon's parts, and what one's news means for the others.
//!
//! Each method here is one short step of the event loop. None waits, and work on every circuit is
//! done a slice at a time.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, bail};
use plesio_control::LabelPool;
use plesio_dataplane::Time;
use plesio_nic::clock::{self, Reference, TimeBase};
use plesio_nic::uplink::handover::Owners;

use super::circuits::Circuits;
use super::forwarding::Resolver;
use super::gmpls::Gmpls;
use super::inputs::Senders;
use super::ldp::Ldp;
use super::monitor::Monitor;
use super::routing::Routing;
use super::sweep::Sweep;
use super::uplinks::{Attempt, Uplinks};
use crate::config::{Config, UplinkDriver};
use crate::drivers::Opener;
use crate::forwarder::{self, Command, Event, Forwarder, Reader};
use crate::host::RealTime;
use crate::report::TimeBaseReport;
use crate::report::baseline::Baselines;

/// A burst of changes in the kernel's tables, or in LSPs, is followed this soon after it starts.
const SETTLING_TIME: Duration = Duration::from_millis(5);
/// How often the workers are given more, while there is more than they have room for.
const REFILL_INTERVAL: Duration = Duration::from_millis(1);
/// The circuits that one step may deal with.
pub(super) const SLICE: usize = 128;

pub(super) struct Node {
    pub config: Arc<Config>,
    pub real_time: RealTime,
    pub labels: LabelPool,
    pub circuits: Circuits,
    pub ldp: Ldp,
    pub gmpls: Gmpls,
    pub routing: Routing,
    pub monitor: Monitor,
    pub baselines: Baselines,
    /// It is dropped before `uplinks`, whose devices its workers use.
    pub forwarder: Forwarder,
    pub uplinks: Uplinks,
    time_base: TimeBase,
    common_clock: Reference,
    /// When to follow a change of the host, and of an LSP.
    host_due: Option<Time>,
    lsps_due: Option<Time>,
    /// The ids of the lines and the pseudowires that have yet to follow some change.
    stale_lines: Sweep,
    stale_pseudowires: Sweep,
}

impl Node {
    /// With its uplinks and workers, and no circuit yet.
    pub(super) fn open(config: &Config, senders: Senders) -> Result<Node> {
        // This comes before anything reads the time.
        let time_base = TimeBase::start(config.time_base);
        let owners = Arc::new(Owners::default());
        let opener = Opener::new(config, owners.clone(), senders.host_change_notifier())?;
        let (uplinks, shares) = Uplinks::open(config, opener, senders.attempts)?;
        if let Some(warning) = config.workers.throttling_warning() {
            tracing::warn!("{warning}");
        }
        let real_time = RealTime::negotiate(&config.workers);
        if let Some(shortfall) = &real_time.shortfall {
            tracing::warn!("{shortfall}");
        }
        if real_time.locks_memory {
            plesio_nic::scheduling::lock_memory()?;
        }
        let settings = forwarder::Settings {
            workers: &config.workers,
            priority: real_time.worker_priority,
            must_poll: config.uplinks.values().any(|it| matches!(it.driver, UplinkDriver::Dpdk(_))),
            owners,
        };
        let forwarder = Forwarder::start(settings, shares, &senders.forwarder)?;
        let config = Arc::new(config.without_circuits());
        let labels = LabelPool::default();
        let mut node = Node {
            circuits: Circuits::new(labels.share(), forwarder.worker_count()),
            ldp: Ldp::new(&config, senders.ldp),
            gmpls: Gmpls::new(config.clone(), labels.share(), senders.gmpls),
            routing: Routing::new(config.router_id)?,
            monitor: Monitor::new(forwarder.worker_count()),
            baselines: Baselines::default(),
            time_base,
            common_clock: Reference::open(config.common_clock.as_deref())?,
            config,
            real_time,
            labels,
            forwarder,
            uplinks,
            host_due: None,
            lsps_due: None,
            stale_lines: Sweep::default(),
            stale_pseudowires: Sweep::default(),
        };
        node.share_common_clock();
        node.follow_host();
        Ok(node)
    }

    /// When [`handle_timeout`](Node::handle_timeout) is next due.
    pub(super) fn poll_timeout(&self) -> Option<Time> {
        let refill = self.forwarder.needs_flush().then(|| clock::now() + REFILL_INTERVAL);
        let protocols = [self.ldp.agent.poll_timeout(), self.gmpls.signaller.poll_timeout()];
        protocols.into_iter().chain([self.host_due, self.lsps_due, refill]).flatten().min()
    }

    /// Does whatever is due.
    pub(super) fn handle_timeout(&mut self) {
        let now = clock::now();
        let is_due = |time: Option<Time>| time.is_some_and(|time| time <= now);
        if is_due(self.ldp.agent.poll_timeout()) {
            self.ldp.agent.handle_timeout(now);
        }
        if is_due(self.gmpls.signaller.poll_timeout()) {
            self.gmpls.signaller.handle_timeout(now);
        }
        if is_due(self.lsps_due) {
            self.lsps_due = None;
            self.follow_lsps();
        }
        if is_due(self.host_due) {
            self.host_due = None;
            self.follow_host();
            self.ldp.configure(&self.config, &self.routing);
        }
    }

    /// The kernel's tables have changed.
    pub(super) fn handle_host_change(&mut self) {
        self.host_due.get_or_insert(clock::now() + SETTLING_TIME);
    }

    pub(super) fn handle_attempt(&mut self, attempt: Attempt) {
        self.uplinks.conclude(attempt, &mut self.forwarder);
        self.follow_host();
        self.ldp.configure(&self.config, &self.routing);
    }

    /// Returns an event that is not for any part, but for the request that is being answered.
    pub(super) fn handle_forwarder(&mut self, event: Event) -> Option<Event> {
        match event {
            Event::UplinkReplaced { id, old } => self.uplinks.take_back(id, old, &self.config),
            Event::Readings(readings) if readings.reader != Reader::Request => {
                let Node { monitor, circuits, ldp, forwarder, config, .. } = self;
                monitor.handle_readings(readings, circuits, &mut ldp.agent, forwarder, config);
            }
            event => return Some(event),
        }
        None
    }

    pub(super) fn check_workers(&self) -> Result<()> {
        match self.forwarder.dead_worker() {
            Some(worker) => bail!("worker {worker} has died"),
            None => Ok(()),
        }
    }

    pub(super) fn each_second(&mut self) -> Result<()> {
        self.check_workers()?;
        self.follow_host();
        self.time_base.update();
        self.share_common_clock();
        self.monitor.log_time_base(self.time_base_report());
        self.monitor.log_uplinks(&self.uplinks, &self.config);
        if self.monitor.log_neighbors(&self.ldp.neighbors()) {
            // A neighbour's reason is part of its pseudowires'.
            self.mark_pseudowires_stale();
        }
        self.monitor.log_lsps(|| self.gmpls.lsps().reports(self.config.router_id));
        self.monitor.log_shedding(&self.forwarder);
        self.monitor.begin_round(&self.circuits, &mut self.forwarder, &self.config);
        Ok(())
    }

    /// Sends all that the protocols have to send. Each of LDP and GMPLS can give the other more.
    pub(super) fn flush_signalling(&mut self) {
        loop {
            // Workers learn of a label before the peer does.
            self.follow_ldp();
            self.forwarder.flush();
            while let Some(news) = self.ldp.flush() {
                self.gmpls.handle_ldp(news);
            }
            if self.gmpls.poll_changed() {
                self.lsps_due.get_or_insert(clock::now() + SETTLING_TIME);
                self.monitor.note_lsp_change();
            }
            if !self.gmpls.flush(&mut self.ldp.agent) {
                return;
            }
        }
    }

    fn follow_ldp(&mut self) {
        if self.ldp.agent.poll_tunnels_changed() && self.config.has_link_discovery() {
            self.routing.choose_again(&self.ldp.agent);
            self.mark_pseudowires_stale();
        }
        for id in self.ldp.agent.poll_changed() {
            self.update_pseudowire(id);
        }
    }

    /// Follows the kernel's interfaces, routes and neighbours.
    fn follow_host(&mut self) {
        self.uplinks.follow(&self.config, &mut self.forwarder);
        if self.routing.refresh(self.uplinks.exits(&self.config), &self.ldp.agent) {
            self.mark_pseudowires_stale();
        }
        self.ldp.learn_obstacles(&self.routing);
        self.gmpls.learn_host(&self.routing);
    }

    /// An LSP may bring a line in, or be a pseudowire's tunnel.
    fn follow_lsps(&mut self) {
        self.stale_lines.renew(self.circuits.lines.id_limit());
        self.mark_pseudowires_stale();
    }

    fn mark_pseudowires_stale(&mut self) {
        self.stale_pseudowires.renew(self.circuits.pseudowires.id_limit());
    }

    pub(super) fn has_stale_circuits(&self) -> bool {
        !self.stale_lines.is_done() || !self.stale_pseudowires.is_done()
    }

    /// Updates a slice of them.
    pub(super) fn update_stale_circuits(&mut self) {
        if !self.has_stale_circuits() {
            return;
        }
        for _ in 0..SLICE {
            if let Some(id) = self.stale_lines.next_id() {
                self.update_line(id);
            }
            if let Some(id) = self.stale_pseudowires.next_id() {
                self.update_pseudowire(id);
            }
        }
    }

    /// Cuts a line while the LSP that brings it in is down.
    pub(super) fn update_line(&mut self, id: u32) {
        let Some((name, entry)) = self.circuits.lines.by_id_mut(id) else { return };
        let fault = self.gmpls.lsps().line_fault(&self.config.lines[name]);
        entry.set_cut(fault.is_some(), &mut self.forwarder);
    }

    /// Works out a pseudowire's labels, routes and reason again.
    pub(super) fn update_pseudowire(&mut self, id: u32) {
        let Some((name, entry)) = self.circuits.pseudowires.by_id_mut(id) else { return };
        let mut resolver =
            Resolver { ldp: &self.ldp.agent, lsps: self.gmpls.lsps(), routing: &mut self.routing };
        let state = resolver.resolve(&self.config.pseudowires[name], entry.allocated);
        entry.set_signalling(state, &mut self.forwarder);
    }

    pub(super) fn time_base_report(&self) -> TimeBaseReport {
        TimeBaseReport::new(self.config.time_base, self.time_base.status())
    }

    fn share_common_clock(&mut self) {
        if let Some(clock) = self.common_clock.sample() {
            self.forwarder.send_to_all(|| Command::SetCommonClock(clock));
        }
    }

    /// Tells the peers, and then stops the workers.
    pub(super) async fn shut_down(mut self, has_failed: bool) {
        self.gmpls.signaller.shut_down(clock::now());
        self.flush_signalling();
        self.ldp.agent.shut_down(has_failed, clock::now());
        self.flush_signalling();
        self.ldp.finish().await;
        self.gmpls.finish().await;
    }
}
