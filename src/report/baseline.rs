//! `plesio clear`. The counters themselves run on, for the history and for Prometheus; a report
//! has their values at the last clearing taken off.

use std::collections::HashMap;

use plesio_dataplane::Bert;

use super::circuits::{LineReport, PseudowireReport};
use super::host::{UplinkReport, WorkerReport};
use super::topic::Topic;

/// A set of an entry's counters, which the entry has as a whole or not at all.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Group {
    Own,
    Performance,
    Path(usize),
    Device,
    /// The pattern test of the whole line, or of one of its bundles.
    Bert(Option<usize>),
}

/// Gets each group of counters, always in the same order within the group.
type Visit<'a> = dyn FnMut(Group, &mut [&mut u64]) + 'a;

/// An entry that `clear` acts on.
pub(crate) trait Counted {
    const TOPIC: Topic;

    fn name(&self) -> &str;

    fn visit_counters(&mut self, visit: &mut Visit<'_>);
}

impl Counted for PseudowireReport {
    const TOPIC: Topic = Topic::Pseudowire;

    fn name(&self) -> &str {
        &self.name
    }

    fn visit_counters(&mut self, visit: &mut Visit<'_>) {
        let it = &mut self.counters;
        let own = &mut [
            &mut it.tx,
            &mut it.rx,
            &mut it.missing,
            &mut it.reordered,
            &mut it.late,
            &mut it.duplicate,
            &mut it.malformed,
            &mut it.stray,
            &mut it.underruns,
            &mut it.overruns,
            &mut it.tx_dropped,
            &mut it.restarts,
            &mut it.recentres,
            &mut it.slips,
            &mut it.outages,
            &mut it.rx_shed,
        ];
        visit(Group::Own, own);
        let paths = self.protection.iter_mut().flat_map(|protection| &mut protection.paths);
        for (index, path) in paths.enumerate() {
            visit(Group::Path(index), &mut [&mut path.rx, &mut path.missing]);
        }
        let Some(it) = self.monitoring.as_mut().map(|it| &mut it.performance) else { return };
        let narrow = [
            &mut it.seconds,
            &mut it.es,
            &mut it.ses,
            &mut it.uas,
            &mut it.fc,
            &mut it.missing_pkts,
            &mut it.pkts_reorder,
            &mut it.jtr_bfr_underruns,
            &mut it.misorder_dropped,
            &mut it.malformed_pkt,
        ];
        let mut wide = narrow.each_ref().map(|count| u64::from(**count));
        visit(Group::Performance, &mut wide.each_mut());
        for (count, value) in narrow.into_iter().zip(wide) {
            *count = value as u32;
        }
    }
}

impl Counted for LineReport {
    const TOPIC: Topic = Topic::Line;

    fn name(&self) -> &str {
        &self.name
    }

    fn visit_counters(&mut self, visit: &mut Visit<'_>) {
        let it = &mut self.counters;
        let own = &mut [
            &mut it.frame_losses,
            &mut it.framing_errors,
            &mut it.crc_errors,
            &mut it.remote_crc_errors,
        ];
        visit(Group::Own, own);
        if let Some(device) = &mut self.device {
            visit(Group::Device, &mut [&mut device.overruns, &mut device.underruns]);
        }
        let Some(bert) = &mut self.bert else { return };
        visit_bert(bert, None, visit);
        for (index, bundle) in bert.bundles.iter_mut().enumerate() {
            visit_bert(bundle, Some(index), visit);
        }
    }
}

fn visit_bert(bert: &mut Bert, bundle: Option<usize>, visit: &mut Visit<'_>) {
    let mut no_deadline = 0;
    let late_bits = bert.late_bits.as_mut().unwrap_or(&mut no_deadline);
    let counters = &mut [&mut bert.bits, &mut bert.errors, &mut bert.sync_losses, late_bits];
    visit(Group::Bert(bundle), counters);
}

impl Counted for UplinkReport {
    const TOPIC: Topic = Topic::Uplink;

    fn name(&self) -> &str {
        &self.name
    }

    fn visit_counters(&mut self, visit: &mut Visit<'_>) {
        let it = &mut self.status;
        let own = &mut [
            &mut it.rx,
            &mut it.tx,
            &mut it.stray,
            &mut it.foreign,
            &mut it.rx_dropped,
            &mut it.tx_dropped,
            &mut it.unstamped,
        ];
        visit(Group::Own, own);
    }
}

impl Counted for WorkerReport {
    const TOPIC: Topic = Topic::Worker;

