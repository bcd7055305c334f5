//! One worker: its loop, and what it does between the engine's turns.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, AtomicUsize, Ordering};
use std::task::Waker;
use std::time::Duration;

use crossbeam_queue::ArrayQueue;
use hdrhistogram::Histogram;
use plesio_dataplane::{
    Engine, Forwarding, Label, Line, LineId, LineSetup, Percentiles, PseudowireId, PseudowireSetup,
    Time, UplinkId,
};
use plesio_nic::line::pattern::percentiles;
use plesio_nic::scheduling::Rest;
use plesio_nic::uplink::Port;
use plesio_nic::uplink::recorder::Recorder;
use plesio_nic::{Doorbell, clock};
use serde::Serialize;

use super::overload::{Overload, Verdict, Work};
use super::seniority::{Circuit, Seniority};
use super::sleeper::Sleeper;

/// The longest that jobs keep a worker from its circuits.
pub(super) const JOB_TIME: Duration = Duration::from_micros(100);
/// A worker that is this far behind is overloaded, or was kept from running.
const OVERLOAD: Duration = Duration::from_millis(20);
const TIME_TO_WAKE: Duration = Duration::from_micros(100);
const LOAD_WINDOW: Duration = Duration::from_secs(1);
/// How often a worker with nothing due looks whether it can take circuits back.
const REVIEW_INTERVAL: Duration = Duration::from_millis(100);

pub(super) type Job = Box<dyn FnOnce(&mut Worker, Time) + Send>;

/// What a worker shares with the control thread.
pub(super) struct Mailbox {
    pub jobs: ArrayQueue<Job>,
    pub doorbell: Arc<Doorbell>,
    pub is_stopping: AtomicBool,
    /// The jobs are to wait; see [`Workers::hold`](super::Workers::hold).
    pub is_held: AtomicBool,
    /// How often it has shed circuits, and how many are shed now.
    pub sheddings: AtomicU64,
    pub shed: AtomicUsize,
    /// The engine's [`stray_label`](Engine::stray_label), or 0.
    pub stray_label: AtomicU32,
}

impl Mailbox {
    fn has_jobs(&self) -> bool {
        !self.is_held.load(Ordering::SeqCst) && !self.jobs.is_empty()
    }
}

/// How a worker waits.
#[derive(Clone, Copy)]
pub(super) struct Habits {
    pub is_busy: bool,
    /// It runs in real time, and must leave some of its core to the host.
    pub must_rest: bool,
}

pub(crate) struct Worker {
    pub engine: Engine,
    /// Nanoseconds from each deadline to the turn that met it.
    pub lateness: Histogram<u64>,
    waker: Waker,
    sleeper: Sleeper,
    due: Option<Time>,
    overloads: u64,
    sheddings: u64,
    is_behind: bool,
    load: f64,
    window_start: Time,
    asleep: Duration,
    rest: Option<Rest>,
    overload: Overload,
    seniority: Seniority,
    /// The cost up to which circuits are being taken back.
    restoring_to: Option<f64>,
}

#[derive(Serialize)]
pub(crate) struct WorkerStatus {
    /// The share of the last second that it was awake.
    pub load: f64,
    pub lateness: Percentiles,
    pub overloads: u64,
    pub overloaded: bool,
    pub shed: usize,
}

impl Worker {
    pub(super) fn new(
        ports: Vec<Port>,
        doorbell: Arc<Doorbell>,
        mut sleeper: Sleeper,
        now: Time,
    ) -> Worker {
        let mut engine = Engine::default();
        for port in ports {
            engine.add_uplink(port.driver);
            sleeper.uplinks.push(port.wakers);
        }
        Worker {
            engine,
            lateness: Histogram::new_with_max(60_000_000_000, 2).expect("the bounds are valid"),
            waker: doorbell.into(),
            sleeper,
            due: None,
            overloads: 0,
            sheddings: 0,
            is_behind: false,
            load: 0.0,
            window_start: now,
            asleep: Duration::ZERO,
            rest: None,
            overload: Overload::new(now),
            seniority: Seniority::default(),
            restoring_to: None,
        }
    }

    pub(crate) fn status(&self, now: Time) -> WorkerStatus {
        let is_stale = now.since(self.window_start) > 2 * LOAD_WINDOW;
        WorkerStatus {
            load: if is_stale { self.window_load(now) } else { self.load },
            lateness: percentiles(&self.lateness),
            overloads: self.overloads,
            overloaded: self.is_overloaded(),
            shed: self.seniority.shed_count(),
        }
    }

    fn is_overloaded(&self) -> bool {
        self.is_behind || self.seniority.shed_count() > 0
    }

