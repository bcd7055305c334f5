//! Ports that come, go and change under a running daemon.

use plesio_nic::namespace::Namespace;

use crate::support::*;

const DRIVERS: [&str; 2] = ["af-xdp", "af-packet"];

#[test]
fn an_absent_uplink_is_waited_for_and_one_that_is_made_again_is_taken_again() {
    needs!("af-xdp");
    let ends = [Namespace::new().unwrap(), Namespace::new().unwrap()];
    let pes = [0, 1].map(|side| {
        let config =
            format!("workers.count = 2\n{}{}", head(side, DRIVERS[side]), e1(side, "a", "id = 1"));
        Pe::start(Some(&ends[side]), &config)
    });
    let mut received = 0;
    for queues in [1, 3] {
        for pe in &pes {
            let report = pe.wait_for_words("/uplinks/0/reason", "there is no interface \"core\"");
            assert_eq!(report["uplinks"][0]["state"], "waiting");
            pe.wait_for_log("uplink name=\"core\" state=waiting");
        }
        assert!(pes[0].show()["uplinks"][0]["rx"].as_u64().unwrap() >= received);
        link_core(&ends, queues);
        pes.iter().for_each(Pe::recovers);
        received = pes[0].show()["uplinks"][0]["rx"].as_u64().unwrap();
        ip(&ends[0], "link delete core");
    }
}

#[test]
fn an_interface_that_returns_unseen_with_its_old_index_is_taken_again() {
    needs!("af-xdp");
    let ends = linked(1);
    let pes = [0, 1].map(|side| {
        Pe::start(Some(&ends[side]), &(head(side, DRIVERS[side]) + &e1(side, "a", STATIC)))
    });
    pes.iter().for_each(Pe::recovers);
    pes.iter().for_each(|pe| pe.process.signal(rustix::process::Signal::STOP));
    let index = |end| run_in(end, "ip", "-o link show core").split(':').next().unwrap().to_owned();
    let [near, far] = [index(&ends[0]), index(&ends[1])];
    ip(&ends[0], "link delete core");
    let there = format!("/proc/{}/ns/net", pes[1].process.0.id());
    ip(
        &ends[0],
        &format!("link add core index {near} type veth peer name core index {far} netns {there}"),
    );
    for (side, pe) in pes.iter().enumerate() {
        ip(&ends[side], &format!("address add 192.0.2.{}/24 dev core; link set core up", side + 1));
        pe.process.signal(rustix::process::Signal::CONT);
    }
    pes.iter().for_each(|pe| pe.wait_for_log("its interface has gone"));
    pes.iter().for_each(Pe::recovers);
}

#[test]
fn a_new_address_on_either_port_costs_no_bit() {
    needs!("af-xdp");
    let ends = linked(1);
    let pes = [0, 1].map(|side| {
        Pe::start(Some(&ends[side]), &(head(side, DRIVERS[side]) + &e1(side, "a", STATIC)))
    });
    for side in [0, 1] {
        pes[side].carry(0, 1_000_000);
        let address = format!("02:00:00:00:07:0{side}");
        ip(&ends[side], &format!("link set core address {address}"));
        wait_until("the peer to learn it", || {
            let neighbours = run_in(&ends[1 - side], "ip", "-4 neigh");
            neighbours.contains(&address).then_some(()).ok_or(neighbours)
        });
    }
    // By then the former addresses are no longer taken.
    assert_eq!([pes[0].carry(0, 14_000_000), pes[1].carry(0, 1)], [0, 0]);
}

