//! Decides when a worker has too much to do, and when it can take more again.
//!
//! A pause of the host puts a worker behind in one jump, which it then makes up. An overload puts
//! it further behind with each turn. So only a little of each turn's loss counts as strain, and all
//! of each turn's gain counts against it. After a pause the worker first receives the packets that
//! have piled up, and falls further behind meanwhile. That is excused, for as long as the pause was.
//!
//! A host that runs slowly for a few milliseconds looks the same as an overload. So a little
//! strain is enough only while new circuits may be its cause; otherwise it takes a lot.

use std::time::Duration;

use plesio_dataplane::Time;

/// The most that one turn adds to the strain.
const STRAIN_PER_TURN: Duration = Duration::from_micros(300);
/// A turn that loses this much has met a pause; and the most that a pause excuses.
const PAUSES: (Duration, Duration) = (Duration::from_millis(1), Duration::from_millis(20));
/// The strain that is an overload: with new circuits under suspicion, and without.
const LEAST_STRAIN: Duration = Duration::from_millis(1);
const LASTING_STRAIN: Duration = Duration::from_millis(30);
/// With no older circuits to protect, new ones are suspected only if they would fill the core at
/// this many times their estimated cost.
const DOUBT: f64 = 3.0;
/// Less than any circuit, and more than rounding leaves of a sum.
const NEGLIGIBLE_COST: f64 = 1e-6;
/// Of the work that a strained worker was getting done, it keeps this share.
const KEPT_SHARE: f64 = 0.6;
/// Of circuits that have run well before, it keeps at least this share at each step.
const LEAST_KEPT_SHARE: f64 = 0.3;
/// A worker that other programs keep from running gains whenever it runs. It is found out by
/// staying this far behind for this long, and then keeps this share.
const STARVED: (Duration, Duration, f64) =
    (Duration::from_millis(20), Duration::from_secs(1), 0.75);
/// Circuits are taken back up to this load, which leaves room to catch up after a pause.
const HIGHEST_LOAD: f64 = 0.7;
const LOAD_WINDOW: Duration = Duration::from_millis(100);
/// The wait before circuits are taken back. It doubles each time that doing so overloads the worker.
const WAITS: (Duration, Duration) = (Duration::from_millis(500), Duration::from_secs(60));
/// An overload this soon after circuits were taken back is put down to them.
const PROBATION: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Verdict {
    /// Shed circuits until the rest cost no more than this.
    Keep(f64),
    /// Take circuits back up to this cost, and at least one if `has_room`.
    Grow { cost: f64, has_room: bool },
}

/// What a worker has to do.
#[derive(Clone, Copy)]
pub(super) struct Work {
    /// The estimated share of a core, for the circuits that run.
    pub cost: f64,
    pub has_shed: bool,
    pub smallest_buffer: Duration,
}

/// How far behind the worker was at some time.
#[derive(Clone, Copy)]
struct Mark {
    time: Time,
    lateness: Duration,
}

pub(super) struct Overload {
    strain: Duration,
    last_lateness: Duration,
    /// The loss that the last pause may yet cause.
    excused: Duration,
    strained_since: Mark,
    starved_since: Option<Mark>,
    window_start: Time,
    idle: Duration,
    wait: Duration,
    waits_until: Time,
    /// When circuits were last taken back.
    restored_at: Option<Time>,
    /// That of the last window.
    load: f64,
    /// The estimated cost of the circuits that have started since the worker last carried all of
    /// its circuits for a whole window, and whether any did in this one.
    new_cost: f64,
    has_grown: bool,
}

impl Overload {
    pub(super) fn new(now: Time) -> Overload {
        Overload {
            strain: Duration::ZERO,
            last_lateness: Duration::ZERO,
            excused: Duration::ZERO,
            strained_since: Mark { time: now, lateness: Duration::ZERO },
            starved_since: None,
            window_start: now,
            idle: Duration::ZERO,
            wait: WAITS.0,
            waits_until: now,
            restored_at: None,
            load: 0.0,
            new_cost: 0.0,
            has_grown: false,
        }
    }

    /// Notes time in which nothing was due.
    pub(super) fn idled(&mut self, time: Duration) {
        self.idle += time;
    }

    /// Circuits have been removed, so there may be room at once.
    pub(super) fn relieve(&mut self, now: Time) {
        self.wait = WAITS.0;
        self.waits_until = self.waits_until.min(now + WAITS.0);
    }

    /// A circuit with this estimated share of a core has begun to run, or to send.
    pub(super) fn note_start(&mut self, cost: f64) {
        self.new_cost += cost;
        self.has_grown |= cost > 0.0;
    }

