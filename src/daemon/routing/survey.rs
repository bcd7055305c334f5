//! Reads the kernel's routes and neighbours for one peer, and words what is wrong with them.

use std::cmp::Reverse;
use std::net::{IpAddr, Ipv4Addr, SocketAddrV4};

use plesio_dataplane::{EthernetHeader, Label, Mac, NextHop};
use plesio_nic::netlink::{Interface, KernelRoute, Netlink, Unrouted};

use super::choice::{Candidate, Survey};
use super::{Exit, Hop};
use crate::config::UplinkDriver;

pub(super) struct Surveyor {
    pub netlink: Netlink,
    pub exits: Vec<Exit>,
    router_id: Ipv4Addr,
    has_router_id: bool,
}

fn describe(unrouted: &Unrouted, target: Ipv4Addr) -> String {
    match unrouted {
        Unrouted::Local => format!("{target} is an address of this host; set next-hop"),
        Unrouted::Type(kind) => format!("the route to {target} is of type {kind}"),
        Unrouted::Encapsulation(kind) => {
            format!(
                "the route to {target} has `encap {kind}`, and only `encap mpls` can be followed"
            )
        }
        _ => format!("there is no route to {target}"),
    }
}

fn unanswered(gateway: IpAddr, interface: &str) -> String {
    let protocol = if gateway.is_ipv4() { "ARP" } else { "neighbour discovery" };
    format!("the next hop, {gateway}, does not answer {protocol} on {interface}")
}

impl Surveyor {
    pub(super) fn new(netlink: Netlink, router_id: Ipv4Addr) -> Surveyor {
        Surveyor { netlink, exits: Vec::new(), router_id, has_router_id: false }
    }

    pub(super) fn refresh(&mut self, exits: Vec<Exit>) {
        self.exits = exits;
        self.has_router_id =
            self.netlink.next_hops(self.router_id, None, None) == Err(Unrouted::Local);
    }

    /// As for a packet from the router id, so that rules about its source apply.
    fn routes(
        &self,
        target: Ipv4Addr,
        through: Option<&Interface>,
    ) -> Result<Vec<KernelRoute>, Unrouted> {
        let source = Some(self.router_id).filter(|id| self.has_router_id && !id.is_loopback());
        self.netlink.next_hops(target, source, through.map(|interface| interface.index))
    }

    /// The interface with an uplink's routes, if that uplink is up.
    fn network(&self, uplink: usize) -> Option<&Interface> {
        let exit = &self.exits[uplink];
        exit.link.as_ref().filter(|_| exit.fault.is_none()).map(|link| &link.network)
    }

    fn name_of(&self, index: u32) -> String {
        self.netlink.interface_at(index).map_or_else(|| format!("interface {index}"), |it| it.name)
    }

    pub(super) fn obstacle(&self, peer: Ipv4Addr) -> Option<String> {
        if !self.has_router_id {
            return Some(format!("router-id {} is not an address of this host", self.router_id));
        }
        match self.routes(peer, None) {
            Ok(routes) => {
                let interface = self.netlink.interface_at(routes[0].interface)?;
                let Interface { name, index, is_up, .. } = interface;
                let gateway = routes[0].gateway;
                if !is_up {
                    return Some(format!(
                        "the route to {peer} is through {name}, which has no carrier"
                    ));
                }
                self.netlink.is_unanswered(index, gateway).then(|| unanswered(gateway, &name))
            }
            Err(Unrouted::Local | Unrouted::Encapsulation(_)) => None,
            Err(unrouted) => Some(describe(&unrouted, peer)),
        }
    }

    /// `chosen` is the uplink that the config names, and `current` the one in use.
    pub(super) fn survey(
        &self,
        peer: Ipv4Addr,
        chosen: Option<usize>,
        current: Option<usize>,
    ) -> Survey {
        if let Some(uplink) = chosen.or((self.exits.len() == 1).then_some(0)) {
            return self.survey_uplink(peer, uplink);
        }
        let ranked = self.rank_uplinks(peer, current);
        let mut surveys = ranked.into_iter().map(|uplink| self.survey_uplink(peer, uplink));
        if let Some(mut best) = surveys.next() {
            best.routed.extend(surveys.flat_map(|lesser| lesser.routed));
            best.is_forbidden &= best.routed.is_empty();
            return best;
        }
        // No route leads through an uplink that is up, so any uplink is only a guess.
        let guess = self.guess(peer, current);
        let (reason, is_forbidden) = self.explain(peer, None);
        let fault = self.exits[current.unwrap_or(0)].fault.clone();
        let is_guess_fixed = guess.as_ref().is_some_and(|guess| {
            let exit = &self.exits[guess.uplink];
            exit.has_own_next_hop() || exit.link.is_none()
        });
        let is_forbidden = is_forbidden && !is_guess_fixed;
        Survey { routed: Vec::new(), guess, reason: fault.unwrap_or(reason), is_forbidden }
    }

    /// The first uplink, or another to which the config gives a next hop. The one in use stays
    /// while its next hop answers.
    fn guess(&self, peer: Ipv4Addr, current: Option<usize>) -> Option<Candidate> {
        let needs_no_route =
            |uplink: &usize| *uplink == 0 || self.exits[*uplink].has_own_next_hop();
        let candidate = |uplink: usize| {
            let survey = self.survey_uplink(peer, uplink);
            survey.routed.into_iter().next().or(survey.guess)
        };
        let candidates = (0..self.exits.len()).filter(needs_no_route).filter_map(candidate);
        candidates.min_by_key(|it| (it.hop.is_err(), Some(it.uplink) != current))
    }

