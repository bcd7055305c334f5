//! Line clocks: counting bits against time, and recovering a far end's rate.

mod bank;
mod bit_clock;
mod estimator;
mod event;
mod filter;
mod load;
mod noise;
mod recovery;
mod sway;
#[cfg(test)]
mod tests;
mod window;

pub(crate) use bit_clock::BitClock;
pub(crate) use recovery::{Recovery, Sample};
use serde::{Deserialize, Serialize};

use crate::Time;

/// The furthest that a line is steered from its nominal rate.
const PULL_RANGE: f64 = 250e-6;
/// No line is further off. A clock that `adjtime` slews is, even with the line's own offset against it.
const FASTEST_LINE: f64 = 330e-6;

/// What sets the pace of a line's CE-bound bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum ClockMode {
    /// The host's clock.
    Internal,
    /// The customer's own signal.
    Loop,
    /// Packet arrival times.
    Adaptive,
    /// RTP timestamps, against a clock that both ends share.
    Differential,
}

/// The clock that both ends of a differential pseudowire share, as an offset and a rate from the
/// host's clock.
#[derive(Clone, Copy, Debug, Default)]
pub struct CommonClock {
    host: Time,
    common_nanos: u64,
    rate: f64,
}

impl CommonClock {
    /// At `host` the common clock read `common_nanos`, and it runs `ppm` faster.
    pub fn new(host: Time, common_nanos: u64, ppm: f64) -> CommonClock {
        CommonClock { host, common_nanos, rate: ppm * 1e-6 }
    }

    /// The reading at `time`, in ticks of `frequency` that wrap at 32 bits, with 32 bits of fraction.
    pub(crate) fn ticks(&self, time: Time, frequency: u32) -> u64 {
        let elapsed = time.nanos_after(self.host);
        let nanos =
            self.common_nanos.wrapping_add_signed(elapsed + (elapsed as f64 * self.rate) as i64);
        // Whole seconds are taken apart from the rest, so that no step needs a 128-bit division.
        const SECOND: u64 = 1_000_000_000;
        let frequency = u64::from(frequency);
        let rest = nanos % SECOND * frequency;
        let whole = (nanos / SECOND).wrapping_mul(frequency).wrapping_add(rest / SECOND);
        let fraction = ((rest % SECOND) << 32) / SECOND;
        whole << 32 | fraction
    }
}
