//! AF_XDP over veth, sent and received on one core: the engine against a bare loop.

use std::time::Duration;

use anyhow::{Context, Result};
use plesio_dataplane::EthernetHeader;
use plesio_nic::namespace::Namespace;
use plesio_nic::netlink::Netlink;
use plesio_nic::uplink::{Stamping, Station, af_xdp};

use super::in_memory::{HEADERS, satop_rig, verified_rate, warmed};
use super::{Bench, Finding, rate, virtual_time};

const CIRCUITS: u32 = 252;
const ROUND_TIME: Duration = Duration::from_millis(200);

pub(super) fn run(bench: &Bench) -> Result<Finding> {
    with_veths(|| measure(bench))
}

/// The bare loop's packets in each of some rounds, for each millisecond.
pub(super) fn bare_rates() -> Result<Vec<f64>> {
    with_veths(|| {
        let mut bare = open_bare_loop(&Netlink::open()?)?;
        Ok((0..9).map(|_| rate(ROUND_TIME, || bare.exchange() as f64) / 1e3).collect())
    })
}

/// Runs `work` in a namespace that has a veth pair for us, and one for the baseline.
fn with_veths<T: Send>(work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
    let namespace = Namespace::new().context("it needs root and iproute2")?;
    for pair in ["ours", "bare"] {
        namespace.ip(&format!("link add {pair}0 type veth peer {pair}1"))?;
        (0..2).try_for_each(|end| namespace.ip(&format!("link set {pair}{end} up")))?;
    }
    namespace.enter(|| Ok(work()))?
}

fn open_bare_loop(netlink: &Netlink) -> Result<af_xdp::BareLoop> {
    // MPLS with label 16, which our XDP program takes.
    let mut frame = [0; HEADERS + 256];
    frame[12..18].copy_from_slice(&[0x88, 0x47, 0, 1, 1, 255]);
    let ends = [&netlink.interface("bare0")?, &netlink.interface("bare1")?];
    Ok(af_xdp::BareLoop::open(ends, &frame)?)
}

fn measure(bench: &Bench) -> Result<Finding> {
    let netlink = Netlink::open()?;
    let ends = [netlink.interface("ours0")?, netlink.interface("ours1")?];
    let mut uplinks = Vec::new();
    for end in &ends {
        let mut settings = af_xdp::Settings::new(end.mtu);
        settings.stamping = Stamping::Kernel;
        let ports = af_xdp::open_with(end, Station { mac: end.mac, vlan: None }, settings, 1)?;
        uplinks.extend(ports.into_iter().map(virtual_time::uplink));
    }
    let mut rig = warmed(satop_rig(
        CIRCUITS,
        uplinks,
        EthernetHeader { destination: ends[1].mac, source: ends[0].mac, vlan: None },
    )?);
    let mut bare = open_bare_loop(&netlink)?;
    bench.alternate(
        "af-xdp",
        9,
        0.85,
        || verified_rate(&mut rig),
        || Ok(rate(ROUND_TIME, || bare.exchange() as f64)),
    )
}
