//! Fetches what a visit will read, while the visits before it run.
//!
//! With hundreds of ports, a port's state has left the cache by its next visit, and following the
//! pointers to it would wait for memory at every step. So each timer keeps the addresses, as a
//! hint. A stale hint costs only time.

use std::mem::offset_of;

use crate::adapter::{Adapter, Structured};
use crate::engine::lane::Upcoming;
use crate::engine::loops::Loop;
use crate::engine::port::{Channels, Port};
use crate::engine::pseudowire::Pseudowire;
use crate::engine::table::Table;
use crate::kernels::{Address, prefetch};
use crate::playout::{JitterBuffer, NextRead};

const CACHE_LINE: usize = 64;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Direction {
    PsnBound,
    CeBound,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::engine) struct Hint {
    port: Address,
    driver: Address,
    pseudowire: Address,
    /// A visit reads more than these: a framer, a recovered clock, or all of the pseudowire.
    has_more: bool,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::engine) struct PlayHint {
    pub(super) circuit: Hint,
    pub(super) next_read: NextRead,
}

#[inline(always)]
fn first_pseudowire<'a>(port: &Port, pseudowires: &'a Table<Pseudowire>) -> Option<&'a Pseudowire> {
    let id = match &port.channels {
        Channels::None => return None,
        Channels::Whole { pseudowire, .. } => *pseudowire,
        Channels::Framed(framed) => framed.bundles().first()?.endpoint.pseudowire,
    };
    pseudowires.get(id.0)
}

impl Hint {
    #[inline(always)]
    pub(super) fn new(direction: Direction, port: &Port, pseudowire: Option<&Pseudowire>) -> Hint {
        let recovers_clock = direction == Direction::CeBound && port.recovered_clock.is_some();
        let is_bare = pseudowire.is_none_or(|it| matches!(it.batch_loop, Loop::Bare(_)));
        Hint {
            port: Address::of(port),
            driver: Address::of(&raw const *port.attachment.driver),
            pseudowire: pseudowire.map_or(Address::default(), |it| Address::of(it)),
            has_more: port.framed().is_some() || recovers_clock || !is_bare,
        }
    }

    #[inline]
    pub(super) fn for_sending(port: &Port, pseudowires: &Table<Pseudowire>) -> Hint {
        Hint::new(Direction::PsnBound, port, first_pseudowire(port, pseudowires))
    }
}

impl PlayHint {
    #[inline]
    pub(super) fn new(port: &Port, pseudowires: &Table<Pseudowire>) -> PlayHint {
        let pseudowire = first_pseudowire(port, pseudowires);
        let buffer = pseudowire.and_then(|pseudowire| pseudowire.adapter.buffer());
        PlayHint {
            circuit: Hint::new(Direction::CeBound, port, pseudowire),
            next_read: buffer.map(JitterBuffer::next_read).unwrap_or_default(),
        }
    }
}

/// What a steady packet touches of the pseudowire at this address, as it comes in or is played.
#[inline(always)]
pub(super) fn prefetch_receiving(pseudowire: Address) {
    pseudowire.prefetch::<CACHE_LINE>(0);
    pseudowire.prefetch::<CACHE_LINE>(offset_of!(Pseudowire, reception));
}

/// `hint` is that of the last of `upcoming`.
#[inline(always)]
pub(super) fn for_visits<H>(
    direction: Direction,
    hint: &Hint,
    upcoming: &Upcoming<H>,
    ports: &Table<Port>,
    pseudowires: &Table<Pseudowire>,
) {
    hint.port.prefetch::<CACHE_LINE>(match direction {
        Direction::PsnBound => Port::PSN_BOUND_OFFSET,
        Direction::CeBound => Port::CE_BOUND_OFFSET,
    });
    hint.port.prefetch::<CACHE_LINE>(Port::DRIVER_OFFSET);
    prefetch_receiving(hint.pseudowire);
    if direction == Direction::PsnBound {
        hint.pseudowire.prefetch::<CACHE_LINE>(offset_of!(Pseudowire, sender));
    }
    hint.driver.prefetch::<CACHE_LINE>(0);
    if hint.has_more {
        follow_pointers(direction, upcoming[1].id, upcoming[2].id, ports, pseudowires);
    }
}

/// Follows one pointer from the `later` port, and a second from the `next`, whose first has come.
#[inline(never)]
fn follow_pointers(
    direction: Direction,
    next: u32,
    later: u32,
    ports: &Table<Port>,
    pseudowires: &Table<Pseudowire>,
) {
    if let Some(port) = ports.get(later) {
        follow_first_pointers(direction, port, pseudowires);
    }
    if let Some(port) = ports.get(next) {
        follow_second_pointers(direction, port, pseudowires);
    }
}

#[inline]
fn follow_first_pointers(direction: Direction, port: &Port, pseudowires: &Table<Pseudowire>) {
    match &port.channels {
        Channels::None => {}
        Channels::Framed(framed) => prefetch(&raw const **framed),
        Channels::Whole { pseudowire, .. } => {
            if let Some(pseudowire) = pseudowires.get(pseudowire.0) {
                prefetch(pseudowire);
            }
        }
    }
    if let (Direction::CeBound, Some(clock)) = (direction, &port.recovered_clock) {
        prefetch(&raw const **clock);
    }
}

#[inline]
fn follow_second_pointers(direction: Direction, port: &Port, pseudowires: &Table<Pseudowire>) {
    if let Some(framed) = port.framed() {
        if direction == Direction::PsnBound {
            framed.deframer.prefetch();
        }
        let adapter = first_pseudowire(port, pseudowires).map(|pseudowire| &pseudowire.adapter);
        if let Some(Adapter::Structured(Structured::Bundle(sender, player))) = adapter {
            match direction {
                Direction::PsnBound => prefetch(&raw const **sender),
                Direction::CeBound => prefetch(&raw const **player),
            }
        }
    }
    if direction == Direction::CeBound
        && let Some(source) = port.clock_source().and_then(|id| pseudowires.get(id.0))
    {
        prefetch(&raw const source.reception.stats.sample);
        prefetch(&raw const source.reception.stats.epoch);
    }
}
