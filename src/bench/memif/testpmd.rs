//! The baseline: two `dpdk-testpmd` that each make frames as fast as they can.

use std::path::Path;
use std::process::Command;
use std::time::Instant;

use anyhow::{Result, bail, ensure};

use super::pair::Pair;
use super::{PATIENCE, RING, ROUND_TIME, WARM_UP};
use crate::bench::in_memory::{HEADERS, PAYLOAD};
use crate::lab::{self, memif_device};

const ATTEMPTS: u32 = 4;

fn command(side: usize, core: usize, socket: &Path) -> Command {
    // Into a pipe it would print nothing until it ends.
    let mut command = Command::new("stdbuf");
    command.args(["-oL", "dpdk-testpmd"]).args(lab::NO_HUGE_PAGES).args([
        "--no-pci",
        "--no-shconf",
        "--no-telemetry",
        "--file-prefix=plesio",
        "--vdev",
        &memif_device(side, socket, RING),
        &format!("--lcores=0@{core},1@{core}"),
        "--",
        // Its packet size includes the check sequence, which memif does not carry.
        &format!("--txpkts={}", HEADERS + PAYLOAD + 4),
        "-i",
        "--auto-start",
        "--forward-mode=flowgen",
        "--burst=64",
        "--total-num-mbufs=8192",
        "--no-flush-rx",
        "--disable-link-check",
    ]);
    command
}

fn rate_since_last_asked(pair: &mut Pair) -> Result<f64> {
    pair.tell("show port stats 0");
    pair.lower_rate(|line| line.split_once("Rx-pps:")?.1.split_whitespace().next()?.parse().ok())
}

/// On a busy host a pair now and then carries nothing, and only a new one does.
fn start_flow(cores: [usize; 2]) -> Result<Pair> {
    for _ in 0..ATTEMPTS {
        let mut pair = Pair::start(|side, socket| Ok(command(side, cores[side], socket)))?;
        // It answers only once it has started.
        rate_since_last_asked(&mut pair)?;
        let start = Instant::now();
        while start.elapsed() < PATIENCE / ATTEMPTS {
            std::thread::sleep(WARM_UP);
            if rate_since_last_asked(&mut pair)? > 0.0 {
                return Ok(pair);
            }
        }
    }
    bail!("no packet crossed")
}

pub(super) fn rate(cores: [usize; 2]) -> Result<f64> {
    let mut pair = start_flow(cores)?;
    std::thread::sleep(ROUND_TIME);
    let rate = rate_since_last_asked(&mut pair)?;
    ensure!(rate > 0.0, "packets have stopped crossing");
    Ok(rate)
}
