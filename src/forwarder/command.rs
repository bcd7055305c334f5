//! All that a worker can be told.
//!
//! A command is plain data, but for the drivers in it, which stand for open devices. A worker
//! carries out its commands in order. Those that ask something are answered by one
//! [`Event`](super::Event) each.

use plesio_dataplane::{
    CommonClock, Forwarding, Line, LineId, LineSetup, Mac, PseudowireId, PseudowireSetup, UplinkId,
};
use plesio_nic::line::test_head::{Setting, Toward};
use plesio_nic::uplink::Port;
use plesio_nic::uplink::recorder::Recording;

use super::readings::Readings;
use super::seniority::Circuit;

/// An estimated share of a core, by which a worker judges what to shed.
pub(crate) type Cost = f32;

pub(crate) enum Command {
    AddLine {
        id: LineId,
        setup: LineSetup,
        driver: Box<dyn Line>,
        /// The lines of the whole daemon, whose starts are spread over a millisecond.
        line_count: usize,
        /// While it has no pseudowire.
        cost: Cost,
    },
    /// The driver comes back in `LineRemoved`, for closing it may block.
    RemoveLine(LineId),
    /// A line that is cut has loss of signal, because the LSP that brings it in is down.
    CutLine {
        id: LineId,
        is_cut: bool,
    },
    SetClockSource {
        line: LineId,
        source: PseudowireId,
    },
    StartLineTest {
        id: LineId,
        setting: Box<Setting>,
    },
    /// A test must have been started, if only a transparent one.
    InjectErrors {
        id: LineId,
        toward: Toward,
        errors: u32,
    },
    StopLineTest(LineId),

    AddPseudowire {
        id: PseudowireId,
        setup: PseudowireSetup,
        cost: Cost,
    },
    /// Each of its lines comes with its cost, in case it is left without a pseudowire.
    RemovePseudowire {
        id: PseudowireId,
        lines: Vec<(LineId, Cost)>,
    },
    SetForwarding {
        id: PseudowireId,
        forwarding: Forwarding,
        /// It has had no route until now, and so has cost little.
        begins: bool,
    },
    ClearDelayVariation(PseudowireId),
    SetCommonClock(CommonClock),

    /// The old share of the uplink comes back in `UplinkReplaced`, for closing it may block.
    ReplaceUplink {
        id: UplinkId,
        share: Port,
    },
    SetUplinkAddress {
        id: UplinkId,
        address: Mac,
        former: Option<Mac>,
    },
    StartRecording {
        id: UplinkId,
        recording: Box<Recording>,
        is_udp: bool,
    },
    /// Answered by `Recorded`.
    CountRecorded,
    /// Answered by `Recordings`.
    EndRecording,

    /// The readings come back filled in, in `Readings`.
    Read(Readings),
    /// Answered by `Status`.
    ReadStatus,
    /// Answered by `Histograms`.
    ReadHistograms,
    /// Answered by `Clock`.
    ReadClock,
    /// Answered by `Confirmed`, which shows that every command before it is done.
    Confirm,
}

impl Command {
    /// The line or the pseudowire that it changes.
    pub(super) fn circuit(&self) -> Option<Circuit> {
        match self {
            Command::AddLine { id, .. }
            | Command::RemoveLine(id)
            | Command::CutLine { id, .. }
            | Command::StartLineTest { id, .. }
            | Command::InjectErrors { id, .. }
            | Command::StopLineTest(id) => Some(Circuit::Line(*id)),
            Command::AddPseudowire { id, .. }
            | Command::RemovePseudowire { id, .. }
            | Command::SetForwarding { id, .. }
            | Command::SetClockSource { source: id, .. }
            | Command::ClearDelayVariation(id) => Some(Circuit::Pseudowire(*id)),
            _ => None,
        }
    }

    pub(super) fn adds_or_removes(&self) -> bool {
        matches!(
            self,
            Command::AddLine { .. }
                | Command::RemoveLine(_)
                | Command::AddPseudowire { .. }
                | Command::RemovePseudowire { .. }
        )
    }
}
