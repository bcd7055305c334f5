//! The engine: its ports, pseudowires and uplinks, and how they are added and removed.
//!
//! ```text
//! PSN-bound:  port ─▶ channel ─▶ cross-connect ─▶ pseudowire ─▶ encapsulation ─▶ uplink
//! CE-bound:   port ◀─ channel ◀─ cross-connect ◀─ pseudowire ◀─ classify ◀────── uplink
//! ```
//!
//! To a caller, a port and the signal on it are one thing, a *line*.

mod batch;
mod channel;
mod circuits;
mod cross_connect;
mod deadlines;
mod demultiplexers;
mod framed;
mod lane;
mod loops;
mod port;
mod protection;
mod pseudowire;
mod queries;
mod reference;
mod schedule;
mod shared;
mod shedding;
mod table;
mod turn;

use std::collections::BTreeMap;

pub use batch::counts::{BatchCounts, PacketPath};
use circuits::Circuits;
use cross_connect::CrossConnect;
use deadlines::Deadlines;
use port::Port;
use pseudowire::Pseudowire;

use crate::network::{Network, UplinkEnd};
use crate::playout::JitterBuffer;
use crate::{
    CommonClock, Forwarding, Line, LineId, LineSetup, Payload, PseudowireId, PseudowireSetup,
    SetupError, Time, Uplink, UplinkId,
};

/// Carries the circuits of one thread. Call [`turn`](Engine::turn) whenever a packet arrives, and
/// at the time that it returns.
pub struct Engine {
    circuits: Circuits,
    network: Network,
    deadlines: Deadlines,
    path: PacketPath,
    counts: BatchCounts,
    /// Turns in a row in which playout has waited for an uplink's backlog.
    held_turns: u32,
    /// How many pseudowires have a jitter buffer of each size, in nanoseconds.
    buffer_sizes: BTreeMap<i64, u32>,
}

impl Default for Engine {
    fn default() -> Engine {
        Engine::with_packet_path(PacketPath::Batched)
    }
}

impl Engine {
    /// For tests, and no part of the interface.
    #[doc(hidden)]
    pub fn with_packet_path(path: PacketPath) -> Engine {
        Engine {
            circuits: Circuits::new(),
            network: Network::new(),
            deadlines: Deadlines::default(),
            path,
            counts: BatchCounts::default(),
            held_turns: 0,
            buffer_sizes: BTreeMap::new(),
        }
    }

    /// Returns the id by which a [`Route`](crate::Route) names it.
    pub fn add_uplink(&mut self, driver: Box<dyn Uplink>) -> UplinkId {
        let id = UplinkId(self.network.uplinks.len() as u32);
        self.network.uplinks.push(UplinkEnd::new(driver));
        id
    }

    /// Wraps a running uplink's driver, or replaces it. Returns what `swap` gives besides the driver.
    pub fn swap_uplink_driver<T>(
        &mut self,
        id: UplinkId,
        swap: impl FnOnce(Box<dyn Uplink>) -> (Box<dyn Uplink>, T),
    ) -> Option<T> {
        let uplinks = &mut self.network.uplinks;
        let index = id.0 as usize;
        if index >= uplinks.len() {
            return None;
        }
        let uplink = uplinks.remove(index);
        let (driver, outcome) = swap(uplink.driver);
        uplinks.insert(index, UplinkEnd { driver, ..uplink });
        Some(outcome)
    }

    /// The line's first bit is at `start`. Lines that start at different times spread the load.
    pub fn add_line(
        &mut self,
        id: LineId,
        setup: LineSetup,
        driver: Box<dyn Line>,
        start: Time,
    ) -> Result<(), SetupError> {
        if self.circuits.ports.get(id.0).is_some() {
            return Err(SetupError::IdInUse);
        }
        let port = Port::new(setup, driver, start);
        self.deadlines.add(id, &port);
        self.circuits.ports.insert(id.0, port);
        Ok(())
    }

    /// Removes the line's pseudowires too. Returns the driver, for closing it may block.
    pub fn remove_line(&mut self, id: LineId) -> Option<Box<dyn Line>> {
        let pseudowires: Vec<PseudowireId> = self.circuits.ports.get(id.0)?.pseudowires().collect();
        for pseudowire in pseudowires {
            self.remove_pseudowire(pseudowire);
        }
        self.deadlines.remove(id);
        Some(self.circuits.ports.remove(id.0)?.attachment.driver)
    }

    /// A line that is cut has loss of signal, as when the circuit that brings it in has failed.
    pub fn cut_line(&mut self, id: LineId, is_cut: bool) {
        if let Some(port) = self.circuits.ports.get_mut(id.0) {
            port.attachment.is_cut = is_cut;
        }
    }

