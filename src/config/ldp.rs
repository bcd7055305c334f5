//! `[ldp]` and `[neighbor.ADDRESS]`.

use std::collections::BTreeMap;
use std::fmt;
use std::net::Ipv4Addr;
use std::time::Duration;

use plesio_control::ldp::{self, MAX_NEIGHBORS, Settings};
use plesio_nic::tcp_md5::MAX_KEY_LEN;

use super::section::{Result, Section, host_address};

const KEYS: &[&str] = &[
    "port",
    "keepalive",
    "hello-hold",
    "graceful-restart",
    "restart-time",
    "explicit-null",
    "pin-transport-addresses",
];
const NEIGHBOR_KEYS: &[&str] = &["password", "password-file", "transport-address"];
const RESTART_TIME: Duration = Duration::from_secs(120);

/// A TCP-MD5 key. It is never shown, not even by `Debug`.
#[derive(Clone, PartialEq)]
pub(crate) struct Key(pub Vec<u8>);

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Key")
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct LdpConfig {
    pub port: u16,
    /// Without links or addresses, and with only the peers that have a `[neighbor]`.
    pub settings: Settings,
    /// By transport address.
    pub keys: BTreeMap<Ipv4Addr, Key>,
}

pub(super) fn read(root: &Section<'_>) -> Result<LdpConfig> {
    let settings = Settings::new(root.address("router-id")?.unwrap_or(Ipv4Addr::LOCALHOST));
    let mut config = LdpConfig { port: ldp::PORT, settings, keys: BTreeMap::new() };
    if let Some(section) = root.child("ldp", KEYS)? {
        let seconds = |key: &'static str| {
            Ok(section
                .duration(key, Duration::from_secs(3)..=Duration::from_secs(65_534))?
                .map(|time| time.as_secs() as u16))
        };
        let settings = &mut config.settings;
        config.port = section.number("port", 1..=65_535)?.unwrap_or(ldp::PORT);
        settings.keepalive = seconds("keepalive")?.unwrap_or(settings.keepalive);
        settings.hello_hold = seconds("hello-hold")?.unwrap_or(settings.hello_hold);
        settings.uses_explicit_null = section.flag("explicit-null")?;
        settings.pins_transport_addresses = section.flag("pin-transport-addresses")?;
        if section.flag("graceful-restart")? {
            let allowed = Duration::from_secs(1)..=Duration::from_secs(3600);
            let restart_time = section.duration("restart-time", allowed)?;
            settings.graceful_restart = Some(restart_time.unwrap_or(RESTART_TIME));
        }
        section.finish("LDP without graceful-restart = true")?;
    }
    for section in root.named("neighbor", NEIGHBOR_KEYS, MAX_NEIGHBORS)? {
        let address =
            host_address(&section.name).map_err(|problem| root.error("neighbor", problem))?;
        let peer = config.settings.peers.entry(address).or_default();
        peer.transport_address = section.address("transport-address")?;
        // A table without a transport address is there only for its key, so it must have one.
        peer.is_authenticated = peer.transport_address.is_none()
            || section.has("password")
            || section.has("password-file");
        if peer.is_authenticated {
            config.keys.insert(peer.transport_address.unwrap_or(address), key(&section)?);
        }
    }
    Ok(config)
}

fn key(section: &Section<'_>) -> Result<Key> {
    let (name, text) = match section.path("password-file")? {
        Some(_) if section.has("password") => {
            return Err(section.error("password", "give this or password-file, not both"));
        }
        Some(path) => {
            let text = crate::text::read(&path, 1 << 20).map_err(|problem| {
                section.error("password-file", format!("{}: {problem}", path.display()))
            })?;
            ("password-file", text.trim_end_matches('\n').to_owned())
        }
        None => (
            "password",
            section.required(
                "password",
                section.text("password")?,
                "the TCP-MD5 key, or password-file",
            )?,
        ),
    };
    if (1..=MAX_KEY_LEN).contains(&text.len()) {
        Ok(Key(text.into_bytes()))
    } else {
        Err(section.error(name, format!("a key has 1 to {MAX_KEY_LEN} bytes")))
    }
}
