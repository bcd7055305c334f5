//! Hands each change of the cross-connect table to the user's program, one at a time.

use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use plesio_control::gmpls::{CrossConnect, LspKey, MAX_LSPS};
use serde::Serialize;
use tokio::io::AsyncWriteExt;
use tokio::process::Command;
use tokio::sync::mpsc;
use tokio::task::JoinHandle;
use tokio::time::timeout;

use super::event::GmplsEvent;

const PATIENCE: Duration = Duration::from_secs(10);

/// What the program reads.
#[derive(Serialize)]
struct Document {
    action: &'static str,
    #[serde(flatten)]
    connection: CrossConnect,
}

struct Change {
    program: PathBuf,
    document: Document,
    /// What the answer to a connection must quote.
    awaited: Option<(LspKey, u64)>,
}

pub(super) struct Fabric {
    changes: mpsc::Sender<Change>,
    task: JoinHandle<()>,
}

impl Fabric {
    pub(super) fn start(events: mpsc::Sender<GmplsEvent>) -> Fabric {
        let (changes, mut queue) = mpsc::channel::<Change>(2 * MAX_LSPS);
        let task = tokio::spawn(async move {
            while let Some(Change { program, document, awaited }) = queue.recv().await {
                let outcome = timeout(PATIENCE, call(&program, &document)).await;
                let outcome = outcome.context("it took too long").flatten();
                if let Err(error) = &outcome {
                    tracing::warn!(?program, lsp = ?document.connection.name, error = ?format!("{error:#}"), "the fabric failed");
                }
                if let Some((key, change)) = awaited {
                    let _ = events
                        .send(GmplsEvent::Fabric { key, change, is_done: outcome.is_ok() })
                        .await;
                }
            }
        });
        Fabric { changes, task }
    }

    /// It connects if an answer is awaited, and else disconnects. Returns whether there was room.
    pub(super) fn submit(
        &self,
        program: &Path,
        connection: &CrossConnect,
        awaited: Option<(LspKey, u64)>,
    ) -> bool {
        let action = if awaited.is_some() { "connect" } else { "disconnect" };
        let document = Document { action, connection: connection.clone() };
        let has_room = self
            .changes
            .try_send(Change { program: program.to_owned(), document, awaited })
            .is_ok();
        if !has_room {
            tracing::error!(lsp = ?connection.name, action, "the fabric is too far behind");
        }
        has_room
    }

    /// Waits, for a while, until the program has had every change.
    pub(super) async fn finish(self) {
        drop(self.changes);
        if timeout(PATIENCE, self.task).await.is_err() {
            tracing::warn!("the fabric has not been told of every disconnection");
        }
    }
}

async fn call(program: &Path, document: &Document) -> Result<()> {
    let line = serde_json::to_string(document)? + "\n";
    let mut child = Command::new(program)
        .stdin(Stdio::piped())
        .stdout(Stdio::null())
        .kill_on_drop(true)
        .spawn()?;
    if let Some(mut input) = child.stdin.take() {
        // A program that does not read is judged by its exit status, like any other.
        let _ = input.write_all(line.as_bytes()).await;
    }
    let status = child.wait().await?;
    ensure!(status.success(), "{status}");
    Ok(())
}
