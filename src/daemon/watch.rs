//! Looks at every circuit once a second: feeds the monitors, and logs what has changed.

use std::collections::HashMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::time::{SystemTime, UNIX_EPOCH};

use anyhow::Result;
use plesio_dataplane::{Alarm, ClockState, Engine, LineId, PseudowireId, PseudowireStatus, Time};
use plesio_nic::clock;
use serde::Serialize;
use serde_json::{Value, json};
use tokio::sync::mpsc;

use super::Daemon;
use super::worker::READS_PER_JOB;
use crate::config::{LineDriver, Withdraw};
use crate::control_socket::Row;
use crate::report::line_reason;
use crate::report::render::cell;

/// Of each kind, in a second.
const MAX_LOG_LINES: usize = 20;
/// Jobs under way at once. More would only take memory, and a worker's time in one piece.
const MAX_AWAITED: usize = 4;

struct LineHealth {
    alarm: Option<Alarm>,
    clock: ClockState,
    lacks_crc4: bool,
    reason: Option<String>,
}

/// A line to be read. A pattern has no reasons, and much else in its status.
struct LineReading {
    id: LineId,
    has_reasons: bool,
    health: Option<LineHealth>,
}

/// Keeps what was logged in eight bytes.
fn digest(logged: impl Hash) -> Option<u64> {
    let mut hasher = DefaultHasher::new();
    logged.hash(&mut hasher);
    Some(hasher.finish())
}

/// What a worker has read of a few circuits.
pub(super) struct Readings {
    pseudowires: Vec<(PseudowireId, Option<PseudowireStatus>)>,
    lines: Vec<LineReading>,
}

impl Readings {
    fn fill(&mut self, engine: &Engine, now: Time) {
        for (id, status) in &mut self.pseudowires {
            *status = engine.pseudowire_status(*id, now);
        }
        for LineReading { id, has_reasons, health } in &mut self.lines {
            *health = engine.clock_status(*id, now).map(|clock| LineHealth {
                alarm: engine.line_alarm(*id),
                clock: clock.state,
                lacks_crc4: engine.line_lacks_crc4(*id),
                reason: has_reasons.then(|| engine.line_status(*id, now)?.driver.reason).flatten(),
            });
        }
    }
}

/// One kind of change, within one second.
struct Journal {
    kind: &'static str,
    changes: usize,
}

impl Journal {
    fn of(kind: &'static str) -> Journal {
        Journal { kind, changes: 0 }
    }

    fn note(
        &mut self,
        name: &str,
        state: impl Serialize,
        alarms: impl Serialize,
        reason: Option<&str>,
    ) {
        self.changes += 1;
        if self.changes <= MAX_LOG_LINES {
            let state = cell(Some(&json!(state)));
            let alarms = cell(Some(&json!(alarms)));
            tracing::info!(name, %state, %alarms, reason, "{}", self.kind);
        }
    }

    /// For entries of a report. Those that have left it are `gone`. Says whether any has changed.
    fn compare(mut self, known: &mut HashMap<String, Option<u64>>, entries: Vec<Value>) -> bool {
        let mut old = std::mem::take(known);
        for entry in entries {
            let name = cell(entry.get("name").or(entry.get("address")));
            let key = format!("{name}\n{}\n{}", entry["ingress"], entry["id"]);
            let logged = digest((&entry["state"], &entry["reason"]));
            if old.remove(&key) != Some(logged) {
                self.note(&name, &entry["state"], (), entry["reason"].as_str());
            }
            known.insert(key, logged);
        }
        old.keys()
            .filter_map(|key| key.lines().next())
            .for_each(|name| self.note(name, "gone", (), None));
        self.changes > 0
    }
}

impl Drop for Journal {
    fn drop(&mut self) {
        if self.changes > MAX_LOG_LINES {
            tracing::warn!(
                kind = self.kind,
                count = self.changes - MAX_LOG_LINES,
                "more changes are not logged"
            );
        }
    }
}

