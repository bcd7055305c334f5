//! When each port is next due. It has one deadline each way, however many channels it has.

use super::batch::prefetch::{Hint, PlayHint};
use super::port::Port;
use super::schedule::Schedule;
use super::table::Table;
use crate::{LineId, Time};

#[derive(Default)]
pub(super) struct Deadlines {
    /// For reading from the customer, and sending.
    pub psn_bound: Schedule<Hint>,
    /// For playing to the customer.
    pub ce_bound: Schedule<PlayHint>,
    /// The ports whose bits come in their own time, and which are also read when they do.
    pub devices: Vec<LineId>,
}

impl Deadlines {
    pub(super) fn add(&mut self, id: LineId, port: &Port) {
        self.psn_bound.add(id.0, port.read_due());
        self.ce_bound.add(id.0, port.play_due());
        if port.attachment.is_device {
            self.devices.push(id);
        }
    }

    pub(super) fn remove(&mut self, id: LineId) {
        self.psn_bound.remove(id.0);
        self.ce_bound.remove(id.0);
        self.devices.retain(|device| *device != id);
    }

    /// Call it when a port has been given another driver.
    pub(super) fn follow_driver(&mut self, id: LineId, port: &Port) {
        self.devices.retain(|device| *device != id);
        if port.attachment.is_device {
            self.devices.push(id);
        }
    }

    /// Changes a port's channels, which decide when it is next read.
    pub(super) fn change_port(
        &mut self,
        ports: &mut Table<Port>,
        id: LineId,
        change: impl FnOnce(&mut Port),
    ) {
        let Some(port) = ports.get_mut(id.0) else { return };
        let due = port.read_due();
        change(port);
        if port.read_due() != due {
            self.psn_bound.remove(id.0);
            self.psn_bound.add(id.0, port.read_due());
        }
    }

    pub(super) fn next_due(&self) -> Option<Time> {
        self.psn_bound.next_due().min(self.ce_bound.next_due())
    }
}
