//! A thread for work that is slow or can block, which the event loop must not wait for.

use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use tokio::sync::{mpsc, oneshot};

/// Locked memory keeps all of a stack resident.
const STACK_BYTES: usize = 512 << 10;

const DEATH: &str = "a thread of the daemon has died";

type Work = Box<dyn FnOnce() + Send>;

/// Its thread starts with the daemon, so that a later shortage of threads can't keep it from running.
#[derive(Clone)]
pub(super) struct Background(mpsc::UnboundedSender<Work>);

impl Background {
    pub(super) fn start(name: &str) -> Result<Background> {
        let (sender, mut queue) = mpsc::unbounded_channel::<Work>();
        let builder = thread::Builder::new().name(name.to_owned()).stack_size(STACK_BYTES);
        let serve = move || {
            while let Some(work) = queue.blocking_recv() {
                work();
            }
        };
        builder.spawn(serve).with_context(|| format!("can't start the {name} thread"))?;
        Ok(Background(sender))
    }

    /// Ends only if some work has panicked.
    pub(super) async fn death(&self) -> anyhow::Error {
        self.0.closed().await;
        anyhow!(DEATH)
    }

    /// Waits for the work that it has been given, but not for ever: a file may never open.
    pub(super) async fn finish(&self) {
        let _ = tokio::time::timeout(Duration::from_secs(5), self.run(|| ())).await;
    }

    pub(super) async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T> {
        let (sender, outcome) = oneshot::channel();
        let _ = self.0.send(Box::new(move || drop(sender.send(work()))));
        outcome.await.context(DEATH)
    }
}
