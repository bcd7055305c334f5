//! One signaller between two routers, whose messages the tests write out word by word.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::time::Duration;

use plesio_control::gmpls::rsvp::{Object, Packet};
use plesio_control::gmpls::*;
use plesio_dataplane::Time;

use crate::network::address;

pub(crate) const PATH: u8 = 1;
pub(crate) const RESV: u8 = 2;
pub(crate) const PATH_ERR: u8 = 3;
pub(crate) const RESV_ERR: u8 = 4;
pub(crate) const PATH_TEAR: u8 = 5;
pub(crate) const HELLO: u8 = 20;
/// The router ids, as words.
pub(crate) const WEST: u32 = 0xC000_0201;
pub(crate) const OURS: u32 = 0xC000_0202;
pub(crate) const EAST: u32 = 0xC000_0203;
/// The ends of the two links: theirs and ours.
pub(crate) const WEST_LINK: [u32; 2] = [0x0A00_0101, 0x0A00_0102];
pub(crate) const EAST_LINK: [u32; 2] = [0x0A00_0203, 0x0A00_0202];
pub(crate) const VC_4: [u32; 4] = [0x0600_0000, 1, 0, 0];

pub(crate) fn object(class: u8, kind: u8, words: &[u32]) -> Object {
    Object { class, kind, value: words.iter().flat_map(|word| word.to_be_bytes()).collect() }
}

pub(crate) fn words(packet: &Packet, class: u8) -> Vec<u32> {
    let value = packet.find(class).map_or(&[][..], |object| &object.value);
    value.chunks(4).map(|word| u32::from_be_bytes(word.try_into().unwrap())).collect()
}

pub(crate) fn node(address: u32) -> [u32; 2] {
    [0x0108_0000 | address >> 16, address << 16 | 0x2000]
}

pub(crate) fn loose(address: u32) -> [u32; 2] {
    [node(address)[0] | 1 << 31, node(address)[1]]
}

pub(crate) fn bucket(rate: f32) -> Object {
    let [rate, size, peak] = [rate, 1000.0, f32::INFINITY].map(f32::to_bits);
    object(12, 2, &[7, 0x0100_0006, 0x7F00_0005, rate, size, peak, 20, 1480])
}

/// Replaces the objects of these classes, or adds them.
pub(crate) fn with(mut packet: Packet, objects: &[Object]) -> Packet {
    packet.objects.retain(|old| objects.iter().all(|new| new.class != old.class));
    packet.objects.extend_from_slice(objects);
    packet
}

/// For a VC-4 from the west.
pub(crate) fn sdh_path(egress: u32) -> Packet {
    let objects = vec![
        object(1, 7, &[egress, 9, WEST]),
        object(3, 1, &[WEST, 77]),
        object(5, 1, &[30_000]),
        object(19, 4, &[0x0564_0000]),
        object(11, 7, &[WEST, 1]),
        object(12, 4, &VC_4),
    ];
    Packet { kind: PATH, objects }
}

/// As a router sends it: from its interface's address, and asking for Shared Explicit.
pub(crate) fn plain_path(egress: u32) -> Packet {
    let changes = [
        object(3, 1, &[WEST_LINK[0], 77]),
        object(20, 1, &[node(WEST_LINK[1]), loose(egress)].concat()),
        object(19, 1, &[0x0800]),
        object(207, 7, &[0x0302_0402, 0x7431_0000]),
        bucket(1000.0),
    ];
    with(sdh_path(egress), &changes)
}

/// The east's answer to a Path of ours.
pub(crate) fn resv(path: &Packet, label: Object) -> Packet {
    let objects = vec![
        path.find(1).unwrap().clone(),
        object(3, 1, &[EAST, 0]),
        object(5, 1, &[30_000]),
        object(8, 1, &[0x0A]),
        Object { class: 10, ..path.find(11).unwrap().clone() },
        label,
    ];
    Packet { kind: RESV, objects }
}

#[derive(Debug)]
pub(crate) struct Sent {
    pub packet: Packet,
    pub flags: u8,
    /// The source, the destination, and with Router Alert the next hop.
    pub addresses: (u32, u32, Option<u32>),
}

pub(crate) struct Router {
    pub node: Signaller,
    pub now: Time,
    pub links: BTreeMap<String, LinkConfig>,
    /// The header's flags in what the routers send.
    pub flags: u8,
    pub hellos: Vec<Sent>,
    /// Each connection, and None for each disconnection.
    pub fabric: Vec<Option<CrossConnect>>,
}

