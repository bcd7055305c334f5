//! The batched packet path, which is the one that runs outside of tests.
//!
//! Nearly every packet is *steady*: it is in order, has the usual length and no flag, and meets a
//! jitter buffer that has nothing else to attend to. Each of the three loops here takes a batch,
//! fetches its memory ahead, and handles the steady packets in few steps. For any other packet it
//! changes nothing, and calls the [reference path](super::reference). Only the speed may tell the
//! two apart.

pub(super) mod bundles;
pub(super) mod counts;
mod octet_aligned;
pub(super) mod play;
pub(super) mod prefetch;
pub(super) mod receive;
pub(super) mod send;
