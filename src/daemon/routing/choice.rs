//! Picks among a peer's next hops, and keeps the last good one until a better one is ready.
//!
//! The kernel forgets routes and neighbours for a moment when an operator or a routing daemon
//! replaces them. The router on the wire is still there, and a circuit must not notice.

use std::net::IpAddr;
use std::time::Duration;

use plesio_dataplane::{Mac, NextHop, Time};

use super::Hop;

/// How long the gateway in use may go unresolved, or without its route, before a lesser one is
/// taken. ARP tries for 3 s.
const PATIENCE: Duration = Duration::from_secs(3);

#[derive(Clone, Debug)]
pub(super) struct Candidate {
    pub uplink: usize,
    pub gateway: IpAddr,
    /// That of its route.
    pub prefix_len: u8,
    /// Or why it is not ready.
    pub hop: Result<Hop, String>,
}

/// What the kernel's tables say of one peer.
#[derive(Clone, Debug, Default)]
pub(super) struct Survey {
    /// The next hops that routes give, the best first.
    pub routed: Vec<Candidate>,
    /// One that no route gives: the peer itself, if it answers on the link.
    pub guess: Option<Candidate>,
    /// Why there are no routed ones.
    pub reason: String,
    /// A route forbids sending, so that no earlier next hop may be kept.
    pub is_forbidden: bool,
}

struct Kept {
    hop: Hop,
    gateway: IpAddr,
    prefix_len: u8,
    is_guess: bool,
    confirmed_at: Time,
}

#[derive(Default)]
pub(super) struct Choice(Option<Kept>);

impl Choice {
    pub(super) fn uplink(&self) -> Option<usize> {
        self.0.as_ref().map(|kept| kept.hop.uplink)
    }

    /// `source` gives our address toward a hop that can still be used.
    pub(super) fn choose(
        &mut self,
        survey: Survey,
        source: impl Fn(&Hop) -> Option<Mac>,
        now: Time,
    ) -> Result<Hop, String> {
        if let Some(hop) = self.last_good(&source).filter(|_| self.awaits_its_route(&survey, now)) {
            return Ok(hop);
        }
        for candidate in &survey.routed {
            if let Some(hop) = self.adopt(candidate, false, now) {
                return Ok(hop);
            }
            let is_in_doubt = self.0.as_ref().is_some_and(|kept| {
                (kept.hop.uplink, kept.gateway) == (candidate.uplink, candidate.gateway)
                    && now.since(kept.confirmed_at) < PATIENCE
            });
            if let Some(hop) = self.last_good(&source).filter(|_| is_in_doubt) {
                return Ok(hop);
            }
        }
        let first_fault = survey.routed.into_iter().find_map(|candidate| candidate.hop.err());
        let reason = first_fault.unwrap_or(survey.reason);
        if survey.is_forbidden {
            self.0 = None;
            return Err(reason);
        }
        // A router may answer ARP on the peer's behalf, so a guess is no better than what was known.
        let last_good = self.last_good(&source);
        let may_guess = last_good.is_none() || self.0.as_ref().is_some_and(|kept| kept.is_guess);
        let guess = survey.guess.filter(|_| may_guess);
        if let Some(hop) = guess.and_then(|guess| self.adopt(&guess, true, now)) {
            return Ok(hop);
        }
        let Some(hop) = last_good else { return Err(reason) };
        Ok(Hop {
            warning: Some(format!("{reason} (packets still go to the last good next hop)")),
            ..hop
        })
    }

    /// A route that is deleted and added again lays bare, for a moment, a wider route or a blackhole.
    fn awaits_its_route(&self, survey: &Survey, now: Time) -> bool {
        let Some(kept) = &self.0 else { return false };
        let is_wider = survey.routed.first().is_some_and(|best| best.prefix_len < kept.prefix_len);
        (is_wider || survey.is_forbidden) && now.since(kept.confirmed_at) < PATIENCE
    }

    fn adopt(&mut self, candidate: &Candidate, is_guess: bool, now: Time) -> Option<Hop> {
        let hop = candidate.hop.clone().ok()?;
        let Candidate { gateway, prefix_len, .. } = *candidate;
        self.0 = Some(Kept { hop: hop.clone(), gateway, prefix_len, is_guess, confirmed_at: now });
        Some(hop)
    }

