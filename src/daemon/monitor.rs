//! Looks at everything once a second: feeds the alarms and the history, and logs what has changed.

use std::time::{SystemTime, UNIX_EPOCH};

use plesio_control::gmpls::Role;
use plesio_control::ldp::Agent;
use plesio_dataplane::{Alarm, PseudowireId, PseudowireStatus};
use plesio_nic::clock;

use super::circuits::Circuits;
use super::journal::{Entry, Journal, StateLog, digest};
use super::survey::Survey;
use super::uplinks::Uplinks;
use super::withdrawal::has_path_defect;
use crate::config::{Config, Labelling, LineDriver, Withdraw};
use crate::forwarder::{Forwarder, LineHealth, LineReading, Reader, Readings};
use crate::report::render::cell_of;
use crate::report::{LspReport, NeighborReport, TimeBaseReport, line_reason, pseudowire_state};

/// What the log has said of a worker's overloads.
#[derive(Clone, Default)]
struct LoggedShedding {
    count: u64,
    has_ended: bool,
}

pub(super) struct Monitor {
    /// That of the present round, while it lasts.
    survey: Option<Survey>,
    round: u32,
    is_paused: bool,
    /// When the round began, in seconds from 1970.
    wall_seconds: u64,
    pseudowires: Journal,
    lines: Journal,
    uplinks: StateLog,
    time_base: StateLog,
    neighbors: StateLog,
    lsps: StateLog,
    have_lsps_changed: bool,
    sheddings: Vec<LoggedShedding>,
}

impl Monitor {
    pub(super) fn new(workers: usize) -> Monitor {
        Monitor {
            survey: None,
            round: 0,
            is_paused: false,
            wall_seconds: 0,
            pseudowires: Journal::of("pseudowire"),
            lines: Journal::of("line"),
            uplinks: StateLog::of("uplink"),
            time_base: StateLog::of("time-base"),
            neighbors: StateLog::of("neighbor"),
            lsps: StateLog::of("lsp"),
            have_lsps_changed: false,
            sheddings: vec![LoggedShedding { count: 0, has_ended: true }; workers],
        }
    }

    /// Reads no circuit until [`resume`](Monitor::resume), and drops the readings that are on their way.
    pub(super) fn pause(&mut self) {
        self.is_paused = true;
        self.survey = None;
    }

    pub(super) fn resume(&mut self) {
        self.is_paused = false;
    }

    pub(super) fn log_uplinks(&mut self, uplinks: &Uplinks, config: &Config) {
        let entry = |(index, name): (usize, &String)| {
            let link = uplinks.state(index);
            Entry {
                name: name.clone(),
                identity: 0,
                state: cell_of(&link.state),
                reason: link.reason,
            }
        };
        self.uplinks.compare(config.uplinks.keys().enumerate().map(entry));
    }

    pub(super) fn log_time_base(&mut self, time_base: TimeBaseReport) {
        self.time_base.compare(std::iter::once(Entry {
            name: time_base.setting,
            identity: 0,
            state: cell_of(&time_base.source),
            reason: Some(time_base.reason),
        }));
    }

    /// Returns whether any has changed.
    pub(super) fn log_neighbors(&mut self, neighbors: &[NeighborReport]) -> bool {
        self.neighbors.compare(neighbors.iter().map(|neighbor| Entry {
            name: neighbor.address.to_string(),
            identity: 0,
            state: cell_of(&neighbor.state),
            reason: neighbor.reason.clone(),
        }))
    }

    pub(super) fn note_lsp_change(&mut self) {
        self.have_lsps_changed = true;
    }

    /// Calls `lsps` only if one has changed.
    pub(super) fn log_lsps(&mut self, lsps: impl FnOnce() -> Vec<LspReport>) {
        if !std::mem::take(&mut self.have_lsps_changed) {
            return;
        }
        let ours = lsps().into_iter().filter(|lsp| lsp.role != Role::Transit);
        self.lsps.compare(ours.map(|lsp| Entry {
            name: lsp.name,
            identity: u64::from(lsp.ingress.to_bits()) << 16 | u64::from(lsp.id),
            state: cell_of(&lsp.state),
            reason: lsp.reason,
        }));
    }

    /// Says when a worker has shed circuits, and when it has taken them all back.
    pub(super) fn log_shedding(&mut self, forwarder: &Forwarder) {
        for (worker, logged) in self.sheddings.iter_mut().enumerate() {
            let (count, shed) = forwarder.shedding(worker);
            if count != logged.count {
                *logged = LoggedShedding { count, has_ended: false };
                tracing::warn!(
                    worker,
                    shed,
                    "overloaded; the newest circuits are shed until there is room"
                );
            }
            if shed == 0 && !logged.has_ended {
                logged.has_ended = true;
                tracing::info!(worker, "no circuit is shed any more");
            }
        }
    }

