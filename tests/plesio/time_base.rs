//! The time base on this host, whose clock is only read. `tests/clock/` disturbs a guest's.

use std::fs::File;

use crate::support::*;

fn config(address: &str, key: &str) -> String {
    format!("router-id = '{address}'\n{key}\nuplink.core.driver = 'udp'\n")
}

#[test]
fn show_and_check_name_the_time_base_and_a_reload_cannot_change_it() {
    for (setting, other) in [("raw", "system"), ("system", "auto")] {
        let address = loopback_address();
        let pe = Pe::start(None, &config(&address, &format!("time-base = '{setting}'")));
        let shown = &pe.wait_for("/time_base/source", setting)["time_base"];
        assert_eq!(shown["setting"], setting);
        assert!(setting != "raw" || shown["correction_ppm"] == 0.0, "{shown}");
        for command in ["show".to_owned(), format!("show time-base {setting}")] {
            assert!(stdout(pe.ask(&command)).contains("the config asks for it"));
        }
        pe.wait_for_log(&format!("time-base name=\"{setting}\" state={setting}"));

        let checked = stdout(pe.folder.run(PLESIO, "check pe.toml --host --duration 10ms"));
        assert!(checked.contains(&format!("{setting}: the config asks for it")), "{checked}");

        let refusal = pe.reload(&config(&address, &format!("time-base = '{other}'")));
        assert_eq!(refusal.status.code(), Some(2));
        assert!(String::from_utf8_lossy(&refusal.stderr).contains("time-base takes a restart"));
    }
}

/// Runs a program under a filter that gives `ACTION` for the calls of systemd's `@clock` that read.
const SANDBOX: &str = r"
#include <errno.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <unistd.h>

int main(int count, char **arguments)
{
    struct sock_filter filter[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, 0),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_adjtimex, 2, 0),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_clock_adjtime, 1, 0),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
        BPF_STMT(BPF_RET | BPF_K, ACTION),
    };
    struct sock_fprog program = { sizeof filter / sizeof *filter, filter };
    if (prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) || prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &program))
        return 1;
    return execv(arguments[1], arguments + 1);
}
";

#[test]
fn a_sandbox_that_refuses_adjtimex_neither_kills_the_daemon_nor_misleads_it() {
    needs!("cc");
    // `SystemCallFilter` kills, and `ProtectClock` gives an error.
    for (action, is_refused) in [
        ("SECCOMP_RET_KILL_PROCESS", true),
        ("SECCOMP_RET_ERRNO|EPERM", true),
        ("SECCOMP_RET_ALLOW", false),
    ] {
        let folder = Folder::new();
        folder.write("sandbox.c", SANDBOX);
        stdout(folder.run("cc", &format!("-DACTION={action} -o sandbox sandbox.c")));
        folder.write("pe.toml", config(&loopback_address(), "socket = 'pe.sock'"));
        let mut command = std::process::Command::new(folder.path("sandbox"));
        command.args([PLESIO, "run", "pe.toml"]).current_dir(&folder.0);
        command.stderr(File::create(folder.path("log")).unwrap());
        let pe = Pe::ready(Process::start(None, &mut command), folder);

        let report = pe.wait("a measurement", |it| it["time_base"]["system_ppm"].is_number());
        let shown = &report["time_base"];
        assert_eq!(shown["reason"].as_str().unwrap().contains("refused"), is_refused, "{shown}");
        assert!(!is_refused || shown["source"] == "raw", "{shown}");
    }
}

#[test]
fn the_packaged_unit_may_read_the_clocks_state_and_not_set_it() {
    let unit = include_str!("../../packaging/plesio.service");
    let value = |key| unit.lines().find_map(|line| line.strip_prefix(key)).unwrap_or("");
    assert!(value("SystemCallFilter=").contains("adjtimex clock_adjtime"));
    assert_eq!(value("ProtectClock="), "");
    assert!(!value("CapabilityBoundingSet=").contains("CAP_SYS_TIME"));
}
