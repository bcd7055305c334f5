//! A daemon that is short of descriptors, disk or room for clients says so, and goes on.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::os::unix::net::UnixStream;

use rustix::process::{Pid, Resource, Rlimit, getrlimit, prlimit};

use crate::support::*;

fn alone(address: &str, top: &str, line: &str) -> Pe {
    Pe::start(
        None,
        &format!(
            "router-id = '{address}'\n{top}\nuplink.core.driver = 'udp'\n[line.a]\ntype = 'e1'\n{line}"
        ),
    )
}

fn limit(pe: &Pe, resource: Resource, current: Option<u64>) {
    let limit = Rlimit { current, maximum: getrlimit(resource).maximum };
    prlimit(Some(Pid::from_child(&pe.process.0)), resource, limit).unwrap();
}

#[test]
fn show_is_answered_when_no_descriptor_is_left() {
    let pe = alone(&loopback_address(), "", "driver = 'pattern'");
    limit(&pe, Resource::Nofile, Some(12));
    let _idle = UnixStream::connect(pe.folder.path("pe.sock")).unwrap();
    for _ in 0..3 {
        assert_eq!(pe.show()["lines"][0]["name"], "a");
    }
    assert_eq!(pe.log().matches("no file descriptors are left").count(), 1, "{}", pe.log());
}

#[test]
fn idle_clients_give_way_to_one_that_asks() {
    let address = loopback_address();
    let pe = alone(&address, &format!("metrics.address = '{address}'"), "driver = 'pattern'");
    let connect = || TcpStream::connect((address.as_str(), 9553)).unwrap();
    let idle: Vec<TcpStream> = (0..100).map(|_| connect()).collect();
    let mut answer = String::new();
    let mut scraper = connect();
    scraper.write_all(b"GET /metrics HTTP/1.1\r\n\r\n").unwrap();
    scraper.read_to_string(&mut answer).unwrap();
    assert!(
        answer.contains("plesio_uplink_foreign_frames_total{name=\"core\"} 0"),
        "{answer}{}",
        pe.log()
    );
    // The newest has not had to time out first.
    idle[99].set_nonblocking(true).unwrap();
    assert_eq!(idle[99].peek(&mut [0]).unwrap_err().kind(), std::io::ErrorKind::WouldBlock);
}

#[test]
fn a_recording_goes_on_when_there_is_room_again() {
    let pe = alone(&loopback_address(), "", "driver = 'file'\ntx = 'tx.bin'");
    let len = || pe.folder.path("tx.bin").metadata().unwrap().len();
    limit(&pe, Resource::Fsize, Some(len() + 100_000));
    pe.wait_for_words("/lines/0/reason", "can't write the tx file");
    pe.wait_for_log("can't write the tx file");
    let stuck_at = len();
    limit(&pe, Resource::Fsize, getrlimit(Resource::Fsize).current);
    wait_until("more bits", || (len() > stuck_at + 100_000).then_some(()).ok_or_else(|| pe.log()));
    assert!(!pe.show()["lines"][0]["reason"].to_string().contains("can't write"));
}

#[test]
fn a_range_that_would_fill_the_memory_is_refused_in_a_short_message() {
    let folder = Folder::new();
    for value in ["x".repeat(1 << 20), "{n}".repeat(300_000)] {
        let line =
            format!("line.'{{1..60000}}' = {{ type = 'e1', driver = 'file', rx = '{value}' }}");
        folder.write(
            "pe.toml",
            format!("router-id = '127.0.0.1'\nuplink.core.driver = 'udp'\n{line}"),
        );
        let (status, complaint) = folder.failure("check pe.toml");
        assert!(
            status == 2
                && complaint.contains("pe.toml:3: line.{1..60000}: with its range spelt out"),
            "{complaint}"
        );
    }
    folder.write("pe.toml", format!("router-id = '{}'", "é".repeat(1 << 20)));
    assert!(folder.failure("check pe.toml").1.len() < 1000);
}
