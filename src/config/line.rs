//! `[line.NAME]`.

use std::path::PathBuf;
use std::time::Duration;

use plesio_dataplane::{ClockMode, Framing, LineFormat, LineSetup, LineType};
use plesio_nic::line::pattern::{Pattern, PatternOptions};

use super::device::{self, Device};
use super::section::{Result, Section};
use super::{GmplsConfig, Purpose};

pub(super) const KEYS: &[&str] = &[
    "type",
    "framing",
    "cas",
    "driver",
    "clock",
    "clock-source",
    "idle-code",
    "rx",
    "tx",
    "pattern",
    "ppm",
    "measure-delay",
    "deadline",
    "device-buffer",
    "path",
    "listen",
    "pace",
    "bit-order",
    "span",
    "card-loopback",
    "interface",
    "port",
    "remote-mac",
    "subaddress",
    "spans",
    "lsp",
];
const MAX_PPM: f64 = 1000.0;

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum LineDriver {
    Pattern(PatternOptions),
    File { rx: Option<PathBuf>, tx: Option<PathBuf> },
    Device { device: Box<Device>, buffer: Duration },
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct LineConfig {
    pub setup: LineSetup,
    pub driver: LineDriver,
    /// The pseudowire that gives a recovered clock.
    pub clock_source: Option<String>,
    /// The LSP of the SDH tributary that carries this line.
    pub lsp: Option<String>,
}

impl LineConfig {
    pub(crate) fn driver_name(&self) -> &'static str {
        match &self.driver {
            LineDriver::Pattern(_) => "pattern",
            LineDriver::File { .. } => "file",
            LineDriver::Device { device, .. } => device.name(),
        }
    }

    /// The delay that the driver adds, summed over both directions.
    pub(crate) fn device_delay(&self, packet_time: Duration) -> Duration {
        match &self.driver {
            LineDriver::Device { device, buffer } => {
                device.delay(self.setup.format, packet_time, *buffer)
            }
            _ => Duration::ZERO,
        }
    }

    /// The file that it sends.
    pub(crate) fn recording(&self) -> Option<&PathBuf> {
        if let LineDriver::File { rx, .. } = &self.driver { rx.as_ref() } else { None }
    }

    pub(crate) fn recovers_clock(&self) -> bool {
        matches!(self.setup.clock, ClockMode::Adaptive | ClockMode::Differential)
    }
}

pub(super) fn read(section: &Section<'_>, gmpls: &GmplsConfig) -> Result<LineConfig> {
    use {ClockMode::*, Framing::*, LineType::*};
    type Reader = fn(&Section<'_>) -> Result<LineDriver>;
    let line_type = section
        .required_choice("type", &[("e1", E1), ("t1", T1), ("j1", J1), ("e3", E3), ("t3", T3)])?;
    let framing = section.choice(
        "framing",
        &[("unframed", Unframed), ("g704", G704), ("crc4", Crc4), ("sf", Sf), ("esf", Esf)],
    )?;
    let format = LineFormat::new(line_type, framing.unwrap_or(Unframed), section.flag("cas")?)
        .map_err(|error| section.error(error.key, error))?;
    let clock = section.choice(
        "clock",
        &[
            ("internal", Internal),
            ("loop", Loop),
            ("adaptive", Adaptive),
            ("differential", Differential),
        ],
    )?;
    let drivers: [(&str, Reader); 6] = [
        ("pattern", pattern),
        ("file", |section| {
            Ok(LineDriver::File { rx: section.path("rx")?, tx: section.path("tx")? })
        }),
        ("stream", |section| device_driver(section, device::stream(section)?)),
        ("dahdi", |section| device_driver(section, device::dahdi(section)?)),
        ("e1d", |section| device_driver(section, device::e1d(section)?)),
        ("tdmoe", |section| device_driver(section, device::tdmoe(section)?)),
    ];
    let read_driver = section.required_choice("driver", &drivers)?;
    let driver = read_driver(section)?;
    let mut line = LineConfig {
        setup: LineSetup::new(format, clock.unwrap_or(Internal)),
        driver,
        clock_source: section.text("clock-source")?,
        lsp: gmpls.lsp_for(section, Purpose::Tributary(line_type))?,
    };
    if let LineDriver::Device { device, .. } = &line.driver {
        device.check_line_type(section, line_type)?;
        line.setup.clock = device.clock_mode(section, line.setup.clock)?;
    }
    line.setup.idle_code = section.number("idle-code", 0..=255)?.unwrap_or(line.setup.idle_code);
    if line.clock_source.is_some() && !line.recovers_clock() {
        return Err(section.error("clock-source", "needs clock = \"adaptive\" or \"differential\""));
    }
    section.finish(format_args!("the {} driver", line.driver_name()))?;
    Ok(line)
}

fn device_driver(section: &Section<'_>, device: Device) -> Result<LineDriver> {
    let buffer = section.duration("device-buffer", Duration::ZERO..=Duration::from_secs(2))?;
    Ok(LineDriver::Device { device: Box::new(device), buffer: buffer.unwrap_or_default() })
}

fn pattern(section: &Section<'_>) -> Result<LineDriver> {
    let pattern = section.choice(
        "pattern",
        &[("prbs11", Pattern::Prbs11), ("prbs15", Pattern::Prbs15), ("prbs23", Pattern::Prbs23)],
    )?;
    let mut options = PatternOptions::new(pattern.unwrap_or(Pattern::Prbs15));
    let offset = |text: &str| {
        text.parse()
            .ok()
            .filter(|ppm: &f64| ppm.abs() <= MAX_PPM)
            .ok_or_else(|| format!("must be a number within ±{MAX_PPM}"))
    };
    options.ppm = section.read("ppm", offset)?.unwrap_or(0.0);
    options.measures_delay = section.flag("measure-delay")?;
    if options.measures_delay && (options.pattern != Pattern::Prbs23 || options.ppm != 0.0) {
        return Err(section.error("measure-delay", "needs pattern = \"prbs23\" and no ppm"));
    }
    options.deadline =
        section.duration("deadline", Duration::from_micros(10)..=Duration::from_secs(2))?;
    Ok(LineDriver::Pattern(options))
}
