//! One run of the demo's circuit, with one size of buffer.

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};

use super::args::Args;
use super::witness::Witness;
use crate::commands::Output;
use crate::config::Config;
use crate::lab::Lab;
use crate::report::Topic;
use crate::report::render::cell;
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
    pub pseudowire: Value,
    pub directions: Vec<Value>,
}

impl Outcome {
    pub(super) fn total(&self, key: &str) -> u64 {
        self.directions.iter().filter_map(|direction| direction[key].as_u64()).sum()
    }
}

fn first(lab: &Lab, side: usize, topic: Topic) -> Result<Value> {
    lab.show(side, topic)?.into_iter().next().context("the daemon has lost the demo's circuit")
}

/// What has come from A, and what has come from B.
fn berts(lab: &Lab) -> Result<[Value; 2]> {
    Ok([first(lab, 1, Topic::Line)?["bert"].take(), first(lab, 0, Topic::Line)?["bert"].take()])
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
    fn connect(&mut self, drivers: [&str; 2]) -> Result<Value> {
        let circuits = [0, 1].map(|side| {
            self.args.circuit(drivers[side], self.lab.addresses[1 - side], self.buffer)
        });
        Config::load(&self.lab.configure(0, &circuits[0])?).map_err(|error| {
            let problem = error.0.split_once(": ").map_or("", |(_, rest)| rest);
            UsageError(format!("these options don't go together: {problem}"))
        })?;
        circuits.iter().try_for_each(|circuit| self.lab.start(circuit))?;
        let pseudowire = self.lab.wait_for("the pseudowire to come up", PATIENCE, |lab| {
            let near = first(lab, 0, Topic::Pseudowire)?;
            let far = first(lab, 1, Topic::Pseudowire)?;
            Ok((near["state"] == "up" && far["state"] == "up").then_some(near))
        })?;
        let [service, bytes, in_label, out_label] =
            ["service", "payload_bytes", "in_label", "out_label"]
                .map(|key| cell(pseudowire.get(key)));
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

    /// Shows the far end's counters until `is_done`. Returns the testers' last readings, if any.
    fn watch(
        &mut self,
        expected: Duration,
        is_done: impl Fn(&Lab, Duration) -> Result<bool>,
    ) -> Result<[Value; 2]> {
        let start = Instant::now();
        let progress = text::progress_bar(expected.as_millis() as u64);
        let mut seconds_told = 0;
        loop {
            let is_last = is_done(self.lab, start.elapsed())?;
            let berts = berts(self.lab)?;
            self.witness
                .look(self.lab, berts.iter().filter_map(|bert| bert["errors"].as_u64()).sum())?;
            if is_last {
                progress.finish_and_clear();
                return Ok(berts);
            }
            ensure!(start.elapsed() < expected + PATIENCE, "the circuit has stalled");
            self.lab
                .pause(Duration::from_millis(100))
                .inspect_err(|_| progress.finish_and_clear())?;
            let counters = &first(self.lab, 1, Topic::Pseudowire)?["counters"];
            let message = format!("{} packets, {} missing", counters["rx"], counters["missing"]);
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
            Ok(berts(lab)?.iter().all(|bert| bert["sync"] == true).then_some(()))
        })?;
        let duration = Duration::from_secs(self.args.seconds.into());
        let berts = self.watch(duration, |_, elapsed| Ok(elapsed >= duration))?;
        let direction = |(name, bert): (&str, Value)| json!({ "direction": name, "bits": bert["bits"], "errors": bert["errors"], "latency": bert["delay"] });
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
        let pseudowire =
            self.connect(["driver = 'file'\nrx = 'in'", "driver = 'file'\ntx = 'out'"])?;
        let bit_rate =
            Config::load(&self.lab.path("0.toml"))?.lines[0].setup.format.line_type().bit_rate();
        let has_ended = |lab: &Lab, _| {
            Ok(first(lab, 0, Topic::Line)?["alarms"][0] == "los"
                && first(lab, 1, Topic::Pseudowire)?["remote"]["fault"] == true)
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
        let direction = json!({ "direction": "A to B", "bits": 8 * sent.len(), "errors": errors });
        Ok(Outcome { pseudowire, directions: vec![direction] })
    }
}
