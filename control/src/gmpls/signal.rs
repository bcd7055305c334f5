//! What an LSP carries: its generalized label request and traffic parameters, and their names.

use std::fmt;
use std::str::FromStr;

/// LSP Encoding Types (RFC 3471, section 3.1.1; RFC 4328, section 3.1.1).
pub(super) mod encoding {
    /// Not a code point: a plain label request of RFC 3209.
    pub(in crate::gmpls) const PLAIN_MPLS: u8 = 0;
    pub(in crate::gmpls) const PACKET: u8 = 1;
    pub(in crate::gmpls) const ETHERNET: u8 = 2;
    pub(in crate::gmpls) const PDH: u8 = 3;
    pub(in crate::gmpls) const SDH: u8 = 5;
    pub(in crate::gmpls) const DIGITAL_WRAPPER: u8 = 7;
    pub(in crate::gmpls) const LAMBDA: u8 = 8;
    pub(in crate::gmpls) const FIBER: u8 = 9;
    pub(in crate::gmpls) const FIBER_CHANNEL: u8 = 11;
    pub(in crate::gmpls) const ODU: u8 = 12;
    pub(in crate::gmpls) const OPTICAL_CHANNEL: u8 = 13;
}

/// Switching Types (RFC 3471, section 3.1.1).
pub(super) const PSC: u8 = 1;
pub(super) const L2SC: u8 = 51;
pub(super) const TDM: u8 = 100;
pub(super) const LSC: u8 = 150;
pub(super) const FSC: u8 = 200;
/// Signal Types (RFC 4606, section 2.1 and appendix 1; RFC 4328, section 3.2.1).
pub(super) const VC_3: u8 = 5;
pub(super) const VC_4: u8 = 6;
pub(super) const STM_0: u8 = 7;
pub(super) const VC_3_VIA_AU_3: u8 = 20;
pub(super) const OCH_2G5: u8 = 6;
const MPLS_ETHERTYPE: u16 = 0x8847;
/// Routers ask for this payload whatever a tunnel carries, and some accept no other.
const IPV4_ETHERTYPE: u16 = 0x0800;
/// The AUGs of each STM-N, by signal type from STM-0.
pub(super) const STM_SIZES: [u16; 6] = [0, 1, 4, 16, 64, 256];
const STM_0_BYTES_PER_SECOND: f32 = 6.48e6;

/// SDH's name and SONET's, by signal type from 1.
const SONET_NAMES: [[&str; 2]; 12] = [
    ["VC-11", "VT1.5"],
    ["VC-12", "VT2"],
    ["VT3", "VT3"],
    ["VC-2", "VT6"],
    ["VC-3", "STS-1"],
    ["VC-4", "STS-3c"],
    ["STM-0", "STS-1"],
    ["STM-1", "STS-3"],
    ["STM-4", "STS-12"],
    ["STM-16", "STS-48"],
    ["STM-64", "STS-192"],
    ["STM-256", "STS-768"],
];
const OTN_NAMES: [(&str, u8); 6] =
    [("ODU1", 1), ("ODU2", 2), ("ODU3", 3), ("OCh-2.5G", 6), ("OCh-10G", 7), ("OCh-40G", 8)];
/// Signals that take a whole port or wavelength: the encoding, the switching type, and bits a second.
const RATED: [(&str, u8, u8, f64); 16] = [
    ("packet", encoding::PACKET, PSC, 0.0),
    ("mpls-te", encoding::PLAIN_MPLS, PSC, 0.0),
    ("DS0", encoding::PDH, TDM, 64e3),
    ("T1", encoding::PDH, TDM, 1.544e6),
    ("E1", encoding::PDH, TDM, 2.048e6),
    ("T2", encoding::PDH, TDM, 6.312e6),
    ("E2", encoding::PDH, TDM, 8.448e6),
    ("E3", encoding::PDH, TDM, 34.368e6),
    ("T3", encoding::PDH, TDM, 44.736e6),
    ("E4", encoding::PDH, TDM, 139.264e6),
    ("lambda", encoding::LAMBDA, LSC, 0.0),
    ("fiber", encoding::FIBER, FSC, 0.0),
    ("ethernet", encoding::ETHERNET, LSC, 1e9),
    ("layer-2", encoding::ETHERNET, L2SC, 0.0),
    ("wrapper", encoding::DIGITAL_WRAPPER, LSC, 0.0),
    ("fiberchannel", encoding::FIBER_CHANNEL, LSC, 1062.5e6),
];

