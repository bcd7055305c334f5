//! The message ids that we have sent and received, for reliable delivery and summary refreshes (RFC
//! 2961).

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, BinaryHeap, HashMap};
use std::net::Ipv4Addr;

use plesio_dataplane::Time;

use super::lsp::{Advertised, Segment, Side};
use crate::gmpls::LspKey;
use crate::gmpls::rsvp::{Datagram, MessageId};

/// A message that is sent again until it is acknowledged.
pub(super) struct Unacknowledged {
    pub key: LspKey,
    pub neighbor: Ipv4Addr,
    pub datagram: Datagram,
    pub is_tear: bool,
    pub transmissions: u32,
}

#[derive(Default)]
pub(super) struct Delivery {
    last_id: u32,
    /// The state that each of our ids stands for.
    pub advertised: HashMap<u32, (LspKey, Side)>,
    pub unacknowledged: HashMap<u32, Unacknowledged>,
    pub retransmissions: BinaryHeap<Reverse<(Time, u32)>>,
    /// The state that each neighbour's ids stand for. One Resv can be for several LSPs.
    pub received: BTreeMap<(Ipv4Addr, u32), BTreeSet<(LspKey, Side)>>,
    pub next_summary: Option<Time>,
}

impl Delivery {
    pub(super) fn deadline(&self) -> Option<Time> {
        let retransmission = self.retransmissions.peek().map(|Reverse((due, _))| *due);
        retransmission.into_iter().chain(self.next_summary).min()
    }

    /// The next message on this segment gets a new id.
    pub(super) fn forget_advertised(&mut self, segment: &mut Segment) {
        if let Some(Advertised { id, .. }) = segment.advertised.take() {
            self.advertised.remove(&id);
            self.unacknowledged.remove(&id);
        }
    }

    /// Notes the id of the neighbour's last Path or Resv on a segment.
    pub(super) fn set_received(
        &mut self,
        key: LspKey,
        side: Side,
        segment: &mut Segment,
        id: Option<MessageId>,
    ) {
        let old = segment.received;
        segment.received = id;
        if let Some(old) = old
            && let Some(segments) = self.received.get_mut(&(segment.neighbor, old.id))
        {
            segments.remove(&(key, side));
            if segments.is_empty() {
                self.received.remove(&(segment.neighbor, old.id));
            }
        }
        if let Some(new) = id {
            self.received.entry((segment.neighbor, new.id)).or_default().insert((key, side));
        }
    }

    pub(super) fn new_id(&mut self) -> u32 {
        self.last_id = self.last_id.wrapping_add(1);
        self.last_id
    }
}
