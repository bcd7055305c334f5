use std::os::unix::fs::PermissionsExt;

use plesio_nic::namespace::Namespace;
use rustix::process::Signal;
use serde_json::{Value, json};

use crate::support::*;

fn te_link(name: &str, link_type: &str, node: usize) -> String {
    format!("[te-link.{name}]\ntype = '{link_type}'\nneighbor = '192.0.2.{node}'\n")
}

fn node(number: usize, tables: &[&str]) -> String {
    format!("router-id = '192.0.2.{number}'\nuplink.core.driver = 'udp'\n{}", tables.concat())
}

/// Nodes 1 to 3 in a row.
fn chain() -> [Namespace; 3] {
    let nodes = [(); 3].map(|()| Namespace::new().unwrap());
    nodes[0].link(&nodes[1], "one", ["192.0.2.1/32", "192.0.2.2/32"], 1).unwrap();
    nodes[1].link(&nodes[2], "two", ["192.0.2.2/32", "192.0.2.3/32"], 1).unwrap();
    for (node, route) in [(0, "2 dev one"), (1, "1 dev one"), (1, "3 dev two"), (2, "2 dev two")] {
        nodes[node].ip(&format!("route add 192.0.2.{route}")).unwrap();
    }
    nodes
}

fn up_lsps(report: &Value) -> usize {
    report["lsps"].as_array().unwrap().iter().filter(|lsp| lsp["state"] == "up").count()
}

fn lsp<'a>(report: &'a Value, signal: &str) -> &'a Value {
    report["lsps"].as_array().unwrap().iter().find(|lsp| lsp["signal"] == signal).unwrap()
}

/// Sets up and tears down a VC-4-7v and an ODU2, and leaves what node 2 saw in wire.pcap.
fn set_up_and_tear_down(protocol: &str) -> Folder {
    let namespaces = chain();
    let folder = Folder::new();
    let links = |side: &str, node| {
        te_link(&format!("{side}-sdh"), "stm-16", node)
            + &te_link(&format!("{side}-otn"), "otu3", node)
    };
    let wish = |name: &str, id, signal| {
        format!(
            "[lsp.{name}]\nid = {id}\nto = '192.0.2.3'\nroute = ['192.0.2.2']\nsignal = '{signal}'\nprotocol = '{protocol}'\n"
        )
    };
    sniff(&namespaces[1], folder.path("wire.pcap"), || {
        let configs = [
            node(1, &[&links("east", 2)]),
            node(2, &[&links("west", 1), &links("east", 3)]),
            node(3, &[&links("west", 2)]),
        ];
        let pes = [0, 1, 2].map(|index| Pe::start(Some(&namespaces[index]), &configs[index]));
        for link in 0..4 {
            pes[1].wait_for(&format!("/te_links/{link}/control"), json!(["rsvp-te", "cr-ldp"]));
        }
        let with_sdh = configs[0].clone() + &wish("sdh", 7, "VC-4-7v");
        stdout(pes[0].reload(&with_sdh));
        pes[0].wait_for("/lsps/0/state", "up");
        stdout(pes[0].reload(&(with_sdh + &wish("otn", 8, "ODU2"))));
        let reports = pes.each_ref().map(|pe| pe.wait("two LSPs", |report| up_lsps(report) == 2));
        for (signal, labels) in [("VC-4-7v", 7), ("ODU2", 4)] {
            let [ingress, transit, egress] = reports.each_ref().map(|report| lsp(report, signal));
            assert_eq!(
                [&ingress["role"], &transit["role"], &egress["role"]],
                ["ingress", "transit", "egress"]
            );
            for (near, far) in
                [(&ingress["to"], &transit["from"]), (&transit["to"], &egress["from"])]
            {
                assert_eq!((&near["tx"], &near["rx"]), (&far["rx"], &far["tx"]));
                assert_eq!(
                    [&near["tx"], &near["rx"]].map(|labels| labels.as_array().unwrap().len()),
                    [labels; 2]
                );
            }
        }
        let map = stdout(pes[2].ask("show te-link"));
        assert_eq!((map.matches(" VC-4\n").count(), map.matches(" free").count()), (7, 9), "{map}");
        stdout(pes[0].reload(&configs[0]));
        for pe in &pes {
            let report = pe.wait_for("/lsps", json!([]));
            assert!(report["te_links"].as_array().unwrap().iter().all(|link| link["load"] == 0.0));
        }
    });
    folder
}

