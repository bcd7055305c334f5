//! LDP's sockets. Each has a task, so that no peer can hold up another.

use std::collections::{BTreeMap, HashMap};
use std::io;
use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use plesio_control::ldp::{Action, ConnectionId, HelloPath};
use plesio_nic::tcp_md5;
use socket2::{InterfaceIndexOrAddress, SockRef, Socket, Type};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpSocket, TcpStream, UdpSocket};
use tokio::sync::mpsc;
use tokio::task::{AbortHandle, JoinSet};

use crate::daemon::clients::{Complaints, RETRY};
use crate::daemon::signalling_socket::signalling_socket;

const ALL_ROUTERS: Ipv4Addr = Ipv4Addr::new(224, 0, 0, 2);
/// A peer that leaves more than this unread loses its session.
const MAX_QUEUED_BYTES: usize = 64 << 20;
/// How long the last bytes of a closed session may take to leave.
const LINGER: Duration = Duration::from_secs(2);

pub(in crate::daemon) enum LdpEvent {
    Hello { datagram: Vec<u8>, source: Ipv4Addr, link: Option<u32> },
    Accepted(TcpStream, Ipv4Addr),
    Connected(ConnectionId),
    Data(ConnectionId, Vec<u8>),
    Closed(ConnectionId, String),
}

type Events = mpsc::Sender<LdpEvent>;

struct Connection {
    output: mpsc::UnboundedSender<Vec<u8>>,
    queued: Arc<AtomicUsize>,
    task: AbortHandle,
}

/// Dropping it ends the task that reads the socket.
struct HelloSocket {
    socket: Arc<UdpSocket>,
    task: AbortHandle,
}

impl Drop for HelloSocket {
    fn drop(&mut self) {
        self.task.abort();
    }
}

pub(super) struct LdpSockets {
    local: SocketAddrV4,
    events: Events,
    listener: Arc<TcpListener>,
    targeted: HelloSocket,
    links: HashMap<u32, HelloSocket>,
    keys: BTreeMap<Ipv4Addr, Vec<u8>>,
    connections: HashMap<ConnectionId, Connection>,
    tasks: JoinSet<()>,
}

impl HelloSocket {
    fn start(socket: Socket, link: Option<u32>, events: Events) -> io::Result<HelloSocket> {
        let socket = Arc::new(UdpSocket::from_std(socket.into())?);
        let reader = socket.clone();
        let mut buffer = [0; 4100];
        let task = tokio::spawn(async move {
            loop {
                if let Ok((len, SocketAddr::V4(source))) = reader.recv_from(&mut buffer).await {
                    let _ = events
                        .send(LdpEvent::Hello {
                            datagram: buffer[..len].to_vec(),
                            source: *source.ip(),
                            link,
                        })
                        .await;
                }
            }
        });
        Ok(HelloSocket { socket, task: task.abort_handle() })
    }

    fn on_link(
        index: u32,
        address: Ipv4Addr,
        port: u16,
        events: Events,
    ) -> io::Result<HelloSocket> {
        let socket = signalling_socket(Type::DGRAM, None)?;
        socket.set_reuse_address(true)?;
        socket.bind_device_by_index_v4(std::num::NonZeroU32::new(index))?;
        socket.bind(&SocketAddrV4::new(ALL_ROUTERS, port).into())?;
        socket.join_multicast_v4_n(&ALL_ROUTERS, &InterfaceIndexOrAddress::Index(index))?;
        socket.set_multicast_loop_v4(false)?;
        socket.set_multicast_if_v4(&address)?;
        HelloSocket::start(socket, Some(index), events)
    }
}

