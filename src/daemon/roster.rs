//! Entries that the config knows by name, and the workers by a small number.

use std::collections::HashMap;
use std::ops::Index;
use std::rc::Rc;

pub(super) struct Roster<T> {
    entries: Vec<Option<(Rc<str>, T)>>,
    ids: HashMap<Rc<str>, u32>,
    free: Vec<u32>,
}

impl<T> Roster<T> {
    pub(super) fn new() -> Roster<T> {
        Roster { entries: Vec::new(), ids: HashMap::new(), free: Vec::new() }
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

    pub(super) fn insert(&mut self, name: &str, entry: T) -> &mut T {
        let id = self.next_id();
        let name = Rc::<str>::from(name);
        if self.free.pop().is_none() {
            self.entries.push(None);
        }
        self.ids.insert(name.clone(), id);
        &mut self.entries[id as usize].insert((name, entry)).1
    }

    pub(super) fn remove(&mut self, name: &str) -> Option<T> {
        let id = self.ids.remove(name)?;
        self.free.push(id);
        Some(self.entries[id as usize].take()?.1)
    }

    pub(super) fn id_of(&self, name: &str) -> Option<u32> {
        self.ids.get(name).copied()
    }

    pub(super) fn get(&self, name: &str) -> Option<&T> {
        Some(self.by_id(*self.ids.get(name)?)?.1)
    }

    pub(super) fn get_mut(&mut self, name: &str) -> Option<&mut T> {
        Some(self.by_id_mut(*self.ids.get(name)?)?.1)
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
