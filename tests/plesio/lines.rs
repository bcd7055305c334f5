use std::io::{IoSlice, Read, Write};
use std::mem::MaybeUninit;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::sync::mpsc;
use std::time::{Duration, Instant};

use plesio_dataplane::PerTimeslot;
use plesio_nic::line::tdmoe::Chunk;
use rustix::net::{SendAncillaryBuffer, SendAncillaryMessage, SendFlags};
use socket2::{Domain, SockAddr, Socket, Type};

use crate::support::*;

/// A PE on loopback, whose peer is the other side.
fn on_loopback(network: u16, side: usize, line: &str, pseudowire: &str) -> String {
    let [own, peer] = [side + 1, 2 - side]
        .map(|host| format!("127.{}.{}.{host}", network >> 8 | 1, network & 0xFF));
    let pseudowire = format!(
        "line = 'a'; peer = '{peer}'; labels = {{ in = 50, out = 50 }}; {DEEP}; {pseudowire}"
    );
    format!("router-id = '{own}'; uplink.core.driver = 'udp'; [line.a]; device-buffer = '600ms'; {line}; [pseudowire.a]; {pseudowire}\n").replace("; ", "\n")
}

fn has_reason(words: &'static str) -> impl Fn(&serde_json::Value) -> bool {
    move |report| {
        report["lines"][0]["alarms"][0] == "los"
            && report["lines"][0]["reason"].as_str().is_some_and(|reason| reason.contains(words))
    }
}

#[test]
fn a_t3_crosses_two_daemons_through_streams_and_survives_its_writer() {
    let network = fastrand::u16(..);
    let folder = Folder::new();
    let far = Pe::start(
        None,
        &on_loopback(
            network,
            1,
            "type = 't3'; driver = 'stream'; listen = 'bits'; bit-order = 'lsb'",
            "mode = 'satop'",
        ),
    );
    let near = Pe::start_in(
        folder,
        None,
        &on_loopback(network, 0, "type = 't3'; driver = 'stream'; rx = 'bits'", "mode = 'satop'"),
    );
    near.wait("the missing FIFO", has_reason("can't open"));
    stdout(near.folder.run("mkfifo", "bits"));
    let mut output = wait_until("the socket", || {
        UnixStream::connect(far.folder.path("bits")).map_err(|error| error.to_string())
    });
    output.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    for seed in 0..2 {
        let mut sent = vec![0; 8_000_077];
        fastrand::Rng::with_seed(seed).fill(&mut sent);
        near.folder.write("recording", &sent);
        near.wait("the lack of a writer", has_reason("open for writing"));
        let _writer = Process::start(
            None,
            run("dd", "if=recording of=bits bs=1001 status=none").current_dir(&near.folder.0),
        );
        let (expected, mut played, start): (Vec<u8>, _, _) =
            (sent.iter().map(|byte| byte.reverse_bits()).collect(), Vec::new(), Instant::now());
        while !played.starts_with(&expected[..16]) {
            assert!(start.elapsed() < Duration::from_secs(90));
            played.drain(..played.len().saturating_sub(15));
            (&mut output).take(65_536).read_to_end(&mut played).unwrap();
            played.drain(
                ..played.windows(16).position(|window| *window == expected[..16]).unwrap_or(0),
            );
        }
        (&mut output).take((sent.len() - played.len()) as u64).read_to_end(&mut played).unwrap();
        assert!(played == expected);
    }
}

/// Each byte says which timeslot it is in, and counts frames.
fn numbered(frame: usize) -> PerTimeslot {
    std::array::from_fn(|timeslot| ((timeslot << 3) | (frame % 7)) as u8)
}

/// How many of the last frames follow each other, whole.
fn run_length(frames: &[PerTimeslot], timeslots: impl Iterator<Item = usize> + Clone) -> usize {
    let last = frames.last().map_or(0, |frame| usize::from(frame[1] & 7));
    let is_right = |(age, frame): &(usize, &PerTimeslot)| {
        timeslots.clone().all(|slot| frame[slot] == numbered(last + 6 * age)[slot])
    };
    frames.iter().rev().enumerate().take_while(is_right).count()
}

