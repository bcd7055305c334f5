//! Sorts a flush's datagrams into runs. A run has one destination and one length, and so can go
//! through the kernel as one message.

use arrayvec::ArrayVec;
use plesio_dataplane::encapsulation::{Demultiplexer, Layer, classify};

use super::MAX_UDP_PAYLOAD;
use super::send::{Destination, Message};
use crate::uplink::BURST;

/// The kernel's `UDP_MAX_SEGMENTS`, where it is lowest.
const MAX_SEGMENTS: usize = 64;
const _: () = assert!(BURST <= MAX_SEGMENTS, "a burst must fit in a run");

struct Run {
    destination: Destination,
    segment_len: usize,
    total_len: usize,
}

struct Member<'a> {
    datagram: &'a [u8],
    /// With the run's destination, this tells its circuit.
    demultiplexer: Option<Demultiplexer>,
    run: usize,
}

/// Up to a burst of datagrams. Sending the runs in order keeps each circuit's packets in order.
pub(super) struct Runs<'a> {
    runs: ArrayVec<Run, BURST>,
    members: ArrayVec<Member<'a>, BURST>,
}

impl<'a> Runs<'a> {
    #[inline]
    pub(super) fn new() -> Runs<'a> {
        Runs { runs: ArrayVec::new(), members: ArrayVec::new() }
    }

    #[inline]
    pub(super) fn add(&mut self, destination: Destination, datagram: &'a [u8]) {
        let len = datagram.len();
        let demultiplexer = classify(datagram, Layer::Mpls).pdu().map(|pdu| pdu.demultiplexer);
        let is_alike = |run: &Run| run.destination == destination && run.segment_len == len;
        let latest_alike = self.runs.iter().rposition(is_alike);
        let joined = latest_alike.filter(|&run| self.may_join(run, demultiplexer));
        let run = joined.unwrap_or_else(|| {
            self.runs.push(Run { destination, segment_len: len, total_len: 0 });
            self.runs.len() - 1
        });
        self.runs[run].total_len += len;
        self.members.push(Member { datagram, demultiplexer, run });
    }

    #[inline]
    fn may_join(&self, index: usize, demultiplexer: Option<Demultiplexer>) -> bool {
        let run = &self.runs[index];
        let has_room = run.segment_len > 0 && run.total_len + run.segment_len <= MAX_UDP_PAYLOAD;
        // A circuit's packets can differ in length, as AAL2's do, and so lie in several runs.
        let would_be_overtaken = |member: &Member<'_>| {
            member.run > index
                && member.demultiplexer == demultiplexer
                && self.runs[member.run].destination == run.destination
        };
        let is_last = index + 1 == self.runs.len();
        has_room && (is_last || !self.members.iter().any(would_be_overtaken))
    }

    /// Copies each run's datagrams end to end into `buffer`, and yields a message for each run.
    pub(super) fn gather<'b>(&self, buffer: &'b mut [u8]) -> impl Iterator<Item = Message<'b>> {
        let mut cursors = ArrayVec::<usize, BURST>::new();
        let mut start = 0;
        for run in &self.runs {
            cursors.push(start);
            start += run.total_len;
        }
        for Member { datagram, run, .. } in &self.members {
            buffer[cursors[*run]..][..datagram.len()].copy_from_slice(datagram);
            cursors[*run] += datagram.len();
        }
        let mut rest = &*buffer;
        self.runs.iter().map(move |run| {
            let (bytes, others) = rest.split_at(run.total_len);
            rest = others;
            let has_several = run.total_len > run.segment_len;
            let segment_len = has_several.then_some(run.segment_len as u16);
            Message { bytes, destination: Some(run.destination), segment_len }
        })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    type Addressed = (Destination, Vec<u8>);

    fn datagram(peer: u8, label: u8, len: usize, serial: usize) -> Addressed {
        let mut bytes = vec![0, label, 1, 64];
        bytes.resize(len, serial as u8);
        ([peer; 6], bytes)
    }

    /// The datagrams of each message, as the kernel would cut it.
    fn sent(datagrams: &[Addressed]) -> Vec<Vec<Addressed>> {
        let mut runs = Runs::new();
        for (destination, bytes) in datagrams {
            runs.add(*destination, bytes);
        }
        let mut buffer = vec![0; BURST * 9000];
        let cut = |message: Message<'_>| {
            assert!(message.bytes.len() <= MAX_UDP_PAYLOAD);
            let pieces = match message.segment_len {
                Some(len) => message.bytes.chunks(len.into()).collect(),
                None => vec![message.bytes],
            };
            pieces.iter().map(|bytes| (message.destination.unwrap(), bytes.to_vec())).collect()
        };
        runs.gather(&mut buffer).map(cut).collect()
    }

    #[test]
    fn interleaved_circuits_make_one_run_for_each_peer_and_length() {
        let datagrams: Vec<_> = (0..BURST)
            .map(|at| datagram(at as u8 % 2, at as u8 / 2, [264, 200][at / 2 % 2], at))
            .collect();
        assert_eq!(sent(&datagrams).iter().map(Vec::len).collect::<Vec<_>>(), [16; 4]);
    }

    proptest! {
        #[test]
        fn every_circuit_keeps_its_datagrams_and_their_order(
            shapes in prop::collection::vec(
                (0..2u8, 1..4u8, prop::sample::select(vec![0, 3, 200, 264, 9000])),
                0..=BURST,
            ),
        ) {
            let mut queued: Vec<_> = (shapes.iter().enumerate())
                .map(|(serial, &(peer, label, len))| datagram(peer, label, len, serial))
                .collect();
            let mut sent = sent(&queued).concat();
            // The sort is stable.
            let circuit = |(peer, bytes): &Addressed| (*peer, bytes.first_chunk::<4>().copied());
            queued.sort_by_key(circuit);
            sent.sort_by_key(circuit);
            prop_assert_eq!(sent, queued);
        }
    }
}
