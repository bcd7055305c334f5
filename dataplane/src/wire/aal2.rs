//! AAL2 PDUs and their CAS payload (RFC 5087, appendix C).

use super::crc;

pub(crate) const HEADER_LEN: usize = 3;
/// The data bytes of a CAS PDU.
pub(crate) const CAS_LEN: usize = 5;
/// The most data bytes that a PDU's length field can give.
pub(crate) const MAX_DATA: usize = 64;
/// Voice PDUs count in their UUI field, modulo this.
pub(crate) const VOICE_COUNTS: u8 = 16;
pub(crate) const UUI_CAS: u8 = 24;
/// The message type of a CAS PDU.
const CAS_TYPE: u64 = 0b00_0011;
/// The polynomials of the header's check and of a CAS PDU's.
const HEC: u32 = 0b10_0101;
const CRC_10: u32 = 0b110_0011_0011;

#[derive(Debug, PartialEq)]
pub(crate) struct Pdu<'a> {
    /// The channel identifier.
    pub cid: u8,
    /// The User-to-User Indication: a sequence count for voice, or else the kind of PDU.
    pub uui: u8,
    pub data: &'a [u8],
}

impl Pdu<'_> {
    pub(crate) fn emit(&self, out: &mut Vec<u8>) {
        let length = self.data.len() as u32 - 1;
        let fields = u32::from(self.cid) << 11 | length << 5 | u32::from(self.uui);
        out.extend(&(fields << 5 | crc(fields.into(), 19, HEC)).to_be_bytes()[1..]);
        out.extend(self.data);
    }

    /// The ABCD bits, if this is a CAS PDU whose CRC is good or was left at zero.
    pub(crate) fn abcd(&self) -> Option<u8> {
        let &[a, b, abcd, c, d] = self.data else { return None };
        let bits = u64::from_be_bytes([0, 0, 0, a, b, abcd, c, d]);
        let check = bits as u32 & 0x3FF;
        let is_cas = self.uui == UUI_CAS && bits >> 10 & 0x3F == CAS_TYPE;
        (is_cas && (check == 0 || check == crc(bits >> 10, 30, CRC_10))).then_some(abcd & 0xF)
    }

    /// Whether this is a CAS PDU whose CRC fails.
    pub(crate) fn is_damaged_cas(&self) -> bool {
        let has_cas_type = self.data.len() == CAS_LEN && u64::from(self.data[3] >> 2) == CAS_TYPE;
        self.uui == UUI_CAS && has_cas_type && self.abcd().is_none()
    }
}

/// The payload of a CAS PDU, with its optional timestamp left at zero.
pub(crate) fn cas_payload(redundancy: u8, abcd: u8) -> [u8; CAS_LEN] {
    let message = u64::from(redundancy) << 28 | u64::from(abcd & 0xF) << 6 | CAS_TYPE;
    let [_, _, _, payload @ ..] =
        (message << 10 | u64::from(crc(message, 30, CRC_10))).to_be_bytes();
    payload
}

/// The PDUs of a packet. A truncated PDU or a bad HEC yields one `None`, and ends the walk.
pub(crate) fn pdus(mut rest: &[u8]) -> impl Iterator<Item = Option<Pdu<'_>>> {
    std::iter::from_fn(move || {
        let padding = rest.iter().position(|&byte| byte != 0)?;
        let split = split_pdu(&rest[padding..]);
        rest = split.as_ref().map_or(&[], |(_, rest)| rest);
        Some(split.map(|(pdu, _)| pdu))
    })
}

fn split_pdu(bytes: &[u8]) -> Option<(Pdu<'_>, &[u8])> {
    let (&[cid, a, b], rest) = bytes.split_first_chunk()?;
    let header = u32::from_be_bytes([0, cid, a, b]);
    // RFC 5087 lets a sender leave its check fields at zero.
    if header & 0x1F != 0 && header & 0x1F != crc((header >> 5).into(), 19, HEC) {
        return None;
    }
    let (data, rest) = rest.split_at_checked(usize::from(a >> 2) + 1)?;
    Some((Pdu { cid, uui: (header >> 5 & 0x1F) as u8, data }, rest))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn header_matches_the_known_answer() {
        let mut out = Vec::new();
        Pdu { cid: 0x1A, uui: 0, data: &[0; 7] }.emit(&mut out);
        assert_eq!(out[..3], [0x1A, 0x18, 0x10]);
    }

    #[test]
    fn crc_10_matches_the_catalogued_check_value() {
        // CRC-10/ATM of "123456789", in two steps since the message is longer than a word.
        let head =
            crc(u64::from_be_bytes(*b"\0\0\0\x0012345"[1..].first_chunk().unwrap()), 40, CRC_10);
        let tail = u64::from(u32::from_be_bytes(*b"6789")) ^ u64::from(head) << 22;
        assert_eq!(crc(tail, 32, CRC_10), 0x199);
    }

    proptest! {
        #[test]
        fn cas_survives_and_damage_is_caught(redundancy in 0..4u8, abcd in 0..16u8, bit in 0..24usize) {
            let mut data = cas_payload(redundancy, abcd);
            prop_assert_eq!(Pdu { cid: 9, uui: UUI_CAS, data: &data }.abcd(), Some(abcd));
            data[bit / 8] ^= 1 << (bit % 8);
            let damaged = Pdu { cid: 9, uui: UUI_CAS, data: &data };
            prop_assert!(damaged.is_damaged_cas());
        }

        #[test]
        fn pdus_read_back_through_padding(
            sent in prop::collection::vec((1..=255u8, 0..32u8, prop::collection::vec(any::<u8>(), 1..=64), 0..3usize), 0..8),
        ) {
            let mut packet = Vec::new();
            for (cid, uui, data, padding) in &sent {
                Pdu { cid: *cid, uui: *uui, data }.emit(&mut packet);
                packet.resize(packet.len() + padding, 0);
            }
            let expected = sent.iter().map(|(cid, uui, data, _)| Some(Pdu { cid: *cid, uui: *uui, data }));
            prop_assert!(pdus(&packet).eq(expected));
        }

        #[test]
        fn any_bytes_end_the_walk(packet: Vec<u8>) {
            prop_assert!(pdus(&packet).count() <= packet.len() / 4 + 1);
        }
    }
}
