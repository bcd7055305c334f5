//! A far end whose packets are built byte by byte from the RFCs' figures.

use std::sync::mpsc::{Receiver, Sender, channel};
use std::time::Duration;

use plesio_dataplane::*;

use crate::rig::*;

pub(crate) const L: u16 = 0x0800;
const R: u16 = 0x0400;
const SIGNALLING: u16 = 0x0300;
pub(crate) const FRAME: Duration = Duration::from_micros(125);

struct Inlet(Receiver<Vec<u8>>);

impl Uplink for Inlet {
    fn reserve(&mut self, _: usize) -> Option<&mut [u8]> {
        None
    }

    fn flush(&mut self) -> bool {
        false
    }

    fn receive(&mut self, deliver: &mut dyn FnMut(&[&[u8]])) -> bool {
        self.0.try_iter().for_each(|packet| deliver(&[&packet]));
        false
    }
}

/// Takes the place of the rig's near end.
pub(crate) struct Peer {
    pub(crate) rig: Rig,
    inlet: Sender<Vec<u8>>,
    format: LineFormat,
    pub(crate) sequence: u16,
}

impl Peer {
    /// `source` is what our own customer sends.
    pub(crate) fn new(
        format: LineFormat,
        payload: Payload,
        rtp: Option<Rtp>,
        source: &[u8],
    ) -> Peer {
        let mut rig = Rig::new();
        let (inlet, packets) = channel();
        let service = Service::new(payload, rtp, 1496).unwrap();
        let mut treatment = Treatment::default_for(&service, format.line_type());
        treatment.jitter_buffer = ms(24);
        treatment.on_remote_fault = FaultAction::Ais;
        let mut forwarding = forwarding(ID);
        let signalling_label = Label::new(200).filter(|_| service.is_paired());
        forwarding.signalling_in_label = signalling_label;
        forwarding.signalling_out_label = signalling_label;
        let lines =
            if let Payload::Aal2 { trunks, .. } = service.payload() { trunks.len() } else { 1 };
        let clock = match rtp {
            Some(Rtp { differential: true, .. }) => ClockMode::Differential,
            _ if lines > 1 => ClockMode::Adaptive,
            _ => ClockMode::Internal,
        };
        (0..lines).for_each(|_| rig.far.add_line(format, clock, source.to_vec()));
        let engine = &mut rig.far.engine;
        engine.add_uplink(Box::new(Inlet(packets)));
        let setup =
            PseudowireSetup::new(service, (0..lines as u32).map(LineId).collect(), treatment, 1);
        engine.add_pseudowire(ID, setup, Time::ZERO).unwrap();
        engine.set_forwarding(ID, &forwarding, Time::ZERO);
        (0..lines as u32).for_each(|line| engine.set_clock_source(LineId(line), ID));
        // Every test crosses the number zero.
        Peer { rig, inlet, format, sequence: 0xFFF0 }
    }

    /// `bits` is the first half of the control word. The packet is padded as Ethernet would.
    pub(crate) fn send_as(&self, label: u32, bits: u16, sequence: u16, payload: &[u8]) {
        let entry = (label << 12 | 0x102).to_be_bytes();
        let mut packet =
            [&entry[..], &bits.to_be_bytes(), &sequence.to_be_bytes(), payload].concat();
        packet.resize(packet.len().max(46), 0);
        self.inlet.send(packet).unwrap();
    }

    pub(crate) fn send(&mut self, bits: u16, payload: &[u8]) {
        self.send_as(100, bits, self.sequence, payload);
        self.sequence = self.sequence.wrapping_add(1);
    }

    /// Sends each packet in its time, and lets the last be played.
    pub(crate) fn stream(&mut self, packets: &[(u16, Vec<u8>)], interval: Duration) {
        for (bits, payload) in packets {
            self.send(*bits, payload);
            self.rig.run(interval);
        }
        self.rig.run(ms(13));
    }

    pub(crate) fn assert_clock(&self, line: LineId, ppm: f64) {
        let clock = self.rig.far.engine.clock_status(line, self.rig.now).unwrap();
        assert!((clock.offset_ppm - ppm).abs() < 1.0, "{clock:?}");
    }

