//! Getting the scheduler and the pager out of the way of threads that have deadlines.

mod limits;
mod memory;
mod rest;

use std::io;
use std::num::NonZeroU64;
use std::time::Duration;

use limits::raise_limit;
pub use memory::{lock_memory, may_lock_any_amount, return_free_memory};
pub use rest::Rest;
use rustix::process::Resource;
use rustix::thread::{CpuSet, sched_setaffinity, set_current_timer_slack};

use crate::Error;

/// The stack of a thread that serves a device or a file. Locked memory makes all of it resident.
pub(crate) const SMALL_STACK: usize = 256 << 10;

/// Pins the calling thread, gives it a SCHED_FIFO priority, and makes its timers exact.
pub fn prepare_thread(core: Option<usize>, priority: Option<u8>) -> Result<(), Error> {
    set_current_timer_slack(Some(NonZeroU64::MIN))
        .map_err(|cause| Error::io("set the timer slack", cause))?;
    if let Some(core) = core {
        let mut cores = CpuSet::new();
        cores.set(core.min(CpuSet::MAX_CPU - 1));
        sched_setaffinity(None, &cores).map_err(|_| {
            Error::new(format!("core {core} does not exist, or is not ours to use; see `lscpu`"))
        })?;
    }
    if priority.is_none() {
        return Ok(());
    }
    set_priority(priority)
        .map_err(|cause| Error::privileged("set a real-time priority", cause, "cap_sys_nice"))
}

/// Moves the calling thread to SCHED_FIFO or, without a priority, to the ordinary scheduler.
pub(crate) fn set_priority(priority: Option<u8>) -> io::Result<()> {
    let policy = if priority.is_some() { libc::SCHED_FIFO } else { libc::SCHED_OTHER };
    let parameter = libc::sched_param { sched_priority: priority.unwrap_or(0).into() };
    // SAFETY: the call only reads the parameter, which outlives it.
    match unsafe { libc::sched_setscheduler(0, policy, &parameter) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

/// The highest real-time priority, up to `wanted`, that this process may give its threads.
pub fn permitted_priority(wanted: u8) -> Option<u8> {
    let limit = raise_limit(Resource::Rtprio).unwrap_or(u64::MAX);
    let within_limit = limit.min(wanted.into()) as u8;
    // Capabilities, limits and control groups can each forbid it, so try it on a spare thread.
    let try_both = move || {
        let mut priorities = [wanted, within_limit].into_iter();
        priorities.find(|priority| set_priority(Some(*priority)).is_ok())
    };
    std::thread::spawn(try_both).join().ok()?
}

/// The part of each period that the kernel keeps from real-time threads, if there is one.
pub fn real_time_pause() -> Option<Duration> {
    // A runtime of -1 means no limit, and does not parse.
    let micros = |name: &str| -> Option<u64> {
        std::fs::read_to_string(format!("/proc/sys/kernel/{name}")).ok()?.trim().parse().ok()
    };
    let pause = micros("sched_rt_period_us")?.checked_sub(micros("sched_rt_runtime_us")?)?;
    (pause > 0).then(|| Duration::from_micros(pause))
}

/// The cores on which the calling thread may run.
pub fn allowed_cores() -> Vec<usize> {
    let Ok(allowed) = rustix::thread::sched_getaffinity(None) else { return Vec::new() };
    (0..CpuSet::MAX_CPU).filter(|core| allowed.is_set(*core)).collect()
}
