//! Requests, on their way to the egress.

use std::net::Ipv4Addr;

use plesio_dataplane::Time;

use super::explicit_route::Step;
use super::lsp::{Leg, Lsp, Side};
use super::{FIRST_REQUEST_ID, FIRST_RETRY, Role, Signaller};
use crate::gmpls::interface_id::InterfaceId;
use crate::gmpls::message::{Body, Envelope, Request};
use crate::gmpls::problem::Problem;
use crate::gmpls::route::Subobject;
use crate::gmpls::{Hop, LabelSet, Labels, LspKey, Protocol};

/// An LSP's next link, the request to send on it, and the set that our own choice must keep to.
struct Onward {
    leg: Leg,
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
        let mut recorded = request.recorded.iter().flatten().filter_map(|step| step.address());
        if key.ingress == self.node || recorded.any(|address| self.has_address(address)) {
            return Err(Problem::LOOP);
        }
        if let Some(lsp) = self.lsps.get(&key) {
            let is_same_neighbor = lsp.previous.as_ref().is_some_and(|leg| leg.neighbor == from);
            // Routers move a tunnel to another way in. That is no loop at its egress, or where the
            // recorded route shows that the request has not been here.
            let is_loop_free = lsp.role() == Role::Egress || request.recorded.is_some();
            if !(is_same_neighbor || (envelope.is_plain && is_loop_free)) {
                return Err(Problem::LOOP);
            }
            // A refresh need not repeat the suggestion that told of a waveband.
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
        let mut leg = self.admit(from, key, envelope, &request, acceptable)?;
        leg.take_request(envelope, now);
        self.extend(key, request, Some(leg), None, now)
    }

    /// Makes the LSP's state, and passes the request on or answers it. `link` restricts the next link.
    pub(super) fn extend(
        &mut self,
        key: LspKey,
        request: Request,
        previous: Option<Leg>,
        link: Option<&str>,
        now: Time,
    ) -> Result<(), Problem> {
        let onward = match self.find_onward(key, &request, previous.as_ref(), link) {
            Ok(onward) => onward,
            Err(problem) => {
                previous.into_iter().for_each(|leg| self.close_leg(leg));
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
        let is_egress = onward.is_none();
        if let Some(Onward { mut leg, forwarded, constraint }) = onward {
            leg.envelope.tspec = lsp.previous.as_ref().and_then(|it| it.envelope.tspec.clone());
            lsp.next = Some(leg);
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

    /// Nothing, at the egress.
    fn find_onward(
        &mut self,
        key: LspKey,
        request: &Request,
        previous: Option<&Leg>,
        link: Option<&str>,
    ) -> Result<Option<Onward>, Problem> {
        let incoming = previous.map(|leg| leg.link.as_str());
        let Some(step) = self.next_step(request, key.protocol, incoming)? else {
            return request.signal.has_known_payload().then_some(None).ok_or(Problem::PAYLOAD);
        };
        let own_set =
            if previous.is_none() { request.label_set.clone() } else { LabelSet::default() };
        let mut names = self.links_to(step.neighbor, key.protocol);
        names.retain(|name| link.into_iter().chain(step.link.as_deref()).all(|link| link == name));
        let open = |signaller: &mut Signaller, name: &str| {
            signaller.open_next(name, key, request, &step, &own_set)
        };
        self.first_that_works(names, Problem::NO_ROUTE, open).map(Some)
    }

    fn open_next(
        &mut self,
        name: &str,
        key: LspKey,
        request: &Request,
        step: &Step,
        own_set: &LabelSet,
    ) -> Result<Onward, Problem> {
        let mut leg = self.open_leg(name, key, request, step.is_last)?;
        let label_set = step.labels.downstream_set().unwrap_or_else(|| own_set.clone());
        let constraint = match &step.labels.upstream {
            Some(labels) => LabelSet::of(labels.units()),
            None if leg.shape.is_packet() => LabelSet::default(),
            None => label_set.clone(),
        };
        let link = &self.links[name];
        let is_plain = leg.envelope.is_plain;
        leg.alerts_routers = is_plain && link.adjacency.is_some();
        leg.unnumbered_id = step.is_unnumbered.then_some(link.config.id);
        leg.envelope.interface = match link.config.address.filter(|_| !step.is_unnumbered) {
            _ if is_plain && !step.is_unnumbered => InterfaceId::default(),
            Some(address) => InterfaceId::numbered(address),
            None => InterfaceId::unnumbered(self.node, link.config.id),
        };
        let mut forwarded = Request { route: step.rest.clone(), label_set, ..request.clone() };
        if self.offer_labels(&mut leg, &mut forwarded, &constraint, step.labels.upstream.as_ref()) {
            return Ok(Onward { leg, forwarded, constraint });
        }
        self.close_leg(leg);
        Err(if step.labels.upstream.is_some() {
            Problem::BAD_ROUTE
        } else if constraint.parts.is_empty() {
            Problem::NO_LABEL
        } else {
            Problem::LABEL_SET
        })
    }

    /// Takes labels on the next link: for the way back, and to suggest for the way there.
    fn offer_labels(
        &mut self,
        leg: &mut Leg,
        request: &mut Request,
        set: &LabelSet,
        prescribed: Option<&Labels>,
    ) -> bool {
        if leg.shape.is_packet() && request.upstream.is_none() {
            request.suggested = None;
            return true;
        }
        let labels = self.choose(leg, set, &[prescribed]);
        leg.up = labels.clone().filter(|_| request.upstream.is_some());
        request.suggested = labels.clone().filter(|_| !leg.shape.is_packet());
        request.upstream = leg.up.clone().or(request.upstream.take());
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
        // After a new session the state lapses unless it is confirmed, for the peer may have none.
        next.envelope.is_modification = lsp.reply.is_some() && next.expires.is_none();
    }

    /// Nothing, at the egress.
    fn compose_request(&mut self, lsp: &mut Lsp) -> Result<Option<Request>, Problem> {
        let (Some(next), Some(forwarded)) = (&mut lsp.next, &mut lsp.forwarded) else {
            return Ok(None);
        };
        if next.held.is_empty() && !self.offer_labels(next, forwarded, &lsp.constraint, None) {
            return Err(Problem::NO_LABEL);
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
            request.recovery = next.down.clone();
        }
        Ok(Some(request))
    }
}