/// An LSP's traffic parameters.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Traffic {
    /// SONET/SDH (RFC 4606, section 2.1).
    Sonet {
        /// The elementary signal: 1 to 6 for VC-11 to VC-4, 7 to 12 for STM-0 to STM-256, or 20 for
        /// a VC-3 in an AU-3.
        signal_type: u8,
        /// Requested Contiguous Concatenation: 1 for the standard kind, or 0 for none.
        rcc: u8,
        /// Number of Contiguous Components.
        ncc: u16,
        /// Number of Virtual Components, or 0 without virtual concatenation.
        nvc: u16,
        /// How many such signals the LSP carries. It is at least 1.
        multiplier: u16,
        /// Flags for the overhead that passes unchanged: 1 for the regenerator section's, and 2 for
        /// the multiplex section's.
        transparency: u32,
    },
    /// G.709 (RFC 4328, section 3.2). NMC is left out, because it depends on each link.
    Otn {
        /// 1 to 3 for ODU1 to ODU3, or 6 to 8 for an optical channel of 2.5, 10 or 40 Gbit/s.
        signal_type: u8,
        /// Number of Virtual Components, or 0 without virtual concatenation.
        nvc: u16,
        /// How many such signals the LSP carries. It is at least 1.
        multiplier: u16,
    },
    /// A bandwidth in bytes a second, for any other signal (RFC 3471, section 3.1.2).
    Rate(f32),
}

/// What an LSP carries: the Generalized Label Request (RFC 3471, section 3.1.1) and the traffic
/// parameters. It parses from a name such as `VC-4-7v`, and displays as one.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Signal {
    /// The LSP Encoding Type. Zero, which is no code point, stands for a plain MPLS-TE tunnel.
    pub encoding: u8,
    /// The Switching Type, such as 100 for TDM.
    pub switching: u8,
    /// The G-PID, which names the client signal. Zero is unknown.
    pub payload: u16,
    /// The signal's size.
    pub traffic: Traffic,
    /// The number of wavelengths in a waveband. `None` for any other signal.
    pub band: Option<u32>,
}

impl Signal {
    /// Whether the LSP carries MPLS packets, signalled with or without GMPLS.
    pub fn is_packet(&self) -> bool {
        matches!(self.encoding, encoding::PLAIN_MPLS | encoding::PACKET)
    }

    /// Whether it is a one-way tunnel of RFC 3209, with none of GMPLS.
    pub fn is_plain(&self) -> bool {
        self.encoding == encoding::PLAIN_MPLS
    }

    /// The signal as a link before the last must carry it. Signal type 20 needs the AU-3 branch
    /// only on the last link (RFC 4606, appendix 1).
    pub(super) fn in_transit(mut self) -> Signal {
        if let Traffic::Sonet { signal_type: signal_type @ VC_3_VIA_AU_3, .. } = &mut self.traffic {
            *signal_type = VC_3;
        }
        self
    }

    /// The AUGs of a fully transparent STM-N, which is asked for by its bandwidth (RFC 4606, section 2).
    pub(super) fn transparent_augs(&self) -> Option<u16> {
        let (encoding::SDH, Traffic::Rate(bytes)) = (self.encoding, self.traffic) else {
            return None;
        };
        STM_SIZES.into_iter().find(|augs| (bytes / stm_rate(*augs) - 1.0).abs() < 1e-3)
    }

    /// The signal type, if this is one SONET/SDH signal with no concatenation.
    pub fn tributary(&self) -> Option<u8> {
        match self.traffic {
            Traffic::Sonet { signal_type, rcc, ncc, nvc: 0, multiplier: 1, .. }
                if rcc == 0 || ncc == 1 =>
            {
                Some(signal_type)
            }
            _ => None,
        }
    }

