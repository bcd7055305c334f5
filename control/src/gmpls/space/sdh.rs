//! The SONET/SDH multiplex tree, and its SUKLM labels (RFC 4606, section 3).

use std::ops::RangeInclusive;

use crate::gmpls::signal::{VC_3, VC_3_VIA_AU_3, VC_4, is_sdh_width};

const VT_3: u8 = 3;

/// The top of a link's multiplex tree.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Root {
    /// This many AUG-1s, or STS-3s.
    Augs { count: u16, is_sonet: bool },
    /// A VC-4 LSP: K, L and M alone count.
    Vc4,
    /// An STM-0, or a VC-3 LSP: L and M alone count.
    Vc3 { is_sonet: bool },
}

/// One elementary or contiguously concatenated signal.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Unit {
    pub signal_type: u8,
    /// The VC-4s that it spans, if it is of that type.
    pub width: u16,
}

/// A TUG-2, or VT group. It holds one type of tributary at a time.
#[derive(Clone, Copy, Default)]
struct Group {
    signal_type: u8,
    /// A bit for each value of M.
    used: u16,
}

/// A third of an AUG-1: an AU-3 or STS-1, or a TUG-3 of its VC-4.
#[derive(Clone, Copy, Default)]
struct Third {
    /// A VC-3 fills it.
    is_whole: bool,
    groups: [Group; 7],
}

/// An AUG-1, or STS-3.
#[derive(Clone, Copy, Default)]
struct Aug {
    /// How much is in use, in twelfths of a group, so that every tributary is a whole number.
    load: u8,
    /// A VC-4 fills it.
    is_whole: bool,
    /// Whether its thirds are AU-3s, and not the TUG-3s of a VC-4. It means nothing while the load
    /// is zero.
    has_au3: bool,
    thirds: [Third; 3],
}

const THIRD_LOAD: u8 = 7 * 12;

/// A position in the tree. All but `m` count from 0.
#[derive(Clone, Copy)]
struct Position {
    aug: usize,
    has_au3: bool,
    third: usize,
    group: usize,
    m: u32,
}

pub(super) struct Tree {
    root: Root,
    augs: Vec<Aug>,
}

/// The values of M for a low-order signal.
fn tributaries(signal_type: u8) -> RangeInclusive<u32> {
    [6..=9, 3..=5, 1..=2, 0..=0][usize::from(signal_type - 1)].clone()
}

impl Third {
    fn is_empty(&self) -> bool {
        !self.is_whole && self.groups.iter().all(|group| group.used == 0)
    }
}

impl Unit {
    fn is_low_order(self) -> bool {
        self.signal_type < VC_3
    }
}

impl Tree {
    pub(super) fn new(root: Root) -> Tree {
        Tree {
            root,
            augs: vec![
                Aug::default();
                if let Root::Augs { count, .. } = root { count.into() } else { 1 }
            ],
        }
    }

    pub(super) fn supports(root: Root, unit: Unit) -> bool {
        match (root, unit.signal_type) {
            (Root::Augs { is_sonet, .. } | Root::Vc3 { is_sonet }, VT_3) => is_sonet,
            (Root::Augs { count, .. }, VC_4) => unit.width <= count,
            (Root::Vc4, VT_3 | VC_3_VIA_AU_3) => false,
            (_, signal_type) => matches!(signal_type, 1..=VC_3 | VC_3_VIA_AU_3),
        }
    }

    /// The position that a label names, or `None` if it is not legal. Fields that mean nothing for
    /// this signal on this link are ignored.
    fn locate(&self, unit: Unit, label: u32) -> Option<Position> {
        let [s, u, k, l, m] =
            [label >> 16, label >> 12 & 0xF, label >> 8 & 0xF, label >> 4 & 0xF, label & 0xF];
        let (aug, has_au3, third) = match self.root {
            Root::Vc3 { .. } => (0, true, 1),
            Root::Vc4 => (0, false, k),
            Root::Augs { is_sonet, .. } => (
                s.checked_sub(1)? as usize,
                is_sonet || u != 0,
                if is_sonet || u != 0 { u } else { k },
            ),
        };
        if unit.signal_type == VC_4 {
            let width = usize::from(unit.width);
            // The sizes that only SONET has may start at any STS-3.
            let is_aligned = aug % width == 0 || !is_sdh_width(unit.width);
            return (is_aligned && aug + width <= self.augs.len()).then_some(Position {
                aug,
                has_au3: false,
                third: 0,
                group: 0,
                m: 0,
            });
        }
        let (l, m) = if unit.is_low_order() {
            (l, if tributaries(unit.signal_type) == (0..=0) { 0 } else { m })
        } else {
            (1, 0)
        };
        let is_in_range = aug < self.augs.len() && (1..=3).contains(&third) && (1..=7).contains(&l);
        let suits = if unit.is_low_order() {
            tributaries(unit.signal_type).contains(&m)
        } else {
            has_au3 || unit.signal_type == VC_3
        };
        (is_in_range && suits).then(|| Position {
            aug,
            has_au3,
            third: third as usize - 1,
            group: l as usize - 1,
            m,
        })
    }

    /// How much free space the signal would break up there: 0 for none, 1 for an empty group, and 2
    /// for an empty third. `None` if it does not fit.
    fn cost(&self, unit: Unit, position: Position) -> Option<u8> {
        let aug = &self.augs[position.aug];
        if unit.signal_type == VC_4 {
            return self.augs[position.aug..][..unit.width.into()]
                .iter()
                .all(|aug| aug.load == 0)
                .then_some(0);
        }
        let third = &aug.thirds[position.third];
        let group = aug.thirds[position.third].groups[position.group];
        let has_other_branch = aug.load > 0 && aug.has_au3 != position.has_au3;
        if aug.is_whole || third.is_whole || has_other_branch {
            return None;
        }
        if !unit.is_low_order() {
            return third.is_empty().then_some(0);
        }
        if group.used != 0 {
            let is_free = group.used >> position.m & 1 == 0;
            return (group.signal_type == unit.signal_type && is_free).then_some(0);
        }
        Some(1 + u8::from(third.is_empty()))
    }

