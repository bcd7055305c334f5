//! Fetches what a visit will read, while the visits before it run.
//!
//! With hundreds of ports, a port's state has left the cache by its next visit, and following the
//! pointers to it would wait for memory at every step. So each timer keeps the addresses, as a
//! hint. A stale hint costs only time.

use std::mem::offset_of;

use crate::adapter::{Adapter, Structured};
use crate::clock::Recovery;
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
    more: More,
}

/// What a visit reads besides.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
enum More {
    #[default]
    Nothing,
    /// The rest of the sender.
    RtpValues,
    RecoveredClock,
    /// The rest of the adapter.
    Aligner,
    /// A framer, a second path, or all of the pseudowire.
    Much,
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
        let more = match (direction, pseudowire.map(|it| it.batch_loop)) {
            _ if port.framed().is_some() => More::Much,
            (_, Some(Loop::General)) | (Direction::PsnBound, Some(Loop::Labelled(_))) => More::Much,
            (Direction::PsnBound, Some(Loop::Rtp(_))) => More::RtpValues,
            (_, Some(Loop::OctetAligned(_))) if port.recovered_clock.is_some() => More::Much,
            (_, Some(Loop::OctetAligned(_))) => More::Aligner,
            (Direction::CeBound, _) if port.recovered_clock.is_some() => More::RecoveredClock,
            _ => More::Nothing,
        };
        Hint {
            port: Address::of(port),
            driver: Address::of(&raw const *port.attachment.driver),
            pseudowire: pseudowire.map_or(Address::default(), |it| Address::of(it)),
            more,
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

/// What storing its next packet touches besides. The pseudowire must have been fetched.
#[inline(always)]
pub(super) fn prefetch_storing(pseudowire: &Pseudowire) {
    if let Some(buffer) = pseudowire.adapter.buffer() {
        buffer.prefetch_vacancy();
    }
    if matches!(pseudowire.batch_loop, Loop::Bare(_)) {
        return;
    }
    // Its RTP values lie beside this pointer.
    prefetch(&raw const pseudowire.protection);
    if matches!(pseudowire.batch_loop, Loop::Labelled(_))
        && let Some(protection) = pseudowire.protection.as_deref()
    {
        prefetch(protection);
        prefetch(&raw const pseudowire.reception.stats.counters.duplicate);
    }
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
    if hint.more == More::Nothing {
        return;
    }
    let [_, next, later, ..] = upcoming;
    match hint.more {
        More::RtpValues => {
            hint.pseudowire.prefetch::<CACHE_LINE>(offset_of!(Pseudowire, sender) + CACHE_LINE)
        }
        More::Aligner => hint.pseudowire.prefetch::<CACHE_LINE>(CACHE_LINE),
        More::RecoveredClock => {
            if let Some(clock) = ports.get(later.id).and_then(|it| it.recovered_clock.as_deref()) {
                Address::of(clock).prefetch::<{ Recovery::STEADY_LEN }>(0);
            }
        }
        _ => follow_pointers(direction, next.id, later.id, ports, pseudowires),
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
        if let Some(Adapter::Structured(Structured::Aal2(sender, player))) = adapter {
            match direction {
                Direction::PsnBound => prefetch(&raw const **sender),
                Direction::CeBound => player.prefetch(),
            }
        }
    }
    if let (Direction::PsnBound, Channels::Whole { pseudowire, .. }) = (direction, &port.channels)
        && let Some(path) = pseudowires.get(pseudowire.0).and_then(|it| it.sender.second_path())
    {
        prefetch(path);
    }
    if direction == Direction::CeBound
        && let Some(source) = port.clock_source().and_then(|id| pseudowires.get(id.0))
    {
        prefetch(&raw const source.reception.stats.sample);
        prefetch(&raw const source.reception.stats.epoch);
    }
}
