//! The packet path allocates nothing, with any service and any of these uplinks.

use std::net::{Ipv4Addr, SocketAddrV4};
use std::sync::Arc;
use std::time::Duration;

use plesio_dataplane::*;
use plesio_nic::line::pattern::{Pattern, PatternOptions};
use plesio_nic::uplink::handover::{self, Owners};
use plesio_nic::uplink::{Port, Stamping, memory, socket};

/// Loses some frames and damages others, so that the rarer paths run too.
struct Rough(Box<dyn Uplink>, u32);

impl Uplink for Rough {
    fn reserve(&mut self, len: usize) -> Option<&mut [u8]> {
        self.0.reserve(len)
    }

    fn flush(&mut self) -> bool {
        self.0.flush()
    }

    fn receive(&mut self, deliver: &mut dyn FnMut(&[&[u8]])) -> bool {
        self.0.receive(&mut |burst| {
            for &packet in burst {
                self.1 += 1;
                match self.1 % 9001 {
                    1000 => deliver(&[&packet[..9]]),
                    2000 => deliver(&[packet, packet]),
                    3000 | 5000..6000 => {}
                    _ => deliver(&[packet]),
                }
            }
        })
    }
}

fn allocations(uplink: Box<dyn Uplink>, next_hop: NextHop) -> u64 {
    let format = LineFormat::new(LineType::T1, Framing::Esf, true).unwrap();
    let line_type = format.line_type();
    let timeslots = format.timeslots();
    let cas = format.cas();
    let payloads = [
        Payload::Satop { line_type, bytes: 192, octet_aligned: false },
        Payload::Satop { line_type, bytes: 200, octet_aligned: true },
        Payload::Cesopsn { timeslots, bytes: 192, signalling: Signalling::Packets },
        Payload::Cesopsn {
            timeslots,
            bytes: 192,
            signalling: Signalling::Trunk(CasFraming::T1Esf),
        },
        Payload::Aal1Unstructured { line_type, cells: 3 },
        Payload::Aal1Structured { timeslots, cells: 3, cas },
        Payload::Aal2 {
            trunks: vec![Trunk { timeslots, cid_base: 8 }],
            frames: 8,
            activity: Activity::Always,
            cas,
        },
    ];
    let mut engine = Engine::default();
    let mut now = Time::ZERO;
    let uplink = engine.add_uplink(Box::new(Rough(uplink, 0)));
    // The second kind takes the shortcuts.
    let rtp = Rtp { payload_type: 96, ssrc: 1, frequency: 8000, differential: false };
    let kinds = [(Some(rtp), ClockMode::Adaptive), (None, ClockMode::Internal)];
    let circuits = payloads.iter().flat_map(|payload| kinds.map(|kind| (payload.clone(), kind)));
    for ((payload, (rtp, clock)), id) in circuits.zip(0..) {
        let service = Service::new(payload, rtp, 1400).unwrap();
        let line = PatternOptions::new(Pattern::Prbs15).open(format);
        let treatment = Treatment::default_for(&service, line_type);
        engine.add_line(LineId(id), LineSetup::new(format, clock), line, now).unwrap();
        engine
            .add_pseudowire(
                PseudowireId(id),
                PseudowireSetup::new(service, vec![LineId(id)], treatment, 1),
                now,
            )
            .unwrap();
        engine.set_clock_source(LineId(id), PseudowireId(id));
        let mut forwarding = Forwarding::default();
        forwarding.in_label = Label::new(16 + id);
        forwarding.route =
            Some(Route::new(uplink, next_hop, forwarding.in_label.into_iter().collect()));
        engine.set_forwarding(PseudowireId(id), &forwarding, now);
    }
    let end = now + Duration::from_secs(3);
    let counted = allocation_counter::measure(|| {
        while now < end {
            now = engine.turn(now).unwrap().max(now);
        }
    });
    assert!((0..14).all(
        |id| engine.line_status(LineId(id), now).unwrap().driver.bert.unwrap().bits > 2_000_000
    ));
    counted.count_total
}

const ETHERNET: NextHop =
    NextHop::Ethernet(EthernetHeader { destination: Mac([0; 6]), source: Mac([0; 6]), vlan: None });

