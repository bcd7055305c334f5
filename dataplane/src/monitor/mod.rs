//! Judges a pseudowire second by second, from its counters: alarms, and G.826 performance.

mod history;
#[cfg(test)]
mod tests;

use std::time::Duration;

use history::{Grade, History};
pub use history::{Performance, Quarter};
use serde::{Deserialize, Serialize};

use crate::playout::Damage;
use crate::{Counters, PlayoutState, PseudowireStatus};

/// G.826's share of errored blocks for a severely errored second.
const SEVERE_PERCENT: u64 = 30;

/// A condition that raises a pseudowire's alarm if it lasts (RFC 4553, section 6.3).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Defect {
    /// Playout was in the packet-loss state.
    PacketLoss,
    /// More than [`Thresholds::excessive_loss`] of the packets were missing.
    ExcessiveLoss,
    /// A packet came with our label, but was not of this circuit.
    Stray,
    /// A packet broke its service's rules, as by a wrong length.
    Malformed,
    /// A packet came too early to fit in the jitter buffer.
    Overrun,
    /// The jitter buffer ran empty.
    Underrun,
    /// The far PE has set the L bit: its line has a fault.
    RemoteFault,
    /// The far PE has set the R bit: it is losing our packets.
    RemoteLoss,
    /// The pseudowire is stopped, to relieve an overloaded engine.
    Shed,
}

impl Defect {
    /// Every defect, in the order of their declaration.
    pub const ALL: &[Defect] = &[
        Defect::PacketLoss,
        Defect::ExcessiveLoss,
        Defect::Stray,
        Defect::Malformed,
        Defect::Overrun,
        Defect::Underrun,
        Defect::RemoteFault,
        Defect::RemoteLoss,
        Defect::Shed,
    ];
}

/// When a defect becomes an alarm.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Thresholds {
    /// How long a defect must last to raise its alarm.
    pub raise: Duration,
    /// How long it must be gone to clear the alarm.
    pub clear: Duration,
    /// The share of a second's packets, from 0 to 1, whose loss is excessive.
    pub excessive_loss: f64,
}

impl Default for Thresholds {
    fn default() -> Thresholds {
        Thresholds {
            raise: Duration::from_millis(2500),
            clear: Duration::from_secs(10),
            excessive_loss: 0.01,
        }
    }
}

#[derive(Clone, Copy, Default)]
struct AlarmTimer {
    is_raised: bool,
    /// For how many seconds in a row the defect has disagreed with `is_raised`.
    run: u16,
}

impl AlarmTimer {
    fn advance(&mut self, has_defect: bool, thresholds: &Thresholds) {
        self.run = if has_defect == self.is_raised { 0 } else { self.run.saturating_add(1) };
        let needed = if self.is_raised { thresholds.clear } else { thresholds.raise };
        if self.run > 0 && Duration::from_secs(self.run.into()) >= needed {
            *self = AlarmTimer { is_raised: has_defect, run: 0 };
        }
    }
}

/// The alarms and performance history of one pseudowire.
#[derive(Default)]
pub struct Monitor {
    last: Counters,
    last_damage: Damage,
    was_playing: bool,
    /// Performance counts from the first second that began with the circuit up, or had an error.
    has_played: bool,
    timers: [AlarmTimer; Defect::ALL.len()],
    history: History,
}

impl Monitor {
    /// Call it once a second. `wall_seconds` counts from 1970, and places the quarter-hours.
    pub fn observe(
        &mut self,
        status: &PseudowireStatus,
        thresholds: &Thresholds,
        wall_seconds: u64,
    ) {
        let old = self.last;
        let new = status.counters;
        self.last = new;
        let grown = |count: fn(&Counters) -> u64| count(&new).saturating_sub(count(&old));
        let is_playing = status.playout == PlayoutState::Normal;
        let was_playing = self.was_playing;
        self.was_playing = is_playing;
        let has_lost_packets =
            status.playout == PlayoutState::PacketLoss || grown(|all| all.outages) > 0;
        let unusable = grown(|all| all.late + all.duplicate + all.malformed + all.stray);
        let missing = grown(|all| all.missing);
        let due = missing + grown(|all| all.rx).saturating_sub(unusable);
        let was_failed = self.timers[Defect::PacketLoss as usize].is_raised;
        for (defect, timer) in Defect::ALL.iter().zip(&mut self.timers) {
            let has_defect = match defect {
                Defect::PacketLoss => has_lost_packets,
                Defect::ExcessiveLoss => missing as f64 > thresholds.excessive_loss * due as f64,
                Defect::Stray => grown(|all| all.stray) > 0,
                Defect::Malformed => grown(|all| all.malformed) > 0,
                Defect::Overrun => grown(|all| all.overruns) > 0,
                Defect::Underrun => grown(|all| all.underruns) > 0,
                Defect::RemoteFault => status.remote.fault,
                Defect::RemoteLoss => status.remote.loss,
                Defect::Shed => {
                    // Shedding is our own decision, so its alarm needs no delay.
                    timer.is_raised = status.shed;
                    continue;
                }
            };
            timer.advance(has_defect, thresholds);
        }
        let old_damage = self.last_damage;
        self.last_damage = status.damage;
        let filler = status.damage.filler.saturating_sub(old_damage.filler);
        let is_damaged = status.damage != old_damage;
        let was_down = self.has_played && !was_playing;
        self.has_played |= was_playing || is_damaged;
        if !self.has_played {
            return;
        }
        let lost = missing.max(filler);
        let grade = if has_lost_packets
            || status.shed
            || was_down
            || !is_playing
            || status.damage.interruptions > old_damage.interruptions
            || (lost > 0 && 100 * lost >= SEVERE_PERCENT * due)
        {
            Grade::Severe
        } else if is_damaged
            || missing > 0
            || grown(|all| all.malformed + all.underruns + all.overruns + all.recentres + all.slips)
                > 0
        {
            Grade::Errored
        } else {
            Grade::Clean
        };
        let narrow = |count: u64| u32::try_from(count).unwrap_or(u32::MAX);
        let second = Performance {
            missing_pkts: narrow(missing),
            pkts_reorder: narrow(grown(|all| all.reordered)),
            jtr_bfr_underruns: narrow(grown(|all| all.underruns)),
            misorder_dropped: narrow(grown(|all| all.late + all.overruns)),
            malformed_pkt: narrow(grown(|all| all.malformed)),
            fc: u32::from(!was_failed && self.timers[Defect::PacketLoss as usize].is_raised),
            ..Performance::default()
        };
        self.history.record(second, grade, wall_seconds);
    }

    /// The defects whose alarms are raised now.
    pub fn alarms(&self) -> Vec<Defect> {
        Defect::ALL
            .iter()
            .zip(&self.timers)
            .filter(|(_, timer)| timer.is_raised)
            .map(|(defect, _)| *defect)
            .collect()
    }

    /// The performance since the pseudowire first came up.
    pub fn total(&self) -> Performance {
        self.history.total
    }

    /// The current quarter-hour, then up to 96 before it.
    pub fn quarters(&self) -> impl Iterator<Item = &Quarter> {
        self.history.quarters.iter()
    }
}
