//! Keeps a bounded copy of the packets that cross an uplink, which tcpdump can't see.

use std::any::Any;

use plesio_dataplane::encapsulation::{Demultiplexer, Layer, classify, mpls_packet};
use plesio_dataplane::{Deliver, Label, Mac, Time, Uplink, UplinkStatus};

use super::receive_mpls;
use crate::clock;

const LONGEST_FRAME: usize = 9216 + 18;

/// The packets that a [`Recorder`] has kept. Its memory is taken when it is made, away from the worker.
pub struct Recording {
    /// The bottom labels to keep, coming in and going out; or all.
    labels: Option<[Vec<Label>; 2]>,
    bytes: Vec<u8>,
    /// Each packet's time, whether we sent it, and where it ends.
    packets: Vec<(Time, bool, usize)>,
    is_full: bool,
    /// A frame that the engine is filling.
    staged: Vec<u8>,
}

impl Recording {
    /// `labels` are the bottom labels to keep, coming in and going out; without them, all are kept.
    pub fn new(labels: Option<[Vec<Label>; 2]>, max_packets: usize, max_bytes: usize) -> Recording {
        // Touching the pages now spares the worker their faults.
        let mut bytes = vec![1; max_bytes];
        let mut packets = vec![(Time::ZERO, true, 0); max_packets];
        bytes.clear();
        packets.clear();
        Recording {
            labels,
            bytes,
            packets,
            is_full: false,
            staged: Vec::with_capacity(LONGEST_FRAME),
        }
    }

    fn is_wanted(&self, frame: &[u8], layer: Layer, is_sent: bool) -> bool {
        let Some(labels) = &self.labels else { return true };
        let Some(pdu) = classify(frame, layer).pdu() else { return false };
        let wanted = &labels[usize::from(is_sent)];
        wanted.iter().any(|label| Demultiplexer::Label(*label) == pdu.demultiplexer)
    }

    fn keep(&mut self, frame: &[u8], layer: Layer, is_sent: bool, stamp: Option<Time>) {
        if self.is_full || !self.is_wanted(frame, layer, is_sent) {
            return;
        }
        let Some(packet) = mpls_packet(frame, layer) else { return };
        self.is_full = self.packets.len() == self.packets.capacity()
            || self.bytes.len() + packet.len() > self.bytes.capacity();
        if !self.is_full {
            self.bytes.extend_from_slice(packet);
            self.packets.push((stamp.unwrap_or_else(clock::now), is_sent, self.bytes.len()));
        }
    }

    /// Each with its time and whether we sent it, from the label stack on.
    pub fn packets(&self) -> impl Iterator<Item = (Time, bool, &[u8])> {
        self.packets.iter().scan(0, |start, &(time, is_sent, end)| {
            Some((time, is_sent, &self.bytes[std::mem::replace(start, end)..end]))
        })
    }
}

/// Wraps a running driver, and copies what passes it.
pub struct Recorder {
    driver: Box<dyn Uplink>,
    recording: Recording,
    /// Where the frames begin that the driver is given to send.
    sent_layer: Layer,
    dropped: u64,
}

impl Recorder {
    /// `is_udp` says that the driver sends MPLS in UDP, and not Ethernet frames.
    pub fn attach(driver: Box<dyn Uplink>, recording: Recording, is_udp: bool) -> Box<dyn Uplink> {
        let sent_layer = if is_udp { Layer::AddressedMpls } else { Layer::Ethernet };
        Box::new(Recorder { driver, recording, sent_layer, dropped: 0 })
    }

    /// How many packets it has, and whether it has room for no more.
    pub fn progress(driver: &dyn Uplink) -> Option<(usize, bool)> {
        let Recorder { recording, .. } = (driver as &dyn Any).downcast_ref()?;
        Some((recording.packets.len(), recording.is_full))
    }

    /// Returns the driver beneath, and the recording. Any other driver comes back as it is.
    pub fn detach(driver: Box<dyn Uplink>) -> (Box<dyn Uplink>, Option<Recording>) {
        if Recorder::progress(&*driver).is_none() {
            return (driver, None);
        }
        let mut recorder = (driver as Box<dyn Any>)
            .downcast::<Recorder>()
            .expect("it has just been seen to be one");
        recorder.flush();
        (recorder.driver, Some(recorder.recording))
    }

    /// Puts `new` in the place of a driver, beneath its recorder if it has one.
    pub fn exchange(driver: &mut Box<dyn Uplink>, new: Box<dyn Uplink>) -> Box<dyn Uplink> {
        match (&mut **driver as &mut dyn Any).downcast_mut::<Recorder>() {
            Some(recorder) => std::mem::replace(&mut recorder.driver, new),
            None => std::mem::replace(driver, new),
        }
    }

    fn pass_on(&mut self) {
        let mut frame = std::mem::take(&mut self.recording.staged);
        if !frame.is_empty() {
            match self.driver.reserve(frame.len()) {
                Some(slot) => {
                    slot.copy_from_slice(&frame);
                    self.recording.keep(&frame, self.sent_layer, true, None);
                }
                None => self.dropped += 1,
            }
        }
        frame.clear();
        self.recording.staged = frame;
    }
}

impl Uplink for Recorder {
    fn reserve(&mut self, len: usize) -> Option<&mut [u8]> {
        self.pass_on();
        if self.recording.is_full {
            return self.driver.reserve(len);
        }
        self.recording.staged.resize(len, 0);
        Some(&mut self.recording.staged)
    }

    fn flush(&mut self) -> bool {
        self.pass_on();
        self.driver.flush()
    }

    fn receive(&mut self, deliver: &mut dyn FnMut(&[&[u8]])) -> bool {
        receive_mpls(self, deliver)
    }

    fn receive_frames(&mut self, deliver: &mut Deliver<'_>) -> bool {
        self.driver.receive_frames(&mut |burst| {
            deliver(burst);
            for (frame, stamp) in burst.stamped_frames() {
                self.recording.keep(frame, burst.layer, false, stamp);
            }
        })
    }

    fn set_address(&mut self, address: Mac, former: Option<Mac>) {
        self.driver.set_address(address, former);
    }

    fn status(&self) -> UplinkStatus {
        let mut status = self.driver.status();
        status.tx_dropped += self.dropped;
        status
    }
}
