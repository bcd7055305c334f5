use std::io::Write;

use rustix::process::Signal;

use crate::support::*;

#[test]
fn tshark_reads_back_our_ldp() {
    needs!("root", "tshark");
    let ends = linked(1);
    let folder = Folder::new();
    let config = |side: usize, count: usize| {
        let cas = "type = 't1'; framing = 'esf'; cas = true";
        let circuits = [
            e1(
                side,
                "a",
                "id = 1; group = 9; rtp = { payload-type = 99, ssrc = 7, differential = true }",
            ),
            circuit(
                side,
                "b",
                cas,
                "mode = 'cesopsn'; id = 2; timeslots = '1-5'; cas = true; payload-bytes = 40",
            ),
            e1(
                side,
                "c",
                &format!(
                    "agi = '65000:1'; saii = {}; taii = {}; group = 4; payload-bytes = 512",
                    5 + side,
                    6 - side
                ),
            ),
            circuit(
                side,
                "d",
                "type = 't1'",
                &format!("mode = 'satop'; id = 4; octet-aligned = {}", side == 0),
            ),
        ];
        format!(
            "ldp.graceful-restart = true\n{}{}",
            head(side, "af-packet"),
            circuits[..count].concat()
        )
    };
    sniff(&ends[0], folder.path("wire.pcap"), || {
        let [mut near, far] =
            [0, 1].map(|side| Pe::start(Some(&ends[side]), &config(side, 4 - side)));
        (0..3).for_each(|index| drop(far.wait_for(&format!("/pseudowires/{index}/state"), "up")));
        stdout(far.reload(&config(1, 4)));
        near.wait_for("/pseudowires/3/status_code", 0x26);
        near.process.end(Signal::TERM);
        far.wait_for("/pseudowires/0/state", "down");
    });
    let read = |message: &str, fields: &str| {
        let fields: Vec<String> =
            fields.split(' ').map(|field| format!("ldp.msg.tlv.{field}")).collect();
        folder
            .tshark(
                "-r wire.pcap",
                &format!("ip.src == 192.0.2.1 && !icmp && ldp.msg.type == {message}"),
                &fields.join(" "),
            )
            .remove(0)
    };
    // tshark remarks on each targeted Hello that it does without GTSM.
    let warnings = folder.tshark(
        "-r wire.pcap",
        "ldp && !icmp && (_ws.malformed || _ws.expert.severity >= warning)",
        "_ws.expert.message",
    );
    assert!(warnings.iter().all(|warning| warning.contains("GTSM")), "{warnings:?}");
    assert_eq!(
        read("0x100", "hello.hold hello.targeted hello.requested ipv4.taddr"),
        "45 1 1 192.0.2.1"
    );
    assert_eq!(
        read("0x200", "sess.ka sess.rxlsr ft_sess.flag_l ft_sess.reconn_to"),
        "30 192.0.2.2 1 120000"
    );
    assert_eq!(
        read("0x400", "fec.pfval fec.pw.pwid fec.pw.pwtype fec.pw.groupid"),
        "192.0.2.1 1,2,4 0x0011,0x0017,0x0012,0x0011 9,0,0"
    );
    let parameters = "cepbytes tdmbps id tdmopt_r tdmopt_d tdmopt_pt tdmopt_freq tdmopt_ssrc"
        .split(' ')
        .map(|name| format!("fec.vc.intparam.{name}"));
    let expected = "256,40,200 32,5,25 0x04,0x07,0x0b,0x04,0x07,0x09,0x0b,0x04,0x07 1,0 1,0 99 2430 0x00000007";
    assert_eq!(read("0x400", &parameters.collect::<Vec<_>>().join(" ")), expected);
    assert_eq!(
        read(
            "0x400",
            "fec.gen.agi.value fec.gen.saii.value fec.gen.taii.value pwgrouping.value intparam.cepbytes"
        ),
        "0000fde800000001 00000005 00000006 4 512"
    );
    assert_eq!(read("0x403", "status.data status.ebit"), "0x00000026 0");
    assert!(read("0x402", "fec.pw.pwid").starts_with("1,2"));
}

