//! The kinds of TE link, and what a signal takes on each.

use std::fmt;
use std::str::FromStr;

use super::sdh::{Root, Tree, Unit};
use crate::gmpls::problem::Problem;
use crate::gmpls::signal::{FSC, L2SC, LSC, OCH_2G5, PSC, STM_0, STM_SIZES, TDM, VC_4, encoding};
use crate::gmpls::{Signal, Traffic};

/// The labels of one signal must fit an LDP PDU twice over.
const MOST_COMPONENTS: u32 = 336;

/// The kind of a TE link, which decides the signals that it carries and the form of its labels.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum LinkType {
    /// An STM-N or OC-3N line.
    Sdh {
        /// N, the number of AUG-1s or STS-3s. Zero for STM-0 or OC-1.
        augs: u16,
        /// Whether it has SONET's multiplex, and not SDH's.
        is_sonet: bool,
    },
    /// A VC-4 LSP, used as a link for lower-order LSPs.
    Vc4,
    /// A VC-3 or STS-1 LSP, used in the same way.
    Vc3,
    /// A G.709 OTUk, with k from 1 to 3.
    Otu(u8),
    /// PDH ports, each of which carries one whole signal.
    Pdh,
    /// A fibre whose wavelengths are switched.
    Lambda,
    /// Ports that are switched whole.
    Fiber,
    /// An MPLS link, on which an LSP reserves bandwidth.
    Packet,
}

impl LinkType {
    fn all() -> impl Iterator<Item = LinkType> {
        let sdh = [false, true]
            .into_iter()
            .flat_map(|is_sonet| STM_SIZES.map(|augs| LinkType::Sdh { augs, is_sonet }));
        use LinkType::*;
        sdh.chain([Vc4, Vc3, Otu(1), Otu(2), Otu(3), Pdh, Lambda, Fiber, Packet])
    }

    pub(super) fn root(self) -> Option<Root> {
        match self {
            LinkType::Sdh { augs: 0, is_sonet } => Some(Root::Vc3 { is_sonet }),
            LinkType::Sdh { augs, is_sonet } => Some(Root::Augs { count: augs, is_sonet }),
            LinkType::Vc4 => Some(Root::Vc4),
            LinkType::Vc3 => Some(Root::Vc3 { is_sonet: true }),
            _ => None,
        }
    }

    /// Checks that a link of this type could carry the signal if it were empty. The error says why
    /// not.
    pub fn check(self, signal: &Signal) -> Result<(), String> {
        self.footprint(&signal.in_transit()).map(drop).map_err(|problem| problem.to_string())
    }

    pub(in crate::gmpls) fn footprint(self, signal: &Signal) -> Result<Footprint, Problem> {
        let is_layer_2 = signal.encoding == encoding::ETHERNET && signal.switching == L2SC;
        let (is_encoding, switching) = match self {
            // Frames are switched by a label on a packet link, and by the port on a fibre.
            LinkType::Packet | LinkType::Fiber if is_layer_2 => (true, L2SC..=L2SC),
            LinkType::Packet => (signal.is_packet(), PSC..=4),
            LinkType::Otu(_) => (signal.encoding == encoding::ODU, TDM..=TDM),
            LinkType::Pdh => (signal.encoding == encoding::PDH, TDM..=TDM),
            // Light carries any framing.
            LinkType::Lambda => (
                matches!(
                    signal.encoding,
                    encoding::ETHERNET
                        | encoding::SDH
                        | encoding::DIGITAL_WRAPPER
                        | encoding::LAMBDA
                        | encoding::FIBER_CHANNEL
                        | encoding::OPTICAL_CHANNEL
                ),
                LSC..=LSC,
            ),
            LinkType::Fiber => (
                matches!(
                    signal.encoding,
                    encoding::ETHERNET
                        | encoding::SDH
                        | encoding::DIGITAL_WRAPPER
                        | encoding::LAMBDA
                        | encoding::FIBER
                        | encoding::FIBER_CHANNEL
                ),
                FSC..=FSC,
            ),
            _ => (signal.encoding == encoding::SDH, TDM..=TDM),
        };
        let (resource, count) = match (self, signal.traffic) {
            _ if !is_encoding => return Err(Problem::ENCODING),
            _ if !switching.contains(&signal.switching) => return Err(Problem::SWITCHING_TYPE),
            (_, Traffic::Sonet { multiplier: 0, .. } | Traffic::Otn { multiplier: 0, .. }) => {
                return Err(Problem::BAD_TSPEC);
            }
            (_, Traffic::Rate(bytes)) if !(0.0..f32::INFINITY).contains(&bytes) => {
                return Err(Problem::BAD_TSPEC);
            }
            (LinkType::Packet, Traffic::Rate(bytes)) => (Resource::Bandwidth(bytes.into()), 1),
            (LinkType::Sdh { augs, .. }, Traffic::Rate(_))
                if signal.transparent_augs() == Some(augs) =>
            {
                (Resource::Transparent, 1)
            }
            (LinkType::Pdh | LinkType::Lambda | LinkType::Fiber, Traffic::Rate(_)) => {
                (Resource::Channel, signal.band.unwrap_or(1))
            }
            (
                LinkType::Lambda | LinkType::Fiber,
                Traffic::Sonet { multiplier, .. }
                | Traffic::Otn { signal_type: 0 | OCH_2G5..=8, multiplier, .. },
            ) => (Resource::Channel, multiplier.into()),
            (LinkType::Otu(order), Traffic::Otn { signal_type, nvc, multiplier })
                if (1..=order).contains(&signal_type) =>
            {
                let slots = if (signal_type, order) == (2, 3) { 4 } else { 1 };
                (
                    Resource::Odu(signal_type),
                    (u32::from(nvc.max(1)) * u32::from(multiplier)).saturating_mul(slots),
                )
            }
            (_, Traffic::Sonet { nvc, multiplier, .. }) => (
                self.sonet_resource(signal.traffic).ok_or(Problem::UNSUPPORTED)?,
                u32::from(nvc.max(1)) * u32::from(multiplier),
            ),
            _ => return Err(Problem::UNSUPPORTED),
        };
        let is_possible = count <= if signal.band.is_some() { 1024 } else { MOST_COMPONENTS }
            && (signal.band.is_none() || self == LinkType::Lambda);
        is_possible
            .then_some(Footprint {
                resource,
                count: count as usize,
                is_band: signal.band.is_some(),
            })
            .ok_or(Problem::UNSUPPORTED)
    }

