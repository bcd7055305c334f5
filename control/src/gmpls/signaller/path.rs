//! Requests, on their way to the egress.

use std::net::Ipv4Addr;

use plesio_dataplane::Time;

use super::explicit_route::NextHop;
use super::lsp::{Lsp, Segment, Side};
use super::{FIRST_REQUEST_ID, FIRST_RETRY, Role, Signaller};
use crate::gmpls::interface_id::InterfaceId;
use crate::gmpls::message::{Body, Envelope, Request};
use crate::gmpls::problem::Problem;
use crate::gmpls::route::Subobject;
use crate::gmpls::{Hop, LabelSet, Labels, LspKey, Protocol};

/// An LSP's next segment, the request to send on it, and the labels that we may choose there.
struct NextSegment {
    segment: Segment,
    forwarded: Request,
    constraint: LabelSet,
}

impl Signaller {
    pub(super) fn handle_path(
        &mut self,
        from: Ipv4Addr,
        key: LspKey,
        envelope: &Envelope,
        mut request: Request,
        now: Time,
    ) {
        if request.egress.is_unspecified() {
            request.egress = self.node;
        }
        let mut acceptable = LabelSet::default();
        if let Err(problem) = self.follow_path(from, key, envelope, request, &mut acceptable, now) {
            self.refuse(from, key, envelope, problem, acceptable);
        }
    }

    fn follow_path(
        &mut self,
        from: Ipv4Addr,
        key: LspKey,
        envelope: &Envelope,
        mut request: Request,
        acceptable: &mut LabelSet,
        now: Time,
    ) -> Result<(), Problem> {
        let mut recorded = request.recorded.iter().flatten().filter_map(|hop| hop.address());
        if key.ingress == self.node || recorded.any(|address| self.has_address(address)) {
            return Err(Problem::LOOP);
        }
        if let Some(lsp) = self.lsps.get(&key) {
            let is_same_neighbor =
                lsp.previous.as_ref().is_some_and(|segment| segment.neighbor == from);
            // A known LSP from another neighbour is a loop, unless a router has rerouted a plain
            // tunnel. That is certain at the egress, or where the recorded route lacks this node.
            let is_loop_free = lsp.role() == Role::Egress || request.recorded.is_some();
            if !(is_same_neighbor || (envelope.is_plain && is_loop_free)) {
                return Err(Problem::LOOP);
            }
            // A refresh may omit the Suggested Label, which was the only sign of a waveband.
            if request.upstream.is_none() && request.suggested.is_none() {
                request.signal.band = lsp.request.signal.band;
            }
            if is_same_neighbor {
                let outcome = self.modify(key, envelope, &request, now);
                if outcome.is_err() {
                    self.keep_unchanged(key, envelope, now);
                }
                if outcome? {
                    return Ok(());
                }
            }
            self.tear_down(key, now);
        }
        let mut segment = self.admit(from, key, envelope, &request, acceptable)?;
        segment.take_request(envelope, now);
        self.create_lsp(key, request, Some(segment), None, now)
    }

    /// Makes the LSP's state, and passes the request on or answers it. `link` restricts the next link.
    pub(super) fn create_lsp(
        &mut self,
        key: LspKey,
        request: Request,
        previous: Option<Segment>,
        link: Option<&str>,
        now: Time,
    ) -> Result<(), Problem> {
        let next_segment = match self.open_next_segment(key, &request, previous.as_ref(), link) {
            Ok(next_segment) => next_segment,
            Err(problem) => {
                if let Some(segment) = previous {
                    self.close_segment(segment);
                }
                return Err(problem);
            }
        };
        let mut lsp = Lsp {
            request,
            previous,
            next: None,
            forwarded: None,
            constraint: LabelSet::default(),
            refusals: 0,
            reply: None,
            connection: None,
            is_up: false,
            warning: None,
            refresh_at: now + self.refresh,
            retry_interval: FIRST_RETRY,
            delete_by: None,
            wake: None,
        };
        let is_egress = next_segment.is_none();
        if let Some(NextSegment { mut segment, forwarded, constraint }) = next_segment {
            segment.envelope.tspec = lsp.previous.as_ref().and_then(|it| it.envelope.tspec.clone());
            lsp.next = Some(segment);
            lsp.forwarded = Some(forwarded);
            lsp.constraint = constraint;
        }
        self.lsps.insert(key, lsp);
        if is_egress {
            self.connect(key, true, now)
        } else {
            self.send_request(key, now)
        }
        self.schedule(key);
        Ok(())
    }

    /// Opens the segment to the next hop. Returns `None` at the egress.
    fn open_next_segment(
        &mut self,
        key: LspKey,
        request: &Request,
        previous: Option<&Segment>,
        link: Option<&str>,
    ) -> Result<Option<NextSegment>, Problem> {
        let incoming = previous.map(|segment| segment.link.as_str());
        let Some(next_hop) = self.select_next_hop(request, key.protocol, incoming)? else {
            return request.signal.has_known_payload().then_some(None).ok_or(Problem::PAYLOAD);
        };
        let own_set =
            if previous.is_none() { request.label_set.clone() } else { LabelSet::default() };
        let mut names = self.links_to(next_hop.neighbor, key.protocol);
        names.retain(|name| {
            link.into_iter().chain(next_hop.link.as_deref()).all(|link| link == name)
        });
        let open = |signaller: &mut Signaller, name: &str| {
            signaller.open_next_on(name, key, request, &next_hop, &own_set)
        };
        self.first_that_works(names, Problem::NO_ROUTE, open).map(Some)
    }

