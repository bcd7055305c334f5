//! The daemon: one thread that signals, routes and answers, beside the workers that carry.

mod capture;
mod circuits;
mod clients;
mod fabric;
mod forwarding;
mod gmpls;
mod ldp_sockets;
mod line_tests;
mod metrics;
mod reload;
mod roster;
mod routing;
mod rsvp_socket;
mod server;
mod show;
mod signalling;
#[cfg(test)]
mod tests;
mod uplinks;
mod watch;
mod withdrawal;
mod worker;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, bail};
use circuits::{LineEntry, PseudowireEntry};
use clients::SpareDescriptor;
use gmpls::{Gmpls, GmplsEvent};
use ldp_sockets::{LdpEvent, LdpSockets};

use plesio_control::ldp::Agent;
use plesio_nic::clock::{self, Reference};
use plesio_nic::netlink;
use plesio_nic::uplink::handover::Owners;
use roster::Roster;
use routing::Routing;
use serde_json::{Value, json};
use server::{Asked, Server};
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, MissedTickBehavior, sleep_until};
use uplinks::Uplinks;
use worker::Workers;

use crate::config::{Config, UplinkDriver};
use crate::control_socket::{self, Request};
use crate::drivers::{Opener, Ports};
use crate::estimate;
use crate::host::{self, RealTime};
use crate::report::baseline::Baselines;

/// A burst of changes in the kernel's tables, or in LSPs, is followed this soon after it starts.
const SETTLING_TIME: Duration = Duration::from_millis(5);
const A_LONG_TIME: Duration = Duration::from_secs(3600);

struct Daemon {
    path: PathBuf,
    config: Config,
    lines: Roster<LineEntry>,
    pseudowires: Roster<PseudowireEntry>,
    gmpls: Gmpls,
    /// The circuits have yet to follow.
    lsps_have_changed: bool,
    owners: Arc<Owners>,
    real_time: RealTime,
    ports: Ports,
    workers: Workers,
    uplinks: Uplinks,
    routing: Routing,
    reference: Reference,
    agent: Agent,
    baselines: Baselines,
    watch: watch::Watch,
    capture: Option<capture::Capture>,
    ldp_sockets: Option<LdpSockets>,
    ldp_events: mpsc::Sender<LdpEvent>,
}

/// All that the daemon waits on, but for its own timers.
struct Inputs {
    hangup: Signal,
    interrupt: Signal,
    terminate: Signal,
    stop: oneshot::Receiver<()>,
    changes: mpsc::Receiver<()>,
    ldp_events: mpsc::Receiver<LdpEvent>,
    gmpls_events: mpsc::Receiver<GmplsEvent>,
    requests: mpsc::Receiver<Asked>,
    server: Server,
}

impl Inputs {
    /// Closes the channels, so that no task waits for room in them.
    fn into_server(self) -> Server {
        self.server
    }
}

/// Runs until a signal, or until `stop` fires.
pub(crate) async fn run(path: &Path, stop: oneshot::Receiver<()>) -> Result<()> {
    let (daemon, inputs) = Daemon::start(path, stop).await?;
    daemon.run(inputs).await
}