impl LdpSockets {
    pub(super) fn open(
        local: SocketAddrV4,
        may_lack_address: bool,
        keys: BTreeMap<Ipv4Addr, Vec<u8>>,
        events: Events,
    ) -> Result<LdpSockets> {
        let bind = |kind: Type| {
            let socket = signalling_socket(kind, None)?;
            socket.set_reuse_address(kind == Type::STREAM)?;
            socket.set_freebind_v4(may_lack_address)?;
            socket.bind(&local.into()).map(|()| socket)
        };
        let explain = |cause: io::Error| match cause.kind() {
            io::ErrorKind::AddrNotAvailable => anyhow!(
                "router-id {0} is not an address of this host; try `ip address add {0}/32 dev lo`",
                local.ip()
            ),
            io::ErrorKind::AddrInUse => anyhow!(
                "another program has LDP's port, {local}; stop it, or use another router-id"
            ),
            _ => plesio_nic::Error::privileged(
                format_args!("listen for LDP on {local}"),
                cause,
                "cap_net_bind_service",
            )
            .into(),
        };
        let datagrams = bind(Type::DGRAM).map_err(explain)?;
        let stream = bind(Type::STREAM).map_err(explain)?;
        // Keys come before listening, so that no connection gets in without one.
        keys.iter()
            .try_for_each(|(peer, key)| tcp_md5::set_key(stream.as_fd(), *peer, key))
            .context("can't set a TCP-MD5 key")?;
        stream.listen(128)?;
        let listener = Arc::new(TcpListener::from_std(stream.into())?);
        let acceptor = listener.clone();
        let accepted = events.clone();
        tokio::spawn(async move {
            let mut complaints = Complaints::about("LDP's port");
            loop {
                match acceptor.accept().await {
                    Ok((stream, SocketAddr::V4(source))) => {
                        drop(accepted.send(LdpEvent::Accepted(stream, *source.ip())).await)
                    }
                    Ok(_) => {}
                    Err(error) => {
                        complaints.note(&error);
                        tokio::time::sleep(RETRY).await;
                    }
                }
            }
        });
        let targeted = HelloSocket::start(datagrams, None, events.clone())?;
        Ok(LdpSockets {
            local,
            events,
            listener,
            targeted,
            links: HashMap::new(),
            keys,
            connections: HashMap::new(),
            tasks: JoinSet::new(),
        })
    }

    /// Returns the peers whose key has changed. If one can't be set, none changes.
    pub(super) fn set_keys(&mut self, keys: BTreeMap<Ipv4Addr, Vec<u8>>) -> Result<Vec<Ipv4Addr>> {
        let peers: std::collections::BTreeSet<Ipv4Addr> =
            self.keys.keys().chain(keys.keys()).copied().collect();
        let changed: Vec<Ipv4Addr> =
            peers.into_iter().filter(|peer| self.keys.get(peer) != keys.get(peer)).collect();
        let set = |keys: &BTreeMap<Ipv4Addr, Vec<u8>>, peer: &Ipv4Addr| {
            tcp_md5::set_key(
                self.listener.as_fd(),
                *peer,
                keys.get(peer).map_or(&[], Vec::as_slice),
            )
        };
        if let Err(cause) = changed.iter().try_for_each(|peer| set(&keys, peer)) {
            changed.iter().for_each(|peer| drop(set(&self.keys, peer)));
            return Err(cause).context("can't set a TCP-MD5 key");
        }
        self.keys = keys;
        Ok(changed)
    }

    /// Each link is an interface with one of its addresses.
    pub(super) fn set_links(&mut self, links: &BTreeMap<u32, Ipv4Addr>) {
        self.links.retain(|index, _| links.contains_key(index));
        for (index, address) in links {
            let outcome = match self.links.get(index) {
                Some(link) => SockRef::from(&*link.socket).set_multicast_if_v4(address),
                None => {
                    HelloSocket::on_link(*index, *address, self.local.port(), self.events.clone())
                        .map(|link| drop(self.links.insert(*index, link)))
                }
            };
            outcome.unwrap_or_else(
                |cause| tracing::warn!(%address, %cause, "can't start link discovery"),
            );
        }
    }

    pub(super) fn adopt(&mut self, connection: ConnectionId, stream: TcpStream) {
        self.spawn(connection, async { Ok(stream) });
    }

