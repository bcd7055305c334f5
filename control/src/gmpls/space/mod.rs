//! The timeslots, wavelengths or bandwidth of one TE link. A timeslot is taken in both directions.

mod link_type;
mod sdh;

use std::collections::BTreeSet;

pub(super) use link_type::Footprint;
pub use link_type::LinkType;
use link_type::Resource;
use sdh::Tree;

use super::labels::WAVEBAND;
use super::{LabelSet, Labels, Signal};

/// The port label of a transparent signal. A peer's may be anything, 0 included.
const PORT: u32 = 1;

/// The label space of one TE link: which of its timeslots, wavelengths or bandwidth are in use.
pub struct Space {
    link_type: LinkType,
    /// `None` unless the link is SONET/SDH.
    tree: Option<Tree>,
    /// The tributary slots in use, numbered from 1; or the labels of the channels in use, which a
    /// neighbour may number as it likes.
    slots: BTreeSet<u32>,
    /// Where a channel's two directions have different labels, the second one. It uses up no more
    /// of the link.
    second_labels: BTreeSet<u32>,
    /// How many tributary slots or channels the link has.
    size: u32,
    /// One signal has the whole link: a transparent one, or an ODU of the link's own order.
    is_filled: bool,
    /// In bytes a second.
    reserved_bandwidth: f64,
    max_bandwidth: f64,
}

impl Space {
    /// An unused link. `channels` counts only for wavelengths and ports, and `bytes_per_second`
    /// only for packets.
    pub fn new(link_type: LinkType, channels: u32, bytes_per_second: f64) -> Space {
        let size =
            if let LinkType::Otu(order) = link_type { 1 << (2 * (order - 1)) } else { channels };
        Space {
            link_type,
            tree: link_type.root().map(Tree::new),
            slots: BTreeSet::new(),
            second_labels: BTreeSet::new(),
            size,
            is_filled: false,
            reserved_bandwidth: 0.0,
            max_bandwidth: bytes_per_second,
        }
    }

    /// Where an ODU's field starts in a label, and the field's value for slot 0 (RFC 4328, section 4.1).
    fn odu_field(&self, order: u8) -> (u32, u32) {
        let shift = match self.link_type {
            LinkType::Otu(3) => 4,
            LinkType::Otu(2) => 1,
            _ => 0,
        };
        (shift, if order == 2 { 17 } else { 1 })
    }

    /// Takes or frees one label. Returns whether that could be done.
    fn set(&mut self, resource: Resource, label: u32, is_taken: bool) -> bool {
        let slot = match resource {
            Resource::Transparent => return self.set_filled(is_taken),
            Resource::Odu(order) if self.link_type == LinkType::Otu(order) => {
                // The label's field for this order is 1 when the ODU is not multiplexed.
                let shift = [0, 1, 4][usize::from(order) - 1];
                let mask = [1, 7, 63][usize::from(order) - 1];
                if label >> shift & mask != 1 {
                    return false;
                }
                return self.set_filled(is_taken);
            }
            Resource::Bandwidth(_) => return true,
            _ if self.is_filled => return false,
            Resource::Sdh(unit) => {
                let Some(tree) = &mut self.tree else { return false };
                return tree.set(unit, label, is_taken);
            }
            Resource::Odu(order) => {
                let (shift, base) = self.odu_field(order);
                let mask = if shift == 4 { 63 } else { 7 };
                (label >> shift & mask).wrapping_sub(base)
            }
            Resource::Channel if is_taken => {
                if !self.has_free_channel(label) {
                    return false;
                }
                return self.slots.insert(label);
            }
            Resource::Channel if self.second_labels.contains(&label) => {
                return self.second_labels.remove(&label);
            }
            Resource::Channel => return self.slots.remove(&label),
        };
        if !(1..=self.size).contains(&slot) {
            return false;
        }
        if is_taken { self.slots.insert(slot) } else { self.slots.remove(&slot) }
    }

    /// Takes or frees the whole link. Returns whether that could be done.
    fn set_filled(&mut self, is_taken: bool) -> bool {
        if self.is_filled == is_taken || (is_taken && self.load() != 0.0) {
            return false;
        }
        self.is_filled = is_taken;
        true
    }

    fn is_unused(&self, label: u32) -> bool {
        !self.slots.contains(&label) && !self.second_labels.contains(&label)
    }

    fn has_free_channel(&self, label: u32) -> bool {
        self.slots.len() < self.size as usize && self.is_unused(label)
    }

    fn best(&self, resource: Resource, set: &LabelSet) -> Option<u32> {
        let is_allowed: &dyn Fn(u32) -> bool = &|label| set.allows(label);
        let free = (1..=self.size).filter(|slot| !self.slots.contains(slot));
        match resource {
            Resource::Sdh(unit) => self.tree.as_ref()?.best(unit, is_allowed),
            Resource::Odu(order) if self.link_type == LinkType::Otu(order) => {
                Some(1 << self.odu_field(order).0).filter(|label| is_allowed(*label))
            }
            Resource::Odu(order) => free
                .map(|slot| (slot + self.odu_field(order).1) << self.odu_field(order).0)
                .find(|label| is_allowed(*label)),
            Resource::Channel => {
                free.chain(set.listed()).find(|label| is_allowed(*label) && self.is_unused(*label))
            }
            Resource::Transparent | Resource::Bandwidth(_) => {
                [PORT, 0].into_iter().chain(set.listed()).find(|label| is_allowed(*label))
            }
        }
    }

