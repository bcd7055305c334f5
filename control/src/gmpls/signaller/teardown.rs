//! Every way for an LSP to end: errors, tears and time.

use std::time::Duration;

use plesio_dataplane::Time;

use super::lsp::{Leg, Lsp, Side};
use super::{Output, Role, Signaller};
use crate::gmpls::message::{Body, Failure};
use crate::gmpls::problem::Problem;
use crate::gmpls::{LabelSet, LspKey, Protocol};

/// How often other labels are offered to a neighbour that refuses ours.
const MOST_REFUSALS: u8 = 4;

impl Signaller {
    /// Forgets an LSP, and tells nobody but the fabric.
    fn forget(&mut self, key: LspKey, reason: String, now: Time) {
        let Some(mut lsp) = self.lsps.remove(&key) else { return };
        for side in Side::BOTH {
            if let Some(leg) = lsp.leg_mut(side) {
                self.delivery.forget_advertised(leg);
                self.delivery.set_received(key, side, leg, None);
            }
        }
        self.has_changed |= lsp.role() != Role::Transit;
        self.outputs.extend(
            lsp.connection
                .filter(|_| self.has_fabric)
                .map(|(connection, _)| Output::Disconnect(Box::new(connection))),
        );
        lsp.next
            .iter()
            .filter(|_| key.protocol == Protocol::CrLdp)
            .for_each(|next| _ = self.requests.remove(&next.envelope.handle));
        lsp.previous.into_iter().chain(lsp.next).for_each(|leg| self.close_leg(leg));
        self.postpone(key, reason, now);
    }

    /// Toward the egress.
    pub(super) fn tear_down(&mut self, key: LspKey, now: Time) {
        self.send_on(key, Side::Next, &Body::PathTear, now);
        self.forget(key, String::new(), now);
    }

    /// Both ways. The ingress then starts afresh.
    pub(super) fn withdraw(&mut self, key: LspKey, reason: String, now: Time) {
        self.send_on(key, Side::Previous, &Body::ResvTear, now);
        self.send_on(key, Side::Next, &Body::PathTear, now);
        self.forget(key, reason, now);
    }

    /// For a problem at this node.
    pub(super) fn fail(&mut self, key: LspKey, problem: Problem, now: Time) {
        self.abandon(key, &self.failure(problem), true, now);
    }

    fn abandon(&mut self, key: LspKey, failure: &Failure, tells_next: bool, now: Time) {
        let passed =
            Failure { is_removed: true, acceptable: LabelSet::default(), ..failure.clone() };
        self.send_on(key, Side::Previous, &Body::PathErr(passed), now);
        // CR-LDP has no Path_State_Removed, and a router of plain MPLS need not know it.
        let needs_tear =
            |lsp: &Lsp| key.protocol == Protocol::CrLdp || lsp.request.signal.is_plain();
        if self.lsps.get(&key).is_some_and(|lsp| lsp.is_up && needs_tear(lsp)) {
            self.send_on(key, Side::Previous, &Body::ResvTear, now);
        }
        if tells_next {
            self.send_on(key, Side::Next, &Body::PathTear, now);
        }
        self.forget(key, self.describe_failure(failure), now);
    }

    fn describe_failure(&self, failure: &Failure) -> String {
        match failure.node {
            node if node == self.node => format!("{} here", failure.problem),
            node => format!("{} at {node}", failure.problem),
        }
    }

    /// Before we stop.
    pub fn shut_down(&mut self, now: Time) {
        self.wish_names.clear();
        self.keys_where(|_| true)
            .into_iter()
            .for_each(|key| self.fail(key, Problem::NO_ROUTE, now));
    }

    /// RFC 3473, section 4.4: an error ends an LSP only if it says that the state is gone.
    pub(super) fn handle_path_error(&mut self, key: LspKey, failure: Failure, now: Time) {
        if self.offer_other_labels(key, &failure, now) {
            return;
        }
        let Some(lsp) = self.lsps.get(&key) else { return };
        // A refused change leaves the LSP as it was. A neighbour that gives it up also withdraws it.
        if lsp.next.as_ref().is_some_and(|next| next.envelope.is_modification) {
            return self.note_warning(key, &failure, now);
        }
        let is_refusal = lsp.role() == Role::Ingress && lsp.reply.is_none();
        if failure.is_removed || (is_refusal && failure.problem.0 != Problem::NOTIFY) {
            return self.abandon(key, &failure, !failure.is_removed, now);
        }
        self.note_warning(key, &failure, now);
        let passed = Failure { acceptable: LabelSet::default(), ..failure };
        self.send_on(key, Side::Previous, &Body::PathErr(passed), now);
    }

