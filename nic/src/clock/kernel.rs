//! Reads the kernel's clocks, and what it knows of the system clock. Nothing here changes either.

use std::io;

use rustix::time::{ClockId, Timespec, clock_gettime};

use super::discipline::Discipline;

/// `timex.freq` counts in these.
const FREQUENCY_UNIT: f64 = 1e-6 / 65_536.0;
/// `PR_GET_SECCOMP` gives this for a process without a filter.
const NO_FILTER: libc::c_int = 0;

pub(super) fn nanos(time: Timespec) -> u64 {
    time.tv_sec as u64 * 1_000_000_000 + time.tv_nsec as u64
}

/// The oscillator, in nanoseconds.
#[inline]
pub(super) fn raw() -> u64 {
    nanos(clock_gettime(ClockId::MonotonicRaw))
}

/// The system clock with its slews and without its steps, in nanoseconds.
pub(super) fn system() -> u64 {
    nanos(clock_gettime(ClockId::Monotonic))
}

/// Reads two clocks as if at one instant. None if the second can't be read.
pub(super) fn read_together(
    first: impl Fn() -> u64,
    second: impl Fn() -> Option<u64>,
) -> Option<(u64, u64)> {
    let attempt = |_| {
        let before = first();
        let between = second()?;
        let after = first();
        Some((after.saturating_sub(before), before.midpoint(after), between))
    };
    // The quickest of a few readings is the least likely to have been interrupted.
    let (_, first, second) = (0..5).filter_map(attempt).min()?;
    Some((first, second))
}

fn read_timex() -> io::Result<libc::timex> {
    // SAFETY: `timex` holds only integers, for which zero is valid.
    let mut timex: libc::timex = unsafe { std::mem::zeroed() };
    // SAFETY: the pointer is valid for the call. With `modes` at zero, the call only reads.
    if unsafe { libc::adjtimex(&mut timex) } < 0 {
        return Err(io::Error::last_os_error());
    }
    Ok(timex)
}

/// Proof that a call of `adjtimex` does not end this process.
pub(super) struct Adjtimex(());

impl Adjtimex {
    /// None in a sandbox that refuses the call. Since systemd's `SystemCallFilter` kills the caller,
    /// a child tries it first wherever there is a filter.
    pub(super) fn probe() -> Option<Adjtimex> {
        // SAFETY: this request takes no argument, and changes nothing.
        let has_filter = unsafe { libc::prctl(libc::PR_GET_SECCOMP) } != NO_FILTER;
        (!has_filter || succeeds_in_a_child()).then_some(Adjtimex(()))
    }

    pub(super) fn read(&self) -> Option<Discipline> {
        let timex = read_timex().ok()?;
        // `tick` is the microseconds that the clock gains in each of the user's clock ticks.
        let ticks_per_second = rustix::param::clock_ticks_per_second() as f64;
        let tick_rate = timex.tick as f64 * ticks_per_second / 1e6 - 1.0;
        Some(Discipline {
            status: timex.status,
            max_error_us: timex.maxerror as u64,
            estimated_error_us: timex.esterror as u64,
            rate: tick_rate + timex.freq as f64 * FREQUENCY_UNIT,
        })
    }
}

fn succeeds_in_a_child() -> bool {
    // SAFETY: the child makes only system calls, which take no lock that another thread may hold.
    let child = unsafe { libc::fork() };
    if child == 0 {
        // SAFETY: neither call takes a pointer. The first keeps a killed child from dumping core.
        unsafe {
            libc::prctl(libc::PR_SET_DUMPABLE, 0 as libc::c_ulong);
            libc::_exit(i32::from(read_timex().is_err()));
        }
    }
    let Some(child) = rustix::process::Pid::from_raw(child.max(0)) else { return false };
    let wait = || rustix::process::waitpid(Some(child), rustix::process::WaitOptions::empty());
    matches!(rustix::io::retry_on_intr(wait), Ok(Some((_, status))) if status.exit_status() == Some(0))
}
