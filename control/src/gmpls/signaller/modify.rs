//! A request for an LSP that is already established. If it needs no other link or label, the LSP is
//! changed in place and its circuit stays up.

use plesio_dataplane::Time;

use super::explicit_route::NextHop;
use super::lsp::{Lsp, Segment, Side};
use super::{Role, Signaller};
use crate::gmpls::message::{Envelope, Request};
use crate::gmpls::problem::Problem;
use crate::gmpls::{LabelSet, Labels, LspKey, Protocol, Signal};

/// Whether two signals can use the same labels: they differ only in the G-PID, or in a packet LSP's
/// bandwidth.
fn is_same_circuit(old: &Signal, new: &Signal, segment: &Segment) -> bool {
    let traffic = if segment.footprint.is_packet() { old.traffic } else { new.traffic };
    *old == Signal { payload: old.payload, traffic, ..*new }
}

fn allows(set: &LabelSet, labels: &Option<Labels>) -> bool {
    set.is_well_formed() && labels.iter().flat_map(Labels::units).all(|label| set.allows(label))
}

impl Signaller {
    /// After a refused change the LSP stays as it was, for as long as the neighbour goes on asking
    /// (RFC 2205, section 2.5).
    pub(super) fn keep_unchanged(&mut self, key: LspKey, envelope: &Envelope, now: Time) {
        if let Some(previous) = self.lsps.get_mut(&key).and_then(|lsp| lsp.previous.as_mut()) {
            previous.refresh(envelope, now);
        }
    }

    /// Returns false if the LSP must be set up afresh. After an error it stays as it was.
    pub(super) fn modify(
        &mut self,
        key: LspKey,
        envelope: &Envelope,
        request: &Request,
        now: Time,
    ) -> Result<bool, Problem> {
        let Some(lsp) = self.lsps.get(&key) else { return Ok(false) };
        let Some(previous) = &lsp.previous else { return Ok(false) };
        let has_changed = *request != lsp.request
            || envelope.tspec != previous.envelope.tspec
            || envelope.interface != previous.envelope.interface;
        let has_new_admin = request.admin != lsp.request.admin;
        // The neighbour lacks our answer, or has it under another address.
        let needs_reply = previous.is_unconfirmed
            || (!has_changed && previous.is_retry(envelope, now))
            || key.protocol == Protocol::CrLdp
            || (envelope.hop, envelope.handle) != (previous.envelope.hop, previous.envelope.handle);
        if has_changed {
            let next_hop = self.select_next_hop(request, key.protocol, Some(&previous.link))?;
            if !self.keeps_previous(key, lsp, envelope, request)?
                || !self.keeps_next(lsp, next_hop.as_ref(), request)
            {
                return Ok(false);
            }
            self.resize(key, &request.signal)?;
            self.rewrite(key, envelope, request, next_hop);
        }
        let Some(lsp) = self.lsps.get_mut(&key) else { return Ok(false) };
        let is_answered = lsp.reply.is_some() || lsp.role() == Role::Egress;
        if let Some(previous) = lsp.segment_mut(Side::Previous) {
            previous.take_request(envelope, now);
        }
        if has_new_admin {
            self.change_admin(key, request.admin, now);
        } else if has_changed {
            self.send_request(key, now);
        }
        // A new administrative status alone needs no reply from here, because the egress reflects
        // it.
        if is_answered && (has_changed || needs_reply) {
            self.connect(key, needs_reply || !has_new_admin, now);
        }
        self.schedule(key);
        Ok(true)
    }

    fn keeps_previous(
        &self,
        key: LspKey,
        lsp: &Lsp,
        envelope: &Envelope,
        request: &Request,
    ) -> Result<bool, Problem> {
        let Some(previous) = &lsp.previous else { return Ok(false) };
        self.check_request(request)?;
        let links = self.incoming_links(previous.neighbor, key.protocol, envelope, request)?;
        Ok(is_same_circuit(&lsp.request.signal, &request.signal, previous)
            && request.upstream == lsp.request.upstream
            && links.contains(&previous.link)
            && allows(&request.label_set, &previous.downstream_labels)
            && self.protects(&previous.link, request))
    }

    fn keeps_next(&self, lsp: &Lsp, next_hop: Option<&NextHop>, request: &Request) -> bool {
        let Some((next, next_hop)) = lsp.next.as_ref().zip(next_hop) else {
            return lsp.next.is_none() && next_hop.is_none() && request.signal.has_known_payload();
        };
        let is_kept = |explicit: &Option<Labels>, ours: &Option<Labels>| {
            explicit
                .as_ref()
                .is_none_or(|it| ours.as_ref().is_none_or(|ours| ours.values == it.values))
        };
        next_hop.neighbor == next.neighbor
            && next_hop.link.as_ref().is_none_or(|link| *link == next.link)
            && is_kept(&next_hop.labels.downstream, &next.downstream_labels)
            && is_kept(&next_hop.labels.upstream, &next.upstream_labels)
            && self.protects(&next.link, request)
    }

    fn rewrite(
        &mut self,
        key: LspKey,
        envelope: &Envelope,
        request: &Request,
        next_hop: Option<NextHop>,
    ) {
        let Some(lsp) = self.lsps.get_mut(&key) else { return };
        lsp.request = request.clone();
        self.has_changed |= lsp.role() != Role::Transit;
        for segment in lsp.previous.iter_mut().chain(&mut lsp.next) {
            segment.envelope.traffic = envelope.traffic;
            segment.envelope.tspec.clone_from(&envelope.tspec);
        }
        if let Some((forwarded, next_hop)) = lsp.forwarded.as_mut().zip(next_hop) {
            *forwarded = Request {
                label_set: next_hop.labels.downstream_set().unwrap_or_default(),
                route: next_hop.rest,
                upstream: forwarded.upstream.take(),
                suggested: forwarded.suggested.take(),
                ..request.clone()
            };
        }
    }
}
