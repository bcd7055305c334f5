//! Control channels. While one is lost its circuits stay; when it is back, their state is sent
//! again (RFC 3473, section 9).

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::time::Duration;

use plesio_dataplane::Time;

use super::lsp::Side;
use super::{FIRST_RETRY, Signaller};
use crate::gmpls::rsvp::{self, Hello};
use crate::gmpls::{LinkType, LspKey, Protocol};

const HELLO_INTERVAL: Duration = Duration::from_secs(1);
/// RFC 3209 waits three and a half intervals.
const HELLO_PATIENCE: Duration = Duration::from_millis(3500);
/// For a neighbour to confirm its LSPs, once it is back.
const RESYNC_TIME: Duration = Duration::from_secs(30);
/// As a restart time, it says that the data plane does not need the control plane.
const INDEFINITE: u32 = u32::MAX;
/// Between the Paths for a neighbour that recovers, if its recovery time allows.
const RECOVERY_PACE: Duration = Duration::from_millis(10);

#[derive(Default)]
pub(super) struct Channel {
    pub is_up: bool,
    /// Until when its LSPs outlive it. A neighbour that sends no Hellos has plain soft state.
    pub held_until: Option<Time>,
    /// The flag of its last message.
    pub reduces_refreshes: bool,
    pub last_message: Time,
    next_hello: Option<Time>,
    last_hello: Time,
    /// A router may greet us from several addresses, with another instance for each.
    instances: BTreeMap<Ipv4Addr, u32>,
    /// The one of them that we follow.
    hello_source: Option<Ipv4Addr>,
    restart_time: Duration,
}

impl Channel {
    pub(super) fn deadline(&self) -> Option<Time> {
        self.next_hello
    }
}

impl Signaller {
    pub(super) fn update_channels(&mut self, now: Time) {
        let mut old = std::mem::take(&mut self.channels);
        for link in self.links.values() {
            for protocol in [Protocol::RsvpTe, Protocol::CrLdp] {
                let key = (link.config.neighbor, protocol);
                let next_hello = (protocol == Protocol::RsvpTe).then_some(now);
                let fresh = Channel { next_hello, ..Channel::default() };
                if link.config.speaks(protocol) {
                    self.channels.entry(key).or_insert(old.remove(&key).unwrap_or(fresh));
                }
            }
        }
    }

    /// Only a fabric's circuits outlive this process. Packets end in it.
    fn own_restart_ms(&self, neighbor: Ipv4Addr) -> u32 {
        let links = self.links.values().map(|link| &link.config);
        let mut toward = links.filter(|link| link.neighbor == neighbor);
        if self.has_fabric && toward.all(|link| link.link_type != LinkType::Packet) {
            return INDEFINITE;
        }
        self.restart_time.as_millis().min((INDEFINITE - 1).into()) as u32
    }

    /// Whether we wait for a silent neighbour, which then gets no refreshes.
    pub(super) fn is_restarting(&self, neighbor: Ipv4Addr, now: Time) -> bool {
        self.channels.get(&(neighbor, Protocol::RsvpTe)).is_some_and(|channel| {
            channel.held_until.is_some_and(|until| until > now)
                && channel.last_message == channel.last_hello
        })
    }

    pub(super) fn watch_channels(&mut self, now: Time) {
        let mut due = Vec::new();
        for ((neighbor, _), channel) in &mut self.channels {
            if channel.next_hello.is_none_or(|time| time > now) {
                continue;
            }
            if channel.is_up && now.since(channel.last_hello) > HELLO_PATIENCE {
                channel.is_up = false;
                channel.held_until = Some(now + channel.restart_time);
                channel.last_message = channel.last_hello;
            }
            channel.next_hello = Some(now + HELLO_INTERVAL);
            let source = channel.hello_source.filter(|_| channel.is_up);
            let instance = source.and_then(|source| channel.instances.get(&source));
            due.push((*neighbor, instance.copied().unwrap_or(0)));
        }
        for (neighbor, instance) in due {
            let hello = rsvp::hello(true, [self.instance, instance], self.own_restart_ms(neighbor));
            self.send_once(self.node, neighbor, &hello);
        }
    }