#[test]
fn the_tdmoe_capture_decodes_as_tshark_shows_it() {
    needs!("captures", "tshark");
    let path = capture("wswiki-tdmoe.cap");
    let fields =
        "tdmoe.subaddress tdmoe.counter tdmoe.channels tdmoe.yellowalarm tdmoe.sig_bits data.data";
    let rows = Folder::new().tshark(&format!("-r {}", path.display()), "tdmoe", fields);
    let mut reader = plesio_nic::capture::Reader::new(std::fs::File::open(path).unwrap()).unwrap();
    assert!(rows.len() > 30);
    for row in rows {
        let frame = &reader.next_packet().unwrap().unwrap().frame[14..];
        let subaddress = row.split(' ').next().unwrap().parse().unwrap();
        // The capture has only the start of each frame.
        let chunk = Chunk::parse(&[frame, &[0; 272]].concat(), subaddress, false).unwrap();
        // tshark gives the 16-bit words, in which the lowest channel is the last digit.
        let abcd: String = (0..8)
            .flat_map(|word| (1..=4).rev().map(move |place| 4 * word + place))
            .map(|channel| format!("{:x}", chunk.signalling.unwrap().get(channel).unwrap_or(&0)))
            .collect();
        let head = format!(
            "{subaddress} {} {} {} {abcd} ",
            chunk.counter,
            chunk.channels,
            u8::from(chunk.is_yellow)
        );
        let samples: String = (1..=chunk.channels)
            .flat_map(|channel| chunk.frames.map(|frame| format!("{:02x}", frame[channel])))
            .collect();
        let theirs = row
            .strip_prefix(&head)
            .unwrap_or_else(|| panic!("{head} against {row}"))
            .replace(',', "");
        assert!(theirs.len() > 100 && samples.starts_with(&theirs), "{samples} against {theirs}");
        assert!(chunk.emit(subaddress).starts_with(frame));
    }
}

#[test]
fn tdmoe_spans_cross_a_pseudowire_with_their_signalling_and_alarm() {
    needs!("root");
    for (spans, service) in [
        ("", "mode = 'cesopsn'; cas = true; on-remote-rdi = 'rai'"),
        ("spans = 2", "mode = 'satop'"),
    ] {
        let ends = linked(1);
        ends[1].ip("link set core address 02:00:00:00:00:09").unwrap();
        let line = |subaddress: usize| {
            format!(
                "type = 'e1'; framing = 'crc4'; cas = true; driver = 'tdmoe'; interface = 'core'; remote-mac = '02:00:00:00:00:09'; subaddress = {subaddress}; {spans}"
            )
        };
        // Each span's pseudowire ends at the other span.
        let first = on_loopback(0, 0, &line(0), service)
            .replace("127.1.0.2", "127.1.0.1")
            .replace("out = 50", "out = 51");
        let second = first[first.find("[line").unwrap()..]
            .replace(".a]", ".b]")
            .replace("'a'", "'b'")
            .replace("subaddress = 0", "subaddress = 1");
        let pe = Pe::start(
            Some(&ends[0]),
            &(first.clone() + &second.replace("in = 50, out = 51", "in = 51, out = 50")),
        );
        pe.wait("silence", has_reason("no TDMoE frames"));
        let index = ends[1]
            .enter(|| {
                Ok(plesio_nic::netlink::Netlink::open().unwrap().interface("core").unwrap().index)
            })
            .unwrap();
        let mut device =
            ends[1].enter(|| plesio_nic::uplink::socket::packet_socket(index, 0xD00D)).unwrap();
        device.set_nonblocking(true).unwrap();
        rustix::net::sockopt::set_socket_recv_buffer_size_force(&device, 16 << 20).unwrap();
        let abcd: PerTimeslot =
            std::array::from_fn(
                |channel| if channel % 16 == 0 { 0 } else { 1 + channel as u8 % 14 },
            );
        let start = Instant::now();
        let mut frames = Vec::new();
        let mut last = None::<Chunk>;
        let mut buffer = [0; 2048];
        for counter in 0..90_000 {
            let chunk = Chunk {
                counter: counter as u16,
                channels: 31,
                is_yellow: true,
                signalling: Some(abcd),
                frames: std::array::from_fn(|frame| numbered(8 * counter + frame)),
            };
            let both =
                [chunk.clone(), Chunk { is_yellow: false, frames: [[0x55; 32]; 8], ..chunk }];
            let bodies = if spans.is_empty() {
                vec![both[0].emit(0), both[1].emit(1)]
            } else {
                vec![Chunk::emit_all(&both, true)]
            };
            bodies.iter().for_each(|body| {
                _ = device
                    .send(&[&[0xFF; 6][..], &[2, 0, 0, 0, 0, 9, 0xD0, 0x0D], body].concat())
                    .unwrap()
            });
            while let Ok(len) = device.read(&mut buffer) {
                last = Chunk::parse(&buffer[14..len], 1, !spans.is_empty())
                    .inspect(|chunk| frames.extend(chunk.frames))
                    .or(last);
            }
            if counter % 500 == 0
                && run_length(&frames, (1..32).filter(|timeslot| *timeslot != 16)) >= 8000
            {
                break;
            }
            std::thread::sleep(
                (Duration::from_millis(counter as u64)).saturating_sub(start.elapsed()),
            );
        }
        assert!(run_length(&frames, 1..16) >= 8000, "{:#}", pe.show());
        assert_eq!(last.map(|chunk| (chunk.is_yellow, chunk.signalling)), Some((true, Some(abcd))));
    }
}

