//! Finds the link by which a request has come, and takes its labels there.

use std::net::{IpAddr, Ipv4Addr};

use super::lsp::{Leg, Lsp};
use super::{LinkConfig, MAX_LSPS, Signaller};
use crate::gmpls::message::{Envelope, Request};
use crate::gmpls::problem::Problem;
use crate::gmpls::route::Subobject;
use crate::gmpls::{Hop, LabelSet, Labels, LspKey, Protocol};

/// Keeps a request within one datagram, and one LDP PDU.
const MOST_HOPS: usize = 96;
/// Each of a request's objects that we pass on is kept for as long as its LSP.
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

    /// The links that a request may mean. One that names a link never gets another that is known
    /// by another name.
    pub(super) fn incoming_links(
        &self,
        from: Ipv4Addr,
        protocol: Protocol,
        envelope: &Envelope,
        request: &Request,
    ) -> Result<Vec<String>, Problem> {
        let mut names = self.links_to(from, protocol);
        let config = |name: &String| &self.links[name].config;
        // Returns whether any link has what is sought.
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
        let is_named = narrow(&mut names, &|link| id.is_some() && link.remote_id == id)
            || (id.is_none() && narrow(&mut names, &has_address));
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

    pub(super) fn admit(
        &mut self,
        from: Ipv4Addr,
        key: LspKey,
        envelope: &Envelope,
        request: &Request,
        acceptable: &mut LabelSet,
    ) -> Result<Leg, Problem> {
        if self.lsps.len() >= MAX_LSPS {
            return Err(Problem::TOO_MANY);
        }
        self.check_request(request)?;
        let names = self.incoming_links(from, key.protocol, envelope, request)?;
        let is_last = self.has_address(request.egress);
        let mut leg =
            self.first_that_works(names, Problem::UNKNOWN_INTERFACE, |signaller, name| {
                signaller.open_leg(name, key, request, is_last)
            })?;
        leg.envelope.hop = envelope.hop;
        let outcome = match leg.envelope.has_components_of(envelope) {
            true => self.take_incoming_labels(&mut leg, key, request, is_last),
            false => Err(Problem::UNSUPPORTED),
        };
        if outcome == Err(Problem::UNACCEPTABLE_LABEL) {
            *acceptable = self.acceptable(&leg);
        }
        let Err(problem) = outcome else { return Ok(leg) };
        self.close_leg(leg);
        Err(problem)
    }

    fn take_incoming_labels(
        &mut self,
        leg: &mut Leg,
        key: LspKey,
        request: &Request,
        is_egress: bool,
    ) -> Result<(), Problem> {
        if let Some(upstream) = &request.upstream
            && !self.claim(leg, upstream)
        {
            self.contend(leg, key, upstream)?;
        }
        leg.up = request.upstream.clone();
        let prescribed = self.incoming_labels(request, &leg.link).downstream_set();
        let set = prescribed.as_ref().unwrap_or(&request.label_set);
        // The router before us takes the tunnel's label off, as it does for LDP.
        let implicit_null = Labels::implicit_null();
        if is_egress && leg.envelope.is_plain && set.allows(implicit_null.values[0]) {
            leg.down = Some(implicit_null);
            return Ok(());
        }
        leg.down = self.choose(leg, set, &[request.upstream.as_ref(), request.suggested.as_ref()]);
        match leg.down {
            Some(_) => Ok(()),
            None if set.parts.is_empty() => Err(Problem::NO_LABEL),
            None => Err(Problem::LABEL_SET),
        }
    }

    /// Requests that crossed may have chosen the same labels. The higher node id keeps its own.
    fn contend(&mut self, leg: &mut Leg, key: LspKey, upstream: &Labels) -> Result<(), Problem> {
        let is_unanswered = |lsp: &Lsp| {
            let is_here = |next: &Leg| next.link == leg.link && !next.held.is_empty();
            lsp.reply.is_none() && lsp.next.as_ref().is_some_and(is_here)
        };
        let mut rivals = self.keys_where(is_unanswered);
        if !rivals.is_empty() && self.node > leg.envelope.hop.unwrap_or(leg.neighbor) {
            return Err(Problem::NO_LABEL);
        }
        let wanted = upstream.units();
        let overlaps = |next: &Leg| wanted.iter().any(|label| next.held.contains(label));
        rivals.retain(|rival| *rival != key);
        rivals.sort_by_key(|rival| !self.lsps[rival].next.iter().any(overlaps));
        let has_won =
            rivals.into_iter().any(|rival| self.give_up_labels(rival) && self.claim(leg, upstream));
        has_won.then_some(()).ok_or(Problem::UNACCEPTABLE_LABEL)
    }
}
