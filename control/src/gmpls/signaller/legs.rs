//! Taking and freeing an LSP's labels on a link.

use std::net::Ipv4Addr;
use std::time::Duration;

use plesio_dataplane::Label;

use super::lsp::Leg;
use super::{Link, Signaller};
use crate::gmpls::labels::PLAIN;
use crate::gmpls::message::{Envelope, Request};
use crate::gmpls::problem::Problem;
use crate::gmpls::{LabelSet, Labels, LspKey, Protocol, Signal};

const LINK_FLAGS: u32 = 0x3F;

impl Link {
    /// Changes one LSP's bandwidth, if there is room. Zero stands for an LSP that is not there.
    fn rebook(&mut self, session: Option<LspKey>, old: f64, new: f64) -> bool {
        let Some(session) = session else { return self.space.reserve(new - old) };
        let largest = |all: &[f64]| all.iter().copied().fold(0.0, f64::max);
        let before = self.shared.remove(&session).unwrap_or_default();
        let mut after = before.clone();
        if let Some(place) = after.iter().position(|bytes| *bytes == old) {
            after.swap_remove(place);
        }
        after.extend(Some(new).filter(|bytes| *bytes > 0.0));
        let has_room = self.space.reserve(largest(&after) - largest(&before));
        let kept = if has_room { after } else { before };
        if !kept.is_empty() {
            self.shared.insert(session, kept);
        }
        has_room
    }
}

impl Signaller {
    /// The names of the links to a neighbour.
    pub(super) fn links_to(&self, neighbor: Ipv4Addr, protocol: Protocol) -> Vec<String> {
        self.links
            .iter()
            .filter(|(_, link)| link.config.neighbor == neighbor && link.config.speaks(protocol))
            .map(|(name, _)| name.clone())
            .collect()
    }

    /// If none works, the problem is that of the link that came closest.
    pub(super) fn first_that_works<T>(
        &mut self,
        names: Vec<String>,
        mut problem: Problem,
        mut attempt: impl FnMut(&mut Signaller, &str) -> Result<T, Problem>,
    ) -> Result<T, Problem> {
        for (index, name) in names.iter().enumerate() {
            match attempt(self, name) {
                Ok(found) => return Ok(found),
                Err(own) if index == 0 || own != Problem::ENCODING => problem = own,
                Err(_) => {}
            }
        }
        Err(problem)
    }

    /// Whether a link offers one of the kinds of protection that a request would take.
    pub(super) fn protects(&self, link: &str, request: &Request) -> bool {
        let offered = self.links.get(link).map_or(0, |link| link.config.protection);
        request.protection & LINK_FLAGS == 0 || request.protection & u32::from(offered) != 0
    }

    /// A leg with no labels yet, if the link suits the request. The last link leads to the egress.
    pub(super) fn open_leg(
        &mut self,
        name: &str,
        key: LspKey,
        request: &Request,
        is_last: bool,
    ) -> Result<Leg, Problem> {
        let is_protected = self.protects(name, request);
        let link = self.links.get_mut(name).ok_or(Problem::NO_ROUTE)?;
        let signal = if is_last { request.signal } else { request.signal.in_transit() };
        let shape = link.config.link_type.shape(&signal)?;
        if !is_protected {
            return Err(Problem::PROTECTION);
        }
        let session = request.desires_sharing().then(|| key.session());
        if !link.rebook(session, 0.0, shape.bandwidth()) {
            return Err(Problem::NO_BANDWIDTH);
        }
        link.lsps += 1;
        let envelope = Envelope {
            traffic: Some(request.signal.traffic),
            components: shape.components(link.config.link_type),
            is_plain: request.signal.is_plain(),
            ..Envelope::default()
        };
        Ok(Leg {
            link: name.to_owned(),
            neighbor: link.config.neighbor,
            shape,
            session,
            envelope,
            alerts_routers: false,
            unnumbered_id: None,
            down: None,
            up: None,
            held: Vec::new(),
            expires: None,
            lifetime: Duration::ZERO,
            is_unconfirmed: false,
            is_recovering: false,
            advertised: None,
            received: None,
        })
    }

