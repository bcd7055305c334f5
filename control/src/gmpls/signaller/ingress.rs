//! The LSPs that are configured to start here: signalling them, and trying again when one fails.

use std::cmp::Reverse;
use std::time::Duration;

use plesio_dataplane::Time;

use super::lsp::ConfiguredLsp;
use super::{FIRST_RETRY, Intent, Signaller};
use crate::gmpls::message::{ADMIN_DOWN, DELETING, REFLECT, Request, SECONDARY};
use crate::gmpls::{Labels, LspKey, Protocol};

const LONGEST_RETRY: Duration = Duration::from_secs(8);
/// How long to wait for a graceful deletion before tearing the LSP down (RFC 3473, section 7.2.2).
const DELETION_TIME: Duration = Duration::from_secs(30);

fn admin(intent: &Intent) -> u32 {
    if intent.is_admin_down { REFLECT | ADMIN_DOWN } else { 0 }
}

impl Signaller {
    pub(super) fn key_of(&self, intent: &Intent) -> LspKey {
        match intent.protocol {
            Protocol::CrLdp => LspKey::cr_ldp(self.node, intent.id),
            protocol => LspKey {
                ingress: self.node,
                id: intent.id,
                protocol,
                end_point: intent.egress,
                extended_id: self.node.into(),
                lsp_id: 1,
            },
        }
    }

    /// Adds an LSP, or changes it. Any change but of its administrative status signals it afresh.
    pub fn set_lsp(&mut self, name: &str, intent: Intent, now: Time) {
        let key = self.key_of(&intent);
        if let Some(configured) = self.configured_lsps.get_mut(name).filter(|configured| {
            Intent { is_admin_down: intent.is_admin_down, ..configured.intent.clone() } == intent
        }) {
            if configured.intent.is_admin_down != intent.is_admin_down {
                configured.intent.is_admin_down = intent.is_admin_down;
                self.change_admin(key, admin(&intent), now);
            }
            return;
        }
        self.remove_lsp(name, now);
        // An LSP that is still being deleted may have the same key, so it goes at once.
        self.tear_down(key, now);
        self.configured_names.insert(key, name.to_owned());
        if intent.primary.is_some() {
            self.secondaries.insert(name.to_owned());
        }
        self.configured_lsps.insert(
            name.to_owned(),
            ConfiguredLsp { intent, failure: None, retry_at: now, backoff: Duration::ZERO },
        );
        self.signal_configured(key, now);
    }

    /// Deletes a configured LSP gracefully: the other nodes are told first, so that none raises an
    /// alarm.
    pub fn remove_lsp(&mut self, name: &str, now: Time) {
        let Some(configured) = self.configured_lsps.remove(name) else { return };
        let key = self.key_of(&configured.intent);
        self.configured_names.remove(&key);
        self.secondaries.remove(name);
        // Plain MPLS has no graceful deletion.
        match self.lsps.get_mut(&key).filter(|lsp| lsp.is_up && !lsp.request.signal.is_plain()) {
            Some(lsp) => {
                lsp.delete_by = Some(now + DELETION_TIME);
                self.change_admin(key, REFLECT | DELETING, now);
            }
            None => self.tear_down(key, now),
        }
    }

    /// Signals a configured LSP, unless it is already signalled or its retry is not yet due.
    pub(super) fn signal_configured(&mut self, key: LspKey, now: Time) {
        let Some((name, configured)) = self
            .configured_names
            .get(&key)
            .and_then(|name| self.configured_lsps.get_key_value(name))
        else {
            return;
        };
        if configured.retry_at > now || self.lsps.contains_key(&key) {
            return;
        }
        let intent = &configured.intent;
        let link = configured.intent.link.clone();
        let request = Request {
            name: name.clone(),
            egress: intent.egress,
            signal: intent.signal,
            route: intent.route.iter().cloned().map(Into::into).collect(),
            recorded: (key.protocol == Protocol::RsvpTe).then(Vec::new),
            upstream: (intent.is_bidirectional && !intent.signal.is_plain())
                .then(|| Labels::new(Vec::new())),
            suggested: None,
            label_set: intent.label_set.clone(),
            protection: self.protection_of(intent),
            admin: admin(intent),
            recovery: None,
            passed: Vec::new(),
            passed_tlvs: Vec::new(),
        };
        if let Err(problem) = self.create_lsp(key, request, None, link.as_deref(), now) {
            self.schedule_retry(key, format!("{problem} here"), now);
        }
    }

    /// The Protection Information word. A secondary LSP keeps its S bit until its primary has
    /// failed, or has gone unanswered for a while.
    fn protection_of(&self, intent: &Intent) -> u32 {
        let stands_by = intent.primary.as_ref().is_some_and(|name| {
            let Some(primary) = self.configured_lsps.get(name) else { return true };
            let lsp = self.lsps.get(&self.key_of(&primary.intent));
            let is_unanswered =
                lsp.is_some_and(|lsp| !lsp.is_up && lsp.retry_interval > 4 * FIRST_RETRY);
            primary.failure.is_none() && !is_unanswered
        });
        u32::from(intent.protection) | if stands_by { SECONDARY } else { 0 }
    }

    /// Activates each secondary LSP whose primary is down, and returns the others to standby.
    pub(super) fn review_secondaries(&mut self, now: Time) {
        let intents = self
            .secondaries
            .iter()
            .filter_map(|name| Some(&self.configured_lsps.get(name)?.intent));
        let wanted: Vec<(LspKey, u32)> =
            intents.map(|intent| (self.key_of(intent), self.protection_of(intent))).collect();
        for (key, protection) in wanted {
            let Some(lsp) = self.lsps.get_mut(&key) else { continue };
            if lsp.request.protection == protection {
                continue;
            }
            lsp.request.protection = protection;
            let is_answered = lsp.reply.is_some();
            self.send_request(key, now);
            if is_answered {
                self.connect(key, false, now);
            }
            self.schedule(key);
        }
    }

    /// Notes why a configured LSP has failed, and when to try it again.
    pub(super) fn schedule_retry(&mut self, key: LspKey, reason: String, now: Time) {
        let Some(configured) =
            self.configured_names.get(&key).and_then(|name| self.configured_lsps.get_mut(name))
        else {
            return;
        };
        configured.backoff = (configured.backoff * 2).clamp(FIRST_RETRY, LONGEST_RETRY);
        configured.failure = Some(reason);
        configured.retry_at = now + configured.backoff;
        self.timers.push(Reverse((configured.retry_at, key)));
    }

    /// Retries the configured LSPs that are down, without their back-off, because a link or a
    /// neighbour has appeared.
    pub(super) fn retry_configured_now(&mut self, now: Time) {
        for (key, name) in
            self.configured_names.iter().filter(|(key, _)| !self.lsps.contains_key(key))
        {
            if let Some(configured) = self.configured_lsps.get_mut(name) {
                configured.retry_at = now;
            }
            self.timers.push(Reverse((now, *key)));
        }
    }
}
