//! `plesio show`.

use anyhow::Result;
use serde_json::Value;

use super::Output;
use crate::control_socket::{Client, Request};
use crate::report::{Report, Topic, render, tables};

#[derive(clap::Args)]
pub(super) struct Args {
    /// The kind of entry; everything, without it
    #[arg(ignore_case = true)]
    pub topic: Option<Topic>,
    /// One entry, which `show` gives in full
    pub name: Option<String>,
    #[command(flatten)]
    pub daemon: Client,
}

pub(super) fn run(Args { topic, name, daemon }: Args, output: Output) -> Result<()> {
    let is_detailed = name.is_some();
    let request = Request::Show { topic, name };
    match topic {
        Some(topic @ Topic::TimeBase) if is_detailed => {
            output.relay(&daemon, &request, |report: Value| render::details(&report[topic.key()]))
        }
        Some(topic) if is_detailed => output
            .relay(&daemon, &request, |report: Value| render::details(&report[topic.key()][0])),
        Some(Topic::TeLink) => output.relay(&daemon, &request, |report: Report| {
            tables::render(&report) + &tables::maps(&report)
        }),
        _ => output.relay(&daemon, &request, |report: Report| tables::render(&report)),
    }
}
