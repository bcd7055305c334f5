//! Hellos: when ours are due, and whose we listen to (RFC 5036, section 2.4).

use std::collections::BTreeMap;
use std::fmt::Display;
use std::net::Ipv4Addr;
use std::time::Duration;

use plesio_dataplane::Time;

use super::Settings;
use super::wire::{Fault, Hello, Kind, LdpId, MAX_PDU_LEN, Message, Pdu, PduWriter};

/// The default hold times of Link and Targeted Hellos, in seconds (RFC 5036, section 3.5.2).
const LINK_HOLD: u16 = 15;
const DEFAULT_TARGETED_HOLD: u16 = 45;
const LONGEST_INTERVAL: Duration = Duration::from_secs(5);
/// The least time between two Hellos, when the second is brought forward.
const SHORTEST_INTERVAL: Duration = Duration::from_millis(100);

/// How Hellos travel between us and a neighbour.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum HelloPath {
    /// Unicast to this address (Extended Discovery).
    Targeted(Ipv4Addr),
    /// Multicast to all routers on the interface with this index (Basic Discovery).
    Link(u32),
}

/// A Hello that we accept.
pub(super) struct AcceptedHello {
    /// The address by which the config knows the sender, or else its LSR id.
    pub address: Ipv4Addr,
    pub id: LdpId,
    pub transport: Ipv4Addr,
    pub source: Ipv4Addr,
    pub path: HelloPath,
    pub hold: Duration,
}

/// A Hello that we do not accept.
pub(super) struct RefusedHello {
    /// The addresses by which the config may know its sender.
    pub senders: Vec<Ipv4Addr>,
    /// The end of a sentence about that sender's Hellos.
    pub reason: String,
}

impl AcceptedHello {
    /// `link` is the interface of a multicast datagram.
    pub(super) fn read(
        mut datagram: &[u8],
        source: Ipv4Addr,
        link: Option<u32>,
        settings: &Settings,
    ) -> Result<AcceptedHello, RefusedHello> {
        let unreadable = |detail: &dyn Display| RefusedHello {
            senders: vec![source],
            reason: format!("they can't be read ({detail})"),
        };
        let mut pdu = Pdu::split_off(&mut datagram, MAX_PDU_LEN)
            .map_err(|Fault(status)| unreadable(&status.code))?
            .ok_or_else(|| unreadable(&"cut short"))?;
        let message = pdu.next().transpose().map_err(|Fault(status)| unreadable(&status.code))?;
        let message = message.filter(|message| message.kind == Kind::Hello);
        let (hello, transport) = message
            .and_then(|message| Some((message.hello?, message.transport_address.unwrap_or(source))))
            .ok_or_else(|| unreadable(&"no Hello parameters"))?;
        let id = pdu.sender;
        let refuse =
            |reason: String| Err(RefusedHello { senders: vec![transport, source, id.lsr], reason });

        // A router's id need not be the address of its Hellos, or that of its connection.
        let known = [transport, source, id.lsr]
            .into_iter()
            .filter_map(|name| settings.peers.get_key_value(&name))
            .min_by_key(|(_, peer)| !peer.is_targeted)
            .or_else(|| {
                settings.peers.iter().find(|(_, it)| it.transport_address == Some(transport))
            });
        let (address, peer) =
            known.map_or((id.lsr, Default::default()), |(address, peer)| (*address, *peer));
        let (path, ours, default) = match link {
            None if hello.is_targeted && peer.is_targeted => {
                (HelloPath::Targeted(address), settings.hello_hold, DEFAULT_TARGETED_HOLD)
            }
            Some(link) if !hello.is_targeted && settings.links.contains(&link) => {
                (HelloPath::Link(link), LINK_HOLD, LINK_HOLD)
            }
            None if hello.is_targeted => {
                return refuse(format!(
                    "they come from {source} with the transport address {transport} and the id {}, and none is a `peer`",
                    id.lsr
                ));
            }
            None => return refuse("they lack the targeted bit".to_owned()),
            Some(_) => return refuse("they are not link Hellos on a link of ours".to_owned()),
        };
        if transport.is_unspecified() || transport.is_multicast() || transport.is_broadcast() {
            return refuse(format!("their transport address, {transport}, is no host's"));
        }
        if id.lsr == settings.router_id || transport == settings.router_id {
            return refuse(format!("they have our own router-id, {}", settings.router_id));
        }
        // Anyone can put a peer's id in a Hello, but only the peer can open TCP from its address.
        // So the transport address is fixed where we can know it.
        let is_pinned =
            peer.is_authenticated || (peer.is_targeted && settings.pins_transport_addresses);
        let pinned = peer.transport_address.or(is_pinned.then_some(address));
        if let Some(pinned) = pinned.filter(|pinned| *pinned != transport) {
            return refuse(format!("their transport address is {transport}, and must be {pinned}"));
        }
        let hold = Duration::from_secs(
            ours.min(if hello.hold_time == 0 { default } else { hello.hold_time }).into(),
        );
        Ok(AcceptedHello { address, id, transport, source, path, hold })
    }
}

