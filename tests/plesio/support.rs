use std::fs::File;
use std::io::{Read, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Output};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use plesio_nic::namespace::Namespace;
use plesio_nic::scheduling::{may_lock_any_amount, permitted_priority};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tempfile::TempDir;

pub(crate) const PLESIO: &str = env!("CARGO_BIN_EXE_plesio");
pub(crate) const STATIC: &str = "labels = { in = 50, out = 50 }";
pub(crate) const REASON: &str = "/pseudowires/0/reason";
/// Rides out a busy machine.
pub(crate) const DEEP: &str = "jitter-buffer = '600ms'";

/// Ends the test, as skipped or in CI as failed, unless all that it names is there.
macro_rules! needs {
    ($($what:expr),+) => {
        if ![$($what),+].into_iter().all($crate::support::has) {
            return;
        }
    };
}
pub(crate) use needs;

pub(crate) fn has(what: &str) -> bool {
    let is_there = match what {
        "root" => Namespace::new().is_ok(),
        "af-xdp" => cfg!(feature = "af-xdp") && Namespace::new().is_ok(),
        "real-time" => permitted_priority(40) == Some(40) && may_lock_any_amount(),
        "captures" => std::env::var_os("PLESIO_CAPTURES").is_some(),
        path if path.starts_with('/') => Path::new(path).exists(),
        tool => std::env::split_paths(&std::env::var_os("PATH").unwrap())
            .any(|folder| folder.join(tool).exists()),
    };
    if !is_there {
        assert!(std::env::var_os("CI").is_none(), "this test needs {what}");
        // Unlike eprintln, this is shown for a test that passes.
        let test = std::thread::current().name().unwrap().to_owned();
        std::io::stderr().write_all(format!("SKIPPED {test}: needs {what}\n").as_bytes()).unwrap();
    }
    is_there
}

/// Without them, the product falls back on the worker's time.
pub(crate) fn has_xdp_stamps() -> bool {
    #[cfg(feature = "af-xdp")]
    return plesio_nic::uplink::af_xdp::can_stamp();
    #[cfg(not(feature = "af-xdp"))]
    false
}

pub(crate) fn capture(name: &str) -> PathBuf {
    PathBuf::from(std::env::var_os("PLESIO_CAPTURES").unwrap()).join(name)
}

pub(crate) fn wait_until<T>(what: &str, mut look: impl FnMut() -> Result<T, String>) -> T {
    let start = Instant::now();
    loop {
        match look() {
            Ok(found) => return found,
            Err(seen) => assert!(
                start.elapsed() < Duration::from_secs(90),
                "gave up waiting for {what}: {seen}"
            ),
        }
        std::thread::sleep(Duration::from_millis(50));
    }
}

pub(crate) fn stdout(output: Output) -> String {
    assert!(
        output.status.success(),
        "{}{}",
        String::from_utf8_lossy(&output.stdout),
        String::from_utf8_lossy(&output.stderr)
    );
    String::from_utf8(output.stdout).unwrap()
}

pub(crate) fn run(program: &str, arguments: &str) -> Command {
    let mut command = Command::new(program);
    command.args(arguments.split_whitespace());
    command
}

pub(crate) fn run_in(namespace: &Namespace, program: &str, arguments: &str) -> String {
    stdout(namespace.enter(|| run(program, arguments).output()).unwrap())
}

/// A scratch folder, in which commands run.
pub(crate) struct Folder(pub TempDir);

impl Folder {
    pub(crate) fn new() -> Folder {
        Folder(tempfile::tempdir().unwrap())
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub(crate) fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        std::fs::write(self.path(name), contents).unwrap();
    }

    pub(crate) fn read(&self, name: &str) -> Vec<u8> {
        std::fs::read(self.path(name)).unwrap()
    }

    pub(crate) fn run(&self, program: &str, arguments: &str) -> Output {
        run(program, arguments).current_dir(&self.0).output().unwrap()
    }

    pub(crate) fn json(&self, arguments: &str) -> Value {
        serde_json::from_str(&stdout(self.run(PLESIO, &format!("{arguments} --json")))).unwrap()
    }

