//! Answers the control socket, the metrics port and SIGHUP, one request at a time.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Result;
use tokio::signal::unix::Signal;
use tokio::sync::mpsc;
use tokio::time::sleep;

use super::access::Access;
use super::background::Background;
use super::capture::Capture;
use super::plan::Planner;
use super::reload::Reloader;
use super::server::Asked;
use super::snapshot::{self, Counting};
use super::{line_tests, plan};
use crate::config::Config;
use crate::control_socket::{Answer, Plan, Request};
use crate::drivers::Ports;
use crate::report::Topic;

pub(super) struct Requests<'a> {
    access: Access<'a>,
    config_path: PathBuf,
    reloader: Reloader,
    /// Reads and plans a config, closes devices, and builds capture files.
    background: Background,
    capture: Option<Capture>,
}

impl<'a> Requests<'a> {
    pub(super) fn new(access: Access<'a>, config_path: &Path, background: Background) -> Self {
        let ports = Ports::new(access.with(|node| node.real_time.line_priority));
        Requests {
            access,
            config_path: config_path.to_owned(),
            reloader: Reloader::new(ports, background.clone()),
            background,
            capture: None,
        }
    }

    /// Starting is a reload from a config that has no circuits.
    pub(super) async fn start(&mut self, config: Config) -> Result<()> {
        let change = self.access.with(|node| Planner::new(node)).plan(config)?;
        self.reloader.apply(&mut self.access, change).await.map(drop)
    }

    pub(super) async fn serve(mut self, mut asked: mpsc::Receiver<Asked>, mut hangup: Signal) {
        loop {
            let patience = self.capture.as_ref().map_or(Duration::MAX, Capture::time_left);
            tokio::select! {
                Some((request, reply)) = asked.recv() => drop(reply.send(self.answer(request).await)),
                _ = hangup.recv() => drop(self.reload().await),
                () = sleep(patience) => drop(Capture::end(&mut self.capture, &mut self.access).await),
            }
        }
    }

    async fn answer(&mut self, request: Request) -> Result<Answer> {
        let access = &mut self.access;
        Ok(match request {
            Request::Show { topic, name } => Answer::Report(
                snapshot::report(access, topic, name.as_deref(), Counting::SinceClear).await?,
            ),
            Request::Uncleared => {
                Answer::Report(snapshot::report(access, None, None, Counting::SinceStart).await?)
            }
            Request::Clear { topic, name } => {
                Answer::Cleared { cleared: snapshot::clear(access, topic, name.as_deref()).await? }
            }
            Request::Overview => Answer::Overview(snapshot::overview(access).await),
            Request::Totals => Answer::Totals(snapshot::totals(access).await),
            Request::Histograms => Answer::Histograms(snapshot::histograms(access).await),
            Request::Phase => Answer::Phase(snapshot::phase(access).await),
            Request::Test { line, test } => {
                access.with(|node| line_tests::begin(node, &line, test))?;
                let topic = Some(Topic::Line);
                Answer::Report(
                    snapshot::report(access, topic, Some(&line), Counting::SinceClear).await?,
                )
            }
            Request::StartCapture { pseudowire, count } => {
                Capture::start(&mut self.capture, access, &self.background, pseudowire, count)
                    .await?;
                Answer::Nothing
            }
            Request::PollCapture { is_done } => Answer::Captured(
                Capture::poll(&mut self.capture, access, &self.background, is_done).await?,
            ),
            Request::Reload => Answer::Plan(self.reload().await?),
        })
    }

    async fn reload(&mut self) -> Result<Plan> {
        let outcome = self.try_reload().await;
        match &outcome {
            Ok(_) => self.access.with(|node| {
                let lines = node.circuits.lines.len();
                let pseudowires = node.circuits.pseudowires.len();
                tracing::info!(lines, pseudowires, "reloaded")
            }),
            Err(error) => {
                tracing::error!(error = ?format!("{error:#}"), "not reloaded; nothing has changed")
            }
        }
        outcome
    }

    async fn try_reload(&mut self) -> Result<Plan> {
        let planner = self.access.with(|node| Planner::new(node));
        let path = self.config_path.clone();
        let read_and_plan = move || {
            let new = Config::load(&path)?;
            plan::ensure_no_restart(planner.old_config(), &new, &path)?;
            planner.plan(new)
        };
        let change = self.background.run(read_and_plan).await??;
        self.reloader.apply(&mut self.access, change).await
    }
}
