//! What this node keeps of an LSP.

use std::net::Ipv4Addr;
use std::time::Duration;

use plesio_dataplane::Time;

use super::delivery::Advertised;
use super::{CrossConnect, Role};
use crate::gmpls::message::{Envelope, Reply, Request};
use crate::gmpls::rsvp::MessageId;
use crate::gmpls::space::Shape;
use crate::gmpls::{LabelSet, Labels, LspKey};

/// A neighbour that answers each Resv with a Path must not start an endless exchange.
const LEAST_RETRY: Duration = Duration::from_millis(200);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Side {
    /// Toward the ingress.
    Previous,
    Next,
}

impl Side {
    pub(super) const BOTH: [Side; 2] = [Side::Previous, Side::Next];
}

/// An LSP on one of its two links.
pub(super) struct Leg {
    pub link: String,
    pub neighbor: Ipv4Addr,
    pub shape: Shape,
    /// With Shared Explicit style, the session whose LSPs share their bandwidth.
    pub session: Option<LspKey>,
    /// For the messages that we send on it. Its `hop` is where they go.
    pub envelope: Envelope,
    /// Our Path is addressed to the egress, and the neighbour catches it by its Router Alert.
    pub alerts_routers: bool,
    /// Our id for the link, if the route names it as unnumbered.
    pub unnumbered_id: Option<u32>,
    /// Toward the egress, and toward the ingress.
    pub down: Option<Labels>,
    pub up: Option<Labels>,
    /// What we have taken from the link or, for packets, from the pool.
    pub held: Vec<u32>,
    /// When the neighbour's state lapses, unless it is refreshed; and how long a refresh lasts.
    pub expires: Option<Time>,
    pub lifetime: Duration,
    /// The neighbour has restarted, and has not spoken of this LSP since.
    pub is_unconfirmed: bool,
    /// The same, and it has kept its cross-connects.
    pub is_recovering: bool,
    pub advertised: Option<Advertised>,
    /// That of the neighbour's last Path or Resv.
    pub received: Option<MessageId>,
}

impl Leg {
    /// RFC 2205, section 3.7: three refreshes may be lost. CR-LDP's state does not lapse.
    pub(super) fn refresh(&mut self, envelope: &Envelope, now: Time) {
        let period = Duration::from_millis(envelope.refresh_ms.unwrap_or(0).max(100).into());
        self.lifetime = period * 21 / 4;
        self.expires = envelope.refresh_ms.map(|_| now + self.lifetime);
        self.envelope.hop = envelope.hop;
        self.is_unconfirmed = false;
        self.is_recovering = false;
    }

    /// Whether a request comes too soon for a refresh, as it does while our answer is missing.
    pub(super) fn is_retry(&self, envelope: &Envelope, now: Time) -> bool {
        let period = Duration::from_millis(envelope.refresh_ms.unwrap_or(0).into());
        let age = self.expires.map(|expires| self.lifetime.saturating_sub(expires.since(now)));
        age.is_some_and(|age| (LEAST_RETRY..period / 2).contains(&age))
    }

    /// Notes what the reply to a request must quote.
    pub(super) fn take_request(&mut self, envelope: &Envelope, now: Time) {
        self.refresh(envelope, now);
        self.envelope.handle = envelope.handle;
        self.envelope.interface.clone_from(&envelope.interface);
        self.envelope.tspec.clone_from(&envelope.tspec);
    }
}

pub(super) struct Lsp {
    /// As it came, or as the config has it.
    pub request: Request,
    pub previous: Option<Leg>,
    pub next: Option<Leg>,
    /// As we send it on.
    pub forwarded: Option<Request>,
    /// What the choice of labels on the next link must keep to, after refusals.
    pub constraint: LabelSet,
    pub refusals: u8,
    pub reply: Option<Reply>,
    /// What the fabric has been told, with the number of that change.
    pub connection: Option<(CrossConnect, u64)>,
    pub is_up: bool,
    /// An error that has left it standing, and until when that is news.
    pub warning: Option<(String, Time)>,
    pub refresh_at: Time,
    /// Until it is up, requests are repeated at growing intervals.
    pub retry_interval: Duration,
    /// When to stop waiting for a graceful deletion.
    pub delete_by: Option<Time>,
    /// The one entry in the queue of timers that counts.
    pub wake: Option<Time>,
}

impl Lsp {
    pub(super) fn role(&self) -> Role {
        match (&self.previous, &self.next) {
            (None, _) => Role::Ingress,
            (_, None) => Role::Egress,
            _ => Role::Transit,
        }
    }

    pub(super) fn leg(&self, side: Side) -> Option<&Leg> {
        match side {
            Side::Previous => self.previous.as_ref(),
            Side::Next => self.next.as_ref(),
        }
    }

    pub(super) fn leg_mut(&mut self, side: Side) -> Option<&mut Leg> {
        match side {
            Side::Previous => self.previous.as_mut(),
            Side::Next => self.next.as_mut(),
        }
    }

    pub(super) fn legs(&self) -> impl Iterator<Item = &Leg> {
        self.previous.iter().chain(&self.next)
    }

    /// Whether our request has yet to be answered, or to be answered again.
    pub(super) fn awaits_reply(&self) -> bool {
        self.next.as_ref().is_some_and(|next| self.reply.is_none() || next.is_unconfirmed)
    }

    pub(super) fn deadline(&self) -> Time {
        self.legs()
            .filter_map(|leg| leg.expires)
            .chain(self.delete_by)
            .fold(self.refresh_at, Time::min)
    }
}
