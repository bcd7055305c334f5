//! Works out what a reload must remove and add. It may fail, may block, and changes nothing.

use std::collections::HashSet;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use plesio_dataplane::Label;

use super::circuits::joined_lines;
use super::node::Node;
use super::routing::Exit;
use crate::config::{Config, ConfigError, PseudowireConfig};
use crate::control_socket::{Changes, Plan};
use crate::{drivers, estimate, host};

/// What a plan needs to know of the running daemon. It can go to another thread.
pub(super) struct Planner {
    old: Arc<Config>,
    failed_lines: HashSet<String>,
    /// The lines that are not on the first worker.
    scattered_lines: HashSet<String>,
    exits: Vec<Exit>,
}

/// A config, and the way to it.
pub(super) struct Change {
    pub config: Config,
    pub plan: Plan,
    /// The pseudowires that stay, and get other paths.
    pub rerouted: Vec<String>,
    pub joined_lines: HashSet<String>,
    /// The static incoming labels that are new, each with its pseudowire's index, and those that
    /// are no longer used.
    pub new_labels: Vec<(Label, usize)>,
    pub old_labels: Vec<Label>,
}

/// Fails if the new config changes something that only a restart can.
pub(super) fn ensure_no_restart(old: &Config, new: &Config, path: &Path) -> Result<()> {
    let mut uplinks = old.uplinks.values().zip(new.uplinks.values());
    let has_same_uplinks = old.uplinks.keys().eq(new.uplinks.keys())
        && uplinks.all(|(old, new)| old.has_same_device(new));
    let fixed = [
        ("router-id", old.router_id == new.router_id),
        ("socket", old.socket == new.socket),
        ("common-clock", old.common_clock == new.common_clock),
        ("time-base", old.time_base == new.time_base),
        ("[workers]", old.workers == new.workers),
        ("[dpdk]", old.eal == new.eal),
        ("[metrics]", old.metrics == new.metrics),
        ("ldp.port", old.ldp.port == new.ldp.port),
        ("the uplinks, their order, or how one opens its device", has_same_uplinks),
    ];
    if let Some((what, _)) = fixed.iter().find(|(_, is_same)| !is_same) {
        bail!(ConfigError(format!("{}: changing {what} takes a restart", path.display())));
    }
    Ok(())
}

fn changes<'a>(
    old: impl Iterator<Item = &'a String>,
    new: impl Iterator<Item = &'a String>,
    is_kept: impl Fn(&String) -> bool,
) -> Changes {
    Changes {
        removed: old.filter(|name| !is_kept(name)).cloned().collect(),
        added: new.filter(|name| !is_kept(name)).cloned().collect(),
    }
}

fn static_labels(config: &Config) -> impl Iterator<Item = (Label, usize)> {
    config.pseudowires.values().enumerate().flat_map(|(index, pseudowire)| {
        pseudowire.static_in_labels().into_iter().map(move |label| (label, index))
    })
}

impl Planner {
    pub(super) fn new(node: &Node) -> Planner {
        let mut failed_lines = HashSet::new();
        let mut scattered_lines = HashSet::new();
        for (name, line) in node.circuits.lines.iter() {
            if line.has_failed {
                failed_lines.insert(name.to_owned());
            }
            if line.worker != 0 {
                scattered_lines.insert(name.to_owned());
            }
        }
        let exits = node.routing.exits().to_vec();
        Planner { old: node.config.clone(), failed_lines, scattered_lines, exits }
    }

    pub(super) fn old_config(&self) -> &Config {
        &self.old
    }

    pub(super) fn plan(self, new: Config) -> Result<Change> {
        let joined_lines = joined_lines(&new);
        let plan = self.compare(&new, &joined_lines);
        host::memory::ensure_room(estimate::added_memory(&self.old, &new))?;
        for name in &plan.lines.added {
            drivers::probe_line(&new.lines[name]).with_context(|| format!("line {name}"))?;
        }
        for (name, pseudowire) in &new.pseudowires {
            if let Some(problem) = self.lack_of_room(pseudowire, &new) {
                bail!("pseudowire {name} {problem}");
            }
        }
        let mut old_labels: HashSet<Label> = static_labels(&self.old).map(|(it, _)| it).collect();
        let new_labels = static_labels(&new).filter(|(it, _)| !old_labels.contains(it)).collect();
        for (label, _) in static_labels(&new) {
            old_labels.remove(&label);
        }
        let old_labels = old_labels.into_iter().collect();
        let rerouted = self.rerouted(&new, &plan);
        Ok(Change { config: new, plan, rerouted, joined_lines, new_labels, old_labels })
    }

    fn compare(&self, new: &Config, joined_lines: &HashSet<String>) -> Plan {
        let old = &self.old;
        let is_line_kept = |name: &String| {
            let Some((old, new)) = old.lines.get(name).zip(new.lines.get(name)) else {
                return false;
            };
            let must_move = self.scattered_lines.contains(name) && joined_lines.contains(name);
            old.setup == new.setup
                && old.driver == new.driver
                && !self.failed_lines.contains(name)
                && !must_move
        };
        let is_pseudowire_kept = |name: &String| {
            let Some((old, new)) = old.pseudowires.get(name).zip(new.pseudowires.get(name)) else {
                return false;
            };
            old.circuit == new.circuit
                && old.peer == new.peer
                && old.labelling == new.labelling
                && new.circuit.lines.iter().all(is_line_kept)
        };
        Plan {
            lines: changes(old.lines.keys(), new.lines.keys(), is_line_kept),
            pseudowires: changes(
                old.pseudowires.keys(),
                new.pseudowires.keys(),
                is_pseudowire_kept,
            ),
        }
    }

    fn rerouted(&self, new: &Config, plan: &Plan) -> Vec<String> {
        let removed: HashSet<&String> = plan.pseudowires.removed.iter().collect();
        let kept = self.old.pseudowires.iter().filter(|(name, _)| !removed.contains(name));
        let changed = kept.filter(|(name, old)| old.paths != new.pseudowires[*name].paths);
        changed.map(|(name, _)| name.clone()).collect()
    }

    /// Why an uplink that the pseudowire may take has no room for its packets.
    fn lack_of_room(&self, pseudowire: &PseudowireConfig, config: &Config) -> Option<String> {
        let service = &pseudowire.circuit.service;
        let len = pseudowire.overhead(config) + service.header_len() + service.payload_len();
        let may_take = |index: usize| {
            pseudowire.paths.iter().any(|path| path.uplink.is_none_or(|uplink| uplink == index))
        };
        let mut exits = self.exits.iter().enumerate().filter(|(index, _)| may_take(*index));
        exits.find_map(|(_, exit)| exit.link.as_ref()?.lacks_room_for(len))
    }
}
