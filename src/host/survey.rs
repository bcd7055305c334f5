//! What `check --host` finds: this host's pauses and settings, compared with what a config needs.

use std::time::Duration;

use anyhow::Result;
use plesio_dataplane::Percentiles;
use plesio_nic::line::pattern::percentiles;
use plesio_nic::scheduling;
use serde::Serialize;

use super::inspect::{self, Setting};
use super::pauses::{self, Probe};
use super::{RealTime, memory};
use crate::config::Config;
use crate::{estimate, text};

#[derive(Serialize)]
struct CorePauses {
    core: usize,
    #[serde(flatten)]
    lateness: Percentiles,
}

#[derive(Serialize)]
pub(crate) struct Survey {
    duration_s: f64,
    pauses: Vec<CorePauses>,
    longest_pause_us: f64,
    trusted_buffer_us: u64,
    free_memory_bytes: Option<u64>,
    settings: Vec<Setting>,
    /// All that should be changed, in the host or in the config.
    advice: Vec<String>,
}

impl Survey {
    /// Measures for `duration`, on the workers' cores and at their priority.
    pub(crate) fn make(config: &Config, duration: Duration) -> Result<Survey> {
        let granted = RealTime::negotiate(&config.workers);
        let cores = match &config.workers.cores[..] {
            [] => scheduling::allowed_cores(),
            cores => cores.to_vec(),
        };
        let probe = Probe::start(&cores, granted.worker_priority, pauses::DAEMONS_PERIOD)?;
        std::thread::sleep(duration);
        let measured = probe.finish()?;
        let longest = pauses::longest(&measured);
        let trusted = pauses::trusted_buffer(longest);

        let settings = inspect::inspect(config, &granted, &cores);
        let advised =
            settings.iter().filter_map(|it| Some(format!("{}: {}", it.name, it.advice.as_ref()?)));
        let mut advice: Vec<String> = advised.collect();
        if let Err(error) = memory::ensure_room(estimate::memory(config)) {
            advice.push(format!("memory: {error}"));
        }
        advice.extend(buffer_advice(config, trusted));
        Ok(Survey {
            duration_s: duration.as_secs_f64(),
            pauses: measured
                .iter()
                .map(|(core, lateness)| CorePauses { core: *core, lateness: percentiles(lateness) })
                .collect(),
            longest_pause_us: longest.as_secs_f64() * 1e6,
            trusted_buffer_us: trusted.as_micros() as u64,
            free_memory_bytes: memory::room().map(|room| room.bytes),
            settings,
            advice,
        })
    }

    pub(crate) fn render(&self) -> String {
        let pause_row = |CorePauses { core, lateness }: &CorePauses| {
            let figures = [lateness.p50_us, lateness.p99_us, lateness.p999_us, lateness.max_us];
            [core.to_string()]
                .into_iter()
                .chain(figures.map(|micros| format!("{micros:.0}")))
                .collect()
        };
        let pauses = text::table(
            &["CORE", "PAUSES µs: p50", "p99", "p99.9", "max"],
            self.pauses.iter().map(pause_row),
        );
        let settings = text::table(
            &["HOST", ""],
            self.settings.iter().map(|it| vec![it.name.clone(), it.value.clone()]),
        );
        let advice: String =
            self.advice.iter().map(|advice| format!("\n  {}", text::printable(advice))).collect();
        format!(
            "{settings}\n\n{pauses}\n\nThe longest pause in {} s was {}. The smallest jitter-buffer to trust is {}, before the\n\
             network's own variation. Rare pauses are longer: measure for minutes, under the host's real load.\n\n{}{advice}",
            self.duration_s,
            text::duration(Duration::from_micros(self.longest_pause_us as u64)),
            text::duration(Duration::from_micros(self.trusted_buffer_us)),
            if advice.is_empty() { "There is nothing to change." } else { "To change:" },
        )
    }
}

fn buffer_advice(config: &Config, trusted: Duration) -> Option<String> {
    let mut shallow =
        config.pseudowires.iter().filter(|(_, it)| it.circuit.treatment.jitter_buffer < trusted);
    let (first, _) = shallow.next()?;
    let others = match shallow.count() {
        0 => String::new(),
        count => format!(" and {count} more"),
    };
    Some(format!(
        "pseudowire {first}{others}: set jitter-buffer to {} or more",
        text::duration(trusted)
    ))
}