struct Schedule {
    last: Option<Time>,
    next: Time,
    interval: Duration,
}

/// Sends our Hellos, on a schedule for each targeted peer and each link.
pub(super) struct HelloSender {
    schedules: BTreeMap<HelloPath, Schedule>,
    writer: PduWriter,
}

impl HelloSender {
    pub(super) fn new(router_id: Ipv4Addr) -> HelloSender {
        HelloSender { schedules: BTreeMap::new(), writer: PduWriter::new(LdpId::of(router_id)) }
    }

    pub(super) fn configure(&mut self, settings: &Settings, now: Time) {
        let targeted = settings
            .peers
            .iter()
            .filter(|(_, peer)| peer.is_targeted)
            .map(|(address, _)| HelloPath::Targeted(*address));
        let mut old = std::mem::take(&mut self.schedules);
        for path in targeted.chain(settings.links.iter().copied().map(HelloPath::Link)) {
            let schedule = old.remove(&path).unwrap_or(Schedule {
                last: None,
                next: now,
                interval: LONGEST_INTERVAL,
            });
            self.schedules.insert(path, schedule);
            self.fit_hold_time(path, Duration::from_secs(settings.hello_hold.into()));
        }
    }

    pub(super) fn has(&self, path: HelloPath) -> bool {
        self.schedules.contains_key(&path)
    }

    /// Shortens the interval, if need be, so that three Hellos go in each hold time.
    pub(super) fn fit_hold_time(&mut self, path: HelloPath, hold: Duration) {
        if let Some(schedule) = self.schedules.get_mut(&path) {
            schedule.interval = schedule.interval.min(hold / 3);
            schedule.next = schedule
                .last
                .map_or(schedule.next, |last| schedule.next.min(last + schedule.interval));
        }
    }

    /// Brings the next Hello forward, so that a neighbour that has just started need not wait.
    pub(super) fn send_soon(&mut self, path: HelloPath, now: Time) {
        if let Some(schedule) = self.schedules.get_mut(&path) {
            schedule.next = schedule
                .next
                .min(schedule.last.map_or(now, |last| now.max(last + SHORTEST_INTERVAL)));
        }
    }

    pub(super) fn deadline(&self) -> Option<Time> {
        self.schedules.values().map(|schedule| schedule.next).min()
    }

    pub(super) fn send_due(
        &mut self,
        settings: &Settings,
        now: Time,
        mut send: impl FnMut(HelloPath, Vec<u8>),
    ) {
        for (path, schedule) in
            self.schedules.iter_mut().filter(|(_, schedule)| schedule.next <= now)
        {
            let is_targeted = matches!(path, HelloPath::Targeted(_));
            let mut message = Message::new(Kind::Hello);
            message.hello = Some(Hello {
                hold_time: if is_targeted { settings.hello_hold } else { LINK_HOLD },
                is_targeted,
            });
            message.transport_address = Some(settings.router_id);
            self.writer.push(&message);
            schedule.last = Some(now);
            schedule.next = now + schedule.interval;
            send(*path, self.writer.take());
        }
    }
}
