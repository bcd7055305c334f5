//! `plesio test`.

use anyhow::Result;
use serde::de::IgnoredAny;

use super::Output;
use crate::control_socket::{Client, LineTest, Request};
use crate::text::printable;

#[derive(clap::Args)]
pub(super) struct Args {
    /// The line's name
    line: String,
    #[command(subcommand)]
    test: LineTest,
    #[command(flatten)]
    daemon: Client,
}

pub(super) fn run(Args { line, test, daemon }: Args, output: Output) -> Result<()> {
    let name = printable(&line).into_owned();
    output.relay(&daemon, &Request::Test { line, test }, |_: IgnoredAny| match test {
        LineTest::Stop => format!("Line {name} is back in service."),
        LineTest::Inject { .. } => format!("Line {name}: {test}."),
        _ => format!("Line {name}: {test}. `plesio show line {name}` follows it, and `plesio test {name} stop` ends it."),
    })
}
