//! The kernel's routes and neighbours, in each form and as they change.

use plesio_nic::namespace::Namespace;

use crate::support::*;

/// Two namespaces with the links `core` and `spare`. The router ids, 203.0.113.1 and .2, are on neither.
fn routed() -> [Namespace; 2] {
    let ends = linked(1);
    ends[0].link(&ends[1], "spare", ["198.51.100.1/24", "198.51.100.2/24"], 1).unwrap();
    for (side, end) in ends.iter().enumerate() {
        ip(end, &format!("address add 203.0.113.{}/32 dev lo", side + 1));
        // As a router does, it answers ARP only for the addresses of that port.
        end.enter(|| std::fs::write("/proc/sys/net/ipv4/conf/all/arp_ignore", "1")).unwrap();
    }
    ends
}

fn start(ends: &[Namespace; 2], side: usize, uplinks: &[&str], keys: &str, pseudowire: &str) -> Pe {
    let uplinks: String = uplinks
        .iter()
        .map(|name| format!("[uplink.{name}]\ninterface = '{name}'\n{keys}\n"))
        .collect();
    let circuit = e1(side, "a", pseudowire).replace("192.0.2.", "203.0.113.");
    Pe::start(
        Some(&ends[side]),
        &format!("router-id = '203.0.113.{}'\n{uplinks}{circuit}", side + 1),
    )
}

fn add_both_routes(ends: &[Namespace; 2]) {
    for (end, far) in ends.iter().zip([2, 1]) {
        let route = format!("route add 203.0.113.{far} via");
        ip(end, &format!("{route} 192.0.2.{far} metric 1; {route} 198.51.100.{far} metric 2"));
    }
}

const UPLINK: &str = "/pseudowires/0/paths/0/uplink";

#[test]
fn a_flushed_neighbour_or_a_missing_route_costs_no_packet() {
    needs!("af-xdp");
    let ends = routed();
    ip(&ends[0], "route add 203.0.113.2 via 192.0.2.2");
    ip(&ends[1], "route add 203.0.113.1 via 192.0.2.1");
    let [near, far] = [0, 1].map(|side| start(&ends, side, &["core"], "", STATIC));
    for _ in 0..5 {
        far.carry(0, 100_000);
        ip(&ends[0], "neigh flush all");
        far.carry(0, 100_000);
        ip(&ends[0], "route delete 203.0.113.2");
        near.wait_for_words(REASON, "there is no route to 203.0.113.2");
        ip(&ends[0], "route add 203.0.113.2 via 192.0.2.2");
    }
    assert_eq!(far.carry(0, 1_000_000), 0);
    assert_eq!(far.show()["pseudowires"][0]["counters"]["missing"], 0);
    near.wait_for(REASON, ());
}

#[test]
fn a_port_without_a_carrier_is_left_for_the_next_static_route_and_ldp_follows() {
    needs!("af-xdp");
    for keys in ["driver = 'af-xdp'\nvlan = 7", "driver = 'af-packet'"] {
        let ends = routed();
        add_both_routes(&ends);
        let pes = [0, 1].map(|side| start(&ends, side, &["spare", "core"], keys, "id = 1"));
        pes[0].wait_for(UPLINK, "core");
        ip(&ends[1], "link set core down");
        pes[0].wait_for(UPLINK, "spare");
        pes.iter().for_each(Pe::recovers);
        assert!(run_in(&ends[0], "ip", "route get 203.0.113.2").contains("spare"));
        assert_eq!(pes[0].show()["uplinks"][1]["reason"], "core has no carrier");
        ip(&ends[1], "link set core up");
        pes[0].wait_for(UPLINK, "core");
    }
}

