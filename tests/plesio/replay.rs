use std::fs::File;

use plesio_dataplane::Time;
use plesio_nic::capture::{Reader, Writer};
use plesio_nic::line::pattern::Pattern;

use crate::support::*;

pub(crate) fn config(line: &str, pseudowire: &str) -> String {
    let text = format!(
        "router-id = '192.0.2.1'; [uplink.core]; [line.a]; {line}; [pseudowire.a]; line = 'a'; peer = '192.0.2.2'; {pseudowire}\n"
    );
    text.replace("; ", "\n")
}

pub(crate) const LOOPED: &str = "labels = { in = 100, out = 100 }";

/// Rewrites a capture. `edit` returns the nanoseconds by which to delay each copy of a packet.
pub(crate) fn impair(
    folder: &Folder,
    from: &str,
    to: &str,
    mut edit: impl FnMut(usize) -> Vec<u64>,
) {
    let mut reader = Reader::new(File::open(folder.path(from)).unwrap()).unwrap();
    let mut packets = Vec::new();
    for number in 0.. {
        let Some(packet) = reader.next_packet().unwrap() else { break };
        packets.extend(
            edit(number)
                .into_iter()
                .map(|delay| (packet.time.as_nanos() + delay, packet.frame.clone())),
        );
    }
    packets.sort();
    let mut writer =
        Writer::new(std::io::BufWriter::new(File::create(folder.path(to)).unwrap())).unwrap();
    packets.iter().for_each(|(time, frame)| {
        writer.write(Time::from_nanos(1_800_000_000_000_000_000 + time), frame).unwrap()
    });
}

#[test]
fn a_recording_crosses_an_impaired_capture() {
    let folder = Folder::new();
    let mut recording = vec![0; 256_000];
    fastrand::Rng::with_seed(1).fill(&mut recording);
    folder.write("in", &recording);
    folder.write(
        "pe.toml",
        config(
            "type = 'e1'; driver = 'file'; rx = 'in'; tx = 'out'",
            &format!("mode = 'satop'; {LOOPED}"),
        ),
    );
    assert_eq!(
        folder.json("replay pe.toml --duration 1s --tx sent.pcap")["pseudowires"][0]["counters"]["tx"],
        1000
    );
    impair(&folder, "sent.pcap", "rx.pcap", |number| match number {
        100 => vec![],
        200 => vec![2_500_000],
        300 => vec![0, 100_000],
        400 => vec![6_000_000],
        _ => vec![0],
    });
    let report = folder.json("replay pe.toml --duration 1s --rx rx.pcap");
    let counters = ["rx", "missing", "reordered", "late", "duplicate"]
        .map(|key| report["pseudowires"][0]["counters"][key].as_u64().unwrap());
    assert_eq!((counters, &report["pseudowires"][0]["state"]), ([1000, 2, 1, 1, 1], &"up".into()));
    [100, 400].into_iter().for_each(|lost| recording[256 * lost..][..256].fill(0xFF));
    let played = folder.read("out");
    let start = played.iter().position(|&byte| byte != 0xFF).unwrap();
    assert!(start.abs_diff(4 * 256) <= 1 && played[start..] == recording[..played.len() - start]);
}

#[test]
fn tshark_reads_our_satop() {
    needs!("tshark");
    for (line_type, bytes) in [("e1", 256), ("t1", 192), ("e3", 1024), ("t3", 1024), ("e1", 32)] {
        let folder = Folder::new();
        let labels = "labels = { in = 100, out = 200, tunnel = [300] }; traffic-class = 6; ttl = 9";
        let size = if bytes == 32 { "payload-bytes = 32" } else { "" };
        let text = config(
            &format!("type = '{line_type}'; driver = 'pattern'"),
            &format!("mode = 'satop'; {labels}; {size}"),
        );
        folder.write("pe.toml", text.replace("[uplink.core]", "[uplink.core]\nvlan = 7"));
        folder.json("replay pe.toml --duration 600ms --tx sent.pcap");
        let decode = "-r sent.pcap -d mpls.label==200,pwsatopcw";
        let fields = "vlan.id mpls.label mpls.exp mpls.ttl pwsatop.cw.lbit pwsatop.cw.rbit pwsatop.cw.length pwsatop.payload.len pwsatop.cw.seqno";
        let rows = folder.tshark(decode, "!_ws.expert && !_ws.malformed", fields);
        let (length, first): (_, u16) = (
            if bytes < 60 { bytes + 4 } else { 0 },
            rows[0].rsplit(' ').next().unwrap().parse().unwrap(),
        );
        // Nothing comes back, so R is set once start-up is over.
        let expected = |r: u8, number: usize| {
            format!(
                "7 300,200 6,6 9,9 0 {r} {length} {bytes} {}",
                first.wrapping_add(number as u16)
            )
        };
        assert_eq!(
            [&rows[0], rows.last().unwrap()],
            [&expected(0, 0), &expected(1, rows.len() - 1)]
        );
        assert!(rows.len() >= 600);
    }
}

