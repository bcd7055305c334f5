//! CR-LDP between two scripted peers, whose bytes follow the figures of RFC 3212 and RFC 3472.

use plesio_control::gmpls::*;
use plesio_control::ldp::wire::{LdpId, MAX_PDU_LEN, Pdu, PduWriter};

use crate::network::intent;
use crate::router::{EAST, OURS, Router, VC_4, WEST};

const NOTIFICATION: u16 = 0x0001;
const MAPPING: u16 = 0x0400;
const REQUEST: u16 = 0x0401;
const WITHDRAW: u16 = 0x0402;
const RELEASE: u16 = 0x0403;
const ABORT: u16 = 0x0404;
/// That of every message from a peer.
const MESSAGE_ID: u32 = 77;
const REFLECT: u32 = 1 << 31;
const FORWARD: u32 = 1 << 30;
const NO_LABEL: u32 = 0x0E;
const UNAVAILABLE: u32 = 0x0400_0005;

type Tlv = (u16, Vec<u8>);

fn tlv(kind: u16, words: &[u32]) -> Tlv {
    (kind, words.iter().flat_map(|word| word.to_be_bytes()).collect())
}

fn emit(tlvs: &[Tlv]) -> Vec<u8> {
    let one = |(kind, value): &Tlv| {
        [&kind.to_be_bytes()[..], &(value.len() as u16).to_be_bytes(), value].concat()
    };
    tlvs.iter().flat_map(one).collect()
}

fn fec() -> Tlv {
    (0x0100, vec![4])
}

fn lsp_id(ingress: u32) -> Tlv {
    tlv(0x0821, &[9, ingress])
}

fn hop(address: u32) -> Tlv {
    tlv(0x0801, &[32, address])
}

fn label_hop(flags: u16, label: u32) -> Tlv {
    (0x0829, [&flags.to_be_bytes()[..], &label.to_be_bytes()].concat())
}

fn route(hops: &[Tlv]) -> Tlv {
    (0x0800, emit(hops))
}

fn rates(peak: f32, committed: f32) -> Tlv {
    tlv(0x0810, &[0, peak.to_bits(), 0, committed.to_bits(), 0, 0])
}

fn status(code: u32, id: u32, kind: u16) -> Tlv {
    (0x0300, [&code.to_be_bytes()[..], &id.to_be_bytes(), &kind.to_be_bytes()].concat())
}

/// From the west, for a VC-4 unless `changes` has a label request and traffic of its own.
fn request(changes: &[Tlv]) -> Vec<Tlv> {
    let has = |kind: u16| changes.iter().any(|it| it.0 == kind);
    let mut tlvs = vec![fec(), lsp_id(WEST), tlv(0x0824, &[0x0564_0000]), tlv(0x0838, &VC_4)];
    tlvs.retain(|(kind, _)| !(has(*kind) || (*kind == 0x0838 && has(0x0810))));
    [&tlvs, changes].concat()
}

fn eastward() -> Tlv {
    route(&[hop(OURS), hop(EAST)])
}

/// One of our messages.
#[derive(Debug)]
struct Said {
    to: u32,
    kind: u16,
    id: u32,
    tlvs: Vec<Tlv>,
}

impl Said {
    fn read(to: u32, pdu: &[u8]) -> Said {
        let half = |bytes: &[u8]| u16::from_be_bytes([bytes[0], bytes[1]]);
        let mut rest = &pdu[18..];
        let mut tlvs = Vec::new();
        while !rest.is_empty() {
            let (value, after) = rest[4..].split_at(half(&rest[2..]).into());
            tlvs.push((half(rest) & 0x3FFF, value.to_vec()));
            rest = after;
        }
        let id = u32::from_be_bytes(pdu[14..18].try_into().unwrap());
        Said { to, kind: half(&pdu[10..]), id, tlvs }
    }

    fn words(&self, kind: u16) -> Vec<u32> {
        let values = self.tlvs.iter().filter(|it| it.0 == kind);
        values.flat_map(|it| it.1.as_chunks().0).map(|word| u32::from_be_bytes(*word)).collect()
    }

