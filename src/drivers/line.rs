//! Opens a line's driver.

use anyhow::{Context, Result};
use plesio_dataplane::{DriverStatus, Line, Time};
use plesio_nic::line::DeviceSetup;
use plesio_nic::line::file::FileLine;
use plesio_nic::line::tdmoe::TdmoePorts;

use crate::config::{Device, LineConfig, LineDriver};

/// Finds what would make [`Ports::open_line`] fail, and changes nothing.
pub(crate) fn probe_line(line: &LineConfig) -> Result<()> {
    let LineDriver::File { rx, tx } = &line.driver else { return Ok(()) };
    FileLine::open(rx.as_deref(), None)?;
    let Some(tx) = tx else { return Ok(()) };
    let place = if tx.exists() { tx.clone() } else { tx.with_file_name(".") };
    rustix::fs::access(&place, rustix::fs::Access::WRITE_OK)
        .with_context(|| format!("can't write {}", tx.display()))
}

/// The devices that a daemon's lines are on.
///
/// A port is one device, with one thread. It starts when its first line is opened, and ends when
/// its last is dropped. Lines share a port only if the same `Ports` opens them.
pub(crate) struct Ports {
    /// The SCHED_FIFO priority of the ports' threads.
    priority: Option<u8>,
    /// Only a TDMoE device can have several lines.
    tdmoe: TdmoePorts,
}

impl Ports {
    pub(crate) fn new(priority: Option<u8>) -> Ports {
        Ports { priority, tdmoe: TdmoePorts::default() }
    }

    /// A device that is absent is no error: its line gives the reason, and its port keeps trying.
    pub(crate) fn open_line(&mut self, line: &LineConfig) -> Result<Box<dyn Line>> {
        let format = line.setup.format;
        Ok(match &line.driver {
            LineDriver::Pattern(options) => options.open(format),
            LineDriver::Device { device, buffer } => {
                let setup = DeviceSetup::new(*buffer, self.priority);
                match &**device {
                    Device::Stream(options) => options.open_with(format.line_type(), setup),
                    Device::Dahdi(options) => options.open_with(format, setup),
                    Device::E1d(options) => options.open_with(format, setup),
                    Device::Tdmoe(options) => self.tdmoe.open_span(options, format, setup),
                }?
            }
            LineDriver::File { rx: None, tx: None } => {
                Box::new(DeadLine("there is no rx file".to_owned()))
            }
            LineDriver::File { rx, tx } => Box::new(
                FileLine::open(rx.as_deref(), tx.as_deref())?.in_background(format.line_type()),
            ),
        })
    }
}

/// A line without a signal, and why.
pub(crate) struct DeadLine(pub String);

impl Line for DeadLine {
    fn read(&mut self, _: &mut [u8], _: Time) -> bool {
        false
    }

    fn write(&mut self, _: &[u8], _: Time) {}

    fn status(&self) -> DriverStatus {
        let mut status = DriverStatus::default();
        status.reason = Some(self.0.clone());
        status
    }
}
