mod ldp;

use std::collections::BTreeMap;

use plesio_control::gmpls::rsvp;
use plesio_control::ldp::wire::Kind;
use plesio_dataplane::Time;
use plesio_nic::capture::Writer;
use serde_json::{Value, json};

use crate::replay::{LOOPED, config};
use crate::support::*;

/// Each frame with its time in seconds.
type Frames = Vec<(f64, Vec<u8>)>;

fn saved(mut frames: Frames) -> Folder {
    let folder = Folder::new();
    let mut writer = Writer::new(Vec::new()).unwrap();
    frames.sort_by(|one, other| one.0.total_cmp(&other.0));
    for (time, frame) in frames {
        writer
            .write(Time::from_nanos(1_800_000_000_000_000_000 + (time * 1e9) as u64), &frame)
            .unwrap();
    }
    folder.write("c.pcap", writer.finish().unwrap());
    folder
}

/// With label 16. The sequence numbers wrap at packet 536.
fn tdm(sender: u8, index: u32, flags: u8, payload: &[u8]) -> Vec<u8> {
    let headers = [0x88, 0x47, 0, 1, 1, 255, flags, 0];
    [&[2; 11][..], &[sender], &headers, &((65_000 + index) as u16).to_be_bytes(), payload].concat()
}

fn fields(object: &Value, keys: &str) -> Value {
    keys.split(' ').map(|key| object[key].clone()).collect()
}

#[test]
fn message_counts_agree_with_tshark_on_every_capture() {
    needs!("captures", "tshark");
    let folder = Folder::new();
    let mut total = 0;
    let paths = std::fs::read_dir(capture("")).unwrap().map(|entry| entry.unwrap().path());
    for path in paths.filter(|path| path.extension().is_some_and(|ending| ending != "md")) {
        let report = folder.json(&format!("analyze {}", path.display()));
        for (protocol, field) in [("ldp", "ldp.msg.type"), ("rsvp", "rsvp.msg")] {
            let mut expected = BTreeMap::<String, u64>::new();
            let rows = folder.tshark(&format!("-r {}", path.display()), protocol, field);
            for number in rows.iter().flat_map(|row| row.split(',')) {
                let name =
                    match Kind::ALL.iter().find(|kind| format!("{:#06x}", **kind as u16) == number)
                    {
                        Some(kind) => json!(kind),
                        None => json!(rsvp::name(number.parse().unwrap())),
                    };
                *expected.entry(name.as_str().unwrap().to_owned()).or_default() += 1;
                total += 1;
            }
            let mut ours = report["messages"][protocol].as_object().unwrap().clone();
            ours.retain(|_, count| *count != 0);
            assert_eq!(json!(ours), json!(expected), "{path:?}");
        }
        let has_wrong_checksum =
            ["rsvp_cap", "wdm"].iter().any(|name| path.to_str().unwrap().contains(name));
        let warnings = report["warnings"].to_string();
        assert!(
            if has_wrong_checksum { warnings.contains("checksum") } else { warnings == "[]" },
            "{path:?}: {warnings}"
        );
        assert_eq!(report["flows"], json!([]), "{path:?}");
    }
    assert!(total > 100);
}

#[test]
fn impairments_are_recovered_across_a_wrap_for_each_direction() {
    let mut random = fastrand::Rng::with_seed(1);
    let mut frames = Frames::new();
    for (sender, ppm) in [(1, 23.5), (2, -41.0)] {
        for index in (0..10_000).filter(|index| sender == 2 || index % 100 != 36) {
            let sent = f64::from(index) / 1e3 / (1.0 + ppm / 1e6);
            let load = if (3000..4000).contains(&index) { 0.0004 } else { 0.0 };
            let delay = if index == 7000 { 0.003 } else { load + random.f64() * 0.0005 };
            let flags = match index {
                1000..1100 | 2000..2010 => 8,
                5000..5020 => 4,
                _ => 0,
            };
            let frame = tdm(sender, index, flags, &[0x55; 256]);
            frames.extend(std::iter::repeat_n(
                (f64::from(sender) + sent + delay, frame),
                1 + usize::from(index == 9),
            ));
        }
    }
    let folder = saved(frames);
    let report = folder.json("analyze c.pcap");
    for (at, packets, missing, ppm) in [(0, 9901, 100, 23.5), (1, 10_001, 0, -41.0)] {
        let flow = &report["flows"][at];
        assert_eq!(
            fields(flow, "label service packets missing reordered duplicate"),
            json!([16, "SAToP E1", packets, missing, 1, 1])
        );
        assert_eq!([&flow["l"]["count"], &flow["r"]["count"], &flow["r"]["packets"]], [2, 1, 20]);
        for (key, expected, margin) in
            [("ppm", ppm, 0.5), ("delay_variation_ms", 3.0, 0.02), ("jitter_buffer_ms", 8.0, 0.15)]
        {
            assert!((flow[key].as_f64().unwrap() - expected).abs() < margin, "{key}: {flow}");
        }
    }
    assert_eq!(folder.failure("analyze c.pcap --extract out").0, 2);
    folder.json("analyze c.pcap --extract out --flow 2");
    assert_eq!(folder.read("out").len(), 2_560_000);
}