/// A PE whose lines are these spans of a two-span TDMoE device. That device is the other side's PE.
fn with_spans(side: usize, subaddresses: &[usize]) -> String {
    let mut config = head(side, "udp");
    for subaddress in subaddresses {
        let line = format!(
            "[line.span{subaddress}]; type = 'e1'; framing = 'crc4'; driver = 'tdmoe'; interface = 'core'; \
             remote-mac = '02:00:00:00:00:0{}'; spans = 2; subaddress = {subaddress}; device-buffer = '600ms'; ",
            1 - side
        );
        config += &line.replace("; ", "\n");
    }
    config
}

/// The ids of a daemon's `line` threads, and the inodes of its TDMoE sockets.
fn threads_and_sockets(pe: &Pe) -> (Vec<String>, Vec<String>) {
    let process = format!("/proc/{}", pe.process.0.id());
    let mut threads = Vec::new();
    for thread in std::fs::read_dir(format!("{process}/task")).unwrap().flatten() {
        if std::fs::read_to_string(thread.path().join("comm")).is_ok_and(|name| name == "line\n") {
            threads.push(thread.file_name().into_string().unwrap());
        }
    }
    let mut sockets = Vec::new();
    for row in std::fs::read_to_string(format!("{process}/net/packet")).unwrap().lines() {
        if let [_, _, _, "d00d", .., inode] = row.split_whitespace().collect::<Vec<_>>()[..] {
            sockets.push(inode.to_owned());
        }
    }
    (threads, sockets)
}

#[test]
fn tdmoe_spans_share_a_port_and_come_and_go_without_a_bit_error_on_the_other() {
    needs!("root");
    let ends = linked(1);
    for (side, end) in ends.iter().enumerate() {
        end.ip(&format!("link set core address 02:00:00:00:00:0{side}")).unwrap();
    }
    let near = Pe::start(Some(&ends[0]), &with_spans(0, &[0]));
    let far = Pe::start(Some(&ends[1]), &with_spans(1, &[0, 1]));
    stdout(near.ask("test span0 bert line"));
    stdout(far.ask("test span0 bert line"));
    stdout(far.ask("test span1 bert line"));
    near.recovers();
    far.recovers();
    // Each end checks one direction of span 0. A million bits outlast those that are on their way.
    let errors_on_span_0 = || [&near, &far].map(|pe| pe.carry(0, 1_000_000));
    let errors = errors_on_span_0();
    let port = threads_and_sockets(&near);
    assert_eq!((port.0.len(), port.1.len()), (1, 1));

    for _ in 0..2 {
        stdout(near.reload(&with_spans(0, &[0, 1])));
        stdout(near.ask("test span1 bert line"));
        near.wait_for("/lines/1/bert/sync", true);
        far.wait_for("/lines/1/bert/sync", true);
        assert_eq!(errors_on_span_0(), errors);
        assert_eq!(threads_and_sockets(&near), port);

        stdout(near.reload(&with_spans(0, &[0])));
        far.wait_for("/lines/1/bert/sync", false);
        assert_eq!(errors_on_span_0(), errors);
        assert_eq!(threads_and_sockets(&near), port);
    }

    // The port does not belong to the span that started it, and ends with whichever is last.
    stdout(near.reload(&with_spans(0, &[0, 1])));
    stdout(near.reload(&with_spans(0, &[1])));
    stdout(near.ask("test span1 bert line"));
    near.recovers();
    assert_eq!(threads_and_sockets(&near), port);
    stdout(near.reload(&with_spans(0, &[])));
    wait_until("the port to end", || match threads_and_sockets(&near) {
        (threads, sockets) if threads.is_empty() && sockets.is_empty() => Ok(()),
        left => Err(format!("{left:?}")),
    });
}

