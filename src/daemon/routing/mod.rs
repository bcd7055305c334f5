//! Which uplink and next hop lead to a peer, by the config and the kernel's tables.

mod choice;
mod survey;

use std::collections::HashMap;
use std::net::Ipv4Addr;

use anyhow::Result;
use choice::Choice;
use plesio_control::gmpls::Adjacency;
use plesio_control::ldp::Agent;
use plesio_dataplane::{Label, NextHop};
use plesio_nic::clock;
use plesio_nic::netlink::{Interface, Netlink};
use survey::Surveyor;

use crate::config::UplinkConfig;

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Hop {
    pub uplink: usize,
    pub next_hop: NextHop,
    /// Whose LDP binding gives the tunnel label, on an uplink with link discovery.
    pub router: Option<Ipv4Addr>,
    /// Those that the kernel's route pushes.
    pub labels: Vec<Label>,
    /// Why packets that are sent this way may not arrive.
    pub warning: Option<String>,
}

/// An uplink's interface.
#[derive(Clone, PartialEq)]
pub(super) struct Link {
    pub port: Interface,
    /// The interface that has the addresses and the routes: the port, or its VLAN.
    pub network: Interface,
}

impl Link {
    /// The end of a sentence about a pseudowire whose packets have `len` bytes.
    pub(super) fn lacks_room_for(&self, len: usize) -> Option<String> {
        let Interface { name, mtu, .. } = &self.port;
        (len > *mtu as usize).then(|| {
            format!("needs an MTU of {len}, and {name} has {mtu}; raise it with `ip link set`")
        })
    }
}

/// An uplink, as it is at present.
#[derive(Clone, PartialEq)]
pub(super) struct Exit {
    pub name: String,
    pub config: UplinkConfig,
    /// None for UDP, and while the interface is absent.
    pub link: Option<Link>,
    /// Why it can't be used.
    pub fault: Option<String>,
}

impl Exit {
    fn has_own_next_hop(&self) -> bool {
        self.config.next_hop.is_some() || self.config.next_hop_mac.is_some()
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Destination {
    pub peer: Ipv4Addr,
    /// The one that the config names for it.
    pub uplink: Option<usize>,
    /// On an uplink with link discovery, the next hop must give the tunnel's label.
    pub needs_label: bool,
}

struct Entry {
    choice: Choice,
    hop: Result<Hop, String>,
    is_wanted: bool,
}

pub(super) struct Routing {
    surveyor: Surveyor,
    hops: HashMap<Destination, Entry>,
}

impl Routing {
    pub(super) fn new(router_id: Ipv4Addr) -> Result<Routing> {
        Ok(Routing { surveyor: Surveyor::new(Netlink::open()?, router_id), hops: HashMap::new() })
    }

    pub(super) fn exits(&self) -> &[Exit] {
        &self.surveyor.exits
    }

    pub(super) fn hop(&mut self, destination: Destination, ldp: &Agent) -> Result<Hop, String> {
        let entry = self.hops.entry(destination).or_insert_with(|| {
            let mut choice = Choice::default();
            let hop = choose(&self.surveyor, destination, ldp, &mut choice);
            Entry { choice, hop, is_wanted: true }
        });
        entry.is_wanted = true;
        entry.hop.clone()
    }

    /// The hops that nobody asks for between this and [`end_sweep`](Routing::end_sweep) are dropped.
    pub(super) fn begin_sweep(&mut self) {
        self.hops.values_mut().for_each(|entry| entry.is_wanted = false);
    }

    pub(super) fn end_sweep(&mut self) {
        self.hops.retain(|_, entry| entry.is_wanted);
    }

    /// Asks the kernel again. Returns whether an uplink or a hop has changed.
    pub(super) fn refresh(&mut self, exits: Vec<Exit>, ldp: &Agent) -> bool {
        let has_other_exits = exits != self.surveyor.exits;
        self.surveyor.refresh(exits);
        self.choose_again(ldp) || has_other_exits
    }

    /// Returns whether a hop has changed.
    pub(super) fn choose_again(&mut self, ldp: &Agent) -> bool {
        let mut has_changed = false;
        for (destination, entry) in &mut self.hops {
            let new = choose(&self.surveyor, *destination, ldp, &mut entry.choice);
            has_changed |= new != entry.hop;
            entry.hop = new;
        }
        has_changed
    }

    /// Our address toward another, and the next hop.
    pub(super) fn adjacency(&self, address: Ipv4Addr) -> Option<Adjacency> {
        let (local, next_hop) = self.surveyor.netlink.source_and_gateway(address)?;
        Some(Adjacency::new(local, next_hop))
    }

    /// On every interface.
    pub(super) fn host_addresses(&self) -> Vec<Ipv4Addr> {
        self.surveyor.netlink.addresses().into_iter().map(|(_, address)| address).collect()
    }

    /// What keeps the kernel's own packets from reaching a peer, as far as this host can tell.
    pub(super) fn obstacle(&self, peer: Ipv4Addr) -> Option<String> {
        self.surveyor.obstacle(peer)
    }

    /// Our addresses on the uplinks.
    pub(super) fn addresses(&self) -> Vec<(u32, Ipv4Addr)> {
        let networks = || self.exits().iter().filter_map(|exit| Some(&exit.link.as_ref()?.network));
        let is_uplink = |(index, _): &(u32, Ipv4Addr)| {
            networks().any(|network| network.index == *index && !network.is_loopback)
        };
        self.surveyor.netlink.addresses().into_iter().filter(is_uplink).collect()
    }
}

/// A next hop is not ready before it has given its label, so that a circuit moves without a break.
fn choose(
    surveyor: &Surveyor,
    destination: Destination,
    ldp: &Agent,
    choice: &mut Choice,
) -> Result<Hop, String> {
    let Destination { peer, uplink, needs_label } = destination;
    let lacks_label = |hop: &Hop| {
        let router = hop.router.filter(|router| needs_label && *router != peer)?;
        let is_lacking = ldp.tunnel_label(router, peer).is_none();
        is_lacking.then(|| format!("the next hop, {router}, has given no label for {peer}/32"))
    };
    let mut survey = surveyor.survey(peer, uplink, choice.uplink());
    for candidate in survey.routed.iter_mut().chain(&mut survey.guess) {
        if let Some(reason) = candidate.hop.as_ref().ok().and_then(lacks_label) {
            candidate.hop = Err(reason);
        }
    }
    let source = |hop: &Hop| {
        let exit = &surveyor.exits[hop.uplink];
        let is_usable = exit.fault.is_none() && lacks_label(hop).is_none();
        exit.link.as_ref().filter(|_| is_usable).map(|link| link.network.mac)
    };
    choice.choose(survey, source, clock::now())
}