    fn open_next_on(
        &mut self,
        name: &str,
        key: LspKey,
        request: &Request,
        next_hop: &NextHop,
        own_set: &LabelSet,
    ) -> Result<NextSegment, Problem> {
        let mut segment = self.open_segment(name, key, request, next_hop.is_last)?;
        let label_set = next_hop.labels.downstream_set().unwrap_or_else(|| own_set.clone());
        let constraint = match &next_hop.labels.upstream {
            Some(labels) => LabelSet::of(labels.units()),
            None if segment.footprint.is_packet() => LabelSet::default(),
            None => label_set.clone(),
        };
        let link = &self.links[name];
        let is_plain = segment.envelope.is_plain;
        segment.alerts_routers = is_plain && link.adjacency.is_some();
        segment.unnumbered_id = next_hop.is_unnumbered.then_some(link.config.id);
        segment.envelope.interface = match link.config.address.filter(|_| !next_hop.is_unnumbered) {
            _ if is_plain && !next_hop.is_unnumbered => InterfaceId::default(),
            Some(address) => InterfaceId::numbered(address),
            None => InterfaceId::unnumbered(self.node, link.config.id),
        };
        let mut forwarded = Request { route: next_hop.rest.clone(), label_set, ..request.clone() };
        let has_labels = self.offer_labels(
            &mut segment,
            &mut forwarded,
            &constraint,
            next_hop.labels.upstream.as_ref(),
        );
        if has_labels {
            return Ok(NextSegment { segment, forwarded, constraint });
        }
        self.close_segment(segment);
        Err(if next_hop.labels.upstream.is_some() {
            Problem::BAD_ROUTE
        } else if constraint.parts.is_empty() {
            Problem::NO_LABEL
        } else {
            Problem::LABEL_SET
        })
    }

    /// Takes labels on the next link, and puts them in the request as its Upstream and Suggested
    /// Labels. Returns false if none is free.
    fn offer_labels(
        &mut self,
        segment: &mut Segment,
        request: &mut Request,
        set: &LabelSet,
        explicit: Option<&Labels>,
    ) -> bool {
        if segment.footprint.is_packet() && request.upstream.is_none() {
            request.suggested = None;
            return true;
        }
        let labels = self.choose(segment, set, &[explicit]);
        segment.upstream_labels = labels.clone().filter(|_| request.upstream.is_some());
        request.suggested = labels.clone().filter(|_| !segment.footprint.is_packet());
        if segment.upstream_labels.is_some() {
            request.upstream = segment.upstream_labels.clone();
        }
        labels.is_some()
    }

    pub(super) fn send_request(&mut self, key: LspKey, now: Time) {
        let Some(mut lsp) = self.lsps.remove(&key) else { return };
        if lsp.awaits_reply() && key.protocol == Protocol::RsvpTe {
            lsp.refresh_at = now + lsp.retry_interval.min(self.refresh);
            lsp.retry_interval = self.refresh.min(2 * lsp.retry_interval);
        }
        if key.protocol == Protocol::CrLdp {
            self.number_request(key, &mut lsp);
        }
        let outcome = self.compose_request(&mut lsp);
        self.lsps.insert(key, lsp);
        match outcome {
            Ok(Some(request)) => self.send_on(key, Side::Next, &Body::Path(Box::new(request)), now),
            Ok(None) => {}
            Err(problem) => self.fail(key, problem, now),
        }
    }

    /// Each CR-LDP request has a message id of its own, which its answer quotes.
    fn number_request(&mut self, key: LspKey, lsp: &mut Lsp) {
        let Some(next) = &mut lsp.next else { return };
        self.requests.remove(&next.envelope.handle);
        self.serial += 1;
        next.envelope.handle = FIRST_REQUEST_ID | self.serial as u32;
        self.requests.insert(next.envelope.handle, key);
        // An expiry time means that the session has reopened. The peer may have lost the LSP, so
        // this is sent as a new request and not as a modification.
        next.envelope.is_modification = lsp.reply.is_some() && next.expires.is_none();
    }

    /// The request to send to the next node. `None` at the egress.
    fn compose_request(&mut self, lsp: &mut Lsp) -> Result<Option<Request>, Problem> {
        let (Some(next), Some(forwarded)) = (&mut lsp.next, &mut lsp.forwarded) else {
            return Ok(None);
        };
        if next.held.is_empty() {
            let has_labels = self.offer_labels(next, forwarded, &lsp.constraint, None);
            if !has_labels {
                return Err(Problem::NO_LABEL);
            }
        }
        let mut request = forwarded.clone();
        request.admin = lsp.request.admin;
        request.protection = lsp.request.protection;
        request.recorded = lsp.request.recorded.clone();
        if let Some(recorded) = &mut request.recorded {
            recorded.insert(
                0,
                Subobject { interface: next.unnumbered_id, ..Hop::strict(self.node).into() },
            );
        }
        if next.is_recovering {
            request.suggested = None;
            request.recovery = next.downstream_labels.clone();
        }
        Ok(Some(request))
    }
}
