//! `[pseudowire.NAME]`: its peer, its labels and its paths.

use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::Duration;

use plesio_control::ldp::{AttachmentId, PwId};
use plesio_dataplane::{
    Forwarding, Label, MAX_LABELS, NextHop, Payload, PseudowireSetup, Route, Service, UplinkId,
};

use super::section::{Result, Section, whole_number};
use super::service::{self, Circuit};
use super::{Config, Purpose, lookup, share};

pub(super) const KEYS: &[&str] = &[
    "line",
    "mode",
    "peer",
    "id",
    "agi",
    "saii",
    "taii",
    "group",
    "withdraw",
    "announce-cid-bases",
    "labels",
    "uplink",
    "tunnel",
    "lsp",
    "traffic-class",
    "ttl",
    "protection",
    "jitter-buffer",
    "timeslots",
    "cas",
    "signalling",
    "payload-bytes",
    "cells-per-packet",
    "octet-aligned",
    "rtp",
    "max-duration",
    "activity",
    "cid-base",
    "more-lines",
    "idle-code",
    "idle-abcd",
    "on-remote-fault",
    "on-remote-rdi",
    "on-line-fault",
    "suppress-payload",
    "correct-delay",
    "enter-loss",
    "leave-loss",
];
pub(crate) const LABEL_LEN: usize = 4;

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Labelling {
    /// Each pair is in, then out.
    Static {
        data: [Label; 2],
        signalling: Option<[Label; 2]>,
    },
    Ldp {
        id: PwId,
        group: u32,
        announces_cid_bases: bool,
    },
}

/// When a signalled pseudowire's label is withdrawn for a fault.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Withdraw {
    Never,
    /// While the line is faulty, if the peer takes no PW status.
    OnLineFault,
    /// After a lasting defect of the line, the path or the far end.
    OnFailure,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct PathConfig {
    /// Without one, the kernel's route decides.
    pub uplink: Option<usize>,
    pub tunnel: Vec<Label>,
    /// The packet LSP that gives the top label.
    pub lsp: Option<String>,
    /// A static protection path's own labels: in, then out.
    pub labels: Option<[Label; 2]>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct PseudowireConfig {
    pub circuit: Circuit,
    pub peer: Ipv4Addr,
    pub labelling: Labelling,
    pub withdraw: Withdraw,
    /// The working path, and perhaps the protection path.
    pub paths: Arc<[PathConfig]>,
    pub traffic_class: u8,
    pub ttl: u8,
}

impl PseudowireConfig {
    /// Uses the other's copy of each part that is the same in both.
    pub(super) fn share_with(&mut self, other: &PseudowireConfig) {
        share(&mut self.circuit.service, &other.circuit.service);
        share(&mut self.paths, &other.paths);
    }

    pub(crate) fn static_in_labels(&self) -> Vec<Label> {
        let Labelling::Static { data, signalling } = self.labelling else { return Vec::new() };
        let protection =
            self.paths.get(1).and_then(|path| path.labels).filter(|labels| labels[0] != data[0]);
        [Some(data), signalling, protection]
            .into_iter()
            .flatten()
            .map(|[incoming, _]| incoming)
            .collect()
    }

    /// The most bytes between the Ethernet header and the control word, on any of its paths.
    pub(crate) fn overhead(&self, config: &Config) -> usize {
        self.paths
            .iter()
            .flat_map(|path| path.overheads(config))
            .map(|(overhead, _)| overhead)
            .max()
            .unwrap_or(0)
    }

    /// The delay from line to line, without the network's, if the far end is set up like this one.
    /// `measured` is the delay that the line's device has been seen to add.
    pub(crate) fn delay(&self, config: &Config, measured: Option<Duration>) -> Duration {
        let Circuit { lines, service, treatment } = &self.circuit;
        let expected = || config.lines[&lines[0]].device_delay(service.packet_time());
        service.packet_time() + treatment.jitter_buffer / 2 + measured.unwrap_or_else(expected)
    }

    pub(crate) fn setup(&self, lines: Vec<plesio_dataplane::LineId>) -> PseudowireSetup {
        PseudowireSetup::new(
            Service::clone(&self.circuit.service),
            lines,
            self.circuit.treatment,
            fastrand::u64(..),
        )
    }

    /// A static pseudowire's forwarding without a route, and the outgoing label for that route.
    pub(crate) fn static_forwarding(&self) -> Option<(Forwarding, Label)> {
        let Labelling::Static { data, signalling } = self.labelling else { return None };
        let mut forwarding = Forwarding::default();
        forwarding.in_label = Some(data[0]);
        if let Some([incoming, outgoing]) = signalling {
            forwarding.signalling_in_label = Some(incoming);
            forwarding.signalling_out_label = Some(outgoing);
        }
        forwarding.protection_in_label =
            self.paths.get(1).and_then(|path| path.labels).map(|labels| labels[0]);
        Some((forwarding, data[1]))
    }

    /// `learnt` is the tunnel label that signalling has given, if any.
    pub(crate) fn route(
        &self,
        path: &PathConfig,
        (uplink, next_hop): (usize, NextHop),
        learnt: &[Label],
        out_label: Label,
    ) -> Route {
        let own = path.labels.map_or(out_label, |labels| labels[1]);
        let labels = learnt
            .iter()
            .chain(&path.tunnel)
            .copied()
            .filter(|label| *label != Label::IMPLICIT_NULL)
            .chain([own])
            .collect();
        let mut route = Route::new(UplinkId(uplink as u32), next_hop, labels);
        route.traffic_class = self.traffic_class;
        route.ttl = self.ttl;
        route
    }
}

impl PathConfig {
    /// For each uplink that it may use, the bytes before the control word, and the MTU.
    fn overheads<'a>(&'a self, config: &'a Config) -> impl Iterator<Item = (usize, usize)> + 'a {
        let usable = config
            .uplinks
            .values()
            .enumerate()
            .filter(|(index, _)| self.uplink.is_none_or(|chosen| chosen == *index));
        usable.map(|(_, uplink)| {
            let tunnels = (self.tunnel.len() + usize::from(self.lsp.is_some()))
                .max(uplink.has_link_discovery.into());
            (uplink.overhead() + LABEL_LEN * (tunnels + 1), uplink.mtu)
        })
    }
}

fn label(text: &str, least: Label) -> std::result::Result<Label, String> {
    whole_number(text, least.value().into()..=Label::MAX.value().into())
        .map(|value| Label::new(value).unwrap_or(Label::MAX))
}

fn label_pair(section: &Section<'_>, keys: [&'static str; 2]) -> Result<[Label; 2]> {
    let read = |key: &'static str| {
        section.required(
            key,
            section.read(key, |text| label(text, Label::FIRST_UNRESERVED))?,
            "a label from 16 to 1048575",
        )
    };
    Ok([read(keys[0])?, read(keys[1])?])
}

