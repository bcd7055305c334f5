//! Network namespaces without a name, which vanish with their last user.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::process::Command;
use std::thread;

use rustix::thread::{LinkNameSpaceType, UnshareFlags, move_into_link_name_space, unshare_unsafe};

pub struct Namespace(File);

fn on_a_thread<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    thread::scope(|scope| scope.spawn(work).join())
        .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

impl Namespace {
    /// With its loopback interface up.
    pub fn new() -> io::Result<Namespace> {
        let namespace = Namespace(on_a_thread(|| {
            // SAFETY: only the network is unshared, so descriptors stay common to all threads.
            unsafe { unshare_unsafe(UnshareFlags::NEWNET) }?;
            File::open("/proc/thread-self/ns/net")
        })?);
        namespace.ip("link set lo up").map(|()| namespace)
    }

    /// Sockets that `work` opens, and processes that it starts, stay in the namespace.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> io::Result<T> + Send) -> io::Result<T> {
        on_a_thread(|| {
            move_into_link_name_space(self.0.as_fd(), Some(LinkNameSpaceType::Network))?;
            work()
        })
    }

    /// Runs iproute2's `ip`.
    pub fn ip(&self, arguments: &str) -> io::Result<()> {
        let path = format!("{}:/usr/sbin:/sbin", std::env::var("PATH").unwrap_or_default());
        let output = self.enter(|| {
            Command::new("ip").env("PATH", path).args(arguments.split_whitespace()).output()
        })?;
        let complaint = || {
            io::Error::other(format!(
                "ip {arguments}: {}",
                String::from_utf8_lossy(&output.stderr).trim()
            ))
        };
        output.status.success().then_some(()).ok_or_else(complaint)
    }

    /// Joins two namespaces by a veth pair with `queues` queues, which has `name` in both.
    pub fn join(&self, other: &Namespace, name: &str, queues: usize) -> io::Result<()> {
        let there = format!("/proc/{}/fd/{}", std::process::id(), other.0.as_raw_fd());
        let end = format!("name {name} numtxqueues {queues} numrxqueues {queues}");
        self.ip(&format!("link add {end} type veth peer {end} netns {there}"))?;
        [self, other].into_iter().try_for_each(|end| end.ip(&format!("link set {name} up")))
    }

    /// The same, and gives each end an address.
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
