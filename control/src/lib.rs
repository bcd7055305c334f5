//! Plesio's signalling, as state machines without I/O.
//!
//! `handle_*` methods take input and the time; `poll_*` methods yield what to send and when to
//! call again.

#![forbid(unsafe_code)]
#![warn(missing_docs)]

mod cursor;
pub mod gmpls;
mod label_pool;
pub mod ldp;
pub mod tdm;

pub use label_pool::LabelPool;
