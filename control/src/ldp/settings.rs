//! What an LDP agent is told, and the limits that it keeps.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::time::Duration;

pub const MAX_NEIGHBORS: usize = 1024;
/// What one neighbour may have us keep, of each of: unconfigured pseudowires, prefixes, addresses.
pub const MAX_BINDINGS: usize = 262_144;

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

#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Settings {
    /// Also the transport address.
    pub router_id: Ipv4Addr,
    pub peers: BTreeMap<Ipv4Addr, Peer>,
    /// The interfaces, by index, on which to find neighbours.
    pub links: Vec<u32>,
    /// Our other addresses, by which neighbours know us as their next hop.
    pub addresses: Vec<Ipv4Addr>,
    /// In seconds.
    pub keepalive: u16,
    /// For targeted Hellos, in seconds.
    pub hello_hold: u16,
    /// How long circuits outlive a session, if the peer agrees.
    pub graceful_restart: Option<Duration>,
    /// Whether our own prefix has explicit null, and not implicit null.
    pub uses_explicit_null: bool,
    /// Whether no Hello can give a targeted peer another transport address than we know of.
    pub pins_transport_addresses: bool,
}

impl Settings {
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
