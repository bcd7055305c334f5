//! The kernel's routes, in each of their forms.

use std::io;
use std::net::{IpAddr, Ipv4Addr};

use netlink_packet_core::NLM_F_ACK;
use netlink_packet_route::AddressFamily;
use netlink_packet_route::route::{
    RouteAddress, RouteAttribute, RouteFlags, RouteLwEnCapType, RouteLwTunnelEncap, RouteMessage,
    RouteMplsIpTunnel, RouteNextHopFlags, RouteType, RouteVia,
};
use plesio_dataplane::Label;

use super::socket::{Message, Netlink};

/// One next hop of a route.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct KernelRoute {
    /// The index of the outgoing interface.
    pub interface: u32,
    /// The next router, or the destination itself if that is on the link.
    pub gateway: IpAddr,
    /// The labels that the route pushes (`encap mpls`), the outermost first.
    pub labels: Vec<Label>,
    /// The number of the routing table that holds the route. The main one is 254.
    pub table: u32,
    /// The length of the prefix that matched: 0 for a default route, and 32 for a host route.
    pub prefix_len: u8,
    /// The route's cost. Of routes with the same prefix, the kernel prefers the lowest.
    pub metric: u32,
}

/// Why no route can carry a pseudowire.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Unrouted {
    /// No route matches, or none leaves by the interface that was asked for.
    NoRoute,
    /// The destination is one of this host's addresses.
    Local,
    /// The route drops packets, or is not for one host. This is its type, as `ip route` names it.
    Type(&'static str),
    /// The route puts packets in a tunnel of this kind.
    Encapsulation(String),
}

impl From<io::Error> for Unrouted {
    fn from(error: io::Error) -> Unrouted {
        match error.raw_os_error() {
            Some(libc::EINVAL) => Unrouted::Type("blackhole"),
            Some(libc::EHOSTUNREACH) => Unrouted::Type("unreachable"),
            Some(libc::EACCES) => Unrouted::Type("prohibit"),
            _ => Unrouted::NoRoute,
        }
    }
}

impl KernelRoute {
    fn to(destination: Ipv4Addr) -> KernelRoute {
        let gateway = destination.into();
        KernelRoute {
            interface: 0,
            gateway,
            labels: Vec::new(),
            table: 0,
            prefix_len: 0,
            metric: 0,
        }
    }

    /// Overrides whichever fields these attributes give.
    fn with(mut self, attributes: &[RouteAttribute]) -> Result<KernelRoute, Unrouted> {
        for attribute in attributes {
            match attribute {
                RouteAttribute::Oif(interface) => self.interface = *interface,
                RouteAttribute::Table(table) => self.table = *table,
                RouteAttribute::Priority(metric) => self.metric = *metric,
                RouteAttribute::Gateway(RouteAddress::Inet(gateway))
                | RouteAttribute::Via(RouteVia::Inet(gateway)) => self.gateway = (*gateway).into(),
                RouteAttribute::Via(RouteVia::Inet6(gateway)) => self.gateway = (*gateway).into(),
                RouteAttribute::Encap(parts) => self.labels = labels_of(parts),
                RouteAttribute::EncapType(RouteLwEnCapType::None | RouteLwEnCapType::Mpls) => {}
                RouteAttribute::EncapType(kind) => {
                    return Err(Unrouted::Encapsulation(kind.to_string()));
                }
                _ => {}
            }
        }
        Ok(self)
    }
}

fn labels_of(parts: &[RouteLwTunnelEncap]) -> Vec<Label> {
    let stacks = parts.iter().filter_map(|part| match part {
        RouteLwTunnelEncap::Mpls(RouteMplsIpTunnel::Destination(stack)) => Some(stack),
        _ => None,
    });
    stacks.flatten().filter_map(|entry| Label::new(entry.label)).collect()
}

