mod sockets;
mod timestamps;

use rustix::process::Signal;

use crate::support::*;

#[test]
fn all_eight_types_run_over_af_xdp_beside_the_kernels_own_traffic() {
    needs!("af-xdp", "ping");
    let services = [
        ("type = 'e1'", "mode = 'satop'; rtp = { payload-type = 99, ssrc = 5 }", 0x11),
        ("type = 't1'", "mode = 'satop'; octet-aligned = true", 0x12),
        ("type = 'e3'", "mode = 'satop'", 0x13),
        ("type = 't3'", "mode = 'satop'", 0x14),
        (
            "type = 'e1'; framing = 'crc4'; cas = true",
            "mode = 'cesopsn'; timeslots = '1-3'; signalling = 'paired'",
            0x15,
        ),
        (
            "type = 't1'; framing = 'esf'; cas = true",
            "mode = 'aal1'; timeslots = '2,4,9'; cas = true",
            0x16,
        ),
        (
            "type = 'e1'; framing = 'g704'; cas = true",
            "mode = 'cesopsn'; cas = true; payload-bytes = 240",
            0x17,
        ),
        ("type = 'j1'; framing = 'sf'", "mode = 'aal2'; timeslots = '1-12'; rtp = true", 0x18),
    ];
    let ends = linked(4);
    let config = |side: usize| {
        let circuits = services.iter().map(|(line, service, id)| {
            circuit(side, &format!("c{id}"), line, &format!("{service}; id = {}", 2 * id))
        });
        head(side, "af-xdp") + &circuits.collect::<String>()
    };
    let pes = [0, 1].map(|side| Pe::start(Some(&ends[side]), &config(side)));
    for (pe, (line, (.., pw_type))) in
        pes.iter().flat_map(|pe| services.iter().enumerate().map(move |each| (pe, each)))
    {
        assert_eq!(
            pe.carry(line, 20_000),
            0,
            "line {line}: {:#}\n{}",
            pe.show()["pseudowires"][line],
            pe.log()
        );
        let report = pe.wait_for(&format!("/pseudowires/{line}/state"), "up");
        assert_eq!(
            (&report["pseudowires"][line]["pw_type"], &report["uplinks"][0]["mode"]),
            (&(*pw_type).into(), &"copy".into())
        );
    }
    assert!(run_in(&ends[0], "ping", "-c 1 -W 30 192.0.2.2").contains("1 received"));
    assert!(
        stdout(pes[0].ask("show")).contains("CESoPSN 30x64k +CAS")
            && stdout(pes[0].ask("show pw c17")).contains("underruns")
    );
}

#[test]
fn a_killed_daemon_leaves_nothing_and_its_successor_takes_over() {
    needs!("af-xdp");
    let ends = linked(1);
    let config = |side: usize| head(side, "af-xdp") + &e1(side, "a", "id = 1");
    let [near, mut far] = [0, 1].map(|side| Pe::start(Some(&ends[side]), &config(side)));
    for _ in 0..2 {
        assert_eq!(far.carry(0, 100_000), 0);
        assert!(run_in(&ends[1], "ip", "link show core").contains("xdp"));
        far.process.end(Signal::KILL);
        far = Pe::start_in(far.folder, Some(&ends[1]), &config(1));
    }
    near.wait_for("/pseudowires/0/state", "up");
    far.process.end(Signal::KILL);
    near.wait_for("/pseudowires/0/state", "down");
    wait_until("the program to go", || {
        Some(run_in(&ends[1], "ip", "link show core"))
            .filter(|link| !link.contains("xdp"))
            .ok_or(String::new())
    });
}

