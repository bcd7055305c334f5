//! Two real daemons and the network between them, for the demo and the benchmarks.

use std::fs::File;
use std::net::Ipv4Addr;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use plesio_dataplane::Mac;
use plesio_nic::namespace::Namespace;
use serde::de::DeserializeOwned;
use tempfile::TempDir;

use crate::control_socket::{Client, Request};
use crate::host::{AUTO_PRIORITY, pauses};
use crate::report::{LineReport, PseudowireReport, Report, Topic, UplinkReport, WorkerReport};

pub(crate) const DEFAULT_BUFFER: Duration = Duration::from_millis(8);
/// Every service can have this much, on every line.
pub(crate) const DEEPEST_BUFFER: Duration = Duration::from_secs(1);
const UNPRIVILEGED_LDP_PORT: u16 = 6460;
/// Rides out a pause of the other daemon.
const DEEP_MEMIF_RING: &str = "rsize=14,bsize=512";

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub(crate) enum Transport {
    AfXdp,
    Memif,
    AfPacket,
    Udp,
}

impl Transport {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Transport::AfXdp => "af-xdp",
            Transport::Memif => "memif",
            Transport::AfPacket => "af-packet",
            Transport::Udp => "udp",
        }
    }
}

/// Set by Ctrl-C and its kin, so that everything started is also stopped.
pub(crate) fn interruption() -> Result<Arc<AtomicBool>> {
    let flag = Arc::new(AtomicBool::new(false));
    for signal in
        [signal_hook::consts::SIGINT, signal_hook::consts::SIGTERM, signal_hook::consts::SIGHUP]
    {
        signal_hook::flag::register(signal, flag.clone())?;
    }
    Ok(flag)
}

pub(crate) struct Lab {
    pub addresses: [Ipv4Addr; 2],
    /// The uplinks' key of that name, for the daemons that are yet to start.
    pub timestamps: &'static str,
    transport: Transport,
    daemons: Vec<Child>,
    namespaces: Option<[Namespace; 2]>,
    folder: TempDir,
    port: u16,
    is_interrupted: Arc<AtomicBool>,
}

#[cfg(feature = "af-xdp")]
use plesio_nic::uplink::af_xdp::is_available as has_af_xdp;

#[cfg(not(feature = "af-xdp"))]
fn has_af_xdp() -> bool {
    false
}

/// Whether the kernel can note when the packets of this transport arrive.
pub(crate) fn has_stamps(transport: Transport) -> bool {
    match transport {
        #[cfg(feature = "af-xdp")]
        Transport::AfXdp => plesio_nic::uplink::af_xdp::can_stamp(),
        Transport::AfPacket | Transport::Udp => true,
        _ => false,
    }
}

fn namespaces(has_veth: bool) -> std::io::Result<[Namespace; 2]> {
    let namespaces = [Namespace::new()?, Namespace::new()?];
    if has_veth {
        namespaces[0].link(&namespaces[1], "core", ["192.0.2.1/24", "192.0.2.2/24"], 1)?;
    }
    Ok(namespaces)
}

pub(crate) const NO_HUGE_PAGES: [&str; 3] = ["--no-huge", "-m", "256"];

/// The first side is the server. `ring` has the driver's arguments for its size.
pub(crate) fn memif_device(side: usize, socket: &Path, ring: &str) -> String {
    let role = ["server", "client"][side];
    format!(
        "net_memif0,role={role},socket={},socket-abstract=no,{ring},mac=02:00:00:00:00:0{}",
        socket.display(),
        side + 1
    )
}

/// The first two that we may run on.
pub(crate) fn two_cores() -> Option<[usize; 2]> {
    plesio_nic::scheduling::allowed_cores().first_chunk().copied()
}

/// The default jitter buffer or, if this host pauses too long for that, one that it can be trusted
/// with. Returns the longest pause too.
pub(crate) fn choose_buffer() -> Result<(Duration, Duration)> {
    let priority = plesio_nic::scheduling::permitted_priority(AUTO_PRIORITY);
    let longest = pauses::measure_longest(Duration::from_secs(1), priority)?;
    Ok((pauses::trusted_buffer(longest).clamp(DEFAULT_BUFFER, DEEPEST_BUFFER), longest))
}

impl Lab {
    pub(crate) fn new(transport: Transport, is_interrupted: Arc<AtomicBool>) -> Result<Lab> {
        let (namespaces, addresses, port) = if transport == Transport::Udp {
            // All of 127/8 is loopback, so two runs at once need not meet.
            let x = fastrand::u8(1..);
            let y = fastrand::u8(..);
            (None, [1, 2].map(|host| Ipv4Addr::new(127, x, y, host)), UNPRIVILEGED_LDP_PORT)
        } else {
            ensure!(
                transport != Transport::Memif || cfg!(feature = "dpdk"),
                "this build has no DPDK"
            );
            let namespaces = namespaces(transport != Transport::Memif)
                .context("can't make network namespaces, which takes root and iproute2")?;
            ensure!(
                transport != Transport::AfXdp || has_af_xdp(),
                "AF_XDP is not available to this build or this user"
            );
            (
                Some(namespaces),
                [1, 2].map(|host| Ipv4Addr::new(192, 0, 2, host)),
                plesio_control::ldp::PORT,
            )
        };
        let folder = tempfile::Builder::new().prefix("plesio-").tempdir()?;
        Ok(Lab {
            addresses,
            timestamps: "auto",
            transport,
            daemons: Vec::new(),
            namespaces,
            folder,
            port,
            is_interrupted,
        })
    }