    fn window_load(&self, now: Time) -> f64 {
        (1.0 - self.asleep.div_duration_f64(now.since(self.window_start))).clamp(0.0, 1.0)
    }

    /// Returns the port that it had, for closing that may block.
    pub(super) fn exchange_port(&mut self, id: UplinkId, port: Port) -> Option<Port> {
        let wakers = std::mem::replace(self.sleeper.uplinks.get_mut(id.0 as usize)?, port.wakers);
        let driver = self.engine.swap_uplink_driver(id, |mut driver| {
            let old = Recorder::exchange(&mut driver, port.driver);
            (driver, old)
        })?;
        Some(Port { driver, wakers })
    }

    /// `cost` is its estimated share of a core, while it has no pseudowire.
    pub(crate) fn add_line(
        &mut self,
        id: LineId,
        setup: LineSetup,
        mut driver: Box<dyn Line>,
        start: Time,
        cost: f32,
    ) {
        driver.set_waker(self.waker.clone());
        self.engine.add_line(id, setup, driver, start).expect("the id is free");
        self.enlist(Circuit::Line(id), cost);
    }

    /// Returns the driver, for closing it may block.
    pub(crate) fn remove_line(&mut self, id: LineId) -> Option<Box<dyn Line>> {
        self.discharge(Circuit::Line(id));
        self.overload.relieve(clock::now());
        self.engine.remove_line(id)
    }

    /// The other circuits play on while a deep buffer gets its memory.
    pub(crate) fn add_pseudowire(&mut self, id: PseudowireId, setup: PseudowireSetup, cost: f32) {
        self.between_turns(|engine| engine.make_room_for(&setup));
        let lines = setup.lines.clone();
        self.engine.add_pseudowire(id, setup, clock::now()).expect("the config was checked");
        lines.iter().for_each(|line| self.discharge(Circuit::Line(*line)));
        if self.enlist(Circuit::Pseudowire(id), cost) {
            lines.iter().for_each(|line| self.engine.restore_line(*line, clock::now()));
        }
    }

    /// Each of its lines comes with its cost, in case it is left without a pseudowire.
    pub(crate) fn remove_pseudowire(&mut self, id: PseudowireId, lines: &[(LineId, f32)]) {
        self.engine.retire_pseudowire(id);
        self.discharge(Circuit::Pseudowire(id));
        self.overload.relieve(clock::now());
        for &(line, cost) in lines {
            if !self.engine.has_pseudowire_on(line) && self.enlist(Circuit::Line(line), cost) {
                self.engine.restore_line(line, clock::now());
            }
        }
        self.between_turns(Engine::return_room);
    }

    /// `begins` says that it has had no route until now, and so has cost little.
    pub(crate) fn set_forwarding(
        &mut self,
        id: PseudowireId,
        forwarding: &Forwarding,
        begins: bool,
        now: Time,
    ) {
        self.engine.set_forwarding(id, forwarding, now);
        if begins {
            self.overload.note_start(self.seniority.cost_of(Circuit::Pseudowire(id)));
        }
    }

    /// Repeats `step` until it returns false, and keeps the circuits on time meanwhile.
    fn between_turns(&mut self, mut step: impl FnMut(&mut Engine) -> bool) {
        while step(&mut self.engine) {
            self.engine.read_devices(clock::now());
            self.turn(clock::now());
            self.rest_if_owed(clock::now());
        }
    }

    /// Returns whether the newcomer runs.
    fn enlist(&mut self, circuit: Circuit, cost: f32) -> bool {
        let may_run = self.seniority.add(circuit, cost);
        self.overload.note_start(self.seniority.cost_of(circuit));
        if !may_run {
            self.shed(circuit, clock::now());
        }
        may_run
    }

    fn discharge(&mut self, circuit: Circuit) {
        self.overload.note_stop(self.seniority.cost_of(circuit));
        self.seniority.remove(circuit);
    }

    fn shed(&mut self, circuit: Circuit, now: Time) {
        match circuit {
            Circuit::Line(id) => self.engine.shed_line(id),
            Circuit::Pseudowire(id) => self.engine.shed_pseudowire(id, now),
        }
    }

    fn restore(&mut self, circuit: Circuit, now: Time) {
        self.overload.note_restored(self.seniority.cost_of(circuit), now);
        match circuit {
            Circuit::Line(id) => self.engine.restore_line(id, now),
            Circuit::Pseudowire(id) => self.engine.restore_pseudowire(id, now),
        }
    }