/// `taken` is the kernel's answer for one packet, and `entry` the route that it came from.
fn next_hops(
    destination: Ipv4Addr,
    taken: &RouteMessage,
    entry: &RouteMessage,
) -> Result<Vec<KernelRoute>, Unrouted> {
    let prefix_len = entry.header.destination_prefix_length;
    let common =
        KernelRoute { prefix_len, ..KernelRoute::to(destination) }.with(&entry.attributes)?;
    let members = entry.attributes.iter().filter_map(|attribute| match attribute {
        RouteAttribute::MultiPath(members) => Some(members),
        _ => None,
    });
    let mut all: Vec<KernelRoute> = members
        .flatten()
        .filter(|member| !member.flags.contains(RouteNextHopFlags::Dead))
        .filter_map(|member| {
            let route = KernelRoute { interface: member.interface_index, ..common.clone() };
            route.with(&member.attributes).ok()
        })
        .collect();
    // Prefer the matching member to `taken`, from which an older kernel omits the labels.
    let chosen = KernelRoute { table: common.table, ..common.with(&taken.attributes)? };
    let is_chosen =
        |it: &KernelRoute| it.interface == chosen.interface && it.gateway == chosen.gateway;
    match all.iter().position(is_chosen) {
        Some(place) => all.swap(0, place),
        None => all.insert(0, chosen),
    }
    Ok(all)
}

impl Netlink {
    fn get_route(
        &self,
        destination: Ipv4Addr,
        source: Option<Ipv4Addr>,
        interface: Option<u32>,
        flags: RouteFlags,
    ) -> io::Result<RouteMessage> {
        let mut request = RouteMessage::default();
        request.header.address_family = AddressFamily::Inet;
        request.header.destination_prefix_length = 32;
        request.header.flags = flags | RouteFlags::LookupTable;
        request.attributes.push(RouteAttribute::Destination(RouteAddress::Inet(destination)));
        request.attributes.extend(interface.map(RouteAttribute::Oif));
        if let Some(source) = source {
            request.header.source_prefix_length = 32;
            request.attributes.push(RouteAttribute::Source(RouteAddress::Inet(source)));
        }
        match self.request(Message::GetRoute(request), NLM_F_ACK)?.pop() {
            Some(Message::NewRoute(reply)) => Ok(reply),
            _ => Err(io::ErrorKind::InvalidData.into()),
        }
    }

    /// The interface and the next hop toward `destination`; out of `interface`, if that is given.
    pub fn route(&self, destination: Ipv4Addr, interface: Option<u32>) -> Option<(u32, Ipv4Addr)> {
        let reply = self.get_route(destination, None, interface, RouteFlags::empty()).ok()?;
        let route = KernelRoute::to(destination).with(&reply.attributes).ok()?;
        let IpAddr::V4(gateway) = route.gateway else { return None };
        Some((route.interface, gateway))
    }

    /// Our address toward `destination`, as the kernel would choose it, and the next hop.
    pub fn source_and_gateway(&self, destination: Ipv4Addr) -> Option<(Ipv4Addr, Ipv4Addr)> {
        let reply = self.get_route(destination, None, None, RouteFlags::empty()).ok()?;
        let source = reply.attributes.iter().find_map(|attribute| match attribute {
            RouteAttribute::PrefSource(RouteAddress::Inet(source)) => Some(*source),
            _ => None,
        });
        match KernelRoute::to(destination).with(&reply.attributes).ok()?.gateway {
            IpAddr::V4(gateway) => Some((source?, gateway)),
            IpAddr::V6(_) => Some((source?, destination)),
        }
    }

    /// The next hops of the route from `source`, which must be ours, to `destination`. The
    /// kernel's own choice comes first. With `interface`, it is the best route out of that.
    pub fn next_hops(
        &self,
        destination: Ipv4Addr,
        source: Option<Ipv4Addr>,
        interface: Option<u32>,
    ) -> Result<Vec<KernelRoute>, Unrouted> {
        let taken = self.get_route(destination, source, interface, RouteFlags::empty())?;
        match taken.header.kind {
            RouteType::Local => return Err(Unrouted::Local),
            RouteType::Broadcast | RouteType::Anycast => return Err(Unrouted::Type("broadcast")),
            RouteType::Multicast => return Err(Unrouted::Type("multicast")),
            _ => {}
        }
        // Given an interface and no route, the kernel takes any address to be on that link.
        let entry = self
            .get_route(destination, source, interface, RouteFlags::FibMatch)
            .map_err(|_| Unrouted::NoRoute)?;
        let mut all = next_hops(destination, &taken, &entry)?;
        all.retain(|route| interface.is_none_or(|index| route.interface == index));
        if all.is_empty() { Err(Unrouted::NoRoute) } else { Ok(all) }
    }
}
