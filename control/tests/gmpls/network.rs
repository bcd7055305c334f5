//! A chain of signallers. CR-LDP messages cross as bytes too.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::time::Duration;

use plesio_control::gmpls::*;
use plesio_control::ldp::wire::{LdpId, MAX_PDU_LEN, Pdu, PduWriter};
use plesio_dataplane::Time;

pub(crate) const BOTH: [Protocol; 2] = [Protocol::RsvpTe, Protocol::CrLdp];

pub(crate) fn address(node: usize) -> Ipv4Addr {
    Ipv4Addr::new(192, 0, 2, node as u8 + 1)
}

pub(crate) fn intent(id: u16, protocol: Protocol, name: &str, route: &[usize]) -> Intent {
    let mut intent =
        Intent::new(id, protocol, address(*route.last().unwrap()), name.parse().unwrap());
    intent.route = route.iter().map(|node| Hop::strict(address(*node))).collect();
    intent
}

pub(crate) struct Network {
    pub nodes: Vec<Signaller>,
    pub links: Vec<BTreeMap<String, LinkConfig>>,
    pub now: Time,
    /// The node that can't be reached.
    pub isolated: Option<usize>,
    pub failing_fabric: Option<usize>,
    /// Whether each node reduces refreshes, from its next restart.
    pub reducing: Vec<bool>,
    pub connections: Vec<Vec<CrossConnect>>,
    pub rsvp: Vec<(usize, rsvp::Packet)>,
}

impl Network {
    /// Each node has the links `west` and `east`, as far as it has neighbours.
    pub(crate) fn chain(link_types: &[&str]) -> Network {
        let mut links = vec![BTreeMap::new(); link_types.len() + 1];
        for (west, link_type) in link_types.iter().enumerate() {
            links[west].insert(
                "east".to_owned(),
                LinkConfig::new(link_type.parse().unwrap(), address(west + 1), 2),
            );
            links[west + 1].insert(
                "west".to_owned(),
                LinkConfig::new(link_type.parse().unwrap(), address(west), 1),
            );
        }
        let nodes = (0..links.len()).map(|node| Signaller::new(address(node), 1)).collect();
        let connections = vec![Vec::new(); links.len()];
        let mut network = Network {
            nodes,
            links,
            now: Time::ZERO,
            isolated: None,
            failing_fabric: None,
            reducing: Vec::new(),
            connections,
            rsvp: Vec::new(),
        };
        (0..network.nodes.len()).for_each(|node| network.restart(node));
        network.run(1);
        network
    }

    pub(crate) fn restart(&mut self, node: usize) {
        self.nodes[node] = Signaller::new(address(node), fastrand::u32(..));
        self.connections[node] = Vec::new();
        self.nodes[node].has_fabric = true;
        self.nodes[node].reduces_refreshes = self.reducing.get(node) == Some(&true);
        self.nodes[node].set_links(&self.links[node], self.now);
        self.set_sessions(node, true);
    }

    pub(crate) fn set_sessions(&mut self, node: usize, is_up: bool) {
        self.isolated = (!is_up).then_some(node);
        for other in (0..self.nodes.len()).filter(|other| other.abs_diff(node) == 1) {
            self.nodes[node].handle_session(address(other), is_up, self.now);
            self.nodes[other].handle_session(address(node), is_up, self.now);
        }
    }

    pub(crate) fn change_link(
        &mut self,
        node: usize,
        name: &str,
        change: impl FnOnce(&mut LinkConfig),
    ) {
        change(self.links[node].get_mut(name).unwrap());
        self.nodes[node].set_links(&self.links[node], self.now);
    }

    pub(crate) fn add(&mut self, node: usize, name: &str, intent: Intent) {
        self.nodes[node].set_lsp(name, intent, self.now);
    }

