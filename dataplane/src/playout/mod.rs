//! From packets that arrive at any time to packets that are played on time.

mod centring;
mod damage;
mod drift;
mod fill_meter;
mod jitter_buffer;
mod pool;
mod reception;
mod sequence;
mod variation;

pub(crate) use damage::Damage;
pub(crate) use jitter_buffer::{JitterBuffer, NextRead, Playout};
pub(crate) use pool::Pool;
pub(crate) use reception::Reception;
pub(crate) use sequence::{Novelty, SequenceTracker};

use crate::Time;
use crate::wire::control_word::Flags;

/// A packet whose headers have passed their checks.
#[derive(Clone, Copy)]
pub(crate) struct Packet<'a> {
    pub flags: Flags,
    pub sequence: u16,
    pub timestamp: u32,
    /// When it reached the host, which may be well before the engine got it.
    pub arrival: Time,
    pub payload: &'a [u8],
}
