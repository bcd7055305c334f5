//! `plesio clear`. The counters themselves run on, for the history and for Prometheus; a report
//! has their values at the last clearing taken off.

use std::collections::HashMap;

use serde_json::Value;

use super::Topic;

const GROUPS: &[&str] = &["counters", "performance"];
const COUNTERS: &[&str] = &[
    "tx",
    "rx",
    "missing",
    "stray",
    "foreign",
    "rx_dropped",
    "tx_dropped",
    "bits",
    "errors",
    "sync_losses",
    "late_bits",
    "overruns",
    "underruns",
    "overloads",
];

/// For each entry, the JSON pointer and the value of each counter that was not zero.
#[derive(Default)]
pub(crate) struct Baselines(HashMap<(Topic, String), Vec<(String, u64)>>);

fn collect(value: &Value, pointer: String, is_counter: bool, found: &mut Vec<(String, u64)>) {
    match value {
        Value::Object(fields) => {
            for (key, field) in fields {
                let is_counter = is_counter
                    || [GROUPS, COUNTERS].iter().any(|names| names.contains(&key.as_str()));
                collect(field, format!("{pointer}/{key}"), is_counter, found);
            }
        }
        Value::Array(items) => items
            .iter()
            .enumerate()
            .for_each(|(index, item)| collect(item, format!("{pointer}/{index}"), false, found)),
        _ => found.extend(
            value.as_u64().filter(|count| is_counter && *count > 0).map(|count| (pointer, count)),
        ),
    }
}

fn key(topic: Topic, entry: &Value) -> Option<(Topic, String)> {
    Some((topic, entry["name"].as_str()?.to_owned()))
}

impl Baselines {
    pub(crate) fn set(&mut self, topic: Topic, entry: &Value) {
        let mut found = Vec::new();
        collect(entry, String::new(), false, &mut found);
        self.0.extend(key(topic, entry).map(|key| (key, found)));
    }

    /// For an entry whose counters under `prefix` begin again.
    pub(crate) fn forget(&mut self, topic: Topic, name: &str, prefix: &str) {
        let key = (topic, name.to_owned());
        if let Some(mut counts) = self.0.remove(&key) {
            counts.retain(|(pointer, _)| !pointer.starts_with(prefix));
            self.0.extend((!counts.is_empty()).then_some((key, counts)));
        }
    }

    pub(crate) fn subtract(&self, topic: Topic, entry: &mut Value) {
        for (pointer, baseline) in
            key(topic, entry).and_then(|key| self.0.get(&key)).into_iter().flatten()
        {
            if let Some(counter) = entry.pointer_mut(pointer).filter(|counter| counter.is_u64()) {
                *counter = counter.as_u64().map(|count| count.saturating_sub(*baseline)).into();
            }
        }
    }
}
