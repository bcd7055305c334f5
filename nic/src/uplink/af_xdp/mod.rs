//! The AF_XDP uplink: a socket on every receive queue, shared out among the workers.

mod bare;
mod filter;
mod queue;

use std::io;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

pub use bare::BareLoop;
use filter::{Filter, Hook, MAX_QUEUES};
use plesio_dataplane::{Uplink, UplinkStatus};
use queue::Queue;

use super::{Port, Station};
use crate::netlink::Interface;
use crate::{Error, ethtool};

pub const MAX_MTU: u32 = queue::MAX_MTU;
const CAPABILITIES: &str = "cap_net_admin,cap_net_raw,cap_bpf,cap_ipc_lock";
/// The kernel frees a dead process's sockets and link in the background.
const BUSY_PATIENCE: Duration = Duration::from_secs(3);

struct XdpUplink {
    /// The first one sends.
    queues: Vec<Queue>,
    station: Station,
    mode: &'static str,
    foreign: u64,
    refused: u64,
    _attachment: Arc<(Filter, OwnedFd)>,
}

fn retry_while_busy<T>(mut attempt: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    let start = Instant::now();
    loop {
        match attempt() {
            Err(error) if is_busy(&error) && start.elapsed() < BUSY_PATIENCE => {
                std::thread::sleep(Duration::from_millis(20))
            }
            outcome => return outcome,
        }
    }
}

fn is_busy(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::EBUSY | libc::EEXIST))
}

/// Whether this process may use AF_XDP.
pub fn is_available() -> bool {
    socket2::Socket::new(libc::AF_XDP.into(), socket2::Type::RAW, None).is_ok()
        && Filter::load().is_ok()
}

/// A port for each of the first workers, as far as the queues go.
pub fn open(
    interface: &Interface,
    station: Station,
    ring_size: u32,
    workers: usize,
) -> Result<Vec<Port>, Error> {
    let name = &interface.name;
    let explain = |cause: io::Error| match cause.raw_os_error() {
        _ if is_busy(&cause) => Error::new(format!(
            "another program has XDP on {name}; stop it, or use driver = \"af-packet\""
        )),
        Some(libc::ENOBUFS) => Error::new(format!(
            "AF_XDP on {name} needs more locked memory: raise `ulimit -l`, or grant cap_ipc_lock"
        )),
        _ => Error::privileged(
            format_args!("use AF_XDP on {name} (driver = \"udp\" needs no privilege)"),
            cause,
            CAPABILITIES,
        ),
    };
    // Asked first, this fails without libbpf's misleading advice.
    socket2::Socket::new(libc::AF_XDP.into(), socket2::Type::RAW, None).map_err(explain)?;
    let filter = Filter::load().map_err(explain)?;
    let attach = |hook: Hook| filter.attach(interface.index, hook).map(|link| (hook, link));
    let either_hook = || {
        attach(Hook::Native)
            .or_else(|error| if is_busy(&error) { Err(error) } else { attach(Hook::Generic) })
    };
    let (hook, link) = retry_while_busy(either_hook).map_err(explain)?;
    if station.vlan.is_some() && ethtool::strips_vlan_tags(name) == Some(true) {
        tracing::warn!(
            "{name} strips VLAN tags before XDP sees them, so any VLAN is accepted; run `ethtool -K {name} rxvlan off`"
        );
    }
    let open_all = |is_zero_copy: bool| -> io::Result<Vec<Queue>> {
        let open = |index: u32| {
            let queue = retry_while_busy(|| {
                Queue::open(name, index, interface.mtu, ring_size, is_zero_copy)
            })?;
            filter.register(index, queue.fd()).map(|()| queue)
        };
        (0..ethtool::receive_queues(name).unwrap_or(1).min(MAX_QUEUES)).map(open).collect()
    };
    let (queues, mode) = match (hook == Hook::Native).then(|| open_all(true)) {
        Some(Ok(queues)) => (queues, "zero-copy"),
        Some(Err(_)) => (open_all(false).map_err(explain)?, "copy"),
        None => (open_all(false).map_err(explain)?, "generic copy"),
    };
    let mut shares: Vec<Vec<Queue>> = (0..workers.min(queues.len())).map(|_| Vec::new()).collect();
    queues.into_iter().enumerate().for_each(|(index, queue)| shares[index % workers].push(queue));
    let attachment = Arc::new((filter, link));
    let port = |queues: Vec<Queue>| {
        // SAFETY: the queue keeps its descriptor open during the call.
        let wakers = queues
            .iter()
            .map(|queue| unsafe { BorrowedFd::borrow_raw(queue.fd()) }.try_clone_to_owned());
        let wakers = wakers.collect::<io::Result<_>>().map_err(explain)?;
        Ok(Port {
            driver: Box::new(XdpUplink {
                queues,
                station,
                mode,
                foreign: 0,
                refused: 0,
                _attachment: attachment.clone(),
            }),
            wakers,
        })
    };
    shares.into_iter().map(port).collect()
}

impl Uplink for XdpUplink {
    fn reserve(&mut self, len: usize) -> Option<&mut [u8]> {
        if self.queues[0].is_full() {
            self.flush();
        }
        self.queues[0].reserve(len)
    }

    fn flush(&mut self) -> bool {
        self.queues[0].flush(&mut self.refused)
    }

    fn receive(&mut self, deliver: &mut dyn FnMut(&[&[u8]])) -> bool {
        let XdpUplink { queues, station, foreign, .. } = self;
        let counts = queues
            .iter_mut()
            .map(|queue| queue.receive(|frame| station.sift(frame, foreign), deliver));
        counts.max() == Some(super::BURST)
    }

    fn status(&self) -> UplinkStatus {
        let mut status = UplinkStatus::default();
        (status.mode, status.foreign, status.tx_dropped) =
            (Some(self.mode.to_owned()), self.foreign, self.refused);
        status.rx_dropped = self.queues.iter().map(Queue::dropped).sum();
        status
    }
}
