//! Turns a block of frames into the samples of each timeslot, and back.
//!
//! A block is four squares of 8 by 8 bytes, side by side, and each is transposed where it lies.
//! All four take the same steps, which the compiler makes into vector instructions.

use crate::{BLOCK_FRAMES, PerTimeslot};

/// The side of a square, which is also the bytes in a `u64`.
const SIDE: usize = BLOCK_FRAMES;
const SQUARES: usize = size_of::<PerTimeslot>() / SIDE;

/// Each row has a word of each square.
type Rows = [[u64; SQUARES]; SIDE];

/// Transposes a block. One of frames becomes one for [`samples`] to read, and one that
/// [`samples_mut`] has filled becomes frames.
pub(crate) fn transpose(block: &mut [PerTimeslot; BLOCK_FRAMES]) {
    let mut rows = Rows::default();
    for (word, bytes) in rows.as_flattened_mut().iter_mut().zip(block.as_flattened().as_chunks().0)
    {
        *word = u64::from_le_bytes(*bytes);
    }
    swap_corners::<4>(&mut rows, 0x0000_0000_FFFF_FFFF);
    swap_corners::<2>(&mut rows, 0x0000_FFFF_0000_FFFF);
    swap_corners::<1>(&mut rows, 0x00FF_00FF_00FF_00FF);
    for (bytes, word) in
        block.as_flattened_mut().as_chunks_mut().0.iter_mut().zip(rows.as_flattened())
    {
        *bytes = word.to_le_bytes();
    }
}

/// In every square of twice `HALF` bytes a side, swaps the top right quarter with the bottom left.
/// `left` selects the left halves of a row.
#[inline]
fn swap_corners<const HALF: usize>(rows: &mut Rows, left: u64) {
    for square in rows.chunks_exact_mut(2 * HALF) {
        let (top, bottom) = square.split_at_mut(HALF);
        for (top, bottom) in top.as_flattened_mut().iter_mut().zip(bottom.as_flattened_mut()) {
            let difference = (*top >> (8 * HALF) ^ *bottom) & left;
            *top ^= difference << (8 * HALF);
            *bottom ^= difference;
        }
    }
}

/// A timeslot's samples in a transposed block, oldest first.
#[inline]
pub(crate) fn samples(block: &[PerTimeslot; BLOCK_FRAMES], timeslot: usize) -> &[u8; BLOCK_FRAMES] {
    &block[timeslot % SIDE].as_chunks().0[timeslot / SIDE]
}

/// The same, to be filled.
#[inline]
pub(crate) fn samples_mut(
    block: &mut [PerTimeslot; BLOCK_FRAMES],
    timeslot: usize,
) -> &mut [u8; BLOCK_FRAMES] {
    &mut block[timeslot % SIDE].as_chunks_mut().0[timeslot / SIDE]
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn each_timeslot_is_read_out_and_put_back(frames: [PerTimeslot; BLOCK_FRAMES]) {
            let mut block = frames;
            transpose(&mut block);
            let mut rebuilt = [[0; 32]; BLOCK_FRAMES];
            for timeslot in 0..32 {
                prop_assert_eq!(*samples(&block, timeslot), frames.map(|frame| frame[timeslot]));
                *samples_mut(&mut rebuilt, timeslot) = *samples(&block, timeslot);
            }
            transpose(&mut rebuilt);
            prop_assert_eq!(rebuilt, frames);
        }
    }
}