    /// Whether the G-PID is one of RFC 3471 or RFC 4328, or an Ethernet type.
    pub(super) fn has_known_payload(&self) -> bool {
        matches!(self.payload, 0 | 5..=11 | 13..=19 | 22..=38 | 40..=58 | 1536..)
    }
}

/// In bytes a second.
fn stm_rate(augs: u16) -> f32 {
    STM_0_BYTES_PER_SECOND * f32::from((3 * augs).max(1))
}

/// SDH has only these contiguous concatenations. SONET has any number of STS-3s.
pub(super) fn is_sdh_width(vc_4s: u16) -> bool {
    STM_SIZES[1..].contains(&vc_4s)
}

/// Takes `-7v` or `-4c` off the end.
fn suffix(name: &str, letter: char) -> Option<(&str, u16)> {
    let (rest, count) = name.strip_suffix(letter)?.rsplit_once('-')?;
    Some((rest, count.parse().ok().filter(|count| *count > 0)?))
}

fn sonet(name: &str, nvc: u16, multiplier: u16, transparency: u32) -> Option<Traffic> {
    let place = |range: std::ops::Range<usize>| {
        range
            .into_iter()
            .find(|index| SONET_NAMES[*index].iter().any(|known| known.eq_ignore_ascii_case(name)))
    };
    let (signal_type, ncc) = match suffix(name, 'c') {
        _ if transparency != 0 => (place(6..12).filter(|_| nvc == 0)? as u8 + 1, 0),
        Some(("vc-4", count)) if is_sdh_width(count) => (VC_4, count),
        Some(("sts", count)) if count.is_multiple_of(3) => (VC_4, count / 3),
        _ if name == "vc-3-au-3" => (VC_3_VIA_AU_3, 0),
        _ => (place(0..6)? as u8 + 1, 0),
    };
    let is_legal = matches!(ncc, 0 | 1) || (ncc <= 256 && nvc == 0);
    is_legal.then_some(Traffic::Sonet {
        signal_type,
        rcc: u8::from(ncc > 0),
        ncc,
        nvc,
        multiplier,
        transparency,
    })
}

impl Signal {
    fn new(encoding: u8, switching: u8, traffic: Traffic) -> Signal {
        Signal { encoding, switching, payload: 0, traffic, band: None }
    }

    fn fully_transparent(name: &str) -> Option<Signal> {
        let name = name.replace("oc-", "sts-");
        let is_named = |names: &[&str; 2]| names.iter().any(|it| it.eq_ignore_ascii_case(&name));
        let augs = STM_SIZES[SONET_NAMES[6..].iter().position(is_named)?];
        Some(Signal::new(encoding::SDH, TDM, Traffic::Rate(stm_rate(augs))))
    }

    fn otn(name: &str, nvc: u16, multiplier: u16) -> Option<Signal> {
        let &(_, signal_type) = OTN_NAMES.iter().find(|(it, _)| it.eq_ignore_ascii_case(name))?;
        let traffic = Traffic::Otn { signal_type, nvc, multiplier };
        if signal_type < OCH_2G5 {
            return Some(Signal::new(encoding::ODU, TDM, traffic));
        }
        (nvc == 0).then(|| Signal::new(encoding::OPTICAL_CHANNEL, LSC, traffic))
    }

    fn rated(name: &str) -> Option<Signal> {
        let band = name.strip_prefix("waveband-").and_then(|count| count.parse().ok());
        let band = band.filter(|count| (1..=1024).contains(count));
        let name = if band.is_some() { "lambda" } else { name };
        let &(_, encoding, switching, bits) =
            RATED.iter().find(|(known, ..)| known.eq_ignore_ascii_case(name))?;
        let payload = match encoding {
            encoding::PACKET => MPLS_ETHERTYPE,
            encoding::PLAIN_MPLS => IPV4_ETHERTYPE,
            _ => 0,
        };
        let traffic = Traffic::Rate((bits / 8.0) as f32);
        Some(Signal { band, payload, ..Signal::new(encoding, switching, traffic) })
    }

