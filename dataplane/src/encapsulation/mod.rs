//! The headers that carry a pseudowire across the packet network (RFC 3985, section 5.4).
//!
//! This module builds a template of them for each path, and [`classify`] sorts the frames that
//! arrive. Elsewhere the packet path sees only a [`Demultiplexer`] and what follows it.

mod classify;
mod template;

pub use classify::{Class, Demultiplexer, Layer, Pdu, classify, link_header, mpls_packet};
pub(crate) use template::Template;
