//! LDP for a provider edge (RFC 5036), with pseudowires (RFC 8077) and graceful restart (RFC 3478).

mod action;
mod agent;
mod bindings;
mod discovery;
mod neighbor;
mod pseudowires;
mod session;
mod settings;
pub mod wire;

pub use action::{Action, ConnectionId};
pub use agent::Agent;
pub use discovery::HelloPath;
pub use neighbor::NeighborStatus;
pub use pseudowires::{Binding, PseudowireConfig};
pub use session::SessionState;
pub use settings::{MAX_BINDINGS, MAX_NEIGHBORS, Peer, Settings};
pub use wire::{AttachmentId, PwId, StatusCode};

/// LDP's well-known port, for both UDP and TCP (RFC 5036, section 3.10.1).
pub const PORT: u16 = 646;
