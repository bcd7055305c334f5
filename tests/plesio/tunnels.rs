//! Plain MPLS-TE on the wire, and the other settings that routers call for.

use std::fs::File;

use plesio_nic::capture::Reader;
use plesio_nic::namespace::Namespace;
use plesio_nic::netlink::Netlink;
use plesio_nic::uplink::socket::packet_socket;
use serde_json::{Value, json};

use crate::support::*;

fn count_up(report: &Value) -> usize {
    report["lsps"].as_array().unwrap().iter().filter(|lsp| lsp["state"] == "up").count()
}

#[test]
fn a_routers_recorded_paths_bring_its_tunnels_up() {
    needs!("root", "captures", "tshark");
    for neighbor in ["192.0.2.11", "10.0.1.2"] {
        let [ours, router] = [(); 2].map(|()| Namespace::new().unwrap());
        ours.link(&router, "core", ["10.0.1.1/24", "10.0.1.2/24"], 1).unwrap();
        ip(
            &ours,
            "link set core address 02:00:00:00:0a:01; address add 192.0.2.1/32 dev lo; route add 192.0.2.8/29 via 10.0.1.2",
        );
        let link = format!("te-link.core = {{ type = 'packet', neighbor = '{neighbor}' }}");
        let pe = Pe::start(
            Some(&ours),
            &format!("router-id = '192.0.2.1'\nuplink.core.driver = 'udp'\n{link}"),
        );
        let open = || packet_socket(Netlink::open().unwrap().interface("core").unwrap().index, 0);
        let socket = router.enter(open).unwrap();
        let mut reader =
            Reader::new(File::open(capture("../inputs/freertr-rsvp.pcap")).unwrap()).unwrap();
        let read = |filter: &str, fields: &str| pe.folder.tshark("-r wire.pcap", filter, fields);
        sniff(&ours, pe.folder.path("wire.pcap"), || {
            while let Some(packet) = reader.next_packet().unwrap() {
                // Only the Paths have an IP option.
                if packet.frame[12..15] == [8, 0, 0x46] {
                    socket.send(&packet.frame).unwrap();
                }
            }
            let has = |report: &Value, name| {
                report["lsps"]
                    .as_array()
                    .unwrap()
                    .iter()
                    .any(|it| it["name"] == name && it["state"] == "up")
            };
            pe.wait("both tunnels", |report| {
                has(report, "p1:tunnel1") && has(report, "p2:tunnel2")
            });
            wait_until("a Resv", || {
                (!read("rsvp.msg == 2", "ip.src").is_empty()).then_some(()).ok_or(String::new())
            });
        });
        let answers = read(
            "!icmp && rsvp.msg == 2",
            "ip.src ip.dst rsvp.hop.neighbor_address_ipv4 rsvp.style.style rsvp.label.label",
        );
        assert!(
            answers.iter().all(|it| it == "10.0.1.1 10.0.1.2 10.0.1.1 0x000012 3"),
            "{answers:?}"
        );
        assert_eq!(read("!icmp && rsvp && (rsvp.msg == 3 || _ws.malformed)", "rsvp.msg"), [""; 0]);
    }
}

#[test]
fn a_pseudowire_rides_a_one_way_tunnel_in_each_direction() {
    needs!("af-xdp", "tshark");
    let ends = linked(1);
    let folder = Folder::new();
    sniff(&ends[0], folder.path("wire.pcap"), || {
        let pes = [0, 1].map(|side| {
            let far = format!("'192.0.2.{}'", 2 - side);
            let tables = format!("[te-link.core]\ntype = 'packet'\nneighbor = {far}\n[lsp.out]\nto = {far}\nsignal = 'mpls-te'\n");
            let circuit = e1(side, "a", "id = 1; lsp = 'out'");
            Pe::start(Some(&ends[side]), &format!("gmpls.refresh = '1s'\n{}{tables}{circuit}", head(side, "af-xdp")))
        });
        pes.iter().for_each(Pe::recovers);
        // Only summaries refresh it for longer than its state lives.
        assert_eq!(pes[0].carry(0, 0), pes[0].carry(0, 14_000_000));
        let report = pes[0].show();
        assert_eq!((count_up(&report), &report["lsps"][0]["to"]["tx"]), (2, &json!([3])));
    });
    let read = |filter: &str, fields: &str| {
        folder.tshark("-r wire.pcap", &format!("!icmp && {filter}"), fields)
    };
    assert_eq!(
        read("rsvp && (_ws.malformed || _ws.expert.severity >= warning)", "_ws.expert.message"),
        [""; 0]
    );
    assert_eq!(read("rsvp.msg == 1 && ip.opt.ra", "rsvp.label_request.l3pid")[0], "0x0800");
    assert!(read("rsvp.msg == 15", "rsvp.message_id_list.message_id").len() >= 8);
    assert!(!read("rsvp.msg == 13", "rsvp.message_id_ack.message_id").is_empty());
}

