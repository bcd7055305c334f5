//! LDP agents in virtual time: against each other, and against a peer that a test scripts.

mod habits;
mod pair;
mod procedures;
mod pseudowires;
mod reasons;
mod rfc_5287;
mod scripted;
mod sessions;
mod wire;
