//! Which of the batched path's loops a pseudowire takes. That is chosen when it is set up.

use crate::wire::control_word::{self, ControlWord, Flags};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Loop {
    /// SAToP or CESoPSN, with nothing but a control word, on one path.
    Bare(SteadyPacket),
    /// The same with RTP, protection or paired signalling, so that each header needs checking.
    Checked(SteadyPacket),
    /// Its service must look into each payload, so that each takes the reference path's steps.
    General,
}

/// What a pseudowire's packets look like while all is well.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct SteadyPacket {
    pub payload_len: u16,
    /// The control word's length field, without RTP. It is zero unless the packet is short.
    length: u8,
}

impl SteadyPacket {
    pub(super) fn new(payload_len: usize) -> SteadyPacket {
        let word = ControlWord::new(Flags::default(), control_word::LEN + payload_len, 0);
        SteadyPacket { payload_len: payload_len as u16, length: word.length }
    }

    /// The control word of the packet whose sequence number is zero.
    #[inline(always)]
    pub(super) fn word(self) -> u32 {
        u32::from(self.length) << 16
    }

    /// Only a packet that gives its length can be told from the padding behind it.
    #[inline(always)]
    pub(super) fn may_be_padded(self) -> bool {
        self.length != 0
    }
}

impl Loop {
    #[inline(always)]
    pub(super) fn steady_packet(self) -> Option<SteadyPacket> {
        match self {
            Loop::Bare(steady) | Loop::Checked(steady) => Some(steady),
            Loop::General => None,
        }
    }
}
