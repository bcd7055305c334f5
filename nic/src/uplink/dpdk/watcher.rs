//! Asks a port for its link and its statistics, on a thread that has no deadline. On a virtual
//! function such a question goes to another driver, and can take 50 ms.
//!
//! The tap device gets the link's state as its carrier, so that the kernel's routes follow it.

use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use plesio_dataplane::Mac;
use plesio_dpdk_sys as sys;

use super::device::Device;
use super::tap::Tap;
use crate::netlink::Netlink;
use crate::uplink::tether::Tether;

const INTERVAL: Duration = Duration::from_millis(50);

/// What is known of a running port.
pub struct Health {
    is_lost: AtomicBool,
    missed: AtomicU64,
    /// An address for the port to take, in the low bytes; or 0.
    new_address: AtomicU64,
    on_change: Box<dyn Fn() + Send + Sync>,
}

impl Health {
    /// `on_change` is called, from another thread, when the link or the device comes or goes.
    pub fn new(on_change: impl Fn() + Send + Sync + 'static) -> Arc<Health> {
        Arc::new(Health {
            is_lost: AtomicBool::new(false),
            missed: AtomicU64::new(0),
            new_address: AtomicU64::new(0),
            on_change: Box::new(on_change),
        })
    }

    /// Whether the device has gone, so that the port must be closed and opened again.
    pub fn is_lost(&self) -> bool {
        self.is_lost.load(Ordering::Relaxed)
    }
}

/// What a port stands on, outside of DPDK.
struct Footing {
    /// A PCI device's link to its driver, and that link's inode, which each binding makes anew.
    binding: Option<(PathBuf, u64)>,
    /// The kernel's interface beneath a virtual device, whose driver takes its link to be always up.
    interface: Option<(Tether, Netlink)>,
}

fn inode(path: &Path) -> io::Result<u64> {
    Ok(path.symlink_metadata()?.ino())
}

impl Footing {
    fn of(device: &Device, name: &str) -> Footing {
        let path = Path::new("/sys/bus/pci/devices").join(name).join("driver");
        // SAFETY: the port runs for as long as we hold it.
        let index = unsafe { sys::plesio_kernel_interface(&device.0) };
        let hold = || Tether::new(index).ok().zip(Netlink::open().ok());
        Footing {
            binding: inode(&path).ok().map(|inode| (path, inode)),
            interface: (index != 0).then(hold).flatten(),
        }
    }

    fn is_gone(&self) -> bool {
        self.binding.as_ref().is_some_and(|(path, first)| inode(path).ok() != Some(*first))
            || self.interface.as_ref().is_some_and(|(tether, _)| tether.is_cut())
    }

    fn has_carrier(&self) -> bool {
        self.interface.as_ref().is_none_or(|(tether, netlink)| {
            netlink.interface_at(tether.index()).is_some_and(|interface| interface.is_up)
        })
    }
}

/// Returns whether the port has a link.
fn inspect(device: &Device, footing: &Footing, health: &Health) -> bool {
    // SAFETY: the port runs for as long as we hold it, and the address outlives its call.
    unsafe {
        if health.is_lost() || footing.is_gone() || sys::plesio_is_removed(&device.0) {
            health.is_lost.store(true, Ordering::Relaxed);
            return false;
        }
        if let address @ 1.. = health.new_address.swap(0, Ordering::Relaxed) {
            sys::plesio_set_address(&device.0, address.to_le_bytes().as_ptr());
        }
        health.missed.store(sys::plesio_missed(&device.0), Ordering::Relaxed);
        sys::plesio_has_link(&device.0) && footing.has_carrier()
    }
}

pub(super) struct Watcher {
    health: Arc<Health>,
    thread: Option<(Sender<()>, JoinHandle<()>)>,
}

impl Watcher {
    pub(super) fn start(
        device: Arc<Device>,
        name: &str,
        tap: Option<Arc<Tap>>,
        health: Arc<Health>,
    ) -> io::Result<Watcher> {
        let footing = Footing::of(&device, name);
        let (stop, stopped) = mpsc::channel();
        let own = health.clone();
        let mut had_link = None;
        let mut look = move || {
            let has_link = inspect(&device, &footing, &own);
            if had_link.replace(has_link) != Some(has_link) || own.is_lost() {
                tap.iter().for_each(|tap| tap.set_carrier(has_link));
                (own.on_change)();
            }
        };
        look();
        let thread = thread::Builder::new().name("dpdk-port".to_owned()).spawn(move || {
            while stopped.recv_timeout(INTERVAL) == Err(RecvTimeoutError::Timeout) {
                look();
            }
        })?;
        Ok(Watcher { health, thread: Some((stop, thread)) })
    }

    /// The frames for which the port had no room.
    pub(super) fn missed(&self) -> u64 {
        self.health.missed.load(Ordering::Relaxed)
    }

    pub(super) fn set_address(&self, address: Mac) {
        let mut bytes = [0; 8];
        bytes[..6].copy_from_slice(&address.0);
        self.health.new_address.store(u64::from_le_bytes(bytes), Ordering::Relaxed);
    }
}

impl Drop for Watcher {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.thread.take() {
            drop(stop);
            let _ = thread.join();
        }
    }
}
