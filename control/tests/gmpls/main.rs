//! GMPLS: the RFCs' examples, the allocator, and signallers in virtual time.

mod circuits;
mod foreign;
mod network;
mod refreshes;
mod router;
mod signalling;
mod spaces;
mod tunnels;