#[test]
fn only_our_own_vlan_is_played_and_the_others_are_counted() {
    needs!("af-xdp");
    for (driver, sent, ours) in [
        ("af-packet", "vlan = 7\n", "vlan = 8\n"),
        ("af-packet", "vlan = 7\n", ""),
        ("af-packet", "", "vlan = 8\n"),
        ("af-xdp", "vlan = 7\n", "vlan = 8\n"),
    ] {
        let ends = linked(1);
        let start = |side: usize, driver, vlan| {
            Pe::start(Some(&ends[side]), &(head(side, driver) + vlan + &e1(side, "a", STATIC)))
        };
        let _near = start(0, "af-packet", sent);
        let far = start(1, driver, ours);
        let report = far
            .wait("foreign frames", |report| report["uplinks"][0]["foreign"].as_u64() > Some(50));
        assert_eq!(report["uplinks"][0]["rx"], 0);
        assert!(stdout(far.ask("show uplink")).contains("FOREIGN"));
        let is_promiscuous = run_in(&ends[1], "ip", "-d link show core").contains("promiscuity 1");
        assert_eq!(is_promiscuous, !ours.is_empty());
    }
}

#[test]
fn frames_on_any_of_many_queues_are_played_even_on_queues_that_come_later() {
    needs!("af-xdp", "ethtool");
    let ends = linked(64);
    for end in &ends {
        run_in(end, "ethtool", "-L core rx 1 tx 1");
    }
    // The kernel spreads a packet socket's frames over the queues, by their labels or the sender's core.
    let pes = [0, 1].map(|side| {
        let circuits = e1(side, "X", "labels = { in = '{n+50}', out = '{n+50}' }");
        let circuits = circuits.replace(".X]", ".\"{1..8}\"]").replace("'X'", "'{n}'");
        Pe::start(
            Some(&ends[side]),
            &format!("workers.count = 2\n{}{circuits}", head(side, DRIVERS[side])),
        )
    });
    pes[0].recovers();
    for setting in ["rx 64", "tx 64"] {
        ends.iter().for_each(|end| drop(run_in(end, "ethtool", &format!("-L core {setting}"))));
    }
    pes[0].wait_for_log("more queues");
    pes[0].recovers();
    let errors: Vec<u64> = (0..8).map(|line| pes[0].carry(line, 500_000)).collect();
    assert_eq!((0..8).map(|line| pes[0].carry(line, 200_000)).collect::<Vec<_>>(), errors);
}

#[test]
fn zero_copy_can_be_refused_or_demanded() {
    needs!("af-xdp");
    let ends = linked(1);
    let pe = Pe::start(Some(&ends[0]), &(head(0, "af-xdp") + "zero-copy = false"));
    assert_eq!(pe.show()["uplinks"][0]["mode"], "copy");
    let folder = Folder::new();
    folder.write("pe.toml", format!("socket = 's'\n{}zero-copy = true", head(1, "af-xdp")));
    let (status, complaint) = ends[1].enter(|| Ok(folder.failure("run pe.toml"))).unwrap();
    assert!(status == 1 && complaint.contains("core gives no zero-copy"), "{complaint}");
}

#[cfg(feature = "dpdk")]
#[test]
fn dpdk_follows_its_link_its_device_and_its_tap() {
    needs!("af-xdp");
    let ends = [Namespace::new().unwrap(), Namespace::new().unwrap()];
    let uplink = "'tap0'\ndevice = 'net_af_xdp0,iface=core'\naddress = '192.0.2.1/24'";
    let config = format!(
        "dpdk.eal = ['--no-huge', '-m', '256']\n{}",
        head(0, "dpdk").replace("'core'", uplink)
    );
    let near = Pe::start(Some(&ends[0]), &(config + &e1(0, "a", STATIC)));
    let far = Pe::start(Some(&ends[1]), &(head(1, "af-packet") + &e1(1, "a", STATIC)));
    for _ in 0..2 {
        near.wait_for_words("/uplinks/0/reason", "DPDK has no device");
        ends[0].join(&ends[1], "core", 1).unwrap();
        ip(&ends[1], "address add 192.0.2.2/24 dev core");
        near.recovers();
        far.recovers();
        ip(&ends[1], "link set core down");
        near.wait_for_words(REASON, "tap0 has no carrier");
        ip(&ends[1], "link set core up");
        ip(&ends[0], "link set tap0 address 02:00:00:00:07:07");
        near.recovers();
        far.recovers();
        ip(&ends[0], "link delete core");
    }
}
