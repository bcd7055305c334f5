//! The kernel's stamps, from each driver to the engine and to `show uplink`.

use std::net::UdpSocket;
use std::sync::Arc;
use std::time::Duration;

use plesio_dataplane::{Label, Time, Uplink};
use plesio_nic::clock;
use plesio_nic::uplink::handover::{self, Owners};
use plesio_nic::uplink::recorder::{Recorder, Recording};
use plesio_nic::uplink::{Stamping, socket};
use rustix::process::Signal;

use crate::support::*;

fn stamps(uplink: &mut dyn Uplink) -> Vec<Option<Time>> {
    let mut stamps = Vec::new();
    uplink.receive_frames(&mut |burst| stamps.extend(burst.stamped_frames().map(|(_, it)| it)));
    stamps
}

#[test]
fn a_packet_keeps_its_stamp_through_the_hand_over_and_the_recorder() {
    let address = format!("{}:6635", loopback_address()).parse().unwrap();
    let owners = Arc::new(Owners::default());
    owners.set(Label::new(16).unwrap(), 1);
    // Only the first worker has a socket.
    let ports = socket::open_udp_marked(address, 0, Stamping::Kernel, 1500, 1).unwrap();
    let mut shares = handover::share(ports, 2, &owners, 1500).unwrap();
    let recording = Recording::new(None, 9000, 90_000);
    let mut owner = Recorder::attach(shares.remove(1).driver, recording, true);
    let sender = UdpSocket::bind("127.0.0.1:0").unwrap();
    // The kernel begins to stamp a moment after it is asked, and a busy host may deliver late.
    let stamp = wait_until("a stamp from the time of sending", || {
        let before = clock::now();
        sender.send_to(&[0, 1, 1, 64, 0, 0, 0, 0], address).unwrap();
        let after = clock::now();
        std::thread::sleep(Duration::from_millis(20));
        assert_eq!(stamps(&mut *shares[0].driver), []);
        let stamps = stamps(&mut *owner);
        let [Some(stamp)] = stamps[..] else { return Err(format!("{stamps:?}")) };
        (before..=after).contains(&stamp).then_some(stamp).ok_or(format!("{stamp:?} for {after:?}"))
    });
    let (_, recording) = Recorder::detach(owner);
    assert_eq!(recording.unwrap().packets().map(|(time, ..)| time).last(), Some(stamp));
}

#[test]
fn a_stopped_daemon_sees_no_late_packet_unless_its_worker_times_them() {
    needs!("af-xdp");
    const PAUSE: Duration = Duration::from_millis(300);
    for (driver, key, source) in [
        ("udp", "auto", "socket"),
        ("af-packet", "auto", "socket"),
        ("af-xdp", "auto", if has_xdp_stamps() { "xdp" } else { "worker" }),
        ("udp", "worker", "worker"),
        ("af-packet", "worker", "worker"),
        ("af-xdp", "worker", "worker"),
    ] {
        let ends = linked(1);
        let config = |side: usize| {
            let circuit = e1(side, "a", "labels = { in = 50, out = 50 }");
            format!("{}timestamps = '{key}'\n{circuit}", head(side, driver))
        };
        let [_near, far] = [0, 1].map(|side| Pe::start(Some(&ends[side]), &config(side)));
        far.carry(0, 100_000);
        assert_eq!(far.show()["uplinks"][0]["timestamps"], source, "{driver}");
        assert!(stdout(far.ask("show uplink")).contains(&format!(" {source} ")));

        // A pause of the host holds up the sender too, so a trial may need repeating.
        wait_until("the delay variation", || {
            stdout(far.ask("clear"));
            far.process.signal(Signal::STOP);
            std::thread::sleep(PAUSE);
            far.process.signal(Signal::CONT);
            far.carry(0, 3_000_000);
            let report = far.show();
            let micros = report["pseudowires"][0]["delay_variation"]["max_us"].as_f64().unwrap();
            let is_late = micros > PAUSE.as_micros() as f64 / 2.0;
            (is_late == (source == "worker")).then_some(()).ok_or(format!("{driver}: {micros} µs"))
        });
    }
}
