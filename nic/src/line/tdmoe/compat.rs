//! Compatibility: opening a span without a [`TdmoePorts`]. The daemon does not use this.

use std::sync::{LazyLock, Mutex, PoisonError};
use std::time::Duration;

use plesio_dataplane::{Line, LineFormat};

use super::options::TdmoeOptions;
use super::port::TdmoePorts;
use crate::Error;
use crate::line::bridge::DeviceSetup;

impl TdmoeOptions {
    /// The same as [`open_with`](Self::open_with), with a thread of normal priority.
    pub fn open(&self, format: LineFormat, buffer: Duration) -> Result<Box<dyn Line>, Error> {
        self.open_with(format, DeviceSetup::new(buffer, None))
    }

    /// The same as [`TdmoePorts::open_span`], on one set of ports that the whole process shares.
    pub fn open_with(
        &self,
        format: LineFormat,
        setup: DeviceSetup,
    ) -> Result<Box<dyn Line>, Error> {
        static PORTS: LazyLock<Mutex<TdmoePorts>> = LazyLock::new(Mutex::default);
        PORTS.lock().unwrap_or_else(PoisonError::into_inner).open_span(self, format, setup)
    }
}
