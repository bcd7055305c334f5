//! MPLS in UDP (RFC 7510).

use std::io;
use std::net::{Ipv4Addr, SocketAddrV4};

use plesio_dataplane::encapsulation::Layer;
use plesio_dataplane::{Deliver, UDP_PREFIX_LEN, Uplink, UplinkStatus};
use socket2::{Domain, Socket, Type};

use super::inbox::Inbox;
use super::options::{enlarge_send_buffer, set_program};
use super::outbox::Outbox;
use super::segmenter::Segmenter;
use super::steering::{FIRST_DYNAMIC_PORT, by_source_port};
use crate::Error;
use crate::uplink::{Port, Stamping, in_stamped_bursts, receive_mpls};

/// The destination port of MPLS in UDP (RFC 7510).
pub const UDP_PORT: u16 = 6635;
/// The DSCP that RFC 4553 asks for.
pub const EXPEDITED_FORWARDING: u8 = 46;
/// How often to look for free source ports, before taking any.
const PORT_ATTEMPTS: usize = 64;

struct UdpUplink {
    inbox: Inbox,
    outbox: Outbox,
    segmenter: Segmenter,
}

/// A port for each worker. The engine times the packets, so it can run on any clock.
pub fn open_udp(local: SocketAddrV4, mtu: usize, workers: usize) -> Result<Vec<Port>, Error> {
    open_udp_marked(local, EXPEDITED_FORWARDING, Stamping::Worker, mtu, workers)
}

/// The same, with this DSCP on every packet, and a choice of who times those that arrive.
pub fn open_udp_marked(
    local: SocketAddrV4,
    dscp: u8,
    stamping: Stamping,
    mtu: usize,
    workers: usize,
) -> Result<Vec<Port>, Error> {
    let open = || {
        let inputs = input_sockets(local, workers)?;
        let outputs = output_sockets(*local.ip(), workers)?;
        let pairs = inputs.into_iter().zip(outputs);
        pairs
            .map(|(input, output)| port(input, output, dscp, stamping, mtu))
            .collect::<io::Result<_>>()
    };
    open().map_err(|cause| match cause.kind() {
        io::ErrorKind::AddrNotAvailable => Error::new(format!(
            "{} is not an address of this host; add it, or change router-id",
            local.ip()
        )),
        _ => Error::io(format_args!("listen on UDP {local}"), cause),
    })
}

fn port(
    input: Socket,
    output: Socket,
    dscp: u8,
    stamping: Stamping,
    mtu: usize,
) -> io::Result<Port> {
    output.set_tos_v4(u32::from(dscp) << 2)?;
    enlarge_send_buffer(&output);
    let wakers = vec![input.try_clone()?.into()];
    let uplink = UdpUplink {
        inbox: Inbox::with_offload(input, mtu, stamping),
        outbox: Outbox::new(UDP_PREFIX_LEN + mtu),
        segmenter: Segmenter::new(output, mtu),
    };
    Ok(Port { driver: Box::new(uplink), wakers })
}

fn bound(address: Ipv4Addr, port: u16) -> io::Result<Socket> {
    let socket = Socket::new(Domain::IPV4, Type::DGRAM, None)?;
    socket.bind(&SocketAddrV4::new(address, port).into())?;
    Ok(socket)
}

/// A socket for each worker, all on one port.
fn input_sockets(local: SocketAddrV4, workers: usize) -> io::Result<Vec<Socket>> {
    // The first offers to share the port only once it has it, so a second daemon's first is refused.
    let mut sockets = vec![bound(*local.ip(), local.port())?];
    if workers <= 1 {
        return Ok(sockets);
    }
    sockets[0].set_reuse_port(true)?;
    let address = sockets[0].local_addr()?;
    for _ in 1..workers {
        let socket = Socket::new(Domain::IPV4, Type::DGRAM, None)?;
        socket.set_reuse_port(true)?;
        socket.bind(&address)?;
        sockets.push(socket);
    }
    // Without the program the kernel hashes each flow, which spreads them less evenly.
    let program = by_source_port(workers);
    let _ = set_program(&sockets[0], libc::SOL_SOCKET, libc::SO_ATTACH_REUSEPORT_CBPF, &program);
    Ok(sockets)
}

/// A socket for each worker. RFC 7510 wants the source port, which routers hash on, to be a dynamic
/// one. The ports are consecutive, so that they spread evenly over a peer's workers, and begin at a
/// multiple of their number, so that a peer with as many gets each worker's packets on its like.
fn output_sockets(address: Ipv4Addr, workers: usize) -> io::Result<Vec<Socket>> {
    let count = workers.max(1) as u16;
    let attempt = |_| {
        let first = fastrand::u16(FIRST_DYNAMIC_PORT..u16::MAX - 2 * count).next_multiple_of(count);
        (first..).take(workers).map(|port| bound(address, port).ok()).collect()
    };
    match (0..PORT_ATTEMPTS).find_map(attempt) {
        Some(sockets) => Ok(sockets),
        None => (0..workers).map(|_| bound(address, 0)).collect(),
    }
}

impl Uplink for UdpUplink {
    fn reserve(&mut self, len: usize) -> Option<&mut [u8]> {
        if self.outbox.is_full() {
            self.flush();
        }
        self.outbox.append(len)
    }

    #[inline(never)]
    fn flush(&mut self) -> bool {
        self.segmenter.send(&self.outbox);
        self.outbox.clear();
        false
    }

    fn receive(&mut self, deliver: &mut dyn FnMut(&[&[u8]])) -> bool {
        receive_mpls(self, deliver)
    }

    fn receive_frames(&mut self, deliver: &mut Deliver<'_>) -> bool {
        let is_backlogged = self.inbox.fill();
        in_stamped_bursts(self.inbox.frames(), Layer::Mpls, deliver);
        is_backlogged
    }

    fn status(&self) -> UplinkStatus {
        let mode = match (self.segmenter.is_offloading(), self.inbox.is_offloading()) {
            (true, true) => "offload",
            (true, false) => "send offload",
            (false, true) => "receive offload",
            (false, false) => "no offload",
        };
        let mut status = UplinkStatus::default();
        status.mode = Some(mode.to_owned());
        status.tx_dropped = self.segmenter.dropped;
        self.inbox.report(&mut status);
        status
    }
}
