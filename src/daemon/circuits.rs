//! The daemon's record of each line and pseudowire that a worker has.
//!
//! Every entry is in the config that is in force, even in the middle of a reload. The reverse holds
//! only once the reload has ended.

use std::collections::HashSet;

use plesio_control::LabelPool;
use plesio_dataplane::{Label, Line, LineId, Monitor, PseudowireId};

use super::roster::Roster;
use super::withdrawal::Withdrawal;
use crate::config::{Config, Labelling};
use crate::control_socket::LineTest;
use crate::estimate;
use crate::forwarder::{Command, Cost, Forwarder};
use crate::report::SignallingState;

pub(super) struct LineEntry {
    pub id: LineId,
    pub worker: usize,
    /// Its driver could not even be set up, so that a reload tries again.
    pub has_failed: bool,
    /// What the worker was last told.
    pub is_cut: bool,
    /// At the last look it had no signal, AIS or no frame.
    pub is_faulty: bool,
    pub test: Option<LineTest>,
    pub has_test_head: bool,
    /// A digest of what the log last said of it.
    pub logged: Option<u64>,
}

pub(super) struct PseudowireEntry {
    pub id: PseudowireId,
    pub worker: usize,
    /// The labels that we chose: for the data, then for paired signalling.
    pub allocated: [Option<Label>; 2],
    pub signalling: SignallingState,
    pub monitor: Monitor,
    pub withdrawal: Withdrawal,
    /// A digest of what the log last said of it.
    pub logged: Option<u64>,
}

pub(super) struct Circuits {
    pub lines: Roster<LineEntry>,
    pub pseudowires: Roster<PseudowireEntry>,
    labels: LabelPool,
    /// The total bit rate of each worker's lines.
    bit_rates: Vec<u64>,
}

/// The lines that a pseudowire joins. They must share a worker, and get the first.
pub(super) fn joined_lines(config: &Config) -> HashSet<String> {
    let lines = config.pseudowires.values().map(|pseudowire| &pseudowire.circuit.lines);
    lines.filter(|lines| lines.len() > 1).flatten().cloned().collect()
}

fn bit_rate(name: &str, config: &Config) -> u64 {
    config.lines[name].setup.format.line_type().bit_rate().into()
}

fn line_cost(name: &str, config: &Config) -> Cost {
    estimate::line_load(&config.lines[name]) as Cost
}

impl Circuits {
    pub(super) fn new(labels: LabelPool, workers: usize) -> Circuits {
        let bit_rates = vec![0; workers];
        Circuits { lines: Roster::new(), pseudowires: Roster::new(), labels, bit_rates }
    }

    /// Gets the memory for all of a config's entries at once, so that none is left unused.
    pub(super) fn make_room_for(&mut self, config: &Config) {
        self.lines.make_room_for(config.lines.len());
        self.pseudowires.make_room_for(config.pseudowires.len());
    }

    /// The line goes to the worker with the least total bit rate, unless it `is_joined` to others.
    pub(super) fn add_line(
        &mut self,
        name: &str,
        driver: Box<dyn Line>,
        is_joined: bool,
        config: &Config,
        forwarder: &mut Forwarder,
    ) -> &mut LineEntry {
        let least_loaded = (0..self.bit_rates.len()).min_by_key(|worker| self.bit_rates[*worker]);
        let worker = least_loaded.filter(|_| !is_joined).unwrap_or(0);
        self.bit_rates[worker] += bit_rate(name, config);
        let id = LineId(self.lines.next_id());
        let setup = config.lines[name].setup;
        let line_count = config.lines.len();
        let cost = line_cost(name, config);
        forwarder.send(worker, Command::AddLine { id, setup, driver, line_count, cost });
        let entry = LineEntry {
            id,
            worker,
            has_failed: false,
            is_cut: false,
            is_faulty: false,
            test: None,
            has_test_head: false,
            logged: None,
        };
        self.lines.insert(name, entry)
    }

    /// Its worker answers with its driver.
    pub(super) fn remove_line(&mut self, name: &str, config: &Config, forwarder: &mut Forwarder) {
        let entry = self.lines.remove(name).expect("each line of the config has an entry");
        self.bit_rates[entry.worker] -= bit_rate(name, config);
        forwarder.send(entry.worker, Command::RemoveLine(entry.id));
    }

    /// It carries nothing until it is given its forwarding.
    pub(super) fn add_pseudowire(
        &mut self,
        name: &str,
        config: &Config,
        forwarder: &mut Forwarder,
    ) {
        let pseudowire = &config.pseudowires[name];
        let lines = &pseudowire.circuit.lines;
        let id = PseudowireId(self.pseudowires.next_id());
        let worker = self.lines[&lines[0]].worker;
        let setup = pseudowire.setup(lines.iter().map(|line| self.lines[line].id).collect());
        let cost = estimate::pseudowire_load(pseudowire, config) as Cost;
        forwarder.send(worker, Command::AddPseudowire { id, setup, cost });
        let mut allocated = [None; 2];
        if matches!(pseudowire.labelling, Labelling::Ldp { .. }) {
            let mut allocate =
                || self.labels.allocate().expect("the config's limits leave labels to spare");
            allocated[0] = Some(allocate());
            allocated[1] = pseudowire.circuit.service.is_paired().then(allocate);
        }
        let entry = PseudowireEntry {
            id,
            worker,
            allocated,
            signalling: SignallingState::default(),
            monitor: Monitor::default(),
            withdrawal: Withdrawal::default(),
            logged: None,
        };
        self.pseudowires.insert(name, entry);
    }

    pub(super) fn remove_pseudowire(
        &mut self,
        name: &str,
        config: &Config,
        forwarder: &mut Forwarder,
    ) {
        let Some(entry) = self.pseudowires.remove(name) else { return };
        for label in entry.allocated.into_iter().flatten() {
            self.labels.release(label);
        }
        let with_cost = |line: &String| (self.lines[line].id, line_cost(line, config));
        let lines = config.pseudowires[name].circuit.lines.iter().map(with_cost).collect();
        forwarder.send(entry.worker, Command::RemovePseudowire { id: entry.id, lines });
    }
}

impl LineEntry {
    pub(super) fn set_cut(&mut self, is_cut: bool, forwarder: &mut Forwarder) {
        if self.is_cut != is_cut {
            self.is_cut = is_cut;
            forwarder.send(self.worker, Command::CutLine { id: self.id, is_cut });
        }
    }
}

impl PseudowireEntry {
    /// Tells the worker, if what it must know has changed.
    pub(super) fn set_signalling(&mut self, new: SignallingState, forwarder: &mut Forwarder) {
        let old = &self.signalling.forwarding;
        if *old != new.forwarding {
            let begins = old.route.is_none() && new.forwarding.route.is_some();
            let forwarding = new.forwarding.clone();
            forwarder.send(self.worker, Command::SetForwarding { id: self.id, forwarding, begins });
        }
        self.signalling = new;
    }
}
