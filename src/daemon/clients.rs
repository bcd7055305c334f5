//! Takes connections for the control socket and for the metrics, a bounded number at a time.
//!
//! A client that says nothing, or reads nothing, must not keep the others out. So when there is no
//! room, the oldest such client goes.

use std::collections::VecDeque;
use std::fs::File;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::Result;
use rustix::io::Errno;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};

/// How long a client may take.
pub(super) const TO_ASK: Duration = Duration::from_secs(5);
pub(super) const TO_READ_ANSWER: Duration = Duration::from_secs(30);
/// After a failure such as running out of descriptors.
pub(super) const RETRY: Duration = Duration::from_millis(100);
const BETWEEN_COMPLAINTS: Duration = Duration::from_secs(60);

/// Each device line takes a few descriptors, and the usual soft limit is 1,024.
pub(super) fn raise_descriptor_limit() {
    let Rlimit { maximum, .. } = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
}

/// Is closed to make room for one client, when there are no descriptors left.
pub(super) struct SpareDescriptor(Option<File>);

impl SpareDescriptor {
    pub(super) fn new() -> SpareDescriptor {
        SpareDescriptor(File::open("/dev/null").ok())
    }
}

/// Logs that a listener can't take connections, now and then.
pub(super) struct Complaints {
    listener: &'static str,
    last: Option<Instant>,
}

fn is_out_of_descriptors(error: &io::Error) -> bool {
    matches!(Errno::from_io_error(error), Some(Errno::MFILE | Errno::NFILE))
}

impl Complaints {
    pub(super) fn about(listener: &'static str) -> Complaints {
        Complaints { listener, last: None }
    }

    pub(super) fn note(&mut self, error: &io::Error) {
        if self.last.is_some_and(|time| time.elapsed() < BETWEEN_COMPLAINTS) {
            return;
        }
        self.last = Some(Instant::now());
        let remedy = match is_out_of_descriptors(error) {
            true => "; no file descriptors are left, so raise `ulimit -n` (LimitNOFILE in a unit)",
            false => "",
        };
        tracing::error!("{} can't take a connection: {error}{remedy}", self.listener);
    }
}

/// Says whether a client waits for the daemon, and not the daemon for it.
#[derive(Clone, Default)]
pub(super) struct Standing(Arc<AtomicBool>);

impl Standing {
    /// The client keeps its place while `work` lasts.
    pub(super) async fn while_served<T>(&self, work: impl Future<Output = T>) -> T {
        self.0.store(true, Ordering::Relaxed);
        let outcome = work.await;
        self.0.store(false, Ordering::Relaxed);
        outcome
    }
}

struct Client {
    task: JoinHandle<Result<()>>,
    standing: Standing,
    since: Instant,
}

/// The oldest first.
#[derive(Default)]
struct Clients(VecDeque<Client>);

impl Clients {
    fn count(&mut self) -> usize {
        self.0.retain(|client| !client.task.is_finished());
        self.0.len()
    }

    /// Closes the oldest client that keeps us waiting, if it is this old. Says whether there was one.
    async fn evict(&mut self, least_age: Duration) -> bool {
        self.count();
        let is_idle = |client: &Client| {
            !client.standing.0.load(Ordering::Relaxed) && client.since.elapsed() >= least_age
        };
        let place = self.0.iter().position(is_idle);
        let Some(client) = place.and_then(|place| self.0.remove(place)) else { return false };
        client.task.abort();
        let _ = client.task.await;
        true
    }
}

/// `accept` returns the task that serves the next client.
pub(super) async fn serve_each<Task>(
    listener: &'static str,
    most: usize,
    mut spare: SpareDescriptor,
    accept: impl AsyncFn(Standing) -> io::Result<Task>,
) where
    Task: Future<Output = Result<()>> + Send + 'static,
{
    let mut clients = Clients::default();
    let mut complaints = Complaints::about(listener);
    loop {
        let standing = Standing::default();
        let patience = if spare.0.is_some() { Duration::MAX } else { RETRY };
        match timeout(patience, accept(standing.clone())).await {
            Ok(Ok(task)) => {
                while clients.count() >= most && !clients.evict(Duration::ZERO).await {
                    sleep(RETRY).await;
                }
                clients.0.push_back(Client {
                    task: tokio::spawn(task),
                    standing,
                    since: Instant::now(),
                });
                // A request that has come already is read before the next client can displace it.
                tokio::task::yield_now().await;
            }
            Ok(Err(error)) => {
                complaints.note(&error);
                let has_room = is_out_of_descriptors(&error)
                    && (spare.0.take().is_some() || clients.evict(RETRY).await);
                if !has_room {
                    sleep(RETRY).await;
                }
            }
            Err(_) => spare = SpareDescriptor::new(),
        }
    }
}