#[test]
fn services_are_guessed_without_signalling() {
    for (line, pseudowire, service) in [
        ("type = 'e1'", "mode = 'satop'; rtp = { payload-type = 96 }", "SAToP E1 +RTP"),
        ("type = 't1'", "mode = 'satop'", "SAToP T1"),
        ("type = 't1'", "mode = 'satop'; octet-aligned = true", "SAToP T1 octet-aligned"),
        ("type = 't3'", "mode = 'satop'", "SAToP T3"),
        ("type = 't1'; framing = 'esf'", "mode = 'cesopsn'; timeslots = '1-24'", "CESoPSN 24x64k"),
        ("type = 'e1'; framing = 'crc4'", "mode = 'cesopsn'; timeslots = '1-5'", "CESoPSN 5x64k"),
        (
            "type = 'e1'; framing = 'crc4'; cas = true",
            "mode = 'cesopsn'; timeslots = '1-15'; cas = true",
            "CESoPSN 15x64k +CAS",
        ),
        ("type = 'e1'", "mode = 'aal1'", "AAL1 E1"),
        ("type = 'e1'; framing = 'crc4'", "mode = 'aal1'; timeslots = '1-10'", "AAL1 10x64k"),
    ] {
        let folder = Folder::new();
        folder.write(
            "pe.toml",
            config(
                &format!("{line}; driver = 'pattern'; ppm = 20.0"),
                &format!("{pseudowire}; {LOOPED}"),
            ),
        );
        folder.json("replay pe.toml --duration 3s --tx c.pcap");
        let flow = &folder.json("analyze c.pcap")["flows"][0];
        assert_eq!(fields(flow, "service missing signalled"), json!([service, 0, false]));
        assert!((flow["ppm"].as_f64().unwrap() - 20.0).abs() < 2.0, "{flow}");
    }
}

#[test]
fn a_recording_is_extracted_as_it_went_in() {
    let mut recording = vec![0; 300_000];
    fastrand::Rng::with_seed(2).fill(&mut recording);
    for (line, pseudowire) in [
        ("e1", "mode = 'satop'; rtp = { payload-type = 96 }"),
        ("t1", "mode = 'satop'; octet-aligned = true"),
        ("e1", "mode = 'aal1'"),
    ] {
        let folder = Folder::new();
        folder.write("in", &recording);
        folder.write(
            "pe.toml",
            config(
                &format!("type = '{line}'; driver = 'file'; rx = 'in'"),
                &format!("{pseudowire}; {LOOPED}"),
            ),
        );
        folder.json("replay pe.toml --duration 1s --tx c.pcap");
        folder.json("analyze c.pcap --extract out");
        let extracted = folder.read("out");
        assert!(extracted.len() > 190_000 && recording.starts_with(&extracted), "{pseudowire}");
    }
}

#[test]
fn extraction_restores_order_and_fills_gaps() {
    // The third of 8 timeslots, or of a framed E1, has A-law's loudest code.
    for frames in [
        [0xD5, 0xD5, 0xAA, 0xD5, 0xD5, 0xD5, 0xD5, 0xD5].repeat(2),
        [0x9B, 0xDF].map(|first| [&[first, 0xD5, 0xD5, 0xAA][..], &[0xD5; 28]].concat()).concat(),
    ] {
        let payload = |index: u32| {
            let mut payload = frames.repeat(4);
            payload[5] = index as u8;
            payload
        };
        let time = |index| f64::from(index) / 1e3 + if index == 535 { 0.0045 } else { 0.0 };
        let sent = (0..1000).filter(|index| *index != 700);
        let folder =
            saved(sent.map(|index| (time(index), tdm(1, index, 0, &payload(index)))).collect());
        folder.json("analyze c.pcap --extract out --wav out.wav --timeslot 3");
        let expected = (0..1000).flat_map(|index| {
            if index == 700 { vec![0xFF; 4 * frames.len()] } else { payload(index) }
        });
        assert!(folder.read("out").into_iter().eq(expected));
        let wav = hound::WavReader::open(folder.path("out.wav")).unwrap();
        // Finding the frames of a whole line may cost one.
        assert!(wav.spec().sample_rate == 8000 && (7999..=8000).contains(&wav.len()));
        let samples: Vec<i16> = wav.into_samples().map(Result::unwrap).collect();
        assert!(samples[16..5599].iter().chain(&samples[5640..]).all(|sample| *sample == 32_256));
        assert_eq!(samples[5600..5607], [0; 7]);
        assert_eq!(folder.failure("analyze c.pcap --wav out.wav --timeslot 32").0, 2);
    }
}