    pub(crate) fn column(&self, timeslot: usize) -> Vec<u8> {
        let frames = deframed(self.format, &self.rig.far.played(0));
        frames.iter().map(|(frame, ..)| frame[timeslot]).collect()
    }

    pub(crate) fn last_played(&self) -> (PerTimeslot, Option<PerTimeslot>, Option<Alarm>) {
        deframed(self.format, &self.rig.far.played(0)).pop().unwrap()
    }
}

pub(crate) fn length(payload: &[u8]) -> u16 {
    if payload.len() < 60 { 4 + payload.len() as u16 } else { 0 }
}

fn bits(bytes: &[u8]) -> Vec<u8> {
    bytes.iter().flat_map(|byte| (0..8).rev().map(move |bit| byte >> bit & 1)).collect()
}

/// The last byte is filled up with zeros.
fn packed(bits: &[u8]) -> Vec<u8> {
    let byte = |bits: &[u8]| bits.iter().zip((0..8).rev()).map(|(bit, at)| bit << at).sum();
    bits.chunks(8).map(byte).collect()
}

pub(crate) fn e1(has_cas: bool) -> LineFormat {
    LineFormat::new(LineType::E1, Framing::G704, has_cas).unwrap()
}

pub(crate) fn rtp_header(payload_type: u8, sequence: u16, timestamp: u32, ssrc: u32) -> Vec<u8> {
    let first = 0x8000_0000 | u32::from(payload_type) << 16 | u32::from(sequence);
    [first, timestamp, ssrc].map(u32::to_be_bytes).concat()
}

#[test]
fn satop_is_played_whatever_its_reserved_bits_length_and_padding() {
    use LineType::*;
    for (line_type, bytes, octet_aligned, word) in [
        (E1, 256, false, 0x03C0),
        (E1, 32, false, 36),
        (E1, 32, false, 0),
        (T1, 192, false, 0x0140),
        (T1, 200, true, 0),
        (E3, 1024, false, 0x0280),
        (T3, 1024, false, 0),
    ] {
        let packet_bits = if octet_aligned { 8 * 193 } else { 8 * bytes };
        let source = random_bytes(1, 40 * packet_bits / 8);
        let stream: Vec<u8> = match octet_aligned {
            true => bits(&source).chunks(193).flat_map(packed).collect(),
            false => source.clone(),
        };
        let packets: Vec<_> = stream.chunks(bytes).map(|it| (word, it.to_vec())).collect();
        let payload = Payload::Satop { line_type, bytes, octet_aligned };
        let mut peer = Peer::new(LineFormat::unframed(line_type), payload, None, &source);
        let seconds = packet_bits as f64 / f64::from(line_type.bit_rate());
        peer.stream(&packets, Duration::from_secs_f64(seconds));
        let played = bits(&peer.rig.far.played(0));
        assert!(find(&played, &bits(&source)).is_some(), "{line_type} {bytes}");
        for (ours, (_, payload)) in peer.rig.sent[1].iter().zip(&packets[..39]) {
            assert_eq!(ours[BODY..][..2], length(payload).to_be_bytes());
            assert_eq!(ours[BODY + 4..][..bytes], payload[..]);
        }
    }
}

