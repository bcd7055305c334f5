//! Uplinks through the kernel's sockets: AF_PACKET, and MPLS in UDP (RFC 7510).

use std::io;
use std::net::SocketAddrV4;
use std::os::fd::{AsFd, AsRawFd};

use plesio_dataplane::encapsulation::Layer;
use plesio_dataplane::{Deliver, Mac, UDP_PREFIX_LEN, Uplink, UplinkStatus};
use socket2::{Domain, Protocol, SockAddr, SockAddrStorage, SockFilter, Socket, Type};

use super::batch::Batch;
use super::{AddressFilter, BURST, Port, Station, in_bursts, receive_mpls};
use crate::Error;
use crate::netlink::Interface;

/// The destination port of MPLS in UDP (RFC 7510).
pub const UDP_PORT: u16 = 6635;
/// The DSCP that RFC 4553 asks for.
pub const EXPEDITED_FORWARDING: u8 = 46;
const MPLS: u16 = 0x8847;
/// A tagged Ethernet header.
const LINK_HEADER_LEN: usize = 18;
/// Rides out a pause of some milliseconds under a thousand circuits.
const BUFFER_BYTES: libc::c_int = 16 << 20;

struct SocketUplink {
    /// Only the first worker receives.
    input: Option<(Socket, Batch)>,
    output: Socket,
    queued: Batch,
    /// None for UDP.
    addresses: Option<AddressFilter>,
    refused: u64,
}

fn port(
    input: Option<Socket>,
    output: Socket,
    station: Option<Station>,
    stride: usize,
) -> io::Result<Port> {
    if let Some(socket) = &input {
        enlarge(socket, libc::SO_RCVBUFFORCE, libc::SO_RCVBUF);
    }
    enlarge(&output, libc::SO_SNDBUFFORCE, libc::SO_SNDBUF);
    let wakers = input
        .iter()
        .map(|socket| socket.as_fd().try_clone_to_owned())
        .collect::<io::Result<_>>()?;
    let input = input.map(|socket| (socket, Batch::new(stride)));
    Ok(Port {
        driver: Box::new(SocketUplink {
            input,
            output,
            queued: Batch::new(stride),
            // The kernel takes the tag off, and the socket's filter has judged it.
            addresses: station.map(|station| AddressFilter::new(station, false)),
            refused: 0,
        }),
        wakers,
    })
}

