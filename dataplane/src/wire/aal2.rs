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
/// Where the HEC lies in a header's last byte.
const HEC_BITS: u8 = 0x1F;
/// The polynomials of the header's check and of a CAS PDU's.
const HEC: u32 = 0b10_0101;
const CRC_10: u32 = 0b110_0011_0011;

/// The HEC is linear, so that of a header is the XOR of what each of its fields gives alone.
const HEC_OF_CID: [u8; 256] = hec_table(11);
const HEC_OF_LI: [u8; 64] = hec_table(5);
const HEC_OF_UUI: [u8; 32] = hec_table(0);

/// For a field that has `shift` bits between it and the HEC.
const fn hec_table<const VALUES: usize>(shift: u32) -> [u8; VALUES] {
    let mut table = [0; VALUES];
    let mut value = 0;
    while value < VALUES {
        table[value] = crc((value as u64) << shift, 19, HEC) as u8;
        value += 1;
    }
    table
}

/// A PDU's header, without its HEC.
#[derive(Clone, Copy)]
pub(crate) struct Header {
    pub cid: u8,
    /// The data bytes, from 1 to [`MAX_DATA`]. The Length Indicator (LI) is one less.
    pub len: usize,
    pub uui: u8,
}

impl Header {
    #[inline]
    pub(crate) fn emit(self) -> [u8; HEADER_LEN] {
        let li = (self.len - 1) % MAX_DATA;
        let uui = usize::from(self.uui & 0x1F);
        let hec = HEC_OF_CID[usize::from(self.cid)] ^ HEC_OF_LI[li] ^ HEC_OF_UUI[uui];
        let [high, low] = ((li << 10 | uui << 5) as u16).to_be_bytes();
        [self.cid, high, low | hec]
    }

    /// None if the HEC is bad.
    #[inline]
    fn parse(bytes: [u8; HEADER_LEN]) -> Option<Header> {
        let [cid, high, low] = bytes;
        let uui = (high & 0b11) << 3 | low >> 5;
        let header = Header { cid, len: usize::from(high >> 2) + 1, uui };
        header.matches(bytes).then_some(header)
    }

    /// Whether the bytes are this header. RFC 5087 lets a sender leave its check fields at zero.
    #[inline]
    fn matches(self, bytes: [u8; HEADER_LEN]) -> bool {
        let [cid, high, low] = self.emit();
        bytes[0] == cid && bytes[1] == high && (bytes[2] == low || bytes[2] == low & !HEC_BITS)
    }
}

#[derive(Debug, PartialEq)]
pub(crate) struct Pdu<'a> {
    /// The channel identifier.
    pub cid: u8,
    /// The User-to-User Indication: a sequence count for voice, or else the kind of PDU.
    pub uui: u8,
    pub data: &'a [u8],
}

impl Pdu<'_> {
    /// Whether its data are a channel's samples.
    pub(crate) fn is_voice(&self) -> bool {
        self.uui < VOICE_COUNTS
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

#[inline]
fn split_pdu(bytes: &[u8]) -> Option<(Pdu<'_>, &[u8])> {
    let (header, rest) = bytes.split_first_chunk()?;
    let Header { cid, len, uui } = Header::parse(*header)?;
    let (data, rest) = rest.split_at_checked(len)?;
    Some((Pdu { cid, uui, data }, rest))
}

/// A payload of sound voice PDUs that all have one length and one count, with no padding.
#[derive(Clone, Copy)]
pub(crate) struct UniformPdus<'a> {
    pub first: Header,
    payload: &'a [u8],
}

impl<'a> UniformPdus<'a> {
    /// None for any other payload, which [`pdus`] may still be able to read. The caller must check
    /// the CIDs, for a zero there is padding.
    #[inline]
    pub(crate) fn parse(payload: &'a [u8]) -> Option<UniformPdus<'a>> {
        let first = Header::parse(*payload.first_chunk()?)?;
        let mut pdus = payload.chunks_exact(HEADER_LEN + first.len);
        let is_uniform = first.uui < VOICE_COUNTS
            && pdus.remainder().is_empty()
            && pdus.all(|pdu| Header { cid: pdu[0], ..first }.matches([pdu[0], pdu[1], pdu[2]]));
        is_uniform.then_some(UniformPdus { first, payload })
    }

    /// The CID and the samples of each.
    #[inline]
    pub(crate) fn iter(self) -> impl ExactSizeIterator<Item = (u8, &'a [u8])> + Clone {
        let pdus = self.payload.chunks_exact(HEADER_LEN + self.first.len);
        pdus.map(|pdu| (pdu[0], &pdu[HEADER_LEN..]))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn header_matches_the_known_answer() {
        assert_eq!(Header { cid: 0x1A, len: 7, uui: 0 }.emit(), [0x1A, 0x18, 0x10]);
    }

    #[test]
    fn a_header_is_read_only_with_the_hec_of_its_fields_or_with_zero() {
        for fields in 0..1 << 19 {
            let good = crc(fields.into(), 19, HEC);
            for hec in [good, 0, good ^ (1 + fields % 31)] {
                let [_, bytes @ ..] = (fields << 5 | hec).to_be_bytes();
                let [_, sent @ ..] = (fields << 5 | good).to_be_bytes();
                let expected = (hec == good || hec == 0).then_some(sent);
                assert_eq!(Header::parse(bytes).map(Header::emit), expected);
            }
        }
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
                packet.extend(Header { cid: *cid, len: data.len(), uui: *uui }.emit());
                packet.extend(data);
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
