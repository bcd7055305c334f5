//! Finds the link by which a request has come, and takes its labels there.

use std::net::{IpAddr, Ipv4Addr};

use super::lsp::{Lsp, Segment};
use super::{LinkConfig, MAX_LSPS, Signaller};
use crate::gmpls::message::{Envelope, Request};
use crate::gmpls::problem::Problem;
use crate::gmpls::route::Subobject;
use crate::gmpls::{Hop, LabelSet, Labels, LspKey, Protocol};

/// Keeps a request within one datagram, and one LDP PDU.
const MOST_HOPS: usize = 96;
/// Bounds the memory of a request's forwarded objects, which are kept for as long as its LSP.
const MOST_PASSED_BYTES: usize = 8192;

impl Signaller {
    pub(super) fn check_request(&self, request: &Request) -> Result<(), Problem> {
        let recorded = request.recorded.as_deref().unwrap_or_default();
        if !request.label_set.is_well_formed() {
            return Err(Problem::LABEL_SET);
        }
        if request.passed.iter().map(|it| 4 + it.value.len()).sum::<usize>() > MOST_PASSED_BYTES {
            return Err(Problem::UNSUPPORTED);
        }
        if request.route.len().max(recorded.len()) > MOST_HOPS
            || request.route.iter().any(Subobject::is_broken)
        {
            return Err(Problem::BAD_ROUTE);
        }
        match request.route.first().map(|first| &first.hop) {
            Some(Hop::Label { .. }) => Err(Problem::BAD_STRICT_NODE),
            Some(first @ Hop::Node { is_loose: false, .. }) if !self.is_own(first) => {
                Err(Problem::BAD_INITIAL_HOP)
            }
            _ => Ok(()),
        }
    }

    /// The links by which a request may have come. If it names a link by id or address, links that
    /// are known by a different id or address are left out.
    pub(super) fn incoming_links(
        &self,
        from: Ipv4Addr,
        protocol: Protocol,
        envelope: &Envelope,
        request: &Request,
    ) -> Result<Vec<String>, Problem> {
        let mut names = self.links_to(from, protocol);
        let config = |name: &String| &self.links[name].config;
        // Keeps only the links that match, unless none does. Returns whether any did.
        let narrow = |names: &mut Vec<String>, is_sought: &dyn Fn(&LinkConfig) -> bool| {
            let is_found = names.iter().map(config).any(is_sought);
            names.retain(|name| !is_found || is_sought(config(name)));
            is_found
        };
        if envelope.interface.is_split() && request.upstream.is_some() {
            return Err(Problem::UNKNOWN_INTERFACE);
        }
        let id = envelope.interface.id();
        let address = envelope.interface.address().filter(|address| *address != from);
        let has_address = |link: &LinkConfig| {
            address.is_some()
                && (link.remote_address == address || link.address.map(IpAddr::V4) == address)
        };
        let is_named = match id {
            Some(_) => narrow(&mut names, &|link| link.remote_id == id),
            None => narrow(&mut names, &has_address),
        };
        // No link is known by that name, so leave out those that are known by another.
        if !is_named {
            names.retain(|name| id.is_none() || config(name).remote_id.is_none());
            narrow(&mut names, &has_address);
            let is_other = |link: &LinkConfig| link.remote_address.is_some() && !has_address(link);
            names.retain(|name| address.is_none() || !is_other(config(name)));
            narrow(&mut names, &|link| {
                Some(link.far_end()) == envelope.hop && link.far_end() != from
            });
        }
        let by_route = request.route.first().and_then(|first| self.own_link(first));
        if let Some(link) = by_route.filter(|link| config(link).neighbor == from) {
            // RFC 3473, section 8.1.2: the route and the interface id must agree.
            return names.contains(link).then(|| vec![link.clone()]).ok_or(Problem::BAD_ROUTE);
        }
        let suitable =
            names.iter().filter(|it| config(it).link_type.check(&request.signal).is_ok());
        if !is_named && address.is_some() && suitable.count() > 1 {
            return Err(Problem::UNKNOWN_INTERFACE);
        }
        Ok(names)
    }