    /// Takes those of `labels` that are not already in `held`, and adds them to it. If any can't be
    /// had, it takes none and returns false.
    pub(super) fn claim(
        &mut self,
        footprint: Footprint,
        labels: &Labels,
        held: &mut Vec<u32>,
    ) -> bool {
        let units = labels.units();
        let before = held.len();
        let is_distinct = units.iter().collect::<BTreeSet<_>>().len() == units.len();
        // The two directions of a whole link may have different port numbers.
        let is_held = |label: &u32, held: &[u32]| {
            held.contains(label)
                || (footprint.resource == Resource::Transparent && !held.is_empty())
        };
        // RFC 4328, section 4.1: the slots of each ODU2 in an ODU3 ascend.
        let is_in_order = footprint.nmc(self.link_type) != 4
            || units.chunks(4).all(|slots| slots.is_sorted_by_key(|label| label >> 4 & 63));
        let is_second_direction =
            footprint.resource == Resource::Channel && before >= footprint.count;
        let is_legal = units.len() == footprint.count
            && is_in_order
            && is_distinct
            && footprint.is_band == (labels.kind == WAVEBAND);
        if !is_legal {
            return false;
        }
        for label in units {
            if is_held(&label, held) {
                continue;
            }
            let is_taken = if is_second_direction {
                self.take_second_label(label)
            } else {
                self.set(footprint.resource, label, true)
            };
            if !is_taken {
                let taken_so_far = held.split_off(before);
                self.free(footprint, &taken_so_far);
                return false;
            }
            held.push(label);
        }
        true
    }

    fn take_second_label(&mut self, label: u32) -> bool {
        if !self.is_unused(label) {
            return false;
        }
        self.second_labels.insert(label)
    }

    /// Chooses labels, takes them and adds them to `held`.
    pub(super) fn choose(
        &mut self,
        footprint: Footprint,
        set: &LabelSet,
        held: &mut Vec<u32>,
    ) -> Option<Labels> {
        if footprint.is_band {
            let width = footprint.count as u32;
            let fits = |start: &u32| {
                let end = start.checked_add(width - 1);
                end.is_some_and(|end| (*start..=end).all(|it| self.is_unused(it) && set.allows(it)))
            };
            let start = (1..=(self.size + 1).checked_sub(width)?).chain(set.listed()).find(fits)?;
            let band = Labels { kind: WAVEBAND, values: vec![start, start, start + (width - 1)] };
            let is_taken = self.claim(footprint, &band, held);
            return is_taken.then_some(band);
        }
        if footprint.resource == Resource::Channel && held.len() >= footprint.count {
            // The channels are ours already, and only the other direction's labels are needed.
            let unused = (1..=self.size)
                .chain(set.listed())
                .filter(|it| set.allows(*it) && self.is_unused(*it));
            let labels = Labels::new(unused.take(footprint.count).collect());
            let is_taken = self.claim(footprint, &labels, held);
            return is_taken.then_some(labels);
        }
        let mut values = Vec::new();
        while values.len() < footprint.count {
            let Some(label) = self.take_best(footprint.resource, set) else {
                self.free(footprint, &values);
                return None;
            };
            values.push(label);
        }
        held.extend(&values);
        Some(Labels::new(values))
    }

    fn take_best(&mut self, resource: Resource, set: &LabelSet) -> Option<u32> {
        let label = self.best(resource, set)?;
        let is_taken = self.set(resource, label, true);
        is_taken.then_some(label)
    }

    pub(super) fn free(&mut self, footprint: Footprint, held: &[u32]) {
        for label in held {
            self.set(footprint.resource, *label, false);
        }
    }

    /// Changes the reserved bandwidth by so many bytes a second. Returns false if there is no room.
    pub(super) fn reserve(&mut self, bytes: f64) -> bool {
        let total = (self.reserved_bandwidth + bytes).max(0.0);
        let has_room = total <= self.max_bandwidth;
        if has_room {
            self.reserved_bandwidth = total;
        }
        has_room
    }

    /// Takes the best labels for a signal, if there is room.
    pub fn allocate(&mut self, signal: &Signal) -> Option<Labels> {
        self.choose(self.link_type.footprint(signal).ok()?, &LabelSet::default(), &mut Vec::new())
    }

    /// Takes these labels, if they are legal and free.
    pub fn take(&mut self, signal: &Signal, labels: &Labels) -> bool {
        let Ok(footprint) = self.link_type.footprint(signal) else { return false };
        self.claim(footprint, labels, &mut Vec::new())
    }

    /// Frees what [`allocate`](Space::allocate) or [`take`](Space::take) took.
    pub fn release(&mut self, signal: &Signal, labels: &Labels) {
        if let Ok(footprint) = self.link_type.footprint(signal) {
            self.free(footprint, &labels.units());
        }
    }

    /// The share of the link that is in use, from 0 to 1.
    pub fn load(&self) -> f64 {
        match (&self.tree, self.link_type) {
            _ if self.is_filled => 1.0,
            (Some(tree), _) => tree.load(),
            (_, LinkType::Packet) => self.reserved_bandwidth / self.max_bandwidth,
            _ => self.slots.len() as f64 / f64::from(self.size),
        }
    }

    /// Rows of `#` for what is used and `.` for what is free.
    pub fn map(&self) -> Vec<String> {
        let mut marks: Vec<char> = (1..=self.size)
            .map(|slot| if self.slots.contains(&slot) { '#' } else { '.' })
            .collect();
        // Channels that a neighbour has numbered otherwise are shown from the end.
        let others = self.slots.iter().filter(|slot| !(1..=self.size).contains(*slot)).count();
        for mark in marks.iter_mut().rev().filter(|mark| **mark == '.').take(others) {
            *mark = '#';
        }
        match &self.tree {
            _ if self.is_filled => vec!["all taken by one signal".to_owned()],
            Some(tree) => tree.map(),
            None if self.link_type == LinkType::Packet => Vec::new(),
            None => marks.chunks(40).map(String::from_iter).collect(),
        }
    }
}