    /// Wraps a running line's driver, or unwraps it.
    pub fn swap_line_driver(
        &mut self,
        id: LineId,
        swap: impl FnOnce(Box<dyn Line>) -> Box<dyn Line>,
    ) {
        if let Some(port) = self.circuits.ports.remove(id.0) {
            let port = port.with_driver(swap);
            self.deadlines.follow_driver(id, &port);
            self.circuits.ports.insert(id.0, port);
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

    /// Adds a pseudowire, and connects it to a channel of each of its lines. It plays AIS or idle
    /// code until it is given its [`Forwarding`].
    pub fn add_pseudowire(
        &mut self,
        id: PseudowireId,
        setup: PseudowireSetup,
        now: Time,
    ) -> Result<(), SetupError> {
        let PseudowireSetup { service, lines, treatment, seed } = setup;
        let Circuits { ports, cross_connect, shared, .. } = &mut self.circuits;
        if shared.pseudowires.get(id.0).is_some() {
            return Err(SetupError::IdInUse);
        }
        if !service.jitter_buffers().contains(&treatment.jitter_buffer) {
            return Err(SetupError::BufferSize);
        }
        let (channels, format) = CrossConnect::find_channels(&service, &lines, ports)?;
        *self.buffer_sizes.entry(treatment.buffer_nanos()).or_default() += 1;
        let pseudowire = Pseudowire::new(service, treatment, seed, format, &mut shared.pool, now);
        cross_connect.connect(id, &pseudowire, channels, ports, &mut self.deadlines);
        shared.pseudowires.insert(id.0, pseudowire);
        Ok(())
    }

    /// Returning a deep buffer's memory can take milliseconds. To keep other circuits on time, use
    /// [`retire_pseudowire`](Engine::retire_pseudowire).
    pub fn remove_pseudowire(&mut self, id: PseudowireId) {
        self.retire_pseudowire(id);
        while self.return_room() {}
    }

    /// Removes a pseudowire, and leaves its memory to [`return_room`](Engine::return_room).
    pub fn retire_pseudowire(&mut self, id: PseudowireId) {
        self.set_forwarding(id, &Forwarding::default(), Time::ZERO);
        let Circuits { ports, cross_connect, shared, .. } = &mut self.circuits;
        let Some(mut pseudowire) = shared.pseudowires.remove(id.0) else { return };
        cross_connect.disconnect(id, ports, &mut self.deadlines);
        let size = pseudowire.treatment().buffer_nanos();
        self.buffer_sizes.entry(size).and_modify(|count| *count -= 1);
        self.buffer_sizes.retain(|_, count| *count > 0);
        if let Some(buffer) = pseudowire.adapter.buffer_mut() {
            buffer.release(&mut shared.pool);
        }
    }

    /// Returns a little of the memory that retired pseudowires left, and says whether there was any.
    pub fn return_room(&mut self) -> bool {
        self.circuits.shared.pool.return_room()
    }

    /// Names the pseudowire from which an adaptive or differential line recovers its clock.
    pub fn set_clock_source(&mut self, line: LineId, source: PseudowireId) {
        let Circuits { ports, cross_connect, shared, .. } = &mut self.circuits;
        if cross_connect.ports_of(source).any(|port| port == line)
            && let Some(port) = ports.get_mut(line.0)
            && let Some(pseudowire) = shared.pseudowires.get_mut(source.0)
        {
            port.set_clock_source(source, pseudowire);
            pseudowire.reception.stats.is_steered |= port.recovered_clock.is_some();
        }
    }

    /// Gives a pseudowire its labels and its routes. What has not changed is not disturbed.
    pub fn set_forwarding(&mut self, id: PseudowireId, forwarding: &Forwarding, now: Time) {
        let Circuits { ports, cross_connect, demultiplexers, shared } = &mut self.circuits;
        let Some(pseudowire) = shared.pseudowires.get_mut(id.0) else { return };
        for old in pseudowire.in_labels.demultiplexers() {
            demultiplexers.release(old, id.0);
        }
        pseudowire.set_forwarding(forwarding, &mut shared.pool, now);
        for new in pseudowire.in_labels.demultiplexers() {
            demultiplexers.assign(new, id.0);
        }
        let has_route = pseudowire.sender.has_route();
        if !has_route && forwarding.in_label.is_none() {
            return;
        }
        for port_id in cross_connect.ports_of(id) {
            let Some(port) = ports.get_mut(port_id.0) else { continue };
            port.set_dormant(id, pseudowire.is_shed());
            if has_route {
                port.attachment.driver.carrying();
            }
        }
    }

    /// Empties a pseudowire's histogram of packet delay variation.
    pub fn clear_delay_variation(&mut self, id: PseudowireId) {
        if let Some(pseudowire) = self.circuits.shared.pseudowires.get_mut(id.0) {
            pseudowire.reception.clear_variation();
        }
    }

    /// Gives the clock that both ends share, for differential timing.
    pub fn set_common_clock(&mut self, clock: CommonClock) {
        self.circuits.shared.common = clock;
    }
}
