//! RSVP's raw IP socket.

use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use plesio_control::gmpls::rsvp;
use socket2::Type;
use tokio::net::UdpSocket;
use tokio::sync::mpsc;
use tokio::task::JoinHandle;

use super::gmpls::GmplsEvent;

const BUFFER_BYTES: usize = 8 << 20;
const MAX_QUEUED: usize = 1 << 18;
/// RSVP has no flow control, so no more than this is sent in a millisecond.
const BURST: usize = 16;

pub(super) struct RsvpSocket {
    output: mpsc::Sender<(Ipv4Addr, Vec<u8>)>,
    reader: JoinHandle<()>,
    writer: JoinHandle<()>,
}

impl RsvpSocket {
    pub(super) fn open(
        router_id: Ipv4Addr,
        may_lack_address: bool,
        events: mpsc::Sender<GmplsEvent>,
    ) -> Result<RsvpSocket> {
        let open = || {
            let socket = super::ldp_sockets::control_socket(
                Type::RAW,
                Some(i32::from(rsvp::PROTOCOL).into()),
            )?;
            socket.set_freebind_v4(may_lack_address)?;
            socket.bind(&SocketAddrV4::new(router_id, 0).into())?;
            if rustix::net::sockopt::set_socket_recv_buffer_size_force(&socket, BUFFER_BYTES)
                .is_err()
            {
                socket.set_recv_buffer_size(BUFFER_BYTES)?;
            }
            // Tokio has no raw socket, and the calls are the same.
            UdpSocket::from_std(socket.into())
        };
        let socket = Arc::new(open().with_context(|| {
            format!("RSVP-TE needs CAP_NET_RAW, and the router-id {router_id} on an interface; a te-link with protocol = \"cr-ldp\" does without RSVP")
        })?);
        let (output, queue) = mpsc::channel(MAX_QUEUED);
        Ok(RsvpSocket {
            output,
            reader: tokio::spawn(read(socket.clone(), events)),
            writer: tokio::spawn(write(socket, queue)),
        })
    }

    /// What can't go is as good as lost, and a refresh follows.
    pub(super) fn send(&self, to: Ipv4Addr, bytes: Vec<u8>) {
        let _ = self.output.try_send((to, bytes));
    }

    /// Gives the teardowns time to leave.
    pub(super) async fn finish(self) {
        self.reader.abort();
        drop(self.output);
        let _ = tokio::time::timeout(Duration::from_secs(5), self.writer).await;
    }
}

async fn read(socket: Arc<UdpSocket>, events: mpsc::Sender<GmplsEvent>) {
    let mut buffer = vec![0; 1 << 16];
    loop {
        let Ok((len, SocketAddr::V4(source))) = socket.recv_from(&mut buffer).await else {
            continue;
        };
        let Some(message) = buffer.get(4 * usize::from(buffer[0] & 0xF)..len) else { continue };
        if events.send(GmplsEvent::Rsvp(*source.ip(), message.to_vec())).await.is_err() {
            return;
        }
    }
}

async fn write(socket: Arc<UdpSocket>, mut queue: mpsc::Receiver<(Ipv4Addr, Vec<u8>)>) {
    let mut burst = Vec::new();
    while queue.recv_many(&mut burst, BURST).await > 0 {
        let is_full = burst.len() == BURST;
        for (to, bytes) in burst.drain(..) {
            // A neighbour that does not answer ARP must not hold up the others.
            let _ =
                socket2::SockRef::from(&*socket).send_to(&bytes, &SocketAddrV4::new(to, 0).into());
        }
        if is_full {
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
    }
}