    /// A mapping's labels, or a notification's status code.
    fn outcome(&self) -> Result<Vec<u32>, u32> {
        match self.words(0x0300)[..] {
            [code, _] => Err(code ^ FORWARD),
            _ => Ok([self.words(0x0825), self.words(0x0828)].concat()),
        }
    }

    /// The answer to this request. It has no LSPID, which is optional.
    fn mapping(&self, label: Tlv) -> Vec<Tlv> {
        vec![fec(), label, tlv(0x0600, &[self.id])]
    }
}

fn kinds(said: &[Said]) -> Vec<(u32, u16)> {
    said.iter().map(|it| (it.to, it.kind)).collect()
}

struct Lsr(Router);

impl Lsr {
    fn new(link_type: &str) -> Lsr {
        let mut router = Router::new(link_type);
        router.node.has_fabric = false;
        for peer in [WEST, EAST] {
            router.node.handle_session(peer.into(), true, router.now);
        }
        Lsr(router)
    }

    /// With a VC-4 through it, which has timeslot 1 in the west and 3 in the east.
    fn in_transit() -> Lsr {
        let mut lsr = Lsr::new("stm-4");
        let onward = lsr.send(WEST, REQUEST, &request(&[eastward()])).remove(0);
        let back = lsr.send(EAST, MAPPING, &onward.mapping(tlv(0x0825, &[3 << 16]))).remove(0);
        assert_eq!((back.to, back.outcome()), (WEST, Ok(vec![1 << 16])));
        lsr
    }

    /// With its request for a VC-4 to the east.
    fn as_ingress() -> (Lsr, Said) {
        let mut lsr = Lsr::new("stm-4");
        lsr.0.node.set_lsp("a", intent(9, Protocol::CrLdp, "VC-4", &[2]), lsr.0.now);
        let request = lsr.answers().remove(0);
        (lsr, request)
    }

    fn send(&mut self, from: u32, kind: u16, tlvs: &[Tlv]) -> Vec<Said> {
        let message = emit(&[(kind, [&MESSAGE_ID.to_be_bytes()[..], &emit(tlvs)].concat())]);
        let pdu = emit(&[(1, [&from.to_be_bytes()[..], &[0, 0], &message].concat())]);
        for message in Pdu::split_off(&mut &pdu[..], MAX_PDU_LEN).unwrap().unwrap() {
            self.0.node.handle_cr_ldp(from.into(), &message.unwrap(), self.0.now);
        }
        self.answers()
    }

    fn answers(&mut self) -> Vec<Said> {
        let read = |output: Output| {
            let Output::CrLdp { to, message } = output else { return None };
            let mut writer = PduWriter::new(LdpId::of(OURS.into()));
            writer.push(&message);
            Some(Said::read(to.into(), &writer.take()))
        };
        std::iter::from_fn(|| self.0.node.poll_output()).filter_map(read).collect()
    }
}

