//! Selects the next hop of an explicit route (RFC 3209, section 4.3.4; RFC 3473, section 5.1.1).

use std::net::Ipv4Addr;

use super::{Link, Signaller};
use crate::gmpls::message::Request;
use crate::gmpls::problem::Problem;
use crate::gmpls::route::Subobject;
use crate::gmpls::{Hop, LabelSet, Labels, Protocol};

/// The labels that an explicit route gives for one link (RFC 3471, section 6).
#[derive(Default)]
pub(super) struct ExplicitLabels {
    pub downstream: Option<Labels>,
    pub upstream: Option<Labels>,
}

/// Where a request goes from here.
pub(super) struct NextHop {
    pub neighbor: Ipv4Addr,
    /// The link that the route names. `None` allows any that leads to the neighbour.
    pub link: Option<String>,
    /// The route names that link by an interface id.
    pub is_unnumbered: bool,
    pub labels: ExplicitLabels,
    /// The route to send on.
    pub rest: Vec<Subobject>,
    /// The neighbour is the egress.
    pub is_last: bool,
}

impl ExplicitLabels {
    /// Moves the labels that follow the route's first hop out of the route.
    fn take(&mut self, route: &mut Vec<Subobject>, request: &Request) -> Result<(), Problem> {
        while let Some(Hop::Label { labels, is_upstream }) = route.get(1).map(|it| it.hop.clone()) {
            let place = if is_upstream { &mut self.upstream } else { &mut self.downstream };
            let is_second = place.is_some();
            *place = Some(labels);
            if is_second || route[0].is_loose() || (is_upstream && request.upstream.is_none()) {
                return Err(Problem::BAD_ROUTE);
            }
            route.remove(1);
        }
        Ok(())
    }

    pub(super) fn downstream_set(&self) -> Option<LabelSet> {
        self.downstream.as_ref().map(|labels| LabelSet::of(labels.units()))
    }
}

impl Link {
    /// Whether the subobject names our end of this link.
    fn has_near_end(&self, subobject: &Subobject) -> bool {
        match subobject.interface {
            Some(id) => self.config.id == id,
            None => self.config.address.is_some() && self.config.address == subobject.address(),
        }
    }

    /// Whether the subobject names the neighbour's end of this link, and not the neighbour as a
    /// whole.
    fn has_far_end(&self, subobject: &Subobject) -> bool {
        let config = &self.config;
        match (subobject.interface, subobject.address()) {
            (Some(id), _) => subobject.hop.covers(config.neighbor) && config.remote_id == Some(id),
            (None, Some(address)) if address != config.neighbor => {
                config.far_end() == address
                    || self.adjacency.is_some_and(|it| it.next_hop == address)
            }
            _ => false,
        }
    }
}

impl Signaller {
    /// The link whose near end the subobject names.
    pub(super) fn own_link(&self, subobject: &Subobject) -> Option<&String> {
        let named = self.links.iter().find(|(_, link)| link.has_near_end(subobject));
        named.filter(|_| self.is_own(&subobject.hop)).map(|(name, _)| name)
    }

    /// The labels that a request's route gives for the link by which it has come, if the previous
    /// node has left them in.
    pub(super) fn incoming_labels(&self, request: &Request, link: &str) -> ExplicitLabels {
        let mut labels = ExplicitLabels::default();
        if request.route.first().and_then(|first| self.own_link(first)).is_some_and(|it| it == link)
        {
            // An error is ignored here, because `select_next_hop` finds and reports it.
            let _ = labels.take(&mut request.route.clone(), request);
        }
        labels
    }

    /// Returns `None` at the egress. `incoming` is the link by which the request has come.
    pub(super) fn select_next_hop(
        &self,
        request: &Request,
        protocol: Protocol,
        incoming: Option<&str>,
    ) -> Result<Option<NextHop>, Problem> {
        let is_egress = self.has_address(request.egress);
        let mut rest = request.route.clone();
        let mut labels = ExplicitLabels::default();
        let mut link = None;
        let mut is_unnumbered = false;
        // Remove the leading hops that name this node. They may name the next link and its labels.
        while let Some(own) = rest.first().filter(|first| self.is_own(&first.hop)) {
            let named = self.own_link(own);
            let is_first = rest.len() == request.route.len();
            if named.is_none() && own.interface.is_some() && !is_first && !is_egress {
                return Err(Problem::BAD_STRICT_NODE);
            }
            if named.is_some() && named.map(String::as_str) == incoming {
                ExplicitLabels::default().take(&mut rest, request)?;
            } else {
                link = named.or(link);
                is_unnumbered |= named.is_some() && own.interface.is_some();
                labels.take(&mut rest, request)?;
            }
            rest.remove(0);
        }
        // What is left starts with the next hop. Without one, the request heads for the egress.
        let next = match rest.first() {
            None if is_egress => return Ok(None),
            None => Hop::strict(request.egress).into(),
            Some(next) if next.address().is_some() => next.clone(),
            Some(_) => return Err(Problem::BAD_ROUTE),
        };
        is_unnumbered |= next.interface.is_some() && !next.is_loose();
        let links = || {
            let is_allowed = move |name: &String| link.is_none_or(|link| link == name);
            self.links
                .iter()
                .filter(move |(name, it)| is_allowed(name) && it.config.speaks(protocol))
        };
        let by_far_end = links().find(|(_, it)| it.has_far_end(&next));
        let by_neighbor = links().find(|(_, it)| next.hop.covers(it.config.neighbor));
        let is_adjacent = by_far_end.or(by_neighbor).is_some();
        // Toward a node that is further on, only the route can say which link to take.
        let may_be_further = link.is_some() && (rest.is_empty() || next.is_loose());
        let found = by_far_end.or(by_neighbor).or(links().next().filter(|_| may_be_further));
        let problem = match rest.first() {
            None => Problem::NO_ROUTE,
            Some(next) if next.is_loose() => Problem::BAD_LOOSE_NODE,
            Some(_) => Problem::BAD_STRICT_NODE,
        };
        let neighbor = found.ok_or(problem)?.1.config.neighbor;
        let is_last =
            neighbor == request.egress || (is_adjacent && next.hop.covers(request.egress));
        if !is_adjacent && !rest.is_empty() {
            rest.insert(0, Hop::strict(neighbor).into());
        } else if !rest.is_empty() && (by_far_end.is_some() || is_last) {
            labels.take(&mut rest, request)?;
        }
        let link = link.or(by_far_end.map(|(name, _)| name)).cloned();
        Ok(Some(NextHop { neighbor, link, is_unnumbered, labels, rest, is_last }))
    }
}