    /// Gives a packet LSP another bandwidth on both of its links, or on neither.
    pub(super) fn resize(&mut self, key: LspKey, signal: &Signal) -> Result<(), Problem> {
        let Some(lsp) = self.lsps.get_mut(&key) else { return Ok(()) };
        let mut rebook = |leg: &mut Leg, signal: &Signal| {
            let link = self.links.get_mut(&leg.link).ok_or(Problem::NO_ROUTE)?;
            let shape = link.config.link_type.shape(signal)?;
            if !link.rebook(leg.session, leg.shape.bandwidth(), shape.bandwidth()) {
                return Err(Problem::NO_BANDWIDTH);
            }
            leg.shape = shape;
            Ok(())
        };
        let Some(previous) = lsp.previous.as_mut().filter(|leg| leg.shape.is_packet()) else {
            return Ok(());
        };
        rebook(previous, signal)?;
        let outcome = lsp.next.as_mut().map_or(Ok(()), |next| rebook(next, signal));
        if outcome.is_err() {
            rebook(previous, &lsp.request.signal)?;
        }
        outcome
    }

    /// Takes labels that the neighbour has chosen, or a route prescribes.
    pub(super) fn claim(&mut self, leg: &mut Leg, labels: &Labels) -> bool {
        if leg.shape.is_packet() {
            // Of the reserved labels, only the two nulls can stand for an LSP.
            let is_usable = |label: Label| matches!(label.value(), 0 | 3 | 16..);
            return matches!(labels.values[..], [label] if Label::new(label).is_some_and(is_usable));
        }
        self.links
            .get_mut(&leg.link)
            .is_some_and(|link| link.space.claim(leg.shape, labels, &mut leg.held))
    }

    /// Chooses labels with which we will receive: the first of `preferred` that can be had, or the best.
    pub(super) fn choose(
        &mut self,
        leg: &mut Leg,
        set: &LabelSet,
        preferred: &[Option<&Labels>],
    ) -> Option<Labels> {
        if leg.shape.is_packet() {
            let is_usable =
                |label: &Label| *label >= Label::FIRST_UNRESERVED && !self.labels.is_taken(*label);
            let listed = set.listed().filter_map(Label::new).find(is_usable);
            let unexcluded = set.after_excluded().filter_map(Label::new).find(is_usable);
            let mut label = listed.or_else(|| self.labels.allocate())?;
            if let Some(other) = unexcluded.filter(|_| !set.allows(label.value())) {
                self.labels.release(label);
                label = other;
            }
            self.labels.reserve(label);
            leg.held.push(label.value());
            let mut labels = Labels::new(vec![label.value()]);
            labels.kind = if leg.envelope.is_plain { PLAIN } else { labels.kind };
            return Some(labels).filter(|_| set.allows(label.value()));
        }
        let kept = preferred.iter().flatten().find(|labels| {
            labels.units().into_iter().all(|label| set.allows(label)) && self.claim(leg, labels)
        });
        kept.map(|labels| (*labels).clone())
            .or_else(|| self.links.get_mut(&leg.link)?.space.choose(leg.shape, set, &mut leg.held))
    }

    /// Labels that would have done, for an error to offer.
    pub(super) fn acceptable(&mut self, leg: &Leg) -> LabelSet {
        let (Some(link), mut held) =
            (self.links.get_mut(&leg.link).filter(|_| !leg.shape.is_packet()), Vec::new())
        else {
            return LabelSet::default();
        };
        while held.len() < 64
            && link.space.choose(leg.shape, &LabelSet::default(), &mut held).is_some()
        {}
        link.space.free(leg.shape, &held);
        LabelSet::of(held)
    }

    pub(super) fn free_labels(&mut self, leg: &mut Leg) {
        let held = std::mem::take(&mut leg.held);
        leg.down = None;
        leg.up = None;
        match self.links.get_mut(&leg.link) {
            _ if leg.shape.is_packet() => {
                held.into_iter().filter_map(Label::new).for_each(|label| self.labels.release(label))
            }
            link => link.into_iter().for_each(|link| link.space.free(leg.shape, &held)),
        }
    }

    /// Frees an LSP's labels on its next link. It chooses again when it is refused, or repeated.
    pub(super) fn give_up_labels(&mut self, key: LspKey) -> bool {
        let Some(mut next) = self.lsps.get_mut(&key).and_then(|lsp| lsp.next.take()) else {
            return false;
        };
        self.free_labels(&mut next);
        self.delivery.forget_advertised(&mut next);
        self.lsps.get_mut(&key).map(|lsp| lsp.next = Some(next)).is_some()
    }

    pub(super) fn close_leg(&mut self, mut leg: Leg) {
        self.free_labels(&mut leg);
        if let Some(link) = self.links.get_mut(&leg.link) {
            link.rebook(leg.session, leg.shape.bandwidth(), 0.0);
            link.lsps -= 1;
        }
    }
}
