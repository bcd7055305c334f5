use std::process::Stdio;

use plesio_nic::namespace::Namespace;
use rustix::process::Signal;
use serde_json::Value;

use crate::support::*;

pub(crate) const LDPD: &str = "/usr/lib/frr/ldpd";

pub(crate) struct Frr {
    daemons: Vec<Process>,
    folder: Folder,
}

impl Frr {
    /// `ldp` goes under `mpls ldp`, and `family` under its IPv4 address family.
    pub(crate) fn start(namespace: &Namespace, id: &str, ldp: &str, family: &str) -> Frr {
        let mut frr = Frr { daemons: Vec::new(), folder: Folder::new() };
        let folder = frr.folder.0.path().display().to_string();
        frr.folder.write("zebra.conf", "");
        frr.folder.write("ldpd.conf", format!("mpls ldp\n router-id {id}\n {ldp}\n address-family ipv4\n discovery transport-address {id}\n {family}\n"));
        stdout(frr.folder.run("chown", "-R frr:frr ."));
        for (name, extra) in [("zebra", String::new()), ("ldpd", format!("--ctl_socket {folder}"))]
        {
            let arguments = format!(
                "-f {folder}/{name}.conf -i {folder}/{name}.pid -z {folder}/zserv --vty_socket {folder} -P 0 {extra}"
            );
            frr.daemons.push(Process::start(
                Some(namespace),
                run(&format!("/usr/lib/frr/{name}"), &arguments)
                    .stdout(Stdio::null())
                    .stderr(Stdio::null()),
            ));
            wait_until(name, || {
                frr.folder.path(&format!("{name}.vty")).exists().then_some(()).ok_or(String::new())
            });
        }
        frr
    }

    pub(crate) fn wait<T>(&self, command: &str, look: impl Fn(&Value) -> Option<T>) -> T {
        wait_until(command, || {
            let output = run("vtysh", "-d ldpd --vty_socket")
                .arg(self.folder.0.path())
                .args(["-c", &format!("{command} json")])
                .output()
                .unwrap();
            let text = String::from_utf8_lossy(&output.stdout).into_owned();
            serde_json::from_str(&text).ok().and_then(|report| look(&report)).ok_or(text)
        })
    }

    fn wait_for_our_mapping(&self, pe: &Pe) {
        let label =
            pe.wait_for("/neighbors/0/state", "operational")["pseudowires"][0]["in_label"].clone();
        let binding = self.wait("show l2vpn atom binding", |bindings| {
            bindings.as_object()?.values().next().cloned()
        });
        assert_eq!(
            (&binding["vcId"], &binding["remoteLabel"], &binding["remoteVcType"]),
            (&100.into(), &label, &"[11]".into())
        );
    }
}

impl Drop for Frr {
    fn drop(&mut self) {
        // Unlike a kill, this takes ldpd's children with it.
        self.daemons.iter_mut().rev().for_each(|daemon| _ = daemon.end(Signal::TERM));
    }
}

fn targeted(namespace: &Namespace, our_side: usize, ldp: &str) -> Frr {
    Frr::start(
        namespace,
        &format!("192.0.2.{}", 2 - our_side),
        ldp,
        &format!("neighbor 192.0.2.{} targeted", our_side + 1),
    )
}

#[test]
fn frr_holds_a_session_in_both_roles_lists_our_mapping_and_may_restart() {
    needs!("root", LDPD);
    for (side, role) in [(0, "passive"), (1, "active")] {
        let ends = linked(1);
        let pe = Pe::start(
            Some(&ends[side]),
            &format!(
                "ldp.keepalive = '3s'\n{}{}",
                head(side, "af-packet"),
                e1(side, "a", "id = 100")
            ),
        );
        for _ in 0..2 {
            let frr = targeted(&ends[1 - side], side, "");
            frr.wait_for_our_mapping(&pe);
            // It outlives the keepalive time.
            let report = pe
                .wait("keepalives", |report| report["neighbors"][0]["uptime_s"].as_u64() > Some(3));
            assert_eq!(report["neighbors"][0]["role"], role);
            drop(frr);
            pe.wait_for("/neighbors/0/uptime_s", Value::Null);
        }
    }
}

