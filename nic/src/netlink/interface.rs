//! The kernel's interfaces, and their addresses.

use std::io;
use std::net::{IpAddr, Ipv4Addr};

use netlink_packet_core::{NLM_F_ACK, NLM_F_CREATE, NLM_F_DUMP, NLM_F_REPLACE};
use netlink_packet_route::AddressFamily;
use netlink_packet_route::address::{AddressAttribute, AddressMessage};
use netlink_packet_route::link::{
    AfSpecInet, AfSpecUnspec, InetDevConf, InfoData, InfoKind, InfoVlan, LinkAttribute, LinkFlags,
    LinkInfo, LinkLayerType, LinkMessage, VlanProtocol,
};
use plesio_dataplane::Mac;

use super::socket::{Message, Netlink};
use crate::Error;

/// What an interface is, as far as that affects sending and receiving raw frames on it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum InterfaceKind {
    /// An Ethernet port, or something that acts as one.
    #[default]
    Port,
    /// One end of a virtual Ethernet pair.
    Veth,
    /// An 802.1Q VLAN.
    Vlan {
        /// The index of the interface that carries its tagged frames.
        parent: u32,
        /// The VLAN id in their tags.
        id: u16,
    },
    /// Any other whose frames arrive on interfaces beneath it, as a bond's do.
    Stacked,
    /// One that carries no Ethernet frames, such as an IP tunnel.
    NotEthernet,
}

/// A network interface, as it was when the kernel was asked.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Interface {
    /// As `ip link` shows it. It can change while the index stays.
    pub name: String,
    /// The kernel's ifindex, by which routes and sockets refer to it.
    pub index: u32,
    /// Its Ethernet address, or zeros if it has none.
    pub mac: Mac,
    /// The most bytes that a frame can carry after its Ethernet header.
    pub mtu: u32,
    /// It is enabled, and has a carrier.
    pub is_up: bool,
    /// It is the host's own `lo`.
    pub is_loopback: bool,
    /// It is administratively up, with or without a carrier.
    pub is_enabled: bool,
    /// Whether it is a port, or is built on others.
    pub kind: InterfaceKind,
    /// The most receive queues that it can have.
    pub most_queues: u32,
    /// See [`Netlink::ignore_routes_without_carrier`].
    pub ignores_routes_without_carrier: bool,
}

impl Interface {
    /// Whether its frames arrive on another interface first.
    pub fn is_stacked(&self) -> bool {
        matches!(self.kind, InterfaceKind::Vlan { .. } | InterfaceKind::Stacked)
    }
}

fn kind_of(link: &LinkMessage) -> InterfaceKind {
    use InfoKind::*;
    if !matches!(link.header.link_layer_type, LinkLayerType::Ether | LinkLayerType::Loopback) {
        return InterfaceKind::NotEthernet;
    }
    let mut parent = 0;
    let mut infos = &[][..];
    for attribute in &link.attributes {
        match attribute {
            LinkAttribute::Link(index) => parent = *index,
            LinkAttribute::LinkInfo(all) => infos = all,
            _ => {}
        }
    }
    let kind = infos.iter().find_map(|info| match info {
        LinkInfo::Kind(Veth) => Some(InterfaceKind::Veth),
        LinkInfo::Kind(Bond | Team | Bridge | MacVlan | IpVlan) => Some(InterfaceKind::Stacked),
        // Our tags are 802.1Q's, so a service VLAN with the same id is another network.
        LinkInfo::Data(InfoData::Vlan(settings))
            if settings.contains(&InfoVlan::Protocol(VlanProtocol::Ieee8021Ad)) =>
        {
            Some(InterfaceKind::Stacked)
        }
        LinkInfo::Data(InfoData::Vlan(settings)) => settings.iter().find_map(|it| match it {
            InfoVlan::Id(id) => Some(InterfaceKind::Vlan { parent, id: *id }),
            _ => None,
        }),
        _ => None,
    });
    kind.unwrap_or_default()
}

fn ignores_linkdown(family: &AfSpecUnspec) -> bool {
    let AfSpecUnspec::Inet(settings) = family else { return false };
    settings
        .iter()
        .any(|it| matches!(it, AfSpecInet::DevConf(it) if it.ignore_routes_with_linkdown != 0))
}