    /// Takes or frees a place. Returns false, and changes nothing, if it can't be taken.
    pub(super) fn set(&mut self, unit: Unit, label: u32, is_taken: bool) -> bool {
        let Some(position) = self
            .locate(unit, label)
            .filter(|position| !is_taken || self.cost(unit, *position).is_some())
        else {
            return false;
        };
        if unit.signal_type == VC_4 {
            self.augs[position.aug..][..unit.width.into()].fill(Aug {
                load: if is_taken { 3 * THIRD_LOAD } else { 0 },
                is_whole: is_taken,
                ..Aug::default()
            });
            return true;
        }
        let aug = &mut self.augs[position.aug];
        let load = if unit.is_low_order() {
            12 / tributaries(unit.signal_type).count() as u8
        } else {
            THIRD_LOAD
        };
        aug.load = if is_taken { aug.load + load } else { aug.load - load };
        aug.has_au3 = position.has_au3;
        let third = &mut aug.thirds[position.third];
        if unit.is_low_order() {
            third.groups[position.group] = Group {
                signal_type: unit.signal_type,
                used: third.groups[position.group].used ^ 1 << position.m,
            };
        } else {
            third.is_whole = is_taken;
        }
        true
    }

    /// Every label that the signal could have in an AUG, by the usual branch first.
    fn labels(&self, unit: Unit, aug: usize) -> impl Iterator<Item = u32> + use<> {
        let s = (aug as u32 + 1) << 16;
        let by_u = [1, 2, 3].map(|u| s | u << 12);
        let by_k = [1, 2, 3].map(|k| s | k << 8);
        let thirds = match self.root {
            _ if unit.signal_type == VC_4 => vec![s],
            Root::Vc3 { .. } => vec![0],
            Root::Vc4 => by_k.map(|label| label & 0xFFFF).into(),
            Root::Augs { is_sonet: true, .. } => by_u.into(),
            Root::Augs { .. } => [by_k, by_u].concat(),
        };
        let (groups, ms) = if unit.is_low_order() {
            (1..=7, tributaries(unit.signal_type))
        } else {
            (0..=0, 0..=0)
        };
        thirds
            .into_iter()
            .flat_map(move |third| groups.clone().map(move |l| third | l << 4))
            .flat_map(move |group| ms.clone().map(move |m| group | m))
    }

    /// The free label that breaks up the least, so that large signals stay possible.
    pub(super) fn best(&self, unit: Unit, is_allowed: &dyn Fn(u32) -> bool) -> Option<u32> {
        let in_aug = |aug: usize| {
            self.labels(unit, aug)
                .filter(|label| is_allowed(*label))
                .filter_map(|label| Some((self.cost(unit, self.locate(unit, label)?)?, label)))
        };
        let started = (0..self.augs.len()).filter(|aug| {
            unit.signal_type != VC_4 && (1..3 * THIRD_LOAD).contains(&self.augs[*aug].load)
        });
        if let Some((_, label)) = started.flat_map(in_aug).min_by_key(|(cost, _)| *cost) {
            return Some(label);
        }
        // The size of the largest free block of 4, 16, 64 or 256 that each AUG is in.
        let mut blocks = vec![1; self.augs.len()];
        for width in [4, 16, 64, 256] {
            let free = self
                .augs
                .chunks_exact(width)
                .zip(blocks.chunks_exact_mut(width))
                .filter(|(augs, _)| augs.iter().all(|aug| aug.load == 0));
            for (_, blocks) in free {
                blocks.fill(width);
            }
        }
        let mut empty: Vec<usize> =
            (0..self.augs.len()).filter(|aug| self.augs[*aug].load == 0).collect();
        empty.sort_by_key(|aug| blocks[*aug]);
        empty.into_iter().find_map(|aug| in_aug(aug).next()).map(|(_, label)| label)
    }

    /// A row for each AUG: a character for each tributary of each group.
    pub(super) fn map(&self) -> Vec<String> {
        let group = |group: &Group| match group.used {
            0 => "-".to_owned(),
            used => tributaries(group.signal_type)
                .map(|m| if used >> m & 1 != 0 { '#' } else { '.' })
                .collect(),
        };
        let third = |third: &Third| {
            if third.is_whole {
                "VC-3".to_owned()
            } else if third.is_empty() {
                "free".to_owned()
            } else {
                third.groups.iter().map(group).collect::<Vec<_>>().join(" ")
            }
        };
        let row = |(aug, s): (&Aug, usize)| match self.root {
            Root::Vc3 { .. } => third(&aug.thirds[0]),
            _ if aug.load == 0 || aug.is_whole => {
                format!("S={s} {}", if aug.is_whole { "VC-4" } else { "free" })
            }
            _ => format!(
                "S={s} {}: {}",
                if aug.has_au3 { "U" } else { "K" },
                aug.thirds.iter().map(third).collect::<Vec<_>>().join(" | ")
            ),
        };
        self.augs.iter().zip(1..).map(row).collect()
    }

    pub(super) fn load(&self) -> f64 {
        let thirds = if matches!(self.root, Root::Vc3 { .. }) { 1 } else { 3 * self.augs.len() };
        self.augs.iter().map(|aug| f64::from(aug.load)).sum::<f64>()
            / (thirds * usize::from(THIRD_LOAD)) as f64
    }
}
