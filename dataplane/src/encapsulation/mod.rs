//! The headers that carry a pseudowire across the packet network (RFC 3985, section 5.4).
//!
//! Only this module knows them. It builds a template of them for each path, and [`classify`] sorts
//! the frames that arrive.

mod classify;
mod template;

pub use classify::{Class, Demultiplexer, Layer, Pdu, classify, link_header, mpls_packet};
pub(crate) use template::Template;