    /// The opposite: it has been shed or removed.
    pub(super) fn note_stop(&mut self, cost: f64) {
        self.new_cost = (self.new_cost - cost).max(0.0);
    }

    pub(super) fn note_restored(&mut self, cost: f64, now: Time) {
        self.note_start(cost);
        self.restored_at = Some(now);
    }

    /// Call it before each turn, with how late that is.
    pub(super) fn observe(&mut self, now: Time, lateness: Duration, work: Work) -> Option<Verdict> {
        // Packets wait half of the buffer, and the circuits that stay must not use all of that.
        let early_limit = (work.smallest_buffer / 4).saturating_sub(LEAST_STRAIN).max(LEAST_STRAIN);
        let late_limit = early_limit.max(LASTING_STRAIN);
        let has_elders = work.has_shed || work.cost - self.new_cost > NEGLIGIBLE_COST;
        let is_plausible = has_elders || self.load + DOUBT * self.new_cost > 1.0;
        let suspects_newcomers = self.new_cost > NEGLIGIBLE_COST && is_plausible;
        let mark = Mark { time: now, lateness };
        let strained =
            self.judge_strain(mark, if suspects_newcomers { early_limit } else { late_limit });
        let kept = match (strained, self.judge_starvation(mark, late_limit)) {
            (Some(share), _) if suspects_newcomers => {
                (share * work.cost).max(work.cost - self.new_cost + NEGLIGIBLE_COST / 2.0)
            }
            // Playout stands still while a backlog is received, which hides the worker's speed.
            (Some(share), _) | (None, Some(share)) => share.max(LEAST_KEPT_SHARE) * work.cost,
            (None, None) => return self.judge_load(now, work),
        };
        if self.restored_at.take().is_some_and(|time| now.since(time) < PROBATION) {
            self.wait = (2 * self.wait).min(WAITS.1);
        }
        self.waits_until = now + self.wait;
        self.strain = Duration::ZERO;
        self.strained_since = mark;
        self.starved_since = None;
        Some(Verdict::Keep(kept))
    }

    fn judge_strain(&mut self, mark: Mark, limit: Duration) -> Option<f64> {
        let last = std::mem::replace(&mut self.last_lateness, mark.lateness);
        let loss = self.excuse(mark.lateness.saturating_sub(last)).min(STRAIN_PER_TURN);
        let gain = last.saturating_sub(mark.lateness);
        self.excused = self.excused.min(mark.lateness);
        self.strain = (self.strain + loss).saturating_sub(gain);
        if self.strain.is_zero() {
            self.strained_since = mark;
        }
        if self.strain <= limit {
            return None;
        }
        let lost = mark.lateness.saturating_sub(self.strained_since.lateness);
        let speed = 1.0 - lost.div_duration_f64(mark.time.since(self.strained_since.time));
        Some(KEPT_SHARE * speed.clamp(0.0, 1.0))
    }

    /// The part of one turn's loss that is not the backlog of a pause.
    fn excuse(&mut self, loss: Duration) -> Duration {
        let (shortest, longest) = PAUSES;
        if loss >= shortest {
            self.excused = loss.min(longest);
            return loss;
        }
        let excused = loss.min(self.excused);
        self.excused -= excused;
        loss - excused
    }

    fn judge_starvation(&mut self, mark: Mark, limit: Duration) -> Option<f64> {
        let (far_behind, too_long, kept) = STARVED;
        if mark.lateness < far_behind.max(limit) {
            self.starved_since = None;
            return None;
        }
        let since = *self.starved_since.get_or_insert(mark);
        if mark.time.since(since.time) < too_long {
            return None;
        }
        self.starved_since = Some(mark);
        (mark.lateness >= since.lateness).then_some(kept)
    }