fn tunnel(section: &Section<'_>) -> Result<Vec<Label>> {
    let labels = section.list("tunnel", |text| label(text, Label::EXPLICIT_NULL))?;
    if labels.len() < MAX_LABELS {
        Ok(labels)
    } else {
        Err(section.error("tunnel", format!("has at most {} labels", MAX_LABELS - 1)))
    }
}

fn path(
    section: &Section<'_>,
    labels: Option<&Section<'_>>,
    config: &Config,
) -> Result<PathConfig> {
    let uplink = lookup(section, "uplink", &config.uplinks)?.map(|(index, ..)| index);
    let labels_with_tunnel = labels.filter(|labels| labels.has("tunnel"));
    if labels_with_tunnel.is_some() && section.has("tunnel") {
        return Err(section.error("tunnel", "is in `labels` already"));
    }
    let tunnel = tunnel(labels_with_tunnel.unwrap_or(section))?;
    let lsp = config.gmpls.lsp_for(section, Purpose::Tunnel)?;
    if lsp.is_some() && !tunnel.is_empty() {
        return Err(section.error("lsp", "give this or tunnel, not both"));
    }
    Ok(PathConfig { uplink, tunnel, lsp, labels: None })
}

fn protection(
    section: &Section<'_>,
    working: &mut PathConfig,
    is_static: bool,
    config: &Config,
) -> Result<PathConfig> {
    let labels = if is_static { section.child("labels", &["in", "out", "tunnel"])? } else { None };
    let mut second = path(section, labels.as_ref(), config)?;
    second.labels = labels.map(|labels| label_pair(&labels, ["in", "out"])).transpose()?;
    section.finish("a pseudowire that LDP signals")?;
    // Left to the kernel's route, both paths could end up on one uplink.
    if let (None, Some(protecting)) = (working.uplink, second.uplink) {
        let another = (0..config.uplinks.len()).find(|index| *index != protecting);
        working.uplink = Some(another.unwrap_or(protecting));
    }
    second.uplink = second.uplink.or(working.uplink);
    if second == *working {
        Err(section
            .error("uplink", "the two paths must differ in their uplink, tunnel, lsp or labels"))
    } else {
        Ok(second)
    }
}