#[test]
fn a_transit_node_catches_router_alerts_and_does_without_them_if_it_forwards_no_ip() {
    needs!("root");
    for forwarding in ["1", "0"] {
        let nodes = [(); 3].map(|()| Namespace::new().unwrap());
        nodes[0].link(&nodes[1], "one", ["10.0.1.1/24", "10.0.1.2/24"], 1).unwrap();
        nodes[1].link(&nodes[2], "two", ["10.0.2.2/24", "10.0.2.3/24"], 1).unwrap();
        nodes[1].enter(|| std::fs::write("/proc/sys/net/ipv4/ip_forward", forwarding)).unwrap();
        let start = |index: usize, routes: &str, neighbors: &[u8], more: &str| {
            ip(&nodes[index], &format!("address add 192.0.2.{}/32 dev lo; {routes}", index + 1));
            let link = |node| {
                format!("te-link.to-{node} = {{ type = 'packet', neighbor = '192.0.2.{node}' }}\n")
            };
            let links: String = neighbors.iter().map(link).collect();
            let config = format!(
                "router-id = '192.0.2.{}'\nuplink.core.driver = 'udp'\n{links}{more}",
                index + 1
            );
            Pe::start(Some(&nodes[index]), &config)
        };
        let pes = [
            start(2, "route add default via 10.0.2.2", &[2], ""),
            start(
                1,
                "route add 192.0.2.1 via 10.0.1.1; route add 192.0.2.3 via 10.0.2.3",
                &[1, 3],
                "",
            ),
            start(
                0,
                "route add default via 10.0.1.2",
                &[2],
                "lsp.a = { to = '192.0.2.3', signal = 'mpls-te' }",
            ),
        ];
        pes.iter().for_each(|pe| _ = pe.wait_for("/lsps/0/state", "up"));
        assert_eq!(
            pes[2].show()["lsps"][0]["route"],
            json!(["192.0.2.1", "192.0.2.2", "192.0.2.3"])
        );
    }
}

#[test]
fn udp_packets_are_marked_ef_unless_the_config_says_otherwise() {
    needs!("root", "tshark");
    let ends = linked(1);
    let folder = Folder::new();
    sniff(&ends[0], folder.path("wire.pcap"), || {
        let start = |side: usize, key| {
            Pe::start(
                Some(&ends[side]),
                &format!("{}{key}{}", head(side, "udp"), e1(side, "a", STATIC)),
            )
        };
        [start(0, ""), start(1, "dscp = 'AF41'\n")].iter().for_each(Pe::recovers);
    });
    let mut marks = folder.tshark("-r wire.pcap", "mpls && !icmp", "ip.src ip.dsfield.dscp");
    marks.sort();
    marks.dedup();
    assert_eq!(marks, ["192.0.2.1 46", "192.0.2.2 34"]);
}

#[test]
fn a_lasting_fault_withdraws_the_label_only_where_that_is_asked_for() {
    needs!("root");
    let ends = linked(1);
    let config = |side: usize, driver: &str| {
        let circuits = e1(side, "a", "id = 1; withdraw = 'on-failure'") + &e1(side, "b", "id = 2");
        head(side, "af-packet") + &circuits.replace("'pattern'", driver)
    };
    let near = Pe::start(Some(&ends[0]), &config(0, "'file'"));
    let far = Pe::start(Some(&ends[1]), &config(1, "'pattern'"));
    near.wait_for_words(REASON, "we have withdrawn our label");
    far.wait_for("/pseudowires/0/state", "down");
    far.wait_for("/pseudowires/1/remote/fault", true);
    stdout(near.reload(&config(0, "'pattern'")));
    far.recovers();
}