#[test]
fn the_next_hop_is_resolved_and_followed_and_tags_and_tunnels_are_taken_off() {
    needs!("af-xdp");
    let ends = linked(1);
    let config = |side, driver| {
        head(side, driver)
            + "vlan = 7\n"
            + &e1(side, "a", "labels = { in = 50, out = 50, tunnel = [0, 900] }")
    };
    let near = Pe::start(Some(&ends[0]), &config(0, "af-xdp"));
    let mut far = Pe::start(Some(&ends[1]), &config(1, "af-packet"));
    assert_eq!([near.carry(0, 100_000), far.carry(0, 100_000)], [0, 0]);
    assert!(far.process.end(Signal::TERM).success() && !far.folder.path("pe.sock").exists());
    ends[1].ip("link set core address 02:00:00:00:00:77").unwrap();
    ends[0].ip("neigh flush all").unwrap();
    assert_eq!(Pe::start(Some(&ends[1]), &config(1, "af-xdp")).carry(0, 100_000), 0);
    ends[1].ip("address flush dev core").unwrap();
    ends[0].ip("neigh flush all").unwrap();
    near.wait("the reason", |report| {
        report["pseudowires"][0]["reason"]
            .as_str()
            .is_some_and(|reason| reason.contains("does not answer ARP"))
    });
}

#[test]
fn tshark_reads_our_mpls_in_udp() {
    needs!("root", "tshark", "ethtool");
    let ends = linked(1);
    // After a pause, a circuit's packets leave as a run, which veth would pass on whole.
    for end in &ends {
        run_in(end, "ethtool", "-K core tx off");
    }
    let [near, far] = [0, 1].map(|side| {
        Pe::start(
            Some(&ends[side]),
            &(head(side, "udp") + &e1(side, "a", "labels = { in = 50, out = 50 }")),
        )
    });
    assert_eq!(sniff(&ends[1], near.folder.path("wire.pcap"), || far.carry(0, 100_000)), 0);
    let rows = near.folder.tshark(
        "-r wire.pcap -d mpls.label==50,pwsatopcw",
        "udp.srcport >= 49152 && !icmp",
        "udp.dstport mpls.label pwsatop.payload.len",
    );
    assert!(rows.len() > 10 && rows.iter().all(|row| row == "6635 50 256"), "{rows:?}");
}

#[test]
fn cutting_either_protected_path_loses_no_bit() {
    needs!("af-xdp");
    let ends = linked(1);
    ends[0].link(&ends[1], "spare", ["198.51.100.1/24", "198.51.100.2/24"], 1).unwrap();
    let config = |side: usize| {
        let spare =
            format!("[uplink.spare]\ninterface = 'spare'\nnext-hop = '198.51.100.{}'\n", 2 - side);
        head(side, "af-xdp")
            + &spare
            + &e1(side, "a", "labels = { in = 50, out = 50 }; protection = { uplink = 'spare' }")
    };
    let [_near, far] = [0, 1].map(|side| Pe::start(Some(&ends[side]), &config(side)));
    for (path, link) in ["core", "spare"].into_iter().enumerate() {
        far.wait("both paths", |report| {
            report["pseudowires"][0]["protection"]["paths"]
                .as_array()
                .unwrap()
                .iter()
                .all(|path| path["receiving"] == true)
        });
        far.carry(0, 1_000_000);
        ends[0].ip(&format!("link set {link} down")).unwrap();
        far.wait_for(&format!("/pseudowires/0/protection/paths/{path}/receiving"), false);
        assert_eq!(far.carry(0, 2_000_000), 0);
        ends[0].ip(&format!("link set {link} up")).unwrap();
    }
    assert_eq!(far.show()["pseudowires"][0]["protection"]["covered"], true);
}

#[test]
fn a_50_ppm_source_is_recovered_between_live_daemons() {
    needs!("af-xdp");
    let ends = linked(1);
    let config = |side: usize| {
        head(side, "af-xdp")
            + &circuit(
                side,
                "a",
                ["type = 'e1'; ppm = 50", "type = 'e1'; clock = 'adaptive'"][side],
                "mode = 'satop'; id = 1",
            )
    };
    let [_near, far] = [0, 1].map(|side| Pe::start(Some(&ends[side]), &config(side)));
    // How soon it dares to say "locked" depends on the host's noise, so that is tested in virtual time.
    let reading = || {
        let line = &far.show()["lines"][0];
        (
            line["bert"]["bits"].as_f64().unwrap() / 2.048e6,
            line["clock"]["phase_s"].as_f64().unwrap(),
        )
    };
    wait_until("ten seconds at the source's rate", || {
        let before = reading();
        let _ = far.carry(0, 20_480_000);
        let after = reading();
        let ppm = 1e6 * (after.1 - before.1) / (after.0 - before.0);
        ((ppm - 50.0).abs() < 1.0).then_some(()).ok_or(format!("{ppm} ppm"))
    });
    assert_eq!(far.carry(0, 1), 0);
}

