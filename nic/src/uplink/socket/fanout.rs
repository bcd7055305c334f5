//! Has the kernel give each frame to the packet socket of the worker that owns its label.

use std::io;
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use libc::{PACKET_FANOUT, PACKET_FANOUT_DATA, SOL_PACKET};
use socket2::Socket;

use super::options::{option_words, set_option, set_program};
use super::steering::by_bottom_label;
use crate::uplink::handover::Owners;

/// How soon a new label is steered. Until then its frames are handed over.
const UPDATE_INTERVAL: Duration = Duration::from_millis(200);
/// It is locked into memory.
const STACK_BYTES: usize = 64 << 10;

/// Makes bound sockets a group, of which one gets each frame. They are in the workers' order.
pub(super) fn join(sockets: &[Socket]) -> io::Result<()> {
    let mode = libc::PACKET_FANOUT_CBPF
        | libc::PACKET_FANOUT_FLAG_UNIQUEID
        | libc::PACKET_FANOUT_FLAG_IGNORE_OUTGOING;
    set_option(&sockets[0], SOL_PACKET, PACKET_FANOUT, (mode << 16) as i32)?;
    // This has the mode, and the id that the kernel chose.
    let [group] = option_words(&sockets[0], SOL_PACKET, PACKET_FANOUT)?;
    for socket in &sockets[1..] {
        set_option(socket, SOL_PACKET, PACKET_FANOUT, group as i32)?;
    }
    let program = by_bottom_label(std::iter::empty(), sockets.len());
    set_program(&sockets[0], SOL_PACKET, PACKET_FANOUT_DATA, &program)
}

/// Keeps a group's program up to date until it is dropped. That takes a thread, because the kernel
/// waits for milliseconds whenever it replaces the program.
pub(super) struct Updater {
    stop: mpsc::Sender<()>,
    thread: Option<JoinHandle<()>>,
}

impl Updater {
    /// `member` is any socket of the group.
    pub(super) fn start(
        member: Socket,
        workers: usize,
        owners: Arc<Owners>,
    ) -> io::Result<Updater> {
        let (stop, stopped) = mpsc::channel();
        let follow = move || {
            let mut steered_version = 0;
            loop {
                let version = owners.version();
                if version != steered_version {
                    steered_version = version;
                    let program = by_bottom_label(owners.all(), workers);
                    let outcome = set_program(&member, SOL_PACKET, PACKET_FANOUT_DATA, &program);
                    if let Err(error) = outcome {
                        tracing::warn!("can't steer new labels to their workers: {error}");
                    }
                }
                if stopped.recv_timeout(UPDATE_INTERVAL) != Err(RecvTimeoutError::Timeout) {
                    return;
                }
            }
        };
        let builder = thread::Builder::new().name("steering".to_owned()).stack_size(STACK_BYTES);
        Ok(Updater { stop, thread: Some(builder.spawn(follow)?) })
    }
}

impl Drop for Updater {
    fn drop(&mut self) {
        let _ = self.stop.send(());
        if let Some(thread) = self.thread.take() {
            let _ = thread.join();
        }
    }
}
