//! A thread for work that is slow or can block, which the event loop must not wait for.

use std::sync::mpsc;
use std::thread;

use anyhow::{Context, Result};
use tokio::sync::oneshot;

/// Locked memory keeps all of a stack resident.
const STACK_BYTES: usize = 512 << 10;

type Work = Box<dyn FnOnce() + Send>;

/// Its thread starts with the daemon, so that a later shortage of threads can't keep it from running.
#[derive(Clone)]
pub(super) struct Background(mpsc::Sender<Work>);

impl Background {
    pub(super) fn start(name: &str) -> Result<Background> {
        let (sender, queue) = mpsc::channel::<Work>();
        let builder = thread::Builder::new().name(name.to_owned()).stack_size(STACK_BYTES);
        let serve = move || queue.into_iter().for_each(|work| work());
        builder.spawn(serve).with_context(|| format!("can't start the {name} thread"))?;
        Ok(Background(sender))
    }

    pub(super) async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T> {
        let (sender, outcome) = oneshot::channel();
        let _ = self.0.send(Box::new(move || drop(sender.send(work()))));
        outcome.await.context("a thread of the daemon has died")
    }
}
