//! What the L, R and M bits mean in each protocol, and what a line does about them.

use super::{CeBoundFrames, Malformed};
use crate::wire::control_word::Flags;
use crate::{FaultAction, PerTimeslot, RdiAction, RemoteDefects, Timeslots, Treatment};

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Protocol {
    Satop,
    Cesopsn,
    Tdmoip,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Content {
    Data,
    /// The payload, if there is one, must not be played.
    Nothing,
    /// No alarm. The payload is played if there is one, and idle code if not.
    Idle,
    Signalling,
}

impl Protocol {
    /// `has_remote_alarm` is our customer's RAI.
    #[inline]
    pub(super) fn flags(self, is_faulty: bool, is_losing: bool, has_remote_alarm: bool) -> Flags {
        match self {
            Protocol::Cesopsn if has_remote_alarm && !is_faulty => {
                Flags::new(false, is_losing, Flags::M_RDI)
            }
            Protocol::Tdmoip => Flags::new(is_faulty, is_losing || has_remote_alarm, 0),
            _ => Flags::new(is_faulty, is_losing, 0),
        }
    }

    /// Refuses the combinations that RFC 5086 (table 1) and RFC 5087 (section 3) reserve.
    #[inline]
    pub(super) fn content(self, flags: Flags) -> Result<Content, Malformed> {
        match (self, flags.l(), flags.m()) {
            (Protocol::Satop, false, _)
            | (_, false, 0)
            | (Protocol::Cesopsn, false, Flags::M_RDI) => Ok(Content::Data),
            (Protocol::Cesopsn, false, Flags::M_SIGNALLING) => Ok(Content::Signalling),
            (Protocol::Satop, true, _) | (_, true, 0) => Ok(Content::Nothing),
            (Protocol::Tdmoip, true, Flags::M_IDLE) => Ok(Content::Idle),
            (Protocol::Tdmoip, true, Flags::M_RECOVERABLE) => Ok(Content::Data),
            _ => Err(Malformed),
        }
    }

    #[inline]
    pub(super) fn defects(self, flags: Flags) -> RemoteDefects {
        RemoteDefects {
            fault: flags.l() && (self != Protocol::Tdmoip || flags.m() == 0),
            loss: flags.r(),
            rdi: self == Protocol::Cesopsn && !flags.l() && flags.m() == Flags::M_RDI,
        }
    }
}

/// Applies the configured actions to a bundle that has just been played.
pub(super) struct Conditioner {
    pub protocol: Protocol,
    pub timeslots: Timeslots,
    pub treatment: Treatment,
}

impl Conditioner {
    #[inline]
    pub(super) fn apply(
        &self,
        remote: RemoteDefects,
        is_losing: bool,
        abcd: Option<&PerTimeslot>,
        output: &mut CeBoundFrames<'_>,
    ) {
        let Treatment { on_remote_fault, on_remote_rdi, idle_code, idle_abcd, .. } = self.treatment;
        let fault = if remote.fault || is_losing { on_remote_fault } else { FaultAction::None };
        let rdi = if remote.rdi || remote.loss { on_remote_rdi } else { RdiAction::None };
        output.alarms.ais |= fault == FaultAction::Ais;
        output.alarms.rai |= rdi == RdiAction::Rai;
        if rdi == RdiAction::Idle {
            for frame in output.frames.iter_mut() {
                self.overlay(&[idle_code; 32], frame);
            }
        }
        let Some(signalling) = &mut output.signalling else { return };
        let abcd = abcd.filter(|_| fault != FaultAction::Idle && rdi != RdiAction::Idle);
        self.overlay(abcd.unwrap_or(&[idle_abcd; 32]), signalling);
    }

    /// Copies the bundle's timeslots, and leaves the others.
    #[inline]
    fn overlay(&self, source: &PerTimeslot, target: &mut PerTimeslot) {
        let words = target.as_chunks_mut().0.iter_mut().zip(source.as_chunks().0);
        for ((target, source), mask) in words.zip(self.timeslots.byte_mask()) {
            let mask = u64::from_ne_bytes(mask);
            let kept = u64::from_ne_bytes(*target) & !mask;
            *target = (kept | u64::from_ne_bytes(*source) & mask).to_ne_bytes();
        }
    }
}
