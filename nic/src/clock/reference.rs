//! Reads the clock that both ends of a differential pseudowire share.

use std::fs::File;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};

use plesio_dataplane::{CommonClock, Time};
use rustix::time::{DynamicClockId, clock_gettime_dynamic};

use super::flywheel::Flywheel;
use super::kernel;
use super::scale::now;
use crate::Error;

/// The clock that both ends of a differential pseudowire share: CLOCK_TAI, or a PTP clock.
pub struct Reference {
    path: Option<PathBuf>,
    device: Option<File>,
    /// None until the first sample.
    flywheel: Option<Flywheel>,
}

impl Reference {
    /// Opens a `/dev/ptp` device, or with None CLOCK_TAI, and checks that it can be read.
    pub fn open(device: Option<&Path>) -> Result<Reference, Error> {
        let open = |path: &Path| {
            File::open(path).map_err(|cause| {
                Error::io(format_args!("open the clock {}", path.display()), cause)
            })
        };
        let reference = Reference {
            path: device.map(Path::to_owned),
            device: device.map(open).transpose()?,
            flywheel: None,
        };
        reference.read().map_err(|cause| {
            Error::io("read the common clock, which must be a /dev/ptp device", cause)
        })?;
        Ok(reference)
    }

    fn read(&self) -> rustix::io::Result<u64> {
        let id = self
            .device
            .as_ref()
            .map_or(DynamicClockId::Tai, |device| DynamicClockId::Dynamic(device.as_fd()));
        clock_gettime_dynamic(id).map(kernel::nanos)
    }

    /// Measures the common clock against the host's. Call it about once a second. Each sample joins
    /// the one before, whatever steps or slews the clock. It is None while the clock can't be read.
    pub fn sample(&mut self) -> Option<CommonClock> {
        // A card whose driver is reloaded gets a new clock under the same name.
        if self.read().is_err() {
            self.device = Some(File::open(self.path.as_ref()?).ok()?);
        }
        let (host, reference) = kernel::read_together(|| now().as_nanos(), || self.read().ok())?;
        let flywheel = self.flywheel.get_or_insert_with(|| Flywheel::new(host, reference));
        let (common, ppm) = flywheel.advance(host, reference);
        Some(CommonClock::new(Time::from_nanos(host), common, ppm))
    }
}
