//! Lets an engine in virtual time pay for the kernel's stamps, as a daemon does.

use plesio_dataplane::{Burst, Deliver, Time, Uplink, UplinkStatus};
use plesio_nic::uplink::Port;

/// Blanks a driver's stamps, which are in real time. The engine still looks at each.
struct Blanking {
    driver: Box<dyn Uplink>,
    blanks: Vec<Option<Time>>,
}

pub(super) fn uplink(port: Port) -> Box<dyn Uplink> {
    Box::new(Blanking { driver: port.driver, blanks: Vec::new() })
}

impl Uplink for Blanking {
    fn reserve(&mut self, len: usize) -> Option<&mut [u8]> {
        self.driver.reserve(len)
    }

    fn flush(&mut self) -> bool {
        self.driver.flush()
    }

    fn receive(&mut self, deliver: &mut dyn FnMut(&[&[u8]])) -> bool {
        self.driver.receive(deliver)
    }

    fn receive_frames(&mut self, deliver: &mut Deliver<'_>) -> bool {
        self.driver.receive_frames(&mut |burst| {
            if self.blanks.len() < burst.stamps.len() {
                self.blanks.resize(burst.stamps.len(), None);
            }
            deliver(Burst { stamps: &self.blanks[..burst.stamps.len()], ..burst });
        })
    }

    fn status(&self) -> UplinkStatus {
        self.driver.status()
    }
}