#[test]
fn every_structured_service_gives_the_same_frames() {
    let multiframe = (0..16u8).flat_map(|frame| {
        let mut bytes: [u8; 32] = std::array::from_fn(|timeslot| 0x40 + timeslot as u8);
        bytes[0] = if frame % 2 == 0 { 0x9B } else { 0xDF };
        bytes[16] = if frame == 0 { 0x0B } else { 0xDD };
        bytes
    });
    let recording = multiframe.collect::<Vec<u8>>().repeat(600);
    for mode in [
        "'aal1'",
        "'aal1'; cas = true",
        "'cesopsn'; cas = true",
        "'cesopsn'; cas = true; payload-bytes = 80",
    ] {
        let folder = Folder::new();
        let line = "type = 'e1'; framing = 'g704'; cas = true";
        folder.write("in", &recording);
        let pseudowire = format!("mode = {mode}; timeslots = '1-10'; {LOOPED}");
        folder
            .write("pe.toml", config(&format!("{line}; driver = 'file'; rx = 'in'"), &pseudowire));
        folder.json("replay pe.toml --duration 1s --tx c.pcap");
        folder.json("analyze c.pcap --extract out");
        let extracted = folder.read("out");
        let frame = Vec::from_iter(0x41..=0x4A);
        assert!(extracted.len() > 79_000, "{mode}");
        assert!(extracted[2000..].chunks(10).all(|found| found == frame), "{mode}");
    }
}

#[test]
fn a_captured_ethernet_checksum_is_not_payload() {
    let frames = (0..500).map(|index| (f64::from(index) / 1e3, tdm(1, index, 0, &[7; 260])));
    let report = saved(frames.collect()).json("analyze c.pcap");
    assert_eq!(fields(&report["flows"][0], "payload_bytes ppm"), json!([256, 0.0]));
}

#[test]
fn headers_alone_give_the_service_and_the_clock() {
    needs!("editcap");
    let folder = steady();
    stdout(folder.run("editcap", "-s 40 c.pcap short.pcap"));
    let flow = &folder.json("analyze short.pcap")["flows"][0];
    assert_eq!(fields(flow, "service payload_bytes ppm"), json!(["SAToP E1", 256, 0.0]));
}

#[test]
fn the_suggested_buffer_suffices_whichever_packet_is_first() {
    for (first, later) in [(0.0, 0.0033), (0.0033, 0.0)] {
        let time = |index| {
            f64::from(index) / 1e3 + if (400..600).contains(&index) { later } else { first }
        };
        let folder =
            saved((0..1000).map(|index| (time(index), tdm(1, index, 0, &[7; 256]))).collect());
        let buffer = &folder.json("analyze c.pcap")["flows"][0]["jitter_buffer_ms"];
        let pseudowire = format!(
            "mode = 'satop'; labels = {{ in = 16, out = 16 }}; jitter-buffer = '{buffer}ms'"
        );
        folder.write("pe.toml", config("type = 'e1'; driver = 'pattern'", &pseudowire));
        let report = folder.json("replay pe.toml --duration 990ms --rx c.pcap");
        let counters = &report["pseudowires"][0]["counters"];
        assert!(counters["rx"].as_u64() > Some(980));
        assert_eq!(fields(counters, "missing late underruns overruns"), json!([0, 0, 0, 0]));
    }
}