#[test]
fn in_memory() {
    let mut loopback = memory::Loopback::default();
    (0..64).for_each(|_| _ = loopback.reserve(1500));
    loopback.receive(&mut |_| {});
    assert_eq!(allocations(Box::new(loopback), ETHERNET), 0);
}

#[test]
fn the_deepest_buffer_and_the_highest_label_take_their_memory_in_small_steps() {
    let mut engine = Engine::default();
    let line_type = LineType::E3;
    let format = LineFormat::new(line_type, Framing::Unframed, false).unwrap();
    let line = PatternOptions::new(Pattern::Prbs15).open(format);
    engine
        .add_line(LineId(0), LineSetup::new(format, ClockMode::Internal), line, Time::ZERO)
        .unwrap();
    let payload = Payload::Satop { line_type, bytes: 1024, octet_aligned: false };
    let service = Service::new(payload, None, 1400).unwrap();
    let mut treatment = Treatment::default_for(&service, line_type);
    treatment.jitter_buffer = *service.jitter_buffers().end();
    let setup = PseudowireSetup::new(service, vec![LineId(0)], treatment, 1);
    let mut forwarding = Forwarding::default();
    forwarding.in_label = Some(Label::MAX);

    let mut steps = Vec::new();
    let mut has_grown = true;
    while has_grown {
        steps.push(allocation_counter::measure(|| has_grown = engine.make_room_for(&setup)));
    }
    steps.push(allocation_counter::measure(|| {
        engine.add_pseudowire(PseudowireId(0), setup, Time::ZERO).unwrap();
        engine.set_forwarding(PseudowireId(0), &forwarding, Time::ZERO);
    }));
    let bytes = steps.iter().map(|step| step.bytes_total);
    assert!(bytes.clone().sum::<u64>() > 8_000_000 && bytes.max() < Some(300_000), "{steps:?}");
}

fn loopback_address() -> SocketAddrV4 {
    SocketAddrV4::new(Ipv4Addr::new(127, fastrand::u8(1..), fastrand::u8(..), 1), socket::UDP_PORT)
}

#[test]
fn over_udp() {
    let address = loopback_address();
    assert_eq!(
        allocations(
            socket::open_udp(address, 1500, 1).unwrap().remove(0).driver,
            NextHop::Udp(address)
        ),
        0
    );
}

/// Sends by the first worker's share, and receives by all.
struct AllShares(Vec<Port>);

impl Uplink for AllShares {
    fn reserve(&mut self, len: usize) -> Option<&mut [u8]> {
        self.0[0].driver.reserve(len)
    }

    fn flush(&mut self) -> bool {
        self.0[0].driver.flush()
    }

    fn receive(&mut self, deliver: &mut dyn FnMut(&[&[u8]])) -> bool {
        let mut is_backlogged = false;
        for share in &mut self.0 {
            is_backlogged |= share.driver.receive(deliver);
        }
        is_backlogged
    }
}

#[test]
fn over_udp_with_a_hand_over() {
    let address = loopback_address();
    let owners = Arc::new(Owners::default());
    for label in 16..30 {
        owners.set(Label::new(label).unwrap(), label as usize % 2);
    }
    let ports = socket::open_udp_marked(address, 0, Stamping::Kernel, 1500, 2).unwrap();
    let shares = handover::share(ports, 2, &owners, 1500).unwrap();
    assert_eq!(allocations(Box::new(AllShares(shares)), NextHop::Udp(address)), 0);
}

#[cfg(feature = "af-xdp")]
#[test]
fn over_af_xdp() {
    use std::io::Write;
    let Ok(namespace) = plesio_nic::namespace::Namespace::new() else {
        assert!(std::env::var_os("CI").is_none(), "this test needs root");
        return writeln!(std::io::stderr(), "SKIPPED over_af_xdp: needs root").unwrap();
    };
    let open = || {
        let interface = plesio_nic::netlink::Netlink::open()?.interface("lo")?;
        let station = plesio_nic::uplink::Station { mac: Mac([0; 6]), vlan: None };
        let mut settings = plesio_nic::uplink::af_xdp::Settings::new(interface.mtu);
        settings.stamping = Stamping::Kernel;
        plesio_nic::uplink::af_xdp::open_with(&interface, station, settings, 1)
    };
    assert_eq!(
        allocations(namespace.enter(|| Ok(open())).unwrap().unwrap().remove(0).driver, ETHERNET),
        0
    );
}
