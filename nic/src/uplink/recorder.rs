//! Keeps a bounded copy of the packets that cross an uplink, which tcpdump can't see.

use std::any::Any;

use plesio_dataplane::{
    EthernetHeader, Label, Mac, Time, UDP_PREFIX_LEN, Uplink, UplinkStatus, split_stack,
};

use crate::clock;

const LONGEST_FRAME: usize = 9216 + 18;

/// Its memory is taken when it is made, away from the worker.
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

    fn keep(&mut self, packet: &[u8], is_sent: bool) {
        let is_wanted = |labels: &[Vec<Label>; 2]| {
            split_stack(packet)
                .is_some_and(|(label, _)| labels[usize::from(is_sent)].contains(&label))
        };
        if self.is_full || !self.labels.as_ref().is_none_or(is_wanted) {
            return;
        }
        self.is_full = self.packets.len() == self.packets.capacity()
            || self.bytes.len() + packet.len() > self.bytes.capacity();
        if !self.is_full {
            self.bytes.extend_from_slice(packet);
            self.packets.push((clock::now(), is_sent, self.bytes.len()));
        }
    }

    /// Each with its time and whether we sent it, from the label stack on.
    pub fn packets(&self) -> impl Iterator<Item = (Time, bool, &[u8])> {
        self.packets.iter().scan(0, |start, &(time, is_sent, end)| {
            Some((time, is_sent, &self.bytes[std::mem::replace(start, end)..end]))
        })
    }
}

pub struct Recorder {
    driver: Box<dyn Uplink>,
    recording: Recording,
    is_udp: bool,
    dropped: u64,
}

impl Recorder {
    pub fn attach(driver: Box<dyn Uplink>, recording: Recording, is_udp: bool) -> Box<dyn Uplink> {
        Box::new(Recorder { driver, recording, is_udp, dropped: 0 })
    }

    /// How many packets it has, and whether it has room for no more.
    pub fn progress(driver: &dyn Uplink) -> Option<(usize, bool)> {
        let Recorder { recording, .. } = (driver as &dyn Any).downcast_ref()?;
        Some((recording.packets.len(), recording.is_full))
    }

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
            let is_sent =
                self.driver.reserve(frame.len()).map(|slot| slot.copy_from_slice(&frame)).is_some();
            let packet = if self.is_udp {
                frame.get(UDP_PREFIX_LEN..)
            } else {
                EthernetHeader::parse(&frame).map(|(_, packet)| packet)
            };
            match packet.filter(|_| is_sent) {
                Some(packet) => self.recording.keep(packet, true),
                None => self.dropped += u64::from(!is_sent),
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
        self.driver.receive(&mut |burst| {
            deliver(burst);
            burst.iter().for_each(|packet| self.recording.keep(packet, false));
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