#[test]
fn each_request_gets_its_labels_or_its_status() {
    let s = |s: u32| s << 16;
    let set =
        |action: u32, labels: &[u32]| tlv(0x0827, &[&[action << 24 | 0x0825], labels].concat());
    let stranger = || hop(0xC633_6409);
    for (changes, expected) in [
        (vec![], Ok(vec![s(1)])),
        (vec![route(&[hop(OURS)]), tlv(0x0820, &[0x0404_0000]), tlv(0x0823, &[0])], Ok(vec![s(1)])),
        (vec![tlv(0x0838, &[0x0600_0000, 2 << 16 | 1, 0, 0])], Ok(vec![s(1), s(2)])),
        (vec![tlv(0x0838, &[0x0600_0000, 0, 0, 0])], Err(UNAVAILABLE)),
        (vec![tlv(0x0838, &[0x0601_0010, 1, 0, 0])], Err(UNAVAILABLE)),
        (vec![tlv(0x0824, &[0x0896_0000])], Err(UNAVAILABLE)),
        (vec![tlv(0x0904, &[s(3)])], Ok(vec![s(3)])),
        (vec![tlv(0x0904, &[s(9)])], Ok(vec![s(1)])),
        (vec![tlv(0x0826, &[s(2)])], Ok(vec![s(2)])),
        (vec![tlv(0x0826, &[s(9)])], Err(NO_LABEL)),
        (vec![set(0, &[s(4), s(9)])], Ok(vec![s(4)])),
        (vec![set(2, &[s(2), s(4)]), set(1, &[s(2)])], Ok(vec![s(3)])),
        (vec![set(3, &[s(1), s(4)])], Err(NO_LABEL)),
        (vec![tlv(0x0835, &[0x12])], Ok(vec![s(1)])),
        (vec![tlv(0x0835, &[0x10])], Err(UNAVAILABLE)),
        (vec![route(&[hop(OURS), hop(EAST), label_hop(1 << 14, s(1))])], Err(0x0400_0001)),
        (vec![route(&[hop(OURS), stranger()])], Err(0x0400_0002)),
        (vec![route(&[label_hop(0, s(1)), hop(OURS)])], Err(0x0400_0002)),
        (vec![route(&[hop(OURS), tlv(0x0801, &[1 << 31 | 32, 0xC633_6409])])], Err(0x0400_0003)),
        (vec![route(&[stranger(), hop(OURS)])], Err(0x0400_0004)),
    ] {
        let mut lsr = Lsr::new("stm-4");
        let [answer] = &lsr.send(WEST, REQUEST, &request(&changes))[..] else { panic!() };
        assert_eq!((answer.to, answer.outcome()), (WEST, expected.clone()), "{changes:x?}");
        let quoted = answer.words(if expected.is_ok() { 0x0600 } else { 0x0300 });
        assert_eq!((quoted.last(), lsr.0.is_clear()), (Some(&MESSAGE_ID), expected.is_err()));
    }
}

#[test]
fn each_kind_of_link_gives_its_kind_of_label() {
    let odu_1 = tlv(0x0838, &[0x0100_0001, 1, 0, 0]);
    for (link, word, traffic, upstream, expected) in [
        ("packet", 0x0101_8847, rates(1e6, 1e6), vec![500], tlv(0x0825, &[32_768])),
        ("fiber", 0x09C8_0000, rates(0.0, 0.0), vec![4711], tlv(0x0825, &[4711])),
        ("lambda", 0x0896_0000, rates(0.0, 0.0), vec![1550], tlv(0x0825, &[1550])),
        ("lambda", 0x0896_0000, rates(0.0, 0.0), vec![7, 14, 11], tlv(0x0828, &[7, 14, 11])),
        ("otu2", 0x0C64_0000, odu_1, vec![3 << 1], tlv(0x0825, &[3 << 1])),
    ] {
        let changes = [tlv(0x0824, &[word]), traffic, tlv(0x0826, &upstream)];
        let answer = Lsr::new(link).send(WEST, REQUEST, &request(&changes)).remove(0);
        assert_eq!(answer.tlvs[..3], [fec(), expected, tlv(0x0600, &[MESSAGE_ID])], "{link}");
    }
}

#[test]
fn an_interface_id_picks_its_link_and_comes_back() {
    for (id, expected) in [(1, Some("west")), (2, Some("west-2")), (3, None)] {
        let mut lsr = Lsr::new("stm-4");
        lsr.0.change_link("west", "west", |link| link.remote_id = Some(1));
        lsr.0.change_link("west", "west-2", |link| {
            link.id = 12;
            link.remote_id = Some(2);
        });
        let interface = tlv(0x082D, &[WEST, 0, 0x0003_000C, WEST, id]);
        let answer = lsr.send(WEST, REQUEST, &request(&[interface])).remove(0);
        let link = lsr.0.node.lsps().pop().map(|lsp| lsp.connection.from.unwrap().link);
        assert_eq!(link.as_deref(), expected);
        assert_eq!(answer.words(0x082D).ends_with(&[0x0003_000C, WEST, id]), link.is_some());
    }
}

