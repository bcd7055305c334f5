//! A worker's circuits in the order in which they came, and which of them are shed.
//!
//! Every circuit that runs is older than every circuit that is shed.

use std::collections::BTreeMap;

use plesio_dataplane::{LineId, PseudowireId};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum Circuit {
    /// One that has no pseudowire. It is still read and played.
    Line(LineId),
    Pseudowire(PseudowireId),
}

#[derive(Default)]
pub(super) struct Seniority {
    /// By rank, each with its estimated share of a core.
    running: BTreeMap<u32, (Circuit, f32)>,
    shed: BTreeMap<u32, (Circuit, f32)>,
    ranks: BTreeMap<Circuit, u32>,
    next_rank: u32,
    running_cost: f64,
}

impl Seniority {
    pub(super) fn running_cost(&self) -> f64 {
        self.running_cost
    }

    pub(super) fn shed_count(&self) -> usize {
        self.shed.len()
    }

    /// Zero, unless it runs.
    pub(super) fn cost_of(&self, circuit: Circuit) -> f64 {
        let running = self.ranks.get(&circuit).and_then(|rank| self.running.get(rank));
        running.map_or(0.0, |(_, cost)| f64::from(*cost))
    }

    /// Returns whether it may run, which it may not while older ones wait.
    pub(super) fn add(&mut self, circuit: Circuit, cost: f32) -> bool {
        let may_run = self.shed.is_empty();
        self.ranks.insert(circuit, self.next_rank);
        if may_run {
            self.running.insert(self.next_rank, (circuit, cost));
            self.running_cost += f64::from(cost);
        } else {
            self.shed.insert(self.next_rank, (circuit, cost));
        }
        self.next_rank = self.next_rank.wrapping_add(1);
        may_run
    }

    pub(super) fn remove(&mut self, circuit: Circuit) {
        let Some(rank) = self.ranks.remove(&circuit) else { return };
        self.shed.remove(&rank);
        if let Some((_, cost)) = self.running.remove(&rank) {
            self.running_cost -= f64::from(cost);
        }
    }

    /// Sheds the newest, if those that run cost more than `limit`. The oldest always runs.
    pub(super) fn shed_down_to(&mut self, limit: f64) -> Option<Circuit> {
        if self.running_cost <= limit || self.running.len() == 1 {
            return None;
        }
        let (rank, (circuit, cost)) = self.running.pop_last()?;
        self.running_cost -= f64::from(cost);
        self.shed.insert(rank, (circuit, cost));
        Some(circuit)
    }

    /// Takes back the oldest that is shed, if those that run then cost no more than `limit`.
    pub(super) fn restore_up_to(&mut self, limit: f64) -> Option<Circuit> {
        let oldest = self.shed.first_entry()?;
        let (circuit, cost) = *oldest.get();
        if self.running_cost + f64::from(cost) > limit && !self.running.is_empty() {
            return None;
        }
        self.running.insert(oldest.remove_entry().0, (circuit, cost));
        self.running_cost += f64::from(cost);
        Some(circuit)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn those_that_run_are_the_oldest(steps in prop::collection::vec((0..3u8, 0..12u32), 0..200)) {
            let mut seniority = Seniority::default();
            // In the order of their coming, each with whether it runs.
            let mut model: Vec<(Circuit, bool)> = Vec::new();
            for (action, number) in steps {
                let circuit = Circuit::Pseudowire(PseudowireId(number));
                let changed = match action {
                    0 if model.iter().any(|(other, _)| *other == circuit) => {
                        seniority.remove(circuit);
                        model.retain(|(other, _)| *other != circuit);
                        None
                    }
                    0 => {
                        model.push((circuit, seniority.add(circuit, 1.0)));
                        None
                    }
                    1 => seniority.shed_down_to(number.into()),
                    _ => seniority.restore_up_to(number.into()),
                };
                model.iter_mut().filter(|(other, _)| Some(*other) == changed).for_each(|(_, runs)| *runs = !*runs);
                let running = model.iter().take_while(|(_, runs)| *runs).count();
                prop_assert!(model[running..].iter().all(|(_, runs)| !runs));
                prop_assert_eq!((seniority.running_cost(), seniority.shed_count()), (running as f64, model.len() - running));
                prop_assert!(action != 1 || changed.is_none() || running > 0);
            }
        }
    }
}
