//! Measures the host's pauses: a thread on each core sleeps briefly, and notes how late it wakes.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use anyhow::{Result, anyhow};
use hdrhistogram::Histogram;
use plesio_dataplane::Time;
use plesio_nic::{clock, scheduling};

/// A worker with one E1 sleeps about this long. Shorter sleeps would keep a core from idling as deeply.
pub(crate) const DAEMONS_PERIOD: Duration = Duration::from_micros(500);
/// Shorter pauses go into the histogram, but `Probe::pauses` does not list them.
const SHORTEST_LISTED: Duration = Duration::from_micros(50);
const MAX_UNREAD: usize = 1 << 16;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Pause {
    pub start: Time,
    pub end: Time,
}

impl Pause {
    pub(crate) fn len(self) -> Duration {
        self.end.since(self.start)
    }
}

/// The measuring threads. They stop when this is dropped.
pub(crate) struct Probe {
    threads: Vec<(usize, JoinHandle<Result<Histogram<u64>>>)>,
    is_stopping: Arc<AtomicBool>,
    pauses: Receiver<Pause>,
}

fn watch(
    core: usize,
    priority: Option<u8>,
    period: Duration,
    is_stopping: &AtomicBool,
    pauses: &SyncSender<Pause>,
) -> Result<Histogram<u64>> {
    let mut lateness = Histogram::new_with_max(60_000_000_000, 3)?;
    scheduling::prepare_thread(Some(core), priority)?;
    let mut woken = clock::now();
    while !is_stopping.load(Ordering::Relaxed) {
        let due = woken + period;
        thread::sleep(due.since(clock::now()));
        woken = clock::now();
        let pause = Pause { start: due, end: woken };
        lateness.saturating_record(pause.len().as_nanos() as u64);
        if pause.len() >= SHORTEST_LISTED {
            let _ = pauses.try_send(pause);
        }
    }
    Ok(lateness)
}

impl Probe {
    /// Each thread sleeps for `period` at a time, so a pause may be noticed that much after its start.
    pub(crate) fn start(cores: &[usize], priority: Option<u8>, period: Duration) -> Result<Probe> {
        let (sender, pauses) = mpsc::sync_channel(MAX_UNREAD);
        let mut probe = Probe { threads: Vec::new(), is_stopping: Arc::default(), pauses };
        for &core in cores {
            let is_stopping = probe.is_stopping.clone();
            let sender = sender.clone();
            let builder = thread::Builder::new().name("probe".to_owned());
            let thread =
                builder.spawn(move || watch(core, priority, period, &is_stopping, &sender))?;
            probe.threads.push((core, thread));
        }
        Ok(probe)
    }

    /// The pauses since the last call, on any core.
    pub(crate) fn pauses(&self) -> impl Iterator<Item = Pause> {
        self.pauses.try_iter()
    }

    /// For each core, the nanoseconds by which its thread woke late.
    pub(crate) fn finish(mut self) -> Result<Vec<(usize, Histogram<u64>)>> {
        self.is_stopping.store(true, Ordering::Relaxed);
        let join = |(core, thread): (usize, JoinHandle<_>)| {
            let lateness: Result<Histogram<u64>> =
                thread.join().map_err(|_| anyhow!("a probe has failed"))?;
            Ok((core, lateness?))
        };
        self.threads.drain(..).map(join).collect()
    }
}

impl Drop for Probe {
    fn drop(&mut self) {
        self.is_stopping.store(true, Ordering::Relaxed);
    }
}

pub(crate) fn longest(cores: &[(usize, Histogram<u64>)]) -> Duration {
    Duration::from_nanos(cores.iter().map(|(_, lateness)| lateness.max()).max().unwrap_or(0))
}

/// The longest pause of any core that we may use, in this much time.
pub(crate) fn measure_longest(time: Duration, priority: Option<u8>) -> Result<Duration> {
    let probe = Probe::start(&scheduling::allowed_cores(), priority, DAEMONS_PERIOD)?;
    thread::sleep(time);
    Ok(longest(&probe.finish()?))
}

/// The smallest jitter buffer to trust on a host whose longest measured pause was this.
pub(crate) fn trusted_buffer(longest_pause: Duration) -> Duration {
    let step = Duration::from_micros(500);
    // A longer measurement would find longer pauses, so allow for one of twice the length.
    let wait = 2 * longest_pause + DAEMONS_PERIOD;
    // Packets wait for half of the buffer.
    let buffer = 2 * wait;
    step * buffer.div_duration_f64(step).ceil() as u32
}

/// For how long some core was paused between two times. `pauses` are in the order of their starts.
pub(crate) fn paused_between(pauses: &[Pause], from: Time, until: Time) -> Duration {
    let mut total = Duration::ZERO;
    let mut counted_to = from;
    for pause in pauses.iter().take_while(|pause| pause.start < until) {
        let end = pause.end.min(until);
        total += end.since(pause.start.max(counted_to));
        counted_to = counted_to.max(end);
    }
    total
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn overlapping_pauses_count_once(mut spans in prop::collection::vec((0..200u64, 1..40u64), 0..12), from in 0..200u64, len in 0..200u64) {
            spans.sort();
            let pause = |&(start, len): &(u64, u64)| Pause { start: Time::from_nanos(start), end: Time::from_nanos(start + len) };
            let pauses: Vec<Pause> = spans.iter().map(pause).collect();
            let expected = (from..from + len).filter(|at| spans.iter().any(|(start, len)| (*start..start + len).contains(at))).count();
            prop_assert_eq!(paused_between(&pauses, Time::from_nanos(from), Time::from_nanos(from + len)).as_nanos(), expected as u128);
        }
    }
}
