//! The engine: lines, pseudowires and uplinks, and how they are added and removed.

mod framed;
mod hints;
mod labels;
mod lane;
mod line;
mod protection;
mod pseudowire;
mod schedule;
mod shedding;
mod table;
mod turn;

use std::collections::BTreeMap;

use labels::Labels;
use line::LineEnd;
use pseudowire::Pseudowire;
use schedule::Schedule;
use table::Table;
use turn::Circuits;

use crate::playout::{JitterBuffer, Pool};
use crate::sender::{Network, Port};
use crate::service::MAX_PACKET;
use crate::{
    Alarm, Block, ClockStatus, CommonClock, Forwarding, Label, Line, LineId, LineSetup, LineStatus,
    Payload, PseudowireId, PseudowireSetup, PseudowireStatus, SetupError, Time, Uplink, UplinkId,
    UplinkStatus,
};

/// What any line needs besides itself.
struct Shared {
    pseudowires: Table<Pseudowire>,
    pool: Pool,
    common: CommonClock,
    scratch: Vec<u8>,
    block: Block,
}

/// Carries the circuits of one thread. Call [`turn`](Engine::turn) whenever a packet arrives, and
/// at the time that it returns.
pub struct Engine {
    circuits: Circuits,
    network: Network,
    ingress: Schedule<hints::State>,
    egress: Schedule<hints::EgressHint>,
    /// The lines whose bits come in their own time.
    devices: Vec<LineId>,
    held_turns: u32,
    /// How many pseudowires have a jitter buffer of each size, in nanoseconds.
    buffer_sizes: BTreeMap<i64, u32>,
}

impl Default for Engine {
    fn default() -> Engine {
        Engine {
            circuits: Circuits {
                lines: Table::new(),
                labels: Labels::new(),
                shared: Shared {
                    pseudowires: Table::new(),
                    pool: Pool::new(),
                    common: CommonClock::default(),
                    scratch: Vec::with_capacity(MAX_PACKET),
                    block: Block::default(),
                },
            },
            network: Network::new(),
            ingress: Schedule::default(),
            egress: Schedule::default(),
            devices: Vec::new(),
            held_turns: 0,
            buffer_sizes: BTreeMap::new(),
        }
    }
}

impl Engine {
    pub fn add_uplink(&mut self, driver: Box<dyn Uplink>) -> UplinkId {
        self.network.ports.push(Port { driver, rx: 0, tx: 0, stray: 0, needs_flush: false });
        UplinkId(self.network.ports.len() as u32 - 1)
    }

    /// The line's first bit is at `start`. Lines that start at different times spread the load.
    pub fn add_line(
        &mut self,
        id: LineId,
        setup: LineSetup,
        driver: Box<dyn Line>,
        start: Time,
    ) -> Result<(), SetupError> {
        if self.circuits.lines.get(id.0).is_some() {
            return Err(SetupError::IdInUse);
        }
        let line = LineEnd::new(setup, driver, start);
        self.ingress.add(id.0, line.ingress_due());
        self.egress.add(id.0, line.egress_due());
        self.devices.extend(line.attachment.is_device.then_some(id));
        self.circuits.lines.insert(id.0, line);
        Ok(())
    }

    /// Removes the line's pseudowires too. Returns the driver, for closing it may block.
    pub fn remove_line(&mut self, id: LineId) -> Option<Box<dyn Line>> {
        for pseudowire in self.circuits.lines.get(id.0)?.pseudowires() {
            self.remove_pseudowire(pseudowire);
        }
        self.ingress.remove(id.0);
        self.egress.remove(id.0);
        self.devices.retain(|device| *device != id);
        Some(self.circuits.lines.remove(id.0)?.attachment.driver)
    }

    /// What a line carries decides when it is next read.
    fn change_line(&mut self, id: LineId, change: impl FnOnce(&mut LineEnd)) {
        let Some(line) = self.circuits.lines.get_mut(id.0) else { return };
        let due = line.ingress_due();
        change(line);
        if line.ingress_due() != due {
            self.ingress.remove(id.0);
            self.ingress.add(id.0, line.ingress_due());
        }
    }

