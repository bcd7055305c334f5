//! The interface parameters of TDM pseudowires, and whether two ends' agree (RFC 5287).

mod advertise;
mod compare;
mod parameters;

pub use compare::{Mismatch, compare};
pub use parameters::{Aal2Options, Parameters, TdmOptions};

pub(crate) const SATOP_E1: u16 = 0x11;
pub(crate) const SATOP_T1: u16 = 0x12;
pub(crate) const SATOP_E3: u16 = 0x13;
pub(crate) const SATOP_T3: u16 = 0x14;
pub(crate) const CESOPSN_BASIC: u16 = 0x15;
pub(crate) const AAL1: u16 = 0x16;
pub(crate) const CESOPSN_CAS: u16 = 0x17;
pub(crate) const AAL2: u16 = 0x18;

/// Whether this pseudowire type is one of SAToP, CESoPSN or TDMoIP (RFC 5287, section 2).
pub fn is_tdm(pw_type: u16) -> bool {
    (SATOP_E1..=AAL2).contains(&pw_type)
}

/// A pseudowire type's name and number, such as `SAToP E1 (0x0011)`.
pub fn type_name(pw_type: u16) -> String {
    let names = [
        "SAToP E1",
        "SAToP T1",
        "SAToP E3",
        "SAToP T3",
        "CESoPSN",
        "TDMoIP AAL1",
        "CESoPSN with CAS",
        "TDMoIP AAL2",
    ];
    let name = names.get(usize::from(pw_type.wrapping_sub(SATOP_E1))).unwrap_or(&"not TDM");
    format!("{name} ({pw_type:#06x})")
}
