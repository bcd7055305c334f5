//! What this host offers a daemon, and where it falls short.

mod inspect;
pub(crate) mod memory;
pub(crate) mod pauses;
mod real_time;
mod survey;

pub(crate) use real_time::{AUTO_PRIORITY, RealTime};
pub(crate) use survey::Survey;
