//! Generalized labels, and sets of them (RFC 3471, section 3).

use plesio_dataplane::Label;
use serde::Serialize;

/// RSVP's C-Types for the three kinds of label.
pub(super) const PLAIN: u8 = 1;
pub(super) const GENERALIZED: u8 = 2;
pub(super) const WAVEBAND: u8 = 3;
/// Bounds the search of a label set, whose ranges can be huge.
const MOST_LABELS_TRIED: usize = 4096;

/// The actions of a Label Set (RFC 3471, section 3.5.1).
const INCLUSIVE_LIST: u8 = 0;
const EXCLUSIVE_LIST: u8 = 1;
const INCLUSIVE_RANGE: u8 = 2;
const EXCLUSIVE_RANGE: u8 = 3;

fn is_exclusive(action: u8) -> bool {
    action % 2 == 1
}

/// A generalized label (RFC 3471, section 3.2): an LSP's place on one link, in one direction.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(transparent)]
pub struct Labels {
    #[serde(skip)]
    pub(super) kind: u8,
    /// One value for each component of the signal; or a waveband's id, start and end.
    pub values: Vec<u32>,
}

impl Labels {
    /// A generalized label that is not a waveband.
    pub fn new(values: Vec<u32>) -> Labels {
        Labels { kind: GENERALIZED, values }
    }

    pub(super) fn implicit_null() -> Labels {
        Labels { kind: PLAIN, values: vec![Label::IMPLICIT_NULL.value()] }
    }

    /// The single labels that it occupies. A waveband is cut off just beyond the widest that a link
    /// can have.
    pub(super) fn units(&self) -> Vec<u32> {
        match (self.kind, &self.values[..]) {
            (WAVEBAND, &[_, start, end]) => (start.min(end)..=start.max(end)).take(1025).collect(),
            _ => self.values.clone(),
        }
    }

    /// The number of wavelengths, if it is a waveband.
    pub(super) fn band(&self) -> Option<u32> {
        (self.kind == WAVEBAND).then(|| self.units().len() as u32)
    }
}

/// The labels that a downstream node may choose from (RFC 3471, section 3.5).
///
/// Without an inclusive list or range, it allows every label that is not excluded.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct LabelSet {
    /// Each action, with its list of labels or the two ends of its range.
    pub(super) parts: Vec<(u8, Vec<u32>)>,
}

impl LabelSet {
    /// An inclusive list. If `labels` is empty, the set allows every label.
    pub fn of(labels: Vec<u32>) -> LabelSet {
        LabelSet { parts: Vec::from_iter((!labels.is_empty()).then_some((INCLUSIVE_LIST, labels))) }
    }

    pub(super) fn is_well_formed(&self) -> bool {
        self.parts.iter().all(|(action, labels)| match *action {
            INCLUSIVE_LIST | EXCLUSIVE_LIST => true,
            INCLUSIVE_RANGE | EXCLUSIVE_RANGE => labels.len() == 2,
            _ => false,
        })
    }

    /// Whether it includes no labels by name, and at most excludes some.
    pub(super) fn only_excludes(&self) -> bool {
        self.parts.iter().all(|(action, _)| is_exclusive(*action))
    }

    /// Whether a downstream node may choose this label.
    pub fn allows(&self, label: u32) -> bool {
        let has = |(action, labels): &(u8, Vec<u32>)| match labels[..] {
            // A range that ends in zero has no end.
            [first, last] if *action >= INCLUSIVE_RANGE => {
                first <= label && (label <= last || last == 0)
            }
            _ => labels.contains(&label),
        };
        let is_included = self.parts.iter().filter(|(action, _)| !is_exclusive(*action)).any(has);
        let is_excluded = self.parts.iter().filter(|(action, _)| is_exclusive(*action)).any(has);
        (is_included || self.only_excludes()) && !is_excluded
    }

    /// The allowed labels of its inclusive lists and ranges, up to a limit.
    pub(super) fn listed(&self) -> impl Iterator<Item = u32> {
        let named = self.parts.iter().flat_map(|(action, labels)| match (*action, &labels[..]) {
            (INCLUSIVE_LIST, _) => labels.clone(),
            (INCLUSIVE_RANGE, &[first, _]) => (first..=u32::MAX).take(MOST_LABELS_TRIED).collect(),
            _ => Vec::new(),
        });
        named.take(MOST_LABELS_TRIED).filter(|label| self.allows(*label))
    }

    /// Allowed labels that come just after excluded ones, up to a limit.
    pub(super) fn after_excluded(&self) -> impl Iterator<Item = u32> {
        let excluded = self.parts.iter().filter(|(action, _)| is_exclusive(*action));
        let ends = excluded.flat_map(|(_, labels)| labels).copied();
        let after = ends.flat_map(|end| (end..u32::MAX).skip(1).take(MOST_LABELS_TRIED / 16));
        after.take(MOST_LABELS_TRIED).filter(|label| self.allows(*label))
    }

    pub(super) fn excluding(mut self, labels: Vec<u32>) -> LabelSet {
        self.parts.push((EXCLUSIVE_LIST, labels));
        self
    }
}
