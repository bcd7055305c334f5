//! E1, T1 and J1 framing, modelled on G.704 and G.706.
//!
//! A frame is 32 bytes indexed by timeslot. Byte 0 is E1's timeslot 0, or T1's F-bit. The
//! [`Deframer`] is PSN-bound, and the [`Framer`] CE-bound.

mod crc;
mod crc4_multiframe;
mod deframer;
mod e1_cas;
mod e1_receive;
mod receive_status;
mod t1_receive;
pub(crate) mod t3_ais;
#[cfg(test)]
mod tests;
mod transmit;

pub use deframer::{Block, Deframer};
pub use transmit::Framer;

/// One byte, or one set of ABCD bits, for each timeslot.
pub type PerTimeslot = [u8; 32];

/// The most frames that move in one call.
pub const BLOCK_FRAMES: usize = 8;

/// Bits 2 to 8 of timeslot 0 in even E1 frames.
const FAS: u8 = 0x1B;
/// Bit 1 of timeslot 0 in E1 frames 1, 3, 5, 7, 9 and 11.
const CRC4_MFAS: u8 = 0b00_1011;
/// Bit 2 of timeslot 0 in odd E1 frames. It is always set, so that they can't imitate the FAS.
const NFAS_BIT: u8 = 0x40;
/// The A bit, in the same frames.
const REMOTE_ALARM_BIT: u8 = 0x20;
const CAS_TIMESLOT: usize = 16;

/// The frames that one CRC-4 covers.
const SUB_MULTIFRAME: usize = 8;

/// The two E bits, in a word of the second sub-multiframe's timeslots 0.
const E_BITS: u64 = 0x80 << 40 | 0x80 << 56;

/// The timeslots 0 of a sub-multiframe, the first in the low byte, with `even` and `odd` in turn.
const fn alternating(even: u8, odd: u8) -> u64 {
    (even as u64 | (odd as u64) << 8) * 0x0001_0001_0001_0001
}

/// The F-bits of a superframe.
const SF_PATTERN: u16 = 0b1000_1101_1100;
/// The F-bits of frames 4, 8 and so on to 24 of an extended superframe.
const ESF_PATTERN: u8 = 0b00_1011;
/// The bit of every timeslot that a T1 SF remote alarm, or yellow alarm, clears.
const SF_REMOTE_ALARM_BIT: u8 = 0x40;
/// The remote alarm on an ESF data link.
const T1_ESF_REMOTE_ALARM: u16 = 0xFF00;
const J1_ESF_REMOTE_ALARM: u16 = 0xFFFF;

/// The alignment bit of T1 frame `index`, counted from 0, if it has one.
fn t1_alignment_bit(is_esf: bool, is_j1: bool, index: u8) -> Option<bool> {
    if is_esf {
        (index % 4 == 3).then(|| ESF_PATTERN >> (5 - index / 4) & 1 != 0)
    } else {
        // J1 gives the last bit of a superframe to the remote alarm.
        (!is_j1 || index % 12 != 11).then(|| SF_PATTERN >> (11 - index % 12) & 1 != 0)
    }
}

/// Which of the ABCD bits T1 frame `index` robs, as a shift.
fn robbed_bit(index: u8) -> Option<u8> {
    (index % 6 == 5).then(|| 3 - index / 6)
}
