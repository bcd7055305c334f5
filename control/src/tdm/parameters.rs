//! The interface parameter sub-TLVs of RFC 5287, section 3.

use plesio_dataplane::Rtp;

use crate::cursor::Cursor;

const PAYLOAD_BYTES: u8 = 0x04;
const BIT_RATE: u8 = 0x07;
const FRAGMENTATION: u8 = 0x09;
const TDM_OPTIONS: u8 = 0x0B;
const CELLS: u8 = 0x0E;
const AAL1_MODE: u8 = 0x10;
const AAL2_OPTIONS: u8 = 0x11;
const HEADER_LEN: usize = 2;
const FREQUENCY_UNIT: u32 = 8000;

/// The TDM Options sub-TLV (RFC 5287, section 3.8).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct TdmOptions {
    /// What the sender expects in the RTP headers that it receives. `None` if the R bit is clear.
    pub rtp: Option<Rtp>,
    /// The SP field: 0 for no signalling packets, 1 for the data pseudowire of a pair, 2 for the
    /// signalling pseudowire of a pair, and 3 for both in one pseudowire.
    pub signalling: u8,
    /// The CAS field: 0 for none, 1 for E1, 2 for T1 ESF and 3 for T1 SF.
    pub framing: u8,
}

/// The TDMoIP AAL2 Options sub-TLV (RFC 5287, section 3.6).
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Aal2Options {
    /// The V field: 0 if signalling tells when a channel is active, 1 if voice detection does, and
    /// 3 if it is always active.
    pub activity: u8,
    /// Zero for G.711, with no further processing.
    pub encoding: u16,
    /// The longest time for filling a PDU, in units of 125 µs.
    pub max_duration: u32,
    /// For each trunk, what to subtract from a CID to get its timeslot. Empty if that is configured
    /// by hand.
    pub cid_bases: Vec<u8>,
}

/// The interface parameters in one end's mapping. `None` is an omitted parameter.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Parameters {
    /// The TDM bytes in each packet (RFC 5287, section 3.2).
    pub payload_bytes: Option<u16>,
    /// In units of 64 kbit/s (section 3.3).
    pub bit_rate: Option<u32>,
    /// The AAL1 cells in each packet (section 3.4).
    pub cells: Option<u16>,
    /// 0 for unstructured, 2 for structured, and 3 for structured with CAS (section 3.5).
    pub aal1_mode: Option<u16>,
    /// Mandatory for an AAL2 pseudowire (section 3.6).
    pub aal2: Option<Aal2Options>,
    /// Whether a multiframe of CESoPSN with CAS is split over several packets (section 3.7).
    pub fragmentation: bool,
    /// RTP, signalling packets and CAS framing (section 3.8).
    pub options: Option<TdmOptions>,
}

impl Parameters {
    /// Reads a list of sub-TLVs. It skips the MTU, the description, VCCV and any that it does not
    /// know.
    pub fn parse(bytes: &[u8]) -> Result<Parameters, String> {
        let mut parameters = Parameters::default();
        let mut rest = Cursor(bytes);
        // Zeros to the end are padding.
        while rest.0.iter().any(|&byte| byte != 0) {
            let id = rest.u8().unwrap_or(0);
            let len = usize::from(rest.u8().unwrap_or(0));
            let value = len.checked_sub(HEADER_LEN).and_then(|len| rest.take(len));
            let read = value.and_then(|value| parameters.read(id, Cursor(value)));
            read.ok_or_else(|| format!("interface parameter {id:#04x} can't have length {len}"))?;
        }
        Ok(parameters)
    }