    fn name(&self) -> &str {
        &self.name
    }

    fn visit_counters(&mut self, visit: &mut Visit<'_>) {
        visit(Group::Own, &mut [&mut self.overloads]);
    }
}

/// The values, at an entry's last clearing, of each group that was not all zeros.
type Baseline = Vec<(Group, Vec<u64>)>;

#[derive(Default)]
pub(crate) struct Baselines(HashMap<(Topic, String), Baseline>);

impl Baselines {
    pub(crate) fn set<T: Counted>(&mut self, entry: &mut T) {
        let mut baseline = Baseline::new();
        entry.visit_counters(&mut |group, counters| {
            if counters.iter().any(|count| **count > 0) {
                baseline.push((group, counters.iter().map(|count| **count).collect()));
            }
        });
        self.0.insert((T::TOPIC, entry.name().to_owned()), baseline);
    }

    pub(crate) fn subtract<T: Counted>(&self, entry: &mut T) {
        let Some(baseline) = self.0.get(&(T::TOPIC, entry.name().to_owned())) else { return };
        entry.visit_counters(&mut |group, counters| {
            let Some((_, values)) = baseline.iter().find(|(it, _)| *it == group) else { return };
            for (count, value) in counters.iter_mut().zip(values) {
                **count = count.saturating_sub(*value);
            }
        });
    }

    /// For an entry that has been removed.
    pub(crate) fn forget(&mut self, topic: Topic, name: &str) {
        self.0.remove(&(topic, name.to_owned()));
    }

    /// For a line whose pattern test begins again.
    pub(crate) fn forget_bert(&mut self, line: &str) {
        if let Some(baseline) = self.0.get_mut(&(Topic::Line, line.to_owned())) {
            baseline.retain(|(group, _)| !matches!(group, Group::Bert(_)));
        }
    }
}

#[cfg(test)]
mod tests {
    use plesio_dataplane::{Counters, FramingCounters, Performance, UplinkStatus};
    use serde::Serialize;
    use serde::de::DeserializeOwned;
    use serde_json::{Value, json};

    use super::*;

    /// The type's JSON, with every number at `count`.
    fn filled<T: Default + Serialize>(count: u64) -> Value {
        let mut value = json!(T::default());
        for field in value.as_object_mut().unwrap().values_mut().filter(|it| it.is_number()) {
            *field = count.into();
        }
        value
    }

    /// A counter that is added to the engine's types, and not to the lists above, fails this.
    fn assert_cleared<T: Counted + Serialize + DeserializeOwned>(entry: impl Fn(u64) -> Value) {
        let typed = |count| serde_json::from_value::<T>(entry(count)).unwrap();
        let mut baselines = Baselines::default();
        baselines.set(&mut typed(5));
        let mut later = typed(7);
        baselines.subtract(&mut later);
        assert_eq!(json!(later), json!(typed(2)));
    }

    #[test]
    fn every_counter_is_cleared_and_nothing_else() {
        assert_cleared::<PseudowireReport>(|count| {
            let path = json!({ "receiving": true, "rx": count, "missing": count });
            json!({
                "name": "a", "state": "up", "line": "a", "peer": "192.0.2.1", "signalling": "",
                "service": "", "pw_type": 17, "payload_bytes": 256, "jitter_buffer_us": 8000,
                "delay_us": 5000, "paths": [], "playout": "normal", "remote": {},
                "counters": filled::<Counters>(count), "alarms": [],
                "protection": { "paths": [path, path], "covered": true },
                "performance": filled::<Performance>(count),
            })
        });
        assert_cleared::<LineReport>(|count| {
            let mut bert = filled::<Bert>(count);
            bert["late_bits"] = count.into();
            bert["bundles"] = json!([filled::<Bert>(count)]);
            json!({
                "name": "a", "type": "e1", "framing": "crc4", "driver": "", "alarms": [],
                "clock": { "mode": "loop", "state": "locked", "offset_ppm": 9.0, "phase_s": 9.0 },
                "counters": filled::<FramingCounters>(count), "bert": bert,
                "device": { "overruns": count, "underruns": count, "rx_buffered_us": 9.0 },
            })
        });
        assert_cleared::<UplinkReport>(|count| {
            let mut uplink = filled::<UplinkStatus>(count);
            uplink["name"] = "a".into();
            uplink["driver"] = "udp".into();
            uplink
        });
        assert_cleared::<WorkerReport>(
            |count| json!({ "lines": 9, "shed": 9, "overloads": count }),
        );
    }
}
