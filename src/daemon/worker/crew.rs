//! The control thread's hold on its workers: starting them, and sending them jobs.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use crossbeam_queue::ArrayQueue;
use plesio_dataplane::{Engine, Label, Time, UplinkId};
use plesio_nic::uplink::Port;
use plesio_nic::{Doorbell, clock, scheduling};
use tokio::sync::oneshot;

use super::sleeper::Sleeper;
use super::thread::{Habits, JOB_TIME, Job, Mailbox, Worker};
use crate::config::WorkerConfig;

const QUEUE_LEN: usize = 65_536;
pub(crate) const READS_PER_JOB: usize = 64;

pub(crate) struct Workers(Vec<(Arc<Mailbox>, Option<JoinHandle<()>>)>);

pub(crate) struct Hold(Vec<Arc<Mailbox>>);

impl Drop for Hold {
    fn drop(&mut self) {
        for mailbox in &self.0 {
            mailbox.is_held.store(false, Ordering::SeqCst);
            mailbox.doorbell.ring();
        }
    }
}

impl Workers {
    /// `ports` has, for each worker, its share of every uplink. `must_poll` says that one of those
    /// can't wake it.
    pub(crate) fn start(
        config: &WorkerConfig,
        priority: Option<u8>,
        ports: Vec<Vec<Port>>,
        must_poll: bool,
    ) -> Result<Workers> {
        let is_busy = config.is_busy;
        let habits = Habits { is_busy, must_rest: priority.is_some() && !is_busy };
        let mut workers = Workers(Vec::new());
        for (index, ports) in ports.into_iter().enumerate() {
            let mailbox = Arc::new(Mailbox {
                jobs: ArrayQueue::new(QUEUE_LEN),
                doorbell: Arc::new(Doorbell::new()?),
                is_stopping: AtomicBool::new(false),
                is_held: AtomicBool::new(false),
                sheddings: Default::default(),
                shed: Default::default(),
                stray_label: Default::default(),
            });
            let sleeper = Sleeper::new(mailbox.doorbell.waker()?, must_poll);
            let worker = Worker::new(ports, mailbox.doorbell.clone(), sleeper, clock::now());
            let core = config.cores.get(index).copied();
            let (report, outcome) = std::sync::mpsc::channel();
            let own = mailbox.clone();
            let thread =
                thread::Builder::new().name(format!("worker-{index}")).spawn(move || {
                    let prepared = scheduling::prepare_thread(core, priority);
                    let is_ready = prepared.is_ok();
                    if report.send(prepared).is_ok() && is_ready {
                        worker.run(&own, habits);
                    }
                })?;
            workers.0.push((mailbox, Some(thread)));
            outcome.recv()?.with_context(|| format!("worker {index}"))?;
        }
        Ok(workers)
    }

    pub(crate) fn len(&self) -> usize {
        self.0.len()
    }

    /// How often a worker has shed circuits, and how many are shed now.
    pub(crate) fn shedding(&self, index: usize) -> (u64, usize) {
        let mailbox = &self.0[index].0;
        (mailbox.sheddings.load(Ordering::Relaxed), mailbox.shed.load(Ordering::Relaxed))
    }

    /// A label that no pseudowire has, and with which packets are coming.
    pub(crate) fn stray_label(&self) -> Option<Label> {
        let values = self.0.iter().map(|(mailbox, _)| mailbox.stray_label.load(Ordering::Relaxed));
        values.filter(|value| *value != 0).find_map(Label::new)
    }

    /// Gives each worker a new port for an uplink, and returns the old ones.
    pub(crate) async fn exchange_ports(&self, id: UplinkId, ports: Vec<Port>) -> Result<Vec<Port>> {
        let mut old = Vec::new();
        for (index, port) in ports.into_iter().enumerate() {
            old.extend(self.ask(index, move |worker, _| worker.exchange_port(id, port)).await?);
        }
        Ok(old)
    }

    fn is_dead(&self, index: usize) -> bool {
        self.0[index].1.as_ref().is_none_or(JoinHandle::is_finished)
    }

    pub(crate) fn dead(&self) -> Option<usize> {
        (0..self.len()).find(|index| self.is_dead(*index))
    }

