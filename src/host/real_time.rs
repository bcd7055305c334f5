//! What this host grants the threads that have deadlines: a priority, and resident memory.

use plesio_nic::scheduling;

use crate::config::{Priority, WorkerConfig};

/// Below the 50 of the kernel's interrupt threads, which bring us our packets.
pub(crate) const AUTO_PRIORITY: u8 = 40;

#[derive(Clone, Debug, Default)]
pub(crate) struct RealTime {
    /// SCHED_FIFO priorities. A line's thread always sleeps, even beside a busy worker.
    pub worker_priority: Option<u8>,
    pub line_priority: Option<u8>,
    pub locks_memory: bool,
    /// What was wanted and is not permitted, with the remedy.
    pub shortfall: Option<String>,
}

impl RealTime {
    /// A setting of `auto` takes what the host permits. An explicit setting is passed on unchecked,
    /// and fails when it is applied if the host refuses it.
    pub(crate) fn negotiate(config: &WorkerConfig) -> RealTime {
        let permitted = scheduling::permitted_priority(AUTO_PRIORITY);
        let line_priority = match config.priority {
            Priority::Auto => permitted,
            Priority::Off => None,
            Priority::Fixed(priority) => Some(priority),
        };
        // A worker that never sleeps would run into the kernel's throttle.
        let would_be_throttled = config.is_busy && config.priority == Priority::Auto;
        let wants_memory = config.locks_memory.unwrap_or(config.priority != Priority::Off);
        let locks_memory = config.locks_memory == Some(true)
            || (wants_memory && scheduling::may_lock_any_amount());

        let mut shortfalls = Vec::new();
        if config.priority == Priority::Auto && permitted.is_none() {
            shortfalls.push(
                "real-time priority is not permitted, so a busy host can cost bits: \
                 grant cap_sys_nice, or raise `ulimit -r` (LimitRTPRIO=99 in a unit)",
            );
        }
        if wants_memory && !locks_memory {
            shortfalls.push(
                "memory is not locked, so paging can cost bits: \
                 grant cap_ipc_lock, or lift `ulimit -l` (LimitMEMLOCK=infinity in a unit)",
            );
        }
        RealTime {
            worker_priority: line_priority.filter(|_| !would_be_throttled),
            line_priority,
            locks_memory,
            shortfall: (!shortfalls.is_empty()).then(|| shortfalls.join("; ")),
        }
    }
}
