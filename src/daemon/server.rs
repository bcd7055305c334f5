//! The daemon's end of the control socket. Each client has a task and a time limit.

use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use rustix::fs::Mode;
use socket2::{Domain, SockAddr, Socket, Type};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::{mpsc, oneshot};
use tokio::time::timeout;

use super::clients::{self, SpareDescriptor, Standing, TO_ASK, TO_READ_ANSWER};
use crate::control_socket::{Request, Response};

const MAX_CLIENTS: usize = 256;
const MAX_REQUEST_BYTES: u64 = 65_536;

pub(super) type Asked = (Request, oneshot::Sender<Response>);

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
    pub(super) fn start(
        path: &Path,
        requests: mpsc::Sender<Asked>,
        spare: SpareDescriptor,
    ) -> Result<Server> {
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
            async move |standing| Ok(serve(listener.accept().await?.0, requests.clone(), standing));
        tokio::spawn(clients::serve_each("the control socket", MAX_CLIENTS, spare, accept));
        Ok(Server(path.to_owned()))
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = std::fs::remove_file(&self.0);
    }
}

async fn serve(
    mut stream: UnixStream,
    requests: mpsc::Sender<Asked>,
    standing: Standing,
) -> Result<()> {
    let mut line = String::new();
    timeout(TO_ASK, BufReader::new((&mut stream).take(MAX_REQUEST_BYTES)).read_line(&mut line))
        .await??;
    let response = match serde_json::from_str(&line) {
        Ok(request) => {
            let (sender, answer) = oneshot::channel();
            standing.while_served(requests.send((request, sender))).await?;
            standing.while_served(answer).await?
        }
        Err(error) => {
            Response::Refused(format!("the daemon does not understand this request: {error}"))
        }
    };
    let bytes = serde_json::to_string(&response)? + "\n";
    drop(response);
    Ok(timeout(TO_READ_ANSWER, stream.write_all(bytes.as_bytes())).await??)
}
