//! RSVP's raw IP sockets.

use std::io;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use plesio_control::gmpls::rsvp;
use plesio_nic::raw_ip;
use socket2::{SockRef, Socket, Type};
use tokio::net::UdpSocket;
use tokio::sync::mpsc;
use tokio::task::JoinHandle;

use super::event::{Datagram, GmplsEvent};
use crate::daemon::signalling_socket::{NETWORK_CONTROL, signalling_socket};

const BUFFER_BYTES: usize = 8 << 20;
const MAX_QUEUED: usize = 1 << 18;
/// RSVP has no flow control, so no more than this is sent in a millisecond.
const BURST: usize = 32;
/// A socket of this protocol sends whole datagrams, and receives none.
const IPPROTO_RAW: i32 = 255;

pub(super) struct RsvpSocket {
    output: mpsc::Sender<Datagram>,
    reader: JoinHandle<()>,
    writer: JoinHandle<()>,
}

fn open_sockets(router_id: Ipv4Addr, may_lack_address: bool) -> io::Result<(UdpSocket, Socket)> {
    // It is bound to no address, for routers send to any of ours.
    let socket = signalling_socket(Type::RAW, Some(i32::from(rsvp::PROTOCOL).into()))?;
    raw_ip::catch_router_alerts(&socket)?;
    if rustix::net::sockopt::set_socket_recv_buffer_size_force(&socket, BUFFER_BYTES).is_err() {
        socket.set_recv_buffer_size(BUFFER_BYTES)?;
    }
    let alerting = signalling_socket(Type::RAW, Some(IPPROTO_RAW.into()))?;
    alerting.set_freebind_v4(may_lack_address)?;
    alerting.bind(&SocketAddrV4::new(router_id, 0).into())?;
    // Tokio has no raw socket, and the calls are the same.
    Ok((UdpSocket::from_std(socket.into())?, alerting))
}

impl RsvpSocket {
    pub(super) fn open(
        router_id: Ipv4Addr,
        may_lack_address: bool,
        events: mpsc::Sender<GmplsEvent>,
    ) -> Result<RsvpSocket> {
        let (socket, alerting) = open_sockets(router_id, may_lack_address).with_context(|| {
            format!("RSVP-TE needs CAP_NET_RAW, and the router-id {router_id} on an interface; a te-link with protocol = \"cr-ldp\" does without RSVP")
        })?;
        let socket = Arc::new(socket);
        let (output, queue) = mpsc::channel(MAX_QUEUED);
        Ok(RsvpSocket {
            output,
            reader: tokio::spawn(read(socket.clone(), events)),
            writer: tokio::spawn(write(socket, alerting, queue)),
        })
    }

    /// What can't go is as good as lost, and a refresh follows.
    pub(super) fn send(&self, datagram: Datagram) {
        let _ = self.output.try_send(datagram);
    }

    /// Gives the teardowns time to leave.
    pub(super) async fn finish(self) {
        self.reader.abort();
        drop(self.output);
        let _ = tokio::time::timeout(Duration::from_secs(5), self.writer).await;
    }
}

fn parse(packet: &[u8]) -> Option<Datagram> {
    let address = |at: usize| packet.get(at..)?.first_chunk::<4>().map(|it| Ipv4Addr::from(*it));
    let header_len = 4 * usize::from(packet.first()? & 0xF);
    Some(Datagram {
        source: address(12)?,
        destination: address(16)?,
        alerted_hop: None,
        bytes: packet.get(header_len..)?.to_vec(),
    })
}

async fn read(socket: Arc<UdpSocket>, events: mpsc::Sender<GmplsEvent>) {
    let mut buffer = vec![0; 1 << 16];
    loop {
        let Ok(len) = socket.recv(&mut buffer).await else { continue };
        let Some(datagram) = parse(&buffer[..len]) else { continue };
        if events.send(GmplsEvent::Rsvp(datagram)).await.is_err() {
            return;
        }
    }
}

fn send(socket: &Socket, alerting: &Socket, datagram: &Datagram) -> io::Result<usize> {
    let Datagram { source, destination, alerted_hop, bytes } = datagram;
    let Some(hop) = alerted_hop else {
        return raw_ip::send_from(socket, *source, *destination, bytes);
    };
    let whole =
        raw_ip::with_router_alert([*source, *destination], rsvp::PROTOCOL, NETWORK_CONTROL, bytes);
    // The kernel routes by this address, and not by the header's.
    alerting.send_to(&whole, &SocketAddrV4::new(*hop, 0).into())
}

async fn write(socket: Arc<UdpSocket>, alerting: Socket, mut queue: mpsc::Receiver<Datagram>) {
    let mut burst = Vec::new();
    while queue.recv_many(&mut burst, BURST).await > 0 {
        let is_full = burst.len() == BURST;
        for datagram in burst.drain(..) {
            // A neighbour that does not answer ARP must not hold up the others.
            let _ = send(&SockRef::from(&*socket), &alerting, &datagram);
        }
        if is_full {
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
    }
}
