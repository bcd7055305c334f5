//! A thread that runs an engine, and gives up its newest circuits if it can't keep up.

mod crew;
mod overload;
mod seniority;
mod sleeper;
mod thread;

pub(super) use crew::{READS_PER_JOB, Workers};
pub(super) use thread::Worker;