fn describe(reply: Message) -> Option<Interface> {
    let Message::NewLink(link) = reply else { return None };
    let flags = link.header.flags;
    let mut interface = Interface {
        index: link.header.index,
        is_up: flags.contains(LinkFlags::Up | LinkFlags::LowerUp),
        is_loopback: flags.contains(LinkFlags::Loopback),
        is_enabled: flags.contains(LinkFlags::Up),
        kind: kind_of(&link),
        ..Interface::default()
    };
    for attribute in link.attributes {
        match attribute {
            LinkAttribute::IfName(name) => interface.name = name,
            LinkAttribute::Mtu(mtu) => interface.mtu = mtu,
            LinkAttribute::NumRxQueues(count) => interface.most_queues = count,
            LinkAttribute::AfSpecUnspec(families) => {
                interface.ignores_routes_without_carrier = families.iter().any(ignores_linkdown)
            }
            LinkAttribute::Address(bytes) => {
                interface.mac = Mac(bytes.try_into().unwrap_or_default())
            }
            _ => {}
        }
    }
    Some(interface)
}

impl Netlink {
    /// Finds an interface by name. The error lists those that there are.
    pub fn interface(&self, name: &str) -> Result<Interface, Error> {
        let mut request = LinkMessage::default();
        request.attributes.push(LinkAttribute::IfName(name.to_owned()));
        self.links(request, NLM_F_ACK).pop().ok_or_else(|| {
            let names: Vec<String> = self.interfaces().into_iter().map(|it| it.name).collect();
            Error::new(format!(
                "there is no interface {name:?}; set `interface` to one of: {}",
                names.join(", ")
            ))
        })
    }

    /// Finds an interface by its index.
    pub fn interface_at(&self, index: u32) -> Option<Interface> {
        let mut request = LinkMessage::default();
        request.header.index = index;
        self.links(request, NLM_F_ACK).pop()
    }

    /// Every interface of the namespace, up or down. It is empty if the kernel refuses to say.
    pub fn interfaces(&self) -> Vec<Interface> {
        self.links(LinkMessage::default(), NLM_F_DUMP)
    }

    fn links(&self, request: LinkMessage, flags: u16) -> Vec<Interface> {
        let replies = self.request(Message::GetLink(request), flags).unwrap_or_default();
        replies.into_iter().filter_map(describe).collect()
    }

    /// Has the kernel pass over the routes through an interface while that has no carrier.
    pub fn ignore_routes_without_carrier(&self, index: u32) -> io::Result<()> {
        let mut settings = InetDevConf::default();
        settings.ignore_routes_with_linkdown = 1;
        let inet = AfSpecUnspec::Inet(vec![AfSpecInet::DevConfRequest(settings)]);
        let mut link = LinkMessage::default();
        link.header.index = index;
        link.attributes.push(LinkAttribute::AfSpecUnspec(vec![inet]));
        self.request(Message::SetLink(link), NLM_F_ACK).map(drop)
    }

    /// Gives an interface its MAC, MTU and perhaps an address with its prefix length, and sets it up.
    pub fn bring_up(
        &self,
        index: u32,
        mac: Mac,
        mtu: u32,
        address: Option<(Ipv4Addr, u8)>,
    ) -> io::Result<()> {
        let mut link = LinkMessage::default();
        link.header.index = index;
        link.header.flags = LinkFlags::Up;
        link.header.change_mask = LinkFlags::Up;
        link.attributes = vec![LinkAttribute::Address(mac.0.to_vec()), LinkAttribute::Mtu(mtu)];
        self.request(Message::SetLink(link), NLM_F_ACK)?;
        let Some((address, prefix_len)) = address else { return Ok(()) };
        let mut request = AddressMessage::default();
        request.header.family = AddressFamily::Inet;
        request.header.index = index;
        request.header.prefix_len = prefix_len;
        request.attributes = vec![AddressAttribute::Local(address.into())];
        self.request(Message::NewAddress(request), NLM_F_ACK | NLM_F_CREATE | NLM_F_REPLACE)
            .map(drop)
    }

    /// Each of the host's IPv4 addresses, with the index of its interface.
    pub fn addresses(&self) -> Vec<(u32, Ipv4Addr)> {
        let mut request = AddressMessage::default();
        request.header.family = AddressFamily::Inet;
        let local = |reply: Message| {
            let Message::NewAddress(reply) = reply else { return None };
            reply.attributes.into_iter().find_map(|attribute| match attribute {
                AddressAttribute::Local(IpAddr::V4(address)) => Some((reply.header.index, address)),
                _ => None,
            })
        };
        self.request(Message::GetAddress(request), NLM_F_DUMP)
            .unwrap_or_default()
            .into_iter()
            .filter_map(local)
            .collect()
    }
}