#[test]
fn lost_invalid_and_foreign_packets_become_all_ones_and_then_raise_r() {
    let payload = satop(LineType::E1).payload().clone();
    let mut peer = Peer::new(LineFormat::unframed(LineType::E1), payload, None, &[0x55; 99_999]);
    let mut expected = Vec::new();
    for number in 0..60 {
        // Each two packets change places.
        let payload = [number ^ 1; 257];
        let (label, word, len) = match number ^ 1 {
            10 => (100, L, 256),
            15 => (100, L | 4, 0),
            20 => (100, 0, 255),
            25 => (100, 0, 257),
            30 => (100, 0x1000, 256),
            35 => (101, 0, 256),
            _ => (100, 0, 256),
        };
        peer.send_as(label, word, u16::from(number ^ 1).wrapping_sub(6), &payload[..len]);
        peer.rig.run(ms(1));
        let is_lost = (10..=35).step_by(5).any(|it| it == number);
        expected.extend([if is_lost { 0xFF } else { number }; 256]);
    }
    let flags = |peer: &Peer| u16::from(peer.rig.sent[1].last().unwrap()[BODY]) << 8;
    assert_eq!((flags(&peer), peer.rig.status().playout), (0, PlayoutState::Normal));
    peer.rig.run(ms(100));
    let played = peer.rig.far.played(0);
    let counters = peer.rig.status().counters;
    let start = find(&played, &expected[512..]).unwrap();
    assert!(played[..start - 512].iter().all(|byte| *byte == 0xFF) && start > 10 * 256);
    assert!(played.ends_with(&[0xFF; 20_000]));
    assert_eq!((flags(&peer), counters.malformed, counters.stray), (R, 2, 1));
}

#[test]
fn a_packet_may_fill_the_mtu_and_no_more() {
    for (rtp, most) in [(None, 1492), (Some(rtp(false)), 1480)] {
        let payload =
            |bytes| Payload::Satop { line_type: LineType::E1, bytes, octet_aligned: false };
        assert!(Service::new(payload(most + 1), rtp, 1496).is_err());
        let mut peer = Peer::new(LineFormat::unframed(LineType::E1), payload(most), rtp, &[]);
        peer.rig.run(ms(10));
        assert_eq!(peer.rig.sent[1][0].len(), 14 + 1500);
    }
}

/// Timeslot `n` has the ABCD bits `n`, or in SF the nearest that two bits can be.
fn abcd(format: LineFormat, timeslot: usize) -> u8 {
    if format.framing() == Framing::Sf { timeslot as u8 % 3 * 0b0101 } else { timeslot as u8 }
}

/// Frames of timeslots 1 to `width` and, with CAS, the nibbles after each multiframe.
fn structures(format: LineFormat, width: usize, frames: &[PerTimeslot]) -> Vec<Vec<u8>> {
    let nibbles = (1..=width).flat_map(|timeslot| bits(&[abcd(format, timeslot)]).split_off(4));
    let signalling = format.cas().map_or(vec![], |_| packed(&nibbles.collect::<Vec<_>>()));
    let len = format.cas().map_or(1, |cas| if cas == CasFraming::E1 { 16 } else { 24 });
    let structure = |frames: &[PerTimeslot]| {
        frames.iter().flat_map(|frame| &frame[1..=width]).chain(&signalling).copied().collect()
    };
    frames.chunks(len).map(structure).collect()
}

pub(crate) fn assert_bundle_is_played(peer: &Peer, width: usize, frames: &[PerTimeslot]) {
    let played = deframed(peer.format, &peer.rig.far.played(0));
    let robbed = u8::from(peer.format.line_type() == LineType::T1);
    let bundle =
        |frame: &PerTimeslot| Vec::from_iter(frame[1..=width].iter().map(|it| it | robbed));
    let sent: Vec<_> = frames[600..1100].iter().map(bundle).collect();
    let heard: Vec<_> = played.iter().map(|(frame, ..)| bundle(frame)).collect();
    let start = find(&heard, &sent).unwrap_or_else(|| panic!("{:?} {width}", peer.format));
    for timeslot in (1..=width).filter(|_| peer.format.cas().is_some()) {
        assert_eq!(played[start + 499].1.unwrap()[timeslot], abcd(peer.format, timeslot));
    }
}

