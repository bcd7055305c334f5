//! `[uplink.NAME]`.

use std::net::Ipv4Addr;

use plesio_dataplane::Mac;
use plesio_nic::uplink::Stamping;
use plesio_nic::uplink::socket::{EXPEDITED_FORWARDING, UDP_PORT};

use super::section::{Result, Section, host_address, whole_number};

pub(super) const KEYS: &[&str] = &[
    "driver",
    "interface",
    "vlan",
    "mtu",
    "next-hop",
    "next-hop-mac",
    "link-discovery",
    "timestamps",
    "ring-size",
    "zero-copy",
    "port",
    "dscp",
    "device",
    "queues",
    "address",
];
const IP_AND_UDP_LEN: usize = 28;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct DpdkConfig {
    pub device: String,
    pub queues: u16,
    pub ring_size: u16,
    /// For the tap device, with its prefix length.
    pub address: Option<(Ipv4Addr, u8)>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum UplinkDriver {
    /// The driver chooses whatever is `None`.
    AfXdp {
        ring_size: Option<u32>,
        zero_copy: Option<bool>,
    },
    Dpdk(DpdkConfig),
    AfPacket,
    Udp {
        port: u16,
        dscp: u8,
    },
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct UplinkConfig {
    pub driver: UplinkDriver,
    /// Only `run` needs it.
    pub interface: Option<String>,
    pub vlan: Option<u16>,
    pub mtu: usize,
    pub next_hop: Option<Ipv4Addr>,
    pub next_hop_mac: Option<Mac>,
    pub has_link_discovery: bool,
    pub stamping: Stamping,
}

impl UplinkConfig {
    pub(crate) fn driver_name(&self) -> &'static str {
        match self.driver {
            UplinkDriver::AfXdp { .. } => "af-xdp",
            UplinkDriver::Dpdk(_) => "dpdk",
            UplinkDriver::AfPacket => "af-packet",
            UplinkDriver::Udp { .. } => "udp",
        }
    }

    /// What comes between the Ethernet header and the label stack.
    pub(crate) fn overhead(&self) -> usize {
        if matches!(self.driver, UplinkDriver::Udp { .. }) { IP_AND_UDP_LEN } else { 0 }
    }

    /// Whether a reload can turn this one into `other`.
    pub(crate) fn has_same_device(&self, other: &UplinkConfig) -> bool {
        (&self.driver, &self.interface, self.vlan, self.mtu, self.stamping)
            == (&other.driver, &other.interface, other.vlan, other.mtu, other.stamping)
    }
}

pub(super) fn read(section: &Section<'_>) -> Result<UplinkConfig> {
    type Reader = fn(&Section<'_>) -> Result<UplinkDriver>;
    let drivers: [(&str, Reader); 4] = [
        ("af-xdp", af_xdp),
        ("dpdk", dpdk),
        ("af-packet", |_| Ok(UplinkDriver::AfPacket)),
        ("udp", udp),
    ];
    let read_driver = section.choice("driver", &drivers)?.unwrap_or(af_xdp);
    let stampings = [("auto", Stamping::Kernel), ("worker", Stamping::Worker)];
    let mut uplink = UplinkConfig {
        driver: read_driver(section)?,
        interface: section.text("interface")?,
        vlan: None,
        mtu: section.number("mtu", 68..=9216)?.unwrap_or(1500),
        next_hop: section.address("next-hop")?,
        next_hop_mac: None,
        has_link_discovery: false,
        stamping: section.choice("timestamps", &stampings)?.unwrap_or(Stamping::Kernel),
    };
    if !matches!(uplink.driver, UplinkDriver::Udp { .. }) {
        uplink.vlan = section.number("vlan", 1..=4094)?;
        uplink.next_hop_mac = section.read("next-hop-mac", str::parse)?;
        uplink.has_link_discovery = section.flag("link-discovery")?;
    }
    section.finish(format_args!("the {} driver", uplink.driver_name()))?;
    Ok(uplink)
}

/// A number, or a name of RFC 2474, RFC 2597 or RFC 3246.
fn dscp(text: &str) -> std::result::Result<u8, String> {
    match text.to_lowercase().as_bytes() {
        b"ef" => Ok(EXPEDITED_FORWARDING),
        [b'c', b's', class @ b'0'..=b'7'] => Ok(8 * (class - b'0')),
        [b'a', b'f', class @ b'1'..=b'4', drop @ b'1'..=b'3'] => {
            Ok(8 * (class - b'0') + 2 * (drop - b'0'))
        }
        _ => whole_number(text, 0..=63)
            .map_err(|_| "must be from 0 to 63, or a name such as ef, cs5 or af41".to_owned()),
    }
}

fn udp(section: &Section<'_>) -> Result<UplinkDriver> {
    Ok(UplinkDriver::Udp {
        port: section.number("port", 1..=65_535)?.unwrap_or(UDP_PORT),
        dscp: section.read("dscp", dscp)?.unwrap_or(EXPEDITED_FORWARDING),
    })
}

fn ring_size(section: &Section<'_>) -> Result<Option<u16>> {
    let is_legal = |size: &u16| size.is_power_of_two() && *size >= 256;
    section.read("ring-size", |text| {
        text.parse()
            .ok()
            .filter(is_legal)
            .ok_or_else(|| "must be a power of two from 256 to 32768".to_owned())
    })
}

fn af_xdp(section: &Section<'_>) -> Result<UplinkDriver> {
    let choices = [("auto", None), ("true", Some(true)), ("false", Some(false))];
    Ok(UplinkDriver::AfXdp {
        ring_size: ring_size(section)?.map(u32::from),
        zero_copy: section.choice("zero-copy", &choices)?.flatten(),
    })
}

fn dpdk(section: &Section<'_>) -> Result<UplinkDriver> {
    let with_prefix = |text: &str| {
        let (address, len) =
            text.split_once('/').ok_or("needs a prefix length, as in \"192.0.2.1/24\"")?;
        Ok((host_address(address)?, whole_number(len, 1..=32)?))
    };
    Ok(UplinkDriver::Dpdk(DpdkConfig {
        device: section.required(
            "device",
            section.text("device")?,
            "a PCI address such as \"0000:03:00.0\", or a virtual device",
        )?,
        queues: section.number("queues", 1..=64)?.unwrap_or(1),
        ring_size: ring_size(section)?.unwrap_or(4096),
        address: section.read("address", with_prefix)?,
    }))
}
