//! MPLS in UDP over loopback, sent and received on one core: the engine against a bare loop.

use std::net::{Ipv4Addr, SocketAddrV4, UdpSocket};
use std::time::Duration;

use anyhow::{Context, Result};
use plesio_dataplane::{EthernetHeader, Mac, NextHop};
use plesio_nic::uplink::Stamping;
use plesio_nic::uplink::socket::{self, BareLoop, EXPEDITED_FORWARDING};

use super::in_memory::{PAYLOAD, satop_rig, verified_rate, warmed};
use super::{Bench, Finding, rate, virtual_time};

const CIRCUITS: u32 = 252;
/// One label, the control word and the payload.
const DATAGRAM_LEN: u16 = 8 + PAYLOAD as u16;

pub(super) fn run(bench: &Bench) -> Result<Finding> {
    // A daemon on this host may have the usual port.
    let free_port = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?.port();
    let address = SocketAddrV4::new(Ipv4Addr::LOCALHOST, free_port);
    let ports = socket::open_udp_marked(address, EXPEDITED_FORWARDING, Stamping::Kernel, 1500, 1)?;
    let uplinks = ports.into_iter().map(virtual_time::uplink).collect();
    let unused = EthernetHeader { destination: Mac([0; 6]), source: Mac([0; 6]), vlan: None };
    let mut rig = satop_rig(CIRCUITS, uplinks, unused)?;
    rig.reroute(NextHop::Udp(address));
    let mut rig = warmed(rig);
    let mut bare = BareLoop::open(DATAGRAM_LEN).context("it needs UDP_SEGMENT and UDP_GRO")?;
    bench.alternate("udp", 9, 0.4, || verified_rate(&mut rig), || bare_rate(&mut bare))
}

/// A failure must not pass for a slow baseline.
fn bare_rate(bare: &mut BareLoop) -> Result<f64> {
    let mut outcome = Ok(());
    let rate = rate(Duration::from_millis(200), || match bare.exchange() {
        Ok(datagrams) => datagrams as f64,
        Err(error) => {
            outcome = Err(error);
            0.0
        }
    });
    outcome.map(|()| rate).context("the bare loop failed")
}
