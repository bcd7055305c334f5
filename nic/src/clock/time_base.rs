//! Keeps engine time at the rate that its [`Choice`] asks for.

use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use super::choice::{Choice, Setting, Status};
use super::follower::Reading;
use super::kernel::{self, Adjtimex};
use super::scale;

/// How much slower than engine time the kernel's timers run, in whole thousandths.
static TIMER_SLOWNESS: AtomicU32 = AtomicU32::new(0);

/// The timeout to give the kernel, so as to wake no later than `wait` from now.
///
/// The kernel's timers run on the system clock, which a fast slew can slow by a tenth.
#[inline]
pub fn timeout_for(wait: Duration) -> Duration {
    match TIMER_SLOWNESS.load(Ordering::Relaxed) {
        0 => wait,
        thousandths => wait.saturating_sub(wait / 1000 * thousandths),
    }
}

/// Sets the rate of [`now`](super::now) for the whole process.
pub struct TimeBase {
    /// None in a sandbox that refuses the call.
    adjtimex: Option<Adjtimex>,
    choice: Choice,
}

/// The oscillator and the system clock.
fn read_clocks() -> (u64, u64) {
    kernel::read_together(kernel::raw, || Some(kernel::system())).expect("both can always be read")
}

impl TimeBase {
    /// Makes the first choice, without acting on it.
    fn choose(setting: Setting, raw: u64, system: u64) -> TimeBase {
        let adjtimex = Adjtimex::probe();
        let discipline = adjtimex.as_ref().and_then(Adjtimex::read);
        // Only a choice that follows from the start looks at `ours`, which is then the system's time.
        let first = Reading { base: raw, leader: system, ours: system };
        TimeBase { adjtimex, choice: Choice::new(setting, discipline, first) }
    }

    /// What a daemon that started now would use.
    pub fn preview(setting: Setting) -> Status {
        let (raw, system) = read_clocks();
        TimeBase::choose(setting, raw, system).status()
    }

    /// Call it before the time is first read. Daemons that follow the system clock from their start
    /// then begin at its time, and so agree with each other.
    pub fn start(setting: Setting) -> TimeBase {
        let (raw, system) = read_clocks();
        let time_base = TimeBase::choose(setting, raw, system);
        if time_base.status().follows_system {
            scale::start(raw, system, time_base.choice.rate());
        }
        time_base
    }

    /// Looks at the system clock, and corrects the rate. Call it about once a second.
    pub fn update(&mut self) {
        let (raw, system) = read_clocks();
        let reading = Reading { base: raw, leader: system, ours: scale::at(raw) };
        self.choice.observe(reading, self.adjtimex.as_ref().and_then(Adjtimex::read));
        scale::set_rate(self.choice.rate());

        let status = self.status();
        let slowness_ppm = status.correction_ppm - status.system_ppm.unwrap_or(0.0);
        // A fast clock gives zero. It wakes a thread early, which then waits again.
        TIMER_SLOWNESS.store((slowness_ppm / 1e3).round() as u32, Ordering::Relaxed);
    }

    /// Which clock sets the rate, and why.
    pub fn status(&self) -> Status {
        self.choice.status()
    }
}