    fn parse(text: &str) -> Option<Signal> {
        let text = text.to_lowercase().replace('×', "x");
        let (multiplier, rest) = match text.split_once('x') {
            Some((count, rest)) => (count.trim().parse().ok().filter(|count| *count > 0)?, rest),
            None => (1, &text[..]),
        };
        let (name, transparency) = match rest.split_whitespace().collect::<Vec<_>>()[..] {
            [name] | [name, "spe"] => (name, 0),
            [name, "rs" | "section", "transparent"] => (name, 1),
            [name, "ms" | "line", "transparent"] => (name, 2),
            [name, "transparent"] | [name, "fully", "transparent"] if multiplier == 1 => {
                return Signal::fully_transparent(name);
            }
            _ => return None,
        };
        let (name, nvc) = suffix(name, 'v').unwrap_or((name, 0));
        match sonet(name, nvc, multiplier, transparency) {
            Some(traffic) => Some(Signal::new(encoding::SDH, TDM, traffic)),
            None if transparency != 0 => None,
            None => Signal::otn(name, nvc, multiplier)
                .or_else(|| Signal::rated(name).filter(|_| multiplier == 1 && nvc == 0)),
        }
    }
}

impl FromStr for Signal {
    type Err = String;

    fn from_str(text: &str) -> Result<Signal, String> {
        Signal::parse(text).ok_or_else(|| {
            let examples = "VC-12, VT1.5, VC-4-7v, STS-48c, 5 x VC-4-13v, STM-16 MS transparent, ODU2, OCh-10G, E1, lambda, waveband-4, fiber, packet or mpls-te";
            format!("{text:?} is not a signal such as {examples}")
        })
    }
}

impl fmt::Display for Signal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(augs) = self.transparent_augs() {
            return write!(f, "STM-{augs} fully transparent");
        }
        if self.switching == L2SC {
            return f.write_str("layer-2");
        }
        let (name, nvc, multiplier, transparency) = match self.traffic {
            Traffic::Sonet { signal_type, rcc, ncc, nvc, multiplier, transparency } => {
                let name = match SONET_NAMES.get(usize::from(signal_type).wrapping_sub(1)) {
                    _ if signal_type == VC_3_VIA_AU_3 => "VC-3-AU-3".to_owned(),
                    _ if signal_type == VC_4 && rcc != 0 && ncc > 1 && !is_sdh_width(ncc) => {
                        format!("STS-{}c", 3 * u32::from(ncc))
                    }
                    Some([name, _]) if rcc != 0 && ncc > 1 => format!("{name}-{ncc}c"),
                    Some(names) => names[usize::from(rcc != 0)].to_owned(),
                    None => format!("SDH signal type {signal_type}"),
                };
                (
                    name,
                    nvc,
                    multiplier,
                    ["", " RS transparent", " MS transparent", " RS transparent"]
                        [transparency as usize & 3],
                )
            }
            Traffic::Otn { signal_type, nvc, multiplier } => {
                let name = OTN_NAMES
                    .iter()
                    .find(|(_, known)| *known == signal_type)
                    .map(|(name, _)| name.to_string());
                (
                    name.unwrap_or_else(|| format!("G.709 signal type {signal_type}")),
                    nvc,
                    multiplier,
                    "",
                )
            }
            Traffic::Rate(bytes) => {
                let of_encoding = RATED
                    .iter()
                    .filter(|(_, _, switching, _)| *switching != L2SC)
                    .filter(|(_, encoding, ..)| *encoding == self.encoding.max(encoding::PACKET));
                let nearest = of_encoding
                    .min_by_key(|(.., bits)| (bits - 8.0 * f64::from(bytes)).abs() as u64)
                    .map_or("unknown", |(name, ..)| name);
                (
                    self.band.map_or(nearest.to_owned(), |count| format!("waveband-{count}")),
                    0,
                    1,
                    "",
                )
            }
        };
        let times = if multiplier == 1 { String::new() } else { format!("{multiplier} x ") };
        let virtually = if nvc == 0 { String::new() } else { format!("-{nvc}v") };
        write!(f, "{times}{name}{virtually}{transparency}")
    }
}