impl Daemon {
    async fn start(path: &Path, stop: oneshot::Receiver<()>) -> Result<(Daemon, Inputs)> {
        clients::raise_descriptor_limit();
        let spare = SpareDescriptor::new();
        let config = Config::load(path)?;
        let socket = config.socket.clone().unwrap_or_else(control_socket::default_path);
        server::vacate(&socket)?;
        host::memory::ensure_room(estimate::memory(&config))?;
        let [hangup, interrupt, terminate] = [
            signal(SignalKind::hangup())?,
            signal(SignalKind::interrupt())?,
            signal(SignalKind::terminate())?,
        ];
        // A recording that reaches `ulimit -f` must fail its write, and not end the daemon.
        drop(signal(SignalKind::from_raw(signal_hook::consts::SIGXFSZ))?);
        let (ldp_sender, ldp_events) = mpsc::channel(64);
        let (request_sender, requests) = mpsc::channel(16);
        let (gmpls_sender, gmpls_events) = mpsc::channel(256);
        let (change_sender, changes) = mpsc::channel(1);
        let on_change = move || _ = change_sender.try_send(());
        netlink::watch(on_change.clone())?;
        if let Some(address) = config.metrics {
            metrics::start(address, request_sender.clone()).await?;
        }
        let mut daemon = Daemon::open(path, &config, ldp_sender, gmpls_sender, on_change)?;
        daemon.follow_host().await?;
        daemon.apply(config).await?;
        let server = Server::start(&socket, request_sender, spare)?;
        tracing::info!(
            lines = daemon.lines.len(),
            pseudowires = daemon.pseudowires.len(),
            ?socket,
            "ready"
        );
        let inputs = Inputs {
            hangup,
            interrupt,
            terminate,
            stop,
            changes,
            ldp_events,
            gmpls_events,
            requests,
            server,
        };
        Ok((daemon, inputs))
    }

    async fn run(mut self, mut inputs: Inputs) -> Result<()> {
        let outcome = self.serve(&mut inputs).await;
        let server = inputs.into_server();
        self.gmpls.signaller.shut_down(clock::now());
        self.flush_signalling();
        self.agent.shut_down(outcome.is_err(), clock::now());
        self.flush_signalling();
        if let Some(sockets) = self.ldp_sockets.take() {
            sockets.finish().await;
        }
        self.gmpls.finish().await;
        // The socket goes last, so that whoever waits for that finds the devices free.
        drop((self.workers, server));
        outcome
    }

    /// With its uplinks and workers, and no circuit yet.
    fn open(
        path: &Path,
        config: &Config,
        ldp_events: mpsc::Sender<LdpEvent>,
        gmpls_events: mpsc::Sender<GmplsEvent>,
        on_change: impl Fn() + Send + Sync + 'static,
    ) -> Result<Daemon> {
        let owners = Arc::new(Owners::default());
        let opener = Opener::new(config, owners.clone(), on_change)?;
        let (uplinks, ports) = Uplinks::open(config, opener)?;
        let has_dpdk = config.uplinks.values().any(|it| matches!(it.driver, UplinkDriver::Dpdk(_)));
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
        let mut daemon = Daemon {
            path: path.to_owned(),
            config: config.without_circuits(),
            lines: Roster::new(),
            pseudowires: Roster::new(),
            gmpls: Gmpls::new(config.router_id, gmpls_events),
            lsps_have_changed: false,
            owners,
            workers: Workers::start(&config.workers, real_time.worker_priority, ports, has_dpdk)?,
            ports: Ports::new(real_time.line_priority),
            real_time,
            uplinks,
            routing: Routing::new(config.router_id)?,
            reference: Reference::open(config.common_clock.as_deref())?,
            agent: Agent::new(config.ldp.settings.clone(), clock::now()),
            ldp_sockets: None,
            baselines: Baselines::default(),
            watch: watch::Watch::new(),
            capture: None,
            ldp_events,
        };
        daemon.share_common_clock();
        Ok(daemon)
    }

