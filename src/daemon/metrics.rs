//! The Prometheus endpoint: `GET /metrics`, once a connection.

use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Mutex;
use tokio::time::timeout;

use super::clients::{self, SpareDescriptor, Standing, TO_ASK, TO_READ_ANSWER};
use super::server::Asker;
use crate::control_socket::{Answer, Request};
use crate::report::prometheus;

const MAX_CLIENTS: usize = 32;
const MAX_REQUEST_BYTES: usize = 16_384;

pub(super) async fn start(address: SocketAddr, asker: Asker) -> Result<()> {
    let listener = TcpListener::bind(address)
        .await
        .with_context(|| format!("can't serve metrics at {address}; change [metrics]"))?;
    // Scrapes take turns, so that they never crowd out the control socket.
    let asker = Arc::new(Mutex::new(asker));
    let accept =
        async move |standing| Ok(serve(listener.accept().await?.0, asker.clone(), standing));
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

async fn scrape(asker: &Mutex<Asker>) -> Result<String> {
    let render = |outcome| match outcome? {
        Answer::Report(report) => Ok(prometheus::render(&report)),
        _ => bail!("there is no report"),
    };
    asker.lock().await.ask(Request::Uncleared, render).await?
}

async fn serve(mut stream: TcpStream, asker: Arc<Mutex<Asker>>, standing: Standing) -> Result<()> {
    let (status, body) = if timeout(TO_ASK, wants_metrics(&mut stream)).await?? {
        ("200 OK", standing.while_served(scrape(&asker)).await?)
    } else {
        ("404 Not Found", "The metrics are at /metrics.\n".to_owned())
    };
    let head = format!(
        "HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\nContent-Length: {}\r\nConnection: close\r\n\r\n",
        body.len()
    );
    let write = async {
        stream.write_all(head.as_bytes()).await?;
        stream.write_all(body.as_bytes()).await
    };
    Ok(timeout(TO_READ_ANSWER, write).await??)
}
