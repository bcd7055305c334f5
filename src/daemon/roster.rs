//! Entries that the config knows by name, and the workers by a small number.

use std::hash::{BuildHasher, RandomState};
use std::ops::Index;

use compact_str::CompactString;
use hashbrown::HashTable;

/// With its name, which takes no memory of its own unless it is long.
type Place<T> = Option<(CompactString, T)>;

pub(super) struct Roster<T> {
    entries: Vec<Place<T>>,
    /// Placed by the hashes of their entries' names, so that no name is kept twice.
    ids: HashTable<u32>,
    hasher: RandomState,
    free: Vec<u32>,
}

/// The id must be in use.
fn name_of<T>(entries: &[Place<T>], id: u32) -> &str {
    let (name, _) = entries[id as usize].as_ref().expect("each id in the table has an entry");
    name
}

impl<T> Roster<T> {
    pub(super) fn new() -> Roster<T> {
        Roster {
            entries: Vec::new(),
            ids: HashTable::new(),
            hasher: RandomState::new(),
            free: Vec::new(),
        }
    }

    /// For `len` entries in all. Left to grow by itself, it could take twice the memory.
    pub(super) fn make_room_for(&mut self, len: usize) {
        self.entries.reserve_exact(len.saturating_sub(self.entries.len()));
    }

    pub(super) fn len(&self) -> usize {
        self.ids.len()
    }

    /// Every id is below this.
    pub(super) fn id_limit(&self) -> u32 {
        self.entries.len() as u32
    }

    /// The id that the next entry will have.
    pub(super) fn next_id(&self) -> u32 {
        self.free.last().copied().unwrap_or(self.id_limit())
    }

    /// No entry may have this name yet.
    pub(super) fn insert(&mut self, name: &str, entry: T) -> &mut T {
        let id = self.next_id();
        if self.free.pop().is_none() {
            self.entries.push(None);
        }
        let Roster { entries, ids, hasher, .. } = self;
        ids.insert_unique(hasher.hash_one(name), id, |id| hasher.hash_one(name_of(entries, *id)));
        &mut entries[id as usize].insert((name.into(), entry)).1
    }

    pub(super) fn remove(&mut self, name: &str) -> Option<T> {
        let has_name = |id: &u32| name_of(&self.entries, *id) == name;
        let (id, _) = self.ids.find_entry(self.hasher.hash_one(name), has_name).ok()?.remove();
        self.free.push(id);
        Some(self.entries[id as usize].take()?.1)
    }

    pub(super) fn id_of(&self, name: &str) -> Option<u32> {
        let has_name = |id: &u32| name_of(&self.entries, *id) == name;
        self.ids.find(self.hasher.hash_one(name), has_name).copied()
    }

    pub(super) fn get(&self, name: &str) -> Option<&T> {
        Some(self.by_id(self.id_of(name)?)?.1)
    }

    pub(super) fn get_mut(&mut self, name: &str) -> Option<&mut T> {
        Some(self.by_id_mut(self.id_of(name)?)?.1)
    }

    pub(super) fn by_id(&self, id: u32) -> Option<(&str, &T)> {
        let (name, entry) = self.entries.get(id as usize)?.as_ref()?;
        Some((name, entry))
    }

    pub(super) fn by_id_mut(&mut self, id: u32) -> Option<(&str, &mut T)> {
        let (name, entry) = self.entries.get_mut(id as usize)?.as_mut()?;
        Some((name, entry))
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (&str, &T)> {
        self.entries.iter().flatten().map(|(name, entry)| (&**name, entry))
    }

    pub(super) fn values(&self) -> impl Iterator<Item = &T> {
        self.iter().map(|(_, entry)| entry)
    }
}

impl<T> Index<&str> for Roster<T> {
    type Output = T;

    fn index(&self, name: &str) -> &T {
        self.get(name).expect("each name in the config has an entry")
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn names_and_ids_agree_and_ids_stay_small(toggles in prop::collection::vec("[a-f]", 0..60)) {
            let mut roster = Roster::new();
            let mut model = HashMap::new();
            for name in &toggles {
                if let Some(id) = model.remove(name) {
                    prop_assert_eq!((roster.remove(name), roster.by_id(id)), (Some(id), None));
                } else {
                    model.insert(name, roster.next_id());
                    roster.insert(name, roster.next_id());
                }
                prop_assert!(roster.len() == model.len() && roster.id_limit() <= 6);
                for (name, id) in &model {
                    prop_assert_eq!((roster.get(name), roster.by_id(*id)), (Some(id), Some((name.as_str(), id))));
                }
            }
        }
    }
}
