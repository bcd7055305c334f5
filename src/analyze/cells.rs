//! Finds a bundle's frames in structured AAL1 cells (RFC 5087, appendix B).

use plesio_dataplane::CasFraming;

use super::guess::CELL_LEN;

/// A pointer with a greater offset marks no start of a structure.
const MAX_OFFSET: usize = 93;

pub(super) struct Structures {
    /// The bytes of a structure, with its CAS bits.
    len: usize,
    /// The same, without them.
    data_len: usize,
    pending: Vec<u8>,
    missing_cells: usize,
    pub is_aligned: bool,
}

impl Structures {
    pub(super) fn new(timeslots: usize, cas: Option<CasFraming>) -> Structures {
        let data_len = timeslots * cas.map_or(1, CasFraming::frames);
        let len = data_len + cas.map_or(0, |_| timeslots.div_ceil(2));
        Structures { len, data_len, pending: Vec::new(), missing_cells: 0, is_aligned: len == 1 }
    }

    /// Returns whole frames. From a loss to the next pointer they are all ones, since the lost
    /// cells may or may not have had a pointer.
    pub(super) fn take(&mut self, cells: &[u8], is_valid: bool) -> Vec<u8> {
        let has_pointers = self.len > 1;
        for cell in cells.as_chunks::<CELL_LEN>().0 {
            // A cell has a pointer if its CSI bit is set and its sequence count is even.
            let mut has_pointer = has_pointers && cell[0] & 0x90 == 0x80;
            let offset = usize::from(cell[1] & 0x7F);
            if !is_valid {
                self.missing_cells += 1;
                // One cell in each cycle of eight has a pointer.
                has_pointer = has_pointers && self.missing_cells.is_multiple_of(8);
                self.is_aligned = !has_pointers;
            } else if has_pointer && offset <= MAX_OFFSET {
                self.align(offset);
            }
            let data = &cell[1 + usize::from(has_pointer)..];
            let is_kept = is_valid && self.is_aligned;
            self.pending.extend(data.iter().map(|byte| if is_kept { *byte } else { 0xFF }));
        }
        let whole = self.pending.chunks_exact(self.len);
        let frames = whole.flat_map(|structure| &structure[..self.data_len]).copied().collect();
        self.pending.drain(..self.pending.len() / self.len * self.len);
        frames
    }

    /// Drops or adds the fewest bytes that make a structure start `offset` bytes from here.
    fn align(&mut self, offset: usize) {
        let excess = (self.pending.len() + offset) % self.len;
        let len = self.pending.len();
        if excess <= len && excess <= self.len / 2 {
            self.pending.truncate(len - excess);
        } else {
            self.pending.resize(len + self.len - excess, 0xFF);
        }
        self.is_aligned = true;
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn timeslots_keep_their_places_through_loss(timeslots in 2..32usize, first in 0..31usize, losses in prop::collection::vec(prop::bool::weighted(0.1), 80)) {
            let mut structures = Structures::new(timeslots, None);
            let mut sent = first;
            let mut frames = Vec::new();
            for (count, is_lost) in losses.into_iter().chain([false; 16]).enumerate() {
                let offset = (timeslots - sent % timeslots) % timeslots;
                let mut cell = if count % 8 == 0 { vec![0x80, offset as u8] } else { vec![(count as u8 % 8) << 4] };
                let len = CELL_LEN - cell.len();
                cell.extend((sent..sent + len).map(|at| (at % timeslots) as u8));
                sent += len;
                frames.extend(structures.take(&cell, !is_lost));
            }
            prop_assert!(frames.iter().enumerate().all(|(at, byte)| *byte == 0xFF || usize::from(*byte) == at % timeslots));
            prop_assert_eq!(frames.last(), Some(&(timeslots as u8 - 1)));
        }
    }
}