#[test]
fn uplinks_with_their_own_next_hops_stand_in_for_each_other() {
    needs!("af-xdp");
    let ends = routed();
    let pes = [0, 1].map(|side| {
        let far = 2 - side;
        let uplinks = format!(
            "uplink.core = {{ interface = 'core', next-hop = '192.0.2.{far}' }}
            uplink.spare = {{ interface = 'spare', next-hop = '198.51.100.{far}' }}"
        );
        let circuit = e1(side, "a", STATIC).replace("192.0.2.", "203.0.113.");
        let config = format!("router-id = '203.0.113.{}'\n{uplinks}\n{circuit}", side + 1);
        Pe::start(Some(&ends[side]), &config)
    });
    for (cut, other) in [("core", "spare"), ("spare", "core")] {
        ip(&ends[1], &format!("link set {other} up; link set {cut} down"));
        pes[0].wait_for(UPLINK, other);
        pes.iter().for_each(Pe::recovers);
    }
}

#[test]
fn ldp_names_a_gateway_that_does_not_answer() {
    needs!("af-xdp");
    let ends = routed();
    ip(&ends[0], "route add 203.0.113.2 via 192.0.2.9");
    let near = start(&ends, 0, &["core"], "", "id = 1");
    near.wait_for_words(REASON, "192.0.2.9, does not answer ARP on core");
}

#[test]
fn a_protection_path_with_a_vlan_never_takes_the_other_ports_router() {
    needs!("af-xdp");
    let ends = routed();
    ip(&ends[0], "route add 203.0.113.2 via 192.0.2.2");
    ip(&ends[1], "route add 203.0.113.1 via 192.0.2.1");
    let protected = format!("{STATIC}; uplink = 'core'; protection = {{ uplink = 'spare' }}");
    let [near, far] =
        [0, 1].map(|side| start(&ends, side, &["core", "spare"], "vlan = 7", &protected));
    near.wait_for("/pseudowires/0/state", "up");
    near.wait_for_words(REASON, "the route to 203.0.113.2 is through core, and not through spare");
    assert_eq!(near.show()["uplinks"][1]["tx"], 0);
    ip(&ends[0], "route add 203.0.113.2 via 198.51.100.2 metric 2");
    ip(&ends[1], "route add 203.0.113.1 via 198.51.100.1 metric 2");
    far.wait_for("/pseudowires/0/protection/paths/1/receiving", true);
    assert_eq!(far.show()["uplinks"][1]["foreign"], 0);
}

#[test]
fn each_form_of_route_is_followed_or_refused_by_name() {
    needs!("af-xdp");
    let ends = routed();
    ip(&ends[0], "address add 2001:db8::1/64 dev spare nodad; link add other up type veth");
    ip(&ends[1], "address add 2001:db8::2/64 dev spare nodad; route add 203.0.113.1 via 192.0.2.1");
    let [near, far] = [0, 1].map(|side| start(&ends, side, &["core", "spare"], "", STATIC));
    let route = "route replace 203.0.113.2";
    near.wait_for_words(REASON, "there is no route to 203.0.113.2");
    ip(&ends[0], &format!("{route} dev other"));
    near.wait_for_words(REASON, "is through other, and not through an uplink");
    for (commands, uplink) in [
        (format!("{route} via inet6 2001:db8::2 dev spare"), 1),
        (format!("nexthop add id 5 via 192.0.2.2 dev core; {route} nhid 5"), 0),
        (
            format!(
                "{route} nexthop via 192.0.2.9 nexthop via 198.51.100.9 nexthop via 198.51.100.2"
            ),
            1,
        ),
        (format!("{route} via 192.0.2.2 table 9; rule add from 203.0.113.1 table 9"), 0),
    ] {
        ip(&ends[0], &commands);
        let report = near.wait_for(UPLINK, ["core", "spare"][uplink]);
        let sent = report["uplinks"][uplink]["tx"].as_u64();
        far.wait("the packets", |report| report["uplinks"][uplink]["rx"].as_u64() > sent);
    }
    for kind in ["blackhole", "unreachable", "prohibit"] {
        ip(&ends[0], &format!("route replace {kind} 203.0.113.2 table 9"));
        near.wait_for_words("/pseudowires/0/paths/0/reason", &format!("is of type {kind}"));
    }
}
