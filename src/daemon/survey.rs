//! Has the workers read many circuits, a few at a time, so that the circuits keep their pace.

use std::ops::Range;

use super::circuits::Circuits;
use crate::config::{Config, LineDriver};
use crate::forwarder::{Command, Forwarder, LineReading, PseudowireReading, Reader, Readings};

/// The ids in one command.
const BATCH: u32 = 64;
/// Commands under way at once. More would only take memory, and a worker's time in one piece.
const MAX_AWAITED: usize = 4;

pub(super) struct Survey {
    pub reader: Reader,
    /// The ids that have yet to be asked for.
    pub pseudowires: Range<u32>,
    pub lines: Range<u32>,
    /// Whether each pseudowire's first line is read along with it.
    pub reads_first_lines: bool,
    /// Whether a line with this driver gives its whole status, and not only its health.
    pub wants_status: fn(&LineDriver) -> bool,
    awaited: usize,
}

/// Takes up to `count` ids off the start of a range.
fn take_first(ids: &mut Range<u32>, count: u32) -> Range<u32> {
    let first = ids.start..ids.end.min(ids.start + count);
    ids.start = first.end;
    first
}

impl Survey {
    /// Of nothing, so far.
    pub(super) fn new(reader: Reader) -> Survey {
        Survey {
            reader,
            pseudowires: 0..0,
            lines: 0..0,
            reads_first_lines: false,
            wants_status: |_| true,
            awaited: 0,
        }
    }

    /// Call it after [`ask`](Survey::ask).
    pub(super) fn is_done(&self) -> bool {
        self.awaited == 0
    }

    pub(super) fn note_answer(&mut self) {
        self.awaited -= 1;
    }

    /// Asks for more, as far as there is more and there is room.
    pub(super) fn ask(&mut self, circuits: &Circuits, forwarder: &mut Forwarder, config: &Config) {
        while self.awaited < MAX_AWAITED && !(self.pseudowires.is_empty() && self.lines.is_empty())
        {
            let pseudowires = take_first(&mut self.pseudowires, BATCH);
            let lines = take_first(&mut self.lines, BATCH);
            for worker in 0..forwarder.worker_count() {
                let readings = Readings {
                    reader: self.reader,
                    pseudowires: self.pseudowire_forms(
                        pseudowires.clone(),
                        worker,
                        circuits,
                        config,
                    ),
                    lines: self.line_forms(lines.clone(), worker, circuits, config),
                };
                if !(readings.pseudowires.is_empty() && readings.lines.is_empty()) {
                    forwarder.send(worker, Command::Read(readings));
                    self.awaited += 1;
                }
            }
        }
    }

    fn pseudowire_forms(
        &self,
        ids: Range<u32>,
        worker: usize,
        circuits: &Circuits,
        config: &Config,
    ) -> Vec<PseudowireReading> {
        let first_line = |name: &str| {
            let line = &config.pseudowires[name].circuit.lines[0];
            let has_device = matches!(config.lines[line].driver, LineDriver::Device { .. });
            (circuits.lines[line].id, has_device)
        };
        let mut forms = Vec::with_capacity(ids.len());
        for (name, entry) in ids.filter_map(|id| circuits.pseudowires.by_id(id)) {
            if entry.worker == worker {
                let line = self.reads_first_lines.then(|| first_line(name));
                forms.push(PseudowireReading::new(entry.id, line));
            }
        }
        forms
    }

    fn line_forms(
        &self,
        ids: Range<u32>,
        worker: usize,
        circuits: &Circuits,
        config: &Config,
    ) -> Vec<LineReading> {
        let mut forms = Vec::with_capacity(ids.len());
        for (name, entry) in ids.filter_map(|id| circuits.lines.by_id(id)) {
            if entry.worker == worker {
                let wants_status = (self.wants_status)(&config.lines[name].driver);
                forms.push(LineReading::new(entry.id, wants_status));
            }
        }
        forms
    }
}