    /// Opens the segment by which a request has come, with its labels. If it refuses the Upstream
    /// Label, it fills `acceptable` with labels that would do.
    pub(super) fn admit(
        &mut self,
        from: Ipv4Addr,
        key: LspKey,
        envelope: &Envelope,
        request: &Request,
        acceptable: &mut LabelSet,
    ) -> Result<Segment, Problem> {
        if self.lsps.len() >= MAX_LSPS {
            return Err(Problem::TOO_MANY);
        }
        self.check_request(request)?;
        let names = self.incoming_links(from, key.protocol, envelope, request)?;
        let is_last = self.has_address(request.egress);
        let mut segment =
            self.first_that_works(names, Problem::UNKNOWN_INTERFACE, |signaller, name| {
                signaller.open_segment(name, key, request, is_last)
            })?;
        segment.envelope.hop = envelope.hop;
        let outcome = if segment.envelope.has_nmc_of(envelope) {
            self.take_incoming_labels(&mut segment, key, request, is_last)
        } else {
            Err(Problem::UNSUPPORTED)
        };
        if outcome == Err(Problem::UNACCEPTABLE_LABEL) {
            *acceptable = self.acceptable(&segment);
        }
        let Err(problem) = outcome else { return Ok(segment) };
        self.close_segment(segment);
        Err(problem)
    }

    fn take_incoming_labels(
        &mut self,
        segment: &mut Segment,
        key: LspKey,
        request: &Request,
        is_egress: bool,
    ) -> Result<(), Problem> {
        if let Some(upstream) = &request.upstream {
            let is_taken = self.claim(segment, upstream);
            if !is_taken {
                self.resolve_contention(segment, key, upstream)?;
            }
        }
        segment.upstream_labels = request.upstream.clone();
        let explicit = self.incoming_labels(request, &segment.link).downstream_set();
        let set = explicit.as_ref().unwrap_or(&request.label_set);
        // The egress of a plain tunnel asks for penultimate hop popping, as it does in LDP.
        let implicit_null = Labels::implicit_null();
        if is_egress && segment.envelope.is_plain && set.allows(implicit_null.values[0]) {
            segment.downstream_labels = Some(implicit_null);
            return Ok(());
        }
        segment.downstream_labels =
            self.choose(segment, set, &[request.upstream.as_ref(), request.suggested.as_ref()]);
        match segment.downstream_labels {
            Some(_) => Ok(()),
            None if set.parts.is_empty() => Err(Problem::NO_LABEL),
            None => Err(Problem::LABEL_SET),
        }
    }

    /// Requests that cross on a link may have chosen the same labels. The node with the higher id
    /// keeps its choice (RFC 3471, section 4.2).
    fn resolve_contention(
        &mut self,
        segment: &mut Segment,
        key: LspKey,
        upstream: &Labels,
    ) -> Result<(), Problem> {
        let is_unanswered = |lsp: &Lsp| {
            let is_here = |next: &Segment| next.link == segment.link && !next.held.is_empty();
            lsp.reply.is_none() && lsp.next.as_ref().is_some_and(is_here)
        };
        let mut rivals = self.keys_where(is_unanswered);
        if !rivals.is_empty() && self.node > segment.envelope.hop.unwrap_or(segment.neighbor) {
            return Err(Problem::NO_LABEL);
        }
        let wanted = upstream.units();
        let overlaps = |next: &Segment| wanted.iter().any(|label| next.held.contains(label));
        rivals.retain(|rival| *rival != key);
        rivals.sort_by_key(|rival| !self.lsps[rival].next.iter().any(overlaps));
        for rival in rivals {
            let has_given_up = self.give_up_labels(rival);
            if !has_given_up {
                continue;
            }
            let is_taken = self.claim(segment, upstream);
            if is_taken {
                return Ok(());
            }
        }
        Err(Problem::UNACCEPTABLE_LABEL)
    }
}
