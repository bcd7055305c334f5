//! An E1 across routers that really switch labels: Open vSwitch, with the labels of FRR's LDP.

use std::process::Stdio;

use plesio_nic::namespace::Namespace;
use serde_json::{Value, json};

use crate::frr::{Frr, LDPD};
use crate::support::*;

const SIDES: [&str; 2] = ["west", "east"];
/// The west gives implicit null, and the east explicit null.
const NULLS: [&str; 2] = ["imp-null", "exp-null"];
const UPLINK: &str = "/pseudowires/0/paths/0/uplink";

/// A router between the two PEs. Its kernel routes IP, and Open vSwitch switches labels.
struct Core {
    number: usize,
    frr: Option<Frr>,
    daemons: Vec<Process>,
    folder: Folder,
    namespace: Namespace,
}

fn mac(number: usize, side: usize, host: usize) -> String {
    format!("02:00:00:0{number}:0{side}:0{host}")
}

impl Core {
    fn new(number: usize, pes: &[Namespace; 2]) -> Core {
        let namespace = Namespace::new().unwrap();
        namespace.enter(|| std::fs::write("/proc/sys/net/ipv4/ip_forward", "1")).unwrap();
        ip(&namespace, &format!("address add 192.0.2.1{number}/32 dev lo"));
        for (side, pe) in pes.iter().enumerate() {
            let [near, far] = [1, 9].map(|host| format!("10.{number}.{side}.{host}"));
            let link = format!("core{number}");
            pe.link(&namespace, &link, [&format!("{near}/24"), &format!("{far}/24")], 1).unwrap();
            ip(pe, &format!("link set {link} address {}", mac(number, side, 1)));
            ip(
                &namespace,
                &format!(
                    "link set {link} down; link set {link} name {} address {}",
                    SIDES[side],
                    mac(number, side, 9)
                ),
            );
            ip(pe, &format!("route add 192.0.2.{} via {far} metric {number}", 2 - side));
            ip(pe, &format!("route add 192.0.2.1{number} via {far}"));
        }
        let mut core =
            Core { number, frr: None, daemons: Vec::new(), folder: Folder::new(), namespace };
        core.plug();
        core.ovs("ovsdb-tool", "create");
        for (program, arguments) in [
            ("ovsdb-server", format!("--remote=punix:{}", core.folder.path("db.sock").display())),
            ("ovs-vswitchd", "--disable-system".to_owned()),
        ] {
            let mut command = core.command(program, &format!("{arguments} --pidfile"));
            core.daemons.push(Process::start(Some(&core.namespace), command.stderr(Stdio::null())));
        }
        core.ovs(
            "ovs-vsctl",
            "--retry --timeout=60 add-br br -- set bridge br datapath_type=netdev fail_mode=secure -- add-port br west -- add-port br east",
        );
        core
    }

    fn command(&self, program: &str, arguments: &str) -> std::process::Command {
        let mut command = run(program, arguments);
        let folders = ["OVS_RUNDIR", "OVS_LOGDIR", "OVS_DBDIR", "OVS_SYSCONFDIR"];
        command.envs(folders.map(|name| (name, self.folder.0.path())));
        command
    }

    fn ovs(&self, program: &str, arguments: &str) -> String {
        stdout(self.command(program, arguments).output().unwrap())
    }

    fn plug(&self) {
        for (side, port) in SIDES.iter().enumerate() {
            let route = format!("route add 192.0.2.{} via 10.{}.{side}.1", side + 1, self.number);
            ip(&self.namespace, &format!("link set {port} up; {route}"));
        }
    }

    fn cut(&mut self) {
        ip(&self.namespace, "link set west down; link set east down");
        self.frr = None;
        self.ovs("ovs-ofctl", "-O OpenFlow13 del-flows br");
    }

