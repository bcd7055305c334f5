//! Follows each control channel, by RSVP Hellos or the LDP session. While one is lost its circuits
//! stay; when it is back, their state is sent again (RFC 3473, section 9).

use std::net::Ipv4Addr;
use std::time::Duration;

use plesio_dataplane::Time;

use super::channel::Channel;
use super::lsp::Side;
use super::{FIRST_RETRY, Signaller};
use crate::gmpls::rsvp::{self, Hello};
use crate::gmpls::{LinkType, LspKey, Protocol};

const HELLO_INTERVAL: Duration = Duration::from_secs(1);

/// A neighbour is lost after three and a half intervals without a Hello (RFC 3209, section 5.3).
const HELLO_TIMEOUT: Duration = Duration::from_millis(3500);

/// How long a CR-LDP neighbour has to confirm its LSPs, once its session is back.
const RESYNC_TIME: Duration = Duration::from_secs(30);

/// A restart time with no limit: the data plane does not need the control plane (RFC 3473, section
/// 9.1).
const INDEFINITE: u32 = u32::MAX;

/// Between the Paths for a neighbour that recovers, if its recovery time allows.
const RECOVERY_PACE: Duration = Duration::from_millis(10);

impl Signaller {
    pub(super) fn update_channels(&mut self, now: Time) {
        let mut old = std::mem::take(&mut self.channels);
        for link in self.links.values() {
            for protocol in [Protocol::RsvpTe, Protocol::CrLdp] {
                let key = (link.config.neighbor, protocol);
                let next_hello = (protocol == Protocol::RsvpTe).then_some(now);
                let fresh = Channel { next_hello, ..Channel::default() };
                if link.config.speaks(protocol) {
                    let channel = old.remove(&key).unwrap_or(fresh);
                    self.channels.entry(key).or_insert(channel);
                }
            }
        }
    }

    /// The restart time that we announce. Circuits in an external fabric outlive this process, but
    /// packet LSPs end with it.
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

    pub(super) fn handle_hello_timers(&mut self, now: Time) {
        let mut due = Vec::new();
        for ((neighbor, _), channel) in &mut self.channels {
            if channel.next_hello.is_none_or(|time| time > now) {
                continue;
            }
            if channel.is_up && now.since(channel.last_hello) > HELLO_TIMEOUT {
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

    /// `source` and `local` are the Hello's IP source and destination.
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
        let was_up = channel.is_up;
        channel.is_up = true;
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

    fn segments_toward(&self, neighbor: Ipv4Addr, protocol: Protocol) -> Vec<(LspKey, Side)> {
        let lsps = self.lsps.iter().filter(|(key, _)| key.protocol == protocol);
        let segments =
            lsps.flat_map(|(key, lsp)| Side::BOTH.map(|side| (*key, side, lsp.segment(side))));
        segments
            .filter(|(.., segment)| segment.is_some_and(|segment| segment.neighbor == neighbor))
            .map(|(key, side, _)| (key, side))
            .collect()
    }

    /// Sends our state again when a channel is back. An LSP that the neighbour does not confirm in
    /// time is removed, since it must have torn it down or forgotten it.
    fn resynchronize(&mut self, neighbor: Ipv4Addr, protocol: Protocol, now: Time) {
        for (key, side) in self.segments_toward(neighbor, protocol) {
            let Some(lsp) = self.lsps.get_mut(&key) else { continue };
            let has_state = side == Side::Previous || lsp.reply.is_some();
            if let Some(segment) = lsp.segment_mut(side).filter(|_| has_state) {
                let timeout =
                    if protocol == Protocol::CrLdp { RESYNC_TIME } else { segment.lifetime };
                segment.expires = Some(now + timeout);
            }
            if side == Side::Next || protocol == Protocol::RsvpTe {
                self.send_state(key, side, now);
            }
            self.schedule(key);
        }
        self.retry_configured_now(now);
    }

    /// Helps a neighbour that has restarted (RFC 3473, section 9.5.3). If it has kept its
    /// cross-connects, it is told the labels that it gave. Either way, it gets no Resv until it has
    /// sent the Path again.
    fn help_recover(&mut self, neighbor: Ipv4Addr, recovery_time: Duration, now: Time) {
        let segments = self.segments_toward(neighbor, Protocol::RsvpTe);
        let pace = RECOVERY_PACE.min(recovery_time / 2 / (segments.len() as u32).max(1));
        let mut next_path = now;
        for (key, side) in segments {
            let Some(lsp) = self.lsps.get_mut(&key) else { continue };
            let has_state = side == Side::Previous || lsp.reply.is_some();
            if side == Side::Next {
                lsp.retry_interval = FIRST_RETRY;
                lsp.refresh_at = next_path;
                next_path = next_path + pace;
            }
            let Some(segment) = lsp.segment_mut(side) else { continue };
            self.delivery.forget_advertised(segment);
            self.delivery.set_received(key, side, segment, None);
            if has_state {
                segment.is_unconfirmed = true;
                segment.is_recovering = !recovery_time.is_zero();
                segment.expires = Some(now + segment.lifetime.max(recovery_time));
            }
            self.schedule(key);
        }
        self.retry_configured_now(now);
    }
}