#[test]
fn explicit_labels_become_the_label_set_and_the_upstream_label() {
    let hops = [hop(OURS), label_hop(0, 3 << 16), label_hop(1 << 14, 4 << 16), hop(EAST)];
    let changes = [route(&hops), tlv(0x0826, &[1 << 16])];
    for (label, expected) in [(3 << 16, vec![LspState::Up]), (2 << 16, vec![])] {
        let mut lsr = Lsr::new("stm-4");
        let onward = lsr.send(WEST, REQUEST, &request(&changes)).remove(0);
        assert_eq!(onward.tlvs[..3], [fec(), lsp_id(WEST), route(&[hop(EAST)])]);
        assert_eq!(
            [onward.words(0x0827), onward.words(0x0826)],
            [vec![0x0825, 3 << 16], vec![4 << 16]]
        );
        lsr.send(EAST, MAPPING, &onward.mapping(tlv(0x0825, &[label])));
        assert_eq!(lsr.0.states(), expected);
    }
}

#[test]
fn a_refusal_that_names_only_our_request_goes_back_to_the_ingress() {
    let mut lsr = Lsr::new("stm-4");
    let onward = lsr.send(WEST, REQUEST, &request(&[eastward()])).remove(0);
    let refusal = [status(FORWARD | 0x0400_0002, onward.id, REQUEST)];
    assert!(lsr.send(WEST, NOTIFICATION, &refusal).is_empty());
    let [back] = &lsr.send(EAST, NOTIFICATION, &refusal)[..] else { panic!() };
    assert_eq!(
        (back.to, back.outcome(), back.words(0x0300)[1]),
        (WEST, Err(0x0400_0002), MESSAGE_ID)
    );
    assert!(lsr.0.is_clear());
}

#[test]
fn a_refused_upstream_label_gives_way_to_an_acceptable_one() {
    let (mut lsr, first) = Lsr::as_ingress();
    let refusal = [status(NO_LABEL, first.id, REQUEST), tlv(0x082A, &[0x0825, 4 << 16])];
    let second = lsr.send(EAST, NOTIFICATION, &refusal).remove(0);
    assert_eq!([&first, &second].map(|it| it.words(0x0826)), [[1 << 16], [4 << 16]]);
    lsr.send(EAST, MAPPING, &second.mapping(tlv(0x0825, &[4 << 16])));
    assert_eq!((lsr.0.states(), lsr.0.node.links()[0].load), (vec![LspState::Up], 0.25));
}

#[test]
fn a_release_goes_down_and_a_withdrawal_goes_up_and_is_answered() {
    for (from, kind, expected) in [
        (WEST, RELEASE, vec![(EAST, RELEASE)]),
        (EAST, WITHDRAW, vec![(WEST, WITHDRAW), (EAST, RELEASE)]),
        (EAST, RELEASE, vec![]),
    ] {
        let mut lsr = Lsr::in_transit();
        assert_eq!(kinds(&lsr.send(from, kind, &[fec(), lsp_id(WEST)])), expected);
        assert_eq!(lsr.0.is_clear(), !expected.is_empty());
    }
}

#[test]
fn a_mapping_that_nobody_wants_is_released() {
    let mapping = [fec(), tlv(0x0825, &[1 << 16]), tlv(0x0600, &[5]), lsp_id(WEST)];
    assert_eq!(kinds(&Lsr::new("stm-4").send(EAST, MAPPING, &mapping)), [(EAST, RELEASE)]);
}

