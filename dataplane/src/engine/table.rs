//! Values by a small number. It grows a chunk at a time, so that a value never moves: copying
//! thousands would keep the circuits waiting.

const CHUNK: usize = 64;

pub(super) struct Table<T>(Vec<Box<[Option<T>; CHUNK]>>);

impl<T> Table<T> {
    pub(super) fn new() -> Table<T> {
        Table(Vec::new())
    }

    /// Where the value would be, found without touching it.
    #[inline(always)]
    pub(super) fn place(&self, id: u32) -> Option<&Option<T>> {
        Some(&self.0.get(id as usize / CHUNK)?[id as usize % CHUNK])
    }

    #[inline(always)]
    fn place_mut(&mut self, id: u32) -> Option<&mut Option<T>> {
        Some(&mut self.0.get_mut(id as usize / CHUNK)?[id as usize % CHUNK])
    }

    #[inline(always)]
    pub(super) fn get(&self, id: u32) -> Option<&T> {
        self.place(id)?.as_ref()
    }

    #[inline(always)]
    pub(super) fn get_mut(&mut self, id: u32) -> Option<&mut T> {
        self.place_mut(id)?.as_mut()
    }

    pub(super) fn insert(&mut self, id: u32, value: T) {
        let chunks = self.0.len().max(id as usize / CHUNK + 1);
        self.0.resize_with(chunks, || Box::new([const { None }; CHUNK]));
        self.0[id as usize / CHUNK][id as usize % CHUNK] = Some(value);
    }

    pub(super) fn remove(&mut self, id: u32) -> Option<T> {
        self.place_mut(id)?.take()
    }
}