    async fn serve(&mut self, inputs: &mut Inputs) -> Result<()> {
        let Inputs {
            hangup,
            interrupt,
            terminate,
            stop,
            changes,
            ldp_events,
            gmpls_events,
            requests,
            ..
        } = inputs;
        let mut seconds = tokio::time::interval(Duration::from_secs(1));
        let mut routes_due = None;
        let mut lsps_due = None;
        seconds.set_missed_tick_behavior(MissedTickBehavior::Skip);
        loop {
            self.flush_signalling();
            let [ldp_due, gmpls_due] =
                [self.agent.poll_timeout(), self.gmpls.signaller.poll_timeout()].map(|due| {
                    Instant::now()
                        + due.map_or(A_LONG_TIME, |due| due.since(clock::now()).min(A_LONG_TIME))
                });
            if self.lsps_have_changed {
                lsps_due.get_or_insert(Instant::now() + SETTLING_TIME);
            }
            tokio::select! {
                _ = interrupt.recv() => return Ok(()),
                _ = terminate.recv() => return Ok(()),
                _ = &mut *stop => return Ok(()),
                _ = hangup.recv() => drop(self.answer(Request::Reload).await),
                Some(event) = ldp_events.recv() => self.handle_ldp(event),
                () = sleep_until(ldp_due) => self.agent.handle_timeout(clock::now()),
                Some(event) = gmpls_events.recv() => self.gmpls.handle(event),
                () = sleep_until(gmpls_due) => self.gmpls.signaller.handle_timeout(clock::now()),
                () = sleep_until(lsps_due.unwrap_or(ldp_due)), if lsps_due.is_some() => {
                    lsps_due = None;
                    self.follow_lsps();
                }
                Some(readings) = self.watch.readings.recv() => self.handle_readings(readings),
                Some((request, reply)) = requests.recv() => drop(reply.send(self.answer(request).await.into())),
                Some(()) = changes.recv(), if routes_due.is_none() => routes_due = Some(Instant::now() + SETTLING_TIME),
                () = sleep_until(routes_due.unwrap_or(ldp_due)), if routes_due.is_some() => {
                    routes_due = None;
                    self.follow_host().await?;
                    self.configure_ldp();
                }
                Some(attempt) = self.uplinks.attempts.recv() => {
                    self.uplinks.conclude(attempt, &self.workers).await?;
                    self.follow_host().await?;
                    self.configure_ldp();
                }
                _ = seconds.tick() => self.each_second().await?,
            }
        }
    }

    async fn answer(&mut self, request: Request) -> Result<Value> {
        match request {
            Request::Show { topic, name } => self.show(topic, name.as_deref()).await,
            Request::Uncleared => self.report(None, None).await,
            Request::Clear { topic, name } => self.clear(topic, name.as_deref()).await,
            Request::Overview => self.overview().await,
            Request::Test { line, test } => self.test_line(&line, test).await,
            Request::StartCapture { pseudowire, count } => {
                self.start_capture(pseudowire.as_deref(), count)
            }
            Request::PollCapture { is_done } => self.poll_capture(is_done).await,
            Request::Totals => self.totals().await,
            Request::Histograms => self.histograms().await,
            Request::Reload => {
                let plan = self.reload().await.inspect_err(|error| tracing::error!(error = ?format!("{error:#}"), "not reloaded; nothing has changed"))?;
                tracing::info!(
                    lines = self.lines.len(),
                    pseudowires = self.pseudowires.len(),
                    "reloaded"
                );
                Ok(json!(plan))
            }
        }
    }

    async fn each_second(&mut self) -> Result<()> {
        if let Some(worker) = self.workers.dead() {
            bail!("worker {worker} has died");
        }
        self.follow_host().await?;
        self.share_common_clock();
        self.begin_watch();
        self.log_shedding();
        self.drop_abandoned_capture().await
    }

    /// Follows the kernel's interfaces, routes and neighbours.
    async fn follow_host(&mut self) -> Result<()> {
        self.uplinks.follow(&self.config, &self.workers).await?;
        if self.routing.refresh(self.uplinks.exits(&self.config), &self.agent) {
            self.update_all();
        }
        self.tell_ldp_of_obstacles();
        self.tell_rsvp_of_host();
        Ok(())
    }

    fn share_common_clock(&mut self) {
        if let Some(common) = self.reference.sample() {
            (0..self.workers.len()).for_each(|index| {
                self.workers.tell(index, move |worker, _| worker.engine.set_common_clock(common))
            });
        }
    }
}
