//! What a line carries: its rate, its framing and its timeslots.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::ServiceError;

/// The PDH signal on a line.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum LineType {
    /// 2.048 Mbit/s.
    E1,
    /// 1.544 Mbit/s, also called DS1.
    T1,
    /// Japan's T1, with its own remote alarm and CRC-6.
    J1,
    /// 34.368 Mbit/s.
    E3,
    /// 44.736 Mbit/s, also called DS3.
    T3,
}

impl LineType {
    /// Bits a second.
    pub fn bit_rate(self) -> u32 {
        match self {
            LineType::E1 => 2_048_000,
            LineType::T1 | LineType::J1 => 1_544_000,
            LineType::E3 => 34_368_000,
            LineType::T3 => 44_736_000,
        }
    }

    /// Whether it is a 1.544 Mbit/s line, whose frames have 193 bits.
    pub fn is_t1_or_j1(self) -> bool {
        matches!(self, LineType::T1 | LineType::J1)
    }
}

impl fmt::Display for LineType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self, f)
    }
}

/// The frame structure that we look for on a line, and send on it (G.704).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Framing {
    /// None: the line is a stream of bits, and can only be carried whole.
    Unframed,
    /// E1 basic frames, without CRC-4.
    G704,
    /// E1 with the CRC-4 multiframe.
    Crc4,
    /// The T1 superframe of 12 frames, also called D4.
    Sf,
    /// The T1 extended superframe of 24 frames, with CRC-6 and a data link.
    Esf,
}

/// The framing of a trunk with CAS, on which both ends of a pseudowire must agree.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CasFraming {
    /// ABCD bits in timeslot 16.
    E1,
    /// Robbed ABCD bits, in an extended superframe.
    T1Esf,
    /// Robbed AB bits, in a superframe.
    T1Sf,
}

impl CasFraming {
    /// Frames from one set of ABCD bits to the next. In SF that spans two superframes.
    pub fn frames(self) -> usize {
        if self == CasFraming::E1 { 16 } else { 24 }
    }
}

/// A line type with a framing that exists for it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LineFormat {
    line_type: LineType,
    framing: Framing,
    cas: bool,
}

impl LineFormat {
    /// Fails if the framing is not one of the line type's, or if an unframed line is to have CAS.
    pub fn new(
        line_type: LineType,
        framing: Framing,
        cas: bool,
    ) -> Result<LineFormat, ServiceError> {
        let (fits, allowed) = match line_type {
            LineType::E1 => {
                (matches!(framing, Framing::G704 | Framing::Crc4), "unframed, g704 or crc4")
            }
            LineType::T1 | LineType::J1 => {
                (matches!(framing, Framing::Sf | Framing::Esf), "unframed, sf or esf")
            }
            LineType::E3 | LineType::T3 => (false, "unframed"),
        };
        if !fits && framing != Framing::Unframed {
            return Err(ServiceError::new("framing", format!("{line_type} lines are {allowed}")));
        }
        if cas && framing == Framing::Unframed {
            return Err(ServiceError::new("cas", "CAS needs a framed E1, T1 or J1 line"));
        }
        Ok(LineFormat { line_type, framing, cas })
    }

    /// A line that is only a stream of bits, as any type can be.
    pub fn unframed(line_type: LineType) -> LineFormat {
        LineFormat { line_type, framing: Framing::Unframed, cas: false }
    }

    /// Which PDH signal it is.
    pub fn line_type(self) -> LineType {
        self.line_type
    }

    /// Its frame structure, if it has one.
    pub fn framing(self) -> Framing {
        self.framing
    }

    /// How it carries ABCD bits. `None` without CAS.
    pub fn cas(self) -> Option<CasFraming> {
        self.cas.then_some(match self.framing {
            Framing::Sf => CasFraming::T1Sf,
            Framing::Esf => CasFraming::T1Esf,
            _ => CasFraming::E1,
        })
    }

    /// The timeslots that are left for the customer.
    pub fn timeslots(self) -> Timeslots {
        Timeslots(match self.framing {
            Framing::Unframed => 0,
            Framing::G704 | Framing::Crc4 => !1 & !(u32::from(self.cas) << 16),
            Framing::Sf | Framing::Esf => 0x1FF_FFFE,
        })
    }

    /// Bits in 125 µs.
    pub fn frame_bits(self) -> usize {
        self.line_type.bit_rate() as usize / 8000
    }

    pub(crate) fn multiframe_frames(self) -> u8 {
        if self.line_type == LineType::E1 { 16 } else { 24 }
    }
}

/// A set of timeslots, numbered from 1 on both E1 and T1.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Timeslots(u32);