    /// Gets a little more of the memory for a pseudowire's jitter buffer, and says whether it
    /// lacked any. [`add_pseudowire`](Engine::add_pseudowire) gets the rest at once, which can take
    /// milliseconds; to keep other circuits on time, call this between turns until it is false.
    pub fn make_room_for(&mut self, setup: &PseudowireSetup) -> bool {
        let PseudowireSetup { service, treatment, .. } = setup;
        service.jitter_buffers().contains(&treatment.jitter_buffer)
            && !matches!(service.payload(), Payload::Aal2 { .. })
            && JitterBuffer::make_room(
                treatment.buffer_nanos(),
                service.packet_time().as_nanos() as i64,
                service.payload_len(),
                &mut self.circuits.shared.pool,
            )
    }

    /// The pseudowire plays AIS or idle code until it is given its [`Forwarding`].
    pub fn add_pseudowire(
        &mut self,
        id: PseudowireId,
        setup: PseudowireSetup,
        now: Time,
    ) -> Result<(), SetupError> {
        let lines = setup.lines.clone();
        let service = &setup.service;
        let bundles = service.bundles();
        if self.circuits.shared.pseudowires.get(id.0).is_some() {
            return Err(SetupError::IdInUse);
        }
        if !service.jitter_buffers().contains(&setup.treatment.jitter_buffer) {
            return Err(SetupError::BufferSize);
        }
        let mut format = None;
        for (trunk, id) in lines.iter().enumerate() {
            let line = self.circuits.lines.get(id.0).ok_or(SetupError::NoLine)?;
            if service.fits(trunk, line.attachment.format).is_err() || lines[..trunk].contains(id) {
                return Err(SetupError::WrongLine);
            }
            line.admits(bundles.get(trunk).copied())?;
            format.get_or_insert(line.attachment.format);
        }
        let format =
            format.filter(|_| lines.len() == bundles.len().max(1)).ok_or(SetupError::WrongLine)?;
        *self.buffer_sizes.entry(setup.treatment.buffer_nanos()).or_default() += 1;
        let pseudowire = Pseudowire::new(setup, format, &mut self.circuits.shared.pool, now);
        for (trunk, &line_id) in lines.iter().enumerate() {
            self.change_line(line_id, |line| line.attach(id, trunk, &pseudowire));
        }
        self.circuits.shared.pseudowires.insert(id.0, pseudowire);
        Ok(())
    }

    /// Returning a deep buffer's memory can take milliseconds. To keep other circuits on time, use
    /// [`retire_pseudowire`](Engine::retire_pseudowire).
    pub fn remove_pseudowire(&mut self, id: PseudowireId) {
        self.retire_pseudowire(id);
        while self.return_room() {}
    }

    /// Returns a little of the memory that retired pseudowires left, and says whether there was any.
    pub fn return_room(&mut self) -> bool {
        self.circuits.shared.pool.return_room()
    }

    /// Removes a pseudowire, and leaves its memory to [`return_room`](Engine::return_room).
    pub fn retire_pseudowire(&mut self, id: PseudowireId) {
        self.set_forwarding(id, &Forwarding::default(), Time::ZERO);
        let Some(mut pseudowire) = self.circuits.shared.pseudowires.remove(id.0) else { return };
        for &line_id in &pseudowire.setup.lines {
            self.change_line(line_id, |line| line.detach(id));
        }
        let size = pseudowire.setup.treatment.buffer_nanos();
        self.buffer_sizes.entry(size).and_modify(|count| *count -= 1);
        self.buffer_sizes.retain(|_, count| *count > 0);
        if let Some(buffer) = pseudowire.adapter.buffer_mut() {
            buffer.release(&mut self.circuits.shared.pool);
        }
    }

    /// Names the pseudowire from which an adaptive or differential line recovers its clock.
    pub fn set_clock_source(&mut self, line: LineId, source: PseudowireId) {
        let pseudowire = self
            .circuits
            .shared
            .pseudowires
            .get_mut(source.0)
            .filter(|source| source.setup.lines.contains(&line));
        if let Some((line, pseudowire)) = self.circuits.lines.get_mut(line.0).zip(pseudowire) {
            line.set_clock_source(source, pseudowire);
            pseudowire.reception.ledger.is_steered |= line.recovery().is_some();
        }
    }