    /// The exit status, and standard error.
    pub(crate) fn failure(&self, arguments: &str) -> (i32, String) {
        let output = self.run(PLESIO, arguments);
        (output.status.code().unwrap(), String::from_utf8(output.stderr).unwrap())
    }

    /// A row of fields for each packet that passes `filter`.
    pub(crate) fn tshark(&self, arguments: &str, filter: &str, fields: &str) -> Vec<String> {
        let mut command = run("tshark", arguments);
        command
            .args(["-Y", filter, "-T", "fields", "-E", "separator=/s"])
            .args(fields.split(' ').flat_map(|field| ["-e", field]));
        stdout(command.current_dir(&self.0).output().unwrap()).lines().map(str::to_owned).collect()
    }
}

/// Is killed when dropped.
pub(crate) struct Process(pub Child);

impl Process {
    pub(crate) fn start(namespace: Option<&Namespace>, command: &mut Command) -> Process {
        Process(
            namespace
                .map(|namespace| namespace.enter(|| command.spawn()))
                .unwrap_or_else(|| command.spawn())
                .unwrap(),
        )
    }

    pub(crate) fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.0), signal).unwrap();
    }

    pub(crate) fn end(&mut self, signal: Signal) -> ExitStatus {
        self.signal(signal);
        self.0.wait().unwrap()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = (self.0.kill(), self.0.wait());
    }
}

pub(crate) struct Pe {
    pub process: Process,
    pub folder: Folder,
}

impl Pe {
    pub(crate) fn start(namespace: Option<&Namespace>, config: &str) -> Pe {
        Pe::start_in(Folder::new(), namespace, config)
    }

    pub(crate) fn start_in(folder: Folder, namespace: Option<&Namespace>, config: &str) -> Pe {
        folder.write("pe.toml", format!("socket = 'pe.sock'\n{config}"));
        let log = File::create(folder.path("log")).unwrap();
        Pe::ready(
            Process::start(
                namespace,
                run(PLESIO, "run pe.toml").current_dir(&folder.0).stderr(log),
            ),
            folder,
        )
    }

    pub(crate) fn ready(process: Process, folder: Folder) -> Pe {
        let mut pe = Pe { process, folder };
        wait_until("the daemon", || {
            assert_eq!(pe.process.0.try_wait().unwrap(), None, "{}", pe.log());
            pe.ask("show worker").status.success().then_some(()).ok_or(String::new())
        });
        pe
    }

    pub(crate) fn log(&self) -> String {
        String::from_utf8(self.folder.read("log")).unwrap()
    }

    pub(crate) fn ask(&self, command: &str) -> Output {
        self.folder.run(PLESIO, &format!("{command} --socket pe.sock"))
    }

    pub(crate) fn show(&self) -> Value {
        self.folder.json("show --socket pe.sock")
    }

    pub(crate) fn reload(&self, config: &str) -> Output {
        self.folder.write("pe.toml", format!("socket = 'pe.sock'\n{config}"));
        self.ask("reload")
    }

    pub(crate) fn wait(&self, what: &str, condition: impl Fn(&Value) -> bool) -> Value {
        wait_until(what, || {
            Some(self.show())
                .filter(&condition)
                .ok_or_else(|| format!("{:#}\n{}", self.show(), self.log()))
        })
    }

    pub(crate) fn wait_for(&self, pointer: &str, expected: impl Into<Value>) -> Value {
        let expected = expected.into();
        self.wait(&format!("{pointer} to be {expected}"), |report| {
            report.pointer(pointer) == Some(&expected)
        })
    }

    /// Waits until the text at `pointer` has these words.
    pub(crate) fn wait_for_words(&self, pointer: &str, words: &str) -> Value {
        self.wait(&format!("{pointer} to have {words:?}"), |report| {
            report.pointer(pointer).and_then(Value::as_str).is_some_and(|text| text.contains(words))
        })
    }

    pub(crate) fn wait_for_log(&self, words: &str) {
        wait_until(words, || self.log().contains(words).then_some(()).ok_or_else(|| self.log()))
    }

