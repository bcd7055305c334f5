//! The LSPs that the config wants, and trying again when one fails.

use std::cmp::Reverse;
use std::time::Duration;

use plesio_dataplane::Time;

use super::{FIRST_RETRY, Intent, Signaller};
use crate::gmpls::message::{ADMIN_DOWN, DELETING, REFLECT, Request, SECONDARY};
use crate::gmpls::{Labels, LspKey, Protocol};

const LONGEST_RETRY: Duration = Duration::from_secs(8);
/// RFC 3473, section 7.3.1.
const DELETION_TIME: Duration = Duration::from_secs(30);

pub(super) struct Wish {
    pub intent: Intent,
    pub failure: Option<String>,
    retry_at: Time,
    pub backoff: Duration,
}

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
                rest: (intent.egress, self.node.into(), 1),
            },
        }
    }

    /// Adds an LSP, or changes it. Any change but of its administrative status signals it afresh.
    pub fn set_lsp(&mut self, name: &str, intent: Intent, now: Time) {
        let key = self.key_of(&intent);
        if let Some(wish) = self.wishes.get_mut(name).filter(|wish| {
            Intent { is_admin_down: intent.is_admin_down, ..wish.intent.clone() } == intent
        }) {
            if std::mem::replace(&mut wish.intent.is_admin_down, intent.is_admin_down)
                != intent.is_admin_down
            {
                self.change_admin(key, admin(&intent), now);
            }
            return;
        }
        self.remove_lsp(name, now);
        // One that is still being deleted has the id that this one needs.
        self.tear_down(key, now);
        self.wish_names.insert(key, name.to_owned());
        if intent.primary.is_some() {
            self.secondaries.insert(name.to_owned());
        }
        self.wishes.insert(
            name.to_owned(),
            Wish { intent, failure: None, retry_at: now, backoff: Duration::ZERO },
        );
        self.pursue(key, now);
    }

    /// Tells the other nodes first, so that none raises an alarm.
    pub fn remove_lsp(&mut self, name: &str, now: Time) {
        let Some(key) = self.wishes.remove(name).map(|wish| self.key_of(&wish.intent)) else {
            return;
        };
        self.wish_names.remove(&key);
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

    /// Signals a wanted LSP, if its time has come.
    pub(super) fn pursue(&mut self, key: LspKey, now: Time) {
        let Some((name, wish)) =
            self.wish_names.get(&key).and_then(|name| self.wishes.get_key_value(name))
        else {
            return;
        };
        if wish.retry_at > now || self.lsps.contains_key(&key) {
            return;
        }
        let intent = &wish.intent;
        let link = wish.intent.link.clone();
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
        if let Err(problem) = self.extend(key, request, None, link.as_deref(), now) {
            self.postpone(key, format!("{problem} here"), now);
        }
    }

    /// A secondary LSP is needed once its primary has failed, or has gone unanswered for a while.
    fn protection_of(&self, intent: &Intent) -> u32 {
        let stands_by = intent.primary.as_ref().is_some_and(|name| {
            let Some(primary) = self.wishes.get(name) else { return true };
            let lsp = self.lsps.get(&self.key_of(&primary.intent));
            let is_unanswered =
                lsp.is_some_and(|lsp| !lsp.is_up && lsp.retry_interval > 4 * FIRST_RETRY);
            primary.failure.is_none() && !is_unanswered
        });
        u32::from(intent.protection) | if stands_by { SECONDARY } else { 0 }
    }

    /// Puts secondary LSPs to use, or out of it, as their primaries go and come.
    pub(super) fn review_secondaries(&mut self, now: Time) {
        let intents =
            self.secondaries.iter().filter_map(|name| Some(&self.wishes.get(name)?.intent));
        let wanted: Vec<(LspKey, u32)> =
            intents.map(|intent| (self.key_of(intent), self.protection_of(intent))).collect();
        for (key, protection) in wanted {
            let Some(lsp) = self.lsps.get_mut(&key) else { continue };
            if std::mem::replace(&mut lsp.request.protection, protection) == protection {
                continue;
            }
            let is_answered = lsp.reply.is_some();
            self.send_request(key, now);
            if is_answered {
                self.connect(key, false, now);
            }
            self.schedule(key);
        }
    }

    /// Notes why a wanted LSP has failed, and when to try it again.
    pub(super) fn postpone(&mut self, key: LspKey, reason: String, now: Time) {
        let Some(wish) = self.wish_names.get(&key).and_then(|name| self.wishes.get_mut(name))
        else {
            return;
        };
        wish.backoff = (wish.backoff * 2).clamp(FIRST_RETRY, LONGEST_RETRY);
        wish.failure = Some(reason);
        wish.retry_at = now + wish.backoff;
        self.timers.push(Reverse((wish.retry_at, key)));
    }

    /// A link or a neighbour has come, so those that wait need wait no longer.
    pub(super) fn hasten_wishes(&mut self, now: Time) {
        for (key, name) in self.wish_names.iter().filter(|(key, _)| !self.lsps.contains_key(key)) {
            self.wishes.get_mut(name).into_iter().for_each(|wish| wish.retry_at = now);
            self.timers.push(Reverse((now, *key)));
        }
    }
}