    pub(crate) fn transport(&self) -> Transport {
        self.transport
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// Joins one side to a device with this address, by a veth pair that has `name` at both ends.
    pub(crate) fn cable(
        &self,
        side: usize,
        outside: &Namespace,
        name: &str,
        device: Mac,
    ) -> Result<()> {
        let namespaces = self.namespaces.as_ref().context("there are no network namespaces")?;
        namespaces[side].join(outside, name, 1)?;
        Ok(outside.ip(&format!("link set {name} address {device}"))?)
    }

    /// `circuits` is the rest of that side's config.
    pub(crate) fn configure(&self, side: usize, circuits: &str) -> Result<PathBuf> {
        let address = self.addresses[side];
        let port = self.port;
        let driver = match self.transport {
            Transport::Memif => format!(
                "'dpdk', device = '{}', address = '{address}/24'",
                memif_device(side, &self.path("memif"), DEEP_MEMIF_RING)
            ),
            other => format!("'{}'", other.name()),
        };
        let head = format!(
            "router-id = '{address}'\nsocket = '{side}.sock'\nldp.port = {port}\ndpdk.eal = {NO_HUGE_PAGES:?}"
        );
        let text = format!(
            "{head}\nuplink.core = {{ interface = 'core', driver = {driver}, timestamps = '{}' }}\n{circuits}",
            self.timestamps
        );
        let path = self.path(&format!("{side}.toml"));
        std::fs::write(&path, text)?;
        Ok(path)
    }

    /// Starts the next side's daemon, and waits until it is ready.
    pub(crate) fn start(&mut self, circuits: &str) -> Result<()> {
        let side = self.daemons.len();
        let mut command = Command::new(std::env::current_exe()?);
        command
            .args(["run", "--until-stdin-closes"])
            .arg(self.configure(side, circuits)?)
            .process_group(0);
        command
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(File::create(self.path(&format!("{side}.log")))?);
        self.daemons.push(match &self.namespaces {
            Some(namespaces) => namespaces[side].enter(|| command.spawn())?,
            None => command.spawn()?,
        });
        self.wait_for("the daemon to start", Duration::from_secs(60), |lab| {
            Ok(lab.workers(side).ok().map(drop))
        })
    }

    pub(crate) fn process_id(&self, side: usize) -> u32 {
        self.daemons[side].id()
    }

    pub(crate) fn ask<T: DeserializeOwned>(&self, side: usize, request: &Request) -> Result<T> {
        Client::of(self.path(&format!("{side}.sock"))).ask(request)
    }

    fn show(&self, side: usize, topic: Topic) -> Result<Report> {
        self.ask(side, &Request::Show { topic: Some(topic), name: None })
    }

    pub(crate) fn pseudowires(&self, side: usize) -> Result<Vec<PseudowireReport>> {
        Ok(self.show(side, Topic::Pseudowire)?.pseudowires.unwrap_or_default())
    }

    pub(crate) fn lines(&self, side: usize) -> Result<Vec<LineReport>> {
        Ok(self.show(side, Topic::Line)?.lines.unwrap_or_default())
    }

    pub(crate) fn uplinks(&self, side: usize) -> Result<Vec<UplinkReport>> {
        Ok(self.show(side, Topic::Uplink)?.uplinks.unwrap_or_default())
    }

    pub(crate) fn workers(&self, side: usize) -> Result<Vec<WorkerReport>> {
        Ok(self.show(side, Topic::Worker)?.workers.unwrap_or_default())
    }

    /// Fails if a daemon ends, or the user interrupts.
    pub(crate) fn pause(&mut self, time: Duration) -> Result<()> {
        let start = Instant::now();
        while let Some(left) = time.checked_sub(start.elapsed()) {
            std::thread::sleep(left.min(Duration::from_millis(50)));
            ensure!(!self.is_interrupted.load(Ordering::Relaxed), "interrupted");
            if let Some(side) =
                self.daemons.iter_mut().position(|daemon| !matches!(daemon.try_wait(), Ok(None)))
            {
                let log = std::fs::read_to_string(self.path(&format!("{side}.log")))?;
                bail!(
                    "a daemon has stopped: {}",
                    log.lines().last().unwrap_or("it gave no reason")
                );
            }
        }
        Ok(())
    }

    pub(crate) fn wait_for<T>(
        &mut self,
        what: &str,
        patience: Duration,
        mut look: impl FnMut(&Lab) -> Result<Option<T>>,
    ) -> Result<T> {
        let start = Instant::now();
        loop {
            if let Some(found) = look(self)? {
                return Ok(found);
            }
            ensure!(start.elapsed() < patience, "gave up waiting for {what}");
            self.pause(Duration::from_millis(20))?;
        }
    }

    pub(crate) fn stop(&mut self) {
        self.daemons.iter_mut().for_each(|daemon| drop(daemon.stdin.take()));
        self.daemons.drain(..).for_each(|mut daemon| drop(daemon.wait()));
    }
}

impl Drop for Lab {
    fn drop(&mut self) {
        self.stop();
    }
}
