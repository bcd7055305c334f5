//! The health of the two paths of a protected pseudowire. The jitter buffer does the merging.

use crate::encapsulation::{Demultiplexer, Pdu};
use crate::playout::SequenceTracker;
use crate::time::{MILLISECOND, SECOND};
use crate::{Forwarding, Label, PathStatus, ProtectionStatus, Time, UplinkId};

/// What tells the protection path's packets from the working path's.
#[derive(Clone, Copy, PartialEq)]
enum Mark {
    Uplink(UplinkId),
    Label(Label),
    /// The working path's outermost label: whichever is seen first.
    TopLabel(Option<Label>),
}

#[derive(Clone, Copy, Default)]
struct PathMonitor {
    tracker: SequenceTracker,
    rx: u64,
    last_arrival: Option<Time>,
}

pub(super) struct Protection {
    mark: Mark,
    paths: [PathMonitor; 2],
    /// A packet whose copy on the other path is awaited.
    probe: Option<(usize, u16, Time)>,
    difference: Option<i64>,
    /// Without packets for this long, a path is down.
    patience: i64,
}

impl Protection {
    pub(super) fn new(packet_time: i64) -> Protection {
        let patience = (16 * packet_time).max(100 * MILLISECOND);
        Protection {
            mark: Mark::TopLabel(None),
            paths: Default::default(),
            probe: None,
            difference: None,
            patience,
        }
    }

    pub(super) fn set_forwarding(&mut self, forwarding: &Forwarding) {
        let uplinks = forwarding.route.as_ref().zip(forwarding.protection_route.as_ref());
        match (forwarding.protection_in_label, uplinks) {
            (Some(label), _) if Some(label) != forwarding.in_label => {
                self.mark = Mark::Label(label)
            }
            (_, Some((working, second))) if working.uplink != second.uplink => {
                self.mark = Mark::Uplink(second.uplink)
            }
            // A path that has lost its route still has its mark.
            _ => {}
        }
    }

    #[inline(always)]
    pub(super) fn observe(&mut self, uplink: UplinkId, pdu: &Pdu<'_>, sequence: u16, now: Time) {
        let index = usize::from(match &mut self.mark {
            Mark::Uplink(second) => uplink == *second,
            Mark::Label(second) => pdu.demultiplexer == Demultiplexer::Label(*second),
            Mark::TopLabel(working) => pdu.top_label != *working.get_or_insert(pdu.top_label),
        });
        let path = &mut self.paths[index];
        path.tracker.add(sequence);
        path.rx += 1;
        path.last_arrival = Some(now);
        match self.probe {
            Some((first, probed, since)) if first != index && probed == sequence => {
                let lag = now.nanos_after(since) * if index == 1 { 1 } else { -1 };
                self.difference = Some(self.difference.map_or(lag, |mean| mean + (lag - mean) / 8));
                self.probe = None;
            }
            Some((first, probed, since)) => {
                // The other path has passed the number, or is not going to.
                let is_passed = first != index && sequence.wrapping_sub(probed) as i16 > 0;
                if is_passed || now.nanos_after(since) > 2 * SECOND {
                    self.probe = Some((index, sequence, now));
                }
            }
            None => self.probe = Some((index, sequence, now)),
        }
    }

    /// `slack` is how much later than the faster path a packet can come and still be played.
    pub(super) fn status(&self, slack: i64, now: Time) -> ProtectionStatus {
        let paths = self.paths.map(|path| PathStatus {
            receiving: path
                .last_arrival
                .is_some_and(|arrival| now.nanos_after(arrival) < self.patience),
            rx: path.rx,
            missing: path.tracker.missing,
        });
        let covered = self.difference.is_none_or(|difference| difference.abs() < slack);
        ProtectionStatus {
            paths,
            delay_difference_us: self.difference.map(|nanos| nanos as f64 / 1e3),
            covered,
        }
    }
}
