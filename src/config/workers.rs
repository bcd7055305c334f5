//! `[workers]`: the threads that carry the circuits.

use plesio_nic::scheduling::real_time_pause;

use super::section::{Result, Section, whole_number};
use crate::text;

const MAX_WORKERS: i64 = 64;

/// The scheduling of the threads that have deadlines.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Priority {
    /// Real time, where that is permitted.
    #[default]
    Auto,
    Off,
    /// This SCHED_FIFO priority. The daemon does not start without it.
    Fixed(u8),
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct WorkerConfig {
    pub count: usize,
    /// One for each worker, or none.
    pub cores: Vec<usize>,
    pub is_busy: bool,
    pub priority: Priority,
    /// `None` locks memory if that is permitted.
    pub locks_memory: Option<bool>,
}

impl Default for WorkerConfig {
    fn default() -> WorkerConfig {
        WorkerConfig {
            count: 1,
            cores: Vec::new(),
            is_busy: false,
            priority: Priority::Auto,
            locks_memory: None,
        }
    }
}

impl WorkerConfig {
    /// A warning, if the kernel's real-time throttle would pause the workers.
    pub(crate) fn throttling_warning(&self) -> Option<String> {
        let never_sleeps = self.is_busy && matches!(self.priority, Priority::Fixed(_));
        if !never_sleeps {
            return None;
        }
        let pause = real_time_pause()?;
        Some(format!(
            "workers: the kernel may pause a busy real-time worker for {} at a time; \
             leave out `priority`, or set kernel.sched_rt_runtime_us to -1",
            text::duration(pause)
        ))
    }
}

fn priority(text: &str) -> std::result::Result<Priority, String> {
    match text.trim().to_ascii_lowercase().as_str() {
        "auto" => Ok(Priority::Auto),
        "off" => Ok(Priority::Off),
        _ => whole_number(text, 1..=99)
            .map(Priority::Fixed)
            .map_err(|problem| format!("{problem}, or \"auto\" or \"off\"")),
    }
}

pub(super) fn read(root: &Section<'_>) -> Result<WorkerConfig> {
    let Some(section) =
        root.child("workers", &["count", "cores", "poll", "priority", "lock-memory"])?
    else {
        return Ok(WorkerConfig::default());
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
    let priority = section.read("priority", priority)?.unwrap_or_default();
    if is_busy && matches!(priority, Priority::Fixed(_)) && cores.is_empty() {
        return Err(section
            .error("priority", "a busy real-time worker takes a whole core: name it in `cores`"));
    }
    let choices = [("auto", None), ("true", Some(true)), ("false", Some(false))];
    let locks_memory = section.choice("lock-memory", &choices)?.flatten();
    Ok(WorkerConfig { count, cores, is_busy, priority, locks_memory })
}