    /// Waits until the first line has carried half a second with no new error.
    pub(crate) fn recovers(&self) {
        wait_until("the circuit", || {
            let before = self.wait_for("/lines/0/bert/sync", true)["lines"][0]["bert"].clone();
            let errors = self.carry(0, 1_000_000);
            (before["errors"] == errors).then_some(()).ok_or_else(|| format!("{:#}", self.show()))
        })
    }

    /// Waits for `bits` more on a line, and returns its bit errors.
    pub(crate) fn carry(&self, line: usize, bits: u64) -> u64 {
        let count =
            |report: &Value, key: &str| report["lines"][line]["bert"][key].as_u64().unwrap();
        let target = count(&self.show(), "bits") + bits;
        count(&self.wait("the pattern", |report| count(report, "bits") >= target), "errors")
    }
}

/// Two namespaces, with 192.0.2.1 and 192.0.2.2 on a veth pair named `core`.
pub(crate) fn linked(queues: usize) -> [Namespace; 2] {
    let ends = [Namespace::new().unwrap(), Namespace::new().unwrap()];
    link_core(&ends, queues);
    ends
}

pub(crate) fn link_core(ends: &[Namespace; 2], queues: usize) {
    ends[0].link(&ends[1], "core", ["192.0.2.1/24", "192.0.2.2/24"], queues).unwrap();
}

/// Runs each of the commands, which semicolons part, with `ip`.
pub(crate) fn ip(namespace: &Namespace, commands: &str) {
    commands.split(';').for_each(|command| namespace.ip(command).unwrap());
}

/// One that no other test is likely to have.
pub(crate) fn loopback_address() -> String {
    format!("127.{}.{}.{}", fastrand::u8(1..), fastrand::u8(..), fastrand::u8(3..255))
}

pub(crate) fn head(side: usize, driver: &str) -> String {
    format!(
        "router-id = '192.0.2.{}'\n[uplink.core]\ndriver = '{driver}'\ninterface = 'core'\n",
        side + 1
    )
}

/// A pattern line, and a pseudowire of the same name to the other side.
pub(crate) fn circuit(side: usize, name: &str, line: &str, pseudowire: &str) -> String {
    let [line, pseudowire] = [line, pseudowire].map(|keys| keys.replace("; ", "\n"));
    format!(
        "[line.{name}]\ndriver = 'pattern'\n{line}\n[pseudowire.{name}]\nline = '{name}'\npeer = '192.0.2.{}'\n{DEEP}\n{pseudowire}\n",
        2 - side
    )
}

pub(crate) fn e1(side: usize, name: &str, pseudowire: &str) -> String {
    circuit(side, name, "type = 'e1'", &format!("mode = 'satop'; {pseudowire}"))
}

/// Writes every frame that a namespace's kernel sees while `work` runs to a capture.
pub(crate) fn sniff<T>(namespace: &Namespace, path: PathBuf, work: impl FnOnce() -> T) -> T {
    use socket2::{Domain, Socket, Type};
    let mut socket = namespace
        .enter(|| Socket::new(Domain::PACKET, Type::RAW, Some(i32::from(3u16.to_be()).into())))
        .unwrap();
    socket.set_read_timeout(Some(Duration::from_millis(20))).unwrap();
    rustix::net::sockopt::set_socket_recv_buffer_size_force(&socket, 64 << 20).unwrap();
    let is_done = Arc::new(AtomicBool::new(false));
    let flag = is_done.clone();
    let sniffer = std::thread::spawn(move || {
        let mut writer = plesio_nic::capture::Writer::new(File::create(path).unwrap()).unwrap();
        let mut frame = vec![0; 65_536];
        loop {
            let is_last = flag.load(Ordering::Relaxed);
            socket.set_nonblocking(is_last).unwrap();
            match socket.read(&mut frame) {
                Ok(len) => writer.write(plesio_nic::clock::now(), &frame[..len]).unwrap(),
                Err(_) if is_last => return,
                Err(_) => {}
            }
        }
    });
    let outcome = work();
    is_done.store(true, Ordering::Relaxed);
    sniffer.join().unwrap();
    outcome
}
