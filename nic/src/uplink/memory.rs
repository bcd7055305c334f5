//! An uplink whose frames the caller carries, for running the engine in virtual time.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use plesio_dataplane::encapsulation::Layer;
use plesio_dataplane::{Deliver, Uplink};

use super::{in_bursts, receive_mpls};

/// Frames, one after another. Once it has grown it allocates no more.
#[derive(Default)]
pub struct Frames {
    bytes: Vec<u8>,
    ends: Vec<usize>,
    len: usize,
}

impl Frames {
    /// Adds a frame of `len` bytes, for the caller to fill.
    #[inline]
    pub fn append(&mut self, len: usize) -> &mut [u8] {
        let start = self.len;
        let end = self.len + len;
        if end > self.bytes.len() || self.ends.len() == self.ends.capacity() {
            return self.grow_and_append(len);
        }
        self.len = end;
        self.ends.push(end);
        &mut self.bytes[start..end]
    }

    #[cold]
    fn grow_and_append(&mut self, len: usize) -> &mut [u8] {
        self.bytes.resize(self.bytes.len().max(self.len + len), 0);
        self.ends.reserve(1);
        self.append(len)
    }

    /// Empties it, even if the frames are not all looked at.
    #[inline]
    pub fn drain(&mut self) -> impl Iterator<Item = &[u8]> {
        let bytes = &self.bytes[..];
        let mut start = 0;
        self.len = 0;
        self.ends.drain(..).map(move |end| &bytes[std::mem::replace(&mut start, end)..end])
    }

    /// Whether it holds no frame.
    pub fn is_empty(&self) -> bool {
        self.ends.is_empty()
    }
}

#[derive(Default)]
struct Queues {
    sent: Frames,
    arrived: Frames,
}

/// The caller's end of an uplink in memory.
#[derive(Clone, Default)]
pub struct Wire(Arc<Mutex<Queues>>);

impl Wire {
    fn queues(&self) -> MutexGuard<'_, Queues> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The engine's end.
    pub fn uplink(&self) -> Box<dyn Uplink> {
        Box::new(MemoryUplink { wire: self.clone(), queued: Frames::default() })
    }

    /// Whole frames, as the engine sent them.
    pub fn take_sent(&self, take: impl FnMut(&[u8])) {
        self.queues().sent.drain().for_each(take);
    }

    /// A packet, from its label stack on, for the engine's next turn.
    pub fn deliver(&self, packet: &[u8]) {
        self.queues().arrived.append(packet.len()).copy_from_slice(packet);
    }
}

struct MemoryUplink {
    wire: Wire,
    queued: Frames,
}

impl Uplink for MemoryUplink {
    fn reserve(&mut self, len: usize) -> Option<&mut [u8]> {
        Some(self.queued.append(len))
    }

    fn flush(&mut self) -> bool {
        let sent = &mut self.wire.queues().sent;
        self.queued.drain().for_each(|frame| sent.append(frame.len()).copy_from_slice(frame));
        false
    }

    fn receive(&mut self, deliver: &mut dyn FnMut(&[&[u8]])) -> bool {
        receive_mpls(self, deliver)
    }

    fn receive_frames(&mut self, deliver: &mut Deliver<'_>) -> bool {
        in_bursts(self.wire.queues().arrived.drain(), Layer::Mpls, deliver);
        false
    }
}

/// An Ethernet uplink that receives what it sends.
#[derive(Default)]
pub struct Loopback(Frames);

impl Uplink for Loopback {
    fn reserve(&mut self, len: usize) -> Option<&mut [u8]> {
        Some(self.0.append(len))
    }

    fn flush(&mut self) -> bool {
        false
    }

    fn receive(&mut self, deliver: &mut dyn FnMut(&[&[u8]])) -> bool {
        receive_mpls(self, deliver)
    }

    fn receive_frames(&mut self, deliver: &mut Deliver<'_>) -> bool {
        in_bursts(self.0.drain(), Layer::Ethernet, deliver);
        false
    }
}