#[test]
fn three_daemons_signal_sdh_and_otn_with_rsvp_te() {
    needs!("root", "tshark");
    let folder = set_up_and_tear_down("rsvp-te");
    let read = |filter: &str, fields: &str| {
        let fields: Vec<String> = fields.split(' ').map(|field| format!("rsvp.{field}")).collect();
        folder.tshark(
            "-r wire.pcap",
            &format!("!icmp && ip.addr == 192.0.2.3 && {filter}"),
            &fields.join(" "),
        )
    };
    assert_eq!(
        folder.tshark(
            "-r wire.pcap",
            "rsvp && !icmp && (_ws.malformed || _ws.expert.severity >= warning)",
            "_ws.expert.message"
        ),
        [""; 0]
    );
    let sdh = "rsvp.session.tunnel_id == 7 && rsvp.msg";
    let otn = "rsvp.session.tunnel_id == 8 && rsvp.msg";
    assert_eq!(
        read(
            &format!("{sdh} == 1"),
            "label_request.lsp_encoding_type label_request.switching_type tspec.signal_type tspec.number_of_virtual_components tspec.multiplier session_attribute.name"
        )[0],
        "5 100 6 7 1 sdh"
    );
    assert_eq!(
        read(&format!("{sdh} == 2"), "flowspec.signal_type flowspec.number_of_virtual_components")
            [0],
        "6 7"
    );
    assert_eq!(
        read(&format!("{sdh} == 2"), "label.generalized_label")[0],
        "65536,131072,196608,262144,327680,393216,458752"
    );
    assert_eq!(
        read(
            &format!("{otn} == 1"),
            "label_request.lsp_encoding_type tspec.signal_type number_of_multiplexed_components"
        )[0],
        "12 2 4"
    );
    for lsp in [sdh, otn] {
        assert!(!read(&format!("{lsp} == 1 && rsvp.admin_status.delete == 1"), "msg").is_empty());
        assert!(!read(&format!("{lsp} == 5"), "msg").is_empty());
    }
}

#[test]
fn three_daemons_signal_sdh_and_otn_with_cr_ldp() {
    needs!("root", "tshark");
    let folder = set_up_and_tear_down("cr-ldp");
    let read = |message: &str, field: &str| {
        let filter = format!("!icmp && ip.addr == 192.0.2.3 && ldp.msg.type == {message}");
        folder.tshark("-r wire.pcap", &filter, &format!("ldp.msg.{field}")).join(",")
    };
    // tshark 4.0 gives up at any Interface ID TLV, even the empty one, and that comes last.
    assert_eq!(
        folder.tshark(
            "-r wire.pcap",
            "ldp && !icmp && _ws.malformed && !(ldp.msg.tlv.type == 0x82d)",
            "_ws.expert.message"
        ),
        [""; 0]
    );
    assert_eq!(read("0x401", "tlv.lspid.locallspid"), "0x0007,0x0008");
    assert_eq!(read("0x401", "tlv.lspid.lsrid"), "192.0.2.1,192.0.2.1");
    let types = read("0x401", "tlv.type");
    assert!(["0x0824", "0x0826", "0x0838"].iter().all(|tlv| types.contains(tlv)), "{types}");
    assert!(read("0x400", "tlv.type").contains("0x0825"));
    assert!(!read("0x403", "type").is_empty());
}

#[test]
fn a_pseudowire_rides_a_signalled_tunnel_and_follows_it_down_and_up() {
    needs!("af-xdp");
    let ends = linked(1);
    let config = |side: usize, has_link: bool| {
        let lsp =
            ["to = '192.0.2.2'\nsignal = 'packet'\nbandwidth = '2.3 Mbit/s'", "from = '192.0.2.1'"]
                [side];
        let link = te_link("core", if has_link { "packet" } else { "fiber" }, 2 - side);
        format!(
            "{}{link}[lsp.tunnel]\n{lsp}\n{}",
            head(side, "af-xdp"),
            e1(side, "a", "id = 1; lsp = 'tunnel'")
        )
    };
    let pes = [0, 1].map(|side| Pe::start(Some(&ends[side]), &config(side, true)));
    let carries = || {
        for (pe, end) in pes.iter().zip(["to", "from"]) {
            let report = pe.wait("the pattern", |report| {
                report["pseudowires"][0]["state"] == "up"
                    && report["lines"][0]["bert"]["sync"] == true
            });
            let pseudowire = &report["pseudowires"][0];
            assert_eq!(
                pseudowire["paths"][0]["labels"],
                json!([report["lsps"][0][end]["tx"][0], pseudowire["out_label"]])
            );
            assert_eq!(pe.carry(0, 0), pe.carry(0, 1_000_000));
        }
    };
    carries();
    stdout(pes[1].reload(&config(1, false)));
    for pe in &pes {
        let report = pe.wait("the circuit to fail", |report| {
            report["pseudowires"][0]["state"] == "waiting"
                && report["lines"][0]["bert"]["sync"] == false
        });
        assert!(
            report["pseudowires"][0]["reason"]
                .as_str()
                .unwrap()
                .starts_with("LSP tunnel is not up"),
            "{report:#}"
        );
    }
    stdout(pes[1].reload(&config(1, true)));
    carries();
}