pub(super) fn set_option(
    socket: &Socket,
    level: i32,
    option: i32,
    value: libc::c_int,
) -> io::Result<()> {
    // SAFETY: the value is one int, which outlives the call.
    match unsafe {
        libc::setsockopt(socket.as_raw_fd(), level, option, (&raw const value).cast(), 4)
    } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

/// Without the privilege to force it, the system's limit applies.
fn enlarge(socket: &Socket, forced: libc::c_int, plain: libc::c_int) {
    let set = |option| set_option(socket, libc::SOL_SOCKET, option, BUFFER_BYTES);
    let _ = set(forced).or_else(|_| set(plain));
}

/// A port for each worker.
pub fn open_udp(local: SocketAddrV4, mtu: usize, workers: usize) -> Result<Vec<Port>, Error> {
    open_udp_marked(local, EXPEDITED_FORWARDING, mtu, workers)
}

/// The same, with this DSCP on every packet.
pub fn open_udp_marked(
    local: SocketAddrV4,
    dscp: u8,
    mtu: usize,
    workers: usize,
) -> Result<Vec<Port>, Error> {
    let bound = |port: u16| {
        let socket = Socket::new(Domain::IPV4, Type::DGRAM, None)?;
        socket.bind(&SocketAddrV4::new(*local.ip(), port).into())?;
        socket.set_tos_v4(u32::from(dscp) << 2)?;
        io::Result::Ok(socket)
    };
    let open = |worker: usize| {
        let input = (worker == 0).then(|| bound(local.port())).transpose()?;
        // RFC 7510 wants the source port, which routers hash on, to be a dynamic one.
        let output = (0..64)
            .find_map(|_| bound(fastrand::u16(49_152..)).ok())
            .map_or_else(|| bound(0), Ok)?;
        port(input, output, None, UDP_PREFIX_LEN + mtu)
    };
    (0..workers).map(open).collect::<io::Result<_>>().map_err(|cause| match cause.kind() {
        io::ErrorKind::AddrNotAvailable => Error::new(format!(
            "{} is not an address of this host; add it, or change router-id",
            local.ip()
        )),
        _ => Error::io(format_args!("listen on UDP {local}"), cause),
    })
}

/// A raw socket on an interface, that receives frames of `ethertype`; or, with zero, none.
pub fn packet_socket(interface: u32, ethertype: u16) -> io::Result<Socket> {
    let socket = Socket::new(Domain::PACKET, Type::RAW, Some(Protocol::from(0)))?;
    bind_to_interface(&socket, interface, ethertype).map(|()| socket)
}

fn bind_to_interface(socket: &Socket, interface: u32, ethertype: u16) -> io::Result<()> {
    let mut storage = SockAddrStorage::zeroed();
    // SAFETY: the storage is large and aligned enough for any address, and gets the family to match.
    let address = unsafe {
        let link = storage.view_as::<libc::sockaddr_ll>();
        link.sll_family = libc::AF_PACKET as u16;
        link.sll_protocol = ethertype.to_be();
        link.sll_ifindex = interface as i32;
        SockAddr::new(storage, size_of::<libc::sockaddr_ll>() as libc::socklen_t)
    };
    socket.bind(&address)
}

/// The index and the present address of a packet socket's interface, unless that is gone.
pub(crate) fn bound_interface(socket: &Socket) -> Option<(u32, Mac)> {
    let mut storage = socket.local_addr().ok()?.as_storage();
    // SAFETY: a packet socket's address is a `sockaddr_ll`, in which any bytes are a value.
    let link = unsafe { storage.view_as::<libc::sockaddr_ll>() };
    Some((u32::try_from(link.sll_ifindex).ok()?, Mac(*link.sll_addr.first_chunk()?)))
}

/// Passes the MPLS frames of one VLAN, or with 0 of none. Those of another are cut to a byte, so
/// that they are counted as foreign.
fn vlan_filter(vlan: u16) -> [SockFilter; 10] {
    use libc::{BPF_ABS, BPF_ALU, BPF_AND, BPF_JEQ, BPF_JMP, BPF_K, BPF_LD, BPF_RET, BPF_W};
    let step = |code: u32, value: u32| SockFilter::new(code as u16, 0, 0, value);
    let load = |field: i32| step(BPF_LD | BPF_W | BPF_ABS, (libc::SKF_AD_OFF + field) as u32);
    // Each jump skips so many steps.
    let if_equal = |value: u16, then: u8, otherwise: u8| {
        SockFilter::new((BPF_JMP | BPF_JEQ | BPF_K) as u16, then, otherwise, value.into())
    };
    let keep = |len: u32| step(BPF_RET | BPF_K, len);
    [
        load(libc::SKF_AD_PROTOCOL),
        if_equal(MPLS, 0, 7),
        load(libc::SKF_AD_VLAN_TAG_PRESENT),
        if_equal(0, 2, 0),
        load(libc::SKF_AD_VLAN_TAG),
        step(BPF_ALU | BPF_AND | BPF_K, 0xFFF),
        if_equal(vlan, 0, 1),
        keep(u32::MAX),
        keep(1),
        keep(0),
    ]
}

/// The kernel forgets a frame's VLAN before a socket for MPLS gets it. One for every protocol
/// comes sooner.
fn mpls_socket(interface: u32, vlan: Option<u16>) -> io::Result<Socket> {
    let socket = packet_socket(interface, 0)?;
    socket.attach_filter(&vlan_filter(vlan.unwrap_or(0)))?;
    set_option(&socket, libc::SOL_PACKET, libc::PACKET_IGNORE_OUTGOING, 1)?;
    bind_to_interface(&socket, interface, libc::ETH_P_ALL as u16).map(|()| socket)
}

/// A port for each worker.
pub fn open_af_packet(
    interface: &Interface,
    station: Station,
    workers: usize,
) -> Result<Vec<Port>, Error> {
    let open = |worker: usize| {
        let input =
            (worker == 0).then(|| mpls_socket(interface.index, station.vlan)).transpose()?;
        port(
            input,
            packet_socket(interface.index, 0)?,
            Some(station),
            LINK_HEADER_LEN + interface.mtu.min(9600) as usize,
        )
    };
    let ports = (0..workers).map(open).collect::<io::Result<_>>();
    ports.map_err(|cause| {
        Error::privileged(
            format_args!("open a packet socket on {}", interface.name),
            cause,
            "cap_net_raw",
        )
    })
}

impl Uplink for SocketUplink {
    fn reserve(&mut self, len: usize) -> Option<&mut [u8]> {
        if self.queued.is_full() {
            self.flush();
        }
        self.queued.append(len)
    }

    fn flush(&mut self) -> bool {
        self.refused += self.queued.send(self.output.as_fd(), self.addresses.is_none());
        false
    }

    fn receive(&mut self, deliver: &mut dyn FnMut(&[&[u8]])) -> bool {
        receive_mpls(self, deliver)
    }

    fn receive_frames(&mut self, deliver: &mut Deliver<'_>) -> bool {
        let Some((socket, batch)) = &mut self.input else { return false };
        let Ok(frames) = batch.receive(socket.as_fd()) else { return false };
        let is_backlogged = frames.len() == BURST;
        match &mut self.addresses {
            Some(addresses) => {
                in_bursts(frames.filter(|frame| addresses.admit(frame)), Layer::Ethernet, deliver)
            }
            None => in_bursts(frames, Layer::Mpls, deliver),
        }
        is_backlogged
    }

    fn set_address(&mut self, address: Mac, former: Option<Mac>) {
        if let Some(addresses) = &mut self.addresses {
            addresses.set_address(address, former);
        }
    }

    fn status(&self) -> UplinkStatus {
        let mut status = UplinkStatus::default();
        status.foreign = self.addresses.as_ref().map_or(0, |addresses| addresses.foreign);
        status.tx_dropped = self.refused;
        status.rx_dropped = self.input.as_ref().map_or(0, |(socket, _)| dropped(socket));
        status
    }
}

fn dropped(socket: &Socket) -> u64 {
    let mut counters = [0u32; libc::SK_MEMINFO_DROPS as usize + 1];
    let mut len = size_of_val(&counters) as libc::socklen_t;
    // SAFETY: the kernel writes at most `len` bytes, which is the size of `counters`.
    unsafe {
        libc::getsockopt(
            socket.as_raw_fd(),
            libc::SOL_SOCKET,
            libc::SO_MEMINFO,
            counters.as_mut_ptr().cast(),
            &mut len,
        )
    };
    counters[libc::SK_MEMINFO_DROPS as usize].into()
}