    /// `source` and `local` are the addresses between which it has come.
    pub(super) fn handle_hello(
        &mut self,
        neighbor: Ipv4Addr,
        source: Ipv4Addr,
        local: Ipv4Addr,
        hello: Hello,
        now: Time,
    ) {
        if hello.is_request {
            let instances = [self.instance, hello.instance];
            self.send_once(
                local,
                source,
                &rsvp::hello(false, instances, self.own_restart_ms(neighbor)),
            );
        }
        let Some(channel) = self.channels.get_mut(&(neighbor, Protocol::RsvpTe)) else { return };
        // RFC 3209, section 5.3: neither of these shows that the neighbour hears us.
        if hello.instance == 0 || (!hello.is_request && hello.reflected != self.instance) {
            return;
        }
        let has_restarted = channel.instances.get(&source).is_some_and(|it| *it != hello.instance);
        if has_restarted {
            channel.instances.clear();
        }
        channel.instances.insert(source, hello.instance);
        if channel.is_up && channel.hello_source != Some(source) && !has_restarted {
            return;
        }
        let was_up = std::mem::replace(&mut channel.is_up, true);
        let (restart_ms, recovery_ms) = hello.restart.unwrap_or_default();
        channel.held_until = None;
        channel.last_hello = now;
        channel.hello_source = Some(source);
        channel.restart_time = match restart_ms {
            INDEFINITE => Duration::MAX,
            millis => Duration::from_millis(millis.into()),
        };
        if has_restarted {
            self.help_recover(neighbor, Duration::from_millis(recovery_ms.into()), now);
        } else if !was_up {
            self.resynchronize(neighbor, Protocol::RsvpTe, now);
        }
    }

    /// Call it whenever an LDP session comes up or goes down.
    pub fn handle_session(&mut self, peer: Ipv4Addr, is_up: bool, now: Time) {
        let Some(channel) = self.channels.get_mut(&(peer, Protocol::CrLdp)) else { return };
        channel.is_up = is_up;
        channel.held_until = (!is_up).then_some(now + Duration::MAX);
        if is_up {
            self.resynchronize(peer, Protocol::CrLdp, now);
        }
    }

    fn legs_toward(&self, neighbor: Ipv4Addr, protocol: Protocol) -> Vec<(LspKey, Side)> {
        let lsps = self.lsps.iter().filter(|(key, _)| key.protocol == protocol);
        let legs = lsps.flat_map(|(key, lsp)| Side::BOTH.map(|side| (*key, side, lsp.leg(side))));
        legs.filter(|(.., leg)| leg.is_some_and(|leg| leg.neighbor == neighbor))
            .map(|(key, side, _)| (key, side))
            .collect()
    }

    /// What the neighbour does not confirm in time, it has torn down or forgotten.
    fn resynchronize(&mut self, neighbor: Ipv4Addr, protocol: Protocol, now: Time) {
        for (key, side) in self.legs_toward(neighbor, protocol) {
            let Some(lsp) = self.lsps.get_mut(&key) else { continue };
            let has_state = side == Side::Previous || lsp.reply.is_some();
            if let Some(leg) = lsp.leg_mut(side).filter(|_| has_state) {
                let patience = if protocol == Protocol::CrLdp { RESYNC_TIME } else { leg.lifetime };
                leg.expires = Some(now + patience);
            }
            if side == Side::Next || protocol == Protocol::RsvpTe {
                self.send_state(key, side, now);
            }
            self.schedule(key);
        }
        self.hasten_wishes(now);
    }

    /// Section 9.5.3. A neighbour that has kept its cross-connects is told the labels that it gave.
    /// Whether it has or not, it gets no Resv until it has sent the Path again.
    fn help_recover(&mut self, neighbor: Ipv4Addr, recovery_time: Duration, now: Time) {
        let legs = self.legs_toward(neighbor, Protocol::RsvpTe);
        let pace = RECOVERY_PACE.min(recovery_time / 2 / (legs.len() as u32).max(1));
        let mut next_path = now;
        for (key, side) in legs {
            let Some(lsp) = self.lsps.get_mut(&key) else { continue };
            let has_state = side == Side::Previous || lsp.reply.is_some();
            if side == Side::Next {
                lsp.retry_interval = FIRST_RETRY;
                lsp.refresh_at = next_path;
                next_path = next_path + pace;
            }
            let Some(leg) = lsp.leg_mut(side) else { continue };
            self.delivery.forget_advertised(leg);
            self.delivery.set_received(key, side, leg, None);
            if has_state {
                leg.is_unconfirmed = true;
                leg.is_recovering = !recovery_time.is_zero();
                leg.expires = Some(now + leg.lifetime.max(recovery_time));
            }
            self.schedule(key);
        }
        self.hasten_wishes(now);
    }
}