    fn sonet_resource(self, traffic: Traffic) -> Option<Resource> {
        let Traffic::Sonet { signal_type, rcc, ncc, nvc, multiplier, transparency } = traffic
        else {
            return None;
        };
        if let Some(size) = STM_SIZES.get(usize::from(signal_type.wrapping_sub(STM_0))) {
            let is_whole_link = matches!(self, LinkType::Sdh { augs, .. } if augs == *size)
                && (nvc, multiplier) == (0, 1);
            return (is_whole_link && transparency & 3 != 0).then_some(Resource::Transparent);
        }
        // Peers built on the draft of RFC 4606 give an STS-3c no RCC, as SDH does a VC-4.
        let width = if rcc == 0 { 1 } else { ncc * u16::from(rcc & 1) };
        let is_legal = width == 1 || (signal_type == VC_4 && width > 1 && nvc == 0);
        let unit = Unit { signal_type, width };
        (is_legal && transparency & 3 == 0 && Tree::supports(self.root()?, unit))
            .then_some(Resource::Sdh(unit))
    }
}

impl fmt::Display for LinkType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            LinkType::Sdh { augs, is_sonet: false } => write!(f, "stm-{augs}"),
            LinkType::Sdh { augs, .. } => write!(f, "oc-{}", (3 * augs).max(1)),
            LinkType::Vc4 => f.write_str("vc-4"),
            LinkType::Vc3 => f.write_str("vc-3"),
            LinkType::Otu(order) => write!(f, "otu{order}"),
            other => f.write_str(&format!("{other:?}").to_lowercase()),
        }
    }
}

impl FromStr for LinkType {
    type Err = String;

    fn from_str(text: &str) -> Result<LinkType, String> {
        let names =
            || LinkType::all().map(|known| known.to_string()).collect::<Vec<_>>().join(", ");
        LinkType::all()
            .find(|known| known.to_string().eq_ignore_ascii_case(text.trim()))
            .ok_or_else(|| format!("{text:?} is not allowed; the choices are: {}", names()))
    }
}

/// The kind of resource that one component of a signal takes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Resource {
    Sdh(Unit),
    /// The whole of a SONET/SDH link.
    Transparent,
    /// An ODUj, or one of its tributary slots.
    Odu(u8),
    /// A wavelength or a port.
    Channel,
    /// Bytes a second. Its labels come from the node's pool.
    Bandwidth(f64),
}

/// What a signal takes on one link: `count` resources of one kind.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(in crate::gmpls) struct Footprint {
    pub(super) resource: Resource,
    pub(super) count: usize,
    pub(super) is_band: bool,
}

impl Footprint {
    pub(in crate::gmpls) fn is_packet(self) -> bool {
        matches!(self.resource, Resource::Bandwidth(_))
    }

    /// In bytes a second. It is zero for a circuit.
    pub(in crate::gmpls) fn bandwidth(self) -> f64 {
        if let Resource::Bandwidth(bytes) = self.resource { bytes } else { 0.0 }
    }

    /// G.709's NMC.
    pub(in crate::gmpls) fn nmc(self, link_type: LinkType) -> u16 {
        match (self.resource, link_type) {
            (Resource::Odu(2), LinkType::Otu(3)) => 4,
            (Resource::Odu(order), LinkType::Otu(link)) => u16::from(order < link),
            _ => 0,
        }
    }
}
