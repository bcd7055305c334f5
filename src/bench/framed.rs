//! The structured services on whole framed E1s, each against CESoPSN without CAS.
//!
//! Their packets hold different lengths of time, so what is compared is the seconds of line that
//! are carried in a second. That is also the number of lines that would fill a core.

use anyhow::Result;
use plesio_dataplane::{
    Activity, CasFraming, ClockMode, LineFormat, LineSetup, LineType, Payload, Service, Signalling,
    Trunk,
};
use plesio_nic::uplink::memory::Loopback;

use super::customer::{self, CasCustomer, FramedCustomer};
use super::in_memory::{NO_ADDRESSES, ROUNDS, verified_rate, warmed};
use super::rig::Rig;
use super::{Bench, Finding};
use crate::config::{DEFAULT_AAL2_FRAMES, DEFAULT_CID_BASE};

const LINES: u32 = 1008;
const UNIT: &str = "s of line/s";

/// Lines that each have one pseudowire, which takes all of their timeslots.
struct Lines {
    rig: Rig,
    /// Of one line.
    packet_rate: f64,
}

impl Lines {
    fn new(format: LineFormat, payload: Payload) -> Result<Lines> {
        let service = Service::new(payload, None, 1500)?;
        let rig = Rig::new(
            LINES,
            (LineSetup::new(format, ClockMode::Internal), &service),
            || match format.cas() {
                Some(_) => Box::new(CasCustomer::new()),
                None => Box::new(FramedCustomer::new()),
            },
            vec![Box::new(Loopback::default())],
            NO_ADDRESSES,
        )?;
        Ok(Lines { rig: warmed(rig), packet_rate: service.packet_rate() })
    }

    fn cesopsn(format: LineFormat, signalling: Signalling) -> Result<Lines> {
        let timeslots = format.timeslots();
        let bytes = Payload::default_cesopsn_bytes(timeslots.len(), signalling);
        Lines::new(format, Payload::Cesopsn { timeslots, bytes, signalling })
    }

    /// Seconds of line a second.
    fn verified_rate(&mut self) -> Result<f64> {
        Ok(verified_rate(&mut self.rig)? / self.packet_rate)
    }

    fn against_cesopsn(mut self, bench: &Bench, name: &str, target: f64) -> Result<Finding> {
        let mut baseline = Lines::cesopsn(customer::format(), Signalling::None)?;
        bench.alternate_in(
            UNIT,
            name,
            ROUNDS,
            target,
            || self.verified_rate(),
            || baseline.verified_rate(),
        )
    }
}

pub(super) fn cas(bench: &Bench) -> Result<Finding> {
    let lines = Lines::cesopsn(customer::cas_format(), Signalling::Trunk(CasFraming::E1))?;
    lines.against_cesopsn(bench, "cas-1008", 0.7)
}

pub(super) fn aal1(bench: &Bench) -> Result<Finding> {
    let format = customer::format();
    let cells = Payload::default_cells(LineType::E1);
    let payload = Payload::Aal1Structured { timeslots: format.timeslots(), cells, cas: None };
    Lines::new(format, payload)?.against_cesopsn(bench, "aal1-1008", 0.7)
}

pub(super) fn aal2(bench: &Bench) -> Result<Finding> {
    let format = customer::format();
    let payload = Payload::Aal2 {
        trunks: vec![Trunk { timeslots: format.timeslots(), cid_base: DEFAULT_CID_BASE }],
        frames: DEFAULT_AAL2_FRAMES,
        activity: Activity::Always,
        cas: None,
    };
    Lines::new(format, payload)?.against_cesopsn(bench, "aal2-1008", 0.3)
}
