//! The host's clocks.
//!
//! Engine time is the raw oscillator, which nothing slews or steps. A daemon's [`TimeBase`] may
//! correct its rate, slowly, toward the system clock's.

mod choice;
mod discipline;
mod flywheel;
mod follower;
mod kernel;
mod reference;
mod scale;
mod time_base;

pub use choice::{Reason, Setting, Status};
pub use reference::Reference;
pub use scale::now;
pub use time_base::{TimeBase, timeout_for};