    fn spawn(
        &mut self,
        id: ConnectionId,
        opening: impl Future<Output = io::Result<TcpStream>> + Send + 'static,
    ) {
        while self.tasks.try_join_next().is_some() {}
        let (output, queue) = mpsc::unbounded_channel();
        let queued = Arc::new(AtomicUsize::new(0));
        let events = self.events.clone();
        let counter = queued.clone();
        let task = self.tasks.spawn(async move {
            let outcome =
                async { converse(id, opening.await?, queue, &counter, &events).await }.await;
            let reason = outcome.map_or_else(
                |cause| format!("TCP failed: {cause}"),
                |()| "the peer closed the connection".to_owned(),
            );
            let _ = events.send(LdpEvent::Closed(id, reason)).await;
        });
        self.connections.insert(id, Connection { output, queued, task });
    }

    /// Returns a connection that has had to be dropped.
    pub(super) fn perform(&mut self, action: Action) -> Option<ConnectionId> {
        match action {
            Action::SendHello { path, pdu } => {
                let (socket, to) = match path {
                    HelloPath::Targeted(peer) => (&self.targeted, peer),
                    HelloPath::Link(index) => (self.links.get(&index)?, ALL_ROUTERS),
                };
                // A Hello that can't go is as good as lost, and the next one follows.
                let _ = SockRef::from(&*socket.socket)
                    .send_to(&pdu, &SocketAddrV4::new(to, self.local.port()).into());
            }
            Action::Connect { connection, to } => {
                let local = self.local;
                let key = self.keys.get(&to).cloned();
                self.spawn(connection, async move {
                    let socket = signalling_socket(Type::STREAM, None)?;
                    key.map_or(Ok(()), |key| tcp_md5::set_key(socket.as_fd(), to, &key))?;
                    socket.bind(&SocketAddrV4::new(*local.ip(), 0).into())?;
                    TcpSocket::from_std_stream(socket.into())
                        .connect((to, local.port()).into())
                        .await
                });
            }
            Action::Send { connection: id, bytes } => {
                let connection = self.connections.get(&id)?;
                if connection.queued.fetch_add(bytes.len(), Ordering::Relaxed) > MAX_QUEUED_BYTES {
                    self.connections.remove(&id)?.task.abort();
                    return Some(id);
                }
                let _ = connection.output.send(bytes);
            }
            Action::Close { connection } => self.close(connection),
            _ => {}
        }
        None
    }

    pub(super) fn close(&mut self, connection: ConnectionId) {
        if let Some(Connection { task, .. }) = self.connections.remove(&connection) {
            tokio::spawn(async move {
                tokio::time::sleep(LINGER).await;
                task.abort();
            });
        }
    }

    /// Waits for closed sessions to send their last words.
    pub(super) async fn finish(mut self) {
        self.connections.clear();
        let _ = tokio::time::timeout(LINGER / 2, async {
            while self.tasks.join_next().await.is_some() {}
        })
        .await;
    }
}

async fn converse(
    id: ConnectionId,
    mut stream: TcpStream,
    mut queue: mpsc::UnboundedReceiver<Vec<u8>>,
    queued: &AtomicUsize,
    events: &Events,
) -> io::Result<()> {
    stream.set_nodelay(true)?;
    let _ = events.send(LdpEvent::Connected(id)).await;
    let (mut reader, mut writer) = stream.split();
    let read = async {
        loop {
            let mut bytes = Vec::with_capacity(16_384);
            if reader.read_buf(&mut bytes).await? == 0 {
                return Ok(());
            }
            let _ = events.send(LdpEvent::Data(id, bytes)).await;
        }
    };
    let write = async {
        while let Some(bytes) = queue.recv().await {
            writer.write_all(&bytes).await?;
            queued.fetch_sub(bytes.len(), Ordering::Relaxed);
        }
        // Closing with bytes unread would reset the connection, and lose our last notification.
        writer.shutdown().await?;
        std::future::pending().await
    };
    tokio::select! { outcome = read => outcome, outcome = write => outcome }
}
