//! One run of the demo's circuit, with one size of buffer.

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use plesio_dataplane::{Alarm, Bert, Percentiles};
use serde::Serialize;

use super::args::Args;
use super::witness::Witness;
use crate::commands::Output;
use crate::config::Config;
use crate::lab::Lab;
use crate::report::render::cell_of;
use crate::report::{LineReport, PseudowireReport, State};
use crate::{UsageError, text};

const PATIENCE: Duration = Duration::from_secs(30);
const MAX_RECORDING_BYTES: u64 = 1 << 30;

pub(super) struct Trial<'a> {
    pub args: &'a Args,
    pub lab: &'a mut Lab,
    pub buffer: Duration,
    pub witness: Witness,
    pub output: Output,
}

/// The near end's pseudowire, and what came through in each direction.
pub(super) struct Outcome {
    pub pseudowire: PseudowireReport,
    pub directions: Vec<Direction>,
}

#[derive(Serialize)]
pub(super) struct Direction {
    pub direction: &'static str,
    pub bits: u64,
    pub errors: u64,
    /// A recording has no such field, and a pattern has none until a mark has come.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub latency: Option<Option<Percentiles>>,
}

impl Outcome {
    pub(super) fn bits(&self) -> u64 {
        self.directions.iter().map(|direction| direction.bits).sum()
    }

    pub(super) fn errors(&self) -> u64 {
        self.directions.iter().map(|direction| direction.errors).sum()
    }
}

const LOST: &str = "the daemon has lost the demo's circuit";

fn pseudowire(lab: &Lab, side: usize) -> Result<PseudowireReport> {
    lab.pseudowires(side)?.into_iter().next().context(LOST)
}

fn line(lab: &Lab, side: usize) -> Result<LineReport> {
    lab.lines(side)?.into_iter().next().context(LOST)
}

/// What has come from A, and what has come from B. A recording has no tester, and so zeros.
fn berts(lab: &Lab) -> Result<[Bert; 2]> {
    Ok([line(lab, 1)?.bert.unwrap_or_default(), line(lab, 0)?.bert.unwrap_or_default()])
}

fn read_recording(input: &Path) -> Result<Vec<u8>> {
    let unreadable =
        |cause: std::io::Error| UsageError(format!("can't read {}: {cause}", input.display()));
    let metadata = input.metadata().map_err(unreadable)?;
    ensure!(
        metadata.is_file() && metadata.len() <= MAX_RECORDING_BYTES,
        UsageError(format!("{} must be a file of at most 1 GiB", input.display()))
    );
    Ok(std::fs::read(input).map_err(unreadable)?)
}

