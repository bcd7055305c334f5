//! The host's clocks.

use std::fs::File;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};

use plesio_dataplane::{CommonClock, Time};
use rustix::time::{ClockId, DynamicClockId, Timespec, clock_gettime, clock_gettime_dynamic};

use crate::Error;

fn nanos(time: Timespec) -> u64 {
    time.tv_sec as u64 * 1_000_000_000 + time.tv_nsec as u64
}

/// CLOCK_MONOTONIC, on which live engines run. Every process on the host reads the same.
#[inline]
pub fn now() -> Time {
    Time::from_nanos(nanos(clock_gettime(ClockId::Monotonic)))
}

/// The clock that both ends of a differential pseudowire share: CLOCK_TAI, or a PTP clock.
pub struct Reference {
    path: Option<PathBuf>,
    device: Option<File>,
    /// The host's time and the common clock's, at the last sample.
    last: Option<(Time, u64)>,
    ppm: f64,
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
            last: None,
            ppm: 0.0,
        };
        reference.read().map_err(|cause| {
            Error::io("read the common clock, which must be a /dev/ptp device", cause)
        })?;
        Ok(reference)
    }

    /// Returns the nanoseconds that the reading took, the host's time, and the common clock's.
    fn read(&self) -> rustix::io::Result<(u64, Time, u64)> {
        let id = self
            .device
            .as_ref()
            .map_or(DynamicClockId::Tai, |device| DynamicClockId::Dynamic(device.as_fd()));
        let before = now().as_nanos();
        let common = clock_gettime_dynamic(id)?;
        let after = now().as_nanos();
        Ok((after - before, Time::from_nanos(before.midpoint(after)), nanos(common)))
    }

    /// Measures the common clock's offset and rate against the host's. Call it about once a second.
    /// It is None while the clock can't be read.
    pub fn sample(&mut self) -> Option<CommonClock> {
        // A card whose driver is reloaded gets a new clock under the same name.
        if self.read().is_err() {
            self.device = Some(File::open(self.path.as_ref()?).ok()?);
        }
        // Take the quickest of a few readings, as the least likely to have been interrupted.
        let (_, host, common) = (0..5).filter_map(|_| self.read().ok()).min()?;
        if let Some((last_host, last_common)) = self.last {
            let elapsed = host.since(last_host).as_nanos() as f64;
            let ppm = (common.wrapping_sub(last_common) as i64 as f64 / elapsed - 1.0) * 1e6;
            // No oscillator is 1,000 ppm off, so that much means that the clock was stepped.
            if ppm.abs() < 1000.0 {
                self.ppm = ppm;
            }
        }
        self.last = Some((host, common));
        Some(CommonClock::new(host, common, self.ppm))
    }
}
