//! Stops circuits, and starts them again, so that an overloaded engine can carry the others.

use super::Engine;
use super::turn::Circuits;
use crate::{LineId, Payload, PseudowireId, Time};

impl Engine {
    /// The pseudowire sends nothing, and drops what it receives. Its timeslots play idle code, and
    /// a line on which nothing else runs is neither read nor played.
    pub fn shed_pseudowire(&mut self, id: PseudowireId, now: Time) {
        let Circuits { lines, shared, .. } = &mut self.circuits;
        let Some(pseudowire) = shared.pseudowires.get_mut(id.0) else { return };
        pseudowire.is_shed = true;
        pseudowire.choose_path();
        pseudowire.reception.restart(now);
        for line_id in pseudowire.setup.lines.clone() {
            let Some(line) = lines.get_mut(line_id.0) else { continue };
            line.set_dormant(id, true);
            let is_shed =
                |id: &PseudowireId| shared.pseudowires.get(id.0).is_none_or(|other| other.is_shed);
            if line.pseudowires().iter().all(is_shed) {
                line.park();
            }
        }
    }

    /// Undoes [`shed_pseudowire`](Engine::shed_pseudowire). The pseudowire starts afresh.
    pub fn restore_pseudowire(&mut self, id: PseudowireId, now: Time) {
        let Circuits { lines, shared, .. } = &mut self.circuits;
        let Some(pseudowire) = shared.pseudowires.get_mut(id.0) else { return };
        let setup = &pseudowire.setup;
        let Some(first_line) = lines.get(setup.lines[0].0).filter(|_| pseudowire.is_shed) else {
            return;
        };
        let format = first_line.attachment.format;
        pseudowire.adapter.resume(&setup.service, format, &setup.treatment, &mut shared.pool, now);
        pseudowire.is_shed = false;
        pseudowire.choose_path();
        pseudowire.reception.restart(now);
        let has_labels = pseudowire.in_labels[0].is_some() || pseudowire.sender.has_route();
        let is_aal2 = matches!(pseudowire.setup.service.payload(), Payload::Aal2 { .. });
        for line_id in pseudowire.setup.lines.clone() {
            self.change_line(line_id, |line| line.set_dormant(id, !has_labels && !is_aal2));
            self.restore_line(line_id, now);
        }
    }

    /// For a line that has no pseudowire: it is neither read nor played.
    pub fn shed_line(&mut self, id: LineId) {
        if let Some(line) = self.circuits.lines.get_mut(id.0) {
            line.park();
        }
    }

    /// Undoes [`shed_line`](Engine::shed_line).
    pub fn restore_line(&mut self, id: LineId, now: Time) {
        let Some(line) = self.circuits.lines.get_mut(id.0).filter(|line| line.is_parked()) else {
            return;
        };
        line.resume(now);
        self.ingress.remove(id.0);
        self.ingress.add(id.0, line.ingress_due());
        self.egress.remove(id.0);
        self.egress.add(id.0, line.egress_due());
    }

    pub fn has_pseudowire_on(&self, id: LineId) -> bool {
        self.circuits.lines.get(id.0).is_some_and(|line| !line.pseudowires().is_empty())
    }

    /// The smallest jitter buffer of any pseudowire.
    pub fn smallest_buffer(&self) -> Option<std::time::Duration> {
        let nanos = self.buffer_sizes.keys().next()?;
        Some(std::time::Duration::from_nanos(*nanos as u64))
    }
}
