//! Line drivers: the customer's side of a circuit.
//!
//! Each gives the engine a [`Line`](plesio_dataplane::Line). The engine reads PSN-bound bits from
//! it, which the customer sends, and writes CE-bound bits to it, which is called playing them.
//! A driver for a device ([`dahdi`], [`e1d`], [`stream`], [`tdmoe`]) has a thread of its own, so that
//! the engine never waits.

mod bridge;
pub mod dahdi;
pub mod e1d;
pub mod file;
pub mod pattern;
pub mod stream;
pub mod tdmoe;
pub mod test_head;

pub use bridge::DeviceSetup;