#[test]
fn frr_needs_the_right_md5_key_in_both_roles() {
    needs!("root", LDPD);
    let failures = |namespace: &Namespace| {
        let counters =
            namespace.enter(|| std::fs::read_to_string("/proc/thread-self/net/netstat")).unwrap();
        let mut rows = counters.lines().map(str::split_whitespace);
        let named = rows.next().unwrap().zip(rows.next().unwrap());
        named
            .filter(|(name, _)| name.starts_with("TCPMD5"))
            .map(|(_, count)| count.parse::<u64>().unwrap())
            .sum::<u64>()
    };
    for side in [0, 1] {
        let ends = linked(1);
        let folder = Folder::new();
        folder.write("key", "open-sesame\n");
        let config = |key: &str| {
            format!(
                "{}{}[neighbor.\"192.0.2.{}\"]\n{key}",
                head(side, "af-packet"),
                e1(side, "a", "id = 100"),
                2 - side
            )
        };
        let pe = Pe::start_in(folder, Some(&ends[side]), &config("password = 'wrong-sesame'"));
        let frr = targeted(
            &ends[1 - side],
            side,
            &format!("neighbor 192.0.2.{} password open-sesame", side + 1),
        );
        wait_until("the kernel to refuse a segment", || {
            (failures(&ends[0]) >= 2).then_some(()).ok_or(String::new())
        });
        assert!(pe.show()["neighbors"][0]["reason"].as_str().unwrap().contains("MD5"));
        stdout(pe.reload(&config("password-file = 'key'")));
        frr.wait_for_our_mapping(&pe);
        assert!(!format!("{}{}", pe.show(), pe.log()).contains("sesame"));
    }
}

#[test]
fn with_frr_between_two_pes_our_packets_carry_its_label() {
    needs!("af-xdp", LDPD, "tshark");
    let [router, west, east] = [(); 3].map(|()| Namespace::new().unwrap());
    router.ip("address add 192.0.2.9/32 dev lo").unwrap();
    router.enter(|| std::fs::write("/proc/sys/net/ipv4/ip_forward", "1")).unwrap();
    let mut pes = Vec::new();
    for (side, (pe, link)) in [(&west, "west"), (&east, "east")].into_iter().enumerate() {
        let id = format!("192.0.2.{}", side + 1);
        let near = format!("10.0.{side}.1");
        let far = format!("10.0.{side}.9");
        pe.link(&router, link, [&format!("{near}/24"), &format!("{far}/24")], 1).unwrap();
        [format!("address add {id}/32 dev lo"), format!("route add 192.0.2.0/24 via {far}")]
            .iter()
            .for_each(|command| pe.ip(command).unwrap());
        router.ip(&format!("route add {id}/32 via {near}")).unwrap();
        let uplink =
            head(side, "af-xdp").replace("'core'", &format!("'{link}'\nlink-discovery = true"));
        pes.push(Pe::start(Some(pe), &(uplink + &e1(side, "a", "id = 100"))));
    }
    let reason = |words: &'static str| {
        move |report: &Value| {
            report["pseudowires"][0]["reason"].as_str().is_some_and(|reason| reason.contains(words))
        }
    };
    pes[0].wait("no tunnel", reason("10.0.0.9, has given no label for 192.0.2.2/32"));

    let frr = Frr::start(&router, "192.0.2.9", "", "interface west\n exit\n interface east");
    let binding = |report: &Value| {
        report["bindings"]
            .as_array()?
            .iter()
            .find(|b| b["prefix"] == "192.0.2.2/32" && b["neighborId"] == "192.0.2.2")
            .cloned()
    };
    let binding = frr.wait("show mpls ldp binding", binding);
    assert_eq!(binding["remoteLabel"], "imp-null");
    let tunnel: u32 = binding["localLabel"].as_str().unwrap().parse().unwrap();
    let stack = format!(
        "{tunnel},{}",
        pes[0].wait_for("/pseudowires/0/paths/0/labels/0", tunnel)["pseudowires"][0]["out_label"]
    );
    let sent = |report: &Value| report["pseudowires"][0]["counters"]["tx"].as_u64().unwrap();
    sniff(&router, frr.folder.path("wire.pcap"), || {
        let before = sent(&pes[0].show());
        pes[0].wait("packets", |report| sent(report) > before + 100)
    });
    assert!(
        frr.folder
            .tshark("-r wire.pcap", "mpls", "mpls.label")
            .iter()
            .filter(|labels| **labels == stack)
            .count()
            > 50
    );

    // The next hop becomes a stranger, and then a new address of the same router.
    router.ip("address add 10.0.0.8/24 dev west").unwrap();
    west.ip("neigh add 10.0.0.7 lladdr 02:00:00:00:00:07 dev west").unwrap();
    west.ip("route add 192.0.2.2/32 via 10.0.0.7").unwrap();
    pes[0].wait("the route to be followed", reason("10.0.0.7, has given no label"));
    west.ip("route replace 192.0.2.2/32 via 10.0.0.8").unwrap();
    pes[0].wait_for("/pseudowires/0/paths/0/labels/0", tunnel);
}
