//! An LDP agent's settings and limits.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::time::Duration;

/// With this many neighbours, Hellos from new ones are ignored.
pub const MAX_NEIGHBORS: usize = 1024;
/// The most that is kept from one neighbour of each of these: mappings for pseudowires that we have
/// not configured, prefixes, and addresses.
pub const MAX_BINDINGS: usize = 262_144;

/// The settings for one configured neighbour.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Peer {
    /// Whether to exchange targeted Hellos with it.
    pub is_targeted: bool,
    /// Whether TCP-MD5 guards this address. If so, the peer may use no other.
    pub is_authenticated: bool,
    /// The only address from which it may hold a session, if that is not the one that names it.
    pub transport_address: Option<Ipv4Addr>,
}

/// What an [`Agent`](super::Agent) is configured with, apart from its pseudowires.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Settings {
    /// Our LSR id, which is also our transport address.
    pub router_id: Ipv4Addr,
    /// The configured neighbours, each by its LSR id, transport address or Hello source.
    pub peers: BTreeMap<Ipv4Addr, Peer>,
    /// The interfaces, by index, on which to find neighbours.
    pub links: Vec<u32>,
    /// Our other addresses, by which neighbours know us as their next hop.
    pub addresses: Vec<Ipv4Addr>,
    /// The KeepAlive Time that we propose, in seconds.
    pub keepalive: u16,
    /// The hold time that we propose in Targeted Hellos, in seconds.
    pub hello_hold: u16,
    /// How long labels outlive a session, if the peer agrees (RFC 3478). `None` turns that off.
    pub graceful_restart: Option<Duration>,
    /// Whether our own prefix has explicit null, and not implicit null.
    pub uses_explicit_null: bool,
    /// Whether to refuse a targeted peer's Hellos if they give another transport address than the
    /// configured one.
    pub pins_transport_addresses: bool,
}

impl Settings {
    /// The default timers, with no peers and no links.
    pub fn new(router_id: Ipv4Addr) -> Settings {
        Settings {
            router_id,
            peers: BTreeMap::new(),
            links: Vec::new(),
            addresses: Vec::new(),
            keepalive: 30,
            hello_hold: 45,
            graceful_restart: None,
            uses_explicit_null: false,
            pins_transport_addresses: false,
        }
    }
}
