//! `[gmpls]`, `[te-link.NAME]` and `[lsp.NAME]`.

use std::collections::HashMap;
use std::mem::{Discriminant, discriminant};
use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::time::Duration;

use indexmap::IndexMap;
use plesio_control::gmpls::{
    Hop, Intent, LabelSet, Labels, LinkConfig, LinkType, Protocol, Signal,
};
use plesio_dataplane::LineType;

use super::section::{Result, Section, host_address, whole_number};
use super::{by_name, lookup, units};

const LINK_KEYS: &[&str] = &[
    "type",
    "neighbor",
    "id",
    "remote-id",
    "address",
    "remote-address",
    "protocol",
    "protection",
    "channels",
    "bandwidth",
    "lsp",
];
const LSP_KEYS: &[&str] = &[
    "to",
    "from",
    "id",
    "signal",
    "protocol",
    "route",
    "te-link",
    "unidirectional",
    "label-set",
    "protection",
    "bandwidth",
    "g-pid",
    "shutdown",
    "secondary-for",
];
const KEYS: &[&str] = &["refresh", "refresh-reduction", "restart-time", "fabric"];
const PROTOCOLS: &[(&str, Protocol)] =
    &[("rsvp-te", Protocol::RsvpTe), ("cr-ldp", Protocol::CrLdp)];
