//! The timeslots, wavelengths or bandwidth of one TE link. A timeslot is taken in both directions.

mod link_type;
mod sdh;

use std::collections::BTreeSet;

pub use link_type::LinkType;
use sdh::{Tree, Unit};

use super::labels::WAVEBAND;
use super::{LabelSet, Labels, Signal};

/// The port label of a transparent signal. A peer's may be anything, 0 included.
const PORT: u32 = 1;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Part {
    Sdh(Unit),
    Transparent,
    /// An ODUj, or one of its tributary slots.
    Odu(u8),
    Channel,
    /// Bytes a second. Its labels come from the node's pool.
    Bandwidth(f64),
}

/// What a signal takes on one link.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Shape {
    part: Part,
    count: usize,
    is_band: bool,
}

pub struct Space {
    link_type: LinkType,
    tree: Option<Tree>,
    /// Tributary slots, from 1; or the labels of channels, which may be any that a neighbour likes.
    slots: BTreeSet<u32>,
    /// The labels of channels whose two directions have different ones.
    second_labels: BTreeSet<u32>,
    size: u32,
    /// By a transparent signal, or an ODU of the link's own order.
    is_filled: bool,
    /// Bytes a second: reserved, and the most that can be.
    bandwidth: (f64, f64),
}

impl Shape {
    pub(super) fn is_packet(self) -> bool {
        matches!(self.part, Part::Bandwidth(_))
    }

    /// In bytes a second. It is zero for a circuit.
    pub(super) fn bandwidth(self) -> f64 {
        if let Part::Bandwidth(bytes) = self.part { bytes } else { 0.0 }
    }

    /// G.709's NMC.
    pub(super) fn components(self, link_type: LinkType) -> u16 {
        match (self.part, link_type) {
            (Part::Odu(2), LinkType::Otu(3)) => 4,
            (Part::Odu(order), LinkType::Otu(link)) => u16::from(order < link),
            _ => 0,
        }
    }
}

impl Space {
    /// `channels` is for wavelengths and ports; `bytes_per_second` for packets.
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
            bandwidth: (0.0, bytes_per_second),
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

    fn set(&mut self, part: Part, label: u32, is_taken: bool) -> bool {
        let is_empty = !matches!(part, Part::Sdh(_)) && self.load() == 0.0;
        let mut fill = |is_label: bool| {
            is_label
                && (!is_taken || is_empty)
                && std::mem::replace(&mut self.is_filled, is_taken) != is_taken
        };
        let slot = match part {
            Part::Transparent => return fill(true),
            Part::Odu(order) if self.link_type == LinkType::Otu(order) => {
                return fill(
                    label >> [0, 1, 4][usize::from(order) - 1] & [1, 7, 63][usize::from(order) - 1]
                        == 1,
                );
            }
            Part::Bandwidth(_) => return true,
            _ if self.is_filled => return false,
            Part::Sdh(unit) => {
                return self.tree.as_mut().is_some_and(|tree| tree.set(unit, label, is_taken));
            }
            Part::Odu(order) => {
                let (shift, base) = self.odu_field(order);
                (label >> shift & if shift == 4 { 63 } else { 7 }).wrapping_sub(base)
            }
            Part::Channel if is_taken => {
                return self.has_free_channel(label) && self.slots.insert(label);
            }
            Part::Channel => return self.second_labels.remove(&label) || self.slots.remove(&label),
        };
        (1..=self.size).contains(&slot)
            && if is_taken { self.slots.insert(slot) } else { self.slots.remove(&slot) }
    }

    fn is_unused(&self, label: u32) -> bool {
        !self.slots.contains(&label) && !self.second_labels.contains(&label)
    }

    fn has_free_channel(&self, label: u32) -> bool {
        self.slots.len() < self.size as usize && self.is_unused(label)
    }

    fn best(&self, part: Part, set: &LabelSet) -> Option<u32> {
        let is_allowed: &dyn Fn(u32) -> bool = &|label| set.allows(label);
        let free = (1..=self.size).filter(|slot| !self.slots.contains(slot));
        match part {
            Part::Sdh(unit) => self.tree.as_ref()?.best(unit, is_allowed),
            Part::Odu(order) if self.link_type == LinkType::Otu(order) => {
                Some(1 << self.odu_field(order).0).filter(|label| is_allowed(*label))
            }
            Part::Odu(order) => free
                .map(|slot| (slot + self.odu_field(order).1) << self.odu_field(order).0)
                .find(|label| is_allowed(*label)),
            Part::Channel => {
                free.chain(set.listed()).find(|label| is_allowed(*label) && self.is_unused(*label))
            }
            Part::Transparent | Part::Bandwidth(_) => {
                [PORT, 0].into_iter().chain(set.listed()).find(|label| is_allowed(*label))
            }
        }
    }