    /// As in a router, each label is switched before it is advertised.
    fn start_ldp(&mut self) {
        let nft = |command: &str| run_in(&self.namespace, "nft", command);
        nft(
            "add table ip hold { chain hellos { type filter hook input priority 0; ip daddr 224.0.0.2 drop; }; }",
        );
        let id = format!("192.0.2.1{}", self.number);
        let frr = Frr::start(&self.namespace, &id, "", "interface west\n exit\n interface east");
        let binding = |side: usize, key: &str, is_wanted: &dyn Fn(&str) -> bool| {
            frr.wait("show mpls ldp binding", |report| {
                let mut all = report["bindings"].as_array()?.iter();
                let is_meant = |it: &&Value| {
                    it["prefix"] == format!("192.0.2.{}/32", side + 1)
                        && it[key].as_str().is_some_and(is_wanted)
                };
                Some(all.find(is_meant)?[key].as_str()?.to_owned())
            })
        };
        for (side, action) in ["pop_mpls:0x8847", "set_field:0->mpls_label"].into_iter().enumerate()
        {
            let label = binding(side, "localLabel", &|label| label.parse::<u32>().is_ok());
            let [destination, source] = [1, 9].map(|host| mac(self.number, side, host));
            let rewrite = format!("set_field:{source}->eth_src,set_field:{destination}->eth_dst");
            let flow = format!(
                "mpls,mpls_label={label},mpls_bos=0,actions={action},{rewrite},output:{}",
                SIDES[side]
            );
            self.ovs("ovs-ofctl", &format!("-O OpenFlow13 add-flow br {flow}"));
        }
        nft("delete table ip hold");
        for (side, null) in NULLS.into_iter().enumerate() {
            binding(side, "remoteLabel", &|label| label == null);
        }
        self.frr = Some(frr);
    }
}

#[test]
fn an_e1_crosses_label_switching_routers_and_a_repair_costs_no_bit() {
    needs!("af-xdp", LDPD, "ovs-vswitchd", "nft", "tshark");
    let ends = [(); 2].map(|()| Namespace::new().unwrap());
    for (side, end) in ends.iter().enumerate() {
        ip(end, &format!("address add 192.0.2.{}/32 dev lo", side + 1));
    }
    let mut cores = [1, 2].map(|number| Core::new(number, &ends));
    let pes = [0, 1].map(|side| {
        let config = format!(
            "router-id = '192.0.2.{}'\nldp.explicit-null = {}\n\
             uplink.'core{{1..2}}' = {{ interface = 'core{{n}}', link-discovery = true }}\n{}",
            side + 1,
            side == 1,
            e1(side, "a", "id = 100"),
        );
        Pe::start(Some(&ends[side]), &config)
    });
    let settle_on = |uplink: &str| {
        pes.iter().for_each(|pe| _ = pe.wait_for(UPLINK, uplink));
        pes.iter().for_each(Pe::recovers);
    };
    cores.iter_mut().for_each(Core::start_ldp);
    settle_on("core1");

    let folder = &cores[1].folder;
    sniff(&cores[0].namespace, folder.path("wire.pcap"), || pes[0].carry(0, 500_000));
    for (side, top) in ["", "0,"].into_iter().enumerate() {
        let stacks = folder.tshark(
            "-r wire.pcap",
            &format!("mpls && eth.dst == {}", mac(1, side, 1)),
            "mpls.label",
        );
        let expected = format!("{top}{}", pes[side].show()["pseudowires"][0]["in_label"]);
        assert!(stacks.len() > 100 && stacks.iter().all(|stack| *stack == expected), "{stacks:?}");
    }

    cores[0].cut();
    settle_on("core2");
    let knows_core = |report: &Value| report["neighbors"].to_string().contains("\"192.0.2.11\"");
    pes.iter()
        .for_each(|pe| _ = pe.wait("the cut router to be forgotten", |report| !knows_core(report)));
    let errors = pes.each_ref().map(|pe| pe.carry(0, 0));
    // The better route is back, and has no label yet.
    cores[0].plug();
    pes.iter().for_each(|pe| _ = pe.wait_for("/uplinks/0/state", "up"));
    assert_eq!(pes.each_ref().map(|pe| pe.carry(0, 4_000_000)), errors);
    assert_eq!(pes[0].show().pointer(UPLINK), Some(&json!("core2")));
    cores[0].start_ldp();
    settle_on("core1");
    assert_eq!(pes.each_ref().map(|pe| pe.carry(0, 2_000_000)), errors);
}
