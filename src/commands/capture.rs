//! `plesio capture`.

use std::fs::File;
use std::io::Write;
use std::path::PathBuf;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::json;

use super::Output;
use crate::config::units;
use crate::control_socket::{Captured, Client, Request};
use crate::{lab, text};

#[derive(clap::Args)]
pub(super) struct Args {
    /// The pcap file to write
    file: PathBuf,
    /// Only this pseudowire's packets
    #[arg(long, value_name = "NAME")]
    pseudowire: Option<String>,
    /// Stop after so many packets, or 32 MiB
    #[arg(long, default_value_t = 10_000, value_parser = clap::value_parser!(u32).range(1..=1_000_000))]
    count: u32,
    /// Stop after this long
    #[arg(long, default_value = "10s", value_parser = units::duration)]
    duration: Duration,
    #[command(flatten)]
    daemon: Client,
}

pub(super) fn run(args: &Args, output: Output) -> Result<()> {
    let is_interrupted = lab::interruption()?;
    let cannot_write = || format!("can't write {}", args.file.display());
    // An earlier capture stays whole until there is a new one.
    let mut file = File::options()
        .write(true)
        .create(true)
        .truncate(false)
        .open(&args.file)
        .with_context(cannot_write)?;
    args.daemon.ask::<()>(&Request::StartCapture {
        pseudowire: args.pseudowire.clone(),
        count: args.count,
    })?;
    let start = Instant::now();
    let progress = text::progress_bar(args.count.into());
    let (packets, pcap) = loop {
        std::thread::sleep(Duration::from_millis(100));
        let is_done = start.elapsed() >= args.duration || is_interrupted.load(Ordering::Relaxed);
        match args.daemon.ask(&Request::PollCapture { is_done })? {
            Captured { packets, pcap: Some(pcap) } => {
                break (packets, BASE64_STANDARD.decode(pcap)?);
            }
            Captured { packets, .. } => progress.set_position(packets as u64),
        }
    };
    progress.finish_and_clear();
    if file.metadata()?.is_file() {
        file.set_len(0).with_context(cannot_write)?;
    }
    file.write_all(&pcap).with_context(cannot_write)?;
    output.report(&json!({ "packets": packets }), |_| format!("Captured {packets} packets."));
    Ok(())
}
