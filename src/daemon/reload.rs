//! Moves the daemon from one config to the next. Only the first step can fail, and changes nothing then.

use std::collections::HashSet;
use std::net::Ipv4Addr;
use std::sync::Arc;

use anyhow::{Result, bail};
use plesio_control::ldp;
use plesio_dataplane::{Label, Line, Service};
use plesio_nic::{clock, scheduling};

use super::access::Access;
use super::background::Background;
use super::node::Node;
use super::plan::Change;
use crate::config::{Config, ConfigError, Labelling};
use crate::control_socket::Plan;
use crate::drivers::{DeadLine, Ports};
use crate::forwarder::{Command, Event};
use crate::report::Topic;

/// A device's line starts a thread, which takes far longer than any other step.
const LINES_PER_STEP: usize = 8;

pub(super) struct Reloader {
    ports: Ports,
    background: Background,
}

impl Reloader {
    pub(super) fn new(ports: Ports, background: Background) -> Reloader {
        Reloader { ports, background }
    }

    pub(super) async fn apply(&mut self, access: &mut Access<'_>, change: Change) -> Result<Plan> {
        let Change { config, plan, rerouted, joined_lines, new_labels, old_labels } = change;
        let rekeyed = access.with(|node| prepare(node, &config, &new_labels))?;
        // Ids are about to change hands.
        access.with(|node| node.monitor.pause());
        self.remove(access, &plan).await?;
        let old = access.with(|node| {
            for label in old_labels {
                node.labels.release(label);
            }
            let old = switch_config(node, Arc::new(config), &rekeyed);
            // They must move in this same step, for an LSP that they leave may be torn down next.
            for name in &rerouted {
                node.update_pseudowire(node.circuits.pseudowires[name].id.0);
            }
            old
        });
        self.add(access, &plan, &joined_lines).await;
        signal(access, &plan).await;
        let tidy = move || {
            drop(old);
            scheduling::return_free_memory();
        };
        self.background.run(tidy).await?;
        // Its readings make the workers allocate, which had to wait for the tidying.
        access.with(|node| node.monitor.resume());
        Ok(plan)
    }

    async fn remove(&self, access: &mut Access<'_>, plan: &Plan) -> Result<()> {
        access.with(|node| node.forwarder.hold());
        access
            .for_each(&plan.pseudowires.removed, |node, name| remove_pseudowire(node, name))
            .await;
        access.for_each(&plan.lines.removed, |node, name| remove_line(node, name)).await;
        access.with(|node| node.forwarder.release());
        let mut drivers: Vec<Box<dyn Line>> = Vec::new();
        for _ in &plan.lines.removed {
            let as_driver = |event| match event {
                Event::LineRemoved(driver) => Some(driver),
                _ => None,
            };
            drivers.extend(access.answer(as_driver).await);
        }
        access.confirm().await;
        // Each driver is closed before its successor opens the same device.
        self.background.run(move || drop(drivers)).await
    }

    async fn add(&mut self, access: &mut Access<'_>, plan: &Plan, joined_lines: &HashSet<String>) {
        access.with(|node| node.forwarder.hold());
        for names in plan.lines.added.chunks(LINES_PER_STEP) {
            let add = |node: &mut Node, name: &String| {
                add_line(node, name, &mut self.ports, joined_lines.contains(name))
            };
            access.for_each(names, add).await;
        }
        let add_pseudowire = |node: &mut Node, name: &String| {
            node.circuits.add_pseudowire(name, &node.config, &mut node.forwarder)
        };
        access.for_each(&plan.pseudowires.added, add_pseudowire).await;
        let line_count = access.with(|node| node.config.lines.len());
        access.for_each(0..line_count, set_clock_source).await;
        access.with(|node| node.forwarder.release());
        access.confirm().await;
    }
}