#[test]
fn a_line_follows_its_nested_tributary_and_the_fabric_hears_of_each_change() {
    needs!("root");
    let ends = linked(1);
    let folder = Folder::new();
    let links =
        |node| te_link("fibre", "stm-1", node) + &te_link("trail", "vc-4", node) + "lsp = 'high'\n";
    let wishes = "[lsp.high]\nto = '192.0.2.2'\nsignal = 'VC-4'\n[lsp.low]\nto = '192.0.2.2'\nsignal = 'VC-12'\nte-link = 'trail'\n";
    let line = "[lsp.high]\nfrom = '192.0.2.1'\n[lsp.low]\nfrom = '192.0.2.1'\n[line.a]\ntype = 'e1'\ndriver = 'pattern'\nlsp = 'low'\n";
    folder.write("fabric", "#!/bin/sh\ntest -e ready && cat >>changes\n");
    std::fs::set_permissions(folder.path("fabric"), PermissionsExt::from_mode(0o755)).unwrap();
    let far = Pe::start_in(
        folder,
        Some(&ends[1]),
        &node(2, &["gmpls.fabric = 'fabric'\n", &links(1), line]),
    );
    let mut near = Pe::start(Some(&ends[0]), &node(1, &[&links(2), wishes]));

    near.wait("a refusal", |report| {
        report["lsps"][0]["reason"]
            .as_str()
            .is_some_and(|reason| reason.contains("the fabric failed"))
    });
    let report = far.wait_for("/lines/0/alarms", json!(["los"]));
    assert!(report["lines"][0]["reason"].as_str().unwrap().starts_with("LSP low is not up"));
    far.folder.write("ready", "");
    assert_eq!(lsp(&far.wait_for("/lines/0/alarms", json!([])), "VC-12")["from"]["link"], "trail");
    near.process.end(Signal::TERM);
    far.wait_for("/lines/0/alarms", json!(["los"]));
    wait_until("the disconnections", || {
        let changes = serde_json::Deserializer::from_slice(&far.folder.read("changes"))
            .into_iter::<Value>()
            .flatten()
            .map(|change| {
                format!(
                    "{} {}",
                    change["action"].as_str().unwrap(),
                    change["name"].as_str().unwrap()
                )
            })
            .collect::<Vec<_>>();
        let is_whole = ["connect high", "connect low", "disconnect high", "disconnect low"]
            .iter()
            .all(|change| changes.iter().any(|seen| seen == change));
        is_whole.then_some(()).ok_or(format!("{changes:?}"))
    });
}

#[test]
fn mistakes_in_the_config_are_explained() {
    let folder = Folder::new();
    for (tables, expected) in [
        (
            "[lsp.a]\nto = '192.0.2.3'\nsignal = 'VC-4'",
            "no te-link with this protocol leads to 192.0.2.3",
        ),
        (
            "[lsp.a]\nto = '192.0.2.2'\nsignal = 'ODU2'",
            "te-link east is stm-4, which can't carry ODU2",
        ),
        ("[lsp.a]\nto = '192.0.2.2'\nsignal = 'VC-5'", "\"VC-5\" is not a signal"),
        (
            "[lsp.a]\nfrom = '192.0.2.2'\nsignal = 'VC-4'",
            "does not apply to an LSP that another node signals",
        ),
        ("[lsp.'a{1..2}']\nfrom = '192.0.2.2'\nid = 4", "a1 has id 4 already"),
        (
            "[lsp.a]\nto = '192.0.2.2'\nsignal = 'VT1.5'\n[line.a]\ntype = 'e1'\ndriver = 'file'\nlsp = 'a'",
            "a is VC-11, and a VC-12 is needed",
        ),
        (
            "[lsp.a]\nfrom = '192.0.2.2'\n[line.'a{1..2}']\ntype = 'e1'\ndriver = 'file'\nlsp = 'a'",
            "line a1 has it already",
        ),
        (
            "[lsp.a]\nto = '192.0.2.2'\nsignal = 'VC-4'\nroute = ['label 0x10000']",
            "starts with a node",
        ),
        ("channels = 4", "does not apply to a stm-4 link"),
    ] {
        folder.write("pe.toml", node(1, &[&te_link("east", "stm-4", 2), tables]));
        let (status, message) = folder.failure("check pe.toml");
        assert!(status == 2 && message.contains(expected), "{message}");
    }
}
