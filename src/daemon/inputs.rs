//! All that the event loop waits on, but for its timers.

use std::io;

use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::{mpsc, oneshot};

use super::gmpls::GmplsEvent;
use super::ldp::LdpEvent;
use super::uplinks::Attempt;
use crate::forwarder::Event;

pub(super) struct Inputs {
    pub stop: Stop,
    /// The kernel's tables have changed.
    pub host_changes: mpsc::Receiver<()>,
    pub attempts: mpsc::UnboundedReceiver<Attempt>,
    pub forwarder: mpsc::UnboundedReceiver<Event>,
    pub ldp: mpsc::Receiver<LdpEvent>,
    pub gmpls: mpsc::Receiver<GmplsEvent>,
}

/// The other ends of the [`Inputs`].
pub(super) struct Senders {
    host_changes: mpsc::Sender<()>,
    pub attempts: mpsc::UnboundedSender<Attempt>,
    pub forwarder: mpsc::UnboundedSender<Event>,
    pub ldp: mpsc::Sender<LdpEvent>,
    pub gmpls: mpsc::Sender<GmplsEvent>,
}

/// Whatever ends the daemon in good order.
pub(super) struct Stop {
    interrupt: Signal,
    terminate: Signal,
    caller: oneshot::Receiver<()>,
}

impl Stop {
    pub(super) async fn wait(&mut self) {
        tokio::select! {
            _ = self.interrupt.recv() => {}
            _ = self.terminate.recv() => {}
            _ = &mut self.caller => {}
        }
    }
}

impl Senders {
    /// It can be called from any thread.
    pub(super) fn host_change_notifier(&self) -> impl Fn() + Send + Sync + use<> {
        let sender = self.host_changes.clone();
        // If the channel is full, a change is known of already.
        move || _ = sender.try_send(())
    }
}

pub(super) fn channels(stop: oneshot::Receiver<()>) -> io::Result<(Senders, Inputs)> {
    let stop = Stop {
        interrupt: signal(SignalKind::interrupt())?,
        terminate: signal(SignalKind::terminate())?,
        caller: stop,
    };
    let host_changes = mpsc::channel(1);
    let attempts = mpsc::unbounded_channel();
    let forwarder = mpsc::unbounded_channel();
    let ldp = mpsc::channel(64);
    let gmpls = mpsc::channel(256);
    let senders = Senders {
        host_changes: host_changes.0,
        attempts: attempts.0,
        forwarder: forwarder.0,
        ldp: ldp.0,
        gmpls: gmpls.0,
    };
    let inputs = Inputs {
        stop,
        host_changes: host_changes.1,
        attempts: attempts.1,
        forwarder: forwarder.1,
        ldp: ldp.1,
        gmpls: gmpls.1,
    };
    Ok((senders, inputs))
}