    /// Takes those of `labels` that are not in `held`, and adds them to it; or takes none.
    pub(super) fn claim(&mut self, shape: Shape, labels: &Labels, held: &mut Vec<u32>) -> bool {
        let units = labels.units();
        let before = held.len();
        let is_distinct = units.iter().collect::<BTreeSet<_>>().len() == units.len();
        // The two directions of a whole link may have different port numbers.
        let is_held = |label: &u32, held: &[u32]| {
            held.contains(label) || (shape.part == Part::Transparent && !held.is_empty())
        };
        // RFC 4328, section 4.1: the slots of each ODU2 in an ODU3 ascend.
        let is_in_order = shape.components(self.link_type) != 4
            || units.chunks(4).all(|slots| slots.is_sorted_by_key(|label| label >> 4 & 63));
        let is_second_direction = shape.part == Part::Channel && before >= shape.count;
        let mut take = |label: &u32| {
            if is_held(label, held) {
                return true;
            }
            let is_taken = match is_second_direction {
                true => self.is_unused(*label) && self.second_labels.insert(*label),
                false => self.set(shape.part, *label, true),
            };
            held.extend(is_taken.then_some(*label));
            is_taken
        };
        let is_taken = units.len() == shape.count
            && is_in_order
            && is_distinct
            && shape.is_band == (labels.kind == WAVEBAND)
            && units.iter().all(&mut take);
        if !is_taken {
            self.free(shape, &held.split_off(before));
        }
        is_taken
    }

    /// Chooses labels, takes them and adds them to `held`.
    pub(super) fn choose(
        &mut self,
        shape: Shape,
        set: &LabelSet,
        held: &mut Vec<u32>,
    ) -> Option<Labels> {
        if shape.is_band {
            let width = shape.count as u32;
            let fits = |start: &u32| {
                let end = start.checked_add(width - 1);
                end.is_some_and(|end| (*start..=end).all(|it| self.is_unused(it) && set.allows(it)))
            };
            let start = (1..=(self.size + 1).checked_sub(width)?).chain(set.listed()).find(fits)?;
            return Some(Labels {
                kind: WAVEBAND,
                values: vec![start, start, start + (width - 1)],
            })
            .filter(|band| self.claim(shape, band, held));
        }
        if shape.part == Part::Channel && held.len() >= shape.count {
            // The channels are ours already, and only the other direction's labels are needed.
            let unused = (1..=self.size)
                .chain(set.listed())
                .filter(|it| set.allows(*it) && self.is_unused(*it));
            let labels = Labels::new(unused.take(shape.count).collect());
            return self.claim(shape, &labels, held).then_some(labels);
        }
        let mut values = Vec::new();
        while values.len() < shape.count {
            let Some(label) =
                self.best(shape.part, set).filter(|label| self.set(shape.part, *label, true))
            else {
                self.free(shape, &values);
                return None;
            };
            values.push(label);
        }
        held.extend(&values);
        Some(Labels::new(values))
    }

    pub(super) fn free(&mut self, shape: Shape, held: &[u32]) {
        held.iter().for_each(|label| _ = self.set(shape.part, *label, false));
    }

    /// Reserves so many more bytes a second, or fewer, if there is room.
    pub(super) fn reserve(&mut self, bytes: f64) -> bool {
        let total = (self.bandwidth.0 + bytes).max(0.0);
        (total <= self.bandwidth.1).then(|| self.bandwidth.0 = total).is_some()
    }

    /// Takes the best labels for a signal, if there is room.
    pub fn allocate(&mut self, signal: &Signal) -> Option<Labels> {
        self.choose(self.link_type.shape(signal).ok()?, &LabelSet::default(), &mut Vec::new())
    }

    /// Takes these labels, if they are legal and free.
    pub fn take(&mut self, signal: &Signal, labels: &Labels) -> bool {
        self.link_type.shape(signal).is_ok_and(|shape| self.claim(shape, labels, &mut Vec::new()))
    }

    /// Frees what [`allocate`](Space::allocate) or [`take`](Space::take) took.
    pub fn release(&mut self, signal: &Signal, labels: &Labels) {
        self.link_type
            .shape(signal)
            .into_iter()
            .for_each(|shape| self.free(shape, &labels.units()));
    }

    /// The share that is in use.
    pub fn load(&self) -> f64 {
        match (&self.tree, self.link_type) {
            _ if self.is_filled => 1.0,
            (Some(tree), _) => tree.load(),
            (_, LinkType::Packet) => self.bandwidth.0 / self.bandwidth.1,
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
        marks
            .iter_mut()
            .rev()
            .filter(|mark| **mark == '.')
            .take(others)
            .for_each(|mark| *mark = '#');
        match &self.tree {
            _ if self.is_filled => vec!["all taken by one signal".to_owned()],
            Some(tree) => tree.map(),
            None if self.link_type == LinkType::Packet => Vec::new(),
            None => marks.chunks(40).map(String::from_iter).collect(),
        }
    }
}
