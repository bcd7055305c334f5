//! One direction of an LDP session: puts its segments in order, and cuts them into PDUs.

use std::collections::BTreeMap;

use plesio_control::ldp::wire::{Kind, Pdu};

/// The bytes that may wait for a missing segment. Beyond this, the gap is skipped.
const MAX_WAITING: usize = 256 << 10;
/// Charged for each waiting segment, so that tiny ones are bounded too.
const SEGMENT_COST: usize = 64;
/// Peers may agree on any length.
pub(super) const MAX_PDU_LEN: usize = u16::MAX as usize;
/// A PDU's header, and its first message's type and length.
const HEADERS_LEN: usize = 14;

pub(super) enum Event<'a> {
    Pdu(f64, Pdu<'a>),
    Warning(&'static str),
}

pub(super) struct Stream {
    /// The sequence number of the first byte.
    pub origin: u32,
    /// How far the stream has been read.
    offset: i64,
    /// Segments by offset, each with its time.
    waiting: BTreeMap<i64, (f64, Vec<u8>)>,
    waiting_cost: usize,
    buffer: Vec<u8>,
    /// Whether the buffer is known to start with a PDU.
    is_aligned: bool,
}

/// Whether these bytes look like the start of a PDU (RFC 5036, sections 3.1 and 3.5).
fn starts_pdu(headers: &[u8]) -> bool {
    let field = |at: usize| u16::from_be_bytes([headers[at], headers[at + 1]]);
    let version = field(0);
    let pdu_len = field(2);
    let message_type = field(10) & 0x7FFF;
    let message_len = field(12);
    version == 1
        && Kind::ALL.iter().any(|kind| *kind as u16 == message_type)
        && (4..=pdu_len.saturating_sub(10)).contains(&message_len)
}

impl Stream {
    pub(super) fn new(origin: u32) -> Stream {
        Stream {
            origin,
            offset: 0,
            waiting: BTreeMap::new(),
            waiting_cost: 0,
            buffer: Vec::new(),
            is_aligned: false,
        }
    }

    pub(super) fn take(
        &mut self,
        time: f64,
        sequence: u32,
        data: &[u8],
        emit: &mut impl FnMut(Event<'_>),
    ) {
        let expected = self.origin.wrapping_add(self.offset as u32);
        let start = self.offset + i64::from(sequence.wrapping_sub(expected) as i32);
        if self.waiting.get(&start).map_or(0, |(_, held)| held.len()) < data.len() {
            self.waiting_cost += data.len() + SEGMENT_COST;
            if let Some((_, shorter)) = self.waiting.insert(start, (time, data.to_vec())) {
                self.waiting_cost -= shorter.len() + SEGMENT_COST;
            }
        }
        self.drain(MAX_WAITING, emit);
    }

    pub(super) fn finish(mut self, emit: &mut impl FnMut(Event<'_>)) {
        self.drain(0, emit);
        if !self.buffer.is_empty() {
            emit(Event::Warning("an LDP stream ends in the middle of a PDU"));
        }
    }

    /// Moves the segments that are next in order to the buffer.
    fn drain(&mut self, max_waiting: usize, emit: &mut impl FnMut(Event<'_>)) {
        while let Some(first) = self.waiting.first_entry() {
            if *first.key() > self.offset {
                if self.waiting_cost <= max_waiting {
                    return;
                }
                emit(Event::Warning("part of an LDP stream was not captured"));
                self.offset = *first.key();
                self.is_aligned = false;
                self.buffer.clear();
            }
            let (start, (time, data)) = first.remove_entry();
            self.waiting_cost -= data.len() + SEGMENT_COST;
            let fresh = data.get((self.offset - start) as usize..).unwrap_or_default();
            self.offset += fresh.len() as i64;
            self.buffer.extend(fresh);
            self.split_pdus(time, emit);
        }
    }

    /// Emits each whole PDU in the buffer. After a gap, it first searches for the start of one.
    fn split_pdus(&mut self, time: f64, emit: &mut impl FnMut(Event<'_>)) {
        let mut rest = &self.buffer[..];
        loop {
            if !self.is_aligned {
                let found = rest.windows(HEADERS_LEN).position(starts_pdu);
                let skipped = found.unwrap_or(rest.len().saturating_sub(HEADERS_LEN - 1));
                if skipped > 0 {
                    emit(Event::Warning("bytes of an LDP stream are not part of a whole PDU"));
                }
                rest = &rest[skipped..];
                self.is_aligned = found.is_some();
                if !self.is_aligned {
                    break;
                }
            }
            match Pdu::split_off(&mut rest, MAX_PDU_LEN) {
                Ok(Some(pdu)) => emit(Event::Pdu(time, pdu)),
                Ok(None) => break,
                Err(_) => {
                    emit(Event::Warning("an LDP PDU has a bad version or length"));
                    rest = &rest[1..];
                    self.is_aligned = false;
                }
            }
        }
        self.buffer.drain(..self.buffer.len() - rest.len());
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const KEEPALIVE: [u8; 18] = [0, 1, 0, 14, 9, 9, 9, 9, 0, 0, 2, 1, 0, 4, 9, 9, 9, 9];

    /// The counts of PDUs and of warnings.
    fn read(origin: u32, bytes: &[u8], pieces: impl Iterator<Item = (usize, usize)>) -> [usize; 2] {
        let mut stream = Stream::new(origin);
        let mut counts = [0; 2];
        let mut emit =
            |event: Event<'_>| counts[usize::from(matches!(event, Event::Warning(_)))] += 1;
        for (start, len) in pieces {
            let data = &bytes[start..bytes.len().min(start + len)];
            stream.take(0.0, origin.wrapping_add(start as u32), data, &mut emit);
        }
        stream.finish(&mut emit);
        counts
    }

    proptest! {
        #[test]
        fn any_order_and_overlap_gives_each_pdu_once(
            back in 0..200u32, starts in Just((0..180usize).step_by(7).collect::<Vec<_>>()).prop_shuffle(),
            extra in prop::collection::vec((0..180usize, 0..50usize), 0..9),
        ) {
            let pieces = extra.into_iter().chain(starts.into_iter().map(|start| (start, 7)));
            prop_assert_eq!(read(u32::MAX - back, &KEEPALIVE.repeat(10), pieces), [10, 0]);
        }

        #[test]
        fn a_gap_costs_only_its_pdu(lost in 0..162usize) {
            let [pdus, warnings] = read(0, &KEEPALIVE.repeat(10), [(0, lost), (lost + 1, 180)].into_iter());
            prop_assert!(pdus == 9 && warnings > 0);
        }

        #[test]
        fn noise_gives_a_warning(noise in prop::collection::vec(0..5u8, 1..300)) {
            prop_assert_ne!(read(0, &noise, (0..noise.len()).step_by(9).map(|start| (start, 9))), [0, 0]);
        }
    }
}
