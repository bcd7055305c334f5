//! Gathers the daemon's and the workers' state into a report.

use std::time::Duration;

use anyhow::{Result, bail};
use clap::ValueEnum;
use plesio_dataplane::{LineId, UplinkId};
use plesio_nic::clock;
use plesio_nic::line::pattern::counts;
use serde_json::{Map, Value, json};

use super::Daemon;
use super::circuits::PseudowireEntry;
use super::worker::Worker;
use crate::UsageError;
use crate::config::{LineDriver, suggest};
use crate::control_socket::Totals;
use crate::report::{self, Topic, merged, render};

impl Daemon {
    pub(super) async fn show(&mut self, topic: Option<Topic>, name: Option<&str>) -> Result<Value> {
        let mut report = self.report(topic, name).await?;
        for topic in Topic::value_variants() {
            for entry in
                report.get_mut(topic.key()).and_then(Value::as_array_mut).into_iter().flatten()
            {
                self.baselines.subtract(*topic, entry);
            }
        }
        Ok(report)
    }

    pub(super) async fn clear(
        &mut self,
        topic: Option<Topic>,
        name: Option<&str>,
    ) -> Result<Value> {
        let report = self.report(topic, name).await?;
        let mut cleared = 0;
        for topic in [Topic::Pseudowire, Topic::Line, Topic::Uplink, Topic::Worker] {
            for entry in render::entries(&report, topic) {
                self.baselines.set(topic, entry);
                cleared += 1;
            }
        }
        for entry in render::entries(&report, Topic::Pseudowire) {
            if let Some(&PseudowireEntry { id, worker, .. }) =
                entry["name"].as_str().and_then(|name| self.pseudowires.get(name))
            {
                self.workers.tell(worker, move |worker, _| worker.engine.clear_delay_variation(id));
            }
        }
        Ok(json!({ "cleared": cleared }))
    }

    pub(super) async fn report(
        &mut self,
        topic: Option<Topic>,
        name: Option<&str>,
    ) -> Result<Value> {
        // A reason can change without a change of labels.
        match (topic, name) {
            (None | Some(Topic::Pseudowire), None) => self.update_all(),
            (None | Some(Topic::Pseudowire), Some(name)) => self.update_named(name),
            _ => {}
        }
        let mut report = Map::new();
        for topic in
            Topic::value_variants().iter().filter(|each| topic.is_none_or(|topic| topic == **each))
        {
            let entries = self.entries(*topic, name).await?;
            if let (Some(name), []) = (name, &entries[..]) {
                let all = self.entries(*topic, None).await?;
                let names = all
                    .iter()
                    .filter_map(|entry| entry["name"].as_str().or(entry["address"].as_str()));
                bail!(UsageError(format!(
                    "{name:?} is not among the {}; {}",
                    topic.key(),
                    suggest(name, names)
                )));
            }
            report.insert(topic.key().to_owned(), entries.into());
        }
        Ok(report.into())
    }

    pub(super) async fn totals(&self) -> Result<Value> {
        // A label counts once its worker has it.
        self.workers.settle().await?;
        let signalled =
            self.pseudowires.values().filter(|entry| entry.reach.out_label.is_some()).count()
                as u32;
        let checked = self
            .config
            .lines
            .iter()
            .filter(|(_, line)| matches!(line.driver, LineDriver::Pattern(_)))
            .map(|(name, _)| &self.lines[name]);
        let berts = self
            .workers
            .gather(checked.map(|line| (line.worker, line.id)), |engine, id, now| {
                engine.line_status(id, now)?.driver.bert
            })
            .await?;
        let berts = berts.iter().flatten();
        let sheddings = (0..self.workers.len()).map(|index| self.workers.shedding(index));
        Ok(json!(Totals {
            signalled,
            sheddings: sheddings.clone().map(|(count, _)| count).sum(),
            shed: sheddings.map(|(_, shed)| shed).sum(),
            in_sync: berts.clone().filter(|bert| bert.sync).count() as u32,
            bit_errors: berts.map(|bert| bert.errors).sum()
        }))
    }

    /// Of the first worker, and its first line.
    pub(super) async fn histograms(&self) -> Result<Value> {
        let read = |worker: &mut Worker, _| {
            (counts(&worker.lateness), worker.engine.line_delays(LineId(0)))
        };
        let (lateness, delay) = self.workers.ask(0, read).await?;
        Ok(json!({ "lateness": lateness, "delay": delay }))
    }

