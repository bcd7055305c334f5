//! All that a packet can touch on its way from a port to an uplink, or back.

use super::cross_connect::CrossConnect;
use super::demultiplexers::Demultiplexers;
use super::port::Port;
use super::shared::Shared;
use super::table::Table;

pub(super) struct Circuits {
    pub ports: Table<Port>,
    pub cross_connect: CrossConnect,
    pub demultiplexers: Demultiplexers,
    pub shared: Shared,
}

impl Circuits {
    pub(super) fn new() -> Circuits {
        Circuits {
            ports: Table::new(),
            cross_connect: CrossConnect::new(),
            demultiplexers: Demultiplexers::new(),
            shared: Shared::new(),
        }
    }
}