/// The link flags of RFC 3471, section 7.1.
const PROTECTIONS: &[(&str, u8)] = &[
    ("extra-traffic", 0x01),
    ("unprotected", 0x02),
    ("shared", 0x04),
    ("1:1", 0x08),
    ("1+1", 0x10),
    ("enhanced", 0x20),
];
const MAX_LINKS: usize = 1024;
const MAX_CONFIGURED_LSPS: usize = 65_535;
const MAX_ROUTE_STEPS: usize = 32;
const MAX_LABEL_SET: usize = 256;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct TeLink {
    pub config: LinkConfig,
    /// The high-order LSP that this link is.
    pub lsp: Option<String>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum LspConfig {
    Outgoing(Box<Intent>),
    /// A name for one that another node signals.
    Incoming {
        ingress: Ipv4Addr,
        id: u16,
    },
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct GmplsConfig {
    pub refresh: Duration,
    pub reduces_refreshes: bool,
    pub restart_time: Duration,
    pub fabric: Option<PathBuf>,
    pub links: IndexMap<String, TeLink>,
    pub lsps: IndexMap<String, LspConfig>,
    /// For each secondary LSP, the name of its primary.
    pub primaries: IndexMap<String, String>,
}

/// What an LSP is wanted for.
#[derive(Clone, Copy)]
pub(crate) enum Purpose {
    Tunnel,
    Tributary(LineType),
    Link(LinkType),
}

impl Purpose {
    pub(crate) fn check(
        self,
        signal: &Signal,
        is_bidirectional: bool,
        starts_here: bool,
    ) -> std::result::Result<(), String> {
        // The signal types of RFC 4606.
        let (types, needed): (&[u8], _) = match self {
            Purpose::Tunnel => (&[], "a packet LSP"),
            Purpose::Tributary(LineType::E1) => (&[2], "a VC-12"),
            Purpose::Tributary(LineType::T1 | LineType::J1) => (&[1], "a VT1.5 or VC-11"),
            Purpose::Link(LinkType::Vc4) => (&[6], "a VC-4"),
            Purpose::Tributary(_) | Purpose::Link(_) => (&[5, 20], "a VC-3"),
        };
        let is_suitable = match signal.tributary() {
            Some(signal_type) => types.contains(&signal_type),
            None => types.is_empty() && signal.is_packet(),
        };
        if !is_suitable {
            return Err(format!("is {signal}, and {needed} is needed"));
        }
        match self {
            _ if is_bidirectional => Ok(()),
            // The far end sends by a tunnel of its own.
            Purpose::Tunnel if starts_here => Ok(()),
            Purpose::Tunnel => {
                Err("is unidirectional, and ends here; send by one that starts here".to_owned())
            }
            _ => Err("is unidirectional, and both directions are needed".to_owned()),
        }
    }
}

impl GmplsConfig {
    pub(crate) fn neighbors(&self, protocol: Protocol) -> impl Iterator<Item = Ipv4Addr> {
        self.links
            .values()
            .filter(move |link| link.config.speaks(protocol))
            .map(|link| link.config.neighbor)
    }

    /// The LSP that a table's `lsp` key names.
    pub(super) fn lsp_for(
        &self,
        section: &Section<'_>,
        purpose: Purpose,
    ) -> Result<Option<String>> {
        let Some((_, name, lsp)) = lookup(section, "lsp", &self.lsps)? else { return Ok(None) };
        if let LspConfig::Outgoing(intent) = lsp {
            purpose
                .check(&intent.signal, intent.is_bidirectional, true)
                .map_err(|problem| section.error("lsp", format!("{name} {problem}")))?;
        }
        Ok(Some(name.clone()))
    }
}

pub(super) fn read(root: &Section<'_>, router_id: Ipv4Addr) -> Result<GmplsConfig> {
    let mut config = GmplsConfig {
        refresh: Duration::from_secs(30),
        reduces_refreshes: true,
        restart_time: Duration::from_secs(120),
        ..GmplsConfig::default()
    };
    if let Some(section) = root.child("gmpls", KEYS)? {
        let seconds =
            |least: u64, most: u64| Duration::from_secs(least)..=Duration::from_secs(most);
        config.refresh = section.duration("refresh", seconds(1, 3600))?.unwrap_or(config.refresh);
        config.reduces_refreshes = section.flag_or("refresh-reduction", true)?;
        config.restart_time =
            section.duration("restart-time", seconds(0, 86_400))?.unwrap_or(config.restart_time);
        // A bare name would be looked for on the PATH, and not beside the config.
        config.fabric = section.path("fabric")?.map(|path| PathBuf::from(".").join(path));
    }
    let links = root.named("te-link", LINK_KEYS, MAX_LINKS)?;
    config.links = by_name(&links, |section| link(section, router_id))?;
    let lsps = root.named("lsp", LSP_KEYS, MAX_CONFIGURED_LSPS)?;
    config.lsps = by_name(&lsps, |section| lsp(section, router_id, &config))?;
    for section in lsps.iter().filter(|section| section.has("secondary-for")) {
        let primary = primary_of(section, &lsps, &config)?;
        config.primaries.insert(section.name.clone(), primary);
    }
    for (index, section) in links.iter().enumerate() {
        let link_type = config.links[index].config.link_type;
        if matches!(link_type, LinkType::Vc4 | LinkType::Vc3) {
            let lsp = config.lsp_for(section, Purpose::Link(link_type))?;
            config.links[index].lsp =
                Some(section.required("lsp", lsp, "the LSP that carries it")?);
        }
        section.finish(format_args!("a {link_type} link"))?;
    }
    check_ids(&links, config.links.values().map(|link| (router_id, link.config.id)))?;
    check_ids(
        &lsps,
        config.lsps.values().map(|lsp| match lsp {
            LspConfig::Outgoing(intent) => (router_id, intent.id.into()),
            LspConfig::Incoming { ingress, id } => (*ingress, (*id).into()),
        }),
    )?;
    pair_parallel_links(&mut config.links);
    Ok(config)
}

fn primary_of(section: &Section<'_>, all: &[Section<'_>], config: &GmplsConfig) -> Result<String> {
    let found = lookup(section, "secondary-for", &config.lsps)?;
    let (index, name, primary) = section.required("secondary-for", found, "an LSP's name")?;
    let is_outgoing = |lsp: &LspConfig| matches!(lsp, LspConfig::Outgoing(_));
    if all[index].has("secondary-for") {
        Err(section.error("secondary-for", format!("{name} is a secondary LSP itself")))
    } else if is_outgoing(primary) != is_outgoing(&config.lsps[&section.name]) {
        Err(section.error("secondary-for", format!("{name} runs the other way")))
    } else {
        Ok(name.clone())
    }
}

/// An FNV-1a hash of the name, from 1 to 65,535. Two nodes that use the same name must get the same
/// id, whatever their versions, so this function must never change.
fn id_from_name(name: &str) -> u16 {
    let hash = name
        .bytes()
        .fold(0x811C_9DC5, |hash: u32, byte| (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193));
    (hash % 65_535) as u16 + 1
}

fn check_ids(sections: &[Section<'_>], ids: impl Iterator<Item = (Ipv4Addr, u32)>) -> Result<()> {
    let mut owners = HashMap::new();
    for (section, id) in sections.iter().zip(ids) {
        if let Some(other) = owners.insert(id, &section.name) {
            return Err(section.error(
                "id",
                format!("{other} has id {} already; give one of them another", id.1),
            ));
        }
    }
    Ok(())
}

/// Several links of one kind to one neighbour can be told apart only by their ids. Where such a link
/// has no `remote-id`, it is taken to have the same id at both ends.
fn pair_parallel_links(links: &mut IndexMap<String, TeLink>) {
    let kind = |link: &LinkConfig| -> (Ipv4Addr, Discriminant<LinkType>) {
        let is_sdh = matches!(link.link_type, LinkType::Sdh { .. } | LinkType::Vc3);
        (link.neighbor, discriminant(if is_sdh { &LinkType::Vc4 } else { &link.link_type }))
    };
    let mut counts: HashMap<_, usize> = HashMap::new();
    for link in links.values() {
        *counts.entry(kind(&link.config)).or_default() += 1;
    }
    for TeLink { config, .. } in links.values_mut().filter(|link| counts[&kind(&link.config)] > 1) {
        config.remote_id.get_or_insert(config.id);
    }
}

fn other_node(section: &Section<'_>, key: &'static str, router_id: Ipv4Addr) -> Result<Ipv4Addr> {
    match section.required(key, section.address(key)?, "the other node's router-id")? {
        node if node == router_id => Err(section.error(key, "is this PE's own router-id")),
        node => Ok(node),
    }
}

fn link(section: &Section<'_>, router_id: Ipv4Addr) -> Result<TeLink> {
    let link_type = section.required(
        "type",
        section.read("type", str::parse)?,
        "a link type such as \"stm-4\"",
    )?;
    let id =
        section.number("id", 1..=u32::MAX.into())?.unwrap_or(id_from_name(&section.name).into());
    let mut config = LinkConfig::new(link_type, other_node(section, "neighbor", router_id)?, id);
    config.remote_id = section.number("remote-id", 1..=u32::MAX.into())?;
    config.address = section.address("address")?;
    config.remote_address = section.read("remote-address", |text| {
        text.parse().map_err(|_| "must be an IPv4 or IPv6 address".to_owned())
    })?;
    config.protocol = section.choice("protocol", PROTOCOLS)?;
    config.protection = section.choice("protection", PROTECTIONS)?.unwrap_or(config.protection);
    match link_type {
        LinkType::Lambda | LinkType::Fiber | LinkType::Pdh => {
            config.channels = section.number("channels", 1..=1024)?.unwrap_or(config.channels);
        }
        LinkType::Packet => {
            config.bytes_per_second = section
                .read("bandwidth", units::bit_rate)?
                .map_or(config.bytes_per_second, |bits| bits / 8.0);
        }
        _ => {}
    }
    Ok(TeLink { config, lsp: None })
}

/// `192.0.2.2`, `loose 192.0.2.3`, or `label 0x10000` or `upstream 0x10000` for the link after the node before it.
fn hop(text: &str) -> std::result::Result<Hop, String> {
    let label = |values: &str, is_upstream: bool| {
        let values = values.split(',').map(|value| whole_number(value.trim(), 0..=u32::MAX.into()));
        Ok(Hop::Label {
            labels: Labels::new(values.collect::<std::result::Result<_, String>>()?),
            is_upstream,
        })
    };
    match text.trim().split_once(' ') {
        Some(("label", values)) => label(values, false),
        Some(("upstream", values)) => label(values, true),
        Some(("loose", node)) => {
            Ok(Hop::Node { address: host_address(node)?, prefix_len: 32, is_loose: true })
        }
        _ => host_address(text).map(Hop::strict),
    }
}

fn lsp(section: &Section<'_>, router_id: Ipv4Addr, config: &GmplsConfig) -> Result<LspConfig> {
    // Routers number their tunnels from zero.
    let least_id = if section.has("from") { 0 } else { 1 };
    let id = section.number("id", least_id..=65_535)?.unwrap_or(id_from_name(&section.name));
    let primary = section.text("secondary-for")?;
    if section.has("from") {
        let ingress = other_node(section, "from", router_id)?;
        section.finish("an LSP that another node signals")?;
        return Ok(LspConfig::Incoming { ingress, id });
    }
    let egress = other_node(section, "to", router_id)?;
    let mut signal: Signal = section.required(
        "signal",
        section.read("signal", str::parse)?,
        "a signal such as \"VC-12\"",
    )?;
    signal.payload = section.number("g-pid", 0..=65_535)?.unwrap_or(signal.payload);
    if signal.is_packet()
        && let Some(bits) = section.read("bandwidth", units::bit_rate)?
    {
        signal.traffic = plesio_control::gmpls::Traffic::Rate((bits / 8.0) as f32);
    }
    let protocol = section.choice("protocol", PROTOCOLS)?.unwrap_or(Protocol::RsvpTe);
    let mut intent = Intent::new(id, protocol, egress, signal);
    intent.link = lookup(section, "te-link", &config.links)?.map(|(_, name, _)| name.clone());
    intent.route = route(section, &intent, config)?;
    if signal.is_plain() {
        if protocol != Protocol::RsvpTe {
            return Err(section.error("protocol", "an mpls-te tunnel is signalled by rsvp-te"));
        }
        // Plain MPLS has no way to say that an LSP is a secondary, so it is simply kept ready.
        intent.is_bidirectional = false;
        // The key is accepted, and has no effect: these tunnels are always unidirectional.
        section.flag("unidirectional")?;
        section.finish("an mpls-te tunnel")?;
    } else {
        intent.primary = primary;
        read_generalized(section, &mut intent)?;
    }
    check_first_link(section, &intent, config)?;
    Ok(LspConfig::Outgoing(Box::new(intent)))
}

/// The route that the config gives, with the egress added if it is not there.
fn route(section: &Section<'_>, intent: &Intent, config: &GmplsConfig) -> Result<Vec<Hop>> {
    let mut route = section.list("route", hop)?;
    if route.len() > MAX_ROUTE_STEPS {
        return Err(section.error("route", format!("has at most {MAX_ROUTE_STEPS} steps")));
    }
    let egress = intent.egress;
    if route.iter().any(|hop| matches!(hop, Hop::Node { address, .. } if *address == egress)) {
        return Ok(route);
    }
    let is_usable = |(name, link): &(&String, &TeLink)| {
        link.config.link_type == LinkType::Packet
            && intent.link.as_ref().is_none_or(|it| it == *name)
    };
    let links: Vec<&LinkConfig> =
        config.links.iter().filter(is_usable).map(|(_, it)| &it.config).collect();
    let is_adjacent = route.is_empty() && links.iter().any(|link| link.neighbor == egress);
    // Routers find their own way to a loose hop, so one link needs no route.
    let is_loose = intent.signal.is_plain() && !is_adjacent;
    if is_loose
        && route.is_empty()
        && let [only] = links[..]
    {
        route.push(Hop::strict(only.far_end()));
    }
    route.push(Hop::Node { address: egress, prefix_len: 32, is_loose });
    Ok(route)
}

/// The keys that need GMPLS.
fn read_generalized(section: &Section<'_>, intent: &mut Intent) -> Result<()> {
    let labels = section.list("label-set", |text| whole_number(text, 0..=u32::MAX.into()))?;
    if labels.len() > MAX_LABEL_SET {
        return Err(section.error("label-set", format!("has at most {MAX_LABEL_SET} labels")));
    }
    intent.label_set = LabelSet::of(labels);
    intent.protection = section.choice("protection", PROTECTIONS)?.unwrap_or(0);
    intent.is_bidirectional = !section.flag("unidirectional")?;
    intent.is_admin_down = section.flag("shutdown")?;
    section.finish(format_args!("a {} LSP", intent.signal))
}

fn check_first_link(section: &Section<'_>, intent: &Intent, config: &GmplsConfig) -> Result<()> {
    let Some(Hop::Node { address: next, .. }) = intent.route.first() else {
        return Err(section.error("route", "starts with a node; label-set chooses the first label"));
    };
    let mut refusal = section.error(
        if section.has("route") { "route" } else { "to" },
        format!("no te-link with this protocol leads to {next}; add one, or list the nodes on the way in `route`"),
    );
    for (name, TeLink { config: link, .. }) in &config.links {
        if [link.neighbor, link.far_end()].contains(next)
            && link.speaks(intent.protocol)
            && intent.link.as_ref().is_none_or(|chosen| chosen == name)
        {
            let Err(problem) = link.link_type.check(&intent.signal) else { return Ok(()) };
            refusal = section.error(
                "signal",
                format!(
                    "te-link {name} is {}, which can't carry {}: {problem}",
                    link.link_type, intent.signal
                ),
            );
        }
    }
    Err(refusal)
}
