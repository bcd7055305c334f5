//! Everything in Plesio that touches a device: uplinks, lines, the kernel's routes, and capture files.

#![warn(missing_docs)]

pub mod capture;
pub mod clock;
mod doorbell;
mod error;
pub mod ethtool;
pub mod line;
pub mod namespace;
pub mod netlink;
pub mod raw_ip;
pub mod scheduling;
pub mod tcp_md5;
pub mod uplink;

pub use doorbell::Doorbell;
pub use error::Error;
