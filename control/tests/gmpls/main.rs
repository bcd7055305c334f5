//! GMPLS: the RFCs' examples, the allocator, and signallers in virtual time.

mod circuits;
mod cr_ldp;
mod foreign;
mod network;
mod procedures;
mod refreshes;
mod router;
mod signalling;
mod spaces;
mod tunnels;
