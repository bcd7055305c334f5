//! The config file, read into values that need no further checks.

mod device;
mod gmpls;
mod ldp;
mod line;
mod monitoring;
mod pseudowire;
mod relations;
mod section;
mod service;
mod template;
#[cfg(test)]
mod tests;
pub(crate) mod units;
mod uplink;
mod workers;

use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::sync::Arc;

pub(crate) use device::Device;
pub(crate) use gmpls::{GmplsConfig, LspConfig, Purpose};
use indexmap::IndexMap;
pub(crate) use ldp::LdpConfig;
pub(crate) use line::{LineConfig, LineDriver};
use plesio_dataplane::Thresholds;
use plesio_nic::clock::Setting;
pub(crate) use pseudowire::{LABEL_LEN, Labelling, PathConfig, PseudowireConfig, Withdraw};
pub(crate) use section::suggest;
use section::{Section, Source};
pub(crate) use service::{DEFAULT_AAL2_FRAMES, DEFAULT_CID_BASE};
pub(crate) use uplink::{DpdkConfig, UplinkConfig, UplinkDriver};
pub(crate) use workers::{Priority, WorkerConfig};

const MAX_FILE_BYTES: u64 = 32 << 20;
pub(crate) const MAX_UPLINKS: usize = 16;
const MAX_LINES: usize = 65_536;
const MAX_PSEUDOWIRES: usize = 262_144;
const KEYS: &[&str] = &[
    "router-id",
    "socket",
    "common-clock",
    "time-base",
    "workers",
    "dpdk",
    "ldp",
    "neighbor",
    "uplink",
    "line",
    "pseudowire",
    "gmpls",
    "te-link",
    "lsp",
    "alarms",
    "metrics",
];

#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct ConfigError(pub String);

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Config {
    pub router_id: Ipv4Addr,
    pub socket: Option<PathBuf>,
    /// A PTP clock, in place of CLOCK_TAI.
    pub common_clock: Option<PathBuf>,
    pub time_base: Setting,
    pub workers: WorkerConfig,
    /// More arguments for DPDK.
    pub eal: Vec<String>,
    pub ldp: LdpConfig,
    pub gmpls: GmplsConfig,
    pub thresholds: Thresholds,
    pub metrics: Option<SocketAddr>,
    pub uplinks: IndexMap<String, UplinkConfig>,
    pub lines: IndexMap<String, Arc<LineConfig>>,
    pub pseudowires: IndexMap<String, PseudowireConfig>,
}

impl Config {
    pub(crate) fn load(path: &Path) -> Result<Config, ConfigError> {
        let text = crate::text::read(path, MAX_FILE_BYTES)
            .map_err(|problem| ConfigError(format!("{}: {problem}", path.display())))?;
        Config::parse(&text, path)
    }

    /// `path` names the file in errors, and is where relative paths start.
    pub(crate) fn parse(text: &str, path: &Path) -> Result<Config, ConfigError> {
        let source = Source { path, text };
        let document = toml::de::DeTable::parse(text).map_err(|error| {
            source.syntax_error(error.span().map_or(0, |span| span.start), error.message())
        })?;
        let root = Section::root(&source, document.get_ref(), KEYS)?;
        let time_bases =
            [Setting::Auto, Setting::Raw, Setting::System].map(|it| (time_base_name(it), it));
        let mut config = Config {
            router_id: root.required(
                "router-id",
                root.address("router-id")?,
                "this PE's IPv4 address",
            )?,
            socket: root.path("socket")?,
            common_clock: root.path("common-clock")?,
            time_base: root.choice("time-base", &time_bases)?.unwrap_or_default(),
            workers: workers::read(&root)?,
            eal: root
                .child("dpdk", &["eal"])?
                .map_or(Ok(Vec::new()), |dpdk| dpdk.list("eal", |text| Ok(text.to_owned())))?,
            ldp: ldp::read(&root)?,
            gmpls: GmplsConfig::default(),
            thresholds: monitoring::thresholds(&root)?,
            metrics: monitoring::metrics(&root)?,
            uplinks: by_name(&root.named("uplink", uplink::KEYS, MAX_UPLINKS)?, uplink::read)?,
            lines: IndexMap::new(),
            pseudowires: IndexMap::new(),
        };
        root.required("uplink", config.uplinks.first(), "at least one [uplink.NAME]")?;
        config.gmpls = gmpls::read(&root, config.router_id)?;
        let lines = root.named("line", line::KEYS, MAX_LINES)?;
        let read_line = |section: &Section<'_>| line::read(section, &config.gmpls).map(Arc::new);
        config.lines = by_name_sharing(&lines, read_line, share)?;
        let pseudowires = root.named("pseudowire", pseudowire::KEYS, MAX_PSEUDOWIRES)?;
        let read_pseudowire = |section: &Section<'_>| pseudowire::read(section, &config);
        config.pseudowires =
            by_name_sharing(&pseudowires, read_pseudowire, PseudowireConfig::share_with)?;
        relations::check(&mut config, &lines, &pseudowires)?;
        Ok(config)
    }

    /// Whether LDP looks for neighbours on any uplink.
    pub(crate) fn has_link_discovery(&self) -> bool {
        self.uplinks.values().any(|uplink| uplink.has_link_discovery)
    }

    /// The config with no lines, pseudowires or GMPLS. A daemon starts from it, and adds the rest as
    /// a reload would.
    pub(crate) fn without_circuits(&self) -> Config {
        Config {
            socket: self.socket.clone(),
            common_clock: self.common_clock.clone(),
            workers: self.workers.clone(),
            eal: self.eal.clone(),
            ldp: self.ldp.clone(),
            gmpls: GmplsConfig::default(),
            uplinks: self.uplinks.clone(),
            lines: IndexMap::new(),
            pseudowires: IndexMap::new(),
            ..*self
        }
    }
}

/// As the `time-base` key spells it.
pub(crate) fn time_base_name(setting: Setting) -> &'static str {
    match setting {
        Setting::Auto => "auto",
        Setting::Raw => "raw",
        Setting::System => "system",
    }
}

fn by_name<T>(
    sections: &[Section<'_>],
    read: impl Fn(&Section<'_>) -> Result<T, ConfigError>,
) -> Result<IndexMap<String, T>, ConfigError> {
    by_name_sharing(sections, read, |_, _| {})
}

/// Lets each entry `share` what it has in common with the one before. The thousands that a range
/// gives differ in little but their names and numbers.
fn by_name_sharing<T>(
    sections: &[Section<'_>],
    read: impl Fn(&Section<'_>) -> Result<T, ConfigError>,
    share: impl Fn(&mut T, &T),
) -> Result<IndexMap<String, T>, ConfigError> {
    let mut entries = IndexMap::with_capacity(sections.len());
    for section in sections {
        let mut entry = read(section)?;
        if let Some((_, previous)) = entries.last() {
            share(&mut entry, previous);
        }
        entries.insert(section.name.clone(), entry);
    }
    Ok(entries)
}

/// Replaces a value by the other's copy, if they are equal.
fn share<T: PartialEq + ?Sized>(value: &mut Arc<T>, other: &Arc<T>) {
    if value == other {
        *value = Arc::clone(other);
    }
}

/// The entry that a key names.
fn lookup<'a, T>(
    section: &Section<'_>,
    key: &'static str,
    entries: &'a IndexMap<String, T>,
) -> Result<Option<(usize, &'a String, &'a T)>, ConfigError> {
    section.read(key, |name| {
        entries.get_full(name).ok_or_else(|| {
            format!(
                "{name:?} is not defined; {}",
                suggest(name, entries.keys().map(String::as_str))
            )
        })
    })
}