impl Trial<'_> {
    /// Starts both daemons, and returns the first one's pseudowire once it is up.
    fn connect(&mut self, drivers: [&str; 2]) -> Result<PseudowireReport> {
        let circuits = [0, 1].map(|side| {
            self.args.circuit(drivers[side], self.lab.addresses[1 - side], self.buffer)
        });
        Config::load(&self.lab.configure(0, &circuits[0])?).map_err(|error| {
            let problem = error.0.split_once(": ").map_or("", |(_, rest)| rest);
            UsageError(format!("these options don't go together: {problem}"))
        })?;
        circuits.iter().try_for_each(|circuit| self.lab.start(circuit))?;
        let pseudowire = self.lab.wait_for("the pseudowire to come up", PATIENCE, |lab| {
            let near = pseudowire(lab, 0)?;
            let far = pseudowire(lab, 1)?;
            Ok((near.state == State::Up && far.state == State::Up).then_some(near))
        })?;
        let PseudowireReport { service, payload_bytes: bytes, .. } = &pseudowire;
        let in_label = cell_of(&pseudowire.in_label);
        let out_label = cell_of(&pseudowire.out_label);
        self.output.remark(format_args!(
            "LDP agreed on {service}, {bytes} bytes a packet, with labels {in_label} and {out_label}."
        ));
        self.output.remark(format_args!(
            "The jitter buffer is {}, so packets wait {}.",
            text::duration(self.buffer),
            text::duration(self.buffer / 2)
        ));
        Ok(pseudowire)
    }

    /// Shows the far end's counters until `is_done`. Returns the testers' last readings.
    fn watch(
        &mut self,
        expected: Duration,
        is_done: impl Fn(&Lab, Duration) -> Result<bool>,
    ) -> Result<[Bert; 2]> {
        let start = Instant::now();
        let progress = text::progress_bar(expected.as_millis() as u64);
        let mut seconds_told = 0;
        loop {
            let is_last = is_done(self.lab, start.elapsed())?;
            let berts = berts(self.lab)?;
            self.witness.look(self.lab, berts.iter().map(|bert| bert.errors).sum())?;
            if is_last {
                progress.finish_and_clear();
                return Ok(berts);
            }
            ensure!(start.elapsed() < expected + PATIENCE, "the circuit has stalled");
            self.lab
                .pause(Duration::from_millis(100))
                .inspect_err(|_| progress.finish_and_clear())?;
            let counters = pseudowire(self.lab, 1)?.counters;
            let message = format!("{} packets, {} missing", counters.rx, counters.missing);
            if progress.is_hidden() && start.elapsed().as_secs() > seconds_told {
                seconds_told = start.elapsed().as_secs();
                self.output.remark(format_args!("{seconds_told:>4} s: {message}"));
            }
            progress.set_position(start.elapsed().as_millis() as u64);
            progress.set_message(message);
        }
    }

    pub(super) fn carry_pattern(&mut self) -> Result<Outcome> {
        let pseudowire =
            self.connect(["driver = 'pattern'\npattern = 'prbs23'\nmeasure-delay = true"; 2])?;
        self.lab.wait_for("the pattern to arrive", PATIENCE, |lab| {
            Ok(berts(lab)?.iter().all(|bert| bert.sync).then_some(()))
        })?;
        let duration = Duration::from_secs(self.args.seconds.into());
        let berts = self.watch(duration, |_, elapsed| Ok(elapsed >= duration))?;
        let direction = |(direction, bert): (&'static str, Bert)| Direction {
            direction,
            bits: bert.bits,
            errors: bert.errors,
            latency: Some(bert.delay),
        };
        let directions = ["A to B", "B to A"].into_iter().zip(berts).map(direction).collect();
        Ok(Outcome { pseudowire, directions })
    }

    pub(super) fn carry_recording(&mut self, input: &Path, out: &Path) -> Result<Outcome> {
        ensure!(
            !self.args.is_structured(),
            UsageError(
                "a recording needs --service satop or aal1, which carry every bit".to_owned()
            )
        );
        let sent = read_recording(input)?;
        // A zero byte in front tells the recording from the AIS before it, even if it starts with ones.
        std::fs::write(self.lab.path("in"), [&[0], &sent[..]].concat())?;
        let near = self.connect(["driver = 'file'\nrx = 'in'", "driver = 'file'\ntx = 'out'"])?;
        let bit_rate =
            Config::load(&self.lab.path("0.toml"))?.lines[0].setup.format.line_type().bit_rate();
        let has_ended = |lab: &Lab, _| {
            Ok(line(lab, 0)?.alarms.contains(&Alarm::Los) && pseudowire(lab, 1)?.remote.fault)
        };
        self.watch(
            Duration::from_secs_f64(8.0 * sent.len() as f64 / f64::from(bit_rate)),
            has_ended,
        )?;
        self.lab.pause(self.buffer)?;
        self.lab.stop();
        let played = std::fs::read(self.lab.path("out"))?;
        let start =
            played.iter().position(|&byte| byte == 0).map_or(played.len(), |marker| marker + 1);
        let received = &played[start..played.len().min(start + sent.len())];
        std::fs::write(out, received).with_context(|| format!("can't write {}", out.display()))?;
        let differences = sent
            .iter()
            .zip(received)
            .map(|(sent, received)| u64::from((sent ^ received).count_ones()));
        let errors = differences.sum::<u64>() + 8 * (sent.len() - received.len()) as u64;
        let direction =
            Direction { direction: "A to B", bits: 8 * sent.len() as u64, errors, latency: None };
        Ok(Outcome { pseudowire: near, directions: vec![direction] })
    }
}
