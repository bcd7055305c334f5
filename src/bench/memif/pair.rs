//! Two processes at the ends of one memif link, and what they print.

use std::fs::File;
use std::io::{BufRead, BufReader, Write};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use tempfile::TempDir;

use super::PATIENCE;

struct End {
    child: Child,
    lines: Receiver<String>,
}

/// Both are ended when it is dropped.
pub(super) struct Pair {
    ends: Vec<End>,
    folder: TempDir,
}

impl Pair {
    /// Starts the server, and the client once the server's socket is there.
    pub(super) fn start(command: impl Fn(usize, &Path) -> Result<Command>) -> Result<Pair> {
        let mut pair = Pair { ends: Vec::new(), folder: tempfile::tempdir()? };
        let socket = pair.folder.path().join("memif");
        let since = Instant::now();
        pair.spawn(command(0, &socket)?)?;
        while !socket.exists() {
            ensure!(pair.ends[0].child.try_wait()?.is_none(), pair.last_words(0));
            ensure!(since.elapsed() < PATIENCE, "it made no memif socket");
            std::thread::sleep(Duration::from_millis(10));
        }
        pair.spawn(command(1, &socket)?)?;
        Ok(pair)
    }

    fn spawn(&mut self, mut command: Command) -> Result<()> {
        let log = File::create(self.folder.path().join(self.ends.len().to_string()))?;
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(log).spawn()?;
        let stdout = child.stdout.take();
        let (sender, lines) = mpsc::channel();
        self.ends.push(End { child, lines });
        std::thread::spawn(move || {
            let lines = stdout.into_iter().flat_map(|stdout| BufReader::new(stdout).lines());
            lines.map_while(Result::ok).try_for_each(|line| sender.send(line))
        });
        Ok(())
    }

    /// For one that has closed its output.
    fn last_words(&mut self, side: usize) -> String {
        let status = self.ends[side].child.wait();
        let status = status.map_or_else(|error| error.to_string(), |status| status.to_string());
        let log = std::fs::read_to_string(self.folder.path().join(side.to_string()));
        let log = log.unwrap_or_default();
        let last = log.lines().map(str::trim).rfind(|line| !line.is_empty());
        format!("it has stopped ({status}), and last said: {}", last.unwrap_or("nothing"))
    }

    /// One that has stopped is noticed by [`lower_rate`](Pair::lower_rate).
    pub(super) fn tell(&mut self, line: &str) {
        let inputs = self.ends.iter_mut().filter_map(|end| end.child.stdin.as_mut());
        inputs.for_each(|stdin| drop(writeln!(stdin, "{line}")));
    }

    /// Waits for the next line of each in which `read` finds a rate.
    pub(super) fn lower_rate(&mut self, read: fn(&str) -> Option<f64>) -> Result<f64> {
        let mut rate = |side: usize| loop {
            match self.ends[side].lines.recv_timeout(PATIENCE).map(|line| read(&line)) {
                Ok(Some(rate)) => return Ok(rate),
                Ok(None) => {}
                Err(RecvTimeoutError::Timeout) => bail!("it gives no rate"),
                Err(RecvTimeoutError::Disconnected) => bail!(self.last_words(side)),
            }
        };
        Ok(rate(0)?.min(rate(1)?))
    }
}

impl Drop for Pair {
    fn drop(&mut self) {
        self.ends.iter_mut().for_each(|end| drop(end.child.kill()));
        self.ends.iter_mut().for_each(|end| drop(end.child.wait()));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn lower_rate(scripts: [&str; 2]) -> Result<f64, String> {
        let command = |side: usize, socket: &Path| {
            let mut command = Command::new("sh");
            command.args(["-c", scripts[side]]).arg(socket);
            Ok(command)
        };
        let rate = Pair::start(command).and_then(|mut pair| {
            pair.tell("7");
            pair.lower_rate(|line| line.parse().ok())
        });
        rate.map_err(|error| error.to_string())
    }

    #[test]
    fn each_end_is_heard_out_and_a_failure_has_its_cause() {
        let server = "touch $0; echo 9; cat";
        let failing = "printf 'no memory\\n\\n' >&2; exit 3";
        assert_eq!(lower_rate([server, "echo hello; sleep 0.2; cat"]), Ok(7.0));
        for scripts in [[server, failing], [failing, server]] {
            assert_eq!(
                lower_rate(scripts),
                Err("it has stopped (exit status: 3), and last said: no memory".to_owned())
            );
        }
    }
}
