//! The command line. Each subcommand has a module.

mod analyze;
mod bench;
mod capture;
mod check;
mod clear;
mod demo;
mod outputs;
mod packaging;
mod reload;
mod replay;
mod run;
mod show;
mod sim;
mod test;
mod top;

use anyhow::Result;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::control_socket::{Client, Request};
use crate::text;

/// A software provider edge that carries E1, T1, E3 and T3 circuits across MPLS networks
#[derive(clap::Parser)]
#[command(name = "plesio", version)]
pub(crate) struct Cli {
    #[command(subcommand)]
    command: Command,
    /// Print one JSON document on standard output
    #[arg(long, global = true)]
    json: bool,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Carry a test circuit between two daemons on this machine
    Demo(demo::Args),
    /// Run the daemon in the foreground
    Run(run::Args),
    /// Check a config, and print each pseudowire's size, rate, bandwidth and delay
    Check(check::Args),
    /// Show a running daemon's state and counters
    Show(show::Args),
    /// Watch every pseudowire, the worst first
    Top(top::Args),
    /// Set the counters that `show` gives to zero
    Clear(show::Args),
    /// Loop a running line, test it with a pattern, or inject errors
    Test(test::Args),
    /// Record a running daemon's packets, which kernel bypass hides from tcpdump
    Capture(capture::Args),
    /// Print a shell's completion script
    Completions { shell: clap_complete::Shell },
    /// Write the man pages to a folder
    #[command(hide = true)]
    Manual { folder: std::path::PathBuf },
    /// Apply the changed config file to a running daemon
    Reload(reload::Args),
    /// Run a config in virtual time, with capture files for its uplink
    Replay(replay::Args),
    /// Explain the pseudowires and the signalling in a capture
    Analyze(analyze::Args),
    /// Simulate a circuit across a loaded network, and judge its recovered clock
    Sim(sim::Args),
    /// Measure speed, latency and memory, each beside its baseline
    Bench(bench::Args),
}

/// Where a command's results and remarks go.
#[derive(Clone, Copy)]
pub(crate) struct Output {
    is_json: bool,
}

impl Output {
    fn report<T: Serialize>(self, report: &T, render: impl FnOnce(&T) -> String) {
        if self.is_json { text::say_json(report) } else { text::say(render(report)) }
    }

    /// Reports a daemon's answer. JSON is passed on as it comes, without being built up in memory.
    fn relay<T: DeserializeOwned>(
        self,
        daemon: &Client,
        request: &Request,
        render: impl FnOnce(T) -> String,
    ) -> Result<()> {
        if !self.is_json {
            text::say(render(daemon.ask(request)?));
            return Ok(());
        }
        daemon.ask_with(request, |json| {
            let mut reader = serde_json::Deserializer::from_str(json.get());
            text::say_json(&serde_transcode::Transcoder::new(&mut reader));
            Ok(())
        })
    }

    /// With `--json`, standard output is kept for the document.
    fn remark(self, text: impl std::fmt::Display) {
        if self.is_json { text::note(text) } else { text::say(text) }
    }
}

impl Cli {
    pub(crate) fn run(self) -> Result<()> {
        let output = Output { is_json: self.json };
        match self.command {
            Command::Demo(args) => demo::run(&args, output),
            Command::Run(args) => run::run(&args),
            Command::Check(args) => check::run(&args, output),
            Command::Show(args) => show::run(args, output),
            Command::Top(args) => top::run(&args, output),
            Command::Clear(args) => clear::run(args, output),
            Command::Test(args) => test::run(args, output),
            Command::Capture(args) => capture::run(&args, output),
            Command::Completions { shell } => packaging::completions(shell),
            Command::Manual { folder } => packaging::manual(&folder),
            Command::Reload(args) => reload::run(&args, output),
            Command::Sim(args) => sim::run(&args, output),
            Command::Bench(args) => bench::run(&args, output),
            Command::Replay(args) => replay::run(&args, output),
            Command::Analyze(args) => analyze::run(&args, output),
        }
    }
}
