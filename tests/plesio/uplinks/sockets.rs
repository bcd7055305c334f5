//! The socket uplinks' offload, and how they share packets among workers.

use std::net::{SocketAddrV4, UdpSocket};
use std::sync::Arc;
use std::time::Duration;

use plesio_dataplane::{Label, Uplink};
use plesio_nic::namespace::Namespace;
use plesio_nic::netlink::Netlink;
use plesio_nic::uplink::handover::Owners;
use plesio_nic::uplink::{Port, Stamping, Station, socket};

use crate::support::*;

const NEAR: &str = "192.0.2.1:6635";
const FAR: &str = "192.0.2.2:6635";
const DSCP: u8 = 34;

fn open_udp(namespace: &Namespace, address: &str, workers: usize) -> Vec<Port> {
    let open = || {
        Ok(socket::open_udp_marked(address.parse().unwrap(), DSCP, Stamping::Kernel, 1500, workers))
    };
    namespace.enter(open).unwrap().unwrap()
}

fn plain_socket(namespace: &Namespace, address: &str) -> UdpSocket {
    let socket = namespace.enter(|| UdpSocket::bind(address)).unwrap();
    socket.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
    socket
}

fn receive(socket: &UdpSocket) -> Vec<u8> {
    let mut datagram = vec![0; 65_536];
    let len = socket.recv(&mut datagram).unwrap();
    datagram[..len].to_vec()
}

/// A label, a control word and a payload, which are `len` bytes in all.
fn packet(label: u32, sequence: u16, len: usize) -> Vec<u8> {
    let mut packet = [label << 12 | 0x1FF, sequence.into()].map(u32::to_be_bytes).concat();
    packet.resize(len, sequence as u8);
    packet
}

fn queue(uplink: &mut dyn Uplink, peer: &str, packet: &[u8]) {
    let peer: SocketAddrV4 = peer.parse().unwrap();
    let frame = [&peer.ip().octets()[..], &peer.port().to_be_bytes(), packet].concat();
    uplink.reserve(frame.len()).unwrap().copy_from_slice(&frame);
}

/// Waits for `count` packets in all, and returns those of each worker.
fn received_by_each(ports: &mut [Port], count: usize) -> Vec<Vec<Vec<u8>>> {
    let mut received = vec![Vec::new(); ports.len()];
    wait_until("the packets", || {
        for (port, packets) in ports.iter_mut().zip(&mut received) {
            let mut keep = |burst: &[&[u8]]| packets.extend(burst.iter().map(|it| it.to_vec()));
            while port.driver.receive(&mut keep) {}
        }
        let total: usize = received.iter().map(Vec::len).sum();
        (total == count).then_some(()).ok_or(format!("{total} of {count}"))
    });
    received
}

#[test]
fn a_run_crosses_the_wire_as_valid_datagrams() {
    needs!("root", "tshark", "ethtool");
    let ends = linked(1);
    // Otherwise veth would pass a run on whole, and with no checksum.
    run_in(&ends[0], "ethtool", "-K core tx off");
    let mut uplink = open_udp(&ends[0], NEAR, 1).remove(0).driver;
    let peer = plain_socket(&ends[1], FAR);
    let packets: Vec<_> = (0..100).map(|sequence| packet(50, sequence, 264)).collect();
    let folder = Folder::new();
    sniff(&ends[1], folder.path("wire.pcap"), || {
        for packet in &packets {
            queue(&mut *uplink, FAR, packet);
        }
        uplink.flush();
        assert!(packets.iter().all(|packet| receive(&peer) == *packet));
    });
    let rows = folder.tshark(
        "-r wire.pcap -d mpls.label==50,pwsatopcw -o ip.check_checksum:TRUE -o udp.check_checksum:TRUE",
        "udp.dstport == 6635",
        "udp.srcport ip.dsfield.dscp ip.checksum.status udp.checksum.status udp.length pwsatop.cw.seqno",
    );
    let port: u16 = rows[0].split(' ').next().unwrap().parse().unwrap();
    let expected = (0..100).map(|sequence| format!("{port} {DSCP} 1 1 272 {sequence}"));
    assert_eq!(rows, expected.collect::<Vec<_>>());
    assert!(port >= 49_152);
}

#[test]
fn a_narrow_path_and_unreachable_peers_cost_the_others_no_packet() {
    needs!("root");
    let ends = linked(1);
    ip(&ends[0], "route add 192.0.2.2 dev core mtu 600; route add blackhole 198.51.100.2");
    let mut uplink = open_udp(&ends[0], NEAR, 1).remove(0).driver;
    let peer = plain_socket(&ends[1], FAR);
    let [no_route, blackhole, silent] =
        ["198.51.100.1:6635", "198.51.100.2:6635", "192.0.2.9:6635"];
    for (len, mode) in [(264, "offload"), (1032, "receive offload")] {
        let dropped_before = uplink.status().tx_dropped;
        let packets: Vec<_> = (0..40).map(|sequence| packet(50, sequence, len)).collect();
        for packet in &packets {
            for address in [no_route, blackhole, silent, FAR] {
                queue(&mut *uplink, address, packet);
            }
        }
        uplink.flush();
        assert!(packets.iter().all(|packet| receive(&peer) == *packet));
        assert_eq!(uplink.status().tx_dropped - dropped_before, 2 * 40);
        assert_eq!(uplink.status().mode.as_deref(), Some(mode));
    }
}