pub(super) struct Watch {
    /// Readings come in their own time, so that a busy worker never holds up signalling.
    pub readings: mpsc::UnboundedReceiver<Readings>,
    sender: mpsc::UnboundedSender<Readings>,
    awaited: usize,
    /// This round has asked for the lines and the pseudowires below this id.
    next_id: u32,
    wall_seconds: u64,
    pseudowires: Journal,
    lines: Journal,
    /// The states and reasons that were last logged.
    uplinks: HashMap<String, Option<u64>>,
    neighbors: HashMap<String, Option<u64>>,
    lsps: HashMap<String, Option<u64>>,
    pub are_lsps_stale: bool,
    /// For each worker, the sheddings that have been logged, and whether the last has yet to end.
    sheddings: Vec<(u64, bool)>,
}

impl Watch {
    pub(super) fn new() -> Watch {
        let (sender, readings) = mpsc::unbounded_channel();
        Watch {
            readings,
            sender,
            awaited: 0,
            next_id: 0,
            wall_seconds: 0,
            pseudowires: Journal::of("pseudowire"),
            lines: Journal::of("line"),
            uplinks: HashMap::new(),
            neighbors: HashMap::new(),
            lsps: HashMap::new(),
            are_lsps_stale: false,
            sheddings: Vec::new(),
        }
    }

    /// For when ids are about to change hands.
    pub(super) fn discard_readings(&mut self) {
        (self.sender, self.readings) = mpsc::unbounded_channel();
        self.awaited = 0;
    }
}