impl Router {
    pub(crate) fn new(link_type: &str) -> Router {
        let link =
            |id: u32| LinkConfig::new(link_type.parse().unwrap(), address(id as usize - 1), id);
        let mut router = Router {
            node: Signaller::new(OURS.into(), 0x00AB_CDEF),
            now: Time::ZERO,
            links: [("west".to_owned(), link(1)), ("east".to_owned(), link(3))].into(),
            flags: 0,
            hellos: Vec::new(),
            fabric: Vec::new(),
        };
        router.node.has_fabric = true;
        router.node.reduces_refreshes = true;
        router.change_link("west", "west", |_| {});
        router
    }

    /// Changes a link, or a copy of it.
    pub(crate) fn change_link(
        &mut self,
        old: &str,
        new: &str,
        change: impl FnOnce(&mut LinkConfig),
    ) {
        let mut link = self.links[old].clone();
        change(&mut link);
        self.links.insert(new.to_owned(), link);
        self.node.set_links(&self.links, self.now);
        let adjacency = |to: Ipv4Addr| {
            let [theirs, ours] = if to == address(0) { WEST_LINK } else { EAST_LINK };
            Some(Adjacency::new(ours.into(), theirs.into()))
        };
        self.node.set_host(vec![WEST_LINK[1].into(), EAST_LINK[1].into()], adjacency);
    }

    pub(crate) fn bytes_of(&self, packet: &Packet) -> Vec<u8> {
        let mut bytes = packet.emit();
        bytes[0] |= self.flags;
        bytes[2..4].fill(0);
        bytes
    }

    pub(crate) fn send(&mut self, source: u32, packet: &Packet) -> Vec<Sent> {
        self.node.handle_rsvp(source.into(), &self.bytes_of(packet), self.now);
        self.answers()
    }

    pub(crate) fn greet(&mut self, source: u32, instance: u32, restart: [u32; 2]) -> Vec<Sent> {
        let objects = vec![object(22, 1, &[instance, 0]), object(131, 1, &restart)];
        self.send(source, &Packet { kind: HELLO, objects })
    }

    pub(crate) fn wait(&mut self, millis: u64) -> Vec<Sent> {
        let end = self.now + Duration::from_millis(millis);
        let mut all = Vec::new();
        while let Some(due) = self.node.poll_timeout().filter(|due| *due <= end) {
            self.now = self.now.max(due);
            self.node.handle_timeout(self.now);
            all.extend(self.answers());
        }
        self.now = end;
        all
    }

    pub(crate) fn answers(&mut self) -> Vec<Sent> {
        let mut all = Vec::new();
        while let Some(output) = self.node.poll_output() {
            let (addresses, bytes) = match output {
                Output::Rsvp { to, bytes } => ((OURS, to.into(), None), bytes),
                Output::RsvpDatagram(it) => (
                    (it.source.into(), it.destination.into(), it.alerted_hop.map(u32::from)),
                    it.bytes,
                ),
                Output::Connect { key, change, connection } => {
                    self.fabric.push(Some(*connection));
                    self.node.handle_fabric(key, change, true, self.now);
                    continue;
                }
                _ => {
                    self.fabric.push(None);
                    continue;
                }
            };
            let sent =
                Sent { packet: Packet::parse(&bytes).unwrap(), flags: bytes[0] & 0xF, addresses };
            if sent.packet.kind == HELLO { self.hellos.push(sent) } else { all.push(sent) }
        }
        all
    }

    /// Sets up an LSP through us. Returns our Path and our Resv.
    pub(crate) fn cross(&mut self, path: &Packet, label: Object) -> [Packet; 2] {
        let onward = self.send(WEST, path).remove(0).packet;
        let back = self.send(EAST, &resv(&onward, label)).remove(0).packet;
        assert_eq!((onward.kind, back.kind, self.states()), (PATH, RESV, vec![LspState::Up]));
        [onward, back]
    }

    pub(crate) fn states(&self) -> Vec<LspState> {
        self.node.lsps().iter().map(|lsp| lsp.state).collect()
    }

    pub(crate) fn is_clear(&self) -> bool {
        self.node.links().iter().all(|link| link.lsps == 0 && link.load == 0.0)
    }

    /// The link that a Path gets, or the code and value of its PathErr.
    pub(crate) fn link_for(&mut self, path: &Packet) -> Result<String, (u8, u16)> {
        match words(&self.send(WEST, path)[0].packet, 6)[..] {
            [_, error] => Err(((error >> 16) as u8, error as u16)),
            _ => Ok(self.node.lsps()[0].connection.from.clone().unwrap().link),
        }
    }
}

pub(crate) fn kinds(sent: &[Sent]) -> Vec<u8> {
    sent.iter().map(|it| it.packet.kind).collect()
}
