//! Keeps the process's memory resident, so that no deadline waits for a page.

use std::sync::atomic::{AtomicBool, Ordering};

use rustix::mm::{MlockAllFlags, mlockall, munlockall};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use super::limits::raise_limit;
use crate::Error;

static IS_LOCKED: AtomicBool = AtomicBool::new(false);

/// Whether the process can lock memory without limit. Under a finite limit, locking would make some
/// later allocation fail, and end the process.
pub fn may_lock_any_amount() -> bool {
    if raise_limit(Resource::Memlock).is_none() {
        return true;
    }
    // With a limit of zero, only a process that is exempt from the limit can lock anything.
    let limit = getrlimit(Resource::Memlock);
    let is_exempt = match setrlimit(Resource::Memlock, Rlimit { current: Some(0), ..limit }) {
        Ok(()) => mlockall(MlockAllFlags::FUTURE).is_ok(),
        Err(_) => false,
    };
    let _ = setrlimit(Resource::Memlock, limit);
    if is_exempt && !IS_LOCKED.load(Ordering::Relaxed) {
        let _ = munlockall();
    }
    is_exempt
}

/// Makes all memory resident, now and as it is mapped, and keeps it so.
pub fn lock_memory() -> Result<(), Error> {
    mlockall(MlockAllFlags::CURRENT | MlockAllFlags::FUTURE).map_err(|cause| {
        Error::new(format!("can't lock memory: {cause}; raise `ulimit -l`, or grant cap_ipc_lock"))
    })?;
    IS_LOCKED.store(true, Ordering::Relaxed);
    Ok(())
}

/// Gives the kernel the pages that the allocator has free, as after reading a large config.
pub fn return_free_memory() {
    // The kernel takes back no page that is locked.
    let mut was_locked = false;
    if IS_LOCKED.load(Ordering::Relaxed) {
        was_locked = munlockall().is_ok();
    }
    // SAFETY: the call takes the allocator's locks, and leaves what is allocated alone.
    #[cfg(target_env = "gnu")]
    unsafe {
        libc::malloc_trim(0)
    };
    if was_locked {
        // The first call locks what is resident, without fetching the returned pages again.
        let _ = mlockall(MlockAllFlags::CURRENT | MlockAllFlags::ONFAULT);
        let _ = mlockall(MlockAllFlags::FUTURE);
    }
}
