//! Turns a block of frames into the samples of each timeslot, and back.
//!
//! A block is four squares of 8 by 8 bytes, side by side, and each is transposed where it lies.
//! All four take the same steps, which the compiler makes into vector instructions.

use crate::{BLOCK_FRAMES, PerTimeslot};

/// The side of a square, which is also the bytes in a `u64`.
const SIDE: usize = BLOCK_FRAMES;
const SQUARES: usize = size_of::<PerTimeslot>() / SIDE;

/// Transposes a block. One of frames becomes one for [`samples`] to read, and one that
/// [`samples_mut`] has filled becomes frames.
pub(crate) fn transpose(block: &mut [PerTimeslot; BLOCK_FRAMES]) {
    for square in 0..SQUARES {
        let mut rows: [u64; SIDE] =
            std::array::from_fn(|row| u64::from_le_bytes(block[row].as_chunks().0[square]));
        swap_corners::<4>(&mut rows, 0x0000_0000_FFFF_FFFF);
        swap_corners::<2>(&mut rows, 0x0000_FFFF_0000_FFFF);
        swap_corners::<1>(&mut rows, 0x00FF_00FF_00FF_00FF);
        for (frame, row) in block.iter_mut().zip(rows) {
            frame.as_chunks_mut().0[square] = row.to_le_bytes();
        }
    }
}

/// Cuts a square into smaller ones of twice `HALF` bytes a side, and in each swaps the top right
/// quarter with the bottom left. `left` selects their left halves in a row.
#[inline]
fn swap_corners<const HALF: usize>(rows: &mut [u64; SIDE], left: u64) {
    for top in 0..SIDE {
        if top & HALF == 0 {
            let difference = (rows[top] >> (8 * HALF) ^ rows[top + HALF]) & left;
            rows[top] ^= difference << (8 * HALF);
            rows[top + HALF] ^= difference;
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