    async fn entries(&self, topic: Topic, name: Option<&str>) -> Result<Vec<Value>> {
        let is_wanted = |each: &str| name.is_none_or(|name| name == each);
        let mut entries = Vec::new();
        match topic {
            Topic::Pseudowire => {
                let wanted = self
                    .config
                    .pseudowires
                    .iter()
                    .filter(|(name, _)| is_wanted(name))
                    .map(|(name, config)| (name, config, &self.pseudowires[name]));
                let places = wanted.clone().map(|(_, config, entry)| {
                    let line = &config.circuit.lines[0];
                    let is_device =
                        matches!(self.config.lines[line].driver, LineDriver::Device { .. });
                    (entry.worker, (entry.id, is_device.then(|| self.lines[line].id)))
                });
                let statuses = self
                    .workers
                    .gather(places, |engine, (id, device), now| {
                        let device =
                            device.and_then(|line| engine.line_status(line, now)?.driver.device);
                        Some((
                            engine.pseudowire_status(id, now)?,
                            device.and_then(|device| device.delay_us),
                        ))
                    })
                    .await?;
                let stray_label = self.workers.stray_label();
                entries.extend(wanted.zip(statuses).filter_map(
                    |((each, config, entry), status)| {
                        let (status, device_delay_us) = status?;
                        let mut pseudowire = report::pseudowire(
                            each,
                            config,
                            &self.config,
                            &entry.reach,
                            &status,
                            stray_label,
                        );
                        let measured =
                            device_delay_us.map(|micros| Duration::from_secs_f64(micros / 1e6));
                        pseudowire["delay_us"] =
                            json!(config.delay(&self.config, measured).as_micros() as u64);
                        pseudowire["alarms"] = json!(entry.monitor.alarms());
                        pseudowire["performance"] = json!(entry.monitor.total());
                        if name.is_some() {
                            pseudowire["history"] =
                                json!(entry.monitor.quarters().collect::<Vec<_>>());
                        }
                        Some(pseudowire)
                    },
                ));
            }
            Topic::Line => {
                let wanted = self.config.lines.iter().filter(|(name, _)| is_wanted(name));
                let places =
                    wanted.clone().map(|(name, _)| (self.lines[name].worker, self.lines[name].id));
                let statuses = self
                    .workers
                    .gather(places, |engine, id, now| engine.line_status(id, now))
                    .await?;
                entries.extend(wanted.zip(statuses).filter_map(|((name, config), status)| {
                    let mut line = report::line(name, config, &status?);
                    line["test"] = json!(self.lines[name].test.map(|test| test.to_string()));
                    if let Some(fault) = self.line_fault(name) {
                        line["reason"] = fault.into();
                    }
                    Some(line)
                }));
            }
            Topic::Neighbor => {
                let neighbors = self.agent.neighbors(clock::now());
                entries.extend(
                    neighbors
                        .iter()
                        .filter(|neighbor| is_wanted(&neighbor.address.to_string()))
                        .map(|neighbor| json!(neighbor)),
                );
            }
            Topic::Lsp | Topic::TeLink => {
                entries =
                    if topic == Topic::Lsp { self.lsp_entries() } else { self.te_link_entries() };
                entries.retain(|entry| entry["name"].as_str().is_some_and(is_wanted));
            }
            Topic::Uplink => {
                for ((name, config), id) in
                    self.config.uplinks.iter().zip(0..).filter(|((name, _), _)| is_wanted(name))
                {
                    let places = (0..self.workers.len()).map(|worker| (worker, UplinkId(id)));
                    let shares = self
                        .workers
                        .gather(places, |engine, id, _| engine.uplink_status(id))
                        .await?;
                    let shares =
                        shares.into_iter().flatten().chain([self.uplinks.own_status(id as usize)]);
                    let (state, reason) = self.uplinks.state(id as usize);
                    let uplink = report::uplink(name, config, shares);
                    entries.push(merged(uplink, json!({ "state": state, "reason": reason })));
                }
            }
            Topic::Worker => {
                for index in (0..self.workers.len()).filter(|index| is_wanted(&index.to_string())) {
                    let lines = self.lines.values().filter(|line| line.worker == index).count();
                    let head = json!({
                        "name": index.to_string(),
                        "core": self.config.workers.cores.get(index),
                        "lines": lines,
                        "priority": self.real_time.worker_priority,
                        "memory_locked": self.real_time.locks_memory,
                        "reason": self.real_time.shortfall,
                    });
                    entries.push(merged(
                        head,
                        self.workers.ask(index, |worker, now| worker.status(now)).await?,
                    ));
                }
            }
        }
        Ok(entries)
    }
}