#[test]
fn administrative_status_is_passed_on_and_reflected() {
    let admin = |bits: u32| [status(0, 0, 0), lsp_id(WEST), tlv(0x082B, &[bits])];
    let mut transit = Lsr::in_transit();
    for (from, to, bits) in [(WEST, EAST, REFLECT | 2), (EAST, WEST, 2)] {
        let passed = transit.send(from, NOTIFICATION, &admin(bits)).remove(0);
        assert_eq!((passed.to, passed.words(0x082B)), (to, vec![bits]));
        assert_eq!(transit.0.states(), [LspState::AdminDown]);
    }
    let mut egress = Lsr::new("stm-4");
    let mapping = egress.send(WEST, REQUEST, &request(&[tlv(0x082B, &[REFLECT | 2])])).remove(0);
    assert_eq!((mapping.words(0x082B), egress.0.states()), (vec![2], vec![LspState::AdminDown]));
    let reflected = egress.send(WEST, NOTIFICATION, &admin(REFLECT)).remove(0);
    assert_eq!((reflected.words(0x082B), egress.0.states()), (vec![0], vec![LspState::Up]));
    assert_eq!(kinds(&egress.send(WEST, NOTIFICATION, &admin(REFLECT | 1))), [(WEST, WITHDRAW)]);
}

#[test]
fn either_end_can_begin_a_graceful_deletion() {
    for is_ours in [true, false] {
        let (mut lsr, request) = Lsr::as_ingress();
        lsr.send(EAST, MAPPING, &request.mapping(tlv(0x0825, &[1 << 16])));
        let last = if is_ours {
            lsr.0.node.remove_lsp("a", lsr.0.now);
            assert_eq!(lsr.answers()[0].words(0x082B), [REFLECT | 1]);
            lsr.send(EAST, WITHDRAW, &[fec(), lsp_id(OURS)])
        } else {
            lsr.send(EAST, NOTIFICATION, &[status(0, 0, 0), lsp_id(OURS), tlv(0x082B, &[1])])
        };
        assert_eq!((kinds(&last), lsr.0.is_clear()), (vec![(EAST, RELEASE)], true));
    }
}

#[test]
fn a_modify_request_puts_a_secondary_lsp_to_use_with_its_label() {
    let mut lsr = Lsr::new("stm-4");
    for (action, protection, state) in [(0, 1 << 31, LspState::Standby), (1, 0, LspState::Up)] {
        let changes = [tlv(0x0821, &[action << 16 | 9, WEST]), tlv(0x0835, &[protection])];
        let answer = lsr.send(WEST, REQUEST, &request(&changes)).remove(0);
        assert_eq!((answer.outcome(), lsr.0.states()), (Ok(vec![1 << 16]), vec![state]));
    }
}

#[test]
fn a_circuit_outlives_its_session_and_must_be_confirmed_in_the_next() {
    for is_confirmed in [true, false] {
        let mut lsr = Lsr::new("stm-4");
        lsr.send(WEST, REQUEST, &request(&[]));
        lsr.0.node.handle_session(WEST.into(), false, lsr.0.now);
        lsr.0.wait(600_000);
        assert_eq!(lsr.0.states(), [LspState::Up]);
        lsr.0.node.handle_session(WEST.into(), true, lsr.0.now);
        if is_confirmed {
            assert_eq!(lsr.send(WEST, REQUEST, &request(&[]))[0].outcome(), Ok(vec![1 << 16]));
        }
        lsr.0.wait(31_000);
        assert_eq!(lsr.0.is_clear(), !is_confirmed);
    }
}

#[test]
fn a_label_alone_names_the_lsp_and_ours_say_which_label_they_mean() {
    let label = |s: u32| tlv(0x0825, &[s << 16]);
    for (from, kind, slot, expected) in [
        (WEST, RELEASE, 1, vec![(RELEASE, 3)]),
        (WEST, RELEASE, 3, vec![]),
        (EAST, WITHDRAW, 3, vec![(WITHDRAW, 1), (RELEASE, 3)]),
        (EAST, WITHDRAW, 2, vec![(RELEASE, 2)]),
    ] {
        let said = Lsr::in_transit().send(from, kind, &[fec(), label(slot)]);
        let said: Vec<_> = said.iter().map(|it| (it.kind, it.words(0x0825)[0] >> 16)).collect();
        assert_eq!(said, expected);
    }
}

