//! Moves the daemon from one config to the next: a plan that can fail, then steps that can't.

use std::collections::HashSet;

use anyhow::{Context, Result, bail};
use plesio_control::ldp;
use plesio_dataplane::{Label, LineId, Monitor, PseudowireId};
use plesio_nic::clock;
use serde::Serialize;

use super::Daemon;
use super::circuits::{LineEntry, PseudowireEntry};
use super::withdrawal::Withdrawal;
use crate::config::{Config, ConfigError, Labelling};
use crate::drivers::{self, DeadLine};
use crate::report::{Reach, Topic};
use crate::{estimate, host};

/// A changed entry is both removed and added.
#[derive(Default, Serialize)]
pub(super) struct Changes {
    removed: Vec<String>,
    added: Vec<String>,
}

#[derive(Default, Serialize)]
pub(super) struct Plan {
    lines: Changes,
    pseudowires: Changes,
}

/// The lines that a pseudowire joins. They must share a worker, and get the first.
fn joined_lines(config: &Config) -> HashSet<&String> {
    config
        .pseudowires
        .values()
        .map(|pseudowire| &pseudowire.circuit.lines)
        .filter(|lines| lines.len() > 1)
        .flatten()
        .collect()
}

impl Changes {
    fn between<'a>(
        old: impl Iterator<Item = &'a String>,
        new: impl Iterator<Item = &'a String>,
        is_kept: impl Fn(&String) -> bool,
    ) -> Changes {
        Changes {
            removed: old.filter(|name| !is_kept(name)).cloned().collect(),
            added: new.filter(|name| !is_kept(name)).cloned().collect(),
        }
    }
}

impl Daemon {
    pub(super) async fn reload(&mut self) -> Result<Plan> {
        let new = Config::load(&self.path)?;
        let old = &self.config;
        let has_same_uplinks = old.uplinks.keys().eq(new.uplinks.keys())
            && old
                .uplinks
                .values()
                .zip(new.uplinks.values())
                .all(|(old, new)| old.has_same_device(new));
        let fixed = [
            ("router-id", old.router_id == new.router_id),
            ("socket", old.socket == new.socket),
            ("common-clock", old.common_clock == new.common_clock),
            ("[workers]", old.workers == new.workers),
            ("[dpdk]", old.eal == new.eal),
            ("[metrics]", old.metrics == new.metrics),
            ("ldp.port", old.ldp.port == new.ldp.port),
            ("the uplinks, their order, or how one opens its device", has_same_uplinks),
        ];
        if let Some((what, _)) = fixed.iter().find(|(_, is_same)| !is_same) {
            bail!(ConfigError(format!("{}: changing {what} takes a restart", self.path.display())));
        }
        self.apply(new).await
    }

    pub(super) async fn apply(&mut self, new: Config) -> Result<Plan> {
        let plan = self.plan(&new)?;
        // The router id may be on a port that has yet to come.
        let may_lack_address = self.uplinks.is_any_waiting();
        self.gmpls.prepare(&new, may_lack_address)?;
        let rekeyed = self.prepare_ldp(&new, may_lack_address)?;
        self.watch.discard_readings();
        let hold = self.workers.hold();
        plan.pseudowires.removed.iter().for_each(|name| self.remove_pseudowire(name));
        drop(hold);
        for name in &plan.lines.removed {
            let Some(LineEntry { id, worker, .. }) = self.lines.remove(name) else { continue };
            // The driver is closed here, before its successor opens the same device.
            drop(self.workers.ask(worker, move |worker, _| worker.remove_line(id)).await?);
            self.baselines.forget(Topic::Line, name, "");
        }
        self.config
            .pseudowires
            .values()
            .flat_map(|old| old.static_in_labels())
            .for_each(|label| self.gmpls.signaller.labels.release(label));
        new.pseudowires
            .values()
            .flat_map(|new| new.static_in_labels())
            .for_each(|label| self.gmpls.signaller.labels.reserve(label));
        self.workers.settle().await?;
        let hold = self.workers.hold();
        let old = std::mem::replace(&mut self.config, new);
        self.routing.refresh(self.uplinks.exits(&self.config), &self.agent);
        self.add_lines(&plan.lines.added);
        self.configure_gmpls(&old.gmpls);
        self.configure_ldp();
        rekeyed.into_iter().for_each(|peer| self.agent.reset_session(peer, clock::now()));
        plan.pseudowires.added.iter().for_each(|name| self.add_pseudowire(name));
        self.agent.retry(clock::now());
        for (name, line) in &self.config.lines {
            let Some(source) = line.clock_source.as_ref().map(|source| self.pseudowires[source].id)
            else {
                continue;
            };
            let LineEntry { id, worker, .. } = self.lines[name];
            self.workers.tell(worker, move |worker, _| worker.engine.set_clock_source(id, source));
        }
        self.routing.begin_sweep();
        self.tell_ldp_of_obstacles();
        self.update_all();
        self.routing.end_sweep();
        drop(old);
        drop(hold);
        // A worker that frees a job meanwhile would wait for the allocator.
        self.workers.settle().await?;
        plesio_nic::scheduling::return_free_memory();
        Ok(plan)
    }