    /// Asks for the first readings of every circuit, unless the last round is still going on.
    pub(super) fn begin_round(
        &mut self,
        circuits: &Circuits,
        forwarder: &mut Forwarder,
        config: &Config,
    ) {
        if self.is_paused || self.survey.is_some() {
            return;
        }
        self.round = self.round.wrapping_add(1);
        self.wall_seconds =
            SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |time| time.as_secs());
        let mut survey = Survey::new(Reader::Monitor(self.round));
        survey.pseudowires = 0..circuits.pseudowires.id_limit();
        survey.lines = 0..circuits.lines.id_limit();
        // Only the driver's reason is needed, and a pattern has none.
        survey.wants_status = |driver| !matches!(driver, LineDriver::Pattern(_));
        self.go_on_with(survey, circuits, forwarder, config);
    }

    fn go_on_with(
        &mut self,
        mut survey: Survey,
        circuits: &Circuits,
        forwarder: &mut Forwarder,
        config: &Config,
    ) {
        survey.ask(circuits, forwarder, config);
        if survey.is_done() {
            self.pseudowires.close();
            self.lines.close();
        } else {
            self.survey = Some(survey);
        }
    }

    pub(super) fn handle_readings(
        &mut self,
        readings: Readings,
        circuits: &mut Circuits,
        ldp: &mut Agent,
        forwarder: &mut Forwarder,
        config: &Config,
    ) {
        let Some(mut survey) = self.survey.take_if(|it| it.reader == readings.reader) else {
            return;
        };
        survey.note_answer();
        for reading in readings.pseudowires {
            let Some(status) = &reading.status else { continue };
            self.judge_pseudowire(reading.id, status, circuits, forwarder, config);
            judge_withdrawal(reading.id, status, circuits, ldp, config);
        }
        for reading in readings.lines {
            self.judge_line(reading, circuits, config);
        }
        self.go_on_with(survey, circuits, forwarder, config);
    }

    fn judge_pseudowire(
        &mut self,
        id: PseudowireId,
        status: &PseudowireStatus,
        circuits: &mut Circuits,
        forwarder: &Forwarder,
        config: &Config,
    ) {
        let Some((name, entry)) = circuits.pseudowires.by_id_mut(id.0) else { return };
        let old_alarms = entry.monitor.alarms();
        entry.monitor.observe(status, &config.thresholds, self.wall_seconds);
        let alarms = entry.monitor.alarms();
        let pseudowire = &config.pseudowires[name];
        let (state, reason) =
            pseudowire_state(pseudowire, &entry.signalling, status, forwarder.stray_label());
        let logged = Some(digest((state, &reason)));
        if entry.logged != logged || alarms != old_alarms {
            entry.logged = logged;
            self.pseudowires.note(name, state, alarms, reason.as_deref());
        }
    }

    fn judge_line(&mut self, reading: LineReading, circuits: &mut Circuits, config: &Config) {
        let Some((name, entry)) = circuits.lines.by_id_mut(reading.id.0) else { return };
        let Some(LineHealth { alarm, clock, lacks_crc4 }) = reading.health else { return };
        entry.is_faulty = matches!(alarm, Some(Alarm::Los | Alarm::Ais | Alarm::Lof));
        let of_driver = reading.status.and_then(|status| status.driver.reason);
        let format = config.lines[name].setup.format;
        let reason = line_reason(format, alarm, lacks_crc4, of_driver.as_deref());
        let logged = Some(digest((alarm.map(|alarm| alarm as u8), clock.state as u8, reason)));
        if entry.logged != logged {
            entry.logged = logged;
            self.lines.note(name, clock.state, alarm, reason);
        }
    }
}

/// Has LDP withhold a pseudowire's label, or offer it again, where the config asks for that.
fn judge_withdrawal(
    id: PseudowireId,
    status: &PseudowireStatus,
    circuits: &mut Circuits,
    ldp: &mut Agent,
    config: &Config,
) {
    let Some((name, entry)) = circuits.pseudowires.by_id_mut(id.0) else { return };
    let config = &config.pseudowires[name];
    let Labelling::Ldp { id, .. } = &config.labelling else { return };
    let has_line_fault = || config.circuit.lines.iter().any(|line| circuits.lines[line].is_faulty);
    let is_withheld = match config.withdraw {
        Withdraw::Never => false,
        Withdraw::OnLineFault => {
            has_line_fault() && ldp.binding(config.peer, id).uses_withdraw_method
        }
        Withdraw::OnFailure => {
            let is_signalled = entry.signalling.out_label.is_some();
            entry.withdrawal.after_second(has_line_fault(), is_signalled && has_path_defect(status))
        }
    };
    if entry.withdrawal.is_withheld != is_withheld {
        entry.withdrawal.is_withheld = is_withheld;
        ldp.withhold(config.peer, id, is_withheld, clock::now());
    }
}