/// The id of FEC 128.
fn numeric_id(section: &Section<'_>) -> Result<PwId> {
    let id = section.number("id", 1..=u32::MAX.into())?;
    let what = "an id for LDP, or saii and taii, or labels = { in = 100, out = 200 }";
    section.required("id", id, what).map(PwId::Number)
}

/// The id of FEC 129.
fn generalized_id(section: &Section<'_>) -> Result<PwId> {
    let aii = |key: &'static str| {
        let id = section.read(key, str::parse::<AttachmentId>)?;
        section.required(key, id, "both saii and taii")
    };
    let agi = section.read("agi", str::parse)?.unwrap_or_default();
    Ok(PwId::Generalized(Box::new([agi, aii("saii")?, aii("taii")?])))
}

fn labelling(
    section: &Section<'_>,
    labels: Option<&Section<'_>>,
    service: &Service,
) -> Result<Labelling> {
    let is_paired = service.is_paired();
    let ways: Vec<&str> =
        ["labels", "id", "saii"].into_iter().filter(|key| section.has(key)).collect();
    if let [first, second, ..] = ways[..] {
        return Err(section.error(second, format!("give this or {first}, not both")));
    }
    if let Some(labels) = labels {
        let signalling = is_paired
            .then(|| label_pair(labels, ["signalling-in", "signalling-out"]))
            .transpose()?;
        let data = label_pair(labels, ["in", "out"])?;
        labels.finish("a pseudowire without signalling = \"paired\"")?;
        return Ok(Labelling::Static { data, signalling });
    }
    let is_generalized =
        ["agi", "saii", "taii"].iter().any(|key| section.has(key)) && !section.has("id");
    let id = if is_generalized { generalized_id(section)? } else { numeric_id(section)? };
    if is_paired && id.next_odd().is_none() {
        return Err(section.error(
            if is_generalized { "saii" } else { "id" },
            "must be even at both ends: the signalling pseudowire takes the next odd one",
        ));
    }
    let group = section.number("group", 0..=u32::MAX.into())?.unwrap_or(0);
    let announces_cid_bases = !matches!(service.payload(), Payload::Aal2 { .. })
        || section.flag_or("announce-cid-bases", true)?;
    Ok(Labelling::Ldp { id, group, announces_cid_bases })
}

fn withdraw(section: &Section<'_>) -> Result<Withdraw> {
    let choices = [
        ("never", Withdraw::Never),
        ("on-line-fault", Withdraw::OnLineFault),
        ("on-failure", Withdraw::OnFailure),
    ];
    Ok(section.choice("withdraw", &choices)?.unwrap_or(Withdraw::Never))
}

pub(super) fn read(section: &Section<'_>, config: &Config) -> Result<PseudowireConfig> {
    let labels =
        section.child("labels", &["in", "out", "tunnel", "signalling-in", "signalling-out"])?;
    let mut paths = vec![path(section, labels.as_ref(), config)?];
    if let Some(second) = section.child("protection", &["uplink", "tunnel", "lsp", "labels"])? {
        let second = protection(&second, &mut paths[0], labels.is_some(), config)?;
        paths.push(second);
    }
    let room = paths
        .iter()
        .flat_map(|path| path.overheads(config))
        .map(|(overhead, mtu)| mtu.saturating_sub(overhead))
        .min();
    let circuit = service::read(section, config, room.unwrap_or(0))?;
    let pseudowire = PseudowireConfig {
        peer: section.required("peer", section.address("peer")?, "the far PE's router-id")?,
        labelling: labelling(section, labels.as_ref(), &circuit.service)?,
        withdraw: if labels.is_some() { Withdraw::Never } else { withdraw(section)? },
        paths: paths.into(),
        traffic_class: section.number("traffic-class", 0..=7)?.unwrap_or(5),
        ttl: section.number("ttl", 1..=255)?.unwrap_or(255),
        circuit,
    };
    if pseudowire.peer == config.router_id && labels.is_none() {
        return Err(section.error("peer", "is this PE's own router-id, and LDP needs another"));
    }
    section.finish(format_args!("this {} pseudowire", pseudowire.circuit.service))?;
    Ok(pseudowire)
}
