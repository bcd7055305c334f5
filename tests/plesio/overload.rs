use std::fs::File;

use serde_json::Value;

use crate::support::*;

/// An E1 and `more` other lines, each with a pseudowire that comes back to it.
fn config(address: &str, more: u32, line: &str, pseudowire: &str) -> String {
    let head = format!(
        "router-id = '{address}'\nuplink.core.driver = 'udp'\nline.old = {{ type = 'e1', driver = 'pattern' }}\n\
         pseudowire.old = {{ line = 'old', mode = 'satop', peer = '{address}', labels = {{ in = 16, out = 16 }}, {DEEP} }}\n"
    );
    if more == 0 {
        return head;
    }
    format!(
        "{head}line.'{{1..{more}}}' = {{ driver = 'pattern', {line} }}\n\
         pseudowire.'{{1..{more}}}' = {{ line = '{{n}}', peer = '{address}', labels = {{ in = '{{n+99}}', out = '{{n+99}}' }}, {pseudowire} }}\n"
    )
}

fn old_line(pe: &Pe) -> Value {
    pe.folder.json("show line old --socket pe.sock")["lines"][0]["bert"].take()
}

#[test]
fn an_overload_costs_the_newest_circuits_until_it_is_gone() {
    let address = loopback_address();
    let pe = Pe::start(None, &config(&address, 0, "", ""));
    assert_eq!(pe.carry(0, 100_000), 0);
    // These are millions of packets a second.
    let flood = |count| {
        config(
            &address,
            count,
            "type = 't3'",
            "mode = 'satop', payload-bytes = 512, jitter-buffer = '200ms'",
        )
    };
    stdout(pe.reload(&flood(200)));
    let report = pe.wait_for("/pseudowires/200/alarms/0", "shed");
    let pseudowires = report["pseudowires"].as_array().unwrap();
    assert!(
        pseudowires[200]["state"] == "down"
            && pseudowires[200]["reason"].to_string().contains("overloaded")
    );
    assert!(pseudowires[0]["shed"] == false && report["workers"][0]["overloaded"] == true);
    wait_until("the log", || {
        pe.log().contains("newest circuits are shed").then_some(()).ok_or(pe.log())
    });
    stdout(pe.reload(&flood(1)));
    pe.wait("the last one's return", |report| {
        report["workers"][0]["shed"] == 0 && report["lines"][1]["bert"]["sync"] == true
    });
    let bert = old_line(&pe);
    assert!(bert["errors"] == 0 && bert["sync"] == true, "{bert}");
}

#[test]
fn what_would_not_fit_in_memory_is_refused_with_nothing_changed() {
    needs!("prlimit");
    let address = loopback_address();
    let huge = config(&address, 700, "type = 't3'", "mode = 'satop', jitter-buffer = '1400ms'");
    let limited = |folder: &Folder, command: &str| {
        let mut command = run("prlimit", &format!("--as=4000000000 {PLESIO} {command} pe.toml"));
        command.current_dir(&folder.0);
        command
    };
    let folder = Folder::new();
    folder.write("pe.toml", format!("socket = 'pe.sock'\n{huge}"));
    let estimate = folder.json("check pe.toml");
    assert!((5.4e9..6e9).contains(&estimate["memory_bytes"].as_f64().unwrap()));
    assert!(
        estimate["load"].as_f64().unwrap() > 1.0
            && estimate["warnings"].to_string().contains("workers.count")
    );
    for (command, status) in [("check", 0), ("run", 1)] {
        let output = limited(&folder, command).output().unwrap();
        let complaint = String::from_utf8(output.stderr).unwrap();
        assert!(
            output.status.code() == Some(status) && complaint.contains("more memory"),
            "{complaint}"
        );
    }

    folder.write("pe.toml", format!("socket = 'pe.sock'\n{}", config(&address, 0, "", "")));
    let process = Process::start(
        None,
        limited(&folder, "run").stderr(File::create(folder.path("log")).unwrap()),
    );
    let pe = Pe::ready(process, folder);
    let refusal = pe.reload(&huge);
    assert!(
        !refusal.status.success()
            && String::from_utf8(refusal.stderr).unwrap().contains("more memory")
    );
    assert!(pe.log().contains("more memory"));
    assert_eq!((pe.carry(0, 100_000), pe.show()["lines"].as_array().unwrap().len()), (0, 1));
}
