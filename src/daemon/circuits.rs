//! The daemon's record of each line and pseudowire that a worker has.

use plesio_dataplane::{Label, LineId, Monitor, PseudowireId};

use super::withdrawal::Withdrawal;
use crate::control_socket::LineTest;
use crate::report::Reach;

pub(super) struct LineEntry {
    pub id: LineId,
    pub worker: usize,
    /// Its driver could not even be set up, so that a reload tries again.
    pub has_failed: bool,
    /// What the worker was last told.
    pub is_cut: bool,
    /// At the last look it had no signal, AIS or no frame.
    pub is_faulty: bool,
    pub test: Option<LineTest>,
    pub has_test_head: bool,
    /// A digest of what the log last said of it.
    pub logged: Option<u64>,
}

pub(super) struct PseudowireEntry {
    pub id: PseudowireId,
    pub worker: usize,
    /// The labels that we chose: for the data, then for paired signalling.
    pub allocated: [Option<Label>; 2],
    pub reach: Reach,
    pub monitor: Monitor,
    pub withdrawal: Withdrawal,
    pub logged: Option<u64>,
}
