//! The engine alone, against the copies that no design can avoid.

use std::hint::black_box;
use std::time::Duration;

use anyhow::Result;
use plesio_dataplane::{
    ClockMode, EthernetHeader, LineFormat, LineSetup, LineType, Mac, Payload, Service, Signalling,
    Uplink,
};
use plesio_nic::line::pattern::{Pattern, PatternOptions};
use plesio_nic::uplink::memory::Loopback;

use super::customer::{self, FramedCustomer};
use super::rig::Rig;
use super::{Bench, Finding, rate};

pub(super) const ROUNDS: usize = 9;
const ROUND_TIME: Duration = Duration::from_millis(200);
/// In virtual time: long enough for framers to align and for buffers to fill.
pub(super) const WARM_UP: Duration = Duration::from_millis(30);
pub(super) const PAYLOAD: usize = 256;
/// Ethernet, one label and the control word.
pub(super) const HEADERS: usize = 22;
/// An 8 ms buffer, and the packet that is being played.
const SLOTS: usize = 9;
pub(super) const NO_ADDRESSES: EthernetHeader =
    EthernetHeader { destination: Mac([0; 6]), source: Mac([0; 6]), vlan: None };

pub(super) fn satop_rig(
    circuits: u32,
    uplinks: Vec<Box<dyn Uplink>>,
    header: EthernetHeader,
) -> Result<Rig> {
    let format = LineFormat::unframed(LineType::E1);
    let payload = Payload::Satop { line_type: LineType::E1, bytes: PAYLOAD, octet_aligned: false };
    Rig::new(
        circuits,
        (LineSetup::new(format, ClockMode::Internal), &Service::new(payload, None, 1500)?),
        || PatternOptions::new(Pattern::Prbs15).open(format),
        uplinks,
        header,
    )
}

pub(super) fn warmed(mut rig: Rig) -> Rig {
    while rig.elapsed() < WARM_UP {
        rig.step();
    }
    rig
}

pub(super) fn verified_rate(rig: &mut Rig) -> Result<f64> {
    let rate = rate(ROUND_TIME, || rig.step());
    rig.verify().map(|()| rate)
}

/// Line to frame, frame to jitter buffer, buffer to line; in the order most friendly to the cache.
struct BareCopies {
    frames: Vec<[u8; HEADERS + PAYLOAD]>,
    buffers: Vec<[[u8; PAYLOAD]; SLOTS]>,
    played: [u8; PAYLOAD],
    circuit: usize,
    round: usize,
}

impl BareCopies {
    fn burst(&mut self) -> f64 {
        let source = &Pattern::Prbs15.bytes()[self.round % 127 * PAYLOAD..][..PAYLOAD];
        let buffers = &mut self.buffers[self.circuit..];
        let count = buffers.len().min(self.frames.len());
        let frames = &mut self.frames[..count];
        let buffers = &mut buffers[..count];
        frames
            .iter_mut()
            .for_each(|frame| black_box(frame)[HEADERS..].copy_from_slice(black_box(source)));
        frames.iter().zip(&mut *buffers).for_each(|(frame, buffer)| {
            buffer[(self.round + SLOTS / 2) % SLOTS].copy_from_slice(&black_box(frame)[HEADERS..])
        });
        buffers.iter().for_each(|buffer| {
            *black_box(&mut self.played) = black_box(buffer)[self.round % SLOTS]
        });
        self.circuit += count;
        if self.circuit == self.buffers.len() {
            self.circuit = 0;
            self.round += 1;
        }
        count as f64
    }
}

pub(super) fn satop(bench: &Bench, circuits: u32, target: f64) -> Result<Finding> {
    let mut rig = warmed(satop_rig(circuits, vec![Box::new(Loopback::default())], NO_ADDRESSES)?);
    let frames = vec![[1; HEADERS + PAYLOAD]; 64];
    let buffers = vec![[[1; PAYLOAD]; SLOTS]; circuits as usize];
    let mut copies = BareCopies { frames, buffers, played: [0; PAYLOAD], circuit: 0, round: 0 };
    bench.alternate(
        &format!("engine-{circuits}"),
        ROUNDS,
        target,
        || verified_rate(&mut rig),
        || Ok(rate(ROUND_TIME, || copies.burst())),
    )
}

pub(super) fn cesopsn(bench: &Bench) -> Result<Finding> {
    let format = customer::format();
    let loopback = || vec![Box::new(Loopback::default()) as Box<dyn Uplink>];
    let service = Service::new(
        Payload::Cesopsn {
            timeslots: format.timeslots(),
            bytes: 8 * 31,
            signalling: Signalling::None,
        },
        None,
        1500,
    )?;
    let mut framed = warmed(Rig::new(
        1008,
        (LineSetup::new(format, ClockMode::Internal), &service),
        || Box::new(FramedCustomer::new()),
        loopback(),
        NO_ADDRESSES,
    )?);
    let mut unframed = warmed(satop_rig(1008, loopback(), NO_ADDRESSES)?);
    bench.alternate(
        "cesopsn-1008",
        ROUNDS,
        0.25,
        || verified_rate(&mut framed),
        || verified_rate(&mut unframed),
    )
}