/// Plays osmo-e1d for one client, and returns the superchannel if it gets that far.
fn serve_e1d(control: &Socket, empty_reply_to: Option<u8>) -> Option<UnixStream> {
    let header = |len: u16, kind: u8, line: u8| {
        [&0x01E1u16.to_ne_bytes()[..], &len.to_ne_bytes(), &[kind, 2, line, 0xFF]].concat()
    };
    let (ours, theirs) = UnixStream::pair().unwrap();
    for (command, timeslot, body) in
        [(3, 0xFF, &[0x21][..]), (4, 0xFE, &[[0x10, 0], 248u16.to_ne_bytes()].concat())]
    {
        let mut request = [0; 64];
        let len = (&*control).read(&mut request).unwrap();
        assert_eq!(
            request[..len],
            [&header(8 + body.len() as u16, command, 1)[..7], &[timeslot], body].concat()
        );
        // Another line's loss of signal, and spare bits, come before the answer.
        [header(8, 0x40, 0), [header(9, 0x7F, 1), vec![0]].concat()]
            .iter()
            .for_each(|event| _ = control.send(event).unwrap());
        if empty_reply_to == Some(command) {
            return control.send(&header(8, 0x80 | command, 1)).ok().and(None);
        }
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
        let descriptors = [theirs.as_fd()];
        let mut ancillary = SendAncillaryBuffer::new(&mut space);
        assert!(command == 3 || ancillary.push(SendAncillaryMessage::ScmRights(&descriptors)));
        let reply =
            [&header(8 + 2 + body.len() as u16, 0x80 | command, 1)[..], &[1], body, &[0]].concat();
        rustix::net::sendmsg(control, &[IoSlice::new(&reply)], &mut ancillary, SendFlags::empty())
            .unwrap();
    }
    Some(ours)
}

#[test]
fn e1d_is_reopened_until_it_works_and_short_reads_shift_no_timeslot() {
    let line =
        "type = 'e1'; framing = 'crc4'; driver = 'e1d'; path = 'e1d'; interface = 2; port = 1";
    let pe = Pe::start(
        None,
        &on_loopback(fastrand::u16(..), 0, line, "mode = 'cesopsn'").replace(".2'", ".1'"),
    );
    pe.wait("the missing daemon", has_reason("No such file"));
    let listener = Socket::new(Domain::UNIX, Type::SEQPACKET, None).unwrap();
    listener
        .bind(&SockAddr::unix(pe.folder.path("e1d")).unwrap())
        .and_then(|()| listener.listen(1))
        .unwrap();
    for (command, words) in [(3, "does not exist"), (4, "in use")] {
        serve_e1d(&listener.accept().unwrap().0, Some(command));
        while !has_reason(words)(&pe.show()) {
            serve_e1d(&listener.accept().unwrap().0, Some(command));
        }
    }
    let (control, mut data) = std::iter::repeat_with(|| listener.accept().unwrap().0)
        .find_map(|control| Some((control.try_clone().ok()?, serve_e1d(&control, None)?)))
        .unwrap();
    let mut writer = data.try_clone().unwrap();
    let (stop, stopped) = mpsc::channel::<()>();
    let device = std::thread::spawn(move || {
        let start = Instant::now();
        for tick in (0..).take_while(|_| stopped.try_recv() == Err(mpsc::TryRecvError::Empty)) {
            let bytes: Vec<u8> = (32 * tick..32 * tick + 32)
                .flat_map(|frame| numbered(frame)[1..].to_vec())
                .collect();
            bytes
                .chunks(fastrand::usize(100..700))
                .for_each(|piece| writer.write_all(piece).unwrap());
            std::thread::sleep(
                Duration::from_millis(4 * tick as u64).saturating_sub(start.elapsed()),
            );
        }
    });
    let mut frames = Vec::new();
    while frames.len() % 4000 != 0 || run_length(&frames, 1..32) < 8000 {
        assert!(frames.len() < 720_000, "{:#}", pe.show());
        frames.push([0; 32]);
        data.read_exact(&mut frames.last_mut().unwrap()[1..]).unwrap();
    }
    for (event, alarm) in [(0x44, "rai"), (0x42, "ais"), (0x40, "los")] {
        control
            .send(
                &[&0x01E1u16.to_ne_bytes()[..], &8u16.to_ne_bytes(), &[event, 2, 1, 0xFF]].concat(),
            )
            .unwrap();
        pe.wait_for("/lines/0/alarms/0", alarm);
        pe.wait_for(
            if alarm == "rai" {
                "/pseudowires/0/remote/rdi"
            } else {
                "/pseudowires/0/remote/fault"
            },
            true,
        );
    }
    // A real device delivers no frames during AIS. It must still be sent its own.
    drop(stop);
    device.join().unwrap();
    let event = [&0x01E1u16.to_ne_bytes()[..], &8u16.to_ne_bytes(), &[0x41, 2, 1, 0xFF]].concat();
    control.send(&event).unwrap();
    pe.wait_for("/lines/0/alarms/0", "ais");
    data.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    data.read_exact(&mut vec![0; 31 * 12_000]).unwrap();
    assert_eq!(pe.show()["lines"][0]["alarms"][0], "ais");
}

