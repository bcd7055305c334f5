//! Which uplink and next hop lead to a peer, by the config and the kernel's tables.

mod choice;
mod survey;

use std::collections::HashMap;
use std::net::Ipv4Addr;

use anyhow::Result;
use choice::Choice;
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

/// A peer, and the uplink that the config names for it.
type Destination = (Ipv4Addr, Option<usize>);

pub(super) struct Routing {
    surveyor: Surveyor,
    hops: HashMap<Destination, (Choice, Result<Hop, String>)>,
}

impl Routing {
    pub(super) fn new(router_id: Ipv4Addr) -> Result<Routing> {
        Ok(Routing { surveyor: Surveyor::new(Netlink::open()?, router_id), hops: HashMap::new() })
    }

    pub(super) fn exits(&self) -> &[Exit] {
        &self.surveyor.exits
    }

    pub(super) fn hop(&mut self, peer: Ipv4Addr, uplink: Option<usize>) -> Result<Hop, String> {
        let (_, hop) = self.hops.entry((peer, uplink)).or_insert_with(|| {
            let mut choice = Choice::default();
            let hop = choose(&self.surveyor, (peer, uplink), &mut choice);
            (choice, hop)
        });
        hop.clone()
    }

    /// Drops what is known of hops that no pseudowire needs any more.
    pub(super) fn keep(&mut self, is_wanted: impl Fn(&Destination) -> bool) {
        self.hops.retain(|destination, _| is_wanted(destination));
    }

    /// Asks the kernel again. Returns whether an uplink or a hop has changed.
    pub(super) fn refresh(&mut self, exits: Vec<Exit>) -> bool {
        let mut has_changed = exits != self.surveyor.exits;
        self.surveyor.refresh(exits);
        for (destination, (choice, hop)) in &mut self.hops {
            let new = choose(&self.surveyor, *destination, choice);
            has_changed |= new != *hop;
            *hop = new;
        }
        has_changed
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

fn choose(
    surveyor: &Surveyor,
    destination: Destination,
    choice: &mut Choice,
) -> Result<Hop, String> {
    let (peer, uplink) = destination;
    let survey = surveyor.survey(peer, uplink, choice.uplink());
    let source = |uplink: usize| {
        let exit = &surveyor.exits[uplink];
        exit.link.as_ref().filter(|_| exit.fault.is_none()).map(|link| link.network.mac)
    };
    choice.choose(survey, source, clock::now())
}
