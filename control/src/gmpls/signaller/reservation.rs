//! Replies, on their way back to the ingress, and the cross-connects that they complete.

use std::time::Duration;

use plesio_dataplane::Time;

use super::lsp::{Segment, Side};
use super::{CrossConnect, Output, Role, Signaller};
use crate::gmpls::message::{Body, DELETING, Envelope, Failure, REFLECT, Reply, Request};
use crate::gmpls::problem::Problem;
use crate::gmpls::{Hop, Labels, LspKey, Protocol, Traffic, cr_ldp};

const MOST_RECORDED: usize = 192;
/// Make-before-break needs two LSPs of a session at a time.
const MOST_SIBLINGS: usize = 8;

impl Signaller {
    pub(super) fn handle_resv(
        &mut self,
        key: LspKey,
        envelope: &Envelope,
        reply: Reply,
        now: Time,
    ) {
        let Some(mut lsp) = self.lsps.remove(&key) else { return };
        let was_answered = lsp.reply.is_some();
        let outcome = match (&mut lsp.next, &lsp.forwarded) {
            (Some(next), Some(forwarded)) => {
                self.take_reply(next, forwarded, envelope, &reply.labels, now)
            }
            _ => Ok(()),
        };
        if let Err(problem) = outcome {
            let acceptable =
                lsp.next.as_ref().map(|next| self.acceptable(next)).unwrap_or_default();
            self.lsps.insert(key, lsp);
            let failure = Failure { acceptable, is_removed: false, ..self.failure(problem) };
            self.send_on(key, Side::Next, &Body::ResvErr(failure), now);
            // A bad FLOWSPEC leaves an established reservation as it was.
            if !was_answered || problem != Problem::BAD_FLOWSPEC {
                self.fail(key, problem, now);
            }
            return;
        }
        let is_deleted = reply.admin & DELETING != 0 && lsp.role() == Role::Ingress;
        let has_changed = lsp.reply.as_ref() != Some(&reply);
        if !was_answered {
            lsp.refresh_at = now + self.refresh;
        }
        lsp.reply = Some(reply);
        self.lsps.insert(key, lsp);
        self.schedule(key);
        if is_deleted {
            self.withdraw(key, "the egress has deleted it".to_owned(), now);
        } else if has_changed {
            self.connect(key, true, now);
        }
    }

    fn take_reply(
        &mut self,
        next: &mut Segment,
        forwarded: &Request,
        envelope: &Envelope,
        labels: &Labels,
        now: Time,
    ) -> Result<(), Problem> {
        next.refresh(envelope, now);
        next.envelope.is_shared = envelope.is_shared;
        next.envelope.mapped.clone_from(&envelope.mapped);
        next.envelope.is_modification = false;
        let is_other_signal = |traffic: Traffic| {
            traffic != forwarded.signal.traffic || !next.envelope.has_nmc_of(envelope)
        };
        if envelope.traffic.is_some_and(|it| !matches!(it, Traffic::Rate(_)) && is_other_signal(it))
        {
            return Err(Problem::BAD_FLOWSPEC);
        }
        if next.downstream_labels.as_ref() == Some(labels) {
            return Ok(());
        }
        if !labels.units().into_iter().all(|label| forwarded.label_set.allows(label)) {
            return Err(Problem::UNACCEPTABLE_LABEL);
        }
        if !next.footprint.is_packet() {
            // Free the labels that we suggested or had before, and take back only the Upstream
            // Label.
            self.free_labels(next);
            if let Some(upstream) = &forwarded.upstream {
                let is_taken = self.claim(next, upstream);
                if !is_taken {
                    return Err(Problem::NO_LABEL);
                }
            }
        }
        let is_taken = self.claim(next, labels);
        if !is_taken {
            return Err(Problem::NO_LABEL);
        }
        next.upstream_labels.clone_from(&forwarded.upstream);
        next.downstream_labels = Some(labels.clone());
        Ok(())
    }

    /// Makes the cross-connect, and then replies to the previous node. If the cross-connect is
    /// unchanged, it replies only if `replies_anyway`.
    pub(super) fn connect(&mut self, key: LspKey, replies_anyway: bool, now: Time) {
        let Some(lsp) = self.lsps.get_mut(&key) else { return };
        // A secondary LSP holds its labels, and nothing is connected to them.
        let wanted = (!lsp.request.is_secondary()).then(|| lsp.cross_connect(key));
        let is_unchanged = match (&lsp.connection, &wanted) {
            (Some((known, _)), Some(wanted)) => {
                *known == CrossConnect { name: known.name.clone(), ..wanted.clone() }
            }
            (known, wanted) => lsp.is_up && known.is_none() && wanted.is_none(),
        };
        if is_unchanged {
            if replies_anyway {
                self.send_reply(key, now);
            }
            return;
        }
        self.serial += 1;
        let old = lsp.connection.take().filter(|_| self.has_fabric);
        lsp.connection = wanted.clone().map(|connection| (connection, self.serial));
        if let Some((old, _)) = old {
            self.outputs.push_back(Output::Disconnect(Box::new(old)));
        }
        let Some(connection) = wanted.filter(|_| self.has_fabric) else {
            return self.mark_up(key, now);
        };
        lsp.is_up = false;
        self.has_changed = true;
        let connection = Box::new(connection);
        self.outputs.push_back(Output::Connect { key, change: self.serial, connection });
    }