    fn carry(&mut self, from: usize, output: Output) {
        let now = self.now;
        let index = |to: Ipv4Addr| usize::from(to.octets()[3]) - 1;
        match output {
            // A damaged RSVP_HOP draws an answer to nobody.
            Output::Rsvp { to, .. } if !(0..self.nodes.len()).any(|node| address(node) == to) => {}
            Output::Rsvp { to, .. } | Output::CrLdp { to, .. }
                if self.isolated.is_some_and(|node| node == from || node == index(to)) => {}
            Output::Rsvp { to, bytes } => {
                self.rsvp.extend(
                    Some((from, rsvp::Packet::parse(&bytes).unwrap()))
                        .filter(|(_, packet)| packet.kind != 20),
                );
                self.nodes[index(to)].handle_rsvp(address(from), &bytes, now);
            }
            Output::CrLdp { to, message } => {
                let mut writer = PduWriter::new(LdpId::of(address(from)));
                writer.push(&message);
                let message = Pdu::split_off(&mut &writer.take()[..], MAX_PDU_LEN)
                    .unwrap()
                    .unwrap()
                    .next()
                    .unwrap()
                    .unwrap();
                self.nodes[index(to)].handle_cr_ldp(address(from), &message, now);
            }
            Output::Connect { key, change, connection } => {
                self.connections[from].push(*connection);
                self.nodes[from].handle_fabric(key, change, self.failing_fabric != Some(from), now);
            }
            Output::Disconnect(connection) => {
                let place = self.connections[from]
                    .iter()
                    .position(|known| *known == *connection)
                    .expect("it was connected");
                self.connections[from].remove(place);
            }
            other => panic!("{other:?}"),
        }
    }

    pub(crate) fn run(&mut self, seconds: u64) {
        let end = self.now + Duration::from_secs(seconds);
        for _ in 0..1_000_000 {
            // One from each node in turn, so that messages cross.
            let outputs: Vec<_> = self
                .nodes
                .iter_mut()
                .enumerate()
                .filter_map(|(node, signaller)| Some((node, signaller.poll_output()?)))
                .collect();
            if outputs.is_empty() && self.now == end {
                return;
            } else if outputs.is_empty() {
                self.now = self
                    .nodes
                    .iter()
                    .filter_map(Signaller::poll_timeout)
                    .fold(end, Time::min)
                    .max(self.now);
                self.nodes.iter_mut().for_each(|node| node.handle_timeout(self.now));
            }
            outputs.into_iter().for_each(|(from, output)| self.carry(from, output));
        }
        panic!("the signallers never fall quiet");
    }

    pub(crate) fn up_counts(&self) -> Vec<usize> {
        self.nodes
            .iter()
            .map(|node| node.lsps().iter().filter(|lsp| lsp.state == LspState::Up).count())
            .collect()
    }

    pub(crate) fn is_clear(&self) -> bool {
        self.connections.iter().all(Vec::is_empty)
            && self
                .nodes
                .iter()
                .flat_map(Signaller::links)
                .all(|link| link.load == 0.0 && link.lsps == 0)
    }

    /// Whether both ends of each link have the same picture of it.
    pub(crate) fn agrees(&self) -> bool {
        let ends = |node: usize, pick: fn(&CrossConnect) -> &Option<Termination>, link: &str| {
            let all = self.connections[node]
                .iter()
                .filter_map(|each| Some(((each.ingress, each.id), pick(each).clone()?)));
            all.filter(|(_, end)| end.link == link)
                .map(|(id, end)| (id, [end.rx, end.tx]))
                .collect::<BTreeMap<_, _>>()
        };
        (1..self.nodes.len()).all(|east| {
            let flipped = |ends: BTreeMap<_, [Option<Labels>; 2]>| {
                ends.into_iter().map(|(id, [rx, tx])| (id, [tx, rx])).collect::<BTreeMap<_, _>>()
            };
            ends(east - 1, |each| &each.to, "east")
                == flipped(ends(east, |each| &each.from, "west"))
                && ends(east - 1, |each| &each.from, "east")
                    == flipped(ends(east, |each| &each.to, "west"))
        })
    }
}
