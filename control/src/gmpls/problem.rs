//! Why an LSP is refused. Both protocols use RSVP's error codes here, because RFC 3472 names the
//! same problems for CR-LDP and gives them no codes of their own.

use std::fmt;

/// An RSVP error code and error value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Problem(pub u8, pub u16);

macro_rules! problems {
    ($($constant:ident = $code:literal / $value:literal, $ldp:literal, $name:literal;)*) => {
        impl Problem {
            $(pub(super) const $constant: Problem = Problem($code, $value);)*

            /// Each with the nearest CR-LDP status, and its name.
            const ALL: &[(Problem, u32, &str)] = &[$((Problem::$constant, $ldp, $name)),*];
        }
    };
}

problems! {
    BAD_ROUTE = 24 / 1, 0x0400_0001, "bad explicit route";
    BAD_STRICT_NODE = 24 / 2, 0x0400_0002, "bad strict node";
    BAD_LOOSE_NODE = 24 / 3, 0x0400_0003, "bad loose node";
    BAD_INITIAL_HOP = 24 / 4, 0x0400_0004, "bad initial hop";
    NO_ROUTE = 24 / 5, 0x0D, "no route";
    LOOP = 24 / 7, 0x0B, "routing loop";
    NO_LABEL = 24 / 9, 0x0E, "label allocation failure";
    UNACCEPTABLE_LABEL = 24 / 6, 0x0E, "unacceptable label value";
    LABEL_SET = 24 / 11, 0x0E, "no label in the label set";
    NO_BANDWIDTH = 1 / 2, 0x0400_0005, "bandwidth unavailable";
    PAYLOAD = 24 / 10, 0x0400_0005, "unsupported G-PID";
    SWITCHING_TYPE = 24 / 12, 0x0400_0005, "unsupported switching type";
    ENCODING = 24 / 14, 0x0400_0005, "unsupported encoding";
    PROTECTION = 24 / 15, 0x0400_0005, "unsupported link protection";
    UNKNOWN_INTERFACE = 24 / 16, 0x0400_0005, "unknown interface";
    UNSUPPORTED = 21 / 2, 0x0400_0005, "service unsupported";
    BAD_FLOWSPEC = 21 / 3, 0x0400_0006, "bad flowspec value";
    BAD_TSPEC = 21 / 4, 0x0400_0005, "bad traffic parameters";
    NO_PATH = 3 / 0, 0x0D, "no path information";
    FABRIC = 22 / 0, 0x0400_0005, "the fabric failed";
    TOO_MANY = 23 / 0, 0x0400_0005, "too many LSPs";
}

impl Problem {
    pub(super) const UNKNOWN_CLASS: u8 = 13;
    pub(super) const UNKNOWN_TYPE: u8 = 14;
    /// Errors with this code only inform.
    pub(super) const NOTIFY: u8 = 25;

    pub(super) fn ldp_status(self) -> u32 {
        Problem::ALL
            .iter()
            .find(|(problem, ..)| *problem == self)
            .map_or(0x0400_0005, |(_, status, _)| *status)
    }

    pub(super) fn from_ldp_status(status: u32) -> Problem {
        Problem::ALL
            .iter()
            .find(|(_, known, _)| *known == status)
            .map_or(Problem::UNSUPPORTED, |(problem, ..)| *problem)
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = Problem::ALL
            .iter()
            .find(|(problem, ..)| problem == self)
            .map_or("error", |(.., name)| name);
        write!(f, "{name} ({}/{})", self.0, self.1)
    }
}