    /// Takes the fabric's answer to an [`Output::Connect`]. The LSP comes up if `is_done`, and
    /// fails otherwise.
    pub fn handle_fabric(&mut self, key: LspKey, change: u64, is_done: bool, now: Time) {
        let connection = self.lsps.get(&key).and_then(|lsp| lsp.connection.as_ref());
        if connection.is_some_and(|(_, current)| *current == change) {
            if is_done {
                self.mark_up(key, now)
            } else {
                self.fail(key, Problem::FABRIC, now)
            }
            self.review_secondaries(now);
        }
    }

    fn mark_up(&mut self, key: LspKey, now: Time) {
        let Some(lsp) = self.lsps.get_mut(&key) else { return };
        lsp.is_up = true;
        self.has_changed |= lsp.role() != Role::Transit;
        if let Some(configured) =
            self.configured_names.get(&key).and_then(|name| self.configured_lsps.get_mut(name))
        {
            configured.failure = None;
            configured.backoff = Duration::ZERO;
        }
        self.send_reply(key, now);
    }

    /// The reply to send to the previous node. `None` at the ingress, until the LSP is up, and
    /// while that node has yet to confirm it after a restart.
    fn compose_reply(&self, key: LspKey) -> Option<Reply> {
        let lsp = self.lsps.get(&key).filter(|lsp| lsp.is_up)?;
        let previous = lsp.previous.as_ref().filter(|previous| !previous.is_unconfirmed)?;
        let request = &lsp.request;
        let own_labels = [(&previous.downstream_labels, false), (&previous.upstream_labels, true)]
            .into_iter()
            .filter(|_| request.records_labels())
            .filter_map(|(labels, is_upstream)| {
                Some(Hop::Label { labels: labels.clone()?, is_upstream })
            });
        let own = [Hop::strict(self.node)].into_iter().chain(own_labels).map(Into::into);
        let beyond = lsp.reply.iter().flat_map(|reply| reply.recorded.iter().flatten().cloned());
        let recorded =
            request.recorded.as_ref().map(|_| own.chain(beyond).take(MOST_RECORDED).collect());
        let labels = previous.downstream_labels.clone()?;
        if let Some(reply) = &lsp.reply {
            let flowspec = reply.flowspec.clone().or_else(|| previous.envelope.tspec.clone());
            return Some(Reply { labels, recorded, flowspec, ..reply.clone() });
        }
        Some(Reply {
            labels,
            recorded,
            admin: if request.admin & REFLECT != 0 { request.admin & !REFLECT } else { 0 },
            is_shared: request.desires_sharing(),
            passed: Vec::new(),
            flowspec: previous.envelope.tspec.clone(),
            negotiated: cr_ldp::negotiated(request),
            siblings: Vec::new(),
        })
    }

    pub(super) fn send_reply(&mut self, key: LspKey, now: Time) {
        let Some(mut reply) = self.compose_reply(key) else { return };
        let Some(previous) = self.lsps.get_mut(&key).and_then(|lsp| lsp.previous.as_mut()) else {
            return;
        };
        previous.envelope.is_shared = reply.is_shared;
        let link = previous.link.clone();
        // A shared reservation lists all of its senders. One that is left out would lose its label.
        if reply.is_shared {
            let session = self
                .lsps
                .range(key.session()..)
                .take_while(|(it, _)| it.session() == key.session());
            reply.siblings = session
                .filter(|(it, lsp)| {
                    **it != key && lsp.previous.as_ref().is_some_and(|segment| segment.link == link)
                })
                .filter_map(|(sibling, _)| Some((*sibling, self.compose_reply(*sibling)?)))
                .take(MOST_SIBLINGS)
                .collect();
            // It has one FLOWSPEC, which must cover the largest of them.
            let bandwidth = |key: &LspKey| {
                self.lsps[key]
                    .previous
                    .as_ref()
                    .map_or(0.0, |segment| segment.footprint.bandwidth())
            };
            let larger = reply.siblings.iter().filter(|(it, _)| bandwidth(it) > bandwidth(&key));
            let largest = larger.max_by(|a, b| bandwidth(&a.0).total_cmp(&bandwidth(&b.0)));
            if let Some((_, sibling)) = largest {
                reply.flowspec = sibling.flowspec.clone();
            }
        }
        self.send_on(key, Side::Previous, &Body::Resv(reply), now);
    }

    /// The ingress has changed the administrative status.
    pub(super) fn change_admin(&mut self, key: LspKey, admin: u32, now: Time) {
        let Some(lsp) = self.lsps.get_mut(&key) else { return };
        lsp.request.admin = admin;
        self.has_changed = true;
        match (key.protocol, lsp.role()) {
            (Protocol::RsvpTe, Role::Egress) => self.send_reply(key, now),
            (Protocol::RsvpTe, _) => self.send_request(key, now),
            (Protocol::CrLdp, Role::Egress) if admin & DELETING != 0 => {
                self.withdraw(key, String::new(), now)
            }
            (Protocol::CrLdp, Role::Egress) => {
                self.send_on(key, Side::Previous, &Body::Admin(admin & !REFLECT), now)
            }
            (Protocol::CrLdp, _) => self.send_on(key, Side::Next, &Body::Admin(admin), now),
        }
        self.schedule(key);
    }

    /// Takes a CR-LDP administrative status from the next node: the ingress's on its way back, or
    /// the egress's request for deletion.
    pub(super) fn reflect_admin(&mut self, key: LspKey, admin: u32, now: Time) {
        if admin & DELETING != 0
            && self.lsps.get(&key).is_some_and(|lsp| lsp.role() == Role::Ingress)
        {
            return self.withdraw(key, "the egress has deleted it".to_owned(), now);
        }
        self.send_on(key, Side::Previous, &Body::Admin(admin), now);
    }
}
