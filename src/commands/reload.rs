//! `plesio reload`.

use anyhow::Result;

use super::Output;
use crate::control_socket::{Changes, Client, Plan, Request};

#[derive(clap::Args)]
pub(super) struct Args {
    #[command(flatten)]
    daemon: Client,
}

pub(super) fn run(args: &Args, output: Output) -> Result<()> {
    output.relay(&args.daemon, &Request::Reload, |plan: Plan| {
        format!(
            "Reloaded; lines: {}; pseudowires: {}.",
            count(&plan.lines),
            count(&plan.pseudowires)
        )
    })
}

fn count(changes: &Changes) -> String {
    format!("{} stopped, {} started", changes.removed.len(), changes.added.len())
}
