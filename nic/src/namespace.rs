//! Network namespaces without a name, which vanish with their last user.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::process::Command;
use std::thread;

use rustix::thread::{LinkNameSpaceType, UnshareFlags, move_into_link_name_space, unshare_unsafe};

/// A private network stack, for tests and benchmarks. Making or entering one needs CAP_SYS_ADMIN.
pub struct Namespace(File);

/// A namespace is entered by a thread, so using a spare one leaves the caller where it was.
fn on_a_thread<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    thread::scope(|scope| scope.spawn(work).join())
        .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

impl Namespace {
    /// Makes a namespace that has only its loopback interface, which is up.
    pub fn new() -> io::Result<Namespace> {
        let namespace = Namespace(on_a_thread(|| {
            // SAFETY: only the network is unshared, so descriptors stay common to all threads.
            unsafe { unshare_unsafe(UnshareFlags::NEWNET) }?;
            File::open("/proc/thread-self/ns/net")
        })?);
        namespace.ip("link set lo up")?;
        Ok(namespace)
    }

    /// Runs `work` inside. Sockets that it opens, and processes that it starts, stay there.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> io::Result<T> + Send) -> io::Result<T> {
        on_a_thread(|| {
            move_into_link_name_space(self.0.as_fd(), Some(LinkNameSpaceType::Network))?;
            work()
        })
    }

    /// Runs iproute2's `ip` inside, with these space-separated arguments.
    pub fn ip(&self, arguments: &str) -> io::Result<()> {
        let path = format!("{}:/usr/sbin:/sbin", std::env::var("PATH").unwrap_or_default());
        let output = self.enter(|| {
            Command::new("ip").env("PATH", path).args(arguments.split_whitespace()).output()
        })?;
        if output.status.success() {
            return Ok(());
        }
        let complaint = String::from_utf8_lossy(&output.stderr);
        Err(io::Error::other(format!("ip {arguments}: {}", complaint.trim())))
    }

    /// Joins two namespaces by a veth pair with `queues` queues, which has `name` in both.
    pub fn join(&self, other: &Namespace, name: &str, queues: usize) -> io::Result<()> {
        let there = format!("/proc/{}/fd/{}", std::process::id(), other.0.as_raw_fd());
        let end = format!("name {name} numtxqueues {queues} numrxqueues {queues}");
        self.ip(&format!("link add {end} type veth peer {end} netns {there}"))?;
        let set_up = format!("link set {name} up");
        self.ip(&set_up)?;
        other.ip(&set_up)
    }

    /// The same as [`join`](Self::join), and gives each end an address, such as `192.0.2.1/24`.
    pub fn link(
        &self,
        other: &Namespace,
        name: &str,
        addresses: [&str; 2],
        queues: usize,
    ) -> io::Result<()> {
        self.join(other, name, queues)?;
        for (namespace, address) in [self, other].into_iter().zip(addresses) {
            namespace.ip(&format!("address add {address} dev {name}"))?;
        }
        Ok(())
    }
}