    /// Those that are up and have a route to the peer, the best first. The kernel's own choice
    /// can be a port without a carrier, or no uplink at all.
    fn rank_uplinks(&self, peer: Ipv4Addr, current: Option<usize>) -> Vec<usize> {
        let preference = |route: &KernelRoute| (Reverse(route.prefix_len), route.metric);
        let kernels = self.routes(peer, None).ok().map(|mut routes| routes.swap_remove(0));
        let rank = |uplink: usize| {
            let route = self.routes(peer, Some(self.network(uplink)?)).ok()?.swap_remove(0);
            let is_lesser = kernels.as_ref().is_none_or(|best| {
                best.table != route.table || preference(best) != preference(&route)
            });
            let is_kernels = kernels.as_ref().is_some_and(|best| best.interface == route.interface);
            // Among equals a circuit stays where it is.
            Some((is_lesser, preference(&route), Some(uplink) != current, !is_kernels, uplink))
        };
        let mut ranks: Vec<_> = (0..self.exits.len()).filter_map(rank).collect();
        ranks.sort_unstable();
        ranks.into_iter().map(|(.., uplink)| uplink).collect()
    }

    fn survey_uplink(&self, peer: Ipv4Addr, uplink: usize) -> Survey {
        let Exit { config, fault, .. } = &self.exits[uplink];
        let target = config.next_hop.unwrap_or(peer);
        let only = |candidate| Survey { routed: vec![candidate], ..Survey::default() };
        if let (UplinkDriver::Udp { port, .. }, None) = (&config.driver, fault) {
            let next_hop = NextHop::Udp(SocketAddrV4::new(target, *port));
            let hop = Hop {
                uplink,
                next_hop,
                router: None,
                labels: Vec::new(),
                warning: self.obstacle(target),
            };
            return only(Candidate { uplink, gateway: target.into(), prefix_len: 0, hop: Ok(hop) });
        }
        let Some(network) = self.network(uplink) else {
            return Survey { reason: fault.clone().unwrap_or_default(), ..Survey::default() };
        };
        let on_link = || self.candidate(uplink, network, target.into(), Vec::new());
        match self.routes(target, Some(network)) {
            Ok(routes) => {
                let candidate = |route: KernelRoute| Candidate {
                    prefix_len: route.prefix_len,
                    ..self.candidate(uplink, network, route.gateway, route.labels)
                };
                Survey { routed: routes.into_iter().map(candidate).collect(), ..Survey::default() }
            }
            Err(_) if config.next_hop_mac.is_some() || network.is_loopback => only(on_link()),
            Err(unrouted @ Unrouted::Encapsulation(_)) => Survey {
                reason: describe(&unrouted, target),
                is_forbidden: true,
                ..Survey::default()
            },
            Err(_) => {
                let (reason, is_forbidden) = self.explain(target, Some(uplink));
                Survey {
                    routed: Vec::new(),
                    guess: (!is_forbidden).then(on_link),
                    reason,
                    is_forbidden,
                }
            }
        }
    }

    /// Why no route leads to `target` through this uplink, or any; and whether that is on purpose.
    fn explain(&self, target: Ipv4Addr, uplink: Option<usize>) -> (String, bool) {
        match self.routes(target, None) {
            Ok(routes) => {
                let wanted =
                    match uplink.map(|uplink| (&self.exits[uplink].name, self.network(uplink))) {
                        Some((name, Some(network))) => {
                            format!("{}, which uplink {name} has", network.name)
                        }
                        _ => "an uplink".to_owned(),
                    };
                let taken = self.name_of(routes[0].interface);
                let remedy = "change the route, or set next-hop";
                (
                    format!(
                        "the route to {target} is through {taken}, and not through {wanted}; {remedy}"
                    ),
                    false,
                )
            }
            Err(Unrouted::NoRoute) => {
                (format!("there is no route to {target}; add one, or set next-hop-mac"), false)
            }
            Err(unrouted) => (describe(&unrouted, target), unrouted != Unrouted::Local),
        }
    }

    fn candidate(
        &self,
        uplink: usize,
        network: &Interface,
        gateway: IpAddr,
        labels: Vec<Label>,
    ) -> Candidate {
        let config = &self.exits[uplink].config;
        let destination = match config.next_hop_mac {
            Some(mac) => Some(mac),
            None if network.is_loopback => Some(Mac::default()),
            None => self.netlink.resolve(network.index, gateway),
        };
        let hop = || {
            let router = match gateway {
                _ if !config.has_link_discovery => None,
                IpAddr::V4(router) => Some(router),
                IpAddr::V6(_) => {
                    return Err(format!(
                        "the next hop, {gateway}, is IPv6, and link-discovery needs IPv4"
                    ));
                }
            };
            let destination = destination.ok_or_else(|| {
                format!(
                    "{}; check the link, or set next-hop-mac",
                    unanswered(gateway, &network.name)
                )
            })?;
            let header = EthernetHeader { destination, source: network.mac, vlan: config.vlan };
            Ok(Hop { uplink, next_hop: NextHop::Ethernet(header), router, labels, warning: None })
        };
        Candidate { uplink, gateway, prefix_len: 0, hop: hop() }
    }
}
