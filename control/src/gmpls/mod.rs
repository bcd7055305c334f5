//! GMPLS (RFC 3471): one signaller, which speaks RSVP-TE (RFC 3473) and CR-LDP (RFC 3472), for
//! SONET/SDH (RFC 4606), G.709 (RFC 4328), packet, wavelength and port links.

mod cr_ldp;
mod interface_id;
mod labels;
mod message;
mod problem;
mod route;
pub mod rsvp;
mod signal;
mod signaller;
mod space;
mod words;

pub use labels::{LabelSet, Labels};
pub use message::{LspKey, Protocol};
pub use route::Hop;
pub use signal::{Signal, Traffic};
pub use signaller::{
    Adjacency, CrossConnect, Intent, LinkConfig, LinkStatus, LspState, LspStatus, MAX_LSPS, Output,
    Role, Signaller, Termination,
};
pub use space::{LinkType, Space};
