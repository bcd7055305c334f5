//! Lets several workers share an uplink whose queues know nothing of who owns which circuit.
//!
//! A packet that arrives at the wrong worker goes to its owner's mailbox. A worker that has no
//! queue of its own sends through the first worker's.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, AtomicU64, Ordering};

use arrayvec::ArrayVec;
use crossbeam_queue::ArrayQueue;
use plesio_dataplane::encapsulation::{Demultiplexer, Layer, classify};
use plesio_dataplane::{Burst, Deliver, Label, Mac, Time, Uplink, UplinkStatus};

use super::{BURST, Port, in_stamped_bursts, receive_mpls};
use crate::Doorbell;

const MAILBOX_LEN: usize = 8192;
/// In place of the worker, for a label that has never had one.
const NO_OWNER: u8 = u8::MAX;

/// The worker of each incoming label.
pub struct Owners {
    workers: Box<[AtomicU8]>,
    /// Counts the changes.
    version: AtomicU64,
}

impl Default for Owners {
    fn default() -> Owners {
        let workers = (0..=Label::MAX.value()).map(|_| AtomicU8::new(NO_OWNER)).collect();
        Owners { workers, version: AtomicU64::new(0) }
    }
}

impl Owners {
    /// From now on, packets with this bottom label go to this worker.
    pub fn set(&self, label: Label, worker: usize) {
        let former = self.workers[label.value() as usize].swap(worker as u8, Ordering::Relaxed);
        if former != worker as u8 {
            self.version.fetch_add(1, Ordering::Release);
        }
    }

    /// It is 0 until a label has an owner, and changes whenever an owner does.
    pub(super) fn version(&self) -> u64 {
        self.version.load(Ordering::Acquire)
    }

    /// Each label that has had an owner, in order, with its last.
    pub(super) fn all(&self) -> impl Iterator<Item = (Label, usize)> {
        let labels = (0..).map_while(Label::new);
        labels.filter_map(|label| Some((label, self.get(label)?)))
    }

    #[inline]
    fn get(&self, label: Label) -> Option<usize> {
        let worker = self.workers[label.value() as usize].load(Ordering::Relaxed);
        (worker != NO_OWNER).then_some(worker.into())
    }

    #[inline]
    fn of(&self, frame: &[u8], layer: Layer) -> Option<usize> {
        let Demultiplexer::Label(label) = classify(frame, layer).pdu()?.demultiplexer else {
            return None;
        };
        // The first worker counts the strays.
        Some(self.get(label).unwrap_or(0))
    }
}

/// A frame on its way to its owner.
struct Posted {
    frame: Vec<u8>,
    layer: Layer,
    stamp: Option<Time>,
}

struct Mailbox {
    arrived: ArrayQueue<Posted>,
    to_send: ArrayQueue<Vec<u8>>,
    empty: ArrayQueue<Vec<u8>>,
    doorbell: Doorbell,
}

impl Mailbox {
    /// Returns false if it is full.
    fn post(&self, frame: &[u8], layer: Layer, stamp: Option<Time>) -> bool {
        let Some(mut buffer) = self.empty.pop() else { return false };
        buffer.clear();
        buffer.extend(&frame[..frame.len().min(buffer.capacity())]);
        self.arrived.push(Posted { frame: buffer, layer, stamp }).is_ok()
    }

    /// Delivers up to a burst together, so that the engine can fetch their circuits ahead.
    fn deliver(&self, count: usize, deliver: &mut Deliver<'_>) {
        let mut arrived = ArrayVec::<_, BURST>::new();
        arrived.extend(std::iter::from_fn(|| self.arrived.pop()).take(count));
        for alike in arrived.chunk_by(|one, next| one.layer == next.layer) {
            let frames = alike.iter().map(|posted| (posted.frame.as_slice(), posted.stamp));
            in_stamped_bursts(frames, alike[0].layer, deliver);
        }
        for posted in arrived.drain(..) {
            let _ = self.empty.push(posted.frame);
        }
    }
}

struct SharedUplink {
    worker: usize,
    device: Option<Box<dyn Uplink>>,
    mailboxes: Arc<[Mailbox]>,
    owners: Arc<Owners>,
    /// The frame that is being filled, by a worker without a device.
    filling: Option<Vec<u8>>,
    rx_dropped: u64,
    tx_dropped: u64,
}

