//! How a request gets at the daemon's parts, without holding up the event loop.
//!
//! A request runs beside the loop, on the same thread. It borrows the [`Node`] for one short step
//! at a time, and the loop runs whenever the request awaits anything.

use std::cell::RefCell;

use tokio::sync::{Notify, mpsc};

use super::node::{Node, SLICE};
use crate::forwarder::{Command, Event};

/// What the loop and the requests share.
pub(super) struct Shared {
    pub node: RefCell<Node>,
    /// Wakes the loop after a request's step, which may have left something to send, or moved a timer.
    pub has_changed: Notify,
}

pub(super) struct Access<'a> {
    shared: &'a Shared,
    /// The workers' answers to this request.
    events: mpsc::UnboundedReceiver<Event>,
}

impl<'a> Access<'a> {
    pub(super) fn new(shared: &'a Shared, events: mpsc::UnboundedReceiver<Event>) -> Access<'a> {
        Access { shared, events }
    }

    /// Takes one short step.
    pub(super) fn with<T>(&self, step: impl FnOnce(&mut Node) -> T) -> T {
        self.shared.has_changed.notify_one();
        step(&mut self.shared.node.borrow_mut())
    }

    /// Takes a step for each item, and lets the loop run after every few.
    pub(super) async fn for_each<T>(
        &self,
        items: impl IntoIterator<Item = T>,
        mut step: impl FnMut(&mut Node, T),
    ) {
        let mut items = items.into_iter().peekable();
        while items.peek().is_some() {
            self.with(|node| items.by_ref().take(SLICE).for_each(|item| step(node, item)));
            tokio::task::yield_now().await;
        }
    }

    /// Waits for the next event that `pick` takes. If its worker has died, the loop ends the daemon.
    pub(super) async fn answer<T>(&mut self, pick: impl Fn(Event) -> Option<T>) -> T {
        loop {
            let Some(event) = self.events.recv().await else { return std::future::pending().await };
            if let Some(answer) = pick(event) {
                return answer;
            }
        }
    }

    /// Gives every worker a command, and returns their answers.
    pub(super) async fn ask_all<T>(
        &mut self,
        command: fn() -> Command,
        pick: fn(Event) -> Option<T>,
    ) -> Vec<T> {
        let workers = self.with(|node| {
            node.forwarder.send_to_all(command);
            node.forwarder.worker_count()
        });
        let mut answers = Vec::new();
        for _ in 0..workers {
            answers.push(self.answer(pick).await);
        }
        answers
    }

    /// Waits until the workers have carried out every command so far.
    pub(super) async fn confirm(&mut self) {
        self.ask_all(|| Command::Confirm, |event| matches!(event, Event::Confirmed).then_some(()))
            .await;
    }
}