    fn turn(&mut self, now: Time) {
        let was_overloaded = self.is_overloaded();
        let lateness = self.due.filter(|due| *due <= now).map(|due| now.since(due));
        self.account(lateness, now);
        self.fit_load(lateness.unwrap_or_default(), now);
        self.overloads += u64::from(self.is_overloaded() && !was_overloaded);
        self.due = self.engine.turn_with_clock(now, &clock::now);
    }

    fn account(&mut self, lateness: Option<Duration>, now: Time) {
        if let Some(lateness) = lateness {
            self.lateness.saturating_record(lateness.as_nanos() as u64);
            // It takes catching up, not a dip below the mark, to end an overload.
            self.is_behind = lateness > if self.is_behind { OVERLOAD / 4 } else { OVERLOAD };
        }
        if now.since(self.window_start) >= LOAD_WINDOW {
            self.load = self.window_load(now);
            self.window_start = now;
            self.asleep = Duration::ZERO;
        }
    }

    /// Sheds circuits, or takes them back.
    fn fit_load(&mut self, lateness: Duration, now: Time) {
        let cost = self.seniority.running_cost();
        let has_shed = self.seniority.shed_count() > 0;
        let smallest_buffer = self.engine.smallest_buffer().unwrap_or(OVERLOAD);
        match self.overload.observe(now, lateness, Work { cost, has_shed, smallest_buffer }) {
            Some(Verdict::Keep(kept)) => {
                self.restoring_to = None;
                while let Some(circuit) = self.seniority.shed_down_to(kept) {
                    self.shed(circuit, now);
                }
                self.overload.note_stop(cost - self.seniority.running_cost());
                self.sheddings += u64::from(self.seniority.running_cost() < cost);
            }
            Some(Verdict::Grow { cost, has_room }) => {
                self.restoring_to = Some(cost);
                // The estimates say little about how one circuit compares with a few small ones.
                if has_room && let Some(circuit) = self.seniority.restore_up_to(f64::INFINITY) {
                    self.restore(circuit, now);
                }
            }
            None => {}
        }
        // One in each turn, so that the others do not wait.
        match self.restoring_to.and_then(|limit| self.seniority.restore_up_to(limit)) {
            Some(circuit) => self.restore(circuit, now),
            None => self.restoring_to = None,
        }
    }

    fn rest_if_owed(&mut self, now: Time) -> Time {
        let Some(rest) = &mut self.rest else { return now };
        let woken = rest.take_if_owed(now);
        self.asleep += woken.since(now);
        woken
    }

    fn run_jobs(&mut self, mailbox: &Mailbox, mut now: Time) -> Time {
        let start = now;
        while now.since(start) < JOB_TIME
            && mailbox.has_jobs()
            && let Some(job) = mailbox.jobs.pop()
        {
            job(self, now);
            now = clock::now();
        }
        now
    }

    pub(super) fn run(mut self, mailbox: &Mailbox, habits: Habits) {
        let mut now = clock::now();
        self.rest = habits.must_rest.then(|| Rest::new(now));
        loop {
            let was_rung = mailbox.doorbell.is_ringing();
            if was_rung {
                mailbox.doorbell.answer();
                self.engine.read_devices(now);
            }
            if mailbox.is_stopping.load(Ordering::Relaxed) {
                return;
            }
            now = self.run_jobs(mailbox, now);
            let was_idle = !was_rung && self.due.is_none_or(|due| due > now);
            self.turn(now);
            mailbox.sheddings.store(self.sheddings, Ordering::Relaxed);
            mailbox.shed.store(self.seniority.shed_count(), Ordering::Relaxed);
            let stray_label = self.engine.stray_label(now).map_or(0, Label::value);
            mailbox.stray_label.store(stray_label, Ordering::Relaxed);
            let has_caught_up = self.due.is_none_or(|due| due > now) && !mailbox.has_jobs();
            let turned_at = std::mem::replace(&mut now, clock::now());
            if habits.is_busy && was_idle {
                self.overload.idled(now.since(turned_at));
            } else if has_caught_up && !habits.is_busy {
                now = self.sleep(now);
            }
            now = self.rest_if_owed(now);
        }
    }

    fn sleep(&mut self, now: Time) -> Time {
        let review = (self.seniority.shed_count() > 0).then(|| now + REVIEW_INTERVAL);
        let woken = self.sleeper.wait(self.due.or(review), now);
        self.asleep += woken.since(now);
        // Waiting for a core, well after something is due, is no sign of room.
        let idle_until = self.due.map_or(woken, |due| woken.min(due + TIME_TO_WAKE));
        self.overload.idled(idle_until.since(now));
        if let Some(rest) = &mut self.rest {
            rest.slept(now, woken);
        }
        woken
    }
}