#[test]
fn cesopsn_frames_and_cas_are_played_whole_or_in_fragments() {
    let t1 = |framing| LineFormat::new(LineType::T1, framing, true).unwrap();
    let frames = random_frames(1, 1152);
    for (format, width, per_packet) in [
        (e1(false), 1, 64),
        (e1(false), 4, 32),
        (e1(false), 5, 8),
        (e1(true), 3, 16),
        (e1(true), 4, 4),
        (t1(Framing::Esf), 5, 24),
        (t1(Framing::Esf), 2, 12),
        (t1(Framing::Sf), 3, 8),
    ] {
        let bytes = width * per_packet;
        let structures = structures(format, width, &frames);
        let signalling = format.cas().map_or(Signalling::None, Signalling::Trunk);
        let mut packets = Vec::new();
        if format.cas().is_none() {
            assert_eq!(Payload::default_cesopsn_bytes(width, signalling), bytes);
            packets.extend(structures.chunks(per_packet).map(|frames| (0, frames.concat())));
        }
        for structure in structures.iter().filter(|_| format.cas().is_some()) {
            let count = structure.len() / bytes;
            for index in 0..count {
                let is_last = index == count - 1;
                let end = if is_last { structure.len() } else { (index + 1) * bytes };
                let fragment = u16::from(index > 0) << 7 | u16::from(!is_last) << 6;
                packets.push((fragment, structure[index * bytes..end].to_vec()));
            }
        }
        let payload = Payload::Cesopsn { timeslots: (1..=width).collect(), bytes, signalling };
        let mut peer = Peer::new(format, payload, None, &[]);
        // The first that we see is not the start of a multiframe.
        peer.stream(&packets[1..], FRAME * per_packet as u32);
        assert_bundle_is_played(&peer, width, &frames);
    }
}

#[test]
fn signalling_packets_have_their_own_numbers_type_and_source_in_both_directions() {
    for (signalling, label) in [(Signalling::Packets, 100), (Signalling::Paired, 200)] {
        let payload = Payload::Cesopsn { timeslots: (1..=2).collect(), bytes: 16, signalling };
        let source = framed(e1(true), &mut random_frames(1, 2000), |_| [5; 32]);
        let mut peer = Peer::new(e1(true), payload, Some(rtp(false)), &source);
        for number in 0..100 {
            let header = rtp_header(100, peer.sequence, 19_440 * number, 7);
            peer.send(32, &[header, vec![0x33; 16]].concat());
            if number == 50 {
                // One copy only, and with an end bit, a volume and a duration.
                let events = vec![144 + 9, 0x8A, 1, 2, 144 + 3, 0, 0xFF, 0xFF];
                let body = [rtp_header(120, 7777, 0, 99), events].concat();
                peer.send_as(label, SIGNALLING | 24, 7777, &body);
            }
            peer.rig.run(ms(1));
        }
        let (frame, abcd, _) = peer.last_played();
        assert_eq!((frame[1], &abcd.unwrap()[1..3]), (0x33, &[9, 3][..]));
        for (flags, payload_type, ssrc) in [(0, 100, 7), (3, 101, 8)] {
            let ours = &peer.rig.sent[1].iter().rfind(|it| it[BODY] == flags).unwrap()[BODY..];
            let sequence = u16::from_be_bytes([ours[2], ours[3]]);
            let timestamp = u32::from_be_bytes(*ours[8..].first_chunk().unwrap());
            assert_eq!(ours[4..16], rtp_header(payload_type, sequence, timestamp, ssrc));
        }
    }
}

/// The C bit and the count, with their CRC and parity.
fn cell_header(c: bool, count: usize) -> u8 {
    [0x00, 0x17, 0x2D, 0x3A, 0x4E, 0x59, 0x63, 0x74][count % 8] ^ if c { 0x8B } else { 0 }
}