    fn last_good(&self, source: impl Fn(&Hop) -> Option<Mac>) -> Option<Hop> {
        let mut hop = self.0.as_ref()?.hop.clone();
        let source = source(&hop)?;
        let NextHop::Ethernet(header) = &mut hop.next_hop else { return None };
        header.source = source;
        Some(hop)
    }
}

#[cfg(test)]
mod tests {
    use plesio_dataplane::EthernetHeader;
    use proptest::prelude::*;

    use super::*;

    /// One of two uplinks, each with its own router. The first has the better route.
    #[derive(Clone, Copy, Debug)]
    struct Port {
        is_up: bool,
        has_route: bool,
        has_neighbour: bool,
        prefix_len: u8,
    }

    const WHOLE: Port = Port { is_up: true, has_route: true, has_neighbour: true, prefix_len: 32 };

    fn choose(choice: &mut Choice, ports: [Port; 2], millis: u64) -> Result<Hop, String> {
        let candidate = |uplink: usize| {
            let header = EthernetHeader {
                destination: Mac([uplink as u8; 6]),
                source: Mac([9; 6]),
                vlan: None,
            };
            let next_hop = NextHop::Ethernet(header);
            let hop = Hop { uplink, next_hop, router: None, labels: Vec::new(), warning: None };
            let hop = ports[uplink].has_neighbour.then_some(hop).ok_or("ARP".to_owned());
            Candidate {
                uplink,
                gateway: [10, 0, uplink as u8, 1].into(),
                prefix_len: ports[uplink].prefix_len,
                hop,
            }
        };
        let routed = (0..2).filter(|&at| ports[at].is_up && ports[at].has_route).map(candidate);
        let survey =
            Survey { routed: routed.collect(), reason: "no route".to_owned(), ..Survey::default() };
        let source = |hop: &Hop| ports[hop.uplink].is_up.then_some(Mac([9; 6]));
        choice.choose(survey, source, Time::ZERO + Duration::from_millis(millis))
    }

    proptest! {
        #[test]
        fn a_hop_is_lost_only_with_its_uplink_and_each_doubt_is_told(steps in prop::collection::vec(any::<[[bool; 3]; 2]>(), 1..40)) {
            let mut choice = Choice::default();
            let mut in_use: Option<usize> = None;
            for (step, flags) in (0..).zip(steps) {
                let ports = flags.map(|[is_up, has_route, has_neighbour]| Port { is_up, has_route, has_neighbour, ..WHOLE });
                let ready = ports.iter().position(|it| it.is_up && it.has_route && it.has_neighbour);
                let hop = choose(&mut choice, ports, step * 4000).ok();
                let expected = ready.or(in_use.filter(|uplink| ports[*uplink].is_up));
                prop_assert_eq!(hop.as_ref().map(|hop| hop.uplink), expected);
                prop_assert!(hop.is_none_or(|hop| hop.warning.is_some() == ready.is_none()));
                in_use = expected.or(in_use);
            }
        }
    }

    #[test]
    fn a_default_route_is_taken_at_once_only_if_the_port_is_down() {
        let mut choice = Choice::default();
        let default = Port { prefix_len: 0, ..WHOLE };
        let deleted = Port { has_route: false, ..WHOLE };
        let down = Port { is_up: false, ..WHOLE };
        let uplinks = [(WHOLE, 0), (deleted, 10), (deleted, 3100), (WHOLE, 3200), (down, 3210)]
            .map(|(port, millis)| choose(&mut choice, [port, default], millis).unwrap().uplink);
        assert_eq!(uplinks, [0, 0, 1, 0, 1]);
    }

    #[test]
    fn a_flushed_neighbour_is_waited_for_and_a_dead_one_is_left() {
        let mut choice = Choice::default();
        let silent = [Port { has_neighbour: false, ..WHOLE }, WHOLE];
        let uplinks =
            [([WHOLE; 2], 0), (silent, 10), (silent, 2900), (silent, 3100), ([WHOLE; 2], 3200)]
                .map(|(ports, millis)| choose(&mut choice, ports, millis).unwrap().uplink);
        assert_eq!(uplinks, [0, 0, 0, 1, 0]);
    }
}
