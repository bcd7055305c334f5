//! The `plesio` command, as a library for this repository's own fuzzers and benchmarks.
//!
//! **It is no part of Plesio's interface**, and anything in it may change in any release. Programs
//! use `plesio-dataplane`, `plesio-control` and `plesio-nic`.

#![doc(hidden)]
#![forbid(unsafe_code)]

mod analyze;
mod bench;
mod commands;
mod config;
mod control_socket;
mod daemon;
mod drivers;
mod estimate;
mod forwarder;
pub mod fuzzing;
mod host;
mod html;
mod lab;
mod report;
mod sim;
mod text;

use std::process::ExitCode;

pub use bench::rig::Rig;
use clap::Parser;

/// The arguments, or a file that they name, can't be used.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct UsageError(String);

/// Runs the command that the arguments name.
pub fn main() -> ExitCode {
    let level = std::env::var("PLESIO_LOG")
        .ok()
        .and_then(|level| level.parse().ok())
        .unwrap_or(tracing::Level::INFO);
    tracing_subscriber::fmt()
        .with_writer(std::io::stderr)
        .with_target(false)
        .with_max_level(level)
        .log_internal_errors(false)
        .init();
    let Err(error) = commands::Cli::parse().run() else { return ExitCode::SUCCESS };
    text::note(format_args!("plesio: {}", text::printable(&format!("{error:#}"))));
    ExitCode::from(if error.is::<config::ConfigError>() || error.is::<UsageError>() {
        2
    } else {
        1
    })
}