#[test]
fn check_says_what_a_card_hides_and_refuses_to_steer_it() {
    let folder = Folder::new();
    let config = |clock: &str| {
        crate::replay::config(
            &format!("type = 'e1'; driver = 'dahdi'; clock = '{clock}'"),
            "mode = 'satop'; id = 1",
        )
    };
    folder.write("pe.toml", config("internal"));
    assert!(stdout(folder.run(PLESIO, "check pe.toml")).contains("not transparent to timeslot 0"));
    assert_eq!(folder.json("check pe.toml")["pseudowires"][0]["delay_us"], 5000.0 + 2500.0);
    folder.write("pe.toml", config("adaptive"));
    let (status, complaint) = folder.failure("check pe.toml");
    assert!(
        status == 2 && complaint.contains("can't steer") && complaint.contains("clock = \"loop\""),
        "{complaint}"
    );
}

#[test]
fn a_driver_adds_little_delay_unless_it_is_told_to() {
    let folder = Folder::new();
    for (driver, by_default, with_40_ms) in [
        ("'stream'; listen = 's'", 0.0, 40_000.0),
        ("'stream'; listen = 's'; pace = 'device'", 0.0, 20_000.0),
        ("'tdmoe'; interface = 'a'; remote-mac = '02:00:00:00:00:09'", 0.0, 20_000.0),
        ("'dahdi'", 2500.0, 60_500.0),
        ("'e1d'", 10_500.0, 60_500.0),
    ] {
        for (buffer, added) in [("", by_default), ("device-buffer = '40ms'", with_40_ms)] {
            let line = format!("type = 'e1'; driver = {driver}; {buffer}");
            folder.write("pe.toml", crate::replay::config(&line, "mode = 'satop'; id = 1"));
            assert_eq!(
                folder.json("check pe.toml")["pseudowires"][0]["delay_us"],
                5000.0 + added,
                "{line}"
            );
        }
    }
}

#[test]
fn check_warns_of_what_only_run_would_find() {
    let folder = Folder::new();
    let text = "router-id = '192.0.2.1'\nuplink.a = {}\nuplink.b = { driver = 'dpdk', interface = 'b', device = 'net_null', queues = 2 }\n\
        line.'{1..2}' = { type = 'e1', driver = 'dahdi', span = '{n}' }\nline.x = { type = 'e1', driver = 'dahdi' }";
    folder.write("pe.toml", text);
    let expected = [
        "uplink a: the af-xdp driver needs `interface`, the port toward the MPLS network",
        "uplink b: each of its 2 queues needs a worker; raise workers.count",
        "line x: line 1 has DAHDI span 1 too",
    ];
    assert_eq!(folder.json("check pe.toml")["warnings"], serde_json::json!(expected));
    assert!(matches!(folder.failure("check pe.toml"), (0, errors) if errors.contains(expected[2])));
}

#[test]
fn check_warns_of_busy_real_time_workers_where_the_kernel_throttles_them() {
    let folder = Folder::new();
    let runtime = std::fs::read_to_string("/proc/sys/kernel/sched_rt_runtime_us").unwrap();
    let period = std::fs::read_to_string("/proc/sys/kernel/sched_rt_period_us").unwrap();
    let is_throttled = runtime.trim() != "-1" && runtime != period;
    for (keys, is_warned) in [
        ("poll = 'busy', priority = 50", is_throttled),
        ("poll = 'busy'", false),
        ("priority = 50", false),
    ] {
        let text = format!(
            "router-id = '192.0.2.1'\nuplink.a = {{}}\nworkers = {{ cores = [0], {keys} }}"
        );
        folder.write("pe.toml", text);
        let warnings = folder.json("check pe.toml")["warnings"].to_string();
        assert_eq!(warnings.contains("sched_rt_runtime_us"), is_warned, "{keys}: {warnings}");
    }
}