    fn plan(&self, new: &Config) -> Result<Plan> {
        let old = &self.config;
        let joined = joined_lines(new);
        let is_line_kept = |name: &String| match (old.lines.get(name), new.lines.get(name)) {
            (Some(old), Some(new)) => {
                (old.setup, &old.driver) == (new.setup, &new.driver)
                    && !self.lines[name].has_failed
                    && (self.lines[name].worker == 0 || !joined.contains(name))
            }
            _ => false,
        };
        let is_pseudowire_kept =
            |name: &String| match (old.pseudowires.get(name), new.pseudowires.get(name)) {
                (Some(old), Some(new)) => {
                    (&old.circuit, old.peer, &old.labelling)
                        == (&new.circuit, new.peer, &new.labelling)
                        && new.circuit.lines.iter().all(is_line_kept)
                }
                _ => false,
            };
        let plan = Plan {
            lines: Changes::between(old.lines.keys(), new.lines.keys(), is_line_kept),
            pseudowires: Changes::between(
                old.pseudowires.keys(),
                new.pseudowires.keys(),
                is_pseudowire_kept,
            ),
        };
        host::memory::ensure_room(estimate::added_memory(old, new))?;
        for name in &plan.lines.added {
            drivers::probe_line(&new.lines[name]).with_context(|| format!("line {name}"))?;
        }
        let kept: HashSet<_> =
            old.pseudowires.values().flat_map(|old| old.static_in_labels()).collect();
        let is_signalled =
            |label: &Label| self.gmpls.signaller.labels.is_taken(*label) && !kept.contains(label);
        for (name, pseudowire) in &new.pseudowires {
            if let Some(label) = pseudowire.static_in_labels().into_iter().find(is_signalled) {
                bail!(ConfigError(format!(
                    "pseudowire {name}: signalling has given out label {label} already; choose one below 32768"
                )));
            }
            let service = &pseudowire.circuit.service;
            let len = pseudowire.overhead(new) + service.header_len() + service.payload_len();
            let may_use = |index: usize| {
                pseudowire.paths.iter().any(|path| path.uplink.is_none_or(|uplink| uplink == index))
            };
            let exits =
                self.routing.exits().iter().enumerate().filter(|(index, _)| may_use(*index));
            let mut links = exits.filter_map(|(_, exit)| exit.link.as_ref());
            if let Some(problem) = links.find_map(|link| link.lacks_room_for(len)) {
                bail!("pseudowire {name} {problem}");
            }
        }
        Ok(plan)
    }

    fn add_lines(&mut self, names: &[String]) {
        let joined = joined_lines(&self.config);
        let mut loads = vec![0u64; self.workers.len()];
        let weight =
            |name: &str| u64::from(self.config.lines[name].setup.format.line_type().bit_rate());
        self.lines.iter().for_each(|(name, entry)| loads[entry.worker] += weight(name));
        for name in names {
            let config = &self.config.lines[name];
            let id = LineId(self.lines.next_id());
            let worker = (0..loads.len())
                .min_by_key(|worker| loads[*worker])
                .filter(|_| !joined.contains(name))
                .unwrap_or(0);
            loads[worker] += weight(name);
            let opened = self.ports.open_line(config);
            let has_failed = opened.is_err();
            let driver = opened.unwrap_or_else(|error| Box::new(DeadLine(format!("{error:#}"))));
            let setup = config.setup;
            let count = self.config.lines.len();
            let cost = estimate::line_load(config) as f32;
            self.workers.tell(worker, move |worker, now| {
                worker.add_line(id, setup, driver, id.staggered_start(count, now), cost);
            });
            self.lines.insert(
                name,
                LineEntry {
                    id,
                    worker,
                    has_failed,
                    is_cut: false,
                    is_faulty: false,
                    test: None,
                    has_test_head: false,
                    logged: None,
                },
            );
        }
    }

    fn add_pseudowire(&mut self, name: &str) {
        let config = &self.config.pseudowires[name];
        let id = PseudowireId(self.pseudowires.next_id());
        let worker = self.lines[&config.circuit.lines[0]].worker;
        let setup =
            config.setup(config.circuit.lines.iter().map(|line| self.lines[line].id).collect());
        let cost = estimate::pseudowire_load(config, &self.config) as f32;
        self.workers.tell(worker, move |worker, _| worker.add_pseudowire(id, setup, cost));
        let mut allocated = [None; 2];
        if let Labelling::Ldp { id: pw_id, group, announces_cid_bases } = &config.labelling {
            let service = &config.circuit.service;
            let mut allocate = || {
                self.gmpls
                    .signaller
                    .labels
                    .allocate()
                    .expect("the config's limits leave labels to spare")
            };
            let label = allocate();
            allocated = [Some(label), service.is_paired().then(allocate)];
            let mut signalled =
                ldp::PseudowireConfig::new(pw_id.clone(), service.clone(), label, id.0);
            signalled.signalling_label = allocated[1];
            signalled.group = *group;
            signalled.announces_cid_bases = *announces_cid_bases;
            self.agent.add_pseudowire(config.peer, &signalled, clock::now());
        }
        self.pseudowires.insert(
            name,
            PseudowireEntry {
                id,
                worker,
                allocated,
                reach: Reach::default(),
                monitor: Monitor::default(),
                withdrawal: Withdrawal::default(),
                logged: None,
            },
        );
    }

    fn remove_pseudowire(&mut self, name: &str) {
        let Some(PseudowireEntry { id, worker, allocated, .. }) = self.pseudowires.remove(name)
        else {
            return;
        };
        let config = &self.config.pseudowires[name];
        if let Labelling::Ldp { id, .. } = &config.labelling {
            self.agent.remove_pseudowire(config.peer, id);
        }
        allocated
            .into_iter()
            .flatten()
            .for_each(|label| self.gmpls.signaller.labels.release(label));
        let with_cost = |line: &String| {
            (self.lines[line].id, estimate::line_load(&self.config.lines[line]) as f32)
        };
        let lines: Vec<_> = config.circuit.lines.iter().map(with_cost).collect();
        self.workers.tell(worker, move |worker, _| worker.remove_pseudowire(id, &lines));
        self.baselines.forget(Topic::Pseudowire, name, "");
    }
}
