//! Recovery in a closed loop, with nothing around it but a line's clock.

use proptest::prelude::*;

use super::*;
use crate::status::ClockState;

const PACKET_TIME: f64 = 4e-3;
const HALF_BUFFER: f64 = 20e-3;

/// A source, a network whose delays are spread over 20 µs, and the line that follows the source.
struct Loop {
    recovery: Recovery,
    clock: BitClock,
    rng: fastrand::Rng,
    sent: f64,
    ppm: f64,
    epoch: u32,
}

impl Loop {
    fn new(ppm: f64, seed: u64) -> Loop {
        let nanos = (HALF_BUFFER * 1e9) as i64;
        Loop {
            recovery: Recovery::new(None, nanos),
            clock: BitClock::new(2_048_000, Time::ZERO.shifted(nanos)),
            rng: fastrand::Rng::with_seed(seed),
            sent: 0.0,
            ppm,
            epoch: 0,
        }
    }

    /// `extra` gives what a packet is delayed by besides, or None if it is lost.
    fn run(&mut self, seconds: f64, mut extra: impl FnMut(f64) -> Option<f64>) {
        for packet in 0..(seconds / PACKET_TIME) as u32 {
            let at = self.clock.edge();
            let excess = self.error() * 1e-6 - 20e-6 * self.rng.f64();
            let sample = extra(f64::from(packet) * PACKET_TIME).map(|extra| {
                let excess_wait = ((excess - extra) * 1e9) as i64;
                Sample { at, excess_wait, timestamp: 0, epoch: self.epoch }
            });
            self.clock.advance(8192);
            self.sent += PACKET_TIME / (1.0 + self.ppm * 1e-6);
            self.recovery.steer(sample, &mut self.clock, &CommonClock::default());
        }
    }

    /// How many microseconds too late the line plays.
    fn error(&self) -> f64 {
        1e6 * (self.clock.edge().seconds_after(Time::ZERO) - self.sent - HALF_BUFFER)
    }

    /// How far the error ranges, in microseconds.
    fn wander(&mut self, seconds: u32, extra: impl Fn(f64) -> f64) -> f64 {
        let mut errors = vec![self.error()];
        for second in (0..seconds).map(f64::from) {
            self.run(1.0, |time| Some(extra(second + time)));
            errors.push(self.error());
        }
        errors.sort_by(f64::total_cmp);
        errors[errors.len() - 1] - errors[0]
    }

    fn is_locked(&self) -> bool {
        self.recovery.state() == ClockState::Locked && (self.clock.ppm() - self.ppm).abs() < 0.2
    }
}

fn signed(magnitudes: std::ops::Range<f64>) -> impl Strategy<Value = f64> {
    (magnitudes, any::<bool>()).prop_map(|(it, is_negative)| if is_negative { -it } else { it })
}