    fn read(&mut self, id: u8, mut value: Cursor<'_>) -> Option<()> {
        match id {
            PAYLOAD_BYTES => self.payload_bytes = Some(value.u16()?),
            // Some senders use the 16 bits that the other numbers have.
            BIT_RATE if value.0.len() == 2 => self.bit_rate = Some(value.u16()?.into()),
            BIT_RATE => self.bit_rate = Some(value.u32()?),
            CELLS => self.cells = Some(value.u16()?),
            AAL1_MODE => self.aal1_mode = Some(value.u16()?),
            TDM_OPTIONS => self.options = Some(TdmOptions::read(&mut value)?),
            AAL2_OPTIONS => {
                let word = value.u16()?;
                let max_duration = value.u32()?;
                let cid_bases = value.take(value.0.len())?.to_vec();
                self.aal2 = Some(Aal2Options {
                    activity: (word >> 14) as u8,
                    encoding: word & 0x3FFF,
                    max_duration,
                    cid_bases,
                });
            }
            _ => {
                self.fragmentation |= id == FRAGMENTATION;
                return Some(());
            }
        }
        value.is_empty().then_some(())
    }

    /// Writes the sub-TLVs, in the order of their ids.
    pub fn emit(&self) -> Vec<u8> {
        let short = |number: Option<u16>| number.map(|number| number.to_be_bytes().to_vec());
        let aal2 = self.aal2.as_ref().map(|aal2| {
            let word = u16::from(aal2.activity) << 14 | aal2.encoding;
            [&word.to_be_bytes()[..], &aal2.max_duration.to_be_bytes(), &aal2.cid_bases].concat()
        });
        let values = [
            (PAYLOAD_BYTES, short(self.payload_bytes)),
            (BIT_RATE, self.bit_rate.map(|rate| rate.to_be_bytes().to_vec())),
            (FRAGMENTATION, short(self.fragmentation.then_some(0))),
            (TDM_OPTIONS, self.options.map(TdmOptions::emit)),
            (CELLS, short(self.cells)),
            (AAL1_MODE, short(self.aal1_mode)),
            (AAL2_OPTIONS, aal2),
        ];
        let sub_tlv = |(id, value): (u8, Option<Vec<u8>>)| {
            value.map(|value| [vec![id, (HEADER_LEN + value.len()) as u8], value].concat())
        };
        values.into_iter().filter_map(sub_tlv).flatten().collect()
    }
}

impl TdmOptions {
    pub(crate) const SEPARATE_DATA: u8 = 0b01;
    pub(crate) const SEPARATE_SIGNALLING: u8 = 0b10;
    pub(crate) const SAME_PSEUDOWIRE: u8 = 0b11;

    /// Takes lengths 4, 8 and 12 with or without the R bit. A missing frequency reads as zero.
    fn read(value: &mut Cursor<'_>) -> Option<TdmOptions> {
        let [flags, _] = value.array()?;
        let mut optional_word = || if value.is_empty() { Some(0) } else { value.u32() };
        let second = optional_word()?;
        let ssrc = optional_word()?;
        let rtp = (flags & 0x80 != 0).then_some(Rtp {
            payload_type: (second >> 24) as u8 & 0x7F,
            ssrc,
            frequency: (second & 0xFFFF) * FREQUENCY_UNIT,
            differential: flags & 0x40 != 0,
        });
        Some(TdmOptions { rtp, signalling: flags >> 2 & 3, framing: flags & 3 })
    }

    fn emit(self) -> Vec<u8> {
        let mut value = vec![self.signalling << 2 | self.framing, 0];
        if let Some(rtp) = self.rtp {
            value[0] |= 0x80 | u8::from(rtp.differential) << 6;
            value.extend(
                ((u32::from(rtp.payload_type) << 24) | (rtp.frequency / FREQUENCY_UNIT))
                    .to_be_bytes(),
            );
            value.extend(rtp.ssrc.to_be_bytes());
        }
        value
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn whatever_parses_reads_back(sub_tlvs in prop::collection::vec((0..0x13u8, prop::collection::vec(any::<u8>(), 0..12), -1..=1i8), 0..3)) {
            let sub_tlv = |(id, value, error): &(u8, Vec<u8>, i8)| [&[*id, (value.len() as i8 + 2 + error) as u8][..], value].concat();
            if let Ok(parameters) = Parameters::parse(&sub_tlvs.iter().flat_map(sub_tlv).collect::<Vec<_>>()) {
                prop_assert_eq!(Parameters::parse(&parameters.emit()), Ok(parameters));
            }
        }
    }
}
