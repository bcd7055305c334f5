//! Logs changes of state, but not so many that they drown the log.

use std::collections::HashMap;
use std::hash::{DefaultHasher, Hash, Hasher};

use serde::Serialize;

use crate::report::render::cell_of;

/// Of each kind, in a second.
const MAX_LOG_LINES: usize = 20;

/// Keeps what was logged in eight bytes.
pub(super) fn digest(logged: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    logged.hash(&mut hasher);
    hasher.finish()
}

/// The changes to one kind of thing, within one second.
pub(super) struct Journal {
    kind: &'static str,
    changes: usize,
}

impl Journal {
    pub(super) fn of(kind: &'static str) -> Journal {
        Journal { kind, changes: 0 }
    }

    pub(super) fn note(
        &mut self,
        name: &str,
        state: impl Serialize,
        alarms: impl Serialize,
        reason: Option<&str>,
    ) {
        self.changes += 1;
        if self.changes <= MAX_LOG_LINES {
            let state = cell_of(&state);
            let alarms = cell_of(&alarms);
            tracing::info!(name, %state, %alarms, reason, "{}", self.kind);
        }
    }

    /// Ends the second, and returns whether anything changed in it.
    pub(super) fn close(&mut self) -> bool {
        let changes = std::mem::take(&mut self.changes);
        if changes > MAX_LOG_LINES {
            let count = changes - MAX_LOG_LINES;
            tracing::warn!(kind = self.kind, count, "more changes are not logged");
        }
        changes > 0
    }
}

/// One thing's present state.
pub(super) struct Entry {
    pub name: String,
    /// Tells it from others of the same name.
    pub identity: u64,
    pub state: String,
    pub reason: Option<String>,
}

/// A journal for things that are all seen at once, and that remembers what it said of each.
pub(super) struct StateLog {
    journal: Journal,
    logged: HashMap<(String, u64), u64>,
}

impl StateLog {
    pub(super) fn of(kind: &'static str) -> StateLog {
        StateLog { journal: Journal::of(kind), logged: HashMap::new() }
    }

    /// Those that are no longer among the entries are `gone`. Returns whether any has changed.
    pub(super) fn compare(&mut self, entries: impl Iterator<Item = Entry>) -> bool {
        let mut old = std::mem::take(&mut self.logged);
        for Entry { name, identity, state, reason } in entries {
            let logged = digest((&state, &reason));
            let key = (name, identity);
            if old.remove(&key) != Some(logged) {
                self.journal.note(&cell_of(&key.0), state, (), reason.as_deref());
            }
            self.logged.insert(key, logged);
        }
        for (name, _) in old.keys() {
            self.journal.note(&cell_of(name), "gone", (), None);
        }
        self.journal.close()
    }
}
