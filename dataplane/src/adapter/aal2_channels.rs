//! Finds the channels that an AAL2 packet's PDUs are for.

use smallvec::SmallVec;

use crate::wire::aal2::UniformPdus;
use crate::{Timeslots, Trunk};

/// A payload with one voice PDU, of one length and count, for each of some channels of a trunk.
#[derive(Clone, Copy)]
pub(super) struct UniformPayload<'a> {
    pub pdus: UniformPdus<'a>,
    pub trunk: usize,
    pub cid_base: u8,
    pub timeslots: Timeslots,
}

pub(super) struct ChannelMap {
    /// The trunk and timeslot of each CID.
    channels: [Option<(u8, u8)>; 256],
    trunks: SmallVec<[Trunk; 1]>,
}

impl ChannelMap {
    pub(super) fn new(trunks: &[Trunk]) -> ChannelMap {
        let mut channels = [None; 256];
        for (index, trunk) in trunks.iter().enumerate() {
            for timeslot in trunk.timeslots.iter() {
                channels[usize::from(trunk.cid_base) + timeslot] =
                    Some((index as u8, timeslot as u8));
            }
        }
        ChannelMap { channels, trunks: trunks.into() }
    }

    /// A CID's trunk and timeslot.
    pub(super) fn get(&self, cid: u8) -> Option<(usize, usize)> {
        self.channels[usize::from(cid)].map(|(trunk, timeslot)| (trunk.into(), timeslot.into()))
    }

    /// None for any other payload, which need not be malformed.
    #[inline]
    pub(super) fn as_uniform<'a>(&self, payload: &'a [u8]) -> Option<UniformPayload<'a>> {
        let pdus = UniformPdus::parse(payload)?;
        let (trunk, _) = self.get(pdus.first.cid)?;
        let Trunk { timeslots, cid_base } = self.trunks[trunk];
        let named: Timeslots =
            pdus.iter().map(|(cid, _)| usize::from(cid).wrapping_sub(cid_base.into())).collect();
        let timeslots = named.shared_with(timeslots);
        // There are fewer if a CID is not of this trunk, or comes twice.
        let is_one_each = timeslots.len() == pdus.iter().len();
        is_one_each.then_some(UniformPayload { pdus, trunk, cid_base, timeslots })
    }
}
