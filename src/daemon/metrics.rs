//! The Prometheus endpoint: `GET /metrics`, once a connection.

use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Mutex, mpsc, oneshot};
use tokio::time::timeout;

use super::clients::{self, SpareDescriptor, Standing, TO_ASK, TO_READ_ANSWER};
use super::server::Asked;
use crate::control_socket::{Request, Response};
use crate::report::prometheus;

const MAX_CLIENTS: usize = 32;
const MAX_REQUEST_BYTES: usize = 16_384;

pub(super) async fn start(address: SocketAddr, requests: mpsc::Sender<Asked>) -> Result<()> {
    let listener = TcpListener::bind(address)
        .await
        .with_context(|| format!("can't serve metrics at {address}; change [metrics]"))?;
    // Scrapes take turns, so that they never crowd out the control socket.
    let requests = Arc::new(Mutex::new(requests));
    let accept =
        async move |standing| Ok(serve(listener.accept().await?.0, requests.clone(), standing));
    tokio::spawn(clients::serve_each(
        "the metrics port",
        MAX_CLIENTS,
        SpareDescriptor::new(),
        accept,
    ));
    Ok(())
}

async fn wants_metrics(stream: &mut TcpStream) -> Result<bool> {
    let mut bytes = Vec::new();
    loop {
        ensure!(stream.read_buf(&mut bytes).await? > 0 && bytes.len() <= MAX_REQUEST_BYTES);
        let mut headers = [httparse::EMPTY_HEADER; 64];
        let mut request = httparse::Request::new(&mut headers);
        if request.parse(&bytes)?.is_complete() {
            return Ok((request.method, request.path.and_then(|path| path.split('?').next()))
                == (Some("GET"), Some("/metrics")));
        }
    }
}

async fn scrape(requests: &Mutex<mpsc::Sender<Asked>>) -> Result<String> {
    let (sender, answer) = oneshot::channel();
    let turn = requests.lock().await;
    turn.send((Request::Uncleared, sender)).await?;
    let Response::Done(report) = answer.await? else { bail!("there is no report") };
    Ok(tokio::task::spawn_blocking(move || prometheus::render(&report)).await?)
}

async fn serve(
    mut stream: TcpStream,
    requests: Arc<Mutex<mpsc::Sender<Asked>>>,
    standing: Standing,
) -> Result<()> {
    let (status, body) = if timeout(TO_ASK, wants_metrics(&mut stream)).await?? {
        ("200 OK", standing.while_served(scrape(&requests)).await?)
    } else {
        ("404 Not Found", "The metrics are at /metrics.\n".to_owned())
    };
    let head = format!(
        "HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\nContent-Length: {}\r\nConnection: close\r\n\r\n",
        body.len()
    );
    Ok(timeout(TO_READ_ANSWER, stream.write_all((head + &body).as_bytes())).await??)
}