#[test]
fn a_timeslot_of_a_whole_t1_becomes_audio() {
    for (framing, option) in [("esf", ""), ("sf", "--sf")] {
        // A framed line plays a bundle, and its bits then become SAToP packets.
        let folder = Folder::new();
        let line = format!("type = 't1'; framing = '{framing}'; driver = 'file'; tx = 'line'");
        folder.write(
            "pe.toml",
            config(&line, "mode = 'cesopsn'; timeslots = '1-8'; labels = { in = 16, out = 16 }"),
        );
        let sent = saved(
            (0..1000)
                .map(|index| (f64::from(index) / 1e3, tdm(1, index, 0, &[0xCE; 64])))
                .collect(),
        );
        folder
            .json(&format!("replay pe.toml --duration 1s --rx {}", sent.path("c.pcap").display()));
        let bits = folder.read("line");
        let packets = bits.chunks_exact(192).zip(0..);
        let folder = saved(
            packets
                .map(|(bytes, index)| {
                    (f64::from(index) * 1536.0 / 1.544e6, tdm(1, index, 0, bytes))
                })
                .collect(),
        );
        folder.json(&format!("analyze c.pcap --wav out.wav --timeslot 8 {option}"));
        let wav = hound::WavReader::open(folder.path("out.wav")).unwrap();
        let samples: Vec<i16> = wav.into_samples().map(Result::unwrap).collect();
        assert_eq!(samples[2000..7000], [988; 5000], "{framing}");
    }
}

fn steady() -> Folder {
    saved((0..100).map(|index| (f64::from(index) / 1e3, tdm(1, index, 0, &[0; 256]))).collect())
}

#[test]
fn a_truncated_capture_gives_the_rest_with_a_warning() {
    needs!("gzip");
    let folder = steady();
    let whole = folder.read("c.pcap");
    folder.write("c.pcap", &whole[..whole.len() - 9]);
    stdout(folder.run("gzip", "-k c.pcap"));
    for name in ["c.pcap", "c.pcap.gz"] {
        assert_eq!(folder.json(&format!("analyze {name}"))["flows"][0]["packets"], 99);
        let (status, errors) = folder.failure(&format!("analyze {name}"));
        assert!(status == 0 && errors.contains("warning: the capture is cut short"), "{errors}");
    }
    let packed = folder.read("c.pcap.gz");
    folder.write("c.pcap.gz", &packed[..packed.len() / 2]);
    let report = folder.json("analyze c.pcap.gz");
    assert!(report["flows"][0]["packets"].as_u64() > Some(10) && report["warnings"] != json!([]));
    folder.write("c.pcap", "no capture at all, but some text");
    assert_eq!(folder.failure("analyze c.pcap").0, 1);
}

#[test]
fn the_capture_is_never_overwritten_and_its_name_stays_text() {
    let folder = steady();
    let before = folder.read("c.pcap");
    std::fs::hard_link(folder.path("c.pcap"), folder.path("<b>")).unwrap();
    for option in
        ["--html ./c.pcap", "--extract <b>", "--timeslot 1 --wav c.pcap", "--html x --extract ./x"]
    {
        assert_eq!(folder.failure(&format!("analyze c.pcap {option}")).0, 2, "{option}");
    }
    assert_eq!(folder.read("c.pcap"), before);
    folder.json("analyze <b> --html page");
    let page = String::from_utf8(folder.read("page")).unwrap();
    assert!(page.contains("&lt;b&gt;") && !page.contains("<b>") && page.contains("<svg"));
}

#[test]
fn the_messages_in_an_rsvp_bundle_are_counted_as_by_tshark() {
    needs!("tshark");
    let header = |kind: u8, len: u8| [0x10, kind, 0, 0, 255, 0, 0, len];
    let hello = [&header(20, 20)[..], &[0, 12, 22, 1, 0, 0, 0, 1, 0, 0, 0, 0]].concat();
    let mut frame = Vec::new();
    etherparse::PacketBuilder::ethernet2([2; 6], [2; 6])
        .ipv4([192, 0, 2, 1], [192, 0, 2, 2], 255)
        .write(&mut frame, rsvp::PROTOCOL.into(), &[&header(12, 48)[..], &hello, &hello].concat())
        .unwrap();
    let folder = saved(vec![(0.0, frame)]);
    assert_eq!(folder.tshark("-r c.pcap", "rsvp", "rsvp.msg"), ["12,20,20"]);
    assert_eq!(
        fields(&folder.json("analyze c.pcap")["messages"]["rsvp"], "bundle hello"),
        json!([1, 2])
    );
}

#[test]
fn an_rtp_header_of_zeros_is_found_with_or_without_its_sequence_number() {
    for has_sequence in [true, false] {
        let frame = |index: u32| {
            let mut body = [vec![0; 12], vec![0x55; 256]].concat();
            let sequence = if has_sequence { (65_000 + index) as u16 } else { 0 };
            body[2..4].copy_from_slice(&sequence.to_be_bytes());
            (f64::from(index) / 1000.0, tdm(1, index, 0, &body))
        };
        let report = saved((0..200).map(frame).collect()).json("analyze c.pcap");
        assert_eq!(report["flows"][0]["service"], "SAToP E1 +RTP");
    }
}