#[test]
fn each_udp_worker_gets_the_packets_of_its_like_at_the_peer() {
    needs!("root");
    for workers in [2, 3] {
        let ends = linked(1);
        let mut near = open_udp(&ends[0], NEAR, workers);
        let mut far = open_udp(&ends[1], FAR, workers);
        let packets_of =
            |worker: usize| (0..70).map(|at| packet(16 + at, worker as u16, 264)).collect();
        let sent: Vec<Vec<Vec<u8>>> = (0..workers).map(packets_of).collect();
        for (port, packets) in near.iter_mut().zip(&sent) {
            for packet in packets {
                queue(&mut *port.driver, FAR, packet);
            }
            port.driver.flush();
        }
        assert_eq!(received_by_each(&mut far, 70 * workers), sent);
    }
}

#[test]
fn udp_peers_with_one_fixed_source_port_go_to_different_workers() {
    needs!("root");
    let namespace = Namespace::new().unwrap();
    let mut ports = open_udp(&namespace, "127.0.0.1:6635", 2);
    for peer in ["127.0.0.2:6635", "127.0.0.3:6635"] {
        plain_socket(&namespace, peer).send_to(&packet(50, 0, 264), "127.0.0.1:6635").unwrap();
    }
    assert!(received_by_each(&mut ports, 2).iter().all(|packets| packets.len() == 1));
}

#[test]
fn a_second_daemon_on_the_same_udp_port_is_refused() {
    let config = |workers: usize, address: &str| {
        format!(
            "router-id = '{address}'\nworkers.count = {workers}\n[uplink.core]\ndriver = 'udp'\n"
        )
    };
    let address = loopback_address();
    let _first = Pe::start(None, &config(2, &address));
    for workers in [1, 2] {
        let folder = Folder::new();
        folder.write("pe.toml", format!("socket = 'pe.sock'\n{}", config(workers, &address)));
        let (status, complaint) = folder.failure("run pe.toml");
        let expected = format!("can't listen on UDP {address}:6635: Address already in use");
        assert!(status == 1 && complaint.contains(&expected), "{complaint}");
    }
}

#[test]
fn each_packet_socket_gets_the_frames_of_its_workers_labels() {
    needs!("root");
    const WORKERS: usize = 3;
    let ends = linked(1);
    let owners = Arc::new(Owners::default());
    let open = |namespace: &Namespace| {
        let open = || {
            let interface = Netlink::open()?.interface("core")?;
            let station = Station { mac: interface.mac, vlan: None };
            let ports = socket::open_af_packet_steered(
                &interface,
                station,
                Stamping::Kernel,
                WORKERS,
                &owners,
            );
            ports.map(|ports| (ports, interface.mac))
        };
        namespace.enter(|| Ok(open())).unwrap().unwrap()
    };
    let (mut near, source) = open(&ends[0]);
    let (mut far, destination) = open(&ends[1]);
    let header = [&destination.0[..], &source.0, &[0x88, 0x47]].concat();

    // No two neighbours are a stretch, so this is the longest program.
    let mut expected = vec![Vec::new(); WORKERS];
    for index in 0..512 {
        let label = 16 + 3 * 600 * index as u32;
        owners.set(Label::new(label).unwrap(), index % WORKERS);
        let tunnels = [0, 0x38, 0x40, 64].repeat(index % 8);
        expected[index % WORKERS].push([tunnels, packet(label, 0, 100)].concat());
    }
    let mut assert_steered = || {
        wait_until("the steering", || {
            for packet in expected.iter().flatten() {
                let frame = [&header[..], packet].concat();
                near[0].driver.reserve(frame.len()).unwrap().copy_from_slice(&frame);
            }
            near[0].driver.flush();
            (received_by_each(&mut far, 512) == expected).then_some(()).ok_or(String::new())
        })
    };
    assert_steered();
    // The kernel takes the sockets out of their group, and must put them back in the same order.
    ip(&ends[1], "link set core down; link set core up");
    wait_until("the link", || {
        let link = run_in(&ends[0], "ip", "link show core");
        link.contains("state UP").then_some(()).ok_or(link)
    });
    assert_steered();
    // What the host sends does not come back to it.
    received_by_each(&mut near, 0);
    assert!(near.iter().all(|port| port.driver.status().foreign == 0));
}

#[test]
fn the_benchmark_runs_without_privilege() {
    use std::os::unix::{fs::PermissionsExt, process::CommandExt};
    let folder = Folder::new();
    std::fs::set_permissions(&folder.0, PermissionsExt::from_mode(0o777)).unwrap();
    stdout(folder.run("cp", &format!("{PLESIO} plesio")));
    let mut command = run(folder.path("plesio").to_str().unwrap(), "bench udp --json");
    if rustix::process::geteuid().is_root() {
        command.uid(65_534);
    }
    let report: serde_json::Value =
        serde_json::from_str(&stdout(command.output().unwrap())).unwrap();
    let result = &report["results"][0];
    assert!(result["name"] == "udp" && result["ratio"].as_f64().unwrap() > 0.0, "{result}");
}
