//! Opens and closes an LSP's segments, and takes and frees their labels and bandwidth.

use std::net::Ipv4Addr;
use std::time::Duration;

use plesio_dataplane::Label;

use super::lsp::Segment;
use super::{Link, Signaller};
use crate::gmpls::labels::PLAIN;
use crate::gmpls::message::{Envelope, Request};
use crate::gmpls::problem::Problem;
use crate::gmpls::{LabelSet, Labels, LspKey, Protocol, Signal};

const LINK_FLAGS: u32 = 0x3F;

impl Link {
    /// Changes one LSP's reserved bandwidth from `old` to `new`, and returns false if there is no
    /// room. `old` is zero for a new LSP, and `new` for one that ends.
    fn change_reservation(&mut self, session: Option<LspKey>, old: f64, new: f64) -> bool {
        let Some(session) = session else { return self.space.reserve(new - old) };
        let largest = |all: &[f64]| all.iter().copied().fold(0.0, f64::max);
        let before = self.shared.remove(&session).unwrap_or_default();
        let mut after = before.clone();
        if let Some(place) = after.iter().position(|bytes| *bytes == old) {
            after.swap_remove(place);
        }
        if new > 0.0 {
            after.push(new);
        }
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

    /// Tries each link in turn. If none works, it returns the last one's problem, but prefers any
    /// other problem to a wrong encoding.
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

    /// A segment with no labels yet, if the link suits the request. `is_last` says that the link
    /// leads to the egress.
    pub(super) fn open_segment(
        &mut self,
        name: &str,
        key: LspKey,
        request: &Request,
        is_last: bool,
    ) -> Result<Segment, Problem> {
        let is_protected = self.protects(name, request);
        let link = self.links.get_mut(name).ok_or(Problem::NO_ROUTE)?;
        let signal = if is_last { request.signal } else { request.signal.in_transit() };
        let footprint = link.config.link_type.footprint(&signal)?;
        if !is_protected {
            return Err(Problem::PROTECTION);
        }
        let session = request.desires_sharing().then(|| key.session());
        let has_room = link.change_reservation(session, 0.0, footprint.bandwidth());
        if !has_room {
            return Err(Problem::NO_BANDWIDTH);
        }
        link.lsps += 1;
        let envelope = Envelope {
            traffic: Some(request.signal.traffic),
            nmc: footprint.nmc(link.config.link_type),
            is_plain: request.signal.is_plain(),
            ..Envelope::default()
        };
        Ok(Segment {
            link: name.to_owned(),
            neighbor: link.config.neighbor,
            footprint,
            session,
            envelope,
            alerts_routers: false,
            unnumbered_id: None,
            downstream_labels: None,
            upstream_labels: None,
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
        let mut change_reservation = |segment: &mut Segment, signal: &Signal| {
            let link = self.links.get_mut(&segment.link).ok_or(Problem::NO_ROUTE)?;
            let footprint = link.config.link_type.footprint(signal)?;
            let has_room = link.change_reservation(
                segment.session,
                segment.footprint.bandwidth(),
                footprint.bandwidth(),
            );
            if !has_room {
                return Err(Problem::NO_BANDWIDTH);
            }
            segment.footprint = footprint;
            Ok(())
        };
        let Some(previous) = lsp.previous.as_mut().filter(|segment| segment.footprint.is_packet())
        else {
            return Ok(());
        };
        change_reservation(previous, signal)?;
        let Some(next) = &mut lsp.next else { return Ok(()) };
        let outcome = change_reservation(next, signal);
        if outcome.is_err() {
            change_reservation(previous, &lsp.request.signal)?;
        }
        outcome
    }

    /// Takes labels that the neighbour or an explicit route has chosen. Returns false if they can't
    /// be had.
    pub(super) fn claim(&mut self, segment: &mut Segment, labels: &Labels) -> bool {
        if segment.footprint.is_packet() {
            // Of the reserved labels, only the two nulls can stand for an LSP.
            let is_usable = |label: Label| matches!(label.value(), 0 | 3 | 16..);
            return matches!(labels.values[..], [label] if Label::new(label).is_some_and(is_usable));
        }
        let Some(link) = self.links.get_mut(&segment.link) else { return false };
        link.space.claim(segment.footprint, labels, &mut segment.held)
    }

    /// Chooses labels with which we will receive: the first of `preferred` that can be had, or the best.
    pub(super) fn choose(
        &mut self,
        segment: &mut Segment,
        set: &LabelSet,
        preferred: &[Option<&Labels>],
    ) -> Option<Labels> {
        if segment.footprint.is_packet() {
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
            segment.held.push(label.value());
            let mut labels = Labels::new(vec![label.value()]);
            labels.kind = if segment.envelope.is_plain { PLAIN } else { labels.kind };
            return Some(labels).filter(|_| set.allows(label.value()));
        }
        for &labels in preferred.iter().flatten() {
            if !labels.units().into_iter().all(|label| set.allows(label)) {
                continue;
            }
            let is_taken = self.claim(segment, labels);
            if is_taken {
                return Some(labels.clone());
            }
        }
        self.links.get_mut(&segment.link)?.space.choose(segment.footprint, set, &mut segment.held)
    }

    /// Some free labels for the segment, for an error's Acceptable Label Set.
    pub(super) fn acceptable(&mut self, segment: &Segment) -> LabelSet {
        let Some(link) =
            self.links.get_mut(&segment.link).filter(|_| !segment.footprint.is_packet())
        else {
            return LabelSet::default();
        };
        // Each choice is held until the end, so that the next one differs.
        let mut held = Vec::new();
        while held.len() < 64 {
            let chosen = link.space.choose(segment.footprint, &LabelSet::default(), &mut held);
            if chosen.is_none() {
                break;
            }
        }
        link.space.free(segment.footprint, &held);
        LabelSet::of(held)
    }

    pub(super) fn free_labels(&mut self, segment: &mut Segment) {
        let held = std::mem::take(&mut segment.held);
        segment.downstream_labels = None;
        segment.upstream_labels = None;
        if segment.footprint.is_packet() {
            for label in held.into_iter().filter_map(Label::new) {
                self.labels.release(label);
            }
        } else if let Some(link) = self.links.get_mut(&segment.link) {
            link.space.free(segment.footprint, &held);
        }
    }

    /// Frees an LSP's labels on its next link, and returns false if it has no such link. New ones
    /// are chosen when its request is next sent.
    pub(super) fn give_up_labels(&mut self, key: LspKey) -> bool {
        let Some(mut next) = self.lsps.get_mut(&key).and_then(|lsp| lsp.next.take()) else {
            return false;
        };
        self.free_labels(&mut next);
        self.delivery.forget_advertised(&mut next);
        if let Some(lsp) = self.lsps.get_mut(&key) {
            lsp.next = Some(next);
        }
        true
    }

    pub(super) fn close_segment(&mut self, mut segment: Segment) {
        self.free_labels(&mut segment);
        if let Some(link) = self.links.get_mut(&segment.link) {
            link.change_reservation(segment.session, segment.footprint.bandwidth(), 0.0);
            link.lsps -= 1;
        }
    }
}