#[test]
fn an_abort_is_acknowledged_and_passed_on_unless_it_comes_too_late() {
    let abort = [fec(), tlv(0x0600, &[MESSAGE_ID])];
    assert!(Lsr::in_transit().send(WEST, ABORT, &abort).is_empty());
    let mut lsr = Lsr::new("stm-4");
    let onward = lsr.send(WEST, REQUEST, &request(&[eastward()])).remove(0);
    let said = lsr.send(WEST, ABORT, &abort);
    assert_eq!(kinds(&said), [(WEST, NOTIFICATION), (EAST, ABORT)]);
    assert_eq!([0, 1].map(|it| said[it].words(0x0600)), [[MESSAGE_ID], [onward.id]]);
    assert_eq!(said[0].words(0x0300)[0], 0x15);
    let late = lsr.send(EAST, MAPPING, &onward.mapping(tlv(0x0825, &[3 << 16])));
    assert_eq!((kinds(&late), lsr.0.is_clear()), (vec![(EAST, RELEASE)], true));
}

#[test]
fn traffic_parameters_go_on_as_they_came_and_come_back_if_negotiable() {
    let packets = || tlv(0x0824, &[0x0101_8847]);
    let negotiable =
        tlv(0x0810, &[0x0401_0009, f32::INFINITY.to_bits(), 1, 1e6f32.to_bits(), 2, 3]);
    let passed = [negotiable.clone(), tlv(0x0823, &[1 << 31]), tlv(0x0820, &[0x0302_0000])];
    let mut lsr = Lsr::new("packet");
    let changes = [&[packets(), eastward()], &passed[..]].concat();
    let onward = lsr.send(WEST, REQUEST, &request(&changes)).remove(0);
    assert_eq!(onward.tlvs[3..6], passed);
    let answer = [onward.mapping(tlv(0x0200, &[700])), vec![rates(5e5, 5e5)]].concat();
    assert!(lsr.send(EAST, MAPPING, &answer)[0].tlvs.contains(&rates(5e5, 5e5)));

    let at_egress = |traffic: Tlv| {
        Lsr::new("packet").send(WEST, REQUEST, &request(&[packets(), traffic])).remove(0)
    };
    assert!(at_egress(negotiable.clone()).tlvs.contains(&negotiable));
    assert_eq!(at_egress(rates(1e5, 1e6)).outcome(), Err(0x0400_0006));
}

#[test]
fn our_change_is_marked_as_one_and_its_refusal_leaves_the_lsp() {
    let mut lsr = Lsr::new("stm-4");
    let first = lsr.send(WEST, REQUEST, &request(&[eastward(), tlv(0x0835, &[1 << 31])])).remove(0);
    lsr.send(EAST, MAPPING, &first.mapping(tlv(0x0825, &[3 << 16])));
    let change = request(&[eastward(), tlv(0x0821, &[1 << 16 | 9, WEST])]);
    let second = lsr.send(WEST, REQUEST, &change).remove(0);
    assert_eq!((second.words(0x0821), second.id != first.id), (vec![1 << 16 | 9, WEST], true));
    let said = lsr.send(EAST, NOTIFICATION, &[status(UNAVAILABLE, second.id, REQUEST)]);
    assert_eq!((kinds(&said), lsr.0.states()), (vec![], vec![LspState::Up]));
}

#[test]
fn the_ingress_asks_again_in_a_new_session_and_yields_to_a_higher_node() {
    let (mut lsr, first) = Lsr::as_ingress();
    let crossing = request(&[lsp_id(EAST), tlv(0x0826, &first.words(0x0826))]);
    assert_eq!(lsr.send(EAST, REQUEST, &crossing)[0].outcome(), Ok(vec![1 << 16]));

    let (mut lsr, first) = Lsr::as_ingress();
    lsr.send(EAST, MAPPING, &first.mapping(tlv(0x0825, &[1 << 16])));
    for is_up in [false, true] {
        lsr.0.node.handle_session(EAST.into(), is_up, lsr.0.now);
    }
    let second = lsr.answers().remove(0);
    lsr.send(EAST, MAPPING, &second.mapping(tlv(0x0825, &[1 << 16])));
    lsr.0.wait(60_000);
    assert_eq!((second.tlvs, lsr.0.states()), (first.tlvs, vec![LspState::Up]));
}
