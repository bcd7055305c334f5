//! The AF_XDP uplink: a socket on every receive queue, shared out among the workers.

mod bare;
mod filter;
mod layout;
mod queue;

use std::io;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

pub use bare::BareLoop;
use filter::{Filter, Hook, MAX_QUEUES};
use layout::MAX_ZERO_COPY_MTU;
pub use layout::{MAX_MTU, Settings};
use plesio_dataplane::{Deliver, Mac, Uplink, UplinkStatus};
use queue::Queue;
use rustix::event::epoll;

use super::{AddressFilter, Port, Stamping, Station, receive_mpls};
use crate::netlink::Interface;
use crate::{Error, ethtool};

const CAPABILITIES: &str = "cap_net_admin,cap_net_raw,cap_bpf,cap_ipc_lock";
/// The kernel frees a dead process's sockets and link in the background.
const BUSY_PATIENCE: Duration = Duration::from_secs(3);

struct XdpUplink {
    /// The first one sends.
    queues: Vec<Queue>,
    addresses: AddressFilter,
    mode: &'static str,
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
        && Filter::load(Stamping::Worker).is_ok()
}

/// Whether this kernel takes the XDP program that stamps frames.
pub fn can_stamp() -> bool {
    matches!(Filter::load_preferring(Stamping::Kernel), Ok((_, Stamping::Kernel)))
}

/// How many queues can receive a frame. A bond has no channels, and takes its members' numbers.
fn receive_queues(interface: &Interface) -> u32 {
    let without_channels = if interface.is_stacked() { interface.most_queues.max(1) } else { 1 };
    ethtool::receive_queues(&interface.name).unwrap_or(without_channels).min(MAX_QUEUES)
}

fn explain(name: &str, cause: io::Error) -> Error {
    match cause.raw_os_error() {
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
    }
}

fn attach(filter: &Filter, interface: &Interface) -> io::Result<(Hook, OwnedFd)> {
    let attach = |hook: Hook| filter.attach(interface.index, hook).map(|link| (hook, link));
    // A bond hands a native program down to its members, whose frames a socket on the bond refuses.
    if interface.is_stacked() {
        return attach(Hook::Generic);
    }
    attach(Hook::Native)
        .or_else(|error| if is_busy(&error) { Err(error) } else { attach(Hook::Generic) })
}

/// Readable while any of the queues has a frame. To poll each socket would wake its queue in the
/// driver, however idle that is.
fn waker(queues: &[Queue]) -> io::Result<OwnedFd> {
    if let [only] = queues {
        return only.socket().try_clone_to_owned();
    }
    let all = epoll::create(epoll::CreateFlags::CLOEXEC)?;
    for queue in queues {
        epoll::add(&all, queue.socket(), epoll::EventData::new_u64(0), epoll::EventFlags::IN)?;
    }
    Ok(all)
}

/// A port for each of the first workers, as far as the queues go.
pub fn open(
    interface: &Interface,
    station: Station,
    ring_size: u32,
    workers: usize,
) -> Result<Vec<Port>, Error> {
    let settings = Settings { ring_size: Some(ring_size), ..Settings::new(interface.mtu) };
    open_with(interface, station, settings, workers)
}

/// The same, with all that can be chosen.
pub fn open_with(
    interface: &Interface,
    station: Station,
    settings: Settings,
    workers: usize,
) -> Result<Vec<Port>, Error> {
    let name = &interface.name;
    let explain = |cause: io::Error| explain(name, cause);
    // Asked first, this fails without libbpf's misleading advice.
    socket2::Socket::new(libc::AF_XDP.into(), socket2::Type::RAW, None).map_err(explain)?;
    let (filter, stamping) = Filter::load_preferring(settings.stamping).map_err(explain)?;
    if stamping != settings.stamping {
        tracing::info!(
            "the worker times {name}'s packets: this kernel refuses to let XDP stamp them"
        );
    }
    let (hook, link) = retry_while_busy(|| attach(&filter, interface)).map_err(explain)?;
    let count = receive_queues(interface);
    let open_all = |is_zero_copy: bool| -> io::Result<Vec<Queue>> {
        let open = |index: u32| {
            let layout = settings.layout(index, count, workers as u32, is_zero_copy);
            let queue = retry_while_busy(|| Queue::open(name, index, layout, stamping))?;
            filter.register(index, queue.fd()).map(|()| queue)
        };
        (0..count).map(open).collect()
    };
    let may_zero_copy = hook == Hook::Native
        && settings.zero_copy != Some(false)
        && settings.mtu.max(interface.mtu) <= MAX_ZERO_COPY_MTU;
    let (queues, mode) = match may_zero_copy.then(|| open_all(true)) {
        Some(Ok(queues)) => (queues, "zero-copy"),
        _ if settings.zero_copy == Some(true) => {
            return Err(Error::new(format!(
                "{name} gives no zero-copy, which takes a driver that has it and an MTU up to {MAX_ZERO_COPY_MTU}; leave `zero-copy` out"
            )));
        }
        _ if hook == Hook::Native => (open_all(false).map_err(explain)?, "copy"),
        _ => (open_all(false).map_err(explain)?, "generic copy"),
    };
    let mut shares: Vec<Vec<Queue>> = (0..workers.min(queues.len())).map(|_| Vec::new()).collect();
    queues.into_iter().enumerate().for_each(|(index, queue)| shares[index % workers].push(queue));
    let attachment = Arc::new((filter, link));
    let sees_tags = !interface.is_stacked() && ethtool::strips_vlan_tags(name) == Some(false);
    let port = |queues: Vec<Queue>| {
        let wakers = vec![waker(&queues).map_err(explain)?];
        let addresses = AddressFilter::new(station, sees_tags);
        let driver =
            XdpUplink { queues, addresses, mode, refused: 0, _attachment: attachment.clone() };
        Ok(Port { driver: Box::new(driver), wakers })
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
        receive_mpls(self, deliver)
    }

    fn receive_frames(&mut self, deliver: &mut Deliver<'_>) -> bool {
        let XdpUplink { queues, addresses, .. } = self;
        let counts =
            queues.iter_mut().map(|queue| queue.receive(|frame| addresses.admit(frame), deliver));
        counts.max() == Some(super::BURST)
    }

    fn set_address(&mut self, address: Mac, former: Option<Mac>) {
        self.addresses.set_address(address, former);
    }

    fn status(&self) -> UplinkStatus {
        let mut status = UplinkStatus::default();
        status.mode = Some(self.mode.to_owned());
        status.foreign = self.addresses.foreign;
        status.tx_dropped = self.refused;
        for queue in &self.queues {
            queue.report(&mut status);
        }
        status
    }
}
