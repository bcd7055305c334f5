//! What this node keeps of an LSP.

use std::net::Ipv4Addr;
use std::time::Duration;

use plesio_dataplane::Time;

use super::{CrossConnect, Intent, Role};
use crate::gmpls::message::{Envelope, Reply, Request};
use crate::gmpls::rsvp::MessageId;
use crate::gmpls::space::Footprint;
use crate::gmpls::{LabelSet, Labels, LspKey};

/// A Path that follows the last one sooner than this is not answered again. Otherwise a neighbour
/// that answers each Resv with a Path would start an endless exchange.
const LEAST_RETRY: Duration = Duration::from_millis(200);

/// Which of an LSP's two segments at this node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Side {
    /// Toward the ingress.
    Previous,
    /// Toward the egress.
    Next,
}

impl Side {
    pub(super) const BOTH: [Side; 2] = [Side::Previous, Side::Next];
}

/// The part of an LSP on one link, between this node and a neighbour.
pub(super) struct Segment {
    pub link: String,
    pub neighbor: Ipv4Addr,
    pub footprint: Footprint,
    /// With Shared Explicit style, the session whose LSPs share their bandwidth.
    pub session: Option<LspKey>,
    /// For the messages that we send on it. Its `hop` is where they go.
    pub envelope: Envelope,
    /// Our Path is addressed to the egress, and the neighbour catches it by its Router Alert.
    pub alerts_routers: bool,
    /// Our id for the link, if the route names it as unnumbered.
    pub unnumbered_id: Option<u32>,
    /// The labels for traffic toward the egress.
    pub downstream_labels: Option<Labels>,
    /// The labels for traffic toward the ingress.
    pub upstream_labels: Option<Labels>,
    /// The single labels that we have taken from the link or, for packets, from the node's pool.
    pub held: Vec<u32>,
    /// When the neighbour's state times out, unless it is refreshed. `None` if it never does.
    pub expires: Option<Time>,
    /// How long that state lasts after each refresh.
    pub lifetime: Duration,
    /// The neighbour has restarted, and has sent nothing for this LSP since.
    pub is_unconfirmed: bool,
    /// It is unconfirmed, and the neighbour has kept its cross-connects.
    pub is_recovering: bool,
    pub advertised: Option<Advertised>,
    /// The MESSAGE_ID of the neighbour's last Path or Resv.
    pub received: Option<MessageId>,
}

impl Segment {
    /// Restarts the state's lifetime, which allows for three lost refreshes (RFC 2205, section
    /// 3.7). CR-LDP's state does not time out.
    pub(super) fn refresh(&mut self, envelope: &Envelope, now: Time) {
        let period = Duration::from_millis(envelope.refresh_ms.unwrap_or(0).max(100).into());
        self.lifetime = period * 21 / 4;
        self.expires = envelope.refresh_ms.map(|_| now + self.lifetime);
        self.envelope.hop = envelope.hop;
        self.is_unconfirmed = false;
        self.is_recovering = false;
    }

    /// Whether a request has come too soon to be a refresh, which means that the neighbour lacks
    /// our reply.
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
    /// As it was received or, at the ingress, made from the config.
    pub request: Request,
    /// `None` at the ingress.
    pub previous: Option<Segment>,
    /// `None` at the egress.
    pub next: Option<Segment>,
    /// The request as we send it to the next node.
    pub forwarded: Option<Request>,
    /// The labels that we may choose on the next link. Each refusal narrows it.
    pub constraint: LabelSet,
    /// How many times the next node has refused our labels.
    pub refusals: u8,
    /// The next node's reply. `None` until it comes, and at the egress.
    pub reply: Option<Reply>,
    /// What the fabric has been told, with the number of that change.
    pub connection: Option<(CrossConnect, u64)>,
    pub is_up: bool,
    /// An error that has not ended the LSP, and until when it is reported.
    pub warning: Option<(String, Time)>,
    pub refresh_at: Time,
    /// Until it is up, requests are repeated at growing intervals.
    pub retry_interval: Duration,
    /// When to stop waiting for a graceful deletion.
    pub delete_by: Option<Time>,
    /// The time of its current entry in the timer queue. Entries with other times are stale.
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

    pub(super) fn segment(&self, side: Side) -> Option<&Segment> {
        match side {
            Side::Previous => self.previous.as_ref(),
            Side::Next => self.next.as_ref(),
        }
    }

    pub(super) fn segment_mut(&mut self, side: Side) -> Option<&mut Segment> {
        match side {
            Side::Previous => self.previous.as_mut(),
            Side::Next => self.next.as_mut(),
        }
    }

    pub(super) fn segments(&self) -> impl Iterator<Item = &Segment> {
        self.previous.iter().chain(&self.next)
    }

    /// Whether our request has yet to be answered, or to be answered again.
    pub(super) fn awaits_reply(&self) -> bool {
        self.next.as_ref().is_some_and(|next| self.reply.is_none() || next.is_unconfirmed)
    }

    pub(super) fn deadline(&self) -> Time {
        self.segments()
            .filter_map(|segment| segment.expires)
            .chain(self.delete_by)
            .fold(self.refresh_at, Time::min)
    }
}

/// The last Path or Resv that we have sent on a segment with a MESSAGE_ID.
#[derive(Clone, Copy)]
pub(super) struct Advertised {
    pub id: u32,
    /// A hash of its objects. A message with the same hash is a refresh, and keeps the id.
    pub digest: u64,
    /// The refresh period that it announced.
    pub refresh: Duration,
    pub is_acknowledged: bool,
    pub refreshed_at: Time,
}

/// An LSP that is configured to start here. It outlives each attempt to signal it.
pub(super) struct ConfiguredLsp {
    pub intent: Intent,
    /// Why the last attempt failed. `None` once one has succeeded.
    pub failure: Option<String>,
    pub retry_at: Time,
    pub backoff: Duration,
}