#[test]
fn a_reload_under_traffic_changes_only_what_has_changed() {
    needs!("af-xdp");
    let ends = linked(1);
    let config =
        |side: usize, more: &str| head(side, "af-xdp") + &e1(side, "kept", "id = 1") + more;
    let second =
        |side: usize, bytes: usize| e1(side, "b", &format!("id = 2; payload-bytes = {bytes}"));
    let pes = [0, 1].map(|side| Pe::start(Some(&ends[side]), &config(side, "")));
    pes.iter().for_each(|pe| _ = pe.carry(0, 100_000));

    (0..2)
        .for_each(|side| drop(stdout(pes[side].reload(&config(side, &second(side, 256 << side))))));
    let refused = pes[0].wait_for("/pseudowires/1/status_code", 0x2A);
    assert!(
        refused["pseudowires"][1]["reason"]
            .as_str()
            .unwrap()
            .contains("256 bytes here and 512 bytes at 192.0.2.2")
    );
    pes[1].folder.write("pe.toml", format!("socket = 'pe.sock'\n{}", config(1, &second(1, 256))));
    pes[1].process.signal(Signal::HUP);
    assert_eq!(pes[0].carry(1, 100_000), 0);

    for (bad, status, words) in [
        (config(0, "[line.c]\ntype = 'e9'"), 2, "line.c.type"),
        (
            config(0, "[line.c]\ntype = 'e1'\ndriver = 'file'\nrx = 'absent'"),
            1,
            "can't read absent",
        ),
        (config(0, "").replace("af-xdp", "udp"), 2, "takes a restart"),
    ] {
        let output = pes[0].reload(&bad);
        assert!(
            output.status.code() == Some(status)
                && String::from_utf8_lossy(&output.stderr).contains(words),
            "{output:?}"
        );
    }
    assert_eq!(pes[0].carry(1, 100_000), 0);

    let other_peer = e1(0, "b", "id = 2").replace("192.0.2.2", "192.0.2.9");
    stdout(pes[0].reload(&config(0, &other_peer)));
    pes[1].wait_for("/pseudowires/1/state", "down");
    assert_eq!(pes[0].show()["neighbors"].as_array().unwrap().len(), 2);
    stdout(pes[0].reload(&config(0, "")));
    assert_eq!(
        ["lines", "pseudowires", "neighbors"]
            .map(|key| pes[0].show()[key].as_array().unwrap().len()),
        [1; 3]
    );
    assert!(pes.iter().all(|pe| pe.carry(0, 1_000_000) == 0));
}

#[test]
fn under_graceful_restart_a_broken_session_costs_no_bit() {
    needs!("af-xdp", "nft");
    let ends = linked(1);
    let config = |side: usize| {
        format!(
            "ldp = {{ keepalive = '3s', graceful-restart = true }}\n{}{}",
            head(side, "af-xdp"),
            e1(side, "a", "id = 1")
        )
    };
    let pes = [0, 1].map(|side| Pe::start(Some(&ends[side]), &config(side)));
    pes.iter().for_each(|pe| _ = pe.carry(0, 100_000));
    run_in(
        &ends[0],
        "nft",
        "add table ip cut ; add chain ip cut in { type filter hook input priority 0 ; } ; add rule ip cut in ip protocol tcp drop",
    );
    for pe in &pes {
        assert_eq!(pe.wait_for("/neighbors/0/restarting", true)["pseudowires"][0]["state"], "up");
    }
    run_in(&ends[0], "nft", "delete table ip cut");
    for pe in &pes {
        pe.wait_for("/neighbors/0/state", "operational");
        assert_eq!(pe.carry(0, 2_000_000), 0);
    }
}

