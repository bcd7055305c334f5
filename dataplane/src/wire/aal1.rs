//! AAL1 cells (RFC 5087, appendix B).

use super::crc;

/// In bytes. A cell travels without its ATM header.
pub(crate) const CELL_LEN: usize = 48;
/// The TDM bytes in a cell that has no pointer.
pub(crate) const CELL_PAYLOAD: usize = 47;
/// Sequence counts repeat after this many cells, and one cell of each cycle has a pointer.
pub(crate) const CYCLE: u8 = 8;
/// The largest pointer. It counts over the data of two cells.
pub(crate) const MAX_OFFSET: usize = 93;
/// The pointer of a cycle in which no structure starts.
pub(crate) const NO_BOUNDARY: u8 = 127;

/// The header byte for each CSI bit and sequence count: those four bits, a CRC-3, and even parity.
const HEADERS: [u8; 16] = {
    let mut headers = [0; 16];
    let mut nibble = 0;
    while nibble < 16 {
        let protected = (nibble as u8) << 4 | (crc(nibble as u64, 4, 0b1011) as u8) << 1;
        headers[nibble] = protected | (protected.count_ones() & 1) as u8;
        nibble += 1;
    }
    headers
};

pub(crate) fn header(has_pointer: bool, count: u8) -> u8 {
    HEADERS[usize::from(has_pointer) << 3 | usize::from(count % CYCLE)]
}

/// The pointer byte for an offset, with even parity in its top bit.
fn pointer(offset: u8) -> u8 {
    offset | (offset.count_ones() as u8 & 1) << 7
}

/// Makes a cell of a structured stream from the start of `data`. A pointer takes one byte's place.
#[inline]
pub(crate) fn fill_cell(cell: &mut [u8; CELL_LEN], count: u8, offset: Option<u8>, data: &[u8]) {
    cell[0] = header(offset.is_some(), count);
    match offset {
        Some(offset) => {
            cell[1] = pointer(offset);
            cell[2..].copy_from_slice(&data[..CELL_PAYLOAD - 1]);
        }
        None => cell[1..].copy_from_slice(&data[..CELL_PAYLOAD]),
    }
}

/// A cell of a structured stream.
pub(crate) struct Cell<'a> {
    /// The sequence count.
    pub count: u8,
    /// Where the next structure starts. `None` if the cell has no pointer.
    pub offset: Option<u8>,
    pub data: &'a [u8],
}

impl Cell<'_> {
    pub(crate) fn split(cell: &[u8]) -> Cell<'_> {
        let count = cell[0] >> 4 & 7;
        // In odd cells the CSI bit carries a residual timestamp (SRTS), which we don't use.
        let has_pointer = cell[0] & 0x80 != 0 && count.is_multiple_of(2);
        let offset = has_pointer.then_some(cell[1] & 0x7F);
        Cell { count, offset, data: &cell[1 + usize::from(has_pointer)..] }
    }
}

/// Checks each cell's CRC, parity and count and, in a structured stream, its pointer.
pub(crate) fn cells_are_valid(payload: &[u8], structured: bool) -> bool {
    let first = payload.first().map_or(0, |header| usize::from(header >> 4));
    payload.chunks_exact(CELL_LEN).enumerate().all(|(index, bytes)| {
        let cell = Cell::split(bytes);
        let pointer_is_valid = |offset: u8| {
            pointer(offset) == bytes[1]
                && (usize::from(offset) <= MAX_OFFSET || offset == NO_BOUNDARY)
        };
        HEADERS[usize::from(bytes[0] >> 4)] == bytes[0]
            && usize::from(cell.count) == (first + index) % usize::from(CYCLE)
            && (!structured || cell.offset.is_none_or(pointer_is_valid))
    })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn headers_match_the_known_answer() {
        let headers: Vec<u8> = (0..8).map(|count| header(false, count)).collect();
        assert_eq!(headers, [0x00, 0x17, 0x2D, 0x3A, 0x4E, 0x59, 0x63, 0x74]);
    }

    proptest! {
        #[test]
        fn any_flipped_header_or_pointer_bit_is_caught(half in 0..4u8, offset in 0..=93u8, bit in 0..16usize) {
            let mut cell = [0; CELL_LEN];
            cell[..2].copy_from_slice(&[header(true, 2 * half), pointer(offset)]);
            prop_assert!(cells_are_valid(&cell, true));
            prop_assert_eq!(Cell::split(&cell).offset, Some(offset));
            cell[bit / 8] ^= 1 << (bit % 8);
            prop_assert!(!cells_are_valid(&cell, true));
        }
    }
}