#[test]
fn aal1_cells_are_played_from_any_count_and_with_residual_timestamps() {
    let source = random_bytes(1, 47 * 90);
    let cell =
        |(data, count): (&[u8], usize)| [&[cell_header(count % 4 == 1, count)], data].concat();
    let cells: Vec<_> = source.chunks(47).zip(5..).map(cell).collect();
    let payload = Payload::Aal1Unstructured { line_type: LineType::E1, cells: 3 };
    let mut peer = Peer::new(LineFormat::unframed(LineType::E1), payload, None, &[]);
    let packets: Vec<_> = cells.chunks(3).map(|cells| (0, cells.concat())).collect();
    peer.stream(&packets, FRAME * 3 * 47 / 32);
    assert!(find(&peer.rig.far.played(0), &source).is_some());

    let frames = random_frames(1, 1280);
    for (format, width, per_packet) in [(e1(false), 5, 1), (e1(true), 3, 1), (e1(true), 15, 8)] {
        let structures = structures(format, width, &frames);
        let len = structures[0].len();
        let stream = structures.concat();
        let mut at = 2;
        let mut cells = Vec::new();
        let mut has_pointed = false;
        while at + 47 <= stream.len() {
            let count = cells.len() % 8;
            let distance = (len - at % len) % len;
            has_pointed &= count != 0;
            let points = !has_pointed && count % 2 == 0 && (distance <= 93 || count == 6);
            let offset = if distance <= 93 { distance as u8 } else { 127 };
            let mut cell = vec![cell_header(points, count)];
            cell.extend(points.then_some(offset | (offset.count_ones() as u8) << 7));
            cell.extend(&stream[at..][..48 - cell.len()]);
            at += 47 - usize::from(points);
            has_pointed |= points;
            cells.push(cell);
        }
        let timeslots = (1..=width).collect();
        let payload = Payload::Aal1Structured { timeslots, cells: per_packet, cas: format.cas() };
        let mut peer = Peer::new(format, payload, None, &[]);
        let packets: Vec<_> =
            cells[3..].chunks_exact(per_packet).map(|it| (0, it.concat())).collect();
        peer.stream(&packets, FRAME * (1280 * per_packet) as u32 / cells.len() as u32);
        assert_bundle_is_played(&peer, width, &frames);
    }
}

#[test]
fn an_aal1_packet_with_rtp_is_read_by_either_length() {
    for (word, cells) in [(0, 1), (52, 1), (L | 4, 0), (L | 16, 0)] {
        let payload = Payload::Aal1Unstructured { line_type: LineType::E1, cells: 1 };
        let mut peer =
            Peer::new(LineFormat::unframed(LineType::E1), payload, Some(rtp(false)), &[]);
        for count in 0..300 {
            let cell = [&[cell_header(false, count)][..], &[0x33; 47]].concat();
            peer.send(word, &[rtp_header(100, peer.sequence, 0, 7), cell.repeat(cells)].concat());
            peer.rig.run(FRAME * 47 / 32);
        }
        let status = peer.rig.status();
        assert_eq!((status.counters.malformed, status.remote.fault), (0, cells == 0));
        assert!(peer.rig.far.played(0).ends_with(&[[0xFF, 0x33][cells]; 1000]));
    }
}

#[test]
fn differential_timestamps_may_start_anywhere() {
    let payload = satop(LineType::E1).payload().clone();
    let mut peer = Peer::new(LineFormat::unframed(LineType::E1), payload, Some(rtp(true)), &[]);
    let seconds = 0.001 / (1.0 + 100e-6);
    for number in 0..=60_000 {
        let ticks = (f64::from(number) * seconds * 19_440_000.0) as u32;
        let header = rtp_header(100, peer.sequence, ticks.wrapping_add(0xFFF0_0000), 7);
        peer.send(0, &[header, vec![0x33; 256]].concat());
        peer.rig.run(Duration::from_secs_f64(seconds));
    }
    peer.assert_clock(LINE, 100.0);
}

#[test]
fn a_far_ends_faults_are_timed_into_alarms_and_errored_seconds() {
    let payload = satop(LineType::E1).payload().clone();
    let mut peer = Peer::new(LineFormat::unframed(LineType::E1), payload, None, &[]);
    let mut monitor = Monitor::default();
    let mut alarms = Vec::new();
    for second in 0..20 {
        for number in 0..1000 {
            let is_short = (2..5).contains(&second) && number == 500;
            peer.send(0, &vec![0x33; if is_short { 255 } else { 256 }]);
            peer.rig.run(ms(1));
        }
        monitor.observe(&peer.rig.status(), &Thresholds::default(), 0);
        alarms.extend((!monitor.alarms().is_empty()).then_some(second));
    }
    assert_eq!((alarms, monitor.total().es), ((4..14).collect(), 3));
    peer.rig.far.engine.remove_pseudowire(ID);
    peer.stream(&vec![(0, vec![0x33; 256]); 100], ms(1));
    assert!(peer.rig.far.played(0).ends_with(&[0xFF; 20_000]));
}
