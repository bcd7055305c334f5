//! The byte order that CESoPSN and structured AAL1 share: frames of N timeslots and, with CAS,
//! a nibble for each timeslot after every multiframe.

use super::divisor::Divisor;
use crate::{CasFraming, Kernels, Payload, PerTimeslot, Selection, Service, Signalling, Timeslots};

pub(super) struct Structure {
    pub cas: Option<CasFraming>,
    pub width: usize,
    pub frames: usize,
    /// Without the signalling.
    pub data_len: usize,
    pub len: usize,
    by_width: Divisor,
    by_len: Divisor,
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
            cas,
            width,
            frames,
            data_len,
            len,
            by_width: Divisor::new(width),
            by_len: Divisor::new(len),
            selection: Selection::new(timeslots),
            kernels: Kernels::best(),
        }
    }

    /// The whole frames in so many bytes of timeslots.
    #[inline]
    pub(super) fn frames_in(&self, bytes: usize) -> usize {
        self.by_width.divide(bytes)
    }

    /// Where a byte stands in its own structure, from where it stands after the start of an earlier one.
    #[inline]
    pub(super) fn wrap(&self, position: usize) -> usize {
        position - self.by_len.divide(position) * self.len
    }

    /// The frames from the one that holds the byte at `position` to the one `len` bytes later.
    #[inline]
    pub(super) fn frames_spanned(&self, position: usize, len: usize) -> usize {
        self.frame_of(position + len - 1) - self.frame_of(position) + 1
    }

    /// Signalling bytes count as part of the frame before them.
    #[inline]
    fn frame_of(&self, position: usize) -> usize {
        if self.cas.is_none() {
            return self.frames_in(position);
        }
        let earlier = self.by_len.divide(position) * self.frames;
        earlier + self.frames_in(self.wrap(position)).min(self.frames - 1)
    }

    #[inline]
    pub(super) fn gather(&self, frames: &[PerTimeslot], out: &mut Vec<u8>) {
        self.kernels.gather(&self.selection, frames, out);
    }

    #[inline]
    pub(super) fn scatter(&self, bytes: &[u8], frames: &mut [PerTimeslot]) {
        self.kernels.scatter(&self.selection, bytes, frames);
    }

    /// Appends the bundle's nibbles. `out` should have 64 bytes to spare.
    pub(super) fn gather_signalling(&self, abcd: &PerTimeslot, out: &mut Vec<u8>) {
        let start = out.len();
        // ABCD bits are laid out as a frame is, so they are picked in the same way.
        self.gather(std::slice::from_ref(abcd), out);
        out.extend_from_slice(&[0; 32]);
        let nibbles: &PerTimeslot = out[start..].first_chunk().expect("32 have just been added");
        let pairs: [u8; 16] =
            std::array::from_fn(|pair| nibbles[2 * pair] << 4 | nibbles[2 * pair + 1] & 0xF);
        out[start..][..16].copy_from_slice(&pairs);
        out.truncate(start + self.len - self.data_len);
    }

    pub(super) fn scatter_signalling(&self, pairs: &[u8; 16]) -> PerTimeslot {
        let mut nibbles = [[0; 2]; 16];
        for (nibbles, pair) in nibbles.iter_mut().zip(pairs) {
            *nibbles = [pair >> 4, pair & 0xF];
        }
        let mut abcd = PerTimeslot::default();
        self.scatter(nibbles.as_flattened(), std::slice::from_mut(&mut abcd));
        abcd
    }
}