    /// Returns whether the neighbour has refused our upstream labels, and gets others.
    fn offer_other_labels(&mut self, key: LspKey, failure: &Failure, now: Time) -> bool {
        let node = self.neighbor_at(failure.node).unwrap_or(failure.node);
        let Some(lsp) = self.lsps.get_mut(&key) else { return false };
        let is_about_labels =
            matches!(failure.problem, Problem::NO_LABEL | Problem::UNACCEPTABLE_LABEL);
        if !is_about_labels || lsp.reply.is_some() || lsp.refusals >= MOST_REFUSALS {
            return false;
        }
        let offered = lsp.forwarded.as_ref().and_then(|forwarded| forwarded.upstream.as_ref());
        let next = lsp.next.as_ref().filter(|next| next.neighbor == node);
        let Some((offered, next)) = offered.zip(next) else { return false };
        // Labels that we have yielded are the neighbour's now, and can't be chosen anyway.
        let refused = if next.held.is_empty() { Vec::new() } else { offered.units() };
        let set = std::mem::take(&mut lsp.constraint);
        let is_free_to_choose = set.parts.iter().all(|(action, _)| action % 2 == 1);
        let acceptable = &failure.acceptable;
        let has_offer = acceptable.is_well_formed() && !acceptable.parts.is_empty();
        lsp.constraint = if is_free_to_choose && has_offer {
            acceptable.clone()
        } else {
            set.excluding(refused)
        };
        lsp.refusals += 1;
        self.give_up_labels(key);
        self.send_request(key, now);
        self.schedule(key);
        true
    }

    /// A ResvErr changes no state (RFC 2205, section 3.1.8). A node that gives up sends a PathTear.
    pub(super) fn handle_reply_error(&mut self, key: LspKey, failure: Failure, now: Time) {
        self.note_warning(key, &failure, now);
        let passed = Failure { acceptable: LabelSet::default(), is_removed: false, ..failure };
        self.send_on(key, Side::Next, &Body::ResvErr(passed), now);
    }

    fn note_warning(&mut self, key: LspKey, failure: &Failure, now: Time) {
        let warning = format!("it stands, but was told of {}", self.describe_failure(failure));
        if let Some(lsp) = self.lsps.get_mut(&key) {
            lsp.warning = Some((warning, now + 2 * self.refresh));
        }
    }

    /// One of the LSP's times has come.
    pub(super) fn age(&mut self, key: LspKey, now: Time) {
        let Some(lsp) = self.lsps.get_mut(&key) else { return };
        let has_lapsed = |leg: &mut Option<Leg>| {
            let Some(leg) =
                leg.as_mut().filter(|leg| leg.expires.is_some_and(|expires| expires <= now))
            else {
                return false;
            };
            let is_held = self
                .channels
                .get(&(leg.neighbor, key.protocol))
                .and_then(|channel| channel.held_until)
                .is_some_and(|until| until > now);
            leg.expires = Some(now + leg.lifetime.max(Duration::from_secs(30)));
            !is_held
        };
        if lsp.delete_by.is_some_and(|due| due <= now) || has_lapsed(&mut lsp.previous) {
            return self.tear_down(key, now);
        }
        if has_lapsed(&mut lsp.next) {
            return self.withdraw(key, "the next node has stopped confirming it".to_owned(), now);
        }
        lsp.warning.take_if(|(_, until)| *until <= now);
        if lsp.refresh_at <= now {
            // RFC 2205 spreads refreshes from half the period to one and a half.
            self.serial += 1;
            lsp.refresh_at =
                now + self.refresh.mul_f64(0.5 + (self.serial as f64 * 0.618_034).fract());
            self.refresh_state(key, now);
        }
        self.schedule(key);
    }

    fn refresh_state(&mut self, key: LspKey, now: Time) {
        let Some(lsp) = self.lsps.get_mut(&key) else { return };
        let awaits_reply = lsp.awaits_reply();
        if key.protocol == Protocol::CrLdp {
            // Only a request that has yielded its labels is repeated.
            if awaits_reply && lsp.next.as_ref().is_some_and(|next| next.held.is_empty()) {
                self.send_request(key, now);
            }
            return;
        }
        if let Some(next) = lsp.next.as_mut().filter(|next| awaits_reply && next.envelope.is_plain)
        {
            // A neighbour that forwards no IP never sees a Router Alert, so both ways are tried.
            let has_adjacency = self.links.get(&next.link).is_some_and(|it| it.adjacency.is_some());
            next.alerts_routers = has_adjacency && !next.alerts_routers;
        }
        for side in [Side::Next, Side::Previous] {
            let Some(leg) = self.lsps.get(&key).and_then(|lsp| lsp.leg(side)) else { continue };
            let is_needless = self.is_summarized(leg, now) || self.is_restarting(leg.neighbor, now);
            if !is_needless || (side == Side::Next && awaits_reply) {
                self.send_state(key, side, now);
            }
        }
    }
}
