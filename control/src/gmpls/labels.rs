//! Generalized labels, and sets of them (RFC 3471, section 3).

use plesio_dataplane::Label;
use serde::Serialize;

/// RSVP's C-Types for the three kinds of label.
pub(super) const PLAIN: u8 = 1;
pub(super) const GENERALIZED: u8 = 2;
pub(super) const WAVEBAND: u8 = 3;
const MOST_LABELS_TRIED: usize = 4096;

/// One value for each component of a signal; or a waveband's id, start and end.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(transparent)]
pub struct Labels {
    #[serde(skip)]
    pub(super) kind: u8,
    pub values: Vec<u32>,
}

impl Labels {
    pub fn new(values: Vec<u32>) -> Labels {
        Labels { kind: GENERALIZED, values }
    }

    pub(super) fn implicit_null() -> Labels {
        Labels { kind: PLAIN, values: vec![Label::IMPLICIT_NULL.value()] }
    }

    /// The labels that it takes up. A band is cut off where no link has so many.
    pub(super) fn units(&self) -> Vec<u32> {
        match (self.kind, &self.values[..]) {
            (WAVEBAND, &[_, start, end]) => (start.min(end)..=start.max(end)).take(1025).collect(),
            _ => self.values.clone(),
        }
    }

    pub(super) fn band(&self) -> Option<u32> {
        (self.kind == WAVEBAND).then(|| self.units().len() as u32)
    }
}

/// Without an inclusive part, all is allowed that is not excluded.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct LabelSet {
    /// Each action, 0 to 3, with its labels.
    pub(super) parts: Vec<(u8, Vec<u32>)>,
}

impl LabelSet {
    pub fn of(labels: Vec<u32>) -> LabelSet {
        LabelSet { parts: Vec::from_iter((!labels.is_empty()).then_some((0, labels))) }
    }

    pub(super) fn is_well_formed(&self) -> bool {
        self.parts.iter().all(|(action, labels)| *action < 2 || (*action < 4 && labels.len() == 2))
    }

    pub fn allows(&self, label: u32) -> bool {
        let has = |(action, labels): &(u8, Vec<u32>)| match labels[..] {
            // A range that ends in zero has no end.
            [first, last] if *action >= 2 => first <= label && (label <= last || last == 0),
            _ => labels.contains(&label),
        };
        let mut inclusive = self.parts.iter().filter(|(action, _)| action % 2 == 0).peekable();
        (inclusive.peek().is_none() || inclusive.any(has))
            && !self.parts.iter().filter(|(action, _)| action % 2 == 1).any(has)
    }

    /// Those that it names and allows, as far as it is worth looking.
    pub(super) fn listed(&self) -> impl Iterator<Item = u32> {
        let named = self.parts.iter().flat_map(|(action, labels)| match (action, &labels[..]) {
            (0, _) => labels.clone(),
            (2, &[first, _]) => (first..=u32::MAX).take(MOST_LABELS_TRIED).collect(),
            _ => Vec::new(),
        });
        named.take(MOST_LABELS_TRIED).filter(|label| self.allows(*label))
    }

    /// Those that it allows just after the ones that it excludes.
    pub(super) fn after_excluded(&self) -> impl Iterator<Item = u32> {
        let excluded = self.parts.iter().filter(|(action, _)| action % 2 == 1);
        let ends = excluded.flat_map(|(_, labels)| labels).copied();
        let after = ends.flat_map(|end| (end..u32::MAX).skip(1).take(MOST_LABELS_TRIED / 16));
        after.take(MOST_LABELS_TRIED).filter(|label| self.allows(*label))
    }

    pub(super) fn excluding(mut self, labels: Vec<u32>) -> LabelSet {
        self.parts.push((1, labels));
        self
    }
}
