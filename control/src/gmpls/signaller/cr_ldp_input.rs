//! Finds the LSP that a CR-LDP message is about.

use std::net::Ipv4Addr;

use plesio_dataplane::Time;

use super::Signaller;
use super::lsp::{Segment, Side};
use crate::gmpls::cr_ldp::{self, LspReference};
use crate::gmpls::{LabelSet, LspKey, Protocol};
use crate::ldp::wire::{Kind, Message};

impl Signaller {
    /// Takes a message that the LDP agent has passed on. It is ignored unless a link to `from`
    /// speaks CR-LDP.
    pub fn handle_cr_ldp(&mut self, from: Ipv4Addr, message: &Message, now: Time) {
        if !self.channels.contains_key(&(from, Protocol::CrLdp)) {
            return;
        }
        match cr_ldp::decode(message, |reference| self.find_lsp(from, reference), from) {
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

    /// An abort that has crossed our Mapping is ignored, because the peer will release the label
    /// instead.
    fn handle_abort(&mut self, from: Ipv4Addr, key: LspKey, abort: &Message, now: Time) {
        let Some(lsp) = self.lsps.get(&key).filter(|lsp| !lsp.is_up) else { return };
        if lsp.previous.as_ref().is_some_and(|previous| previous.neighbor == from) {
            self.send_cr_ldp(from, cr_ldp::acknowledge_abort(abort));
            self.tear_down(key, now);
        }
    }

    fn find_lsp(&self, from: Ipv4Addr, reference: LspReference) -> Option<LspKey> {
        let has_labels = |segment: &Segment, values: &[u32]| {
            segment.downstream_labels.as_ref().is_some_and(|it| it.values == values)
        };
        match reference {
            LspReference::OurRequest(id) => self.requests.get(&id).copied(),
            LspReference::TheirRequest(id) => {
                self.only_lsp(from, Side::Previous, |segment| segment.envelope.handle == id)
            }
            LspReference::OurLabels(values) => {
                self.only_lsp(from, Side::Previous, |segment| has_labels(segment, &values))
            }
            LspReference::TheirLabels(values) => {
                self.only_lsp(from, Side::Next, |segment| has_labels(segment, &values))
            }
        }
    }

    /// The one LSP that matches. `None` if several do, as when two links to a neighbour have the
    /// same label in use.
    fn only_lsp(
        &self,
        neighbor: Ipv4Addr,
        side: Side,
        is_sought: impl Fn(&Segment) -> bool,
    ) -> Option<LspKey> {
        let mut found = self.lsps.iter().filter(|(key, lsp)| {
            let segment = lsp.segment(side).filter(|segment| segment.neighbor == neighbor);
            key.protocol == Protocol::CrLdp && segment.is_some_and(&is_sought)
        });
        let (key, _) = found.next()?;
        found.next().is_none().then_some(*key)
    }
}
