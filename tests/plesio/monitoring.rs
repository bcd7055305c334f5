use std::io::{Read, Write};
use std::net::TcpStream;

use plesio_nic::namespace::Namespace;
use rustix::process::Signal;
use serde_json::json;

use crate::support::*;

const HOSTILE: &str = r#"a\"<b>\\ \u001b[31m"#;

#[test]
fn an_outage_is_alarmed_counted_and_logged_and_clear_leaves_the_history() {
    needs!("root");
    let ends = linked(1);
    let config =
        |side| format!("alarms.clear = '2 s'\n{}{}", head(side, "udp"), e1(side, "a", "id = 1"));
    let [near, mut far] = [0, 1].map(|side| Pe::start(Some(&ends[side]), &config(side)));
    near.wait("two seconds up", |report| {
        report["pseudowires"][0]["performance"]["seconds"].as_u64() > Some(1)
    });
    far.process.signal(Signal::STOP);
    near.wait("the alarm", |report| report["pseudowires"][0]["alarms"] == json!(["packet-loss"]));
    far.process.end(Signal::KILL);
    let _far = Pe::start(Some(&ends[1]), &config(1));
    let report = near.wait("the alarm to clear", |report| {
        report["pseudowires"][0]["state"] == "up" && report["pseudowires"][0]["alarms"] == json!([])
    });
    let performance = &report["pseudowires"][0]["performance"];
    let count = |key: &str| performance[key].as_u64().unwrap();
    assert!(count("fc") == 1 && count("ses") + count("uas") >= 3, "{performance}");
    near.wait("delay variation", |report| {
        report["pseudowires"][0]["delay_variation"]["p99_us"].is_number()
    });
    for line in [
        r#"pseudowire name="a" state=waiting alarms=packet-loss reason="packets from"#,
        r#"pseudowire name="a" state=up alarms=-"#,
        r#"neighbor name="192.0.2.2" state=operational"#,
    ] {
        assert!(near.log().contains(line), "{}", near.log());
    }

    stdout(near.ask("clear pseudowire a"));
    let after = &near.folder.json("show pseudowire a --socket pe.sock")["pseudowires"][0];
    assert_eq!(
        (&after["counters"]["outages"], &after["performance"]["fc"]),
        (&json!(0), &json!(0))
    );
    assert_eq!(
        after["history"]
            .as_array()
            .unwrap()
            .iter()
            .map(|quarter| quarter["fc"].as_u64().unwrap())
            .sum::<u64>(),
        1
    );
    assert!(near.show()["uplinks"][0]["rx"].as_u64() > after["counters"]["rx"].as_u64());
    assert!(stdout(near.ask("show pseudowire a")).contains("UTC    SECONDS  ES  SES  UAS  FC"));
    assert_eq!(near.ask("clear pseudowire b").status.code(), Some(2));
}

/// One circuit with a name that tries to be markup, and many to nowhere. It comes first, for a slow
/// host may shed the newest.
fn crowd(namespace: &Namespace, top: &str) -> Pe {
    let pseudowire = "mode = 'satop'\npeer = '127.0.0.1'\npayload-bytes = 1024";
    Pe::start(
        Some(namespace),
        &format!(
            "{top}\nrouter-id = '127.0.0.1'\nuplink.core.driver = 'udp'\n[line.'{{1..2001}}']\ntype = 'e1'\ndriver = 'file'\n\
         [pseudowire.\"{HOSTILE}\"]\nline = '2001'\n{pseudowire}\n{DEEP}\nlabels = {{ in = 99, out = 99 }}\n\
         [pseudowire.'idle-{{1..2000}}']\nline = '{{n}}'\nid = '{{n}}'\n{}\n",
            pseudowire.replace(".0.1", ".0.2")
        ),
    )
}

#[test]
fn promtool_accepts_the_metrics_and_the_log_is_rate_limited() {
    needs!("root", "promtool");
    let namespace = Namespace::new().unwrap();
    let pe = crowd(&namespace, "metrics = {}");
    pe.wait_for("/pseudowires/0/state", "up");
    pe.wait_for("/lines/6/alarms/0", "los");
    let connect = || namespace.enter(|| TcpStream::connect("127.0.0.1:9553")).unwrap();
    let get = |path: &str| {
        let mut stream = connect();
        let mut answer = String::new();
        write!(stream, "GET {path} HTTP/1.1\r\nHost: localhost\r\n\r\n").unwrap();
        stream.read_to_string(&mut answer).unwrap();
        answer
    };
    let _stuck =
        (connect(), std::os::unix::net::UnixStream::connect(pe.folder.path("pe.sock")).unwrap());
    assert!(get("/").starts_with("HTTP/1.1 404"));
    let answer = get("/metrics");
    let metrics = answer.split_once("\r\n\r\n").unwrap().1;
    assert!(
        metrics.contains("plesio_pseudowire_up{name=\"idle-7\"} 0\n")
            && metrics.contains("plesio_line_alarm{name=\"7\",alarm=\"los\"} 1\n")
            && metrics.contains("plesio_time_base_source{setting=\"auto\",source=\"raw\"} ")
    );
    pe.folder.write("metrics", metrics);
    stdout(
        run("promtool", "check metrics")
            .stdin(std::fs::File::open(pe.folder.path("metrics")).unwrap())
            .output()
            .unwrap(),
    );
    assert!(run_in(&namespace, "ss", "-Hltn sport 9553").contains("127.0.0.1:9553"));
    let log = pe.log();
    assert!(log.contains("more changes are not logged") && log.lines().count() < 1000);
    assert!([metrics, &log, &stdout(pe.ask("show"))].iter().all(|text| !text.contains('\x1b')));
}

#[test]
fn top_shows_the_worst_first_scrolls_and_filters() {
    needs!("root", "tmux");
    let namespace = Namespace::new().unwrap();
    let pe = crowd(&namespace, "");
    assert_eq!(run_in(&namespace, "ss", "-Hltn sport 9553"), "");
    let tmux = |arguments: &str| {
        pe.folder.run("tmux", &format!("-u -f /dev/null -S tmux.sock {arguments}"))
    };
    let sees = |text: &str| {
        wait_until(text, || {
            let screen = stdout(tmux("capture-pane -p"));
            if screen.contains(text) { Ok(screen) } else { Err(screen) }
        })
    };
    stdout(tmux(&format!("new-session -d -x 120 -y 20 timeout 300 {PLESIO} top --socket pe.sock")));
    assert!(sees("2001 pseudowires: 2000 not up").lines().nth(2).unwrap().starts_with("idle-1 "));
    stdout(tmux("send-keys End"));
    assert!(sees("█████░░░░░").contains("<b>"));
    stdout(tmux("send-keys / e-1999 Enter"));
    assert_eq!(sees("filter e-1999").matches("idle-").count(), 2);
    stdout(tmux("send-keys q"));
    wait_until("top to end", || {
        if tmux("has-session").status.success() { Err(String::new()) } else { Ok(()) }
    });
    assert_eq!(pe.folder.json("top --socket pe.sock")["pseudowires"][1]["state"], "down");
    assert_eq!(pe.ask("top").status.code(), Some(2));
}
