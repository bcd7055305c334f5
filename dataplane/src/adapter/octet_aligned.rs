//! Octet-aligned T1, in which each 193 bits of the line are padded to 25 bytes (RFC 4553, section
//! 5.2).

use crate::Kernels;
use crate::attachment::Attachment;
use crate::bits::PartialByte;
use crate::service::T1_SUBFRAME;

const FRAME_BITS: usize = 193;

/// The line's bits in a payload of this length.
#[inline]
pub(super) fn bits_in(payload_len: usize) -> usize {
    payload_len / T1_SUBFRAME * FRAME_BITS
}

/// A line moves whole bytes, so a packet can leave some bits over in each direction.
pub(crate) struct OctetAligner {
    kernels: Kernels,
    /// The last byte that was read. Its lowest `unsent_bits` begin the next packet.
    last_read: u8,
    unsent_bits: u8,
    unplayed: PartialByte,
}

impl OctetAligner {
    pub(super) fn new() -> OctetAligner {
        OctetAligner {
            kernels: Kernels::best(),
            last_read: 0,
            unsent_bits: 0,
            unplayed: PartialByte::default(),
        }
    }

    /// The bits that have been read, and wait for the next packet.
    #[inline]
    pub(super) fn unsent_bits(&self) -> usize {
        self.unsent_bits.into()
    }

    /// The bits of the last packet that wait for their byte to fill.
    #[inline]
    pub(crate) fn unplayed_bits(&self) -> usize {
        self.unplayed.len.into()
    }

    pub(super) fn drop_unplayed_bits(&mut self) {
        self.unplayed = PartialByte::default();
    }

    /// The bytes that must be read to complete a packet of so many bits.
    #[inline]
    pub(super) fn bytes_wanted(&self, packet_bits: usize) -> usize {
        (packet_bits - self.unsent_bits()).div_ceil(8)
    }

    /// Fills a payload from the line. Returns false if that has no signal, or AIS.
    #[inline]
    pub(crate) fn read(&mut self, line: &mut Attachment, payload: &mut [u8]) -> bool {
        let packet_bits = bits_in(payload.len());
        let len = self.bytes_wanted(packet_bits);
        let carried = usize::from(self.unsent_bits > 0);
        let first_bit = 8 * carried - self.unsent_bits();
        payload[0] = self.last_read;
        let fresh = &mut payload[carried..][..len];
        let is_valid = line.read_unframed(fresh);
        self.last_read = fresh[len - 1];
        self.unsent_bits = (self.unsent_bits() + 8 * len - packet_bits) as u8;
        self.kernels.pad_t1(payload, first_bit);
        is_valid
    }

    /// Returns the whole bytes of the line that a payload completes.
    #[inline]
    pub(crate) fn unpack<'a>(&mut self, payload: &[u8], scratch: &'a mut Vec<u8>) -> &'a [u8] {
        let len = (self.unplayed_bits() + bits_in(payload.len())) / 8;
        scratch.resize(payload.len(), 0);
        self.kernels.unpad_t1(payload, &mut self.unplayed, scratch);
        &scratch[..len]
    }

    /// Makes `out` the whole bytes that a packet's worth of ones completes.
    #[cold]
    pub(super) fn unpack_ones(&mut self, packet_bits: usize, out: &mut Vec<u8>) {
        let bits = self.unplayed_bits() + packet_bits;
        out.clear();
        out.resize(bits / 8, 0xFF);
        out[0] = self.unplayed.bits | 0xFF >> self.unplayed.len;
        let len = (bits % 8) as u8;
        self.unplayed = PartialByte { bits: !(0xFF >> len), len };
    }
}
