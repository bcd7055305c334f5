//! The keys of the line drivers that serve a device.

use std::time::Duration;

use plesio_dataplane::{ClockMode, LineFormat, LineType};
use plesio_nic::line::dahdi::{CardLoopback, DahdiOptions};
use plesio_nic::line::e1d::E1dOptions;
use plesio_nic::line::stream::{Endpoint, StreamOptions};
use plesio_nic::line::tdmoe::{MAX_SPANS, TdmoeOptions};

use super::section::{Result, Section};

const E1D_SOCKET: &str = "/tmp/osmo-e1d.ctl";

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Device {
    Stream(StreamOptions),
    Dahdi(DahdiOptions),
    E1d(E1dOptions),
    Tdmoe(TdmoeOptions),
}

impl Device {
    pub(crate) fn name(&self) -> &'static str {
        match self {
            Device::Stream(_) => "stream",
            Device::Dahdi(_) => "dahdi",
            Device::E1d(_) => "e1d",
            Device::Tdmoe(_) => "tdmoe",
        }
    }

    /// The span, port or socket that it takes, which two lines can't share.
    pub(crate) fn place(&self) -> Option<String> {
        Some(match self {
            Device::Stream(StreamOptions { endpoint: Endpoint::Listen(path), .. }) => {
                format!("the socket {}", path.display())
            }
            Device::Stream(_) => return None,
            Device::Dahdi(DahdiOptions { span, .. }) => format!("DAHDI span {span}"),
            Device::E1d(E1dOptions { socket, interface, line }) => {
                format!("port {line} of interface {interface} at {}", socket.display())
            }
            Device::Tdmoe(TdmoeOptions { interface, remote, subaddress, .. }) => {
                format!("subaddress {subaddress} of {remote} on {interface}")
            }
        })
    }

    /// Whether timeslot 0, or the F-bit, stays in the device.
    pub(crate) fn hides_framing(&self) -> bool {
        !matches!(self, Device::Stream(_))
    }

    /// The delay that its driver adds, summed over both directions.
    pub(crate) fn delay(
        &self,
        format: LineFormat,
        packet_time: Duration,
        buffer: Duration,
    ) -> Duration {
        match self {
            Device::Stream(options) => options.delay(buffer),
            Device::Dahdi(options) => options.delay(format, packet_time, buffer),
            Device::E1d(options) => options.delay(packet_time, buffer),
            Device::Tdmoe(options) => options.delay(packet_time, buffer),
        }
    }

    /// Refuses a type of line that the device does not have.
    pub(super) fn check_line_type(&self, section: &Section<'_>, line_type: LineType) -> Result<()> {
        let is_e1 = line_type == LineType::E1;
        let types = match self {
            Device::E1d(_) if !is_e1 => "e1",
            Device::Dahdi(_) | Device::Tdmoe(_) if !is_e1 && !line_type.is_t1_or_j1() => {
                "e1, t1 and j1"
            }
            _ => return Ok(()),
        };
        let name = self.name();
        Err(section.error(
            "type",
            format!("the {name} driver has {types} lines; driver = \"stream\" takes any"),
        ))
    }

    /// The clock mode that the line will have. A device with its own clock is always loop-timed.
    pub(super) fn clock_mode(&self, section: &Section<'_>, clock: ClockMode) -> Result<ClockMode> {
        let name = self.name();
        match (self, clock) {
            (Device::Tdmoe(_) | Device::Stream(StreamOptions { is_device_paced: false, .. }), _) => Ok(clock),
            (_, ClockMode::Internal | ClockMode::Loop) => Ok(ClockMode::Loop),
            _ => Err(section.error(
                "clock",
                format!(
                    "this {name} device owns its clock, and we can't steer it. Use clock = \"loop\", and time it from the same source as the far \
                     end; or accept the controlled slips of a structured service; or use tdmoe, or a stream with pace = \"ours\""
                ),
            )),
        }
    }
}

pub(super) fn stream(section: &Section<'_>) -> Result<Device> {
    let path = section.path("path")?;
    let listen = section.path("listen")?;
    let rx = section.path("rx")?;
    let tx = section.path("tx")?;
    let endpoint = match (path, listen, rx, tx) {
        (Some(path), None, None, None) => Endpoint::Both(path),
        (None, Some(path), None, None) => Endpoint::Listen(path),
        (None, None, rx, tx) if rx.is_some() || tx.is_some() => Endpoint::Apart { rx, tx },
        _ => return Err(section.error("path", "give one of: path (a socket or device), listen (a socket for us to make), or rx and tx (FIFOs)")),
    };
    let is_device_paced =
        section.choice("pace", &[("ours", false), ("device", true)])?.unwrap_or(false);
    let is_lsb_first =
        section.choice("bit-order", &[("msb", false), ("lsb", true)])?.unwrap_or(false);
    Ok(Device::Stream(StreamOptions { endpoint, is_device_paced, is_lsb_first }))
}

pub(super) fn dahdi(section: &Section<'_>) -> Result<Device> {
    let loopbacks = [
        ("none", None),
        ("local", Some(CardLoopback::Local)),
        ("line", Some(CardLoopback::Line)),
        ("payload", Some(CardLoopback::Payload)),
    ];
    let options = DahdiOptions {
        span: section.number("span", 1..=128)?.unwrap_or(1),
        loopback: section.choice("card-loopback", &loopbacks)?.flatten(),
    };
    Ok(Device::Dahdi(options))
}

pub(super) fn e1d(section: &Section<'_>) -> Result<Device> {
    let interface = section.number("interface", 0..=254)?.unwrap_or(0);
    let line = section.number("port", 0..=254)?.unwrap_or(0);
    let socket = section.path("path")?.unwrap_or(E1D_SOCKET.into());
    Ok(Device::E1d(E1dOptions { socket, interface, line }))
}

pub(super) fn tdmoe(section: &Section<'_>) -> Result<Device> {
    let spans: Option<usize> = section.number("spans", 1..=MAX_SPANS as i64)?;
    let options = TdmoeOptions {
        interface: section.required(
            "interface",
            section.text("interface")?,
            "the Ethernet port toward the device",
        )?,
        remote: section.required(
            "remote-mac",
            section.read("remote-mac", str::parse)?,
            "the device's MAC address",
        )?,
        subaddress: section
            .number("subaddress", 0..=spans.map_or(0x7FFF, |spans| spans as i64 - 1))?
            .unwrap_or(0),
        spans,
    };
    Ok(Device::Tdmoe(options))
}