#[test]
fn workers_share_the_lines_and_hand_over_each_others_packets() {
    needs!("af-xdp");
    for (driver, queues) in [("af-xdp", 1), ("af-xdp", 2), ("udp", 1), ("af-packet", 1)] {
        let ends = linked(queues);
        let circuits = |side| {
            e1(side, "X", "id = '{n}'").replace(".X]", ".\"{1..6}\"]").replace("'X'", "'{n}'")
        };
        let pes = [0, 1].map(|side| {
            Pe::start(
                Some(&ends[side]),
                &format!("workers.count = {}\n{}{}", 2 + side, head(side, driver), circuits(side)),
            )
        });
        assert!(pes.iter().all(|pe| (0..6).all(|line| pe.carry(line, 20_000) == 0)));
        assert!(
            pes[1].show()["workers"].as_array().unwrap().iter().all(|worker| worker["lines"] == 2)
        );
        if driver == "udp" {
            for report in pes.iter().map(Pe::show) {
                assert_eq!(report["uplinks"][0]["mode"], "offload");
                let pseudowires = report["pseudowires"].as_array().unwrap();
                assert!(pseudowires.iter().all(|it| it["counters"]["reordered"] == 0), "{report}");
            }
        }
    }
}

#[cfg(feature = "dpdk")]
#[test]
fn ldp_and_a_circuit_run_on_dpdk_ports() {
    needs!("root", "ping");
    let folder = Folder::new();
    let memif = |side: usize| {
        format!(
            "net_memif0,role={},socket={},socket-abstract=no,rsize=13",
            ["server", "client"][side],
            folder.path("memif").display()
        )
    };
    let devices: [(&dyn Fn(usize) -> String, usize); 2] =
        [(&memif, 2), (&|_| "net_af_xdp0,iface=core".to_owned(), 1)];
    for (device, queues) in devices {
        let ends = linked(1);
        let config = |side: usize| {
            ends[side].ip("address flush dev core").unwrap();
            let uplink = format!(
                "'tap0'\ndevice = '{}'\naddress = '192.0.2.{}/24'\nqueues = {queues}",
                device(side),
                side + 1
            );
            let settings = "dpdk.eal = ['--no-huge', '-m', '256']\nworkers.count = 2\n";
            [
                settings,
                &head(side, "dpdk").replace("'core'", &uplink),
                &e1(side, "a", "id = 1"),
                &e1(side, "b", "id = 2"),
            ]
            .concat()
        };
        let mut pes = [0, 1].map(|side| Pe::start(Some(&ends[side]), &config(side)));
        assert!(
            pes.iter().all(|pe| (0..2).all(|line| pe.carry(line, 500_000) == 0)),
            "{}",
            pes[1].show()
        );
        assert!(run_in(&ends[0], "ping", "-c 1 -W 30 -s 1472 192.0.2.2").contains("1 received"));
        assert!(pes.iter_mut().all(|pe| pe.process.end(Signal::TERM).success()));
    }
}

#[test]
fn a_missing_privilege_gets_its_remedy() {
    use std::os::unix::{fs::PermissionsExt, process::CommandExt};
    needs!("af-xdp");
    let ends = linked(1);
    let folder = Folder::new();
    std::fs::set_permissions(&folder.0, PermissionsExt::from_mode(0o777)).unwrap();
    stdout(folder.run("cp", &format!("{PLESIO} plesio")));
    for (driver, capability) in
        [("af-xdp", "cap_bpf"), ("af-packet", "cap_net_raw"), ("udp", "cap_net_bind_service")]
    {
        folder
            .write("pe.toml", format!("socket = 's'\n{}{}", head(0, driver), e1(0, "a", "id = 1")));
        let output = ends[0]
            .enter(|| {
                run(folder.path("plesio").to_str().unwrap(), "run pe.toml")
                    .current_dir(&folder.0)
                    .uid(65_534)
                    .output()
            })
            .unwrap();
        let complaint = String::from_utf8(output.stderr).unwrap();
        assert!(
            output.status.code() == Some(1)
                && complaint.contains("setcap")
                && complaint.contains(capability),
            "{complaint}"
        );
    }
}
