//! What the engine can be asked. Each answer is None for an id that is not in use.

use super::Engine;
use super::batch::counts::BatchCounts;
use super::port::Port;
use crate::{
    Alarm, ClockStatus, Label, LineId, LineStatus, PseudowireId, PseudowireStatus, Time, UplinkId,
    UplinkStatus,
};

impl Engine {
    /// A pseudowire's state, counters and buffer fill.
    pub fn pseudowire_status(&self, id: PseudowireId, now: Time) -> Option<PseudowireStatus> {
        let circuits = &self.circuits;
        let mut status = circuits.shared.pseudowires.get(id.0)?.status(now);
        let ports = circuits.cross_connect.ports_of(id).filter_map(|it| circuits.ports.get(it.0));
        for port in ports.filter(|port| port.attachment.is_device) {
            status.damage.breaks += port.attachment.driver.output_faults();
        }
        Some(status)
    }

    /// A label that no pseudowire has, and with which packets have come in the last second.
    pub fn stray_label(&self, now: Time) -> Option<Label> {
        self.circuits.demultiplexers.stray_label(now)
    }

    /// A line's alarms, clock and counters, and what its driver knows.
    pub fn line_status(&self, id: LineId, now: Time) -> Option<LineStatus> {
        Some(self.circuits.ports.get(id.0)?.status(now))
    }

    /// The clock's part of [`line_status`](Engine::line_status), cheap enough to sample often.
    pub fn clock_status(&self, id: LineId, now: Time) -> Option<ClockStatus> {
        Some(self.circuits.ports.get(id.0)?.clock_status(now))
    }

    /// The most serious thing wrong with the customer's signal, if anything is.
    pub fn line_alarm(&self, id: LineId) -> Option<Alarm> {
        self.circuits.ports.get(id.0)?.alarm()
    }

    /// Whether CRC-4 is expected, and the customer's frames come without it.
    pub fn line_lacks_crc4(&self, id: LineId) -> bool {
        self.circuits.ports.get(id.0).is_some_and(Port::lacks_crc4)
    }

    /// See [`Line::delays`](crate::Line::delays).
    pub fn line_delays(&self, id: LineId) -> Option<Vec<(u64, u64)>> {
        Some(self.circuits.ports.get(id.0)?.attachment.driver.delays())
    }

    /// The counters of an uplink and of its driver.
    pub fn uplink_status(&self, id: UplinkId) -> Option<UplinkStatus> {
        let uplink = self.network.uplinks.get(id.0 as usize)?;
        let of_driver = uplink.driver.status();
        Some(UplinkStatus { rx: uplink.rx, tx: uplink.tx, stray: uplink.stray, ..of_driver })
    }

    /// For tests, and no part of the interface.
    #[doc(hidden)]
    pub fn batch_counts(&self) -> BatchCounts {
        self.counts
    }
}
