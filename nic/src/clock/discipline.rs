//! Tells PTP or GPS discipline from ordinary NTP, by what each time daemon leaves in the kernel.
//!
//! | Daemon | `status` | `maxerror` | `esterror` |
//! |---|---|---|---|
//! | systemd-timesyncd | `STA_PLL` | 0, whatever the error | 0 |
//! | ntpd | `STA_PLL`, and the PPS flags | The root distance | The jitter |
//! | chronyd | `STA_UNSYNC` unless `rtcsync` is on | The root distance | The offset's deviation |
//! | phc2sys, ptp4l | No flag | 0, at each update | Left alone |
//!
//! So neither small errors nor `STA_UNSYNC` mean anything by themselves.

use libc::{STA_PLL, STA_PPSERROR, STA_PPSFREQ, STA_PPSSIGNAL, STA_PPSWANDER, STA_UNSYNC};

/// The kernel adds this to `maxerror` each second. So for a small error, the quotient is the age of
/// the last update and the remainder is what the daemon gave.
const GROWTH_US: u64 = 500;
/// linuxptp updates the clock every second by default.
const OLDEST_PTP_UPDATE_S: u64 = 5;
/// chronyd polls a reference clock every 16 s by default, and a server every 64 s or more.
const OLDEST_ESTIMATE_S: u64 = 40;
const FINE_MAX_ERROR_US: u64 = 20;
const FINE_ESTIMATED_ERROR_US: u64 = 1;

/// What `adjtimex` says of the system clock.
#[derive(Clone, Copy, Debug)]
pub(super) struct Discipline {
    pub status: i32,
    pub max_error_us: u64,
    pub estimated_error_us: u64,
    /// How much faster than the oscillator the clock is set to run, as a fraction.
    pub rate: f64,
}

impl Discipline {
    /// Whether it looks like the work of PTP or GPS.
    pub(super) fn is_fine(&self) -> bool {
        let pps_flags = self.status & (STA_PPSSIGNAL | STA_PPSFREQ | STA_PPSWANDER | STA_PPSERROR);
        if pps_flags == STA_PPSSIGNAL | STA_PPSFREQ {
            return true;
        }
        if self.status & STA_PLL != 0 {
            return false;
        }
        let age_s = self.max_error_us / GROWTH_US;
        let given_us = self.max_error_us % GROWTH_US;
        let is_linuxptp =
            self.status & STA_UNSYNC == 0 && given_us == 0 && age_s <= OLDEST_PTP_UPDATE_S;
        let has_fine_estimate = self.estimated_error_us <= FINE_ESTIMATED_ERROR_US
            && given_us <= FINE_MAX_ERROR_US
            && age_s <= OLDEST_ESTIMATE_S;
        is_linuxptp || has_fine_estimate
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const UNKNOWN: u64 = 16_000_000;

    #[test]
    fn only_ptp_and_gps_are_fine() {
        let pps = STA_PLL | STA_PPSFREQ;
        for (daemon, status, max_error_us, estimated_error_us, is_fine) in [
            ("none", STA_UNSYNC, UNKNOWN, UNKNOWN, false),
            ("timesyncd, just updated", STA_PLL, 0, 0, false),
            ("ntpd", STA_PLL, 12_345, 200, false),
            ("ntpd with PPS", pps | STA_PPSSIGNAL, 1_200, 1, true),
            ("ntpd whose PPS has gone", pps, 1_200, 1, false),
            ("ntpd whose PPS wanders", pps | STA_PPSSIGNAL | STA_PPSWANDER, 1_200, 1, false),
            ("chronyd on the Internet", 0, 9_010, 150, false),
            ("chronyd on a LAN", 0, 180, 1, false),
            ("chronyd with GPS", 0, 12 + 15 * GROWTH_US, 0, true),
            ("chronyd with GPS and no rtcsync", STA_UNSYNC, 12, 0, true),
            ("chronyd whose GPS has gone", 0, 12 + 60 * GROWTH_US, 0, false),
            ("phc2sys", 0, 0, UNKNOWN, true),
            ("phc2sys, a second later", 0, GROWTH_US, UNKNOWN, true),
            ("phc2sys, stopped", 0, 10 * GROWTH_US, UNKNOWN, false),
        ] {
            let discipline = Discipline { status, max_error_us, estimated_error_us, rate: 0.0 };
            assert_eq!(discipline.is_fine(), is_fine, "{daemon}");
        }
    }
}
