//! The fixed RTP header, as TDM pseudowires restrict it (RFC 4553, section 4.3.2).

pub(crate) const LEN: usize = 12;
/// Version 2, without padding, an extension or contributing sources.
const FIRST_BYTE: u8 = 0x80;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct RtpHeader {
    pub payload_type: u8,
    pub sequence: u16,
    pub timestamp: u32,
    pub ssrc: u32,
}

impl RtpHeader {
    /// Whether it is of version 2, without padding, an extension or contributing sources.
    pub(crate) fn is_plain(bytes: &[u8; LEN]) -> bool {
        bytes[0] == FIRST_BYTE
    }

    /// Reads the fields whatever the first byte says. Some routers fill the header with zeros.
    #[inline]
    pub(crate) fn parse(bytes: &[u8; LEN]) -> RtpHeader {
        let word = |at: usize| {
            u32::from_be_bytes([bytes[at], bytes[at + 1], bytes[at + 2], bytes[at + 3]])
        };
        RtpHeader {
            payload_type: bytes[1] & 0x7F,
            sequence: word(0) as u16,
            timestamp: word(4),
            ssrc: word(8),
        }
    }

    #[inline]
    pub(crate) fn emit(self, out: &mut [u8; LEN]) {
        out[0] = FIRST_BYTE;
        out[1] = self.payload_type & 0x7F;
        out[2..4].copy_from_slice(&self.sequence.to_be_bytes());
        out[4..8].copy_from_slice(&self.timestamp.to_be_bytes());
        out[8..].copy_from_slice(&self.ssrc.to_be_bytes());
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn header_has_the_layout_of_rfc_3550() {
        let mut bytes = [0xEE; LEN];
        RtpHeader { payload_type: 96, sequence: 0x0102, timestamp: 3, ssrc: 4 }.emit(&mut bytes);
        assert_eq!(bytes, [0x80, 96, 1, 2, 0, 0, 0, 3, 0, 0, 0, 4]);
    }

    proptest! {
        #[test]
        fn a_header_reads_as_another_reader_has_it(mut bytes: [u8; LEN]) {
            let ours = RtpHeader::parse(&bytes);
            bytes[0] = 0x80;
            let theirs = rtp_rs::RtpReader::new(&bytes).unwrap();
            prop_assert_eq!(
                (ours.payload_type, ours.sequence, ours.timestamp, ours.ssrc),
                (theirs.payload_type(), theirs.sequence_number().into(), theirs.timestamp(), theirs.ssrc())
            );
        }
    }
}
