//! What this node keeps of a control channel: one neighbour, by one protocol.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::time::Duration;

use plesio_dataplane::Time;

#[derive(Default)]
pub(super) struct Channel {
    pub is_up: bool,
    /// While it is down, until when its LSPs are kept. `None` for a neighbour that has never sent
    /// Hellos, whose state simply times out.
    pub held_until: Option<Time>,
    /// The Refresh-Reduction-Capable bit of the neighbour's last message (RFC 2961, section 2).
    pub reduces_refreshes: bool,
    pub last_message: Time,
    /// `None` for CR-LDP, which has the LDP session instead.
    pub next_hello: Option<Time>,
    pub last_hello: Time,
    /// The neighbour's instance for each source of its Hellos. A router may send them from several
    /// addresses, with a different instance for each.
    pub instances: BTreeMap<Ipv4Addr, u32>,
    /// The source whose Hellos keep the channel up.
    pub hello_source: Option<Ipv4Addr>,
    /// How long the neighbour has asked us to keep its LSPs while it is silent.
    pub restart_time: Duration,
}

impl Channel {
    pub(super) fn deadline(&self) -> Option<Time> {
        self.next_hello
    }
}
