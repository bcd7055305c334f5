//! Finds the LSP that a CR-LDP message is about.

use std::net::Ipv4Addr;

use plesio_dataplane::Time;

use super::Signaller;
use super::lsp::{Leg, Side};
use crate::gmpls::cr_ldp::{self, Clue};
use crate::gmpls::{LabelSet, LspKey, Protocol};
use crate::ldp::wire::{Kind, Message};

impl Signaller {
    pub fn handle_cr_ldp(&mut self, from: Ipv4Addr, message: &Message, now: Time) {
        if !self.channels.contains_key(&(from, Protocol::CrLdp)) {
            return;
        }
        match cr_ldp::interpret(message, |clue| self.find_lsp(from, clue), from) {
            Some((key, ..)) if message.kind == Kind::LabelAbortRequest => {
                self.handle_abort(from, key, message, now)
            }
            Some((key, envelope, Ok(body))) => self.handle(from, key, &envelope, body, now),
            Some((key, envelope, Err(problem))) => {
                self.refuse(from, key, &envelope, problem, LabelSet::default())
            }
            None => {
                if let Some(release) = cr_ldp::release_of(message) {
                    self.send_cr_ldp(from, release);
                }
            }
        }
        self.review_secondaries(now);
    }

    /// An abort that has crossed our Mapping is ignored, for the peer then releases the label.
    fn handle_abort(&mut self, from: Ipv4Addr, key: LspKey, abort: &Message, now: Time) {
        let Some(lsp) = self.lsps.get(&key).filter(|lsp| !lsp.is_up) else { return };
        if lsp.previous.as_ref().is_some_and(|previous| previous.neighbor == from) {
            self.send_cr_ldp(from, cr_ldp::acknowledge_abort(abort));
            self.tear_down(key, now);
        }
    }

    fn find_lsp(&self, from: Ipv4Addr, clue: Clue) -> Option<LspKey> {
        let has_labels =
            |leg: &Leg, values: &[u32]| leg.down.as_ref().is_some_and(|it| it.values == values);
        match clue {
            Clue::OurRequest(id) => self.requests.get(&id).copied(),
            Clue::TheirRequest(id) => {
                self.only_lsp(from, Side::Previous, |leg| leg.envelope.handle == id)
            }
            Clue::OurLabels(values) => {
                self.only_lsp(from, Side::Previous, |leg| has_labels(leg, &values))
            }
            Clue::TheirLabels(values) => {
                self.only_lsp(from, Side::Next, |leg| has_labels(leg, &values))
            }
        }
    }

    /// Nothing if there are several, as where two links to one neighbour have the same label in use.
    fn only_lsp(
        &self,
        neighbor: Ipv4Addr,
        side: Side,
        is_sought: impl Fn(&Leg) -> bool,
    ) -> Option<LspKey> {
        let mut found = self.lsps.iter().filter(|(key, lsp)| {
            let leg = lsp.leg(side).filter(|leg| leg.neighbor == neighbor);
            key.protocol == Protocol::CrLdp && leg.is_some_and(&is_sought)
        });
        let (key, _) = found.next()?;
        found.next().is_none().then_some(*key)
    }
}
