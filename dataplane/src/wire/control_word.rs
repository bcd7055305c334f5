//! The control word that SAToP, CESoPSN and TDMoIP share (RFC 4385, section 3).

pub(crate) const LEN: usize = 4;

/// L, R, M and FRG, as bits 7 to 2 of a byte.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Flags(u8);

/// A packet's place in a multiframe (RFC 4623).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Fragment {
    Whole = 0,
    First = 1,
    Last = 2,
    Middle = 3,
}

impl Flags {
    /// CESoPSN's M bits for a remote defect indication on the attachment circuit.
    pub(crate) const M_RDI: u8 = 0b10;
    /// CESoPSN's M bits for a signalling packet.
    pub(crate) const M_SIGNALLING: u8 = 0b11;
    /// TDMoIP's M bits, with L, for an idle circuit.
    pub(crate) const M_IDLE: u8 = 0b01;
    /// TDMoIP's M bits, with L, for data that is corrupt but may be of use.
    pub(crate) const M_RECOVERABLE: u8 = 0b10;

    pub(crate) fn new(l: bool, r: bool, m: u8) -> Flags {
        Flags(u8::from(l) << 7 | u8::from(r) << 6 | m << 4)
    }

    pub(crate) fn with_fragment(self, fragment: Fragment) -> Flags {
        Flags(self.0 | (fragment as u8) << 2)
    }

    pub(crate) fn l(self) -> bool {
        self.0 & 0x80 != 0
    }

    pub(crate) fn r(self) -> bool {
        self.0 & 0x40 != 0
    }

    pub(crate) fn m(self) -> u8 {
        self.0 >> 4 & 3
    }

    pub(crate) fn fragment(self) -> Fragment {
        [Fragment::Whole, Fragment::First, Fragment::Last, Fragment::Middle]
            [usize::from(self.0 >> 2 & 3)]
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct ControlWord {
    pub flags: Flags,
    /// The length from here to the end of the payload if that is under 64, else zero.
    pub length: u8,
    pub sequence: u16,
}

impl ControlWord {
    pub(crate) fn new(flags: Flags, total_len: usize, sequence: u16) -> ControlWord {
        ControlWord { flags, length: if total_len < 64 { total_len as u8 } else { 0 }, sequence }
    }

    /// Refuses a first nibble other than zero, which marks IP or an associated channel.
    pub(crate) fn parse(bytes: [u8; LEN]) -> Option<ControlWord> {
        let word = u32::from_be_bytes(bytes);
        (word >> 28 == 0).then_some(ControlWord {
            flags: Flags((word >> 20) as u8 & 0xFC),
            length: bytes[1] & 0x3F,
            sequence: word as u16,
        })
    }

    /// Sets flags in a word that has been emitted.
    #[cold]
    pub(crate) fn add_flags(bytes: &mut [u8; LEN], flags: Flags) {
        *bytes = (u32::from_be_bytes(*bytes) | u32::from(flags.0) << 20).to_be_bytes();
    }

    pub(crate) fn emit(self) -> [u8; LEN] {
        let flags = u32::from(self.flags.0);
        let length = u32::from(self.length);
        (flags << 20 | length << 16 | u32::from(self.sequence)).to_be_bytes()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn fields_sit_where_rfc_5086_draws_them() {
        let emit = |flags, len| ControlWord::new(flags, len, 0x1234).emit();
        assert_eq!(emit(Flags::new(true, false, 0), 63), [0x08, 0x3F, 0x12, 0x34]);
        assert_eq!(emit(Flags::new(false, true, Flags::M_RDI), 64), [0x06, 0, 0x12, 0x34]);
        assert_eq!(emit(Flags::default().with_fragment(Fragment::First), 64)[..2], [0, 0x40]);
    }

    proptest! {
        #[test]
        fn parsing_keeps_every_bit(bytes: [u8; 4]) {
            prop_assert_eq!(ControlWord::parse(bytes).is_some(), bytes[0] < 0x10);
            let bytes = [bytes[0] & 0x0F, bytes[1], bytes[2], bytes[3]];
            prop_assert_eq!(ControlWord::parse(bytes).unwrap().emit(), bytes);
        }
    }
}
