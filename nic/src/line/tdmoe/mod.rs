//! DAHDI's spans over Ethernet. We send at the pace of the line's clock, which the device can follow.
//!
//! A device is one port, with one socket and one thread. In the multi-span format up to four spans
//! share each of its frames, and each span is a line of its own.

mod compat;
mod device;
mod multiplexer;
mod options;
mod port;
mod span;
mod wire;

pub use options::TdmoeOptions;
pub use port::TdmoePorts;
pub use wire::{Chunk, MAX_SPANS};
