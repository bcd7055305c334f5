use crate::support::*;

const UNIT: &str = include_str!("../../packaging/plesio.service");

#[test]
fn the_deb_has_a_working_binary_unit_manual_and_completions() {
    needs!("root", "dpkg-shlibdeps", "man", "systemd-analyze");
    let folder = Folder::new();
    stdout(
        folder.run(
            concat!(env!("CARGO_MANIFEST_DIR"), "/packaging/build-deb"),
            &format!("{PLESIO} ."),
        ),
    );
    let shell = |script: &str| {
        stdout(run("bash", "-euc").arg(script).current_dir(&folder.0).output().unwrap())
    };
    assert!(shell("dpkg-deb --field plesio_*.deb Depends").contains("libc6"));
    shell("dpkg-deb --extract plesio_*.deb . && usr/bin/plesio demo --seconds 1");
    shell("for example in usr/share/doc/plesio/examples/*; do usr/bin/plesio check $example; done");
    assert!(shell("man -l usr/share/man/man1/plesio-capture.1.gz").contains("--pseudowire"));
    let completed = "source usr/share/bash-completion/completions/plesio; COMP_WORDS=(plesio relo); COMP_CWORD=1; _plesio plesio relo plesio; echo $COMPREPLY";
    assert_eq!(shell(completed), "reload\n");
    let verify = "sed \"s|/usr/bin|$PWD/usr/bin|\" lib/systemd/system/plesio.service >plesio.service; systemd-analyze verify --man=no ./plesio.service 2>&1";
    assert_eq!(shell(verify), "");
}

#[test]
fn the_units_user_is_let_into_a_socket_that_only_root_could_use() {
    use std::os::unix::fs::PermissionsExt;
    use std::os::unix::net::{UnixListener, UnixStream};
    needs!("root", "setfacl", "ss");
    let folder = Folder::new();
    let path = folder.path("e1d.ctl");
    let _listener = UnixListener::bind(&path).unwrap();
    for open in [folder.0.path(), &path] {
        std::fs::set_permissions(open, PermissionsExt::from_mode(0o755)).unwrap();
    }
    let connect_as_nobody = || {
        let connect = || {
            rustix::thread::set_thread_uid(rustix::process::Uid::from_raw(65_534)).unwrap();
            UnixStream::connect(&path).is_ok()
        };
        std::thread::scope(|scope| scope.spawn(connect).join().unwrap())
    };
    assert!(!connect_as_nobody());
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/packaging/grant-socket");
    stdout(folder.run(script, &format!("{} 65534", path.display())));
    assert!(connect_as_nobody());
}

#[test]
fn the_units_capabilities_suffice_for_af_xdp_ldp_and_rsvp() {
    needs!("af-xdp", "setpriv");
    let ends = linked(1);
    let granted = UNIT.lines().find_map(|line| line.strip_prefix("AmbientCapabilities=")).unwrap();
    let granted = granted.to_lowercase().replace("cap_", "+").replace(' ', ",");
    let pes = [0, 1].map(|side| {
        let folder = Folder::new();
        let link = format!("[te-link.a]\ntype = 'packet'\nneighbor = '192.0.2.{}'\n", 2 - side);
        folder.write("pe.toml", format!("socket = 'pe.sock'\n{}{link}{}", head(side, "af-xdp"), e1(side, "a", "id = 1")));
        std::fs::copy(PLESIO, folder.path("plesio")).unwrap();
        stdout(folder.run("chown", "65534 ."));
        // The unit lifts the limit on locked memory, which a test may not be allowed to do.
        let capabilities = format!("-all,{granted},+ipc_lock");
        let arguments = format!("--reuid 65534 --regid 65534 --clear-groups --no-new-privs --bounding-set {capabilities} --inh-caps {capabilities} --ambient-caps {capabilities} ./plesio run pe.toml");
        let log = std::fs::File::create(folder.path("log")).unwrap();
        Pe::ready(Process::start(Some(&ends[side]), run("setpriv", &arguments).current_dir(&folder.0).stderr(log)), folder)
    });
    for pe in &pes {
        pe.wait_for("/lines/0/bert/sync", true);
        pe.wait_for("/te_links/0/control/0", "rsvp-te");
    }
}
