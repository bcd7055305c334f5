//! The baseline for `plesio bench`: frames through two sockets, with nothing done to them.

use std::os::fd::OwnedFd;

use super::filter::{Filter, Hook};
use super::layout::Settings;
use super::queue::Queue;
use crate::Error;
use crate::netlink::Interface;
use crate::uplink::{BURST, Stamping};

/// Two sockets that pass frames with no engine between them, as a benchmark's baseline.
pub struct BareLoop {
    sender: Queue,
    receiver: Queue,
    _links: Vec<(Filter, OwnedFd)>,
}

impl BareLoop {
    /// Sends copies of `frame` from the first interface to the second.
    pub fn open(interfaces: [&Interface; 2], frame: &[u8]) -> Result<BareLoop, Error> {
        let mut links = Vec::new();
        let mut open = |interface: &Interface| {
            let filter = Filter::load(Stamping::Worker)?;
            let layout = Settings::new(interface.mtu).layout(0, 1, 1, false);
            let queue = Queue::open(&interface.name, 0, layout, Stamping::Worker)?;
            let link = filter.attach(interface.index, Hook::Native)?;
            filter.register(0, queue.fd())?;
            links.push((filter, link));
            Ok(queue)
        };
        let [sender, receiver] = interfaces.map(|interface| {
            open(interface).map_err(|cause: std::io::Error| Error::io("open AF_XDP", cause))
        });
        let mut sender = sender?;
        let receiver = receiver?;
        // A frame keeps its bytes, and the same few are used again and again.
        (0..BURST).for_each(|_| {
            sender.reserve(frame.len()).into_iter().for_each(|slot| slot.copy_from_slice(frame))
        });
        Ok(BareLoop { sender, receiver, _links: links })
    }

    /// One burst. Returns the frames that arrived.
    pub fn exchange(&mut self) -> u64 {
        self.sender.resend_burst();
        let mut count = 0;
        loop {
            let more = self.receiver.receive(|_| false, &mut |_| {});
            count += more as u64;
            if more < BURST {
                return count;
            }
        }
    }
}