    /// What has not changed is not disturbed.
    pub fn set_forwarding(&mut self, id: PseudowireId, forwarding: &Forwarding, now: Time) {
        let Circuits { labels, lines, shared: Shared { pseudowires, pool, .. } } =
            &mut self.circuits;
        let Some(pseudowire) = pseudowires.get_mut(id.0) else { return };
        pseudowire.in_labels.into_iter().flatten().for_each(|label| labels.release(label, id.0));
        pseudowire.set_forwarding(forwarding, pool, now);
        pseudowire.in_labels.into_iter().flatten().for_each(|label| labels.assign(label, id.0));
        let has_route = pseudowire.sender.has_route();
        let has_label = forwarding.in_label.is_some();
        for line in &pseudowire.setup.lines {
            let Some(line) = lines.get_mut(line.0).filter(|_| has_route || has_label) else {
                continue;
            };
            line.set_dormant(id, pseudowire.is_shed);
            if has_route {
                line.attachment.driver.carrying();
            }
        }
    }

    /// A line that is cut has loss of signal, as when the circuit that brings it in has failed.
    pub fn cut_line(&mut self, id: LineId, is_cut: bool) {
        if let Some(line) = self.circuits.lines.get_mut(id.0) {
            line.attachment.is_cut = is_cut;
        }
    }

    /// Wraps a running line's driver, or unwraps it.
    pub fn swap_line_driver(
        &mut self,
        id: LineId,
        swap: impl FnOnce(Box<dyn Line>) -> Box<dyn Line>,
    ) {
        if let Some(line) = self.circuits.lines.remove(id.0) {
            let line = line.with_driver(swap);
            self.devices.retain(|device| *device != id);
            self.devices.extend(line.attachment.is_device.then_some(id));
            self.circuits.lines.insert(id.0, line);
        }
    }

    /// The same for an uplink. Returns what `swap` gives besides the driver.
    pub fn swap_uplink_driver<T>(
        &mut self,
        id: UplinkId,
        swap: impl FnOnce(Box<dyn Uplink>) -> (Box<dyn Uplink>, T),
    ) -> Option<T> {
        let ports = &mut self.network.ports;
        let index = id.0 as usize;
        let port = (index < ports.len()).then(|| ports.remove(index))?;
        let (driver, outcome) = swap(port.driver);
        ports.insert(index, Port { driver, ..port });
        Some(outcome)
    }

    pub fn clear_delay_variation(&mut self, id: PseudowireId) {
        if let Some(pseudowire) = self.circuits.shared.pseudowires.get_mut(id.0) {
            pseudowire.reception.clear_variation();
        }
    }

    pub fn set_common_clock(&mut self, clock: CommonClock) {
        self.circuits.shared.common = clock;
    }

    pub fn pseudowire_status(&self, id: PseudowireId, now: Time) -> Option<PseudowireStatus> {
        let pseudowire = self.circuits.shared.pseudowires.get(id.0)?;
        let mut status = pseudowire.status(now);
        let lines = pseudowire.setup.lines.iter().filter_map(|id| self.circuits.lines.get(id.0));
        for line in lines.filter(|line| line.attachment.is_device) {
            status.damage.breaks += line.attachment.driver.output_faults();
        }
        Some(status)
    }

    /// A label that no pseudowire has, and with which packets have come in the last second.
    pub fn stray_label(&self, now: Time) -> Option<Label> {
        self.circuits.labels.stray(now)
    }

    pub fn line_status(&self, id: LineId, now: Time) -> Option<LineStatus> {
        Some(self.circuits.lines.get(id.0)?.status(now))
    }

    /// The clock's part of [`line_status`](Engine::line_status), cheap enough to sample often.
    pub fn clock_status(&self, id: LineId, now: Time) -> Option<ClockStatus> {
        Some(self.circuits.lines.get(id.0)?.clock_status(now))
    }

    pub fn line_alarm(&self, id: LineId) -> Option<Alarm> {
        self.circuits.lines.get(id.0)?.alarm()
    }

    /// The cheap part of [`line_status`](Engine::line_status) that says so.
    pub fn line_lacks_crc4(&self, id: LineId) -> bool {
        self.circuits.lines.get(id.0).is_some_and(LineEnd::lacks_crc4)
    }

    /// See [`Line::delays`].
    pub fn line_delays(&self, id: LineId) -> Option<Vec<(u64, u64)>> {
        Some(self.circuits.lines.get(id.0)?.attachment.driver.delays())
    }

    pub fn uplink_status(&self, id: UplinkId) -> Option<UplinkStatus> {
        let port = self.network.ports.get(id.0 as usize)?;
        Some(UplinkStatus { rx: port.rx, tx: port.tx, stray: port.stray, ..port.driver.status() })
    }
}
