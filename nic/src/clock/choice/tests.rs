use libc::{STA_PLL, STA_UNSYNC};
use proptest::prelude::*;

use super::*;

const PPB: f64 = 1e-3;

/// What a time daemon leaves in the kernel, in a given second.
type Daemon = fn(u64) -> Option<(i32, u64, u64)>;

const NONE: Daemon = |_| Some((STA_UNSYNC, 16_000_000, 16_000_000));
const PHC2SYS: Daemon = |_| Some((0, 500, 16_000_000));
const CHRONYD_GPS: Daemon = |second| Some((STA_UNSYNC, 11 + second % 16 * 500, 0));
const CHRONYD_NTP: Daemon = |second| Some((0, 7_321 + second % 64 * 500, 90));
const TIMESYNCD: Daemon = |second| Some((STA_PLL, second % 32 * 500, 0));
const SANDBOX: Daemon = |_| None;

/// A host in virtual time. Its rates are in ppm, and its clocks in nanoseconds.
struct Host {
    choice: Choice,
    second: u64,
    /// What the system clock and engine time have gained on the oscillator.
    system_gain: f64,
    engine_gain: f64,
    /// The largest change of the correction from one second to the next.
    largest_change: f64,
    noise: fastrand::Rng,
}

fn discipline(daemon: Daemon, second: u64, ppm: f64) -> Option<Discipline> {
    let (status, max_error_us, estimated_error_us) = daemon(second)?;
    Some(Discipline { status, max_error_us, estimated_error_us, rate: ppm * PPM })
}

impl Host {
    fn start(setting: Setting, daemon: Daemon, ppm: f64) -> Host {
        let first = Reading { base: 0, leader: 0, ours: 0 };
        Host {
            choice: Choice::new(setting, discipline(daemon, 0, ppm), first),
            second: 0,
            system_gain: 0.0,
            engine_gain: 0.0,
            largest_change: 0.0,
            noise: fastrand::Rng::with_seed(1),
        }
    }

    /// The system clock runs at `ppm`, and is read with 50 ns of noise. Returns the correction's
    /// furthest move from where it began.
    fn run(&mut self, seconds: u64, daemon: Daemon, ppm: f64) -> f64 {
        let first = self.correction();
        let mut furthest: f64 = 0.0;
        for _ in 0..seconds {
            let before = self.correction();
            self.second += 1;
            self.system_gain += 1e3 * ppm;
            self.engine_gain += 1e3 * before;
            let base = self.second * 1_000_000_000;
            let leader =
                base.wrapping_add_signed(self.system_gain as i64 + self.noise.i64(-25..25));
            let ours = base.wrapping_add_signed(self.engine_gain as i64);
            self.choice
                .observe(Reading { base, leader, ours }, discipline(daemon, self.second, ppm));
            self.largest_change = self.largest_change.max((self.correction() - before).abs());
            furthest = furthest.max((self.correction() - first).abs());
        }
        furthest
    }

    fn correction(&self) -> f64 {
        self.choice.status().correction_ppm
    }

    fn verdict(&self) -> (bool, Reason) {
        let status = self.choice.status();
        (status.follows_system, status.reason)
    }
}

fn fine() -> impl Strategy<Value = Daemon> {
    prop::sample::select(vec![PHC2SYS, CHRONYD_GPS])
}

/// Spells of any length, rate and daemon.
fn history(daemons: Vec<Daemon>) -> impl Strategy<Value = Vec<(u64, Daemon, f64)>> {
    let ppm = prop_oneof![-1.0..1.0, -200.0..200.0, -1e5..1e5];
    prop::collection::vec((1..300u64, prop::sample::select(daemons), ppm), 1..20)
}

