//! Every way for an LSP to end: errors, tears and timeouts. Refreshes share their timer, so they
//! are here too.

use std::time::Duration;

use plesio_dataplane::Time;

use super::lsp::{Lsp, Segment, Side};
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
            if let Some(segment) = lsp.segment_mut(side) {
                self.delivery.forget_advertised(segment);
                self.delivery.set_received(key, side, segment, None);
            }
        }
        self.has_changed |= lsp.role() != Role::Transit;
        if self.has_fabric
            && let Some((connection, _)) = lsp.connection
        {
            self.outputs.push_back(Output::Disconnect(Box::new(connection)));
        }
        if key.protocol == Protocol::CrLdp
            && let Some(next) = &lsp.next
        {
            self.requests.remove(&next.envelope.handle);
        }
        for segment in lsp.previous.into_iter().chain(lsp.next) {
            self.close_segment(segment);
        }
        self.schedule_retry(key, reason, now);
    }

    /// Removes an LSP here and toward the egress.
    pub(super) fn tear_down(&mut self, key: LspKey, now: Time) {
        self.send_on(key, Side::Next, &Body::PathTear, now);
        self.forget(key, String::new(), now);
    }

    /// Removes an LSP here and in both directions. The ingress then signals it afresh.
    pub(super) fn withdraw(&mut self, key: LspKey, reason: String, now: Time) {
        self.send_on(key, Side::Previous, &Body::ResvTear, now);
        self.send_on(key, Side::Next, &Body::PathTear, now);
        self.forget(key, reason, now);
    }

    /// Removes an LSP because of a problem at this node, and reports that toward the ingress.
    pub(super) fn fail(&mut self, key: LspKey, problem: Problem, now: Time) {
        self.remove_after_error(key, &self.failure(problem), true, now);
    }

    fn remove_after_error(&mut self, key: LspKey, failure: &Failure, tells_next: bool, now: Time) {
        let passed =
            Failure { is_removed: true, acceptable: LabelSet::default(), ..failure.clone() };
        self.send_on(key, Side::Previous, &Body::PathErr(passed), now);
        // An established LSP also needs a tear upstream where the error alone would not remove it:
        // CR-LDP has no Path_State_Removed, and a plain MPLS-TE router may not know that flag.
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

    /// Tears down every LSP, before this node stops.
    pub fn shut_down(&mut self, now: Time) {
        self.configured_names.clear();
        for key in self.keys_where(|_| true) {
            self.fail(key, Problem::NO_ROUTE, now);
        }
    }

    /// RFC 3473, section 4.4: an error ends an LSP only if it says that the state is gone.
    pub(super) fn handle_path_error(&mut self, key: LspKey, failure: Failure, now: Time) {
        let is_retried = self.offer_other_labels(key, &failure, now);
        if is_retried {
            return;
        }
        let Some(lsp) = self.lsps.get(&key) else { return };
        // A refused modification leaves the LSP as it was. If the neighbour has dropped the LSP, a
        // Label Withdraw follows.
        if lsp.next.as_ref().is_some_and(|next| next.envelope.is_modification) {
            return self.note_warning(key, &failure, now);
        }
        let is_refusal = lsp.role() == Role::Ingress && lsp.reply.is_none();
        if failure.is_removed || (is_refusal && failure.problem.0 != Problem::NOTIFY) {
            return self.remove_after_error(key, &failure, !failure.is_removed, now);
        }
        self.note_warning(key, &failure, now);
        let passed = Failure { acceptable: LabelSet::default(), ..failure };
        self.send_on(key, Side::Previous, &Body::PathErr(passed), now);
    }

    /// If the next node has refused our Upstream Label, sends the request again with another.
    /// Returns whether it did.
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
        // Labels that we gave up in a contention are now the neighbour's, so they need not be
        // excluded.
        let refused = if next.held.is_empty() { Vec::new() } else { offered.units() };
        let set = std::mem::take(&mut lsp.constraint);
        let is_free_to_choose = set.only_excludes();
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
    pub(super) fn handle_resv_error(&mut self, key: LspKey, failure: Failure, now: Time) {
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

    /// Handles whichever of the LSP's deadlines have passed: deletion, timeout or refresh.
    pub(super) fn handle_lsp_timer(&mut self, key: LspKey, now: Time) {
        let Some(lsp) = self.lsps.get_mut(&key) else { return };
        // Returns whether the neighbour's state has timed out. While its control channel is held for a
        // restart, the state gets more time instead.
        let check_expiry = |segment: &mut Option<Segment>| {
            let Some(segment) = segment else { return false };
            if segment.expires.is_none_or(|expires| expires > now) {
                return false;
            }
            let channel = self.channels.get(&(segment.neighbor, key.protocol));
            let is_held = channel.and_then(|it| it.held_until).is_some_and(|until| until > now);
            segment.expires = Some(now + segment.lifetime.max(Duration::from_secs(30)));
            !is_held
        };
        if lsp.delete_by.is_some_and(|due| due <= now) {
            return self.tear_down(key, now);
        }
        let has_path_expired = check_expiry(&mut lsp.previous);
        if has_path_expired {
            return self.tear_down(key, now);
        }
        let has_resv_expired = check_expiry(&mut lsp.next);
        if has_resv_expired {
            return self.withdraw(key, "the next node has stopped confirming it".to_owned(), now);
        }
        if lsp.warning.as_ref().is_some_and(|(_, until)| *until <= now) {
            lsp.warning = None;
        }
        if lsp.refresh_at <= now {
            // Each refresh comes after 0.5 to 1.5 periods (RFC 2205, section 3.7). Multiples of the
            // golden ratio spread them evenly, without a random source.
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
            // CR-LDP has no refreshes. Only a request that gave up its labels in a contention is
            // sent again.
            if awaits_reply && lsp.next.as_ref().is_some_and(|next| next.held.is_empty()) {
                self.send_request(key, now);
            }
            return;
        }
        if let Some(next) = lsp.next.as_mut().filter(|next| awaits_reply && next.envelope.is_plain)
        {
            // A neighbour that does not forward IP never sees a Router Alert, so retries alternate
            // between that and sending straight to it.
            let has_adjacency = self.links.get(&next.link).is_some_and(|it| it.adjacency.is_some());
            next.alerts_routers = has_adjacency && !next.alerts_routers;
        }
        for side in [Side::Next, Side::Previous] {
            let Some(segment) = self.lsps.get(&key).and_then(|lsp| lsp.segment(side)) else {
                continue;
            };
            let is_needless =
                self.is_summarized(segment, now) || self.is_restarting(segment.neighbor, now);
            if !is_needless || (side == Side::Next && awaits_reply) {
                self.send_state(key, side, now);
            }
        }
    }
}
