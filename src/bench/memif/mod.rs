//! DPDK over memif: two engines against two `dpdk-testpmd`, with a process and a core for each.

mod pair;
mod testpmd;

use std::path::Path;
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use pair::Pair;
use plesio_dataplane::{Deliver, EthernetHeader, Mac, Uplink};
use plesio_nic::uplink::dpdk::{self, Eal, Options};

use super::in_memory::satop_rig;
use super::{Bench, Finding};
use crate::lab::{self, memif_device};

const CIRCUITS: u32 = 1008;
/// 2,048 frames of 512 bytes. A deeper ring, or the default of 2,048 bytes, slows the baseline.
const RING: &str = "rsize=11,bsize=512";
/// Packets that an engine may be ahead of the other. Twice this fits the ring, and the buffer.
const WINDOW: f64 = 768.0;
const ROUNDS: usize = 5;
const WARM_UP: Duration = Duration::from_millis(200);
const ROUND_TIME: Duration = Duration::from_millis(500);
const PATIENCE: Duration = Duration::from_secs(30);

/// Counts what arrives, which is how one engine's virtual time keeps up with the other's.
struct Counting(Box<dyn Uplink>, Arc<AtomicU64>);

impl Uplink for Counting {
    fn reserve(&mut self, len: usize) -> Option<&mut [u8]> {
        self.0.reserve(len)
    }

    fn flush(&mut self) -> bool {
        self.0.flush()
    }

    fn receive(&mut self, deliver: &mut dyn FnMut(&[&[u8]])) -> bool {
        self.0.receive(deliver)
    }

    fn receive_frames(&mut self, deliver: &mut Deliver<'_>) -> bool {
        self.0.receive_frames(&mut |burst| {
            self.1.fetch_add(burst.frames.len() as u64, Ordering::Relaxed);
            deliver(burst);
        })
    }
}

/// Sends broadcasts, which the engine never sees, until some have gone and come.
fn wait_for_link(uplink: &mut dyn Uplink) -> Result<()> {
    let start = Instant::now();
    let mut sent = 0;
    while uplink.status().foreign == 0 || uplink.status().tx_dropped == sent {
        ensure!(start.elapsed() < PATIENCE, "memif did not connect");
        uplink.reserve(60).into_iter().for_each(|frame| frame.fill(0xFF));
        uplink.flush();
        uplink.receive(&mut |_| {});
        sent += 1;
        std::thread::sleep(Duration::from_millis(2));
    }
    Ok(())
}

/// One of the two engines, in a process of its own. Prints its packets a second, and stays
/// until its input ends.
pub(crate) fn run_engine(side: usize, core: usize, socket: &Path) -> Result<()> {
    let device = memif_device(side, socket, RING);
    let eal = Eal::start(&[&device], &lab::NO_HUGE_PAGES.map(str::to_owned))?;
    let (mut ports, source) = dpdk::open(
        &eal,
        &Options { device: &device, queues: 1, ring_size: 1024, mtu: 1500, vlan: None, tap: None },
    )?;
    plesio_nic::scheduling::prepare_thread(Some(core), None)?;
    let mut uplink = ports.remove(0).driver;
    let received = Arc::new(AtomicU64::new(0));
    wait_for_link(&mut *uplink)?;
    let header =
        EthernetHeader { destination: Mac([2, 0, 0, 0, 0, 2 - side as u8]), source, vlan: None };
    let mut rig = satop_rig(CIRCUITS, vec![Box::new(Counting(uplink, received.clone()))], header)?;
    // Nothing is sent while the first packets fill.
    let start = Instant::now();
    let mut sent = -f64::from(CIRCUITS);
    let mut marks = Vec::new();
    // The last stretch only keeps the other engine fed until it has its figure.
    for end in [WARM_UP, WARM_UP + ROUND_TIME, 2 * WARM_UP + ROUND_TIME] {
        while start.elapsed() < end {
            for _ in 0..16 {
                if sent - (received.load(Ordering::Relaxed) as f64) < WINDOW {
                    sent += rig.step()
                } else {
                    rig.catch_up()
                }
            }
        }
        marks.push((sent, start.elapsed()));
    }
    rig.verify()?;
    ensure!(marks[1].0 > marks[0].0, "the other engine has stopped sending");
    crate::text::say((marks[1].0 - marks[0].0) / (marks[1].1 - marks[0].1).as_secs_f64());
    // DPDK's driver may crash the other engine if this one leaves first.
    std::io::copy(&mut std::io::stdin(), &mut std::io::sink())?;
    Ok(())
}

pub(super) fn run(bench: &Bench) -> Result<Finding> {
    let cores = lab::two_cores().context("it needs two cores")?;
    let engine = |side: usize, socket: &Path| {
        let mut command = Command::new(std::env::current_exe()?);
        command
            .args(["bench", "--memif-engine", &side.to_string(), &cores[side].to_string()])
            .arg(socket);
        Ok(command)
    };
    let ours = || Pair::start(engine)?.lower_rate(|line| line.parse().ok());
    bench.alternate(
        "dpdk-memif",
        ROUNDS,
        0.6,
        || ours().context("an engine"),
        || testpmd::rate(cores).context("dpdk-testpmd, from the dpdk-dev package"),
    )
}
