//! Random cuts, restarts, reloads and changes to the host. `make soak` runs it for ten minutes.

use std::time::{Duration, Instant};

use plesio_nic::namespace::Namespace;
use rustix::process::Signal;

use crate::support::*;

const CIRCUITS: usize = 6;
const HOST_CHANGES: usize = 7;

fn config(side: usize, present: [bool; CIRCUITS]) -> String {
    let framed = "type = 'e1'; framing = 'crc4'; cas = true";
    let circuits = [
        e1(side, "a", "id = 1"),
        e1(side, "b", "id = 2; lsp = 'tunnel'; rtp = {}"),
        e1(side, "c", "labels = { in = 99, out = 99 }"),
        circuit(side, "d", framed, "id = 4; mode = 'cesopsn'; timeslots = '1-8'; cas = true"),
        circuit(side, "e", "type = 't1'; clock = 'adaptive'", "id = 5; mode = 'satop'"),
        circuit(side, "f", framed, "id = 6; mode = 'aal1'; timeslots = '1-4'"),
    ];
    let circuits: String = circuits
        .into_iter()
        .zip(present)
        .filter_map(|(text, is_present)| is_present.then_some(text))
        .collect();
    let lsp = ["to = '192.0.2.2'\nsignal = 'packet'", "from = '192.0.2.1'"][side];
    format!(
        "ldp = {{ keepalive = '3s', hello-hold = '3s' }}\ngmpls.refresh = '1s'\n{}[te-link.core]\ntype = 'packet'\nneighbor = '192.0.2.{}'\n[lsp.tunnel]\n{lsp}\n{circuits}",
        head(side, "af-xdp"),
        2 - side
    )
}

/// Anonymous memory in kB, and descriptors.
fn footprint(pe: &Pe) -> (usize, usize) {
    let process = format!("/proc/{}", pe.process.0.id());
    let status = std::fs::read_to_string(format!("{process}/status")).unwrap();
    let memory = status.lines().find_map(|line| line.strip_prefix("RssAnon:")).unwrap();
    (
        memory.trim_end_matches("kB").trim().parse().unwrap(),
        std::fs::read_dir(format!("{process}/fd")).unwrap().count(),
    )
}

fn settle(pes: [&Pe; 2]) {
    for (side, pe) in pes.iter().enumerate() {
        stdout(pe.reload(&config(side, [true; CIRCUITS])));
    }
    for pe in pes {
        pe.wait("every circuit", |report| {
            (0..CIRCUITS).all(|index| {
                report["pseudowires"][index]["state"] == "up"
                    && report["lines"][index]["bert"]["sync"] == true
            })
        });
    }
}

/// Makes one of [`HOST_CHANGES`] changes on one side, and undoes what must not last.
fn change_host(ends: &[Namespace; 2], side: usize, change: usize, number: u8) {
    let address = format!("192.0.2.{}/24 dev core", side + 1);
    let commands = match change {
        0 => {
            ip(&ends[side], "link delete core");
            return link_core(ends, 1 + usize::from(number % 2));
        }
        1 => format!("link set core address 02:00:00:00:0{side}:{number:02x}"),
        2 => "neigh flush all".to_owned(),
        3 => "route delete 192.0.2.0/24; route add 192.0.2.0/24 dev core".to_owned(),
        4 => format!("address delete {address}; address add {address}"),
        5 => "link set core down; link set core name away; link set away name core up".to_owned(),
        _ => "link set core mtu 1400; link set core mtu 1500".to_owned(),
    };
    ip(&ends[side], &commands);
}

fn assert_no_leak(pe: &Pe, before: (usize, usize)) {
    let after = wait_until("the memory and the descriptors", || {
        let after = footprint(pe);
        let is_flat = after.0 < before.0 + 4096 && after.1 <= before.1;
        is_flat.then_some(after).ok_or(format!("{before:?}, then {after:?}"))
    });
    println!("kB and descriptors: {before:?} before, {after:?} after");
}

#[test]
fn a_hundred_changes_to_the_host_leak_nothing() {
    needs!("af-xdp");
    let ends = linked(1);
    let [near, far] =
        [0, 1].map(|side| Pe::start(Some(&ends[side]), &config(side, [true; CIRCUITS])));
    settle([&near, &far]);
    let before = footprint(&near);
    for number in 0..100 {
        change_host(&ends, 0, usize::from(number) % HOST_CHANGES, number);
        near.wait_for("/uplinks/0/state", "up");
    }
    change_host(&ends, 0, 0, 0);
    settle([&near, &far]);
    assert_no_leak(&near, before);
}

#[test]
fn every_circuit_returns_and_nothing_leaks() {
    needs!("af-xdp");
    let setting =
        |name: &str, default| std::env::var(name).map_or(default, |value| value.parse().unwrap());
    let length = Duration::from_secs(setting("PLESIO_SOAK_SECONDS", 10));
    let mut random = fastrand::Rng::with_seed(setting("PLESIO_SOAK_SEED", 1));
    let ends = linked(1);
    let [near, mut far] =
        [0, 1].map(|side| Pe::start(Some(&ends[side]), &config(side, [true; CIRCUITS])));
    settle([&near, &far]);
    let start = Instant::now();
    let before = footprint(&near);
    let mut events = 0;
    while start.elapsed() < length {
        let side = random.usize(..2);
        let pause = Duration::from_millis(random.u64(..4000) >> random.u8(..5));
        match events % 5 {
            0 => {
                ends[side].ip("link set core down").unwrap();
                std::thread::sleep(pause);
                ends[side].ip("link set core up").unwrap();
            }
            1 => {
                far.process.end([Signal::TERM, Signal::KILL][side]);
                far = Pe::start(Some(&ends[1]), &config(1, [true; CIRCUITS]));
            }
            2 | 3 => change_host(&ends, side, random.usize(..HOST_CHANGES), random.u8(..)),
            _ => drop(stdout(
                [&near, &far][side].reload(&config(side, std::array::from_fn(|_| random.bool()))),
            )),
        }
        std::thread::sleep(pause);
        events += random.usize(1..3);
    }
    // The port has one queue again, as it had at first.
    change_host(&ends, 0, 0, 0);
    settle([&near, &far]);
    assert_no_leak(&near, before);
}
