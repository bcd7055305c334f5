//! Opens the devices that a config names.

use std::net::SocketAddrV4;

use anyhow::{Context, Result, bail};
use plesio_dataplane::{DriverStatus, Line, Time};
use plesio_nic::line::DeviceSetup;
use plesio_nic::line::file::FileLine;
use plesio_nic::netlink::{Interface, Netlink};
#[cfg(feature = "af-xdp")]
use plesio_nic::uplink::af_xdp;
use plesio_nic::uplink::{Port, Station, socket};

use crate::config::{
    Config, Device, DpdkConfig, LineConfig, LineDriver, UplinkConfig, UplinkDriver,
};

/// Finds what would make [`open_line`] fail, and changes nothing.
pub(crate) fn probe_line(line: &LineConfig) -> Result<()> {
    let LineDriver::File { rx, tx } = &line.driver else { return Ok(()) };
    FileLine::open(rx.as_deref(), None)?;
    let Some(tx) = tx else { return Ok(()) };
    let place = if tx.exists() { tx.clone() } else { tx.with_file_name(".") };
    rustix::fs::access(&place, rustix::fs::Access::WRITE_OK)
        .with_context(|| format!("can't write {}", tx.display()))
}

/// `priority` is for the thread that serves a device.
pub(crate) fn open_line(line: &LineConfig, priority: Option<u8>) -> Result<Box<dyn Line>> {
    let format = line.setup.format;
    Ok(match &line.driver {
        LineDriver::Pattern(options) => options.open(format),
        LineDriver::Device { device, buffer } => {
            let setup = DeviceSetup::new(*buffer, priority);
            match &**device {
                Device::Stream(options) => options.open_with(format.line_type(), setup),
                Device::Dahdi(options) => options.open_with(format, setup),
                Device::E1d(options) => options.open_with(format, setup),
                Device::Tdmoe(options) => options.open_with(format, setup),
            }?
        }
        LineDriver::File { rx: None, tx: None } => {
            Box::new(DeadLine("there is no rx file".to_owned()))
        }
        LineDriver::File { rx, tx } => Box::new(
            FileLine::open(rx.as_deref(), tx.as_deref())?.in_background(format.line_type()),
        ),
    })
}

/// A line without a signal, and why.
pub(crate) struct DeadLine(pub String);

impl Line for DeadLine {
    fn read(&mut self, _: &mut [u8], _: Time) -> bool {
        false
    }

    fn write(&mut self, _: &[u8], _: Time) {}

    fn status(&self) -> DriverStatus {
        let mut status = DriverStatus::default();
        status.reason = Some(self.0.clone());
        status
    }
}

/// Finds, without opening anything, what would make [`open_uplink`] fail.
pub(crate) fn probe_uplink(uplink: &UplinkConfig, workers: usize) -> Result<()> {
    match &uplink.driver {
        UplinkDriver::Udp { .. } => Ok(()),
        _ if uplink.interface.is_none() => bail!(
            "the {} driver needs `interface`, the port toward the MPLS network",
            uplink.driver_name()
        ),
        UplinkDriver::Dpdk(DpdkConfig { queues, .. }) if usize::from(*queues) > workers => {
            bail!("each of its {queues} queues needs a worker; raise workers.count")
        }
        #[cfg(feature = "af-xdp")]
        UplinkDriver::AfXdp { .. } if uplink.mtu > af_xdp::MAX_MTU as usize => {
            bail!("AF_XDP takes an mtu up to {}; lower it, or use another driver", af_xdp::MAX_MTU)
        }
        _ => Ok(()),
    }
}

/// Returns a port for each of the first workers, and the interface if the driver has one.
pub(crate) fn open_uplink(
    uplink: &UplinkConfig,
    config: &Config,
    eal: Option<&Eal>,
    netlink: &Netlink,
) -> Result<(Vec<Port>, Option<Interface>)> {
    let workers = config.workers.count;
    probe_uplink(uplink, workers)?;
    if let UplinkDriver::Udp { port } = uplink.driver {
        return Ok((
            socket::open_udp(SocketAddrV4::new(config.router_id, port), uplink.mtu, workers)?,
            None,
        ));
    }
    let name = uplink.interface.as_deref().unwrap_or_default();
    if let (UplinkDriver::Dpdk(device), Some(eal)) = (&uplink.driver, eal) {
        return Ok((open_dpdk(eal, uplink, name, device)?, Some(netlink.interface(name)?)));
    }
    let interface = netlink.interface(name)?;
    let station = Station { mac: interface.mac, vlan: uplink.vlan };
    let ports = match uplink.driver {
        UplinkDriver::AfXdp { ring_size } => open_af_xdp(&interface, station, ring_size, workers)?,
        _ => socket::open_af_packet(&interface, station, workers)?,
    };
    Ok((ports, Some(interface)))
}

#[cfg(feature = "af-xdp")]
fn open_af_xdp(
    interface: &Interface,
    station: Station,
    ring_size: u32,
    workers: usize,
) -> Result<Vec<Port>> {
    Ok(af_xdp::open(interface, station, ring_size, workers)?)
}

#[cfg(not(feature = "af-xdp"))]
fn open_af_xdp(_: &Interface, _: Station, _: u32, _: usize) -> Result<Vec<Port>> {
    bail!("this build has no AF_XDP: build with the af-xdp feature, or use driver = \"af-packet\"")
}

#[cfg(feature = "dpdk")]
use plesio_nic::uplink::dpdk::{self, Eal};

/// There is no such thing in this build.
#[cfg(not(feature = "dpdk"))]
pub(crate) enum Eal {}

/// If any uplink needs it.
pub(crate) fn start_dpdk(config: &Config) -> Result<Option<Eal>> {
    let devices = config.uplinks.values().filter_map(|uplink| match &uplink.driver {
        UplinkDriver::Dpdk(dpdk) => Some(dpdk.device.as_str()),
        _ => None,
    });
    match &devices.collect::<Vec<_>>()[..] {
        [] => Ok(None),
        #[cfg(feature = "dpdk")]
        devices => Ok(Some(Eal::start(devices, &config.eal)?)),
        #[cfg(not(feature = "dpdk"))]
        _ => bail!("this build has no DPDK: `make build` turns its feature on"),
    }
}

#[cfg(feature = "dpdk")]
fn open_dpdk(
    eal: &Eal,
    uplink: &UplinkConfig,
    tap: &str,
    config: &DpdkConfig,
) -> Result<Vec<Port>> {
    let DpdkConfig { device, queues, ring_size, address } = config;
    let options = dpdk::Options {
        device,
        queues: *queues,
        ring_size: *ring_size,
        mtu: uplink.mtu as u16,
        vlan: uplink.vlan,
        tap: Some((tap, *address)),
    };
    Ok(dpdk::open(eal, &options)?.0)
}

#[cfg(not(feature = "dpdk"))]
fn open_dpdk(eal: &Eal, _: &UplinkConfig, _: &str, _: &DpdkConfig) -> Result<Vec<Port>> {
    match *eal {}
}
