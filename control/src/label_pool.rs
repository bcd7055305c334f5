//! The labels that this PE gives out.

use std::collections::HashSet;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use plesio_dataplane::Label;

/// Lower labels are left for static pseudowires.
const FIRST: u32 = 32_768;

/// Goes round the whole range, so that a label is used again only a million labels later.
pub struct LabelPool(Arc<Mutex<Labels>>);

struct Labels {
    taken: HashSet<Label>,
    next: u32,
}

impl Default for LabelPool {
    fn default() -> LabelPool {
        LabelPool(Arc::new(Mutex::new(Labels { taken: HashSet::new(), next: FIRST })))
    }
}

impl LabelPool {
    /// Another handle on the same labels, so that each protocol can have one.
    pub fn share(&self) -> LabelPool {
        LabelPool(self.0.clone())
    }

    fn labels(&self) -> MutexGuard<'_, Labels> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// None if every label is taken.
    pub fn allocate(&mut self) -> Option<Label> {
        let Labels { taken, next } = &mut *self.labels();
        let mut round = (*next..=Label::MAX.value()).chain(FIRST..*next).filter_map(Label::new);
        let label = round.find(|label| taken.insert(*label))?;
        *next = label.value() + 1;
        Some(label)
    }

    /// Keeps a static label out of the pool.
    pub fn reserve(&mut self, label: Label) {
        self.labels().taken.insert(label);
    }

    /// Whether it has been allocated or reserved.
    pub fn is_taken(&self, label: Label) -> bool {
        self.labels().taken.contains(&label)
    }

    /// Gives back a label that was allocated or reserved.
    pub fn release(&mut self, label: Label) {
        self.labels().taken.remove(&label);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_released_label_comes_back_last_and_a_reserved_one_never() {
        let mut pool = LabelPool::default();
        pool.share().reserve(Label::MAX);
        let first = pool.allocate().unwrap();
        pool.release(first);
        let rest: Vec<_> = std::iter::from_fn(|| pool.allocate()).collect();
        assert_eq!((rest.last(), rest.len() as u32), (Some(&first), Label::MAX.value() - FIRST));
    }
}