/// Does all that can fail. Returns the LDP peers whose key has changed.
fn prepare(node: &mut Node, new: &Config, new_labels: &[(Label, usize)]) -> Result<Vec<Ipv4Addr>> {
    if let Some((label, index)) = new_labels.iter().find(|(it, _)| node.labels.is_taken(*it)) {
        let name = &new.pseudowires.keys()[*index];
        bail!(ConfigError(format!(
            "pseudowire {name}: signalling has given out label {label} already; choose one below 32768"
        )));
    }
    // The router id may be on a port that has yet to come.
    let may_lack_address = node.uplinks.is_any_waiting();
    node.gmpls.prepare(new, may_lack_address)?;
    let rekeyed = node.ldp.prepare(new, may_lack_address)?;
    for (label, _) in new_labels {
        node.labels.reserve(*label);
    }
    Ok(rekeyed)
}

fn remove_pseudowire(node: &mut Node, name: &str) {
    let config = &node.config.pseudowires[name];
    if let Labelling::Ldp { id, .. } = &config.labelling {
        node.ldp.agent.remove_pseudowire(config.peer, id);
    }
    node.circuits.remove_pseudowire(name, &node.config, &mut node.forwarder);
    node.baselines.forget(Topic::Pseudowire, name);
}

fn remove_line(node: &mut Node, name: &str) {
    node.circuits.remove_line(name, &node.config, &mut node.forwarder);
    node.baselines.forget(Topic::Line, name);
}

/// Returns the old config.
fn switch_config(node: &mut Node, new: Arc<Config>, rekeyed: &[Ipv4Addr]) -> Arc<Config> {
    let old = std::mem::replace(&mut node.config, new);
    node.circuits.make_room_for(&node.config);
    node.routing.refresh(node.uplinks.exits(&node.config), &node.ldp.agent);
    node.gmpls.configure(node.config.clone(), &node.routing);
    node.monitor.note_lsp_change();
    node.ldp.configure(&node.config, &node.routing);
    for peer in rekeyed {
        node.ldp.agent.reset_session(*peer, clock::now());
    }
    old
}

fn add_line(node: &mut Node, name: &str, ports: &mut Ports, is_joined: bool) {
    let opened = ports.open_line(&node.config.lines[name]);
    let has_failed = opened.is_err();
    let driver = opened.unwrap_or_else(|error| Box::new(DeadLine(format!("{error:#}"))));
    let entry = node.circuits.add_line(name, driver, is_joined, &node.config, &mut node.forwarder);
    entry.has_failed = has_failed;
    let id = entry.id;
    node.update_line(id.0);
}

/// For the line at this place in the config.
fn set_clock_source(node: &mut Node, index: usize) {
    let Some((name, config)) = node.config.lines.get_index(index) else { return };
    let Some(source) = &config.clock_source else { return };
    let source = node.circuits.pseudowires[source].id;
    let line = &node.circuits.lines[name];
    node.forwarder.send(line.worker, Command::SetClockSource { line: line.id, source });
}

/// Has LDP announce the new pseudowires, and every circuit follow the new config.
async fn signal(access: &mut Access<'_>, plan: &Plan) {
    access.for_each(&plan.pseudowires.added, |node, name| announce(node, name)).await;
    let (lines, pseudowires) = access.with(|node| {
        node.ldp.agent.retry(clock::now());
        node.ldp.learn_obstacles(&node.routing);
        node.routing.begin_sweep();
        (node.circuits.lines.id_limit(), node.circuits.pseudowires.id_limit())
    });
    access.for_each(0..lines, Node::update_line).await;
    access.for_each(0..pseudowires, Node::update_pseudowire).await;
    access.with(|node| node.routing.end_sweep());
    access.confirm().await;
}

fn announce(node: &mut Node, name: &str) {
    let config = &node.config.pseudowires[name];
    let entry = &node.circuits.pseudowires[name];
    let Labelling::Ldp { id, group, announces_cid_bases } = &config.labelling else { return };
    let [Some(label), signalling_label] = entry.allocated else { return };
    let service = Service::clone(&config.circuit.service);
    let mut signalled = ldp::PseudowireConfig::new(id.clone(), service, label, entry.id.0);
    signalled.signalling_label = signalling_label;
    signalled.group = *group;
    signalled.announces_cid_bases = *announces_cid_bases;
    node.ldp.agent.add_pseudowire(config.peer, &signalled, clock::now());
    // The worker must have the label before the mapping leaves.
    node.update_pseudowire(entry.id.0);
}
