//! Stops circuits, and starts them again, so that an overloaded engine can carry the others.

use std::time::Duration;

use super::Engine;
use super::circuits::Circuits;
use crate::{LineId, Payload, PseudowireId, Time};

impl Engine {
    /// The pseudowire sends nothing, and drops what it receives. Its timeslots play idle code, and
    /// a line on which nothing else runs is neither read nor played.
    pub fn shed_pseudowire(&mut self, id: PseudowireId, now: Time) {
        let Circuits { ports, cross_connect, shared, .. } = &mut self.circuits;
        let Some(pseudowire) = shared.pseudowires.get_mut(id.0) else { return };
        pseudowire.shed(now);
        let is_shed = |id: PseudowireId| shared.pseudowires.get(id.0).is_none_or(|it| it.is_shed());
        for port_id in cross_connect.ports_of(id) {
            let Some(port) = ports.get_mut(port_id.0) else { continue };
            port.set_dormant(id, true);
            if port.pseudowires().all(is_shed) {
                port.is_parked = true;
            }
        }
    }

    /// Undoes [`shed_pseudowire`](Engine::shed_pseudowire). The pseudowire starts afresh.
    pub fn restore_pseudowire(&mut self, id: PseudowireId, now: Time) {
        let Circuits { ports, cross_connect, shared, .. } = &mut self.circuits;
        let Some(pseudowire) = shared.pseudowires.get_mut(id.0).filter(|it| it.is_shed()) else {
            return;
        };
        let port_ids: Vec<LineId> = cross_connect.ports_of(id).collect();
        let Some(first) = port_ids.first().and_then(|port| ports.get(port.0)) else { return };
        pseudowire.restore(first.attachment.format, &mut shared.pool, now);
        let has_labels = pseudowire.in_labels.data.is_some() || pseudowire.sender.has_route();
        let is_aal2 = matches!(pseudowire.service().payload(), Payload::Aal2 { .. });
        for port_id in port_ids {
            if let Some(port) = self.circuits.ports.get_mut(port_id.0) {
                port.set_dormant(id, !has_labels && !is_aal2);
            }
            self.restore_line(port_id, now);
        }
    }

    /// For a line that has no pseudowire: it is neither read nor played.
    pub fn shed_line(&mut self, id: LineId) {
        if let Some(port) = self.circuits.ports.get_mut(id.0) {
            port.is_parked = true;
        }
    }

    /// Undoes [`shed_line`](Engine::shed_line).
    pub fn restore_line(&mut self, id: LineId, now: Time) {
        if let Some(port) = self.circuits.ports.get_mut(id.0).filter(|port| port.is_parked) {
            port.resume(now);
            self.deadlines.remove(id);
            self.deadlines.add(id, port);
        }
    }

    /// Whether any channel of the line is connected.
    pub fn has_pseudowire_on(&self, id: LineId) -> bool {
        self.circuits.ports.get(id.0).is_some_and(|port| port.pseudowires().next().is_some())
    }

    /// The smallest jitter buffer of any pseudowire.
    pub fn smallest_buffer(&self) -> Option<Duration> {
        let nanos = self.buffer_sizes.keys().next()?;
        Some(Duration::from_nanos(*nanos as u64))
    }
}