    fn judge_load(&mut self, now: Time, work: Work) -> Option<Verdict> {
        let elapsed = now.since(self.window_start);
        if elapsed < LOAD_WINDOW {
            return None;
        }
        let load = 1.0 - std::mem::take(&mut self.idle).div_duration_f64(elapsed);
        self.window_start = now;
        self.load = load;
        if !std::mem::take(&mut self.has_grown) && !work.has_shed {
            self.new_cost = 0.0;
        }
        // Going half of the way each time allows for circuits that cost more than was estimated.
        let share = ((HIGHEST_LOAD / load.max(0.01) - 1.0) / 2.0).min(1.0);
        let verdict =
            Verdict::Grow { cost: (1.0 + share) * work.cost, has_room: load < HIGHEST_LOAD - 0.2 };
        (now >= self.waits_until && load < HIGHEST_LOAD).then_some(verdict)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const BUFFER: Duration = Duration::from_millis(8);
    const TURN: Duration = Duration::from_micros(100);

    /// A worker whose circuits take `load` of a core, and `wanted` with none shed.
    struct Model {
        overload: Overload,
        now: Time,
        lateness: Duration,
        load: f64,
        wanted: f64,
        sheddings: u32,
        worst: Duration,
    }

    impl Model {
        fn new(load: f64) -> Model {
            let now = Time::ZERO;
            let lateness = Duration::ZERO;
            Model {
                overload: Overload::new(now),
                now,
                lateness,
                load,
                wanted: load,
                sheddings: 0,
                worst: lateness,
            }
        }

        fn pause(&mut self, time: Duration) {
            self.now = self.now + time;
            self.lateness += time;
        }

        fn run(&mut self, time: Duration) {
            for _ in 0..time.div_duration_f64(TURN) as u32 {
                let work = Work {
                    cost: self.load,
                    has_shed: self.load < self.wanted,
                    smallest_buffer: BUFFER,
                };
                match self.overload.observe(self.now, self.lateness, work) {
                    Some(Verdict::Keep(cost)) => {
                        self.overload.note_stop(self.load - cost);
                        self.load = cost;
                        self.sheddings += 1;
                    }
                    Some(Verdict::Grow { cost, .. }) if self.load < self.wanted => {
                        let cost = cost.min(self.wanted);
                        self.overload.note_restored(cost - self.load, self.now);
                        self.load = cost;
                    }
                    _ => {}
                }
                let behind = self.lateness + TURN;
                let done = TURN.div_f64(self.load).min(behind);
                self.overload.idled(TURN.saturating_sub(done.mul_f64(self.load)));
                self.lateness = behind - done;
                self.now = self.now + TURN;
                self.worst = self.worst.max(self.lateness);
            }
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(64))]

        #[test]
        fn pauses_of_the_host_shed_nothing(load in 0.01..0.8f64, pauses in prop::collection::vec(0..400_000u64, 1..8)) {
            let mut model = Model::new(load);
            for pause in pauses.into_iter().map(Duration::from_micros) {
                model.pause(pause);
                model.run(5 * pause + TURN);
            }
            prop_assert_eq!(model.sheddings, 0);
        }

        #[test]
        fn the_backlog_of_a_pause_sheds_no_new_circuit(load in 0.35..0.8f64, pause in 2..20u64) {
            let mut model = Model::new(load);
            let pause = Duration::from_millis(pause);
            model.overload.note_start(load);
            model.pause(pause);
            // Nothing is played while the packets that have piled up are received.
            for _ in 0..(pause / 2).div_duration_f64(TURN) as u32 {
                let work = Work { cost: load, has_shed: false, smallest_buffer: BUFFER };
                let verdict = model.overload.observe(model.now, model.lateness, work);
                prop_assert_eq!(verdict, None);
                model.pause(TURN);
            }
            model.run(10 * pause);
            prop_assert_eq!(model.sheddings, 0);
        }

        #[test]
        fn an_overload_is_shed_in_time_and_the_room_is_filled_again(load in 1.05..200.0f64, is_new: bool) {
            let mut model = Model::new(load);
            model.overload.note_start(if is_new { load } else { 0.0 });
            model.run(Duration::from_secs(5));
            prop_assert!(!is_new || (model.worst < BUFFER / 4 && model.sheddings == 1));
            // Circuits that ran before are shed only until the rest fit.
            let most = if is_new { HIGHEST_LOAD + 0.01 } else { 1.0 };
            prop_assert!((0.6..=most).contains(&model.load), "{}", model.load);
        }
    }

    #[test]
    fn a_host_that_is_slow_for_a_moment_sheds_nothing() {
        let mut model = Model::new(0.2);
        model.overload.note_start(0.2);
        model.run(Duration::from_millis(300));
        for load in [5.0, 0.2, 5.0, 0.2] {
            model.load = load;
            model.wanted = load;
            model.run(Duration::from_millis(if load > 1.0 { 20 } else { 200 }));
        }
        assert_eq!(model.sheddings, 0);
    }

    #[test]
    fn a_little_strain_never_costs_the_circuits_that_ran_before() {
        let mut model = Model::new(0.6);
        model.run(Duration::from_secs(1));
        model.overload.note_start(20.0);
        model.load += 20.0;
        model.run(Duration::from_millis(100));
        assert!(model.sheddings == 1 && model.load >= 0.6, "{}", model.load);
    }

    #[test]
    fn a_worker_that_seldom_gets_its_core_sheds_too() {
        let mut model = Model::new(0.5);
        for _ in 0..1000 {
            model.pause(Duration::from_millis(9));
            model.run(Duration::from_millis(3));
        }
        assert!(model.sheddings > 0 && model.load < 0.25, "{}", model.load);
    }
}
