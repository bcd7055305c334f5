//! Line drivers.

mod bridge;
pub mod dahdi;
pub mod e1d;
pub mod file;
pub mod pattern;
pub mod stream;
pub mod tdmoe;
pub mod test_head;

pub use bridge::DeviceSetup;