#[test]
fn a_peer_that_floods_or_talks_nonsense_harms_only_its_own_session() {
    use std::io::{Read, Write};
    needs!("root");
    let ends = linked(1);
    ends[1].ip("address add 192.0.2.9/24 dev core").unwrap();
    let rogue = e1(0, "b", "id = 2").replace("192.0.2.2", "192.0.2.9");
    let config = |side: usize| {
        head(side, "af-packet") + &e1(side, "a", "id = 1") + [rogue.as_str(), ""][side]
    };
    let [near, _far] = [0, 1].map(|side| Pe::start(Some(&ends[side]), &config(side)));
    near.carry(0, 100_000);
    let pdu = |message: &[u8]| {
        [&[0, 1][..], &(message.len() as u16 + 6).to_be_bytes(), &[192, 0, 2, 9, 0, 0], message]
            .concat()
    };
    let connect = || {
        std::net::UdpSocket::bind("192.0.2.9:0")?.send_to(
            &pdu(&[1, 0, 0, 12, 0, 0, 0, 1, 4, 0, 0, 4, 0, 45, 0xC0, 0]),
            "192.0.2.1:646",
        )?;
        let socket = socket2::Socket::new(socket2::Domain::IPV4, socket2::Type::STREAM, None)?;
        socket.bind(&std::net::SocketAddr::from(([192, 0, 2, 9], 0)).into())?;
        socket.connect(&std::net::SocketAddr::from(([192, 0, 2, 1], 646)).into())?;
        (&socket).write_all(&pdu(&[
            2, 0, 0, 22, 0, 0, 0, 2, 5, 0, 0, 14, 0, 1, 0, 180, 0, 0, 0, 0, 192, 0, 2, 1, 0, 0, 2,
            1, 0, 4, 0, 0, 0, 3,
        ]))?;
        Ok(socket)
    };
    let mut socket = ends[1].enter(connect).unwrap();
    let mut replies = Vec::new();
    near.wait_for("/neighbors/1/state", "operational");
    socket.write_all(&[9; 100]).unwrap();
    socket.read_to_end(&mut replies).unwrap();
    assert_eq!(replies[replies.len() - 10..][..4], [0x80, 0, 0, 2]);
    // Each unknown message earns a notification, which this peer never reads.
    let mut socket = ends[1].enter(connect).unwrap();
    let unknown = pdu(&[7, 7, 0, 4, 0, 0, 0, 9].repeat(500));
    while socket.write_all(&unknown).is_ok() {}
    let report = near.wait("the reason", |report| {
        report["neighbors"][1]["reason"]
            .as_str()
            .is_some_and(|reason| reason.contains("does not read"))
    });
    assert_eq!(
        (&report["neighbors"][0]["state"], near.carry(0, 1_000_000)),
        (&"operational".into(), 0)
    );
}

#[test]
fn a_reload_that_hangs_holds_up_no_protocol_timer() {
    needs!("root");
    let ends = linked(1);
    let config = |side: usize| {
        format!("ldp.keepalive = '4s'\n{}{}", head(side, "af-packet"), e1(side, "a", "id = 1"))
    };
    let [near, far] = [0, 1].map(|side| Pe::start(Some(&ends[side]), &config(side)));
    far.wait_for("/pseudowires/0/state", "up");
    let uptime = |report: &serde_json::Value| report["neighbors"][0]["uptime_s"].as_u64();

    // Reading a pipe lasts until its writer closes it. Opening it shows that the reload has begun.
    let path = near.folder.path("pe.toml");
    std::fs::remove_file(&path).unwrap();
    stdout(near.folder.run("mkfifo", "pe.toml"));
    near.process.signal(Signal::HUP);
    let mut pipe = std::fs::File::options().write(true).open(&path).unwrap();
    let before = uptime(&far.show()).unwrap();
    far.wait("two hold times", |report| {
        uptime(report).expect("the session has ended") > before + 8
    });

    write!(pipe, "socket = 'pe.sock'\n{}", config(0)).unwrap();
    drop(pipe);
    near.wait_for_log("reloaded");
}
