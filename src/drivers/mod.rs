//! Opens the devices that a config names.

mod line;
mod uplink;

pub(crate) use line::{DeadLine, Ports, probe_line};
pub(crate) use uplink::{Attachment, Opener, probe_uplink};
