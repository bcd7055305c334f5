//! The forwarder: the worker threads that carry the circuits.
//!
//! The rest of the daemon knows it only by [`Command`]s, [`Event`]s and a few gauges. Nothing here
//! waits for a worker, once they have started.

mod command;
mod event;
mod execute;
mod overload;
mod readings;
mod seniority;
mod sleeper;
mod worker;

use std::collections::{HashSet, VecDeque};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::thread::{self, JoinHandle};

use anyhow::{Context, Result};
pub(crate) use command::{Command, Cost};
pub(crate) use event::{Event, WorkerStatus};
use execute::Inbox;
use plesio_dataplane::Label;
use plesio_nic::uplink::Port;
use plesio_nic::uplink::handover::Owners;
use plesio_nic::{Doorbell, clock, scheduling};
pub(crate) use readings::{LineHealth, LineReading, PseudowireReading, Reader, Readings};
use rtrb::{Producer, RingBuffer};
use seniority::Circuit;
use sleeper::Sleeper;
use tokio::sync::mpsc;
use worker::{Gauges, Waiting, Worker};

use crate::config::WorkerConfig;

/// Commands in a worker's ring. That is over a millisecond of work, so it never runs dry early.
const RING_LEN: usize = 1024;

/// The control thread's end of one worker.
struct Handle {
    ring: Producer<Command>,
    /// Commands that have yet to go into the ring.
    backlog: VecDeque<Command>,
    doorbell: Arc<Doorbell>,
    gauges: Arc<Gauges>,
    thread: Option<JoinHandle<()>>,
}

pub(crate) struct Forwarder {
    workers: Vec<Handle>,
    owners: Arc<Owners>,
    hold: Option<Hold>,
}

/// The commands that wait for a hold to end, and the circuits that they are about.
#[derive(Default)]
struct Hold {
    commands: Vec<(usize, Command)>,
    circuits: HashSet<Circuit>,
}

/// How a forwarder's workers run.
pub(crate) struct Settings<'a> {
    pub workers: &'a WorkerConfig,
    /// For SCHED_FIFO.
    pub priority: Option<u8>,
    /// An uplink can't wake a worker.
    pub must_poll: bool,
    /// Tells the uplinks which worker has each incoming label.
    pub owners: Arc<Owners>,
}

impl Forwarder {
    /// `uplinks` has, for each worker, its share of every uplink.
    pub(crate) fn start(
        settings: Settings<'_>,
        uplinks: Vec<Vec<Port>>,
        events: &mpsc::UnboundedSender<Event>,
    ) -> Result<Forwarder> {
        let Settings { workers: config, priority, must_poll, owners } = settings;
        let waiting =
            Waiting { is_busy: config.is_busy, must_rest: priority.is_some() && !config.is_busy };
        let mut forwarder = Forwarder { workers: Vec::new(), owners, hold: None };
        for (index, shares) in uplinks.into_iter().enumerate() {
            let doorbell = Arc::new(Doorbell::new()?);
            let gauges = Arc::new(Gauges::default());
            let (ring, commands) = RingBuffer::new(RING_LEN);
            let sleeper = Sleeper::new(doorbell.waker()?, must_poll);
            let worker =
                Worker::new(index, shares, doorbell.clone(), gauges.clone(), sleeper, clock::now());
            let mut inbox = Inbox { commands, events: events.clone() };
            let core = config.cores.get(index).copied();
            let (report, outcome) = std::sync::mpsc::channel();
            let run = move || {
                let prepared = scheduling::prepare_thread(core, priority);
                let is_ready = prepared.is_ok();
                if report.send(prepared).is_ok() && is_ready {
                    worker.run(&mut inbox, waiting);
                }
            };
            let thread = thread::Builder::new().name(format!("worker-{index}")).spawn(run)?;
            let backlog = VecDeque::new();
            forwarder.workers.push(Handle {
                ring,
                backlog,
                doorbell,
                gauges,
                thread: Some(thread),
            });
            outcome.recv()?.with_context(|| format!("worker {index}"))?;
        }
        Ok(forwarder)
    }

    pub(crate) fn worker_count(&self) -> usize {
        self.workers.len()
    }

    /// Queues a command for the next [`flush`](Forwarder::flush).
    pub(crate) fn send(&mut self, worker: usize, command: Command) {
        if let Some((hold, circuit)) = self.hold.as_mut().zip(command.circuit())
            && (command.adds_or_removes() || hold.circuits.contains(&circuit))
        {
            hold.circuits.insert(circuit);
            hold.commands.push((worker, command));
            return;
        }
        if let Command::SetForwarding { forwarding, .. } = &command {
            let labels = [
                forwarding.in_label,
                forwarding.signalling_in_label,
                forwarding.protection_in_label,
            ];
            for label in labels.into_iter().flatten() {
                self.owners.set(label, worker);
            }
        }
        self.workers[worker].backlog.push_back(command);
    }

    pub(crate) fn send_to_all(&mut self, command: impl Fn() -> Command) {
        for worker in 0..self.workers.len() {
            self.send(worker, command());
        }
    }

    /// Keeps back the commands that add or remove circuits, and any later ones about those
    /// circuits, until [`release`](Forwarder::release). A running circuit's commands still pass.
    ///
    /// Adding and removing makes a worker get and free memory. If the control thread does much of
    /// that meanwhile, the worker can need a lock that it has, and on a busy host then waits for as
    /// long as the control thread is not run.
    pub(crate) fn hold(&mut self) {
        self.hold.get_or_insert_default();
    }

    pub(crate) fn release(&mut self) {
        for (worker, command) in self.hold.take().unwrap_or_default().commands {
            self.send(worker, command);
        }
    }

    /// Gives the workers as many commands as they have room for.
    pub(crate) fn flush(&mut self) {
        for worker in self.workers.iter_mut().filter(|worker| !worker.backlog.is_empty()) {
            let count = worker.ring.slots().min(worker.backlog.len());
            for command in worker.backlog.drain(..count) {
                assert!(worker.ring.push(command).is_ok(), "the ring had room");
            }
            worker.doorbell.ring();
            if worker.backlog.is_empty() {
                worker.backlog.shrink_to(RING_LEN / 4);
            }
        }
    }

    pub(crate) fn needs_flush(&self) -> bool {
        self.workers.iter().any(|worker| !worker.backlog.is_empty())
    }

    /// How often a worker has shed circuits, and how many are shed now.
    pub(crate) fn shedding(&self, worker: usize) -> (u64, usize) {
        let gauges = &self.workers[worker].gauges;
        (gauges.sheddings.load(Ordering::Relaxed), gauges.shed.load(Ordering::Relaxed))
    }

    /// A label that no pseudowire has, and with which packets are coming.
    pub(crate) fn stray_label(&self) -> Option<Label> {
        let values = self.workers.iter().map(|it| it.gauges.stray_label.load(Ordering::Relaxed));
        values.filter(|value| *value != 0).find_map(Label::new)
    }

    pub(crate) fn dead_worker(&self) -> Option<usize> {
        self.workers.iter().position(|it| it.thread.as_ref().is_none_or(JoinHandle::is_finished))
    }
}

impl Drop for Forwarder {
    fn drop(&mut self) {
        for worker in &self.workers {
            worker.gauges.is_stopping.store(true, Ordering::Relaxed);
            worker.doorbell.ring();
        }
        for thread in self.workers.iter_mut().filter_map(|worker| worker.thread.take()) {
            let _ = thread.join();
        }
    }
}
