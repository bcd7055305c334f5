//! What comes to GMPLS from its socket and its fabric.

use std::net::Ipv4Addr;

use plesio_control::gmpls::LspKey;

/// An RSVP message, with the addresses of its IP header.
pub(in crate::daemon) struct Datagram {
    pub source: Ipv4Addr,
    pub destination: Ipv4Addr,
    /// With Router Alert, the neighbour toward which it leaves.
    pub alerted_hop: Option<Ipv4Addr>,
    pub bytes: Vec<u8>,
}

pub(in crate::daemon) enum GmplsEvent {
    Rsvp(Datagram),
    /// The fabric program has made a connection, or has failed to.
    Fabric {
        key: LspKey,
        change: u64,
        is_done: bool,
    },
}