impl Timeslots {
    /// How many timeslots there are: the N of N x 64 kbit/s.
    pub fn len(self) -> usize {
        self.0.count_ones() as usize
    }

    /// Whether there is none, as on an unframed line.
    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    /// False for any number outside 1 to 31.
    pub fn contains(self, timeslot: usize) -> bool {
        timeslot < 32 && self.0 >> timeslot & 1 != 0
    }

    /// In ascending order.
    pub fn iter(self) -> impl Iterator<Item = usize> {
        let mut rest = self.0;
        std::iter::from_fn(move || {
            let timeslot = (rest != 0).then_some(rest.trailing_zeros() as usize);
            rest &= rest.wrapping_sub(1);
            timeslot
        })
    }

    /// The timeslots that are in both sets.
    pub fn shared_with(self, other: Timeslots) -> Timeslots {
        Timeslots(self.0 & other.0)
    }

    /// The timeslots that are not in `other`.
    pub fn without(self, other: Timeslots) -> Timeslots {
        Timeslots(self.0 & !other.0)
    }

    /// The four words of a frame that has all ones in these timeslots, and zeros in the others.
    #[inline]
    pub(crate) fn byte_mask(self) -> [[u8; 8]; 4] {
        /// For each set of eight timeslots.
        static WORDS: [[u8; 8]; 256] = {
            let mut words = [[0; 8]; 256];
            let mut index = 0;
            while index < 256 * 8 {
                let set = index / 8;
                let timeslot = index % 8;
                words[set][timeslot] = if set >> timeslot & 1 != 0 { 0xFF } else { 0 };
                index += 1;
            }
            words
        };
        self.0.to_le_bytes().map(|set| WORDS[usize::from(set)])
    }

    /// Each run of consecutive timeslots, in ascending order.
    pub(crate) fn runs(self) -> impl Iterator<Item = std::ops::Range<usize>> {
        let starts = Timeslots(self.0 & !(self.0 << 1));
        starts.iter().map(move |start| start..start + (self.0 >> start).trailing_ones() as usize)
    }
}

impl FromIterator<usize> for Timeslots {
    /// Ignores numbers outside 1 to 31.
    fn from_iter<I: IntoIterator<Item = usize>>(timeslots: I) -> Timeslots {
        let valid = timeslots.into_iter().filter(|timeslot| (1..32).contains(timeslot));
        Timeslots(valid.fold(0, |set, timeslot| set | 1 << timeslot))
    }
}

impl FromStr for Timeslots {
    type Err = String;

    fn from_str(text: &str) -> Result<Timeslots, String> {
        let number = |text: &str| text.trim().parse().ok().filter(|n: &usize| (1..32).contains(n));
        let mut set = Timeslots::default();
        for part in text.split(',') {
            let (first, last) = part.split_once(['-', '–']).unwrap_or((part, part));
            let range = number(first).zip(number(last)).filter(|(first, last)| first <= last);
            let (first, last) = range.ok_or_else(|| {
                format!(
                    "{:?} is not a timeslot or range within 1 to 31; write \"1-15,17\"",
                    part.trim()
                )
            })?;
            let range: Timeslots = (first..=last).collect();
            if !set.shared_with(range).is_empty() {
                return Err(format!("timeslot {} is listed twice", set.shared_with(range)));
            }
            set.0 |= range.0;
        }
        Ok(set)
    }
}

impl fmt::Display for Timeslots {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let runs = self.runs().map(|run| match run.len() {
            1 => run.start.to_string(),
            _ => format!("{}-{}", run.start, run.end - 1),
        });
        f.write_str(&runs.collect::<Vec<_>>().join(","))
    }
}

impl<'de> Deserialize<'de> for Timeslots {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Timeslots, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
    }
}

impl Serialize for Timeslots {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn timeslot_lists_are_read_as_people_write_them() {
        let set: Timeslots = "17, 1 - 3".parse().unwrap();
        assert_eq!(set.iter().collect::<Vec<_>>(), [1, 2, 3, 17]);
        for bad in ["", "0", "32", "5-3", "1,1", "1-", "a"] {
            assert!(bad.parse::<Timeslots>().is_err(), "{bad}");
        }
    }

    proptest! {
        #[test]
        fn any_set_reads_back(bits in 1..1u32 << 31) {
            let set = Timeslots(bits << 1);
            prop_assert_eq!(set.to_string().parse(), Ok(set));
        }

        #[test]
        fn any_text_gives_an_error_or_legal_timeslots(text in "[0-9, –-]{0,12}") {
            if let Ok(set) = text.parse::<Timeslots>() {
                prop_assert!(!set.is_empty() && !set.contains(0));
            }
        }
    }
}
