//! The cost of each service for a packet, and of each framer and kernel for a frame.

use std::hint::black_box;
use std::time::{Duration, Instant};

use criterion::{Criterion, criterion_group, criterion_main};
use plesio::Rig;
use plesio_dataplane::*;
use plesio_nic::line::pattern::{Pattern, PatternOptions};
use plesio_nic::uplink::memory::Loopback;

/// The time for `count` units of work, of which each call does as many as it returns.
fn time_of(count: u64, mut work: impl FnMut() -> f64) -> Duration {
    let start = Instant::now();
    let mut done = 0.0;
    while done < count as f64 {
        done += work();
    }
    start.elapsed().mul_f64(count as f64 / done)
}

/// To send one packet and play one, at 1,008 circuits. On a framed line that includes the pattern line's own framer.
fn packet(
    criterion: &mut Criterion,
    name: &str,
    setup: LineSetup,
    payload: Payload,
    rtp: Option<Rtp>,
) {
    let service = Service::new(payload, rtp, 1500).unwrap();
    let header = EthernetHeader { destination: Mac([0; 6]), source: Mac([0; 6]), vlan: None };
    let line = || PatternOptions::new(Pattern::Prbs15).open(setup.format);
    let uplinks = vec![Box::new(Loopback::default()) as Box<dyn Uplink>];
    let mut rig = Rig::new(1008, (setup, &service), line, uplinks, header).unwrap();
    while rig.elapsed() < Duration::from_millis(100) {
        rig.step();
    }
    criterion.bench_function(&format!("packet/{name}"), |bencher| {
        bencher.iter_custom(|packets| time_of(packets, || rig.step()))
    });
    rig.verify().unwrap();
}

fn clocks(criterion: &mut Criterion) {
    let line_type = LineType::E1;
    let format = LineFormat::unframed(LineType::E1);
    let rtp = Rtp { payload_type: 96, ssrc: 0, frequency: 19_440_000, differential: true };
    for (name, clock, rtp) in [
        ("satop-e1", ClockMode::Internal, None),
        ("satop-e1-adaptive", ClockMode::Adaptive, None),
        ("satop-e1-differential", ClockMode::Differential, Some(rtp)),
    ] {
        let payload = Payload::Satop { line_type, bytes: 256, octet_aligned: false };
        packet(criterion, name, LineSetup::new(format, clock), payload, rtp);
    }
}

fn services(criterion: &mut Criterion) {
    let framed = |cas: bool| LineFormat::new(LineType::E1, Framing::Crc4, cas).unwrap();
    let line_type = LineType::E1;
    let t1 = LineType::T1;
    let timeslots = framed(true).timeslots();
    let cesopsn = |signalling: Signalling| Payload::Cesopsn { timeslots, bytes: 240, signalling };
    for (name, format, payload) in [
        (
            "satop-t1-octet-aligned",
            LineFormat::unframed(t1),
            Payload::Satop { line_type: t1, bytes: 200, octet_aligned: true },
        ),
        (
            "aal1-unstructured",
            LineFormat::unframed(line_type),
            Payload::Aal1Unstructured { line_type, cells: 5 },
        ),
        ("cesopsn", framed(false), cesopsn(Signalling::None)),
        ("cesopsn-cas", framed(true), cesopsn(Signalling::Trunk(CasFraming::E1))),
        (
            "aal1-structured",
            framed(false),
            Payload::Aal1Structured { timeslots, cells: 5, cas: None },
        ),
        (
            "aal2",
            framed(false),
            Payload::Aal2 {
                trunks: vec![Trunk { timeslots, cid_base: 8 }],
                frames: 8,
                activity: Activity::Always,
                cas: None,
            },
        ),
    ] {
        packet(criterion, name, LineSetup::new(format, ClockMode::Internal), payload, None);
    }
}

fn framers(criterion: &mut Criterion) {
    use {Framing::*, LineType::*};
    for (name, line_type, framing, cas) in [
        ("g704", E1, G704, false),
        ("crc4", E1, Crc4, false),
        ("crc4-cas", E1, Crc4, true),
        ("sf", T1, Sf, false),
        ("esf-cas", T1, Esf, true),
    ] {
        let format = LineFormat::new(line_type, framing, cas).unwrap();
        let mut framer = Framer::new(format);
        let mut deframer = Deframer::new(format);
        let mut block = Block::default();
        let mut signal = Vec::new();
        let mut frames: Vec<PerTimeslot> =
            (0..96).map(|_| std::array::from_fn(|_| fastrand::u8(..))).collect();
        let mut transmit = || {
            signal.clear();
            frames
                .chunks_mut(BLOCK_FRAMES)
                .for_each(|block| framer.emit(black_box(block), &mut signal));
            96.0
        };
        (0..2).for_each(|_| _ = transmit());
        criterion.bench_function(&format!("frame/transmit-{name}"), |bencher| {
            bencher.iter_custom(|count| time_of(count, &mut transmit))
        });
        let mut receive = || {
            for piece in signal.chunks(format.frame_bits()) {
                deframer.input(piece.len()).copy_from_slice(piece);
                while deframer.next_block(black_box(&mut block)) {}
            }
            96.0
        };
        (0..20).for_each(|_| _ = receive());
        criterion.bench_function(&format!("frame/receive-{name}"), |bencher| {
            bencher.iter_custom(|count| time_of(count, &mut receive))
        });
        assert_eq!(deframer.alarm(), None);
    }
}

/// For a block of eight frames.
fn kernels(criterion: &mut Criterion) {
    let selection = Selection::new("1-15,17-31".parse().unwrap());
    let mut frames = [[7; 32]; BLOCK_FRAMES];
    let mut bytes = Vec::new();
    for kernels in Kernels::available() {
        criterion.bench_function(
            &format!("block/gather-and-scatter/{}", kernels.name()),
            |bencher| {
                bencher.iter(|| {
                    bytes.clear();
                    kernels.gather(&selection, black_box(&frames), &mut bytes);
                    kernels.scatter(&selection, black_box(&bytes), &mut frames);
                })
            },
        );
        let count = || kernels.count_errors(black_box(frames.as_flattened()), &[9; 256], 0xFE);
        criterion.bench_function(&format!("block/count-errors/{}", kernels.name()), |bencher| {
            bencher.iter(count)
        });
    }
}

criterion_group! {
    name = all;
    config = Criterion::default().warm_up_time(Duration::from_millis(300)).measurement_time(Duration::from_secs(1)).nresamples(5000);
    targets = clocks, services, framers, kernels
}
criterion_main!(all);
