//! A neighbour's addresses and its labels for other routers, from which tunnels are made.

use std::collections::{HashMap, HashSet};
use std::net::{IpAddr, Ipv4Addr};

use plesio_dataplane::Label;

use super::wire::{Fec, Kind, Message, PduWriter, Status, StatusCode};
use super::{MAX_BINDINGS, Settings};

/// This many fit the shortest PDU that a peer can ask for.
const ADDRESSES_PER_MESSAGE: usize = 50;

#[derive(Default)]
pub(super) struct Bindings {
    /// The neighbour's addresses, each with whether it is stale (RFC 3478).
    addresses: HashMap<Ipv4Addr, bool>,
    /// Its label for each /32, with whether that is stale. Only a host route leads to a PE, so
    /// shorter prefixes are not kept.
    hosts: HashMap<Ipv4Addr, (Label, bool)>,
    pub has_changed: bool,
}

impl Bindings {
    pub(super) fn has_address(&self, address: Ipv4Addr) -> bool {
        self.addresses.contains_key(&address)
    }

    pub(super) fn label_for(&self, host: Ipv4Addr) -> Option<Label> {
        self.hosts.get(&host).map(|(label, _)| *label)
    }

    /// The session is lost. What it brought stays in use until `drop_stale`, unless it comes again.
    pub(super) fn mark_stale(&mut self) {
        for is_stale in self.addresses.values_mut() {
            *is_stale = true;
        }
        for (_, is_stale) in self.hosts.values_mut() {
            *is_stale = true;
        }
    }

    pub(super) fn drop_stale(&mut self) {
        self.addresses.retain(|_, is_stale| !*is_stale);
        self.hosts.retain(|_, (_, is_stale)| !*is_stale);
        self.has_changed = true;
    }

    pub(super) fn handle_addresses(&mut self, message: &Message) {
        for address in message.addresses.iter().flatten() {
            if message.kind == Kind::AddressWithdraw {
                self.addresses.remove(address);
            } else if self.addresses.len() < MAX_BINDINGS {
                self.addresses.insert(*address, false);
            }
        }
        self.has_changed = true;
    }

    pub(super) fn handle_fec(
        &mut self,
        fec: &Fec,
        message: &Message,
        settings: &Settings,
        out: &mut PduWriter,
    ) {
        let is_meant = |label: &Label| message.label.is_none_or(|meant| meant == *label);
        let is_all = matches!(fec, Fec::Wildcard)
            || matches!(fec, Fec::TypedWildcard(Fec::PREFIX, family) if family[..] != [0, 2]);
        match (message.kind, fec, message.label) {
            (Kind::LabelMapping, Fec::Prefix(IpAddr::V4(host), 32), Some(label))
                if self.hosts.len() < MAX_BINDINGS =>
            {
                self.hosts.insert(*host, (label, false));
            }
            (Kind::LabelWithdraw, Fec::Prefix(IpAddr::V4(host), 32), _)
                if self.label_for(*host).as_ref().is_some_and(is_meant) =>
            {
                self.hosts.remove(host);
            }
            (Kind::LabelWithdraw, ..) if is_all => {
                self.hosts.retain(|_, (label, _)| !is_meant(label))
            }
            (Kind::LabelRequest, ..) if is_all || *fec == own_fec(settings) => {
                out.push(&Message { request_id: Some(message.id), ..own_mapping(settings) });
                return;
            }
            // A PE is not a transit LSR, so it has a label only for its own address.
            (Kind::LabelRequest, Fec::Prefix(..), _) => {
                out.push(&Message::notification(Status::new(
                    StatusCode::NO_ROUTE,
                    message.reference(),
                )));
                return;
            }
            _ => return,
        }
        self.has_changed = true;
    }
}

fn own_fec(settings: &Settings) -> Fec {
    Fec::Prefix(settings.router_id.into(), 32)
}

/// With implicit null the router before us pops the tunnel label, and its traffic class with it.
fn own_label(settings: &Settings) -> Label {
    if settings.uses_explicit_null { Label::EXPLICIT_NULL } else { Label::IMPLICIT_NULL }
}

pub(super) fn own_mapping(settings: &Settings) -> Message {
    Message::about_fec(Kind::LabelMapping, own_fec(settings), Some(own_label(settings)))
}

pub(super) fn change_own_label(old: &Settings, new: &Settings, out: &mut PduWriter) {
    if own_label(old) != own_label(new) {
        out.push(&Message::about_fec(Kind::LabelWithdraw, own_fec(old), Some(own_label(old))));
        out.push(&own_mapping(new));
    }
}

/// Sends those of `addresses` that are not among `known`.
pub(super) fn send_addresses(
    kind: Kind,
    addresses: &[Ipv4Addr],
    known: &[Ipv4Addr],
    out: &mut PduWriter,
) {
    let mut seen: HashSet<&Ipv4Addr> = known.iter().collect();
    let mut news = Vec::new();
    for address in addresses {
        let is_new = seen.insert(address);
        if is_new {
            news.push(*address);
        }
    }
    for chunk in news.chunks(ADDRESSES_PER_MESSAGE) {
        out.push(&Message { addresses: Some(chunk.to_vec()), ..Message::new(kind) });
    }
}
