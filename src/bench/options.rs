//! SAToP as users run it, with a recovered clock or with two paths, against plain SAToP.

use anyhow::{Result, ensure};
use plesio_dataplane::{
    ClockMode, ClockState, LineFormat, LineId, LineSetup, LineType, NextHop, Payload, PseudowireId,
    Rtp, Service, Uplink,
};
use plesio_nic::line::pattern::{Pattern, PatternOptions};
use plesio_nic::uplink::memory::Loopback;

use super::in_memory::{NO_ADDRESSES, PAYLOAD, ROUNDS, satop_rig, verified_rate, warmed};
use super::rig::Rig;
use super::{Bench, Finding};

const CIRCUITS: u32 = 1008;

fn loopback() -> Vec<Box<dyn Uplink>> {
    vec![Box::new(Loopback::default())]
}

fn beside_plain(bench: &Bench, name: &str, target: f64, rig: &mut Rig) -> Result<Finding> {
    let mut plain = warmed(satop_rig(CIRCUITS, loopback(), NO_ADDRESSES)?);
    bench.alternate(name, ROUNDS, target, || verified_rate(rig), || verified_rate(&mut plain))
}

pub(super) fn recovered(bench: &Bench) -> Result<Finding> {
    let format = LineFormat::unframed(LineType::E1);
    let payload = Payload::Satop { line_type: LineType::E1, bytes: PAYLOAD, octet_aligned: false };
    let rtp = Rtp { payload_type: 96, ssrc: 1, frequency: 19_440_000, differential: false };
    let service = Service::new(payload, Some(rtp), 1500)?;
    let setup = LineSetup::new(format, ClockMode::Adaptive);
    let line = || PatternOptions::new(Pattern::Prbs15).open(format);
    let mut rig = warmed(Rig::new(CIRCUITS, (setup, &service), line, loopback(), NO_ADDRESSES)?);
    let finding = beside_plain(bench, "recovered-1008", 0.75, &mut rig)?;
    let (engine, now) = rig.engine();
    for id in 0..CIRCUITS {
        let state = engine.clock_status(LineId(id), now).map(|clock| clock.state);
        let is_steered = matches!(state, Some(ClockState::Acquiring | ClockState::Locked));
        ensure!(is_steered, "line {id} has not recovered its clock: {state:?}");
    }
    Ok(finding)
}

/// A packet counts once, although it is sent and received twice.
pub(super) fn protected(bench: &Bench) -> Result<Finding> {
    let mut rig = satop_rig(CIRCUITS, loopback(), NO_ADDRESSES)?;
    rig.protect(NextHop::Ethernet(NO_ADDRESSES));
    let mut rig = warmed(rig);
    let finding = beside_plain(bench, "protected-1008", 0.55, &mut rig)?;
    let (engine, now) = rig.engine();
    for id in 0..CIRCUITS {
        let protection =
            engine.pseudowire_status(PseudowireId(id), now).and_then(|it| it.protection);
        let has_both = protection.is_some_and(|it| it.paths.iter().all(|path| path.receiving));
        ensure!(has_both, "circuit {id} has not used both paths: {protection:?}");
    }
    Ok(finding)
}
