//! Which of the batched path's loops a pseudowire takes. That is chosen when it is set up.

use crate::wire::control_word::{ControlWord, Flags};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Loop {
    /// SAToP or CESoPSN, with nothing but a control word, on one path.
    Bare(SteadyPacket),
    /// The same with an RTP header.
    Rtp(SteadyPacket),
    /// Either of those with protection or paired signalling, so that the label matters too.
    Labelled(SteadyPacket),
    /// SAToP for an octet-aligned T1, with nothing but a control word, on one path.
    OctetAligned(SteadyPacket),
    /// Its service must look into each payload, so that each takes the reference path's steps.
    General,
}

/// What a pseudowire's packets look like while all is well.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct SteadyPacket {
    pub payload_len: u16,
    /// The control word's length field. It is zero unless the packet is short.
    length: u8,
}

impl SteadyPacket {
    pub(super) fn new(header_len: usize, payload_len: usize) -> SteadyPacket {
        let word = ControlWord::new(Flags::default(), header_len + payload_len, 0);
        SteadyPacket { payload_len: payload_len as u16, length: word.length }
    }

    /// The control word of the packet whose sequence number is zero.
    #[inline(always)]
    pub(super) fn word(self) -> u32 {
        u32::from(self.length) << 16
    }

    /// The sequence number, if the control word is as expected in all else.
    #[inline(always)]
    pub(super) fn sequence_of(self, word: [u8; 4]) -> Option<u16> {
        u16::try_from(u32::from_be_bytes(word) ^ self.word()).ok()
    }

    /// The payload, if what follows the headers has the expected length.
    #[inline(always)]
    pub(super) fn payload_of(self, rest: &[u8]) -> Option<&[u8]> {
        let len = usize::from(self.payload_len);
        if rest.len() == len {
            return Some(rest);
        }
        // Only a packet that gives its length can be told from the padding behind it.
        rest.get(..len).filter(|_| self.length != 0)
    }
}