/// Gives each worker a port. `max_len` is the longest frame.
pub fn share(
    ports: Vec<Port>,
    workers: usize,
    owners: &Arc<Owners>,
    max_len: usize,
) -> io::Result<Vec<Port>> {
    if workers == 1 {
        return Ok(ports);
    }
    let mailbox = |_| {
        let arrived = ArrayQueue::new(MAILBOX_LEN);
        let to_send = ArrayQueue::new(MAILBOX_LEN);
        let empty = ArrayQueue::new(MAILBOX_LEN);
        while empty.push(Vec::with_capacity(max_len)).is_ok() {}
        Ok(Mailbox { arrived, to_send, empty, doorbell: Doorbell::new()? })
    };
    let mailboxes = (0..workers).map(mailbox).collect::<io::Result<Arc<[Mailbox]>>>()?;
    let mut ports = ports.into_iter();
    let port = |worker: usize| {
        let (device, mut wakers) =
            ports.next().map_or((None, Vec::new()), |port| (Some(port.driver), port.wakers));
        wakers.push(mailboxes[worker].doorbell.waker()?);
        let mailboxes = mailboxes.clone();
        let owners = owners.clone();
        Ok(Port {
            driver: Box::new(SharedUplink {
                worker,
                device,
                mailboxes,
                owners,
                filling: None,
                rx_dropped: 0,
                tx_dropped: 0,
            }),
            wakers,
        })
    };
    (0..workers).map(port).collect()
}

impl SharedUplink {
    fn post_filled(&mut self) {
        if let Some(frame) = self.filling.take() {
            // Each queue has room for all of its mailbox's buffers.
            let _ = self.mailboxes[0].to_send.push(frame);
        }
    }

    fn relay(&mut self) -> bool {
        let (Some(device), mailbox) = (&mut self.device, &self.mailboxes[self.worker]) else {
            return false;
        };
        if mailbox.to_send.is_empty() {
            return false;
        }
        // While the device is full, frames keep better in the mailbox.
        if device.flush() {
            return true;
        }
        for frame in std::iter::from_fn(|| mailbox.to_send.pop()).take(BURST) {
            match device.reserve(frame.len()) {
                Some(slot) => slot.copy_from_slice(&frame),
                None => self.tx_dropped += 1,
            }
            let _ = mailbox.empty.push(frame);
        }
        device.flush() || !mailbox.to_send.is_empty()
    }
}

impl Uplink for SharedUplink {
    fn reserve(&mut self, len: usize) -> Option<&mut [u8]> {
        if self.device.is_some() {
            return self.device.as_mut()?.reserve(len);
        }
        self.post_filled();
        let frame = self.filling.insert(self.mailboxes[0].empty.pop()?);
        frame.resize(len, 0);
        Some(frame)
    }

    fn flush(&mut self) -> bool {
        if let Some(device) = &mut self.device {
            return device.flush();
        }
        self.post_filled();
        self.mailboxes[0].doorbell.ring();
        false
    }

    fn receive(&mut self, deliver: &mut dyn FnMut(&[&[u8]])) -> bool {
        receive_mpls(self, deliver)
    }

    fn receive_frames(&mut self, deliver: &mut Deliver<'_>) -> bool {
        let mailbox = &self.mailboxes[self.worker];
        let mut to_wake = 0u64;
        mailbox.doorbell.answer();
        // The engine reads its clock as the first packet comes, so all must be here by then.
        let waiting = mailbox.arrived.len().min(BURST);

        let mut keep_or_post = |frame: &[u8], layer: Layer, stamp: Option<Time>| {
            let owner = self.owners.of(frame, layer).unwrap_or(self.worker);
            if owner != self.worker {
                self.rx_dropped += u64::from(!self.mailboxes[owner].post(frame, layer, stamp));
                to_wake |= 1 << owner;
            }
            owner == self.worker
        };
        let mut sort = |burst: Burst<'_>| {
            let frames = burst.stamped_frames();
            let ours = frames.filter(|(frame, stamp)| keep_or_post(frame, burst.layer, *stamp));
            in_stamped_bursts(ours, burst.layer, deliver)
        };
        let mut is_backlogged =
            self.device.as_mut().is_some_and(|device| device.receive_frames(&mut sort));
        mailbox.deliver(waiting, deliver);
        is_backlogged |= !mailbox.arrived.is_empty();
        for (owner, mailbox) in self.mailboxes.iter().enumerate() {
            if to_wake >> owner & 1 != 0 {
                mailbox.doorbell.ring();
            }
        }
        is_backlogged | self.relay()
    }

    fn set_address(&mut self, address: Mac, former: Option<Mac>) {
        if let Some(device) = &mut self.device {
            device.set_address(address, former);
        }
    }

    fn status(&self) -> UplinkStatus {
        let mut status = self.device.as_ref().map(|device| device.status()).unwrap_or_default();
        status.rx_dropped += self.rx_dropped;
        status.tx_dropped += self.tx_dropped;
        status
    }
}
