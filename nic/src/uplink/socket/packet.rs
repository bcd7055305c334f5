//! Ethernet frames through packet sockets (AF_PACKET).

use std::io;
use std::sync::Arc;

use arrayvec::ArrayVec;
use plesio_dataplane::encapsulation::Layer;
use plesio_dataplane::{Deliver, Mac, Uplink, UplinkStatus};
use socket2::{Domain, Protocol, SockAddr, SockAddrStorage, Socket, Type};

use super::fanout::{self, Updater};
use super::inbox::Inbox;
use super::options::{enlarge_send_buffer, set_option, set_program};
use super::outbox::Outbox;
use super::send::{Message, send_all};
use super::steering::{branch, step};
use crate::Error;
use crate::netlink::Interface;
use crate::uplink::handover::Owners;
use crate::uplink::{
    AddressFilter, BURST, Port, Stamping, Station, in_stamped_bursts, receive_mpls,
};

const MPLS: u16 = 0x8847;
/// A tagged Ethernet header.
const LINK_HEADER_LEN: usize = 18;

struct PacketUplink {
    /// Only the first worker has one, if the kernel would not share the frames out.
    inbox: Option<Inbox>,
    output: Socket,
    outbox: Outbox,
    addresses: AddressFilter,
    refused: u64,
    /// The first worker's port keeps it alive.
    _updater: Option<Updater>,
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
fn vlan_filter(vlan: u16) -> [libc::sock_filter; 12] {
    use libc::{BPF_ABS, BPF_ALU, BPF_AND, BPF_JEQ, BPF_K, BPF_LD, BPF_RET, BPF_W};
    let load = |field: i32| step(BPF_LD | BPF_W | BPF_ABS, (libc::SKF_AD_OFF + field) as u32);
    let if_equal =
        |value: u16, then: u8, otherwise: u8| branch(BPF_JEQ, value.into(), then, otherwise);
    let keep = |len: u32| step(BPF_RET | BPF_K, len);
    [
        // Before Linux 6.2, a group of sockets can't be told to ignore what the host sends.
        load(libc::SKF_AD_PKTTYPE),
        if_equal(libc::PACKET_OUTGOING.into(), 9, 0),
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

fn set_filter(socket: &Socket, program: &[libc::sock_filter]) -> io::Result<()> {
    set_program(socket, libc::SOL_SOCKET, libc::SO_ATTACH_FILTER, program)
}

/// A socket for every protocol, which takes nothing until it gets another filter. The kernel
/// forgets a frame's VLAN before a socket for MPLS gets it, and this one comes sooner.
fn muted_socket(interface: u32) -> io::Result<Socket> {
    let socket = packet_socket(interface, 0)?;
    set_filter(&socket, &[step(libc::BPF_RET | libc::BPF_K, 0)])?;
    set_option(&socket, libc::SOL_PACKET, libc::PACKET_IGNORE_OUTGOING, 1)?;
    bind_to_interface(&socket, interface, libc::ETH_P_ALL as u16).map(|()| socket)
}

/// A socket for each worker, or failing that for the first.
fn input_sockets(interface: &Interface, vlan: u16, workers: usize) -> io::Result<Vec<Socket>> {
    let mut sockets: Vec<Socket> =
        (0..workers).map(|_| muted_socket(interface.index)).collect::<io::Result<_>>()?;
    // Older kernels make no group on an interface that is down.
    if workers > 1
        && let Err(error) = fanout::join(&sockets)
    {
        tracing::warn!("only worker 0 receives on {}: {error}", interface.name);
        sockets.truncate(1);
    }
    // Until they were a group, each would have got its own copy of a frame.
    for socket in &sockets {
        set_filter(socket, &vlan_filter(vlan))?;
    }
    Ok(sockets)
}

/// A port for each worker. Frames are spread over them by their bottom label. The engine times
/// them, so it can run on any clock.
pub fn open_af_packet(
    interface: &Interface,
    station: Station,
    workers: usize,
) -> Result<Vec<Port>, Error> {
    open(interface, station, Stamping::Worker, workers, None)
        .map_err(|cause| open_error(interface, cause))
}

/// The same, with each frame going to the worker that owns its label, and a choice of who times it.
pub fn open_af_packet_steered(
    interface: &Interface,
    station: Station,
    stamping: Stamping,
    workers: usize,
    owners: &Arc<Owners>,
) -> Result<Vec<Port>, Error> {
    open(interface, station, stamping, workers, Some(owners))
        .map_err(|cause| open_error(interface, cause))
}

fn open_error(interface: &Interface, cause: io::Error) -> Error {
    let action = format_args!("open a packet socket on {}", interface.name);
    Error::privileged(action, cause, "cap_net_raw")
}

fn open(
    interface: &Interface,
    station: Station,
    stamping: Stamping,
    workers: usize,
    owners: Option<&Arc<Owners>>,
) -> io::Result<Vec<Port>> {
    let max_len = LINK_HEADER_LEN + interface.mtu.min(9600) as usize;
    let inputs = input_sockets(interface, station.vlan.unwrap_or(0), workers)?;
    let mut updater = match owners {
        Some(owners) if inputs.len() > 1 => {
            Some(Updater::start(inputs[0].try_clone()?, workers, owners.clone())?)
        }
        _ => None,
    };
    let mut inputs = inputs.into_iter();
    let port = |_| {
        let input = inputs.next();
        let waker = input.as_ref().map(Socket::try_clone).transpose()?;
        let output = packet_socket(interface.index, 0)?;
        enlarge_send_buffer(&output);
        let uplink = PacketUplink {
            inbox: input.map(|socket| Inbox::new(socket, max_len, stamping)),
            output,
            outbox: Outbox::new(max_len),
            // The kernel takes the tag off, and the socket's filter has judged it.
            addresses: AddressFilter::new(station, false),
            refused: 0,
            _updater: updater.take(),
        };
        Ok(Port { driver: Box::new(uplink), wakers: waker.into_iter().map(Into::into).collect() })
    };
    (0..workers).map(port).collect()
}

impl PacketUplink {
    fn send_outbox(&mut self) {
        let message = |bytes| Message { bytes, destination: None, segment_len: None };
        let mut messages = ArrayVec::<_, BURST>::new();
        messages.extend(self.outbox.frames().map(message));
        send_all(&self.output, &messages, |_, _| self.refused += 1);
    }
}

impl Uplink for PacketUplink {
    fn reserve(&mut self, len: usize) -> Option<&mut [u8]> {
        if self.outbox.is_full() {
            self.flush();
        }
        self.outbox.append(len)
    }

    fn flush(&mut self) -> bool {
        self.send_outbox();
        self.outbox.clear();
        false
    }

    fn receive(&mut self, deliver: &mut dyn FnMut(&[&[u8]])) -> bool {
        receive_mpls(self, deliver)
    }

    fn receive_frames(&mut self, deliver: &mut Deliver<'_>) -> bool {
        let Some(inbox) = &mut self.inbox else { return false };
        let is_backlogged = inbox.fill();
        let ours = inbox.frames().filter(|(frame, _)| self.addresses.admit(frame));
        in_stamped_bursts(ours, Layer::Ethernet, deliver);
        is_backlogged
    }

    fn set_address(&mut self, address: Mac, former: Option<Mac>) {
        self.addresses.set_address(address, former);
    }

    fn status(&self) -> UplinkStatus {
        let mut status = UplinkStatus::default();
        status.foreign = self.addresses.foreign;
        status.tx_dropped = self.refused;
        if let Some(inbox) = &self.inbox {
            inbox.report(&mut status);
        }
        status
    }
}
