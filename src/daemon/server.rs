//! The daemon's end of the control socket. Each client has a task and a time limit.

use std::io::{self, BufWriter, Write};
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail};
use rustix::fs::Mode;
use socket2::{Domain, SockAddr, Socket, Type};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::{mpsc, oneshot};
use tokio::time::timeout;

use super::background::Background;
use super::clients::{self, SpareDescriptor, Standing, TO_ASK, TO_READ_ANSWER};
use crate::control_socket::{Answer, Request, Response};

const MAX_CLIENTS: usize = 256;
const MAX_REQUEST_BYTES: u64 = 65_536;
const PIECE_LEN: usize = 32 << 10;
/// Requests that wait for their turn.
const MAX_WAITING: usize = 16;

pub(super) type Asked = (Request, oneshot::Sender<Result<Answer>>);

/// Puts requests to the daemon.
#[derive(Clone)]
pub(super) struct Asker {
    requests: mpsc::Sender<Asked>,
    background: Background,
}

impl Asker {
    pub(super) fn new(background: Background) -> (Asker, mpsc::Receiver<Asked>) {
        let (requests, asked) = mpsc::channel(MAX_WAITING);
        (Asker { requests, background }, asked)
    }

    /// An answer can be megabytes long, so `render` runs on another thread.
    pub(super) async fn ask<T: Send + 'static>(
        &self,
        request: Request,
        render: impl FnOnce(Result<Answer>) -> T + Send + 'static,
    ) -> Result<T> {
        let (sender, outcome) = oneshot::channel();
        self.requests
            .send((request, sender))
            .await
            .map_err(|_| anyhow!("the daemon is stopping"))?;
        let outcome = outcome.await?;
        self.background.run(move || render(outcome)).await
    }
}

/// Removes the socket when dropped.
pub(super) struct Server(PathBuf);

/// Clears away a dead daemon's socket, and refuses a live one's.
pub(super) fn vacate(path: &Path) -> Result<()> {
    let Ok(metadata) = path.symlink_metadata() else { return Ok(()) };
    if !metadata.file_type().is_socket() {
        bail!(
            "{} is in the way of the control socket; move it, or change `socket`",
            path.display()
        );
    }
    match std::os::unix::net::UnixStream::connect(path) {
        Err(error) if error.kind() == std::io::ErrorKind::ConnectionRefused => {
            Ok(std::fs::remove_file(path)?)
        }
        _ => bail!("another daemon is running at {}; stop it, or change `socket`", path.display()),
    }
}

impl Server {
    pub(super) fn start(path: &Path, asker: Asker, spare: SpareDescriptor) -> Result<Server> {
        let listen = || {
            let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
            // The file takes this mode as it appears, so there is no moment at which it is open to all.
            rustix::fs::fchmod(&socket, Mode::from_raw_mode(0o600))?;
            path.parent().map_or(Ok(()), std::fs::create_dir_all)?;
            socket.bind(&SockAddr::unix(path)?)?;
            socket.listen(128)?;
            rustix::fs::chmod(path, Mode::from_raw_mode(0o660))?;
            socket.set_nonblocking(true)?;
            UnixListener::from_std(socket.into())
        };
        let listener = listen().with_context(|| {
            format!("can't make the control socket {}; change `socket`", path.display())
        })?;
        let accept =
            async move |standing| Ok(serve(listener.accept().await?.0, asker.clone(), standing));
        tokio::spawn(clients::serve_each("the control socket", MAX_CLIENTS, spare, accept));
        Ok(Server(path.to_owned()))
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = std::fs::remove_file(&self.0);
    }
}

async fn serve(mut stream: UnixStream, asker: Asker, standing: Standing) -> Result<()> {
    let mut line = String::new();
    let mut reader = BufReader::new((&mut stream).take(MAX_REQUEST_BYTES));
    timeout(TO_ASK, reader.read_line(&mut line)).await??;
    let answer = match serde_json::from_str(&line) {
        Ok(request) => {
            let render = |outcome| to_line(&Response::from(outcome));
            standing.while_served(asker.ask(request, render)).await??
        }
        Err(error) => {
            let refusal = format!("the daemon does not understand this request: {error}");
            to_line(&Response::Refused(refusal))?
        }
    };
    let write = async {
        for piece in answer.0 {
            stream.write_all(&piece).await?;
        }
        Ok(())
    };
    timeout(TO_READ_ANSWER, write).await?
}

fn to_line(response: &Response<Answer>) -> io::Result<Pieces> {
    let mut writer = BufWriter::with_capacity(PIECE_LEN, Pieces::default());
    serde_json::to_writer(&mut writer, response)?;
    writer.write_all(b"\n")?;
    Ok(writer.into_inner()?)
}

/// Bytes, kept in the pieces in which they were written. One block would grow by doubling, and
/// locked memory would keep all of it resident.
#[derive(Debug, Default)]
struct Pieces(Vec<Vec<u8>>);

impl Write for Pieces {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.push(bytes.to_vec());
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
