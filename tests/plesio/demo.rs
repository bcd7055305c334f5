use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::process::Stdio;

use rustix::process::Signal;

use crate::support::*;

const NOBODY: u32 = 65_534;

fn daemon_at(socket: &std::path::Path) -> rustix::process::Pid {
    let stream = std::os::unix::net::UnixStream::connect(socket).unwrap();
    rustix::net::sockopt::socket_peercred(stream).unwrap().pid
}

#[test]
fn with_privilege_it_runs_over_af_xdp() {
    needs!("af-xdp");
    let report = Folder::new()
        .json("demo --seconds 1 --jitter-buffer 600ms --service cesopsn-cas --line t1");
    assert_eq!(
        (&report["uplink"], &report["pw_type"], &report["errors"]),
        (&"af-xdp".into(), &0x17.into(), &0.into())
    );
    for direction in report["directions"].as_array().unwrap() {
        assert!(
            direction["bits"].as_u64().unwrap() > 500_000
                && direction["latency"]["p50_us"].as_f64().unwrap() > 300_000.0
        );
    }
}

#[test]
fn without_privilege_it_runs_over_udp_and_says_so() {
    let folder = Folder::new();
    std::fs::set_permissions(&folder.0, PermissionsExt::from_mode(0o755)).unwrap();
    stdout(folder.run("cp", &format!("{PLESIO} plesio")));
    let mut command =
        run(folder.path("plesio").to_str().unwrap(), "demo --seconds 1 --jitter-buffer 600ms");
    if rustix::process::geteuid().is_root() {
        command.uid(NOBODY).gid(NOBODY).env("TMPDIR", "/tmp");
    }
    let text = stdout(command.output().unwrap());
    assert!(
        text.contains("UDP on loopback")
            && text.contains("SAToP E1, 256 bytes")
            && text.contains("BIT ERRORS"),
        "{text}"
    );
}

#[test]
fn recorded_speech_comes_out_identical() {
    needs!("espeak-ng", "sox");
    let folder = Folder::new();
    stdout(folder.run("espeak-ng", "-w speech.wav one,two,three"));
    stdout(folder.run("sox", "speech.wav -r 8000 -c 1 -t al speech.al"));
    let frame = |(index, sample): (usize, u8)| {
        [[if index % 2 == 0 { 0x9B } else { 0xDF }].as_slice(), &[sample; 31]].concat()
    };
    // It starts like AIS, and ends in the middle of a packet.
    let recording = [
        vec![0xFF; 3000],
        folder.read("speech.al").into_iter().enumerate().flat_map(frame).collect(),
        vec![0x55; 77],
    ]
    .concat();
    folder.write("in.e1", &recording);
    assert_eq!(folder.json("demo --in in.e1 --out out.e1 --jitter-buffer 600ms")["errors"], 0);
    assert!(recording.len() > 200_000 && folder.read("out.e1") == recording);
}

#[test]
fn an_interrupt_leaves_no_daemon_and_no_file() {
    let folder = Folder::new();
    let mut demo = Process::start(
        None,
        run(PLESIO, "demo --seconds 600")
            .env("TMPDIR", folder.0.path())
            .stdout(Stdio::null())
            .stderr(Stdio::null()),
    );
    let lab = || std::fs::read_dir(&folder.0).unwrap().next().map(|entry| entry.unwrap().path());
    let socket = wait_until("both daemons", || {
        lab().map(|lab| lab.join("1.sock")).filter(|socket| socket.exists()).ok_or(String::new())
    });
    let daemon = daemon_at(&socket);
    assert_eq!((demo.end(Signal::INT).code(), lab()), (Some(1), None));
    assert!(rustix::process::test_kill_process(daemon).is_err());
}

/// Runs a demo, and gives `meddle` a daemon's socket once the pattern flows. Returns the exit status,
/// the report and the remarks.
fn meddled_demo(
    arguments: &str,
    meddle: impl FnOnce(&std::path::Path),
) -> (i32, serde_json::Value, String) {
    let folder = Folder::new();
    let mut command = run(PLESIO, &format!("demo --seconds 4 --uplink udp --json {arguments}"));
    command.env("TMPDIR", folder.0.path()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut demo = Process::start(None, &mut command);
    let synced_socket = || {
        let socket = std::fs::read_dir(&folder.0).ok()?.next()?.ok()?.path().join("1.sock");
        let report = run(PLESIO, "show line --json --socket").arg(&socket).output().ok()?.stdout;
        let report: serde_json::Value = serde_json::from_slice(&report).ok()?;
        (report["lines"][0]["bert"]["sync"] == true).then_some(socket)
    };
    meddle(&wait_until("the pattern", || synced_socket().ok_or(String::new())));
    let status = demo.0.wait().unwrap().code().unwrap();
    let report = serde_json::from_reader(demo.0.stdout.take().unwrap()).unwrap();
    (status, report, std::io::read_to_string(demo.0.stderr.take().unwrap()).unwrap())
}

fn pause(socket: &std::path::Path) {
    let daemon = daemon_at(socket);
    for signal in [Signal::STOP, Signal::CONT] {
        rustix::process::kill_process(daemon, signal).unwrap();
        std::thread::sleep(std::time::Duration::from_millis(700));
    }
}

#[test]
fn bit_errors_fail_a_run_whose_buffer_was_given() {
    let (status, report, _) = meddled_demo("--jitter-buffer 2ms", pause);
    assert!(status == 1 && report["errors"].as_u64().unwrap() > 0 && report["trials"] == 1);
}

#[test]
fn a_pause_is_named_and_met_with_a_deeper_buffer() {
    let (status, report, remarks) = meddled_demo("", pause);
    assert!(status == 0 && remarks.contains("Trying a deeper buffer"), "{remarks}");
    assert!(report["errors"] == 0 && report["trials"].as_u64().unwrap() > 1);
}

#[test]
fn any_other_bit_error_fails_the_run() {
    let (status, report, remarks) = meddled_demo("--jitter-buffer 1s", |socket| {
        stdout(
            run(PLESIO, "test demo inject network --errors 3 --socket")
                .arg(socket)
                .output()
                .unwrap(),
        );
    });
    assert!(
        status == 1 && report["errors"] == 3 && remarks.contains("no pause of the host explains"),
        "{remarks}"
    );
}