#[test]
fn tshark_reads_our_cesopsn() {
    needs!("tshark");
    let folder = Folder::new();
    folder.write(
        "pe.toml",
        config(
            "type = 'e1'; framing = 'crc4'; driver = 'pattern'",
            &format!("mode = 'cesopsn'; timeslots = '1-5'; {LOOPED}"),
        ),
    );
    folder.json("replay pe.toml --duration 100ms --tx sent.pcap");
    let rows = folder.tshark(
        "-r sent.pcap -d mpls.label==100,pwcesopsn",
        "!_ws.expert",
        "pwcesopsn.cw.lm pwcesopsn.cw.length pwcesopsn.payload.len",
    );
    // L is set until the framer has found the line's alignment.
    assert!(
        rows.len() >= 99
            && rows[0] == "0x08 44 40"
            && rows[20..].iter().all(|row| row == "0x00 44 40"),
        "{rows:?}"
    );
}

#[test]
fn our_patterns_are_spandsps() {
    needs!("cc", "/usr/include/spandsp/bert.h");
    let folder = Folder::new();
    let source = "#include <stdio.h>\n#include <stdlib.h>\n#include <spandsp.h>\nint main(int count, char **words) {\n\
        int kinds[] = {BERT_PATTERN_ITU_O152_11, BERT_PATTERN_ITU_O151_15, BERT_PATTERN_ITU_O151_23};\n\
        bert_state_t *bert = bert_init(NULL, 0, kinds[atoi(words[1])], 300, 20);\n\
        for (int i = 0; i < 40000; i++) { int byte = 0; for (int j = 0; j < 8; j++) byte = byte << 1 | bert_get_bit(bert); putchar(byte); } }";
    folder.write("bert.c", source);
    stdout(folder.run("cc", "bert.c -o bert -lspandsp"));
    for (index, pattern) in
        [Pattern::Prbs11, Pattern::Prbs15, Pattern::Prbs23].into_iter().enumerate()
    {
        let theirs = folder.run(folder.path("bert").to_str().unwrap(), &index.to_string()).stdout;
        let ours = pattern.bytes();
        let from = |start: usize| ours[start..].iter().chain(ours.iter().cycle());
        assert_eq!(theirs.len(), 40_000);
        assert!(
            (0..ours.len()).any(|start| theirs[8..]
                .iter()
                .zip(from(start))
                .all(|(theirs, ours)| theirs == ours)),
            "{pattern:?}"
        );
    }
}

#[test]
fn check_prints_size_rate_bandwidth_and_delay_and_takes_every_example() {
    let folder = Folder::new();
    folder.write("pe.toml", config("type = 'e1'; driver = 'pattern'", "mode = 'satop'; id = 1"));
    let entry = &folder.json("check pe.toml")["pseudowires"][0];
    let figures = ["frame_bytes", "packets_per_second", "bandwidth_bps", "delay_us"]
        .map(|key| entry[key].as_f64().unwrap());
    assert_eq!(figures, [278.0, 1000.0, 2_416_000.0, 5000.0]);
    for example in std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/examples"))
        .unwrap()
        .map(|entry| entry.unwrap().path())
    {
        assert!(
            example.extension().unwrap() != "toml"
                || folder.json(&format!("check {}", example.display()))["pseudowires"].is_array()
        );
    }
}

#[test]
fn bad_usage_exits_2_and_a_failed_run_1() {
    let folder = Folder::new();
    folder.write("bad.toml", config("type = 'e2'; driver = 'pattern'", "mode = 'satop'; id = 1"));
    folder.write(
        "pe.toml",
        config("type = 'e1'; driver = 'pattern'", "mode = 'satop'; id = 1")
            .replace("[uplink.core]", "socket = 's'\nuplink.core.driver = 'udp'"),
    );
    for (arguments, status, words) in [
        ("check bad.toml", 2, "bad.toml:4: line.a.type"),
        ("run absent.toml", 2, "absent.toml: can't read it"),
        ("replay pe.toml --duration soon", 2, "not a time"),
        ("replay pe.toml --duration 1s --tx pe.toml", 2, "would be overwritten"),
        ("replay pe.toml --duration 1s --rx bad.toml", 1, "not a pcap"),
        ("demo --line t3 --service cesopsn --uplink udp", 2, "T3 lines are unframed"),
        ("run pe.toml", 1, "192.0.2.1 is not an address of this host"),
        ("show --socket s", 1, "no daemon answers"),
    ] {
        let (code, complaint) = folder.failure(arguments);
        assert!(code == status && complaint.contains(words), "{arguments}: {code} {complaint}");
    }
}
