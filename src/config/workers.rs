//! `[workers]`: the threads that carry the circuits.

use plesio_nic::scheduling::real_time_pause;

use super::section::{Result, Section, whole_number};
use crate::text;

const MAX_WORKERS: i64 = 64;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct WorkerConfig {
    pub count: usize,
    /// One for each worker, or none.
    pub cores: Vec<usize>,
    pub is_busy: bool,
    /// For SCHED_FIFO.
    pub priority: Option<u8>,
    pub locks_memory: bool,
}

impl WorkerConfig {
    /// Whether this host would pause the workers.
    pub(crate) fn throttling_warning(&self) -> Option<String> {
        let pause = (self.is_busy && self.priority.is_some()).then(real_time_pause)??;
        Some(format!(
            "workers: the kernel may pause a busy real-time worker for {} at a time; \
             leave out `priority`, or set kernel.sched_rt_runtime_us to -1",
            text::duration(pause)
        ))
    }
}

pub(super) fn read(root: &Section<'_>) -> Result<WorkerConfig> {
    let Some(section) =
        root.child("workers", &["count", "cores", "poll", "priority", "lock-memory"])?
    else {
        return Ok(WorkerConfig {
            count: 1,
            cores: Vec::new(),
            is_busy: false,
            priority: None,
            locks_memory: false,
        });
    };
    let cores: Vec<usize> = section.list("cores", |text| whole_number(text, 0..=1023))?;
    let count = section
        .number("count", 1..=MAX_WORKERS)?
        .unwrap_or(cores.len().clamp(1, MAX_WORKERS as usize));
    if !cores.is_empty() && cores.len() != count {
        return Err(
            section.error("cores", format!("needs one core for each of the {count} workers"))
        );
    }
    let is_busy = section.choice("poll", &[("sleep", false), ("busy", true)])?.unwrap_or(false);
    let priority = section.number("priority", 1..=99)?;
    if is_busy && priority.is_some() && cores.is_empty() {
        return Err(section
            .error("priority", "a busy real-time worker takes a whole core: name it in `cores`"));
    }
    Ok(WorkerConfig { count, cores, is_busy, priority, locks_memory: section.flag("lock-memory")? })
}
