//! One worker: its loop, and what it does between the engine's turns.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, AtomicUsize, Ordering};
use std::time::Duration;

use hdrhistogram::Histogram;
use plesio_dataplane::{
    Engine, Forwarding, Label, Line, LineId, LineSetup, PseudowireId, PseudowireSetup, Time,
    UplinkId,
};
use plesio_nic::line::pattern::{counts, percentiles};
use plesio_nic::scheduling::Rest;
use plesio_nic::uplink::Port;
use plesio_nic::uplink::recorder::Recorder;
use plesio_nic::{Doorbell, clock};

use super::command::Cost;
use super::event::WorkerStatus;
use super::overload::{Overload, Verdict, Work};
use super::seniority::{Circuit, Seniority};
use super::sleeper::{Sleeper, batch_period};

/// The longest that commands keep a worker from its circuits.
const COMMAND_TIME: Duration = Duration::from_micros(100);
/// While circuits are due, commands wait this long for them. Were they to take their time in each
/// turn, a few hundred circuits would fall behind.
const COMMAND_PATIENCE: Duration = Duration::from_millis(2);
/// A worker that is this far behind is overloaded, or was kept from running.
const OVERLOAD: Duration = Duration::from_millis(20);
const TIME_TO_WAKE: Duration = Duration::from_micros(100);
const LOAD_WINDOW: Duration = Duration::from_secs(1);
/// How often a worker with nothing due looks whether it can take circuits back.
const REVIEW_INTERVAL: Duration = Duration::from_millis(100);

/// Where a worker's commands come from.
pub(super) trait Commands {
    fn is_empty(&self) -> bool;

    fn execute_next(&mut self, worker: &mut Worker, now: Time);
}

/// What a worker and the control thread can read of each other at any time.
#[derive(Default)]
pub(super) struct Gauges {
    pub is_stopping: AtomicBool,
    /// How often it has shed circuits, and how many are shed now.
    pub sheddings: AtomicU64,
    pub shed: AtomicUsize,
    /// The engine's [`stray_label`](Engine::stray_label), or 0.
    pub stray_label: AtomicU32,
}

/// How a worker waits.
#[derive(Clone, Copy)]
pub(super) struct Waiting {
    pub is_busy: bool,
    /// It runs in real time, and must leave some of its core to the host.
    pub must_rest: bool,
}

