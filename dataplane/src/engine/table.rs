//! Values by a small number. Each has a box, so that it never moves: copying thousands would keep
//! the circuits waiting. The boxes also tell where a value is without touching it.

pub(super) struct Table<T>(Vec<Option<Box<T>>>);

impl<T> Table<T> {
    pub(super) fn new() -> Table<T> {
        Table(Vec::new())
    }

    #[inline(always)]
    pub(super) fn get(&self, id: u32) -> Option<&T> {
        self.0.get(id as usize)?.as_deref()
    }

    #[inline(always)]
    pub(super) fn get_mut(&mut self, id: u32) -> Option<&mut T> {
        self.0.get_mut(id as usize)?.as_deref_mut()
    }

    pub(super) fn insert(&mut self, id: u32, value: T) {
        let len = self.0.len().max(id as usize + 1);
        self.0.resize_with(len, || None);
        self.0[id as usize] = Some(Box::new(value));
    }

    pub(super) fn remove(&mut self, id: u32) -> Option<T> {
        self.0.get_mut(id as usize)?.take().map(|value| *value)
    }
}
