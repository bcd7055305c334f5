//! `plesio clear`.

use anyhow::Result;
use serde::de::IgnoredAny;

use super::Output;
use super::show::Args;
use crate::control_socket::Request;

pub(super) fn run(Args { topic, name, daemon }: Args, output: Output) -> Result<()> {
    output.relay(&daemon, &Request::Clear { topic, name }, |_: IgnoredAny| {
        "The counters are cleared.".to_owned()
    })
}