pub(super) struct Worker {
    pub engine: Engine,
    index: usize,
    lines: usize,
    /// Nanoseconds from each deadline to the turn that met it.
    lateness: Histogram<u64>,
    doorbell: Arc<Doorbell>,
    gauges: Arc<Gauges>,
    sleeper: Sleeper,
    due: Option<Time>,
    /// The last turn left nothing that was due.
    has_caught_up: bool,
    /// When commands last had their time.
    commanded_at: Time,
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

impl Worker {
    pub(super) fn new(
        index: usize,
        uplinks: Vec<Port>,
        doorbell: Arc<Doorbell>,
        gauges: Arc<Gauges>,
        mut sleeper: Sleeper,
        now: Time,
    ) -> Worker {
        let mut engine = Engine::default();
        for share in uplinks {
            engine.add_uplink(share.driver);
            sleeper.uplinks.push(share.wakers);
        }
        Worker {
            engine,
            lateness: Histogram::new_with_max(60_000_000_000, 2).expect("the bounds are valid"),
            index,
            lines: 0,
            doorbell,
            gauges,
            sleeper,
            due: None,
            has_caught_up: true,
            commanded_at: now,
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

    pub(super) fn status(&self, now: Time) -> WorkerStatus {
        let is_stale = now.since(self.window_start) > 2 * LOAD_WINDOW;
        WorkerStatus {
            index: self.index,
            load: if is_stale { self.window_load(now) } else { self.load },
            lateness: percentiles(&self.lateness),
            overloads: self.overloads,
            is_overloaded: self.is_overloaded(),
            shed: self.seniority.shed_count(),
            uplinks: self.uplink_ids().filter_map(|id| self.engine.uplink_status(id)).collect(),
        }
    }

    pub(super) fn lateness_counts(&self) -> Vec<(u64, u64)> {
        counts(&self.lateness)
    }

    pub(super) fn uplink_ids(&self) -> impl Iterator<Item = UplinkId> + use<> {
        (0..self.sleeper.uplinks.len() as u32).map(UplinkId)
    }

    fn is_overloaded(&self) -> bool {
        self.is_behind || self.seniority.shed_count() > 0
    }

    fn window_load(&self, now: Time) -> f64 {
        (1.0 - self.asleep.div_duration_f64(now.since(self.window_start))).clamp(0.0, 1.0)
    }

    /// Returns the share that it had.
    pub(super) fn replace_uplink(&mut self, id: UplinkId, share: Port) -> Option<Port> {
        let wakers = std::mem::replace(self.sleeper.uplinks.get_mut(id.0 as usize)?, share.wakers);
        let driver = self.engine.swap_uplink_driver(id, |mut driver| {
            let old = Recorder::exchange(&mut driver, share.driver);
            (driver, old)
        })?;
        Some(Port { driver, wakers })
    }

    pub(super) fn add_line(
        &mut self,
        id: LineId,
        setup: LineSetup,
        mut driver: Box<dyn Line>,
        start: Time,
        cost: Cost,
    ) {
        driver.set_waker(self.doorbell.clone().into());
        self.engine.add_line(id, setup, driver, start).expect("the id is free");
        self.lines += 1;
        self.admit(Circuit::Line(id), cost);
    }

    pub(super) fn remove_line(&mut self, id: LineId) -> Option<Box<dyn Line>> {
        self.lines -= 1;
        self.dismiss(Circuit::Line(id));
        self.overload.relieve(clock::now());
        self.engine.remove_line(id)
    }

    /// The other circuits play on while a deep buffer gets its memory.
    pub(super) fn add_pseudowire(&mut self, id: PseudowireId, setup: PseudowireSetup, cost: Cost) {
        self.between_turns(|engine| engine.make_room_for(&setup));
        let lines = setup.lines.clone();
        self.engine.add_pseudowire(id, setup, clock::now()).expect("the config was checked");
        for line in &lines {
            self.dismiss(Circuit::Line(*line));
        }
        if self.admit(Circuit::Pseudowire(id), cost) {
            for line in lines {
                self.engine.restore_line(line, clock::now());
            }
        }
    }

    pub(super) fn remove_pseudowire(&mut self, id: PseudowireId, lines: &[(LineId, Cost)]) {
        self.engine.retire_pseudowire(id);
        self.dismiss(Circuit::Pseudowire(id));
        self.overload.relieve(clock::now());
        for &(line, cost) in lines {
            if !self.engine.has_pseudowire_on(line) && self.admit(Circuit::Line(line), cost) {
                self.engine.restore_line(line, clock::now());
            }
        }
        self.between_turns(Engine::return_room);
    }

    pub(super) fn set_forwarding(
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

    /// Counts a new circuit into the load. Returns whether it runs, and is not shed at once.
    fn admit(&mut self, circuit: Circuit, cost: Cost) -> bool {
        let may_run = self.seniority.add(circuit, cost);
        self.overload.note_start(self.seniority.cost_of(circuit));
        if !may_run {
            self.shed(circuit, clock::now());
        }
        may_run
    }

    /// Counts a circuit out of the load.
    fn dismiss(&mut self, circuit: Circuit) {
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
        self.has_caught_up = self.due.is_none_or(|due| due > now);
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

    /// Returns the time at which it has finished.
    fn execute_commands(&mut self, commands: &mut impl Commands, mut now: Time) -> Time {
        if !self.has_caught_up && now.since(self.commanded_at) < COMMAND_PATIENCE {
            return now;
        }
        let start = now;
        while now.since(start) < COMMAND_TIME && !commands.is_empty() {
            commands.execute_next(self, now);
            now = clock::now();
        }
        self.commanded_at = now;
        now
    }

    fn publish_gauges(&self, now: Time) {
        let stray_label = self.engine.stray_label(now).map_or(0, Label::value);
        self.gauges.sheddings.store(self.sheddings, Ordering::Relaxed);
        self.gauges.shed.store(self.seniority.shed_count(), Ordering::Relaxed);
        self.gauges.stray_label.store(stray_label, Ordering::Relaxed);
    }

    pub(super) fn run(mut self, commands: &mut impl Commands, waiting: Waiting) {
        let mut now = clock::now();
        self.rest = waiting.must_rest.then(|| Rest::new(now));
        loop {
            let was_rung = self.doorbell.is_ringing();
            if was_rung {
                self.doorbell.answer();
                self.engine.read_devices(now);
            }
            if self.gauges.is_stopping.load(Ordering::Relaxed) {
                return;
            }
            now = self.execute_commands(commands, now);
            let was_idle = !was_rung && self.due.is_none_or(|due| due > now);
            self.turn(now);
            self.publish_gauges(now);
            let turned_at = now;
            now = clock::now();
            if waiting.is_busy && was_idle {
                self.overload.idled(now.since(turned_at));
            } else if self.has_caught_up && commands.is_empty() && !waiting.is_busy {
                now = self.sleep(now);
            }
            now = self.rest_if_owed(now);
        }
    }

    fn sleep(&mut self, now: Time) -> Time {
        let review = (self.seniority.shed_count() > 0).then(|| now + REVIEW_INTERVAL);
        let period = batch_period(self.lines, self.engine.smallest_buffer());
        let woken = self.sleeper.wait(self.due.or(review), period, now);
        self.asleep += woken.since(now);
        // Waiting for a core, well after something is due, is no sign of room.
        let idle_until = self.due.map_or(woken, |due| woken.min(due + period + TIME_TO_WAKE));
        self.overload.idled(idle_until.since(now));
        if let Some(rest) = &mut self.rest {
            rest.slept(now, woken);
        }
        woken
    }
}
