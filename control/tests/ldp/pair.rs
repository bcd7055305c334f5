//! Two agents, joined by a network without delay.

use std::net::Ipv4Addr;
use std::time::Duration;

use plesio_control::ldp::wire::{MAX_PDU_LEN, Message, Pdu};
use plesio_control::ldp::*;
use plesio_dataplane::*;

pub(crate) const ADDRESSES: [Ipv4Addr; 2] =
    [Ipv4Addr::new(192, 0, 2, 1), Ipv4Addr::new(192, 0, 2, 2)];
pub(crate) const ID: PwId = PwId::Number(100);

pub(crate) fn label(value: u32) -> Label {
    Label::new(value).unwrap()
}

pub(crate) fn service(payload: Payload) -> Service {
    Service::new(payload, None, 1496).unwrap()
}

pub(crate) fn satop(line_type: LineType, bytes: usize) -> Service {
    service(Payload::Satop { line_type, bytes, octet_aligned: false })
}

pub(crate) fn cesopsn(timeslots: usize, bytes: usize, signalling: Signalling) -> Service {
    service(Payload::Cesopsn { timeslots: (1..=timeslots).collect(), bytes, signalling })
}

pub(crate) fn settings(side: usize) -> Settings {
    let mut settings = Settings::new(ADDRESSES[side]);
    let mut peer = Peer::default();
    peer.is_targeted = true;
    settings.peers.insert(ADDRESSES[1 - side], peer);
    settings
}

pub(crate) fn config(id: PwId, service: Service, own_label: u32) -> PseudowireConfig {
    let mut config = PseudowireConfig::new(id, service.clone(), label(own_label), own_label);
    config.signalling_label = service.is_paired().then_some(label(own_label + 1));
    config
}

pub(crate) fn messages(mut bytes: &[u8]) -> Vec<Message> {
    std::iter::from_fn(|| Pdu::split_off(&mut bytes, MAX_PDU_LEN).unwrap())
        .flatten()
        .map(Result::unwrap)
        .collect()
}

pub(crate) struct Pair {
    pub agents: [Agent; 2],
    pub now: Time,
    pub is_cut: bool,
    pub sent: [Vec<Message>; 2],
    connection: Option<[ConnectionId; 2]>,
}

impl Pair {
    pub(crate) fn new(settings: impl Fn(usize) -> Settings) -> Pair {
        let agents = [0, 1].map(|side| Agent::new(settings(side), Time::ZERO));
        Pair { agents, now: Time::ZERO, is_cut: false, sent: Default::default(), connection: None }
    }

    pub(crate) fn with_services(services: [Service; 2]) -> Pair {
        let mut pair = Pair::new(settings);
        services
            .into_iter()
            .enumerate()
            .for_each(|(side, service)| pair.set(side, service, 1000 * (side as u32 + 1)));
        pair.run(1);
        pair
    }

    pub(crate) fn set(&mut self, side: usize, service: Service, own_label: u32) {
        self.agents[side].remove_pseudowire(ADDRESSES[1 - side], &ID);
        self.agents[side].add_pseudowire(
            ADDRESSES[1 - side],
            &config(ID, service, own_label),
            self.now,
        );
    }

    pub(crate) fn bindings(&self) -> [Binding; 2] {
        [0, 1].map(|side| self.agents[side].binding(ADDRESSES[1 - side], &ID))
    }

    pub(crate) fn out_labels(&self) -> [Option<u32>; 2] {
        self.bindings().map(|binding| binding.out_label.map(Label::value))
    }

    pub(crate) fn break_connection(&mut self) {
        for (agent, connection) in
            self.agents.iter_mut().zip(self.connection.take().into_iter().flatten())
        {
            agent.handle_closed(connection, "reset", self.now);
        }
    }

    fn carry(&mut self, from: usize, action: Action) {
        let to = 1 - from;
        let now = self.now;
        let far_end = |connection| {
            self.connection.filter(|ends| ends[from] == connection).map(|ends| ends[to])
        };
        match action {
            _ if self.is_cut => {}
            Action::SendHello { pdu, .. } => {
                self.agents[to].handle_hello(&pdu, ADDRESSES[from], None, now)
            }
            Action::Connect { connection, .. } => {
                let mut ends = [connection; 2];
                ends[to] = self.agents[to].handle_accepted(ADDRESSES[from], now);
                self.connection = Some(ends);
                self.agents[from].handle_connected(connection);
            }
            Action::Send { connection, bytes } => {
                self.sent[from].extend(messages(&bytes));
                if let Some(far_end) = far_end(connection) {
                    self.agents[to].handle_data(far_end, &bytes, now);
                }
            }
            Action::Close { connection } => {
                if let Some(far_end) = far_end(connection) {
                    self.agents[to].handle_closed(far_end, "closed", now);
                }
            }
            _ => {}
        }
    }

    pub(crate) fn run(&mut self, seconds: u64) {
        self.run_watching(seconds, |_| {});
    }

    pub(crate) fn run_watching(&mut self, seconds: u64, mut watch: impl FnMut(&Pair)) {
        let end = self.now + Duration::from_secs(seconds);
        for _ in 0..100_000 {
            if let Some((from, action)) =
                (0..2).find_map(|side| Some((side, self.agents[side].poll_action()?)))
            {
                self.carry(from, action);
            } else if self.now == end {
                return;
            } else {
                self.now = self
                    .agents
                    .iter()
                    .filter_map(Agent::poll_timeout)
                    .fold(end, Time::min)
                    .max(self.now);
                self.agents.iter_mut().for_each(|agent| agent.handle_timeout(self.now));
            }
            watch(self);
        }
        panic!("the agents never fall quiet");
    }
}
