//! What every port of an engine uses while it is visited.

use super::pseudowire::Pseudowire;
use super::table::Table;
use crate::playout::Pool;
use crate::service::MAX_PACKET;
use crate::{Block, CommonClock};

pub(super) struct Shared {
    pub pseudowires: Table<Pseudowire>,
    pub pool: Pool,
    pub common: CommonClock,
    /// Room for the bits or the payload at hand.
    pub scratch: Vec<u8>,
    /// Room for the frames that have just been read.
    pub block: Block,
}

impl Shared {
    pub(super) fn new() -> Shared {
        Shared {
            pseudowires: Table::new(),
            pool: Pool::new(),
            common: CommonClock::default(),
            scratch: Vec::with_capacity(MAX_PACKET),
            block: Block::default(),
        }
    }
}