    /// Jobs run in the order given.
    pub(crate) fn tell(&self, index: usize, job: impl FnOnce(&mut Worker, Time) + Send + 'static) {
        let (shared, mut job): (_, Job) = (&self.0[index].0, Box::new(job));
        while let Err(refused) = shared.jobs.push(job) {
            if self.is_dead(index) {
                return;
            }
            job = refused;
            shared.is_held.store(false, Ordering::SeqCst);
            shared.doorbell.ring();
            thread::sleep(JOB_TIME);
        }
        if !shared.is_held.load(Ordering::Relaxed) {
            shared.doorbell.ring();
        }
    }

    /// Keeps the jobs that are given from running, until the result is dropped.
    ///
    /// Jobs allocate and free memory. If the control thread does much of that meanwhile, a worker
    /// can need a lock that it has, and on a busy host then waits for as long as it is not run.
    pub(crate) fn hold(&self) -> Hold {
        let mailboxes: Vec<_> = self.0.iter().map(|(mailbox, _)| mailbox.clone()).collect();
        mailboxes.iter().for_each(|mailbox| mailbox.is_held.store(true, Ordering::SeqCst));
        Hold(mailboxes)
    }

    /// The job is queued at once, whenever the answer is awaited.
    pub(crate) fn ask<T: Send + 'static, F>(
        &self,
        index: usize,
        job: F,
    ) -> impl Future<Output = Result<T>> + use<'_, T, F>
    where
        F: FnOnce(&mut Worker, Time) -> T + Send + 'static,
    {
        let (sender, mut answer) = oneshot::channel();
        self.tell(index, move |worker, now| drop(sender.send(job(worker, now))));
        async move {
            loop {
                match tokio::time::timeout(Duration::from_millis(100), &mut answer).await {
                    Ok(Ok(value)) => return Ok(value),
                    Err(_) if !self.is_dead(index) => {}
                    _ => return Err(anyhow!("worker {index} has died")),
                }
            }
        }
    }

    /// Waits until every job that has been given is done.
    pub(crate) async fn settle(&self) -> Result<()> {
        for index in 0..self.len() {
            self.ask(index, |_, _| ()).await?;
        }
        Ok(())
    }

    /// Reads a value for each item at its worker, a few at a time, so that circuits keep their pace.
    pub(crate) async fn gather<K, T>(
        &self,
        items: impl Iterator<Item = (usize, K)>,
        read: fn(&mut Engine, K, Time) -> Option<T>,
    ) -> Result<Vec<Option<T>>>
    where
        K: Copy + Send + 'static,
        T: Send + 'static,
    {
        let mut shares = vec![Vec::new(); self.len()];
        items.enumerate().for_each(|(place, (worker, key))| shares[worker].push((place, key)));
        let mut answers = Vec::new();
        let hold = self.hold();
        for (index, chunk) in shares.iter().enumerate().flat_map(|(index, share)| {
            share.chunks(READS_PER_JOB).map(move |chunk| (index, chunk.to_vec()))
        }) {
            let mut values = Vec::with_capacity(chunk.len());
            answers.push(self.ask(index, move |worker, now| {
                values.extend(
                    chunk.iter().map(|(place, key)| (*place, read(&mut worker.engine, *key, now))),
                );
                // Freeing it here could make the worker wait for the control thread's allocator.
                (values, chunk)
            }));
        }
        let mut values: Vec<Option<T>> = shares.iter().flatten().map(|_| None).collect();
        let mut chunks = Vec::with_capacity(answers.len());
        drop(hold);
        for answer in answers {
            chunks.push(answer.await?);
        }
        for (place, value) in chunks.into_iter().flat_map(|(values, _)| values) {
            values[place] = value;
        }
        Ok(values)
    }
}

impl Drop for Workers {
    fn drop(&mut self) {
        for (shared, _) in &self.0 {
            shared.is_stopping.store(true, Ordering::Relaxed);
            shared.doorbell.ring();
        }
        self.0
            .iter_mut()
            .filter_map(|(_, thread)| thread.take())
            .for_each(|thread| drop(thread.join()));
    }
}