fn settled(ppm: f64, seed: u64) -> Loop {
    let mut it = Loop::new(ppm, seed);
    it.run(300.0, |_| Some(0.0));
    it
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(48))]

    #[test]
    fn ticks_are_exact(nanos: u64, frequency: u32) {
        let exact = ((u128::from(nanos) * u128::from(frequency)) << 32) / 1_000_000_000;
        let clock = CommonClock::new(Time::ZERO, nanos, 0.0);
        prop_assert_eq!(clock.ticks(Time::ZERO, frequency), exact as u64);
    }

    #[test]
    fn a_change_of_route_leaves_the_clock_alone(ppm in -130.0..130.0, seed: u64, digits in -5.7..-2.3, sign in signed(1.0..1.1), at in 0.0..1.0) {
        let step = sign * 10f64.powf(digits);
        let wander = settled(ppm, seed).wander(200, |time| if time > at { step } else { 0.0 });
        prop_assert!(wander < 0.5, "{}", wander);
    }

    #[test]
    fn a_sender_that_is_slewed_leaves_the_clock_alone(ppm in -100.0..100.0, seed: u64, rate in signed(500e-6..600e-6), seconds in 0.1..15.0, at in 0.0..1.0) {
        let wander = settled(ppm, seed).wander(200, |time| rate * f64::clamp(time - at, 0.0, seconds));
        prop_assert!(wander < 0.5, "{}", wander);
    }

    #[test]
    fn a_new_frequency_is_followed_and_the_delay_restored(ppm in -60.0..60.0, seed: u64, digits in -1.0..1.8, sign in signed(1.0..1.1)) {
        let mut it = settled(ppm, seed);
        it.ppm += sign * 10f64.powf(digits);
        let wander = it.wander(300, |_| 0.0);
        prop_assert!(it.is_locked() && wander < 1000.0 && it.error().abs() < 100.0, "{} {}", wander, it.error());
    }

    #[test]
    fn a_floor_that_sways_leaves_no_error_in_the_rate(ppm in -130.0..130.0, seed: u64) {
        // It steps up and creeps down again, so steps that were all believed would add up.
        let sawtooth = |time: f64| 3e-6 * (1.0 - (time / 30.0).fract());
        let mut it = Loop::new(ppm, seed);
        it.wander(600, sawtooth);
        let wander = it.wander(900, sawtooth);
        prop_assert!(it.is_locked() && wander < 10.0, "{}", wander);
    }

    #[test]
    fn a_sender_with_a_coarse_timer_gives_its_mean_rate(ppm in -100.0..100.0, seed: u64, tooth in signed(20e-6..200e-6), period in 10.0..60.0) {
        let sawtooth = |time: f64| tooth * f64::fract(time / period);
        let mut it = Loop::new(ppm, seed);
        it.wander(600, sawtooth);
        // Were each step believed, the clock would drift by a tooth in each period.
        let wander = it.wander(900, |time| sawtooth(600.0 + time));
        prop_assert!(wander < 1.5e6 * tooth.abs(), "{}", wander);
    }

    #[test]
    fn short_epochs_together_give_the_rate(ppm in -130.0..130.0, seed: u64) {
        let mut it = Loop::new(ppm, seed);
        for _ in 0..40 {
            it.epoch += 1;
            it.run(1.5, |_| Some(0.0));
        }
        it.run(5.0, |_| None);
        prop_assert!((it.clock.ppm() - ppm).abs() < 1.0, "{}", it.clock.ppm());
    }

    #[test]
    fn it_locks_after_any_disorder(
        ppm in -130.0..130.0,
        seed: u64,
        spells in prop::collection::vec((0.0..12.0, -6.0..-2.8, 0..5u8), 0..12),
    ) {
        let mut it = Loop::new(ppm, seed);
        let mut rng = fastrand::Rng::with_seed(seed);
        for (seconds, digits, kind) in spells {
            let size = 10f64.powf(digits);
            it.epoch += u32::from(kind == 0);
            it.run(seconds, |time| match kind {
                0 | 1 => Some(size),
                2 => Some(size * rng.f64()),
                3 => Some(size * time / seconds),
                _ => None,
            });
            prop_assert!(it.clock.ppm().abs() <= 250.001);
        }
        // It takes this long to steer out half of the buffer.
        it.run(2000.0, |_| Some(0.0));
        prop_assert!(it.is_locked() && it.error().abs() < HALF_BUFFER * 0.5e6, "{} {}", it.clock.ppm(), it.error());
    }
}

#[test]
fn the_error_is_unknown_at_first_and_grows_in_holdover() {
    let said =
        |it: &Loop| it.recovery.error(&it.clock, it.clock.edge()).map(|error| error.phase_us);
    assert_eq!(said(&Loop::new(50.0, 1)), None);
    let mut it = settled(50.0, 1);
    let locked = said(&it).unwrap();
    it.run(1000.0, |_| None);
    assert!(locked < 0.1 && said(&it).unwrap() > 5.0 * locked);
}
