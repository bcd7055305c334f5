//! The daemon's Unix socket: one line of JSON asks, and one answers.

use std::fmt;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use crate::UsageError;
use crate::report::{Report, Topic};

const SYSTEM_SOCKET: &str = "/run/plesio/plesio.sock";
const PATIENCE: Duration = Duration::from_secs(60);

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Request {
    Show {
        topic: Option<Topic>,
        name: Option<String>,
    },
    Reload,
    /// The whole report, as if nothing had ever been cleared.
    Uncleared,
    Clear {
        topic: Option<Topic>,
        name: Option<String>,
    },
    Overview,
    Test {
        line: String,
        test: LineTest,
    },
    StartCapture {
        pseudowire: Option<String>,
        count: u32,
    },
    PollCapture {
        is_done: bool,
    },
    /// For the benchmarks: these cost the daemon far less than a report of thousands of circuits.
    Totals,
    Histograms,
    Phase,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Direction {
    Line,
    Network,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum TestPattern {
    Prbs11,
    Prbs15,
    Prbs23,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, clap::Subcommand)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum LineTest {
    /// Send back what comes from one side
    Loopback {
        /// The side that gets its own bits back
        toward: Direction,
    },
    /// Send a pattern in place of the traffic, and check what comes from that side
    Bert {
        /// The side that gets the pattern
        toward: Direction,
        /// An O.150 pattern
        #[arg(long, default_value = "prbs15", ignore_case = true)]
        pattern: TestPattern,
    },
    /// Invert single bits, with or without another test
    Inject {
        /// The side that gets the errors
        toward: Direction,
        /// How many
        #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..=1_000_000))]
        errors: u32,
    },
    /// End any test
    Stop,
}

impl fmt::Display for LineTest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let text = match self {
            LineTest::Loopback { toward } => format!("loopback toward the {toward:?}"),
            LineTest::Bert { toward, pattern } => format!("{pattern:?} toward the {toward:?}"),
            LineTest::Inject { toward, errors } => {
                format!("{errors} wrong bits toward the {toward:?}")
            }
            LineTest::Stop => "none".to_owned(),
        };
        f.write_str(&text.to_lowercase())
    }
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Captured {
    pub packets: usize,
    /// In base64, once the capture has ended.
    pub pcap: Option<String>,
}

/// A pseudowire in `top`.
#[derive(Serialize, Deserialize)]
pub(crate) struct Row {
    pub name: String,
    pub state: String,
    pub reason: Option<String>,
    /// Its line's, then its own.
    pub alarms: Vec<String>,
    pub fill_us: Option<f64>,
    pub buffer_us: f64,
    pub variation_p99_us: Option<f64>,
    pub clock: String,
    pub offset_ppm: f64,
    pub errored_seconds: u32,
    pub unavailable_seconds: u32,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Totals {
    /// Pseudowires that have both labels.
    pub signalled: u32,
    /// How often the workers have shed circuits, and how many are shed now.
    pub sheddings: u64,
    pub shed: usize,
    pub in_sync: u32,
    pub bit_errors: u64,
}

/// Each value in nanoseconds, with how often it was seen.
#[derive(Serialize, Deserialize)]
pub(crate) struct Histograms {
    pub lateness: Vec<(u64, u64)>,
    pub delay: Option<Vec<(u64, u64)>>,
}

/// The clock of a daemon's first line, at one instant.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Phase {
    /// The worker's time, for which the rest holds.
    pub at_ns: u64,
    pub phase_s: f64,
    pub is_locked: bool,
}

/// What a reload removes and adds. A changed entry is both.
#[derive(Serialize, Deserialize)]
pub(crate) struct Plan {
    pub lines: Changes,
    pub pseudowires: Changes,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Changes {
    pub removed: Vec<String>,
    pub added: Vec<String>,
}

/// The client knows by its request which of these to expect.
#[derive(Serialize)]
#[serde(untagged)]
pub(crate) enum Answer {
    Report(Report),
    Cleared { cleared: usize },
    Overview(Vec<Row>),
    Totals(Totals),
    Histograms(Histograms),
    Phase(Option<Phase>),
    Captured(Captured),
    Plan(Plan),
    Nothing,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Response<T> {
    Done(T),
    /// The request, or the config, is at fault.
    Refused(String),
    Failed(String),
}

impl From<Result<Answer>> for Response<Answer> {
    fn from(outcome: Result<Answer>) -> Response<Answer> {
        match outcome {
            Ok(answer) => Response::Done(answer),
            Err(error) if error.is::<crate::config::ConfigError>() || error.is::<UsageError>() => {
                Response::Refused(format!("{error:#}"))
            }
            Err(error) => Response::Failed(format!("{error:#}")),
        }
    }
}

/// Where a daemon listens if its config does not say.
pub(crate) fn default_path() -> PathBuf {
    match std::env::var_os("XDG_RUNTIME_DIR") {
        _ if rustix::process::geteuid().is_root() => SYSTEM_SOCKET.into(),
        Some(folder) => Path::new(&folder).join("plesio.sock"),
        None => "plesio.sock".into(),
    }
}

#[derive(Clone, clap::Args)]
pub(crate) struct Client {
    /// The daemon's control socket [default: /run/plesio/plesio.sock, or the user's own]
    #[arg(long, value_name = "PATH", env = "PLESIO_SOCKET", global = true)]
    socket: Option<PathBuf>,
}

impl Client {
    pub(crate) fn of(socket: PathBuf) -> Client {
        Client { socket: Some(socket) }
    }

    pub(crate) fn ask<T: DeserializeOwned>(&self, request: &Request) -> Result<T> {
        self.ask_with(request, |json| {
            serde_json::from_str(json.get())
                .context("can't read the daemon's answer; it may be of another version")
        })
    }

    /// `read` gets the answer as the daemon wrote it, with any fields that only a newer one has.
    pub(crate) fn ask_with<T>(
        &self,
        request: &Request,
        read: impl FnOnce(&RawValue) -> Result<T>,
    ) -> Result<T> {
        let path = self
            .socket
            .clone()
            .or(Some(default_path()).filter(|path| path.exists()))
            .unwrap_or_else(|| SYSTEM_SOCKET.into());
        let exchange = || {
            let mut stream = UnixStream::connect(&path)?;
            stream.set_read_timeout(Some(PATIENCE))?;
            stream.write_all(format!("{}\n", serde_json::to_string(request)?).as_bytes())?;
            let mut answer = String::new();
            BufReader::new(stream).read_line(&mut answer)?;
            std::io::Result::Ok(answer)
        };
        let explain = |error: std::io::Error| {
            let path = path.display();
            let advice = match error.kind() {
                std::io::ErrorKind::PermissionDenied => {
                    format!("can't use {path} (try sudo, or join the daemon's group)")
                }
                _ => format!(
                    "no daemon answers at {path} (start one with `plesio run`, or give --socket)"
                ),
            };
            anyhow::Error::new(error).context(advice)
        };
        let answer = exchange().map_err(explain)?;
        match serde_json::from_str(&answer).map_err(|error| explain(error.into()))? {
            Response::Done(json) => read(json),
            Response::Refused(message) => Err(UsageError(message).into()),
            Response::Failed(message) => Err(anyhow!(message)),
        }
    }
}