impl Daemon {
    pub(super) fn begin_watch(&mut self) {
        let uplinks = self.config.uplinks.keys().enumerate().map(|(index, name)| {
            let (state, reason) = self.uplinks.state(index);
            json!({ "name": name, "state": state, "reason": reason })
        });
        Journal::of("uplink").compare(&mut self.watch.uplinks, uplinks.collect());
        let neighbors =
            self.agent.neighbors(clock::now()).iter().map(|neighbor| json!(neighbor)).collect();
        if Journal::of("neighbor").compare(&mut self.watch.neighbors, neighbors) {
            // A neighbour's reason is part of its pseudowires'.
            self.update_all();
        }
        if std::mem::take(&mut self.watch.are_lsps_stale) {
            let mut lsps = self.lsp_entries();
            lsps.retain(|lsp| lsp["role"] != "transit");
            Journal::of("lsp").compare(&mut self.watch.lsps, lsps);
        }
        let watch = &mut self.watch;
        if watch.awaited > 0 {
            return;
        }
        watch.wall_seconds =
            SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |time| time.as_secs());
        watch.next_id = 0;
        self.ask_for_readings();
    }

    /// Says when a worker has shed circuits, and when it has taken them all back.
    pub(super) fn log_shedding(&mut self) {
        self.watch.sheddings.resize(self.workers.len(), (0, false));
        for (worker, (logged_count, is_shedding)) in self.watch.sheddings.iter_mut().enumerate() {
            let (count, shed) = self.workers.shedding(worker);
            if std::mem::replace(logged_count, count) != count {
                *is_shedding = true;
                tracing::warn!(
                    worker,
                    shed,
                    "overloaded; the newest circuits are shed until there is room"
                );
            }
            if shed == 0 && std::mem::take(is_shedding) {
                tracing::info!(worker, "no circuit is shed any more");
            }
        }
    }

    fn ask_for_readings(&mut self) {
        let watch = &mut self.watch;
        let limit = self.lines.id_limit().max(self.pseudowires.id_limit());
        while watch.awaited < MAX_AWAITED && watch.next_id < limit {
            let ids = watch.next_id..watch.next_id + READS_PER_JOB as u32;
            watch.next_id = ids.end;
            for index in 0..self.workers.len() {
                let pseudowires = ids
                    .clone()
                    .filter_map(|id| self.pseudowires.by_id(id))
                    .filter(|(_, entry)| entry.worker == index);
                let lines = ids
                    .clone()
                    .filter_map(|id| self.lines.by_id(id))
                    .filter(|(_, entry)| entry.worker == index);
                let mut readings = Readings {
                    pseudowires: pseudowires.map(|(_, entry)| (entry.id, None)).collect(),
                    lines: lines
                        .map(|(name, entry)| LineReading {
                            id: entry.id,
                            has_reasons: !matches!(
                                self.config.lines[name].driver,
                                LineDriver::Pattern(_)
                            ),
                            health: None,
                        })
                        .collect(),
                };
                if readings.pseudowires.is_empty() && readings.lines.is_empty() {
                    continue;
                }
                let sender = watch.sender.clone();
                watch.awaited += 1;
                self.workers.tell(index, move |worker, now| {
                    readings.fill(&worker.engine, now);
                    let _ = sender.send(readings);
                });
            }
        }
    }

    pub(super) fn handle_readings(&mut self, Readings { pseudowires, lines }: Readings) {
        pseudowires.into_iter().for_each(|(id, status)| _ = self.judge_pseudowire(id, status));
        lines.into_iter().for_each(|line| _ = self.judge_line(line.id, line.health));
        self.watch.awaited -= 1;
        self.ask_for_readings();
        if self.watch.awaited == 0 {
            self.watch.pseudowires = Journal::of("pseudowire");
            self.watch.lines = Journal::of("line");
        }
    }

    fn judge_pseudowire(
        &mut self,
        id: PseudowireId,
        status: Option<PseudowireStatus>,
    ) -> Option<()> {
        let (name, entry) = self.pseudowires.by_id_mut(id.0)?;
        let status = status?;
        let old_alarms = entry.monitor.alarms();
        entry.monitor.observe(&status, &self.config.thresholds, self.watch.wall_seconds);
        let alarms = entry.monitor.alarms();
        let config = self.config.pseudowires.get(name)?;
        let (state, reason) = entry.reach.state(config, &status, self.workers.stray_label());
        let logged = digest((state, &reason));
        if std::mem::replace(&mut entry.logged, logged) != logged || alarms != old_alarms {
            self.watch.pseudowires.note(name, state, alarms, reason.as_deref());
        }
        if config.withdraw != Withdraw::Never || entry.withdrawal.is_withheld {
            let name = name.to_owned();
            self.judge_withdrawal(&name, &status);
        }
        Some(())
    }

    fn judge_line(&mut self, id: LineId, health: Option<LineHealth>) -> Option<()> {
        let (name, entry) = self.lines.by_id_mut(id.0)?;
        let LineHealth { alarm, clock, lacks_crc4, reason } = health?;
        entry.is_faulty = matches!(alarm, Some(Alarm::Los | Alarm::Ais | Alarm::Lof));
        let format = self.config.lines.get(name)?.setup.format;
        let reason = line_reason(format, alarm, lacks_crc4, reason.as_deref());
        let logged = digest((alarm.map(|alarm| alarm as u8), clock as u8, reason));
        (std::mem::replace(&mut entry.logged, logged) != logged)
            .then(|| self.watch.lines.note(name, clock, alarm, reason))
    }

    /// A row for each pseudowire, at far less cost than a report.
    pub(super) async fn overview(&self) -> Result<Value> {
        let entries = self
            .config
            .pseudowires
            .iter()
            .map(|(name, config)| (name, config, &self.pseudowires[name]));
        let places = entries.clone().map(|(_, config, entry)| {
            (entry.worker, (entry.id, self.lines[&config.circuit.lines[0]].id))
        });
        let statuses = self
            .workers
            .gather(places, |engine, (id, line), now| {
                Some((
                    engine.pseudowire_status(id, now)?,
                    engine.line_alarm(line),
                    engine.clock_status(line, now)?,
                ))
            })
            .await?;
        let word = |value: Value| cell(Some(&value));
        let rows: Vec<Row> = entries
            .zip(statuses)
            .filter_map(|((name, config, entry), status)| {
                let (status, line_alarm, clock) = status?;
                let (state, reason) =
                    entry.reach.state(config, &status, self.workers.stray_label());
                let defects = entry.monitor.alarms().into_iter().map(|defect| json!(defect));
                Some(Row {
                    name: name.clone(),
                    state: word(json!(state)),
                    reason,
                    alarms: line_alarm
                        .map(|alarm| json!(alarm))
                        .into_iter()
                        .chain(defects)
                        .map(word)
                        .collect(),
                    fill_us: status.fill.map(|fill| fill.mean_us),
                    buffer_us: config.circuit.treatment.jitter_buffer.as_secs_f64() * 1e6,
                    variation_p99_us: status.delay_variation.map(|variation| variation.p99_us),
                    clock: word(json!(clock.state)),
                    offset_ppm: clock.offset_ppm,
                    errored_seconds: entry.monitor.total().es,
                    unavailable_seconds: entry.monitor.total().uas,
                })
            })
            .collect();
        Ok(json!(rows))
    }
}