proptest! {
    #[test]
    fn ordinary_ntp_never_moves_the_rate(spells in history(vec![NONE, CHRONYD_NTP, TIMESYNCD])) {
        let mut host = Host::start(Setting::Auto, spells[0].1, spells[0].2);
        for (seconds, daemon, ppm) in spells {
            host.run(seconds, daemon, ppm);
            prop_assert_eq!(host.verdict(), (false, Reason::Undisciplined));
        }
        prop_assert_eq!(host.engine_gain, 0.0);
    }

    #[test]
    fn nothing_moves_the_rate_faster_than_its_setting_allows(
        spells in history(vec![NONE, PHC2SYS, CHRONYD_GPS, TIMESYNCD, SANDBOX]),
    ) {
        for (setting, allowed) in [(Setting::Raw, 0.0), (Setting::Auto, 2.0 * PPB), (Setting::System, 0.5)] {
            let mut host = Host::start(setting, spells[0].1, spells[0].2);
            for &(seconds, daemon, ppm) in &spells {
                host.run(seconds, daemon, ppm);
                prop_assert!(host.correction().abs() <= 150.001);
            }
            prop_assert!(host.largest_change <= allowed * 1.001);
        }
    }

    #[test]
    fn a_clock_that_is_fine_at_the_start_is_followed_in_phase(daemon in fine(), ppm in -100.0..100.0, error in -0.1..0.1) {
        let mut host = Host::start(Setting::Auto, daemon, ppm + error);
        prop_assert_eq!(host.verdict(), (true, Reason::Disciplined));
        host.run(1000, daemon, ppm);
        prop_assert!(host.run(1000, daemon, ppm) < 6.0 * PPB);
        prop_assert!((host.system_gain - host.engine_gain).abs() < 100.0);
    }

    #[test]
    fn a_slew_of_a_fine_clock_is_ridden_out(
        daemon in fine(),
        ppm in -50.0..50.0,
        slew in prop_oneof![5.0..500.0, -500.0..-5.0, -1e5..-500.0, 500.0..1e5],
        seconds in 1..1000u64,
        first_part in 0.0..1.0,
    ) {
        let mut host = Host::start(Setting::Auto, daemon, ppm);
        host.run(300, daemon, ppm);
        let mut moved = host.run(1, daemon, ppm + first_part * slew);
        moved += host.run(seconds, daemon, ppm + slew);
        prop_assert_eq!(host.verdict(), (false, Reason::Unsteady));
        moved += host.run(300, daemon, ppm);
        prop_assert!(moved < 10.0 * PPB, "{moved}");
        prop_assert_eq!(host.verdict(), (true, Reason::Disciplined));
    }

    #[test]
    fn discipline_may_come_and_go(daemon in fine(), ppm in prop_oneof![-30.0..-3.0, 3.0..30.0]) {
        let mut host = Host::start(Setting::Auto, NONE, 0.0);
        prop_assert_eq!(host.run(50, NONE, 0.0) + host.run(59, daemon, ppm), 0.0);
        host.run(10, daemon, ppm);
        prop_assert_eq!(host.verdict(), (true, Reason::Approaching));
        host.run(17_000, daemon, ppm);
        prop_assert_eq!(host.verdict(), (true, Reason::Disciplined));
        prop_assert!((host.correction() - ppm).abs() < 5.0 * PPB);

        prop_assert!(host.run(1000, TIMESYNCD, ppm + 1.0) < 3.0 * PPB);
        prop_assert_eq!(host.verdict(), (false, Reason::Undisciplined));
    }

    #[test]
    fn system_follows_any_daemon_but_no_fast_slew(ppm in -50.0..50.0) {
        let mut host = Host::start(Setting::System, SANDBOX, ppm);
        host.run(2000, SANDBOX, ppm);
        prop_assert_eq!(host.verdict(), (true, Reason::Configured));
        prop_assert!((host.system_gain - host.engine_gain).abs() < 100.0);
        prop_assert!(host.run(100, SANDBOX, ppm + 500.0) < 10.0 * PPB);
        prop_assert_eq!(host.verdict(), (false, Reason::Unsteady));
    }
}

#[test]
fn a_clock_that_claims_ptp_but_shakes_is_not_followed() {
    let mut host = Host::start(Setting::Auto, NONE, 0.0);
    for second in 0..1000 {
        host.run(1, PHC2SYS, 20.0 + f64::from(second % 3) * 4.0);
    }
    assert_eq!((host.verdict(), host.engine_gain), ((false, Reason::Unsteady), 0.0));
}

#[test]
fn a_sandbox_leaves_the_oscillator_in_use_and_says_so() {
    let mut host = Host::start(Setting::Auto, SANDBOX, 20.0);
    host.run(1000, SANDBOX, 20.0);
    assert_eq!((host.verdict(), host.engine_gain), ((false, Reason::Unreadable), 0.0));
}
