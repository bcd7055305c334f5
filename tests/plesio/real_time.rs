use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;

use serde_json::Value;

use crate::support::*;

const NOBODY: u32 = 65_534;

/// A stream line, whose pseudowire comes back to it over loopback.
fn config(workers: &str) -> String {
    let address = loopback_address();
    format!(
        "router-id = '{address}'\nuplink.core.driver = 'udp'\nworkers = {{ {workers} }}\n\
         line.a = {{ type = 'e1', driver = 'stream', listen = 'bits' }}\n\
         pseudowire.a = {{ line = 'a', mode = 'satop', peer = '{address}', labels = {{ in = 50, out = 50 }}, {DEEP} }}\n"
    )
}

/// The real-time priority of each thread with this name, which is 0 for an ordinary one.
fn priorities(pe: &Pe, name: &str) -> Vec<u8> {
    let threads = std::fs::read_dir(format!("/proc/{}/task", pe.process.0.id())).unwrap();
    let stats =
        threads.map(|thread| std::fs::read_to_string(thread.unwrap().path().join("stat")).unwrap());
    let named = stats.filter(|stat| stat.contains(&format!("({name})")));
    named.map(|stat| stat.split(' ').nth(39).unwrap().parse().unwrap()).collect()
}

fn is_locked(pe: &Pe) -> bool {
    let status = std::fs::read_to_string(format!("/proc/{}/status", pe.process.0.id())).unwrap();
    !status.lines().find(|line| line.starts_with("VmLck:")).unwrap().ends_with(" 0 kB")
}

#[test]
fn threads_with_deadlines_run_in_real_time_unless_that_is_turned_off() {
    needs!("real-time");
    for (workers, worker, line, locks) in [
        ("", 40, 40, true),
        ("priority = 7, lock-memory = false", 7, 7, false),
        ("priority = 'off'", 0, 0, false),
        ("poll = 'busy'", 0, 40, true),
    ] {
        let pe = Pe::start(None, &config(workers));
        let report = pe.wait("the line's thread", |report| {
            report["lines"][0]["reason"].to_string().contains("no client")
        });
        let seen = ["worker-0", "line", "plesio"].map(|name| priorities(&pe, name));
        assert_eq!(
            (seen, is_locked(&pe)),
            ([vec![worker], vec![line], vec![0]], locks),
            "{workers}"
        );
        let shown = &report["workers"][0];
        assert_eq!(
            (shown["priority"].as_u64().unwrap_or(0), &shown["reason"]),
            (worker.into(), &Value::Null)
        );
    }
}

#[test]
fn without_permission_it_runs_on_and_says_once_what_to_grant() {
    needs!("root", "prlimit");
    let folder = Folder::new();
    std::fs::set_permissions(&folder.0, PermissionsExt::from_mode(0o777)).unwrap();
    stdout(folder.run("cp", &format!("{PLESIO} plesio")));
    folder.write("pe.toml", format!("socket = 'pe.sock'\n{}", config("count = 2")));
    let mut command = run("prlimit", "--rtprio=0:0 --memlock=65536:65536 ./plesio run pe.toml");
    command
        .current_dir(&folder.0)
        .uid(NOBODY)
        .stderr(std::fs::File::create(folder.path("log")).unwrap());
    let pe = Pe::ready(Process::start(None, &mut command), folder);
    pe.wait_for("/pseudowires/0/state", "up");
    for remedy in ["cap_sys_nice", "cap_ipc_lock"] {
        assert_eq!(pe.log().matches(remedy).count(), 1, "{}", pe.log());
        assert!(stdout(pe.ask("show worker")).contains(remedy));
    }
    assert_eq!((priorities(&pe, "worker-0"), is_locked(&pe)), (vec![0], false));
}

#[test]
fn check_measures_the_host_and_names_what_to_change() {
    needs!("root");
    let ends = linked(4);
    let folder = Folder::new();
    let circuit = e1(0, "a", "id = 1; payload-bytes = 8").replace(DEEP, "jitter-buffer = '100us'");
    folder
        .write("pe.toml", head(0, "af-xdp") + "[uplink.spare]\ninterface = 'absent'\n" + &circuit);
    let command = format!("check {} --host --duration 300ms", folder.path("pe.toml").display());
    let report: Value =
        serde_json::from_str(&run_in(&ends[0], PLESIO, &format!("{command} --json"))).unwrap();
    let host = &report["host"];
    assert_eq!(
        host["pauses"].as_array().unwrap().len(),
        plesio_nic::scheduling::allowed_cores().len()
    );
    assert!(
        host["trusted_buffer_us"].as_f64().unwrap()
            > 4.0 * host["longest_pause_us"].as_f64().unwrap()
    );
    let text = run_in(&ends[0], PLESIO, &command);
    for words in
        ["ethtool -L core combined 1", "no interface \"absent\"", "pseudowire a: set jitter-buffer"]
    {
        assert!(
            host["advice"].to_string().replace('\\', "").contains(words) && text.contains(words),
            "{words}: {text}"
        );
    }
}
