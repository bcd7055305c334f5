//! The daemon: one thread that signals, routes and answers, beside the forwarder that carries.
//!
//! An event loop serves the [`Node`]'s parts. Beside it, [`Requests`] are answered one at a time, in
//! steps so short that no protocol timer waits for them.

mod access;
mod background;
mod capture;
mod circuits;
mod clients;
mod forwarding;
mod gmpls;
mod inputs;
mod journal;
mod ldp;
mod line_tests;
mod metrics;
mod monitor;
mod node;
mod plan;
mod reload;
mod requests;
mod roster;
mod routing;
mod server;
mod signalling_socket;
mod snapshot;
mod survey;
mod sweep;
#[cfg(test)]
mod tests;
mod uplinks;
mod withdrawal;

use std::cell::RefCell;
use std::path::Path;
use std::time::Duration;

use access::{Access, Shared};
use anyhow::Result;
use background::Background;
use clients::SpareDescriptor;
use inputs::Inputs;
use node::Node;
use plesio_nic::{clock, netlink};
use requests::Requests;
use server::{Asker, Server};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::{Notify, mpsc, oneshot};
use tokio::task::yield_now;
use tokio::time::{MissedTickBehavior, sleep};

use crate::config::Config;
use crate::forwarder::Event;
use crate::{control_socket, estimate, host};

/// Runs until a signal, or until `stop` fires.
pub(crate) async fn run(path: &Path, stop: oneshot::Receiver<()>) -> Result<()> {
    run_with(path, stop, |_| {}).await
}

/// `on_ready` lets a test reach the parts.
async fn run_with(
    path: &Path,
    stop: oneshot::Receiver<()>,
    on_ready: impl FnOnce(&mut Node),
) -> Result<()> {
    clients::raise_descriptor_limit();
    let spare = SpareDescriptor::new();
    let config = Config::load(path)?;
    let socket = config.socket.clone().unwrap_or_else(control_socket::default_path);
    server::vacate(&socket)?;
    host::memory::ensure_room(estimate::memory(&config))?;
    let hangup = signal(SignalKind::hangup())?;
    // A recording that reaches `ulimit -f` must fail its write, and not end the daemon.
    drop(signal(SignalKind::from_raw(signal_hook::consts::SIGXFSZ))?);
    let (senders, mut inputs) = inputs::channels(stop)?;
    netlink::watch(senders.host_change_notifier())?;
    let reporter = Background::start("reports")?;
    let (asker, asked) = Asker::new(reporter.clone());
    if let Some(address) = config.metrics {
        metrics::start(address, asker.clone()).await?;
    }
    let reloader = Background::start("reload")?;
    let node = RefCell::new(Node::open(&config, senders)?);
    let shared = Shared { node, has_changed: Notify::new() };
    let (answers, events) = mpsc::unbounded_channel();
    let mut requests = Requests::new(Access::new(&shared, events), path, reloader.clone());

    // No peer hears from a daemon that has only a part of its config.
    tokio::select! {
        outcome = requests.start(config) => outcome?,
        outcome = serve_forwarder(&shared, &mut inputs, &answers) => return outcome,
    }
    let server = Server::start(&socket, asker, spare)?;
    on_ready(&mut shared.node.borrow_mut());
    log_ready(&shared.node.borrow(), &socket);
    let outcome = tokio::select! {
        outcome = serve(&shared, &mut inputs, &answers) => outcome,
        () = requests.serve(asked, hangup) => Ok(()),
        error = reporter.death() => Err(error),
        error = reloader.death() => Err(error),
    };

    // With the channels closed, no task waits for room in them.
    drop(inputs);
    shared.node.into_inner().shut_down(outcome.is_err()).await;
    reloader.finish().await;
    // The socket goes last, so that whoever waits for that finds the devices free.
    drop(server);
    outcome
}

fn log_ready(node: &Node, socket: &Path) {
    let circuits = &node.circuits;
    tracing::info!(
        lines = circuits.lines.len(),
        pseudowires = circuits.pseudowires.len(),
        ?socket,
        "ready"
    );
}

/// The event loop. `answers` takes what the workers have for the request at hand.
async fn serve(
    shared: &Shared,
    inputs: &mut Inputs,
    answers: &mpsc::UnboundedSender<Event>,
) -> Result<()> {
    let node = || shared.node.borrow_mut();
    let mut seconds = tokio::time::interval(Duration::from_secs(1));
    seconds.set_missed_tick_behavior(MissedTickBehavior::Skip);
    loop {
        // These come first, so that no stream of events can keep them waiting.
        node().handle_timeout();
        node().update_stale_circuits();
        node().flush_signalling();
        let timeout = node().poll_timeout().map_or(Duration::MAX, |due| due.since(clock::now()));
        let has_stale_circuits = node().has_stale_circuits();
        tokio::select! {
            () = inputs.stop.wait() => return Ok(()),
            () = sleep(timeout) => {}
            Some(event) = inputs.ldp.recv() => node().ldp.handle(event),
            Some(event) = inputs.gmpls.recv() => node().gmpls.handle(event),
            Some(event) = inputs.forwarder.recv() => route(event, &mut node(), answers),
            Some(()) = inputs.host_changes.recv() => node().handle_host_change(),
            Some(attempt) = inputs.attempts.recv() => node().handle_attempt(attempt),
            _ = seconds.tick() => node().each_second()?,
            () = yield_now(), if has_stale_circuits => {}
            () = shared.has_changed.notified() => {}
        }
    }
}

/// The loop while the daemon starts, which leaves the protocols alone.
async fn serve_forwarder(
    shared: &Shared,
    inputs: &mut Inputs,
    answers: &mpsc::UnboundedSender<Event>,
) -> Result<()> {
    let node = || shared.node.borrow_mut();
    loop {
        node().check_workers()?;
        node().forwarder.flush();
        tokio::select! {
            () = inputs.stop.wait() => return Ok(()),
            Some(event) = inputs.forwarder.recv() => route(event, &mut node(), answers),
            () = sleep(Duration::from_millis(1)) => {}
        }
    }
}

fn route(event: Event, node: &mut Node, answers: &mpsc::UnboundedSender<Event>) {
    if let Some(event) = node.handle_forwarder(event) {
        let _ = answers.send(event);
    }
}
