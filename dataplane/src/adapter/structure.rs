//! The byte order that CESoPSN and structured AAL1 share: frames of N timeslots and, with CAS,
//! a nibble for each timeslot after every multiframe.

use crate::{CasFraming, Kernels, Payload, PerTimeslot, Selection, Service, Signalling, Timeslots};

pub(super) struct Structure {
    pub timeslots: Timeslots,
    pub cas: Option<CasFraming>,
    pub width: usize,
    pub frames: usize,
    /// Without the signalling.
    pub data_len: usize,
    pub len: usize,
    selection: Selection,
    kernels: Kernels,
}

impl Structure {
    pub(super) fn new(service: &Service, timeslots: Timeslots) -> Structure {
        let cas = match *service.payload() {
            Payload::Cesopsn { signalling: Signalling::Trunk(framing), .. } => Some(framing),
            Payload::Aal1Structured { cas, .. } => cas,
            _ => None,
        };
        let width = timeslots.len();
        let frames = cas.map_or(1, CasFraming::frames);
        let data_len = width * frames;
        let len = data_len + cas.map_or(0, |_| width.div_ceil(2));
        Structure {
            timeslots,
            cas,
            width,
            frames,
            data_len,
            len,
            selection: Selection::new(timeslots),
            kernels: Kernels::best(),
        }
    }

    /// The frames from the one that holds the byte at `position` to the one `len` bytes later.
    pub(super) fn frames_spanned(&self, position: usize, len: usize) -> usize {
        let frame_of = |byte: usize| {
            byte / self.len * self.frames + (byte % self.len / self.width).min(self.frames - 1)
        };
        frame_of(position + len - 1) - frame_of(position) + 1
    }

    #[inline]
    pub(super) fn gather(&self, frames: &[PerTimeslot], out: &mut Vec<u8>) {
        self.kernels.gather(&self.selection, frames, out);
    }

    #[inline]
    pub(super) fn scatter(&self, bytes: &[u8], frames: &mut [PerTimeslot]) {
        self.kernels.scatter(&self.selection, bytes, frames);
    }

    pub(super) fn gather_signalling(&self, abcd: &PerTimeslot, out: &mut Vec<u8>) {
        let mut nibbles = self.timeslots.iter().map(|timeslot| abcd[timeslot] & 0xF);
        while let Some(first) = nibbles.next() {
            out.push(first << 4 | nibbles.next().unwrap_or(0));
        }
    }

    pub(super) fn scatter_signalling(&self, bytes: &[u8]) -> PerTimeslot {
        let mut abcd = PerTimeslot::default();
        let nibbles = bytes.iter().flat_map(|byte| [byte >> 4, byte & 0xF]);
        self.timeslots.iter().zip(nibbles).for_each(|(timeslot, nibble)| abcd[timeslot] = nibble);
        abcd
    }
}
